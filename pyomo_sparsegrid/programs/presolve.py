"""Give a program back its interior once some of its integers are fixed.

A big M then turns two inequalities into one equation, or pins a variable at its bound. An interior
method stalls there. These are the reductions of Andersen and Andersen (1995) that mend it: empty,
singleton, forcing and duplicate rows. Rows and columns keep their places.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_sparsegrid.expressions.pyomo_types import Matrix
from pyomo_sparsegrid.programs.program import Program
from pyomo_sparsegrid.quadrature.arrays import Array

_SWEEPS = 20  # Each can turn more rows into bounds. Chains of rows are seldom longer.
_EQUAL = 1e-11  # Relative. Two numbers that differ by less are one, but for rounding.
_CLEARLY_APART = 1e-7  # Relative. Limits that cross by more leave no solution.
_NEAR = 0.1  # Of a variable's size. The model is likely to be defined so near to its start.
_INSIDE = 0.1, 0.9  # Of a range, since a slope can be infinite at a bound.


def presolved(program: Program, rows: Array) -> Program | None:
    """Return the same feasible set, or None if it is empty. Only the marked `rows` may change.

    Those must be smooth, since their form is read from their derivatives at two points.
    """
    with np.errstate(all="ignore"):
        tighter = _with_linear_rows_as_bounds(program, rows)
        return None if tighter is None else _with_twins_merged(tighter, rows)


def _two_points(program: Program) -> Array:
    """Return points inside the bounds, near the start."""
    start = np.clip(program.start, program.lower, program.upper)
    reach = _NEAR * (1 + abs(start))
    lower = np.maximum(program.lower, start - reach)
    upper = np.minimum(program.upper, start + reach)
    shares = np.random.default_rng(0).uniform(*_INSIDE, (2, len(start)))
    return np.asarray(lower + shares * (upper - lower))


def _with_linear_rows_as_bounds(program: Program, rows: Array) -> Program | None:
    lower = program.lower.copy()
    upper = program.upper.copy()
    points = _two_points(program)
    free = sparse.diags_array((lower < upper) * 1.0)
    first, second = (sparse.csr_array(program.jacobian(z) @ free) for z in points)
    sizes = abs(first).sum(axis=1)
    constant = program.values(points[0]) - first @ points[0]
    is_open = rows & (abs(first - second).sum(axis=1) <= _EQUAL * sizes) & np.isfinite(constant)
    is_linear = is_open.copy()
    first.eliminate_zeros()
    entries = sparse.coo_array(first[is_linear])
    places = np.flatnonzero(is_linear)[entries.coords[0]]
    columns = entries.coords[1]
    factors = entries.data
    floors = program.row_lower - constant
    ceilings = program.row_upper - constant
    scales = np.maximum(sizes + abs(constant), 1)
    for _ in range(_SWEEPS):
        ends = factors * np.array([lower[columns], upper[columns]])
        least, most = (np.bincount(places, each, len(rows)) for each in np.sort(ends, axis=0))
        room = np.array([ceilings - least, most - floors]) / scales
        if (is_open & (room < -_CLEARLY_APART)).any():
            return None
        moves = lower[columns] < upper[columns]
        is_forced = is_open & (room <= _EQUAL)
        is_single = is_open & (np.bincount(places, moves, len(rows)) <= 1) & ~is_forced.any(axis=0)
        if not (is_done := is_single | is_forced.any(axis=0)).any():
            break
        rest = np.bincount(places, np.where(moves, 0, ends[0]), len(rows))
        own = np.sort((np.array([floors, ceilings]) - rest)[:, places] / factors, axis=0)
        is_at_lower = np.where(factors > 0, *is_forced[:, places])
        is_at_upper = np.where(factors < 0, *is_forced[:, places])
        chosen = is_single[places] & moves
        new_lower = np.where(is_at_upper, upper[columns], np.where(chosen, own[0], -np.inf))
        new_upper = np.where(is_at_lower, lower[columns], np.where(chosen, own[1], np.inf))
        np.maximum.at(lower, columns, new_lower)
        np.minimum.at(upper, columns, new_upper)
        if (bounds := _closed(lower, upper)) is None:
            return None
        lower, upper = (np.clip(each, program.lower, program.upper) for each in bounds)
        is_open &= ~is_done
    is_dropped = is_linear & ~is_open
    return replace(
        program,
        lower=lower,
        upper=upper,
        start=np.clip(program.start, lower, upper),
        row_lower=np.where(is_dropped, -np.inf, program.row_lower),
        row_upper=np.where(is_dropped, np.inf, program.row_upper),
    )


def _closed(lower: Array, upper: Array) -> tuple[Array, Array] | None:
    """Make limits equal that differ only by rounding. Return None if any cross."""
    widths = (upper - lower) / np.maximum(np.minimum(abs(lower), abs(upper)), 1)
    if (widths < -_CLEARLY_APART).any():
        return None
    # The one nearer zero, so that a flow which is switched off is exactly zero.
    both = np.where(abs(lower) < abs(upper), lower, upper)
    return np.where(widths <= _EQUAL, both, lower), np.where(widths <= _EQUAL, both, upper)


def _with_twins_merged(program: Program, rows: Array) -> Program | None:
    """Of the rows that are one function but for a factor and a constant, keep one."""
    points = _two_points(program)
    directions = np.random.default_rng(1).normal(size=points.shape)
    directions *= program.lower < program.upper
    first, second = map(program.jacobian, points)
    slopes = first @ directions[0]
    values = program.values(points[0])
    marks = second @ directions[1] / slopes
    is_bounded = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    own = np.flatnonzero(rows & is_bounded & np.isfinite(marks + values))
    if not len(own):
        return program
    own = own[np.argsort(marks[own], kind="stable")]
    is_first = np.append(True, np.diff(marks[own]) > _EQUAL * abs(marks[own[1:]]))
    groups = np.cumsum(is_first) - 1
    kept = own[is_first][groups]
    limits = np.array([program.row_lower[own], program.row_upper[own]])
    # Among many rows two marks can agree by chance, but not also the columns that they read.
    reads = _columns_read(first, program.lower < program.upper)
    is_twin = (own != kept) & (reads[own] == reads[kept])
    moved = values[kept] + (limits - values[own]) * slopes[kept] / slopes[own]
    floors, ceilings = np.sort(moved, axis=0)[:, is_twin]
    lower = program.row_lower.copy()
    upper = program.row_upper.copy()
    np.maximum.at(lower, kept[is_twin], floors)
    np.minimum.at(upper, kept[is_twin], ceilings)
    lower[own[is_twin]] = -np.inf
    upper[own[is_twin]] = np.inf
    merged = np.unique(kept[is_twin])
    if (closed := _closed(lower[merged], upper[merged])) is None:
        return None
    lower[merged], upper[merged] = closed
    return replace(program, row_lower=lower, row_upper=upper)


def _columns_read(jacobian: Matrix, is_free: Array) -> Array:
    """Return a number for each row that tells which free columns it reads."""
    reads = sparse.csr_array(jacobian != 0)
    labels = np.random.default_rng(2).integers(2**32, size=len(is_free))
    return np.asarray(reads.astype(np.int64) @ (labels * is_free))
