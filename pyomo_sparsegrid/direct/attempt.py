"""One pass along the chain: restate the model, solve it, bring the answer back, and judge it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pyomo.environ as pyo

from pyomo_sparsegrid.certificate.verdict import Problem, Verdict, judge_failure, judge_point
from pyomo_sparsegrid.modeling.outline import read_outline, statistic_components
from pyomo_sparsegrid.modeling.statistics import Variance
from pyomo_sparsegrid.solvers.chance_constraints import calibrated, with_probabilities
from pyomo_sparsegrid.solvers.deadline import Deadline
from pyomo_sparsegrid.solvers.job import Job
from pyomo_sparsegrid.solvers.options import SolveOptions
from pyomo_sparsegrid.solvers.original_units import in_original_units
from pyomo_sparsegrid.solvers.refinement.rounds import Refined, refine
from pyomo_sparsegrid.solvers.scenarios.readout import switching_row
from pyomo_sparsegrid.solvers.strategies.choice import Route
from pyomo_sparsegrid.solvers.strategies.settling import settled
from pyomo_sparsegrid.solvers.strategies.solution import Solution


@dataclass(frozen=True)
class Attempt:
    """`solution` and `better`, a point to go on from, are in the user's model and units."""

    verdict: Verdict
    solution: Solution
    refined: Refined
    better: Solution | None = None


def attempt(problem: Problem, options: SolveOptions, deadline: Deadline, nudge: int) -> Attempt:
    """Leave the user's model as it was. With a `nudge` of 1 or -1, solve with extra care."""
    restatement, restore = problem.restatement, _snapshot(problem.outline.model)
    outline = problem.outline
    if restatement.model is not outline.model:
        outline = read_outline(restatement.model, hoist=True, enumerated=options.enumerated)
    try:
        with Job(
            outline, options, deadline=deadline, unit=restatement.objective, nudge=nudge
        ) as job:
            refined = _solved(job)
            own = in_original_units(refined.solution, problem.outline, restatement)
            if own.answer.usable:
                own.answer.load(problem.outline.model)
                own.load_scenarios()
                verdict = judge_point(problem, job, refined.route, refined.solution)
            else:
                restore()
                verdict = judge_failure(job, refined.route, refined.solution)
    finally:
        restore()
    better = verdict.fault.better if verdict.fault else None
    if better is not None:
        better = in_original_units(better, problem.outline, restatement)
    return Attempt(verdict, own, refined, better)


def _solved(job: Job) -> Refined:
    """Solve, and leave a usable solution loaded in the job's model."""
    if job.options.fixed_by:
        plans = [planner.plan() for planner in job.planners]
        route = Route(job, [len(plan.quadrature) for plan in plans])
        refined = Refined(calibrated(job, route, plans)[0], route)
    else:
        refined = refine(job)
    if not refined.solution.answer.usable:
        return refined
    refined.solution.load(job.outline.model)
    solution = with_probabilities(job, settled(job, refined.solution))
    solution.load(job.outline.model)
    _check_signed_weights(job, solution)
    return replace(refined, solution=solution)


def _check_signed_weights(job: Job, solution: Solution) -> None:
    for plan in (plan for plan in solution.plans if plan.quadrature.weights.min() < 0):
        for statistic in plan.template.statistics:
            if isinstance(statistic.parent_component(), Variance):
                statistic.summarise()  # It raises if it is negative.
        primal = plan.template.primal
        if primal and (name := switching_row(primal, solution.variables, plan.quadrature)):
            job.warn_once(
                "'%s' binds in some scenarios only. A signed grid resolves that kink poorly, and "
                'may give the model local optima. Compare with validate() or method="sobol".',
                name,
            )


def _snapshot(model: Any) -> Callable[[], None]:
    """Return a function that puts back all that loading a solution changes."""
    values = [(variable, variable.value) for variable in model.component_data_objects(pyo.Var)]
    sets = [(component, component._scenario_set) for component in statistic_components(model)]
    suffixes = [
        (s, list(s.items())) for s in model.component_objects(pyo.Suffix, descend_into=False)
    ]

    def restore() -> None:
        for variable, value in values:
            if variable.value is not value:
                variable.set_value(value, skip_validation=True)
        for component, scenarios in sets:
            component._scenario_set = scenarios
        for suffix, items in suffixes:
            suffix.clear_all_values()
            suffix.update(items)

    return restore
