"""Take Pyomo expressions apart into their terms, and replace their leaves."""

from collections.abc import Iterator

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import (
    DivisionExpression,
    MonomialTermExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
)

from pyomo_sparsegrid.expressions.named import set_body
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.reader import leaves
from pyomo_sparsegrid.scaling.parts import is_whole

# A constant that is this many times the rest of a cost would swallow a relative tolerance.
_DOMINANT = 2.0**8


class Rewriter:
    """Replaces the leaves in `known`. What expressions share stays shared, and is walked once."""

    def __init__(self) -> None:
        # Holding the object keeps its id unique.
        self.known: dict[int, tuple[Expression, Expression]] = {}

    def __call__(self, expression: Expression) -> Expression:
        stack: list[tuple[Expression, Iterator[Expression], list[Expression]]] = [
            (None, iter([expression]), [])
        ]
        while True:
            parent, children, done = stack[-1]
            for child in children:
                if id(child) in self.known:
                    done.append(self.known[id(child)][1])
                elif (
                    type(child) in native_types
                    or isinstance(child, Statistic)
                    or not child.is_expression_type()
                ):
                    done.append(child)
                else:
                    stack.append((child, iter(child.args), []))
                    break
            else:
                if parent is None:
                    return done[0]
                self.known[id(parent)] = parent, self._rebuilt(parent, done)
                stack.pop()
                stack[-1][2].append(self.known[id(parent)][1])

    @staticmethod
    def _rebuilt(node: Expression, args: list[Expression]) -> Expression:
        if all(new is old for new, old in zip(args, node.args, strict=True)):
            return node
        if node.is_named_expression_type():
            set_body(node, args[0])
            return node
        if isinstance(node, MonomialTermExpression):
            return args[0] * args[1]
        return (
            SumExpression(args)
            if isinstance(node, SumExpression)
            else node.create_node_with_local_data(tuple(args))
        )


def is_constant(expression: Expression, random: set[int]) -> bool:
    return type(expression) in native_types or all(
        not isinstance(each, Statistic) and each.is_fixed() and id(each) not in random
        for each in leaves(expression)
    )


def terms_of(expression: Expression) -> Iterator[tuple[float, Expression]]:
    """Yield the terms of a sum with their factors, through names, signs and plain numbers."""
    stack = [(1.0, expression)]
    opened = set()
    while stack:
        factor, item = stack.pop()
        plain = type(item) in native_types or isinstance(item, Statistic) or id(item) in opened
        args = () if plain or not item.is_expression_type() else item.args
        opened.add(id(item))  # A sum that is reached again stays whole, or the terms could double.
        if args and (isinstance(item, SumExpression) or item.is_named_expression_type()):
            stack += [(factor, each) for each in reversed(args)]
        elif args and isinstance(item, NegationExpression):
            stack.append((-factor, args[0]))
        elif args and isinstance(item, ProductExpression) and type(args[0]) in native_types:
            stack.append((factor * args[0], args[1]))
        elif args and isinstance(item, ProductExpression) and type(args[1]) in native_types:
            stack.append((factor * args[1], args[0]))
        elif args and isinstance(item, DivisionExpression) and type(args[1]) in native_types:
            stack.append((factor / args[1], args[0]))
        else:
            yield factor, item


def split_dominant(
    expression: Expression, size: float, random: set[int]
) -> tuple[float, Expression]:
    """Split off the constant terms, if they are far above `size`. Return their sum and the rest."""
    constant = 0.0
    rest = []
    for factor, term in terms_of(expression):
        if is_constant(term, random):
            constant += factor * pyo.value(term)
        else:
            rest.append((factor, term))
    if not abs(constant) > _DOMINANT * size or not rest:
        return 0.0, expression
    return constant, sum(factor * term for factor, term in rest)


def reach_of(term: Expression, random: set[int]) -> float:
    """Return the size of a term that reads only constants and integers. For others, return 0."""
    if is_constant(term, random):
        return abs(pyo.value(term))
    moving = [each for each in leaves(term) if not is_constant(each, random)]
    if not all(id(each) not in random and is_whole(each) for each in moving):
        return 0.0
    halves = Rewriter()
    halves.known = {id(each): (each, 0.5) for each in moving}
    return 2 * abs(pyo.value(halves(term)))
