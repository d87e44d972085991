"""What Pyomo expects of a solver object and of its results."""

import math
from collections.abc import Callable
from dataclasses import replace
from importlib import metadata
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from pyomo_sparsegrid.backends.executable_ipopt import plain_text
from pyomo_sparsegrid.programs.solution import ModelSolution


class SolverInterface:
    name: str

    def __init__(self, options: Any = None) -> None:
        self.options = Bunch()
        self.set_options(options or {})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        return None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return False

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in metadata.version("pyomo_sparsegrid").split(".")[:3])

    def set_options(self, options: Any) -> None:
        self.options.update(parse_options(options))


def parse_options(options: Any) -> dict[str, Any]:
    """Read a mapping, or a string such as ``"tol=1e-9 max_iter=50"``."""
    if isinstance(options, str):
        options = dict(word.partition("=")[::2] for word in options.split())
    return {name: _number(value) for name, value in (options or {}).items()}


def _number(value: str) -> float | str:
    for kind in (int, float) if isinstance(value, str) else ():
        try:
            return kind(value)
        except ValueError:
            continue
    return value.item() if isinstance(value, np.generic) else value


def results_of(
    solution: ModelSolution, model: BlockData, name: str, seconds: float, sizes: tuple[int, int]
) -> SolverResults:
    """`sizes` are the numbers of variables and of constraints."""
    results = SolverResults()
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    problem = results.problem
    sense = objectives[0].sense if objectives else pyo.minimize
    problem.name = model.name
    problem.sense = sense
    problem.number_of_objectives = len(objectives)
    problem.number_of_variables, problem.number_of_constraints = sizes
    reached = solution.objective if solution.usable and not solution.partial else sense * math.inf
    proven = -sense * math.inf if solution.bound is None else solution.bound
    problem.lower_bound, problem.upper_bound = (proven, reached)[:: int(sense)]
    results.solver.name = name
    results.solver.message = plain_text(solution.message)
    results.solver.termination_condition = solution.condition
    failed = solution.condition in (
        TerminationCondition.internalSolverError,
        TerminationCondition.error,
    )
    results.solver.status = (
        SolverStatus.ok
        if solution.solved
        else SolverStatus.error
        if failed
        else SolverStatus.warning
    )
    results.solver.time = seconds
    results.solver.iterations = solution.iterations
    return results


def _solution_of(answer: ModelSolution, label: Callable[[ComponentBase], str]) -> Any:
    solution = Solution()
    solution.status = SolutionStatus.optimal if answer.solved else SolutionStatus.other
    solution._cuid = False  # Pyomo then reads the labels as names.
    for variable, value in answer.values.items():
        solution.variable[label(variable)] = {"Value": value}
    for name, pairs in answer.suffixes.items():
        for item, value in pairs:
            table = solution.variable if item.is_variable_type() else solution.constraint
            table.setdefault(label(item), {})["Dual" if name == "dual" else name] = value
    return solution


def attach_solution(results: SolverResults, solution: ModelSolution) -> None:
    """Put the answer where ``model.solutions.load_from(results)`` finds it, by names."""
    results.solution.insert(_solution_of(solution, lambda item: item.name))


def record_solution(model: BlockData, answer: ModelSolution) -> None:
    """Note a loaded answer where ``model.solutions.store_to(results)`` finds it."""
    if (solutions := getattr(model, "solutions", None)) is not None:  # A block has none.
        wanted = {name for name, _ in active_import_suffix_generator(model)}
        answer = replace(answer, suffixes={k: v for k, v in answer.suffixes.items() if k in wanted})
        symbols = SymbolMap(lambda item: str(id(item)))
        solution = _solution_of(answer, symbols.getSymbol)
        solutions.clear()
        solutions.add_symbol_map(symbols)
        solutions.index = solutions.add_solution(solution, id(symbols))
