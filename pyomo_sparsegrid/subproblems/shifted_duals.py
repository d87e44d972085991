"""Carry each scenario's own dual solution to another first stage, by the changes in a few.

A large scenario has far more bases than a pool has room for. But when the first stage moves a
little, most duals change in a few rows only, and in the same way. So a change that one scenario
shows is tried on all. Any duals of the rows give a true bound, once each variable goes to the bound
that its reduced cost favours.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_sparsegrid.quadrature.arrays import Array

_ROUNDING = 1e-9  # Of a usual cost. A smaller dual is zero.
_MOST_SHIFTS = 128  # Tried at one first stage, the commonest first.


@dataclass(frozen=True)
class SharedProgram:
    """The least ``cost @ y`` with ``lower <= [matrix @ y + coupling @ x, y] <= upper``.

    `limits` has the lower and then the upper ones. Those at the places `random` are in `table`, by
    scenario.
    """

    cost: Array
    matrix: sparse.csr_array
    coupling: sparse.csr_array
    limits: Array
    random: Array
    table: Array


class ShiftedDuals:
    """`rows` has each scenario's duals in a column. They give the bounds `costs` at `x`."""

    def __init__(self, program: SharedProgram, x: Array, costs: Array, rows: Array) -> None:
        self._coupling = program.coupling
        self._x = x
        self._costs = costs
        self._rows = rows
        height = program.matrix.shape[0]
        self._wide = sparse.hstack([sparse.eye_array(height), -program.matrix], format="csr")
        self._tall = sparse.csr_array(self._wide.T)
        self._cost = np.append(np.zeros(height), program.cost)
        self._zero = _ROUNDING * np.median(abs(program.cost[program.cost != 0]).tolist() or 1)
        self._neighbours = abs(program.matrix) @ abs(program.matrix).T
        self._limits = program.limits.reshape(2, -1)
        self._table = np.nan_to_num(program.table.T, posinf=0, neginf=0)
        self._columns = np.full(self._limits.shape, -1)
        self._columns.flat[program.random] = np.arange(len(program.random))
        self._taken = np.zeros(len(self._cost))  # What the first stage takes from each bound.

    def price(self, x: Array, solved: Array, duals: Array) -> tuple[Array, Array]:
        """Return a lower bound on each scenario's cost at `x`, and that bound's gradient.

        `duals` are the optimal ones of the scenarios `solved` there.
        """
        self._costs = self._costs - (self._coupling @ (x - self._x)) @ self._rows
        self._taken[: len(self._rows)] = self._coupling @ x
        self._x = x
        for rows, shift in self._commonest(duals - self._rows[:, solved].T):
            self._try(rows, shift)
        return self._costs, -(self._coupling.T @ self._rows).T

    def _commonest(self, changes: Array) -> list[tuple[Array, Array]]:
        """Return each shift's rows and values. Rows that share no variable change apart."""
        scenarios, rows = np.nonzero(abs(changes) > self._zero)
        links = sparse.coo_array(self._neighbours[rows][:, rows])
        links.data = links.data * (scenarios[links.row] == scenarios[links.col])
        links.eliminate_zeros()
        labels = csgraph.connected_components(links, directed=False)[1]
        order = np.argsort(labels, kind="stable")
        shifts = {}
        counts = Counter[bytes]()
        for part in (
            np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(rows) else ()
        ):
            values = changes[scenarios[part], rows[part]]
            # Single precision makes shifts equal that differ by rounding.
            key = rows[part].tobytes() + values.astype(np.float32).tobytes()
            shifts[key] = rows[part], values
            counts[key] += 1
        return [shifts[key] for key, _ in counts.most_common(_MOST_SHIFTS)]

    def _try(self, rows: Array, shift: Array) -> None:
        """Add `shift` to the duals of the scenarios whose bound it raises."""
        moves = shift @ self._wide[rows]
        places = np.flatnonzero(abs(moves) > self._zero)
        moves = moves[places, None]
        before = self._tall[places] @ self._rows + self._cost[places, None]
        after = before + moves
        lower, upper = self._limits[:, places]
        is_unbounded = (after[np.isinf(lower)] > self._zero).any(axis=0)
        is_unbounded |= (after[np.isinf(upper)] < -self._zero).any(axis=0)
        own = np.flatnonzero(~is_unbounded)
        before = before[:, own]
        after = after[:, own]
        gains = np.zeros(len(own))
        for side, part in enumerate((np.maximum, np.minimum)):
            gains += self._worth(side, places, own, part(after, 0) - part(before, 0))
        better = gains > self._zero
        self._costs[own[better]] += gains[better]
        self._rows[rows[:, None], own[better]] += shift[:, None]

    def _worth(self, side: int, places: Array, scenarios: Array, duals: Array) -> Array:
        """Return each scenario's sum of `duals` times their bounds on one side, at `x`."""
        columns = self._columns[side, places]
        is_random = columns >= 0
        fixed = np.nan_to_num(self._limits[side, places], posinf=0, neginf=0)
        table = self._table[columns[is_random, None], scenarios]
        shared = (np.where(is_random, 0, fixed) - self._taken[places]) @ duals
        return np.asarray(shared + (table * duals[is_random]).sum(axis=0))
