"""Refine a tree, one stage at a time.

A stage's error shows when it alone gets a coarser rule. Two coarse rules can both miss a rare event
and agree. So before a result counts, each stage is compared with a rule that reaches its tails.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from pyomo_sparsegrid.errors import ScenarioLimitError, SparseGridError
from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.expansion.planner import Planner, can_be_sampled
from pyomo_sparsegrid.horizon.rules import without_weightless
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.quadrature.grids.positive import positive_rule
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.grids.tails import MOST_CROSSED, tail_rule
from pyomo_sparsegrid.quadrature.grids.tensor import tensor_grid
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.quadrature.samplers.sampling import SAMPLERS
from pyomo_sparsegrid.refinement.index_search import SOLVER_LIMIT
from pyomo_sparsegrid.refinement.refiner import (
    SAMPLED_TOLERANCE,
    Estimated,
    Failed,
    OutOfRoom,
    Refiner,
    Rounds,
)
from pyomo_sparsegrid.structure.readout import switching_row

_LEVELS = 2, 3, 5, 8
_MOST_GAUSS = 32  # Nodes. Larger Gauss rules spend theirs far out in the tails.
_TRUSTED = 3  # The first step whose rule is fine enough to meet a kink.
# In deviations. Where a model is undefined or infeasible that far out, the next one is tried.
_REACHES = 6.5, 4.5, 3.0
_FINER = 8  # How many times larger the rule is that checks a stage.
_FEWEST_CHECKING = 96  # Nodes on one axis. They are a seventh of a deviation separately.
_CHECKED_LEAVES = 4000  # A check may have so many leaves, or as many as the tree.
_SAFETY = 1.5  # Times the change to a finer rule, which has an error of its own.
_BY_CHANCE = 0.25  # Of the tolerance. At a kink or a jump, closer agreement is no evidence.


class Ladder:
    """A stage's ever larger rules, all with positive weights. `step` is the one in use.

    A `rough` stage may have a kink, where two rules can agree by chance, or both miss it. Once a
    check has shown that, the stage has a `reach`, and takes rules that go so far into its tails.
    """

    def __init__(self, planner: Planner) -> None:
        self.planner = planner
        self.step = 1
        self._spec = GridSpec(planner.joint, 1)
        stages = [each.original for each in planner.stages()]
        self.rough = any(t.kinked or t.symbolic.integer.any() for t in stages)
        self.bounded = any(
            p.has_decisions and len(p.original.symbolic.sides[0]) for p in planner.stages()
        )
        width = len(self._spec.dimensions)
        joint = planner.joint
        self.sampled = planner.config.method in SAMPLERS or planner.must_sample or joint.jumps
        self.sampled |= self._spec.outcomes > 64 or (width > 2 and (self.rough or self.bounded))
        self.rough |= self.sampled
        self.reach: float | None = None
        self.is_checked = False
        self._rules: dict[int, Quadrature] = {}

    def rule(self, step: int) -> Quadrature:
        if step not in self._rules:
            planner = self.planner
            level = _LEVELS[step] if step < len(_LEVELS) else 2**step
            width = len(self._spec.dimensions)
            if self.reach is not None and step >= _TRUSTED - 1:
                size = self._spec.outcomes * 2 ** (step + 1 + 2 * min(width - 1, 2))
                rule = self.tails(min(size, 2 ** (step + 8)), self.reach)

            elif self.sampled:
                rule = planner.sample(2 ** (step + 1), (step,))
            elif level <= _MOST_GAUSS or width > 1:
                build = positive_rule if width > 2 else tensor_grid
                rule = build(GridSpec(planner.joint, level), planner.limit)
            else:
                rule = self.tails(self._spec.outcomes * level, _REACHES[1])
            self._rules[step] = planner.rule(without_weightless(rule))
        return self._rules[step]

    def tails(self, size: int, reach: float) -> Quadrature:
        seed = self.planner.sampler((6, size))[1]
        return self.planner.rule(tail_rule(self.planner.joint, size, reach, seed))

    def yardsticks(self) -> Iterator[tuple[Quadrature, float | None]]:
        """Yield far finer rules than the one in use, each with its reach, for one to be tried."""
        width = len(self._spec.dimensions)
        if not can_be_sampled(self.planner):
            return  # It has no tails to reach.
        if not (self.is_narrow or self.rough):  # A sample's noise would hide six digits.
            yield self.rule(self.step + 1), None
            return
        least = _FEWEST_CHECKING * (1 if width == 1 else 16) * min(self._spec.outcomes, 64)
        for reach in _REACHES if self.reach is None else [self.reach]:
            yield self.tails(max(_FINER * len(self.rule(self.step)), least), reach), reach

    def reach_tails(self, reach: float) -> None:
        if self.reach is None and self.planner.config.method == "auto":
            self.reach = reach
            self.rough = True
            self._rules = {}
            self.step = max(self.step, _TRUSTED + 1)

    @property
    def is_narrow(self) -> bool:
        """Whether its rules for the tails are grids, which beat a sample of their size."""
        return len(self._spec.dimensions) <= MOST_CROSSED

    @property
    def trusted(self) -> bool:
        return self.step >= (_TRUSTED if self.rough or self.bounded else 1)


Rules = Mapping[Ladder, Quadrature]


class _Tree:
    """Solves a tree on a rule for each of its `ladders`, and remembers the optima."""

    def __init__(self, refiner: Refiner) -> None:
        self._refiner = refiner
        self._problem = refiner.problem
        stages = [each for planner in self._problem.planners for each in planner.stages()]
        self._exact = {p: p.rule(grid) for p in stages if (grid := p.enumerated) is not None}
        self.ladders = [Ladder(each) for each in stages if each not in self._exact]
        self._optima: dict[tuple[Quadrature, ...], float] = {}

    @property
    def rules(self) -> dict[Ladder, Quadrature]:
        return {each: each.rule(each.step) for each in self.ladders}

    def _by_planner(self, rules: Rules) -> dict[Planner, Quadrature]:
        return self._exact | {ladder.planner: rule for ladder, rule in rules.items()}

    def solve(self, rules: Rules, keep: bool) -> Solution:
        own = self._by_planner(rules)
        plans = [top.tree([own[each] for each in top.stages()]) for top in self._problem.planners]
        solution = self._refiner.solve_plans(plans, keep)
        if solution.solved:
            self._optima[tuple(rules.values())] = solution.objective
        return solution

    def optimum(self, rules: Rules) -> float:
        """Return NaN if the solve fails."""
        if tuple(rules.values()) not in self._optima and not self.solve(rules, keep=False).solved:
            self._problem.deadline.check()
            return math.nan
        return self._optima[tuple(rules.values())]

    def leaves(self, rules: Rules) -> int:
        sizes = {planner: len(rule) for planner, rule in self._by_planner(rules).items()}
        return max(max(top.node_counts(sizes).values()) for top in self._problem.planners)

    def error_by_coarser_rules(self, ladder: Ladder) -> float:
        # At a kink a trapezoid rule's error falls fourfold with each step, and a sample's twofold.
        rules = self.rules
        changes = []
        on_grid = ladder.reach is not None and ladder.is_narrow
        shares = (1, 1 / 5) if on_grid else (_SAFETY, _SAFETY / 2) if ladder.rough else (1,)
        for back, share in enumerate(shares[: ladder.step], 1):
            coarser = self.optimum(rules | {ladder: ladder.rule(ladder.step - back)})
            changes.append(share * abs(coarser - self.optimum(rules)))
        return math.inf if np.isnan(changes).any() else max(changes)

    def error_by_tails(self, ladder: Ladder) -> tuple[float, float | None]:
        """Return the change that a far finer rule makes, and its reach.

        The other stages get coarser rules for the comparison, as far as its size asks for that.
        """
        room = max(self.leaves(self.rules), _CHECKED_LEAVES)
        for yardstick, reach in ladder.yardsticks():
            steps = {each: each.step for each in self.ladders}
            rules = self.rules | {ladder: yardstick}
            while self.leaves(rules) > room and (
                others := [e for e in steps if e is not ladder and steps[e]]
            ):
                other = max(others, key=lambda each: len(rules[each]))
                steps[other] -= 1
                rules[other] = other.rule(steps[other])
            try:
                change = self.optimum(rules) - self.optimum(
                    rules | {ladder: ladder.rule(ladder.step)}
                )
            except ScenarioLimitError:  # Then an earlier check has to do.
                return math.inf if ladder.reach is None and not ladder.is_checked else 0.0, None
            except SparseGridError:  # The model is not defined that far out.
                continue
            if not math.isnan(change):
                ladder.is_checked = True
                return _SAFETY * abs(change), reach
        return 0.0, None

    def first_solution(self) -> Solution:
        """On a few branches a sound model can be unbounded, or miss a bound on a statistic."""
        while True:
            solution = self.solve(self.rules, keep=True)
            coarse = [each for each in self.ladders if each.reach is None]
            if solution.solved or not coarse or not self._refiner.may_be_by_chance(solution):
                return solution
            for each in coarse:
                each.reach_tails(_REACHES[1])
            too_large = self.leaves(self.rules) > self._problem.options.max_scenarios
            if too_large or any(each.reach is None for each in coarse):
                return solution


def by_stages(refiner: Refiner) -> Rounds:
    tree = _Tree(refiner)
    solution = None
    checked = False
    ladders = tree.ladders
    while True:
        solution = tree.first_solution() if solution is None else tree.solve(tree.rules, keep=True)
        if not solution.solved:
            return Failed(solution)
        switching = {p.template for p in solution.stages if _switches(p, solution)}
        for ladder in ladders:
            ladder.rough |= any(each.original in switching for each in ladder.planner.stages())
        errors = {each: tree.error_by_coarser_rules(each) for each in ladders}
        estimated = _attempt(refiner, solution, errors)
        unproven = [each for each in ladders if not each.trusted]
        final = 3 * tree.leaves(tree.rules) > refiner.problem.options.max_scenarios
        missed = {}
        # The first check comes early, so that no rounds are spent on rules that miss an event.
        if final or (not unproven and (estimated.estimate <= estimated.accepted or not checked)):
            checked = True
            for ladder in ladders:
                error, reach = tree.error_by_tails(ladder)
                misleading = error > 2 * errors[ladder] + estimated.allowed / 4
                slow = (
                    ladder.rough
                    and max(error, errors[ladder] * ladder.is_narrow) > estimated.allowed
                )
                if reach is not None and (misleading or slow):
                    missed[ladder] = reach
                    ladder.rough = True
                errors[ladder] = max(errors[ladder], error)
            estimated = _attempt(refiner, solution, errors)

        if unproven and estimated.estimate <= estimated.accepted:
            estimated = replace(estimated, estimate=math.inf)
        yield estimated
        if not ladders or (not unproven and sum(errors.values()) < estimated.estimate / 10):
            return OutOfRoom(SOLVER_LIMIT)
        before = tree.rules
        for ladder, reach in missed.items():
            ladder.reach_tails(reach)
        if tree.rules == before:
            max(unproven or ladders, key=errors.__getitem__).step += 1


def _attempt(refiner: Refiner, solution: Solution, errors: Mapping[Ladder, float]) -> Estimated:
    if not any(each.rough for each in errors):
        return refiner.estimated(solution, sum(errors.values()))
    refiner.default = SAMPLED_TOLERANCE
    return refiner.estimated(
        solution, max(sum(errors.values()), _BY_CHANCE * refiner.allowed(solution))
    )


def _switches(plan: Plan, solution: Solution) -> bool:
    """Whether an inequality of the stage binds at some nodes only."""
    count = len(plan.quadrature)
    values = {
        v: each.repeat(count // len(each))
        for v, each in solution.variables.items()
        if not count % len(each)
    }
    return switching_row(plan.template.stated, values, plan.quadrature, solution.point) is not None
