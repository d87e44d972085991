"""The multi-cut L-shaped method in a trust region (Linderoth and Wright, 2003)."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.deadline import OutOfTimeError
from pyomo_sparsegrid.backends.whole_numbers import WHOLE
from pyomo_sparsegrid.methods.cuts.branching import Branch, Tree
from pyomo_sparsegrid.methods.cuts.cut_pool import CutPool
from pyomo_sparsegrid.methods.cuts.recourse_cuts import RecourseCuts
from pyomo_sparsegrid.methods.method import BreakdownError
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.programs.solution import ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import Array

_ITERATIONS = 1000
_RELAXED_GAP = 2e-3  # Without its integers, the problem serves only to gather cuts.
_MOST_INTEGERS = 64
_MOST_BRANCHES = 50_000
_NARROWEST = 0.02  # A poor step still gives good cuts, and a tiny one gives none.
_WIDEST = 1e9
_FARTHEST = 1e13


@dataclass(frozen=True)
class Candidate:
    """A first stage with its integrals in place, its cost, and each block's variables."""

    z: Array
    value: float
    values: list[Array]


@dataclass(frozen=True)
class Descent:
    """`outcome` is the master's last, without the region. If that is solved, there is a `best`."""

    outcome: ProgramSolution
    best: Candidate | None


