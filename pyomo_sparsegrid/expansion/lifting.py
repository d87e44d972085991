"""State once, outside the scenarios, what they all use."""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import MonomialTermExpression

from pyomo_sparsegrid.modeling.placeholder import Statistic
from pyomo_sparsegrid.modeling.reader import leaves
from pyomo_sparsegrid.modeling.values import start_reader

_FEWEST_VARIABLES = 3


class Lifter:
    """Adds the variables ``lifted[i]``, their ``definitions[i]`` and ``common[i]`` to a block."""

    def __init__(self, block: Any, has_units: bool) -> None:
        self._block, self._has_units = block, has_units
        self._start = start_reader()
        block.definitions = pyo.ConstraintList()
        block.common = pyo.Expression(pyo.Any)
        block.lifted = pyo.VarList()

    def lift(self, expression: Any, linear_form: bool = False) -> Any:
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

    def _variable(self, expression: Any) -> Any:
        variable = self._block.lifted.add()
        self.define(variable, expression)
        return variable * self._units(expression) if self._has_units else variable

    def _units(self, expression: Any) -> Any:
        units = pyo.units.get_units(expression)
        return 1 if units is None else units

    def define(self, variable: Any, expression: Any) -> None:
        start = self._start.read(expression).value
        known = isinstance(start, int | float) and math.isfinite(start)
        variable.set_value(start if known else 0.0, skip_validation=True)
        bare = self._has_units and variable.get_units() is None
        self._block.definitions.add(
            (variable * self._units(expression) if bare else variable) == expression
        )
