import math
import pickle
from pathlib import Path

import pyomo.environ as pyo
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from tests.models import blank, direct


def test_distributions_and_a_grid_pickled_by_the_first_release_still_work():
    distributions, grid = pickle.loads(Path(__file__).with_name("released.pickle").read_bytes())
    grids = [grid, *(sg.sparse_grid(each, 3) for each in distributions)]
    squares = [each.integrate(lambda x: x**2).tolist() for each in grids]
    assert squares == [approx(each, rel=1e-3) for each in ([5, 20], [5, 20], [5, 24], [5, 17])]


def test_a_count_in_the_first_releases_state_gets_rules():
    counts = sg.Affine(stats.poisson(3), [[2]])
    (marginal,) = counts._factor.marginals
    for name in ("bounds", "key", "pmf"):
        del vars(marginal)[name]
    grid = sg.sparse_grid(pickle.loads(pickle.dumps(counts)), 2)
    assert grid.integrate(lambda x: x[:, 0] ** 2) == approx(48)


def test_what_the_second_release_pickled_keeps_its_means_and_its_labels():
    stored = pickle.loads(Path(__file__).with_name("second_release.pickle").read_bytes())
    means = {
        "Empirical": [2.5, 5.5],
        "Affine": [6, 6.5],
        "Mapped": [math.exp(0.5)],
        "Moments": [1],
        "MultivariateLogNormal": [math.exp(0.5)] * 2,
        "GaussianCopula": [1, 2],
        "grid": [math.gamma(1.5), 0, 2],
        "sample": sg.sample(stats.norm(), 8).nodes.mean(axis=0),
    }
    for name, item in stored.items():
        rule = item if isinstance(item, sg.Quadrature) else sg.sparse_grid(item, 3)
        assert rule.integrate(lambda x: x) == approx(means[name], abs=1e-7)
    m, b = blank("b", "a")
    m.x = pyo.Var()
    m.e = sg.Expectation(block=b, distribution=stored["Empirical"], expr=(m.x - b.a) ** 2 + b.b)
    m.obj = pyo.Objective(expr=m.e)
    direct(m)
    assert m.x.value == approx(2.5)
