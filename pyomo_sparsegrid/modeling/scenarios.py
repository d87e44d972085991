"""A block's scenarios, as an expansion or a direct solve leaves them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base.component import ComponentBase

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.modeling.linear_forms import Compactor
from pyomo_sparsegrid.modeling.scope import Scope, Variable, find
from pyomo_sparsegrid.modeling.values import scenario_arrays
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of


@dataclass(eq=False, repr=False)
class ScenarioSet(Sequence[Any]):
    """The scenarios of `block`, as a sequence of blocks.

    `variables` maps each template variable to its copies after an expansion, and to an array of
    its values after a direct solve. Where no `blocks` exist, one is built on access.
    """

    block: Any
    parameters: list[Any]
    first_stage: list[Any]
    quadrature: Quadrature
    variables: Any = field(default_factory=ComponentMap)
    expansion: Any = None
    blocks: Any = None
    deactivated: list[Any] = field(default_factory=list)
    prices: list[float] | None = None  # What one unit of each integral is worth at the solution.

    def __repr__(self) -> str:
        return f"<{len(self)} scenarios of block '{self.block.name}'>"

    def __len__(self) -> int:
        return len(self.quadrature)

    def __getitem__(self, k: Any) -> Any:
        k = range(len(self))[k]
        if isinstance(k, range):
            return [self[each] for each in k]
        if self.blocks is not None:
            return self.blocks[k]
        memo: dict[Any, Any] = {}
        scenario = self.block.clone(memo)
        scenario.activate()
        node = store_of(self.quadrature).dense(np.array([k]))[0]
        for parameter, value in zip(self.parameters, node.tolist(), strict=True):
            memo[id(parameter)].set_value(value)
        for variable, values in self.variables.items():
            memo[id(variable)].set_value(float(values[k]), skip_validation=True)
        return scenario

    def values_of(self, expr: Any) -> Array:
        if isinstance(expr, str):
            expr = find(self.block, expr)
        indexed = isinstance(expr, ComponentBase) and expr.is_indexed()
        scope, compactor = Scope(self.block, self.parameters, self.first_stage), Compactor()
        roots = [
            compactor.compact(scope.read(each)) for each in (expr.values() if indexed else [expr])
        ]
        values = scenario_arrays(roots, self.quadrature, local=self._variable_values)
        return np.column_stack(values) if indexed else np.array(values[0], dtype=float)

    def _variable_values(self, variable: Variable) -> Any:
        found = self.variables.get(variable.origin)
        if isinstance(found, list):
            return np.array([copy.value for copy in found], dtype=float)
        if found is None and not variable.fixed:
            raise SparseGridError(
                f"'{variable.name}' has no scenario values, since no active constraint or "
                "statistic used it in the last solve. Use it in one, and solve again."
            )
        return variable.start if variable.fixed else found
