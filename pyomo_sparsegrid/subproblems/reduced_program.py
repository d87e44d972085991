"""Solve large linear scenarios on the few rows and variables in which their bases differ.

If the matrix is not random, one basis states every scenario as a tableau: the basic variables as
functions of the others. Often most basic ones never reach a bound, and most others never leave
theirs. So a far smaller program is solved, and its solution is checked on the whole tableau. What
fails that check joins the program, as in sifting (Bixby and others, 1992).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.subproblems.engine import Request
from pyomo_sparsegrid.subproblems.linear_batch import Basis, LinearBatch

_LARGEST_SHARE = 0.3  # Of the rows and variables. With more, a scenario's own last basis is faster.
_MOST_ENTRIES = 2**24  # The tableau is dense while it is worked out.
_MOST_FILL = 8  # Its entries, over those of the matrix.
_NOISE = 1e-12  # A smaller entry is rounding.
_LARGEST_ENTRY = 1e6  # It shows a basis that is nearly singular.
_TOLERANCE = 1e-9  # For bounds and reduced costs. HiGHS's own is looser.
_ROUNDS = 4  # Of adding the rows and columns that a solution shows to be missing.


@dataclass(frozen=True)
class Usage:
    """How the bases of some scenarios differ, in terms of z: the rows' values, then the variables.

    One basis has those that are `basic`, and its others rest at their lower bounds unless they are
    `raised`. The other bases differ from it only in those that are `moving`.
    """

    matrix: sparse.csr_array
    basic: Array
    raised: Array
    moving: Array

    def joined(self, other: "Usage") -> "Usage":
        return replace(self, moving=self.moving | other.moving | (self.basic != other.basic))


def usage_of(batch: LinearBatch, matrix: sparse.csr_array, upper: Array) -> Usage | None:
    """`upper` has the bounds of a batch that was solved in full."""
    if len(batch.basic) < len(upper):
        return None
    counts = np.bincount(np.concatenate(batch.basic), minlength=upper.shape[1])
    basic = np.isin(np.arange(len(counts)), batch.basic[0])
    z = np.append(matrix @ batch.y[0], batch.y[0])
    raised = np.isclose(z, upper[0], _TOLERANCE, _TOLERANCE)
    return Usage(matrix, basic, raised, counts % len(upper) > 0)


@dataclass(frozen=True)
class Reduction:
    """``z[basic] = table @ z[~basic]``, for the basis of `usage`."""

    usage: Usage
    table: sparse.csr_array


def reduction_from(usages: Sequence[Usage], earlier: Reduction | None) -> Reduction | None:
    """Return None unless the program would be much smaller."""
    usage = reduce(Usage.joined, usages)
    height, width = usage.matrix.shape
    if usage.moving.mean() > _LARGEST_SHARE or not 0 < height * width <= _MOST_ENTRIES:
        return None
    if (
        earlier is not None
        and np.array_equal(earlier.usage.basic, usage.basic)
        and np.array_equal(earlier.usage.matrix.data, usage.matrix.data)
    ):
        return Reduction(usage, earlier.table)
    wide = sparse.hstack([-sparse.eye_array(height), usage.matrix], format="csc")
    try:
        table = -splu(wide[:, usage.basic]).solve(wide[:, ~usage.basic].toarray())
    except RuntimeError:  # It is singular.
        return None
    table[abs(table) < _NOISE] = 0
    if not (abs(table).max() < _LARGEST_ENTRY and np.count_nonzero(table) <= _MOST_FILL * wide.nnz):
        return None
    return Reduction(usage, sparse.csr_array(table))


@dataclass(frozen=True)
class SmallBases:
    """The scenarios' last `bases` in the small program that `key` stands for."""

    key: bytes = b""
    bases: Sequence[Basis | None] = ()


@dataclass(frozen=True)
class Sifted:
    """The variables, and the duals of z, in the scenarios that are `solved`."""

    solved: Array
    y: Array
    duals: Array
    usage: Usage
    warm: SmallBases


def sifted(
    reduction: Reduction,
    request: Request,
    cost: Array,
    bounds: tuple[Array, Array],
    warm: SmallBases,
) -> Sifted:
    """Scenarios that the small program cannot solve are left to the caller."""
    usage = reduction.usage
    table = reduction.table
    basic = np.flatnonzero(usage.basic)
    others = np.flatnonzero(~usage.basic)
    # Each table has a column for each scenario. The small program finds the steps from `z`.
    lower, upper = (each.T for each in bounds)
    z = np.where(usage.raised[:, None] | np.isinf(lower), upper, lower)
    z[np.isinf(z)] = 0
    z[basic] = table @ z[others]
    below = lower - z
    above = upper - z
    slopes = np.vstack([np.zeros((len(basic), len(cost))), cost.T])
    slopes[others] += table.T @ slopes[basic]
    slopes[basic] = 0
    duals = np.zeros(z.shape)
    solved = np.zeros(len(cost), bool)
    moving = usage.moving.copy()
    key = np.packbits([usage.basic, moving]).tobytes()
    waiting: slice | Array = slice(None)  # `below`, `above` and `slopes` have only these.
    for number in range(_ROUNDS):
        rows = basic[moving[basic]]
        columns = others[moving[others]]
        if not (len(rows) and len(columns)):
            break
        kept = table[moving[basic]]
        places = np.append(rows, columns)
        own = slopes[columns].T, (below[places].T, above[places].T)
        batch = _batch_of(request, kept[:, moving[others]], *own)
        bases = batch.solve_all(1, warm.bases if warm.key == key and not number else None, False)
        warm = warm if number else SmallBases(key, bases)
        steps = np.zeros(slopes.shape)
        steps[columns] = batch.y.T
        steps[basic] = table @ steps[others]
        prices = slopes.copy()
        prices[rows] = batch.duals[:, : len(rows)].T
        prices[others] -= kept.T @ prices[rows]
        falls = steps - below
        rises = above - steps
        is_wrong = ~(np.minimum(falls, rises) >= -_TOLERANCE) | np.isnan(prices)
        is_wrong |= ((prices > _TOLERANCE) & (falls > 0)) | ((prices < -_TOLERANCE) & (rises > 0))
        is_wrong &= ~moving[:, None] & (batch.shortfall == 0)
        again = is_wrong.any(axis=0)
        is_done = (batch.shortfall == 0) & ~again
        solved[waiting] = is_done
        z[:, waiting] += steps * is_done
        duals[:, waiting] = prices
        moving |= is_wrong.any(axis=1)
        if not again.any():
            break
        waiting = np.arange(len(cost))[waiting][again]
        below, above, slopes = (each[:, again] for each in (below, above, slopes))
    return Sifted(solved, z[len(basic) :].T, duals.T, replace(usage, moving=moving), warm)


def _batch_of(
    request: Request, matrix: sparse.csr_array, cost: Array, bounds: tuple[Array, Array]
) -> LinearBatch:
    integer = np.zeros(matrix.shape[1], bool)
    arrays = (
        np.ascontiguousarray(cost),
        matrix.data[None],
        (np.ascontiguousarray(bounds[0]), np.ascontiguousarray(bounds[1])),
    )
    return LinearBatch(request, lambda _: matrix, integer, *arrays, diagnoses=False)
