"""The solver ``"sparsegrid"``, for models that are not expanded."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.opt import SolverFactory

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expansion.plan import targeted
from pyomo_sparsegrid.modeling.outline import (
    Outline,
    is_expanded,
    read_outline,
    statistic_components,
)
from pyomo_sparsegrid.modeling.parameters import undo_on_error
from pyomo_sparsegrid.modeling.statistics import Variance
from pyomo_sparsegrid.solvers.chance_constraints import calibrated, with_probabilities
from pyomo_sparsegrid.solvers.job import Job
from pyomo_sparsegrid.solvers.options import SOLVE_CONFIG, SolveOptions, solve_options
from pyomo_sparsegrid.solvers.pyomo_interface import (
    SolverInterface,
    attach_solution,
    parse_options,
    results_of,
)
from pyomo_sparsegrid.solvers.refinement.rounds import Refined, refine
from pyomo_sparsegrid.solvers.scenarios.readout import switching_row
from pyomo_sparsegrid.solvers.strategies.choice import Route
from pyomo_sparsegrid.solvers.strategies.settling import settled
from pyomo_sparsegrid.solvers.strategies.solution import Solution

logger = logging.getLogger("pyomo_sparsegrid")


@SolverFactory.register("sparsegrid", doc="Solve a model with statistics, without expanding it.")
class DirectSolver(SolverInterface):
    """Solve a model with statistics: on fixed scenarios, or refining them to a tolerance.

    The method is chosen from the model's structure, and `describe` shows it.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from scipy import stats
    >>> import pyomo_sparsegrid as sg
    >>> m = pyo.ConcreteModel()
    >>> m.x, m.k = pyo.Var(), pyo.Param(mutable=True, initialize=0)
    >>> m.cost = pyo.Objective(expr=m.x**2 / 2 - m.x * pyo.exp(m.k))
    >>> s = sg.two_stage(m, {"k": stats.norm()}, [m.x])
    >>> results = pyo.SolverFactory("sparsegrid").solve(s, rtol=1e-9)
    >>> round(s.scenario.x.value**2, 8), results.route
    (2.71828183, 'vectorised')
    """

    name = "sparsegrid"
    CONFIG = SOLVE_CONFIG

    def solve(self, model: Any, options: Any = None, **keywords: Any) -> Any:
        """Solve `model`, and load the solution into it.

        Parameters
        ----------
        model : ConcreteModel
            It is not expanded.
        options : dict, optional
            For Ipopt, HiGHS or `solver`.
        **keywords
            Such as `rtol`, `level`, `size`, `time_limit` and `workers`. ``CONFIG.display()`` lists
            them all.

        Returns
        -------
        SolverResults
            With `route`, `reason`, `error_estimate`, `gap_interval` and `history` added.
        """
        start = time.perf_counter()
        backend = parse_options(self.options) | parse_options(options)
        own = solve_options(
            backend | parse_options(keywords.pop("options_string", None)), **keywords
        )
        if own.logfile:
            Path(own.logfile).write_text("")
        with (
            undo_on_error(statistic_components(model)),
            Job(_unexpanded_outline(model, own), own) as job,
        ):
            refined = _solved(job, start)
        solution, answer = refined.solution, refined.solution.answer
        if not answer.solved:
            state = (
                "holds the best solution so far"
                if answer.usable and own.load_solutions
                else "keeps its earlier values"
            )
            logger.warning(
                "Model '%s' is not solved, and %s. %s.", model.name, state, answer.message
            )
        results = results_of(
            answer, model, self.name, time.perf_counter() - start, _sizes(job, solution)
        )
        if answer.usable and not own.load_solutions:
            attach_solution(results, answer, on_load=solution.load_scenarios)
        strategy = refined.route.strategy
        vars(results).update(  # Plain assignment would wrap each in a container.
            route=strategy.route,
            reason=str(strategy),
            error_estimate=refined.estimate,
            gap_interval=refined.gap,
            history=refined.history,
        )
        if own.logfile:
            with open(own.logfile, "a", encoding="utf-8") as log:
                log.writelines(f"{line}\n" for line in (strategy, *refined.history, answer.message))
        return results


def _solved(job: Job, start: float) -> Refined:
    """Solve. The model changes only if the solution is to be kept and loaded."""
    restore = _snapshot(job.outline.model)
    try:
        if job.options.fixed_by:
            plans = [planner.plan() for planner in job.planners]
            route = Route(job, [len(plan.quadrature) for plan in plans])
            refined = Refined(calibrated(job, route, plans)[0], route)
        else:
            refined = refine(job, start)
        solution = refined.solution
        if not solution.answer.usable:
            restore()
            return replace(refined, solution=refined.route.explained(solution))
        solution.load(job.outline.model)
        solution = with_probabilities(job, settled(job, solution))
        restore()
        solution.load(job.outline.model)
        _check_signed_weights(solution)
        if not job.options.load_solutions:
            restore()
        return replace(refined, solution=solution)
    except BaseException:
        restore()
        raise


def _sizes(job: Job, solution: Solution) -> tuple[int, int]:
    """Count the variables and constraints that the extensive form has."""
    counts = [(len(plan.quadrature), plan.template.stated) for plan in solution.stages]
    variables = len(job.outline.first_stage()) + sum(n * len(t.free) for n, t in counts)
    return variables, len(job.outline.constraints) + sum(n * len(t.rows) for n, t in counts)


def _unexpanded_outline(model: Any, options: SolveOptions) -> Outline:
    for component in filter(is_expanded, statistic_components(model)):
        raise SparseGridError(
            f"'{component.name}' is already expanded. Solve this model with "
            "SolverFactory('sparsegrid.ipopt'), or leave out the transformation."
        )
    outline = read_outline(model, hoist=True)
    if len(targeted(outline, options.targets)) < len(outline.templates):
        raise SparseGridError(
            "targets leaves out a block, and a solve needs them all. To give each block its own "
            "options, apply 'sparsegrid.expand' to each, and solve with 'sparsegrid.ipopt'."
        )
    return outline


def _check_signed_weights(solution: Solution) -> None:
    for plan in (plan for plan in solution.plans if plan.quadrature.weights.min() < 0):
        for statistic in plan.template.statistics:
            if isinstance(statistic.parent_component(), Variance):
                statistic.summarise()  # It raises if it is negative.
        primal = plan.template.primal
        if primal and (name := switching_row(primal, solution.variables, plan.quadrature)):
            logger.warning(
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
