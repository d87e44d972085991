"""One stage in one Markov state, as a warm linear program with cuts on the cost that follows."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import highspy
import numpy as np
from pyomo.opt import TerminationCondition
from scipy import sparse

from pyomo_sparsegrid.backends.highs import Status, load_program, new_highs, run_highs
from pyomo_sparsegrid.backends.option_values import Options
from pyomo_sparsegrid.horizon.linear_stages import LinearStage, Realised
from pyomo_sparsegrid.methods.method import BreakdownError
from pyomo_sparsegrid.methods.sddp.stage_pool import RandomEntries
from pyomo_sparsegrid.methods.sddp.tangents import Tangents
from pyomo_sparsegrid.programs.least_violation import LinearProgram, gaps_in, with_gaps
from pyomo_sparsegrid.programs.program import resized
from pyomo_sparsegrid.quadrature.arrays import Array

_BOX = 1e4  # Until cuts bound a stage, its variables stay within so many times their size.
_TANGENT_ROUNDS = 60  # A safeguard. Each round adds tangents where a convex term is missed.
_ROUGHER = 5  # Times the tolerance. A cut from a rough solve is still valid.
_WITHIN_HIGHS = 0.02  # Its tolerances, as a share of the tangents'.
_HIGHS_TOLERANCES = 1e-10, 1e-7  # The least that it takes, and its default.
_LEAST_SLOPE = 1e-9  # HiGHS drops smaller coefficients, or ends as unknown on them.
_DIGITS = 12  # Slopes that agree to so many places are the same.
_FLAT = 1e-6  # A direction with a smaller relative singular value is noise.
_VIOLATED = 1e-7  # HiGHS's own tolerance on a row.
_KEPT_POINTS = 2000  # The states at which a cut may be the highest, and so be kept.
# Pruning reads every cut at every state, so it waits until the cuts have grown by this factor,
_PRUNING_GROWTH = 1.2
_PRUNING_STEP = 20  # and by so many more.


class Cut(NamedTuple):
    """The cost that follows is at least ``constant + slopes @ x``.

    For a `feasibility` cut, that expression must not be positive.
    """

    constant: float
    slopes: Array
    feasibility: bool = False


class StageSolution(NamedTuple):
    """A stage's cost with all that follows, and its `slopes` in the incoming states.

    `z` ends with the part that follows. `dual` is a row for the pool. If the stage
    is not `feasible`, the value is the least violation, and `z` is where that is reached.

    Tangents lie below their terms. A whole solve gives the `cost_missed` by that, and the
    `worth_missed` of those in constraints, at their duals.
    """

    feasible: bool
    value: float
    slopes: Array
    z: Array
    dual: Array
    cost_missed: float = 0.0
    worth_missed: float = 0.0

    @property
    def missed(self) -> float:
        return self.cost_missed + self.worth_missed


class StageProgram:
    """The last column is the cost that follows, which is zero until it has a cut."""

    def __init__(self, stage: LinearStage, tolerance: float, options: Options) -> None:
        self.stage = stage
        self._options = options
        own = stage.program
        self._height, self._width = own.matrix.shape
        self._highs = new_highs(
            {"presolve": "off", "simplex_dual_edge_weight_strategy": 1, **options}
        )
        self.set_tolerance(tolerance)
        bounds = np.append(own.bounds[0], 0), np.append(own.bounds[1], 0)
        load_program(
            self._highs,
            np.append(own.cost, 1),
            resized(own.matrix, (self._height, self._width + 1)),
            bounds,
            own.rows,
        )
        self._integers = np.flatnonzero(own.integer).astype(np.int32)
        self._kinds = np.ones(len(self._integers), np.uint8)
        self._cut_columns = np.append(stage.outgoing, self._width)
        self._priced = np.array([each.column for each in stage.prices], np.int32)
        self.entries = RandomEntries(stage)
        self.cuts: list[Cut | None] = []  # One for each added row. A tangent has None.
        self.has_cuts = False
        self._strongest: dict[bytes, float] = {}  # Of the feasibility cuts, by their slopes.
        self._boxed = False
        self._state = b""
        self.points = np.zeros((0, len(stage.outgoing)))  # The states of the latest cuts.
        self._next_pruning = 40
        self._tangents = Tangents(stage) if stage.curves else None
        self._add_tangents(self._tangents.first() if self._tangents else ())

    def set_tolerance(self, tolerance: float) -> None:
        """Set that of the tangents. HiGHS would not notice one that is broken within its own."""
        self._tolerance = tolerance
        for_tangents = _WITHIN_HIGHS * tolerance if self.stage.curves else np.inf
        wanted = {
            "primal_feasibility_tolerance": min(
                for_tangents, self.stage.share * _HIGHS_TOLERANCES[1]
            ),
            "dual_feasibility_tolerance": for_tangents,
        }
        for name, value in wanted.items():
            own = float(np.clip(value, *_HIGHS_TOLERANCES))
            self._highs.setOptionValue(name, self._options.get(name, own))

    def _add_row(self, columns: Array, entries: Array, floor: float, cut: Cut | None) -> None:
        kept = abs(entries) > _LEAST_SLOPE
        own = columns[kept].astype(np.int32)
        self._highs.addRow(floor, np.inf, len(own), own, entries[kept])
        self.cuts.append(cut)

    def _add_tangents(self, rows: Iterable[tuple[Array, Array, float]]) -> None:
        for columns, entries, floor in rows:
            self._add_row(columns, entries, floor, None)

    def add(self, cut: Cut, point: Array | None = None) -> None:
        """`point` is the state that the cut was made at."""
        if cut.feasibility:
            key = (cut.slopes.round(_DIGITS) + 0).tobytes()
            if cut.constant <= self._strongest.get(key, -np.inf) + _LEAST_SLOPE:
                return
            self._strongest[key] = cut.constant
        entries = np.concatenate([-cut.slopes, [not cut.feasibility]])
        self._add_row(self._cut_columns, entries, cut.constant, cut)
        if not (cut.feasibility or self.has_cuts):
            self._highs.changeColBounds(self._width, -np.inf, np.inf)
            self.has_cuts = True
        if point is not None:
            self.points = np.concatenate([self.points[1 - _KEPT_POINTS :], point[None]])
        if len(self.cuts) > self._next_pruning and len(self.points):
            self._prune()

    @property
    def has_feasibility_cuts(self) -> bool:
        return bool(self._strongest)

    @property
    def axes(self) -> Array:
        """Columns that span the directions of the state in which the sloping cuts differ."""
        slopes = np.array([cut.slopes for cut in self.cuts if cut and not cut.feasibility])
        slopes = slopes[slopes.any(axis=1)] if slopes.size else slopes
        if not (bends := slopes - slopes[:1]).any():
            return np.eye(len(self.stage.outgoing))
        _, sizes, directions = np.linalg.svd(bends, full_matrices=False)
        return np.asarray(directions[sizes > _FLAT * sizes[0]].T)

    def _prune(self) -> None:
        """Keep the cuts that are highest at some state (de Matos, Philpott and Finardi, 2015)."""
        rows = [i for i, cut in enumerate(self.cuts) if cut is not None and not cut.feasibility]
        if rows:
            table = np.array(
                [[cut.constant, *cut.slopes] for cut in (self.cuts[i] for i in rows[::-1]) if cut]
            )
            highest = (self.points @ table[:, 1:].T + table[:, 0]).argmax(axis=1)
            gone = np.delete(np.array(rows[::-1], np.int32), highest)[::-1].copy()
            self._highs.deleteRows(len(gone), self._height + gone)
            dropped = set(gone.tolist())
            self.cuts = [cut for i, cut in enumerate(self.cuts) if i not in dropped]
        self._next_pruning = int(_PRUNING_GROWTH * len(self.cuts)) + _PRUNING_STEP

    def solve(self, x: Array, outcomes: Realised, k: int, whole: bool = False) -> StageSolution:
        """Solve outcome `k` at the incoming state `x`.

        Unless it is `whole`, integers are relaxed, and convex terms are bounded more roughly.
        """
        highs = self._highs
        stage = self.stage
        count = len(stage.random_rows)
        limits = self.entries.limits(x, outcomes, k)
        if (key := x.tobytes()) != self._state:
            highs.changeColsBounds(len(x), stage.incoming, x, x)
            self._state = key
        if count:
            highs.changeRowsBounds(count, stage.random_rows, limits[:count], limits[count:])
        if len(self._priced):
            highs.changeColsCost(len(self._priced), self._priced, outcomes.costs[k])
        for i, row, column in self.entries.changing:
            highs.changeCoeff(row, column, outcomes.entries[k, i])
        found = self._optimum(whole and bool(len(self._integers)), 1 if whole else _ROUGHER)
        feasible = found is not None
        value, z, solution = found or self._least_violation()
        slopes, dual = self.entries.read(x, outcomes, k, value, z, solution)
        missed = self._missed(z, solution, outcomes, k) if whole and feasible else ()
        value += feasible * outcomes.constants[k]
        return StageSolution(feasible, value, slopes, z, dual, *missed)

    def _missed(
        self, z: Array, solution: highspy.HighsSolution, outcomes: Realised, k: int
    ) -> tuple[float, float]:
        if self._tangents is None:
            return 0.0, 0.0
        costs = self.stage.costs_in(outcomes, k)
        duals = np.array(solution.row_dual[: self._height]) * solution.dual_valid
        worth = self._by_column @ duals
        for i, row, column in self.entries.changing:
            worth[column] += outcomes.entries[k, i] * duals[row]
        places = self.stage.curve_values
        # A term that is undefined at the solution has its tangent from just inside.
        misses = np.nan_to_num(np.maximum(self._tangents.misses(z), 0), posinf=0)
        return float(abs(costs[places]) @ misses), float(abs(worth[places]) @ misses)

    def on_the_curves(self, z: Array) -> Array:
        """Return a response's own columns, with each convex term at its true value."""
        z = z[: self._width].copy()
        if self._tangents is not None:
            sides = [each.side for each in self.stage.curves]
            z[self.stage.curve_values] += sides * np.nan_to_num(self._tangents.misses(z), posinf=0)
        return z

    @cached_property
    def _by_column(self) -> sparse.csr_array:
        return sparse.csr_array(self.stage.program.matrix.T)

    def _optimum(
        self, whole: bool, slack: float
    ) -> tuple[float, Array, highspy.HighsSolution] | None:
        """Return None if the program is infeasible."""
        highs = self._highs
        kinds = self._kinds
        if whole:
            highs.changeColsIntegrality(len(kinds), self._integers, kinds)
        try:
            for _ in range(_TANGENT_ROUNDS):
                if not self._run():
                    return None
                solution = highs.getSolution()
                z = np.array(solution.col_value)
                value = highs.getObjectiveValue()
                if self._tangents is None or not len(
                    off := np.flatnonzero(self._tangents.errors(z) > slack * self._tolerance)
                ):
                    break
                self._add_tangents(self._tangents.at(z, off.tolist()))
        finally:
            if whole:
                highs.changeColsIntegrality(len(kinds), self._integers, 0 * kinds)
        if whole:
            z[self._integers] = np.round(z[self._integers])
        return value, z, solution

    def _run(self) -> bool:
        highs = self._highs
        highs.run()
        if highs.getModelStatus() == Status.kOptimal:
            return True
        highs.clearSolver()  # A stale basis is the commonest cause.
        condition = run_highs(highs)
        if condition in (TerminationCondition.optimal, TerminationCondition.infeasible):
            return bool(condition == TerminationCondition.optimal)
        if self._boxed:
            raise BreakdownError(f"HiGHS ends as {condition} on a period")
        self._boxed = True
        free = np.delete(
            np.arange(self._width, dtype=np.int32),
            [*self.stage.incoming, *self.stage.places([c.value for c in self.stage.curves])],
        )
        lower, upper = (each[free] for each in self.stage.program.bounds)
        highs.changeColsBounds(
            len(free),
            free,
            np.where(np.isinf(lower), -_BOX, lower),
            np.where(np.isinf(upper), _BOX, upper),
        )
        return self._run()

    def _least_violation(self) -> tuple[float, Array, highspy.HighsSolution]:
        """The cuts share one gap. The sum of theirs would blend the strongest with the weak."""
        own = self._highs.getLp()
        matrix = own.a_matrix_
        layout = (
            sparse.csc_array
            if matrix.format_ == highspy.MatrixFormat.kColwise
            else sparse.csr_array
        )
        entries = layout(
            (matrix.value_, matrix.index_, matrix.start_), shape=(own.num_row_, own.num_col_)
        )
        is_cut = np.arange(own.num_row_)[:, None] >= self._height
        program = LinearProgram(
            np.append(np.zeros(own.num_col_), 1),
            sparse.hstack([entries, sparse.csr_array(is_cut * 1.0)]),
            (np.append(own.col_lower_, 0), np.append(own.col_upper_, np.inf)),
            (np.array(own.row_lower_), np.array(own.row_upper_)),
            np.zeros(own.num_col_ + 1, bool),
        )
        highs = new_highs(self._options)
        load_program(highs, *with_gaps(program, np.arange(self._height)))
        if run_highs(highs) != TerminationCondition.optimal:
            raise BreakdownError("the bounds of a variable contradict each other")
        solution = highs.getSolution()
        return highs.getObjectiveValue(), np.array(solution.col_value), solution

    def worst_row(self, failed: StageSolution) -> str | None:
        """Name the row that an infeasible response breaks most, unless that is a cut."""
        gaps = gaps_in(failed.z, self._width + 2)
        return self.stage.rows[int(gaps.argmax())].name if gaps.max(initial=0) > _VIOLATED else None

    def fault(self, z: Array) -> str | None:
        """Say why a solution of this program is none of the user's stage, if it is not."""
        stage = self.stage
        if self._boxed:
            free = np.asarray(np.isinf(stage.program.bounds).any(axis=0))
            free[stage.curve_values] = False
            for i in np.flatnonzero(free & (abs(z[: self._width]) > _BOX / 2)).tolist():
                return f"the objective improves without limit as '{stage.columns[i].name}' grows"
        errors = self._tangents.errors(z) if self._tangents else ()
        for curve, error in zip(stage.curves, errors, strict=True):
            if curve.relaxed and error < -100 * self._tolerance:
                return f"equation '{curve.name}' is not convex, and does not hold as an inequality"
        return None
