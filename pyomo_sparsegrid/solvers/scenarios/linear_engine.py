"""Solve linear scenarios by HiGHS, each from the basis that it ended with the last time."""

from collections.abc import Sequence
from typing import Any

import casadi
import highspy
import numpy as np
from pyomo.opt import TerminationCondition
from scipy import sparse

from pyomo_sparsegrid.modeling.batched import Batched
from pyomo_sparsegrid.modeling.symbolic import Symbolic
from pyomo_sparsegrid.modeling.tape import pick
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.solvers.backends.highs import Status, load_program, new_highs, run_highs
from pyomo_sparsegrid.solvers.backends.whole_numbers import integrality_tolerance, leverage
from pyomo_sparsegrid.solvers.deadline import Deadline
from pyomo_sparsegrid.solvers.scenarios.engine import (
    Engine,
    Request,
    Responses,
    gradient,
    known_symbols,
)

_STACKED = 600  # Small scenarios are solved side by side, up to this many rows and columns.
_STACKS_PER_BATCH = 64
_OPTIONS: dict[str, Any] = {"presolve": "off", "simplex_dual_edge_weight_strategy": 1}
_STATUSES = sorted(highspy.HighsBasisStatus.__members__.values(), key=int)


class Basis:
    """HiGHS's basis, which is written as bytes only to travel between processes."""

    def __init__(self, basis: Any) -> None:
        self._basis = basis

    def __reduce__(self) -> tuple[Any, ...]:
        basis = self._basis
        if not isinstance(basis, tuple):
            basis = tuple(bytes(map(int, each)) for each in (basis.col_status, basis.row_status))
        return Basis, (basis,)

    def load(self, highs: Any) -> None:
        basis = self._basis
        if isinstance(basis, tuple):
            columns, rows = ([_STATUSES[status] for status in each] for each in basis)
            basis = highspy.HighsBasis()
            basis.col_status, basis.row_status, basis.valid, basis.alien = (
                columns,
                rows,
                True,
                False,
            )
        highs.setBasis(basis)


