"""Each mistake gets an error that names the component, and leaves the model as it was."""

import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp
from scipy import stats

from benchmarks.problems import smooth_recourse, utility
from pyomo_sparsegrid import CVaR, Expectation, NegativeWeightError, Quadrature, ScenarioLimitError
from tests.models import assert_refused, direct, expand, tracking

NORMAL = stats.norm()


def with_parts():
    m = tracking()
    m.b.y = pyo.Var()
    m.b.c = pyo.Constraint(expr=m.b.y == m.b.d)
    m.b.constant = pyo.Param(initialize=1)
    m.b.k = pyo.Param([1, 2], mutable=True)
    m.outer = pyo.Param(mutable=True, initialize=1)
    return m


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        ({"constant": NORMAL}, "'b.constant' is an immutable Param"),
        ({"y": NORMAL}, "'b.y' is a free Var"),
        ({"c": NORMAL}, "'b.c' is neither"),
        ({"demand": NORMAL}, "no component 'demand'"),
        ({"k[3]": NORMAL}, "no component 'k"),
        ({"k[": NORMAL}, "no component 'k"),
        ({"k": {7: NORMAL}}, "no index 7"),
        ({"k": [NORMAL] * 3}, "'b.k' has 2 members.*dimension 3"),
        ({("k[1]", "k[2]"): NORMAL}, "2 members"),
        ({"k": stats.norm(float("nan"), 1)}, "'b.k'.*invalid"),
        ({"d": stats.norm(2, 0.6)}, "'e' and 'f' give conflicting distributions for 'b.d'"),
        ({"k": NORMAL, "k[1]": NORMAL}, "conflicting"),
        (NORMAL, "exactly one mutable Param"),
        ({"k": None}, "no distribution"),
    ],
)
def test_a_bad_declaration_is_refused(distribution, message):
    m = with_parts()
    m.f = Expectation(block=m.b, distribution=distribution, expr=m.b.y)
    assert_refused(m, message)


@pytest.mark.parametrize(
    ("where", "make", "message"),
    [
        ("", lambda m: pyo.Constraint(expr=m.x >= m.b.y), "'new' uses 'b.y'.*first_stage"),
        ("", lambda m: pyo.Constraint(expr=m.x >= m.b.d), "'new' uses 'b.d'"),
        ("", lambda m: pyo.Objective(expr=m.e + m.b.y), "'new' uses 'b.y'"),
        (
            "",
            lambda m: Expectation(block=m.b, expr=m.b.k[1]),
            r"'b.k\[1\]' has no distribution and no",
        ),
        ("", lambda m: Expectation(block=m.b, expr=1, first_stage=["d"]), "first_stage of 'new'"),
        ("b", lambda m: pyo.Objective(expr=m.b.y), "Objective 'b.new' is inside"),
        ("b", lambda m: Expectation(block=m.b, expr=m.b.y), "nested"),
        ("b", lambda m: dae.ContinuousSet(bounds=(0, 1)), "'b.new'.*not discretised"),
        ("b", lambda m: gdp.Disjunction(expr=[[m.b.y == 0], [m.b.y == 1]]), "Disjunct"),
        ("b", lambda m: pyo.Constraint(expr=m.b.d <= 2.5), r"scenario \d \(b.d = 2.866.*'b.new'"),
        ("b", lambda m: pyo.Constraint(expr=m.x >= pyo.log(m.b.d - 1.5)), "'b.new' is undefined"),
        ("b", lambda m: pyo.Constraint(expr=m.x / (m.b.d - 2) >= 0), "'b.new' is undefined"),
    ],
)
def test_a_bad_component_is_refused(where, make, message):
    m = with_parts()
    (m.b if where else m).new = make(m)
    assert_refused(m, message)


def test_a_random_parameter_in_a_first_stage_bound_is_refused():
    m = tracking()
    m.x.setub(m.b.d)
    assert_refused(m, "bound of 'x' uses 'b.d'")


def test_one_block_may_not_use_anothers_variables():
    m = with_parts()
    m.other = pyo.Block()
    m.other.p = pyo.Param(mutable=True)
    m.f = Expectation(block=m.other, distribution=NORMAL, expr=m.other.p * m.b.y)
    assert_refused(m, "Block 'other'.* uses 'b.y'")


def test_a_block_inside_another_is_refused():
    m = tracking()
    m.b.inner = pyo.Block()
    m.b.inner.p = pyo.Param(mutable=True)
    m.f = Expectation(block=m.b.inner, distribution=NORMAL, expr=m.b.inner.p)
    assert_refused(m, "'f'.*nested in block 'b'")


