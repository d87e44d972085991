"""One pass along the chain: restate the model, solve it, bring the answer back, and judge it."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace

from pyomo_sparsegrid.backends.deadline import Deadline, OutOfTimeError
from pyomo_sparsegrid.certificate.verdict import Statement, Verdict, judge_failure, judge_point
from pyomo_sparsegrid.direct.original_units import in_original_units
from pyomo_sparsegrid.methods.choice import choose_method
from pyomo_sparsegrid.methods.options import SolveOptions
from pyomo_sparsegrid.methods.problem import Problem, new_problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.refinement.calibration import calibrated
from pyomo_sparsegrid.refinement.checks import with_fresh_values
from pyomo_sparsegrid.refinement.hard_limits import failure_probabilities
from pyomo_sparsegrid.refinement.rounds import Refined, refine
from pyomo_sparsegrid.settling.scenarios import settled
from pyomo_sparsegrid.structure.analysis import read_structure
from pyomo_sparsegrid.structure.readout import switching_row

logger = logging.getLogger("pyomo_sparsegrid")


@dataclass(frozen=True)
class Attempt:
    """`solution` and `better`, a point to go on from, are in the user's model and units."""

    verdict: Verdict
    solution: Solution
    refined: Refined
    better: Solution | None = None


def attempt(statement: Statement, options: SolveOptions, deadline: Deadline, nudge: int) -> Attempt:
    """With a `nudge` of 1 or -1, solve with extra care."""
    restatement = statement.restatement
    structure = statement.structure
    if restatement.model is not structure.model:
        structure = read_structure(restatement.model, options.purpose)
    with new_problem(structure, options, deadline=deadline, unit=restatement.objective) as problem:
        refined = _solved(replace(problem, nudge=nudge))
        own = in_original_units(refined.solution, statement.structure, restatement)
        if own.usable:
            verdict = judge_point(statement, refined.problem, refined.method, refined.solution, own)
        else:
            verdict = judge_failure(refined.problem, refined.solution)
    better = verdict.fault.better if verdict.fault else None
    if better is not None:
        better = in_original_units(better, statement.structure, restatement)
    return Attempt(verdict, own, refined, better)


def _solved(problem: Problem) -> Refined:
    if problem.options.fixed_by:
        plans = [planner.plan() for planner in problem.planners]
        found = calibrated(
            problem, choose_method(problem, [len(plan.quadrature) for plan in plans]), plans
        )
        refined = Refined(replace(problem, aims=found.aims), found.method, found.solution)
    else:
        refined = refine(problem)
    if not refined.solution.usable:
        return refined
    solution = with_fresh_values(refined.problem, settled(refined.problem, refined.solution))
    _check_signed_weights(solution)
    failures = refined.failures
    with suppress(OutOfTimeError):
        failures += tuple(failure_probabilities(refined.problem, solution))
    return replace(refined, solution=solution, failures=failures)


def _check_signed_weights(solution: Solution) -> None:
    for plan in (plan for plan in solution.plans if plan.quadrature.weights.min() < 0):
        for statistic in (s for s in plan.template.statistics if not s.measure.is_linear):
            solution.point.of(statistic)  # It raises if the weights have upset it.
        primal = plan.template.primal
        if primal and (
            name := switching_row(primal, solution.variables, plan.quadrature, solution.point)
        ):
            logger.warning(
                "'%s' binds in some scenarios only. A signed grid resolves that kink poorly, and "
                'may give the model local optima. Compare with validate() or method="sobol".',
                name,
            )
