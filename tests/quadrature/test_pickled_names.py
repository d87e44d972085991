import pickle
from pathlib import Path

from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg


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
