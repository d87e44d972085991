"""Refine on samples. Independent small ones show the large one's spread and its bias."""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from pyomo.opt import TerminationCondition
from scipy import stats

from pyomo_sparsegrid.backends.deadline import OutOfTimeError
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expansion.planner import Planner
from pyomo_sparsegrid.methods.extensive_form.method import ExtensiveFormByIpopt
from pyomo_sparsegrid.methods.method import Method, has_linear_recourse
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution, out_of_time
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.quadrature.samplers.importance import (
    Shifted,
    importance_sample,
    rare_outcomes,
)
from pyomo_sparsegrid.refinement.index_search import SOLVER_LIMIT
from pyomo_sparsegrid.refinement.rare_events import unseen_events
from pyomo_sparsegrid.refinement.refiner import (
    SAMPLED_TOLERANCE,
    Estimated,
    Failed,
    OutOfRoom,
    Refiner,
    Rounds,
)

logger = logging.getLogger("pyomo_sparsegrid")

_REPLICATES = 8
_LOOSEST_GAP = 1e-5  # For a method, so that the samples' spread is not the method's own.
# Of the tolerance. A small sample's optimum is predicted, once the step to it would gain less.
_LEEWAY = 0.25
_MOST_EVENTS = 64
_WIDER = 4  # How many times larger the sample is that must confirm a failure.
_WIDE = 20  # In more dimensions, Sobol points gain little over random ones.
_WORTH_SAVING = 500_000  # Variables and rows, over the scenarios of a round.
_WORTH_A_SMALL_START = 20_000
_SMALL_START = 16  # So many times fewer scenarios.


def first_size(problem: Problem, method: Method, planners: Sequence[Planner]) -> int:
    """Start small where scenarios are dear: with integers, or with nonlinear programs."""
    size = max(planner.default_size for planner in planners)
    structure = problem.structure
    dear = structure.has_integers or isinstance(method, ExtensiveFormByIpopt)
    dear |= any(each.decisions for each in planners) and not has_linear_recourse(problem)
    large = _work_of(planners, size) > _WORTH_A_SMALL_START
    large |= structure.linear and any(p.original.stated.symbolic.integer.any() for p in planners)
    return size // _SMALL_START if dear and large and not structure.has_calibrations else size


def _work_of(planners: Iterable[Planner], size: int) -> int:
    return size * sum(len(p.original.free) + len(p.original.rows) + 1 for p in planners)


