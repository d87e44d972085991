"""The published problems, against answers that no sparse grid produced."""

import shutil

import pyomo.environ as pyo
import pytest

from benchmarks import problems
from tests.models import direct, every_route, expand, ipopt

needs_data = pytest.mark.skipif(not problems.OR_LIBRARY.is_dir(), reason="no OR-Library files")


@every_route
def test_markowitz_is_exact_with_seven_scenarios(solve):
    m = problems.portfolio()
    solve(m, level=2)
    assert len(m.risk.quadrature) == 7
    assert pyo.value(m.obj) == pytest.approx(problems.MARKOWITZ, abs=1e-10)
    assert [x.value for x in m.x.values()] == pytest.approx(problems.MARKOWITZ_X, abs=1e-6)


@pytest.mark.parametrize("executable", ["pounce", "ipopt"])
def test_markowitz_through_an_nl_file(executable):
    if executable == "ipopt" and not shutil.which("ipopt"):
        pytest.skip("no ipopt executable")
    m = expand(problems.portfolio(), level=2)
    results = pyo.SolverFactory("sparsegrid.ipopt", executable=executable).solve(m)
    pyo.assert_optimal_termination(results)
    assert pyo.value(m.obj) == pytest.approx(problems.MARKOWITZ, abs=1e-10)


def test_the_transformed_gkp_column_of_the_papers_table_2():
    found = []
    for level in range(2, 8):
        m = problems.portfolio()
        direct(m, level=level, rule="gkp")
        found.append(pyo.value(m.obj))
    assert found == pytest.approx(
        [0.003091, 0.003674, 0.003769, 0.003783, 0.003785, 0.003785], abs=1e-6
    )


@needs_data
@pytest.mark.parametrize("point", [1, 500, 1000, 1500, 1999])
@every_route
def test_the_hang_seng_frontier(solve, point):
    mean, cov, frontier = problems.or_library(1)
    m = problems.portfolio(mean, cov, frontier[point, 0], fully_invested=True)
    solve(m, level=2)
    assert pyo.value(m.obj) == pytest.approx(frontier[point, 1], abs=1e-9)


@needs_data
@pytest.mark.parametrize("point", [100, 1900])
def test_the_nikkei_frontier(point):
    mean, cov, frontier = problems.or_library(5)
    m = problems.portfolio(mean, cov, frontier[point, 0], fully_invested=True)
    direct(m, level=2)
    assert pyo.value(m.obj) == pytest.approx(frontier[point, 1], abs=1e-9)


@every_route
def test_100_assets_at_level_2(solve):
    m = problems.utility(problems.arcsine_returns())
    solve(m, level=2)
    assert pyo.value(m.obj) == pytest.approx(problems.UTILITY_100, abs=2e-7)


@pytest.mark.parametrize("kind", problems.UTILITIES)
def test_160_assets_at_level_3_and_adaptively(kind):
    for options, most in (({"level": 3}, 59_497), ({"tol": 1e-9}, 2_900)):
        m = problems.utility(problems.mixed_returns(), kind)
        direct(m, **options)
        assert pyo.value(m.obj) == pytest.approx(problems.UTILITY_160[kind], abs=1e-9)
        assert len(m.e.quadrature) <= most


@every_route
def test_the_reactor_with_the_defaults(solve):
    m = problems.reactor()
    solve(m, level=3)
    assert pyo.value(m.obj) == pytest.approx(problems.REACTOR, abs=1e-7)
    assert m.tau.value == pytest.approx(problems.REACTOR_TAU, abs=1e-5)


def test_the_farmer_on_a_tensor_grid_with_ipopt_and_highs():
    first, second = (expand(problems.farmer(), method="tensor", level=8) for _ in range(2))
    ipopt(first)
    pyo.SolverFactory("highs").solve(second)
    assert pyo.value(first.obj) == pytest.approx(pyo.value(second.obj), rel=1e-9)
    assert pyo.value(first.obj) == pytest.approx(problems.FARMER, rel=5e-4)


def test_the_farmer_with_1024_sobol_points():
    m = problems.farmer()
    direct(m, method="sobol", size=1024, solver="highs")
    assert pyo.value(m.obj) == pytest.approx(problems.FARMER, rel=1e-4)


@every_route
def test_the_three_scenario_farmer_is_exact(solve):
    m = problems.farmer(three_scenarios=True)
    solve(m)
    assert pyo.value(m.obj) == pytest.approx(problems.FARMER_THREE, abs=1e-4)
    assert [each.value for each in m.acres.values()] == pytest.approx([170, 80, 250])


@pytest.mark.parametrize("alpha", problems.CVAR)
def test_cvar_with_the_default_sample(alpha):
    m = problems.cvar_portfolio(alpha)
    direct(m, level=3)
    assert m.tail.quadrature.method == "sobol"
    assert pyo.value(m.obj) == pytest.approx(problems.CVAR[alpha], rel=0.005)
