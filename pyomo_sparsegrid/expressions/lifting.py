"""State once, outside the scenarios, what they all use."""

import math

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr import MonomialTermExpression

from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.reader import leaves

_FEWEST_VARIABLES = 3  # A shorter sum gains no sparsity from a variable of its own.


class Lifter:
    """Adds the variables ``lifted[i]``, their ``definitions[i]`` and ``common[i]`` to a block."""

    def __init__(self, block: BlockData, has_units: bool) -> None:
        self._block = block
        self._has_units = has_units
        self._start = Point()
        block.definitions = pyo.ConstraintList()
        block.common = pyo.Expression(pyo.Any)
        block.lifted = pyo.VarList()

    def lift(self, expression: Expression, linear_form: bool = False) -> Expression:
        """Return something short that equals `expression`.

        Part of a `linear_form` becomes a variable, not an Expression: that keeps each scenario's
        Hessian block small. What is fixed never does, so that a linear model stays linear.
        """
        if type(expression) in native_types or not expression.is_numeric_type():
            return expression
        if not expression.is_expression_type() or isinstance(expression, MonomialTermExpression):
            return expression
        items = list(leaves(expression))
        if any(isinstance(item, Statistic) for item in items):
            return self._variable(expression)
        free = sum(not item.is_fixed() for item in items)
        degree = expression.polynomial_degree()
        if (free >= _FEWEST_VARIABLES and degree == 1) or (linear_form and free > 1):
            return self._variable(expression)
        if expression.is_named_expression_type() or (len(items) <= 2 and degree in (0, 1)):
            return expression
        index = len(self._block.common)
        self._block.common[index] = expression
        return self._block.common[index]

    def _variable(self, expression: Expression) -> VarData:
        variable = self._block.lifted.add()
        self.define(variable, expression)
        return variable * self._units(expression) if self._has_units else variable

    def _units(self, expression: Expression) -> Expression:
        units = pyo.units.get_units(expression)
        return 1 if units is None else units

    def define(self, variable: VarData, expression: Expression) -> None:
        start = self._start.evaluate(expression)
        variable.set_value(start if math.isfinite(start) else 0.0, skip_validation=True)
        bare = self._has_units and variable.get_units() is None
        self._block.definitions.add(
            (variable * self._units(expression) if bare else variable) == expression
        )
