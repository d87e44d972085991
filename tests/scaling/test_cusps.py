"""Costs with economies of scale, which rise from zero with an infinite or a huge slope."""

from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from tests.models import blank, direct

RATE = {"k": stats.lognorm(0.2)}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(20)


def reactors(k=1.0, *, prices, power=0.6, unit=1.0, least=0.0, shift=0.0, start=None, row=False):
    """Each reactor earns its price times its conversion, and costs a power of its volume."""
    m = pyo.ConcreteModel()
    m.n = pyo.RangeSet(0, len(prices) - 1)
    m.volume = pyo.Var(m.n, bounds=(least * unit, 50 * unit), initialize=start and start * unit)
    m.x = pyo.Var(m.n, bounds=(0, 1))
    m.balance = pyo.Constraint(
        m.n, rule=lambda m, i: m.x[i] == k * m.volume[i] / unit * (1 - m.x[i])
    )
    capital = sum((m.volume[i] / unit + shift) ** power for i in m.n)
    if row:
        m.capital = pyo.Var()
        m.costing = pyo.Constraint(expr=m.capital == capital)
        capital = m.capital
    m.cost = pyo.Objective(expr=3 + capital - sum(prices[i] * m.x[i] for i in m.n))
    return m


def by_search(prices, power=0.6, least=0.0, shift=0.0, later=False, **_):
    """Try volumes on a fine mesh. If they are chosen `later`, each outcome has its own."""
    volumes = np.append(least, np.geomspace(1e-2, 50, 20_000))[:, None]
    rates = np.exp(0.2 * NODES) * volumes
    weights = WEIGHTS / WEIGHTS.sum()
    costs = [(volumes + shift) ** power - price * rates / (1 + rates) for price in prices]
    return 3 + sum(c.min(axis=0) @ weights if later else (c @ weights).min() for c in costs)


@pytest.mark.parametrize("unit", [1, 1e4, 1e-3])
@pytest.mark.parametrize("guard", [{}, {"least": 1e-6}, {"shift": 1e-6}])
def test_a_size_with_no_initial_value_does_not_stay_at_zero(guard, unit):
    s = sg.two_stage(partial(reactors, prices=[10], unit=unit, **guard), RATE, ["volume"])
    direct(s)
    assert pyo.value(s.objective) == approx(by_search([10], **guard), rel=1e-6)


@pytest.mark.parametrize("power", [0.3, 0.5, 0.8])
def test_a_unit_that_does_not_pay_gets_a_size_of_exactly_zero(power):
    s = sg.two_stage(partial(reactors, prices=[0.5, 10], power=power, start=1), RATE, ["volume"])
    direct(s)
    assert s.scenario.volume[0].value == 0
    assert pyo.value(s.objective) == approx(by_search([0.5, 10], power), rel=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_random_plants_have_the_best_sizes_on_a_mesh(seed):
    rng = np.random.default_rng(seed)
    guards = [{}, {}, {"least": 1e-3}, {"least": 1e-8}, {"shift": 1e-8}]
    plant = {
        "prices": rng.choice([0.5, 1, 3, 10], rng.integers(1, 4)).tolist(),
        "power": rng.uniform(0.3, 0.8),
        "unit": 10 ** rng.uniform(-6, 6),
        "start": [None, 0, 1][rng.integers(3)],
        "row": rng.random() < 0.5,
        **guards[rng.integers(len(guards))],
    }
    direct(s := sg.two_stage(partial(reactors, **plant), RATE, ["volume"]))
    assert pyo.value(s.objective) == approx(by_search(**plant), abs=1e-5)


def test_a_power_of_a_quotient_with_physical_units_and_a_tail():
    """An exchanger's area is duty / (U * dT). The dearer of two is not built."""
    pytest.importorskip("pint")
    watt = pyo.units.W
    m, b = blank("u")
    m.duty = pyo.Var([1, 2], within=pyo.NonNegativeReals, units=watt)
    m.approach = pyo.Var(bounds=(5, 20))
    m.enough = pyo.Constraint(expr=m.duty[1] + m.duty[2] >= 1e5 * watt)
    m.area = pyo.Expression([1, 2], rule=lambda m, i: m.duty[i] / watt / (b.u * m.approach))
    cost = pyo.sqrt(m.area[1]) + 3 * m.area[2] ** 0.5
    m.risk = sg.CVaR(block=b, distribution={"u": stats.uniform(100, 100)}, expr=cost, alpha=0.75)
    m.cost = pyo.Objective(expr=m.risk)
    direct(m, size=256)
    assert m.duty[2].value == 0
    assert pyo.value(m.cost) == approx(5000**0.5 * 2 * (125**0.5 - 10) / 25, rel=1e-4)


def test_a_steep_slope_into_a_bound_is_no_lack_of_stationarity():
    def split(demand=10.0):
        m = pyo.ConcreteModel()
        m.feed = pyo.Var([1, 2], bounds=(1e-8, None))
        m.made = pyo.Constraint(expr=0.5 * m.feed[1] + 0.8 * m.feed[2] == demand)
        m.cost = pyo.Objective(expr=sum(4 * m.feed[i] ** 0.6 + 5 * m.feed[i] for i in m.feed))
        return m

    direct(s := sg.two_stage(split, {"demand": stats.uniform(8, 4)}, ["feed[1]"]))
    mean_power = (15**1.6 - 10**1.6) / (1.6 * 5)
    assert pyo.value(s.objective) == approx(4 * mean_power + 62.5, rel=1e-5)


def test_recourse_with_no_initial_value_does_not_stay_at_zero():
    plant = {"prices": [0.5, 3], "power": 0.5, "least": 1e-6, "row": True}
    direct(s := sg.two_stage(partial(reactors, **plant), RATE, []))
    assert pyo.value(s.objective) == approx(by_search(**plant, later=True), rel=1e-5)


def test_a_failure_at_a_cusp_of_the_recourse_names_the_variable_and_the_way_out():
    s = sg.two_stage(partial(reactors, prices=[0.5]), RATE, [])
    results = pyo.SolverFactory("sparsegrid").solve(s, size=4, options={"max_iter": 1})
    assert not pyo.check_optimal_termination(results)
    assert "'scenario.volume[0]' has an infinite slope" in results.solver.message
    assert "positive lower bound" in results.solver.message
