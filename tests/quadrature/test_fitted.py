import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from tests.models import direct, tracking

RNG = np.random.default_rng(0)
DRAWS, CLOUD = RNG.gamma(2, size=200), RNG.normal(size=(3, 40)) * [[1], [2], [3]] + 5
SHAPE = np.array([[2, 0.5], [0.5, 1]])


def moments(q):
    mean = q.weights @ q.nodes
    return mean, (q.nodes - mean).T * q.weights @ (q.nodes - mean)


def kde(data, weights=None):
    estimate = stats.gaussian_kde(data, weights=weights)
    spread = np.cov(estimate.dataset, aweights=estimate.weights, bias=True)
    return estimate, estimate.dataset @ estimate.weights, spread + estimate.covariance


def own(distribution):
    return (
        distribution,
        distribution.mean(),
        (getattr(distribution, "var", None) or distribution.variance)(),
    )


def histogram():
    counts, edges = np.histogram(DRAWS, 8)
    middles, shares = (edges[1:] + edges[:-1]) / 2, counts / 200
    mean = shares @ middles
    return (
        stats.rv_histogram((counts, edges)),
        mean,
        shares @ (middles - mean) ** 2 + np.diff(edges)[0] ** 2 / 12,
    )


CASES = {
    "kde": lambda: kde(DRAWS),
    "weighted kde": lambda: kde(np.append(DRAWS, DRAWS + 300), np.arange(400) + 1),
    "kde in three dimensions": lambda: kde(CLOUD),
    "histogram": histogram,
    "t": lambda: (stats.multivariate_t([1, 2], SHAPE, df=12), [1, 2], SHAPE * 1.2),
    "dirichlet": lambda: (d := stats.dirichlet([2, 3, 5]), d.mean(), d.cov()),
    "multinomial": lambda: (d := stats.multinomial(6, [0.2, 0.3, 0.5]), d.mean(), d.cov()),
    "mixture": lambda: own(
        stats.Mixture(
            [stats.Normal(mu=-50, sigma=0.1), stats.Uniform(a=3, b=4)], weights=[0.01, 0.99]
        )
    ),
    "poisson": lambda: own(stats.poisson(3)),
    "rare poisson": lambda: own(stats.poisson(0.02)),
    "large poisson": lambda: own(stats.poisson(1e6)),
    "negative binomial": lambda: own(stats.nbinom(3, 0.2)),
    "geometric": lambda: own(stats.geom(0.3)),
    "skellam": lambda: own(stats.skellam(3, 2)),
    "constant": lambda: ([2.5, stats.norm(1, 0)], [2.5, 1], np.zeros((2, 2))),
}
if hasattr(stats, "poisson_binom"):
    CASES["poisson_binom"] = lambda: (stats.poisson_binom([0.1, 0.5, 0.8]), 1.4, 0.5)


@pytest.mark.parametrize("name", CASES)
def test_grids_and_samples_have_the_closed_form_moments(name):
    distribution, mean, cov = CASES[name]()
    size = np.max(cov)
    found = moments(sg.sparse_grid(distribution, 3))
    assert found[0] == approx(np.ravel(mean), rel=1e-8) and found[1] == approx(
        np.atleast_2d(cov), abs=1e-8 * size
    )
    found = moments(sg.sample(distribution, 2**14))
    assert found[0] == approx(np.ravel(mean), abs=5e-3 * size**0.5 + 1e-12)
    assert found[1] == approx(np.atleast_2d(cov), abs=2e-2 * size + 1e-12)


def test_a_large_multinomial_is_sampled():
    counts = stats.multinomial(500, [0.1, 0.2, 0.3, 0.4])
    q = sg.sample(counts, 4096)
    assert (q.nodes.sum(axis=1) == 500).all() and moments(q)[1] == approx(counts.cov(), abs=1)


@pytest.mark.parametrize("rate", [0.3, 4, 200])
def test_a_smooth_model_of_a_poisson_count_reaches_seven_digits(rate):
    m = tracking(stats.poisson(rate))
    m.e.set_value(m.x**2 + pyo.exp(-m.b.d / (1 + rate)))
    direct(m, rtol=1e-7)
    assert pyo.value(m.obj) == approx(math.exp(rate * math.expm1(-1 / (1 + rate))), rel=1e-7)
    assert len(m.e.quadrature) < 40


def test_recourse_meets_whole_counts():
    m = tracking(stats.poisson(4))
    m.b.y = pyo.Var(bounds=(0, None))
    m.b.c = pyo.Constraint(expr=m.x + m.b.y >= m.b.d)
    m.e.set_value(m.x + 4 * m.b.y)
    direct(m)
    assert m.x.value == approx(stats.poisson(4).ppf(0.75)) and not (m.e.quadrature.nodes % 1).any()


@pytest.mark.parametrize(
    ("distribution", "variance"), [(stats.t(6), 1.5), (stats.t(3), 3), (stats.pareto(4), 2 / 9)]
)
def test_heavy_tails_converge_where_the_moments_needed_exist(distribution, variance):
    m = tracking(distribution)
    direct(m)
    assert pyo.value(m.obj) == approx(variance, rel=1e-6)


@pytest.mark.parametrize("rounded", [np.float32, lambda c: c.round(2), lambda c: c.round(4)])
def test_a_correlation_matrix_is_valid_up_to_its_rounding(rounded):
    exact = np.corrcoef(np.random.default_rng(1).normal(size=(8, 5)))  # Its rank is four.
    q = sg.sparse_grid(sg.GaussianCopula([stats.norm()] * 8, rounded(exact)), 2)
    assert moments(q)[1] == approx(exact, abs=0.02) and np.diag(moments(q)[1]) == approx(1)


def test_a_matrix_that_rounding_cannot_explain_is_refused():
    with pytest.raises(sg.SparseGridError, match="semidefinite"):
        sg.GaussianCopula([stats.norm()] * 3, [[1, 0.9, 0.9], [0.9, 1, 0.5], [0.9, 0.5, 1]])


@pytest.mark.parametrize(
    ("function", "method"),
    [
        (lambda v: np.minimum(v**3, 12**3) / 1e3, "sobol"),
        (lambda v: np.where(v > 20, 0, v), "sobol"),
        (lambda v: np.maximum(v - 3, 0) ** 2 / 50, "sobol"),
        (lambda v: np.tanh(v / 4), "sparse"),
        (lambda v: np.exp(np.sqrt(v)), "sparse"),
    ],
)
def test_a_kink_in_a_map_is_seen(function, method):
    wind = stats.weibull_min(2, scale=8)
    m = tracking(sg.Mapped(wind, function))
    assert direct(m, tol=3e-3).history[0].method == method
    assert m.x.value == approx(
        wind.expect(lambda v: float(function(np.array(v))), limit=200), rel=2e-3
    )
