"""Refine on samples. Independent small ones show the large one's spread and its bias."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from pyomo.opt import TerminationCondition
from scipy import stats

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.quadrature.samplers.importance import (
    Shifted,
    importance_sample,
    rare_outcomes,
)
from pyomo_sparsegrid.solvers.deadline import OutOfTimeError
from pyomo_sparsegrid.solvers.refinement.attempts import (
    SAMPLED_TOLERANCE,
    Attempt,
    Attempts,
    SolveFailedError,
)
from pyomo_sparsegrid.solvers.refinement.index_search import SOLVER_LIMIT, OutOfRoomError
from pyomo_sparsegrid.solvers.refinement.rare_events import unseen_events
from pyomo_sparsegrid.solvers.strategies.solution import Solution

logger = logging.getLogger("pyomo_sparsegrid")

_REPLICATES = 8
_MOST_EVENTS = 64
_WIDER = 4  # How many times larger the sample is that must confirm a failure.
_WIDE = 20  # In more dimensions, Sobol points gain little over random ones.
_WORTH_SAVING = 500_000  # Variables and rows, over the scenarios of a round.


class Sampling:
    """`events` are the rare ones that each block's samples visit often."""

    def __init__(self, attempts: Attempts, why: str) -> None:
        self._attempts, self._job = attempts, attempts.job
        attempts.default = SAMPLED_TOLERANCE
        logger.info("Refining by samples to %g, because %s.", attempts.tolerance, why)
        self._limit = 2 ** int(math.log2(min(planner.limit for planner in attempts.open)))
        self._size = min(max(planner.default_size for planner in attempts.open), self._limit)
        self._events = {p: rare_outcomes(p.joint, self._size) for p in attempts.open}
        self._stuck = self._widened = False
        self.error = math.inf

    def rounds(self) -> Iterator[Attempt]:
        attempts, trend = self._attempts, list[tuple[int, float]]()
        self._job.accuracy = max(self._job.accuracy, min(1e-5, attempts.tolerance / 100))
        if attempts.has_chances:
            yield from self._rounds_with_chances()
        while True:
            solution = self._solve()
            small = [
                self._samples(max(self._size // _REPLICATES, 1), (self._size, i))
                for i in range(_REPLICATES)
            ]
            values = self._optima(small)
            estimate = math.inf
            if len(values) == _REPLICATES:
                spread = np.std(values, ddof=1) / math.sqrt(_REPLICATES)
                estimate = float(3 * spread + abs(np.mean(values) - solution.answer.objective))
            unseen, added = self._look_for_events(solution, estimate)
            attempt = attempts.attempt(solution, estimate + unseen)
            self.error = attempt.estimate
            yield replace(attempt, gap=partial(self._gap, solution, small, values))
            if added:
                trend.clear()
                continue
            if attempts.solver_error(solution) > max(attempt.allowed, estimate):
                raise OutOfRoomError(SOLVER_LIMIT)
            trend.append((self._size, attempt.estimate))
            self._grow(attempt, trend)

    def _rounds_with_chances(self) -> Iterator[Attempt]:
        """Each solution is corrected on a far larger sample, so it gains only in its decisions.

        Two independent solves on a quarter of the scenarios, which are smoothed more widely, show
        how much is left to gain.
        """
        attempts = self._attempts
        while True:
            small = [self._samples(max(self._size // 4, 32), (self._size, i)) for i in range(2)]
            values = np.array([attempts.solve(each).answer.objective for each in small])
            solution = self._solve()
            estimate = 2 * abs(values - solution.answer.objective).max()
            attempt = attempts.attempt(
                solution, estimate + self._look_for_events(solution, estimate)[0]
            )
            yield attempt
            enough = attempts.check_error > estimate or attempt.estimate <= attempt.accepted
            if enough and attempts.check_error > attempt.allowed:
                raise OutOfRoomError("the samples that check each Probability allow no more")
            self._require_room()
            self._size = min(4 * self._size, self._limit)

    def _samples(self, size: int, stream: tuple[int, ...] = ()) -> list[Quadrature]:
        return [
            importance_sample(p.joint, events, size, *p.sampler(stream))
            if events
            else p.sample(size, stream)
            for p, events in self._events.items()
        ]

    def _solve(self) -> Solution:
        try:
            return self._attempts.solve(self._samples(self._size))
        except (SolveFailedError, SparseGridError) as error:
            if isinstance(error, SolveFailedError) and self._widen(error.solution):
                return self._solve()
            shifted = [
                e for events in self._events.values() for e in events if isinstance(e, Shifted)
            ]
            if not shifted or self._job.deadline.late():
                raise
        # The model does not hold that far out. Its events then only count in the estimate.
        self._events = {p: [e for e in own if e not in shifted] for p, own in self._events.items()}
        self._stuck = True
        return self._solve()

    def _widen(self, failed: Solution) -> bool:
        """Give a failure that may be the sample's own one more try. Return whether there is one."""
        if self._widened or not self._attempts.may_be_by_chance(failed):
            return False
        self._widened, self._size = True, min(_WIDER * self._size, self._limit)
        if failed.answer.condition != TerminationCondition.infeasible:
            for planner, events in self._events.items():
                width = len(planner.joint.marginals)
                events.append(Shifted(np.zeros(width), 1 + 2 / math.sqrt(width)))
        return True

    def _optima(self, samples: Sequence[Sequence[Quadrature]]) -> list[float]:
        values: list[float] = []
        for each in samples:
            try:
                values.append(self._attempts.solve(each, load=False).answer.objective)
            except SolveFailedError:
                if self._job.deadline.late() and math.isfinite(self.error):
                    raise  # The round before stays, since it has an estimate.
                break  # Too few scenarios can leave a model unbounded.
        return values

    def _look_for_events(self, solution: Solution, estimate: float) -> tuple[float, bool]:
        """Return the effect of what the sample misses, and whether the next one will see more."""
        unseen, added = 0.0, False
        known = estimate if math.isfinite(estimate) else 0
        matters = max(self._attempts.allowed(solution), known) / 8
        if self._work > _WORTH_SAVING:  # Visiting events costs a round, and thins the rest.
            matters = max(matters, known / 2)
        for planner, events in self._events.items():
            try:
                found = unseen_events(self._attempts, planner, solution, events, self._size)
            except OutOfTimeError:
                return math.inf, False
            unseen += sum(each.effect for each in found)
            if sum(each.effect for each in found) > matters and not self._stuck:
                ranked = sorted(found, key=lambda each: -each.effect)[: _MOST_EVENTS - len(events)]
                new = [each.event for each in ranked if each.effect > matters / len(found)]
                events += new
                added |= bool(new)
        return unseen, added

    def _require_room(self) -> None:
        if self._size >= self._limit:
            raise OutOfRoomError(
                f"the sample would pass max_scenarios={self._job.options.max_scenarios:,}"
            )

    def _grow(self, attempt: Attempt, trend: Sequence[tuple[int, float]]) -> None:
        self._require_room()
        if why := self._out_of_reach(attempt, trend):
            if self._is_costly:
                raise OutOfRoomError(f"{why}. Ask for that, or give a time_limit to go on")
            self._job.warn_once("Refinement goes on to its limits, but %s.", why, key="reach")
        far = attempt.estimate > 4 * attempt.allowed and 4 * self._size <= self._limit
        self._size *= 4 if far and (len(trend) > 1 or self._work < _WORTH_SAVING) else 2

    @property
    def _work(self) -> int:
        return self._size * sum(
            len(p.original.free) + len(p.original.rows) + 1 for p in self._events
        )

    @property
    def _is_costly(self) -> bool:
        """Whether to stop, rather than to get as near to the tolerance as the limits allow."""
        return 4 * self._work > _WORTH_SAVING and not self._job.options.time_limit

    def _out_of_reach(self, attempt: Attempt, trend: Sequence[tuple[int, float]]) -> str | None:
        """Say why, if it is. Until there is a trend, a large model is granted the best rate."""
        wide = any(len(planner.joint.marginals) > _WIDE for planner in self._events)
        size, limit, rate, margin = self._size, self._limit, 0.75 if wide else 1.5, 2
        if len(trend) > 1 and math.isfinite(trend[0][1] + attempt.estimate):
            slope = math.log(trend[0][1] / attempt.estimate) / math.log(size / trend[0][0])
            rate, margin = float(np.clip(slope, 0.5, rate)), 4
        elif self._work < _WORTH_SAVING or not math.isfinite(attempt.estimate):
            return None
        best, unit = attempt.estimate * (size / limit) ** rate, self._job.unit.size
        if best <= margin * max(attempt.allowed, attempt.accepted * (self._work > _WORTH_SAVING)):
            return None
        return (
            f"the tolerance, {attempt.allowed * unit:.1e}, is out of reach. By the trend, "
            f"{limit:,} scenarios would leave an error of about {best * unit:.1e}"
        )

    def _gap(
        self, solution: Solution, samples: Sequence[Sequence[Quadrature]], optima: Sequence[float]
    ) -> tuple[float, float] | None:
        """Return a 95% interval on the solution's optimality gap (Mak, Morton and Wood, 1999)."""
        attempts, sense = self._attempts, self._job.outline.sense
        if len(optima) < _REPLICATES:
            return None
        gaps = sense * (solution.answer.objective - np.array(optima))
        for i, planner in enumerate(attempts.open):
            probe = attempts.probe(planner, solution) if self._job.has_engine(planner) else None
            if probe is None:
                return None
            weights = attempts.plan_of(planner, solution).quadrature.weights
            gaps += [own[i].weights @ probe.costs(own[i]) for own in samples]
            gaps -= weights @ probe.watch.table @ probe.prices
        if not np.isfinite(gaps).all():
            return None if np.isnan(gaps).any() else (0.0, math.inf)
        margin = stats.t.ppf(0.95, _REPLICATES - 1) * gaps.std(ddof=1) / math.sqrt(_REPLICATES)
        return 0.0, float(max(gaps.mean(), 0) + margin + attempts.solver_error(solution))
