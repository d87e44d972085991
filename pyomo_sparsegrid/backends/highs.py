"""Run HiGHS on arrays."""

import os
import time
from dataclasses import replace
from functools import cache

import highspy
import numpy as np
from pyomo.opt import TerminationCondition
from scipy import sparse

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.backends.embedded_ipopt import solve_program
from pyomo_sparsegrid.backends.hard_stop import Report
from pyomo_sparsegrid.backends.interrupts import kept_interrupts
from pyomo_sparsegrid.backends.option_values import Options, seconds_in
from pyomo_sparsegrid.backends.whole_numbers import (
    integrality_tolerance,
    is_harmless,
    leverage,
    with_whole_numbers,
)
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expressions.pyomo_types import Matrix
from pyomo_sparsegrid.programs.program import Program
from pyomo_sparsegrid.programs.solution import ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import Array

Status = highspy.HighsModelStatus
_SMALLEST_KEPT = 1e-12  # HiGHS drops smaller coefficients without a word, and can keep no smaller.
_LARGEST_COST = 1e6  # HiGHS's dual simplex fails on far larger ones.
_DUAL_ERROR = 4e-7  # What HiGHS's tolerance on reduced costs may leave in one scenario's cost.
_CONDITIONS = {
    Status.kOptimal: TerminationCondition.optimal,
    Status.kInfeasible: TerminationCondition.infeasible,
    Status.kUnbounded: TerminationCondition.unbounded,
    Status.kUnboundedOrInfeasible: TerminationCondition.infeasibleOrUnbounded,
    Status.kTimeLimit: TerminationCondition.maxTimeLimit,
    Status.kInterrupt: TerminationCondition.maxTimeLimit,  # Ctrl-C has ended the time.
    Status.kIterationLimit: TerminationCondition.maxIterations,
    Status.kSolutionLimit: TerminationCondition.maxEvaluations,
}
# HiGHS's own, of 1e-4 and 1e-6, would hide a rule's sixth digit.
_EXACT_GAPS = {"mip_rel_gap": 1e-9, "mip_abs_gap": 1e-10}


@cache
def is_highs_option(name: str) -> bool:
    return bool(new_highs({}).getOptionType(name)[0] == highspy.HighsStatus.kOk)


def new_highs(options: Options, tee: bool = False) -> highspy.Highs:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", tee or "log_file" in options)
    own = {"log_to_console": tee, **_EXACT_GAPS}
    for name, value in {**own, "small_matrix_value": _SMALLEST_KEPT, **options}.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise SparseGridError(
                f"HiGHS rejects the option {name}={value!r}. Check it against HiGHS's "
                "documentation."
            )
    return highs


def load_program(
    highs: highspy.Highs,
    cost: Array,
    matrix: Matrix,
    bounds: tuple[Array, Array],
    rows: tuple[Array, Array],
    integer: Array | None = None,
) -> None:
    matrix = sparse.csr_array(matrix)
    kinds = np.zeros(len(cost), np.int32) if integer is None else integer.astype(np.int32)
    arrays = (np.ascontiguousarray(each, float) for each in (cost, *bounds, *rows))
    indices = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
    sizes = matrix.shape[1], matrix.shape[0], matrix.nnz
    rowwise = int(highspy.MatrixFormat.kRowwise)
    minimise = int(highspy.ObjSense.kMinimize)
    highs.passModel(*sizes, rowwise, minimise, 0.0, *arrays, *indices, matrix.data, kinds)


def release_threads() -> None:
    """End HiGHS's pool of threads, which the next run starts again.

    All users of HiGHS in a thread share one pool, whose size the first one fixes. A run that asks
    for another size fails, and a fork that inherits the pool waits for threads that it lacks.
    """
    highspy.Highs.resetGlobalScheduler(True)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=release_threads)


def _run(highs: highspy.Highs) -> None:
    if highs.run() == highspy.HighsStatus.kError and highs.getOptionValue("threads")[1]:
        release_threads()
        highs.run()


def _run_afresh(highs: highspy.Highs) -> None:
    """HiGHS keeps a program's first scaling, which stops suiting it as cuts come and go."""
    _, scaling = highs.getOptionValue("simplex_scale_strategy")
    for strategy in dict.fromkeys([scaling, 0]):
        highs.setOptionValue("simplex_scale_strategy", strategy)
        highs.passModel(highs.getLp())
        _run(highs)
        if highs.getModelStatus() != Status.kUnknown:
            break
    highs.setOptionValue("simplex_scale_strategy", scaling)


def run_highs(highs: highspy.Highs) -> highspy.HighsModelStatus:
    """Solve, and return Pyomo's termination condition. Presolve may not say which failure it is."""
    start = time.monotonic()
    _run(highs)
    if highs.getModelStatus() not in (Status.kOptimal, Status.kTimeLimit, Status.kInterrupt):
        _, presolve = highs.getOptionValue("presolve")
        if highs.getModelStatus() != Status.kInfeasible or presolve != "off":
            _, limit = highs.getOptionValue("time_limit")
            # A search over integers starts HiGHS's clock again, where the simplex method does not.
            spent = (time.monotonic() - start) * (highs.getInfo().mip_node_count >= 0)
            highs.clearSolver()
            highs.setOptionValue("presolve", "off")
            highs.setOptionValue("time_limit", max(limit - spent, 0.0))
            _run(highs)
            highs.setOptionValue("presolve", presolve)
            highs.setOptionValue("time_limit", limit)
    if highs.getModelStatus() == Status.kUnknown:
        _run_afresh(highs)
    return _CONDITIONS.get(highs.getModelStatus(), TerminationCondition.internalSolverError)


