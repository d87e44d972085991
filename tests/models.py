"""Short ways to build, expand and solve the tests' models."""

import io

import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_sparsegrid import Expectation, SparseGridError

TIGHT = {"tol": 1e-11, "bound_relax_factor": 0.0}


def expand(m, **options):
    pyo.TransformationFactory("sparsegrid.expand").apply_to(m, **options)
    return m


def ipopt(m, **keywords):
    results = pyo.SolverFactory("sparsegrid.ipopt", backend="embedded").solve(m, **keywords)
    pyo.assert_optimal_termination(results)
    return results


def direct(m, **options):
    results = pyo.SolverFactory("sparsegrid").solve(m, **options)
    pyo.assert_optimal_termination(results)
    return results


def expanded(m, **options):
    return ipopt(expand(m, **options))


def on_a_copy(m, **options):
    return direct(m, solver="sparsegrid.ipopt", **options)


every_route = pytest.mark.parametrize("solve", [expanded, direct, on_a_copy])


def tracking(distribution=None):
    """Minimise E (x - d)^2. With d normal (2, 0.5), the minimum is 0.25, at x = 2."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.0)
    m.b = pyo.Block()
    m.b.d = pyo.Param(mutable=True)
    distribution = stats.norm(2, 0.5) if distribution is None else distribution
    m.e = Expectation(block=m.b, distribution={"d": distribution}, expr=(m.x - m.b.d) ** 2)
    m.obj = pyo.Objective(expr=m.e)
    return m


def blank(*names):
    """Return a model and its block `b`, which has these mutable Params."""
    m = pyo.ConcreteModel()
    m.b = pyo.Block()
    for name in names:
        m.b.add_component(name, pyo.Param(mutable=True, initialize=1))
    return m, m.b


def shop(demand):
    """Stock x, and make up what is missing later. `m.late` is the mean of that."""
    m, b = blank("d")
    m.x, b.y = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    b.cover = pyo.Constraint(expr=m.x + b.y >= b.d)
    m.late = Expectation(block=b, distribution={"d": demand}, expr=b.y)
    return m, b


def printed(m):
    stream = io.StringIO()
    for variable in m.component_data_objects(pyo.Var):
        variable.stale = True  # A solve of any model in the process changes this flag.
    m.pprint(stream)
    return stream.getvalue()


def assert_refused(m, message, error=SparseGridError, **options):
    """Both the transformation and the solver raise, and leave the model as it was."""
    printed(m)  # Printing a bound adds a member to the unset Param in it.
    before = printed(m)
    for attempt in (expand, direct):
        with pytest.raises(error, match=message):
            attempt(m, **(options or {"level": 2}))
        assert printed(m) == before
