"""Nested statistics that SDDP takes, beside their whole tree."""

import pickle

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_sparsegrid as sg
from tests.models import direct


def nested(depth, risk=0.0, sense=1, alpha=lambda depth: 0.5):
    def season(outer, store, left):
        outer.next = b = pyo.Block()
        b.harvest = pyo.Param(mutable=True)
        b.store, b.bought = pyo.Var(bounds=(0, m.silo.ub)), pyo.Var(bounds=(0, None))
        b.fits = pyo.Constraint(expr=b.store <= m.silo)
        b.fed = pyo.Constraint(expr=store + b.harvest + b.bought - b.store >= 5)
        cost = (1 + left % 3) * b.bought + 0.1 * m.silo
        cost += 0.9 * season(b, b.store, left - 1) if left > 1 else 0
        outer.mean = sg.Expectation(
            block=b, distribution=sg.Empirical([1, 4, 9]), expr=sense * cost
        )
        if not risk:
            return sense * outer.mean
        outer.tail = sg.CVaR(block=b, expr=cost, alpha=alpha(left))
        return (1 - risk) * sense * outer.mean + risk * outer.tail

    m = pyo.ConcreteModel()
    m.silo = pyo.Var(bounds=(0, 10))
    m.obj = pyo.Objective(expr=sense * (7 + 0.05 * m.silo + season(m, 0, depth)), sense=sense)
    return m


@pytest.mark.parametrize(("risk", "sense"), [(0, 1), (0.3, 1), (0.3, -1)])
def test_sddp_gives_the_trees_value_and_statistics(risk, sense):
    direct(whole := nested(4, risk, sense))
    assert direct(m := nested(4, risk, sense), max_scenarios=50).route == "sddp"
    for name in ("obj", "silo", "mean", "tail")[: 4 if risk else 3]:
        assert pyo.value(m.component(name)) == approx(pyo.value(whole.component(name)), rel=1e-5)


def test_twelve_stages_give_a_policy_in_the_place_of_scenarios(tmp_path):
    m = nested(12)
    assert "SDDP" in str(sg.describe(m))
    policy = direct(m).policy
    low, high = sg.validate(m, 512, confidence=0.999).interval
    assert low < pyo.value(m.obj) < high
    assert pyo.value(pickle.loads(pickle.dumps(m)).obj) == pyo.value(m.clone().obj)
    with pytest.raises(sg.SparseGridError, match=r"results\.policy"):
        m.mean.scenario_values()
    policy.save(tmp_path / "policy.json")
    stored = sg.Policy.load(tmp_path / "policy.json", nested(12))
    assert stored.value(1, {}) == approx(pyo.value(m.obj), rel=2e-3)


def test_a_tree_without_that_structure_is_refused_with_the_reason():
    m = nested(12, 0.3, alpha=lambda depth: depth / 20)
    with pytest.raises(sg.ScenarioLimitError, match="measure risk in different ways"):
        direct(m)
