"""Make the first stage leave a recourse beyond the sample, by an exchange method.

Where a capacity must meet every demand, the sample's worst scenario sets it. The answer then fails
just beyond the sample, and creeps on as the sample grows. So the outcomes that have no recourse
join the scenarios, with a weight of zero. Under convexity the worst are corners of the support
(Halemane and Grossmann, 1983). Along an unbounded parameter, a larger sample stands in for them.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from pyomo.opt import TerminationCondition
from scipy import special

from pyomo_sparsegrid.expansion.planner import Planner, can_be_sampled
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.quadrature.samplers.importance import at_scores
from pyomo_sparsegrid.quadrature.samplers.sampling import unit_points
from pyomo_sparsegrid.refinement.refiner import Refiner
from pyomo_sparsegrid.structure.readout import ACTIVE
from pyomo_sparsegrid.subproblems.engine import Responses

logger = logging.getLogger("pyomo_sparsegrid")

_END = 9.0  # The normal score of an end of the support, to rounding.
_SCOUTS = 32  # If so many extreme outcomes all have a recourse, the search ends there.
_FURTHER = 1.5  # Scouts go so many times further out, so that they miss less.
_SAMPLE = 1024  # It leaves the recourse about one chance in a thousand to fail.
# The search reaches as far as so many times the scenarios would, so that the worst outcome is
# seldom one of those.
_WIDER = 8
_LINEAR_TRIES = 256
_NONLINEAR_TRIES = 64  # Each that has no recourse costs Ipopt a whole search.
_AIMS = 16  # The constraints with the least room, which the search for failures follows.
_JOINING = 8  # The worst outcomes of one search, which join the scenarios.
_CLIMBS = 4  # Rounds of moving one parameter of a failing outcome to its other end.
_FRESH_SAMPLE = 2048  # For the reported probability of failure, which is only a guide.
_EXCHANGES = 40  # A safeguard. Each is a whole solve.


class _Search:
    """Looks for one block's outcomes that have no recourse. Points are normal scores."""

    def __init__(self, refiner: Refiner, planner: Planner, solution: Solution) -> None:
        self._planner = planner
        self._probe = refiner.rough_probe(planner, solution)
        self._bounded = _bounded(planner)
        self._is_linear = refiner.problem.subproblem(planner).is_linear

    def _respond(self, scores: Array, patient: bool = False) -> Responses:
        return self._probe.respond(at_scores(self._planner.joint, scores), patient)

    def shortfalls(self, scores: Array) -> Array:
        return _shortfalls(self._respond(scores))

    def _sample(self, size: int, stream: int) -> Array:
        seed = self._planner.config.seed, 8, stream
        return np.asarray(special.ndtri(unit_points(len(self._bounded), size, "sobol", seed, True)))

    @cached_property
    def _extremes(self) -> Array:
        """A sample with its bounded parameters at their ends, the furthest out first."""
        scores = self._at_the_ends(self._sample(_SAMPLE, 0))
        return np.asarray(scores[np.argsort(-np.linalg.norm(scores, axis=1), kind="stable")])

    def _at_the_ends(self, scores: Array) -> Array:
        scores = np.where(self._bounded, np.copysign(_END, scores), scores)
        return np.asarray(scores[np.sort(np.unique(scores, axis=0, return_index=True)[1])])

    def _tried(self, scenarios: int, count: int, further: float) -> tuple[Array, Array]:
        """Return `count` extreme points and some aimed ones, with their shortfalls."""
        reach = -special.ndtri(1 / _SAMPLE)
        wanted = -special.ndtri(1 / max(_SAMPLE, _WIDER * scenarios))
        stretch = np.where(self._bounded, 1, further * wanted / reach)
        scores = self._extremes[:count] * stretch
        found = self._respond(scores)
        if not (found.feasible.all() or found.shortfall.any()):  # They may only be hard to solve.
            found = self._respond(scores, patient=True)
        amounts = _shortfalls(found)
        if len(scores) < count:  # Those are all the corners.
            return scores, amounts
        aimed = self._aimed(scores, found, reach) * stretch
        if not len(aimed):
            return scores, amounts
        return np.vstack([scores, aimed]), np.append(amounts, self.shortfalls(aimed))

    def _aimed(self, scores: Array, found: Responses, radius: float) -> Array:
        """Return where planes through the tightest margins are least.

        In many dimensions no sample gets there.
        """
        scores = scores[found.feasible]
        margins = found.margins[found.feasible]
        if len(scores) < 2:
            return scores[:0]
        margins = margins[:, np.isfinite(margins).all(axis=0)]
        margins = margins[:, margins.std(axis=0) > ACTIVE]
        means = margins.mean(axis=0)
        tightest = np.argsort(means / margins.std(axis=0))[:_AIMS]
        centred = scores - scores.mean(axis=0)
        slopes = np.linalg.lstsq(centred, (margins - means)[:, tightest], rcond=None)[0].T
        lengths = np.linalg.norm(slopes * ~self._bounded, axis=1, keepdims=True)
        return self._at_the_ends(-radius * slopes / np.where(lengths > 0, lengths, 1))

    def may_fail(self, scenarios: int) -> bool:
        return bool(self._tried(scenarios, _SCOUTS, _FURTHER)[1].any())

    def worst_outcomes(self, scenarios: int) -> Array:
        """Return some that have no recourse, as rows of parameters."""
        count = _LINEAR_TRIES if self._is_linear else _NONLINEAR_TRIES
        scores, amounts = self._tried(scenarios, count, 1)
        rows = np.argsort(-amounts, kind="stable")[: min(np.count_nonzero(amounts), _JOINING)]
        if not len(rows):
            return np.empty((0, self._planner.joint.width))
        worst = [self._climb(scores[k], amounts[k]) if self._is_linear else scores[k] for k in rows]
        return np.asarray(at_scores(self._planner.joint, np.unique(worst, axis=0)).nodes)

    def _climb(self, point: Array, amount: float) -> Array:
        """Move each bounded parameter alone to its other end, and then all that do harm."""
        flips = 1 - 2 * np.eye(len(point))[self._bounded]
        for _ in range(_CLIMBS * bool(len(flips))):
            amounts = self.shortfalls(point * flips)
            if not (worse := amounts > amount).any():
                break
            trials = point * np.vstack([flips, flips[worse].prod(axis=0)])
            amounts = np.append(amounts, self.shortfalls(trials[-1:]))
            point = trials[amounts.argmax()]
            amount = amounts.max()
        return point

    def failures(self) -> tuple[float, int]:
        """Return how many scenarios of a fresh sample have no recourse, and its size.

        Of those that the engine has given up on, some get its whole effort, and stand for all.
        """
        size = _FRESH_SAMPLE if self._is_linear else _FRESH_SAMPLE // 4
        found = self._respond(scores := self._sample(size, 1))
        count = float(np.count_nonzero(found.shortfall[~found.feasible] > 0))
        if len(untried := scores[~found.feasible & ~(abs(found.shortfall) > 0)]):
            again = self._respond(untried[:_NONLINEAR_TRIES], patient=True)
            count += len(untried) * float((_shortfalls(again) > 0).mean())
        return count, size


