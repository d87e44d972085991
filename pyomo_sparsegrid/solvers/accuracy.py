"""Ipopt's tolerances, set so that they do not hide the grid's accuracy."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.solvers.embedded import Outcome, solve_program
from pyomo_sparsegrid.solvers.program import Program

_NUMERICAL_TROUBLE = (
    TerminationCondition.internalSolverError,
    TerminationCondition.minStepLength,
    TerminationCondition.infeasible,
)


def tight_options(inequalities: int) -> dict[str, Any]:
    """The barrier leaves an error of its parameter for each inequality, so it must end small.

    Where rounding stops Ipopt short of this, it settles for what is by default its full accuracy.
    """
    return {
        "tol": 1e-10,
        "compl_inf_tol": max(1e-11 / max(inequalities, 1), 1e-14),
        "bound_relax_factor": 0.0,
        "acceptable_tol": 1e-8,
        "acceptable_iter": 8,
        "acceptable_constr_viol_tol": 1e-6,
        "acceptable_compl_inf_tol": 1e-8,
        "acceptable_dual_inf_tol": 1.0,
    }


def solve_accurately(
    program: Program,
    options: Mapping[str, Any],
    tee: bool = False,
    scales: tuple[Array, Array] | None = None,
) -> Outcome:
    """Solve with tight tolerances, unless the user's `options` say otherwise.

    A feasible set with no interior needs its bounds relaxed, so a failure gets a second try.
    """
    bounds = np.isfinite([program.lower, program.upper]).sum()
    tight = tight_options(int(bounds + (program.row_lower < program.row_upper).sum()))
    # Approximate minimum degree with dense rows set aside: the first stage meets every scenario.
    tight["mumps_pivot_order"] = 6
    outcome = solve_program(program, tight | dict(options), tee, scales)
    if outcome.condition in _NUMERICAL_TROUBLE:
        relaxed = {"tol": 1e-9, "bound_relax_factor": 1e-10, "mu_strategy": "adaptive"}
        second = solve_program(program, relaxed | dict(options), tee, scales)
        return second if second.solved else outcome
    return outcome
