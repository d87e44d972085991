"""Solve linear scenarios by HiGHS."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import casadi
import numpy as np

from pyomo_sparsegrid.expressions.compiled.batched import Batched
from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic
from pyomo_sparsegrid.expressions.compiled.tape import pick
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.subproblems.engine import (
    Engine,
    Request,
    Responses,
    gradient,
    known_symbols,
)
from pyomo_sparsegrid.subproblems.linear_batch import Basis, LinearBatch
from pyomo_sparsegrid.subproblems.reduced_program import (
    Reduction,
    SmallBases,
    Usage,
    reduction_from,
    sifted,
    usage_of,
)

_STACKED = 600  # Small scenarios are solved side by side, up to this many rows and columns.
_LARGEST_STACK = 64  # Small scenarios in one program, which share the cost of a call of HiGHS.
_STACKS_PER_BATCH = 64  # What a worker is sent at a time.
_FEWEST_REDUCED = 16  # Scenarios in a batch. Fewer do not repay setting up a smaller program.


@dataclass(frozen=True)
class _Warm:
    """A batch's last bases: in the whole program, and in the reduced one."""

    whole: Sequence[Basis | None] = ()
    small: SmallBases = field(default_factory=SmallBases)


@dataclass(frozen=True)
class _SolvedStack:
    y: Array
    duals: Array
    shortfall: Array
    warm: _Warm
    usage: Usage | None


class LinearEngine(Engine):
    """Only the `priced` outputs need be linear. Every seed is taken to be the prices."""

    def __init__(self, symbolic: Symbolic, priced: Array) -> None:
        super().__init__(symbolic)
        e = symbolic.expressions
        (_, prices, known) = known_symbols(symbolic)
        cost = casadi.dot(pick(prices, priced), pick(e.outputs, priced))
        inputs = [e.free, known]
        self.matrix = Batched(inputs, casadi.jacobian(e.body, e.free))
        self._random_matrix = casadi.depends_on(casadi.jacobian(e.body, e.free), e.given)
        self._vectors = Batched(inputs, casadi.vertcat(e.body, gradient(cost, e.free)))
        weight = casadi.SX.sym("weight")
        duals = casadi.SX.sym("dual", self.height)
        lagrangian = weight * cost - casadi.dot(duals, e.body)
        slopes = casadi.vertcat(gradient(lagrangian, e.decided), casadi.SX.zeros(prices.numel()))
        self._slopes = Batched([*inputs, weight, duals], slopes)
        self._integer = symbolic.integer
        self._stack = max(1, _STACKED // (self.count + self.height))
        self._stack = 2 ** int(np.log2(min(self._stack, _LARGEST_STACK)))
        self.batch = self._stack * _STACKS_PER_BATCH

    def vectors(self, known: Array) -> tuple[Array, Array, Array]:
        """Return each scenario's costs, and its lower and upper bounds: rows', then variables'."""
        zeros = np.zeros((len(known), self.count))
        constant, cost = np.hsplit(self._vectors.at(zeros, known), [self.height])
        lower, upper = self.bounds(known)
        lower[:, : self.height] -= constant
        upper[:, : self.height] -= constant
        return cost, lower, upper

    def hint_from(self, lessons: Sequence[Usage], earlier: Reduction | None) -> Reduction | None:
        return reduction_from(lessons, earlier)

    def solve(self, request: Request, table: Array, warm: Any = None) -> Responses:
        known = request.known(table)
        m = self.height
        y = np.zeros((len(table), self.count))
        cost, lower, upper = self.vectors(known)
        some = slice(None if self._random_matrix else 1)
        entries = self.matrix.at(y[some], known[some])
        found = self._solved(request, cost, entries, (lower, upper), warm or _Warm())
        y = found.y
        duals = found.duals
        shortfall = found.shortfall
        feasible = shortfall == 0
        gradients = np.empty((len(y), len(request.seeds), self.width))
        if len(request.seeds):
            slopes = self._slopes.at(y, known, feasible[:, None], duals[:, :m])
            gradients[:] = slopes[:, None]
        side_multipliers = y[:, :0]
        if request.margins:
            side_multipliers = np.maximum(self.signs * duals[:, self.places], 0)
        responses = self._responses(request, known, y, feasible, gradients, side_multipliers)
        responses.shortfall = shortfall
        responses.warm = found.warm
        responses.lesson = found.usage
        responses.duals = duals[:, : m * request.duals]
        return responses

    def _solved(
        self,
        request: Request,
        cost: Array,
        entries: Array,
        bounds: tuple[Array, Array],
        warm: _Warm,
    ) -> _SolvedStack:
        """Try the reduced program, if there is one, and give the whole one what is left."""
        integer = self._integer & (not request.relaxed)
        stack = 1 if integer.any() else self._stack
        is_alike = stack == len(entries) == 1 and len(cost) >= _FEWEST_REDUCED and not integer.any()
        reduction: Reduction | None = request.hint if is_alike else None
        found = _SolvedStack(
            np.zeros(cost.shape), np.zeros(bounds[0].shape), np.zeros(len(cost)), warm, None
        )
        rest = np.arange(len(cost))
        if reduction is not None and np.array_equal(reduction.usage.matrix.data, entries[0]):
            with np.errstate(invalid="ignore"):
                small = sifted(reduction, request, cost, bounds, warm.small)
            found = _SolvedStack(
                small.y, small.duals, found.shortfall, replace(warm, small=small.warm), small.usage
            )
            if not len(rest := rest[~small.solved]):
                return found
        is_whole = len(rest) == len(cost)
        lower, upper = (each[rest] for each in bounds)
        batch = LinearBatch(
            request, self.matrix.matrix, integer, cost[rest], entries, (lower, upper)
        )
        bases = batch.solve_all(stack, warm.whole if is_whole else None, request.margins)
        found.y[rest] = batch.y
        found.duals[rest] = batch.duals
        found.shortfall[rest] = batch.shortfall
        usage = usage_of(batch, self.matrix.matrix(entries[0]), upper) if is_alike else None
        if found.usage is not None:
            usage = found.usage.joined(usage) if usage else found.usage
        return replace(
            found, warm=replace(found.warm, whole=bases) if is_whole else found.warm, usage=usage
        )
