"""The solver ``"sparsegrid.ipopt"``."""

import logging
import shutil
import time
from dataclasses import dataclass
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.opt import SolverFactory, SolverResults, SolverStatus

from pyomo_sparsegrid.backends.executable_ipopt import (
    ExecutableIpopt,
    find_ipopt,
    idaes_folder,
    run_executable,
    with_options_file,
)
from pyomo_sparsegrid.backends.integers import refuse_integers
from pyomo_sparsegrid.backends.ipopt_tolerances import accurate_options
from pyomo_sparsegrid.components.statistic import is_expanded, statistic_components
from pyomo_sparsegrid.direct.ipopt_on_models import solve_model
from pyomo_sparsegrid.direct.pyomo_interface import (
    SolverInterface,
    attach_solution,
    parse_options,
    record_solution,
    results_of,
)
from pyomo_sparsegrid.direct.solved_states import with_solved_states
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.programs.solution import Ending, first_success

logger = logging.getLogger("pyomo_sparsegrid")

_FOR_FILES = ("keepfiles", "symbolic_solver_labels", "report_timing", "suffixes", "io_options")
_SMALL_PUSH = 1e-6  # So that Ipopt keeps a start that has been solved for.


@dataclass(frozen=True)
class _Run(Ending):
    results: SolverResults


@SolverFactory.register("sparsegrid.ipopt", doc="Ipopt, as an executable or inside CasADi.")
class IpoptSolver(SolverInterface):
    """Ipopt for any algebraic model, called like Pyomo's ``"ipopt"``.

    On an expanded model the tolerances are tighter than Ipopt's own, which would hide the grid's
    accuracy.

    Parameters
    ----------
    backend : {"auto", "executable", "embedded"}
        ``"auto"`` takes an executable if there is one.
    executable : str, optional
        Any solver that speaks Ipopt's NL-file protocol.
    options : dict, optional
        Ipopt's, for every solve.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var()
    >>> m.obj = pyo.Objective(expr=(m.x - 3) ** 2)
    >>> _ = pyo.SolverFactory("sparsegrid.ipopt").solve(m)
    >>> round(m.x.value, 6)
    3.0
    """

    name = "sparsegrid.ipopt"
    runs_ipopt = True

    def __init__(
        self,
        backend: str = "auto",
        executable: str | None = None,
        options: Any = None,
        solver_io: str | None = None,
    ) -> None:
        super().__init__(options)
        self._requested = backend
        self._executable = executable

    def executable(self) -> str | None:
        """Return the executable that `solve` will run, or None for the embedded Ipopt."""
        if self._requested not in ("auto", "executable", "embedded"):
            raise SparseGridError(
                f'{self.name} has no backend {self._requested!r}. Use "executable" or "embedded".'
            )
        if self._requested == "embedded":
            return None
        found = shutil.which(self._executable) if self._executable else find_ipopt()
        if found is None and (self._executable or self._requested == "executable"):
            raise SparseGridError(
                f"There is no executable '{self._executable or 'ipopt'}' on the PATH or in "
                f"{idaes_folder()}. Run 'idaes get-extensions', or use backend=\"embedded\"."
            )
        return found

    @property
    def backend(self) -> str:
        return "embedded" if self.executable() is None else "executable"

    def available(self, exception_flag: bool = False) -> bool:
        try:
            self.executable()
        except SparseGridError:
            if exception_flag:
                raise
            return False
        return True

    def solve(self, model: BlockData, **keywords: Any) -> SolverResults:
        options = {
            **parse_options(self.options),
            **parse_options(keywords.pop("options", None)),
            **parse_options(keywords.pop("options_string", None)),
        }
        options = with_options_file(options)
        with with_solved_states(model) as solved:
            if solved:  # Ipopt would push a small flow to 0.01, far off its equations.
                options = {"bound_push": _SMALL_PUSH, **options}
            return self._solve(model, options, keywords)

    def _solve(
        self, model: BlockData, options: dict[str, Any], keywords: dict[str, Any]
    ) -> SolverResults:
        executable = self.executable()
        if executable is None:
            kept = {name: value for name, value in keywords.items() if name not in _FOR_FILES}
            return self._solve_embedded(model, options, **kept)
        refuse_integers(model)
        solver = ExecutableIpopt(executable=executable)
        attempts = [options]
        if _has_scenarios(model):
            attempts = accurate_options(options, model.nvariables())
        load = keywords.pop("load_solutions", True)

        def run(attempt: dict[str, Any]) -> _Run:
            results = run_executable(solver, model, attempt, load_solutions=False, **keywords)
            return _Run(results.solver.termination_condition, "", results)

        results = first_success(attempts, run).results
        if load and len(results.solution) and results.solver.status != SolverStatus.error:
            model.solutions.load_from(results)
            results.solution.clear()
        return results

    def _solve_embedded(
        self,
        model: BlockData,
        options: dict[str, Any],
        tee: bool = False,
        load_solutions: bool = True,
        timelimit: float | None = None,
        logfile: str | None = None,
    ) -> SolverResults:
        start = time.perf_counter()
        if timelimit is not None:
            options["max_wall_time"] = float(timelimit)
        if logfile is not None:
            options |= {"output_file": str(logfile), "file_print_level": 5}
        solution, sizes = solve_model(model, options, tee, accurate=_has_scenarios(model))
        results = results_of(solution, model, self.name, time.perf_counter() - start, sizes)
        if not load_solutions:
            attach_solution(results, solution)
        elif results.solver.status != SolverStatus.error:
            solution.load(model)
            record_solution(model, solution)
        if load_solutions and not solution.solved:
            logger.warning("Model '%s' is not solved. %s.", model.name, solution.message)
        return results


def _has_scenarios(model: BlockData) -> bool:
    return any(map(is_expanded, statistic_components(model)))
