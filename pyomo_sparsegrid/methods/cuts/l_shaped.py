"""The multi-cut L-shaped method in a trust region (Linderoth and Wright, 2003)."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.deadline import OutOfTimeError
from pyomo_sparsegrid.methods.cuts.cut_pool import CutPool
from pyomo_sparsegrid.methods.cuts.recourse_cuts import RecourseCuts
from pyomo_sparsegrid.methods.method import BreakdownError
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.programs.solution import ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import TINY, Array

_ITERATIONS = 1000  # A safeguard. Past it, the extensive form takes over.
_NARROWEST = 0.02  # A poor step still gives good cuts, and a tiny one gives none.
_WIDEST = 1e9  # A region of this radius holds nothing back.
_FARTHEST = 1e13  # A first stage beyond this, in scaled units, is running off to infinity.
_STILL = 1e-13  # A relative step that is only rounding.
_LEAST_GAIN = 1e-7  # A smaller one is within the master's tolerances, which no cut can mend.
# Scenarios' own duals give nearly exact cuts, for a fraction of a pass. So a point is not solved
# while they still take this share of its expected gain.
_SHIFTED_SHARE = 0.01
_STALLED_GAP = 1e-6  # It is accepted once the master repeats its point.
_CANCELLED = 1e-6  # An objective whose terms cancel is judged against this share of them.
_ZERO = 1e-9  # A first-stage value that says nothing of the others' size.
_ROUNDING = 1e-12  # In the scaled objective, for an optimum of zero.
_AT_THE_EDGE = 0.99  # Of the radius. Only a step that the region held back may widen it.


@dataclass(frozen=True)
class Candidate:
    """A first stage with its integrals in place, its cost, and each block's variables."""

    z: Array
    value: float
    values: list[Array]


@dataclass(frozen=True)
class Descent:
    """`minimum` is the master's last, without the region. If that is solved, there is a `best`."""

    minimum: ProgramSolution
    best: Candidate | None


class OftenInfeasibleError(Exception):
    """Too many points have left scenarios without a solution. It never leaves the method."""


