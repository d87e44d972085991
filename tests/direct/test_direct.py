import logging

import pyomo.environ as pyo
import pytest
from pyomo.opt import TerminationCondition
from scipy import stats

from benchmarks import problems
from pyomo_sparsegrid import SparseGridError
from tests.models import direct, expand, printed, tracking


def test_the_model_can_be_changed_and_solved_again():
    m = tracking()
    m.b.shift = pyo.Param(mutable=True, initialize=0)
    m.e.set_value((m.x - m.b.d - m.b.shift) ** 2)
    before = set(m.component_map())
    for shift in (0, 3):
        m.b.shift = shift
        direct(m, level=2)
        assert (m.x.value, pyo.value(m.obj)) == pytest.approx((2 + shift, 0.25))
    m.x.value = 6
    assert pyo.value(m.obj) == pytest.approx(1.25) and set(m.component_map()) == before
    assert len(expand(m, level=3).e.quadrature) == 9


@pytest.mark.parametrize(
    ("options", "route", "message"),
    [({}, "vectorised", "together"), ({"solver": "highs"}, "expanded", "Expanding a copy")],
)
def test_the_route_is_logged(options, route, message, caplog):
    with caplog.at_level(logging.INFO, "pyomo_sparsegrid"):
        assert direct(problems.farmer(three_scenarios=True), **options).route == route
    assert message in caplog.text


@pytest.mark.parametrize("solver", [None, "sparsegrid.ipopt"])
@pytest.mark.parametrize("options", [{"level": 2}, {"tol": 1e-6}])
def test_a_failed_solve_keeps_the_earlier_values(solver, options):
    m = problems.reactor()
    direct(m, level=3)
    m.impossible = pyo.Constraint(expr=m.e >= 5)
    before, value = printed(m), pyo.value(m.obj)
    results = pyo.SolverFactory("sparsegrid").solve(m, solver=solver, **options)
    assert results.solver.termination_condition == TerminationCondition.infeasible
    assert (printed(m), pyo.value(m.obj), m.e.quadrature.level) == (before, value, 3)


def test_a_sample_of_many_parameters_takes_the_dense_path():
    first, second = (problems.utility(stats.beta(2, 2), count=30) for _ in range(2))
    direct(first, size=64)
    direct(second, size=64, solver=pyo.SolverFactory("sparsegrid.ipopt", executable="pounce"))
    assert pyo.value(first.obj) == pytest.approx(pyo.value(second.obj), abs=1e-9)


def test_an_external_function_of_the_parameters_alone_is_data():
    m = tracking()
    m.f = pyo.ExternalFunction(lambda d: d**2)
    m.e.set_value((m.x - m.f(m.b.d)) ** 2)
    direct(m, level=2)
    assert m.x.value == pytest.approx(4.25)


def test_misuse_is_refused():
    with pytest.raises(SparseGridError, match="already expanded"):
        direct(expand(tracking()))
    with pytest.raises(SparseGridError, match="tol chooses"):
        direct(tracking(), tol=1e-6, level=2)
    with pytest.raises(SparseGridError, match="no Pyomo solver"):
        direct(tracking(), solver=3)
    m = tracking()
    m.x.domain = pyo.Integers
    direct(m, level=2)
    assert m.x.value == 2
