"""The solved model that the examples of several public functions start from."""

from collections.abc import Callable
from typing import Any, TypeVar

_F = TypeVar("_F", bound=Callable[..., Any])
_NEWSVENDOR = """\
>>> import pyomo.environ as pyo
    >>> import pyomo_sparsegrid as sg
    >>> m = pyo.ConcreteModel()
    >>> m.stock, m.day = pyo.Var(), pyo.Block()
    >>> m.day.demand, m.day.rush = pyo.Param(mutable=True), pyo.Var(bounds=(0, None))
    >>> m.day.cover = pyo.Constraint(expr=m.stock + m.day.rush >= m.day.demand)
    >>> demand = sg.Empirical([70, 100, 160])
    >>> m.cost = sg.Expectation(block=m.day, distribution=demand, expr=m.stock + 2 * m.day.rush)
    >>> m.obj = pyo.Objective(expr=m.cost)
    >>> results = pyo.SolverFactory("sparsegrid").solve(m)"""


def with_newsvendor(function: _F) -> _F:
    """Write the model in the place of ``{newsvendor}`` in the docstring."""
    if function.__doc__:
        indent = function.__doc__.split("{newsvendor}")[0].rsplit("\n", 1)[1]  # None from 3.13 on.
        function.__doc__ = function.__doc__.replace(
            "{newsvendor}", _NEWSVENDOR.replace("\n    ", "\n" + indent)
        )
    return function
