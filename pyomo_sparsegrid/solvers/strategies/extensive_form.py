"""The first stage and every block's scenarios as one program for the embedded Ipopt."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC

from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.modeling.outline import Outline
from pyomo_sparsegrid.modeling.scope import Variable
from pyomo_sparsegrid.modeling.template import Row
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.solvers.backends.ipopt_tolerances import solve_accurately, solve_warm
from pyomo_sparsegrid.solvers.compile.all_scenarios import ScenarioCompiler
from pyomo_sparsegrid.solvers.compile.model import ModelCompiler
from pyomo_sparsegrid.solvers.roots import gather_roots
from pyomo_sparsegrid.solvers.strategies.solution import Solution


class ExtensiveForm:
    """`columns` and `rows` have the numbers of each template variable's and constraint's copies."""

    def __init__(
        self, outline: Outline, plans: Sequence[Plan], starts: Mapping[Variable, float]
    ) -> None:
        self.plans = plans
        self.columns: dict[Variable, Array] = {}
        self.rows: dict[Row, Array] = {}
        self._integrals: list[list[int]] = []
        self._statistics: list[int] = []
        with PauseGC():
            self.compiler = ModelCompiler(
                outline.model, outline.objectives, outline.constraints, statistics=True
            )
            for plan in plans:
                self._add(plan, starts)
            self.compiler.finish()
            self.program = self.compiler.assembler.program(removable=self._statistics)

    def _add(self, plan: Plan, starts: Mapping[Variable, float]) -> None:
        template = plan.template
        block = ScenarioCompiler(self.compiler, plan.quadrature, template.compactor)
        block.add_variables(template.free, starts, bounded=template.primal is None)
        self.columns |= block.columns
        self.rows |= block.add_rows(template.rows)
        self._integrals.append([])
        for integral in template.integrals:
            column, row = self.compiler.assembler.define(self.compiler.read(integral.target).value)
            block.add_expectation(row, integral.integrand)
            self._integrals[-1].append(row)
            if integral.target is integral.statistic:
                self._statistics.append(column)

    def solve(
        self, options: Mapping[str, Any], tee: bool, near: Solution | None = None
    ) -> Solution:
        """`near` is a solution on other scenarios, which the model holds now."""
        compiler, program, scales = self.compiler, self.program, None
        if options.get("nlp_scaling_method") == "user-scaling":
            options = {**options, "nlp_scaling_method": "none"}
            columns, rows = compiler.scales(
                [(variable.origin, each) for variable, each in self.columns.items()],
                [(row.origin, each) for row, each in self.rows.items()],
            )
            scales = columns[program.columns], rows[program.rows]
        outcome = None
        if near is not None:
            outcome = solve_warm(program, options, tee, scales, self._duals(near))
        if outcome is None or not outcome.solved:
            outcome = solve_accurately(program, options, tee, scales)
        self._z, self._multipliers, self._bounds = compiler.unpack(program, outcome)
        return Solution(
            compiler.answer(program, outcome),
            self.plans,
            {variable: self._z[each] for variable, each in self.columns.items()},
            [self._multipliers[each].tolist() for each in self._integrals],
            {id(variable): abs(self._bounds[column]) for variable, column in compiler.variables},
        )

    def other_roots(self) -> list[tuple[str, bool]]:
        """Apply `gather_roots` to the solution, which leaves the start for another solve."""
        self.program.start[:] = self._z[self.program.columns]
        found = (
            gather_roots(self.program, p.template, self.columns, self.rows) for p in self.plans
        )
        return list(filter(None, found))

    def _duals(self, near: Solution) -> tuple[Array, Array]:
        """Return the first stage's multipliers, from those that `near` reports."""
        reported = near.answer.suffixes
        names = "dual", "ipopt_zL_out", "ipopt_zU_out"
        rows, bounds = self.compiler.duals(*(ComponentMap(reported[name]) for name in names))
        for own, prices in zip(self._integrals, near.prices or (), strict=True):
            rows[own] = prices
        return rows[self.program.rows], bounds[self.program.columns]

    def start_from(self, guide: "ExtensiveForm") -> None:
        """Start at the solution of a form with the same nodes, or one, and no KKT conditions."""
        z = np.zeros(self.compiler.assembler.variables.size)
        z[self.program.columns] = self.program.start
        for key, (_, column) in guide.compiler.columns.items():
            if key in self.compiler.columns:
                z[self.compiler.columns[key][1]] = guide._z[column]
        for variable, columns in guide.columns.items():
            z[self.columns[variable]] = guide._z[columns]
        for plan, other in zip(self.plans, guide.plans, strict=True):
            for price, (source, side) in plan.template.multipliers.items():
                if isinstance(source, Row):
                    values = guide._multipliers[guide.rows[source]]
                else:
                    values = guide._bounds[guide.columns[source]]
                values = np.maximum(-side * values, 0) if side else values
                z[self.columns[price]] = values / other.quadrature.weights
        self.program.start[:] = z[self.program.columns]
        self.compiler.assembler.settle(self.program, self.program.start)
