import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from benchmarks import plants, problems
from pyomo_sparsegrid.methods.trust_region import method
from tests.models import TIGHT, direct, ipopt, tracking


@pytest.mark.parametrize(
    "plant", [plants.batch_reactor(3), plants.batch_reactor(3, waste=0.095), plants.storage(8)]
)
def test_the_master_agrees_with_the_model_by_hand(plant):
    m, hand = plant.ours(), plant.by_hand(sg.sparse_grid(plant.inputs, 3))
    for each in (m, hand):
        each.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert direct(m, level=3).route == "scenarios"
    ipopt(hand, options=TIGHT)
    assert pyo.value(m.obj) == approx(pyo.value(hand.obj), rel=1e-8)
    for ours, theirs in zip(
        *(each.component_data_objects(pyo.Var) for each in (m.e.scenarios[7], hand.b[7])),
        strict=True,
    ):
        assert ours.value == approx(theirs.value, abs=1e-5)
    if m.component("clean") is not None:
        assert m.dual[m.clean] == approx(hand.dual[hand.clean], rel=1e-5) and m.dual[m.clean] < 0


@pytest.mark.parametrize("use", ["log", "variance", "path bound"])
def test_the_master_agrees_with_the_extensive_form(use):
    def make():
        m = plants.batch_reactor(3).ours()
        if use == "log":
            m.obj.expr -= pyo.log(m.e[0] + 0.1)
        elif use == "variance":
            m.v = sg.Variance(block=m.b, expr=m.b.amount[1, 1])
            m.obj.expr += 50 * m.v
        else:
            m.b.amount[2, 1].setub(0.24)
        return m

    m, whole = make(), make()
    assert direct(m, size=64).route == "scenarios"
    direct(whole, size=64, solver="sparsegrid.ipopt")
    assert pyo.value(m.obj) == approx(pyo.value(whole.obj), rel=1e-7)


def test_smooth_recourse_takes_a_signed_grid():
    m = problems.smooth_recourse()
    results = direct(m)
    assert results.route == "scenarios" and m.e.quadrature.weights.min() < 0
    assert abs(pyo.value(m.obj) - problems.SMOOTH_RECOURSE) <= results.error_estimate + 1e-7


def test_a_scenario_does_not_stay_on_a_maximum():
    m = tracking(stats.uniform(-1.5, 2))
    m.b.y = pyo.Var(initialize=0.1)
    m.e.set_value(m.x**2 + m.b.y**4 - 2 * m.b.d * m.b.y**2 + 1e-6 * m.b.y)
    direct(m, size=1024)
    assert pyo.value(m.obj) == approx(-(0.5**3) / 6, rel=1e-3)


@pytest.mark.parametrize("size", [1, 1e-3, 1e-6])
def test_the_default_is_six_significant_digits(size):
    m = problems.reactor()
    m.obj.expr = size * m.obj.expr
    assert direct(m).error_estimate <= 1e-6 * size
    assert pyo.value(m.obj) == approx(size * problems.REACTOR, rel=1e-6)


def test_an_objective_of_zero_converges():
    """No grid is exact for the reactor, and no error is small beside zero."""
    m = problems.reactor()
    m.obj.expr -= problems.REACTOR
    results = direct(m)
    assert results.route == "scenarios" and results.history[-1].scenarios < 500
    assert abs(pyo.value(m.obj)) <= results.error_estimate + 1e-10 < 1e-6
    assert m.tau.value == approx(1.212479, rel=1e-5)


def test_a_default_solve_samples_a_bend_that_is_too_sharp_for_its_grids():
    m = pyo.ConcreteModel()
    m.x, m.b = pyo.Var(), pyo.Block()
    m.b.r, m.b.y = pyo.Param(range(4), mutable=True), pyo.Var()
    m.b.law = pyo.Constraint(
        expr=m.b.y == pyo.sqrt((m.x - sum(m.b.r[i] for i in range(4))) ** 2 + 1e-6)
    )
    m.e = sg.Expectation(block=m.b, distribution=stats.norm(1, 0.5), expr=m.b.y)
    m.obj = pyo.Objective(expr=m.e + (m.x - 4) ** 2)
    results = direct(m)
    assert [results.history[i].method for i in (0, -1)] == ["sparse", "sobol"]
    assert max(each.scenarios for each in results.history if each.method != "sobol") < 30_000
    assert pyo.value(m.obj) == approx((2 / np.pi) ** 0.5, abs=results.error_estimate + 1e-5)


def test_a_wide_first_stage_starts_from_one_scenario():
    plant = plants.storage(70)
    m = plant.ours()
    assert direct(m, size=16).route == "scenarios"
    ipopt(hand := plant.by_hand(m.e.quadrature), options=TIGHT)
    assert pyo.value(m.obj) == approx(pyo.value(hand.obj), rel=1e-8)


@pytest.mark.parametrize("inside", [0.01, 0.0], ids=["by its start", "by the certificate"])
def test_a_budget_that_starts_at_zero_does_not_stay_there(inside, monkeypatch):
    """The recourse then has no room, and the gain from more is steep as a square root."""
    monkeypatch.setattr(method, "_INSIDE", inside)
    m = pyo.ConcreteModel()
    m.gain = pyo.Param(range(3), mutable=True, initialize=1)
    m.x, m.budget, m.other = (
        pyo.Var(range(3), bounds=(0, None)),
        pyo.Var(bounds=(0, None)),
        pyo.Var(),
    )
    m.risk = pyo.Constraint(expr=sum(x * x for x in m.x.values()) <= m.budget)
    gains = sum(m.gain[i] * m.x[i] for i in range(3))
    m.obj = pyo.Objective(expr=m.budget - gains + 1000 * m.other * (m.other - 2))
    direct(s := sg.two_stage(m, {"gain": stats.uniform(0.9, 0.2)}, [m.budget, m.other]))
    length = sg.sparse_grid([stats.uniform(0.9, 0.2)] * 3, 4).integrate(
        lambda gains: np.linalg.norm(gains, axis=1)
    )
    assert s.scenario.budget.value == approx(length**2 / 4, rel=1e-3)


def test_a_slow_grid_that_has_three_digits_is_kept():
    results = direct(m := plants.diode_ladder(20).ours())
    assert results.history[-1].method == "adaptive"
    value = pyo.value(m.obj)
    assert 1e-6 * value < results.error_estimate < 1e-3 * value
    direct(m, method="sobol", size=2**15)
    assert pyo.value(m.obj) == approx(value, rel=1e-3)
