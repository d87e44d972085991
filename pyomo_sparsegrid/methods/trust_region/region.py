"""Solve the small master inside a trust region, and say what its step promises."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.active_set import solve_by_active_set
from pyomo_sparsegrid.backends.ipopt_tolerances import (
    Duals,
    solve_accurately,
    solve_by_predictor_corrector,
    solve_from_nearby,
    solve_warm,
    without_tolerances,
)
from pyomo_sparsegrid.methods.extensive_form.program import objective_scaled
from pyomo_sparsegrid.methods.method import BreakdownError
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.programs.program import Program
from pyomo_sparsegrid.programs.solution import ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import Array

WIDEST = 1e6  # A radius that holds nothing back. Steps that reach it are running off.
NARROWEST = 1e-9  # A region that has shrunk so far shows that the model of the integrals is wrong.
STILL = 1e-8  # A relative step that ends the search.
_FEASIBLE = 1e-9  # For the master's rows and bounds, well inside the certificate's tolerance.
_ITERATIONS = 300  # Of Ipopt. On a small master, more means that it is lost.
_INSIDE = 0.9  # Of the radius. An interior point method ends a little short of a bound that binds.
_LESS_MENDED = 0.25  # Each further try mends this share of what the last one tried to.


class NoStepError(BreakdownError):
    """No step mends any of the constraints' violation."""


@dataclass(frozen=True)
class Step:
    """From `z`, where `program` has the `objective`, to the master's `minimum`.

    It mends a `share` of the violations, and is `predicted` to gain so much, with those priced.
    `length` is its longest relative move of what the blocks read. It `is_still` if nothing moves.
    """

    program: Program
    z: Array
    minimum: ProgramSolution
    radius: float
    share: float
    length: float
    is_still: bool
    objective: float
    predicted: float
    from_feasible: bool

    @property
    def is_inside(self) -> bool:
        return self.length < _INSIDE * self.radius

    @property
    def untaken(self) -> ProgramSolution:
        """The point that it starts from, with the master's multipliers."""
        return replace(self.minimum, z=self.z, objective=self.objective)


class Region:
    """Steps for masters of one shape, each of which starts from the last one's multipliers.

    The blocks `read` some columns, and the region bounds those that are `held`. With `bands`, other
    scenarios have the rows at each step. A `large` master holds a scenario that needs a warm start.
    """

    def __init__(
        self, problem: Problem, read: Array, held: Array, bands: bool, large: bool
    ) -> None:
        self._problem = problem
        self._options = without_tolerances(problem.ipopt_options())
        self._read = read
        self._held = held
        self._bands = bands
        self._large = large
        self._duals: Duals | None = None

    def step(self, program: Program, z: Array, sizes: Array, least: float, grow: bool) -> Step:
        """`sizes` are the columns', and `least` is the radius.

        A region with no feasible point may `grow`. Failing that, the step mends less of the
        violations (Omojokun, 1989).
        """
        wider = [(least * 8**i, 1.0) for i in range(8 if grow else 1) if least * 8**i < WIDEST]
        return self._first(
            program, z, sizes, [*wider, *((least, _LESS_MENDED**i) for i in range(1, 5))]
        )

    def whole_step(self, program: Program, z: Array, sizes: Array) -> Step:
        """Mend all violations, however far that leads."""
        return self._first(program, z, sizes, [(WIDEST, 1.0)])

    def _first(
        self, program: Program, z: Array, sizes: Array, tries: Sequence[tuple[float, float]]
    ) -> Step:
        """Each of the `tries` is a radius, and the share of the violations to mend."""
        problem = self._problem
        held = self._held
        for radius, share in tries:
            problem.deadline.check()
            boxed = _eased(program, z, share)
            boxed.lower[held] = np.maximum(boxed.lower[held], z[held] - radius * sizes[held])
            boxed.upper[held] = np.minimum(boxed.upper[held], z[held] + radius * sizes[held])
            if (minimum := self._minimum(boxed)).solved:
                self._duals = minimum.multipliers, minimum.bound_multipliers
                if problem.tee:
                    shown = problem.unit.original(problem.structure.sense * minimum.objective)
                    sys.stdout.write(f"master  objective {shown:.12g}  radius {radius:.1e}\n")
                moves = abs(minimum.z - z) / sizes
                length = float(moves[self._read].max(initial=0))
                is_still = bool((moves <= STILL).all())
                promise = _promise(program, z, minimum, share)
                return Step(program, z, minimum, radius, share, length, is_still, *promise)
            if minimum.condition != TerminationCondition.infeasible:
                break
        problem.deadline.check()
        is_infeasible = minimum.condition == TerminationCondition.infeasible
        raise (NoStepError if is_infeasible else BreakdownError)("the small master has no solution")

    def _minimum(self, program: Program) -> ProgramSolution:
        """Try the cheapest method first. A user who asks something of Ipopt gets Ipopt."""
        problem = self._problem
        scales = objective_scaled(program, problem.scale)
        minimum = None
        if self._bands:
            minimum = solve_by_predictor_corrector(program, self._options, scales)
        else:
            if not (problem.backend or problem.options.logfile):
                minimum = solve_by_active_set(program)
            if minimum is None and self._large:
                minimum = solve_from_nearby(program, self._options, scales, self._duals)
            elif minimum is None and self._duals is not None:
                minimum = solve_warm(program, self._options, False, scales, self._duals)
        if minimum is not None and minimum.solved:
            return minimum
        return solve_accurately(program, {"max_iter": _ITERATIONS, **self._options}, False, scales)


def _promise(
    program: Program, z: Array, minimum: ProgramSolution, share: float
) -> tuple[float, float, bool]:
    """Return the objective at `z`, the predicted gain, and whether `z` is feasible."""
    violations = program.violations(z)
    objective = float(program.values(z)[0])
    outside = abs(z - np.clip(z, program.lower, program.upper))
    mended = abs(minimum.multipliers) @ violations + abs(minimum.bound_multipliers) @ outside
    limits = np.nan_to_num(np.minimum(abs(program.row_lower), abs(program.row_upper)))
    holds = (violations <= _FEASIBLE * np.maximum(1, limits)).all() and outside.max() <= _FEASIBLE
    return objective, objective - minimum.objective + 2 * share * mended, bool(holds)


def _eased(program: Program, z: Array, share: float) -> Program:
    """Move the bounds that `z` breaks towards it, until only this share of each breach is left."""
    values = program.values(z)
    rows = (1 - share) * (values - np.clip(values, program.row_lower, program.row_upper))
    columns = (1 - share) * (z - np.clip(z, program.lower, program.upper))
    return replace(
        program,
        row_lower=program.row_lower + rows,
        row_upper=program.row_upper + rows,
        lower=program.lower + columns,
        upper=program.upper + columns,
    )
