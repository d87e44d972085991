"""LU factors of many matrices with one pattern, with one choice of pivots for them all.

Pivots are chosen once, by Markowitz's count, in sets that do not touch each other (Davis and Yew,
1990). Each set is then a few NumPy operations on all matrices together. A matrix that those pivots
do not suit shows in its residual, and gets SuperLU's own.

Where a bound stops or starts to bind, a pivot vanishes. A small number takes its place, and
iterative refinement makes up for that (Li and Demmel, 1998).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import SuperLU, splu

from pyomo_sparsegrid.expressions.pyomo_types import Matrix
from pyomo_sparsegrid.quadrature.arrays import Array, ranges

_THRESHOLD = 0.1  # The usual one of threshold pivoting, between sparsity and stability.
_LEAST_PIVOT = 1e-8  # Relative to its size in the matrix that was analysed.
_REFINEMENTS = 3  # Of a solution. One choice of pivots suits some scenarios poorly.
_FEW_TERMS = 1000  # Below this, a sparse product costs more to call than to do.
_MOST_UPDATES_PER_ROW = 400  # With more fill, SuperLU's dense kernels are faster.
_ROWS_PER_LEVEL = 60  # What a level's calls cost, in rows that SuperLU handles in that time.
# Up to this order and count, LAPACK is done before a sparse matrix is set up and analysed.
_DENSE_ORDER = 128
_DENSE_COUNT = 24
_DENSE_WASTE = 300  # The most entries of all dense matrices, for each nonzero of one.
_ACCURATE = 1e-11  # A solution's relative residual. Refinement stops just inside it.
_ACCURATE_AT_A_SWITCH = 1e-13  # Where inequalities switch, and a slack's sign must be right.


class _Adder:
    """Sums the rows of an array by `targets`, and subtracts the sums from those rows of a table."""

    def __init__(self, targets: Array) -> None:
        self._order = np.argsort(targets, kind="stable")
        self._firsts = np.flatnonzero(np.diff(targets[self._order], prepend=-1))
        self._repeats = len(self._firsts) < len(targets)
        rows = targets[self._order[self._firsts]] if self._repeats else targets
        in_a_row = len(rows) and (np.diff(rows) == 1).all()
        self._rows = slice(rows[0], rows[-1] + 1) if in_a_row else rows

    @cached_property
    def _matrix(self) -> Matrix:
        count = len(self._order)
        return sparse.csr_array((np.ones(count), self._order, np.append(self._firsts, count)))

    def subtract(self, table: Array, terms: Array) -> None:
        if self._repeats and terms.size < _FEW_TERMS:
            terms = np.add.reduceat(terms.take(self._order, 0), self._firsts)
        elif self._repeats:
            terms = self._matrix @ terms
        if isinstance(self._rows, slice):
            table[self._rows] -= terms
        else:
            table[self._rows] = np.subtract(table.take(self._rows, 0), terms, out=terms)


class _Entries:
    """A level's entries of L or U. Each links one of `pivots` with one of `others`, after it."""

    def __init__(self, first: int, pivots: Array, others: Array) -> None:
        self.slots = slice(first, first + len(pivots))
        self.pivots = pivots
        self.others = others
        self.to_pivots = _Adder(pivots)
        self.to_others = _Adder(others)


@dataclass(frozen=True)
class _Level:
    """The products of the slots `left` and `right` are its `updates` to the later levels."""

    pivots: slice
    floors: Array
    lower: _Entries
    upper: _Entries
    left: Array
    right: Array
    updates: _Adder


@dataclass(frozen=True)
class _Schedule:
    """The factors' `size` slots hold the pivots, and then each level's entries of L and of U.

    `rows` and `columns` are the pivots' own, and `slots` those of the matrix's entries.
    """

    rows: Array
    columns: Array
    slots: Array
    size: int
    levels: list[_Level]


class _Step(NamedTuple):
    """A level as it is found, with slots numbered as they arise. `fill` places the new ones."""

    pivots: Array
    below: Array
    beside: Array
    left: Array
    right: Array
    targets: Array
    fill: Array
    sizes: Array


