"""Measure what other scenarios would do to a solution's objective and to its gradient."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.modeling.graph import total
from pyomo_sparsegrid.modeling.scope import Variable
from pyomo_sparsegrid.modeling.template import Integral, Template
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.nodes import require_room
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.solvers.compile.gradients import Linearised
from pyomo_sparsegrid.solvers.second_stage import Response, priced_cost, respond, switching_row
from pyomo_sparsegrid.solvers.strategies.solution import Solution

# A change of gradient moves the optimum's value only to second order. It is charged as if each
# variable moved by this share of its size, which also keeps the decisions accurate.
_MOVE = 0.1


class NotSmoothError(Exception):
    """The block's value is not smooth in its parameters. The message says how that showed."""


def require_no_switching(template: Template, response: Response, nodes: Quadrature) -> None:
    if name := switching_row(template, response, nodes):
        raise NotSmoothError(f"'{name}' binds in some scenarios only")


@dataclass(frozen=True)
class Change:
    """Weighted sums of the Lagrangian, one per row, and their first-stage gradients.

    `watched` has the sums of the indirect integrals, scaled to the size of the objective.
    """

    values: Array
    gradients: Array
    watched: Array

    def __sub__(self, other: "Change") -> "Change":
        return Change(
            self.values - other.values,
            self.gradients - other.gradients,
            self.watched - other.watched,
        )


class Watch:
    """Holds a block's indirect integrals to the tolerance, each relative to its own size."""

    def __init__(self, integrals: list[Integral], plan: Plan, solution: Solution) -> None:
        self._integrands = [each.integrand for each in integrals]
        self._compactor, weights = plan.template.compactor, plan.quadrature.weights
        table = self._table(Response(solution.variables), plan.quadrature)
        sizes = np.maximum(1, abs(weights) @ abs(table) / abs(weights).sum())
        self.values = weights @ table
        self.factors = max(1, abs(solution.answer.objective)) / sizes

    def _table(self, response: Response, nodes: Quadrature) -> Array:
        require_room(len(nodes), len(self._integrands), "Use a fixed level.")
        columns = response.evaluate(self._integrands, nodes, self._compactor)
        return np.column_stack([np.empty((len(nodes), 0)), *columns])

    def sums(self, response: Response, nodes: Quadrature, weights: Any) -> Array:
        return weights @ self._table(response, nodes) * self.factors


class Probe:
    """Evaluates one block's part of the Lagrangian, at a solution that is loaded in the model."""

    def __init__(
        self,
        template: Template,
        solution: Solution,
        prices: list[float],
        starts: dict[Variable, float],
        watch: Watch,
    ) -> None:
        self.template, self.starts, self._watch = template, starts, watch
        self.cost = priced_cost(template, prices)
        self._multipliers = {row: Variable("multiplier") for row in template.rows if row.body.local}
        terms = (each.node * row.body for row, each in self._multipliers.items())
        with np.errstate(all="ignore"):
            self._lagrangian = Linearised(template.compactor.compact(total([self.cost, *terms])))
        variables = self._lagrangian.variables
        self._reach = _reaches(variables)
        self._resistance = np.array([solution.resistance.get(id(v), 0.0) for v in variables])

    def respond(self, nodes: Quadrature, smooth: bool = True) -> Response:
        template = self.template
        response = respond(template.free, template.rows, self.cost, nodes, self.starts)
        if response is None:
            raise NotSmoothError(f"block '{template.block.name}' has no solution in some scenarios")
        if smooth:
            require_no_switching(template, response, nodes)
        return response

    def costs(self, response: Response, nodes: Quadrature) -> Array:
        return response.evaluate([self.cost], nodes, self.template.compactor)[0]

    def measure(self, nodes: Quadrature, weights: Any) -> Change:
        """Apply each row of `weights` to the scenarios' values and gradients.

        By the envelope theorem, a scenario's gradient is that of its Lagrangian.
        """
        response = self.respond(nodes, smooth=False)
        known = dict(response.values)
        for row, variable in self._multipliers.items():
            known[variable] = response.multipliers.get(row, np.zeros(len(nodes)))
        with np.errstate(all="ignore"):
            values, gradients = self._lagrangian.sums(
                nodes, weights, lambda variable: known.get(variable, variable.start)
            )
            if self._multipliers:  # Its rows' bodies, unlike their residuals, are not zero.
                values = weights @ self.costs(response, nodes)
            watched = self._watch.sums(response, nodes, weights)
        if not all(np.isfinite(each).all() for each in (values, gradients, watched)):
            raise NotSmoothError(f"block '{self.template.block.name}' is undefined at some nodes")
        return Change(values, gradients, watched)

    def compare(self, first: Quadrature, second: Quadrature) -> float:
        """Return the effect of replacing one quadrature by the other."""
        a, b = (self.measure(q, sparse.csr_array(q.weights[None])) for q in (first, second))
        return float(self.effects(a - b, 1)[0])

    def effects(self, change: Change, sharing: int) -> Array:
        """Return how much each row may change the optimal objective.

        A variable at a bound stays there until its multiplier, shared among rows, is used up.
        """
        push = np.maximum(abs(change.gradients) - self._resistance / sharing, 0)
        direct = abs(change.values) + _MOVE * (push @ self._reach)
        return np.maximum(direct, abs(change.watched).max(axis=1, initial=0))


def _reaches(variables: list[Any]) -> Array:
    """Return the sizes of variables and statistics, within the widths of their bounds.

    A value near zero says nothing of a variable's scale, which is then taken as one. Members of an
    indexed Var share that one, as the hundred holdings of a portfolio do.
    """
    sizes, members = np.array([abs(variable()) for variable in variables]), defaultdict(list)
    widths = np.full(len(variables), np.inf)
    for i, variable in enumerate(variables):
        members[id(variable.parent_component())].append(i)
        if variable.is_variable_type() and None not in variable.bounds:
            widths[i] = variable.ub - variable.lb
    for own in members.values():
        share = (sizes[own].max() + 1e-3) / (min(sizes[own].sum(), 1) + 1e-3)
        sizes[own] = np.maximum(sizes[own], min(share, 1))
    return np.minimum(sizes, widths)
