"""LU factors of many matrices with one pattern, with one choice of pivots for them all.

Pivots are chosen once, by Markowitz's count, in sets that do not touch each other (Davis and Yew,
1990). Each set is then a few NumPy operations on all matrices together. A matrix that those pivots
do not suit shows in its residual, and gets SuperLU's own.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_sparsegrid.quadrature.arrays import Array, ranges

_THRESHOLD = 0.1
_FEW_TERMS = 1000  # Below this, a sparse product costs more to call than to do.
_MOST_UPDATES_PER_ROW = 400  # With more fill, SuperLU's dense kernels are faster.
_ROWS_PER_LEVEL = 60  # What a level's calls cost, in rows that SuperLU handles in that time.


class _Adder:
    """Sums the rows of an array by `targets`. `distinct` says where each sum belongs."""

    def __init__(self, targets: Array) -> None:
        self._order = np.argsort(targets, kind="stable")
        self._firsts = np.flatnonzero(np.diff(targets[self._order], prepend=-1))
        self._repeats = len(self._firsts) < len(targets)
        self.distinct = targets[self._order[self._firsts]] if self._repeats else targets

    @cached_property
    def _matrix(self) -> Any:
        count = len(self._order)
        return sparse.csr_array((np.ones(count), self._order, np.append(self._firsts, count)))

    def subtract(self, table: Array, terms: Array) -> None:
        if self._repeats and terms.size < _FEW_TERMS:
            terms = np.add.reduceat(terms[self._order], self._firsts)
        elif self._repeats:
            terms = self._matrix @ terms
        table[self.distinct] -= terms


@dataclass(frozen=True)
class _Entries:
    """Entries of L or U, by their slots. Each links a pivot with a row, or a column, after it."""

    slots: Array
    pivots: Array
    others: Array
    to_pivots: _Adder
    to_others: _Adder


@dataclass(frozen=True)
class _Level:
    slots: Array
    rows: Array
    columns: Array
    lower: _Entries
    upper: _Entries
    divisors: Array
    left: Array
    right: Array
    updates: _Adder


class Elimination:
    """The pivots that suit `matrix`, a CSR array. `levels` is None where there are none."""

    def __init__(self, matrix: Any) -> None:
        self.order = n = matrix.shape[0]
        self.starts, self.columns = matrix.indptr, matrix.indices
        self.rows = np.repeat(np.arange(n), np.diff(matrix.indptr))
        self.sizes = _largest(self.rows, abs(matrix.data), n)
        self.widths = _largest(self.columns, abs(matrix.data), n)
        ones, slots = np.ones(matrix.nnz), np.arange(matrix.nnz)
        self.by_row, self.by_column = (
            sparse.csr_array((ones, (each, slots)), shape=(n, matrix.nnz))
            for each in (self.rows, self.columns)
        )
        self.slots = matrix.nnz
        self._values = matrix.data.copy()

    @cached_property
    def levels(self) -> list[_Level] | None:
        return self._analyse(self._values) if np.isfinite(self._values).all() else None

    def _analyse(self, values: Array) -> list[_Level] | None:
        n, levels, room = self.order, [], _MOST_UPDATES_PER_ROW * self.order
        r, c, slots, left_over = self.rows, self.columns.astype(int), np.arange(len(values)), n
        while left_over:
            chosen = _independent_pivots(r, c, abs(values), n)
            if not len(chosen):
                return None
            of_row, of_column = np.full((2, n), -1)
            of_row[r[chosen]] = of_column[c[chosen]] = np.arange(len(chosen))
            below = np.flatnonzero((of_column[c] >= 0) & (of_row[r] < 0))
            beside = np.flatnonzero((of_row[r] >= 0) & (of_column[c] < 0))
            beside = beside[np.argsort(of_row[r[beside]], kind="stable")]
            rest = np.flatnonzero((of_row[r] < 0) & (of_column[c] < 0))
            owner, counts = of_column[c[below]], np.bincount(of_row[r[beside]], None, len(chosen))
            if (room := room - counts[owner].sum()) < 0:
                return None
            left = below.repeat(counts[owner])
            right = beside[ranges((np.cumsum(counts) - counts)[owner], counts[owner])]
            change = -values[left] / values[chosen[owner]].repeat(counts[owner]) * values[right]
            keys = np.append(r[rest] * n + c[rest], r[left] * n + c[right])
            keys, inverse = np.unique(keys, return_inverse=True)
            new = np.full(len(keys), -1)
            new[inverse[: len(rest)]] = slots[rest]
            fill = np.flatnonzero(new < 0)
            new[fill] = self.slots + np.arange(len(fill))
            self.slots += len(fill)
            lower, upper = (
                _Entries(slots[own], pivots, others, _Adder(pivots), _Adder(others))
                for own, pivots, others in (
                    (below, r[chosen[owner]], r[below]),
                    (beside, c[chosen[of_row[r[beside]]]], c[beside]),
                )
            )
            pivots = slots[chosen], r[chosen], c[chosen]
            updates = slots[left], slots[right], _Adder(new[inverse[len(rest) :]])
            divisors = np.append(slots[chosen[owner]], slots[chosen[of_row[r[beside]]]])
            levels.append(_Level(*pivots, lower, upper, divisors, *updates))
            values = np.bincount(inverse, np.append(values[rest], change), len(keys))
            r, c, slots, left_over = keys // n, keys % n, new, left_over - len(chosen)
        return levels


def _largest(groups: Array, values: Array, count: int) -> Array:
    largest = np.zeros(count)
    np.fmax.at(largest, groups, values)
    return np.where((largest > 0) & np.isfinite(largest), largest, 1.0)


def _independent_pivots(r: Array, c: Array, sizes: Array, n: int) -> Array:
    """Pick large, cheap entries, no two of which share a nonzero in their rows and columns."""
    sizes = sizes / _largest(r, sizes, n)[r]
    sizes /= _largest(c, sizes, n)[c]
    in_row, in_column = np.bincount(r, None, n), np.bincount(c, None, n)
    costs = (in_row[r] - 1) * (in_column[c] - 1)
    fit = np.flatnonzero(sizes >= _THRESHOLD)
    fit = fit[np.lexsort((-sizes[fit], costs[fit]))]
    fit = fit[np.sort(np.unique(c[fit], return_index=True)[1])]
    if not len(fit):
        return fit
    fit = fit[costs[fit] <= max(2 * costs[fit[0]], costs[fit[len(fit) // 3]])]
    columns_of, rows_of = c[np.argsort(r, kind="stable")], r[np.argsort(c, kind="stable")]
    row_ends, column_ends = (np.append(0, np.cumsum(each)).tolist() for each in (in_row, in_column))
    (row_taken, column_taken), chosen = np.zeros((2, n), bool), []
    for entry, i, j in zip(fit.tolist(), r[fit].tolist(), c[fit].tolist(), strict=True):
        if not (row_taken[i] or column_taken[j]):
            chosen.append(entry)
            row_taken[rows_of[column_ends[j] : column_ends[j + 1]]] = True
            column_taken[columns_of[row_ends[i] : row_ends[i + 1]]] = True
    return np.array(chosen, int)


class Factors:
    """`entries` has one matrix per row. Right-hand sides and solutions have one row each too."""

    def __init__(self, plan: Elimination, entries: Array) -> None:
        self._plan, self._entries = plan, entries
        self._table: Array | None = None
        self._pivoted: dict[bytes, list[tuple[Array, Any]]] = {}
        rows = len(entries) * plan.order
        if len(entries) > 1 and plan.levels and rows > _ROWS_PER_LEVEL * len(plan.levels):
            self._by_matrix = np.ascontiguousarray(entries.T)
            self._table = table = np.zeros((plan.slots, len(entries)))
            table[: entries.shape[1]] = self._by_matrix
            for level in plan.levels:  # Into L D U, with ones on the diagonals of L and U.
                below = len(level.lower.slots)
                table[level.lower.slots] /= table[level.divisors[:below]]
                terms = table[level.left]
                terms *= table[level.right]
                level.updates.subtract(table, terms)
                table[level.upper.slots] /= table[level.divisors[below:]]

    def solve(self, right: Array, transpose: bool = False) -> Array:
        """A singular matrix gives NaN."""
        solution, again = np.full(right.shape, np.nan), np.arange(len(right))
        if self._table is not None:
            plan, b = self._plan, np.ascontiguousarray(right.T)
            x = self._substitute(self._table, b.copy(), transpose)
            terms = self._by_matrix * x[plan.rows if transpose else plan.columns]
            adder, sizes = (plan.by_column, plan.widths) if transpose else (plan.by_row, plan.sizes)
            error = (abs(adder @ terms - b) / sizes[:, None]).max(axis=0, initial=0)
            size = (adder @ np.abs(terms, out=terms) / sizes[:, None]).max(axis=0, initial=0)
            solution, again = x.T, np.flatnonzero(~(error <= 1e-10 * size) | np.isinf(size))
        if len(again) and self._plan.order:
            if again.tobytes() not in self._pivoted:
                finite = np.isfinite(self._entries[again]).all(axis=1)
                self._pivoted[again.tobytes()] = self._superlu(again[finite])
            solution[again] = np.nan
            for own, lu in self._pivoted[again.tobytes()]:
                found = lu.solve(right[own].ravel(), "N" if transpose else "T")
                solution[own] = found.reshape(len(own), -1)
        return solution

    def _substitute(self, table: Array, b: Array, transpose: bool) -> Array:
        levels, x = self._plan.levels or [], np.empty_like(b)
        for level in levels:
            first = level.upper if transpose else level.lower
            if len(first.slots):
                first.to_others.subtract(b, table[first.slots] * b[first.pivots])
        for level in reversed(levels):
            second = level.lower if transpose else level.upper
            source, target = (
                (level.columns, level.rows) if transpose else (level.rows, level.columns)
            )
            x[target] = b[source] / table[level.slots]
            if len(second.slots):
                second.to_pivots.subtract(x, table[second.slots] * x[second.others])
        return x

    def _superlu(self, own: Array) -> list[tuple[Array, Any]]:
        """Factor the transposes of the matrices `own` as one block diagonal."""
        plan, count = self._plan, len(own)
        if not count:
            return []
        columns = np.add.outer(plan.order * np.arange(count), plan.columns).ravel()
        starts = np.append(0, np.cumsum(np.tile(np.diff(plan.starts), count)))
        arrays = self._entries[own].ravel(), columns.astype(np.int32), starts.astype(np.int32)
        try:
            return [(own, splu(sparse.csc_array(arrays, shape=(count * plan.order,) * 2)))]
        except RuntimeError:  # One of them is singular.
            halves = np.array_split(own, 2) if count > 1 else []
            return [part for half in halves for part in self._superlu(half)]
