"""Call the Pyomo solver that the user chose, whichever of Pyomo's three interfaces it has."""

import math
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.appsi import base as appsi
from pyomo.contrib.appsi import solvers as appsi_solvers
from pyomo.contrib.solver.common import base as new_style
from pyomo.contrib.solver.common.results import legacy_termination_condition_map
from pyomo.contrib.solver.solvers.highs import Highs
from pyomo.contrib.solver.solvers.ipopt import Ipopt
from pyomo.core.base.block import BlockData
from pyomo.opt import SolverResults, TerminationCondition
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_sparsegrid.backends.executable_ipopt import (
    find_ipopt,
    run_executable,
    timed_out,
    with_options_file,
)
from pyomo_sparsegrid.backends.highs import release_threads
from pyomo_sparsegrid.backends.integers import integer_in_use, refuse_integers
from pyomo_sparsegrid.backends.ipopt_tolerances import accurate_options, without_tolerances
from pyomo_sparsegrid.backends.option_values import Options, OptionValue
from pyomo_sparsegrid.errors import SparseGridError, UnsupportedModelError
from pyomo_sparsegrid.programs.kernel import external_error
from pyomo_sparsegrid.programs.solution import ModelSolution, first_success

_SOLVED = (
    TerminationCondition.optimal,
    TerminationCondition.locallyOptimal,
    TerminationCondition.globallyOptimal,
)


# The second keeps a binary from opening a big M at no cost.
_EXACT_INTEGERS = {"mip_rel_gap": 1e-9, "mip_feasibility_tolerance": 1e-9}


@dataclass(frozen=True)
class Call:
    """What one solve is asked, beside the model."""

    options: Options = field(default_factory=dict)
    tee: bool = False
    seconds: float | None = None
    logfile: str | None = None
    keepfiles: bool = False


