"""Evaluate a graph in every scenario at once, with NumPy."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.modeling.graph import NUMPY, Node, columns_of, const, evaluate, ordered
from pyomo_sparsegrid.modeling.linear_forms import CONSTANT
from pyomo_sparsegrid.modeling.placeholder import Statistic
from pyomo_sparsegrid.modeling.reader import Reader
from pyomo_sparsegrid.modeling.scope import Scope, Variable
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.nodes import require_room
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of


def scenario_arrays(
    roots: Sequence[Node],
    quadrature: Quadrature,
    rows: Array | slice = slice(None),
    local: Callable[[Any], Any] = lambda variable: variable.start,
) -> list[Array]:
    """Return each root's values in the scenarios `rows`. `local` gives a variable's values."""
    store, count = store_of(quadrature), len(quadrature.weights[rows])
    columns = [node.value for node in ordered(roots) if node.op == "random"]
    require_room(count, len(columns), "Lower the level or the size.")
    table = dict(zip(columns, store.dense(rows, columns).T, strict=True)) if columns else {}

    def leaf(node: Node) -> Any:
        if node.op == "random":
            return table[node.value]
        if node.op == "local":
            return local(node.value)
        if node.op != "form":
            return node.value if isinstance(node.value, str) else np.float64(pyo.value(node.value))
        slopes = np.zeros(store.width + 1)
        for column, term in node.value.coefficients.items():
            slopes[column] = pyo.value(term)
        offsets = store.offsets
        change = offsets.steps @ (slopes[:-1] @ offsets.basis)
        return slopes[CONSTANT] + slopes[:-1] @ offsets.centre + change[rows]

    with np.errstate(all="ignore"):
        return [np.broadcast_to(values, count) for values in evaluate(roots, leaf, NUMPY)]


def starting_value(variable: Any) -> float:
    """Return a variable's value, or else the point of its bounds that is nearest to zero."""
    if variable.value is not None:
        return float(variable.value)
    lower, upper = variable.bounds
    return float(np.clip(0.0, lower, upper)) if (lower, upper) != (None, None) else 0.0


def interior_start(variable: Variable, quadrature: Quadrature) -> Array:
    """Return a starting value in each scenario, a little inside the variable's bounds."""
    bounds = [variable.lower or const(-1e300), variable.upper or const(1e300)]
    lower, upper = np.clip(scenario_arrays(bounds, quadrature), -1e300, 1e300)
    margin = 0.01 * np.minimum(upper - lower, 1)
    return np.clip(variable.start or 0.0, lower + margin, upper - margin)


def start_reader(statistics: bool = False, values: Any = ()) -> Reader:
    """Return a reader that turns an expression into its value at the starting point.

    An unexpanded statistic is NaN, unless `statistics` says that a solve has given it a value.
    A variable in the mapping `values` has its value from there.
    """

    def leaf(item: Any) -> Node:
        if isinstance(item, Statistic):
            return const(item.summarise() if statistics else np.nan)
        if values and item in values:
            return const(values[item])
        return const(starting_value(item) if item.is_variable_type() else pyo.value(item))

    return Reader(leaf, collapse=False)


def at_start(node: Node) -> Node:
    """Replace a leaf that is fixed, or the same in every scenario, by its present value."""
    if node.op == "local" and node.value.fixed:
        return const(node.value.start)
    shared = node.op == "shared" and not isinstance(node.value, str)
    return start_reader(statistics=True).read(node.value) if shared else node


def describe_scenario(scope: Scope, quadrature: Quadrature, k: int, reads: int) -> str:
    """Name scenario `k` and its values of the parameters in the bit mask `reads`."""
    node = store_of(quadrature).dense(np.array([k]))[0]
    columns = columns_of(reads) or range(len(node))
    shown = ", ".join(f"{scope.name(i)} = {node[i]:.6g}" for i in columns[:6])
    return f"scenario {k} ({shown}{', ...' * (len(columns) > 6)})"


def undefined_error(name: str, scenario: str) -> SparseGridError:
    return SparseGridError(
        f"'{name}' is undefined or infinite in {scenario}. Use a distribution whose support "
        'suits the model, truncate it, or use rule="gauss", which stays clear of end points.'
    )


def nudged(values: Array, side: int) -> Array:
    """Move each value by a few percent of its size, or of one, so that no symmetry is left.

    At a maximum or a saddle the gradient is zero, and a solver that starts there stays.
    """
    shares = np.random.default_rng(0).uniform(0.01, 0.03, len(values))
    return np.asarray(values + side * shares * np.maximum(abs(values), 1))
