"""Train a policy until its gap and its rules' error are within a tolerance."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.deadline import Deadline, OutOfTimeError
from pyomo_sparsegrid.backends.progress import Progress
from pyomo_sparsegrid.certificate.policies import (
    Gap,
    exact_gap,
    mean_gap,
    path_gaps,
    rule_errors,
)
from pyomo_sparsegrid.horizon.linear_stages import Units
from pyomo_sparsegrid.horizon.rules import FINEST_STEP
from pyomo_sparsegrid.methods.method import BreakdownError
from pyomo_sparsegrid.methods.options import SolveOptions
from pyomo_sparsegrid.methods.sddp.first_states import first_states
from pyomo_sparsegrid.methods.sddp.lane import LANES, InfeasibleError, Lane
from pyomo_sparsegrid.methods.sddp.lanes import Lanes
from pyomo_sparsegrid.policy.trained import Trained, rules_for, tolerance_of, untrained
from pyomo_sparsegrid.policy.units import better_units, finer_tangents, seen_on_a_path
from pyomo_sparsegrid.programs.solution import Ending
from pyomo_sparsegrid.quadrature.arrays import Array

_RESCALINGS = 4  # Each starts training again, so they must end.
_ACCEPTED_GAP = 1e-2  # By default, once the bound has its three digits.
_TELLING_GAP = 0.1  # A policy that is so near its bound visits the states that matter.
_EXACT = 1e-7  # The default where a small tree is known node by node.
_SMALL_TREE = 4_000  # Solves.
_LARGEST_TREE = 200_000  # Paths, for a gap that is summed over all of them and not simulated.
# A pass lifts the cost to come above the older cuts, so over many periods it must describe each
# stage well by itself. The paths in each lane therefore grow from pass to pass.
_FIRST_PATHS = 2
_LATER_PATHS = 8  # Where an earlier policy has given the first cuts.
_PATH_GROWTH = 1.5  # Early passes gain most from few paths, and later ones from many.
_MOST_PATHS = 64  # Along a line. In more dimensions no pass can do that, so it is shorter.
_MOST_PATHS_IF_WIDE = 20  # With many states, each path's cuts slow every later solve.
_MOST_PATHS_IF_EXACT = 6  # The checks then visit every state.
_FEWEST_PASSES = 4  # Before a bound can count as steady.
_PATIENCE = 12  # Passes, before a steady bound counts as final though a gap is left.
_CARRIED_STATES = 12  # Of each stage, that get the first cuts on finer rules.
_GAP_PATHS = 16  # The first estimate of the gap. They double while it is unclear,
_MOST_GAP_PATHS = 256  # up to this.
_RULE_PATHS = 4  # Each checks every period's rule against one of four times the size.
_PASSES_PER_CHECK = 4  # In solves.
_IDLE_CHECKS = 2  # The work grows by this factor between checks that can end nothing.
_MOST_SOLVES = 3_000_000  # Without a time limit.
_OFTEN_INFEASIBLE = 1e-3  # Over all periods. Rules that miss so much are refined.
_LEAST_SIZE = 1e-3  # Of one term of the cost.
_FOR_THE_RULES = 0.7  # Their share of the allowed error. The policy's gap has the rest.

# What training starts again with: the steps of finer rules, or other units.
_Change: TypeAlias = list[int | None] | Units | None


def train(start: Trained, options: SolveOptions, deadline: Deadline, progress: Progress) -> Trained:
    """Refine the rules, and train on each set of them. Cuts hold for their own rules only."""
    last = start
    best: Trained | None = None
    states: list[Array] = []
    rescalings = 0 if start.cuts else _RESCALINGS
    while True:
        with Lanes(last.chain, (options.seed, len(last.cuts)), options.workers, last.cuts) as lanes:
            training = _Training(last, lanes, options, deadline, progress, rescalings > 0)
            last, finer = training.run(states)
            states = lanes.main.visited(_CARRIED_STATES) if finer else []
        if isinstance(finer, Units):
            rescalings -= 1
            last = _in_units(last, finer, options)
            continue
        if finer is None:
            # A limit may come before the new rules have caught up with the last ones.
            behind = (
                best is not None
                and not last.ending.solved
                and not last.error * last.unit < best.error * best.unit
            )
            if best and behind:
                return replace(best, ending=last.ending)
            if _can_refine(last, options):
                untried = best.rules_error * best.unit / last.unit if best else math.inf
                last = replace(last, untried=untried)
            return last
        best = last
        chain = replace(last.chain, rules=rules_for(last.chain.horizon, finer, options))
        last = Trained(last.ending, chain, finer, last.rules_from, history=last.history)


def _in_units(last: Trained, units: Units, options: SolveOptions) -> Trained:
    """Start again. Cuts that were made in poor units may not hold."""
    start = untrained(last.chain.horizon, options, last.steps, units)
    ratio = last.unit / start.unit
    history = tuple((ratio * v, ratio * error, nodes, at) for v, error, nodes, at in last.history)
    return replace(start, history=history)


def _can_refine(state: Trained, options: SolveOptions) -> bool:
    return not options.fixed_by and any(each is not None for each in state.steps)


class _Training:
    """Passes and checks in turn, on one set of rules."""

    def __init__(
        self,
        start: Trained,
        lanes: Lanes,
        options: SolveOptions,
        deadline: Deadline,
        progress: Progress,
        may_rescale: bool,
    ) -> None:
        self._may_rescale = may_rescale
        self._state = replace(start, untried=0.0)
        self._lanes = lanes
        self._options = options
        self._deadline = deadline
        self._progress = progress
        self._asked = bool(options.rtol or options.tol)
        self._refines = _can_refine(start, options)
        self._bounds: list[float] = []
        self._paths = _GAP_PATHS
        self._is_exact = False
        self._is_small = False
        self._is_tiny = math.prod(float(len(each)) for each in lanes.main.owners) <= _SMALL_TREE
        # An exact gap is worth little on rules that may yet be replaced.
        self._tree_budget = _SMALL_TREE if self._refines else _LARGEST_TREE

    def run(self, states: Sequence[Array]) -> tuple[Trained, _Change]:
        """Return the result, and the change to start again with, if one is needed."""
        finer = None
        try:
            if not self._state.cuts:
                self._lanes.cut_at(states or first_states(self._lanes.main), self._deadline)
            ending, finer = self._iterate()
        except InfeasibleError as error:
            return replace(
                self._state, ending=Ending(TerminationCondition.infeasible, str(error)), cuts=()
            ), None
        except BreakdownError as error:
            ending = Ending(
                TerminationCondition.internalSolverError, f"SDDP stops, because {error}"
            )
        except OutOfTimeError:
            ending = Ending(TerminationCondition.maxTimeLimit, "The time limit is reached")
        if not ending.solved and finer is None and math.isfinite(self._state.bound):
            self._last_look()
        programs = self._lanes.main.programs
        cuts = [
            (t, j, cut, None)
            for t, own in enumerate(programs)
            for j, p in enumerate(own)
            for cut in p.cuts
            if cut
        ]
        return replace(self._state, ending=ending, cuts=cuts), finer

    def _last_look(self) -> None:
        """Measure the gap of a policy that was cut short, within a second."""
        grace = Deadline(1.0, grace=True)
        with suppress(OutOfTimeError, BreakdownError, InfeasibleError):
            for paths in (
                (2, 8, 32) if not (self._is_exact and math.isfinite(self._state.gap.mean)) else ()
            ):
                self._state = replace(
                    self._state, gap=mean_gap(path_gaps(self._lanes.main, paths, grace))
                )

    def _allowed(self, relative: float | None = None) -> float:
        """An optimum near zero is judged against the size of one term of the cost."""
        options = self._options
        size = abs(self._state.bound)
        if options.tol and relative is None:
            absolute = options.tol * max(1 / self._state.unit, size)
            return min(absolute, options.rtol * size) if options.rtol else absolute
        return (relative or tolerance_of(options)) * max(size, _LEAST_SIZE)

    def _iterate(self) -> tuple[Ending, _Change]:
        lanes = self._lanes
        next_check = 0.0
        paths = float(_LATER_PATHS if self._state.history or self._state.cuts else _FIRST_PATHS)
        while True:
            paths = min(paths, self._most_paths())
            lanes.train(round(paths), self._deadline)
            paths *= _PATH_GROWTH
            self._note_bound()
            self._deadline.check()
            if math.isfinite(self._state.bound) and (units := self._refit()):
                return Ending(TerminationCondition.maxEvaluations, "The units are off"), units
            if lanes.solves < next_check or not math.isfinite(self._state.bound):
                if lanes.solves < _MOST_SOLVES or math.isfinite(self._state.bound):
                    continue
                return Ending(
                    TerminationCondition.maxEvaluations, "No policy is feasible so far"
                ), None
            rising = self._rise() > self._allowed(_TELLING_GAP)
            if rising and not self._is_tiny:
                continue
            if lanes.solves < _IDLE_CHECKS * next_check and self._is_idle_to_check():
                continue
            before = lanes.solves
            if verdict := self._check():
                return verdict
            # A check of the whole tree cuts at every node, so it is worth as much work as passes.
            share = 1 if self._is_exact else _PASSES_PER_CHECK
            next_check = lanes.solves + max(share * (lanes.solves - before), lanes.solves // 10)

    def _is_idle_to_check(self) -> bool:
        """Whether a check would only report progress: the last passes still raised the bound."""
        if self._is_exact or (self._refines and self._state.rule_error is None):
            return False
        rise = self._state.bound - self._bounds[-_FEWEST_PASSES:][0]
        return rise > self._allowed() and self._state.gap.mean > self._allowed(_ACCEPTED_GAP)

    def _most_paths(self) -> float:
        if self._is_exact:
            return _MOST_PATHS_IF_EXACT
        width = max(1, *(own[0].axes.shape[1] for own in self._lanes.main.programs))
        return max(_MOST_PATHS / float(width) ** 2, _MOST_PATHS_IF_WIDE)

    def _note_bound(self) -> None:
        lane = self._lanes.main
        if lane.programs[0][0].has_cuts:
            self._state = replace(
                self._state, bound=max(self._state.bound, lane.first_stage().value)
            )
            self._bounds.append(self._state.bound)
        chain = self._state.chain
        unit = self._state.unit
        bound = chain.horizon.sense * unit * self._state.bound
        line = f"pass {len(self._bounds):4d}  bound {bound:.8g}"
        self._progress.show(f"{line}  gap {unit * self._state.gap.mean:.2g}", repeat=False)

    def _rise(self) -> float:
        """Return how much the bound has risen in the later half of the passes."""
        count = len(self._bounds)
        return self._state.bound - self._bounds[count // 2] if count >= _FEWEST_PASSES else math.inf

    def _measure_gap(self) -> Gap:
        lane = self._lanes.main
        budget = min(self._tree_budget, max(_SMALL_TREE, 2 * self._lanes.solves))
        before = lane.solves
        gap = exact_gap(lane, budget, self._deadline)
        self._is_exact = gap is not None
        self._is_small = self._is_exact and lane.solves - before <= 2 * _SMALL_TREE
        if gap is not None:
            return gap
        if (
            budget > _SMALL_TREE
            and math.prod(float(len(each)) for each in lane.owners) > _LARGEST_TREE
        ):
            self._tree_budget = _SMALL_TREE  # Only states that recur could still make it small.
        gap = mean_gap(*self._lanes.both(path_gaps, self._paths // LANES, self._deadline))
        if gap.noise > gap.mean / 2 and gap.mean < 4 * self._allowed():
            self._paths = min(2 * self._paths, _MOST_GAP_PATHS)
        return gap

    def _check(self) -> tuple[Ending, _Change] | None:
        before = self._lanes.main.first_stage().value
        gap = self._measure_gap()
        if self._is_exact and math.isfinite(gap.mean):  # Its cuts may have raised the bound since.
            self._note_bound()
            gap = replace(gap, mean=max(gap.mean - (self._state.bound - before), 0.0))
        state = replace(self._state, gap=gap)
        self._state = state
        nodes = max(len(each) for each in self._lanes.main.owners)
        seconds = time.monotonic() - self._deadline.start
        self._state = replace(
            state, history=(*state.history, (state.value, state.error, nodes, seconds))
        )
        allowed = self._allowed()
        stalled = self._rise() <= allowed / 2
        # The rules are judged early, so that little is spent on poor ones, and again at the end.
        telling = _ACCEPTED_GAP if any(state.steps) else _TELLING_GAP
        early = state.rule_error is None and gap.mean <= self._allowed(telling)
        late = self._is_close(allowed) or stalled
        if self._refines and (early or late) and (finer := self._finer_steps(allowed, late)):
            return Ending(TerminationCondition.maxEvaluations, "The rules are too coarse"), finer
        ending = self._ending(allowed, stalled)
        return None if ending is None else (ending, None)

    def _refit(self) -> Units | None:
        """Tighten the tangents where that is needed. Return other units, if those are."""
        chain = self._state.chain
        is_young = len(self._bounds) <= _FEWEST_PASSES and self._may_rescale
        if not (any(each.curves for each in chain.stages) or abs(self._state.bound) < 1):
            return None
        paths = self._lanes.both(seen_on_a_path)
        if is_young and (units := better_units(chain, paths, self._state.bound)):
            return units
        if (tolerance := finer_tangents(chain.tolerance, paths, self._allowed())) < chain.tolerance:
            self._lanes.both(Lane.set_tolerance, tolerance)
            self._state = replace(self._state, chain=replace(chain, tolerance=tolerance))
        return None

    def _is_close(self, allowed: float) -> bool:
        """By default only the value, which is in the middle of the gap, needs its digits."""
        gap = self._state.gap
        return (gap.most if self._asked or self._is_small else gap.mean / 2 + gap.noise) <= allowed

    def _finer_steps(self, allowed: float, late: bool) -> list[int | None] | None:
        """A kink's error falls fourfold with each step.

        Refine the periods that have their share.
        """
        steps = self._state.steps
        errors = rule_errors(self._lanes, steps, _RULE_PATHS, self._options.seed, self._deadline)
        self._state = replace(self._state, rule_error=errors)
        excess = self._state.rules_error / (_FOR_THE_RULES * allowed)
        failing = errors.infeasible.sum() > _OFTEN_INFEASIBLE
        if not late and errors.changes.sum() < errors.noise:
            excess = 0  # Young cuts are rough, and too low in the tails, where the finer rule goes.
        if excess <= 1 and not failing:
            return None
        sizes = abs(errors.changes)
        chosen = (
            sizes >= sizes[sizes > 0].mean() / 8
            if excess > 1 and sizes.any()
            else np.zeros(len(steps), bool)
        )
        chosen |= failing & (errors.infeasible > 0) & np.array([(each or 0) < 2 for each in steps])
        jump = 1 + int(excess > 3) + int(excess > 12)
        finer = [
            min(s + jump, FINEST_STEP) if s is not None and own else s
            for s, own in zip(steps, chosen, strict=True)
        ]
        return None if finer == list(steps) else finer

    def _ending(self, allowed: float, stalled: bool) -> Ending | None:
        state = self._state
        gap = state.gap
        aim = (
            min(allowed, self._allowed(_EXACT))
            if self._is_small
            and not (self._asked or self._refines or any(s.curves for s in state.chain.stages))
            else allowed
        )
        measured = state.rule_error is not None or not self._refines
        met = measured and self._is_close(aim) and state.error <= allowed
        accepted = not self._asked and measured and stalled and not self._is_small
        accepted &= state.rules_error <= allowed and gap.mean <= max(
            self._allowed(_ACCEPTED_GAP), gap.noise
        )
        spent = self._lanes.solves > _MOST_SOLVES and not self._options.time_limit
        # Cuts on a relaxation cannot close the gap that integers leave.
        stuck = self._rise() <= self._allowed(_EXACT) and len(self._bounds) >= _PATIENCE
        stuck &= (
            state.chain.has_integers
            or self._is_exact
            or gap.most <= allowed
            or gap.fault is not None
        )
        if (met or accepted or spent or stuck) and gap.fault is not None:
            return Ending(TerminationCondition.other, f"SDDP stops, and {gap.fault}")
        if met or accepted or (stuck and measured and max(gap.most, state.error) <= allowed):
            return Ending(TerminationCondition.optimal, self._claim())
        if spent or stuck:
            why = (
                "its integers leave a gap"
                if state.chain.has_integers
                else "more work would not help"
                if stuck
                else "it has had all the work that a default allows"
            )
            return Ending(TerminationCondition.maxEvaluations, f"SDDP stops, because {why}")
        return None

    def _claim(self) -> str:
        if self._is_exact:
            return "The policy meets the bound, on the whole tree"
        if self._state.chain.horizon.measure.is_linear:
            return "The policy's simulated cost meets the bound"
        return (
            "The bound holds, and simulated paths find little to add to it. Under a CVaR they "
            "prove no upper bound"
        )
