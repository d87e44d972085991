"""The first stage with cuts: a linear program that HiGHS keeps warm, or a program for Ipopt."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_sparsegrid.backends.highs import (
    load_program,
    matrix_and_constants,
    new_highs,
    solution_of_highs,
)
from pyomo_sparsegrid.backends.ipopt_tolerances import solve_accurately, without_tolerances
from pyomo_sparsegrid.expressions.pyomo_types import Matrix
from pyomo_sparsegrid.methods.method import BreakdownError
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.programs.program import Program, resized
from pyomo_sparsegrid.programs.solution import ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import Array

_OLDEST = 20  # Solves in which a cut may be slack before it is dropped.
IPOPT_CUTS = 2048  # Ipopt's program cannot grow, so it has room for so many from the start.
_LEAST_PRICE = 1e-9  # A cut with a smaller multiplier is slack.
_LEAST_BARRIER_PRICE = 1e-6  # Of the largest. Ipopt's barrier leaves slack cuts a small multiplier.
_LEAST_SLOPE = 1e-9  # Smaller coefficients of a cut are noise, and make the simplex method fail.


class CutPool:
    """Cuts are ``matrix @ z >= floor``. `program` has bounds on its rows that apply as well."""

    def __init__(self, program: Program, problem: Problem) -> None:
        self.program = program
        self._problem = problem
        self._ages = np.zeros(0)

    @property
    def count(self) -> int:
        return len(self._ages)

    def add(self, matrix: Matrix, floor: Array, lasting: bool = False) -> None:
        self._ages = np.append(self._ages, np.full(len(floor), -np.inf if lasting else 0.0))
        self._add(sparse.csr_array(matrix), floor)

    def prune(self) -> None:
        old = np.flatnonzero(self._ages > _OLDEST)
        if len(old):
            self._drop(old)
            self._ages = np.delete(self._ages, old)

    def solve(self, cost: Array, lower: Array, upper: Array) -> ProgramSolution:
        """Minimise the linear `cost` plus the objective's nonlinear terms, within these bounds."""
        minimum, prices = self._solve(cost, lower, upper)
        if minimum.solved:
            self._ages = np.where(
                abs(prices) > _LEAST_PRICE, np.minimum(self._ages, 0), self._ages + 1
            )
        return minimum

    def _add(self, matrix: sparse.csr_array, floor: Array) -> None:
        raise NotImplementedError

    def _drop(self, cuts: Array) -> None:
        raise NotImplementedError

    def _solve(self, cost: Array, lower: Array, upper: Array) -> tuple[ProgramSolution, Array]:
        raise NotImplementedError


class LinearPool(CutPool):
    def __init__(self, program: Program, problem: Problem) -> None:
        super().__init__(program, problem)
        matrix, constant = matrix_and_constants(program)
        own = {"simplex_dual_edge_weight_strategy": 1, "small_matrix_value": _LEAST_SLOPE}
        self._highs = new_highs({**own, **problem.context.options})
        self._limited = "simplex_iteration_limit" in problem.context.options
        rows = (program.row_lower - constant)[1:], (program.row_upper - constant)[1:]
        load_program(
            self._highs, 0 * program.start, matrix[1:], (program.lower, program.upper), rows
        )
        self._height = len(constant) - 1
        self._all = np.arange(len(program.start), dtype=np.int32)

    def _add(self, matrix: sparse.csr_array, floor: Array) -> None:
        indices = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        self._highs.addRows(
            len(floor), floor, np.full(len(floor), np.inf), matrix.nnz, *indices, matrix.data
        )

    def _drop(self, cuts: Array) -> None:
        self._highs.deleteRows(len(cuts), (self._height + cuts).astype(np.int32))

    def _solve(self, cost: Array, lower: Array, upper: Array) -> tuple[ProgramSolution, Array]:
        highs = self._highs
        count = len(cost)
        scale = 1 / (np.median(abs(cost[cost != 0])) if cost.any() else 1)
        highs.changeColsCost(count, self._all, scale * cost)
        highs.changeColsBounds(count, self._all, lower, upper)
        # On cuts of wildly different sizes, the simplex method can cycle.
        if not self._limited:
            highs.setOptionValue("simplex_iteration_limit", 20 * (count + highs.getNumRow()) + 1000)
        if (remaining := self._problem.deadline.remaining) is not None:
            highs.setOptionValue("time_limit", highs.getRunTime() + max(remaining, 1.0))
        found = solution_of_highs(highs, integer=False)
        minimum = replace(
            found,
            multipliers=np.append(1.0, found.multipliers[: self._height] / scale),
            bound_multipliers=found.bound_multipliers / scale,
            objective=found.objective / scale,
            bound=found.bound / scale,
        )
        return minimum, found.multipliers[self._height :]


class NonlinearPool(CutPool):
    """The cuts take the program's last `IPOPT_CUTS` rows. Its bounds hold if it is convex."""

    def __init__(self, program: Program, problem: Problem) -> None:
        super().__init__(program, problem)
        self._matrix = sparse.csr_array((0, len(program.start)))
        self._floor = np.zeros(0)
        self._start = program.start

    def _add(self, matrix: sparse.csr_array, floor: Array) -> None:
        self._matrix = sparse.vstack([self._matrix, matrix], format="csr")
        self._floor = np.append(self._floor, floor)
        if len(self._floor) > IPOPT_CUTS:
            raise BreakdownError("the cuts grow too many for Ipopt")

    def _drop(self, cuts: Array) -> None:
        kept = np.delete(np.arange(len(self._floor)), cuts)
        self._matrix = self._matrix[kept]
        self._floor = self._floor[kept]

    def _solve(self, cost: Array, lower: Array, upper: Array) -> tuple[ProgramSolution, Array]:
        program = self.program
        first = len(self.program.rows) - IPOPT_CUTS
        cuts = slice(first, first + len(self._floor))
        row_lower = program.row_lower.copy()
        row_lower[cuts] = self._floor
        parts = [sparse.csr_array(cost[None]), program.linear[1:first], self._matrix]
        own = replace(
            program,
            linear=resized(sparse.vstack(parts), program.linear.shape),
            constant=np.append(0.0, program.constant[1:]),
            row_lower=row_lower,
            lower=lower,
            upper=upper,
            start=np.clip(self._start, lower, upper),
        )
        minimum = solve_accurately(
            own, {"max_iter": 300, **without_tolerances(self._problem.ipopt_options())}
        )
        self._start = minimum.z if minimum.solved else self._start
        prices = minimum.multipliers[cuts]
        prices = np.where(abs(prices) > _LEAST_BARRIER_PRICE * abs(prices).max(initial=0), 1.0, 0.0)
        return replace(minimum, bound=minimum.objective if minimum.solved else -np.inf), prices
