import math

import pyomo.environ as pyo
import pytest
from pyomo.opt import TerminationCondition
from scipy import stats

from benchmarks import problems
from benchmarks.known_answers import PROBLEMS
from pyomo_sparsegrid import Expectation, MomentError, Moments, two_stage
from tests.models import direct, tracking

JUMP = next(problem for problem in PROBLEMS if problem.name.startswith("jump"))


@pytest.mark.parametrize("problem", [p for p in PROBLEMS if p.quick], ids=lambda p: p.name)
def test_a_claim_of_convergence_is_true(problem):
    m, tol = problem.build(), problem.tolerances[0]
    results = direct(m, tol=tol)
    assert abs(pyo.value(m.obj) - problem.answer) <= tol * max(1, abs(problem.answer))
    assert results.error_estimate == results.history[-1].error_estimate


def test_the_default_tolerance_depends_on_smoothness():
    assert direct(problems.reactor()).error_estimate <= 1e-6
    m = problems.farmer()
    assert 1e-6 < direct(m).error_estimate / abs(problems.FARMER) <= 1e-3
    assert m.e.quadrature.method == "sobol"


def test_another_solver_is_refined_by_levels():
    m = problems.reactor()
    results = direct(m, tol=1e-7, solver="sparsegrid.ipopt")
    assert [each.scenarios for each in results.history][:2] == [5, 19]
    assert pyo.value(m.obj) == pytest.approx(problems.REACTOR, abs=1e-7)


@pytest.mark.parametrize(
    ("make", "options", "condition"),
    [
        (problems.farmer, {"max_scenarios": 256}, TerminationCondition.maxEvaluations),
        (JUMP.build, {"time_limit": 3, "max_scenarios": 5e7}, TerminationCondition.maxTimeLimit),
        (problems.reactor, {"max_scenarios": 8}, TerminationCondition.maxEvaluations),
        (problems.smooth_recourse, {"max_scenarios": 300}, TerminationCondition.maxEvaluations),
    ],
)
def test_a_limit_is_reported_and_the_best_solution_stays(make, options, condition):
    m = make()
    results = pyo.SolverFactory("sparsegrid").solve(m, tol=1e-10, **options)
    exact = {
        problems.farmer: problems.FARMER,
        JUMP.build: JUMP.answer,
        problems.reactor: problems.REACTOR,
        problems.smooth_recourse: problems.SMOOTH_RECOURSE,
    }[make]
    assert results.solver.termination_condition == condition
    assert len(m.e.quadrature) <= options.get("max_scenarios", math.inf)
    assert abs(pyo.value(m.obj) - exact) <= results.error_estimate < 0.05 * abs(exact)


def test_the_time_limit_reaches_another_solver():
    solver = pyo.SolverFactory("sparsegrid")
    results = solver.solve(problems.farmer(), tol=1e-10, time_limit=1, solver="highs")
    assert results.solver.termination_condition == TerminationCondition.maxTimeLimit


def test_rules_that_end_too_soon_are_not_taken_for_convergence():
    m = tracking(Moments([0, 1, 0, 3, 0]))
    m.f = Expectation(block=m.b, expr=pyo.exp(m.b.d))
    m.obj.expr = m.e + m.f
    results = pyo.SolverFactory("sparsegrid").solve(m)
    assert results.solver.termination_condition == TerminationCondition.maxEvaluations
    assert "end before" in results.solver.message


def test_a_distribution_without_moments_is_refused():
    with pytest.raises(MomentError):
        direct(tracking(stats.cauchy()))


def test_tee_prints_one_line_per_round(capsys):
    results = direct(problems.reactor(), tee=True)
    assert [line[:5] for line in capsys.readouterr().out.splitlines()] == ["round"] * len(
        results.history
    )


def test_level_2_is_taken_where_that_is_enough_for_100_equal_assets():
    m = problems.utility(problems.arcsine_returns())
    results = direct(m, tol=1e-6)
    assert len(m.e.quadrature) == 201
    assert abs(pyo.value(m.obj) - problems.UTILITY_100) <= results.error_estimate <= 1e-6


@pytest.mark.parametrize("solver", [None, "sparsegrid.ipopt"])
@pytest.mark.parametrize("use", ["nowhere", "equality", "square", "block"])
def test_a_statistic_with_no_price_is_refined_too(use, solver):
    m, exact = tracking(), math.exp(4.5)
    m.f = Expectation(block=m.b, expr=pyo.exp(2 * m.b.d))
    m.y = pyo.Var(initialize=0)
    if use == "equality":
        m.c = pyo.Constraint(expr=m.y == m.f)
    elif use == "square":
        m.obj.expr = m.e + (m.y - m.f) ** 2
    elif use == "block":
        m.b.c = pyo.Constraint(expr=m.y == m.f)
    direct(m, tol=1e-7, solver=solver)
    assert pyo.value(m.f if use == "nowhere" else m.y) == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize("options", [{}, {"level": 3}, {"level": 4}])
def test_a_state_stays_on_one_root(options):
    m = tracking(stats.lognorm(0.5))
    m.b.y = pyo.Var(initialize=1)
    m.b.c = pyo.Constraint(expr=m.b.y**2 == m.b.d)
    m.e.set_value((m.b.y - m.x) ** 2)
    direct(m, **options)
    assert pyo.value(m.obj) == pytest.approx(math.exp(1 / 8) - math.exp(1 / 16), abs=1e-6)
    assert m.e.scenario_values(m.b.y).min() > 0


@pytest.mark.parametrize("seed", range(4))
def test_a_tail_that_samples_miss_does_not_discredit_the_grid(seed):
    m = tracking(stats.lognorm(2))
    direct(m, seed=seed, tol=1e-5, max_scenarios=2000)
    assert pyo.value(m.obj) == pytest.approx(math.exp(4) * math.expm1(4), rel=1e-5)


def test_a_first_stage_at_a_kink_of_the_recourse_ends_the_grids():
    """Two limits meet at the optimum in every scenario, so their duals are any of many."""

    def shop(demand=40.0):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(0, None))
        m.y = pyo.Var(bounds=(0, None))
        m.rows = pyo.ConstraintList()
        for row in (m.x <= demand, m.x + m.y <= 80, 2 * m.x + m.y <= 100, m.y <= 70):
            m.rows.add(row)
        m.gain = pyo.Objective(expr=4 * m.x + 3 * m.y, sense=pyo.maximize)
        return m

    s = two_stage(shop, {"demand": stats.uniform(38, 4)}, ["x"])
    direct(s, time_limit=20)  # Rules of thousands of nodes would take all of it.
    assert pyo.value(s.objective) == pytest.approx(260)
