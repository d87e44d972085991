"""Share dual solutions among scenarios that differ only in right-hand sides and bounds.

Such scenarios have one dual feasible set, whatever the first stage. So each dual solution bounds
the cost of all of them from below, and one matrix product prices every scenario by every dual
(Higle and Sen, 1991). The first stage's coefficients may be random too.
"""

from collections.abc import Sequence
from dataclasses import replace

import casadi
import numpy as np
from scipy import sparse

from pyomo_sparsegrid.expressions.compiled.batched import Batched
from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic
from pyomo_sparsegrid.expressions.compiled.tape import pick
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.subproblems.engine import Request, gradient, known_symbols
from pyomo_sparsegrid.subproblems.shifted_duals import SharedProgram, ShiftedDuals
from pyomo_sparsegrid.subproblems.subproblem import Subproblem

_TABLE = 2**22  # Scenarios times duals. One pricing then takes a few milliseconds.
_FEWEST_DUALS = 256  # With fewer, too many scenarios find no dual near their own.
_MOST_DUALS = 2048  # With more, pricing a scenario costs as much as solving it.
_SCENARIOS_AT_ONCE = 512  # So that their tables stay small.


class Duals:
    """Dual solutions, each as a function of a scenario's random `bounds` and `entries`, and of x.

    Its value is ``constant + prices @ bounds + slopes @ x + factors @ (entries * x[columns])``.
    With `offsets`, its row ends with a further term for each scenario, which may be minus infinity.
    When the table is full, a new dual takes the place of the one that has not been best for
    longest.
    """

    def __init__(
        self,
        bounds: Array,
        entries: Array,
        columns: Array,
        width: int,
        room: int,
        offsets: bool = False,
    ) -> None:
        self._bounds = np.nan_to_num(bounds, posinf=0, neginf=0)
        self._entries = entries
        self._columns = columns
        self.room = room
        self.count = 0
        parts = np.cumsum([1, bounds.shape[1], len(columns), width])
        self._rows = np.zeros((room, parts[-1] + offsets * len(bounds)))
        self._constants, self._prices, self._factors, self._slopes, self._offsets = np.hsplit(
            self._rows, parts
        )
        # It only picks each scenario's dual, whose value is then worked out in full precision.
        self._table = np.zeros((len(bounds), room), np.float32)
        self._last_used = np.zeros(room)
        self._keys = [b""] * room
        self._known: set[bytes] = set()
        self._clock = 0

    @property
    def rows(self) -> Array:
        """Each dual's constant, prices, factors and slopes. The most recently used come last."""
        return self._rows[np.argsort(self._last_used[: self.count], kind="stable")]

    def add(self, rows: Array) -> None:
        # Single precision makes duals equal that differ by rounding.
        keys = (each.tobytes() for each in rows.astype(np.float32) + 0)
        new = list({key: i for i, key in enumerate(keys) if key not in self._known}.items())
        self._clock += 1
        for key, i in new[: self.room // 4]:
            place = self.count if self.count < self.room else int(self._last_used.argmin())
            self.count = max(self.count, place + 1)
            self._known.discard(self._keys[place])
            self._known.add(key)
            self._keys[place] = key
            self._rows[place] = rows[i]
            self._last_used[place] = self._clock
            self._table[:, place] = self._bounds @ self._prices[place] + rows[i, 0]
            if self._offsets.size:
                self._table[:, place] += self._offsets[place]

    def price(self, x: Array) -> tuple[Array, Array]:
        """Return a lower bound on each scenario's cost at `x`, and that bound's gradient."""
        count = self.count
        shifts = self._slopes[:count] @ x
        table = self._table[:, :count] + shifts.astype(np.float32)
        if len(self._columns):
            terms = self._entries * x[self._columns]
            table += terms @ self._factors[:count].T
        best = table.argmax(axis=1)
        self._clock += 1
        self._last_used[best] = self._clock
        costs = (self._constants[:count, 0] + shifts).take(best)
        costs += np.vecdot(self._bounds, self._prices[:count].take(best, axis=0))
        if self._offsets.size:
            costs += self._offsets[best, np.arange(len(best))]
        slopes = self._slopes[best]
        if len(self._columns):
            costs += np.einsum("ij,ij->i", terms, self._factors[best])
            np.add.at(slopes.T, self._columns, (self._entries * self._factors[best]).T)
        return costs, slopes


def shares_duals(symbolic: Symbolic, priced: Sequence[int]) -> bool:
    """Whether no outcome changes the coefficients of a linear block's own variables."""

    def build() -> bool:
        e = symbolic.expressions
        terms = casadi.vertcat(e.body, pick(e.outputs, priced))
        return not casadi.depends_on(casadi.jacobian(terms, e.free), e.given)

    return symbolic.memo(("shares duals", *priced), build)


class DualPool:
    """The duals of one block at fixed prices, and their values in each of `nodes`.

    A scenario's rows are ``lower <= matrix @ y + coupling @ x <= upper``. `earlier` is a pool of
    the same block, whose duals this one takes over.
    """

    def __init__(
        self,
        subproblem: Subproblem,
        request: Request,
        nodes: Quadrature,
        earlier: "DualPool | None",
    ) -> None:
        symbolic = subproblem.symbolic
        engine = subproblem.engine
        at_zero = replace(request, decided=0 * request.decided)
        coupling, own_cost, random_entries = symbolic.memo("coupling", lambda: _coupling(symbolic))
        self._random = np.flatnonzero(symbolic.random_limits)
        bounds = []
        entries = []
        costs = []
        for first in range(0, len(nodes), _SCENARIOS_AT_ONCE):
            known = at_zero.known(subproblem.table(nodes, slice(first, first + _SCENARIOS_AT_ONCE)))
            zeros = np.zeros((len(known), engine.count))
            cost, lower, upper = engine.vectors(known)
            bounds.append(np.hstack([lower, upper])[:, self._random])
            entries.append((every := coupling.at(zeros, known))[:, random_entries])
            costs.append(own_cost.at(zeros, known))
        self._cost = cost[0]
        self._matrix = engine.matrix.matrix(engine.matrix.at(zeros[:1], known[:1])[0])
        self._coupling = coupling.matrix(np.where(random_entries, 0, every[0]))
        limits = np.append(lower[0], upper[0])
        self._finite = np.isfinite(limits)
        self._fixed = np.where(self._finite & ~symbolic.random_limits, limits, 0)
        self._entry_rows = coupling.rows[random_entries]
        self._own_cost = np.vstack(costs)  # At no recourse: a constant, and a slope in each of x.

        room = int(np.clip(_TABLE // len(nodes), _FEWEST_DUALS, _MOST_DUALS))
        columns = coupling.columns[random_entries]
        table = np.vstack(bounds)
        self.own: ShiftedDuals | None = None
        self.program = None  # Its duals can be shifted only if all coefficients are fixed.
        if not random_entries.any():
            self.program = SharedProgram(
                self._cost,
                sparse.csr_array(self._matrix),
                sparse.csr_array(self._coupling),
                limits,
                self._random,
                table,
            )
        self.duals = Duals(table, np.vstack(entries), columns, len(request.decided), room)
        for rows in np.array_split(earlier.duals.rows[-room:], 4) if earlier else ():
            self.duals.add(rows)

    def add(self, row_duals: Array) -> None:
        """Take the duals of the rows in some scenarios that are solved, at any first stage."""
        duals = np.hstack([row_duals, self._cost - row_duals @ self._matrix])
        # A dual on a side with no bound is rounding.
        sides = np.hstack([np.maximum(duals, 0), np.minimum(duals, 0)]) * self._finite
        factors = -row_duals[:, self._entry_rows]
        parts = [sides @ self._fixed, sides[:, self._random], factors, -row_duals @ self._coupling]
        self.duals.add(np.column_stack(parts))

    def keep_own(self, x: Array, costs: Array, row_duals: Array) -> None:
        """Take the costs and the duals of all scenarios, which are solved at `x`."""
        if self.program is not None:
            self.own = ShiftedDuals(
                self.program, x, costs - self._own_cost @ np.append(1, x), row_duals.T
            )

    def price(self, x: Array, solved: tuple[Array, Array] | None = None) -> tuple[Array, Array]:
        """`solved` has some scenarios and their duals at `x`, which show how the others' change."""
        costs, slopes = self.duals.price(x)
        if self.own is not None and solved is not None:
            own, gradients = self.own.price(x, *solved)
            slopes = np.where((own > costs)[:, None], gradients, slopes)
            costs = np.maximum(own, costs)
        return costs + self._own_cost @ np.append(1, x), slopes + self._own_cost[:, 1:]


def _coupling(symbolic: Symbolic) -> tuple[Batched, Batched, Array]:
    """Return the first stage's coefficients, its own cost, and which coefficients are random."""
    e = symbolic.expressions
    _, prices, known = known_symbols(symbolic)
    jacobian = casadi.jacobian(e.body, e.decided)
    cost = casadi.dot(prices, e.outputs)
    own = casadi.densify(casadi.vertcat(cost, gradient(cost, e.decided)))
    entries = casadi.SX(jacobian.T.nz[:]) if jacobian.nnz() else casadi.SX(0, 1)
    random = (
        casadi.which_depends(casadi.vec(entries), e.given, 1, True)
        if e.given.numel() and jacobian.nnz()
        else [False] * jacobian.nnz()
    )
    return Batched([e.free, known], jacobian), Batched([e.free, known], own), np.array(random, bool)