class LShaped:
    """Minimises one linear cost after another over the same scenarios, and keeps its cuts.

    `radius` is relative to the sizes of the first stage's variables. `held` are those that the
    blocks read, and `limits` the bounds on all.
    """

    def __init__(
        self, problem: Problem, pool: CutPool, blocks: Sequence[RecourseCuts], radius: float
    ) -> None:
        self._problem = problem
        self._pool = pool
        self.blocks = blocks
        self.radius = radius
        self.held = np.unique(np.concatenate([block.link.decided for block in blocks]))
        self.limits = pool.program.lower, pool.program.upper

    def minimise(self, cost: Array, start: Array | None, gap: float) -> Descent:
        """Go from a feasible `start` until the best cost is within the share `gap` of a bound."""
        integer = self._pool.program.integer
        self._cost = cost
        self._gap = max(gap, _RELAXED_GAP * integer.any())
        self._best: Candidate | None = None
        self._bound = -np.inf
        for block in self.blocks:
            block.reprice(cost[block.link.targets])
        try:
            outcome = self._descend(start, integer=False)
            if outcome.solved and integer.any():
                self._best = None
                self._bound = outcome.bound
                self._gap = gap
                outcome = self._branch(outcome) or self._descend(None, integer=True)
        except OutOfTimeError:
            outcome = self._master(None, np.inf, integer=False)
            outcome = replace(
                outcome,
                condition=TerminationCondition.maxTimeLimit,
                message="The time limit is reached",
                bound=max(self._bound, outcome.bound),
            )
        best = self._best
        whole = best is not None and (best.z == np.round(best.z))[integer].all()
        return Descent(outcome, best if whole else None)

    def _descend(self, z: Array | None, integer: bool) -> ProgramSolution:
        """With integers there is no region: the relaxation's cuts already show the way."""
        expected = -np.inf
        before = None
        setbacks = 0
        for _ in range(_ITERATIONS):
            if z is not None:
                earlier = self._best
                point = self._evaluate(z)
                if point is not None and earlier is not None and not integer:
                    gain = (earlier.value - point.value) / max(earlier.value - expected, 1e-300)
                    setbacks = self._resize(gain, self._distance(earlier.z, z), setbacks)
                if point is not None and (earlier is None or point.value < earlier.value):
                    self._best = point
                    self._pool.prune()
            stalled = z is not None and before is not None and self._distance(before, z) < 1e-13
            outcome, proof = self._next(z if self._best is None else self._best.z, integer, stalled)
            if proof:
                return outcome
            if stalled and z is not None and self._distance(z, outcome.z) < 1e-13:
                break
            if abs(outcome.z[self.held]).max(initial=0) > _FARTHEST:
                raise BreakdownError("the cuts find no bound")
            before = z
            z = outcome.z
            expected = outcome.objective
        raise BreakdownError("the cuts stall")

    def _branch(self, relaxed: ProgramSolution) -> ProgramSolution | None:
        """Search one tree. Return None where the integers are too many, or too hard, for that."""
        integer = self._pool.program.integer
        before = None
        tree = Tree(relaxed.bound, *(each[integer] for each in self.limits))
        for _ in range(_MOST_BRANCHES if integer.sum() <= _MOST_INTEGERS else 0):
            self._problem.deadline.check()
            self._bound = tree.bound
            if (branch := tree.branch) is None:
                if self._best is None:
                    return replace(
                        relaxed,
                        condition=TerminationCondition.infeasible,
                        message="No integer first stage is feasible",
                    )
                return replace(relaxed, bound=tree.bound)
            outcome = self._master(None, np.inf, False, branch)
            outcome.z[integer] = np.clip(outcome.z[integer], branch.lower, branch.upper)
            z = np.where(integer, np.round(outcome.z), outcome.z)
            stalled = before is not None and self._distance(before, z) < 1e-13
            if outcome.condition == TerminationCondition.infeasible:
                tree.close(np.inf, self._enough())
            elif not outcome.solved:
                break
            elif outcome.objective >= self._enough():
                tree.close(outcome.objective, self._enough())
            elif (fractional := abs(z - outcome.z) * self._pool.levers > WHOLE).any():
                tree.split(outcome.objective, outcome.z[integer], fractional[integer])
            elif stalled and outcome.objective >= self._enough(stalled):
                tree.close(outcome.objective, self._enough())
            elif stalled:
                break
            else:
                before = z
                point = self._evaluate(z)
                if point is not None and (self._best is None or point.value < self._best.value):
                    self._best = point
        return None

    def _enough(self, stalled: bool = False) -> float:
        """Return the bound that would prove the best point."""
        if (best := self._best) is None:
            return np.inf
        size = max(
            abs(best.value + self._pool.program.constant[0]), 1e-6 * abs(self._cost) @ abs(best.z)
        )
        return float(best.value - max(self._gap, 1e-6 * stalled) * size - 1e-12)

    def _next(
        self, centre: Array | None, integer: bool, stalled: bool
    ) -> tuple[ProgramSolution, bool]:
        """Return the master's next point, or the outcome that ends the search, and which it is."""
        boxed = not integer and centre is not None
        enough = self._enough(stalled)
        free = None
        while self.radius < _WIDEST:
            self._problem.deadline.check()
            outcome = self._master(centre, self.radius if boxed else np.inf, integer)
            if outcome.solved and outcome.objective < enough:
                self._bound = self._bound if boxed else max(self._bound, outcome.bound)
                return outcome, False
            # A small decrease inside the region is no proof.
            free = free or (self._master(None, np.inf, integer) if boxed else outcome)
            self._problem.deadline.check()
            if free.condition == TerminationCondition.infeasible or (
                free.solved and free.objective >= enough
            ):
                return free, True
            centre = self._pool.program.start if centre is None else centre
            self.radius = 4 * self.radius
            boxed = True
        raise BreakdownError("the cuts find no bound")

    def _master(
        self, centre: Array | None, radius: float, integer: bool, branch: Branch | None = None
    ) -> ProgramSolution:
        cost = self._cost.copy()
        held = self.held
        lower, upper = (each.copy() for each in self.limits)
        for block in self.blocks:
            cost[block.link.targets] = 0
            cost[block.columns] = block.costs
            lower[block.columns] = -np.inf
            upper[block.columns] = np.inf
        if branch is not None:
            whole = self._pool.program.integer
            lower[whole] = branch.lower
            upper[whole] = branch.upper
        if centre is not None and radius < np.inf:
            reach = radius * self.scales(centre)
            lower[held] = np.clip(centre[held] - reach, lower[held], upper[held])
            upper[held] = np.clip(centre[held] + reach, lower[held], upper[held])
        return self._pool.solve(cost, lower, upper, integer)

    def scales(self, z: Array) -> Array:
        sizes = abs(z[self.held])
        typical = np.median(sizes[sizes > 1e-9]) if (sizes > 1e-9).any() else 1.0
        return np.asarray(np.maximum(sizes, typical))

    def _distance(self, centre: Array, z: Array) -> float:
        return float((abs(z - centre)[self.held] / self.scales(centre)).max(initial=0))

    def _resize(self, gain: float, length: float, setbacks: int) -> int:
        """`gain` is the share of the expected decrease that came true."""
        if gain > 0:
            self.radius *= 2 if gain > 0.5 and length > 0.99 * self.radius else 1
            return 0
        if gain < -3 or (gain < -1 and setbacks >= 2):
            self.radius = max(min(self.radius, length) / min(-gain, 4), _NARROWEST)
            return 0
        return setbacks + 1

    def _evaluate(self, z: Array) -> Candidate | None:
        found = [block.evaluate(z, self._pool) for block in self.blocks]
        if any(each.totals is None for each in found):
            return None
        z = z.copy()
        for block, each in zip(self.blocks, found, strict=True):
            z[block.link.targets] = each.totals
        program = self._pool.program
        value = self._cost @ z + sum(layer.values(z)[0] for layer in program.layers)
        if self._problem.tee:
            shown = self._problem.unit.original(
                self._problem.structure.sense * (value + program.constant[0])
            )
            sys.stdout.write(f"cuts  objective {shown:.12g}  radius {self.radius:.1e}\n")
        return Candidate(z, float(value), [each.values for each in found])
