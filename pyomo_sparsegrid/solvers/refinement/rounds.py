"""Solve to a tolerance: three ways to refine, and the choice between them.

Each way is a generator of rounds. A round that is within its tolerance has also passed its checks.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from pyomo_sparsegrid.errors import MomentError, ScenarioLimitError, SparseGridError
from pyomo_sparsegrid.expansion.plan import Plan, Planner
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.marginals import Countable, Finite
from pyomo_sparsegrid.quadrature.grids.smolyak import smolyak_grid
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.quadrature.samplers.sampling import SAMPLERS
from pyomo_sparsegrid.solvers.refinement.block_refiner import BlockRefiner, grid_of_level
from pyomo_sparsegrid.solvers.refinement.index_search import OutOfRoomError
from pyomo_sparsegrid.solvers.refinement.probe import (
    NotSmoothError,
    Probe,
    Watch,
    require_no_switching,
)
from pyomo_sparsegrid.solvers.routes import Router
from pyomo_sparsegrid.solvers.second_stage import Response, inequalities
from pyomo_sparsegrid.solvers.strategies.solution import Solution

logger = logging.getLogger("pyomo_sparsegrid")

SMOOTH_TOLERANCE = 1e-6
KINKED_TOLERANCE = 1e-3
_REPLICATES = 8
_SOLVER_ERROR = 1e-11  # What Ipopt's tolerances leave, relative to max(1, |objective|).


@dataclass(frozen=True)
class Round:
    """One step of a solve to a tolerance. `error_estimate` is absolute."""

    method: str
    scenarios: int
    objective: float
    error_estimate: float
    seconds: float


@dataclass(frozen=True)
class Attempt:
    solution: Solution
    estimate: float
    tolerance: float

    @property
    def converged(self) -> bool:
        return self.estimate <= self.tolerance * max(1, abs(self.solution.answer.objective))


class SolveFailedError(Exception):
    def __init__(self, solution: Solution) -> None:
        super().__init__(solution.answer.message)
        self.answer = solution.answer


class Refinement:
    def __init__(self, router: Router, planners: Sequence[Planner]) -> None:
        self.router, self.planners, self.config = router, planners, router.config
        self.tolerance = self.config.tol or SMOOTH_TOLERANCE
        # A block with finitely many outcomes is enumerated once, with no error.
        self.exact = {
            planner: planner.plan(smolyak_grid(spec, planner.limit))
            for planner in planners
            if self.config.method not in SAMPLERS
            and all(isinstance(each, Finite) for each in planner.joint.marginals)
            and (spec := GridSpec(planner.joint, 1)).outcomes <= planner.limit
        }
        self._sampling_error = math.inf
        self.open = [planner for planner in planners if planner not in self.exact]
        self._indirect = {p: router.outline.indirect(p.original) for p in self.open}

    def attempts(self) -> Iterator[Attempt]:
        if not self.open:
            yield self._attempt(self._solve([]), 0.0)
            return
        last = None
        try:
            self._require_smooth()
            for last in self._on_grids():
                yield last
        except NotSmoothError as why:
            if self.config.method not in ("auto", *SAMPLERS):
                raise SparseGridError(
                    f'A grid cannot vouch for its error, because {why}. Use method="auto".'
                ) from None
            yield from self._by_samples(str(why))
        except (ScenarioLimitError, OutOfRoomError):
            if self.config.method != "auto" or not any(planner.freedom for planner in self.open):
                raise
            try:
                if last is not None and self.config.tol is None:
                    yield replace(last, tolerance=KINKED_TOLERANCE)
                yield from self._by_samples("no larger positive rule is affordable")
            except OutOfRoomError:
                if last is not None and last.estimate < self._sampling_error:
                    yield last
                raise

    def _require_smooth(self) -> None:
        if self.config.method in SAMPLERS:
            raise NotSmoothError(f'method="{self.config.method}" is asked for')
        for planner in self.open:
            template, marginals = planner.original, planner.joint.marginals
            if template.kinked or template.ordered_sets or any(v.integer for v in template.free):
                raise NotSmoothError(f"{planner.name} has kinks or jumps")
            outcomes = GridSpec(planner.joint, 1).outcomes
            if outcomes > planner.limit or any(isinstance(each, Countable) for each in marginals):
                raise NotSmoothError(f"{planner.name} has too many discrete outcomes for a grid")

    def _solve(self, quadratures: Sequence[Quadrature], load: bool = True) -> Solution:
        plans: dict[Planner, Plan] = dict(self.exact)
        plans |= {p: p.plan(each) for p, each in zip(self.open, quadratures, strict=True)}
        solution = self.router.solve([plans[planner] for planner in self.planners])
        if not solution.answer.solved:
            raise SolveFailedError(solution)
        if load:
            solution.load(self.router.outline.model)
            self.router.loaded = solution
            self.router.starts = {
                v: float(np.median(each)) for v, each in solution.variables.items()
            }
        return solution

    def _attempt(self, solution: Solution, estimate: float) -> Attempt:
        estimate += _SOLVER_ERROR * max(1, abs(solution.answer.objective))
        for planner in self.planners:
            if planner.template is not planner.original:
                estimate += 2 * self.config.barrier * len(inequalities(planner.original))
        return Attempt(solution, float(estimate), self.tolerance)

    def _require_no_switching(self, solution: Solution) -> None:
        for planner, plan in zip(self.planners, solution.plans, strict=True):
            if planner in self.open:
                require_no_switching(
                    planner.original, Response(solution.variables), plan.quadrature
                )

    def _watches(self, solution: Solution) -> dict[Planner, Watch]:
        plans = dict(zip(self.planners, solution.plans, strict=True))
        return {p: Watch(self._indirect[p], plans[p], solution) for p in self.open}

    def _on_grids(self) -> Iterator[Attempt]:
        solution = self._solve([grid_of_level(planner, 2) for planner in self.open])
        yield from (self._by_levels if solution.prices is None else self._adaptively)(solution)

    def _by_levels(self, solution: Solution) -> Iterator[Attempt]:
        """With another solver there are no probes. Three levels in a row must then agree."""
        values: list[Array] = []
        for level in count(3):
            self._require_no_switching(solution)
            watches = self._watches(solution).values()
            values.append(np.hstack([solution.answer.objective, *(w.values for w in watches)]))
            factors = np.hstack([1.0, *(watch.factors for watch in watches)])
            change = (factors * abs(np.array(values[-3:]) - values[-1])).max()
            yield self._attempt(solution, 2 * change if len(values) > 2 else math.inf)
            solution = self._solve([grid_of_level(planner, level) for planner in self.open])

    def _adaptively(self, solution: Solution) -> Iterator[Attempt]:
        plans = dict(zip(self.planners, solution.plans, strict=True))
        refiners = [BlockRefiner(p, plans[p].quadrature, self.router.late) for p in self.open]
        while True:
            self._require_no_switching(solution)
            allowed = self.tolerance * max(1, abs(solution.answer.objective))
            floor = self._attempt(solution, 0.0).estimate
            target = max(allowed - floor, allowed / 2, floor) / len(refiners)
            prices = dict(zip(self.planners, solution.prices or (), strict=True))
            probes = [
                Probe(p.original, solution, prices[p], self.router.starts, watch)
                for p, watch in self._watches(solution).items()
            ]
            estimates = [
                r.estimate(probe, target) for r, probe in zip(refiners, probes, strict=True)
            ]
            yield self._attempt(solution, sum(estimates))
            if max(estimates) <= target:
                raise OutOfRoomError("the solver's tolerances, or the barrier, allow no more")
            for refiner, probe, estimate in zip(refiners, probes, estimates, strict=True):
                if estimate > target:
                    refiner.advance(probe, target)
            solution = self._solve([refiner.grid for refiner in refiners])

    def _by_samples(self, why: str) -> Iterator[Attempt]:
        """Solve on one large sample. Independent small ones show its spread and its bias."""
        self.tolerance = self.config.tol or KINKED_TOLERANCE
        logger.info("Refining by samples to tol=%g, because %s.", self.tolerance, why)
        limit = min(planner.limit for planner in self.open)
        size = min(max(planner.default_size for planner in self.open), 2 ** int(math.log2(limit)))
        while True:
            solution = self._solve([planner.sample(size) for planner in self.open])
            values = []
            for i in range(_REPLICATES):
                small = [p.sample(max(size // _REPLICATES, 1), stream=(size, i)) for p in self.open]
                try:
                    values.append(self._solve(small, load=False).answer.objective)
                except SolveFailedError:
                    if self.router.late() and math.isfinite(self._sampling_error):
                        raise  # The round before stays, since it has an estimate.
                    values.append(math.inf)  # Too few scenarios can leave a model unbounded.
                    break
            estimate = math.inf
            if math.isfinite(values[-1]):
                spread = np.std(values, ddof=1) / math.sqrt(_REPLICATES)
                estimate = float(3 * spread + abs(np.mean(values) - solution.answer.objective))
            self._sampling_error = estimate
            yield self._attempt(solution, estimate)
            if 2 * size > limit:
                raise OutOfRoomError(f"the sample would pass max_scenarios={limit:,}")
            far = estimate > 4 * self.tolerance * max(1, abs(solution.answer.objective))
            size *= 4 if far and 4 * size <= limit else 2


LIMITS = (OutOfRoomError, ScenarioLimitError, MomentError)
