"""Inputs that pass through `math`, NumPy and Python's own functions, beside plain builds."""

import math
import runpy
from math import exp

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.environ import value
from pyomo.gdp import Disjunction
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from pyomo_sparsegrid.conversion import trials
from pyomo_sparsegrid.conversion.twins import OF_EACH
from tests.models import direct, ipopt

OUTCOMES = [0.05, 0.25, 0.3, 0.45, 0.5, 0.65, 0.75, 0.95]


def filled(d):
    table = np.zeros(3)
    table[1] = d
    return table @ [1, 2, 3]


def script(d):
    import math

    import pyomo.environ as own
    from numpy import sqrt

    rate = math.exp(d) * sqrt(own.value(d))
    print(f"{rate:.3g}")
    return rate


STEPS = {
    "script": script,
    "math": lambda d: math.log(d, 3) + math.hypot(d, 2) + math.pow(d, 1.5),
    "imported": lambda d: exp(-1 / d),
    "array": lambda d: np.exp(np.array([1.0, 2.0]) * d).sum(),
    "running sum": lambda d: np.cumsum(np.array([0.2, 0.8]) * d)[0],
    "frame": lambda d: np.sqrt(pd.Series([1.0, 3.0], ["a", "b"]) * d)["b"],
    "max": lambda d: max(d, 0.4, 1 - 2 * d) + min(k * d for k in (-1, 2)),
    "largest": lambda d: np.max([d, 0.4, d * d + 0.2]) + np.maximum([0.2, 0.6], d).sum(),
    "chain": lambda d: math.sqrt(max(d - 0.3, 0)) + np.exp(min(np.clip(d, 0.3, 1), 0.6)),
    "clip": lambda d: np.clip(d, 0.3, 0.7) + np.clip(d, None, 0.5),
    "curve": lambda d: np.interp(d, [0.2, 0.4, 0.8], [1, 3, 2]),
    "where": lambda d: np.where(d > 0.4, 2 * d, 1) + 0,
    "ties": lambda d: round(2 * d) + round(10 * d) + math.ceil(3 * d),
    "value": lambda d: 2 ** value(d) + pyo.value(d) ** 2,
    "float": lambda d: float(d) ** 2 if isinstance(d, float) else 0,
    "filled": lambda d: filled(d),
    "other arrays": lambda d: np.exp(d) * np.linalg.inv(np.ones((1, 1)))[0, 0],
}


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("kept", ["as it is", "in a Param", "assigned", "fixed"])
def test_each_scenario_gets_what_a_plain_call_would(step, kept):
    def build(d=0.5):
        m = pyo.ConcreteModel()
        m.x = pyo.Var()
        target = STEPS[step](d)
        if kept == "in a Param":
            m.target = target = pyo.Param(initialize=target)
        if kept == "assigned":
            m.target = pyo.Param(mutable=True, initialize=0)
            m.target, target = target, m.target
        if kept == "fixed":
            m.target = pyo.Var()
            m.target.fix(target)
            target = m.target
        m.miss = pyo.Objective(expr=(m.x - target) ** 2)
        return m

    s = sg.two_stage(build, {"d": sg.Empirical(OUTCOMES)}, ["x"])
    direct(s)
    known = [STEPS[step](d) for d in OUTCOMES]
    assert (s.scenario.x.value, value(s.objective)) == approx((np.mean(known), np.var(known)))


@pytest.mark.parametrize("function", OF_EACH, ids=lambda each: each.__name__)
def test_each_twin_has_the_values_of_its_function(function):
    name = function.__name__
    count = {"hypot": 2, "pow": 2, "maximum": 2, "minimum": 2, "clip": 3, "where": 3}.get(name, 1)
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(count), mutable=True, initialize=0.5)
    twin = OF_EACH[function](*m.p.values())
    shift = name in ("acosh", "arccosh")
    for point in (shift + np.random.default_rng(0).random((20, count))).tolist():
        m.p.store_values(dict(enumerate(point)))
        assert value(twin) == approx(function(*point))


def test_a_rule_may_compute_from_a_named_param():
    def reactor():
        m = pyo.ConcreteModel()
        m.energy = pyo.Param(initialize=1.0)
        m.rate = pyo.Param([1, 2], initialize=lambda m, t: math.exp(-m.energy / t))
        m.x = pyo.Var()
        m.miss = pyo.Objective(expr=(m.x - np.sqrt(m.rate[2])) ** 2)
        return m

    s = sg.two_stage(reactor, {"energy": stats.norm(1, 0.5)}, ["x"])
    direct(s)
    assert s.scenario.x.value == approx(math.exp(-1 / 4 + (0.5 / 4) ** 2 / 2))


def test_a_kink_in_an_input_is_within_the_estimate():
    def build(wind=(8.0, 8.0)):
        m = pyo.ConcreteModel()
        m.x = pyo.Var()
        m.cost = pyo.Objective(expr=m.x**2 - 2 * m.x * np.maximum(np.array(wind) - 8, 0).sum())
        return m

    s = sg.two_stage(build, {"wind": [stats.norm(8, 2)] * 2}, ["x"])
    results = direct(s)
    known = -((2 * 2 * stats.norm.pdf(0)) ** 2)
    assert abs(value(s.objective) - known) <= results.error_estimate <= 2e-3 * abs(known)


