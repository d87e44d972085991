import math

import numpy as np
import pytest
from scipy import stats

from pyomo_sparsegrid import (
    Affine,
    Empirical,
    GaussianCopula,
    Mapped,
    MomentError,
    Moments,
    MultivariateLogNormal,
    SparseGridError,
    sample,
    sparse_grid,
)
from pyomo_sparsegrid.quadrature.distributions.catalogue import as_joint

COV = np.array([[0.04, 0.01], [0.01, 0.09]])


def moments(grid):
    mean = grid.weights @ grid.nodes
    centred = grid.nodes - mean
    return mean, centred.T @ (grid.weights[:, None] * centred)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.weibull_min(0.8, loc=1e6, scale=3),
        stats.truncnorm(-1, 3, 5, 1e-6),
        stats.t(7),
        stats.gumbel_r(-4, 1e8),
        stats.triang(0.2),
        stats.chi2(1),
        stats.mielke(10.4, 9.0),
        stats.genpareto(-2.0),
        stats.beta(1e5, 3e5),
        stats.rv_histogram(([1, 0, 3], [0, 1, 2, 4.0]), density=False),
        stats.binom(6, 0.3, loc=2),
        stats.rv_discrete(values=([1, 5], [0.25, 0.75])),
    ],
)
def test_frozen_distributions_keep_their_mean_and_variance(distribution):
    mean, variance = moments(sparse_grid(distribution, 3))
    assert mean[0] == pytest.approx(distribution.mean(), abs=1e-8 * distribution.std())
    assert variance[0, 0] == pytest.approx(distribution.var(), rel=1e-8, abs=0)


@pytest.mark.parametrize(
    "variable",
    [
        stats.Normal(mu=3, sigma=2),
        stats.Uniform(a=1, b=4),
        -2 * stats.make_distribution(stats.gamma)(a=3) + 1e9,
        stats.exp(stats.Normal(mu=1, sigma=0.2)),
        stats.truncate(stats.Normal(), -1, 2),
        stats.truncate(stats.make_distribution(stats.cauchy)(), -20, 50),
        stats.Mixture([stats.Normal(sigma=0.01), stats.Normal(mu=40)], weights=[0.3, 0.7]),
    ],
)
def test_new_style_distributions_keep_their_mean_and_variance(variable):
    mean, variance = moments(sparse_grid(variable, 3))
    assert mean[0] == pytest.approx(variable.mean(), rel=1e-8)
    assert variance[0, 0] == pytest.approx(variable.variance(), rel=1e-6)


def test_a_log_normal_is_exact_in_its_logarithm():
    grid = sparse_grid(stats.lognorm(2.0, scale=math.e), 2)
    assert grid.integrate(lambda x: (np.log(x[:, 0]) - 1) ** 4) == pytest.approx(48)


@pytest.mark.parametrize(
    "distribution", [stats.cauchy(), stats.t(3), stats.t(5), stats.pareto(4.5)]
)
def test_missing_moments_are_reported_with_truncation_as_the_way_out(distribution):
    with pytest.raises(MomentError, match="truncate"):
        sparse_grid(distribution, 3)


def test_the_moments_that_exist_are_used():
    assert moments(sparse_grid(stats.t(4), 2))[1][0, 0] == pytest.approx(2)


def test_equal_marginals_share_one_computation():
    first, second = as_joint([stats.weibull_min(2, 1, 3), stats.weibull_min(c=2.0)]).marginals
    assert first == second != as_joint(stats.weibull_min(2.1)).marginals[0]


def test_two_histograms_are_not_confused():
    pair = [stats.rv_histogram((counts, [0, 1, 2])) for counts in ([1, 3], [3, 1])]
    assert moments(sparse_grid(pair, 2))[0] == pytest.approx([1.25, 0.75])


@pytest.mark.parametrize(
    ("cov", "size"),
    [(COV, 5), (np.ones((2, 2)), 3), (np.diag([1e-14, 1e6]), 5), (np.diag([0.0, 2.0]), 3)],
)
def test_a_correlated_normal_has_its_covariance_and_one_dimension_per_rank(cov, size):
    grid = sparse_grid(stats.multivariate_normal([0, 2], cov, allow_singular=True), 2)
    assert len(grid) == size
    assert np.diag(moments(grid)[1]) == pytest.approx(np.diag(cov), rel=1e-9, abs=1e-25)
    assert moments(grid)[1] == pytest.approx(cov)


def test_a_multivariate_log_normal_has_its_closed_form_moments():
    mean, cov = moments(sparse_grid(MultivariateLogNormal([0, 1], COV), 5))
    exact = np.exp([0, 1] + np.diag(COV) / 2)
    assert mean == pytest.approx(exact, rel=1e-9)
    assert cov == pytest.approx(np.outer(exact, exact) * np.expm1(COV), rel=1e-6)


