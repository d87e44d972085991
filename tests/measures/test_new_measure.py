"""The guide's worst-case measure works on every method."""

import re
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from pyomo_sparsegrid.methods.branch_and_cut import method as branch_and_cut
from tests.models import blank, direct, expanded

GUIDE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text("utf-8")
exec(re.findall(r"```python\n(.*?)```", GUIDE, re.S)[0], guide := {"__name__": __name__})
WorstCase = guide["WorstCase"]


def depots(whole):
    """Stock costs 1 and a shortage 3, so the worst day is covered in full."""
    m, b = blank("d")
    m.x = pyo.Var(domain=pyo.NonNegativeIntegers if whole else pyo.NonNegativeReals)
    b.short = pyo.Var(range(10), bounds=(0, None))
    b.cover = pyo.Constraint(range(10), rule=lambda b, i: m.x + b.short[i] >= b.d)
    days = sg.Empirical(np.linspace(1, 20, 700))
    m.worst = WorstCase(block=b, distribution=days, expr=0.3 * sum(b.short.values()))
    m.obj = pyo.Objective(expr=m.x + m.worst)
    return m


@pytest.mark.parametrize(
    ("whole", "options", "route"),
    [(False, {}, "cuts"), (True, {}, "cuts"), (False, {"solver": "highs"}, "expanded")],
)
def test_it_works_on_linear_recourse(whole, options, route, monkeypatch):
    monkeypatch.setattr(branch_and_cut, "_MODERATE", 0)  # As for a large model.
    m = depots(whole)
    assert direct(m, **options).route == route
    assert pyo.value(m.obj) == approx(20)


def tank(rates):
    m, b = blank("k")
    m.tau, b.c = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var(initialize=0.5)
    b.law = pyo.Constraint(expr=1 - b.c == b.k * m.tau * b.c)
    m.worst = WorstCase(block=b, distribution=rates, expr=b.c)
    m.obj = pyo.Objective(expr=m.tau / 8 + m.worst)
    return m


@pytest.mark.parametrize(
    ("rates", "solve", "route"),
    [
        (sg.Empirical([0.5, 1, 2]), direct, "vectorised"),
        (sg.Empirical([0.5, 1, 2]), expanded, None),
        (sg.Empirical(np.linspace(0.5, 2, 700)), direct, "scenarios"),
        (stats.uniform(0.5, 1.5), direct, "scenarios"),
    ],
)
def test_it_works_on_states(rates, solve, route):
    m = tank(rates)
    assert getattr(solve(m), "route", None) == route
    assert (m.tau.value, pyo.value(m.worst)) == approx((2, 0.5), rel=1e-5)


def test_it_works_in_a_later_stage():
    m, b = blank("d")
    b.y, b.later = pyo.Var(), pyo.Block()
    b.later.e = pyo.Param(mutable=True)
    miss = (b.y - b.d * b.later.e) ** 2
    b.worst = WorstCase(block=b.later, distribution=sg.Empirical([1, 2, 5]), expr=miss)
    m.mean = sg.Expectation(block=b, distribution={"d": sg.Empirical([1, 3])}, expr=b.worst)
    m.obj = pyo.Objective(expr=m.mean)
    direct(m)
    assert pyo.value(m.obj) == approx((2**2 + 6**2) / 2)
