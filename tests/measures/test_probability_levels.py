"""Probabilities near 0 or 1, and the ways in which a model can state a level."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from benchmarks import levels
from benchmarks.levels import NORMAL, closed, model_of
from tests.models import direct, expand, printed

CASES = [(each, 1e-9 if k % 2 else 1e-5) for k, each in enumerate(levels.PROBLEMS)]


@pytest.mark.parametrize(("problem", "tail"), CASES, ids=lambda x: getattr(x, "__name__", x))
def test_a_rare_level_has_its_closed_form(problem, tail):
    m, optimum = problem(tail)
    direct(m)
    assert pyo.value(m.obj) == approx(optimum, rel=2e-3)


@pytest.mark.parametrize(
    ("problem", "solver"), [(levels.beam, None), (levels.flood, "sparsegrid.ipopt")]
)
def test_a_rare_level_holds_on_a_fixed_sample_and_with_another_solver(problem, solver):
    m, optimum = problem(1e-6)
    direct(m, size=256, solver=solver)
    assert pyo.value(m.obj) == approx(optimum, rel=2e-3)


def test_a_rare_probability_is_reported_to_a_share_of_its_tail():
    m, _ = levels.claims(1e-7)
    direct(m)
    assert abs(pyo.value(m.p) - stats.gamma(8).sf(m.x[0].value)) <= m.p.error < 1e-8


@pytest.mark.parametrize("problem", [levels.flood, levels.beam, levels.whole_walls])
def test_a_rare_level_that_a_bound_prevents_is_not_optimal(problem):
    m, _ = problem(1e-5)
    direct(m)
    for each in m.x.values():
        each.setub(each.value)
    m.limit.set_value(m.p >= 1 - 1e-7)
    results = pyo.SolverFactory("sparsegrid").solve(m, load_solutions=False, size=256)
    assert not pyo.check_optimal_termination(results)


@pytest.mark.parametrize("problem", [levels.flood, levels.beam])
def test_the_dual_of_a_rare_level_is_the_slope_of_the_optimum(problem):
    m, _ = problem(1e-6)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    direct(m)
    slope = (problem(0.99e-6)[1] - problem(1.01e-6)[1]) / 2e-8
    assert abs(m.dual[m.limit]) == approx(slope, rel=0.1)


def test_a_sample_that_cannot_show_the_level_is_not_expanded():
    m, _ = levels.flood(1e-6)
    before = printed(m)
    with pytest.raises(sg.UnsupportedModelError, match="'p' .* 1e-06 .* 1,024 scenarios"):
        expand(m, size=1024)
    assert printed(m) == before
    m, optimum = levels.flood(1e-2)
    expand(m, size=1024)
    pyo.SolverFactory("sparsegrid.ipopt").solve(m)
    assert pyo.value(m.obj) == approx(optimum, rel=1e-2)


def test_each_site_meets_its_level_only_if_it_is_opened():
    means, worth = np.array([1e3, 2e3, 5e2, 3e3]), np.array([1.2, 1.4, 1.6, 1.1])
    m, x, d = model_of([stats.norm(each, each / 10) for each in means], 4, bounds=(0, None))
    m.open = pyo.Var(range(4), domain=pyo.Binary)
    m.p = sg.Probability(range(4), block=m.b, rule=lambda m, i: d[i] <= x[i])
    m.service = pyo.Constraint(range(4), rule=lambda m, i: m.p[i] >= 0.999 * m.open[i])
    m.obj = pyo.Objective(expr=sum(x[i] - means[i] * worth[i] * m.open[i] for i in range(4)))
    direct(m)
    costs = means * (1 + NORMAL.ppf(0.999) / 10 - worth)
    assert [each.value for each in m.open.values()] == list(costs < 0)
    assert pyo.value(m.obj) == approx(np.minimum(costs, 0).sum(), rel=1e-3)
    assert pyo.value(m.p[0]) < 1e-6  # It is reported as it is, not as the solver sees it.


@pytest.mark.parametrize("penalty", [2200, 2500])
def test_a_binary_may_waive_a_joint_limit(penalty):
    m, x, d = model_of([stats.norm(1000, 100)] * 2, 2, bounds=(0, None))
    m.waived = pyo.Var(domain=pyo.Binary)
    event = [d[0] <= x[0], d[1] <= x[1]]
    direct(closed(m, event, lambda p: 1 - p <= 0.1 + m.waived, sum(x) + penalty * m.waived))
    stock = 2 * stats.norm(1000, 100).ppf(0.9**0.5)
    assert pyo.value(m.obj) == approx(min(stock, penalty), rel=1e-3)


def test_a_price_that_is_too_low_gives_the_probability_up_however_far_that_is():
    m, (x,), (d,) = model_of([stats.norm(1000, 2)], bounds=(0, 2000))
    direct(closed(m, d <= x, None, lambda p: 1 + x - 3 * p))
    assert x.value == approx(0, abs=1e-3)


def test_a_bid_is_found_where_the_probability_could_fall_flat():
    law = stats.lognorm(0.2, scale=120)
    m, (x,), (d,) = model_of([law], bounds=(0, None))
    direct(closed(m, x <= d, None, lambda p: (100 - x) * p))
    best = levels.least(lambda x: (100 - x) * law.sf(x), 100, 200)
    assert pyo.value(m.obj) == approx(best, rel=1e-3)


def test_an_absolute_value_gives_the_shortest_window():
    law = stats.gamma(3)
    m, (centre, half), (d,) = model_of([law], 2)
    direct(closed(m, 2 * abs(d - centre) <= 2 * half, lambda p: p >= 0.9, half))
    best = levels.least(lambda low: (law.ppf(low + 0.9) - law.ppf(low)) / 2, 0, 0.1)
    assert half.value == approx(best, rel=1e-3)


def test_a_network_whose_flows_are_eliminated_stays_linear():
    m, x, d = model_of([stats.norm(20 + j, 2) for j in range(4)], 3, bounds=(0, None))
    m.b.flow = flow = pyo.Var(range(3), range(4), bounds=(0, None))
    m.b.supply = pyo.Constraint(range(3), rule=lambda b, i: sum(flow[i, :]) <= x[i])
    served = [sum(flow[:, j]) >= d[j] for j in range(4)]
    results = direct(closed(m, served, lambda p: p >= 0.9, x[0] + 1.1 * x[1] + 1.2 * x[2]))
    assert pyo.value(m.obj) == approx(86 + 4 * NORMAL.ppf(0.9), rel=1e-3)
    assert "Ipopt" not in results.solver.message


@pytest.mark.parametrize("bound", [lambda p, z: p >= 0.9 * z, lambda p, z: 1 - p <= 1.1 - z])
def test_a_waived_limit_lets_a_variable_go_to_its_far_bound(bound):
    m, (x,), (d,) = model_of([stats.norm(1, 0.1)], bounds=(0, 1e9))
    m.kept = pyo.Var(domain=pyo.Binary)
    direct(closed(m, x <= d, lambda p: bound(p, m.kept), -x / 1e3 - 5 * m.kept))
    assert pyo.value(m.obj) == approx(-1e6)
    x.setub(None)
    results = pyo.SolverFactory("sparsegrid").solve(m, load_solutions=False)
    assert not pyo.check_optimal_termination(results)


def test_a_waived_bound_on_a_failure_frees_a_heavy_tail():
    m, (x,), (d,) = model_of([stats.pareto(2.5)], bounds=(0, None))
    m.waived = pyo.Var(domain=pyo.Binary)
    direct(closed(m, d >= x, lambda p: p <= 1e-8 + m.waived, x + 1000 * m.waived))
    assert pyo.value(m.obj) == approx(1000)  # Keeping it would cost 1,585.


def test_an_absolute_value_may_have_units():
    m = pyo.ConcreteModel()
    m.centre, m.half = (pyo.Var(units=pyo.units.kN) for _ in range(2))
    m.b = pyo.Block()
    m.b.load = pyo.Param(mutable=True, units=pyo.units.kN)
    inside = abs(m.b.load - m.centre) <= m.half
    m.p = sg.Probability(block=m.b, distribution=stats.norm(50, 5), expr=inside)
    m.limit, m.obj = pyo.Constraint(expr=m.p >= 0.9), pyo.Objective(expr=m.half)
    direct(m)
    assert m.half.value == approx(5 * NORMAL.ppf(0.95), rel=1e-3)


def test_a_joint_limit_on_thousands_of_days_is_exact():
    days = np.random.default_rng(1).normal(5, 1, (5000, 2))
    m = pyo.ConcreteModel()
    m.x, m.b = pyo.Var(range(2)), pyo.Block()
    m.b.d = pyo.Param(range(2), mutable=True)
    covered = [m.b.d[i] <= m.x[i] for i in range(2)]
    m.p = sg.Probability(block=m.b, distribution=sg.Empirical(days), expr=covered)
    m.limit, m.obj = pyo.Constraint(expr=m.p >= 0.999), pyo.Objective(expr=m.x[0] + m.x[1])
    direct(m)
    pairs = itertools.product(*np.sort(days, axis=0)[-6:].T)
    best = min(sum(each) for each in pairs if (days > each).any(axis=1).sum() <= 5)
    assert pyo.value(m.obj) == approx(best, rel=1e-9)


@pytest.mark.parametrize(("damage", "start"), [(0.3, 30), (3, 0)])
def test_a_wall_is_built_only_where_it_is_worth_its_cost(damage, start):
    law = stats.lognorm(0.2)
    m, (x,), (d,) = model_of([law], bounds=(0, 100), initialize=start)
    direct(closed(m, d <= x, None, lambda p: x + damage * (1 - p)))
    heights = np.linspace(0, 4, 4001)
    assert pyo.value(m.obj) == approx((heights + damage * law.sf(heights)).min(), rel=1e-3)


def test_a_large_damage_takes_a_wall_to_the_end_of_a_bounded_support():
    m, (x,), (d,) = model_of([stats.triang(0.3, 1, 2)], bounds=(0, 100), initialize=1)
    direct(closed(m, d <= x, None, lambda p: x + 1e5 * (1 - p)))
    assert pyo.value(m.obj) == approx(3, rel=2e-3)


def test_a_start_where_the_event_hardly_varies_does_no_harm():
    law = stats.uniform(1, 1)
    m, (x, y), (d,) = model_of([law], 2, bounds=(1e-3, 1e4))
    direct(closed(m, d * x * y >= 1, lambda p: p >= 0.95, x + 2 * y))
    assert pyo.value(m.obj) == approx(2 * (2 / law.ppf(0.05)) ** 0.5, rel=1e-3)


@pytest.mark.parametrize("power", [1, 2])
def test_a_level_without_a_value_is_named(power):
    m, (x,), (d,) = model_of([NORMAL])
    m.level = pyo.Param(mutable=True)
    with pytest.raises(sg.SparseGridError, match="'level'"):
        direct(closed(m, d <= x, lambda p: p**power >= m.level, x))
