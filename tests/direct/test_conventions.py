"""Pyomo's conventions, limits, and solves that follow other solves."""

import math
import multiprocessing
import pickle
import time

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt import TerminationCondition
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from benchmarks import trees
from pyomo_sparsegrid.backends.deadline import OutOfTimeError
from pyomo_sparsegrid.backends.hard_stop import within
from tests.models import assert_refused, blank, direct, shop, tracking


def newsvendor(demand=None):
    m, _ = shop(demand or stats.uniform(20, 60))
    m.price = pyo.Param(mutable=True, initialize=4)
    m.obj = pyo.Objective(expr=m.x + m.price * m.late)
    return m


@pytest.mark.parametrize("later", [False, True])
def test_pickled_results_load_into_another_copy_with_their_scenarios(later):
    def make():
        m = newsvendor(sg.Mapped(stats.uniform(), lambda u: 20 + 60 * u))
        m.room, m.dual = pyo.Constraint(expr=m.x <= 50), pyo.Suffix(direction=pyo.Suffix.IMPORT)
        return m

    m, other = make(), make()
    results = direct(m, level=9, load_solutions=not later)
    if not later:
        m.solutions.store_to(results)
    results = pickle.loads(pickle.dumps(results))
    other.solutions.load_from(results)
    assert (other.x.value, pyo.value(other.obj), other.dual[other.room]) == approx(
        (50, 80, -1), rel=0.2
    )
    assert other.late.scenario_values() == approx(
        np.maximum(other.late.scenario_values("d") - 50, 0)
    )
    assert results.route == "vectorised" and m.b.y.value is None


def test_loading_earlier_results_brings_back_their_scenarios():
    m = newsvendor(sg.Empirical([10, 20, 30]))
    m.solutions.store_to(first := direct(m))
    m.price = 1.2
    direct(m)
    m.price = 4
    m.solutions.load_from(first)
    assert (m.x.value, pyo.value(m.obj)) == approx((30, 30))


def test_a_tree_is_stored_too():
    m, other = trees.hydro(), trees.hydro()
    m.solutions.store_to(results := direct(m))
    other.solutions.load_from(pickle.loads(pickle.dumps(results)))
    assert pyo.value(other.obj) == approx(trees.HYDRO)


def test_results_of_another_model_are_refused():
    m, other = newsvendor(), newsvendor()
    m.solutions.store_to(results := direct(m, size=8))
    other.b.z = pyo.Var(bounds=(0, 1))
    other.late.set_value(other.b.y + other.b.z)
    with pytest.raises(sg.SparseGridError, match="no scenarios for block 'b'"):
        other.solutions.load_from(results)
    assert other.x.value is None


@pytest.mark.parametrize("how", ["fixed", "set", "set after a solve"])
def test_a_plan_from_elsewhere_is_validated(how):
    m = newsvendor()
    m.room = pyo.Constraint(expr=m.x <= 40 + 40 * (how != "set"))
    m.tail = sg.CVaR(block=m.b, expr=m.b.y, alpha=0.75)
    m.obj.expr += m.tail
    if how == "set after a solve":
        direct(m, size=64)
    m.x.fix(50) if how == "fixed" else m.x.set_value(50)
    report = sg.validate(m)
    assert report.objective == approx(80 + 22.5, rel=1e-3) and math.isnan(report.solved_objective)
    assert report.violations.get("room", 0) == (how == "set") and "as solved" not in str(report)
    assert m.x.fixed == (how == "fixed")


def test_a_plan_for_a_tree_and_a_plan_that_often_fails_are_validated():
    m = trees.finance()
    m.hold.set_values({0: 41.479, 1: 13.521})
    assert sg.validate(m, 1024).objective == approx(trees.FINANCE, abs=1e-2)
    m = newsvendor()
    m.x.fix(30)
    m.b.y.setub(5)
    assert sg.validate(m).infeasible["b"] == approx(0.75, abs=1e-3)
    m.x.unfix()
    m.x.value = None
    with pytest.raises(sg.SparseGridError, match="'x' has no value"):
        sg.validate(m)


@pytest.mark.parametrize("size", [64, 2**13])
def test_options_reach_highs(size, monkeypatch):
    seen, run = [], highspy.Highs.run

    def spy(highs):
        seen.append(highs.getOptionValue("random_seed")[1])
        return run(highs)

    monkeypatch.setattr(highspy.Highs, "run", spy)
    results = direct(newsvendor(), size=size, options={"random_seed": 7})
    assert set(seen) == {7} and results.route == ("cuts" if size > 64 else "vectorised")


