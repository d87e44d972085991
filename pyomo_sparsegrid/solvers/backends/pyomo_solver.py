"""Call the Pyomo solver that the user chose."""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.solvers.backends.ipopt_tolerances import NUMERICAL_TROUBLE, accurate_options

_SOLVED = (
    TerminationCondition.optimal,
    TerminationCondition.locallyOptimal,
    TerminationCondition.globallyOptimal,
)


def as_solver(solver: Any) -> Any:
    if isinstance(solver, str):
        name, solver = solver, pyo.SolverFactory(solver)
        if not solver.available(exception_flag=False):
            raise SparseGridError(f"Solver '{name}' is not available. Install it, or name another.")
    elif solver is not None and not hasattr(solver, "solve"):
        raise SparseGridError(f"solver={solver!r} is no Pyomo solver. Give one, or its name.")
    return solver


def run_solver(
    solver: Any, model: Any, options: Mapping[str, Any], tee: bool, seconds: float | None = None
) -> tuple[Any, str]:
    """Solve with any Pyomo solver, load the solution if there is one, and return how it ended."""
    attempts = [dict(options)]
    if "ipopt" in str(solver.name):
        attempts = accurate_options({**dict(solver.options), **options}, model.nvariables())
    elif "highs" in str(solver.name):
        attempts = [{"mip_rel_gap": 1e-9, **dict(solver.options), **options}]
    limit = {} if seconds is None else {"timelimit": seconds}
    for attempt in attempts:
        results = solver.solve(model, options=attempt, tee=tee, load_solutions=False, **limit)
        condition = results.solver.termination_condition
        if condition in _SOLVED:
            model.solutions.load_from(results)
            return TerminationCondition.optimal, f"{solver.name}: {condition}"
        if condition not in NUMERICAL_TROUBLE:
            break
    return condition, f"{solver.name}: {condition}"
