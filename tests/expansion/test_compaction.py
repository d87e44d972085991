import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.core.expr.visitor import sizeof_expression
from scipy import stats

from benchmarks.problems import arcsine_returns, utility
from pyomo_sparsegrid import Affine, Empirical, Expectation, MultivariateLogNormal
from tests.models import direct, expand, ipopt

N = 5
COV = 0.02 * (np.eye(N) + 0.5)
DISTRIBUTIONS = [
    [stats.uniform(), stats.lognorm(0.2), stats.beta(2, 3), stats.norm(1, 0.1), Empirical([1, 2])],
    stats.multivariate_normal(np.ones(N), COV),
    [MultivariateLogNormal(np.zeros(3), COV[:3, :3]), Affine(stats.uniform(), [[1], [2]])],
]
UNARY = [pyo.sin, lambda a: -a, lambda a: a**2, lambda a: pyo.exp(pyo.tanh(a)), lambda a: a / 3]
BINARY = [lambda a, b: a + b, lambda a, b: a * b, lambda a, b: a - b, lambda a, b: a / (2 + b**2)]
LEAVES = [
    *(lambda m, i=i: m.b.r[i] for i in range(N)),
    *(lambda m, i=i: m.x[i] for i in range(2)),
    lambda m: m.b.shared,
    lambda m: m.b.y,
    lambda m: m.b.named,
    lambda m: sum(m.x.values()),
    lambda m: sum((m.b.r[i] - 0.3) * m.x[i] for i in range(N)),
    lambda m: sum(m.b.r[i] * m.x[i] * m.x[0] for i in range(N)),
    lambda m: m.b.shared * sum(m.b.r[i] for i in range(N)),
]
TREES = st.recursive(
    st.sampled_from(LEAVES),
    lambda below: (
        st.builds(lambda f, a: lambda m: f(a(m)), st.sampled_from(UNARY), below)
        | st.builds(lambda f, a, b: lambda m: f(a(m), b(m)), st.sampled_from(BINARY), below, below)
    ),
    max_leaves=8,
)
POINT = np.linspace(0.2, 0.6, N)


def model(tree, distribution):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(N), initialize=dict(enumerate(POINT)))
    m.pin = pyo.Constraint(range(N), rule=lambda m, i: m.x[i] == POINT[i])
    m.b = pyo.Block()
    m.b.r = pyo.Param(range(N), mutable=True)
    m.b.shared = pyo.Param(mutable=True, initialize=0.7)
    m.b.y = pyo.Var(initialize=0)
    m.b.named = pyo.Expression(expr=sum(m.b.r[i] * m.x[N - 1 - i] for i in range(N)))
    m.b.state = pyo.Constraint(expr=m.b.y == m.b.named * m.x[1])
    m.e = Expectation(block=m.b, distribution={"r": distribution}, expr=tree(m))
    m.obj = pyo.Objective(expr=m.e)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def by_hand(m, quadrature, x):
    for i in range(N):
        m.x[i].value = x[i]
    total = 0
    for node, weight in zip(quadrature.nodes.tolist(), quadrature.weights, strict=True):
        m.b.r.store_values(dict(enumerate(node)))
        m.b.y.value = pyo.value(m.b.named * m.x[1])
        total += weight * pyo.value(m.e.integrand)
    return total


@settings(max_examples=60)
@given(TREES, st.sampled_from(DISTRIBUTIONS), st.sampled_from([{"level": 2}, {"size": 8}]))
def test_every_form_has_the_same_value_and_gradient(tree, distribution, options):
    """The duals of the constraints that pin x are the objective's gradient."""
    compact, plain, vectorised, reference = (model(tree, distribution) for _ in range(4))
    ipopt(expand(compact, **options))
    ipopt(expand(plain, compact=False, **options))
    direct(vectorised, **options)
    found = [
        [pyo.value(m.obj), *(m.dual[c] for c in m.pin.values())]
        for m in (compact, plain, vectorised)
    ]
    assert found[0] == pytest.approx(found[1], rel=1e-7, abs=1e-8)
    assert found[2] == pytest.approx(found[1], rel=1e-7, abs=1e-8)
    assert found[0][0] == pytest.approx(by_hand(reference, plain.e.quadrature, POINT), abs=1e-8)
    up, down = (by_hand(reference, plain.e.quadrature, POINT + h) for h in (1e-6, -1e-6))
    assert sum(found[0][1:]) == pytest.approx((up - down) / 2e-6, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(
    "returns", [arcsine_returns(40), stats.multivariate_normal(np.ones(40), np.eye(40) + 0.3)]
)
def test_a_linear_sum_takes_a_few_terms_per_scenario(returns):
    m = expand(utility(returns, count=40), level=3)
    assert sizeof_expression(m.e.expr) < 16 * len(m.e.quadrature)


def test_a_term_with_few_parameters_uses_their_marginal_grid():
    m = utility(stats.uniform(), count=40)
    m.e.set_value(sum(pyo.exp(m.market.r[i] * m.x[i]) for i in m.assets))
    expand(m, level=3)
    assert sizeof_expression(m.e.expr) < 10 * 7 * 40 < len(m.e.quadrature)
    assert pyo.value(m.e) == pytest.approx(1600 * np.expm1(1 / 40), rel=1e-12)


def test_a_linear_model_stays_linear_and_states_once_what_is_shared():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(N), bounds=(0, 1))
    m.price = pyo.Var(range(N), initialize=1)
    m.price.fix()
    m.b = b = pyo.Block()
    b.r, b.y = pyo.Param(range(N), mutable=True), pyo.Var(bounds=(0, None))
    b.cover = pyo.Constraint(expr=b.y >= 2 - sum(b.r[i] * m.x[i] for i in range(N)))
    b.budget = pyo.Constraint(expr=sum(m.x.values()) <= 1)
    cost = b.y * sum(b.r[i] * m.price[i] for i in range(N))
    m.e = Expectation(block=b, distribution=stats.uniform(), expr=cost)
    m.obj = pyo.Objective(expr=m.e)
    expand(m, level=2)
    rows = list(m.component_data_objects((pyo.Constraint, pyo.Objective), active=True))
    assert {each.expr.polynomial_degree() for each in rows} == {1}
    assert sum(each.local_name == "budget" for each in rows) == 1
    assert m.e.scenarios[3].budget is m.e.scenarios[0].budget
    pyo.SolverFactory("highs").solve(m)
    assert pyo.value(m.obj) == pytest.approx(5 - 1.25 - 1 / 12)
