import numpy as np
import pytest
from scipy import special, stats

from benchmarks.problems import SHAPES
from pyomo_sparsegrid import SparseGridError, sparse_grid
from pyomo_sparsegrid.quadrature.distributions.marginals import Beta
from pyomo_sparsegrid.quadrature.rules.patterson import nested_rules, prescribed_rules
from pyomo_sparsegrid.quadrature.rules.sequences import rule_at
from pyomo_sparsegrid.quadrature.rules.tables import SEQUENCES, tabulated_rules


@pytest.mark.parametrize("marginal", SEQUENCES)
def test_the_generator_reproduces_the_tables(marginal):
    fresh = prescribed_rules(marginal, SEQUENCES[marginal][1])
    for new, stored in zip(fresh, tabulated_rules(marginal), strict=True):
        assert new.nodes == pytest.approx(stored.nodes, rel=1e-15, abs=1e-40)
        assert new.weights == pytest.approx(stored.weights, rel=1e-15, abs=0)


def test_the_general_search_finds_gkp_and_genz_keister():
    found = [[(len(r.nodes), r.degree) for r in nested_rules(each)] for each in SEQUENCES]
    assert found[0] == [(1, 1), (3, 5), (7, 11), (15, 23), (31, 47)]
    assert found[1] == [(1, 1), (3, 5), (9, 15), (19, 29), (35, 51)]


@pytest.mark.parametrize("level", range(2, 9))
def test_gkp_integrates_legendre_polynomials_to_its_degree(level):
    grid = sparse_grid(stats.uniform(-1, 2), level, "gkp")
    degrees = np.arange(1, 3 * 2 ** (level - 1))
    assert abs(grid.integrate(lambda x: special.eval_legendre(degrees, x))).max() < 1e-13


@pytest.mark.parametrize("a", SHAPES)
@pytest.mark.parametrize("b", SHAPES)
def test_beta_sequences_are_nested_inside_the_support_and_reach_degree_40(a, b):
    before, level, degree = set(), 0, 0
    while degree < 40:
        level += 1
        rule = rule_at(Beta(a, b), "patterson", level)
        nodes, degree = set(rule.nodes), rule.degree
        assert before < nodes and len(nodes) == len(rule.nodes)
        assert min(nodes) >= 0 and max(nodes) <= 1
        for k in range(1, degree + 1):
            values = special.eval_jacobi(k, b - 1, a - 1, 2 * rule.nodes - 1)
            assert abs(rule.weights @ values) < 1e-11 * max(1, abs(values).max())
        before = nodes


def test_a_density_gives_the_same_rules_as_its_closed_form():
    numerical = stats.make_distribution(stats.beta)(a=2.0, b=5.0)
    for level in (2, 3, 4):
        ours, exact = sparse_grid(numerical, level), sparse_grid(stats.beta(2, 5), level)
        assert ours.nodes == pytest.approx(exact.nodes, abs=1e-9)
        assert ours.weights == pytest.approx(exact.weights, abs=1e-9)


@pytest.mark.parametrize(
    ("distribution", "rule", "roots"),
    [
        (stats.norm(), "gauss_hermite", special.roots_hermitenorm),
        (stats.uniform(-1, 2), "gauss_legendre", special.roots_legendre),
        (stats.gamma(3.5), "gauss", lambda n: special.roots_genlaguerre(n, 2.5)),
        (stats.beta(2, 0.5, -1, 2), "gauss", lambda n: special.roots_jacobi(n, -0.5, 1)),
    ],
)
def test_gauss_rules_agree_with_scipy(distribution, rule, roots):
    grid, (nodes, weights) = sparse_grid(distribution, 12, rule), roots(12)
    order = np.argsort(grid.nodes[:, 0])
    assert grid.nodes[order, 0] == pytest.approx(nodes, abs=1e-12)
    assert grid.weights[order] == pytest.approx(weights / weights.sum(), rel=1e-9)


def test_auto_goes_on_where_a_named_sequence_says_that_it_ends():
    with pytest.raises(SparseGridError, match="end at level 5"):
        sparse_grid(stats.norm(), 6, "genz_keister")
    grid = sparse_grid(stats.norm(), 7)
    assert grid.integrate(lambda x: x[:, 0] ** 54) == pytest.approx(special.factorial2(53))


@pytest.mark.parametrize(
    ("rule", "value"),
    [("midpoint", 1 / 3 - 1 / 768), ("trapezoid", 1 / 3 + 1 / 384), ("rectangle", 35 / 128)],
)
def test_newton_cotes_rules_have_their_textbook_error(rule, value):
    assert sparse_grid(stats.uniform(), 4, rule).integrate(lambda x: x[:, 0] ** 2) == pytest.approx(
        value
    )


@pytest.mark.parametrize("rule", ["clenshaw_curtis", "trapezoid", "rectangle"])
def test_end_points_on_an_unbounded_support_are_refused(rule):
    with pytest.raises(SparseGridError, match="infinity"):
        sparse_grid(stats.norm(), 3, rule)


@pytest.mark.parametrize("rule", ["genz_keister", "simpson"])
def test_a_rule_that_does_not_apply_is_refused(rule):
    with pytest.raises(SparseGridError, match=rule):
        sparse_grid(stats.uniform(), 2, rule)


@pytest.mark.parametrize(
    "distribution", [stats.beta(5, 0.5), stats.beta(1.5, 1.5), stats.gamma(2), stats.weibull_min(2)]
)
def test_level_2_computed_alone_is_the_start_of_the_whole_sequence(distribution):
    small, large = (sparse_grid(distribution, level).nodes[:, 0] for level in (2, 3))
    assert set(small) < set(large)
