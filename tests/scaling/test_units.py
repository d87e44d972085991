"""The same model in other units has the same answer, on every route and for every statistic."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize, stats

import pyomo_sparsegrid as sg
from benchmarks import problems
from tests.models import blank, direct, expand, shop

UNITS = [1e-9, 1e9]
decades = st.floats(-9, 9).map(lambda power: 10.0**power)


@settings(max_examples=15)
@given(time=decades, amount=decades, row=decades, money=decades)
def test_the_stirred_tank_is_the_same_in_any_units(time, amount, row, money):
    m = pyo.ConcreteModel()
    m.c0, m.k = pyo.Param(mutable=True, initialize=1), pyo.Param(mutable=True, initialize=1)
    m.tau, m.c = pyo.Var(bounds=(0, 10 * time), initialize=1), pyo.Var()
    m.balance = pyo.Constraint(expr=row * (m.c0 - m.c) == row * m.k * m.tau * m.c)
    m.cost = pyo.Objective(expr=money * (0.2 * m.tau / time + m.c / amount))
    random = {
        "c0": stats.uniform(0.8 * amount, 0.4 * amount),
        "k": stats.lognorm(0.3, scale=1 / time),
    }
    s = sg.two_stage(m, random, [m.tau])
    results = direct(s)
    assert pyo.value(s.objective) / money == approx(problems.REACTOR, rel=1e-6)
    assert s.scenario.tau.value / time == approx(1.212479, rel=1e-5)
    assert 0 < results.error_estimate / money < 1e-6
    assert results.history[-1].objective / money == approx(problems.REACTOR, rel=1e-6)


@pytest.mark.parametrize("solver", [None, "highs"])
@pytest.mark.parametrize("amount", UNITS)
@pytest.mark.parametrize("money", UNITS)
def test_a_newsvendor_its_dual_and_its_bound(amount, money, solver):
    m, _ = shop(sg.Empirical(amount * np.arange(1, 101)))
    m.room = pyo.Constraint(expr=m.x <= 60.5 * amount)
    m.obj = pyo.Objective(expr=money / amount * (m.x + 4 * m.late))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = direct(m, solver=solver)
    assert m.x.value / amount == approx(60.5)
    assert pyo.value(m.obj) / money == approx(60.5 + 4 * 8) == results.problem.lower_bound / money
    assert m.dual[m.room] * amount / money == approx(1 - 4 * 0.4)
    assert m.late.scenario_values("y") / amount == approx(np.maximum(np.arange(1, 101) - 60.5, 0))


@pytest.mark.parametrize("amount", UNITS)
def test_cuts_under_a_bound_on_a_mean(amount):
    m, _ = shop(stats.uniform(20 * amount, 60 * amount))
    m.limit, m.obj = pyo.Constraint(expr=m.late <= 1.2 * amount), pyo.Objective(expr=m.x)
    assert direct(m, size=2**13).route == "cuts"
    assert m.x.value / amount == approx(68, rel=1e-4)


@pytest.mark.parametrize("size", UNITS)
def test_a_variance_of_returns(size):
    m, b = blank("r")
    m.x = pyo.Var()
    m.risk = sg.Variance(block=b, distribution=stats.norm(size, size / 2), expr=m.x * b.r)
    m.obj = pyo.Objective(expr=m.risk / size**2 - m.x)
    direct(m)
    assert (m.x.value, pyo.value(m.risk) / size**2) == approx((2, 1))


@pytest.mark.parametrize("size", UNITS)
@pytest.mark.parametrize("against_zero", [False, True])
def test_a_probability_of_a_margin(size, against_zero):
    m, b = blank("d")
    m.x, law = pyo.Var(initialize=10), stats.norm(10 * size, 2 * size)
    holds = m.x - b.d >= 0 if against_zero else b.d <= m.x
    m.p = sg.Probability(block=b, distribution=law, expr=holds)
    m.safe, m.obj = pyo.Constraint(expr=m.p >= 0.9), pyo.Objective(expr=m.x)
    direct(m)
    assert m.x.value == approx(law.ppf(0.9), rel=1e-3, abs=0)
    assert pyo.value(m.p) == approx(law.cdf(m.x.value), abs=1e-3)
    assert sg.validate(m).statistics["p"] == approx(0.9, abs=3e-3)


@pytest.mark.parametrize("size", UNITS)
def test_optimality_conditions(size):
    m, b = blank("d")
    m.x, b.y = pyo.Var(), pyo.Var(bounds=(-50 * size, 50 * size))
    cost = (b.y - b.d) ** 2 + (b.y - m.x) ** 2
    m.e = sg.Expectation(block=b, distribution=stats.norm(3 * size, size), expr=cost)
    m.obj = pyo.Objective(expr=m.e)
    direct(m, level=3, recourse="kkt")
    assert (m.x.value / size, pyo.value(m.obj) / size**2) == approx((3, 0.5), rel=1e-5)


@pytest.mark.parametrize("size", UNITS)
def test_a_distribution_that_moves_with_a_decision(size):
    m, b = blank("sales")
    m.price = pyo.Var(bounds=(0, None))
    law = stats.norm(100 - 2 * m.price / size, 5)
    m.e = sg.Expectation(block=b, distribution=law, expr=m.price * b.sales)
    m.obj = pyo.Objective(expr=m.e, sense=pyo.maximize)
    direct(m)
    assert (m.price.value / size, pyo.value(m.obj) / size) == approx((25, 1250))


@pytest.mark.parametrize("wealth", [1, 30, 60])
def test_an_exponential_utility_far_below_its_starting_value(wealth):
    """Its optimum is near exp(-wealth), and the share is mean / (aversion * variance)."""
    m, b = blank("r")
    m.x, m.spent = pyo.Var(initialize=0), pyo.Var(bounds=(0, wealth), initialize=wealth)
    m.e = sg.Expectation(
        block=b, distribution=stats.norm(0.1, 0.5), expr=pyo.exp(m.spent - wealth - m.x * b.r)
    )
    m.obj = pyo.Objective(expr=m.e)
    direct(m)
    assert m.x.value == approx(0.4, rel=1e-4)
    assert pyo.value(m.obj) == approx(np.exp(-wealth - 0.02), rel=1e-5, abs=0)


@pytest.mark.parametrize("penalty", [1e6, 1e12])
def test_a_huge_penalty_that_is_not_paid_leaves_the_small_costs_their_say(penalty):
    m, b = shop(sg.Empirical([20, 40, 60, 80]))
    b.y.setub(70)
    b.lost = pyo.Var(bounds=(0, None))
    b.cover.set_value(m.x + b.y + b.lost >= b.d)
    m.late.set_value(3 * b.y + penalty * b.lost)
    m.obj = pyo.Objective(expr=m.x + m.late)
    direct(m)
    assert (m.x.value, pyo.value(m.obj)) == approx((60, 75))


@pytest.mark.parametrize("inside", [False, True])
def test_a_large_constant_in_the_cost_moves_no_decision(inside):
    m, b = shop(stats.uniform(20, 60))
    m.late.set_value(4 * b.y + 1e9 * inside)
    m.obj = pyo.Objective(expr=m.x + m.late + 1e9 * (not inside))
    direct(m)
    assert (m.x.value, pyo.value(m.obj) - 1e9) == approx((65, 72.5), rel=2e-3)


@pytest.mark.parametrize("far", [1e9, 1e15, 1e30])
def test_limits_that_mean_none(far):
    m = problems.smooth_recourse()
    for variable in m.component_data_objects(pyo.Var):
        variable.bounds = -far, far
    m.none = pyo.Constraint(expr=m.x <= far)
    direct(m)
    assert pyo.value(m.obj) == approx(problems.SMOOTH_RECOURSE, rel=1e-6)


def test_a_far_limit_that_binds_is_kept():
    m, _ = shop(sg.Empirical([1, 2]))
    m.x.setub(1e10)
    m.obj = pyo.Objective(expr=4 * m.late - m.x)
    direct(m)
    assert m.x.value == approx(1e10)


@pytest.mark.parametrize("amount", UNITS)
def test_the_analyses_answer_in_the_users_units(amount):
    m, b = shop(sg.Empirical(amount * np.array([70, 100, 160])))
    m.obj = pyo.Objective(expr=m.x + 2 * m.late)
    direct(m)
    days = {"d": [80 * amount, 140 * amount]}
    report = sg.validate(m, data=days)
    assert np.divide(
        [report.objective, report.solved_objective, report.statistics["late"]], amount
    ) == approx([140, 140, 20])
    assert sg.sample_outcome(m, 2 * b.y + m.x, data=days) / amount == approx([100, 180])
    assert sg.value_of_stochastic_solution(m) / amount == approx(10 / 3)
    assert sg.value_of_perfect_information(m) / amount == approx(30)
    b.y.setub(30 * amount)
    assert sg.validate(m, data=days).infeasible["b"] == 0.5


def test_a_limit_on_a_trace_that_decays_along_a_chain():
    m, b = blank("k")
    m.tau, b.c = pyo.Var(bounds=(0, 100), initialize=1), pyo.Var(range(12), initialize=1)
    b.balance = pyo.Constraint(
        range(12), rule=lambda b, i: (b.c[i - 1] if i else 1) - b.c[i] == b.k * m.tau * b.c[i]
    )
    law = stats.uniform(0.9, 0.2)
    m.outlet = sg.Expectation(block=b, distribution=law, expr=b.c[11])
    m.pure, m.obj = pyo.Constraint(expr=m.outlet <= 1e-12), pyo.Objective(expr=m.tau)
    direct(m)
    right = optimize.brentq(
        lambda t: 1e12 * law.expect(lambda k: 1e12 * (1 + k * t) ** -12) - 1e12, 1, 100
    )
    assert m.tau.value == approx(right, rel=1e-5)


def test_an_expansion_warns_of_coefficients_that_solvers_drop(caplog):
    for size, warns in ((1, False), (1e-7, True)):
        m, b = shop(stats.uniform(20, 60))
        m.late.set_value(size * b.y)
        m.limit, m.obj = pyo.Constraint(expr=m.late <= 1.2 * size), pyo.Objective(expr=m.x)
        expand(m, size=128)
        assert ("In 'limit'" in caplog.text and "as small as 8e-10" in caplog.text) == warns
