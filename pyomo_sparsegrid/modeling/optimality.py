"""State each scenario's optimality conditions, which turns its decisions into states."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.modeling.graph import KINKS, Node, apply, const, ordered, total
from pyomo_sparsegrid.modeling.outline import Outline
from pyomo_sparsegrid.modeling.scope import Row, Variable
from pyomo_sparsegrid.modeling.template import Template

_ZERO, _ONE = const(0.0), const(1.0)

# The derivative of f(x), from x and f.
_DERIVATIVES: dict[str, Callable[[Node, Node], Node]] = {
    "named": lambda x, f: _ONE,
    "neg": lambda x, f: -_ONE,
    "exp": lambda x, f: f,
    "log": lambda x, f: _ONE / x,
    "log10": lambda x, f: const(1 / math.log(10)) / x,
    "sqrt": lambda x, f: const(0.5) / f,
    "sin": lambda x, f: apply("cos", x),
    "cos": lambda x, f: -apply("sin", x),
    "tan": lambda x, f: f**2 + 1,
    "asin": lambda x, f: (_ONE - x**2) ** -0.5,
    "acos": lambda x, f: -((_ONE - x**2) ** -0.5),
    "atan": lambda x, f: _ONE / (x**2 + 1),
    "sinh": lambda x, f: apply("cosh", x),
    "cosh": lambda x, f: apply("sinh", x),
    "tanh": lambda x, f: _ONE - f**2,
    "asinh": lambda x, f: (x**2 + 1) ** -0.5,
    "acosh": lambda x, f: (x**2 - 1) ** -0.5,
    "atanh": lambda x, f: _ONE / (_ONE - x**2),
}


def with_optimality_conditions(outline: Outline, template: Template, barrier: float) -> Template:
    """Return the template with the stationarity of each scenario's barrier problem added.

    Each inequality and bound gets a multiplier, whose product with the slack is `barrier`.
    That condition implies the inequality and takes its place: stating both slows Ipopt tenfold.
    """
    outline.require_two_stages('recourse="kkt"')
    try:
        lagrangian = [_scenario_cost(outline, template)]
        _require_smooth(template)
    except SparseGridError as error:
        raise SparseGridError(
            f'recourse="kkt" cannot be used, because {error}. Use recourse="direct" with '
            'method="positive" or method="sobol".'
        ) from None
    rows, multipliers = [], dict[Variable, tuple[Row | Variable, int]]()
    bounds = [(Row(v.name, v.lower, v.node, v.upper), v) for v in template.free]
    sources: list[tuple[Row, Row | Variable]] = [*((row, row) for row in template.rows), *bounds]
    for row, source in sources:
        if not any(node.op == "local" and not node.value.fixed for node in ordered([row.body])):
            rows += [row]
            continue
        if row.lower is not None and (row.equality or _pinned(row)):
            price = Variable(f"{row.name}.multiplier", start=0.0)
            multipliers[price] = source, 0
            lagrangian.append(price.node * row.body)
            rows.append(row if row is source else Row(row.name, row.lower, row.body, row.lower))
            continue
        for side, bound, sign in (("lower", row.lower, 1), ("upper", row.upper, -1)):
            if bound is not None:
                price = Variable(f"{row.name}.{side}.multiplier", start=1.0)
                slack = (row.body - bound) * sign
                multipliers[price] = source, sign
                lagrangian.append(-price.node * slack)
                # Zero exactly when both are positive and their product is the barrier
                # (Kanzow, 1996). Unlike the product itself, Newton's method handles it well.
                gap = price.node + slack - apply("sqrt", price.node**2 + slack**2 + 2 * barrier)
                rows.append(Row(f"{row.name}.{side}.complementarity", _ZERO, gap, _ZERO))
    gradient = _gradient(total(lagrangian))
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
    lower, upper = row.lower, row.upper
    return bool(lower and upper and lower.op == upper.op == "const" and lower.value == upper.value)


def _scenario_cost(outline: Outline, template: Template) -> Node:
    if template.tail is not None:
        raise SparseGridError(
            f"a CVaR or a Probability over block '{template.block.name}' has a kink"
        )
    integrals = [i for i in template.integrals if i.integrand.local and i.target is i.statistic]
    coefficients = outline.objective_coefficients(template, [each.target for each in integrals])
    cost = total(
        Node("shared", value=coefficients[i]) * integral.integrand
        for i, integral in enumerate(integrals)
        if i in coefficients
    )
    return cost * int(outline.objectives[0].sense)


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


def _gradient(root: Node) -> dict[Variable, Node]:
    """Differentiate in reverse mode, with respect to the scenario's variables."""
    shares: dict[Node, list[Node]] = defaultdict(list, {root: [_ONE]})
    gradient = {}
    for node in reversed(ordered([root], lambda node: not node.local)):
        adjoint = total(shares.pop(node, ()))
        if node.op == "local":
            gradient[node.value] = adjoint
        for position, arg in enumerate(node.args):
            if arg.local:
                shares[arg].append(adjoint * _partial(node, position))
    return gradient


def _partial(node: Node, position: int) -> Node:
    if node.op == "sum":
        return _ONE
    if node.op in _DERIVATIVES:
        return _DERIVATIVES[node.op](node.args[0], node)
    left, right = node.args
    if node.op == "mul":
        return left if position else right
    if node.op == "div":
        return -node / right if position else _ONE / right
    return node * apply("log", left) if position else right * left ** (right - 1)
