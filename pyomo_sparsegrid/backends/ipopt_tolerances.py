"""Ipopt's tolerances, set so that they do not hide the grid's accuracy."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.backends.embedded_ipopt import solve_program
from pyomo_sparsegrid.backends.option_values import Options, OptionValue, seconds_in
from pyomo_sparsegrid.expressions.point import nudged
from pyomo_sparsegrid.programs.program import Program
from pyomo_sparsegrid.programs.solution import NUMERICAL_TROUBLE, ProgramSolution, first_success
from pyomo_sparsegrid.quadrature.arrays import Array

Duals: TypeAlias = tuple[Array, Array]  # The rows' multipliers, and the bounds'.

_TOLERANCES = re.compile(
    r"(OF_)?(tol|acceptable_.*|.*_(inf|viol)_tol|bound_relax_factor|mu_(target|min)"
    r"|mip_(rel|abs)_gap|.*_tolerance)"
)
# Tight tolerances can stall on a flowsheet that the monotone barrier solves at once.
STALLED = (*NUMERICAL_TROUBLE, TerminationCondition.maxIterations)
_FIRST_PATIENCE = 100  # Iterations with tight tolerances, before the loose ones get their turn.
_PATIENCE = 500  # The same, once those have failed too.
_ON_A_RIDGE = 30  # Iterations. A solve that needs more only loses its multipliers by the restart.
_PUSHES = "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push"
_TIGHT: Options = {
    "tol": 1e-10,
    "mu_strategy": "adaptive",  # The monotone one lets scenarios block each other's steps.
    "bound_relax_factor": 0.0,
    "acceptable_tol": 1e-8,
    "acceptable_iter": 8,
    "acceptable_constr_viol_tol": 1e-6,
    "acceptable_compl_inf_tol": 1e-8,
    "acceptable_dual_inf_tol": 1.0,
}
_RELAXED = {"tol": 1e-9, "bound_relax_factor": 1e-10}  # A little room gives a set an interior.
_WHOLE_BARRIER = 1e-11  # What the barrier may leave in the objective, over all inequalities.
_LEAST_BARRIER = 1e-14  # For one inequality. Rounding keeps Ipopt from getting below it.


def _warm_start(push: float, iterations: int) -> dict[str, OptionValue]:
    """A warm start must stay at its bounds, which Ipopt would push it from."""
    pushes = {f"warm_start_{name}": push for name in _PUSHES}
    return {"warm_start_init_point": "yes", "max_iter": iterations, **pushes}


_NEARLY_OPTIMAL = _warm_start(1e-10, 10)
_PREDICTOR_CORRECTOR: Options = {
    "mu_oracle": "probing",
    "corrector_type": "affine",
    "min_refinement_steps": 0,
    "max_iter": 40,
}
# For a start that solves a like program. The adaptive barrier begins as small as that start allows.
# A relaxed bound of 1e-20 would let such a start cross zero, where a logarithm is undefined.
# Where such a start makes no headway, the program is more often infeasible than hard.
_FROM_NEARBY: Options = _warm_start(1e-8, 50) | {
    "mu_strategy": "adaptive",
    "bound_relax_factor": 0.0,
    "expect_infeasible_problem": "yes",
}
# The same without multipliers, as for a flowsheet that its author has initialised.
_FROM_VALUES: Options = dict.fromkeys(_PUSHES[:-1], 1e-8) | {
    "mu_init": 1e-4,
    "mu_strategy": "monotone",
    "bound_mult_init_method": "mu-based",
    "bound_relax_factor": 0.0,
    "max_iter": 80,
}


# Its equations must hold closely, but its optimality conditions are too degenerate for ten digits.
_FOR_A_FLOWSHEET = {
    "tol": 1e-8,
    "constr_viol_tol": 1e-9,
    "compl_inf_tol": 1e-7,
    "acceptable_tol": 1e-6,
    "acceptable_iter": 3,
    "acceptable_constr_viol_tol": 1e-9,
    "acceptable_compl_inf_tol": 1e-6,
}


def without_tolerances(options: Options) -> dict[str, OptionValue]:
    """Drop the options of Ipopt and HiGHS that can make a solve less accurate."""
    return {name: value for name, value in options.items() if not _TOLERANCES.fullmatch(name)}


def accurate_options(options: Options, inequalities: int) -> list[dict[str, OptionValue]]:
    """Return the options for a first try, and for a second after numerical trouble.

    The barrier leaves an error of its parameter for each inequality, so it must end small. Where
    rounding stops Ipopt short of that, it settles for what is by default its full accuracy.
    A feasible set with no interior needs its bounds relaxed: hence the second try.
    The user's `options` always win, and one who sets ``tol`` gets only that tolerance.
    """
    if "tol" in options:
        first = {"bound_relax_factor": 0.0, "mu_strategy": "adaptive", **options}
        return [first] if first == options else [first, dict(options)]
    gap = max(_WHOLE_BARRIER / max(inequalities, 1), _LEAST_BARRIER)
    return [{**_TIGHT, "compl_inf_tol": gap, **options}, {**_RELAXED, **options}]


def solve_accurately(
    program: Program,
    options: Options,
    tee: bool = False,
    scales: tuple[Array, Array] | None = None,
    duals: Duals | None = None,
) -> ProgramSolution:
    deadline = Deadline(seconds_in(options, "max_wall_time"))  # For both tries together.

    def solve(own: Options) -> ProgramSolution:
        left = deadline.as_option("max_wall_time")
        return solve_program(program, {**own, **left}, tee, scales, duals)

    if "max_iter" in options or "tol" in options:
        return first_success(_options_for(program, options), solve)
    tight, relaxed = _options_for(program, options)
    first = solve({"max_iter": _FIRST_PATIENCE, **tight})
    if first.condition not in STALLED:
        return first
    is_cut_short = first.condition == TerminationCondition.maxIterations
    second = solve(relaxed)
    if second.solved and is_cut_short:
        near = replace(program, start=second.z)
        multipliers = second.multipliers, second.bound_multipliers
        own: Options = {**options, **deadline.as_option("max_wall_time")}
        return warm if (warm := solve_warm(near, own, tee, scales, multipliers)).solved else second
    if second.solved or deadline.late():
        return second
    return solve({"max_iter": _PATIENCE, **tight}) if is_cut_short else first


def solve_from_cold(
    program: Program, options: Options, tee: bool, scales: tuple[Array, Array] | None
) -> ProgramSolution:
    """Solve from a start that may lie on a ridge, such as a variable at zero that is squared.

    Ipopt never leaves a ridge. It damps every step for the negative curvature, and so crawls.
    """
    deadline = Deadline(seconds_in(options, "max_wall_time"))
    with np.errstate(all="ignore"):
        slopes = abs(program.jacobian(program.start)).sum(axis=0)
    still = program.nonlinear_columns() & (slopes == 0)
    if "max_iter" in options or not still.any():
        return solve_accurately(program, options, tee, scales)
    first = solve_accurately(program, {**options, "max_iter": _ON_A_RIDGE}, tee, scales)
    if first.condition != TerminationCondition.maxIterations:
        return first
    start = np.where(still & (first.z == program.start), nudged(first.z, 1), first.z)
    left = deadline.as_option("max_wall_time")
    return solve_accurately(replace(program, start=start), {**options, **left}, tee, scales)


def solve_warm(
    program: Program,
    options: Options,
    tee: bool,
    scales: tuple[Array, Array] | None,
    duals: Duals,
) -> ProgramSolution:
    """Try a few iterations from a point and multipliers that are nearly optimal."""
    own = _NEARLY_OPTIMAL | _options_for(program, options)[0]
    return solve_program(program, own, tee, scales, duals)


def solve_by_predictor_corrector(
    program: Program, options: Options, scales: tuple[Array, Array] | None
) -> ProgramSolution:
    """Try a few of Mehrotra's (1992) steps, which suit a program that is nearly quadratic."""
    own = {**_PREDICTOR_CORRECTOR, **_options_for(program, options)[0]}
    return solve_program(program, own, False, scales)


