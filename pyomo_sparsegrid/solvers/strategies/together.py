"""Solve all scenarios together, as the extensive form: by HiGHS, or by the embedded Ipopt."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.modeling.scope import Variable
from pyomo_sparsegrid.modeling.sums import mean_scenario
from pyomo_sparsegrid.quadrature.result import store_of, stored
from pyomo_sparsegrid.solvers.backends.outcome import NUMERICAL_TROUBLE, Answer, first_success
from pyomo_sparsegrid.solvers.scenarios.readout import ACTIVE
from pyomo_sparsegrid.solvers.scenarios.second_stage import SecondStage
from pyomo_sparsegrid.solvers.strategies.extensive_form import ExtensiveForm, require_time
from pyomo_sparsegrid.solvers.strategies.solution import Solution
from pyomo_sparsegrid.solvers.strategies.strategy import Strategy

_LOST = (*NUMERICAL_TROUBLE, TerminationCondition.unbounded, TerminationCondition.maxIterations)


_SECONDS_EACH = 2e-6  # For a variable or a row. Building takes a third of that, and solving more.


class TogetherByHighs(Strategy):
    route = "vectorised"
    action = "Solving all scenarios together with HiGHS"

    def solve(self, plans: Sequence[Plan]) -> Solution:
        require_time(self.job.deadline, plans, _SECONDS_EACH)
        form = ExtensiveForm(self.job.outline, plans, {}, linear=True)
        return form.by_highs(self.job.highs_options(), self.job.tee)


class TogetherByIpopt(Strategy):
    route = "vectorised"
    action = "Solving all scenarios together with the embedded Ipopt"

    def solve(self, plans: Sequence[Plan]) -> Solution:
        solutions: dict[int, Solution] = {}

        def run(start: tuple[ExtensiveForm, Solution | None]) -> Answer:
            solution = self._run(*start)
            solutions[id(solution.answer)] = solution
            return solution.answer

        solution = solutions[id(first_success(self._starts(plans), run, retry=_LOST))]
        return self._on_one_branch(solution) if solution.answer.solved else solution

    def _starts(self, plans: Sequence[Plan]) -> Iterator[tuple[ExtensiveForm, Solution | None]]:
        """Yield the program from one starting point after another, for when Ipopt gets lost."""
        job = self.job
        require_time(job.deadline, plans, _SECONDS_EACH)
        starts = job.starts | (self._states_at_start(plans) if job.nudge else {})
        form = ExtensiveForm(job.outline, plans, starts)
        conditions = any(plan.template.primal for plan in plans)
        if conditions:
            self._guide(form, _with_positive_weights)
        # Scenarios' own variables start far from their values, which a warm start would not suit.
        plain = not any(plan.template.free or plan.template.rows or plan.later for plan in plans)
        yield form, job.loaded if plain else None
        if job.outline.is_tree:
            return
        if not plain and self._guide(form, _at_the_mean):
            yield form, None
        if starts := self._states_at_start(plans):
            yield ExtensiveForm(job.outline, plans, starts), None
        signed = any(plan.template.free and plan.quadrature.weights.min() < 0 for plan in plans)
        if signed and not conditions and self._guide(form, _with_positive_weights):
            yield form, None

    def _run(self, form: ExtensiveForm, near: Solution | None = None) -> Solution:
        return form.by_ipopt(self.job.ipopt_options(), self.job.tee, self.job.scale, near)

    def _guide(self, form: ExtensiveForm, simplify: Callable[[Plan], Plan]) -> bool:
        """Start `form` where an easier solve ends, if that succeeds."""
        guide = ExtensiveForm(self.job.outline, [simplify(p) for p in form.plans], self.job.starts)
        solved = self._run(guide).answer.solved
        if solved:
            form.start_from(guide)
        return solved

    def _with_states(self, plans: Sequence[Plan]) -> Iterator[tuple[SecondStage, Plan]]:
        for planner, plan in zip(self.job.planners, plans, strict=True):
            template = plan.template
            if template.free and not (planner.has_decisions or template.nested or template.later):
                yield self.job.second_stage(planner), plan

    def _states_at_start(self, plans: Sequence[Plan]) -> dict[Variable, Any]:
        """Solve the scenarios' equalities apart: one step length for all can ruin a few."""
        starts: dict[Variable, Any] = {}
        for stage, plan in self._with_states(plans):
            found = stage.solve(stage.request(None, values=True), plan.quadrature)
            starts |= stage.by_variable(found.values) if found.feasible.all() else {}
        return starts

    def _on_one_branch(self, solution: Solution) -> Solution:
        """Solve the states again from their medians. Keep other roots that are nearer to those."""
        starts, values = dict(solution.variables), solution.answer.values
        moved = False
        for stage, plan in self._with_states(solution.plans):
            if stage.symbolic.linear_rows or len(plan.quadrature) == 1:
                continue
            solved = np.column_stack([starts[each] for each in stage.symbolic.free])
            medians, scale = np.median(solved, axis=0), 1e-3 + abs(solved).mean(axis=0)
            stage.start_from(stage.by_variable(medians))
            decided = np.array([values.get(each, 0.0) for each in stage.symbolic.decided])
            request = stage.request(None, decided, values=True, margins=True, patient=False)
            found = stage.solve(request, plan.quadrature)
            differs = abs(found.values - solved) > 1e-2 * (scale + abs(solved))
            differs[~found.feasible | (found.margins < -ACTIVE).any(axis=1)] = False
            if differs.any():
                self.job.warn_once(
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
        form = ExtensiveForm(self.job.outline, solution.plans, starts)
        form.start_at(solution)
        again = self._run(form)
        return again if again.answer.solved else solution


def _at_the_mean(plan: Plan) -> Plan:
    return Plan(plan.template.primal or plan.template, mean_scenario(plan.quadrature))


def _with_positive_weights(plan: Plan) -> Plan:
    """Negative weights reward Ipopt for leaving the scenarios' equations. These do not."""
    weights = abs(plan.quadrature.weights)
    weights = np.maximum(weights / weights.sum(), 1e-4 / len(weights))
    quadrature = stored(store_of(plan.quadrature), weights / weights.sum(), "guide")
    return Plan(plan.template.primal or plan.template, quadrature)
