"""A small expression graph. A template is read into it once, then evaluated in any algebra.

The leaves are ``const`` (a number), ``shared`` (a Pyomo expression that is the same in every
scenario), ``random`` (a parameter's column), ``local`` (a variable) and ``form`` (a linear form).
"""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

KINKS = frozenset({"abs", "if", "max", "min", "ceil", "floor"})
SMOOTH_FUNCTIONS = (
    *("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
RELATIONS = ("le", "lt", "eq", "ne")

Algebra = Mapping[str, Callable[..., Any]]


class Node:
    """An operation or a leaf.

    `reads` has one bit per random parameter below the node. `local` and `shared` say whether such
    leaves are below it.
    """

    __slots__ = ("args", "local", "op", "reads", "shared", "value")

    def __init__(self, op: str, args: Sequence["Node"] = (), value: Any = None) -> None:
        self.op = op
        self.args = args
        self.value = value
        self.reads: int = 1 << value if op == "random" else 0
        self.local: bool = op == "local"
        self.shared: bool = op == "shared"
        for arg in args:
            self.reads |= arg.reads
            self.local |= arg.local
            self.shared |= arg.shared

    @property
    def varies(self) -> bool:
        """Whether the value differs between scenarios."""
        return self.local or self.reads != 0

    def __add__(self, other: "Node | float") -> "Node":
        return total([self, _node(other)])

    def __sub__(self, other: "Node | float") -> "Node":
        return total([self, -_node(other)])

    def __neg__(self) -> "Node":
        return apply("neg", self)

    def __mul__(self, other: "Node | float") -> "Node":
        other = _node(other)
        for factor, rest in ((self, other), (other, self)):
            if factor.op == "const" and factor.value in (0, 1):
                return rest if factor.value else factor
        return apply("mul", self, other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return apply("div", self, _node(other))

    def __pow__(self, other: "Node | float") -> "Node":
        other = _node(other)
        return self if other.op == "const" and other.value == 1 else apply("pow", self, other)


def const(value: float) -> Node:
    return Node("const", value=value)


def _node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else const(value)


def total(terms: Iterable[Node]) -> Node:
    kept = [term for term in terms if term.op != "const" or term.value]
    return kept[0] if len(kept) == 1 else apply("sum", *kept) if kept else const(0.0)


def apply(op: str, *args: Node, value: Any = None) -> Node:
    """Return the operation on `args`, worked out where they are numbers."""
    if op == "if" and args[0].op == "const":
        return args[1] if args[0].value else args[2]
    if (
        op == "if"
        and args[0].op == "if"
        and args[0].args[2].op == "const"
        and not args[0].args[2].value
    ):
        # Both ends of a range. An NL file takes only a comparison as a condition.
        first, second, _ = args[0].args
        return apply("if", first, apply("if", second, *args[1:]), args[2])
    for arg in args:
        if arg.op != "const" or op == "external":
            return Node(op, args, value)
    with np.errstate(all="ignore"):
        return const(float(NUMPY[op](*(np.float64(arg.value) for arg in args))))


def columns_of(reads: int) -> list[int]:
    return [i for i, bit in enumerate(reversed(bin(reads))) if bit == "1"]


def ordered(roots: Iterable[Node], stop: Callable[[Node], bool] | None = None) -> list[Node]:
    """List each node once, after its arguments, without looking below those that `stop` picks."""
    found: dict[Node, None] = {}
    path = list[Node]()
    waiting = [iter(list(roots))]
    while True:
        for node in waiting[-1]:
            if node not in found:
                if node.args and not (stop and stop(node)):
                    path.append(node)
                    waiting.append(iter(node.args))
                    break
                found[node] = None
        else:
            if not path:
                return list(found)
            found[path.pop()] = None
            waiting.pop()


def evaluate(
    roots: Sequence[Node],
    leaf: Callable[[Node], Any],
    algebra: Algebra,
    stop: Callable[[Node], bool] | None = None,
) -> list[Any]:
    """Evaluate `roots`. `leaf` gives the values of leaves, and of the nodes that `stop` picks."""
    values: dict[Node, Any] = {}
    for node in ordered(roots, stop):
        if not node.args or (stop and stop(node)):
            values[node] = leaf(node)
        else:
            extra = () if node.value is None else (node.value,)
            values[node] = algebra[node.op](*(values[arg] for arg in node.args), *extra)
    return [values[root] for root in roots]


def substitute(roots: Sequence[Node], leaf: Callable[[Node], Node]) -> list[Node]:
    """Return `roots` with each leaf replaced, and with the names of expressions dropped."""
    new: dict[Node, Node] = {}
    for node in ordered(roots):
        args = [new[arg] for arg in node.args]
        if node.op == "named":
            new[node] = args[0]
        else:
            new[node] = apply(node.op, *args, value=node.value) if args else leaf(node)
    return [new[root] for root in roots]


def _call_external(*args: Any) -> Any:
    *values, function = args
    return function.evaluate(*values)


# An operation that carries a value, a name or an external function, gets it as its last argument.
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "sum": lambda *terms: reduce(operator.add, terms),
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
    "named": lambda body, origin: body,
    **{name: getattr(operator, name) for name in RELATIONS},
}
NUMPY: Algebra = {
    **ARITHMETIC,
    **{name: getattr(np, name) for name in (*SMOOTH_FUNCTIONS, "abs", "ceil", "floor")},
    "if": np.where,
    "max": lambda *args: reduce(np.maximum, args),
    "min": lambda *args: reduce(np.minimum, args),
    "external": _call_external,
}
