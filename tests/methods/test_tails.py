"""A CVaR under the small master."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize, stats

import pyomo_sparsegrid as sg
from benchmarks import plants
from pyomo_sparsegrid.measures.cvar import TailMean
from tests.models import TIGHT, direct, expand, ipopt


def in_objective(m):
    m.obj.expr += 2 * m.risk


def bounded(m):
    m.bound = pyo.Constraint(expr=m.risk <= 0.13)


def slack(m):
    m.bound = pyo.Constraint(expr=m.risk <= 10)


def with_a_path_bound(m):
    in_objective(m)
    for b in m.b.values():
        b.height[3].setub(1.3)


@pytest.mark.parametrize(
    "plant, alpha, use",
    [
        (plants.storage(6), 0.5, in_objective),
        (plants.storage(6), 0.999, in_objective),
        (plants.storage(6), 0.9, slack),
        (plants.storage(6), 0.9, with_a_path_bound),
        (plants.batch_reactor(1, waste=1), 0.9, bounded),
        (plants.actuator(4), 0.8, in_objective),
    ],
)
def test_a_cvar_agrees_with_the_model_by_hand(plant, alpha, use):
    use(m := plants.with_risk(plant, alpha))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert direct(m, size=128).route == "scenarios"
    use(hand := plants.with_risk(plant, alpha, m.e[0].quadrature))
    hand.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    ipopt(hand, options=TIGHT)
    assert pyo.value(m.obj) == approx(pyo.value(hand.obj), rel=1e-7)
    if use is bounded:
        assert pyo.value(m.risk) == approx(0.13, rel=1e-8)
        assert m.dual[m.bound] == approx(hand.dual[hand.bound], rel=1e-4) and m.dual[m.bound] < 0


def chain(first_stage=True):
    """Every state equals x times the shock, so the CVaR is a normal one."""
    m = pyo.ConcreteModel()
    m.x, m.b = pyo.Var(bounds=(0, 3), initialize=1), pyo.Block()
    m.b.shock, m.b.y = pyo.Param(mutable=True), pyo.Var(range(9), initialize=0)
    x = m.x if first_stage else 1
    m.b.laws = pyo.ConstraintList()
    for t in range(9):
        m.b.laws.add(pyo.sinh(m.b.y[t]) == pyo.sinh(m.b.y[t - 1] if t else x * m.b.shock))
    m.risk = sg.CVaR(block=m.b, distribution=stats.norm(-1, 0.5), expr=m.b.y[8], alpha=0.9)
    m.obj = pyo.Objective(expr=m.risk + (m.x - 1) ** 2 - 1)
    return m


NORMAL_CVAR = -1 + 0.5 * stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1


@pytest.mark.parametrize("first_stage", [True, False])
def test_a_default_solve_with_a_cvar_is_within_its_estimate(first_stage):
    results = direct(m := chain(first_stage))
    exact = NORMAL_CVAR - first_stage * NORMAL_CVAR**2 / 4 - 1
    assert results.route == "scenarios"
    assert abs(pyo.value(m.obj) - exact) <= results.error_estimate < 2e-3
    assert 0 <= results.gap_interval[1] < 5e-3


def test_a_profits_mean_and_its_cvar_are_one_loss_and_two_losses_are_solved_together():
    def make(other):
        m = plants.actuator(4).ours()
        profit = -m.e[0].integrand
        m.gain = sg.Expectation(block=m.b, expr=profit)
        m.risk = sg.CVaR(block=m.b, expr=m.b.state[3] ** 2 if other else -profit, alpha=0.8)
        m.obj.expr = 8 * m.limit - m.gain + m.risk
        return m

    for other in (False, True):
        results = direct(m := make(other), size=128)
        assert (results.route == "scenarios", "several losses" in results.reason) == (
            not other,
            other,
        )
        ipopt(expand(plain := make(other), size=128, method=m.e.quadrature.method))
        assert pyo.value(m.obj) == approx(pyo.value(plain.obj), rel=1e-6)
        assert m.limit.value == approx(plain.limit.value, rel=1e-3)


@given(st.integers(0, 10**6), st.integers(1, 40), st.floats(0.01, 0.999))
def test_a_tail_has_the_value_of_rockafellar_and_uryasevs_program(seed, count, alpha):
    rng = np.random.default_rng(seed)
    weights, losses = rng.dirichlet(np.ones(count)), rng.integers(-5, 5, count).astype(float)
    tail = TailMean(alpha)
    dual = optimize.linprog(
        -losses, A_eq=np.ones((1, count)), b_eq=[1], bounds=[(0, w / (1 - alpha)) for w in weights]
    )
    assert tail.value(losses, weights) == approx(-dual.fun, abs=1e-6)
    assert tail.weights(losses, weights) @ losses == approx(-dual.fun, abs=1e-6)
