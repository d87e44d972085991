"""Absolute values, maxima, disjunctions, and binaries in a nonlinear model."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import gdp
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from tests.models import direct

DAYS = np.array([3.0, 8, 10, 17, 30])


def kiosk():
    m = pyo.ConcreteModel()
    m.d, m.x = pyo.Param(mutable=True, initialize=10), pyo.Var(bounds=(0, 40), initialize=1)
    return m


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, d: x / 4 + abs(x - d),
        lambda x, d: x + 3 * pyo.Expr_if(d >= x, d - x, 0),
        lambda x, d: x - 3 * pyo.Expr_if(x <= d, x, d),
    ],
)
def test_a_convex_kink_makes_a_linear_program(cost):
    m = kiosk()
    m.cost = pyo.Objective(expr=cost(m.x, m.d))
    s = sg.two_stage(m, {"d": sg.Empirical(DAYS)}, [m.x])
    assert "HiGHS" in direct(s).reason
    right = min(np.mean([pyo.value(cost(x, d)) for d in DAYS.tolist()]) for x in DAYS.tolist())
    assert pyo.value(s.objective) == approx(right, rel=1e-9)


def test_a_kink_may_hold_another():
    m = kiosk()
    m.cost = pyo.Objective(expr=m.x / 4 + pyo.Expr_if(abs(m.x - m.d) >= 1, abs(m.x - m.d) - 1, 0))
    s = sg.two_stage(m, {"d": sg.Empirical(DAYS)}, [m.x])
    assert "HiGHS" in direct(s).reason
    right = min(x / 4 + np.maximum(abs(x - DAYS) - 1, 0).mean() for x in range(40))
    assert pyo.value(s.objective) == approx(right)


def with_a_fine(fine):
    m = kiosk()
    m.cost = pyo.Objective(expr=(m.x - 10) ** 2 + fine(m.x, m.d))
    return sg.two_stage(m, {"d": stats.norm(10, 1)}, [m.x])


@pytest.mark.parametrize(
    "fine", [lambda x, d: pyo.Expr_if(d >= x, 8, 0), lambda x, d: pyo.ceil(10 * d / (x + 1))]
)
def test_a_jump_that_a_decision_moves_across_the_scenarios_is_refused(fine):
    """Every scenario's derivative is zero at 10, but a larger x is fined less often."""
    with pytest.raises(sg.UnsupportedModelError, match="'expectation' has a jump.*Probability"):
        direct(s := with_a_fine(fine))
    assert s.scenario.x.value == 1


@pytest.mark.parametrize(
    ("fine", "mean"),
    [
        (lambda x, d: pyo.Expr_if(d >= 10, 8, 0), 4),
        (lambda x, d: pyo.Expr_if(d >= x + 30, 8, 1), 1),
        (lambda x, d: 1 + pyo.Expr_if(d >= x, (d - x) ** 4, (x - d) ** 4), 4),
    ],
    ids=["no decision moves it", "it is never crossed", "the branches meet"],
)
def test_other_switches_are_solved(fine, mean):
    direct(s := with_a_fine(fine))
    assert pyo.value(s.objective) == approx(mean, rel=2e-3)


def test_the_fine_as_a_probability_has_the_true_optimum():
    s = with_a_fine(lambda x, d: 0)
    s.short = sg.Probability(block=s.scenario, expr=s.scenario.d >= s.scenario.x)
    s.objective.expr += 8 * s.short
    direct(s)
    right = min((x - 10) ** 2 + 8 * stats.norm.sf(x - 10) for x in np.linspace(10, 12, 400))
    assert pyo.value(s.objective) == approx(right, rel=2e-3)


def test_a_kink_in_a_law_is_smoothed():
    m = kiosk()
    m.flow = pyo.Var(initialize=1)
    m.friction = pyo.Constraint(expr=m.flow * abs(m.flow) + m.flow == m.x - m.d)
    m.cost = pyo.Objective(expr=m.flow**2)
    s = sg.two_stage(m, {"d": sg.Empirical([4, 8])}, [m.x])
    direct(s)
    assert (s.scenario.x.value, pyo.value(s.objective)) == approx((6, 1), rel=1e-3)


def trucks():
    """A van carries what is stocked. A truck brings 12 more, and costs 5."""
    m = kiosk()
    m.van, m.truck = gdp.Disjunct(), gdp.Disjunct()
    m.van.enough = pyo.Constraint(expr=m.x - m.d >= 0)
    m.truck.enough = pyo.Constraint(expr=m.x + 12 - m.d >= 0)
    m.vehicle = gdp.Disjunction(expr=[m.van, m.truck])
    m.cost = pyo.Objective(expr=m.x + 5 * m.truck.binary_indicator_var)
    return m


