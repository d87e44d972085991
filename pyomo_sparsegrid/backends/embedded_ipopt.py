"""Run the Ipopt inside the CasADi wheel on a `Program`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike
from pyomo.opt import SolverResults, TerminationCondition
from scipy import sparse

from pyomo_sparsegrid.backends.interrupts import kept_interrupts
from pyomo_sparsegrid.backends.option_values import Options
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expressions.pyomo_types import Matrix
from pyomo_sparsegrid.programs.program import Program
from pyomo_sparsegrid.programs.solution import ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import Array

_CONDITIONS = {
    "Solve_Succeeded": TerminationCondition.optimal,
    "Solved_To_Acceptable_Level": TerminationCondition.optimal,
    "Feasible_Point_Found": TerminationCondition.optimal,
    "Infeasible_Problem_Detected": TerminationCondition.infeasible,
    "Diverging_Iterates": TerminationCondition.unbounded,
    "Maximum_Iterations_Exceeded": TerminationCondition.maxIterations,
    "Maximum_CpuTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Maximum_WallTime_Exceeded": TerminationCondition.maxTimeLimit,
    "Search_Direction_Becomes_Too_Small": TerminationCondition.minStepLength,
}
# Ipopt does not start on more equations than variables, whether or not they can all hold.
TOO_MANY_EQUATIONS = "Ipopt ends with not enough degrees of freedom"
_FEASIBLE = 1e-8  # Ipopt's own default tolerance.


class _Pattern:
    """Ipopt's entries of a matrix. SciPy's products drop zeros, and Ipopt needs them in place.

    `pattern` has the matrix's `rows`. `left` and `right` scale all its rows and its columns.
    """

    def __init__(self, pattern: Matrix, rows: Array, left: Array, right: Array) -> None:
        pattern = sparse.csc_array(pattern)
        pattern.sum_duplicates()
        self.sparsity = casadi.Sparsity(
            *pattern.shape, pattern.indptr.tolist(), pattern.indices.tolist()
        )
        columns = np.repeat(np.arange(len(right)), np.diff(pattern.indptr))
        self._keys = rows[pattern.indices].astype(np.int64) * len(right) + columns
        self._factors = left[rows[pattern.indices]] * right[columns]
        self._layout = b""
        self._places = np.zeros(0, int)

    def entries(self, matrix: Matrix) -> Array:
        if not sparse.issparse(matrix):
            return np.asarray(matrix.ravel()[self._keys] * self._factors)
        matrix.sum_duplicates()
        if (layout := matrix.indptr.tobytes() + matrix.indices.tobytes()) != self._layout:
            firsts = np.arange(matrix.shape[0], dtype=np.int64) * matrix.shape[1]
            keys = np.repeat(firsts, np.diff(matrix.indptr)) + matrix.indices
            places = np.searchsorted(keys, self._keys)
            self._places = np.where(np.append(keys, -1)[places] == self._keys, places, -1)
            self._layout = layout
        return np.asarray(np.append(matrix.data, 0)[self._places] * self._factors)


class _Callback(casadi.Callback):
    """A Python function that CasADi calls. Exceptions cannot cross Ipopt, so they are kept."""

    def __init__(
        self,
        inputs: Sequence[int],
        outputs: Sequence[casadi.Sparsity],
        function: Callable[..., Sequence[Any]],
        failures: list[BaseException],
    ) -> None:
        super().__init__()
        self._inputs = inputs
        self._outputs = outputs
        self._function = function
        self._failures = failures
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, i: int) -> casadi.Sparsity:
        return (
            casadi.Sparsity.dense(self._inputs[i], 1) if self._inputs[i] else casadi.Sparsity(0, 0)
        )

    def get_sparsity_out(self, i: int) -> casadi.Sparsity:
        shape = self._outputs[i]
        return casadi.Sparsity.dense(shape, 1) if isinstance(shape, int) else shape

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: SolverResults) -> int:
        try:
            arrays = [np.frombuffer(each) if each else np.zeros(0) for each in arguments]
            with np.errstate(all="ignore"):
                for buffer, values in zip(results, self._function(*arrays), strict=True):
                    if buffer:
                        np.frombuffer(buffer)[:] = values
        except BaseException as error:
            self._failures.append(error)
            return 1
        return 0


def stopping_callback(
    n: int, m: int, parameters: int, is_over: Callable[[], bool]
) -> casadi.Callback:
    """Return an ``iteration_callback``, for a program of that size, which ends Ipopt's solve."""
    return _Callback([n, 1, m, n, m, parameters], [1], lambda *_: [is_over()], [])


