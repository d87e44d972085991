"""Branch and cut where constraints on statistics tie the scenarios together.

The master then has columns for each integral, and not only for the cost. Scenarios that are solved
at any prices on the integrals give a valid cut on them. At a whole point, the prices come from the
best mixture of the solutions so far (Dantzig and Wolfe, 1960). Either a cut then removes the
master's point, or the mixture is a plan that costs no more than that point.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from pyomo.opt import TerminationCondition
from scipy import sparse

from pyomo_sparsegrid.backends.highs import load_program, new_highs, solution_of_highs
from pyomo_sparsegrid.methods.branch_and_cut.recourse import Evaluation
from pyomo_sparsegrid.methods.branch_and_cut.search import BROKEN, Block, Incumbent, Search
from pyomo_sparsegrid.methods.method import BreakdownError
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.programs.least_violation import LinearProgram, gaps_in, with_gaps
from pyomo_sparsegrid.quadrature.arrays import Array

# The largest price in a cut. The master then heeds any violation that a mixture could notice.
_LARGEST_PRICE = 100.0
_MET = 1e-7  # How far a mixture's integrals may be from those that the first stage reads.
_ROUNDING = 1e-8  # Such a rest of a price that has cancelled could make a scenario unbounded.
_ACCURATE = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
_KEPT_PRICES = 4  # For each block. Each has a pool of duals, which is asked at every branch.
_KEPT_POINTS = 16  # Each holds the solutions that are mixed there.
_ROUNDS = 200  # A safeguard on the pricing at one point.
_PENALTY_GROWTH = 4.0  # While a mixture still breaks a constraint.
_LARGEST_PENALTY = 1e9  # If that does not mend it, the point is infeasible.


@dataclass
class _Mixtures:
    """The solutions at one first stage: for each round, a pair for each block.

    `prices` are the next ones to try, and `penalty` limits them. At those prices, the best mixture
    so far is `worth` so much. It `is_met` if it keeps the constraints on statistics.
    """

    prices: list[Array]
    penalty: float
    rounds: list[list[tuple[Block, Evaluation]]] = field(default_factory=list)
    worth: float = np.inf
    is_met: bool = False


class TiedSearch(Search):
    """`blocks` are at a guess of their `prices`."""

    def __init__(
        self,
        problem: Problem,
        program: LinearProgram,
        constant: float,
        blocks: Sequence[Block],
        prices: Sequence[Array],
    ) -> None:
        super().__init__(problem, program, constant, blocks)
        self._program = program
        self._priced = [[block] for block in blocks]
        self._prices = list(prices)
        self._held = np.unique(np.concatenate([self._whole, *(each.decided for each in blocks)]))
        self._mixtures: dict[bytes, _Mixtures] = {}

    def _try(self, guess: Array) -> None:
        self._improve(guess, None)

    def _learn_cost(self, z: Array, bound: float, next_best: float) -> bool:
        return self._improve(z, bound)

    def _improve(self, z: Array, bound: float | None) -> bool:
        """Look for the best mixture at `z`. Return whether a cut removes that point first.

        `bound` is the master's objective, unless `z` is only a guess.
        """
        key = z[self._held].tobytes()
        largest = max(abs(each).max() for each in self._prices) or 1.0
        own = self._mixtures.pop(key, None) or _Mixtures(self._prices, _PENALTY_GROWTH * largest)
        self._mixtures = dict([*self._mixtures.items(), (key, own)][-_KEPT_POINTS:])
        for _ in range(_ROUNDS):
            may_stop = bound is not None and not self._wants_a_plan
            blocks = [self._at_prices(i, each) for i, each in enumerate(own.prices)]
            pairs = [(block, self._solve_block(block, z, may_stop)) for block in blocks]
            if not all(each.is_exact for _, each in pairs):
                return True
            own.rounds.append(pairs)
            broken = False
            for block, each in pairs:
                broken |= self._add_cuts(block, each.x, each.costs, each.slopes, z, BROKEN, True)
            worth = sum(
                float(p @ _totals(*pair)) for p, pair in zip(own.prices, pairs, strict=True)
            )
            stalled = worth >= own.worth - self._noise(worth)
            if stalled and (own.is_met or bound is None):
                return broken
            if stalled and not broken:
                own.penalty *= _PENALTY_GROWTH
            if not self._mix(z, own):
                return broken
            if bound is not None and bound >= self._enough:
                return False
            if bound is not None and broken and (stalled or not self._wants_a_plan):
                return True
        raise BreakdownError("no prices meet its constraints on statistics")

    def _at_prices(self, i: int, prices: Array) -> Block:
        """Return block `i` at these prices, with the pool that it has there already."""
        known = self._priced[i]
        direction = normalised(prices)
        same = [each for each in known if np.allclose(each.direction, direction, 0, _ROUNDING)]
        block = same[0] if same else known[0].at(direction)
        self._priced[i] = [*(each for each in known if each is not block), block][-_KEPT_PRICES:]
        self._blocks = [each for own in self._priced for each in own]
        return block

    def _solve_block(self, block: Block, z: Array, may_stop: bool) -> Evaluation:
        """Solve all its scenarios, unless a part of them gives a cut that removes `z`."""
        own = block.recourse.start(z[block.decided])
        while True:
            self._problem.deadline.check()
            block.recourse.advance(own)
            self._add_feasibility_cuts(block, own.x, own.failures)
            if own.failures or own.is_exact:
                return own
            if may_stop and self._add_cuts(block, own.x, own.costs, own.slopes, z, BROKEN):
                return own

    def _mix(self, z: Array, own: _Mixtures) -> bool:
        """Find the best mixture and its prices. Return False if the first stage allows none."""
        width = len(z)
        count = len(own.rounds) * len(self._priced)
        program, sums = self._mixing_program(z, own)
        while own.penalty < _LARGEST_PENALTY:
            highs = new_highs({**_ACCURATE, **self._problem.context.options})
            load_program(highs, *with_gaps(program, sums, own.penalty))
            if (found := solution_of_highs(highs, integer=False)).solved:
                break
            if found.condition == TerminationCondition.infeasible:
                return False
            own.penalty *= _PENALTY_GROWTH  # It was below what the objective pays for an integral.
        else:
            raise BreakdownError("no prices meet its constraints on statistics")
        shares = found.z[width : width + count].reshape(len(self._priced), -1)
        ends = np.cumsum([len(each) for each in own.prices])
        own.prices = np.split(found.multipliers[sums], ends[:-1])
        own.is_met = gaps_in(found.z, width + count).max() <= _MET
        own.worth = 0.0
        values = []
        for i, prices in enumerate(own.prices):
            used = [(s, each[i]) for s, each in zip(shares[i], own.rounds, strict=True) if s > 0]
            own.worth += sum(share * prices @ _totals(*pair) for share, pair in used)
            values.append(np.sum([share * pair[1].values for share, pair in used], axis=0))
        if own.is_met:
            self._prices = own.prices
            if (value := float(self._program.cost @ found.z[:width])) < self._upper:
                self.best = Incumbent(found.z[:width], value, values)
        return True

    def _mixing_program(self, z: Array, own: _Mixtures) -> tuple[LinearProgram, Array]:
        """Return the master without cuts at `z`, with a column for each solution's share.

        Also return its rows that make each integral the mixture's.
        """
        program = self._program
        height, width = program.matrix.shape
        columns = [[each[i] for each in own.rounds] for i in range(len(self._priced))]
        means = [group for pairs in columns for group in pairs[0][0].means.T]
        owners = np.repeat(np.arange(len(means)), [len(each) for each in means])
        sums = sparse.csr_array(
            (np.ones(len(owners)), (owners, np.concatenate(means))), shape=(len(means), width)
        )
        totals = sparse.block_diag([np.array([_totals(*p) for p in each]).T for each in columns])
        whole = sparse.block_diag([np.ones((1, len(each))) for each in columns])
        matrix = sparse.block_array([[program.matrix, None], [-sums, totals], [None, whole]])
        nothing = np.zeros(totals.shape[1])
        lower, upper = (each.copy() for each in program.bounds)
        lower[self._held] = z[self._held]
        upper[self._held] = lower[self._held]
        sides = np.append(np.zeros(len(means)), np.ones(len(columns)))
        mixing = LinearProgram(
            np.append(program.cost, nothing),
            matrix,
            (np.append(lower, nothing), np.append(upper, nothing + np.inf)),
            (np.append(program.rows[0], sides), np.append(program.rows[1], sides)),
            np.zeros(matrix.shape[1], bool),
        )
        return mixing, height + np.arange(len(means))


def normalised(prices: Array) -> Array:
    """Return prices in the same proportions, of the size that a cut has."""
    prices = _LARGEST_PRICE * prices / (abs(prices).max() or 1.0)
    return np.where(abs(prices) > _ROUNDING, prices, 0)


def _totals(block: Block, own: Evaluation) -> Array:
    return np.asarray(block.recourse.weights @ own.outputs[:, block.recourse.used])
