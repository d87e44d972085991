"""Solve to a tolerance: three ways to refine, and the choice between them.

Each way is a generator of rounds. A round that is within its tolerance has also passed its checks.
"""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from pyomo_sparsegrid.errors import MomentError, ScenarioLimitError
from pyomo_sparsegrid.expansion.plan import Plan, Planner
from pyomo_sparsegrid.quadrature.grid_spec import GridSpec
from pyomo_sparsegrid.quadrature.marginals import Countable, Finite, FromMoments
from pyomo_sparsegrid.quadrature.positive import positive_rule
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.quadrature.samplers import SAMPLERS
from pyomo_sparsegrid.quadrature.smolyak import smolyak_grid
from pyomo_sparsegrid.quadrature.tensor import tensor_grid
from pyomo_sparsegrid.solvers.adaptive import IndexSearch, OutOfRoomError, compare
from pyomo_sparsegrid.solvers.probe import NotSmoothError, Probe
from pyomo_sparsegrid.solvers.routes import Router, Solution
from pyomo_sparsegrid.solvers.second_stage import Response, inequalities, switching_row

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
        self.open = [planner for planner in planners if planner not in self.exact]

    def attempts(self) -> Iterator[Attempt]:
        if not self.open:
            yield self._attempt(self._solve([]), 0.0)
            return
        try:
            self._require_smooth()
            yield from self._on_grids()
        except NotSmoothError as why:
            if self.config.method not in ("auto", *SAMPLERS):
                raise OutOfRoomError(
                    f'{why}, so a grid cannot vouch for its error. Use method="auto"'
                ) from None
            self.tolerance = self.config.tol or KINKED_TOLERANCE
            logger.info("Refining by samples to tol=%g, because %s.", self.tolerance, why)
            yield from self._by_samples()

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

    def _late(self) -> bool:
        return time.monotonic() > self.router.deadline

    def _by_degree(self, planner: Planner, level: int) -> Quadrature:
        method = self.config.method
        if method == "tensor" or (method == "sparse" or (method == "auto" and not planner.freedom)):
            build = tensor_grid if method == "tensor" else smolyak_grid
            return build(GridSpec(planner.joint, level, self.config.rule), planner.limit)
        try:
            return positive_rule(GridSpec(planner.joint, level), planner.limit)
        except ScenarioLimitError:
            if method == "auto" and self.config.max_scenarios > 20_000:
                raise NotSmoothError(f"no positive rule for {planner.name} is affordable") from None
            raise

    def _require_no_switching(self, solution: Solution) -> None:
        for planner, plan in zip(self.planners, solution.plans, strict=True):
            response = Response(solution.variables)
            if planner in self.open and (
                name := switching_row(planner.original, response, plan.quadrature)
            ):
                raise NotSmoothError(f"'{name}' binds in some scenarios only")

    def _on_grids(self) -> Iterator[Attempt]:
        solution = self._solve([self._by_degree(planner, 2) for planner in self.open])
        if solution.prices is None:
            yield from self._by_levels(solution)
        else:
            yield from self._adaptively(solution)

    def _by_levels(self, solution: Solution) -> Iterator[Attempt]:
        """With another solver there are no probes. Three levels in a row must then agree."""
        values = [math.inf, math.inf]
        for level in count(3):
            self._require_no_switching(solution)
            values.append(solution.answer.objective)
            yield self._attempt(solution, 2 * max(abs(values[-1] - each) for each in values[-3:]))
            solution = self._solve([self._by_degree(planner, level) for planner in self.open])

    def _adaptively(self, solution: Solution) -> Iterator[Attempt]:
        """Solve on the adaptive grid or, where weights must be positive, measure against it."""
        config = self.config
        searches = [
            IndexSearch(GridSpec(p.joint, 2, config.rule), p.limit, config.seed) for p in self.open
        ]
        signed = [not p.freedom and config.method in ("auto", "sparse") for p in self.open]
        signed = [s or config.method == "sparse" for s in signed]
        levels = [2] * len(self.open)
        while True:
            floor = self._attempt(solution, 0.0).estimate
            allowed = self.tolerance * max(1, abs(solution.answer.objective))
            target = max(allowed - floor, allowed / 2) / len(self.open)
            probes, grids, estimates = [], [], []
            for planner, search, own in zip(self.open, searches, signed, strict=True):
                i = self.planners.index(planner)
                assert solution.prices is not None
                probes.append(
                    Probe(planner.original, solution, solution.prices[i], self.router.starts)
                )
                grids.append(solution.plans[i].quadrature)
                try:
                    estimates.append(
                        self._estimate(
                            planner, search, probes[-1], grids[-1], own, target, solution
                        )
                    )
                except OutOfRoomError as why:
                    if (
                        planner.freedom
                        and config.method == "auto"
                        and config.max_scenarios > 20_000
                    ):
                        raise NotSmoothError(str(why)) from None
                    yield self._attempt(solution, math.inf)
                    raise
            yield self._attempt(solution, sum(estimates))
            if all(estimate <= target for estimate in estimates):
                raise OutOfRoomError("the solver's tolerances, or the barrier, allow no more")
            ended = None
            for k, (planner, search) in enumerate(zip(self.open, searches, strict=True)):
                if estimates[k] > target and signed[k]:
                    size = len(search.accepted)
                    try:
                        search.refine(probes[k], 0.8 * target, growth=16, stop=self._late)
                    except OutOfRoomError as why:
                        if len(search.accepted) == size:
                            raise
                        ended = why
                    grids[k] = search.grid()
                elif estimates[k] > target:
                    levels[k] += 1
                    grids[k] = self._by_degree(planner, levels[k])
            solution = self._solve(grids)
            if ended is not None:
                yield self._attempt(solution, max(sum(s.estimate for s in searches), 2 * allowed))
                raise ended

    def _estimate(
        self,
        planner: Planner,
        search: IndexSearch,
        probe: Probe,
        grid: Quadrature,
        signed: bool,
        target: float,
        solution: Solution,
    ) -> float:
        sample = self._check_sample(planner)
        if inequalities(planner.original):
            self._require_no_switching(solution)
            probe.respond(sample)
        search.measure(probe)
        goal, gap = target if signed else target / 4, 0.0
        while True:
            if not signed:
                search.refine(probe, goal, math.inf, self._late)
                gap = 1.2 * compare(probe, grid, search.grid())
            if search.estimate + gap > target or search.anchored:
                break
            search.check(probe)
            search.anchored = search.estimate + gap > target
            if signed or not search.anchored:
                break
        if search.estimate + gap <= target:
            # A last, coarse test that assumes no smoothness at all.
            (values,) = probe.respond(sample).evaluate([probe.cost], sample)
            (own,) = probe.respond(grid, smooth=False).evaluate([probe.cost], grid)
            if (
                not abs(values.mean() - grid.weights @ own)
                <= 6 * values.std() / len(sample) ** 0.5 + target
            ):
                raise NotSmoothError(f"fresh samples of {planner.name} disagree with its grid")
        return search.estimate + gap

    def _check_sample(self, planner: Planner) -> Quadrature:
        marginals = planner.joint.marginals
        if any(isinstance(each, FromMoments) for each in marginals):
            return positive_rule(GridSpec(planner.joint, 2), planner.limit)
        width = max(len(marginals), len(planner.original.free))
        return planner.sample(
            2 ** int(np.clip(13 - math.log2(width), 6, 10)), stream=(0,), limit=1024
        )

    def _by_samples(self) -> Iterator[Attempt]:
        """Solve on one large sample. Independent small ones show its spread and its bias."""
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
                    values.append(math.inf)  # Too few scenarios can leave a model unbounded.
                    break
            estimate = math.inf
            if math.isfinite(values[-1]):
                spread = np.std(values, ddof=1) / math.sqrt(_REPLICATES)
                estimate = float(3 * spread + abs(np.mean(values) - solution.answer.objective))
            attempt = self._attempt(solution, estimate)
            yield attempt
            if 2 * size > limit:
                raise OutOfRoomError(f"the sample would pass max_scenarios={limit:,}")
            far = estimate > 4 * self.tolerance * max(1, abs(solution.answer.objective))
            size *= 4 if far and 4 * size <= limit else 2


LIMITS = (OutOfRoomError, ScenarioLimitError, MomentError)
