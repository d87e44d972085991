import math
import pickle
import subprocess
import sys
from collections import defaultdict
from itertools import product

import chaospy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.problems import arcsine_returns, mixed_returns
from pyomo_sparsegrid import Quadrature, ScenarioLimitError, SparseGridError, sparse_grid

UNIFORM = stats.uniform()

# Chen, Mehrotra and Papp (2012), Table 1, from level 2.
COUNTS = {
    3: [7, 31, 111, 351, 1023, 2815],
    5: [11, 71, 351, 1471, 5503, 18943],
    10: [21, 241, 2001, 13441, 77505],
    20: [41, 881, 13201, 154881],
    50: [101, 5201, 182001],
    200: [401, 80801],
}

# Each with its raw moments in closed form.
FAMILIES = [
    (stats.norm, (), lambda k: 0 if k % 2 else math.prod(range(k - 1, 0, -2))),
    (stats.uniform, (), lambda k: 1 / (k + 1)),
    (stats.beta, (0.5, 5), lambda k: math.prod((0.5 + i) / (5.5 + i) for i in range(k))),
    (stats.gamma, (2.5,), lambda k: math.gamma(2.5 + k) / math.gamma(2.5)),
    (stats.weibull_min, (1.7,), lambda k: math.gamma(1 + k / 1.7)),
    (stats.laplace, (), lambda k: 0 if k % 2 else math.factorial(k)),
    (stats.triang, (1.0,), lambda k: 2 / (k + 2)),
    (stats.pareto, (30,), lambda k: 30 / (30 - k)),
]


@pytest.mark.parametrize("n", COUNTS)
def test_node_counts_match_the_paper(n):
    sizes = [len(sparse_grid([UNIFORM] * n, 2 + i, "gkp")) for i in range(len(COUNTS[n]))]
    assert sizes == COUNTS[n]


def test_the_papers_figure_has_129_nodes():
    assert len(sparse_grid([UNIFORM] * 2, 5)) == 129


def test_patterson_grids_are_within_two_percent_of_the_papers():
    for returns, sizes in ((arcsine_returns(), (201, 20401)), (mixed_returns(), (341, 58331))):
        for level, size in zip((2, 3), sizes, strict=True):
            assert len(sparse_grid(returns, level)) <= 1.02 * size


@given(
    st.lists(
        st.tuples(st.sampled_from(FAMILIES), st.floats(-5, 5), st.integers(-6, 6)),
        min_size=1,
        max_size=4,
    ),
    st.integers(1, 5),
    st.sampled_from(["auto", "gauss"]),
)
def test_level_q_is_exact_to_degree_2q_minus_1(marginals, level, rule):
    scales = np.array([10.0**power for _, _, power in marginals])
    locs = scales * [loc for _, loc, _ in marginals]
    families = [family for family, _, _ in marginals]
    frozen = [f(*shapes, a, b) for (f, shapes, _), a, b in zip(families, locs, scales, strict=True)]
    grid = sparse_grid(frozen, level, rule)
    z = (grid.nodes - locs) / scales
    for powers in product(range(2 * level), repeat=len(frozen)):
        if sum(powers) < 2 * level:
            values = (z**powers).prod(axis=1)
            exact = math.prod(moment(k) for (_, _, moment), k in zip(families, powers, strict=True))
            assert abs(grid.weights @ values - exact) <= 1e-10 * (
                1 + abs(grid.weights) @ abs(values)
            )


def test_degree_2q_is_not_exact():
    grid = sparse_grid([stats.norm()] * 3, 3)
    assert abs(grid.integrate(lambda x: (x**2).prod(axis=1)) - 1) > 0.5


