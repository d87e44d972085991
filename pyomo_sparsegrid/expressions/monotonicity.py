"""Which way an expression moves when the statistics in it rise."""

from collections import defaultdict
from collections.abc import Sequence

from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.base.component import ComponentBase

from pyomo_sparsegrid.expressions.graph import Node, ordered
from pyomo_sparsegrid.expressions.linear_forms import as_pyomo
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.reader import Reader, leaves

_RISING = frozenset({"sum", "named", "exp", "log", "log10", "sqrt", "max", "min"})
BOTH = frozenset({-1, 1})


def read_over(statistics: Sequence[Statistic], expression: Expression) -> Node:
    """Read `expression` with the `statistics` in the place of random parameters."""
    return reader_over(statistics).read(expression)


def reader_over(statistics: Sequence[Statistic]) -> Reader:
    columns = {id(each): i for i, each in enumerate(statistics)}

    def leaf(item: ComponentBase) -> Node:
        known = id(item) in columns
        return Node("random", value=columns[id(item)]) if known else Node("shared", value=item)

    return Reader(leaf, collapse=True)


def slopes(root: Node) -> dict[int, set[int]]:
    """Return the signs that the derivative of `root` in each ``random`` leaf may have."""
    above: dict[Node, set[int]] = defaultdict(set, {root: {1}})
    found: dict[int, set[int]] = defaultdict(set)
    for node in reversed(ordered([root], lambda node: not node.reads)):
        if node.op == "random":
            found[node.value] |= above[node]
        if not node.reads or not node.args:
            continue
        fixed = [arg for arg in node.args if not arg.reads]
        own = {-1} if node.op == "neg" else {1} if node.op in _RISING else BOTH
        if len(fixed) == 1 and (node.op == "mul" or (node.op == "div" and node.args[0].reads)):
            own = signs_of(as_pyomo(fixed[0]))
        for arg in node.args:
            above[arg] |= {outer * inner for outer in above[node] for inner in own}
    return found


def bounds_of(expression: Expression) -> tuple[float | None, float | None]:
    """Return what the variables' bounds imply. An end that they leave open is None."""
    items = list(leaves(expression))
    if any(isinstance(item, Statistic) for item in items):
        return None, None
    if all(item.is_fixed() for item in items):
        value = expression if isinstance(expression, float | int) else expression(exception=False)
        return value, value
    low, high = compute_bounds_on_expr(expression)
    return low, high


def signs_of(expression: Expression) -> set[int]:
    ends = zip((-1, 1), bounds_of(expression), strict=True)
    return {sign for sign, bound in ends if bound is None or sign * bound > 0}
