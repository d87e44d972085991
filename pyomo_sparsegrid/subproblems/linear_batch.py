"""Run HiGHS on linear programs of one shape, each from the basis that it ended with before."""

from collections.abc import Callable, Sequence
from typing import Any

import highspy
import numpy as np
from pyomo.opt import TerminationCondition
from scipy import sparse

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.backends.highs import Status, load_program, new_highs, run_highs
from pyomo_sparsegrid.backends.option_values import OptionValue
from pyomo_sparsegrid.backends.whole_numbers import integrality_tolerance, leverage
from pyomo_sparsegrid.expressions.pyomo_types import Matrix
from pyomo_sparsegrid.programs.least_violation import LinearProgram, gaps_in, with_gaps
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.subproblems.engine import Request

_FEWEST_FOR_A_CENTRE = 16  # Scenarios. Fewer do not repay a solve at their mean, for its basis.
_VIOLATED = 1e-8  # A smaller total violation is within HiGHS's tolerances.
_OPTIONS: dict[str, OptionValue] = {"presolve": "off", "simplex_dual_edge_weight_strategy": 1}
# A small scenario is a few steps from the last, and the safeguards cost a quarter of its time.
# Without them the method may stall, so it gets a limit, and then runs again with them.
_QUICK = {
    "simplex_dual_edge_weight_strategy": 0,
    "simplex_scale_strategy": 0,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
    "simplex_iteration_limit": 4000,
}
_MOST_QUICK_ROWS = 1000  # A larger scenario needs HiGHS's scaling and perturbation.
# On a scenario of a few hundred variables, these heuristics cost more than the search.
_SMALL_MIP = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
}
_STATUSES = sorted(highspy.HighsBasisStatus.__members__.values(), key=int)


class Basis:
    """HiGHS's basis, which is written as bytes only to travel between processes."""

    def __init__(self, basis: highspy.HighsBasis) -> None:
        self._basis = basis

    def __reduce__(self) -> tuple[object, ...]:
        basis = self._basis
        if not isinstance(basis, tuple):
            basis = tuple(bytes(map(int, each)) for each in (basis.col_status, basis.row_status))
        return Basis, (basis,)

    def load(self, highs: highspy.Highs) -> None:
        basis = self._basis
        if isinstance(basis, tuple):
            columns, rows = ([_STATUSES[status] for status in each] for each in basis)
            basis = highspy.HighsBasis()
            basis.col_status = columns
            basis.row_status = rows
            basis.valid = True
            basis.alien = False
        highs.setBasis(basis)