@pytest.mark.parametrize(("early", "right"), [(["x"], 18 + 1), (["x", "vehicle"], 18 + 5)])
def test_a_disjunction_is_decided_first_or_in_each_scenario(early, right):
    s = sg.two_stage(trucks(), {"d": sg.Empirical(DAYS)}, early)
    direct(s)
    assert pyo.value(s.objective) == approx(right)


def test_a_big_m_from_the_nominal_value_is_refused():
    pyo.TransformationFactory("gdp.bigm").apply_to(m := trucks())
    with pytest.raises(sg.UnsupportedModelError, match="big M"):
        sg.two_stage(m, {"d": sg.Empirical(DAYS)}, [m.x])


def test_binaries_in_a_nonlinear_model_are_found_by_branching():
    areas, prices = np.array([1.0, 1.7, 2.9, 4.1, 0.6]), np.array([0.05, 0.06, 0.13, 0.15, 0.04])
    m = pyo.ConcreteModel()
    m.u, m.left = pyo.Param(mutable=True, initialize=1), pyo.Var(initialize=0.5)
    m.fitted = pyo.Var(range(5), domain=pyo.Binary)
    m.cooling = pyo.Constraint(
        expr=m.left == pyo.exp(-m.u * sum(a * m.fitted[i] for i, a in enumerate(areas)))
    )
    m.cost = pyo.Objective(expr=m.left + sum(p * m.fitted[i] for i, p in enumerate(prices)))
    s = sg.two_stage(m, {"u": stats.gamma(9, scale=0.05)}, [m.fitted])
    direct(s)
    plans = np.array(list(itertools.product((0, 1), repeat=5)))
    right = min(plans @ prices + (1 + 0.05 * plans @ areas) ** -9)
    assert pyo.value(s.objective) == approx(right, rel=2e-4)


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_a_function_may_transform_its_own_disjunctions(transformation):
    """Two jobs share a machine. Their starts are planned, so the shorter worst case goes first."""

    def jobs(hours=(2, 3)):
        m = pyo.ConcreteModel()
        m.start = pyo.Var(range(2), bounds=(0, 3 * sum(hours)))
        m.order = gdp.Disjunction(
            expr=[[m.start[i] + hours[i] <= m.start[1 - i]] for i in range(2)]
        )
        m.wait = pyo.Objective(expr=m.start[0] + m.start[1])
        pyo.TransformationFactory(transformation).apply_to(m)
        return m

    s = sg.two_stage(jobs, {"hours": sg.Empirical([[1, 18], [20, 3]])}, ["start"])
    direct(s)
    assert pyo.value(s.objective) == approx(18)
    assert not jobs().order.active


def test_too_many_integers_in_a_nonlinear_model_are_refused():
    m = kiosk()
    m.boxes = pyo.Var(domain=pyo.Integers, bounds=(0, 50))
    m.cost = pyo.Objective(expr=m.x + (m.boxes - m.d) ** 2)
    s = sg.two_stage(m, {"d": stats.uniform(0, 30)}, [m.x])
    with pytest.raises(sg.ScenarioLimitError, match="branching on .* integers.*size="):
        direct(s)


def test_a_nonlinear_model_with_very_many_integers_needs_a_time_limit():
    m = pyo.ConcreteModel()
    m.aim = pyo.Param(mutable=True, initialize=0.4)
    m.on = pyo.Var(range(60), domain=pyo.Binary)
    m.miss = pyo.Objective(expr=sum((each - m.aim) ** 2 for each in m.on.values()))
    s = sg.two_stage(m, {"aim": stats.uniform(0.3, 0.2)}, [m.on])
    with pytest.raises(sg.ScenarioLimitError, match="60 first-stage integers.*time_limit"):
        pyo.SolverFactory("sparsegrid").solve(s)


@pytest.mark.parametrize("form", ["SOS2", "INC"])
def test_a_piecewise_cost_with_a_discount_is_not_taken_for_its_convex_hull(form):
    def build(demand=3.0):
        m = pyo.ConcreteModel()
        m.early, m.late, m.paid = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 10)), pyo.Var()
        m.price = pyo.Piecewise(
            m.paid, m.late, pw_pts=[0, 2, 10], f_rule=[0, 8, 16], pw_constr_type="EQ", pw_repn=form
        )
        m.met = pyo.Constraint(expr=m.early + m.late >= demand)
        m.cost = pyo.Objective(expr=2 * m.early + m.paid)
        return m

    direct(s := sg.two_stage(build, {"demand": sg.Empirical([2, 2.5, 8])}, ["early"]))
    assert s.scenario.early.value == approx(1)
    assert pyo.value(s.objective) == approx(2 + (4 + 6 + 13) / 3)