@pytest.mark.parametrize(
    ("ours", "theirs", "rule", "their_rule"),
    [
        (UNIFORM, chaospy.Uniform(0, 1), "gkp", "patterson"),
        (UNIFORM, chaospy.Uniform(0, 1), "clenshaw_curtis", "clenshaw_curtis"),
        (stats.norm(), chaospy.Normal(0, 1), "genz_keister", "genz_keister_18"),
        (stats.gamma(2), chaospy.Gamma(2), "gauss", "gaussian"),
    ],
)
def test_nodes_and_weights_agree_with_chaospy(ours, theirs, rule, their_rule):
    def table(nodes, weights):
        merged = defaultdict(float)
        for node, weight in zip(nodes, weights, strict=True):
            merged[tuple(np.round(node, 7) + 0.0)] += weight
        return {node: weight for node, weight in merged.items() if abs(weight) > 1e-11}

    level = 3 if rule == "genz_keister" else 4
    nodes, weights = chaospy.generate_quadrature(
        level - 1, chaospy.Iid(theirs, 3), rule=their_rule, sparse=True, growth=rule != "gauss"
    )
    grid = sparse_grid([ours] * 3, level, rule)
    assert table(grid.nodes, grid.weights) == pytest.approx(table(nodes.T, weights), abs=1e-10)


def test_a_weight_that_is_zero_in_exact_arithmetic_is_zero():
    grid = sparse_grid([stats.norm()] * 3, 2)
    assert (len(grid), grid.weights.min()) == (7, 0.0)


def test_each_dimension_can_have_its_own_level_and_rule():
    grid = sparse_grid([UNIFORM, stats.norm(), UNIFORM], [4, 2, 1], ["gkp", "gauss", "auto"])
    assert [len(set(column)) for column in grid.nodes.T] == [15, 3, 1]
    value = grid.integrate(lambda x: x[:, 0] ** 4 * x[:, 1] ** 2 * x[:, 2])
    assert value == pytest.approx(0.1, rel=1e-13)


def test_two_million_nodes_are_integrated_without_a_table():
    grid = sparse_grid([UNIFORM] * 1000, 3)
    assert len(grid) == 2_004_001
    with pytest.raises(ScenarioLimitError, match="integrate"):
        _ = grid.nodes


def test_batches_do_not_change_a_vector_integral():
    grid = sparse_grid([stats.norm(1, 2)] * 4, 3)
    assert grid.integrate(lambda x: x**2, batch_size=7) == pytest.approx([5] * 4)


@pytest.mark.parametrize(("n", "level"), [(1000, 10), (3, 10**9), (10**4, 500), (30, 9)])
def test_an_enormous_grid_is_refused(n, level):
    with pytest.raises(ScenarioLimitError):
        sparse_grid([UNIFORM] * n, level)


@pytest.mark.parametrize("level", [0, -1, 2.5, True, "3", [2, 2, 2]])
def test_a_bad_level_is_refused(level):
    with pytest.raises(SparseGridError, match="level"):
        sparse_grid([UNIFORM] * 2, level)


@pytest.mark.parametrize(
    ("nodes", "weights"),
    [([1, 2], [0.5, 0.6]), ([1, np.nan], [0.5, 0.5]), ([1, 2], [1.0]), ([], []), (["a"], [1])],
)
def test_a_bad_quadrature_is_refused(nodes, weights):
    with pytest.raises(SparseGridError, match="Quadrature"):
        Quadrature(nodes, weights)


@pytest.mark.parametrize("f", [lambda x: 1.0, lambda x: x[:, 0] * np.nan])
def test_a_bad_integrand_is_refused(f):
    with pytest.raises(SparseGridError, match="integrand"):
        sparse_grid(UNIFORM, 2).integrate(f)


def test_a_quadrature_is_read_only_and_survives_pickling():
    grid = sparse_grid([stats.lognorm(0.3), stats.weibull_min(2)], 3)
    copy = pickle.loads(pickle.dumps(grid))
    assert np.array_equal(copy.nodes, grid.nodes)
    for array in (copy.nodes, copy.weights):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def test_grids_work_without_pyomo():
    code = (
        "import sys; sys.modules['pyomo'] = None; from scipy import stats; "
        "from pyomo_sparsegrid import sparse_grid; print(len(sparse_grid(stats.norm(), 3)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "9"
