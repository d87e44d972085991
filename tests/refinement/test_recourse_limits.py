"""First stages that must leave every outcome a recourse, beside their values in closed form."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import optimize, stats

import pyomo_sparsegrid as sg
from tests.models import direct

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def plant(laws, running=lambda amount: amount, domain=pyo.NonNegativeReals):
    """A store is built at 3 a unit. It, or a dear reserve of 1, must meet the sum of demands."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(len(laws)), mutable=True, initialize=1)
    m.size = pyo.Var(domain=domain, bounds=(0, 500), initialize=1)
    m.drawn, m.reserve = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 1))
    m.fits = pyo.Constraint(expr=m.drawn <= m.size)
    m.met = pyo.Constraint(expr=m.drawn + m.reserve == sum(m.demand.values()))
    m.cost = pyo.Objective(expr=3 * m.size + running(m.drawn) + 2 * running(m.reserve))
    return sg.two_stage(m, {"demand": laws}, [m.size])


@pytest.mark.parametrize("count", [1, 3, 12, 60])
def test_a_capacity_covers_the_worst_corner_of_a_bounded_support(count):
    results = direct(s := plant([stats.uniform(1, 2)] * count))
    assert s.scenario.size.value == approx(3 * count - 1, rel=1e-6)
    beyond = {1: 1 / 4, 3: 1 / 192}.get(count, 0)  # The mean of the reserve.
    assert pyo.value(s.objective) == approx(9 * count - 3 + 2 * count + beyond, rel=1e-3)
    assert results.failure_probability is None


def test_each_scenario_that_joins_has_its_own_best_recourse():
    direct(s := plant([stats.uniform(1, 2)] * 2, lambda amount: amount**2))
    assert s.scenario.size.value == approx(5, rel=1e-6)
    total = s.expectation.quadrature.nodes.sum(axis=1)
    assert total.max() == approx(6)
    reserve = s.expectation.scenario_values(s.scenario.reserve)
    assert reserve == approx(np.minimum(total / 3, 1), abs=1e-3)


def test_whole_units_cover_it_too():
    direct(s := plant([stats.uniform(1, 2.002)] * 3, domain=pyo.NonNegativeIntegers))
    assert s.scenario.size.value == 9


def test_discrete_parameters_have_corners():
    direct(s := plant([stats.randint(1, 6)] * 10))
    assert s.scenario.size.value == approx(49)


def test_a_corner_that_no_first_stage_can_serve_makes_the_model_infeasible():
    s = plant([stats.uniform(1, 2)] * 6)
    s.scenario.size.setub(16.9)
    results = pyo.SolverFactory("sparsegrid").solve(s)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible


@pytest.mark.parametrize("count", [1, 16])
def test_along_unbounded_parameters_the_chance_of_no_recourse_is_reported(count, caplog):
    results = direct(s := plant([stats.norm(20 / count, 2 / count**0.5)] * count))
    right = stats.norm(20, 2).sf(s.scenario.size.value + 1)
    assert right < 1e-3 and results.failure_probability == approx(right, abs=1e-3)
    assert "without a solution" in caplog.text


def test_a_tail_in_which_no_first_stage_helps_does_not_fail_the_solve():
    """The demand is negative once in 4,000 outcomes, which is beyond the first sample."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True, initialize=1)
    m.order, m.sold = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, m.demand))
    m.stock = pyo.Constraint(expr=m.sold <= m.order)
    m.profit = pyo.Objective(expr=2 * m.sold - m.order, sense=pyo.maximize)
    direct(s := sg.two_stage(m, {"demand": stats.norm(35, 10)}, [m.order]), rtol=1e-2)
    assert pyo.value(s.objective) == approx(35 - 20 * stats.norm.pdf(0), rel=1e-2)


@pytest.mark.parametrize("seed", range(6))
def test_the_first_stage_of_a_random_linear_model_has_a_recourse_at_every_corner(seed):
    rng = np.random.default_rng(seed)
    needs = rng.uniform(-1, 1, (4, 7)) * 10.0 ** rng.integers(-3, 4)
    yields = rng.uniform(0.1, 1, (4, 3)) * abs(needs).max()
    m = pyo.ConcreteModel()
    m.weather = pyo.Param(range(7), mutable=True, initialize=0)
    m.size, m.used = pyo.Var(range(3), bounds=(0, None)), pyo.Var(range(3), bounds=(0, None))
    m.fits = pyo.Constraint(range(3), rule=lambda m, j: m.used[j] <= m.size[j])
    m.met = pyo.Constraint(
        range(4),
        rule=lambda m, i: (
            sum(yields[i, j] * m.used[j] for j in range(3))
            >= sum(needs[i, k] * m.weather[k] for k in range(7))
        ),
    )
    m.cost = pyo.Objective(expr=sum(m.size.values()) + sum(m.used.values()) / 10)
    direct(s := sg.two_stage(m, {"weather": stats.uniform(-1, 2)}, [m.size]))
    sizes = np.array([each.value for each in s.scenario.size.values()])
    worst = np.max([needs @ corner for corner in itertools.product((-1, 1), repeat=7)], axis=0)
    assert (yields @ sizes >= worst * (1 - 1e-6)).all()
    least = optimize.linprog(np.ones(3), -yields / worst[:, None], -np.ones(4)).fun
    assert sizes.sum() == approx(least, rel=0.02)


def test_cuts_take_whole_groups_of_scenarios_that_weigh_nothing():
    s = plant([stats.norm(10, 1)] * 3)
    b = s.scenario  # A block that is smaller than this goes to HiGHS whole.
    b.parts = pyo.Var(range(12), bounds=(0, None))
    b.split = pyo.Constraint(expr=sum(b.parts.values()) == b.drawn)
    results = direct(s)
    assert results.route == "cuts" and (s.expectation.quadrature.weights == 0).sum() > 4
    assert pyo.value(s.objective) == approx(3 * s.scenario.size.value + 30, rel=1e-3)


def test_recourse_that_only_ipopt_can_solve_is_not_reported_as_missing():
    """The best first stage needs both units at their limits, so the recourse has no interior."""
    m = pyo.ConcreteModel()
    m.d = pyo.Param(mutable=True, initialize=1)
    m.x = pyo.Var(bounds=(0, 2), initialize=1.5)
    m.y = pyo.Var(range(2), bounds=(None, 1), initialize=0.5)
    m.met = pyo.Constraint(expr=m.y[0] ** 3 + m.y[1] == 2 * m.x)
    m.cost = pyo.Objective(expr=m.d * m.y[0] * m.y[1] - 9 * m.x)
    results = direct(s := sg.two_stage(m, {"d": stats.norm(0, 0.3)}, [m.x]))
    assert pyo.value(s.objective) == approx(-9, rel=1e-3)
    assert results.failure_probability is None
