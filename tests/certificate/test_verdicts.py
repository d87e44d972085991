"""A model is called infeasible or unbounded only if it is."""

from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt import TerminationCondition
from pytest import approx
from scipy import optimize, stats

import pyomo_sparsegrid as sg
from benchmarks import trees
from tests.models import blank, direct, shop


def ending(m, **options):
    solver = pyo.SolverFactory("sparsegrid").solve(m, **options).solver
    return solver.termination_condition, solver.message


@pytest.mark.parametrize("amount", [1e-9, 1, 1e9])
@pytest.mark.parametrize("options", [{"size": 8}, {"size": 2**13}, {"size": 8, "solver": "highs"}])
def test_verdicts_hold_in_any_units(amount, options):
    m, b = shop(stats.uniform(20 * amount, 60 * amount))
    m.obj = pyo.Objective(expr=m.late - m.x)
    assert ending(m, **options)[0] == TerminationCondition.unbounded
    m.x.setub(30 * amount)
    b.y.setub(30 * amount)
    assert ending(m, **options)[0] == TerminationCondition.infeasible


def test_a_bet_that_a_coarse_grid_shows_as_sure_is_not_unbounded():
    """The loss has a chance of 2%, and the first grid's three nodes all gain."""
    m, b = blank("r")
    m.x, b.debt, law = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None)), stats.norm(2, 1)
    b.owed = pyo.Constraint(expr=b.debt >= -1 - m.x * b.r)
    m.e = sg.Expectation(block=b, distribution=law, expr=600 * b.debt - m.x * b.r)
    m.obj = pyo.Objective(expr=m.e)
    results = pyo.SolverFactory("sparsegrid").solve(m, rtol=1e-2)
    best = optimize.minimize_scalar(
        lambda x: 600 * law.expect(lambda r: -1 - x * r, ub=-1 / x) - 2 * x, bounds=(0.1, 9)
    )
    assert pyo.check_optimal_termination(results) and pyo.value(m.obj) == approx(best.fun, rel=2e-2)


def test_a_bound_on_a_mean_that_only_a_coarse_grid_misses_is_feasible():
    m, b = blank("r")
    m.x = pyo.Var(bounds=(0, 1))
    m.e = sg.Expectation(block=b, distribution=stats.norm(), expr=m.x * b.r**6)
    m.enough, m.obj = pyo.Constraint(expr=m.e >= 12), pyo.Objective(expr=m.x)
    assert ending(m, rtol=0.05)[0] != pyo.TerminationCondition.infeasible
    assert m.x.value == approx(12 / 15, rel=0.05)


def test_a_local_least_violation_is_not_infeasibility():
    m, b = blank("d")
    m.x = pyo.Var(bounds=(-3, 3), initialize=-1)
    m.e = sg.Expectation(block=b, distribution=sg.Empirical([0.5, 1.5]), expr=b.d * m.x)
    m.far = pyo.Constraint(expr=m.x**3 - 3 * m.x >= 8.125)
    m.obj = pyo.Objective(expr=m.e)
    direct(m)
    assert m.x.value == approx(2.5)


def test_a_nonlinear_model_names_what_cannot_hold():
    m, b = blank("d")
    m.x, b.y = pyo.Var(bounds=(0, 1)), pyo.Var()
    b.law = pyo.Constraint(expr=b.y**2 + 2 == b.d + m.x)
    m.e = sg.Expectation(block=b, distribution=sg.Empirical([0, 5]), expr=b.y)
    m.obj = pyo.Objective(expr=m.e)
    condition, message = ending(m)
    assert condition == TerminationCondition.infeasible
    assert "b.d = 0" in message and "'b.law'" in message and "local search" in message


def test_a_nonlinear_model_that_runs_off_is_unbounded():
    m, b = blank("d")
    m.x = pyo.Var(initialize=1)
    m.e = sg.Expectation(block=b, distribution=sg.Empirical([1, 2]), expr=-b.d * m.x**2)
    m.obj = pyo.Objective(expr=m.e)
    assert ending(m)[0] == TerminationCondition.unbounded