def _shortfalls(found: Responses) -> Array:
    """Return each scenario's least violation. Where only its sign is known, it is one."""
    amounts = np.where(np.isfinite(found.shortfall) & (found.shortfall > 0), found.shortfall, 1)
    return np.where(found.feasible | (found.shortfall < 0), 0.0, amounts)


def _bounded(planner: Planner) -> Array:
    return np.array([np.isfinite(each.support).all() for each in planner.joint.marginals])


class RecourseLimits:
    """Adds to the refiner's `limits`. The blocks in `_exposed` can be left without a recourse."""

    def __init__(self, refiner: Refiner) -> None:
        self._refiner = refiner
        problem = refiner.problem
        self._blocks = [
            planner
            for planner in refiner.open
            if planner.decisions
            and not planner.original.calibrations
            and problem.has_engine(planner)
            and can_be_sampled(planner)
        ]
        self._exposed: list[Planner] = []
        self._has_given_up = False

    def is_exposed(self, planner: Planner) -> bool:
        return planner in self._exposed

    def solve(
        self, samples: Sequence[Quadrature], few: Callable[[], Sequence[Quadrature]]
    ) -> Solution:
        """Solve on `samples`. While outcomes keep joining, solve on `few` scenarios instead."""
        refiner = self._refiner
        if not (solution := refiner.solve(samples)).solved:
            return solution
        size = max(map(len, samples))
        unknown = [each for each in self._blocks if each not in self._exposed]
        self._exposed += [p for p in unknown if _Search(refiner, p, solution).may_fail(size)]
        before = refiner.problem, dict(refiner.limits)
        is_whole = True
        for _ in range(_EXCHANGES):
            if not self._has_given_up and self._exchange(solution, size):
                is_whole = False
                if (solution := refiner.solve(few())).solved:
                    continue
            elif is_whole:
                return solution
            is_whole = True
            if not (solution := refiner.solve(samples)).solved:
                break
        else:
            message = "The search keeps finding outcomes that have no recourse"
            solution = replace(
                solution, condition=TerminationCondition.maxIterations, message=message
            )
        if refiner.problem.deadline.late() or self._proves_infeasibility(solution):
            return solution
        # The model does not hold that far out. How often it fails is then reported.
        self._has_given_up = True
        refiner.problem, refiner.limits = before
        return refiner.solve(samples)

    def _proves_infeasibility(self, failed: Solution) -> bool:
        """In a tail, as where a normal demand turns negative, no model is meant to hold."""
        is_bounded = all(_bounded(each).all() for each in self._exposed)
        return is_bounded and failed.condition == TerminationCondition.infeasible

    def _exchange(self, solution: Solution, size: int) -> bool:
        """Add the outcomes that have no recourse. Return whether any is new."""
        limits = self._refiner.limits
        found = False
        for planner in self._exposed:
            search = _Search(self._refiner, planner, solution)
            table = limits.get(planner, np.empty((0, planner.joint.width)))
            # One that has joined already lies on the boundary, and fails only by rounding.
            new = [row for row in search.worst_outcomes(size) if not (table == row).all(1).any()]
            if new:
                limits[planner] = np.vstack([table, *new])
                found = True
        return found

    def failure_probabilities(self, solution: Solution) -> list[float]:
        """Estimate them for the blocks that the search could not make safe, and warn of them."""
        refiner = self._refiner
        unsafe = [each for each in self._exposed if self._has_given_up or not _bounded(each).all()]
        found = []
        for planner in unsafe:
            count, size = _Search(refiner, planner, solution).failures()
            if count or planner in refiner.limits:
                found.append(max(count, 0.5) / size)
                logger.warning(
                    "The first stage suits the scenarios, but further out it leaves %s without a "
                    "solution, with a probability of about %.1e. Let a recourse pay for the "
                    "shortfall, truncate the distribution, or state a Probability.",
                    planner.name,
                    found[-1],
                )
        return found
