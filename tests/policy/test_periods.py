"""Which period a variable belongs to, where its index does not plainly say."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp
from pytest import approx

import pyomo_sparsegrid as sg
from tests.models import direct

PRICES = np.array([2, 5, 9])


def horizon(periods):
    m = pyo.ConcreteModel()
    m.T = pyo.Set(initialize=periods)
    m.price = pyo.Param(m.T, mutable=True, initialize=5)
    return m


@pytest.mark.parametrize("transformation", [None, "gdp.bigm", "gdp.hull"])
def test_disjunctions_and_logic_wait_for_their_period(transformation):
    """A machine cannot run in two periods in a row."""
    m = horizon(range(5))
    m.made = pyo.Var(m.T, bounds=(0, 1))
    m.runs = pyo.BooleanVar(m.T)
    m.mode = gdp.Disjunction(m.T, rule=lambda m, t: [[m.made[t] == 1], [m.made[t] == 0]])
    m.logic = pyo.LogicalConstraintList()
    for t in m.T:
        m.logic.add(m.runs[t].equivalent_to(m.mode[t].disjuncts[0].indicator_var))
        if t:
            m.logic.add(m.runs[t - 1].implies(~m.runs[t]))
    m.sales = pyo.Objective(expr=sum(m.price[t] * m.made[t] for t in m.T), sense=pyo.maximize)
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(m)
    policy = direct(s := sg.multi_stage(m, {"price": sg.Empirical(PRICES)}, m.T)).policy
    rested = tired = 0
    for _ in m.T:
        rested, tired = np.maximum(PRICES + tired, rested).mean(), rested
    assert pyo.value(s.objective) == approx(rested)
    paths = policy.simulate(10)
    assert list(paths["runs"]) == approx(list(paths["made"]))
    assert list(paths["mode[0].binary_indicator_var"]) == approx(list(paths["made"]))


def test_a_list_with_two_variables_for_each_period_is_refused():
    m = horizon(range(1, 9))
    m.bid = pyo.Var(m.T, bounds=(0, 3))
    m.misses = pyo.VarList(bounds=(0, None))
    m.law = pyo.Constraint(
        m.T, rule=lambda m, t: m.bid[t] - m.price[t] == m.misses.add() - m.misses.add()
    )
    m.cost = pyo.Objective(expr=sum(m.misses.values()))
    with pytest.raises(sg.UnsupportedModelError, match="whether 'scenario.misses' has a period"):
        sg.multi_stage(m, {"price": sg.Empirical(PRICES)}, m.T)


def test_a_shortfall_at_the_end_needs_a_period_to_wait(caplog):
    def savings(waits):
        m = horizon(range(3))
        m.last = pyo.Set(initialize=[2], within=m.T)
        m.saved = pyo.Var(m.T)
        m.short = pyo.Var(*[m.last] * waits, bounds=(0, None))
        m.law = pyo.Constraint(m.T, rule=lambda m, t: m.saved[t] == m.price[t])
        m.goal = pyo.Constraint(expr=m.saved[2] + sum(m.short.values()) >= 6)
        m.cost = pyo.Objective(expr=sum(m.short.values()))
        direct(s := sg.multi_stage(m, {"price": sg.Empirical(PRICES)}, m.T))
        return pyo.value(s.objective)

    assert savings(True) == approx(5 / 3) and not caplog.text
    assert savings(False) == approx(4) and "'short': only one period" in caplog.text


def test_a_discretised_time_is_a_set_of_periods():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 2))
    m.rain = pyo.Param(m.t, mutable=True, default=0)
    m.level = pyo.Var(m.t)
    m.rise = dae.DerivativeVar(m.level)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.rise[t] == m.rain[t] - m.level[t])
    m.level[0].fix(0)
    m.end = pyo.Objective(expr=m.level[2])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    direct(s := sg.multi_stage(m, {"rain": sg.Empirical(PRICES)}, m.t))
    assert pyo.value(s.objective) == approx(PRICES.mean() * (1 - 1.5**-4))


def test_a_limit_for_the_worst_path_reaches_the_first_stage():
    """Twelve periods of the highest load must be met by the connection and a small store."""
    m = horizon(range(12))
    m.size = pyo.Var(bounds=(0, None))
    m.stored = pyo.Var(m.T, bounds=(0, 15))
    m.law = pyo.Constraint(
        m.T, rule=lambda m, t: m.stored[t] <= (m.stored[t - 1] if t else 6) + m.size - m.price[t]
    )
    m.cost = pyo.Objective(expr=m.size)
    loads = sg.Empirical(np.linspace(2, 9, 20))
    direct(s := sg.multi_stage(m, {"price": loads}, m.T), time_limit=60)
    assert pyo.value(s.objective) == approx(9 - 6 / 12)
