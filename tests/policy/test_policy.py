"""What a user does with a policy: run it, ask it, store it, and train it further."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_sparsegrid as sg
from tests.models import direct
from tests.policy.plans import MOVES, PRICES, battery, battery_value, battery_values

STORED = Path(__file__).with_name("version_1.json")


def stochastic(hours=4, prices=PRICES, **options):
    return sg.multi_stage(battery(hours, **options), {"price": prices}, "hours")


@pytest.fixture(scope="module")
def policy():
    return direct(stochastic()).policy


def test_values_and_marginal_values_are_the_dynamic_programs(policy):
    right = MOVES[2] @ battery_values(1)
    state = {"level[2]": 0.5, "state": 2}
    assert policy.value(3, state) == pytest.approx(right[:2].mean())
    assert policy.marginal_values(3, state) == pytest.approx({"level[2]": right[1] - right[0]})


def test_it_buys_low_and_sells_high(policy):
    state = {"level[0]": 1, "state": 1}
    assert policy.decide(1, state, {"price": 10}) == pytest.approx({"level": 2, "sell": -1})
    assert policy.decide(1, state, {"price": 80}) == pytest.approx({"level": 0, "sell": 1})
    with pytest.raises(sg.SparseGridError, match=r"needs 'level\[0\]'"):
        policy.decide(1, {"state": 1}, {"price": 80})


def test_a_constant_counts_in_the_period_that_it_is_written_with():
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(4)
    m.rain = pyo.Param(m.T, mutable=True, initialize=1)
    m.level = pyo.Var(range(5), bounds=(0, 9))
    m.level[0].fix(0)
    m.used = pyo.Var(m.T, bounds=(0, 10))
    m.balance = pyo.Constraint(
        m.T, rule=lambda m, t: m.level[t] == m.level[t - 1] + m.rain[t] - m.used[t]
    )
    m.cost = pyo.Objective(expr=5 + sum((5 - t) * (10 - m.used[t]) for t in m.T))
    policy = direct(sg.multi_stage(m, {"rain": sg.Empirical([1, 3])}, m.T)).policy
    assert policy.value(3, {"level[2]": 1}) == pytest.approx(2 * 7 + 8)
    assert policy.value(1, {}) == policy.value(1, {"level[0]": 0}) == pytest.approx(5 + 10 * 8)
    paths = policy.simulate(data=pd.DataFrame({"period": [1, 2, 3, 4], "rain": 1}))
    assert list(paths["cost"]) == pytest.approx([5 + 36, 27, 18, 9])
    with pytest.raises(sg.SparseGridError, match=r"'level\[0\]' as 4, but the model fixes it at 0"):
        policy.decide(1, {"level[0]": 4}, {"rain": 1})


def test_history_is_run_in_any_order_of_rows(policy):
    history = pd.DataFrame({"period": range(4), "price": [30, 10, 80, 80]})
    paths = policy.simulate(data=history[::-1])
    assert list(paths["price"]) == [30, 10, 80, 80]
    assert list(paths["cost"]) == pytest.approx(list(paths["price"] * paths["sell"]))
    assert list(paths["level"]) == pytest.approx(list(1 - paths["sell"].cumsum()))
    assert policy.simulate(data=history.astype(float).astype(str)).equals(paths)
    with pytest.raises(sg.SparseGridError, match="none for path 0 in period 3"):
        policy.simulate(data=history[:3])


def test_validate_and_the_fan_take_a_policy_or_its_model(policy):
    s = stochastic()
    with pytest.raises(sg.SparseGridError, match="no policy yet"):
        sg.validate(s)
    direct(s)
    report = sg.validate(s, confidence=0.999)
    assert report.interval[0] < battery_value(4) < report.interval[1]
    assert report.solved_objective == pytest.approx(battery_value(4))
    assert sg.validate(policy).objective == pytest.approx(report.objective)
    mean = sg.plot_fan(policy, "price").lines[-1].get_ydata()
    plt.close("all")
    assert mean[:2] == pytest.approx([30, 39], rel=0.1)
    with pytest.raises(sg.SparseGridError, match="'level'"):
        sg.plot_fan(s, "charge")


def test_a_file_of_the_first_version_opens_and_trains_on():
    s = stochastic()
    stored = sg.Policy.load(STORED, s)
    assert stored.value(0, {}) == pytest.approx(battery_value(4))
    direct(s, policy=stored)
    assert pyo.value(s.objective) == pytest.approx(battery_value(4))


@pytest.mark.parametrize(
    ("other", "named"),
    [
        ({"hours": 5}, "periods"),
        ({"room": 4}, "variable 'level'"),
        ({"prices": sg.Markov([10, 30, 81], MOVES, [0, 1, 0])}, "distribution of 'price'"),
    ],
)
def test_another_models_policy_is_refused_by_what_differs(other, named):
    with pytest.raises(sg.SparseGridError, match=named):
        sg.Policy.load(STORED, stochastic(**other))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut off"),
        (lambda text: "[" * 100_000, "no JSON"),
        (lambda text: '{"cuts": []}', "is no policy"),
        (lambda text: json.dumps(json.loads(text) | {"version": 2}), "Upgrade"),
        (lambda text: json.dumps(json.loads(text) | {"stages": [{}]}), "damaged"),
    ],
)
def test_a_bad_file_gets_a_clear_error(change, message, tmp_path):
    (path := tmp_path / "policy.json").write_text(change(STORED.read_text()))
    with pytest.raises(sg.SparseGridError, match=message):
        sg.Policy.load(path, stochastic())


def test_an_oversized_file_is_not_read(tmp_path):
    with open(path := tmp_path / "policy.json", "wb") as file:
        file.truncate(2**29)
    with pytest.raises(sg.ScenarioLimitError):
        sg.Policy.load(path, stochastic())


def test_a_failed_save_leaves_nothing_behind(policy, tmp_path):
    (tmp_path / "taken").mkdir()
    with pytest.raises(sg.SparseGridError, match="cannot be written"):
        policy.save(tmp_path / "taken")
    assert [each.name for each in tmp_path.iterdir()] == ["taken"]