@pytest.mark.parametrize("kept", ["rule", "fixed", "out of sight"])
def test_a_step_that_matters_only_in_a_rare_outcome_never_stays_nominal(kept):
    def build(flood=0.0):
        m = pyo.ConcreteModel()
        m.x, m.held = pyo.Var(), pyo.Var()
        m.excess = pyo.Param(initialize=lambda m: max(flood - 3.5, 0))
        m.damage = pyo.Param(initialize=lambda m: 1000 * m.excess)
        m.held.fix(1000 * max(flood - 3.5, 0))
        target = {"rule": m.damage, "fixed": m.held, "out of sight": m.held.value}[kept]
        m.cost = pyo.Objective(expr=m.x**2 + 1 + target)
        return m

    if kept == "out of sight":
        with pytest.raises(sg.UnsupportedModelError, match="'cost' depends on 'flood'"):
            sg.two_stage(build, {"flood": stats.norm()}, ["x"])
        return
    s = sg.two_stage(build, {"flood": stats.norm()}, ["x"])
    results = direct(s, rtol=0.01)
    known = 1 + 1000 * (stats.norm.pdf(3.5) - 3.5 * stats.norm.sf(3.5))
    assert abs(value(s.objective) - known) <= 2 * results.error_estimate < 0.03


def test_a_threshold_on_a_plain_value_is_found_far_out(monkeypatch):
    def build(flood=0.0):
        m = pyo.ConcreteModel()
        m.x = pyo.Var()
        m.cost = pyo.Objective(expr=(m.x - flood) ** 2 + (1e6 if value(flood) > 4 else 0))
        return m

    monkeypatch.setattr(trials, "_QUICK", math.inf)
    with pytest.raises(sg.UnsupportedModelError, match="'cost' depends on 'flood'"):
        sg.two_stage(build, {"flood": stats.norm()}, ["x"])


def test_a_param_that_is_assigned_from_itself_is_followed():
    def build(d=0.5):
        m = pyo.ConcreteModel()
        m.x, m.target = pyo.Var(), pyo.Param(mutable=True, initialize=d)
        m.target = 3 * value(m.target)
        m.miss = pyo.Objective(expr=(m.x - m.target) ** 2 + exp(d))
        return m

    s = sg.two_stage(build, {"d": sg.Empirical(OUTCOMES)}, ["x"])
    direct(s)
    assert s.scenario.x.value == approx(3 * np.mean(OUTCOMES))


def test_a_big_m_holds_for_a_traced_input():
    def build(d=0.5):
        m = pyo.ConcreteModel()
        m.x, m.fee = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
        m.either = Disjunction(expr=[[m.x >= max(10 * d, 3)], [m.fee >= 4]])
        m.cost = pyo.Objective(expr=0.5 * m.x + m.fee)
        return m

    s = sg.two_stage(build, {"d": sg.Empirical(OUTCOMES)}, ["x"])
    direct(s)
    needs = np.maximum(10 * np.array(OUTCOMES), 3)
    assert value(s.objective) == approx(min(0.5 * x + 4 * np.mean(needs > x) for x in (0, *needs)))


def test_the_users_names_are_restored_after_a_refusal():
    def build(d=0.5):
        m = pyo.ConcreteModel()
        m.x = pyo.Var()
        m.miss = pyo.Objective(expr=(m.x - np.exp(d) - stats.norm.ppf(d)) ** 2)
        return m

    before = dict(globals())
    with pytest.raises(sg.UnsupportedModelError, match=r"needs 'd' as a plain number.*norm\.ppf"):
        sg.two_stage(build, {"d": sg.Empirical(OUTCOMES)}, ["x"])
    assert globals() == before


SCRIPT = """
from math import exp as growth
from pyomo.core import *

model = ConcreteModel()
model.d = Param(initialize=0.5)
model.x = Var()
model.least = Param(initialize=lambda m: max(value(m.d), 0.4))
model.y = Var(bounds=(value(model.least), None))
model.miss = Objective(expr=(model.x - growth(value(model.d))) ** 2 + model.y)
"""


@pytest.mark.parametrize("way", ["run_path", "exec"])
def test_a_script_that_the_function_runs_is_followed_and_keeps_its_names(way, tmp_path):
    (file := tmp_path / "plant.py").write_text(SCRIPT)
    spaces = []

    def build():
        if way == "run_path":
            return runpy.run_path(str(file))["model"]
        exec(SCRIPT, space := {})
        spaces.append(space)
        return space["model"]

    s = sg.two_stage(build, {"d": sg.Empirical(OUTCOMES)}, ["x"])
    direct(s)
    assert value(s.objective) == approx(np.exp(OUTCOMES).var() + np.maximum(OUTCOMES, 0.4).mean())
    for space in spaces:
        assert (space["growth"], space["value"], space.get("max")) == (exp, value, None)


def test_a_choice_between_an_input_and_a_param_can_be_written_for_any_solver(tmp_path):
    def build():
        m = pyo.ConcreteModel()
        m.d = pyo.Param([1, 2], initialize={1: 2, 2: 3})
        m.x = pyo.Var()
        m.miss = pyo.Objective(expr=(m.x - max(value(m.d[1]), value(m.d[2]))) ** 2)
        return m

    s = sg.two_stage(build, {"d[1]": sg.Empirical([1, 5])}, ["x"])
    pyo.TransformationFactory("sparsegrid.expand").apply_to(s)
    s.write(str(tmp_path / "model.nl"))
    ipopt(s)
    assert (s.scenario.x.value, value(s.objective)) == approx((4, 1))
