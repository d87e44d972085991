"""A scenario's optimality conditions, in any algebra: as graphs, or as CasADi vectors."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

_T = TypeVar("_T", bound=Any)


def lagrangian_of(
    cost: _T,
    equations: Iterable[tuple[_T, _T]],
    slacks: Iterable[tuple[_T, _T]],
    add: Callable[[list[_T]], _T],
) -> _T:
    """Each equation and each inequality's slack comes with its multiplier."""
    terms = [multiplier * equation for equation, multiplier in equations]
    terms += [-multiplier * slack for slack, multiplier in slacks]
    return add([cost, *terms])


def complementarity(slack: _T, multiplier: _T, barrier: _T | float, sqrt: Callable[[_T], _T]) -> _T:
    """Return what is zero exactly if both are positive and their product is `barrier`.

    Unlike the product itself, Newton's method handles it well (Kanzow, 1996).
    """
    return cast(_T, multiplier + slack - sqrt(multiplier**2 + slack**2 + 2 * barrier))
