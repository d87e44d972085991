"""Refine smooth blocks on grids."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.errors import MomentError, NegativeWeightError, ScenarioLimitError
from pyomo_sparsegrid.expansion.planner import Planner, can_be_sampled
from pyomo_sparsegrid.methods.options import MAX_REFINED
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.quadrature.samplers.sampling import SAMPLERS
from pyomo_sparsegrid.refinement.block_refiner import BlockRefiner, grid_of_level
from pyomo_sparsegrid.refinement.index_search import SOLVER_LIMIT, OutOfRoomError
from pyomo_sparsegrid.refinement.probe import NotSmoothError, Probe, require_no_switching
from pyomo_sparsegrid.refinement.rare_events import unseen_events
from pyomo_sparsegrid.refinement.refiner import (
    SAMPLED_TOLERANCE,
    SMOOTH_TOLERANCE,
    Estimated,
    Failed,
    NotSmooth,
    OutOfRoom,
    Refiner,
    Rounds,
)

_TELLING = 1000  # Scenarios. Before so many, slow progress may be only a slow start.
# A large grid's candidates and checks take about ten times as many solves as its own scenarios.
_WORTH_SOLVING = MAX_REFINED // 10
_HOPE = 1.5  # Times the rate of convergence so far. On a smooth model that rate rises.


def against_grids(planner: Planner) -> str | None:
    template = planner.original
    if planner.config.method in SAMPLERS:
        return f'method="{planner.config.method}" is asked for'
    if template.kinked or template.ordered_sets or any(v.integer for v in template.free):
        return f"{planner.name} has kinks or jumps"
    if GridSpec(planner.joint, 1).outcomes > planner.limit or planner.must_sample:
        return f"{planner.name} has too many discrete outcomes for a grid"
    return None


def on_grids(refiner: Refiner) -> Rounds:
    for why in filter(None, map(against_grids, refiner.open)):
        return NotSmooth(why)
    try:
        if refiner.problem.solver is not None or refiner.problem.structure.externals:
            return (yield from _by_levels(refiner))
        return (yield from _adaptively(refiner))
    except NotSmoothError as error:  # A probe can meet the evidence anywhere in its search.
        return NotSmooth(str(error))
    except (OutOfRoomError, ScenarioLimitError) as error:
        if (
            refiner.problem.near is None
            and isinstance(error, ScenarioLimitError)
            and not refiner.may_sample
        ):
            raise
        return OutOfRoom(str(error))


def _upset(
    refiner: Refiner, grids: Sequence[Quadrature], solution: Solution
) -> NotSmooth | Failed | None:
    """Return how refinement ends, if the solve failed or shows that grids do not suit."""
    signed = [p.original for p, q in zip(refiner.open, grids, strict=True) if q.weights.min() < 0]
    for statistic in (s for t in signed for s in t.statistics if not s.measure.is_linear):
        with suppress(NegativeWeightError):
            if solution.solved:
                solution.point.of(statistic)
            if solution.solved or refiner.problem.deadline.late():
                continue
        return NotSmooth(f"negative weights upset '{statistic.name}'")
    if not solution.solved:
        sampled = refiner.problem.options.method == "auto" and all(
            map(can_be_sampled, refiner.open)
        )
        if (
            sampled
            and refiner.may_be_by_chance(solution)
            and not _fails_on_a_finer_grid(refiner, solution)
        ):
            return NotSmooth(f"it is {solution.condition} on its grid")
        return Failed(solution)
    for planner in (each for each in refiner.open if each not in refiner.limits):
        nodes = refiner.plan_of(planner, solution).quadrature
        require_no_switching(planner.original, solution.variables, nodes, solution.point)
    return None


def _fails_on_a_finer_grid(refiner: Refiner, failed: Solution) -> bool:
    """Whether a much finer grid ends the same way. On samples, Ipopt takes minutes to say so."""
    limited = any(len(planner.original.symbolic.sides[0]) for planner in refiner.open)
    if limited and failed.condition != TerminationCondition.infeasible:
        return False  # An inequality that binds only far out may yet bound the cost.
    separately = refiner.method.separately
    for level in (5, 4, 3):
        with suppress(MomentError, ScenarioLimitError):
            grids = [
                grid_of_level(planner, level, separately, _TELLING) for planner in refiner.open
            ]
            return bool(refiner.solve(grids, keep=False).condition == failed.condition)
    return False


def _by_levels(refiner: Refiner) -> Rounds:
    """With another solver there are no gradients. Three levels in a row must then agree."""
    values: list[Array] = []
    while True:
        grids = [grid_of_level(planner, 2 + len(values)) for planner in refiner.open]
        solution = refiner.solve(grids)
        if ending := _upset(refiner, grids, solution):
            return ending
        watches = [refiner.watch(planner, solution) for planner in refiner.open]
        values.append(np.hstack([solution.objective, *(each.values for each in watches)]))
        factors = np.hstack([1.0, *(each.factors for each in watches)])
        change = (factors * abs(np.array(values[-3:]) - values[-1])).max()
        estimate = 2 * change if len(values) > 2 else math.inf
        yield _with_rare_events(refiner, refiner.estimated(solution, estimate))
        if len(values) > 2 and refiner.solver_error(solution) > max(
            refiner.allowed(solution), change
        ):
            return OutOfRoom(SOLVER_LIMIT)


def _adaptively(refiner: Refiner) -> Rounds:
    separately = refiner.method.separately
    late = refiner.problem.deadline.late
    blocks = [BlockRefiner(planner, separately, late) for planner in refiner.open]
    trend: list[tuple[int, float]] = []
    grids: list[Quadrature] = []
    last_try: NotSmooth | OutOfRoom | None = None  # How the next round ends, if it falls short.
    while True:
        # A round that only measured more candidates leaves the grids, and so the solution, alone.
        if not grids or any(r.grid is not q for r, q in zip(blocks, grids, strict=True)):
            grids = [block.grid for block in blocks]
            solution = refiner.solve(grids)
            # The extensive form may have taken over, and then decisions need positive weights.
            switched = separately and not refiner.method.separately
            if switched and not solution.solved and any(each.freedom for each in refiner.open):
                return (yield from _adaptively(refiner))
            if ending := _upset(refiner, grids, solution):
                return ending
            probes = [probe for p in refiner.open if (probe := refiner.probe(p, solution))]
        allowed = refiner.allowed(solution)
        floor = refiner.solver_error(solution)
        target = max(allowed - floor, floor) / len(blocks)
        if len(probes) < len(blocks):
            return NotSmooth("integers leave its statistics without prices")
        estimates = [r.estimate(probe, target) for r, probe in zip(blocks, probes, strict=True)]
        yield _with_rare_events(refiner, refiner.estimated(solution, sum(estimates)))
        if last_try is not None:
            return last_try
        if max(estimates) <= target:
            return OutOfRoom(SOLVER_LIMIT)
        trend.append((solution.scenarios, sum(estimates) / allowed))
        if _is_too_slow(refiner, trend):
            last_try = NotSmooth("its grids converge too slowly")
        else:
            last_try = _advance(refiner, blocks, probes, estimates, target)
        if last_try is not None:
            refiner.default = SAMPLED_TOLERANCE  # This grid may do as well as samples would.


def _advance(
    refiner: Refiner,
    blocks: Sequence[BlockRefiner],
    probes: Sequence[Probe],
    estimates: Sequence[float],
    target: float,
) -> OutOfRoom | None:
    """Grow the grids that miss `target`. Where one cannot, raise, unless the solve may settle."""
    try:
        for block, probe, estimate in zip(blocks, probes, estimates, strict=True):
            if estimate > target:
                block.advance(probe, target)
    except OutOfRoomError as error:
        if not refiner.may_settle:
            raise
        return OutOfRoom(str(error))
    return None


def _is_too_slow(refiner: Refiner, trend: Sequence[tuple[int, float]]) -> bool:
    """A sharp bend is a kink to any grid that a default solve can afford.

    `trend` has each round's scenarios, and its error as a multiple of the tolerance.
    """
    options = refiner.problem.options
    (size, excess) = trend[-1]
    earlier = [each for each in trend if 3 * each[0] <= size]
    if options.tol or options.rtol or options.method != "auto" or size < _TELLING or not earlier:
        return False
    most = options.max_scenarios
    if any(planner.original.free for planner in refiner.open):
        most = _WORTH_SOLVING if most == MAX_REFINED else most
    elif not refiner.may_settle or excess <= SAMPLED_TOLERANCE / SMOOTH_TOLERANCE:
        return False  # Scenarios without variables cost little, and this grid beats samples.
    rate = math.log(earlier[-1][1] / excess) / math.log(size / earlier[-1][0])
    return bool(size * excess ** (1 / max(_HOPE * rate, 1)) > most)


def _with_rare_events(refiner: Refiner, estimated: Estimated) -> Estimated:
    """An inequality that no node meets may still bind further out, where a grid is of no use."""
    if estimated.estimate > estimated.accepted:
        return estimated
    estimate = estimated.estimate
    for planner in refiner.open:
        found = unseen_events(refiner, planner, estimated.solution, (), 0)
        estimate += sum(each.effect for each in found)
    if estimate - estimated.estimate > estimated.allowed / 2 or (
        estimated.converged and estimate > estimated.allowed
    ):
        refiner.default = SAMPLED_TOLERANCE
        estimated = replace(refiner.estimated(estimated.solution, 0), estimate=estimate)
        if not estimated.converged:
            raise NotSmoothError("an inequality binds in rare scenarios")
    return replace(estimated, estimate=estimate)
