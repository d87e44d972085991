"""What a solved model's decisions lead to in scenarios that the solver never saw."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expansion.plan import Planner
from pyomo_sparsegrid.modeling.decisions import free_decisions
from pyomo_sparsegrid.modeling.graph import Node, const, total
from pyomo_sparsegrid.modeling.scope import Row, Variable
from pyomo_sparsegrid.modeling.symbolic import Symbolic
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature, part_of
from pyomo_sparsegrid.solvers.backends.pyomo_solver import PyomoSolver
from pyomo_sparsegrid.solvers.job import Job
from pyomo_sparsegrid.solvers.refinement.probe import priced_cost
from pyomo_sparsegrid.solvers.scenarios.readout import ACTIVE, Values, read_out, slacks
from pyomo_sparsegrid.solvers.scenarios.second_stage import SecondStage
from pyomo_sparsegrid.solvers.strategies.losses import TIE_BREAK, Losses


class Outcomes:
    """Solves one block's scenarios with the first stage fixed.

    States follow from the equalities, whatever that does to inequalities and bounds. Decisions are
    made at least cost. A scenario in which that cannot be done is infeasible.
    """

    def __init__(
        self,
        job: Job,
        planner: Planner,
        prices: Sequence[float],
        starts: Mapping[Variable, float],
        solver: PyomoSolver | None,
    ) -> None:
        self._solver = solver
        self._job, self.planner, self._starts = job, planner, starts
        self.template = template = planner.original
        self.own = template.stated
        self.cost = priced_cost(template, prices)
        for ordered_set in template.ordered_sets:
            raise SparseGridError(
                f"'{ordered_set.name}' is an SOS constraint, which fresh scenarios cannot be "
                "solved with. State it with binary variables."
            )
        self.recourse = self.planner.has_decisions
        if self.recourse and template.excesses:
            self.recourse = free_decisions(self.own.symbolic, self.planner.typical)[0] > 0
        self._rows = [r for r in self.own.rows if r.body.local and (self.recourse or r.equality)]
        self._stage = self._stage_of(*self._problem(prices), self.recourse)

    def _problem(self, prices: Sequence[float]) -> tuple[list[Variable], list[Row], Node]:
        """Return what each scenario minimises. A loss with no price still breaks ties."""
        template, own = self.template, self.own
        losses = Losses(self._job.outline, template, prices)
        if not self.recourse or len(losses.nodes) == losses.count == 1:
            return own.variables, self._rows, losses.nodes[0] if self.recourse else const(0.0)
        size = max(map(abs, prices)) or 1.0
        pairs = zip(losses.nodes, losses.priced, strict=False)
        ties = [
            node * (TIE_BREAK * size)
            for node, priced in pairs
            if not (priced or losses.settled_by_prices)
        ]
        rows = [row for row in template.rows if row.body.local]
        return template.variables, rows, total([self.cost, *ties])

    def _stage_of(
        self, variables: Sequence[Variable], rows: Sequence[Row], cost: Node, decisions: bool
    ) -> SecondStage:
        job = self._job
        stage = SecondStage(
            Symbolic(variables, rows, [cost]),
            decisions,
            self.planner.typical,
            job.context,
            [0],
            self._solver,
        )
        stage.start_from(self._starts)
        return stage

    def sample(self, size: int, *stream: int) -> Quadrature:
        return self.planner.sample(size, stream=(1, *stream))

    def read(self, nodes: Sequence[Node], values: Values, scenarios: Quadrature) -> Array:
        return read_out(self.template, nodes, values, scenarios)

    def solve(self, nodes: Quadrature) -> tuple[Values, Array]:
        """Return the variables' values, and which scenarios are feasible.

        In the others, the variables are those that come closest.
        """
        values, feasible = dict[Variable, Array](), np.ones(len(nodes), bool)
        if self._stage.symbolic.free:
            found = self._stage.solve(self._stage.request([1.0], values=True), nodes)
            values, failed = self._stage.by_variable(found.values), np.flatnonzero(~found.feasible)
            if len(failed):
                closest = self._closest(part_of(nodes, failed), found.shortfall[failed])
                for variable in self.own.free:
                    values[variable][failed] = closest[variable]
        for excess, node in self.template.excesses.items():
            values[excess] = np.maximum(self.read([node], values, nodes)[:, 0], 0)
        for broken in self.violations(self._rows, values, nodes).values():
            feasible &= ~broken
        return values, feasible

    def violations(
        self, rows: Sequence[Row], values: Values, nodes: Quadrature
    ) -> dict[Row, Array]:
        broken = dict.fromkeys(rows, np.zeros(len(nodes), bool))
        for row, slack in slacks(self.template, rows, values, nodes):
            broken[row] = broken[row] | ~(slack >= -ACTIVE)
        return broken

    @cached_property
    def _elastic(self) -> SecondStage:
        """The problem of the least total violation."""
        gaps = [Variable("gap", lower=const(0.0)) for _ in range(2 * len(self._rows))]
        pairs = zip(self._rows, gaps[::2], gaps[1::2], strict=True)
        rows = [replace(row, body=row.body + up.node - down.node) for row, up, down in pairs]
        return self._stage_of([*self.own.variables, *gaps], rows, total(g.node for g in gaps), True)

    def _closest(self, nodes: Quadrature, shortfalls: Array) -> Values:
        """Raise where the engine failed on a scenario that does have a solution."""
        stage = self._elastic
        found = stage.solve(stage.request([1.0], values=True), nodes)
        values = stage.by_variable(found.values)
        possible = ~np.any(
            [False * found.feasible, *self.violations(self._rows, values, nodes).values()], axis=0
        )
        if not found.feasible.all() or (self.recourse and (possible & ~(shortfalls > 0)).any()):
            raise SparseGridError(
                f"The solver fails on fresh scenarios of {self.planner.name}. Check that the block "
                "is defined and bounded on the whole support, or give another solver=."
            )
        return values
