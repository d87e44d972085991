"""Bound a stage's cost in all its outcomes, by the duals of the few that are solved.

Any duals of the rows give a lower bound, if each variable goes to the bound that its reduced cost
favours. So a dual also serves outcomes with other costs or coefficients, except those in which it
would send a variable to an infinite bound.
"""

import highspy
import numpy as np
from scipy import sparse

from pyomo_sparsegrid.horizon.linear_stages import LinearStage, Realised
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.subproblems.dual_pool import Duals

_NO_REDUCED_COST = 1e-7  # HiGHS's dual tolerance.


class RandomEntries:
    """A stage's random coefficients and costs, numbered in that order.

    A cost counts as an entry in a last row, whose dual is -1. Entries `on_states` multiply the
    incoming `states`. Those `on_own` multiply the stage's own `columns`, as `owners` numbers them.
    """

    def __init__(self, stage: LinearStage) -> None:
        self.stage = stage
        every = [*stage.coefficients, *stage.prices]
        columns = np.array([each.column for each in every], int)
        rows = {row: i for i, row in enumerate([*stage.random_rows.tolist(), -1])}
        self.rows = np.array([rows[each.row] for each in every], int)
        states = {column: i for i, column in enumerate(stage.incoming.tolist())}
        is_state = np.isin(columns, stage.incoming)
        self.on_states = np.flatnonzero(is_state)
        self.states = np.array([states[each] for each in columns[is_state].tolist()], int)
        self.on_own = np.flatnonzero(~is_state)
        self.columns, self.owners = np.unique(columns[~is_state], return_inverse=True)
        # A random coefficient of a state moves its row's bounds, so the matrix can stay as it is.
        self.moving = self.on_states[self.on_states < len(stage.coefficients)]
        self.changing = [
            (i, every[i].row, every[i].column)
            for i in self.on_own.tolist()
            if i < len(stage.coefficients)
        ]

    def limits(self, x: Array, outcomes: Realised, k: int) -> Array:
        """Return the bounds of the random rows in outcome `k`, less the states' random terms."""
        if not (count := len(self.moving)):
            return np.asarray(outcomes.limits[k])
        terms = outcomes.entries[k, self.moving] * x[self.states[:count]]
        shifts = np.bincount(self.rows[self.moving], terms, len(self.stage.random_rows))
        return np.asarray(outcomes.limits[k] - np.tile(shifts, 2))

    def read(
        self,
        x: Array,
        outcomes: Realised,
        k: int,
        value: float,
        z: Array,
        solution: highspy.HighsSolution,
    ) -> tuple[Array, Array]:
        """Return the slopes of outcome `k`'s `value` in the states, and its row for a pool."""
        stage = self.stage
        reduced = np.array(solution.col_dual)
        slopes = reduced[stage.incoming]
        duals = np.array(solution.row_dual[: len(stage.rows)])[stage.random_rows]
        limits = outcomes.finite_limits[k]
        sides = np.concatenate([np.maximum(duals, 0), np.minimum(duals, 0)]) * outcomes.bounded
        if not len(self.rows):
            constant = value - sides @ limits - slopes @ x
            return slopes, np.concatenate([[constant], sides, slopes])
        factors = np.append(-duals, 1.0)[self.rows]
        terms = factors * outcomes.table[k]
        own = reduced[self.columns]
        steady = slopes
        if count := len(self.states):
            moved = len(self.moving)
            slopes = slopes + np.bincount(self.states[:moved], terms[self.moving], len(x))
            steady = slopes - np.bincount(self.states[:count], terms[self.on_states], len(x))
        constant = value - sides @ limits - slopes @ x - own @ z[self.columns]
        own -= np.bincount(self.owners, terms[self.on_own], len(own))
        parts = [constant], sides, factors[self.on_states], steady, own, factors[self.on_own]
        return slopes, np.concatenate(parts)


