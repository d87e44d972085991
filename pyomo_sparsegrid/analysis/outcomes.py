"""What a solved model's decisions lead to in scenarios that the solver never saw."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_sparsegrid.analysis.solved import Solved
from pyomo_sparsegrid.errors import SparseGridError, UnsupportedModelError
from pyomo_sparsegrid.modeling.decisions import free_decisions
from pyomo_sparsegrid.modeling.graph import Node, const, substitute, total
from pyomo_sparsegrid.modeling.scope import Variable
from pyomo_sparsegrid.modeling.template import Row
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.catalogue import typical_point
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.solvers.second_stage import Response, part_of, priced_cost, respond, slacks

VIOLATION = 1e-6  # Relative to the larger of one and the bound.


class Outcomes:
    """Solves one block's scenarios with the first stage fixed.

    States follow from the equalities, whatever that does to inequalities and bounds. Decisions are
    made at least cost. A scenario in which that cannot be done is infeasible.
    """

    def __init__(self, solved: Solved, number: int) -> None:
        self.solved, self.planner = solved, solved.planners[number]
        self.template = template = self.planner.original
        self.cost = priced_cost(template, solved.prices[number])
        self.own = replace(
            template,
            variables=[each for each in template.variables if each.origin is not None],
            rows=[row for row in template.rows if row.origin is not None],
        )
        self.recourse = free_decisions(self.own, typical_point(self.planner.joint))[0] > 0
        found = solved.scenarios[number].variables
        self._starts = {
            v: float(np.median(found[v.origin])) for v in self.own.free if v.origin in found
        }
        for ordered_set in template.ordered_sets:
            raise SparseGridError(
                f"'{ordered_set.name}' is an SOS constraint, which fresh scenarios cannot be "
                "solved with. State it with binary variables."
            )

    def sample(self, size: int, *stream: int) -> Quadrature:
        return self.planner.sample(size, stream=(1, *stream))

    def solve(self, nodes: Quadrature) -> tuple[Response, Array]:
        """Return the response, and which scenarios are feasible.

        In the others, the variables are those that come closest.
        """
        template = self.template if self.recourse else self.own
        rows = [r for r in template.rows if r.body.local and (self.recourse or r.equality)]
        cost = self.cost if self.recourse else const(0.0)
        response = self._respond(template.free, rows, cost, nodes)
        if response is None:
            response = self._closest(template.free, rows, nodes)
            feasible = self._holds(rows, response, nodes)
            again = np.flatnonzero(feasible if self.recourse else ~feasible)
            if len(again) and self.recourse:
                better = self._required(template.free, rows, cost, part_of(nodes, again))
            elif len(again):
                better = self._closest(template.free, rows, part_of(nodes, again), bounded=False)
            for variable in template.free if len(again) else ():
                response.values[variable][again] = better.values[variable]
        for excess, node in self.template.excesses.items():
            response.values[excess] = np.maximum(response.evaluate([node], nodes)[0], 0)
        return response, self._holds(rows, response, nodes)

    def _holds(self, rows: Sequence[Row], response: Response, nodes: Quadrature) -> Array:
        holds = np.ones(len(nodes), bool)
        for row in rows:
            holds &= ~violated(row, response, nodes)
        return holds

    def _respond(
        self, variables: Sequence[Variable], rows: Sequence[Row], cost: Node, nodes: Quadrature
    ) -> Response | None:
        router = self.solved.router
        try:
            return respond(variables, rows, cost, nodes, self._starts, router.solver)
        except UnsupportedModelError as error:
            if router.solver is not None:
                raise
            router.solver = router.fallback(error)
            return self._respond(variables, rows, cost, nodes)

    def _required(
        self, variables: Sequence[Variable], rows: Sequence[Row], cost: Node, nodes: Quadrature
    ) -> Response:
        response = self._respond(variables, rows, cost, nodes)
        if response is None:
            raise SparseGridError(
                f"The solver fails on fresh scenarios of {self.planner.name}. Check that the block "
                "is defined and bounded on the whole support, or give another solver=."
            )
        return response

    def _closest(
        self,
        variables: Sequence[Variable],
        rows: Sequence[Row],
        nodes: Quadrature,
        bounded: bool = True,
    ) -> Response:
        """Minimise the total violation of `rows`."""
        twins = {v: v if bounded else replace(v, lower=None, upper=None) for v in variables}
        self._starts |= {twins[v]: self._starts[v] for v in variables if v in self._starts}
        gaps, elastic = [], []
        for row in rows:
            gaps += [Variable("gap", lower=const(0.0)), Variable("gap", lower=const(0.0))]
            (body,) = substitute(
                [row.body], lambda n: twins.get(n.value, n.value).node if n.op == "local" else n
            )
            elastic.append(replace(row, body=body + gaps[-1].node - gaps[-2].node))
        response = self._required(
            [*twins.values(), *gaps], elastic, total(g.node for g in gaps), nodes
        )
        return Response({variable: response.values[twin] for variable, twin in twins.items()})


def violated(row: Row, response: Response, nodes: Quadrature) -> Array:
    sides = [np.zeros(len(nodes)), *slacks(row, response, nodes)]
    return ~(np.min(sides, axis=0) >= -VIOLATION)