class LinearEngine(Engine):
    """Only the `priced` outputs need be linear. Every seed is taken to be the prices."""

    def __init__(self, symbolic: Symbolic, priced: Array) -> None:
        super().__init__(symbolic)
        e, (_, prices, known) = symbolic.expressions, known_symbols(symbolic)
        cost, inputs = casadi.dot(pick(prices, priced), pick(e.outputs, priced)), [e.free, known]
        self._matrix = Batched(inputs, casadi.jacobian(e.body, e.free))
        self._random_matrix = casadi.depends_on(casadi.jacobian(e.body, e.free), e.given)
        self._vectors = Batched(inputs, casadi.vertcat(e.body, gradient(cost, e.free)))
        weight, duals = casadi.SX.sym("weight"), casadi.SX.sym("dual", self.height)
        lagrangian = weight * cost - casadi.dot(duals, e.body)
        slopes = casadi.vertcat(gradient(lagrangian, e.decided), casadi.SX.zeros(prices.numel()))
        self._slopes = Batched([*inputs, weight, duals], slopes)
        self._integer = symbolic.integer
        self._stack = max(1, _STACKED // (self.count + self.height))
        self._stack = 2 ** int(np.log2(min(self._stack, 4 if self._integer.any() else 64)))
        self.batch = self._stack * _STACKS_PER_BATCH

    def solve(self, request: Request, table: Array, warm: Any = None) -> Responses:
        known, m = request.known(table), self.height
        y = np.zeros((len(table), self.count))
        constant, cost = np.hsplit(self._vectors.at(y, known), [m])
        lower, upper = self.bounds(known)
        lower[:, :m] -= constant
        upper[:, :m] -= constant
        some = slice(None if self._random_matrix else 1)
        entries = self._matrix.at(y[some], known[some])
        batch = _Batch(self, request, cost, entries, (lower, upper))
        bases = batch.solve_all(self._stack, warm, request.margins)
        feasible = batch.shortfall == 0
        gradients = np.empty((len(y), len(request.seeds), self.width))
        if len(request.seeds):
            slopes = self._slopes.at(batch.y, known, feasible[:, None], batch.duals[:, :m])
            gradients[:] = slopes[:, None]
        pressures = y[:, :0]
        if request.margins:
            pressures = np.maximum(self.signs * batch.duals[:, self.places], 0)
        responses = self._responses(request, known, batch.y, feasible, gradients, pressures)
        responses.shortfall, responses.warm = batch.shortfall, bases
        return responses


class _Batch:
    """Bounds and duals are the rows', then the variables'. `entries` may be one for all."""

    def __init__(
        self,
        engine: LinearEngine,
        request: Request,
        cost: Array,
        entries: Array,
        bounds: tuple[Array, Array],
    ) -> None:
        (lower, upper), self._deadline = bounds, Deadline(request.seconds)
        self._pattern, self._integer, self._m = engine._matrix, engine._integer, engine.height
        self._cost, self._entries, self._lower, self._upper = cost, entries, lower, upper
        self.y, self.duals = np.zeros(cost.shape), np.zeros(lower.shape)
        self.shortfall = np.zeros(len(cost))
        self._options = dict(request.options)
        if self._integer.any():
            levers = leverage(self._pattern.matrix(abs(entries).max(axis=0)), self._integer)
            own = {"mip_feasibility_tolerance": integrality_tolerance(levers)}
            self._options = (
                own | self._options | ({"time_limit": request.seconds} if request.seconds else {})
            )
        self._highs = new_highs(self._options if self._integer.any() else _OPTIONS | self._options)
        self._loaded, self._reduced_costs = 0, False
        moves = ((lower != lower[0]) | (upper != upper[0])).any(axis=0)
        self._moves = moves[: self._m], moves[self._m :], (cost != cost[0]).any(axis=0)
        self._changes: list[Array] = []

    def solve_all(self, stack: int, warm: Any, reduced_costs: bool) -> list[Basis | None]:
        self._reduced_costs, bases = reduced_costs, list[Basis | None]()
        defined: Array = np.ones(len(self.y), bool)
        defined &= np.isfinite(self._cost).all(axis=1) & np.isfinite(self._entries).all(axis=1)
        defined &= (self._lower <= self._upper).all(axis=1)
        self.shortfall[~defined] = np.nan
        for i, first in enumerate(range(0, len(self.y), stack)):
            if self._deadline.late():
                break
            own = first + np.flatnonzero(defined[first : first + stack])
            basis = warm[i] if warm and i < len(warm) and len(own) == stack else None
            if len(own) and self._solve(own, basis):
                whole = len(own) == stack and not self._integer.any()
                bases.append(Basis(self._highs.getBasis()) if whole else None)
            else:
                bases.append(basis)
                self._sort_out(own)
        return bases

    def _matrix(self, own: Array) -> Any:
        return self._pattern.matrix(self._entries[own if len(self._entries) > 1 else 0 * own])

    def _bounds(self, own: Array) -> list[tuple[Array, Array]]:
        parts = slice(self._m, None), slice(self._m)
        return [(self._lower[own, p].ravel(), self._upper[own, p].ravel()) for p in parts]

    def _solve(self, own: Array, basis: Basis | None = None) -> bool:
        highs, cost, (bounds, rows) = self._highs, self._cost[own].ravel(), self._bounds(own)
        if self._loaded != len(own) or len(self._entries) > 1:
            integer = np.tile(self._integer, len(own))
            basis = basis or (Basis(highs.getBasis()) if self._loaded == len(own) else None)
            load_program(highs, cost, self._matrix(own), bounds, rows, integer)
            self._changes = [
                np.flatnonzero(np.tile(each, len(own))).astype(np.int32) for each in self._moves
            ]
            self._loaded = len(own)
        else:
            changes: list[Any] = [
                highs.changeRowsBounds,
                highs.changeColsBounds,
                highs.changeColsCost,
            ]
            tables: list[Sequence[Array]] = [rows, bounds, [cost]]
            for change, moved, arrays in zip(changes, self._changes, tables, strict=True):
                if len(moved):
                    change(len(moved), moved, *(each[moved] for each in arrays))
        if basis is not None and not self._integer.any():
            basis.load(highs)
        if run_highs(highs) != TerminationCondition.optimal:
            return False
        self._read(highs, own)
        return True

    def _read(self, highs: Any, own: Array) -> None:
        solution, size = highs.getSolution(), self.y[own].size
        self.y[own] = np.array(solution.col_value[:size]).reshape(len(own), -1)
        if solution.dual_valid:
            self.duals[own, : self._m] = np.array(solution.row_dual).reshape(len(own), -1)
            if self._reduced_costs:
                self.duals[own, self._m :] = np.array(solution.col_dual[:size]).reshape(
                    len(own), -1
                )

    def _sort_out(self, own: Array) -> None:
        """Find the scenarios that fail, by their least violation, and solve the others."""
        if not len(own):
            return
        highs, (bounds, rows), gaps = (
            new_highs(self._options),
            self._bounds(own),
            len(own) * self._m,
        )
        identity, size = sparse.eye_array(gaps), len(bounds[0])
        load_program(
            highs,
            np.append(np.zeros(size), np.ones(2 * gaps)),
            sparse.hstack([self._matrix(own), identity, -identity]),
            (
                np.append(bounds[0], np.zeros(2 * gaps)),
                np.append(bounds[1], np.full(2 * gaps, np.inf)),
            ),
            rows,
            np.append(np.tile(self._integer, len(own)), np.zeros(2 * gaps, bool)),
        )
        if run_highs(highs) != TerminationCondition.optimal:
            self.shortfall[own] = np.nan
            return
        self._read(highs, own)
        least = (
            np.array(highs.getSolution().col_value[size:]).reshape(2, len(own), -1).sum(axis=(0, 2))
        )
        failing = least > 1e-8
        self.shortfall[own[failing]], rest = least[failing], own[~failing]
        if len(rest) and not (failing.any() and self._solve(rest)):
            for k in rest[:, None]:
                if not self._solve(k):
                    infeasible = self._highs.getModelStatus() == Status.kInfeasible
                    self.shortfall[k] = 1e-8 if infeasible else -np.inf
