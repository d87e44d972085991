"""What each scenario does once the first stage is fixed at the model's current values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pyomo_sparsegrid.expansion.blocks import stamp_row
from pyomo_sparsegrid.expansion.lifting import Lifter
from pyomo_sparsegrid.expansion.stamping import Stamper
from pyomo_sparsegrid.modeling.graph import Node, const, substitute, total
from pyomo_sparsegrid.modeling.linear_forms import Compactor, additive_terms
from pyomo_sparsegrid.modeling.scope import Variable
from pyomo_sparsegrid.modeling.template import Row, Template
from pyomo_sparsegrid.modeling.values import scenario_arrays, start_reader
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of, stored
from pyomo_sparsegrid.solvers.backends.ipopt_tolerances import solve_accurately
from pyomo_sparsegrid.solvers.backends.pyomo_solver import run_solver
from pyomo_sparsegrid.solvers.compile.all_scenarios import ScenarioCompiler
from pyomo_sparsegrid.solvers.compile.assembler import Assembler
from pyomo_sparsegrid.solvers.compile.expressions import AlgebraicCompiler
from pyomo_sparsegrid.solvers.newton import improve_start

_VARIABLES_AT_ONCE = 40_000
_ACTIVE = 1e-6


@dataclass
class Response:
    """The variables' values and the rows' multipliers, in each scenario."""

    values: dict[Variable, Array] = field(default_factory=dict)
    multipliers: dict[Row, Array] = field(default_factory=dict)

    def evaluate(
        self, nodes: Sequence[Node], quadrature: Quadrature, compactor: Compactor | None = None
    ) -> list[Array]:
        compactor = compactor or Compactor()
        roots = [compactor.compact(node) for node in nodes]
        return scenario_arrays(roots, quadrature, local=lambda v: self.values.get(v, v.start))


def priced_cost(template: Template, prices: Sequence[float]) -> Node:
    """Return a scenario's part in the Lagrangian, which its decisions minimise."""
    pairs = zip(template.integrals, prices, strict=True)
    return total(integral.integrand * price for integral, price in pairs)


def inequalities(template: Template) -> list[Row]:
    """Return the block's inequalities, with its variables' bounds."""
    bounds = [Row(v.name, v.lower, v.node, v.upper) for v in template.free if v.lower or v.upper]
    return [row for row in template.rows if not row.equality] + bounds


def slacks(row: Row, response: Response, quadrature: Quadrature) -> list[Array]:
    """Return the row's distance from each of its bounds, relative to the size of the two."""
    values = dict(zip(row.nodes, response.evaluate(row.nodes, quadrature), strict=True))
    body, sides = values[row.body], ((row.lower, 1), (row.upper, -1))
    with np.errstate(invalid="ignore"):
        return [
            sign * (body - values[bound]) / np.maximum(1, np.minimum(abs(body), abs(values[bound])))
            for bound, sign in sides
            if bound is not None
        ]


def switching_row(template: Template, response: Response, quadrature: Quadrature) -> str | None:
    """Name an inequality that binds in some scenarios only, or fails. Either makes a kink."""
    for row in inequalities(template):
        for slack in slacks(row, response, quadrature):
            active = slack < _ACTIVE
            if (active.any() and not active.all()) or (slack < -_ACTIVE).any():
                return row.name
    return None


def part_of(quadrature: Quadrature, rows: Array) -> Quadrature:
    """Return some of the scenarios, as equally likely ones."""
    weights = np.full(len(rows), 1 / max(len(rows), 1))
    return stored(store_of(quadrature).take(rows), weights, quadrature.method)


