"""Find the maxima and minima in a model, and which way the model presses each.

``abs(e)`` is the larger of e and -e. An `Expr_if` is a maximum or a minimum if its branches meet
where its condition turns. Where the model only ever wants a maximum small, a variable above each of
its arguments can take its place, which is smooth and keeps a linear model linear.
"""

import itertools
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from pyomo.core import expr as pyomo_expr
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.numvalue import native_types

from pyomo_sparsegrid.expressions.monotonicity import BOTH, signs_of
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.reader import leaves, subexpressions
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.structure.structure import Structure
from pyomo_sparsegrid.structure.template import Template

_TRIALS = 12  # Outcomes at which an Expr_if is compared with a maximum.
_PROBES = 4  # Values of the variables in each. Two fix a line, and the others test it.
_RISING = ("exp", "log", "log10", "sqrt", "tanh", "atan", "sinh", "asinh")
_ROUNDING = 1e-12  # Of two pieces' values. A smaller departure from a line is no jump.
_MANTISSAS = 0.1, 2  # A trial value is positive, so that roots and logarithms are defined,
_DECADES = -1, 3  # and has any of four sizes, since the variables' units are not known yet.


@dataclass(frozen=True)
class Kink:
    """`expression` is the largest of `arguments` if `side` is 1, and the least if it is -1.

    `signs` are as in `Use`.
    """

    expression: Expression
    arguments: Sequence[Expression]
    side: int
    signs: frozenset[int]

    @property
    def is_convex(self) -> bool:
        return self.signs == {self.side}


def kinks_of(structure: Structure, nodes: Mapping[Template, Array]) -> list[Kink]:
    """Return those that read a variable, each after those inside it.

    `nodes` has rows of values that each stage's parameters take.
    """
    return _Pressure(structure, nodes).kinks()


