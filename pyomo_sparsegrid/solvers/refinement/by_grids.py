"""Refine smooth blocks on grids."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.errors import MomentError, NegativeWeightError, ScenarioLimitError
from pyomo_sparsegrid.expansion.plan import Planner
from pyomo_sparsegrid.modeling.statistics import Variance
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.quadrature.samplers.sampling import SAMPLERS
from pyomo_sparsegrid.solvers.refinement.attempts import (
    SAMPLED_TOLERANCE,
    Attempt,
    Attempts,
    SolveFailedError,
)
from pyomo_sparsegrid.solvers.refinement.block_refiner import BlockRefiner, grid_of_level
from pyomo_sparsegrid.solvers.refinement.index_search import SOLVER_LIMIT, OutOfRoomError
from pyomo_sparsegrid.solvers.refinement.probe import NotSmoothError, require_no_switching
from pyomo_sparsegrid.solvers.refinement.rare_events import can_be_sampled, unseen_events
from pyomo_sparsegrid.solvers.strategies.solution import Solution
from pyomo_sparsegrid.solvers.strategies.strategy import UnsuitedError

_TELLING = 1000  # Scenarios. Before so many, slow progress may be only a slow start.


def require_smooth(planner: Planner) -> None:
    template = planner.original
    if planner.config.method in SAMPLERS:
        raise NotSmoothError(f'method="{planner.config.method}" is asked for')
    if template.kinked or template.ordered_sets or any(v.integer for v in template.free):
        raise NotSmoothError(f"{planner.name} has kinks or jumps")
    if GridSpec(planner.joint, 1).outcomes > planner.limit or planner.must_sample:
        raise NotSmoothError(f"{planner.name} has too many discrete outcomes for a grid")


def on_grids(attempts: Attempts) -> Iterator[Attempt]:
    for planner in attempts.open:
        require_smooth(planner)
    if attempts.job.solver is not None or attempts.job.outline.externals:
        yield from _by_levels(attempts)
        return
    try:
        yield from _adaptively(attempts)
    except UnsuitedError:  # The extensive form has taken over, and it needs positive weights.
        yield from _adaptively(attempts)


def _solve(attempts: Attempts, grids: Sequence[Quadrature]) -> Solution:
    """Solve, and raise `NotSmoothError` if the result shows that grids do not suit."""
    signed = [p.original for p, q in zip(attempts.open, grids, strict=True) if q.weights.min() < 0]
    variances = [
        s for t in signed for s in t.statistics if isinstance(s.parent_component(), Variance)
    ]
    try:
        solution = attempts.solve(grids)
        for statistic in variances:
            statistic.summarise()
    except (SolveFailedError, NegativeWeightError) as error:
        if variances and not attempts.job.deadline.late():
            raise NotSmoothError(f"negative weights upset '{variances[0].name}'") from None
        sampled = attempts.job.options.method == "auto" and all(map(can_be_sampled, attempts.open))
        if (
            sampled
            and isinstance(error, SolveFailedError)
            and attempts.may_be_by_chance(error.solution)
            and not _fails_on_a_finer_grid(attempts, error.solution)
        ):
            raise NotSmoothError(f"it is {error.solution.answer.condition} on its grid") from None
        raise
    for planner in attempts.open:
        nodes = attempts.plan_of(planner, solution).quadrature
        require_no_switching(planner.original, solution.variables, nodes)
    return solution


def _fails_on_a_finer_grid(attempts: Attempts, failed: Solution) -> bool:
    """Whether a much finer grid ends the same way. On samples, Ipopt takes minutes to say so."""
    limited = any(len(planner.original.symbolic.sides[0]) for planner in attempts.open)
    if limited and failed.answer.condition != TerminationCondition.infeasible:
        return False  # An inequality that binds only far out may yet bound the cost.
    apart = attempts.route.strategy.apart
    for level in (5, 4, 3):
        try:
            grids = [grid_of_level(planner, level, apart, _TELLING) for planner in attempts.open]
            attempts.solve(grids, load=False)
        except SolveFailedError as error:
            return bool(error.solution.answer.condition == failed.answer.condition)
        except (MomentError, ScenarioLimitError):
            continue
        break
    return False


def _by_levels(attempts: Attempts) -> Iterator[Attempt]:
    """With another solver there are no gradients. Three levels in a row must then agree."""
    values: list[Array] = []
    for level in count(2):
        solution = _solve(attempts, [grid_of_level(planner, level) for planner in attempts.open])
        watches = [attempts.watch(planner, solution) for planner in attempts.open]
        values.append(np.hstack([solution.answer.objective, *(each.values for each in watches)]))
        factors = np.hstack([1.0, *(each.factors for each in watches)])
        change = (factors * abs(np.array(values[-3:]) - values[-1])).max()
        yield _with_rare_events(
            attempts, attempts.attempt(solution, 2 * change if len(values) > 2 else math.inf)
        )

        if len(values) > 2 and attempts.solver_error(solution) > max(
            attempts.allowed(solution), change
        ):
            raise OutOfRoomError(SOLVER_LIMIT)


def _adaptively(attempts: Attempts) -> Iterator[Attempt]:
    apart, late = attempts.route.strategy.apart, attempts.job.deadline.late
    refiners = [BlockRefiner(planner, apart, late) for planner in attempts.open]

    trend: list[tuple[int, float]] = []
    grids: list[Quadrature] = []
    while True:
        # A round that only measured more candidates leaves the grids, and so the solution, alone.
        if not grids or any(r.grid is not q for r, q in zip(refiners, grids, strict=True)):
            solution = _solve(attempts, grids := [refiner.grid for refiner in refiners])
            probes = [probe for p in attempts.open if (probe := attempts.probe(p, solution))]
        allowed, floor = attempts.allowed(solution), attempts.solver_error(solution)
        target = max(allowed - floor, floor) / len(refiners)
        if len(probes) < len(refiners):
            raise NotSmoothError("integers leave its statistics without prices")
        estimates = [r.estimate(probe, target) for r, probe in zip(refiners, probes, strict=True)]

        yield _with_rare_events(attempts, attempts.attempt(solution, sum(estimates)))
        if max(estimates) <= target:
            raise OutOfRoomError(SOLVER_LIMIT)
        trend.append((solution.scenarios, sum(estimates) / allowed))
        _require_progress(attempts, trend)
        for refiner, probe, estimate in zip(refiners, probes, estimates, strict=True):
            if estimate > target:
                refiner.advance(probe, target)


def _require_progress(attempts: Attempts, trend: Sequence[tuple[int, float]]) -> None:
    """A sharp bend is a kink to any grid that a default solve can afford.

    `trend` has each round's scenarios, and its error as a multiple of the tolerance.
    """
    options, (size, excess) = attempts.job.options, trend[-1]
    earlier = [each for each in trend if 3 * each[0] <= size]
    costly = size >= _TELLING and any(planner.original.free for planner in attempts.open)
    if options.tol or options.rtol or options.method != "auto" or not (costly and earlier):
        return
    rate = math.log(earlier[-1][1] / excess) / math.log(size / earlier[-1][0])
    if size * excess ** (1 / max(1.5 * rate, 1)) > options.max_scenarios:
        raise NotSmoothError("its grids converge too slowly")


def _with_rare_events(attempts: Attempts, attempt: Attempt) -> Attempt:
    """An inequality that no node meets may still bind further out, where a grid is of no use."""
    if attempt.estimate > attempt.accepted:
        return attempt
    estimate = attempt.estimate
    for planner in attempts.open:
        found = unseen_events(attempts, planner, attempt.solution, (), 0)
        estimate += sum(each.effect for each in found)
    if estimate - attempt.estimate > attempt.allowed / 2 or (
        attempt.converged and estimate > attempt.allowed
    ):
        attempts.default = SAMPLED_TOLERANCE
        attempt = replace(attempts.attempt(attempt.solution, 0), estimate=estimate)
        if not attempt.converged:
            raise NotSmoothError("an inequality binds in rare scenarios")
    return replace(attempt, estimate=estimate)
