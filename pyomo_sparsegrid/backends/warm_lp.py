"""A linear program that HiGHS keeps warm while cuts come and go."""

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.highs import load_program, new_highs, run_highs, solution_of_highs
from pyomo_sparsegrid.backends.option_values import Options
from pyomo_sparsegrid.programs.least_violation import LinearProgram
from pyomo_sparsegrid.programs.solution import ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import Array

# HiGHS drops smaller coefficients, or ends as unknown on them. A cut is weakened by what they add.
_LEAST_COEFFICIENT = 1e-9


class WarmLP:
    """Cuts are ``matrix @ z >= floor``. Each has an age: the solves since it last had a price."""

    def __init__(self, program: LinearProgram, options: Options) -> None:
        own: Options = {"presolve": "off", "simplex_dual_edge_weight_strategy": 1}
        self.highs = new_highs({**own, **options})
        load_program(self.highs, *program[:4])
        self.height = program.matrix.shape[0]
        self.lower, self.upper = (each.copy() for each in program.bounds)
        self._ages = np.zeros(0)

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        self.highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def add(self, columns: Array, entries: Array, floor: Array, lasting: bool = False) -> None:
        """Add a cut for each row of `entries`, whose columns are the same row of `columns`."""
        largest = abs(entries).max(axis=1, keepdims=True)
        reach = np.maximum(
            entries * np.nan_to_num(self.lower, neginf=0)[columns],
            entries * np.nan_to_num(self.upper, posinf=0)[columns],
        )
        kept = abs(entries) > _LEAST_COEFFICIENT * largest
        floor = floor - (reach * ~kept).sum(axis=1)
        starts = np.append(0, np.cumsum(kept.sum(axis=1))[:-1]).astype(np.int32)
        arrays = starts, columns[kept].astype(np.int32), entries[kept]
        self.highs.addRows(len(floor), floor, np.full(len(floor), np.inf), int(kept.sum()), *arrays)
        self._ages = np.append(self._ages, np.full(len(floor), -np.inf if lasting else 0.0))

    def keep_binding(self) -> None:
        """Never drop the cuts that had a price in the last solve."""
        self._ages[self._ages == 0] = -np.inf

    def prune(self, oldest: int) -> None:
        if len(old := np.flatnonzero(self._ages > oldest)):
            self.highs.deleteRows(len(old), (self.height + old).astype(np.int32))
            self._ages = np.delete(self._ages, old)

    def solve_whole(self, integers: Array, options: Options) -> ProgramSolution:
        """Solve a copy in which the columns `integers` are whole. The warm basis is left alone."""
        highs = new_highs(options)
        highs.passModel(self.highs.getLp())
        kinds = np.ones(len(integers), np.uint8)
        highs.changeColsIntegrality(len(integers), integers.astype(np.int32), kinds)
        return solution_of_highs(highs, True)

    def solve(self) -> ProgramSolution:
        """The multipliers are those of the program's own rows."""
        condition = run_highs(self.highs)
        if condition != TerminationCondition.optimal:
            nothing = np.zeros(0)
            return ProgramSolution(
                condition, f"HiGHS ends as {condition}", nothing, nothing, nothing, np.inf
            )
        found = self.highs.getSolution()
        duals = np.array(found.row_dual)
        self._ages = np.where(duals[self.height :], np.minimum(self._ages, 0), self._ages + 1)
        z = np.array(found.col_value)
        objective = self.highs.getObjectiveValue()
        return ProgramSolution(
            condition, "", z, -duals[: self.height], -np.array(found.col_dual), objective
        )
