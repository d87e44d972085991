"""Compile an algebraic Pyomo model, and read a solver's solution back."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.suffix import SuffixFinder
from pyomo.core.base.var import VarData

from pyomo_sparsegrid.errors import UnsupportedModelError
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.programs.algebraic import AlgebraicCompiler
from pyomo_sparsegrid.programs.assembler import Assembler
from pyomo_sparsegrid.programs.program import Program
from pyomo_sparsegrid.programs.solution import ModelSolution, ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import Array


class ModelCompiler(AlgebraicCompiler):
    """Compiles a model's objective and constraints, and reads Ipopt's outcome back."""

    def __init__(
        self,
        model: BlockData,
        objectives: Sequence[ObjectiveData],
        constraints: Sequence[ConstraintData],
        point: Point,
        statistics: bool,
        integers: bool = False,
    ) -> None:
        super().__init__(Assembler(), point, statistics, integers)
        _require_one(objectives)
        self.model = model
        self.objectives = objectives
        self.sense = int(objectives[0].sense) if objectives else 1
        for objective in objectives:
            self.add(0, self.read(objective.expr), self.sense)
        self.rows = [(constraint, self.add_constraint(constraint)) for constraint in constraints]

    @property
    def variables(self) -> list[tuple[VarData, int]]:
        return [pair for pair in self.columns.values() if pair[0].is_variable_type()]

    def unpack(self, program: Program, minimum: ProgramSolution) -> tuple[Array, Array, Array]:
        """Return the point, and the rows' and bounds' multipliers, by the assembler's numbers."""
        z, bounds = np.zeros((2, self.assembler.variables.size))
        z[program.columns] = minimum.z
        bounds[program.columns] = minimum.bound_multipliers
        return z, minimum.multipliers @ program.mix, bounds

    def solution(self, program: Program, minimum: ProgramSolution) -> ModelSolution:
        """A dual is the objective's change per unit of its bound, as in Pyomo's Ipopt interface."""
        z, rows, bounds = (each.tolist() for each in self.unpack(program, minimum))
        sign = -self.sense
        variables = self.variables
        suffixes = {
            "dual": [(constraint, sign * rows[row]) for constraint, row in self.rows],
            "ipopt_zL_out": [(v, sign * min(bounds[i], 0)) for v, i in variables if v.has_lb()],
            "ipopt_zU_out": [(v, sign * max(bounds[i], 0)) for v, i in variables if v.has_ub()],
        }
        suffixes["rc"] = [(v, sign * bounds[i]) for v, i in variables]
        if program.integer.any():  # It has no duals.
            suffixes = {name: [] for name in suffixes}
        return ModelSolution(
            minimum.condition,
            minimum.message,
            self.sense * minimum.objective,
            ComponentMap((variable, z[column]) for variable, column in variables),
            suffixes,
            minimum.iterations,
            self.sense * minimum.bound if np.isfinite(minimum.bound) else None,
            minimum.feasible,
        )

    def scales(
        self,
        variables: Sequence[tuple[VarData, VarData]] = (),
        constraints: Sequence[tuple[Any, Any]] = (),
    ) -> tuple[Array, Array]:
        """Return the ``scaling_factor`` suffixes, by the assembler's numbers.

        The arguments pair templates' components with the numbers of their copies.
        """
        finder = SuffixFinder("scaling_factor", 1.0, self.model)
        columns = np.ones(self.assembler.variables.size)
        rows = np.ones(self.assembler.rows.size)
        objectives: list[tuple[ObjectiveData, ObjectiveData]] = [
            (objective, 0) for objective in self.objectives
        ]
        for factors, pairs in (
            (columns, [*self.variables, *variables]),
            (rows, [*self.rows, *objectives, *constraints]),
        ):
            for item, numbers in pairs:
                factors[numbers] = 1.0 if item is None else abs(finder.find(item))
        return columns, rows

    def starting_duals(self) -> tuple[Array, Array]:
        def exported(name: str) -> Any:
            suffix = self.model.component(name)
            return (
                suffix
                if isinstance(suffix, pyo.Suffix) and suffix.export_enabled()
                else ComponentMap()
            )

        return self.duals(*map(exported, ("dual", "ipopt_zL_in", "ipopt_zU_in")))

    def duals(
        self, dual: ComponentMap, lower: ComponentMap, upper: ComponentMap
    ) -> tuple[Array, Array]:
        """Turn the values of Pyomo's three dual suffixes into Ipopt's multipliers."""
        rows = np.zeros(self.assembler.rows.size)
        bounds = np.zeros(self.assembler.variables.size)
        for constraint, row in self.rows:
            rows[row] = dual.get(constraint, 0)
        for variable, column in self.variables:
            bounds[column] = lower.get(variable, 0) + upper.get(variable, 0)
        return -self.sense * rows, -self.sense * bounds


def _require_one(objectives: Sequence[ObjectiveData]) -> None:
    if len(objectives) > 1:
        raise UnsupportedModelError(
            f"Objectives '{objectives[0].name}' and '{objectives[1].name}' are both active. "
            "Deactivate all but one."
        )
