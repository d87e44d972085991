"""A tree gets the checks that two stages have."""

from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_sparsegrid as sg
from benchmarks import trees
from benchmarks.tree_estimates import error_and_estimate
from tests.models import blank, direct, shop


@pytest.mark.parametrize(
    "name",
    [
        "Poisson peak at 2%",
        "uniform peak at 0.1%",
        "early gamma peak at 1%",
        "normal fine at 1%",
        "Weibull reserve",
        "soft peak, sharpness 20",
    ],
)
def test_the_estimate_covers_a_rare_event(name):
    error, results = error_and_estimate(name)
    assert pyo.check_optimal_termination(results)
    assert error <= 3 * results.error_estimate


def two_weeks(measure, curved):
    m, b = blank("d")
    m.x, b.left = pyo.Var(bounds=(0, 3)), pyo.Var(bounds=(0, None))
    b.stock, b.next = pyo.Constraint(expr=b.left <= m.x + 2 - b.d), pyo.Block()
    c = b.next
    c.d, c.short = pyo.Param(mutable=True), pyo.Var(bounds=(0, 20))
    c.cover = pyo.Constraint(expr=c.short >= c.d - b.left)
    b.e = measure(
        block=c, distribution=sg.Empirical([2, 4, 9]), expr=3 * c.short + curved * c.short**2
    )
    m.e = measure(block=b, distribution=sg.Empirical([0, 1, 2]), expr=b.e)
    return m


@pytest.mark.parametrize("solver", [None, "sparsegrid.ipopt"])
@pytest.mark.parametrize("curved", [0, 0.1])
@pytest.mark.parametrize("kind", ["nested CVaR", "slack bound"])
def test_every_node_is_settled(kind, curved, solver):
    m = two_weeks(partial(sg.CVaR, alpha=0.7) if kind == "nested CVaR" else sg.Expectation, curved)
    m.slack = pyo.Constraint(expr=m.e <= 100)
    m.obj = pyo.Objective(expr=m.x + m.e if kind == "nested CVaR" else -m.x)
    direct(m, solver=solver)
    for node in m.e.scenarios:
        needed = np.maximum(node.e.scenario_values("d") - (3 + 2 - node.d.value), 0)
        assert node.e.scenario_values("short") == approx(needed, abs=1e-4)


@pytest.mark.parametrize(("curved", "size"), [(False, 8), (False, 2**13), (True, 8), (True, 2**10)])
def test_recourse_that_only_a_slack_bound_reads_is_settled_in_two_stages(curved, size):
    m, b = shop(sg.Empirical(np.linspace(20, 80, size)))
    b.y.setub(100)
    m.x.setlb(40)
    m.slack = pyo.Constraint(expr=m.late <= 90)
    m.obj = pyo.Objective(expr=(m.x - 50) ** 2 + 1 if curved else m.x)
    direct(m)
    needed = np.maximum(m.late.scenario_values("d") - m.x.value, 0)
    assert m.late.scenario_values() == approx(needed, abs=1e-5)


def test_validation_names_a_risk_that_paths_cannot_show():
    m = trees.hydro()
    m.tail = sg.CVaR(block=m.week, expr=m.e.integrand, alpha=0.5)
    m.obj.expr = m.tail
    direct(m)
    report = sg.validate(m, 64)
    assert report.mean_cost and report.taken_as_means == ("tail",)
    assert "not what was optimised: a mean stands in for 'tail'" in str(report)


def test_validation_names_a_mean_that_is_squared():
    m = two_weeks(sg.Expectation, 0)
    m.e.set_value(m.b.e**2)
    m.obj = pyo.Objective(expr=m.x + m.e)
    direct(m)
    assert sg.validate(m, 64).taken_as_means == ("e",)