class Sampling:
    """`events` are the rare ones that each block's samples visit often."""

    def __init__(self, refiner: Refiner, why: str) -> None:
        self._refiner = refiner
        refiner.default = SAMPLED_TOLERANCE
        logger.info("Refining by samples to %g, because %s.", refiner.tolerance, why)
        self._limit = 2 ** int(math.log2(min(planner.limit for planner in refiner.open)))
        self._size = min(first_size(refiner.problem, refiner.method, refiner.open), self._limit)
        self._events = {p: rare_outcomes(p.joint, self._size) for p in refiner.open}
        self._stuck = False
        self._widened = False
        self._warned = False
        self.error = math.inf

    @property
    def _problem(self) -> Problem:
        return self._refiner.problem

    def rounds(self) -> Rounds:
        refiner = self._refiner
        trend = list[tuple[int, float]]()
        gap = min(_LOOSEST_GAP, refiner.tolerance / 100)
        refiner.problem = replace(self._problem, accuracy=max(self._problem.accuracy, gap))
        if self._problem.structure.has_calibrations:
            return (yield from self._calibrated_rounds())
        while True:
            if not (solution := self._solve()).solved:
                return Failed(solution)
            small = [
                self._samples(max(self._size // _REPLICATES, 1), (self._size, i))
                for i in range(_REPLICATES)
            ]
            values = refiner.optima(small, _LEEWAY * refiner.allowed(solution))
            if (
                len(values) < _REPLICATES
                and self._problem.deadline.late()
                and math.isfinite(self.error)
            ):
                return Failed(out_of_time())  # The round before stays, since it has an estimate.
            estimate = math.inf
            if len(values) == _REPLICATES:
                spread = np.std(values, ddof=1) / math.sqrt(_REPLICATES)
                estimate = float(3 * spread + abs(np.mean(values) - solution.objective))
            unseen, added = self._look_for_events(solution, estimate)
            estimated = refiner.estimated(solution, estimate + unseen)
            self.error = estimated.estimate
            yield replace(estimated, gap=partial(self._gap, solution, small, values))
            if added:
                trend.clear()
                continue
            if refiner.solver_error(solution) > max(estimated.allowed, estimate):
                return OutOfRoom(SOLVER_LIMIT)
            trend.append((self._size, estimated.estimate))
            if ending := self._grow(estimated, trend):
                return ending

    def _calibrated_rounds(self) -> Rounds:
        """Each solution is corrected on a far larger sample, so it gains only in its decisions.

        Two independent solves on a quarter of the scenarios, which are smoothed more widely, show
        how much is left to gain.
        """
        refiner = self._refiner
        while True:
            small = [self._samples(max(self._size // 4, 32), (self._size, i)) for i in range(2)]
            solutions = [refiner.solve(each) for each in small]
            if not (solution := self._solve()).solved:
                return Failed(solution)
            values = np.array([each.objective if each.solved else np.inf for each in solutions])
            estimate = 2 * abs(values - solution.objective).max()
            estimated = refiner.estimated(
                solution, estimate + self._look_for_events(solution, estimate)[0]
            )
            yield estimated
            enough = refiner.check_error > estimate or estimated.estimate <= estimated.accepted
            if enough and refiner.check_error > estimated.allowed:
                return OutOfRoom("the samples that check each Probability allow no more")
            if ending := self._at_the_limit():
                return ending
            self._size = min(4 * self._size, self._limit)

    def _samples(self, size: int, stream: tuple[int, ...] = ()) -> list[Quadrature]:
        return [
            importance_sample(p.joint, events, size, *p.sampler(stream))
            if events
            else p.sample(size, stream)
            for p, events in self._events.items()
        ]

    def _solve(self) -> Solution:
        shifted = [e for events in self._events.values() for e in events if isinstance(e, Shifted)]
        try:
            solution = self._refiner.solve(self._samples(self._size))
            if not solution.solved and self._widen(solution):
                return self._solve()
            if solution.solved or not shifted or self._problem.deadline.late():
                return solution
        except SparseGridError:
            if not shifted or self._problem.deadline.late():
                raise
        # The model does not hold that far out. Its events then only count in the estimate.
        self._events = {p: [e for e in own if e not in shifted] for p, own in self._events.items()}
        self._stuck = True
        return self._solve()

    def _widen(self, failed: Solution) -> bool:
        """Give a failure that may be the sample's own one more try. Return whether there is one."""
        if self._widened or not self._refiner.may_be_by_chance(failed):
            return False
        self._widened = True
        self._size = min(_WIDER * self._size, self._limit)
        if failed.condition != TerminationCondition.infeasible:
            for planner, events in self._events.items():
                width = len(planner.joint.marginals)
                events.append(Shifted(np.zeros(width), 1 + 2 / math.sqrt(width)))
        return True

    def _look_for_events(self, solution: Solution, estimate: float) -> tuple[float, bool]:
        """Return the effect of what the sample misses, and whether the next one will see more."""
        unseen = 0.0
        added = False
        known = estimate if math.isfinite(estimate) else 0
        matters = max(self._refiner.allowed(solution), known) / 8
        if self._work > _WORTH_SAVING:  # Visiting events costs a round, and thins the rest.
            matters = max(matters, known / 2)
        for planner, events in self._events.items():
            try:
                found = unseen_events(self._refiner, planner, solution, events, self._size)
            except OutOfTimeError:
                return math.inf, False
            unseen += sum(each.effect for each in found)
            if sum(each.effect for each in found) > matters and not self._stuck:
                ranked = sorted(found, key=lambda each: -each.effect)[: _MOST_EVENTS - len(events)]
                new = [each.event for each in ranked if each.effect > matters / len(found)]
                events += new
                added |= bool(new)
        return unseen, added

    def _at_the_limit(self) -> OutOfRoom | None:
        why = f"the sample would pass max_scenarios={self._problem.options.max_scenarios:,}"
        return OutOfRoom(why) if self._size >= self._limit else None

    def _grow(self, estimated: Estimated, trend: Sequence[tuple[int, float]]) -> OutOfRoom | None:
        if ending := self._at_the_limit():
            return ending
        if why := self._out_of_reach(estimated, trend):
            if self._is_costly:
                return OutOfRoom(f"{why}. Ask for that, or give a time_limit to go on")
            if not self._warned:
                logger.warning("Refinement goes on to its limits, but %s.", why)
            self._warned = True
        far = estimated.estimate > 4 * estimated.allowed and 4 * self._size <= self._limit
        self._size *= 4 if far and (len(trend) > 1 or self._work < _WORTH_SAVING) else 2
        return None

    @property
    def _work(self) -> int:
        return _work_of(self._events, self._size)

    @property
    def _is_costly(self) -> bool:
        """Whether to stop, rather than to get as near to the tolerance as the limits allow."""
        return 4 * self._work > _WORTH_SAVING and not self._problem.options.time_limit

    def _out_of_reach(self, estimated: Estimated, trend: Sequence[tuple[int, float]]) -> str | None:
        """Say why, if it is. Until there is a trend, a large model is granted the best rate."""
        wide = any(len(planner.joint.marginals) > _WIDE for planner in self._events)
        size = self._size
        limit = self._limit
        rate = 0.75 if wide else 1.5
        margin = 2
        if len(trend) > 1 and math.isfinite(trend[0][1] + estimated.estimate):
            slope = math.log(trend[0][1] / estimated.estimate) / math.log(size / trend[0][0])
            rate = float(np.clip(slope, 0.5, rate))
            margin = 4
        elif self._work < _WORTH_SAVING or not math.isfinite(estimated.estimate):
            return None
        best = estimated.estimate * (size / limit) ** rate
        unit = self._problem.unit.size
        if best <= margin * max(
            estimated.allowed, estimated.accepted * (self._work > _WORTH_SAVING)
        ):
            return None
        return (
            f"the tolerance, {estimated.allowed * unit:.1e}, is out of reach. By the trend, "
            f"{limit:,} scenarios would leave an error of about {best * unit:.1e}"
        )

    def _gap(
        self, solution: Solution, samples: Sequence[Sequence[Quadrature]], optima: Sequence[float]
    ) -> tuple[float, float] | None:
        """Return a 95% interval on the solution's optimality gap (Mak, Morton and Wood, 1999)."""
        refiner = self._refiner
        sense = self._problem.structure.sense
        if len(optima) < _REPLICATES:
            return None
        gaps = sense * (solution.objective - np.array(optima))
        for i, planner in enumerate(refiner.open):
            probe = refiner.probe(planner, solution) if self._problem.has_engine(planner) else None
            if probe is None:
                return None
            weights = refiner.plan_of(planner, solution).quadrature.weights
            gaps += [own[i].weights @ probe.costs(own[i]) for own in samples]
            gaps -= weights @ probe.watch.table @ probe.prices
        if not np.isfinite(gaps).all():
            return None if np.isnan(gaps).any() else (0.0, math.inf)
        margin = stats.t.ppf(0.95, _REPLICATES - 1) * gaps.std(ddof=1) / math.sqrt(_REPLICATES)
        return 0.0, float(max(gaps.mean(), 0) + margin + refiner.solver_error(solution))
