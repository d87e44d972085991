"""Pyomo's forms of the numeric functions of Python, `math` and NumPy."""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import NPV_Expr_ifExpression, is_potentially_variable

from pyomo_sparsegrid.expressions.pyomo_types import Expression

Twin = Callable[..., Expression]

_MOST_ITEMS = 200  # Of a maximum. Its expression grows with the square of their number.


def _choice(test: Expression, yes: Expression, no: Expression) -> Expression:
    """`Expr_if` would count as variable, whatever it reads, so nothing could be traced past it."""
    if isinstance(test, bool | np.bool_):
        return yes if test else no
    is_data = not any(map(is_potentially_variable, (test, yes, no)))
    return NPV_Expr_ifExpression((test, yes, no)) if is_data else pyo.Expr_if(test, yes, no)


def _larger(first: Expression, second: Expression) -> Expression:
    return _choice(first >= second, first, second)


def _smaller(first: Expression, second: Expression) -> Expression:
    return _choice(first <= second, first, second)


def _extreme(of_two: Twin) -> Twin:
    def of_many(*items: Expression) -> Expression:
        """Halves keep the expression shallow, since each choice states its two items twice."""
        if len(items) > _MOST_ITEMS:
            raise ValueError(f"it takes the extreme of more than {_MOST_ITEMS} items")
        if len(items) == 1:
            return items[0]
        half = len(items) // 2
        return of_two(of_many(*items[:half]), of_many(*items[half:]))

    return of_many


def _clipped(x: Expression, lower: Expression | None, upper: Expression | None) -> Expression:
    x = x if lower is None else _larger(x, lower)
    return x if upper is None else _smaller(x, upper)


def _log(x: Expression, base: Expression | None = None) -> Expression:
    return pyo.log(x) if base is None else pyo.log(x) / pyo.log(base)


def _length(*sides: Expression) -> Expression:
    return pyo.sqrt(sum(side**2 for side in sides))


def _rounded(x: Expression, digits: int | None = None) -> Expression:
    """A tie goes to the even neighbour, as in Python."""
    scaled = x * 10 ** (digits or 0)
    up = pyo.floor(scaled + 0.5)
    even = 2 * pyo.floor(scaled / 2 + 0.5)
    return _choice(up - scaled >= 0.5, even, up) / 10 ** (digits or 0)


def _interpolated(x: Expression, xs: Iterable[Expression], ys: Iterable[Expression]) -> Expression:
    points = list(zip(xs, ys, strict=True))
    rises = (
        (y1 - y0) / (x1 - x0) * (_clipped(x, x0, x1) - x0)
        for (x0, y0), (x1, y1) in pairwise(points)
    )
    return sum(rises, points[0][1])


def interpolated(x: Expression, xs: Iterable[Expression], ys: Iterable[Expression]) -> Expression:
    return np.frompyfunc(lambda each: _interpolated(each, xs, ys), 1, 1)(np.asarray(x, object))


_ALIKE = ("exp", "sqrt", "log10", "sin", "cos", "tan", "sinh", "cosh", "tanh", "floor", "ceil")
_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_SHARED: dict[str, Twin] = {
    **{name: getattr(pyo, name) for name in _ALIKE},
    "log": _log,
    "log2": lambda x: _log(x, 2),
    "log1p": lambda x: pyo.log(1 + x),
    "expm1": lambda x: pyo.exp(x) - 1,
    "fabs": abs,
    "hypot": _length,
    "radians": lambda x: x * (math.pi / 180),
    "degrees": lambda x: x * (180 / math.pi),
    "isnan": lambda x: False,
    "isinf": lambda x: False,
    "isfinite": lambda x: True,
}

# Each function that works on single numbers, or on each number of an array, and its twin.
OF_EACH: dict[object, Twin] = {
    **{getattr(module, name): twin for module in (math, np) for name, twin in _SHARED.items()},
    **{getattr(math, f"a{name}"): getattr(pyo, f"a{name}") for name in _INVERSES},
    **{getattr(np, f"arc{name}"): getattr(pyo, f"a{name}") for name in _INVERSES},
    math.pow: pow,
    np.deg2rad: _SHARED["radians"],
    np.rad2deg: _SHARED["degrees"],
    np.maximum: _larger,
    np.minimum: _smaller,
    np.clip: _clipped,
    np.where: _choice,
    np.round: _rounded,
    round: _rounded,
}
# Each function of all its arguments, or of all numbers in its only one.
OF_ALL: dict[object, Twin] = {
    **dict.fromkeys([max, np.max, np.amax], _extreme(_larger)),
    **dict.fromkeys([min, np.min, np.amin], _extreme(_smaller)),
    math.fsum: lambda *items: sum(items),
}
