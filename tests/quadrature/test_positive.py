import math
from itertools import combinations_with_replacement

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from pyomo_sparsegrid import ScenarioLimitError
from pyomo_sparsegrid.quadrature.distributions.catalogue import as_joint
from pyomo_sparsegrid.quadrature.grids.positive import _recombined, positive_rule
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec

MARGINALS = [stats.norm(1, 2), stats.beta(0.5, 5), stats.expon(), stats.uniform(), stats.gamma(0.4)]


def positive(marginals, level):
    return positive_rule(GridSpec(as_joint(marginals), level), 10**6)


def assert_positive_and_exact(marginals, level):
    rule = positive(marginals, level)
    low, high = np.array([each.support() for each in marginals]).T
    assert rule.weights.min() >= 0 and (low < rule.nodes).all() and (rule.nodes < high).all()
    raw = [[1.0] + [each.moment(k) for k in range(1, 2 * level)] for each in marginals]
    for factors in combinations_with_replacement(range(len(marginals) + 1), 2 * level - 1):
        powers = np.bincount(factors, minlength=len(marginals) + 1)[1:]
        exact = math.prod(own[k] for own, k in zip(raw, powers, strict=True))
        assert rule.weights @ (rule.nodes**powers).prod(axis=1) == pytest.approx(exact, rel=1e-8)
    return rule


@given(st.lists(st.sampled_from(MARGINALS), min_size=1, max_size=5), st.integers(1, 3))
def test_positive_rules_are_exact_to_degree_2q_minus_1(marginals, level):
    assert_positive_and_exact(marginals, level)


@pytest.mark.parametrize(("n", "level"), [(20, 2), (8, 3)])
def test_any_marginals_need_far_fewer_nodes_than_the_tensor_grid(n, level):
    assert len(assert_positive_and_exact((MARGINALS * 4)[:n], level)) < level**n / 6


@pytest.mark.parametrize(
    "marginal", [stats.norm(), stats.uniform(-1, 2), stats.beta(0.1, 0.1, -1, 2)]
)
@pytest.mark.parametrize("n", [3, 4, 301])
def test_symmetric_marginals_take_about_2n_nodes_at_degree_3(marginal, n):
    rule = positive([marginal] * n, 2)
    x, w = rule.nodes, rule.weights
    assert 2 * n <= len(rule) <= 2 * n + 8 and abs(x).max() < marginal.support()[1]
    assert x.T @ (w[:, None] * x) == pytest.approx(marginal.var() * np.eye(n), abs=1e-12)
    assert w @ (x @ np.arange(n) / n) ** 3 == pytest.approx(0, abs=1e-9)


def test_an_unaffordable_rule_is_refused():
    with pytest.raises(ScenarioLimitError, match="sobol"):
        positive([stats.expon()] * 100, 3)


def test_the_rule_does_not_depend_on_the_basis_that_lapack_returns(monkeypatch):
    """Ranks of one MPI job may differ in their BLAS or its threads, and must agree on the rule."""
    marginals, null_space = [stats.norm()] * 6, linalg.null_space
    first = positive(marginals, 3)

    def rotated(*args, **kwargs):
        basis = null_space(*args, **kwargs)
        square = np.random.default_rng(1).normal(size=(basis.shape[1],) * 2)
        return basis @ np.linalg.qr(square)[0]

    monkeypatch.setattr(linalg, "null_space", rotated)
    _recombined.cache_clear()
    second = positive(marginals, 3)
    assert np.array_equal(first.nodes, second.nodes)
    assert first.weights == pytest.approx(second.weights, abs=1e-10)
