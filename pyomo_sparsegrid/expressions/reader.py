"""Read Pyomo expressions into the graph."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core import expr as pyomo_expr
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.var import VarData
from pyomo.core.expr import relational_expr

from pyomo_sparsegrid.errors import UnsupportedModelError
from pyomo_sparsegrid.expressions.graph import Node, apply, const
from pyomo_sparsegrid.expressions.placeholder import Placeholder, Statistic
from pyomo_sparsegrid.expressions.pyomo_types import Expression

_OPERATIONS = (
    (pyomo_expr.SumExpression, "sum"),
    (pyomo_expr.ProductExpression, "mul"),
    (pyomo_expr.DivisionExpression, "div"),
    (pyomo_expr.PowExpression, "pow"),
    (pyomo_expr.NegationExpression, "neg"),
    (pyomo_expr.UnaryFunctionExpression, "function"),
    (pyomo_expr.Expr_ifExpression, "if"),
    (pyomo_expr.MaxExpression, "max"),
    (pyomo_expr.MinExpression, "min"),
    (pyomo_expr.ExternalFunctionExpression, "external"),
    (pyomo_expr.InequalityExpression, "inequality"),
    (pyomo_expr.RangedExpression, "range"),
    (pyomo_expr.EqualityExpression, "eq"),
    (relational_expr.NotEqualExpression, "ne"),
)


class Reader:
    """Reads expressions, each shared subexpression once.

    `leaf` gives the node for a variable, a parameter, a unit or an unexpanded statistic. With
    `collapse`, a subexpression that is the same in every scenario stays one ``shared`` leaf.
    """

    def __init__(self, leaf: Callable[[ComponentBase], Node], collapse: bool) -> None:
        self._leaf = leaf
        self._collapse = collapse
        # Holding the object keeps its id unique.
        self._known: dict[int, tuple[Expression, Node]] = {}

    def read(self, expression: Expression) -> Node:
        stack: list[tuple[Expression, Iterator[Expression], list[Node]]] = [
            (None, iter([expression]), [])
        ]
        while True:
            parent, children, done = stack[-1]
            for child in children:
                if type(child) in native_numeric_types or type(child) is bool:
                    done.append(const(child))
                elif id(child) in self._known:
                    done.append(self._known[id(child)][1])
                elif type(child) in native_types:
                    done.append(self._native(child, parent))
                elif self._is_leaf(child):
                    owner = child.owner if isinstance(child, Placeholder) else None
                    node = self._leaf(child) if owner is None else self.read(owner)
                    self._known[id(child)] = child, node
                    done.append(node)
                else:
                    stack.append((child, iter(child.args), []))
                    break
            else:
                if parent is None:
                    return done[0]
                node = self._combine(parent, done)
                self._known[id(parent)] = parent, node
                stack.pop()
                stack[-1][2].append(node)

    def _is_leaf(self, child: Expression) -> bool:
        if isinstance(child, Statistic):
            return self._collapse or not child.expanded
        return not child.is_expression_type()

    @staticmethod
    def _native(child: Expression, parent: Expression) -> Node:
        if child is None:
            raise UnsupportedModelError(f"Expression '{parent}' is empty. Give it a value.")
        return Node("shared", value=child)  # A string, for an external function.

    def _combine(self, expression: Expression, args: list[Node]) -> Node:
        if self._collapse and not any(arg.varies for arg in args):
            return Node("shared", value=expression)
        if expression.is_named_expression_type():
            return Node("named", args, expression) if self._collapse else args[0]
        op = _operation(expression.__class__)
        if op == "function":
            return apply(expression.getname(), *args)
        if op == "inequality":
            return apply("lt" if expression.strict else "le", *args)
        if op == "range":
            first, second = ("lt" if strict else "le" for strict in expression.strict)
            return apply("if", apply(first, *args[:2]), apply(second, *args[1:]), const(0))
        if op == "external":
            return _external(expression, args)
        return apply(op, *args) if args else const(0.0)


@cache
def _operation(kind: type) -> str:
    for base, op in _OPERATIONS:
        if issubclass(kind, base):
            return op
    raise UnsupportedModelError(f"{kind.__name__} is not algebra. Rewrite the model without it.")


class _External:
    """Calls an external function's expression with other arguments."""

    def __init__(self, expression: Expression) -> None:
        self._expression = expression

    def __call__(self, *args: Any) -> Any:
        return self._expression.create_node_with_local_data(args)

    def __str__(self) -> str:
        return str(self._expression.getname())

    def evaluate(self, *columns: Any) -> Any:
        return np.vectorize(lambda *row: self.at(row), otypes=[float])(*columns)

    def at(self, args: Any) -> float:
        return float(self(*(getattr(arg, "item", lambda a=arg: a)() for arg in args))())


def _external(expression: Expression, args: list[Node]) -> Node:
    function = _External(expression)
    if all(not arg.args and (arg.op == "const" or isinstance(arg.value, str)) for arg in args):
        return const(function.at([arg.value for arg in args]))
    return Node("external", args, function)


def leaves(
    expression: Expression, seen: set[int] | None = None, through_statistics: bool = False
) -> Iterator[ComponentBase]:
    """Yield the variables, parameters and statistics in `expression`, except ids in `seen`."""
    seen = set() if seen is None else seen
    stack = [expression]
    while stack:
        item = stack.pop()
        if type(item) in native_types or id(item) in seen:
            continue
        if isinstance(item, Placeholder):
            stack.append(item.owner)
        elif not item.is_expression_type() or (
            isinstance(item, Statistic) and not (through_statistics and item.expanded)
        ):
            seen.add(id(item))
            yield item
        else:
            if item.is_named_expression_type():
                seen.add(id(item))
            stack += item.args


def subexpressions(expression: Expression) -> Iterator[Expression]:
    """Yield each node of `expression` once, and those of the integrands in it."""
    seen = set()
    stack = [expression]
    while stack:
        item = stack.pop()
        if type(item) not in native_types and id(item) not in seen:
            seen.add(id(item))
            yield item
            if isinstance(item, Placeholder):
                stack.append(item.owner.integrand)
            elif item.is_expression_type():
                stack += item.args


def has_units(expression: Expression) -> bool:
    return any(
        getattr(item, "get_units", lambda: None)() is not None for item in leaves(expression)
    )


def is_known(expression: Expression) -> bool:
    """Whether an expression reads no statistic, and no variable that is free."""
    items = () if isinstance(expression, str) else leaves(expression)
    return all(not isinstance(each, Statistic) and each.is_fixed() for each in items)


def require_plain_domain(variable: VarData) -> None:
    if not (variable.is_continuous() or variable.is_integer()):
        raise UnsupportedModelError(
            f"The domain of '{variable.name}' is neither an interval nor a range of integers. "
            "State the choice with binary variables."
        )