def solution_of_highs(highs: highspy.Highs, integer: bool) -> ProgramSolution:
    """Solve, in a way that Ctrl-C can stop. A program with integers has no multipliers."""
    deadline = Deadline(None)
    with kept_interrupts(defer=True) as interrupts:

        def look(event: "highspy.HighsCallbackEvent") -> None:
            if interrupts or deadline.interrupted:
                event.interrupt()

        hooks = highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt
        hooks = hooks[2 if highs.getNumNz() < 100_000 else 0 :]
        for hook in hooks:
            hook.subscribe(look)
        condition = run_highs(highs)
        for hook in hooks:
            hook.clear()
    solution = highs.getSolution()
    info = highs.getInfo()
    solved = condition == TerminationCondition.optimal
    objective = info.objective_function_value
    z, rows, bounds = (
        np.zeros(n) for n in (highs.getNumCol(), highs.getNumRow(), highs.getNumCol())
    )
    if solution.value_valid:
        z = np.array(solution.col_value)
    if solution.dual_valid and not integer:
        rows = -np.array(solution.row_dual)
        bounds = -np.array(solution.col_dual)
    stopped = condition not in (
        TerminationCondition.unbounded,
        TerminationCondition.infeasibleOrUnbounded,
    )
    return ProgramSolution(
        condition,
        f"HiGHS ends with {highs.modelStatusToString(highs.getModelStatus()).lower()}",
        *(z, rows, bounds, objective, max(info.simplex_iteration_count, 0)),
        bound=info.mip_dual_bound if integer else objective if solved else -np.inf,
        feasible=stopped and info.primal_solution_status == highspy.kSolutionStatusFeasible,
    )


def matrix_and_constants(program: Program) -> tuple[sparse.csr_array, Array]:
    """Return the matrix and the constants of a program that is linear."""
    zero = np.zeros(len(program.start))
    matrix = sparse.csr_array(program.jacobian(zero))
    constant = program.values(zero)
    if not (np.isfinite(matrix.data).all() and np.isfinite(constant).all()):
        raise SparseGridError("A coefficient of the model is NaN or infinite. Check its data.")
    return matrix, constant


def solve_linear(
    program: Program,
    options: Options,
    tee: bool,
    scale: float,
    report: Report | None = None,
) -> ProgramSolution:
    """Solve a linear `program`. `scale` multiplies the objective: weights make its terms tiny.

    With integers, `report` gets each better plan, as the ending of a solve that is out of time.
    """
    if not len(program.start):
        return solve_program(program, {})
    (matrix, constant) = matrix_and_constants(program)
    integer = program.integer
    cost = matrix[:1].toarray()[0]
    matrix = matrix[1:]
    largest = abs(cost).max() or 1
    if integer.any():  # HiGHS's search is more erratic on large costs, so scale only for the gap.
        gap = max(float(options.get("mip_rel_gap", 0)), _DUAL_ERROR)
        # Its pruning has an absolute tolerance, so costs must not all be small either.
        scale = max(scale * _DUAL_ERROR / gap, 1, 1 / largest)
    scale = float(min(scale, max(_LARGEST_COST / largest, 1)))
    lifts = _lifts(matrix)
    matrix.data *= lifts.repeat(np.diff(matrix.indptr))
    rows = lifts * (program.row_lower - constant)[1:], lifts * (program.row_upper - constant)[1:]
    levers = leverage(matrix, integer)
    deadline = Deadline(seconds_in(options, "time_limit"))

    def unscaled(found: ProgramSolution) -> ProgramSolution:
        return replace(
            found,
            multipliers=np.append(1.0, found.multipliers * lifts / scale),
            bound_multipliers=found.bound_multipliers / scale,
            objective=found.objective / scale,
            bound=found.bound / scale,
        )

    def improved(event: "highspy.HighsCallbackEvent") -> None:
        found = _plan_so_far(event.data_out, len(lifts))
        whole = np.where(integer, np.round(found.z), found.z)
        if report is not None and is_harmless(whole - found.z, levers):
            report(unscaled(replace(found, z=whole)))

    def solve(lower: Array, upper: Array) -> ProgramSolution:
        left = deadline.as_option("time_limit")
        tolerance = {"mip_feasibility_tolerance": integrality_tolerance(levers)}
        highs = new_highs({**tolerance, **options, **left}, tee)
        load_program(highs, scale * cost, matrix, (lower, upper), rows, integer)
        highs.changeObjectiveOffset(scale * constant[0])
        if report is not None and lower is program.lower:  # A branch's bound is not the whole's.
            highs.cbMipImprovingSolution.subscribe(improved)
        return solution_of_highs(highs, bool(integer.any()))

    bounds = program.lower, program.upper
    return unscaled(
        with_whole_numbers(solve, bounds, levers, integer) if integer.any() else solve(*bounds)
    )


def _plan_so_far(data: "highspy.cb.HighsCallbackOutput", rows: int) -> ProgramSolution:
    z = np.array(data.mip_solution)
    return ProgramSolution(
        TerminationCondition.maxTimeLimit,
        "The time limit is reached",
        *(z, np.zeros(rows), np.zeros(len(z)), data.objective_function_value),
        bound=data.mip_dual_bound,
        feasible=True,
    )


def _lifts(matrix: sparse.csr_array) -> Array:
    """Return a factor for each row. One on a statistic has only the scenarios' small weights."""
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, np.arange(len(largest)).repeat(np.diff(matrix.indptr)), abs(matrix.data))
    small = (largest > 0) & (largest < 2**-6)
    return np.asarray(2 ** -np.round(np.log2(np.where(small, largest, 1))))