class StagePool:
    """Prices `outcomes` by up to `room` of the rows that `RandomEntries.read` returns.

    If it `is_complete`, every dual bounds every outcome.
    """

    def __init__(self, entries: RandomEntries, outcomes: Realised, room: int) -> None:
        self._outcomes = outcomes
        self._own_table = outcomes.table[:, entries.on_own]
        self._duals = Duals(
            outcomes.limits,
            outcomes.table[:, entries.on_states],
            entries.states,
            len(entries.stage.incoming),
            room,
            offsets=bool(len(entries.columns)),
        )
        lower, upper = _implied_bounds(entries, outcomes)
        self._no_lower = np.flatnonzero(np.isinf(lower))
        self._no_upper = np.flatnonzero(np.isinf(upper))
        self.is_complete = not (len(self._no_lower) or len(self._no_upper))
        self._lower = np.where(np.isinf(lower), np.nan_to_num(upper, posinf=0), lower)
        self._range = np.where(np.isinf(upper), self._lower, upper) - self._lower
        # Usually each column has one random entry, and nothing needs to be added up.
        self._order = np.argsort(entries.owners, kind="stable")
        self._firsts = np.searchsorted(entries.owners[self._order], np.arange(len(lower)))
        self._is_plain = np.array_equal(entries.owners, np.arange(len(lower)))

    def add(self, rows: Array) -> None:
        if width := len(self._lower):
            first = rows.shape[1] - width - self._own_table.shape[1]
            offsets = [self._at_bounds(each[:width], each[width:]) for each in rows[:, first:]]
            rows = np.hstack([rows[:, :first], offsets])
        self._duals.add(rows)

    def _at_bounds(self, steady: Array, factors: Array) -> Array:
        """Return, for each outcome, the least that the columns with random entries can add."""
        terms = self._own_table * factors
        if not self._is_plain:
            terms = np.add.reduceat(terms[:, self._order], self._firsts, axis=1)
        reduced = terms + steady
        least = reduced @ self._lower + np.minimum(reduced, 0) @ self._range
        for columns, sign in ((self._no_lower, 1), (self._no_upper, -1)):
            if len(columns):
                least[(sign * reduced[:, columns] > _NO_REDUCED_COST).any(axis=1)] = -np.inf
        return np.asarray(least)

    def price(self, x: Array) -> tuple[Array, Array]:
        """Return a lower bound on each outcome's cost at `x`, and that bound's gradient."""
        costs, slopes = self._duals.price(x)
        return costs + self._outcomes.constants, slopes


def _implied_bounds(entries: RandomEntries, outcomes: Realised) -> tuple[Array, Array]:
    """Return the bounds of the columns with random entries, and those that a row puts on them."""
    stage = entries.stage
    lower, upper = (each[entries.columns] for each in stage.program.bounds)
    if np.isfinite([lower, upper]).all():
        return lower, upper
    floors, ceilings = (each.copy() for each in stage.program.rows)
    count = len(stage.random_rows)
    floors[stage.random_rows] = outcomes.limits[:, :count].min(axis=0)
    ceilings[stage.random_rows] = outcomes.limits[:, count:].max(axis=0)
    unsure = [each.row for each in stage.coefficients]
    floors[unsure] = -np.inf
    ceilings[unsure] = np.inf
    matrix = sparse.coo_array(stage.program.matrix)
    rows, columns, values = (each[matrix.data != 0] for each in (*matrix.coords, matrix.data))
    least, most = np.sort(np.array(stage.program.bounds)[:, columns] * values, axis=0)
    ends = [
        (floors[rows] - _sums_of_others(rows, most, np.inf)) / values,
        (ceilings[rows] - _sums_of_others(rows, least, -np.inf)) / values,
    ]
    implied = np.full((2, matrix.shape[1]), [[-np.inf], [np.inf]])
    np.maximum.at(implied[0], columns, np.where(values > 0, *ends))
    np.minimum.at(implied[1], columns, np.where(values < 0, *ends))
    low, high = implied[:, entries.columns]
    return np.where(np.isinf(lower), low, lower), np.where(np.isinf(upper), high, upper)


def _sums_of_others(rows: Array, terms: Array, infinity: float) -> Array:
    """Return, for each term, the sum of the others in its row."""
    is_open = np.isinf(terms)
    finite = np.where(is_open, 0, terms)
    others_open = np.bincount(rows, is_open)[rows] > is_open
    return np.where(others_open, infinity, np.bincount(rows, finite)[rows] - finite)
