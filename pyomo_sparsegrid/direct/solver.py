"""The solver ``"sparsegrid"``, for models that are not expanded."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.opt import SolverFactory, SolverResults

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.components.statistic import is_expanded, statistic_components
from pyomo_sparsegrid.conversion.multi_stage import policy_value
from pyomo_sparsegrid.direct.attempt import Attempt
from pyomo_sparsegrid.direct.horizons import solve_declared
from pyomo_sparsegrid.direct.kinked_models import certified_through_kinks
from pyomo_sparsegrid.direct.large_trees import is_too_large, solve_large_tree
from pyomo_sparsegrid.direct.pyomo_interface import (
    SolverInterface,
    attach_solution,
    parse_options,
    record_solution,
    results_of,
)
from pyomo_sparsegrid.direct.stored_solutions import keep_scenarios_with_solutions, put_scenarios
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expansion.planner import targeted
from pyomo_sparsegrid.methods.options import SOLVE_CONFIG, SolveOptions, solve_options
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.programs.solution import INTERRUPTED
from pyomo_sparsegrid.scaling.faint_parameters import warn_of_faint_parameters
from pyomo_sparsegrid.structure.analysis import read_structure
from pyomo_sparsegrid.structure.parameters import undo_on_error
from pyomo_sparsegrid.structure.structure import Structure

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

    def solve(self, model: BlockData, options: Any = None, **keywords: Any) -> SolverResults:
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
        policy = keywords.pop("policy", None)
        backend = parse_options(self.options) | parse_options(options)
        own = solve_options(
            backend | parse_options(keywords.pop("options_string", None)), **keywords
        )
        deadline = Deadline(own.time_limit)
        if (declared := policy_value(model)) is not None:
            return solve_declared(declared, own, policy, deadline)
        if own.logfile:
            Path(own.logfile).write_text("")
        with undo_on_error(statistic_components(model)), _each_warning_once():
            structure = _unexpanded_structure(model, own)
            if is_too_large(structure, own):
                return solve_large_tree(structure, own, policy, deadline)
            if policy is not None:
                raise SparseGridError("policy= is for a model over a horizon. Leave it out.")
            warn_of_faint_parameters(structure)
            # A search over integers has a plan long before it ends, which is worth keeping.
            searches = structure.has_integers and own.solver is None
            with deadline.ended_by_ctrl_c() if searches else nullcontext():
                last = certified_through_kinks(structure, own, deadline)
                return _report(structure, last, own, deadline)


def _report(
    structure: Structure, last: Attempt, options: SolveOptions, deadline: Deadline
) -> SolverResults:
    """Load the solution, if it is usable, and return Pyomo's results."""
    model = structure.model
    verdict = last.verdict
    solution = last.solution
    refined = last.refined
    answer = replace(
        solution,
        condition=verdict.condition,
        message=verdict.message,
        feasible=verdict.feasible,
    )
    if deadline.interrupted:
        if not answer.usable:
            raise KeyboardInterrupt
        answer = replace(answer, condition=INTERRUPTED.condition, message=INTERRUPTED.message)
    if verdict.fault is not None or not verdict.feasible:
        answer = replace(answer, bound=None)

    if not answer.solved:
        state = (
            "holds the best solution so far"
            if answer.usable and options.load_solutions
            else "keeps its earlier values"
        )
        logger.warning("Model '%s' is not solved, and %s. %s.", model.name, state, answer.message)
    seconds = time.monotonic() - deadline.start
    results = results_of(answer, model, DirectSolver.name, seconds, _sizes(structure, solution))
    keep_scenarios_with_solutions(model)
    if answer.usable and options.load_solutions:
        answer.load(model)
        for scenarios in solution.scenario_sets():
            scenarios.attach()
        structure.note_plan()
        record_solution(model, answer)
    elif answer.usable:
        attach_solution(results, answer)
        put_scenarios(results, solution.scenario_sets())

    method = refined.method
    vars(results).update(  # Plain assignment would wrap each in a container.
        route=method.route,
        reason=str(method),
        error_estimate=refined.estimate,
        gap_interval=refined.gap,
        failure_probability=refined.failure_probability,
        history=refined.history,
    )
    if options.logfile:
        with open(options.logfile, "a", encoding="utf-8") as log:
            log.writelines(f"{line}\n" for line in (method, *refined.history, answer.message))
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


def _sizes(structure: Structure, solution: Solution) -> tuple[int, int]:
    """Count the variables and constraints that the extensive form has."""
    counts = [(len(plan.quadrature), plan.template.stated) for plan in solution.stages]
    variables = len(structure.first_stage()) + sum(n * len(t.free) for n, t in counts)
    return variables, len(structure.constraints) + sum(n * len(t.rows) for n, t in counts)


def _unexpanded_structure(model: BlockData, options: SolveOptions) -> Structure:
    for component in filter(is_expanded, statistic_components(model)):
        raise SparseGridError(
            f"'{component.name}' is already expanded. Solve this model with "
            "SolverFactory('sparsegrid.ipopt'), or leave out the transformation."
        )
    structure = read_structure(model, options.purpose)
    if options.fixed_by and options.rtol and not structure.has_integers:
        raise SparseGridError(
            f"rtol chooses the scenarios, and so does {options.fixed_by}. Give one of them."
        )
    if len(targeted(structure, options.targets)) < len(structure.templates):
        raise SparseGridError(
            "targets leaves out a block, and a solve needs them all. To give each block its own "
            "options, apply 'sparsegrid.expand' to each, and solve with 'sparsegrid.ipopt'."
        )
    return structure
