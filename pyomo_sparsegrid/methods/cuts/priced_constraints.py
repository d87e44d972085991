"""Constraints on statistics tie scenarios together. Prices untie them (Dantzig and Wolfe, 1960).

The L-shaped method solves the model with those constraints moved into the objective, which gives a
lower bound. The best mixture of its solutions that meets them gives an upper one, and new prices.
Wrong prices can leave the model unbounded, so it is solved in a box, which grows until the mixture
is well inside it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pyomo.opt import TerminationCondition
from scipy import sparse

from pyomo_sparsegrid.backends.highs import (
    load_program,
    matrix_and_constants,
    new_highs,
    solution_of_highs,
)
from pyomo_sparsegrid.backends.option_values import Options
from pyomo_sparsegrid.methods.cuts.l_shaped import Candidate, Descent, LShaped
from pyomo_sparsegrid.methods.method import BreakdownError
from pyomo_sparsegrid.programs.least_violation import LinearProgram, gaps_in, with_gaps
from pyomo_sparsegrid.programs.program import Program
from pyomo_sparsegrid.programs.solution import ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import Array

_ROUNDS = 100  # Of pricing. Each is a whole solve by cuts.
_WIDEST = 1e6  # A box this wide, in scaled units, is dropped.
_TOLERANCE = 1e-9  # For the mixture, whose duals are the next prices.
# What is left of a cost that the prices cancel. It could make a scenario unbounded.
_ROUNDING = 1e-11
_CANCELLED = 1e-6  # An objective whose terms cancel is judged against this share of them.
_LEAST_COST = 1e-9  # Stands for the objective's size while all costs seen are zero.
_FIRST_PENALTY = 0.1  # Objectives, for breaking a constraint by the size of its terms.
_HOPELESS = 1e9  # A penalty of so many objectives shows that no mixture meets the constraint.


class PricedConstraints:
    """`linking` are the rows of `program` that hold a statistic. They are open in the pool."""

    def __init__(self, program: Program, linking: Array, method: LShaped, options: Options) -> None:
        self._options = {
            "primal_feasibility_tolerance": _TOLERANCE,
            "dual_feasibility_tolerance": _TOLERANCE,
            **options,
        }
        self._program = program
        self._linking = linking
        self._method = method
        self._matrix, constant = matrix_and_constants(program)
        self._sides = program.row_lower - constant, program.row_upper - constant
        links = [block.link for block in method.blocks]
        self._mixed = np.unique(np.concatenate([np.append(k.decided, k.targets) for k in links]))
        for side, end in zip(self._sides, (-np.inf, np.inf), strict=True):
            side[np.concatenate([link.definitions for link in links])] = end
        self._constant = constant[0]

    def minimise(
        self, start: Array | None, prices: Array, gap: float, is_feasible: bool
    ) -> Descent:
        """`prices` are a guess at the linking rows' multipliers."""
        rows, lower, upper = (
            self._matrix[self._linking],
            *(side[self._linking] for side in self._sides),
        )
        points = list[Candidate]()
        bound = -np.inf
        penalty = 2 * abs(prices)
        best = None
        if start is None:
            raise BreakdownError("a part of the scenarios gives the cuts no start")
        centre = start
        reach = self._method.scales(start)
        size = _LEAST_COST
        for _ in range(_ROUNDS):
            self._confine(centre, reach)
            prices = np.where(np.isinf(np.where(prices > 0, upper, lower)), 0, prices)
            cost = self._matrix[:1].toarray()[0] + prices @ rows
            cost[abs(cost) < _ROUNDING * (abs(prices) @ abs(rows))] = 0
            found = self._method.minimise(cost, start, gap / 4, is_feasible or bool(points))
            if found.minimum.condition == TerminationCondition.infeasible and reach.min() < np.inf:
                # It may be the box that leaves no room.
                reach = 16 * reach if reach.min() < _WIDEST else np.full_like(reach, np.inf)
                continue
            sides = np.where(prices > 0, upper, np.where(prices < 0, lower, 0))
            if found.minimum.bound - prices @ sides > bound:
                bound = found.minimum.bound - prices @ sides
                proof = found.minimum
                proof.multipliers[self._linking] = prices
            if found.best is None or not found.minimum.solved:
                return Descent(replace(found.minimum, bound=-np.inf), best)
            points.append(found.best)
            start = found.best.z
            size = max(size, abs(found.best.value))
            sizes = abs(rows) @ np.maximum(abs(start), abs(centre))
            penalty = np.maximum(penalty, _FIRST_PENALTY * size / np.where(sizes > 0, sizes, 1))
            minimum, shares, short = self._mix(points, penalty)
            prices = minimum.multipliers[self._linking]
            penalty = np.where(short, 3 * penalty, penalty)
            if not minimum.solved or (penalty * sizes > _HOPELESS * size).any():
                break
            if (abs(minimum.z - centre)[self._method.held] > reach / 2).any():
                reach = 4 * reach
                bound = -np.inf
            if not short.any():
                best = _mixture(minimum, points, shares)
                if best.value - bound <= gap * max(
                    abs(best.value + self._constant), _CANCELLED * size
                ):
                    return Descent(replace(proof, bound=bound), best)  # The duals are the bound's.
            points = [p for i, p in enumerate(points) if shares[i] > 0 or i >= len(points) - 4]
        raise BreakdownError("no prices meet its constraints on statistics")

    def _confine(self, centre: Array, reach: Array) -> None:
        lower = self._program.lower.copy()
        upper = self._program.upper.copy()
        held = self._method.held
        lower[held] = np.maximum(lower[held], centre[held] - reach)
        upper[held] = np.minimum(upper[held], centre[held] + reach)
        self._method.limits = lower, upper

    def _mix(
        self, points: Sequence[Candidate], penalty: Array
    ) -> tuple[ProgramSolution, Array, Array]:
        """Return the best mixture, each point's share, and the rows it breaks at `penalty`."""
        program = self._program
        mixed = self._mixed
        count = len(points)
        height, width = self._matrix.shape
        table = np.array([point.z[mixed] for point in points]).T
        matrix = sparse.block_array(
            [
                [self._matrix[1:], None],
                [sparse.eye_array(width, format="csr")[mixed], sparse.coo_array(-table)],
                [None, sparse.coo_array(np.ones((1, count)))],
            ]
        )
        cost = np.append(self._matrix[:1].toarray()[0], np.zeros(count))
        bounds = (
            np.append(program.lower, np.zeros(count)),
            np.append(program.upper, [np.inf] * count),
        )
        lower, upper = (
            np.concatenate([side[1:], np.zeros(len(mixed)), [1.0]]) for side in self._sides
        )
        highs = new_highs(self._options)
        mixture = LinearProgram(cost, matrix, bounds, (lower, upper), np.zeros(len(cost), bool))
        load_program(highs, *with_gaps(mixture, self._linking - 1, penalty))
        found = solution_of_highs(highs, integer=False)
        minimum = replace(
            found,
            z=found.z[:width],
            multipliers=np.append(1.0, found.multipliers[: height - 1]),
            bound_multipliers=found.bound_multipliers[:width],
        )
        return minimum, found.z[width : len(cost)], gaps_in(found.z, len(cost)) > _TOLERANCE


def _mixture(minimum: ProgramSolution, points: Sequence[Candidate], shares: Array) -> Candidate:
    used = [(share, point) for share, point in zip(shares, points, strict=True) if share > 0]
    values = [
        np.sum([share * p.values[i] for share, p in used], axis=0)
        for i in range(len(points[0].values))
    ]
    return Candidate(minimum.z, minimum.objective, values)