def solve_from_nearby(
    program: Program,
    options: Options,
    scales: tuple[Array, Array] | None,
    duals: Duals | None,
) -> ProgramSolution:
    """Solve from the solution of a like program, with its multipliers if they are known."""
    own = _options_for(program, options)[0] | _FOR_A_FLOWSHEET

    def solve(warm: Options, start: Array, duals: Duals | None) -> ProgramSolution:
        return solve_program(replace(program, start=start), {**own, **warm}, False, scales, duals)

    return warm_tries(solve, program.start, duals)


def warm_tries(
    solve: Callable[[Options, Array, Duals | None], ProgramSolution],
    start: Array,
    duals: Duals | None,
) -> ProgramSolution:
    """`solve` takes options, a start and its multipliers.

    A warm start often stalls beside the solution with its barrier too small. A second one from
    there then ends in a few iterations.
    """
    first = solve(_FROM_VALUES if duals is None else _FROM_NEARBY, start, duals)
    if first.condition != TerminationCondition.maxIterations:
        return first
    return solve(_FROM_NEARBY, first.z, (first.multipliers, first.bound_multipliers))


def _options_for(program: Program, options: Options) -> list[dict[str, OptionValue]]:
    bounds = np.isfinite([program.lower, program.upper]).sum()
    inequalities = int(bounds + (program.row_lower < program.row_upper).sum())
    # Minimum degree with dense rows set aside, since the first stage meets every scenario.
    return accurate_options({"mumps_pivot_order": 6, **options}, inequalities)