class PyomoSolver:
    """`solver` is a solver object, or its name. Its own settings stay as they are."""

    def __init__(self, solver: Any) -> None:
        if isinstance(solver, str):
            name = solver
            solver = pyo.SolverFactory(solver)
            if not solver.available(exception_flag=False):
                raise SparseGridError(
                    f"Solver '{name}' is not available. Install it, or name another."
                )
        elif not hasattr(solver, "solve") or isinstance(solver, type):
            raise SparseGridError(f"solver={solver!r} is no Pyomo solver. Give one, or its name.")
        self._solver = solver
        self.is_ipopt = isinstance(solver, IPOPT | Ipopt | appsi_solvers.Ipopt) or getattr(
            solver, "runs_ipopt", False
        )
        self.is_highs = isinstance(solver, Highs | appsi_solvers.Highs)
        self.name = str(getattr(solver, "name", type(solver).__name__))

    @property
    def _settings(self) -> Any:
        solver = self._solver
        if isinstance(solver, new_style.SolverBase):
            return solver.config.solver_options
        if isinstance(solver, appsi.Solver):
            names = [name for name in dir(type(solver)) if name.endswith("_options")]
            return next(
                (getattr(solver, n) for n in names if isinstance(getattr(solver, n), dict)), {}
            )
        return getattr(solver, "options", {})

    @property
    def own_options(self) -> dict[str, OptionValue]:
        return dict(self._settings.items())

    def solve(
        self, model: BlockData, call: Call | None = None, own_options: bool = True
    ) -> ModelSolution:
        """Load the solution, if there is one, into `model`, which is ours to change."""
        call = call or Call()
        own = self.own_options
        options = {**(own if own_options else without_tolerances(own)), **call.options}
        attempts = [{**_EXACT_INTEGERS, **options} if self.is_highs else options]
        if self.is_ipopt:
            refuse_integers(model)
            attempts = accurate_options(with_options_file(options), model.nvariables())
        elif integer_in_use(model) is not None:  # It has no duals, and some interfaces then fail.
            for suffix in list(model.component_objects(pyo.Suffix, descend_into=False)):
                if suffix.local_name in ("dual", "rc", "slack"):
                    model.del_component(suffix)
        release_threads()
        try:
            return first_success(
                attempts, lambda each: self._once(model, replace(call, options=each))
            )
        finally:
            self._set(own)

    def _set(self, options: Options) -> None:
        settings = self._settings
        for name in list(settings.keys()):
            del settings[name]
        for name, value in options.items():
            settings[name] = value

    def _once(self, model: BlockData, call: Call) -> ModelSolution:
        self._set(call.options)
        solver = self._solver
        run = self._classic
        if isinstance(solver, new_style.SolverBase):
            run = self._new_style
        elif isinstance(solver, appsi.Solver):
            run = self._appsi
        condition, bound, load = run(model, call)
        condition = TerminationCondition.optimal if condition in _SOLVED else condition
        if load is not None:
            load()
        known = isinstance(bound, Real) and math.isfinite(bound) and not self.is_ipopt
        message = f"{self.name} ends with {condition}"
        return ModelSolution(
            condition, message, bound=bound if known else None, feasible=load is not None
        )

    def _classic(self, model: BlockData, call: Call) -> tuple[Any, Any, Any]:
        solver = self._solver
        keywords = {"timelimit": call.seconds, "logfile": call.logfile, "keepfiles": call.keepfiles}
        keywords = {name: value for name, value in keywords.items() if value}
        keywords |= {"tee": call.tee, "load_solutions": False}
        if isinstance(solver, PersistentSolver):
            solver.set_instance(model)
        try:
            if isinstance(solver, IPOPT):
                results = run_executable(solver, model, call.options, **keywords)
            else:
                results = solver.solve(model, options=dict(call.options), **keywords)
        except subprocess.TimeoutExpired:
            results = timed_out()
        condition = results.solver.termination_condition
        problem = results.problem
        senses = [each.sense for each in model.component_data_objects(pyo.Objective, active=True)]
        bound = problem.upper_bound if senses == [pyo.maximize] else problem.lower_bound
        load = partial(model.solutions.load_from, results) if condition in _SOLVED else None
        return condition, bound, load

    def _new_style(self, model: BlockData, call: Call) -> tuple[Any, Any, Any]:
        solver = self._solver
        settings = {"time_limit": call.seconds} if call.seconds else {}
        # Past any wrapper for the classic interface, which has neither log files nor incumbents.
        wrapped = isinstance(solver, new_style.LegacySolverWrapper)
        bare: Any = super(new_style.LegacySolverWrapper, solver) if wrapped else solver
        with open(call.logfile, "a") if call.logfile else nullcontext() as log:
            results = bare.solve(
                model,
                tee=[each for each in (call.tee and sys.stdout, log) if each],
                load_solutions=False,
                raise_exception_on_nonoptimal_result=False,
                **settings,
            )
        condition = legacy_termination_condition_map[results.termination_condition]
        found = results.solution_status.name in ("optimal", "feasible")
        return condition, results.objective_bound, self._loader(model, results, condition, found)

    def _appsi(self, model: BlockData, call: Call) -> tuple[Any, Any, Any]:
        solver = self._solver
        earlier = self._solver.config
        solver.config = earlier({"load_solution": False, "stream_solver": call.tee})
        solver.config.time_limit = call.seconds or earlier.time_limit
        wrapped = isinstance(solver, appsi.LegacySolverInterface)
        bare: Any = super(appsi.LegacySolverInterface, solver) if wrapped else solver
        try:
            results = bare.solve(model)
        finally:
            solver.config = earlier
        condition = appsi.legacy_termination_condition_map[results.termination_condition]
        found = results.best_feasible_objective is not None
        return (
            condition,
            results.best_objective_bound,
            self._loader(model, results, condition, found),
        )

    def _loader(
        self,
        model: BlockData,
        results: SolverResults,
        condition: TerminationCondition,
        feasible: bool,
    ) -> Any:
        def load() -> None:
            results.solution_loader.load_vars()
            for name, method in (("dual", "get_duals"), ("rc", "get_reduced_costs")):
                suffix = model.component(name)
                if (
                    isinstance(suffix, pyo.Suffix)
                    and suffix.import_enabled()
                    and condition in _SOLVED
                ):
                    suffix.update(getattr(results.solution_loader, method)())

        stopped = feasible and condition == TerminationCondition.maxTimeLimit and not self.is_ipopt
        return load if condition in _SOLVED or stopped else None


def solver_for_externals(name: str) -> PyomoSolver:
    if find_ipopt() is None:
        raise UnsupportedModelError(
            f"{external_error(name)} SolverFactory('sparsegrid') takes another as solver=."
        )
    return PyomoSolver(pyo.SolverFactory("sparsegrid.ipopt", backend="executable"))