class LShaped:
    """Minimises one linear cost after another over the same scenarios, and keeps its cuts.

    `radius` is relative to the sizes of the first stage's variables. `held` are those that the
    blocks read, and `limits` the bounds on all. It gives up after `patience` infeasible points.
    """

    def __init__(
        self,
        problem: Problem,
        pool: CutPool,
        blocks: Sequence[RecourseCuts],
        radius: float,
        patience: float = np.inf,
    ) -> None:
        self._problem = problem
        self._pool = pool
        self.blocks = blocks
        self.radius = radius
        self._patience = patience
        self.held = np.unique(np.concatenate([block.link.decided for block in blocks]))
        self.limits = pool.program.lower, pool.program.upper

    def minimise(
        self, cost: Array, start: Array | None, gap: float, is_feasible: bool = True
    ) -> Descent:
        """Go from `start` until the best cost is within the share `gap` of a bound."""
        self._cost = cost
        self._gap = gap
        self._best: Candidate | None = None
        self._bound = -np.inf
        for block in self.blocks:
            block.reprice(cost[block.link.targets])
        try:
            minimum = self._descend(start if is_feasible else self._feasible_near(start))
        except OutOfTimeError:
            minimum = self._master(None, np.inf)
            minimum = replace(
                minimum,
                condition=TerminationCondition.maxTimeLimit,
                message="The time limit is reached",
                bound=max(self._bound, minimum.bound),
            )
        return Descent(minimum, self._best)

    def _feasible_near(self, z: Array | None) -> Array | None:
        """A start that breaks the master's rows is no candidate, but its cuts lead to one."""
        if z is None:
            return None
        self._evaluate(z)
        minimum = self._next(z, False)[0]
        return minimum.z if minimum.solved else None

    def _descend(self, z: Array | None) -> ProgramSolution:
        expected = -np.inf
        before = None
        setbacks = 0
        for _ in range(_ITERATIONS):
            earlier = self._best
            if z is not None and not self._is_overrated(z, expected):
                point = self._evaluate(z)
                if point is not None and earlier is not None:
                    gain = (earlier.value - point.value) / max(earlier.value - expected, TINY)
                    setbacks = self._resize(gain, self._distance(earlier.z, z), setbacks)
                if point is not None and (earlier is None or point.value < earlier.value):
                    self._best = point
                    self._pool.prune()
            stalled = z is not None and before is not None and self._distance(before, z) < _STILL
            minimum, proof = self._next(z if self._best is None else self._best.z, stalled)
            if proof:
                return minimum
            if stalled and z is not None and self._distance(z, minimum.z) < _STILL:
                break
            if abs(minimum.z[self.held]).max(initial=0) > _FARTHEST:
                raise BreakdownError("the cuts find no bound")
            before = z
            z = minimum.z
            expected = minimum.objective
        raise BreakdownError("the cuts stall")

    def _is_overrated(self, z: Array, expected: float) -> bool:
        """Cut by the pools of duals.

        Return whether they alone take so much of the expected gain that `z` is not worth solving.
        """
        if self._best is None:
            return False
        gain = self._best.value - expected
        cuts = self._pool.count
        own = sum(self._cost[block.link.targets] @ z[block.link.targets] for block in self.blocks)
        value = self._cost @ z - own + sum(block.estimate(z, self._pool) for block in self.blocks)
        if all(block.has_own_duals for block in self.blocks):
            least = max(_SHIFTED_SHARE * gain, (self._best.value - self._enough()) / 2)
            return bool(value - expected > least and self._pool.count > cuts)
        return bool(gain > _LEAST_GAIN * abs(expected) and value - expected > gain / 2)

    def _enough(self, stalled: bool = False) -> float:
        """Return the bound that would prove the best point."""
        if (best := self._best) is None:
            return np.inf
        size = max(
            abs(best.value + self._pool.program.constant[0]),
            _CANCELLED * abs(self._cost) @ abs(best.z),
        )
        return float(best.value - max(self._gap, _STALLED_GAP * stalled) * size - _ROUNDING)

    def _next(self, centre: Array | None, stalled: bool) -> tuple[ProgramSolution, bool]:
        """Return the master's next point, or the outcome that ends the search, and which it is."""
        boxed = centre is not None
        enough = self._enough(stalled)
        free = None
        while self.radius < _WIDEST:
            self._problem.deadline.check()
            minimum = self._master(centre, self.radius if boxed else np.inf)
            if minimum.solved and minimum.objective < enough:
                self._bound = self._bound if boxed else max(self._bound, minimum.bound)
                return minimum, False
            # A small decrease inside the region is no proof.
            free = free or (self._master(None, np.inf) if boxed else minimum)
            self._problem.deadline.check()
            if free.condition == TerminationCondition.infeasible or (
                free.solved and free.objective >= enough
            ):
                return free, True
            centre = self._pool.program.start if centre is None else centre
            self.radius = 4 * self.radius
            boxed = True
        raise BreakdownError("the cuts find no bound")

    def _master(self, centre: Array | None, radius: float) -> ProgramSolution:
        cost = self._cost.copy()
        held = self.held
        lower, upper = (each.copy() for each in self.limits)
        for block in self.blocks:
            cost[block.link.targets] = 0
            cost[block.columns] = block.costs
            lower[block.columns] = -np.inf
            upper[block.columns] = np.inf
        if centre is not None and radius < np.inf:
            reach = radius * self.scales(centre)
            lower[held] = np.clip(centre[held] - reach, lower[held], upper[held])
            upper[held] = np.clip(centre[held] + reach, lower[held], upper[held])
        return self._pool.solve(cost, lower, upper)

    def scales(self, z: Array) -> Array:
        sizes = abs(z[self.held])
        typical = np.median(sizes[sizes > _ZERO]) if (sizes > _ZERO).any() else 1.0
        return np.asarray(np.maximum(sizes, typical))

    def _distance(self, centre: Array, z: Array) -> float:
        return float((abs(z - centre)[self.held] / self.scales(centre)).max(initial=0))

    def _resize(self, gain: float, length: float, setbacks: int) -> int:
        """`gain` is the share of the expected decrease that came true."""
        if gain > 0:
            self.radius *= 2 if gain > 0.5 and length > _AT_THE_EDGE * self.radius else 1
            return 0
        if gain < -3 or (gain < -1 and setbacks >= 2):
            self.radius = max(min(self.radius, length) / min(-gain, 4), _NARROWEST)
            return 0
        return setbacks + 1

    def _evaluate(self, z: Array) -> Candidate | None:
        found = [block.evaluate(z, self._pool) for block in self.blocks]
        if any(each.totals is None for each in found):
            self._patience -= 1
            if self._patience < 0:
                raise OftenInfeasibleError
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