def test_a_statistic_over_a_deactivated_block_cannot_be_used():
    m = tracking()
    m.b.deactivate()
    assert_refused(m, "'obj' uses 'e', whose block is deactivated")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: pyo.Param(mutable=True, within=pyo.NonNegativeReals),
            "the domain NonNegativeReals",
        ),
        (lambda: pyo.Param(mutable=True, validate=lambda b, v: v > -1), "the validation rule"),
        (lambda: pyo.Var(bounds=(0, None), initialize=1), "the bounds"),
    ],
)
def test_a_node_outside_a_parameters_range_is_reported_with_its_scenario(make, message):
    m = tracking()
    m.b.p = make()
    if m.b.p.is_variable_type():
        m.b.p.fix()
    m.f = Expectation(block=m.b, distribution={"p": NORMAL}, expr=m.b.p)
    assert_refused(m, rf"scenario \d+ \(b.p = -1.73205\).*{message} of 'b.p'")


def test_bounds_that_cross_in_a_scenario_are_reported():
    m = with_parts()
    m.b.y.bounds = (1.5, m.b.d)
    assert_refused(m, r"b.d = 1.13397\).*bounds of 'b.y'")


@pytest.mark.parametrize(
    "options",
    [
        {"level": 30},
        {"level": 10**6},
        {"level": 3, "max_scenarios": 1000},
        {"level": 2, "method": "tensor"},
        {"level": 10**5, "method": "positive"},
        {"size": 10**15, "method": "sobol"},
    ],
)
def test_too_many_scenarios_are_refused(options):
    assert_refused(utility(stats.beta(2, 3), count=100), "market", ScenarioLimitError, **options)


@pytest.mark.parametrize(
    "options",
    [{"method": "sparse", "level": 2}, {"quadrature": Quadrature([[1] * 6, [2] * 6], [2, -1])}],
)
def test_free_decisions_never_meet_a_negative_weight(options):
    message = r"block 'plant' has 1 free decision per scenario \(plant.y\[1\], plant.y\[2\]\).*kkt"
    assert_refused(smooth_recourse(), message, NegativeWeightError, **options)


@pytest.mark.parametrize(
    "redundant",
    [
        lambda gap, y: 2 * gap,
        lambda gap, y: pyo.exp(gap) - 1,
        lambda gap, y: gap * (1 + y**2),
    ],
)
def test_a_redundant_equality_does_not_hide_a_decision(redundant):
    m = smooth_recourse()
    left, right = m.plant.balance.expr.args
    m.plant.again = pyo.Constraint(expr=redundant(left - right, m.plant.y[1]) == 0)
    assert_refused(m, "1 free decision", NegativeWeightError, method="sparse", level=2)


def test_a_proper_equality_beside_a_redundant_one_makes_states():
    m = smooth_recourse()
    left, right = m.plant.balance.expr.args
    m.plant.again = pyo.Constraint(expr=2 * left == 2 * right)
    m.plant.split = pyo.Constraint(expr=m.plant.y[1] == m.plant.y[2])
    assert expand(m, level=2).e.quadrature.weights.min() < 0


@pytest.mark.parametrize(
    "use",
    [
        lambda m: pyo.Constraint(expr=m.tail >= 1),
        lambda m: pyo.Constraint(expr=m.tail == 1),
        lambda m: pyo.Constraint(expr=m.x - 2 * m.tail <= 1),
        lambda m: pyo.Constraint(expr=m.x * m.tail <= 1),
    ],
)
def test_a_cvar_that_the_solver_could_inflate_is_refused(use):
    m = tracking()
    m.tail = CVaR(block=m.b, expr=m.b.d * m.x)
    m.use = use(m)
    assert_refused(m, "'use' uses CVaR 'tail'")


def test_a_quadrature_of_the_wrong_width_is_refused():
    assert_refused(tracking(), "2 columns", quadrature=Quadrature([[1, 2]], [1]))


@pytest.mark.parametrize("options", [{"levle": 2}, {"level": 0}, {"method": "x"}, {"rule": "x"}])
@pytest.mark.parametrize("attempt", [expand, direct])
def test_a_bad_option_is_refused(attempt, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        attempt(tracking(), **options)


def test_an_unused_random_parameter_is_pointed_out(caplog):
    m = with_parts()
    m.f = Expectation(block=m.b, distribution={"k": NORMAL}, expr=sum(m.b.k.values()))
    expand(m, level=2)
    assert "'b.k' is random, but no active constraint" in caplog.text
