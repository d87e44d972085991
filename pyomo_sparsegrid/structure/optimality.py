"""State each scenario's optimality conditions, which turns its decisions into states."""

from dataclasses import replace
from functools import partial

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expressions.derivatives import gradient_graph
from pyomo_sparsegrid.expressions.graph import KINKS, Node, apply, const, ordered, total
from pyomo_sparsegrid.expressions.optimality import complementarity, lagrangian_of
from pyomo_sparsegrid.expressions.statements import Row, Variable
from pyomo_sparsegrid.structure.structure import Structure
from pyomo_sparsegrid.structure.template import Template

_ZERO = const(0.0)


def with_optimality_conditions(
    structure: Structure, template: Template, barrier: float
) -> Template:
    """Return the template with the stationarity of each scenario's barrier problem added.

    Each inequality and bound gets a multiplier, whose product with the slack is `barrier`.
    That condition implies the inequality and takes its place: stating both slows Ipopt tenfold.
    """
    structure.require_two_stages('recourse="kkt"')
    try:
        cost = _scenario_cost(structure, template)
        _require_smooth(template)
    except SparseGridError as error:
        raise SparseGridError(
            f'recourse="kkt" cannot be used, because {error}. Use recourse="direct" with '
            'method="positive" or method="sobol".'
        ) from None
    rows = []
    multipliers = dict[Variable, tuple[Row | Variable, int]]()
    equations: list[tuple[Node, Node]] = []
    slacks: list[tuple[Node, Node]] = []
    bounds = [(Row(v.name, v.lower, v.node, v.upper), v) for v in template.free]
    sources: list[tuple[Row, Row | Variable]] = [*((row, row) for row in template.rows), *bounds]
    for row, source in sources:
        if not any(node.op == "local" and not node.value.fixed for node in ordered([row.body])):
            rows += [row]
            continue
        if row.lower is not None and (row.equality or _pinned(row)):
            price = Variable(f"{row.name}.multiplier", start=0.0)
            multipliers[price] = source, 0
            equations.append((row.body, price.node))
            rows.append(row if row is source else Row(row.name, row.lower, row.body, row.lower))
            continue
        for side, bound, sign in (("lower", row.lower, 1), ("upper", row.upper, -1)):
            if bound is not None:
                price = Variable(f"{row.name}.{side}.multiplier", start=1.0)
                slack = (row.body - bound) * sign
                multipliers[price] = source, sign
                slacks.append((slack, price.node))
                gap = complementarity(slack, price.node, barrier, partial(apply, "sqrt"))
                rows.append(Row(f"{row.name}.{side}.complementarity", _ZERO, gap, _ZERO))
    gradient = gradient_graph(lagrangian_of(cost, equations, slacks, total))
    rows += [
        Row(f"{v.name}.stationarity", _ZERO, gradient[v], _ZERO)
        for v in template.free
        if v in gradient
    ]
    variables = [*template.variables, *multipliers]
    return replace(
        template, variables=variables, rows=rows, primal=template, multipliers=multipliers
    )


def _pinned(row: Row) -> bool:
    lower = row.lower
    upper = row.upper
    return bool(lower and upper and lower.op == upper.op == "const" and lower.value == upper.value)


def _scenario_cost(structure: Structure, template: Template) -> Node:
    for each in (each for each in template.statistics if each.measure.tail is not None):
        label = each.parent_component().label
        raise SparseGridError(f"a {label} over block '{template.block.name}' has a kink")
    integrals = [i for i in template.integrals if i.integrand.local and i.target is i.statistic]
    coefficients = structure.objective_coefficients(template, [each.target for each in integrals])
    cost = total(
        Node("shared", value=coefficients[i]) * integral.integrand
        for i, integral in enumerate(integrals)
        if i in coefficients
    )
    return cost * int(structure.objectives[0].sense)


def _require_smooth(template: Template) -> None:
    for variable in template.free:
        if variable.integer:
            raise SparseGridError(f"'{variable.name}' is an integer decision")
    for ordered_set in template.ordered_sets:
        raise SparseGridError(f"'{ordered_set.name}' makes the recourse combinatorial")
    for node in ordered(template.roots):
        if node.local and (node.op in KINKS or node.op == "external"):
            what = "an external function" if node.op == "external" else f"'{node.op}'"
            raise SparseGridError(
                f"block '{template.block.name}' applies {what} to its variables, and the "
                "conditions need its derivative as a smooth expression"
            )