class LinearBatch:
    """Bounds and duals are the rows', then the variables'. `entries` may be one for all.

    `blocks` makes a block diagonal matrix of some scenarios' entries. Only a batch that `diagnoses`
    measures a failure: otherwise the scenario's `shortfall` is NaN. If it also solves them one at
    a time, `basic` tells which rows and variables were basic in each.
    """

    def __init__(
        self,
        request: Request,
        blocks: Callable[[Array], sparse.csr_array],
        integer: Array,
        cost: Array,
        entries: Array,
        bounds: tuple[Array, Array],
        diagnoses: bool = True,
    ) -> None:
        self._diagnoses = diagnoses
        (lower, upper) = bounds
        self._deadline = Deadline(request.seconds)
        self._blocks = blocks
        self._integer = integer
        self._is_continuous = not integer.any()
        self._m = lower.shape[1] - cost.shape[1]
        self._cost = cost
        self._entries = entries
        self._lower = lower
        self._upper = upper
        self.y = np.zeros(cost.shape)
        self.duals = np.zeros(lower.shape)
        self.shortfall = np.zeros(len(cost))
        self.basic: list[Array] = []
        self._options = dict(request.options)
        if not self._is_continuous:
            levers = leverage(self._blocks(abs(entries).max(axis=0)), self._integer)
            own = {"mip_feasibility_tolerance": integrality_tolerance(levers), **_SMALL_MIP}
            self._options = (
                own | self._options | ({"time_limit": request.seconds} if request.seconds else {})
            )
        self._is_quick = self._m <= _MOST_QUICK_ROWS and self._is_continuous
        self._highs = self._new_highs()
        self._loaded = 0
        self._reduced_costs = False
        moves = ((lower != lower[0]) | (upper != upper[0])).any(axis=0)
        self._moves = moves[: self._m], moves[self._m :], (cost != cost[0]).any(axis=0)
        self._changes: list[Array] = []

    def _new_highs(self) -> highspy.Highs:
        own = _OPTIONS | (_QUICK if self._is_quick else {}) if self._is_continuous else {}
        return new_highs(own | self._options)

    def solve_all(self, stack: int, warm: Any, reduced_costs: bool) -> list[Basis | None]:
        self._reduced_costs = reduced_costs
        bases = list[Basis | None]()
        defined: Array = np.ones(len(self.y), bool)
        defined &= np.isfinite(self._cost).all(axis=1) & np.isfinite(self._entries).all(axis=1)
        defined &= (self._lower <= self._upper).all(axis=1)
        self.shortfall[~defined] = np.nan
        central = self._central_basis() if stack == 1 and not warm and defined.all() else None
        for i, first in enumerate(range(0, len(self.y), stack)):
            if self._deadline.late():
                break
            own = first + np.flatnonzero(defined[first : first + stack])
            basis = warm[i] if warm and i < len(warm) and len(own) == stack else None
            if len(own) and self._solve(own, basis or central):
                whole = len(own) == stack and self._is_continuous
                bases.append(Basis(self._highs.getBasis()) if whole else None)
                if whole and stack == 1 and self._diagnoses:
                    places = self._highs.getBasicVariables()[1]
                    self.basic.append(np.where(places < 0, -places - 1, places + self._m))
            else:
                bases.append(basis)
                self._sort_out(own)
        return bases

    def _central_basis(self) -> Basis | None:
        """A scenario is a quarter fewer steps from the mean one than from any other."""
        if not self._is_continuous or len(self.y) < _FEWEST_FOR_A_CENTRE:
            return None
        ends = [each.mean(axis=0) for each in (self._lower, self._upper)]
        bounds, rows = ((ends[0][p], ends[1][p]) for p in (slice(self._m, None), slice(self._m)))
        matrix = self._blocks(self._entries.mean(axis=0))
        load_program(self._highs, self._cost.mean(axis=0), matrix, bounds, rows)
        is_solved = run_highs(self._highs) == TerminationCondition.optimal
        return Basis(self._highs.getBasis()) if is_solved else None

    def matrix(self, own: Array) -> Matrix:
        return self._blocks(self._entries[own if len(self._entries) > 1 else 0 * own])

    def _bounds(self, own: Array) -> list[tuple[Array, Array]]:
        parts = slice(self._m, None), slice(self._m)
        return [(self._lower[own, p].ravel(), self._upper[own, p].ravel()) for p in parts]

    def _solve(self, own: Array, basis: Basis | None = None) -> bool:
        highs = self._highs
        cost = self._cost[own].ravel()
        (bounds, rows) = self._bounds(own)
        if self._loaded != len(own) or len(self._entries) > 1:
            integer = np.tile(self._integer, len(own))
            basis = basis or (Basis(highs.getBasis()) if self._loaded == len(own) else None)
            load_program(highs, cost, self.matrix(own), bounds, rows, integer)
            self._changes = [
                np.flatnonzero(np.tile(each, len(own))).astype(np.int32) for each in self._moves
            ]
            self._loaded = len(own)
        else:
            changes: list[Any] = [
                highs.changeRowsBounds,
                highs.changeColsBounds,
                highs.changeColsCost,
            ]
            tables: list[Sequence[Array]] = [rows, bounds, [cost]]
            for change, moved, arrays in zip(changes, self._changes, tables, strict=True):
                if len(moved):
                    change(len(moved), moved, *(each[moved] for each in arrays))
        if basis is not None and self._is_continuous:
            basis.load(highs)
        if (condition := run_highs(highs)) == TerminationCondition.optimal:
            self._read(highs, own)
            return True
        if not self._is_quick or condition == TerminationCondition.infeasible:
            return False
        self._is_quick = False
        self._highs = self._new_highs()
        self._loaded = 0
        return self._solve(own)

    def _read(self, highs: highspy.Highs, own: Array) -> None:
        solution = highs.getSolution()
        width = self._cost.shape[1]
        self.y[own] = _by_scenario(solution.col_value, len(own), width)
        if solution.dual_valid:
            self.duals[own, : self._m] = _by_scenario(solution.row_dual, len(own), self._m)
            if self._reduced_costs:
                self.duals[own, self._m :] = _by_scenario(solution.col_dual, len(own), width)

    def _sort_out(self, own: Array) -> None:
        """Find the scenarios that fail, by their least violation, and solve the others."""
        if not (len(own) and self._diagnoses):
            self.shortfall[own] = np.nan
            return
        highs = new_highs(self._options)
        bounds, rows = self._bounds(own)
        size = len(bounds[0])
        integer = np.tile(self._integer, len(own))
        program = LinearProgram(np.zeros(size), self.matrix(own), bounds, rows, integer)
        load_program(highs, *with_gaps(program, np.arange(len(own) * self._m)))
        if run_highs(highs) != TerminationCondition.optimal:
            self.shortfall[own] = np.nan
            return
        self._read(highs, own)
        gaps = gaps_in(np.array(highs.getSolution().col_value), size)
        least = gaps.reshape(len(own), -1).sum(axis=1)
        failing = least > _VIOLATED
        self.shortfall[own[failing]] = least[failing]
        rest = own[~failing]
        if len(rest) and not (failing.any() and self._solve(rest)):
            for k in rest[:, None]:
                if not self._solve(k):
                    infeasible = self._highs.getModelStatus() == Status.kInfeasible
                    self.shortfall[k] = _VIOLATED if infeasible else -np.inf


def _by_scenario(numbers: list[float], scenarios: int, width: int) -> Array:
    """Leave out the gaps that a program of least violation has after the variables."""
    return np.fromiter(numbers, float, scenarios * width).reshape(scenarios, width)
