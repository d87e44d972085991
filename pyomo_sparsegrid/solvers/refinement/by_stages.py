"""Refine a tree, one stage at a time. A stage's error shows when it alone gets a coarser rule."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pyomo_sparsegrid.expansion.plan import Plan, Planner
from pyomo_sparsegrid.quadrature.grids.positive import positive_rule
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.grids.tensor import tensor_grid
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of, stored
from pyomo_sparsegrid.quadrature.samplers.sampling import SAMPLERS
from pyomo_sparsegrid.solvers.refinement.attempts import (
    SAMPLED_TOLERANCE,
    Attempt,
    Attempts,
    SolveFailedError,
    enumerated,
)
from pyomo_sparsegrid.solvers.refinement.index_search import SOLVER_LIMIT, OutOfRoomError
from pyomo_sparsegrid.solvers.scenarios.readout import switching_row
from pyomo_sparsegrid.solvers.strategies.solution import Solution


class Ladder:
    """A stage's ever larger rules, all with positive weights. `step` is the one in use.

    A `rough` stage may have a kink, where two rules can agree by chance, or both miss it.
    """

    def __init__(self, planner: Planner) -> None:
        self.planner, self.step = planner, 1
        self._spec = GridSpec(planner.joint, 1)
        stages = [each.original for each in planner.stages()]
        self.rough = any(t.kinked or t.symbolic.integer.any() for t in stages)
        self.bounded = any(
            p.has_decisions and len(p.original.symbolic.sides[0]) for p in planner.stages()
        )
        width, joint = len(self._spec.dimensions), planner.joint
        self.sampled = planner.config.method in SAMPLERS or planner.must_sample or joint.jumps
        self.sampled |= self._spec.outcomes > 64 or (width > 2 and (self.rough or self.bounded))
        self.rough |= self.sampled
        self._rules: dict[int, Quadrature] = {}

    def rule(self, step: int) -> Quadrature:
        if step not in self._rules:
            planner, level = self.planner, _LEVELS[step] if step < len(_LEVELS) else 2**step
            if self.sampled:
                rule = planner.sample(2 ** (step + 1), (step,))
            elif level <= 32 or len(self._spec.dimensions) > 1:
                build = positive_rule if len(self._spec.dimensions) > 2 else tensor_grid
                rule = build(GridSpec(planner.joint, level), planner.limit)
            else:  # Larger Gauss rules spend their nodes far out in the tails.
                rule = planner.sample(level, (step,))
            self._rules[step] = planner.rule(_without_tiny_weights(rule))
        return self._rules[step]

    @property
    def trusted(self) -> bool:
        """Whether the rule reaches far enough to meet the kinks that matter."""
        return self.step >= (3 if self.rough or self.bounded else 1)


_LEVELS = 2, 3, 5, 8


def _without_tiny_weights(rule: Quadrature) -> Quadrature:
    kept = np.flatnonzero(rule.weights > 1e-14)
    weights = rule.weights[kept] / rule.weights[kept].sum()
    return stored(store_of(rule).take(kept), weights, rule.method, rule.level)


def by_stages(attempts: Attempts) -> Iterator[Attempt]:
    job = attempts.job
    stages = [each for planner in job.planners for each in planner.stages()]
    exact = {p: p.rule(grid) for p in stages if (grid := enumerated(p)) is not None}
    ladders = [Ladder(each) for each in stages if each not in exact]
    optima: dict[tuple[int, ...], float] = {}

    def solve(steps: Sequence[int], load: bool) -> Solution:
        rules = exact | {each.planner: each.rule(s) for each, s in zip(ladders, steps, strict=True)}
        plans = [
            planner.tree([rules[each] for each in planner.stages()]) for planner in job.planners
        ]
        solution = attempts.solve_plans(plans, load)
        optima[tuple(steps)] = solution.answer.objective
        return solution

    def error_of(ladder: Ladder) -> float:
        changes, now = [], tuple(each.step for each in ladders)
        for back in (1, 2) if ladder.rough and ladder.step > 1 else (1,):
            steps = tuple(each.step - back * (each is ladder) for each in ladders)
            try:
                value = optima[steps] if steps in optima else solve(steps, False).answer.objective
            except SolveFailedError:
                job.deadline.check()
                return math.inf
            changes.append(abs(value - optima[now]) / back)
        return max(changes) * (1.5 if ladder.rough else 1)

    while True:
        solution = solve([each.step for each in ladders], True)
        switching = {p.template for p in solution.stages if _switches(p, solution)}
        for ladder in ladders:
            ladder.rough |= any(each.original in switching for each in ladder.planner.stages())
        if any(each.rough for each in ladders):
            attempts.default = SAMPLED_TOLERANCE
        errors = {each: error_of(each) for each in ladders}
        attempt = attempts.attempt(solution, sum(errors.values()))
        unproven = [each for each in ladders if not each.trusted]
        if unproven and attempt.estimate <= attempt.accepted:
            attempt = replace(attempt, estimate=math.inf)
        yield attempt
        if not ladders or (not unproven and sum(errors.values()) < attempt.estimate / 10):
            raise OutOfRoomError(SOLVER_LIMIT)
        waiting = unproven if math.isinf(attempt.estimate) and unproven else ladders
        max(waiting, key=errors.__getitem__).step += 1


def _switches(plan: Plan, solution: Solution) -> bool:
    """Whether an inequality of the stage binds at some nodes only."""
    count = len(plan.quadrature)
    values = {
        v: each.repeat(count // len(each))
        for v, each in solution.variables.items()
        if not count % len(each)
    }
    return switching_row(plan.template.stated, values, plan.quadrature) is not None