class Elimination:
    """The pivots that suit `matrix`, a CSR array. `schedule` is None where there are none.

    `switching` says that entries may vanish in the other matrices.
    """

    def __init__(self, matrix: Matrix, switching: bool = False) -> None:
        self.switching = switching
        n = matrix.shape[0]
        self.order = n
        self.starts = matrix.indptr
        self.columns = matrix.indices
        self.rows = np.repeat(np.arange(n), np.diff(matrix.indptr))
        self.sizes = _largest(self.rows, abs(matrix.data), n)
        self._values = matrix.data.copy()

    @cached_property
    def adders(self) -> list[_Adder]:
        """Return what sums a matrix's entries by row, and by column."""
        return [_Adder(self.rows), _Adder(self.columns)]

    @cached_property
    def checksums(self) -> list[tuple[Array, Matrix]]:
        """Return random weights for the rows, and what turns a matrix's entries into that sum of
        its rows. Then the same for the columns."""
        n = self.order
        count = len(self._values)
        found = []
        draws = np.random.default_rng(0).normal(size=n)
        for own, other in ((self.rows, self.columns), (self.columns, self.rows)):
            weights = draws / _largest(own, abs(self._values), n)
            adder = sparse.csr_array((weights[own], (other, np.arange(count))), shape=(n, count))
            found.append((weights, adder))
        return found

    @cached_property
    def schedule(self) -> _Schedule | None:
        steps = self._analyse() if self.order and np.isfinite(self._values).all() else None
        if steps is None:
            return None
        pivots = np.concatenate([step.pivots for step in steps])
        # With each level's slots in a row, the factors are read as slices.
        entries = [each for step in steps for each in (step.below, step.beside)]
        slots = np.argsort(np.concatenate([pivots, *entries]))
        places = [self.rows * self.order + self.columns, *(step.fill for step in steps)]
        r, c = np.divmod(np.concatenate(places), self.order)
        of_row = np.argsort(r[pivots])[r]
        of_column = np.argsort(c[pivots])[c]
        levels = []
        first = self.order
        own = slice(0, 0)
        for _, below, beside, left, right, targets, _, sizes in steps:
            own = slice(own.stop, own.stop + len(sizes))
            floors = _LEAST_PIVOT * sizes[:, None]
            lower = _Entries(first, of_column[below], of_row[below])
            upper = _Entries(lower.slots.stop, of_row[beside], of_column[beside])
            updates = slots[left], slots[right], _Adder(slots[targets])
            levels.append(_Level(own, floors, lower, upper, *updates))
            first = upper.slots.stop
        return _Schedule(r[pivots], c[pivots], slots[: len(self._values)], first, levels)

    def _analyse(self) -> list[_Step] | None:
        n = self.order
        steps = []
        room = _MOST_UPDATES_PER_ROW * self.order
        values = self._values
        r = self.rows
        c = self.columns.astype(int)
        slots = np.arange(len(values))
        left_over = n
        size = len(values)
        while left_over:
            chosen = _independent_pivots(r, c, abs(values), n)
            if not len(chosen):
                return None
            of_row, of_column = np.full((2, n), -1)
            of_row[r[chosen]] = np.arange(len(chosen))
            of_column[c[chosen]] = of_row[r[chosen]]
            below = np.flatnonzero((of_column[c] >= 0) & (of_row[r] < 0))
            beside = np.flatnonzero((of_row[r] >= 0) & (of_column[c] < 0))
            beside = beside[np.argsort(of_row[r[beside]], kind="stable")]
            rest = np.flatnonzero((of_row[r] < 0) & (of_column[c] < 0))
            owner = of_column[c[below]]
            counts = np.bincount(of_row[r[beside]], None, len(chosen))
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
            new[fill] = size + np.arange(len(fill))
            size = size + len(fill)
            own = [slots[each] for each in (chosen, below, beside, left, right)]
            targets = new[inverse[len(rest) :]]
            steps.append(_Step._make([*own, targets, keys[fill], abs(values[chosen])]))
            values = np.bincount(inverse, np.append(values[rest], change), len(keys))
            r = keys // n
            c = keys % n
            slots = new
            left_over = left_over - len(chosen)
        return steps


