"""The solver ``"sparsegrid"``, for models that are not expanded."""

import logging
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.common.config import Bool, ConfigValue, PositiveFloat
from pyomo.opt import SolverFactory, TerminationCondition
from tqdm import tqdm

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expansion.options import scenario_options
from pyomo_sparsegrid.expansion.plan import Planner, targeted
from pyomo_sparsegrid.modeling.outline import (
    Outline,
    is_expanded,
    read_outline,
    statistic_components,
)
from pyomo_sparsegrid.modeling.parameters import undo_on_error
from pyomo_sparsegrid.solvers.compile.model import Answer
from pyomo_sparsegrid.solvers.interface import SolverInterface, parse_options, results_of
from pyomo_sparsegrid.solvers.refinement.rounds import (
    LIMITS,
    Attempt,
    Refinement,
    Round,
    SolveFailedError,
)
from pyomo_sparsegrid.solvers.routes import Router
from pyomo_sparsegrid.solvers.second_stage import Response, switching_row
from pyomo_sparsegrid.solvers.strategies.solution import Solution

logger = logging.getLogger("pyomo_sparsegrid")

_MAX_FIXED = 5_000_000
_MAX_REFINED = 200_000


def _solver_options() -> Any:
    config = scenario_options(max_scenarios=_MAX_FIXED)
    for name, default, domain, description in (
        ("tol", None, PositiveFloat, "Refine until the error is below tol * max(1, |objective|)."),
        ("solver", None, None, "A Pyomo solver, or its name, for an expanded copy."),
        ("time_limit", None, PositiveFloat, "The seconds after which to stop."),
        ("tee", False, Bool, "Print the solver's log or, with a tolerance, one line per round."),
    ):
        config.declare(name, ConfigValue(default, domain, description))
    return config


@SolverFactory.register("sparsegrid", doc="Solve a model with statistics, without expanding it.")
class DirectSolver(SolverInterface):
    """Solves at a fixed level or sample, or refines to a tolerance, and loads the solution."""

    name = "sparsegrid"
    CONFIG = _solver_options()

    def solve(self, model: Any, options: Any = None, **keywords: Any) -> Any:
        """Return Pyomo's results, with `route`, `error_estimate` and `history` added.

        `options` go to the nonlinear solver. The keywords are those of `CONFIG`.
        """
        with undo_on_error(statistic_components(model)):
            return self._solve(model, options, keywords)

    def _solve(self, model: Any, options: Any, keywords: dict[str, Any]) -> Any:
        start = time.perf_counter()
        if "timelimit" in keywords:
            keywords["time_limit"] = keywords.pop("timelimit")
        config = self.CONFIG(keywords)
        fixed = [name for name in ("level", "size", "quadrature") if config[name] is not None]
        if fixed and config.tol:
            raise SparseGridError(
                f"tol chooses the scenarios, and so does {fixed[0]}. Give one of them."
            )
        if not fixed and "max_scenarios" not in keywords:
            config.max_scenarios = _MAX_REFINED
        outline = _unexpanded_outline(model, config)
        planners = [Planner(outline, template, config) for template in outline.templates]
        router = Router(outline, config, parse_options(self.options) | parse_options(options))
        restore, history, estimate = _snapshot(model), list[Round](), None
        try:
            if fixed:
                solution = router.solve([planner.plan() for planner in planners])
                answer, kept = solution.answer, solution if solution.answer.solved else None
            else:
                router.tee = False
                answer, best = _refine(Refinement(router, planners), history, start)
                kept, estimate = (best.solution, best.estimate) if best else (None, None)
            restore()
            if kept is not None:
                kept.load(model)
                _warn_of_kinks(kept)
        except BaseException:
            restore()
            raise
        if not answer.solved:
            state = "keeps its earlier values" if kept is None else "holds the best solution so far"
            logger.warning(
                "Model '%s' is not solved, and %s. %s.", model.name, state, answer.message
            )
        results = results_of(answer, model, self.name, time.perf_counter() - start)
        extras = {"route": router.route, "error_estimate": estimate, "history": tuple(history)}
        vars(results).update(extras)  # Plain assignment would wrap each in a container.
        return results


def _unexpanded_outline(model: Any, config: Any) -> Outline:
    for component in filter(is_expanded, statistic_components(model)):
        raise SparseGridError(
            f"'{component.name}' is already expanded. Solve this model with "
            "SolverFactory('sparsegrid.ipopt'), or leave out the transformation."
        )
    outline = read_outline(model)
    if len(targeted(outline, config.targets)) < len(outline.templates):
        raise SparseGridError(
            "targets leaves out a block, and a solve needs them all. To give each block its own "
            "options, apply 'sparsegrid.expand' to each, and solve with 'sparsegrid.ipopt'."
        )
    return outline


def _warn_of_kinks(solution: Solution) -> None:
    for plan in solution.plans:
        primal, response = plan.template.primal, Response(solution.variables)
        signed = plan.quadrature.weights.min() < 0
        if primal and signed and (name := switching_row(primal, response, plan.quadrature)):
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


def _refine(
    refinement: Refinement, history: list[Round], start: float
) -> tuple[Answer, Attempt | None]:
    """Run rounds until one converges or a limit comes. Return the best, if it may be kept."""
    config, best = refinement.config, None
    condition, why = TerminationCondition.maxTimeLimit, "the time limit is reached"
    hidden = True if config.tee else None  # None shows it on a terminal only.
    with tqdm(
        desc="sparsegrid", bar_format="{desc} [{elapsed}]", delay=1, disable=hidden, leave=False
    ) as progress:
        try:
            for attempt in refinement.attempts():
                solution = attempt.solution
                methods = "+".join(dict.fromkeys(plan.quadrature.method for plan in solution.plans))
                objective, seconds = solution.answer.objective, time.perf_counter() - start
                history.append(
                    Round(methods, solution.scenarios, objective, attempt.estimate, seconds)
                )
                line = (
                    f"round {len(history):2d}  {methods:9s}{solution.scenarios:9,d} scenarios  "
                    f"objective {objective:.12g}  error {attempt.estimate:.1e}  {seconds:.1f} s"
                )
                progress.set_description_str(line, refresh=False)
                progress.update()
                if config.tee:
                    sys.stdout.write(line + "\n")
                best = attempt
                if attempt.converged:
                    return solution.answer, attempt
                if refinement.router.late():
                    break
        except SolveFailedError as failure:
            late = refinement.router.late()
            if best is None or not (late or failure.answer.condition == condition):
                return failure.answer, None
        except LIMITS as limit:
            if best is None:
                raise (
                    limit
                    if isinstance(limit, SparseGridError)
                    else SparseGridError(f"Cannot refine: {limit}.")
                ) from None
            condition, why = TerminationCondition.maxEvaluations, str(limit).rstrip(".")
    assert best is not None
    message = f"The estimated error is {best.estimate:.1e} when refinement stops: {why}"
    return replace(best.solution.answer, condition=condition, message=message), best
