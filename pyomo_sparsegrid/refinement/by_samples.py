"""Refine on samples. Independent small ones show the large one's spread and its bias."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.branch_and_bound import Closed, contenders, on_other_scenarios
from pyomo_sparsegrid.backends.deadline import OutOfTimeError
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expansion.planner import Planner
from pyomo_sparsegrid.methods.extensive_form.method import ExtensiveFormByIpopt
from pyomo_sparsegrid.methods.method import Method, has_linear_recourse
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution, out_of_time
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.quadrature.samplers.importance import (
    Design,
    Shifted,
    rare_outcomes,
    widened,
)
from pyomo_sparsegrid.refinement.checks import MOST_AIMS
from pyomo_sparsegrid.refinement.index_search import SOLVER_LIMIT
from pyomo_sparsegrid.refinement.principal_axes import cost_of_axes, principal_axes
from pyomo_sparsegrid.refinement.rare_events import unseen_events
from pyomo_sparsegrid.refinement.recourse_limits import RecourseLimits
from pyomo_sparsegrid.refinement.refiner import (
    SAMPLED_TOLERANCE,
    Estimated,
    Failed,
    OutOfRoom,
    Refiner,
    Rounds,
)
from pyomo_sparsegrid.refinement.replicates import REPLICATES, Replicates

logger = logging.getLogger("pyomo_sparsegrid")

_LOOSEST_GAP = 1e-5  # For a method, so that the samples' spread is not the method's own.
_FORESIGHT = 8  # A sample is expected to grow by its excess of error, but at most so many times.
# Small replicates overstate the error. Where the sample cannot grow, and is within so many times
# the tolerance, it is judged again by replicates of half its size.
_NEARLY = 5
_LAST_SHARE = 2
# A branch of the integers is left out while it is worse than the best by so many times the
# estimated error. That error is the best plan's, and another's may be larger.
_DOUBT = 3
_MOST_EVENTS = 64  # Each costs a pass over every sample.
_FOR_AN_AIM = 256  # Scenarios, for each part of a rare side, so that all steer the decisions.
_FEWEST_CALIBRATED = 32  # A smoothed probability needs so many scenarios.
_WIDER = 4  # How many times larger the sample is that must confirm a failure.
_WIDE = 20  # In more dimensions, Sobol points gain little over random ones.
_WORTH_SAVING = 500_000  # Variables and rows, over the scenarios of a round.
_WORTH_A_SMALL_START = 20_000  # Variables and rows, over the scenarios of the first round.
_SMALL_START = 16  # So many times fewer scenarios.
_BEST_RATE = 1.5  # The power of the size by which scrambled Sobol points' error falls, at best,
_WIDE_RATE = 0.75  # and what may be hoped for in more than `_WIDE` dimensions.


def first_size(problem: Problem, method: Method, planners: Sequence[Planner]) -> int:
    """Start small where scenarios are dear: with integers, or with nonlinear programs."""
    size = max(planner.size_for(planner.template.unaimed_tail) for planner in planners)
    structure = problem.structure
    dear = structure.has_integers or isinstance(method, ExtensiveFormByIpopt)
    dear |= any(each.decisions for each in planners) and not has_linear_recourse(problem)
    large = _work_of(planners, size) > _WORTH_A_SMALL_START
    large |= structure.linear and any(p.original.stated.symbolic.integer.any() for p in planners)
    large |= structure.has_integers and not structure.linear
    return size // _SMALL_START if dear and large and not structure.has_calibrations else size


def _work_of(planners: Iterable[Planner], size: int) -> int:
    return size * sum(len(p.original.free) + len(p.original.rows) + 1 for p in planners)


def _samples_by(
    designs: Mapping[Planner, Design], size: int, stream: tuple[int, ...]
) -> list[Quadrature]:
    return [planner.sample_by(own, size, stream) for planner, own in designs.items()]


class Sampling:
    """Each block's `Design` learns from the rounds so far."""

    def __init__(self, refiner: Refiner, why: str) -> None:
        self._refiner = refiner
        refiner.default = SAMPLED_TOLERANCE
        logger.info("Refining by samples to %g, because %s.", refiner.tolerance, why)
        self._limit = 2 ** int(math.log2(min(planner.limit for planner in refiner.open)))
        self._size = min(first_size(refiner.problem, refiner.method, refiner.open), self._limit)
        # A sampler that the user names stays as it is, and a probability is no linear function.
        is_balanced = refiner.problem.options.method == "auto"
        is_balanced &= not refiner.problem.structure.has_calibrations
        self._designs = {
            p: Design(tuple(rare_outcomes(p.joint, self._size)), is_balanced=is_balanced)
            for p in refiner.open
        }
        self._unturned = list(refiner.open)
        self._stuck = False
        self._recourse = RecourseLimits(refiner)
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
            designs = dict(self._designs)
            self._search_only(contenders(solution.branches, _DOUBT * self.error))
            replicates = self._replicates(solution, designs, REPLICATES)
            if (
                replicates.has_failed
                and self._problem.deadline.late()
                and math.isfinite(self.error)
            ):
                return Failed(out_of_time())  # The round before stays, since it has an estimate.
            unseen, added = self._look_for_events(solution, replicates.estimate)
            rest = refiner.estimated(solution, unseen)
            target = rest.allowed - rest.estimate
            replicates = replicates.towards(target)
            if self._size >= self._limit and target < replicates.estimate < _NEARLY * target:
                larger = self._replicates(solution, designs, _LAST_SHARE).towards(target)
                replicates = replicates if larger.has_failed else larger
            estimate = replicates.estimate
            estimated = refiner.estimated(solution, estimate + unseen)
            self.error = estimated.estimate
            self._search_only(on_other_scenarios(solution.branches, _DOUBT * self.error))
            failures = partial(self._recourse.failure_probabilities, solution)
            yield replace(estimated, gap=replicates.gap, failures=failures)
            if added:
                trend.clear()
                continue
            if refiner.solver_error(solution) > max(estimated.allowed, estimate):
                return OutOfRoom(SOLVER_LIMIT)
            if self._size < self._limit and self._turn(estimated):
                trend.clear()
                self._size *= self._growth(estimated)
                continue
            trend.append((self._size, estimated.estimate))
            if ending := self._grow(estimated, trend):
                return ending

    def _search_only(self, branches: tuple[Closed, ...]) -> None:
        """Start the next searches over a nonlinear model's integers from these branches.

        Scenarios' own integers do not carry over, nor does a constraint on a statistic.
        """
        is_whole = any(each.symbolic.integer.any() for each in self._problem.structure.templates)
        if not (is_whole or self._refiner.has_indirect_integrals):
            self._refiner.problem = replace(self._problem, branches=branches)

    def _replicates(
        self, solution: Solution, designs: Mapping[Planner, Design], share: int
    ) -> Replicates:
        """Each has so many times fewer scenarios than the solution."""
        size = max(self._size // share, 1)
        stream = (self._size,) if share == REPLICATES else (self._size, 0, share)

        def draw(number: int) -> list[Quadrature]:
            return _samples_by(designs, size, (*stream, number))

        return Replicates(self._refiner, solution, draw).extended()

    def _calibrated_rounds(self) -> Rounds:
        """Each solution is corrected on a far larger sample, so it gains only in its decisions.

        Two independent solves on a quarter of the scenarios, which are smoothed more widely, show
        how much is left to gain.
        """
        refiner = self._refiner
        while True:
            solutions = [self._once_aimed(partial(self._small_solve, i)) for i in range(2)]
            if not (solution := self._once_aimed(self._solve)).solved:
                return Failed(solution)
            values = np.array([each.objective if each.solved else np.inf for each in solutions])
            estimate = 2 * abs(values - solution.objective).max()
            estimated = refiner.estimated(
                solution, estimate + self._look_for_events(solution, estimate)[0]
            )
            yield estimated
            enough = refiner.check_error > estimate or estimated.estimate <= estimated.accepted
            # Where most of an acceptable error is the checks' own, more scenarios gain little.
            is_settled = refiner.check_error > estimate and estimated.estimate <= estimated.accepted
            if is_settled or (enough and refiner.check_error > estimated.allowed):
                return OutOfRoom("the samples that check each Probability allow no more")
            if ending := self._at_the_limit():
                return ending
            self._size = min(4 * self._size, self._limit)

    def _small_solve(self, number: int) -> Solution:
        size = max(self._size // 4, _FEWEST_CALIBRATED)
        return self._refiner.solve(self._samples(size, (self._size, number)))

    def _once_aimed(self, solve: Callable[[], Solution]) -> Solution:
        """Solve again while the solution has a rare side that its own sample was not aimed at."""
        for _ in range(MOST_AIMS):
            known = self._problem.aims
            method = self._refiner.method
            solution = solve()
            aims = self._problem.aims.items()
            new = [own for p, own in aims if p.original.has_steps and own is not known.get(p)]
            if not new:
                return solution
            # The helpers start anew, and a method that failed on a poor sample has another try.
            self._refiner.problem = replace(self._problem, near=None)
            self._refiner.method = method
            wanted = _FOR_AN_AIM * max(map(len, new))
            self._size = min(max(self._size, 2 ** math.ceil(math.log2(wanted))), self._limit)
        return solve()

    def _samples(self, size: int, stream: tuple[int, ...] = ()) -> list[Quadrature]:
        designs = dict(self._designs)
        for planner, own in (pair for pair in self._designs.items() if pair[0].original.has_steps):
            # Until a solution shows where a rare side lies, the sample reaches out on all sides.
            is_aimed = any(each.is_aimed for _, each in planner.original.calibrations)
            aims = self._problem.aims.get(
                planner, [widened(len(planner.joint.marginals))] * is_aimed
            )
            designs[planner] = replace(own, events=(*own.events, *aims))
        return _samples_by(designs, size, stream)

    def _turn(self, estimated: Estimated) -> bool:
        """Try principal axes, once larger samples would cost more. Return whether any are taken."""
        refiner = self._refiner
        needed = self._size * min(estimated.estimate / estimated.allowed, _FORESIGHT)
        turned = False
        for planner in [each for each in self._unturned if cost_of_axes(each) <= needed]:
            self._unturned.remove(planner)
            has_engine = self._problem.has_engine(planner)
            probe = refiner.probe(planner, estimated.solution) if has_engine else None
            # Scenarios further out would tighten a limit that holds in all of them.
            may_stretch = planner not in refiner.limits and not self._recourse.is_exposed(planner)
            if probe is not None and (turn := principal_axes(probe, may_stretch)) is not None:
                self._designs[planner] = replace(self._designs[planner], **turn._asdict())
                turned = True
        return turned

    def _solve(self) -> Solution:
        shifted = [
            e for own in self._designs.values() for e in own.events if isinstance(e, Shifted)
        ]
        try:
            solution = self._recourse.solve(
                self._samples(self._size), lambda: self._samples(max(self._size // REPLICATES, 1))
            )
            if not solution.solved and self._widen(solution):
                return self._solve()
            if solution.solved or not shifted or self._problem.deadline.late():
                return solution
        except SparseGridError:
            if not shifted or self._problem.deadline.late():
                raise
        # The model does not hold that far out. Its events then only count in the estimate.
        for planner, own in self._designs.items():
            events = tuple(each for each in own.events if each not in shifted)
            self._designs[planner] = replace(own, events=events)
        self._stuck = True
        return self._solve()

    def _widen(self, failed: Solution) -> bool:
        """Give a failure that may be the sample's own one more try. Return whether there is one."""
        if self._widened or not self._refiner.may_be_by_chance(failed):
            return False
        self._widened = True
        self._size = min(_WIDER * self._size, self._limit)
        if failed.condition != TerminationCondition.infeasible:
            for planner in self._designs:
                self._visit(planner, [widened(len(planner.joint.marginals))])
        return True

    def _visit(self, planner: Planner, events: Sequence[Shifted]) -> None:
        own = self._designs[planner]
        self._designs[planner] = replace(own, events=(*own.events, *events))

    def _look_for_events(self, solution: Solution, estimate: float) -> tuple[float, bool]:
        """Return the effect of what the sample misses, and whether the next one will see more."""
        unseen = 0.0
        added = False
        known = estimate if math.isfinite(estimate) else 0
        matters = max(self._refiner.allowed(solution), known) / 8
        if self._work > _WORTH_SAVING:  # Visiting events costs a round, and thins the rest.
            matters = max(matters, known / 2)
        for planner, own in self._designs.items():
            events = own.events
            try:
                found = unseen_events(self._refiner, planner, solution, events, self._size)
            except OutOfTimeError:
                return math.inf, False
            unseen += sum(each.effect for each in found)
            if sum(each.effect for each in found) > matters and not self._stuck:
                ranked = sorted(found, key=lambda each: -each.effect)[: _MOST_EVENTS - len(events)]
                new = [each.event for each in ranked if each.effect > matters / len(found)]
                self._visit(planner, new)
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
        # A large model first takes a small step, which shows whether the tolerance is in reach.
        is_wary = len(trend) < 2 and self._work >= _WORTH_SAVING and not self._is_turned
        self._size *= 2 if is_wary else self._growth(estimated)
        return None

    def _growth(self, estimated: Estimated) -> int:
        return (
            4 if estimated.estimate > 4 * estimated.allowed and 4 * self._size <= self._limit else 2
        )

    @property
    def _is_turned(self) -> bool:
        return any(each.axes is not None for each in self._designs.values())

    @property
    def _work(self) -> int:
        return _work_of(self._designs, self._size)

    @property
    def _is_costly(self) -> bool:
        """Whether to stop, rather than to get as near to the tolerance as the limits allow."""
        return 4 * self._work > _WORTH_SAVING and not self._problem.options.time_limit

    def _out_of_reach(self, estimated: Estimated, trend: Sequence[tuple[int, float]]) -> str | None:
        """Say why, if it is. Until there is a trend, a large model is granted the best rate."""
        pairs = self._designs.items()
        wide = any(len(p.joint.marginals) > _WIDE and own.axes is None for p, own in pairs)
        size = self._size
        limit = self._limit
        rate = _WIDE_RATE if wide else _BEST_RATE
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