def _largest(groups: Array, values: Array, count: int) -> Array:
    largest = np.zeros(count)
    np.fmax.at(largest, groups, values)
    return np.where((largest > 0) & np.isfinite(largest), largest, 1.0)


def _independent_pivots(r: Array, c: Array, sizes: Array, n: int) -> Array:
    """Pick large, cheap entries, no two of which share a nonzero in their rows and columns."""
    sizes = sizes / _largest(r, sizes, n)[r]
    sizes /= _largest(c, sizes, n)[c]
    in_row = np.bincount(r, None, n)
    in_column = np.bincount(c, None, n)
    costs = (in_row[r] - 1) * (in_column[c] - 1)
    fit = np.flatnonzero(sizes >= _THRESHOLD)
    fit = fit[np.lexsort((-sizes[fit], costs[fit]))]
    fit = fit[np.sort(np.unique(c[fit], return_index=True)[1])]
    if not len(fit):
        return fit
    fit = fit[costs[fit] <= max(2 * costs[fit[0]], costs[fit[len(fit) // 3]])]
    columns_of = c[np.argsort(r, kind="stable")]
    rows_of = r[np.argsort(c, kind="stable")]
    row_ends, column_ends = (np.append(0, np.cumsum(each)).tolist() for each in (in_row, in_column))
    (row_taken, column_taken) = np.zeros((2, n), bool)
    chosen = []
    for entry, i, j in zip(fit.tolist(), r[fit].tolist(), c[fit].tolist(), strict=True):
        if not (row_taken[i] or column_taken[j]):
            chosen.append(entry)
            row_taken[rows_of[column_ends[j] : column_ends[j + 1]]] = True
            column_taken[columns_of[row_ends[i] : row_ends[i + 1]]] = True
    return np.array(chosen, int)


def _is_small(plan: Elimination, count: int) -> bool:
    is_wasteful = count * plan.order**2 > _DENSE_WASTE * len(plan.rows)
    return bool(plan.order <= _DENSE_ORDER and 0 < count <= _DENSE_COUNT and not is_wasteful)


class _DenseFactors:
    """Does for small `matrices` what SuperLU does for the block diagonal of their transposes."""

    def __init__(self, matrices: Array) -> None:
        self._factors = [lapack.dgetrf(each.T, overwrite_a=True) for each in matrices]
        self.shape = (matrices.shape[0] * matrices.shape[1],) * 2

    def solve(self, right: Array, trans: str) -> Array:
        parts = right.reshape(len(self._factors), -1, *right.shape[1:])
        solution = np.full(parts.shape, np.nan)
        for k, (lu, pivots, is_singular) in enumerate(self._factors):
            if not is_singular:
                solution[k] = lapack.dgetrs(lu, pivots, parts[k], trans == "T")[0]
        return solution


class Factors:
    """`entries` has one matrix per row. Right-hand sides and solutions have one row each too.

    All are fastest in Fortran's order.
    """

    def __init__(self, plan: Elimination, entries: Array) -> None:
        self._plan = plan
        self._entries = entries
        self._table: Array | None = None
        self._sums: dict[bool, Array] = {}
        self._pivoted: dict[bytes, list[tuple[Array, SuperLU]]] = {}
        schedule = None if len(entries) < 2 or _is_small(plan, len(entries)) else plan.schedule
        if schedule and len(entries) * plan.order > _ROWS_PER_LEVEL * len(schedule.levels):
            table = np.zeros((schedule.size, len(entries)))
            self._table = table
            table[schedule.slots] = entries.T
            for level in schedule.levels:  # Into L D U, with ones on the diagonals of L and U.
                if plan.switching:
                    pivots = table[level.pivots]
                    np.copysign(np.maximum(abs(pivots), level.floors), pivots, out=pivots)
                table[level.lower.slots] /= table.take(level.lower.pivots, 0)
                terms = table.take(level.left, 0)
                terms *= table.take(level.right, 0)
                level.updates.subtract(table, terms)
                table[level.upper.slots] /= table.take(level.upper.pivots, 0)

    def solve(self, right: Array, transpose: bool = False) -> Array:
        """A singular matrix gives NaN. A third axis of `right` has several right-hand sides."""
        if self._table is None:
            solution = np.empty(right.shape, order="F")
            again = np.arange(len(right))
        else:
            b = np.moveaxis(right, 0, -1)
            x = self._substitute(self._table, b, transpose)
            solution = np.moveaxis(x, -1, 0)
            again = np.flatnonzero(~self._holds(solution, right, transpose))
            for _ in range(_REFINEMENTS * self._plan.switching):
                if 16 * len(again) < len(right):  # So few cost SuperLU less.
                    break
                x += self._substitute(self._table, self._residuals(x, b, transpose), transpose)
                again = np.flatnonzero(~self._holds(solution, right, transpose))
        if len(again) and self._plan.order:
            if again.tobytes() not in self._pivoted:
                finite = np.isfinite(self._entries[again]).all(axis=1)
                self._pivoted[again.tobytes()] = self._one_by_one(again[finite])
            solution[again] = np.nan
            for own, lu in self._pivoted[again.tobytes()]:
                stacked = right[own].reshape(lu.shape[0], *right.shape[2:])
                found = lu.solve(stacked, "N" if transpose else "T")
                solution[own] = found.reshape(len(own), *right.shape[1:])
        return solution

    def _residuals(self, x: Array, b: Array, transpose: bool) -> Array:
        plan = self._plan
        residuals = b.copy("C")
        terms = x.take(plan.rows if transpose else plan.columns, 0)
        terms *= self._entries.T[:, None] if x.ndim > 2 else self._entries.T
        plan.adders[transpose].subtract(
            residuals.reshape(len(b), -1), terms.reshape(len(terms), -1)
        )
        return residuals

    def _holds(self, x: Array, right: Array, transpose: bool) -> Array:
        """Test a random sum of each system's equations (Huang and Abraham, 1984)."""
        weights, adder = self._plan.checksums[transpose]
        if transpose not in self._sums:
            self._sums[transpose] = (adder @ self._entries.T).T
        terms = self._sums[transpose][:, :, None] * np.atleast_3d(x)
        error = terms.sum(axis=1) - np.einsum("ijk,j->ik", np.atleast_3d(right), weights)
        size = np.sqrt(np.einsum("ijk,ijk->ik", terms, terms))
        allowed = _ACCURATE_AT_A_SWITCH if self._plan.switching else _ACCURATE
        return np.asarray(((abs(error) <= allowed * size) & np.isfinite(size)).all(axis=1))

    def _substitute(self, table: Array, right: Array, transpose: bool) -> Array:
        """The first axis of `right` is the equations', and the last the matrices'."""
        schedule = self._plan.schedule
        assert schedule is not None
        source, target = (schedule.rows, schedule.columns)[:: -1 if transpose else 1]
        sweeps = [(each.lower, each.upper)[:: -1 if transpose else 1] for each in schedule.levels]
        x = np.ascontiguousarray(right).take(source, 0)
        table = table[:, None] if x.ndim > 2 else table
        flat = x.reshape(len(x), -1)
        for first, _ in sweeps:
            if len(first.pivots):
                terms = x.take(first.pivots, 0)
                terms *= table[first.slots]
                first.to_others.subtract(flat, terms.reshape(len(terms), -1))
        x /= table[: len(x)]
        for _, second in reversed(sweeps):
            if len(second.pivots):
                terms = x.take(second.others, 0)
                terms *= table[second.slots]
                second.to_pivots.subtract(flat, terms.reshape(len(terms), -1))
        solution = np.empty_like(x)
        solution[target] = x
        return solution

    def _one_by_one(self, own: Array) -> list[tuple[Array, SuperLU]]:
        """Return factors with pivots of their own, each with the matrices that it is for."""
        plan = self._plan
        if not _is_small(plan, len(own)):
            return self._superlu(own)
        matrices = np.zeros((len(own), plan.order, plan.order))
        matrices[:, plan.rows, plan.columns] = self._entries[own]
        return [(own, _DenseFactors(matrices))]

    def _superlu(self, own: Array) -> list[tuple[Array, SuperLU]]:
        """Factor the transposes of the matrices `own` as one block diagonal."""
        plan = self._plan
        count = len(own)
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
