"""Smooth costs that a grid resolves late or never: bumps, smoothed kinks and poles."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt import TerminationCondition
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from benchmarks.bumps import Bump
from tests.models import blank, direct


@pytest.mark.parametrize(
    ("bump", "rtol"),
    [
        (Bump((0.3, 0.3, 0.3), 4e-3, 1), 1e-3),
        (Bump((0.28, 0.7, 0.31), 2e-3, 0.5), 1e-3),
        (Bump((0.3, 0.72, 0.26, 0.68), 2e-2, 0.5), 1e-4),
    ],
)
def test_a_bump_that_coarse_rules_miss_is_not_called_converged_too_soon(bump, rtol):
    direct(m := bump.build(), rtol=rtol)
    assert pyo.value(m.obj) == approx(bump.answer, rel=rtol)


def with_cost(cost, distribution, count=1):
    names = [f"d{i}" for i in range(count)]
    m, b = blank(*names)
    m.x = pyo.Var(initialize=0.3)
    mean = sum(map(b.component, names)) / count
    m.e = sg.Expectation(
        block=b, distribution=dict.fromkeys(names, distribution), expr=cost(m.x, mean)
    )
    m.obj = pyo.Objective(expr=m.e)
    return m


def smoothed_newsvendor(x, demand):
    return pyo.sqrt((x - demand) ** 2 + 1e-8) + x / 2


@pytest.mark.parametrize("count", [1, 2, 6])
def test_a_smoothed_kink_gets_three_digits_by_default(count):
    results = direct(m := with_cost(smoothed_newsvendor, stats.norm(1, 0.2), count))
    exact = 0.5 + 2 * 0.2 / count**0.5 * stats.norm.pdf(stats.norm.ppf(0.25))
    assert pyo.value(m.obj) == approx(exact, rel=1e-3)
    assert results.error_estimate <= 1e-3 * exact


def test_a_grid_whose_rules_end_is_kept_if_it_has_three_digits():
    results = direct(m := with_cost(smoothed_newsvendor, stats.uniform(0.8, 0.4)))
    assert m.e.quadrature.method == "adaptive"
    assert abs(pyo.value(m.obj) - 0.575) <= results.error_estimate <= 0.575e-3


@pytest.mark.parametrize("options", [{"rtol": 1e-6}, {"max_scenarios": 50}])
def test_a_tolerance_or_a_limit_of_the_users_is_not_traded_for_fewer_digits(options):
    m = with_cost(smoothed_newsvendor, stats.norm(1, 0.2))
    results = pyo.SolverFactory("sparsegrid").solve(m, **options)
    assert results.solver.termination_condition == TerminationCondition.maxEvaluations


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-3}])
@pytest.mark.parametrize(
    ("term", "distribution"),
    [
        (lambda d: 1 / d, stats.uniform()),  # The mean is infinite.
        (lambda d: d**-0.9, stats.uniform()),  # A quarter of the mean lies beyond the last node.
        (lambda d: pyo.exp(d) / (1 + d), stats.expon()),  # The mean is infinite.
    ],
)
def test_long_rules_that_agree_with_each_other_prove_nothing(term, distribution, options):
    m = with_cost(lambda x, d: (x - 1) ** 2 + term(d), distribution)
    results = pyo.SolverFactory("sparsegrid").solve(m, **options)
    assert results.solver.termination_condition == TerminationCondition.maxEvaluations
    assert np.isfinite(results.error_estimate)
