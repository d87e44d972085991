"""Share dual solutions among scenarios that differ only in right-hand sides and bounds.

Such scenarios have one dual feasible set, whatever the first stage. So each dual solution bounds
the cost of all of them from below, and one matrix product prices every scenario by every dual
(Higle and Sen, 1991). The first stage's coefficients may be random too.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import casadi
import numpy as np

from pyomo_sparsegrid.expressions.compiled.batched import Batched
from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic
from pyomo_sparsegrid.expressions.compiled.tape import pick
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.subproblems.engine import Request, gradient, known_symbols
from pyomo_sparsegrid.subproblems.subproblem import Subproblem

_TABLE = 2**22  # Scenarios times duals. One pricing then takes a few milliseconds.
_FEWEST_DUALS = 256
_MOST_DUALS = 2048
_SCENARIOS_AT_ONCE = 512


class Duals:
    """Dual solutions, each as a function ``constant + prices @ bounds + slopes @ x``.

    `prices` has a column for each bound that is random, and `factors` one for each random
    coefficient. When it is full, a new dual takes the place of the one that was last best.
    """

    def __init__(self, room: int, prices: int, factors: int, slopes: int) -> None:
        self.constants = np.zeros(room)
        self.prices = np.zeros((room, prices))
        self.factors = np.zeros((room, factors))
        self.slopes = np.zeros((room, slopes))
        self.count = 0
        self._last_used = np.zeros(room)
        self._keys: list[bytes] = [b""] * room
        self._known: set[bytes] = set()
        self._clock = itertools.count(1)

    def add(self, constants: Array, prices: Array, factors: Array, slopes: Array) -> Array:
        """Return the places of those that are new."""
        # Single precision makes duals equal that differ by rounding.
        keys = np.column_stack([constants, prices, factors, slopes]).astype(np.float32) + 0
        new = {key: i for i, row in enumerate(keys) if (key := row.tobytes()) not in self._known}
        chosen = list(new.items())[: len(self._keys) // 4]
        places = np.argsort(self._last_used, kind="stable")[: len(chosen)]
        for place, (key, _) in zip(places.tolist(), chosen, strict=True):
            self._known.discard(self._keys[place])
            self._known.add(key)
            self._keys[place] = key
        rows = [i for _, i in chosen]
        self.constants[places] = constants[rows]
        self.prices[places] = prices[rows]
        self.factors[places] = factors[rows]
        self.slopes[places] = slopes[rows]
        self.count = max(self.count, int(places.max(initial=-1)) + 1)
        self.touch(places)
        return places

    def touch(self, places: Array) -> None:
        self._last_used[places] = next(self._clock)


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
        self._height = engine.height
        at_zero = replace(request, decided=0 * request.decided)
        coupling, own_cost, random_entries = symbolic.memo("coupling", lambda: _coupling(symbolic))
        self._random = np.flatnonzero(symbolic.random_limits)
        bounds, entries, costs = [], [], []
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
        self._bounds = np.nan_to_num(np.vstack(bounds), posinf=0, neginf=0)
        self._entries = np.vstack(entries)
        self._entry_rows = coupling.rows[random_entries]
        self._entry_columns = coupling.columns[random_entries]
        self._own_cost = np.vstack(costs)  # At no recourse: a constant, and a slope in each of x.

        room = int(np.clip(_TABLE // len(nodes), _FEWEST_DUALS, _MOST_DUALS))
        self.duals = Duals(room, len(self._random), len(self._entry_rows), len(request.decided))
        # It only picks each scenario's dual, whose value is then worked out in full precision.
        self._table = np.zeros((len(nodes), room), np.float32)
        if earlier is not None:
            old = earlier.duals
            for rows in np.array_split(np.argsort(old._last_used[: old.count])[-room:], 4):
                self._add(
                    old.constants[rows], old.prices[rows], old.factors[rows], old.slopes[rows]
                )

    def add(self, row_duals: Array) -> None:
        """Take the duals of the rows in some scenarios that are solved, at any first stage."""
        duals = np.hstack([row_duals, self._cost - row_duals @ self._matrix])
        # A dual on a side with no bound is rounding.
        sides = np.hstack([np.maximum(duals, 0), np.minimum(duals, 0)]) * self._finite
        factors = -row_duals[:, self._entry_rows]
        self._add(sides @ self._fixed, sides[:, self._random], factors, -row_duals @ self._coupling)

    def _add(self, constants: Array, prices: Array, factors: Array, slopes: Array) -> None:
        places = self.duals.add(constants, prices, factors, slopes)
        self._table[:, places] = (
            self._bounds @ self.duals.prices[places].T + self.duals.constants[places]
        )

    def price(self, x: Array) -> tuple[Array, Array]:
        """Return a lower bound on each scenario's cost at `x`, and that bound's gradient."""
        duals = self.duals
        terms = self._entries * x[self._entry_columns]
        shifts = duals.slopes[: duals.count] @ x
        table = self._table[:, : duals.count] + shifts.astype(np.float32)
        if terms.size:
            table += terms @ duals.factors[: duals.count].T
        best = table.argmax(axis=1)
        duals.touch(best)
        costs = duals.constants[best] + shifts[best] + self._own_cost @ np.append(1, x)
        costs += np.einsum("ij,ij->i", self._bounds, duals.prices[best])
        slopes = duals.slopes[best] + self._own_cost[:, 1:]
        if terms.size:
            costs += np.einsum("ij,ij->i", terms, duals.factors[best])
            np.add.at(slopes.T, self._entry_columns, (self._entries * duals.factors[best]).T)
        return costs, slopes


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
