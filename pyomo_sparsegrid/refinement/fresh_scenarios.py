"""What a solved model's decisions lead to in scenarios that the solver never saw."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pyomo_sparsegrid.backends.pyomo_solver import PyomoSolver
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expansion.planner import Planner
from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic
from pyomo_sparsegrid.expressions.graph import Node, const, total
from pyomo_sparsegrid.expressions.statements import Row, Values, Variable
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.programs.least_violation import elastic_rows
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature, part_of
from pyomo_sparsegrid.structure.losses import TIE_BREAK, Losses, priced_cost
from pyomo_sparsegrid.structure.readout import ACTIVE, read_out, slacks
from pyomo_sparsegrid.subproblems.subproblem import Subproblem


class FreshScenarios:
    """Solves one block's scenarios with the first stage fixed.

    States follow from the equalities, whatever that does to inequalities and bounds. Decisions are
    made at least cost. A scenario in which that cannot be done is infeasible.
    """

    def __init__(
        self,
        problem: Problem,
        planner: Planner,
        prices: Sequence[float],
        solver: PyomoSolver | None,
    ) -> None:
        self._solver = solver
        self._problem = problem
        self.planner = planner
        template = planner.original
        self.template = template
        self.own = template.stated
        self.cost = priced_cost(template, prices)
        for ordered_set in template.ordered_sets:
            raise SparseGridError(
                f"'{ordered_set.name}' is an SOS constraint, which fresh scenarios cannot be "
                "solved with. State it with binary variables."
            )
        self.recourse = bool(planner.decisions)
        self._rows = [r for r in self.own.rows if r.body.local and (self.recourse or r.equality)]
        self._stage = self._stage_of(*self._statement(prices), self.recourse)

    def _statement(self, prices: Sequence[float]) -> tuple[Sequence[Variable], list[Row], Node]:
        """Return what each scenario minimises. A loss with no price still breaks ties."""
        template = self.template
        own = self.own
        losses = Losses(self._problem.structure, template, prices)
        if not self.recourse or len(losses.nodes) == losses.count == 1:
            return own.variables, self._rows, losses.nodes[0] if self.recourse else const(0.0)
        size = max(map(abs, prices)) or 1.0
        pairs = zip(losses.nodes, losses.priced, strict=False)
        ties = [
            node * (TIE_BREAK * size)
            for node, priced in pairs
            if not (priced or losses.settled_by_prices)
        ]
        excesses = template.excesses.values()
        variables = [*(each.variable for each in excesses), *own.variables]
        rows = [*self._rows, *(each.row for each in excesses if each.row.body.local)]
        return variables, rows, total([self.cost, *ties])

    def _stage_of(
        self, variables: Sequence[Variable], rows: Sequence[Row], cost: Node, decisions: bool
    ) -> Subproblem:
        problem = self._problem
        stage = Subproblem(
            Symbolic(variables, rows, [cost]),
            decisions,
            self.planner.typical,
            problem.context,
            [0],
            self._solver,
        )
        stage.start_from(problem.typical)
        return stage

    def sample(self, size: int, *stream: int) -> Quadrature:
        return self.planner.sample(size, stream=(1, *stream))

    def read(self, nodes: Sequence[Node], values: Values, scenarios: Quadrature) -> Array:
        return read_out(self.template, nodes, values, scenarios, self._problem.point)

    def solve(self, nodes: Quadrature, patient: bool = True) -> tuple[Values, Array]:
        """Return the variables' values, and which scenarios are feasible.

        In the others, the variables are those that come closest. Unless it is `patient`, a
        scenario that is hard to solve counts as infeasible, and its variables mean nothing.
        """
        values = dict[Variable, Array]()
        feasible = np.ones(len(nodes), bool)
        if self._stage.symbolic.free:
            request = self._stage.request(self._problem.point, [1.0], values=True, patient=patient)
            found = self._stage.solve(request, nodes)
            values = self._stage.by_variable(found.values)
            failed = np.flatnonzero(~found.feasible)
            if not patient:
                feasible[failed] = False
            elif len(failed):
                closest = self._closest(part_of(nodes, failed), found.shortfall[failed])
                for variable in self.own.free:
                    values[variable][failed] = closest[variable]
        for excess in self.template.excesses.values():
            values[excess.variable] = np.maximum(self.read([excess.gap], values, nodes)[:, 0], 0)
        for broken in self.violations(self._rows, values, nodes).values():
            feasible &= ~broken
        return values, feasible

    def violations(
        self, rows: Sequence[Row], values: Values, nodes: Quadrature
    ) -> dict[Row, Array]:
        broken = dict.fromkeys(rows, np.zeros(len(nodes), bool))
        for row, slack in slacks(self.template, rows, values, nodes, self._problem.point):
            broken[row] = broken[row] | ~(slack >= -ACTIVE)
        return broken

    @cached_property
    def _elastic(self) -> Subproblem:
        """The problem of the least total violation."""
        rows, gaps = elastic_rows(self._rows)
        return self._stage_of([*self.own.variables, *gaps], rows, total(g.node for g in gaps), True)

    def _closest(self, nodes: Quadrature, shortfalls: Array) -> Values:
        """Raise where the engine failed on a scenario that does have a solution."""
        stage = self._elastic
        found = stage.solve(stage.request(self._problem.point, [1.0], values=True), nodes)
        values = stage.by_variable(found.values)
        possible = ~np.any(
            [False * found.feasible, *self.violations(self._rows, values, nodes).values()], axis=0
        )
        is_proven = (shortfalls > 0) & self._stage.is_linear
        if not found.feasible.all() or (self.recourse and (possible & ~is_proven).any()):
            raise SparseGridError(
                f"The solver fails on fresh scenarios of {self.planner.name}. Check that the block "
                "is defined and bounded on the whole support, or give another solver=."
            )
        return values
