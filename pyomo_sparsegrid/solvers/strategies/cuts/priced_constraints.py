"""Constraints on statistics tie scenarios together. Prices untie them (Dantzig and Wolfe, 1960).

The L-shaped method solves the model with those constraints moved into the objective, which gives a
lower bound. The best mixture of its solutions that meets them gives an upper one, and new prices.
Wrong prices can leave the model unbounded, so it is solved in a box, which grows until the mixture
is well inside it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.opt import TerminationCondition
from scipy import sparse

from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.solvers.backends.highs import (
    linear_parts,
    load_program,
    new_highs,
    outcome_of_highs,
)
from pyomo_sparsegrid.solvers.backends.outcome import Outcome
from pyomo_sparsegrid.solvers.compile.program import Program
from pyomo_sparsegrid.solvers.strategies.cuts.l_shaped import Descent, LShaped, Point
from pyomo_sparsegrid.solvers.strategies.strategy import UnsuitedError

_ROUNDS = 100
_WIDEST = 1e6


class PricedConstraints:
    """`linking` are the rows of `program` that hold a statistic. They are open in the pool."""

    def __init__(
        self, program: Program, linking: Array, method: LShaped, options: Mapping[str, Any]
    ) -> None:
        self._options = {
            "primal_feasibility_tolerance": 1e-9,
            "dual_feasibility_tolerance": 1e-9,
            **options,
        }
        self._program, self._linking, self._method = program, linking, method
        self._matrix, constant = linear_parts(program)
        self._sides = program.row_lower - constant, program.row_upper - constant
        links = [block.link for block in method.blocks]
        self._mixed = np.unique(np.concatenate([np.append(k.decided, k.targets) for k in links]))
        for side, end in zip(self._sides, (-np.inf, np.inf), strict=True):
            side[np.concatenate([link.definitions for link in links])] = end
        self._constant = constant[0]

    def minimise(self, start: Array | None, prices: Array, gap: float) -> Descent:
        """`prices` are a guess at the linking rows' multipliers."""
        rows, lower, upper = (
            self._matrix[self._linking],
            *(side[self._linking] for side in self._sides),
        )
        points, bound, penalty, best = list[Point](), -np.inf, 2 * abs(prices), None
        if start is None:
            raise UnsuitedError("a part of the scenarios gives the cuts no start")
        centre, reach, size = start, self._method.scales(start), 1e-9
        for _ in range(_ROUNDS):
            self._confine(centre, reach)
            prices = np.where(np.isinf(np.where(prices > 0, upper, lower)), 0, prices)
            cost = self._matrix[:1].toarray()[0] + prices @ rows
            cost[abs(cost) < 1e-11 * (abs(prices) @ abs(rows))] = 0
            found = self._method.minimise(cost, start, gap / 4)
            if found.outcome.condition == TerminationCondition.infeasible and reach.min() < np.inf:
                # It may be the box that leaves no room.
                reach = 16 * reach if reach.min() < _WIDEST else np.full_like(reach, np.inf)
                continue
            sides = np.where(prices > 0, upper, np.where(prices < 0, lower, 0))
            if found.outcome.bound - prices @ sides > bound:
                bound, proof = found.outcome.bound - prices @ sides, found.outcome
                proof.multipliers[self._linking] = prices
            if found.best is None or not found.outcome.solved:
                return Descent(replace(found.outcome, bound=-np.inf), best)
            points.append(found.best)
            start, size = found.best.z, max(size, abs(found.best.value))
            sizes = abs(rows) @ np.maximum(abs(start), abs(centre))
            penalty = np.maximum(penalty, 0.1 * size / np.where(sizes > 0, sizes, 1))
            outcome, shares, short = self._mix(points, penalty)
            prices, penalty = (
                outcome.multipliers[self._linking],
                np.where(short, 3 * penalty, penalty),
            )
            if not outcome.solved or (penalty * sizes > 1e9 * size).any():
                break
            if (abs(outcome.z - centre)[self._method.held] > reach / 2).any():
                reach, bound = 4 * reach, -np.inf
            if not short.any():
                best = _mixture(outcome, points, shares)
                if best.value - bound <= gap * max(abs(best.value + self._constant), 1e-6 * size):
                    return Descent(replace(proof, bound=bound), best)  # The duals are the bound's.
            points = [p for i, p in enumerate(points) if shares[i] > 0 or i >= len(points) - 4]
        raise UnsuitedError("no prices meet its constraints on statistics")

    def _confine(self, centre: Array, reach: Array) -> None:
        lower, upper, held = (
            self._program.lower.copy(),
            self._program.upper.copy(),
            self._method.held,
        )
        lower[held] = np.maximum(lower[held], centre[held] - reach)
        upper[held] = np.minimum(upper[held], centre[held] + reach)
        self._method.limits = lower, upper

    def _mix(self, points: Sequence[Point], penalty: Array) -> tuple[Outcome, Array, Array]:
        """Return the best mixture, each point's share, and the rows it breaks at `penalty`."""
        program, mixed, count = self._program, self._mixed, len(points)
        (height, width), gaps = self._matrix.shape, 2 * len(self._linking)
        elastic = sparse.eye_array(height, format="csc")[1:, self._linking]
        table = np.array([point.z[mixed] for point in points]).T
        matrix = sparse.block_array(
            [
                [self._matrix[1:], None, sparse.hstack([elastic, -elastic])],
                [sparse.eye_array(width, format="csr")[mixed], sparse.coo_array(-table), None],
                [None, sparse.coo_array(np.ones((1, count))), None],
            ]
        )
        cost = np.concatenate([self._matrix[:1].toarray()[0], np.zeros(count), penalty, penalty])
        bounds = (
            np.append(program.lower, np.zeros(count + gaps)),
            np.append(program.upper, np.full(count + gaps, np.inf)),
        )
        lower, upper = (
            np.concatenate([side[1:], np.zeros(len(mixed)), [1.0]]) for side in self._sides
        )
        highs = new_highs(self._options)
        load_program(highs, cost, matrix, bounds, (lower, upper))
        found = outcome_of_highs(highs, integer=False)
        outcome = replace(
            found,
            z=found.z[:width],
            multipliers=np.append(1.0, found.multipliers[: height - 1]),
            bound_multipliers=found.bound_multipliers[:width],
        )
        return outcome, found.z[width:-gaps], found.z[-gaps:].reshape(2, -1).max(axis=0) > 1e-9


def _mixture(outcome: Outcome, points: Sequence[Point], shares: Array) -> Point:
    used = [(share, point) for share, point in zip(shares, points, strict=True) if share > 0]
    values = [
        np.sum([share * p.values[i] for share, p in used], axis=0)
        for i in range(len(points[0].values))
    ]
    return Point(outcome.z, outcome.objective, values)
