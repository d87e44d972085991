"""The solver ``"sparsegrid"``, for models that are not expanded."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from pyomo.opt import SolverFactory

from pyomo_sparsegrid.direct.repairs import certified
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expansion.plan import targeted
from pyomo_sparsegrid.modeling.outline import (
    Outline,
    is_expanded,
    read_outline,
    statistic_components,
)
from pyomo_sparsegrid.modeling.parameters import undo_on_error
from pyomo_sparsegrid.modeling.stored_solutions import keep_scenarios_with_solutions, put_scenarios
from pyomo_sparsegrid.solvers.deadline import Deadline
from pyomo_sparsegrid.solvers.options import SOLVE_CONFIG, SolveOptions, solve_options
from pyomo_sparsegrid.solvers.pyomo_interface import (
    SolverInterface,
    attach_solution,
    parse_options,
    record_solution,
    results_of,
)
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
        backend = parse_options(self.options) | parse_options(options)
        own = solve_options(
            backend | parse_options(keywords.pop("options_string", None)), **keywords
        )
        if own.logfile:
            Path(own.logfile).write_text("")
        deadline = Deadline(own.time_limit)
        with undo_on_error(statistic_components(model)), _each_warning_once():
            outline = _unexpanded_outline(model, own)
            last = certified(outline, own, deadline)
        verdict, solution, refined = last.verdict, last.solution, last.refined
        answer = replace(
            solution.answer,
            condition=verdict.condition,
            message=verdict.message,
            feasible=verdict.feasible,
        )
        if verdict.fault is not None or not verdict.feasible:
            answer = replace(answer, bound=None)

        if not answer.solved:
            state = (
                "holds the best solution so far"
                if answer.usable and own.load_solutions
                else "keeps its earlier values"
            )
            logger.warning(
                "Model '%s' is not solved, and %s. %s.", model.name, state, answer.message
            )
        seconds = time.monotonic() - deadline.start
        results = results_of(answer, model, self.name, seconds, _sizes(outline, solution))
        keep_scenarios_with_solutions(model)
        if answer.usable and own.load_solutions:
            answer.load(model)
            solution.load_scenarios()
            outline.note_plan()
            record_solution(model, answer)
        elif answer.usable:
            attach_solution(results, answer)
            put_scenarios(results, solution.scenario_sets())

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


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """A model is read again once it is restated, and may be solved more than once."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        known = len(seen)
        seen.add(record.getMessage())
        return len(seen) > known

    logger.addFilter(is_new)
    try:
        yield
    finally:
        logger.removeFilter(is_new)


def _sizes(outline: Outline, solution: Solution) -> tuple[int, int]:
    """Count the variables and constraints that the extensive form has."""
    counts = [(len(plan.quadrature), plan.template.stated) for plan in solution.stages]
    variables = len(outline.first_stage()) + sum(n * len(t.free) for n, t in counts)
    return variables, len(outline.constraints) + sum(n * len(t.rows) for n, t in counts)


def _unexpanded_outline(model: Any, options: SolveOptions) -> Outline:
    for component in filter(is_expanded, statistic_components(model)):
        raise SparseGridError(
            f"'{component.name}' is already expanded. Solve this model with "
            "SolverFactory('sparsegrid.ipopt'), or leave out the transformation."
        )
    outline = read_outline(model, hoist=True, enumerated=options.enumerated)
    if len(targeted(outline, options.targets)) < len(outline.templates):
        raise SparseGridError(
            "targets leaves out a block, and a solve needs them all. To give each block its own "
            "options, apply 'sparsegrid.expand' to each, and solve with 'sparsegrid.ipopt'."
        )
    return outline
