import logging

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

from benchmarks import problems
from benchmarks.problems import smooth_recourse
from pyomo_sparsegrid import CVaR, Empirical, Expectation, NegativeWeightError, Variance
from pyomo_sparsegrid.expressions.graph import SMOOTH_FUNCTIONS
from tests.models import assert_refused, direct, every_route, expand, tracking


@every_route
def test_the_default_takes_a_positive_rule_and_says_why(solve, caplog):
    m = smooth_recourse()
    with caplog.at_level(logging.INFO, "pyomo_sparsegrid"):
        solve(m, level=3)
    assert pyo.value(m.obj) == pytest.approx(problems.SMOOTH_RECOURSE, rel=1e-5)
    assert m.e.quadrature.method == "positive" and "free decision" in m.e.quadrature.reason
    assert 'method="positive"' in caplog.text


def test_the_default_takes_sobol_where_no_positive_rule_is_affordable():
    quadrature = expand(smooth_recourse(30), level=3).e.quadrature
    assert (quadrature.method, len(quadrature)) == ("sobol", 1024)


def test_decisions_get_no_scenario_of_weight_zero():
    assert expand(smooth_recourse(3), level=2).e.quadrature.weights == pytest.approx([1 / 6] * 6)


@every_route
def test_kkt_makes_the_signed_grid_sound(solve):
    m = smooth_recourse()
    solve(m, level=2, recourse="kkt")
    assert m.e.quadrature.weights.min() < 0
    assert (pyo.value(m.obj), m.x.value) == pytest.approx((6.1689458, 9.2862268), abs=1e-6)


def test_kkt_in_30_dimensions_matches_the_closed_form():
    m = smooth_recourse(30)
    direct(m, level=3, recourse="kkt")
    assert pyo.value(m.obj) == pytest.approx(problems.smooth_recourse_answer(30), rel=2e-5)


@every_route
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("as_constraint", [False, True])
def test_kkt_with_binding_bounds_equals_each_scenario_solved_alone(solve, sense, as_constraint):
    m = smooth_recourse(bounds=(-5, 5 if as_constraint else 0))
    if as_constraint:
        m.plant.cap = pyo.Constraint(expr=m.plant.y[1] <= 0)
    m.obj.expr, m.obj.sense = int(sense) * m.obj.expr, sense
    solve(m, level=2, recourse="kkt")
    total, weights = m.e.quadrature.nodes.sum(axis=1), m.e.quadrature.weights

    def cost(x):
        first = np.minimum((total - x) / 2, 0)
        return 0.05 * x**2 + weights @ (np.exp(first) + np.exp(total - x - first))

    best = optimize.minimize_scalar(cost, bounds=(8, 11), options={"xatol": 1e-9})
    assert 0 < (total > best.x).sum() < len(total)
    assert int(sense) * pyo.value(m.obj) == pytest.approx(best.fun, abs=1e-6)


@pytest.mark.parametrize("name", [*SMOOTH_FUNCTIONS, "power", "quotient"])
def test_kkt_differentiates_every_function(name):
    special = {"power": lambda y: y**y, "quotient": lambda y: y / (1 + y**2)}
    f, centre = special.get(name) or getattr(pyo, name), 2.0 if name == "acosh" else 0.5
    m = tracking(stats.uniform(0.9, 0.2))
    m.b.y = pyo.Var(initialize=centre)
    m.e.set_value(10 * (m.b.y - centre) ** 2 + m.b.d * f(m.b.y))
    twin = m.clone()
    direct(m, level=2, recourse="kkt")
    direct(twin, level=2)
    assert m.e.scenario_values("y") == pytest.approx(twin.e.scenario_values("y"), abs=1e-8)