@pytest.mark.parametrize("level", [1, 2])
@pytest.mark.parametrize("early", [False, True])
def test_only_neighbours_in_an_ordered_set_differ_from_zero(level, early):
    gains = np.random.default_rng(level).normal(size=(6, 4))
    order = [2, 0, 3, 1]
    m = pyo.ConcreteModel()
    m.gain = pyo.Param(range(4), mutable=True, initialize=0)
    m.x, m.spare = pyo.Var(range(4), bounds=(-1, 2)), pyo.Var(bounds=(0, 1))
    m.few = pyo.SOSConstraint(var=m.x, sos=level, weights={j: i + 1 for i, j in enumerate(order)})
    m.total = pyo.Objective(
        expr=sum(m.gain[j] * m.x[j] for j in range(4)) - m.spare, sense=pyo.maximize
    )
    direct(s := sg.two_stage(m, {"gain": sg.Empirical(gains)}, [m.x if early else m.spare]))
    known = gains.mean(axis=0, keepdims=True) if early else gains
    best = np.maximum(2 * known, -known)[:, order]
    runs = [best[:, i : i + level].sum(axis=1) for i in range(5 - level)]
    assert pyo.value(s.objective) == approx(np.max(runs, axis=0).mean())
    assert m.few.active


def test_an_ordered_set_without_bounds_is_refused_with_the_ways_out():
    m = pyo.ConcreteModel()
    m.aim = pyo.Param(mutable=True, initialize=1)
    m.x = pyo.Var(range(2), bounds=(0, None))
    m.few = pyo.SOSConstraint(var=m.x, sos=1)
    m.met = pyo.Constraint(expr=sum(m.x.values()) >= m.aim)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    with pytest.raises(sg.UnsupportedModelError, match="'scenario.few'.*have bounds"):
        direct(sg.two_stage(m, {"aim": stats.uniform(1, 1)}, [m.x[0]]))


@pytest.mark.parametrize("early", [True, False])
def test_logic_belongs_to_the_stage_of_its_disjunctions(early):
    """Exactly one of three coolers is fitted, and the largest only with a pump."""
    areas, prices = [1.0, 2.0, 4.0], [0.05, 0.1, 0.2]
    m = pyo.ConcreteModel()
    m.u, m.left = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(0, 1))
    m.area, m.price = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 1))
    m.choice = gdp.Disjunction(
        range(3), rule=lambda m, k: [[m.area <= areas[k], m.price >= prices[k]], [m.area >= 0]]
    )
    fitted = [m.choice[k].disjuncts[0].indicator_var for k in range(3)]
    m.pump = pyo.BooleanVar()
    m.one = pyo.LogicalConstraint(expr=pyo.exactly(1, fitted))
    m.needs = pyo.LogicalConstraint(expr=fitted[2].implies(m.pump))
    m.cooling = pyo.Constraint(expr=m.left >= 1 - m.u * m.area / 4)
    m.cost = pyo.Objective(expr=m.left + m.price)
    s = sg.two_stage(m, {"u": sg.Empirical([0.05, 0.9])}, [m.choice, m.pump] if early else [])
    assert ("_logical" in str(sg.describe(s)).partition("Block 'scenario'")[2]) != early
    direct(s)
    costs = 1 - np.outer([0.05, 0.9], areas) / 4 + prices
    right = costs.mean(axis=0).min() if early else costs.min(axis=1).mean()
    assert pyo.value(s.objective) == approx(right)


@pytest.mark.parametrize("reach", [3, 0.5])
def test_a_relaxation_that_seems_infeasible_gets_a_second_method(reach):
    """The start lies on a lower hill, and only the higher one is tall enough."""
    m = pyo.ConcreteModel()
    m.d = pyo.Param(mutable=True, initialize=1)
    m.x, m.on = pyo.Var(bounds=(-2, reach), initialize=-1.2), pyo.Var(domain=pyo.Binary)
    m.y = pyo.Var(bounds=(0, 99))
    m.height = pyo.Constraint(expr=m.x**3 - 3 * m.x + m.on >= 4 + m.d)
    m.spent = pyo.Constraint(expr=m.y >= m.d * m.x**2)
    m.cost = pyo.Objective(expr=m.y + 9 * m.on)
    s = sg.two_stage(m, {"d": sg.Empirical([0.5, 1])}, [m.x, m.on])
    ending = pyo.SolverFactory("sparsegrid").solve(s).solver
    if reach < 3:
        assert ending.termination_condition == pyo.TerminationCondition.infeasible
        assert "scenario.d = 1" in ending.message and "scenario.height" in ending.message
    else:
        assert ending.termination_condition == pyo.TerminationCondition.optimal
        assert pyo.value(s.objective) == approx(0.75 * np.roots([1, 0, -3, -5]).real.max() ** 2)
