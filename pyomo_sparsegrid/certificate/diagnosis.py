"""Find a scenario that shows why a linear model is infeasible or unbounded."""

from bisect import bisect_left
from dataclasses import replace

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.expansion.plan import Plan, scenario_name, unbounded_scenario
from pyomo_sparsegrid.methods.extensive_form.method import suits_highs
from pyomo_sparsegrid.methods.extensive_form.program import ExtensiveForm
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import part_of
from pyomo_sparsegrid.structure.structure import objective_prices


def diagnosed(problem: Problem, solution: Solution) -> Solution:
    """Put the cause of a failure into its message, where that can be found."""
    if not suits_highs(problem) or problem.solver or problem.structure.is_tree:
        return solution
    cause = None
    if solution.condition == TerminationCondition.infeasible:
        cause = _why_infeasible(problem, solution)
    elif solution.condition == TerminationCondition.unbounded and solution.variables:
        cause = _why_unbounded(problem, solution)
    return replace(solution, message=cause) if cause else solution


def _why_infeasible(problem: Problem, solution: Solution) -> str | None:
    structure = problem.structure
    plans = solution.plans
    tying = {
        id(use.user) for t in structure.templates for s in t.statistics for use in structure.uses(s)
    }
    untied = replace(
        structure,
        objectives=[],
        constraints=[c for c in structure.constraints if id(c) not in tying],
    )

    def fails(*own: Plan) -> bool:
        answer = ExtensiveForm(untied, own, problem.point, {}, linear=True).by_highs(
            problem.highs_options(), False
        )
        return bool(answer.condition == TerminationCondition.infeasible)

    if fails():
        return "The first stage's own constraints and bounds are infeasible"
    for plan in plans:
        suspects = np.array(solution.suspects.get(plan.template, range(len(plan.quadrature))), int)

        def fails_on(last: int, first: int = 0, plan: Plan = plan, rows: Array = suspects) -> bool:
            return fails(Plan(plan.template, part_of(plan.quadrature, rows[first : last + 1])))

        if len(suspects) and fails_on(len(suspects)):
            k = bisect_left(range(len(suspects)), True, key=fails_on)
            others = "" if fails_on(k, k) else ", together with the other scenarios"
            return f"No first stage is feasible in {scenario_name(plan, int(suspects[k]))}{others}"
    names = ", ".join(f"'{c.name}'" for c in structure.constraints if id(c) in tying)
    return f"The constraints on statistics, {names:.200}, cannot be met" if names else None


def _why_unbounded(problem: Problem, solution: Solution) -> str:
    values = solution.values
    for planner, plan in zip(problem.planners, solution.plans, strict=True):
        prices = objective_prices(problem.structure, plan.template)
        if planner.has_decisions and prices is not None:
            stage = problem.subproblem(planner)
            decided = np.array([values.get(item, 0.0) for item in stage.symbolic.decided], float)
            found = stage.solve(stage.request(problem.point, prices, decided), plan.quadrature)
            for k in np.flatnonzero(found.shortfall == -np.inf).tolist():
                return unbounded_scenario(plan, k)
    return (
        "The objective improves without limit as the first stage moves, in a way that every "
        "scenario allows"
    )
