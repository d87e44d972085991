"""What an expanded node has in the place of a later stage's statistic."""

from typing import Any

from pyomo.core.base.expression import IndexedExpression, ScalarExpression
from pyomo.core.base.param import ParamData

from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.structure.scenarios import Branch


class _AtNode:
    """`source` holds the template's statistic, in a tuple, which Pyomo does not take for a part."""

    scenarios: Branch
    source: tuple[Any]

    @property
    def quadrature(self) -> Quadrature:
        return self.scenarios.observed

    @property
    def parameters(self) -> tuple[ParamData, ...]:
        return tuple(self.scenarios.layout.parameters)

    def scenario_values(self, expr: Expression = None) -> Array:
        return self.scenarios.values_of(self.source[0].integrand if expr is None else expr)


class NodeStatistic(_AtNode, ScalarExpression):
    def __call__(self, exception: bool = True) -> Any:
        if not self.source[0].body_is_its_value:
            return self.scenarios.summary(self.source[0])
        return super().__call__(exception)


class IndexedNodeStatistic(_AtNode, IndexedExpression):
    pass
