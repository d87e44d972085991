"""Find a scenario that shows why a linear model is infeasible or unbounded."""

from bisect import bisect_left
from dataclasses import replace

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.modeling.outline import objective_prices
from pyomo_sparsegrid.modeling.values import describe_scenario
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import part_of
from pyomo_sparsegrid.solvers.job import Job
from pyomo_sparsegrid.solvers.strategies.extensive_form import ExtensiveForm
from pyomo_sparsegrid.solvers.strategies.solution import Solution


def _named(plan: Plan, k: int) -> str:
    template = plan.template
    scenario = describe_scenario(template.scope, plan.quadrature, k, 0)
    return f"{scenario} of block '{template.block.name}'"


def unbounded_scenario(plan: Plan, k: int) -> str:
    return f"The cost has no bound in {_named(plan, k)}"


def diagnosed(job: Job, solution: Solution) -> Solution:
    cause = None
    if solution.answer.condition == TerminationCondition.infeasible:
        cause = _why_infeasible(job, solution)
    elif solution.answer.condition == TerminationCondition.unbounded and solution.variables:
        cause = _why_unbounded(job, solution)
    return replace(solution, answer=replace(solution.answer, message=cause)) if cause else solution


def _why_infeasible(job: Job, solution: Solution) -> str | None:
    outline, plans = job.outline, solution.plans
    tying = {
        id(use.user) for t in outline.templates for s in t.statistics for use in outline.uses(s)
    }
    untied = replace(
        outline, objectives=[], constraints=[c for c in outline.constraints if id(c) not in tying]
    )

    def fails(*own: Plan) -> bool:
        answer = (
            ExtensiveForm(untied, own, {}, linear=True).by_highs(job.highs_options(), False).answer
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
            return f"No first stage is feasible in {_named(plan, int(suspects[k]))}{others}"
    names = ", ".join(f"'{c.name}'" for c in outline.constraints if id(c) in tying)
    return f"The constraints on statistics, {names:.200}, cannot be met" if names else None


def _why_unbounded(job: Job, solution: Solution) -> str:
    values = solution.answer.values
    for planner, plan in zip(job.planners, solution.plans, strict=True):
        prices = objective_prices(job.outline, plan.template)
        if planner.has_decisions and prices is not None:
            stage = job.second_stage(planner)
            decided = np.array([values.get(item, 0.0) for item in stage.symbolic.decided], float)
            found = stage.solve(stage.request(prices, decided), plan.quadrature)
            for k in np.flatnonzero(found.shortfall == -np.inf).tolist():
                return unbounded_scenario(plan, k)
    return (
        "The objective improves without limit as the first stage moves, in a way that every "
        "scenario allows"
    )