def test_a_gaussian_copula_has_spearmans_correlation():
    copula = GaussianCopula([stats.uniform(), stats.expon()], [[1, 0.6], [0.6, 1]])
    value = sparse_grid(copula, 5).integrate(lambda x: x[:, 0] * -np.expm1(-x[:, 1]))
    assert 12 * value - 3 == pytest.approx(6 / np.pi * np.arcsin(0.3), abs=1e-3)


@pytest.mark.parametrize(
    ("inner", "cov"),
    [
        ([stats.expon(), stats.uniform(0.5, 1)], np.diag([1, 1 / 12])),
        (stats.multivariate_normal([1, 1], COV), COV),
    ],
)
def test_an_affine_map_moves_mean_and_covariance(inner, cov):
    matrix = np.array([[1, 2], [0, 3], [4, -1]])
    found = moments(sparse_grid(Affine(inner, matrix, [1, 0, 0]), 2))
    assert found[0] == pytest.approx([4, 3, 3])
    assert found[1] == pytest.approx(matrix @ cov @ matrix.T)


def test_a_users_map_turns_a_square_into_a_disc():
    def polar(x):
        return np.sqrt(x[:, :1]) * np.column_stack([np.cos(x[:, 1]), np.sin(x[:, 1])])

    disc = Mapped([stats.uniform(), stats.uniform(0, 2 * np.pi)], polar)
    assert sparse_grid(disc, 5).integrate(lambda x: x[:, 0] ** 2) == pytest.approx(0.25)


def test_moments_give_the_rule_of_the_distribution_that_has_them():
    given = Moments([math.factorial(k) for k in range(1, 16)], support=(0, math.inf))
    ours, exact = sparse_grid(given, 3), sparse_grid(stats.expon(), 3)
    assert ours.nodes == pytest.approx(exact.nodes)
    assert sparse_grid(Moments([0, 1, 0, 3, 0]), 3).integrate(
        lambda x: x[:, 0] ** 4
    ) == pytest.approx(3)


def test_discrete_variables_are_enumerated_around_the_continuous_grid():
    data = Empirical([[1, 10], [2, 30], [1, 10]], weights=[1, 2, 1])
    grid = sparse_grid([stats.norm(1, 1), data, stats.bernoulli(0.2)], 2)
    assert len(grid) == 3 * 2 * 2
    value = grid.integrate(lambda x: x[:, 0] ** 2 * x[:, 1] * x[:, 2] * np.exp(x[:, 3]))
    assert value == pytest.approx(2 * 35 * (0.8 + 0.2 * math.e))


def test_an_infinite_discrete_distribution_is_sampled_in_whole_numbers():
    nodes = sample(stats.poisson(3), 4096).nodes
    assert nodes.mean() == pytest.approx(3, abs=0.01) and (nodes % 1 == 0).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: stats.norm(np.nan, 1), "invalid"),
        (lambda: stats.norm(0, -1), "invalid"),
        (lambda: stats.norm(0, np.inf), "invalid"),
        (lambda: stats.beta(-1, 2), "invalid"),
        (lambda: stats.Normal(mu=0, sigma=-1), "invalid"),
        (lambda: stats.gamma, "lacks its parameters"),
        (lambda: stats.wishart(3, np.eye(2)), "not a distribution"),
        (lambda: "3.0", "not a distribution"),
        (lambda: [], "empty"),
        (lambda: stats.multivariate_normal([np.nan, 0], COV), "finite"),
        (lambda: stats.multivariate_normal([0, 0], [[1, 0.9], [0.1, 1]]), "symmetric"),
        (lambda: MultivariateLogNormal([0, 0], [[1, 2], [2, 1]]), "semidefinite"),
        (lambda: MultivariateLogNormal([0], COV), "shape"),
        (lambda: GaussianCopula([stats.norm()] * 2, COV), "diagonal"),
        (lambda: Affine(stats.norm(), [[1, 2]]), "column"),
        (lambda: Mapped(stats.norm(), lambda x: x[:1]), "one row"),
        (lambda: Mapped(stats.norm(), np.log), "NaN"),
        (lambda: Moments([1, 0.5, 1]), "order 2"),
        (lambda: Moments([0, 1]), "gives 2 moments"),
        (lambda: Moments([0, 1, 0], support=(0, 5)), "support"),
        (lambda: Empirical([1, 2], [1, -1]), "negative"),
        (lambda: Empirical([1, np.nan]), "finite"),
    ],
)
def test_a_bad_distribution_is_refused(make, message):
    with pytest.raises(SparseGridError, match=message):
        _ = sparse_grid(make(), 2).nodes
