import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from pyomo_sparsegrid.backends.active_set import solve_by_active_set
from pyomo_sparsegrid.backends.ipopt_tolerances import solve_accurately
from pyomo_sparsegrid.expressions.point import LOADED
from pyomo_sparsegrid.programs.model import ModelCompiler


def program_of(m):
    parts = (list(m.component_data_objects(kind)) for kind in (pyo.Objective, pyo.Constraint))
    compiler = ModelCompiler(m, *parts, LOADED, statistics=False)
    compiler.finish()
    return compiler.assembler.program()


def scalar(objective, bounds, start):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds, initialize=start)
    m.obj = pyo.Objective(expr=objective(m.x))
    return solve_by_active_set(program_of(m))


def convex(seed):
    """Zero is feasible. The variables and the objective have units of many sizes."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    n = int(rng.integers(3, 9))
    units, limits = 10.0 ** rng.integers(-1, 2, n), rng.uniform(0.2, 2, (2, n))
    m.x = pyo.Var(range(n), bounds=lambda _, i: (-limits[0, i] * units[i], limits[1, i] * units[i]))
    y = [m.x[i] / units[i] for i in range(n)]

    def form():
        return sum(float(c) * each for c, each in zip(rng.normal(size=n), y, strict=True))

    squares = sum((each - rng.normal()) ** 2 for each in y) + form() ** 2 + pyo.exp(form() / 3)
    m.obj = pyo.Objective(expr=10.0 ** rng.integers(0, 4) * squares)
    m.ball = pyo.Constraint(expr=sum(each**2 for each in y) <= rng.uniform(0.5, 6))
    m.slab = pyo.Constraint(expr=(-rng.uniform(), form(), rng.uniform()))
    m.plane = pyo.Constraint(expr=form() == 0)
    return program_of(m)


def test_points_and_multipliers_are_ipopts():
    solved = 0
    for program in map(convex, range(40)):
        if found := solve_by_active_set(program):
            solved, other = solved + 1, solve_accurately(program, {})
            assert found.objective == approx(other.objective, rel=1e-9)
            assert found.z == approx(other.z, abs=1e-7)
            size = 1e-6 * abs(other.objective)
            assert found.multipliers == approx(other.multipliers, abs=size)
            assert found.bound_multipliers == approx(other.bound_multipliers, abs=size)
    assert solved >= 25


@pytest.mark.parametrize("bounds", [(-1, 1), (0, 1), (-1, 0)])
def test_a_maximum_is_no_answer_even_at_a_bound(bounds):
    assert scalar(lambda x: 1e-12 * x * np.sign(sum(bounds)) - x**2, bounds, 0) is None


@pytest.mark.parametrize("start", [-0.3, 0.1, 0.6])
def test_a_concave_cost_is_followed_downhill_to_a_bound(start):
    assert scalar(lambda x: -(x**2), (-1, 2), start).z == approx(2 if start > 0 else -1)


def test_a_jump_to_a_worse_valley_is_no_answer():
    assert scalar(lambda x: -pyo.cos(x) + x**2 / 35, (None, None), 1.5) is None
    assert scalar(lambda x: -pyo.cos(x) + x**2 / 35, (None, None), 1).z == approx(0)


@pytest.mark.parametrize("slope", [0, 1])
def test_a_bound_is_approached_and_not_touched(slope):
    assert 0 < scalar(lambda x: x**2 + slope * x, (0, 1), 0).z[0] < 1e-12


def test_a_tiny_variable_gets_its_digits():
    found = scalar(lambda x: pyo.exp(1e10 * x) - 2e10 * x, (None, None), 0)
    assert found.z[0] * 1e10 == approx(np.log(2), rel=1e-8)
