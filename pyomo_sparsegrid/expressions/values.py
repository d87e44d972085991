"""Evaluate a graph in every scenario at once, with NumPy."""

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_sparsegrid.expressions.graph import NUMPY, Node, const, evaluate, ordered
from pyomo_sparsegrid.expressions.linear_forms import CONSTANT
from pyomo_sparsegrid.expressions.point import LOADED, Point
from pyomo_sparsegrid.expressions.reader import is_known
from pyomo_sparsegrid.expressions.statements import Variable
from pyomo_sparsegrid.quadrature.arrays import HUGE, Array
from pyomo_sparsegrid.quadrature.nodes import require_room
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of

_INSIDE = 0.01  # Of a variable's range, or of one. Ipopt pushes its own starts as far in.


def scenario_arrays(
    roots: Sequence[Node],
    quadrature: Quadrature,
    rows: Array | slice = slice(None),
    local: Callable[[Variable], Array | float | None] = lambda variable: variable.start,
    point: Point = LOADED,
) -> list[Array]:
    """Return each root's values in the scenarios `rows`. `local` gives a variable's values."""
    store = store_of(quadrature)
    count = len(quadrature.weights[rows])
    columns = [node.value for node in ordered(roots) if node.op == "random"]
    require_room(count, len(columns), "Lower the level or the size.")
    table = dict(zip(columns, store.dense(rows, columns).T, strict=True)) if columns else {}

    def leaf(node: Node) -> Array | float | str | None:
        if node.op == "random":
            return table[node.value]
        if node.op == "local":
            return local(node.value)
        if node.op != "form":
            return (
                node.value
                if isinstance(node.value, str)
                else np.float64(point.evaluate(node.value))
            )
        slopes = np.zeros(store.width + 1)
        for column, term in node.value.coefficients.items():
            slopes[column] = point.evaluate(term)
        offsets = store.offsets
        change = offsets.steps @ (slopes[:-1] @ offsets.basis)
        return slopes[CONSTANT] + slopes[:-1] @ offsets.centre + change[rows]

    with np.errstate(all="ignore"):
        return [np.broadcast_to(values, count) for values in evaluate(roots, leaf, NUMPY)]


def interior_start(variable: Variable, quadrature: Quadrature) -> Array:
    """Return a starting value in each scenario, a little inside the variable's bounds."""
    bounds = [variable.lower or const(-HUGE), variable.upper or const(HUGE)]
    lower, upper = np.clip(scenario_arrays(bounds, quadrature), -HUGE, HUGE)
    margin = _INSIDE * np.minimum(upper - lower, 1)
    return np.clip(variable.start or 0.0, lower + margin, upper - margin)


def is_data(node: Node) -> bool:
    """Whether it reads only parameters, random or not, and fixed first-stage variables."""
    shared = (each.value for each in ordered([node]) if each.op == "shared")
    return not node.local and all(map(is_known, shared))
