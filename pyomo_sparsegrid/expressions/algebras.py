"""The graph's operations on Pyomo expressions and on CasADi symbols."""

from functools import reduce

import casadi
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import (
    MaxExpression,
    MinExpression,
    NPV_Expr_ifExpression,
    NPV_MaxExpression,
    NPV_MinExpression,
)
from pyomo.core.expr.numvalue import is_potentially_variable

from pyomo_sparsegrid.expressions.graph import ARITHMETIC, SMOOTH_FUNCTIONS, Algebra
from pyomo_sparsegrid.expressions.pyomo_types import Expression


def _extreme(args: tuple[Expression, ...], variable: type, constant: type) -> Expression:
    return (variable if any(map(is_potentially_variable, args)) else constant)(args)


def _branch(condition: Expression, first: Expression, second: Expression) -> Expression:
    """Pyomo's writers misread a truth value as a condition, and fail on one of Params alone."""
    if type(condition) in native_types:
        return first if condition else second
    if not any(map(is_potentially_variable, (condition, first, second))):
        return NPV_Expr_ifExpression((condition, first, second))
    if not condition.is_potentially_variable():
        holds = pyo.Expression(expr=pyo.Expr_if(condition, 1, 0))
        holds.construct()
        condition = holds >= 0.5
    return pyo.Expr_if(condition, first, second)


PYOMO: Algebra = {
    **ARITHMETIC,
    **{name: getattr(pyo, name) for name in (*SMOOTH_FUNCTIONS, "ceil", "floor")},
    "sum": lambda *terms: sum(terms[1:], terms[0]),
    "abs": abs,
    "if": _branch,
    "max": lambda *args: _extreme(args, MaxExpression, NPV_MaxExpression),
    "min": lambda *args: _extreme(args, MinExpression, NPV_MinExpression),
    "external": lambda *args: args[-1](*args[:-1]),
}

CASADI: Algebra = {
    **ARITHMETIC,
    **{name: getattr(casadi, name) for name in (*SMOOTH_FUNCTIONS, "ceil", "floor")},
    "abs": casadi.fabs,
    "if": casadi.if_else,
    "max": lambda *args: reduce(casadi.fmax, args),
    "min": lambda *args: reduce(casadi.fmin, args),
}