def test_an_optimum_past_where_ipopt_gives_up_is_found():
    m, b = blank("d")
    m.x = pyo.Var(initialize=1)
    m.e = sg.Expectation(block=b, distribution=sg.Empirical([1e24, 3e24]), expr=(m.x - b.d) ** 2)
    m.obj = pyo.Objective(expr=m.e)
    direct(m)
    assert m.x.value == approx(2e24)


def test_an_infeasible_tree_names_a_stage_and_an_outcome():
    m = trees.hydro([sg.Empirical([50, 100]), sg.Empirical([-400, 100]), sg.Empirical([0, 50])])
    condition, message = ending(m)
    assert condition == TerminationCondition.infeasible
    assert "stage 3, block 'week.week'" in message and "week.week.inflow = -400" in message


def test_a_bound_on_a_sample_is_not_reported_for_the_distribution():
    m, _ = shop(stats.uniform(20, 60))
    m.obj = pyo.Objective(expr=m.x + 4 * m.late)
    assert direct(m).problem.lower_bound == -float("inf")
    assert direct(m, size=64).problem.lower_bound == approx(pyo.value(m.obj))


@pytest.mark.parametrize(
    ("form", "money", "options"),
    [
        ("first stage", 1e-12, {}),
        ("first stage", 1, {"solver": "sparsegrid.ipopt", "level": 2}),
        ("state", 1, {}),
        ("recourse", 1e-12, {"level": 2}),
    ],
)
def test_a_maximum_at_the_start_of_an_unbounded_model_is_not_optimal(form, money, options):
    m, b = blank("d")
    m.x, b.y = pyo.Var(initialize=0), pyo.Var(initialize=0)
    if form == "state":
        b.law = pyo.Constraint(expr=b.y == b.d * m.x)
    cost = {"first stage": -b.d * m.x**2, "state": -(b.y**2), "recourse": m.x**2 - b.d * b.y**2}
    m.e = sg.Expectation(block=b, distribution=stats.uniform(1, 1), expr=money * cost[form])
    m.obj = pyo.Objective(expr=m.e)
    assert ending(m, **options)[0] == pyo.TerminationCondition.unbounded


def tank_with_a_specification(k=1.0, exact=True):
    m = pyo.ConcreteModel()
    m.tau = pyo.Var(bounds=(0, 10), initialize=1)
    m.c = pyo.Var(range(3), initialize=0.5)
    m.c[0].fix(1)
    m.purity = pyo.Constraint(expr=m.c[2] == 0.25 if exact else m.c[2] <= 0.25)
    m.balance = pyo.Constraint([1, 2], rule=lambda m, i: m.c[i - 1] == (1 + k * m.tau) * m.c[i])
    m.cost = pyo.Objective(expr=m.tau)
    return m


def test_a_specification_that_no_first_stage_meets_in_every_outcome_is_named():
    rate = {"k": stats.uniform(0.5, 1)}
    s = sg.two_stage(tank_with_a_specification, rate, ["tau"])
    condition, message = ending(s)
    assert condition == TerminationCondition.infeasible
    assert "1 more equation than" in message
    assert "such as 'scenario.purity'" in message

    # Both ways out that the message names do work.
    direct(s := sg.two_stage(partial(tank_with_a_specification, exact=False), rate, ["tau"]))
    assert pyo.value(s.objective) == approx(2)
    direct(s := sg.two_stage(tank_with_a_specification, rate, []))
    assert pyo.value(s.objective) == approx(np.log(3))


def test_a_block_with_a_variable_for_each_equation_is_not_blamed_for_too_many():
    too_slow = {"k": stats.uniform(0.01, 1)}
    s = sg.two_stage(partial(tank_with_a_specification, exact=False), too_slow, ["tau"])
    condition, message = ending(s)
    assert condition == TerminationCondition.infeasible
    assert "more equation" not in message


def test_equations_that_repeat_each_other_are_not_called_infeasible():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=2), pyo.Var(initialize=2)
    m.all_hold_at_one = pyo.Constraint([1, 2, 3], rule=lambda m, i: m.x**i * m.y ** (4 - i) == 1)
    m.obj = pyo.Objective(expr=m.x**2 + m.y**2)
    results = pyo.SolverFactory("sparsegrid.ipopt", backend="embedded").solve(
        m, load_solutions=False
    )
    assert results.solver.message == "Ipopt ends with not enough degrees of freedom"
    assert results.solver.termination_condition != TerminationCondition.infeasible
