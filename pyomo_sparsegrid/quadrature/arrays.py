"""Array types, and the checks that turn a user's numbers into arrays."""

import datetime
import itertools
from contextlib import suppress
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pyomo_sparsegrid.errors import SparseGridError

TINY = 1e-300  # Keeps a divisor or a logarithm's argument off zero, and changes no other number.
HUGE = 1e300  # Stands for infinity where a difference of two must stay a number.
CANCELLED = 2e-15  # A sum of weights this far below its terms is zero but for rounding.

Array: TypeAlias = NDArray[Any]
Rows: TypeAlias = Array | slice  # Some rows of a table.


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def finite_array(values: Any, what: str) -> Array:
    """Return a read-only float copy of `values`, which the error calls `what`."""
    array = real_array(values, what)
    if array.size == 0:
        raise SparseGridError(f"{what} must not be empty.")
    for place in np.argwhere(~np.isfinite(np.atleast_1d(array)))[:1]:
        cause = "missing (NaN)" if np.isnan(np.atleast_1d(array)[tuple(place)]) else "infinite"
        raise SparseGridError(
            f"{what} must be finite, and {_where(values, place)} is {cause}. Replace or remove it."
        )
    return read_only(array)


def real_array(values: Any, what: str) -> Array:
    """Return a float copy. NumPy alone would read masks, dates and durations as numbers."""
    rows = values if isinstance(values, list | tuple) else ()
    try:
        if any(isinstance(row, np.ma.MaskedArray) for row in rows):
            values = np.ma.stack(rows)
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise SparseGridError(f"{what} must be an array of real numbers ({error}).") from None
    if np.ma.is_masked(values):
        place = np.argwhere(np.atleast_1d(np.ma.getmaskarray(values)))[0]
        raise SparseGridError(
            f"In {what}, {_where(values, place)} is masked. Remove it, as compressed() and "
            "np.ma.compress_rows do, or fill it in."
        )
    if array.dtype.kind in "biuf":
        return array.astype(float)
    numbers = np.empty(array.shape)
    cells = np.atleast_1d(array)
    gaps = np.argwhere(np.isnat(cells))[:1] if array.dtype.kind in "mM" else ()
    for place in itertools.chain(map(tuple, gaps), np.ndindex(cells.shape)):
        try:
            np.atleast_1d(numbers)[place] = _number(cells[place])
        except (TypeError, ValueError) as error:
            raise SparseGridError(
                f"{what} must be an array of real numbers, and {_where(values, place)} is {error}."
            ) from None
    return numbers


def _number(cell: Any) -> float:
    if cell is None or str(cell) in ("NaT", "<NA>", "--"):
        raise ValueError(f"missing ({cell}). Replace or remove it")
    if isinstance(cell, np.timedelta64 | datetime.timedelta):
        raise ValueError("a duration. Divide by a unit, such as np.timedelta64(1, 'h')")
    if isinstance(cell, np.datetime64 | datetime.date):
        raise ValueError("a date. Leave that column out, or subtract a date and divide by a unit")
    if not isinstance(cell, complex | np.complexfloating):
        with suppress(TypeError, ValueError):
            return float(cell)
    raise ValueError(f"{str(cell)!r:.60}. Give a number there")


def _where(values: Any, place: Any) -> str:
    axes = getattr(values, "axes", None) or [range(i + 1) for i in place]  # As pandas labels them.
    pairs = zip(("row", "column"), axes, place, strict=False)
    return ", ".join(f"{kind} {axis[i]}" for kind, axis, i in pairs)


def counting_number(value: object, what: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SparseGridError(f"{what} must be a whole number from {least}, not {value!r}.")
    return int(value)


def ranges(starts: Array, counts: Array) -> Array:
    """Concatenate ``arange(start, start + count)`` over all pairs."""
    ends = np.cumsum(counts)
    return np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - ends + counts, counts)


def weighted_quantile(values: Array, weights: Array, level: float) -> float:
    """Return the least value up to which the weights reach `level`."""
    return weighted_quantiles(values, weights, np.array([level]))[0]


def weighted_quantiles(values: Array, weights: Array, levels: Array) -> list[float]:
    """Do the same at several levels, with one sort."""
    order = np.argsort(values)
    ordered = weights[order]
    places = np.searchsorted(np.cumsum(ordered)[:-1], levels)
    # Added to a sum near one, a rare outcome's weight would be lost. So count those from the top.
    above = weights.sum() - levels
    if weights.min() >= 0:
        from_top = np.searchsorted(np.cumsum(ordered[:0:-1]), above, side="right")
        places = np.where(above < levels, len(order) - 1 - from_top, places)
    return list(map(float, values[order[places]]))


def rows_of(table: Array, rows: Array) -> Array:
    """Return ``table[rows]`` in Fortran's order, fast if `table` has that order too."""
    return table.T.take(np.flatnonzero(rows) if rows.dtype == bool else rows, 1).T


def squared_norms(table: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", table, table))