def highs_runs_with(threads):
    other = highspy.Highs()
    other.silent(), other.setOptionValue("threads", threads), other.addVar(0, 1)
    return other.run() == highspy.HighsStatus.kOk


def solved_order(threads):
    m = newsvendor(sg.Empirical([10, 20, 30]))
    m.x.domain = pyo.NonNegativeIntegers
    direct(m, options={"threads": threads})
    return m.x.value


@pytest.mark.filterwarnings("ignore:.*fork")
def test_highs_threads_survive_other_users_and_forks():
    assert solved_order(2) == 30 and highs_runs_with(3) and solved_order(4) == 30
    assert highs_runs_with(4)
    if "fork" in multiprocessing.get_all_start_methods():
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.apply_async(solved_order, (4,)).get(60) == 30
    assert solved_order(1) == 30


@pytest.mark.parametrize("wrap", [lambda law: law, lambda law: sg.Affine(law, [[1.0]])])
def test_a_distribution_of_ones_own_is_read_again(wrap):
    class Power(stats.rv_continuous):
        exponent = 2

        def _pdf(self, x):
            return self.exponent * x ** (self.exponent - 1)

        def _ppf(self, u):
            return u ** (1 / self.exponent)

    m = tracking(wrap(Power(a=0, b=1)()))
    for Power.exponent in (2, 4):
        direct(m)
        assert m.x.value == approx(Power.exponent / (Power.exponent + 1))


def test_a_second_solve_is_that_of_a_fresh_model():
    def make(strength):
        m, b = blank("d", "k")
        m.strength, m.x, b.y = pyo.Param(mutable=True, initialize=strength), pyo.Var(), pyo.Var()
        b.law = pyo.Constraint(
            expr=b.y == m.x + b.d + pyo.exp(20 * (m.strength - 1.2)) * b.d**2 * b.k**2
        )
        m.e = sg.Expectation(
            block=b, distribution={"d": stats.norm(), "k": stats.norm()}, expr=b.y**2
        )
        m.obj = pyo.Objective(expr=m.e)
        return m

    m, fresh = make(1), make(1.2)
    direct(m)
    m.strength = 1.2
    again, first = direct(m), direct(fresh)
    assert pyo.value(m.obj) == approx(9) == pyo.value(fresh.obj)
    assert [each.scenarios for each in again.history] == [each.scenarios for each in first.history]


@pytest.mark.parametrize("solver", [None, "highs"])
def test_a_program_that_cannot_be_built_in_time_is_not_begun(solver):
    m = newsvendor()
    m.b.y.domain = pyo.NonNegativeIntegers
    results = pyo.SolverFactory("sparsegrid").solve(m, size=2**20, time_limit=1, solver=solver)
    assert results.solver.termination_condition == TerminationCondition.maxTimeLimit
    assert m.x.value is None


def test_a_solver_that_ignores_its_limit_is_ended():
    if "fork" not in multiprocessing.get_all_start_methods():
        pytest.skip("It needs forks.")
    with pytest.raises(OutOfTimeError):
        within(0.1, 10**6, lambda: time.sleep(3600))
    assert within(60, 10**6, lambda: 5) == 5 and not multiprocessing.active_children()


@pytest.mark.parametrize("level", [600, 10**5, 10**30])
@pytest.mark.parametrize("method", ["auto", "tensor", "positive"])
def test_an_absurd_level_is_refused(level, method):
    assert_refused(tracking(), "level", level=level, method=method)


@pytest.mark.parametrize("depth", [40, 101, 400])
def test_a_deep_tree_is_solved_or_refused_by_its_size(depth):
    for outcomes in ([1e-9], [0, 2]):
        m = b = pyo.ConcreteModel()
        blocks = []
        for _ in range(depth):
            b.next = b = pyo.Block()
            b.d, b.y = pyo.Param(mutable=True, initialize=1), pyo.Var()
            b.cover = pyo.Constraint(expr=b.y >= b.d)
            blocks.append(b)
        later = 0
        for b in reversed(blocks):
            b.parent_block().e = later = sg.Expectation(
                block=b, distribution=sg.Empirical(outcomes), expr=b.y + later
            )
        m.obj = pyo.Objective(expr=later)
        if depth == 40 and len(outcomes) == 1:
            direct(m)
            assert pyo.value(m.obj) == approx(40e-9, rel=1e-6, abs=0)
            continue
        for call in (
            lambda m: direct(m, level=2),
            pyo.TransformationFactory("sparsegrid.expand").apply_to,
            sg.to_mpisppy,
        )[: 1 + 2 * (len(outcomes) > 1)]:
            with pytest.raises(sg.ScenarioLimitError, match="deep|leaves"):
                call(m)
