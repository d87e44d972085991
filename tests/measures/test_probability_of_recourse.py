"""Service levels in supply networks, whose flows are too many to eliminate."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from pyomo_sparsegrid.methods.cuts import method
from tests.models import direct

DEMAND = stats.lognorm(0.3, scale=10)
PRICES = [1.3, 1.1, 1.0, 1.2]


def flows(b, stock, demand, reach, trucks=None):
    """Shop s is served by `reach` plants, from plant s on. Return the shortage, and the cost."""
    shops = range(len(demand))
    arcs = [((s + k) % len(stock), s) for s in shops for k in range(reach)]
    domain = pyo.NonNegativeIntegers if trucks else pyo.NonNegativeReals
    b.sent = pyo.Var(arcs, domain=domain)
    b.short = pyo.Var(shops, bounds=(0, None))
    b.rows = pyo.ConstraintList()
    load = trucks or 1
    for p, own in enumerate(stock):
        b.rows.add(sum(load * b.sent[a] for a in arcs if a[0] == p) <= own)
    for s in shops:
        b.rows.add(sum(load * b.sent[a] for a in arcs if a[1] == s) + b.short[s] >= demand[s])
    shortage = sum(b.short.values())
    return shortage, 2 * shortage + sum(0.1 * (1 + p) * load * b.sent[p, s] for p, s in arcs)


def plants(unit=1.0):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, None))
    m.cost = pyo.Objective(expr=sum(c / unit * m.x[p] for p, c in enumerate(PRICES)))
    return m


def network(demand, reach, level=0.9, shops=6, unit=1.0, trucks=None, running=False):
    m = plants(unit)
    m.b = b = pyo.Block()
    b.d = pyo.Param(range(shops), mutable=True, initialize=1)
    shortage, cost = flows(b, list(m.x.values()), list(b.d.values()), reach, trucks)
    m.p = sg.Probability(block=b, distribution={"d": demand}, expr=shortage <= 0)
    m.service = pyo.Constraint(expr=m.p >= level)
    if running:
        m.running = sg.Expectation(block=b, expr=cost / unit)
        m.cost.expr += m.running
    return m


def test_where_any_plant_serves_any_shop_only_the_total_matters():
    unit = 1e-7
    m = network(stats.norm(10 * unit, 2 * unit), 4, unit=unit)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = direct(m, size=64)
    total = stats.norm(60, 2 * 6**0.5)
    assert results.route == "vectorised"
    assert pyo.value(m.cost) == approx(total.ppf(0.9), rel=1e-3)
    assert m.dual[m.service] == approx(1 / total.pdf(total.ppf(0.9)), rel=0.1)
    assert pyo.value(m.p) == approx(0.9, abs=3e-3)


def test_a_sparse_network_agrees_with_gales_conditions():
    """Demand can be met if each set of shops needs no more than the plants that reach it have."""
    m = network(DEMAND, 2)
    direct(m, size=64)
    g = plants()
    g.b = pyo.Block()
    g.b.d = pyo.Param(range(6), mutable=True, initialize=1)
    reached = [{s % 4, (s + 1) % 4} for s in range(6)]
    runs = [{(p + k) % 4 for k in range(n)} for p in range(4) for n in (2, 3)] + [set(range(4))]
    members = [
        sum(g.b.d[s] for s in range(6) if reached[s] <= own) <= sum(g.x[p] for p in own)
        for own in runs
    ]
    g.p = sg.Probability(block=g.b, distribution={"d": DEMAND}, expr=members)
    g.service = pyo.Constraint(expr=g.p >= 0.9)
    direct(g, size=256)
    assert pyo.value(m.cost) == approx(pyo.value(g.cost), rel=2e-3)
    assert sg.validate(m, 1024).statistics["p"] == approx(0.9, abs=0.02)


def test_the_cost_of_the_recourse_is_still_found_by_cuts(monkeypatch):
    m = network(DEMAND, 2, running=True)
    assert direct(m, size=512).route == "cuts"
    by_cuts = pyo.value(m.cost)
    monkeypatch.setattr(method, "SMALL", np.inf)
    assert direct(m, size=512).route == "vectorised"
    assert by_cuts == approx(pyo.value(m.cost), rel=3e-4)


@pytest.mark.parametrize(("level", "trucks"), [(0.75, None), (1, None), (0.75, 5)])
def test_observed_days_are_exact(level, trucks):
    """By hand, each choice of the days to serve is a program of its own."""
    days = np.random.default_rng(1).gamma(12, size=(4, 6))
    m = network(sg.Empirical(days), 2, level, trucks=trucks, running=not trucks)
    direct(m)
    costs = []
    for served in itertools.combinations(days, round(4 * level)):
        h = plants()
        h.served = pyo.Block(range(len(served)))
        h.day = pyo.Block(range(len(days)))
        for b, day in zip(h.served.values(), served, strict=True):
            b.met = pyo.Constraint(expr=flows(b, list(h.x.values()), day, 2, trucks)[0] <= 0)
        for b, day in zip(h.day.values(), days, strict=True) if not trucks else ():
            h.cost.expr += flows(b, list(h.x.values()), day, 2)[1] / len(days)
        pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(h))
        costs.append(pyo.value(h.cost))
    assert pyo.value(m.cost) == approx(min(costs), rel=2e-4)
    assert pyo.value(m.p) == approx(level)


def test_a_quantile_is_corrected_under_cuts():
    """The first guess, from 1,024 scenarios, is off by far more than this tolerance."""
    m = network(stats.norm(10, 2), 4, running=True)
    m.p.set_value(sum(m.b.d.values()) <= sum(m.x.values()))
    assert direct(m, size=1024).route == "cuts"
    total = sum(each.value for each in m.x.values())
    assert total == approx(stats.norm(60, 2 * 6**0.5).ppf(0.9), rel=3e-4)


@pytest.mark.parametrize(("shops", "cause"), [(1, "always satisfies it"), (6, "too large")])
def test_a_bound_on_the_chance_of_a_shortage_points_to_its_opposite(shops, cause):
    m = network(DEMAND, 4, shops=shops)
    m.p.set_value(sum(m.b.short.values()) <= 0 if shops > 1 else m.b.short[0] >= 1)
    m.service.set_value(m.p <= 0.1)
    with pytest.raises(sg.UnsupportedModelError, match=f"{cause}.*from below"):
        direct(m)


def test_integer_recourse_needs_few_outcomes():
    with pytest.raises(sg.UnsupportedModelError, match="'p' reads recourse.*integers"):
        direct(network(DEMAND, 2, trucks=5))
