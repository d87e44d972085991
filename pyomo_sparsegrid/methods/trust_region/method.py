"""Solve smooth scenarios one by one under a small master, starting on a few of them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.branch_and_bound import Relaxed, branch_and_bound
from pyomo_sparsegrid.expansion.plan import Plan, thinned
from pyomo_sparsegrid.expansion.planner import Planner
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.sums import mean_scenario
from pyomo_sparsegrid.methods.extensive_form.method import ExtensiveFormByIpopt
from pyomo_sparsegrid.methods.method import (
    BreakdownError,
    Method,
    Suited,
    Unsuited,
    against_decomposition,
    has_linear_recourse,
    ties_scenarios,
)
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.methods.trust_region.block_model import block_models
from pyomo_sparsegrid.methods.trust_region.descent import NewtonSteps, NoRecourseError
from pyomo_sparsegrid.methods.trust_region.joined import rows_among
from pyomo_sparsegrid.methods.trust_region.rival import better_rival, may_have_a_rival
from pyomo_sparsegrid.methods.trust_region.tails import tails_in_use, with_excesses
from pyomo_sparsegrid.programs.algebraic import limits
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import part_of, store_of
from pyomo_sparsegrid.structure.losses import Losses
from pyomo_sparsegrid.structure.structure import Structure

_FEW_VARIABLES = 600  # Over all scenarios. Up to this, Ipopt is as fast on the whole.
_FEW_BESIDE_A_TAIL = 8  # In one scenario. With fewer, the master is no smaller than the whole.
_MOST_COUPLING = 500  # The master's Hessian is dense in the variables that the blocks read.
_ROUGH_SCENARIOS = 8  # Solved as one program, for a start where steps from the user's fail.
_INSIDE = 0.01  # As far as Ipopt moves a start from its bounds.


class TrustRegion(Method):
    route = "scenarios"
    action = "Solving the scenarios one by one, under a small master problem"
    separately = True

    def __init__(self, problem: Problem, reason: str) -> None:
        super().__init__(problem, reason)
        self._models = block_models(problem)

    @classmethod
    def accepts(cls, problem: Problem, counts: Sequence[int]) -> Suited | Unsuited:
        structure = problem.structure
        if against_decomposition(problem) or has_linear_recourse(problem):
            return Unsuited()
        planners = [planner for planner in problem.planners if planner.original.free]
        decides = any(planner.decisions for planner in planners)
        pairs = zip(counts, structure.templates, strict=True)
        small = sum(n * len(template.free) for n, template in pairs) <= _FEW_VARIABLES
        small &= not structure.has_calibrations  # Unsolved states upset a smoothed step.
        small &= not problem.nudge or decides  # The master follows roots.
        if small:
            return Unsuited("it is small")
        if structure.linear:
            return Unsuited("it is linear")
        if problem.options.backend.get("nlp_scaling_method") == "user-scaling":
            return Unsuited("the scaling factors are for the whole model")
        for why in filter(None, (_against(structure, planner) for planner in planners)):
            return Unsuited(why)
        return Suited("the recourse is smooth" if decides else "the scenarios have only states")

    def solve(self, problem: Problem, plans: Sequence[Plan]) -> Solution | Unsuited:
        own = [replace(plan, template=plan.template.with_losses) for plan in plans]
        coarse = self._coarse(own)
        try:
            solution = problem.near or self._first_solution(problem, coarse, plans)
            if problem.structure.integer_first_stage:
                solution = self._by_branching(problem, own, coarse, solution)
            elif problem.near or any(a is not b for a, b in zip(own, coarse, strict=True)):
                start = replace(
                    solution, origin=problem.point
                )  # The calibration may have moved on.
                solution = NewtonSteps(problem, self._models, own, coarse, start).run()
        except NoRecourseError as error:
            return self._if_infeasible(problem, plans, error) or Unsuited(str(error))
        except BreakdownError as error:
            return Unsuited(str(error))
        return with_excesses(solution, plans)

    def with_integers_of(
        self, start: Solution, problem: Problem, plans: Sequence[Plan]
    ) -> Solution:
        """Go on from `start`, and keep its integers. Raise `BreakdownError` if that fails."""
        for model in self._models.values():
            model.stage.start_from(start.typical_values())
        coarse = self._coarse(plans)
        start = replace(start, origin=problem.point)
        whole = NewtonSteps(problem, self._models, plans, coarse, start).rounded_integers
        return NewtonSteps(problem, self._models, plans, coarse, start, (whole, whole)).run()

    def _coarse(self, plans: Sequence[Plan]) -> list[Plan]:
        models = self._models
        return [models[p.template].coarse(p) if p.template in models else p for p in plans]

    def _if_infeasible(
        self, problem: Problem, plans: Sequence[Plan], error: NoRecourseError
    ) -> Solution | None:
        """Solve the few scenarios that failed together. On all, Ipopt takes minutes to say so."""
        if ties_scenarios(problem.structure):
            return None
        suspects = {}
        for whole, own in zip(plans, error.plans, strict=True):
            if len(rows := error.rows.get(own.template, np.zeros(0))):
                places = rows_among(store_of(own.quadrature).dense(rows), whole.quadrature)[1]
                if len(places) < len(rows):
                    return None  # They are of a coarser grid, which the model need not hold on.
                suspects[whole.template] = places
        few = [
            Plan(p.template, part_of(p.quadrature, np.array(suspects.get(p.template, [0]))))
            if p.template.free
            else p
            for p in plans
        ]
        found = ExtensiveFormByIpopt(problem, self.reason).solve(problem, few)
        if found.condition != TerminationCondition.infeasible:
            return None
        return Solution(found.condition, found.message, plans=plans, suspects=suspects)

    def _first_solution(
        self, problem: Problem, coarse: Sequence[Plan], whole: Sequence[Plan]
    ) -> Solution:
        found = self._from_own_values(problem, coarse, whole)
        if not may_have_a_rival(problem, [model.stage for model in self._models.values()]):
            return found
        if (rival := better_rival(problem, coarse, whole, found)) is None:
            return found
        self._models = block_models(problem)  # Their curvature and edges were another minimum's.
        for model in self._models.values():
            model.stage.start_from(rival.typical_values())
        return NewtonSteps(problem, self._models, coarse, coarse, rival).run()

    def _from_own_values(
        self, problem: Problem, coarse: Sequence[Plan], whole: Sequence[Plan]
    ) -> Solution:
        if any(model.stage.decisions for model in self._models.values()):
            problem = replace(problem, point=_off_the_bounds(problem))
        try:
            return NewtonSteps(
                problem, self._models, coarse, coarse, self._at_the_mean(problem, coarse)
            ).run()
        except NoRecourseError:
            raise
        except BreakdownError:
            pass
        return NewtonSteps(problem, self._models, coarse, coarse, self._rough(problem, whole)).run()

    def _at_the_mean(self, problem: Problem, plans: Sequence[Plan]) -> Solution | None:
        """Where curvature is dear, take the first, long steps on one scenario."""
        if any(model.is_wide for model in self._models.values()):
            one = [
                Plan(p.template, mean_scenario(p.quadrature)) if p.template in self._models else p
                for p in plans
            ]
            with suppress(BreakdownError):
                return NewtonSteps(problem, self._models, one, one, None).run()
        return None

    def _rough(self, problem: Problem, plans: Sequence[Plan]) -> Solution:
        """Solve a few scenarios together, where the model's own values are no start."""
        few = [thinned(plan, _ROUGH_SCENARIOS) for plan in plans]
        solution = ExtensiveFormByIpopt(problem, self.reason).solve(problem, few)
        if not solution.solved:
            raise BreakdownError("a few of its scenarios give the master no start")
        for model in self._models.values():
            model.stage.start_from(solution.typical_values())
        return solution

    def _by_branching(
        self, problem: Problem, plans: Sequence[Plan], coarse: Sequence[Plan], start: Solution
    ) -> Solution:
        start = replace(start, origin=problem.point)

        def solve(
            lower: Array, upper: Array, parent: Relaxed[Solution] | None
        ) -> Relaxed[Solution]:
            near = start if parent is None else parent.result
            steps = NewtonSteps(problem, self._models, plans, coarse, near, (lower, upper))
            solution = steps.run_in_branch()
            assert solution.witness is not None
            return Relaxed(
                solution.witness.minimum, solution.witness.program, steps.integers, solution
            )

        bounds = NewtonSteps(problem, self._models, plans, coarse, start).branch
        found = branch_and_bound(
            solve, bounds, problem.accuracy, problem.deadline, known=problem.branches
        )
        if not found.feasible and not problem.deadline.late():
            raise BreakdownError("the small master finds no feasible integers")
        return replace(
            found.last.result,
            condition=found.condition,
            message=found.message,
            feasible=found.feasible,
            branches=found.branches,
        )


