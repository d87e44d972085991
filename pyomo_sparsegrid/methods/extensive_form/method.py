"""Solve all scenarios together, as the extensive form: by HiGHS, or by the embedded Ipopt."""

import logging
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.highs import is_highs_option
from pyomo_sparsegrid.expansion.plan import Plan, entries
from pyomo_sparsegrid.expressions.statements import Variable
from pyomo_sparsegrid.expressions.sums import mean_scenario
from pyomo_sparsegrid.methods.extensive_form.program import Branching, ExtensiveForm, require_time
from pyomo_sparsegrid.methods.method import Method, Suited, Unsuited
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.programs.solution import NUMERICAL_TROUBLE, first_success
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import store_of, stored
from pyomo_sparsegrid.structure.readout import ACTIVE
from pyomo_sparsegrid.subproblems.subproblem import Subproblem

logger = logging.getLogger("pyomo_sparsegrid")

_LOST = (*NUMERICAL_TROUBLE, TerminationCondition.unbounded, TerminationCondition.maxIterations)


_SMALL = 1_500  # Scenario variables and rows.
# In all scenarios. With some hundreds, the last digits can take most of the time.
_FEW_INTEGERS = 64
_SECONDS_EACH = 2e-6  # For a variable or a row. Building takes a third of that, and solving more.
_LEAST_SHARE = 1e-4  # Of an equal weight. Each scenario of a guide keeps that much.
_LEAST_SIZE = 1e-3  # In moderate units. A state near zero is compared as one of this size.
_ANOTHER_ROOT = 1e-2  # Relative. Two solves of one root differ by far less.


class ExtensiveFormByHighs(Method):
    route = "vectorised"
    action = "Solving all scenarios together with HiGHS"

    @classmethod
    def accepts(cls, problem: Problem, counts: Sequence[int]) -> Suited | Unsuited:
        return Suited() if suits_highs(problem) else Unsuited()

    def solve(self, problem: Problem, plans: Sequence[Plan]) -> Solution:
        require_time(problem.deadline, plans, _SECONDS_EACH)
        form = ExtensiveForm(problem.structure, plans, problem.point, {}, linear=True)
        # On a small program with few integers, closing the gap costs nothing.
        is_easy = entries(plans) <= _SMALL and form.program.integer.sum() <= _FEW_INTEGERS
        gap = {} if is_easy else {"mip_rel_gap": problem.accuracy}
        return form.by_highs(gap | problem.highs_options(), problem.tee)


def suits_highs(problem: Problem) -> bool:
    """Options that HiGHS does not know are taken to be Ipopt's, unless there are integers."""
    structure = problem.structure
    if not structure.linear or any(planner.template.primal for planner in problem.planners):
        return False
    return structure.has_integers or all(map(is_highs_option, problem.options.backend))


class ExtensiveFormByIpopt(Method):
    route = "vectorised"
    action = "Solving all scenarios together with the embedded Ipopt"

    @classmethod
    def accepts(cls, problem: Problem, counts: Sequence[int]) -> Suited | Unsuited:
        return Suited()

    def solve(self, problem: Problem, plans: Sequence[Plan]) -> Solution:
        return FromManyStarts(problem, Branching(problem.accuracy, problem.branches)).solve(plans)


