"""Branch on a first stage whose integers switch a nonlinear recourse, as in a superstructure.

Fractional integers leave the scenarios at the edge of feasibility, where they cannot be solved
apart. So relaxations take all scenarios together. But most branches are infeasible on a few
scenarios already, and one with whole numbers is an ordinary problem for the small master.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.branch_and_bound import Relaxed
from pyomo_sparsegrid.expansion.plan import Plan, entries, thinned
from pyomo_sparsegrid.methods.extensive_form.method import ExtensiveFormByIpopt, FromManyStarts
from pyomo_sparsegrid.methods.extensive_form.program import Branching, ExtensiveForm
from pyomo_sparsegrid.methods.method import (
    BreakdownError,
    Suited,
    Unsuited,
    against_decomposition,
    ties_scenarios,
)
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.methods.trust_region.method import TrustRegion
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.nodes import MAX_NODES

_FEW = 4  # Scenarios, on which each branch is tried first.
_SMALL = 1_500  # Scenario variables and rows. Up to this, Ipopt is as fast on all as on a few.
# Up to this size, Ipopt is also faster than the master's many passes at a continuous first stage.
_MODERATE = 100_000


class SwitchedRecourse(ExtensiveFormByIpopt):
    action = "Branching over all scenarios together, with the embedded Ipopt"

    def __init__(self, problem: Problem, reason: str) -> None:
        super().__init__(problem, reason)
        counts = [MAX_NODES] * len(problem.planners)
        is_smooth = isinstance(TrustRegion.accepts(problem, counts), Suited)
        self._master = TrustRegion(problem, reason) if is_smooth else None

    @classmethod
    def accepts(cls, problem: Problem, counts: Sequence[int]) -> Suited | Unsuited:
        structure = problem.structure
        if structure.linear or against_decomposition(problem) or ties_scenarios(structure):
            return Unsuited()
        templates = structure.templates
        if any(each.excesses or each.nested or each.calibrations for each in templates):
            return Unsuited()
        if not any(planner.is_switched for planner in problem.planners):
            return Unsuited()
        return Suited("integers switch its nonlinear recourse")

    def solve(self, problem: Problem, plans: Sequence[Plan]) -> Solution:
        if entries(plans) <= _SMALL:
            return super().solve(problem, plans)
        is_whole = not any(each.is_continuous() for each in problem.structure.first_stage())
        master = self._master if is_whole or entries(plans) > _MODERATE else None
        shortcut = _Shortcuts(problem, plans, master).for_branch
        search = Branching(problem.accuracy, problem.branches, shortcut)
        return FromManyStarts(problem, search).solve(plans)


class _Shortcuts:
    """Tries each branch of one search on a few of its scenarios."""

    def __init__(self, problem: Problem, plans: Sequence[Plan], master: TrustRegion | None) -> None:
        self._problem = problem
        self._plans = plans
        self._master = master
        few = [thinned(plan, _FEW) if plan.template.free else plan for plan in plans]
        self._form = ExtensiveForm(problem.structure, few, problem.point, problem.starts)
        self._relaxations = self._form.relaxations(problem.ipopt_options(), problem.scale)
        self._least = math.inf  # Of whole plans, on those scenarios.

    def for_branch(
        self, lower: Array, upper: Array, is_first: bool
    ) -> Relaxed[Solution | None] | None:
        """Return None if the branch needs its relaxation on all scenarios."""
        minimum, program = self._relaxations.solve(lower, upper)
        found = Relaxed[Solution | None](minimum, program, self._relaxations.columns, None)
        if minimum.condition == TerminationCondition.infeasible:
            # The certificate then tests the verdict on those few scenarios.
            return replace(found, result=Solution(minimum.condition, "", plans=self._form.plans))
        if not minimum.solved:
            return None
        if is_first:
            self._form.require_few_fractions(program, minimum, self._relaxations.deadline)
        if (lower == upper).all():
            self._least = min(self._least, minimum.objective)
            return self._by_the_master(found, self._form.solution(minimum, program))
        if minimum.objective < self._least:  # Its relaxation would hardly close it either.
            unsolved = Solution(minimum.condition, "", plans=self._plans)
            return replace(found, solution=replace(minimum, objective=-math.inf), result=unsolved)
        return None

    def _by_the_master(
        self, found: Relaxed[Solution | None], start: Solution
    ) -> Relaxed[Solution | None] | None:
        if self._master is None:
            return None
        try:
            solution = self._master.with_integers_of(start, self._problem, self._plans)
        except BreakdownError:
            self._master = None  # Its next failure would cost as much.
            return None
        assert solution.witness is not None
        return replace(found, solution=solution.witness.minimum, result=solution)