def test_the_barrier_sets_the_smoothing_error():
    values = []
    for barrier in (1e-2, 1e-4, 1e-9):
        m = smooth_recourse(bounds=(-5, -1))
        direct(m, level=2, recourse="kkt", barrier=barrier)
        values.append(pyo.value(m.obj))
    assert np.array(values[:2]) - values[2] == pytest.approx([1e-2, 1e-4], rel=0.2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.add_component("c", pyo.Constraint(expr=m.e <= 9)), "constraint 'c' uses 'e'"),
        (lambda m: m.obj.set_value(m.e**2), "not linear"),
        (lambda m: setattr(m.plant.y[1], "domain", pyo.Integers), "integer"),
        (lambda m: m.e.set_value(abs(m.plant.y[1])), "'abs'"),
        (lambda m: m.add_component("t", CVaR(block=m.plant, expr=m.plant.y[1])), "CVaR"),
        (
            lambda m: (
                m.add_component("v", Variance(block=m.plant, expr=m.plant.y[1])),
                m.obj.set_value(m.e + m.v),
            ),
            "Variance",
        ),
    ],
)
def test_kkt_is_refused_with_the_reason(change, message):
    m = smooth_recourse()
    change(m)
    assert_refused(m, message, level=2, recourse="kkt")


@every_route
def test_variance_keeps_its_digits_beside_a_large_mean(solve):
    m = tracking(stats.norm(1e7, 0.5))
    m.v = Variance(block=m.b, expr=m.b.d * m.x)
    m.limit = pyo.Constraint(expr=m.v <= 1)
    m.obj.expr, m.x.value = -m.x, 1
    m.e.set_value(m.b.d)
    solve(m, level=2)
    assert (m.x.value, pyo.value(m.v)) == pytest.approx((2, 1), rel=1e-6)


@every_route
def test_a_cvar_bound_gives_a_chance_constraint(solve):
    """CVaR(d - x) <= 0 puts x at the mean of the upper tail, so P(d > x) <= 1 - alpha."""
    m = tracking()
    m.shortfall = CVaR(block=m.b, expr=m.b.d - m.x, alpha=0.9)
    m.chance = pyo.Constraint(expr=m.shortfall <= 0)
    m.v = Variance(block=m.b, expr=m.b.d)
    m.obj.expr = m.e + m.v
    solve(m, size=1024)
    assert m.x.value == pytest.approx(2 + 0.5 * stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1, rel=2e-3)
    assert stats.norm(2, 0.5).sf(m.x.value) < 0.1


@every_route
def test_a_slack_cvar_reports_its_true_value(solve):
    m = tracking(Empirical([1, 2, 3, 10], [4, 3, 2, 1]))
    m.tail = CVaR(block=m.b, expr=m.b.d, alpha=0.8)
    m.loose = pyo.Constraint(expr=m.tail <= 100)
    solve(m, level=2)
    assert pyo.value(m.tail) == pytest.approx(6.5)


def test_cvar_refuses_negative_weights():
    m = smooth_recourse()
    m.plant.split = pyo.Constraint(expr=m.plant.y[1] == m.plant.y[2])
    m.tail = CVaR(block=m.plant, expr=m.plant.y[1])
    assert_refused(m, "tail", NegativeWeightError, method="sparse", level=2)


@pytest.mark.parametrize("options", [{"solver": "highs"}, {}])
def test_integer_recourse_matches_enumeration(options):
    demands = np.array([3.5, 7.2, 12.9])
    m = tracking(Empirical(demands))
    m.x.domain = pyo.NonNegativeIntegers
    m.b.trucks = pyo.Var(domain=pyo.NonNegativeIntegers)
    m.b.cover = pyo.Constraint(expr=m.x + 4 * m.b.trucks >= m.b.d)
    m.e.set_value(7 * m.b.trucks)
    m.obj.expr = m.x + m.e
    assert direct(m, **options).route == ("expanded" if options else "vectorised")
    best = min(x + 7 * np.ceil(np.maximum(demands - x, 0) / 4).mean() for x in range(14))
    assert pyo.value(m.obj) == pytest.approx(best)


def test_a_kink_on_a_sparse_grid_is_pointed_out(caplog):
    m = tracking()
    m.f = Expectation(block=m.b, expr=abs(m.b.d - m.x))
    expand(m)
    assert "not smooth" in caplog.text