class _Evaluator:
    """The program in scaled variables and rows, without the rows that no variable enters."""

    def __init__(self, program: Program, scales: tuple[Array, Array] | None) -> None:
        self.program = program
        self._small = program.is_small
        jacobian, hessian = program.patterns()
        self.live = 1 + np.flatnonzero(np.diff(sparse.csr_array(jacobian).indptr)[1:])
        count = len(program.start)
        self.z_scale: Array
        self.row_scale: Array
        self.z_scale, self.row_scale = scales or (np.ones(count), np.ones(len(program.rows)))
        sizes = 1 / self.z_scale
        self.jacobian_pattern = _Pattern(jacobian[self.live], self.live, self.row_scale, sizes)
        self.hessian_pattern = _Pattern(sparse.triu(hessian), np.arange(count), sizes, sizes)
        self._cache: dict[str, tuple[Array, Any]] = {}

    def _cached(self, name: str, x: Array) -> Any:
        if name not in self._cache or not np.array_equal(x, self._cache[name][0]):
            function = getattr(self.program, name)
            z = x / self.z_scale
            found = function(z) if name == "values" else self._derivative(function, z)
            self._cache[name] = x.copy(), found
        return self._cache[name][1]

    def _derivative(self, function: Callable[..., Any], *arguments: Array) -> Any:
        """A dense product would spread an infinite entry that the sparse one never reads."""
        if self._small and np.isfinite(found := function(*arguments, dense=True)).all():
            return found
        return function(*arguments).tocsr()

    def objective(self, x: Array, _: Array) -> list[ArrayLike]:
        return [self._cached("values", x)[0] * self.row_scale[0]]

    def constraints(self, x: Array, _: Array) -> list[ArrayLike]:
        return [(self._cached("values", x) * self.row_scale)[self.live]]

    def gradient(self, x: Array, _: Array) -> list[ArrayLike]:
        jacobian = self._cached("jacobian", x)
        if sparse.issparse(jacobian):
            top = slice(jacobian.indptr[1])
            gradient = np.bincount(jacobian.indices[top], jacobian.data[top], len(x))
        else:
            gradient = jacobian[0]
        return [*self.objective(x, _), gradient * self.row_scale[0] / self.z_scale]

    def jacobian(self, x: Array, _: Array) -> list[ArrayLike]:
        entries = self.jacobian_pattern.entries(self._cached("jacobian", x))
        return [*self.constraints(x, _), entries]

    def hessian(self, x: Array, _: Array, weight: Array, multipliers: Array) -> list[ArrayLike]:
        point = x / self.z_scale, self.multipliers(weight[0], multipliers)
        return [self.hessian_pattern.entries(self._derivative(self.program.hessian, *point))]

    def multipliers(self, weight: float, live: Array) -> Array:
        multipliers = np.zeros(len(self.row_scale))
        multipliers[0] = weight
        multipliers[self.live] = live
        return multipliers * self.row_scale


