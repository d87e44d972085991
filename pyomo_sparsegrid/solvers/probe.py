"""Measure what other scenarios would do to a solution's objective and to its gradient."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_sparsegrid.modeling.graph import total
from pyomo_sparsegrid.modeling.linear_forms import Compactor
from pyomo_sparsegrid.modeling.scope import Variable
from pyomo_sparsegrid.modeling.template import Template
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.solvers.algebraic import AlgebraicCompiler
from pyomo_sparsegrid.solvers.assembler import Assembler
from pyomo_sparsegrid.solvers.second_stage import Response, priced_cost, respond, switching_row
from pyomo_sparsegrid.solvers.solution import Solution
from pyomo_sparsegrid.solvers.vectorised import ScenarioCompiler

# A change of gradient moves the optimum's value only to second order. It is charged as if each
# variable moved by this share of its size, which also keeps the decisions accurate.
_MOVE = 0.1


class NotSmoothError(Exception):
    """The block's value is not smooth in its parameters. The message says how that showed."""


@dataclass(frozen=True)
class Change:
    """Weighted sums of the Lagrangian, one per row, and their gradients in `variables`."""

    values: Array
    gradients: Array
    variables: list[Any]


class Probe:
    """Evaluates one block's part of the Lagrangian, at a solution that is loaded in the model."""

    def __init__(
        self,
        template: Template,
        solution: Solution,
        prices: list[float],
        starts: dict[Variable, float],
    ) -> None:
        self.template, self.solution, self.starts = template, solution, starts
        self.cost = priced_cost(template, prices)
        self._multipliers = {row: Variable("multiplier") for row in template.rows if row.body.local}
        terms = (each.node * row.body for row, each in self._multipliers.items())
        self._lagrangian = Compactor().compact(total([self.cost, *terms]))

    def respond(self, nodes: Quadrature, smooth: bool = True) -> Response:
        template = self.template
        response = respond(template.free, template.rows, self.cost, nodes, self.starts)
        if response is None:
            raise NotSmoothError(f"block '{template.block.name}' has no solution in some scenarios")
        if smooth and (name := switching_row(template, response, nodes)):
            raise NotSmoothError(f"'{name}' binds in some scenarios only")
        return response

    def measure(self, nodes: Quadrature, weights: Any) -> Change:
        """Apply each row of `weights` to the scenarios' values and gradients.

        By the envelope theorem, a scenario's gradient is that of its Lagrangian.
        """
        response = self.respond(nodes, smooth=False)
        known = dict(response.values)
        for row, variable in self._multipliers.items():
            known[variable] = response.multipliers.get(row, np.zeros(len(nodes)))
        algebra = AlgebraicCompiler(Assembler(), statistics=True)
        assembler, count = algebra.assembler, weights.shape[0]
        assembler.rows.extend(count, -np.inf, np.inf)
        spread = sparse.vstack([sparse.csr_array((1, len(nodes))), weights], format="csr")
        ScenarioCompiler(algebra, nodes, known).add_terms(
            [self._lagrangian], np.arange(len(nodes)), spread
        )
        algebra.finish()
        program = assembler.program()
        variables, columns = (
            [v for v, _ in algebra.columns.values()],
            [c for _, c in algebra.columns.values()],
        )
        z = program.start
        if not all(each.is_variable_type() for each in variables):
            z[columns] = [each() for each in variables]
            assembler.settle(program, z)
        with np.errstate(all="ignore"):
            jacobian = program.jacobian(z)
            own = jacobian[1 : count + 1]
            gradients = own[:, columns].toarray()
            if assembler.definitions:
                defined, rows = list(assembler.definitions), list(assembler.definitions.values())
                chain = splu(sparse.csc_array(jacobian[rows][:, defined]))
                gradients -= own[:, defined] @ chain.solve(jacobian[rows][:, columns].toarray())
            if self._multipliers:  # Its rows' bodies, unlike their residuals, are not zero.
                values = weights @ response.evaluate([self.cost], nodes)[0]
            else:
                values = program.values(z)[1 : count + 1]
        if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
            raise NotSmoothError(f"block '{self.template.block.name}' is undefined at some nodes")
        return Change(values, gradients, variables)

    def compare(self, first: Quadrature, second: Quadrature) -> float:
        """Return the effect of replacing one quadrature by the other."""
        a, b = (self.measure(q, sparse.csr_array(q.weights[None])) for q in (first, second))
        by_id = dict(zip(map(id, b.variables), b.gradients[0], strict=True))
        gradients = a.gradients - [by_id.get(id(variable), 0.0) for variable in a.variables]
        return float(self.effects(Change(a.values - b.values, gradients, a.variables), 1)[0])

    def effects(self, change: Change, sharing: int) -> Array:
        """Return how much each row may change the optimal objective.

        A variable at a bound stays there until its multiplier, shared among rows, is used up.
        """
        reach, resistance = np.ones((2, len(change.variables)))
        for i, variable in enumerate(change.variables):
            lower, upper = variable.bounds if variable.is_variable_type() else (None, None)
            width = np.inf if lower is None or upper is None else upper - lower
            reach[i] = min(max(1.0, abs(variable())), width)
            resistance[i] = self.solution.resistance.get(id(variable), 0.0)
        push = np.maximum(abs(change.gradients) - resistance / sharing, 0)
        return abs(change.values) + _MOVE * (push @ reach)
