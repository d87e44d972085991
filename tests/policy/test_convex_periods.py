"""Periods with curved costs, beside closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_sparsegrid as sg
from pyomo_sparsegrid.expressions.graph import NUMPY, evaluate, total
from pyomo_sparsegrid.expressions.statements import Variable
from pyomo_sparsegrid.horizon.quadratic_forms import split_quadratic
from tests.models import direct

IMPACTS = np.array([0.5e-6, 1.5e-6])


def test_terms_far_below_the_size_of_their_variables_keep_their_digits():
    """A million shares are sold in parts, so each square is far smaller than the whole's."""
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(12)
    m.impact = pyo.Param(m.T, mutable=True, initialize=1e-6)
    m.sold = pyo.Var(m.T, bounds=(0, None))
    m.all = pyo.Constraint(expr=sum(m.sold.values()) == 1e6)
    m.cost = pyo.Objective(expr=sum(m.impact[t] * m.sold[t] ** 2 for t in m.T))
    results = direct(s := sg.multi_stage(m, {"impact": sg.Empirical(IMPACTS)}, m.T))
    curvature = IMPACTS.mean()
    for _ in range(11):
        curvature = (1 / (1 / IMPACTS + 1 / curvature)).mean()
    assert abs(pyo.value(s.objective) - 1e12 * curvature) <= results.error_estimate
    paths = results.policy.simulate(5)
    assert list(paths["cost"]) == approx(list(paths["impact"] * paths["sold"] ** 2), rel=1e-6)


@pytest.mark.parametrize("in_a_row", [False, True])
def test_terms_that_nearly_cancel_leave_the_value_its_digits(in_a_row):
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(3)
    m.price = pyo.Param(m.T, mutable=True, initialize=200)
    m.made = pyo.Var(m.T, bounds=(0, 300))
    costs = {t: m.made[t] ** 2 for t in m.T}
    if in_a_row:
        m.spent = pyo.Var(m.T)
        m.law = pyo.Constraint(m.T, rule=lambda m, t: m.spent[t] >= costs[t])
        costs = m.spent
    m.loss = pyo.Objective(expr=sum(costs[t] - m.price[t] * (m.made[t] - 50) for t in m.T))
    results = direct(s := sg.multi_stage(m, {"price": sg.Empirical([193, 207])}, m.T))
    assert pyo.value(s.objective) == approx(-3 * 7**2 / 4, rel=1e-3)
    assert abs(pyo.value(s.objective) + 3 * 7**2 / 4) <= results.error_estimate + 1e-9


def test_a_variance_of_many_assets_is_minimised_as_a_sum_of_squares():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(8, 12)) * 10.0 ** rng.integers(-2, 3, (8, 1))
    covariance, returns = loadings @ loadings.T, loadings @ rng.normal(size=(12, 2))
    m = pyo.ConcreteModel()
    m.T, m.A = pyo.RangeSet(2), pyo.Set(initialize="abcdefgh")
    m.gain = pyo.Param(m.A, m.T, mutable=True, initialize=1)
    m.held = pyo.Var(m.A, m.T)
    m.cost = pyo.Objective(expr=0)
    for t in m.T:
        held, gains = (np.array([each[a, t] for a in m.A], object) for each in (m.held, m.gain))
        pairs = np.ndindex(covariance.shape)
        m.cost.expr += sum(covariance[i, j] * held[i] * held[j] for i, j in pairs) - gains @ held
    direct(s := sg.multi_stage(m, {"gain": sg.Empirical(returns.T)}, m.T), time_limit=60)
    right = -np.trace(returns.T @ np.linalg.solve(covariance, returns)) / 4
    assert pyo.value(s.objective) == approx(right, rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_a_split_form_has_the_same_values(seed):
    rng = np.random.default_rng(seed)
    x = [Variable(f"x{i}").node for i in range(4)]
    factors = rng.normal(size=(1 + seed % 4, 4)) * 10.0 ** rng.integers(-4, 5, 4)
    matrix = (-1) ** seed * factors.T @ factors
    terms = [(x[i] + 1.0) * x[j] * float(matrix[i, j]) for i, j in np.ndindex(4, 4)]
    split = split_quadratic([*terms, quartic := x[0] ** 4])
    point = dict(zip(x, rng.normal(size=4), strict=True))
    squares = total(each**2 * split.sign for each in split.bases)
    values = evaluate(
        [total(terms), squares + split.linear], lambda n: point.get(n, n.value), NUMPY
    )
    assert values[0] == approx(values[1], rel=1e-8) and len(split.bases) == len(factors)
    assert split.others == [quartic] and split_quadratic([x[0] * x[1], x[0] ** 2]) is None
