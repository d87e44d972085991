"""SDDP's values, beside whole trees, dynamic programs and closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_sparsegrid as sg
from benchmarks import horizon_generator
from pyomo_sparsegrid.methods.sddp import lane
from pyomo_sparsegrid.methods.sddp.stage_pool import StagePool
from tests.models import direct
from tests.policy.plans import PRICES, battery, battery_value, shop


@pytest.mark.parametrize("seed", range(12))
def test_a_generated_plan_has_the_value_of_its_whole_tree(seed):
    assert horizon_generator.fault(seed) is None


@pytest.mark.parametrize("seed", range(8))
def test_any_dual_bounds_every_outcome_and_is_exact_on_its_own(seed):
    """Prices and a coefficient are random, on variables with and without bounds."""
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(3)
    for name in ("need", "price", "keep", "rent"):
        m.add_component(name, pyo.Param(m.T, mutable=True, initialize=1))
    m.stock = pyo.Var(range(4), bounds=(0, 5 if seed % 2 else None))
    m.stock[0].fix(1)
    m.buy = pyo.Var(m.T, bounds=(0, 3 if seed % 4 > 1 else None))
    m.short = pyo.Var(m.T, bounds=(0, None))
    m.rows = pyo.ConstraintList()
    for t in m.T:
        bought = m.buy[t] * (m.keep[t] if seed > 3 else 1)
        m.rows.add(m.stock[t] == m.keep[t] * m.stock[t - 1] + bought + m.short[t] - m.need[t])
    m.cost = pyo.Objective(
        expr=sum(
            m.price[t] * m.buy[t] + m.rent[t] * m.stock[t - 1] / 9 + 4 * m.short[t] for t in m.T
        )
    )
    rng = np.random.default_rng(seed)
    table = rng.uniform([0, 0.5, 0.7, 0], [4, 3, 1, 1], (12, 4))
    s = sg.multi_stage(m, {("need", "price", "keep", "rent"): sg.Empirical(table)}, m.T)
    trained = direct(s).policy._lane
    program, outcomes = trained.programs[2][0], trained.outcomes[2][0]
    near, far = rng.uniform(0, 4, (2, 1)) / program.stage.sizes[program.stage.incoming]
    for k in range(len(table)):
        pool = StagePool(program.entries, outcomes, 4)
        pool.add((own := program.solve(near, outcomes, k)).dual[None])
        costs, slopes = pool.price(near)
        assert (costs[k], *slopes[k]) == pytest.approx((own.value, *own.slopes), abs=1e-9)
        right = [program.solve(far, outcomes, n).value for n in range(len(table))]
        assert (pool.price(far)[0] <= np.add(right, 1e-9)).all()


@pytest.mark.parametrize("seed", range(12, 20))
def test_pools_leave_a_generated_plan_its_value(seed, monkeypatch):
    monkeypatch.setattr(lane, "_MANY_OUTCOMES", 1)
    assert horizon_generator.fault(seed) is None


def test_a_battery_with_markov_prices_has_the_dynamic_programs_value():
    m = battery(24)
    s = sg.multi_stage(m, {"price": PRICES}, "hours")
    results = direct(s)
    right = battery_value(24)
    assert results.route == "sddp"
    assert pyo.value(s.objective) == pytest.approx(right, rel=1e-3)
    assert results.problem.upper_bound >= right * (1 - 1e-9)
    assert m.level[3].value is None


def test_a_continuous_demand_is_integrated_to_three_digits():
    m = shop(4)
    s = sg.multi_stage(m, {"demand": stats.norm(100, 20)}, m.weeks, before=[m.order])
    results = direct(s)
    # What is left is worth its cost, so each week is a newsvendor's.
    z = stats.norm.ppf(4 / 5)
    right = 4 * (100 + 5 * 20 * stats.norm.pdf(z))
    assert abs(pyo.value(s.objective) - right) <= 3 * results.error_estimate <= 6e-3 * right
    assert s.scenario.order[0].value == pytest.approx(100 + 20 * z, abs=2)


def test_quadratic_control_follows_riccatis_recursion():
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(4)
    m.gust = pyo.Param(m.T, mutable=True, initialize=0)
    m.x = pyo.Var(range(5))
    m.u = pyo.Var(m.T)
    m.x[0].fix(3)
    m.move = pyo.Constraint(m.T, rule=lambda m, t: m.x[t] == m.x[t - 1] + m.u[t] + m.gust[t])
    m.cost = pyo.Objective(expr=sum(m.x[t] ** 2 + 2 * m.u[t] ** 2 for t in m.T))
    s = sg.multi_stage(m, {"gust": sg.Empirical([-1, 1])}, m.T)
    direct(s)
    curvature = constant = 0
    for _ in m.T:
        curvature = 2 * (1 + curvature) / (3 + curvature)
        constant += curvature
    assert pyo.value(s.objective) == pytest.approx(9 * curvature + constant, rel=1e-3)


def test_blocks_by_period_are_periods():
    def build():
        m = pyo.ConcreteModel()
        m.days = pyo.Set(initialize=["mon", "tue"])
        m.day = pyo.Block(m.days)
        for b in m.day.values():
            b.price = pyo.Param(initialize=1)
            b.buy = pyo.Var(bounds=(0, None))
        m.need = pyo.Constraint(expr=m.day["mon"].buy + m.day["tue"].buy >= 1)
        m.cost = pyo.Objective(expr=sum(b.price * b.buy for b in m.day.values()))
        return m

    s = sg.multi_stage(build, {"day.price": sg.Empirical([1, 5])}, "days")
    direct(s)
    assert pyo.value(s.objective) == pytest.approx((1 + 3) / 2)


def test_integers_are_optimal_only_if_the_gap_closes():
    def solved(most):
        m = battery(4)
        m.sell.domain = pyo.Integers
        m.sell.setlb(-most)
        m.sell.setub(most)
        s = sg.multi_stage(m, {"price": PRICES}, m.hours)
        return s, pyo.SolverFactory("sparsegrid").solve(s)

    s, results = solved(1)
    assert pyo.check_optimal_termination(results)
    assert pyo.value(s.objective) == pytest.approx(battery_value(4))
    m = shop(2)
    m.order.domain = pyo.NonNegativeIntegers
    s = sg.multi_stage(m, {"demand": sg.Empirical([0.5])}, m.weeks, before=[m.order])
    m = s.scenario
    m.exact = pyo.Constraint(expr=m.stock[1] >= 0.25)
    results = pyo.SolverFactory("sparsegrid").solve(s)
    orders = results.policy.simulate(2)["order"]
    assert (orders == orders.round()).all()
    assert results.problem.lower_bound <= 2.5 <= results.problem.upper_bound + 1e-9
    assert not pyo.check_optimal_termination(results)


def test_a_price_that_is_a_state_points_to_markov():
    m = battery(3)
    m.spot = pyo.Var(m.hours)
    m.walk = pyo.Constraint(
        m.hours, rule=lambda m, t: m.spot[t] == (m.spot[t - 1] if t else 30) + m.price[t]
    )
    m.profit.expr = sum(m.spot[t] * m.sell[t] for t in m.hours)
    with pytest.raises(sg.UnsupportedModelError, match="Markov"):
        sg.multi_stage(m, {"price": stats.norm()}, m.hours)


def test_an_infeasible_plan_names_a_period_and_has_no_policy():
    m = shop(3)
    m.order.setub(100)
    m.stock.setlb(0)
    s = sg.multi_stage(m, {"demand": sg.Empirical([90, 120])}, m.weeks, before=[m.order])
    results = pyo.SolverFactory("sparsegrid").solve(s)
    assert results.solver.termination_condition == "infeasible"
    assert "period" in results.solver.message and results.policy is None


def test_the_policy_is_the_same_for_any_number_of_workers(tmp_path):
    files = []
    for workers in (1, 2):
        m = battery(12)
        policy = direct(sg.multi_stage(m, {"price": PRICES}, m.hours), workers=workers).policy
        policy.save(path := tmp_path / f"{workers}.json")
        files.append(path.read_bytes())
    assert files[0] == files[1]


def test_describe_shows_periods_states_and_rules():
    m = shop(5)
    s = sg.multi_stage(m, {"demand": stats.norm(100, 20)}, m.weeks, before=[m.order])
    text = str(sg.describe(s))
    for part in ("5, from 0 to 4", "before:     order", "stock", "5 periods with 5 nodes", "SDDP"):
        assert part in text
