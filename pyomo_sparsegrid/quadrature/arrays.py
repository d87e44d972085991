"""Array types, and the checks that turn a user's numbers into arrays."""

from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pyomo_sparsegrid.errors import SparseGridError

Array: TypeAlias = NDArray[Any]


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def finite_array(values: Any, what: str) -> Array:
    """Return a read-only float copy of `values`, which the error calls `what`."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex values")
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise SparseGridError(f"{what} must be an array of real numbers ({error}).") from None
    if array.size == 0:
        raise SparseGridError(f"{what} must not be empty.")
    if not np.isfinite(array).all():
        raise SparseGridError(f"{what} must be finite: replace or remove each NaN and infinity.")
    return read_only(array)


def counting_number(value: Any, what: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SparseGridError(f"{what} must be a whole number from {least}, not {value!r}.")
    return int(value)


def ranges(starts: Array, counts: Array) -> Array:
    """Concatenate ``arange(start, start + count)`` over all pairs."""
    ends = np.cumsum(counts)
    return np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - ends + counts, counts)
