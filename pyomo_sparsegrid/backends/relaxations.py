"""Solve a nonlinear program's relaxations by Ipopt, one for each branch of its integers."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.branch_and_bound import relaxed_within
from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.backends.ipopt_tolerances import STALLED, solve_from_cold
from pyomo_sparsegrid.backends.option_values import Options, seconds_in
from pyomo_sparsegrid.programs.presolve import presolved
from pyomo_sparsegrid.programs.program import Program
from pyomo_sparsegrid.programs.solution import ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import Array

# Most branches that fail are infeasible, which Ipopt otherwise takes long to conclude.
_IN_A_BRANCH = {"expect_infeasible_problem": "yes"}
# Scenarios often repeat an equation of the first stage, which makes the Jacobian singular.
_WITH_REDUNDANT_ROWS = {"perturb_always_cd": "yes"}


class Relaxations:
    """`rows` marks those of `program` that a presolve may change."""

    def __init__(
        self,
        program: Program,
        rows: Array,
        options: Options,
        scales: tuple[Array, Array] | None,
    ) -> None:
        self.columns = np.flatnonzero(program.integer)
        self.deadline = Deadline(seconds_in(options, "max_wall_time"))
        self._program = program
        self._rows = rows
        self._options = options
        self._scales = scales

    def solve(
        self, lower: Array, upper: Array, start: Array | None = None
    ) -> tuple[ProgramSolution, Program]:
        """Return the solution within these bounds on the integers, and the program that it has."""
        whole = relaxed_within(self._program, self.columns, lower, upper)
        if start is not None:
            whole = replace(whole, start=np.clip(start, whole.lower, whole.upper))
        if (tighter := presolved(whole, self._rows)) is None:
            zeros = np.zeros(len(whole.rows)), np.zeros(len(whole.start))
            ending = TerminationCondition.infeasible, "Linear constraints leave no solution"
            return ProgramSolution(*ending, whole.start, *zeros, np.inf), whole
        for program, own in self._tries(tighter, whole):
            options = {**_IN_A_BRANCH, **own, **self._options}
            options |= self.deadline.as_option("max_wall_time")
            found = solve_from_cold(program, options, False, self._scales)
            if found.condition == TerminationCondition.infeasible or found.condition not in STALLED:
                break
        return found, program

    def _tries(self, tighter: Program, whole: Program) -> Iterator[tuple[Program, Options]]:
        yield tighter, {}
        first = np.clip(self._program.start, tighter.lower, tighter.upper)
        yield replace(tighter, start=first), _WITH_REDUNDANT_ROWS
        yield whole, _WITH_REDUNDANT_ROWS