class FromManyStarts:
    """`search` is for integers. The easier solves that only give a start take none of it."""

    def __init__(self, problem: Problem, search: Branching) -> None:
        self.problem = problem
        self._search = search

    def solve(self, plans: Sequence[Plan]) -> Solution:
        solution = first_success(self._starts(plans), lambda each: self._run(*each), retry=_LOST)
        return self._on_one_branch(solution) if solution.solved else solution

    def _starts(self, plans: Sequence[Plan]) -> Iterator[tuple[ExtensiveForm, Solution | None]]:
        """Yield the program from one starting point after another, for when Ipopt gets lost."""
        problem = self.problem
        require_time(problem.deadline, plans, _SECONDS_EACH)
        starts = {**problem.starts, **(self._states_at_start(plans) if problem.nudge else {})}
        form = ExtensiveForm(problem.structure, plans, problem.point, starts)
        conditions = any(plan.template.primal for plan in plans)
        if conditions:
            self._guide(form, _with_positive_weights)
        # Scenarios' own variables start far from their values, which a warm start would not suit.
        plain = not any(plan.template.free or plan.template.rows or plan.later for plan in plans)
        yield form, problem.near if plain else None
        if problem.structure.is_tree:
            return
        if not plain and self._guide(form, _at_the_mean):
            yield form, None
        if starts := self._states_at_start(plans):
            yield ExtensiveForm(problem.structure, plans, problem.point, starts), None
        signed = any(plan.template.free and plan.quadrature.weights.min() < 0 for plan in plans)
        if signed and not conditions and self._guide(form, _with_positive_weights):
            yield form, None

    def _run(
        self, form: ExtensiveForm, near: Solution | None = None, search: Branching | None = None
    ) -> Solution:
        problem = self.problem
        options = problem.ipopt_options()
        return form.by_ipopt(options, problem.tee, problem.scale, near, search or self._search)

    def _guide(self, form: ExtensiveForm, simplify: Callable[[Plan], Plan]) -> bool:
        """Start `form` where an easier solve ends, if that succeeds."""
        guide = ExtensiveForm(
            self.problem.structure,
            [simplify(p) for p in form.plans],
            self.problem.point,
            self.problem.starts,
        )
        solved = self._run(guide, None, Branching(self.problem.accuracy)).solved
        if solved:
            form.start_from(guide)
        return solved

    def _with_states(self, plans: Sequence[Plan]) -> Iterator[tuple[Subproblem, Plan]]:
        for planner, plan in zip(self.problem.planners, plans, strict=True):
            template = plan.template
            if template.free and not (planner.has_decisions or template.nested or template.later):
                yield self.problem.subproblem(planner), plan

    def _states_at_start(self, plans: Sequence[Plan]) -> dict[Variable, Array | float]:
        """Solve the scenarios' equalities apart: one step length for all can ruin a few."""
        starts: dict[Variable, Array | float] = {}
        for stage, plan in self._with_states(plans):
            found = stage.solve(
                stage.request(self.problem.point, None, values=True), plan.quadrature
            )
            starts |= stage.by_variable(found.values) if found.feasible.all() else {}
        return starts

    def _on_one_branch(self, solution: Solution) -> Solution:
        """Solve the states again from their medians. Keep other roots that are nearer to those."""
        starts = dict(solution.variables)
        moved = False
        for stage, plan in self._with_states(solution.plans):
            if stage.symbolic.linear_rows or len(plan.quadrature) == 1:
                continue
            solved = np.column_stack([starts[each] for each in stage.symbolic.free])
            medians = np.median(solved, axis=0)
            scale = _LEAST_SIZE + abs(solved).mean(axis=0)
            stage.start_from(stage.by_variable(medians))
            request = stage.request(solution.point, None, values=True, margins=True, patient=False)
            found = stage.solve(request, plan.quadrature)
            differs = abs(found.values - solved) > _ANOTHER_ROOT * (scale + abs(solved))
            differs[~found.feasible | (found.margins < -ACTIVE).any(axis=1)] = False
            if differs.any():
                logger.warning(
                    "The equations for '%s' have several roots in some scenarios. The solver aims "
                    "for those nearest the other scenarios'. Bound it so that only the right "
                    "one remains.",
                    stage.symbolic.free[int(differs.any(axis=0).argmax())].name,
                )
                new, old = (
                    np.linalg.norm((y - medians) / scale, axis=1) for y in (found.values, solved)
                )
                nearer = differs.any(axis=1) & (new < old)
                starts |= stage.by_variable(np.where(nearer[:, None], found.values, solved))
                moved |= bool(nearer.any())
        if not moved:
            return solution
        form = ExtensiveForm(self.problem.structure, solution.plans, solution.point, starts)
        again = self._run(form)
        return again if again.solved else solution


def _at_the_mean(plan: Plan) -> Plan:
    return Plan(plan.template.primal or plan.template, mean_scenario(plan.quadrature))


def _with_positive_weights(plan: Plan) -> Plan:
    """Negative weights reward Ipopt for leaving the scenarios' equations. These do not."""
    weights = abs(plan.quadrature.weights)
    weights = np.maximum(weights / weights.sum(), _LEAST_SHARE / len(weights))
    quadrature = stored(store_of(plan.quadrature), weights / weights.sum(), "guide")
    return Plan(plan.template.primal or plan.template, quadrature)
