"""Costs that are far from what a model's coefficients suggest."""

import json

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from tests.models import direct


def plant(periods, demand):
    """Each unit costs one, and each beyond the capacity of 135 costs ten million."""
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(periods)
    m.demand = pyo.Param(m.T, mutable=True, initialize=100)
    m.made = pyo.Var(m.T, bounds=(0, 135))
    m.short, m.total = (pyo.Var(m.T, bounds=(0, None)) for _ in range(2))
    m.rows = pyo.ConstraintList()
    for t in m.T:
        m.rows.add(m.made[t] + m.short[t] >= m.demand[t])
        m.rows.add(m.total[t] == (m.total[t - 1] if t > 1 else 0) + m.made[t])
    m.cost = pyo.Objective(expr=m.total[periods] + 1e7 * sum(m.short.values()))
    return sg.multi_stage(m, {"demand": demand}, m.T)


def test_a_penalty_that_no_path_meets_counts_in_every_period():
    demands = np.append(np.linspace(70, 130, 200), 136)
    weights = np.append(np.full(200, (1 - 1e-6) / 200), 1e-6)
    direct(s := plant(20, sg.Empirical(demands, weights)))
    assert pyo.value(s.objective) == approx(20 * (100 + 1e7 * 1e-6), rel=1e-3)


def test_rules_reach_as_far_as_the_cost_does():
    results = direct(s := plant(2, stats.norm(100, 10)))
    short = 10 * (stats.norm.pdf(3.5) - 3.5 * stats.norm.sf(3.5))
    assert abs(pyo.value(s.objective) - 2 * (100 + 1e7 * short)) <= results.error_estimate


def test_a_target_far_from_zero_is_tracked_as_well_as_one_at_zero(tmp_path):
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(5)
    m.gust = pyo.Param(m.T, mutable=True, initialize=0)
    m.x, m.u = pyo.Var(range(6)), pyo.Var(m.T)
    m.x[0].fix(351)
    m.move = pyo.Constraint(m.T, rule=lambda m, t: m.x[t] == m.x[t - 1] + m.u[t] + m.gust[t])
    m.cost = pyo.Objective(expr=sum((m.x[t] - 350) ** 2 + 4 * m.u[t] ** 2 for t in m.T))
    policy = direct(s := sg.multi_stage(m, {"gust": sg.Empirical([-0.5, 0.5])}, m.T)).policy
    curvature = constant = 0
    for _ in m.T:
        curvature = 1 / (1 / (1 + curvature) + 1 / 4)
        constant += curvature / 4
    assert pyo.value(s.objective) == approx(curvature + constant, rel=1e-3)
    policy.save(path := tmp_path / "policy.json")
    assert sg.Policy.load(path, s).value(1, {}) == approx(curvature + constant, rel=1e-3)
    content = json.loads(path.read_text())
    for units in ({"cost": 0}, {"curves": {"a": "b"}}, [], {"other": 1}):
        path.write_text(json.dumps({**content, "units": units}))
        with pytest.raises(sg.SparseGridError, match="damaged"):
            sg.Policy.load(path, s)


def test_a_stock_that_decays_keeps_its_digits():
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(40)
    m.kept = pyo.Param(m.T, mutable=True, initialize=1)
    m.stock = pyo.Var(m.T, bounds=(0, None))
    m.law = pyo.Constraint(
        m.T, rule=lambda m, t: m.stock[t] == m.kept[t] * (m.stock[t - 1] if t > 1 else 1)
    )
    m.left = pyo.Objective(expr=m.stock[40], sense=pyo.maximize)
    direct(s := sg.multi_stage(m, {"kept": sg.Empirical([0.5, 0.7])}, m.T))
    assert pyo.value(s.objective) == approx(0.6**40, rel=1e-3, abs=0)