class _Pressure:
    """Passes the wish for a small or a large value down from the objective and the inequalities."""

    def __init__(self, structure: Structure, nodes: Mapping[Template, Array]) -> None:
        self._random = {
            id(parameter): column
            for template in structure.stages
            for parameter, column in zip(template.parameters, nodes[template].T, strict=True)
        }
        self._signs: dict[int, set[int]] = defaultdict(set)
        self._found: dict[int, tuple[Expression, Sequence[Expression], int]] = {}
        self._definitions: dict[int, Expression] = {}
        self._waiting = [(each.expr, int(each.sense)) for each in structure.objectives]
        rows = (row.origin for template in structure.stages for row in template.rows)
        for constraint in [*structure.constraints, *(each for each in rows if each is not None)]:
            self._add(constraint)

    def _add(self, constraint: ConstraintData) -> None:
        """An equation ``v == f`` passes on to f whatever the rest of the model wants of v."""
        if constraint.equality and isinstance(constraint.expr, pyomo_expr.EqualityExpression):
            for variable, formula in itertools.permutations(constraint.expr.args):
                is_free = (
                    type(variable) not in native_types
                    and variable.is_variable_type()
                    and not variable.fixed
                )
                if is_free and id(variable) not in self._definitions:
                    self._definitions[id(variable)] = formula
                    return
        lower, body, upper = constraint.to_bounded_expression()
        self._waiting += [
            (body, sign) for sign, end in ((-1, lower), (1, upper)) if end is not None
        ]

    def kinks(self) -> list[Kink]:
        self._spread()
        # What nothing presses is still stated, and must then be exact.
        unread = (formula for key, formula in self._definitions.items() if not self._signs[key])
        self._waiting = [(formula, sign) for formula in unread for sign in (-1, 1)]
        pressed = {key: frozenset(signs) for key, signs in self._signs.items() if signs}
        self._spread()
        kinks = [Kink(*each, pressed.get(key, BOTH)) for key, each in self._found.items()]
        return sorted(kinks, key=lambda each: sum(1 for _ in subexpressions(each.expression)))

    def _spread(self) -> None:
        while self._waiting:
            item, sign = self._waiting.pop()
            if type(item) in native_types or sign in self._signs[id(item)] or not self._moves(item):
                continue
            self._signs[id(item)].add(sign)
            self._waiting += [(arg, sign * each) for arg, own in self._slopes(item) for each in own]

    def _moves(self, item: Expression) -> bool:
        if type(item) in native_types or not item.is_potentially_variable():
            return False
        return any(isinstance(each, Statistic) or not each.is_fixed() for each in leaves(item))

    def _slopes(self, item: Expression) -> list[tuple[Expression, Collection[int]]]:
        """Return what `item` is made of, each with the signs that its slope may have."""
        if isinstance(item, Statistic):
            return [(item.integrand, {1} if item.measure.is_monotone else BOTH)] * bool(
                item.measure.power
            )
        if not item.is_expression_type():
            return [(self._definitions.get(id(item), 0), {1})]
        args = list(item.args)
        if (extreme := self._as_extreme(item)) is not None:
            self._found[id(item)] = item, *extreme
            return [(args[0], BOTH)] if len(args) == 1 else [(each, {1}) for each in extreme[0]]
        if isinstance(item, pyomo_expr.NegationExpression):
            return [(args[0], {-1})]
        if isinstance(item, pyomo_expr.ProductExpression):
            return [(args[0], self._signs_of(args[1])), (args[1], self._signs_of(args[0]))]
        if isinstance(item, pyomo_expr.DivisionExpression):
            return [(args[0], self._signs_of(args[1])), (args[1], BOTH)]
        rising = isinstance(item, pyomo_expr.SumExpression) or item.is_named_expression_type()
        if isinstance(item, pyomo_expr.PowExpression) and type(args[1]) in native_types:
            rising = args[1] > 0 and self._signs_of(args[0]) == {1}
        elif isinstance(item, pyomo_expr.UnaryFunctionExpression):
            rising = item.getname() in _RISING
        return [(each, {1} if rising else BOTH) for each in args]

    def _signs_of(self, item: Expression) -> Collection[int]:
        if type(item) in native_types:
            return {int(np.sign(item))} - {0}
        if item.is_named_expression_type() and not isinstance(item, Statistic):
            return self._signs_of(item.expr)
        if not self._moves(item):
            return {
                int(np.sign(self._point(item, k, 0).evaluate(item))) for k in range(_TRIALS)
            } - {0}
        if item.is_expression_type() and (extreme := self._as_extreme(item)) is not None:
            arguments, side = extreme
            floors = (each for each in arguments if not self._moves(each))
            if len(item.args) == 1 or any(set(self._signs_of(each)) <= {side} for each in floors):
                return {side}
        if any(id(each) in self._random for each in leaves(item)) or isinstance(item, Statistic):
            return BOTH
        return signs_of(item)

    def _point(self, item: Expression, outcome: int, seed: int) -> Point:
        """Return an outcome of the parameters, with the variables anywhere."""
        rng = np.random.default_rng([outcome, seed])
        pairs = []
        for each in leaves(item):
            if (column := self._random.get(id(each))) is not None:
                pairs.append((each, column[outcome % len(column)]))
            elif isinstance(each, Statistic) or not each.is_fixed():
                pairs.append(
                    (each, rng.uniform(*_MANTISSAS) * 10 ** float(rng.integers(*_DECADES)))
                )
        return Point().moved(pairs)

    def _as_extreme(self, item: Expression) -> tuple[Sequence[Expression], int] | None:
        if isinstance(item, pyomo_expr.AbsExpression):
            return (item.args[0], -item.args[0]), 1
        if isinstance(item, pyomo_expr.MaxExpression | pyomo_expr.MinExpression):
            return item.args, 1 if isinstance(item, pyomo_expr.MaxExpression) else -1
        if not isinstance(item, pyomo_expr.Expr_ifExpression):
            return None
        condition, first, second = item.args
        if not (isinstance(condition, pyomo_expr.InequalityExpression) and self._moves(condition)):
            return None
        slack = condition.args[1] - condition.args[0]
        points = [[self._point(item, k, i) for k in range(_TRIALS)] for i in range(_PROBES)]

        def values(each: Expression) -> Array:
            return np.array([[point.evaluate(each) for point in row] for row in points], float)

        def taking_turns(firsts: list[Expression], seconds: list[Expression], side: int) -> bool:
            with np.errstate(all="ignore"):
                tables = ([side * values(each) for each in own] for own in (firsts, seconds))
                return _take_turns(values(slack), *tables)

        for side in (each for each in (1, -1) if taking_turns([first], [second], each)):
            return (first, second), side
        # Tiers, as of a tariff, are one maximum of all their pieces.
        inner = [self._as_extreme(e) if _is_choice(e) else None for e in (first, second)]
        for side in {own[1] for own in inner if own is not None}:
            firsts, seconds = (
                list(own[0]) if own is not None and own[1] == side else [branch]
                for own, branch in zip(inner, (first, second), strict=True)
            )
            if taking_turns(firsts, seconds, side):
                return [*firsts, *seconds], side
        return None


def _is_choice(item: Expression) -> bool:
    return isinstance(item, pyomo_expr.Expr_ifExpression)


def _take_turns(slack: Array, firsts: Sequence[Array], seconds: Sequence[Array]) -> bool:
    """Whether the largest piece is among `firsts` where `slack` is positive, and else a second.

    Each table has a row for each value of the variables, and a column for each outcome. One piece
    stays above another on one side if they differ by a multiple of the slack, and a constant.
    """
    above, below = np.zeros((2, len(firsts), len(seconds)), bool)
    for (i, first), (j, second) in itertools.product(enumerate(firsts), enumerate(seconds)):
        gap = first - second
        slope = (gap[1] - gap[0]) / (slack[1] - slack[0])
        offsets = gap - slope * slack
        reach = abs(slack).max(axis=0) / abs(slack[1] - slack[0])
        noise = _ROUNDING * reach * (abs(first) + abs(second)).max(axis=0)
        if (slope >= 0).all() and (np.ptp(offsets, axis=0) <= noise).all():
            above[i, j] = (offsets[0] >= -noise).all()
            below[i, j] = (offsets[0] <= noise).all()
    return bool(above.any(axis=0).all() and below.any(axis=1).all())
