"""What Pyomo expects of a solver object and of its results."""

import math
from collections.abc import Callable
from importlib import metadata
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from pyomo_sparsegrid.solvers.backends.outcome import Answer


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


def _number(value: Any) -> Any:
    for kind in (int, float) if isinstance(value, str) else ():
        try:
            return kind(value)
        except ValueError:
            continue
    return value.item() if isinstance(value, np.generic) else value


def plain_text(message: str) -> str:
    """Pyomo prints a colon in a result as an escape sequence."""
    return message.replace(": ", ", ").replace(":", " ")


def results_of(
    answer: Answer, model: Any, name: str, seconds: float, sizes: tuple[int, int]
) -> Any:
    """`sizes` are the numbers of variables and of constraints."""
    results, objectives = (
        SolverResults(),
        list(model.component_data_objects(pyo.Objective, active=True)),
    )
    problem, sense = results.problem, objectives[0].sense if objectives else pyo.minimize
    problem.name, problem.sense, problem.number_of_objectives = model.name, sense, len(objectives)
    problem.number_of_variables, problem.number_of_constraints = sizes
    reached = answer.objective if answer.usable else sense * math.inf
    proven = -sense * math.inf if answer.bound is None else answer.bound
    problem.lower_bound, problem.upper_bound = (proven, reached)[:: int(sense)]
    results.solver.name, results.solver.message = name, plain_text(answer.message)
    results.solver.termination_condition = answer.condition
    failed = answer.condition in (
        TerminationCondition.internalSolverError,
        TerminationCondition.error,
    )
    results.solver.status = (
        SolverStatus.ok if answer.solved else SolverStatus.error if failed else SolverStatus.warning
    )
    results.solver.time, results.solver.iterations = seconds, answer.iterations
    return results


class _Symbols(SymbolMap):
    """Pyomo has no hook for loading a solution, but it reads a map's `bySymbol` when it does."""

    def __init__(self) -> None:
        self.on_load: Callable[[], None] | None = None
        super().__init__()

    @property
    def bySymbol(self) -> dict[str, Any]:
        if self.on_load is not None:
            self.on_load()
            self.on_load = None
        return self._by_symbol

    @bySymbol.setter
    def bySymbol(self, value: dict[str, Any]) -> None:
        self._by_symbol = value


def attach_solution(
    results: Any, answer: Answer, on_load: Callable[[], None] | None = None
) -> None:
    """Put the answer where ``model.solutions.load_from(results)`` finds it, and calls `on_load`."""
    solution, symbols = Solution(), _Symbols()
    solution.status = SolutionStatus.optimal if answer.solved else SolutionStatus.other

    def entry(item: Any) -> Any:
        table = solution.variable if item.is_variable_type() else solution.constraint
        return table.setdefault(symbols.getSymbol(item, lambda each: f"s{id(each)}"), {})

    for variable, value in answer.values.items():
        entry(variable)["Value"] = value
    for name, pairs in answer.suffixes.items():
        for item, value in pairs:
            entry(item)["Dual" if name == "dual" else name] = value
    symbols.on_load = on_load
    results.solution.insert(solution)
    results._smap = symbols  # Where Pyomo's own solvers leave it. There is no public setter.
