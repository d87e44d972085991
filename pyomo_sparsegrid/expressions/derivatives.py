"""Differentiate a graph into another graph."""

import math
from collections import defaultdict
from collections.abc import Callable

from pyomo_sparsegrid.expressions.graph import Node, apply, const, ordered, total
from pyomo_sparsegrid.expressions.statements import Variable

_ONE = const(1.0)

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


def gradient_graph(root: Node) -> dict[Variable, Node]:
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