def respond(
    variables: Sequence[Variable],
    rows: Sequence[Row],
    cost: Node,
    quadrature: Quadrature,
    starts: Mapping[Variable, float],
    solver: Any = None,
) -> Response | None:
    """Minimise `cost` in each scenario alone. Return None if any has no solution."""
    if not variables:
        return Response()
    rows = [row for row in rows if row.body.local]
    cost = total(term for term in additive_terms(cost) if term.local)
    cost, *bodies = substitute([cost, *(row.body for row in rows)], _frozen)
    frozen = [replace(row, body=body) for row, body in zip(rows, bodies, strict=True)]
    live, parts = [row for row in frozen if row.body.local], []
    batches = -(-len(quadrature) * len(variables) // _VARIABLES_AT_ONCE)
    waiting = np.array_split(np.arange(len(quadrature)), min(batches, len(quadrature)))
    while waiting:
        batch = waiting.pop(0)
        arguments = variables, live, cost, part_of(quadrature, batch), starts
        response = _embedded(*arguments) if solver is None else _with_solver(solver, *arguments)
        if response is not None:
            parts.append(response)
        elif len(batch) == 1:
            return None
        else:  # Scenarios that fail together, on one step length, often succeed apart.
            waiting[:0] = np.array_split(batch, min(4, len(batch)))
    return Response(
        {v: np.concatenate([part.values[v] for part in parts]) for v in variables},
        {
            row: np.concatenate([part.multipliers[twin] for part in parts])
            for row, twin in zip(rows, frozen, strict=True)
            if twin in parts[0].multipliers
        },
    )


def _frozen(node: Node) -> Node:
    if node.op == "local" and node.value.fixed:
        return const(node.value.start)
    shared = node.op == "shared" and not isinstance(node.value, str)
    return start_reader(statistics=True).read(node.value) if shared else node


def _embedded(
    variables: Sequence[Variable],
    rows: Sequence[Row],
    cost: Node,
    quadrature: Quadrature,
    starts: Mapping[Variable, float],
) -> Response | None:
    algebra = AlgebraicCompiler(Assembler())
    block = ScenarioCompiler(algebra, quadrature, Compactor())
    block.add_variables(variables, starts)
    numbers = block.add_rows(rows)
    if cost.local:
        spread = sparse.csr_array(np.ones((1, len(quadrature))))
        block.add_terms([block.compactor.compact(cost)], np.arange(len(quadrature)), spread)
    algebra.finish()
    program = algebra.assembler.program()
    equalities = [numbers[row] for row in rows if row.equality]
    if len(equalities) == len(variables) and not algebra.assembler.definitions:
        improve_start(program, np.array(list(block.columns.values())), np.array(equalities))
    outcome = solve_accurately(program, {"max_iter": 200})
    if not outcome.solved:
        return None
    values = {variable: outcome.z[columns] for variable, columns in block.columns.items()}
    return Response(values, {row: outcome.multipliers[each] for row, each in numbers.items()})


def _with_solver(
    solver: Any,
    variables: Sequence[Variable],
    rows: Sequence[Row],
    cost: Node,
    quadrature: Quadrature,
    starts: Mapping[Variable, float],
) -> Response | None:
    model = pyo.ConcreteModel()
    stamper = Stamper(quadrature, Lifter(model, has_units=False))
    model.y = pyo.Var(range(len(variables)), range(len(quadrature)))
    for i, variable in enumerate(variables):
        stamper.copies[variable] = [model.y[i, k] for k in range(len(quadrature))]
        bounds = [variable.lower or const(-np.inf), variable.upper or const(np.inf)]
        lower, upper = scenario_arrays(bounds, quadrature)
        start = np.clip(starts.get(variable, variable.start or 0.0), lower, upper)
        for copy, *numbers in zip(
            stamper.copies[variable], lower.tolist(), upper.tolist(), start.tolist(), strict=True
        ):
            copy.domain, copy.bounds = pyo.Integers if variable.integer else pyo.Reals, numbers[:2]
            copy.set_value(numbers[2], skip_validation=True)
    model.rows = pyo.ConstraintList()
    for row in rows:
        for relation in filter(None, stamp_row(row, stamper)):
            model.rows.add(relation)
    model.cost = pyo.Objective(expr=sum(stamper.stamp([cost])[0]))
    if run_solver(solver, model, {}, tee=False)[0] != pyo.TerminationCondition.optimal:
        return None
    return Response(
        {v: np.array([c.value for c in each], float) for v, each in stamper.copies.items()}
    )