def _off_the_bounds(problem: Problem) -> Point:
    """A capacity of zero leaves the recourse no room, and its cost may have no slope there."""
    moves = []
    for variable in (each for each in problem.structure.first_stage() if each.is_continuous()):
        lower, upper = limits(*variable.bounds)
        margin = _INSIDE * min(upper - lower, 1)
        moves.append(
            (variable, min(max(problem.point.of(variable), lower + margin), upper - margin))
        )
    return problem.point.moved(moves)


def _against(structure: Structure, planner: Planner) -> str | None:
    template = planner.original
    symbolic = template.with_losses.symbolic
    if template.ordered_sets or template.symbolic.kinked:
        return f"{planner.name} has kinks in its variables"
    if len(symbolic.free) > len(template.stated.free):
        return f"a statistic adds decisions to {planner.name}"
    if template.excesses and (why := _against_tails(structure, planner)):
        return f"{planner.name} has a statistic of a tail, and {why}"
    if planner.decisions and symbolic.linear(False, structure.in_use(template)):
        return f"the recourse of {planner.name} is linear, and the whole is not"
    if len(symbolic.decided) > _MOST_COUPLING:
        return f"{planner.name} reads over {_MOST_COUPLING} first-stage variables"
    return None


def _against_tails(structure: Structure, planner: Planner) -> str | None:
    template = planner.original
    if len(template.stated.free) < _FEW_BESIDE_A_TAIL and not template.calibrations:
        return "few variables"
    if template.nested:
        return "uses a statistic"
    if planner.decisions and tails_in_use(structure, template):
        losses = Losses(structure, template, None)
        if not losses.count == len(losses.nodes) == 1:
            return "decisions that serve several losses"
    return None