def solve_program(
    program: Program,
    options: Options,
    tee: bool = False,
    scales: tuple[Array, Array] | None = None,
    duals: tuple[Array, Array] | None = None,
) -> ProgramSolution:
    """Solve from `program.start`. `scales` are the variables' and the rows' scaling factors.

    `duals` are starting multipliers for the rows and the bounds.
    """
    evaluator = _Evaluator(program, scales)
    n = len(program.start)
    m = len(evaluator.live)
    live = evaluator.live
    if (trivial := _decide_without_ipopt(program, live)) is not None:
        return trivial
    failures: list[BaseException] = []
    interrupts: list[list[BaseException]] = [failures]
    callbacks: dict[str, tuple[list[int], list[Any], Callable[..., Any]]] = {
        "f": ([n, 0], [1], evaluator.objective),
        "g": ([n, 0], [m], evaluator.constraints),
        "grad_f": ([n, 0], [1, n], evaluator.gradient),
        "jac_g": ([n, 0], [m, evaluator.jacobian_pattern.sparsity], evaluator.jacobian),
        "hess_lag": ([n, 0, 1, m], [evaluator.hessian_pattern.sparsity], evaluator.hessian),
    }
    functions = {name: _Callback(*spec, failures) for name, spec in callbacks.items()}
    x = casadi.MX.sym("x", n)
    nothing = casadi.MX(0, 0)
    problem = {"x": x, "f": functions["f"](x, nothing), "g": functions["g"](x, nothing)}
    settings = {name: each for name, each in functions.items() if name not in problem}
    settings["iteration_callback"] = stopping_callback(n, m, 0, lambda: any(interrupts))
    z_scale = evaluator.z_scale
    row_scale = evaluator.row_scale
    arguments = {
        "x0": program.start * z_scale,
        "lbx": program.lower * z_scale,
        "ubx": program.upper * z_scale,
        "lbg": (program.row_lower * row_scale)[live],
        "ubg": (program.row_upper * row_scale)[live],
    }
    if duals is not None:
        arguments["lam_g0"] = (duals[0] / row_scale)[live] * row_scale[0]
        arguments["lam_x0"] = duals[1] / z_scale * row_scale[0]
    solver = make_ipopt(problem, options, tee, settings)
    with kept_interrupts(defer=True) as kept:
        interrupts.append(kept)
        found = call_ipopt(solver, arguments)
    if failures:
        raise failures[0]
    return replace(
        found,
        # With more equations than free variables, Ipopt lets the fixed ones move a little.
        z=np.where(program.lower == program.upper, program.lower, found.z / z_scale),
        multipliers=evaluator.multipliers(1, found.multipliers) / row_scale[0],
        bound_multipliers=found.bound_multipliers * z_scale / row_scale[0],
        objective=found.objective / row_scale[0],
    )


def make_ipopt(
    problem: Mapping[str, casadi.SX | casadi.MX], options: Options, tee: bool, settings: Any = None
) -> casadi.Function:
    own = {name.removeprefix("OF_"): value for name, value in options.items()}
    for name in ("halt_on_ampl_error", "wantsol"):  # Options of the NL reader, not of Ipopt.
        own.pop(name, None)
    settings = {
        **(settings or {}),
        **dict.fromkeys(("print_time", "calc_lam_p", "show_eval_warnings", "error_on_fail"), False),
        "no_nlp_grad": True,
        "inputs_check": False,
        "ipopt": {"sb": "yes", **own, **({} if tee else {"print_level": 0})},
    }
    try:
        with kept_interrupts(defer=True):
            return casadi.nlpsol("ipopt", "ipopt", problem, settings)
    except RuntimeError as error:
        raise SparseGridError(
            f"Ipopt rejects its options {dict(options)}: {str(error).splitlines()[-1]}. Check each "
            "name and value against Ipopt's documentation."
        ) from None


def call_ipopt(solver: casadi.Function, arguments: Mapping[str, ArrayLike]) -> ProgramSolution:
    found = {name: value.full().ravel() for name, value in solver(**arguments).items()}
    stats = solver.stats()
    return ProgramSolution(
        _CONDITIONS.get(stats["return_status"], TerminationCondition.internalSolverError),
        f"Ipopt ends with {stats['return_status'].replace('_', ' ').lower()}",
        found["x"],
        found["lam_g"],
        found["lam_x"],
        float(found["f"][0]),
        stats.get("iter_count", 0),
    )


def _decide_without_ipopt(program: Program, live: Array) -> ProgramSolution | None:
    """Settle crossed bounds, constant rows that fail, and programs with no variable."""
    with np.errstate(all="ignore"):
        values = program.values(program.start)
        excess = np.delete(
            np.maximum(program.row_lower - values, values - program.row_upper), [0, *live]
        )
    crossed = (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any()
    if crossed or not (excess <= _FEASIBLE).all():
        condition = TerminationCondition.infeasible
        message = "A bound or a constant constraint fails"
    elif not len(program.start):
        condition = TerminationCondition.optimal
        message = "The model has no free variable"
    else:
        return None
    multipliers = np.eye(1, len(values))[0]
    return ProgramSolution(
        condition, message, program.start, multipliers, 0 * program.start, values[0]
    )
