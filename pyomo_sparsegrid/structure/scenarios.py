"""A block's scenarios, as an expansion or a direct solve leaves them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.var import VarData
from pyomo.core.expr import replace_expressions

from pyomo_sparsegrid.components.lookup import find, inside, members_of
from pyomo_sparsegrid.components.statistic import StatisticData
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expressions.deep_copies import Memo, clone_of
from pyomo_sparsegrid.expressions.graph import Node
from pyomo_sparsegrid.expressions.linear_forms import Compactor
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.point import LOADED, Point
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.statements import Variable
from pyomo_sparsegrid.expressions.values import scenario_arrays
from pyomo_sparsegrid.quadrature.arrays import Array, Rows
from pyomo_sparsegrid.quadrature.nodes import Table
from pyomo_sparsegrid.quadrature.result import Quadrature, stored
from pyomo_sparsegrid.structure.scope import Layout, Scope
from pyomo_sparsegrid.structure.staged import Staged

# A path's components, each with its copy in one scenario, by the component's id.
Copies = Mapping[int, tuple[Any, Any]]


class Scenarios(Sequence[Any]):
    """Some scenarios of the block of `layout`, as a sequence of blocks.

    `quadrature` has a column for each parameter since the first stage, standardised if it moves.
    """

    layout: Layout
    quadrature: Quadrature
    expansion: Any = None

    def __repr__(self) -> str:
        return f"<{len(self)} scenarios of block '{self.layout.block.name}'>"

    def __len__(self) -> int:
        return len(self.quadrature)

    def __getitem__(self, k: Any) -> BlockData:
        k = range(len(self))[k]
        return [self.node(each) for each in k] if isinstance(k, range) else self.node(k)

    def node(self, k: int) -> BlockData:
        raise NotImplementedError

    def values_of(self, expr: Expression) -> Array:
        raise NotImplementedError

    @property
    def observed(self) -> Quadrature:
        """The scenarios in the stage's own parameters."""
        own = self.quadrature
        parameters = self.layout.parameters
        if not self.layout.moves and own.dimension == len(parameters):
            return own
        table = np.column_stack([self.values_of(each) for each in parameters])
        return stored(Table(table), own.weights, own.method, own.level, own.reason)

    def losses(self, statistic: StatisticData) -> Array:
        return self.values_of(statistic.integrand)

    def summary(self, statistic: StatisticData) -> float:
        return statistic.value_on(self.losses(statistic), self.quadrature.weights)

    def sampling_error(self, statistic: StatisticData) -> float:
        return statistic.measure.error(self.losses(statistic), self.quadrature.weights)


@dataclass(eq=False, repr=False)
class ScenarioSet(Scenarios, Staged):
    """All the scenarios of a stage. In a later one, each node of `outer` is followed by `rule`.

    `variables` maps each template variable to its copies after an expansion, and to an array of
    its values after a direct solve. Where no `blocks` exist, one is built on access. `reported`
    has values and errors from fresh samples. `own_losses` are those that forms put in the place of
    their statistics' integrands. The first stage is at `point`.
    """

    layout: Layout
    quadrature: Quadrature
    rule: Quadrature
    variables: ComponentMap = field(default_factory=ComponentMap)
    later: list["ScenarioSet"] = field(default_factory=list)
    outer: "ScenarioSet | None" = None
    expansion: Any = None
    blocks: BlockData = None
    deactivated: list[ComponentBase] = field(default_factory=list)
    prices: list[float] | None = None  # What one unit of each integral is worth at the solution.
    reported: ComponentMap = field(default_factory=ComponentMap)
    own_losses: ComponentMap = field(default_factory=ComponentMap)
    point: Point = LOADED
    plan: Sequence[tuple[VarData, float | None]] = ()  # The first stage that a direct solve left.

    def __post_init__(self) -> None:
        for each in self.later:
            each.outer = self

    def attach(self) -> None:
        """Let the model's statistics read these scenarios."""
        for stage in self.stages():
            for component in stage.layout.components:
                component._scenario_set = stage

    def losses(self, statistic: StatisticData) -> Array:
        if statistic in self.own_losses:
            return np.array(self._arrays([self.own_losses[statistic]], slice(None))[0])
        return super().losses(statistic)

    @property
    def depth(self) -> int:
        """How many random stages come before this one."""
        return 0 if self.outer is None else self.outer.depth + 1

    def summary(self, statistic: StatisticData) -> float:
        if self.outer is not None:
            raise SparseGridError(
                f"'{statistic.name}' has one value in each scenario of block "
                f"'{self.outer.layout.block.name}'. Read it through the outer statistic's "
                "scenarios or scenario_values."
            )
        return (
            float(self.reported[statistic][0])
            if statistic in self.reported
            else super().summary(statistic)
        )

    def sampling_error(self, statistic: StatisticData) -> float:
        return (
            float(self.reported[statistic][1])
            if statistic in self.reported
            else super().sampling_error(statistic)
        )

    def node(self, k: int) -> BlockData:
        return self.cloned(k, None)[0] if self.blocks is None else self.blocks[k]

    def cloned(self, k: int, earlier: Copies | None) -> tuple[BlockData, Copies]:
        """Return scenario `k`, and its path's copies. `earlier` has those of the stages before."""
        if earlier is None:
            earlier = {} if self.outer is None else self.outer.cloned(k // len(self.rule), None)[1]
        block = self.layout.block
        parameters = self.layout.parameters
        scope = self.scope()
        memo: Memo = {key: twin for key, (item, twin) in earlier.items() if not inside(item, block)}
        memo |= {id(each): None for each in self.later}
        scenario = clone_of(block, memo)
        scenario.activate()
        numbers = [scope.number(scope.columns[id(each)]) for each in parameters]
        for parameter, (value,) in zip(
            parameters, self._arrays(numbers, np.array([k])), strict=True
        ):
            memo[id(parameter)].set_value(float(value))
        for variable, values in self.variables.items():
            memo[id(variable)].set_value(float(values[k]), skip_validation=True)
        for variable in (each for each in self.layout.first_stage if id(each) in earlier):
            memo[id(variable)].set_value(earlier[id(variable)][1].value, skip_validation=True)
        kinds = (pyo.Var, pyo.Param, pyo.Expression) if self.later else ()
        items = (
            item
            for kind in kinds
            for each in block.component_objects(kind)
            for item in members_of(each).values()
        )
        path = {
            **earlier,
            **{id(a): (a, memo[id(a)]) for a in items if hasattr(a, "ctype") and id(a) in memo},
        }
        path[id(block)] = block, scenario  # Its components need it to stay alive.
        for each in self.later:
            branch = Branch(each, k, path)
            for component in each.layout.components:
                memo[id(component)]._scenario_set = branch
        return scenario, path

    def scope(self) -> Scope:
        return Scope(self.layout, None if self.outer is None else self.outer.scope())

    def values_of(self, expr: Expression) -> Array:
        if isinstance(expr, str):
            expr = find(self.layout.block, expr)
        indexed = isinstance(expr, ComponentBase) and expr.is_indexed()
        scope = self.scope()
        compactor = Compactor()
        roots = [
            compactor.compact(scope.read(each)) for each in (expr.values() if indexed else [expr])
        ]
        values = self._arrays(roots, slice(None))
        return np.column_stack(values) if indexed else np.array(values[0], dtype=float)

    def _arrays(self, roots: Sequence[Node], rows: Rows) -> list[Array]:
        def local(variable: Variable) -> Array | float | None:
            return variable.start if variable.fixed else self.variable_values(variable.origin)[rows]

        return scenario_arrays(roots, self.quadrature, rows, local, self.point)

    def by_node(self, statistic: StatisticData, integrand: Array) -> Array:
        """Return a statistic's value in each node of the stage before, from its integrand's."""
        rows = integrand.reshape(-1, len(self.rule))
        return np.array([statistic.value_on(row, self.rule.weights) for row in rows])

    def variable_values(self, origin: ComponentBase) -> Array:
        """Return the values of this or an earlier stage's variable, or of a later statistic."""
        for each in self.later if isinstance(origin, Statistic) else ():
            if origin.parent_component().block is each.layout.block:
                return each.by_node(origin, each.values_of(origin.integrand))
        found = self.variables.get(origin)
        if found is None and self.outer is not None:
            return np.repeat(self.outer.variable_values(origin), len(self.rule))
        if found is None:
            raise SparseGridError(
                f"'{origin.name}' has no scenario values, since no active constraint or "
                "statistic used it in the last solve. Use it in one, and solve again."
            )
        return np.array([copy.value for copy in found], float) if isinstance(found, list) else found


class Branch(Scenarios):
    """The scenarios of the stage `whole` that follow node `k` of the stage before.

    After a direct solve that node is a clone, and `path` has its components.
    """

    def __init__(self, whole: ScenarioSet, k: int, path: Copies | None = None) -> None:
        self.layout = whole.layout
        self.quadrature = whole.rule
        self._whole = whole
        self._first = k * len(whole.rule)
        self._path = path

    def node(self, k: int) -> BlockData:
        if self._path is None:
            return self._whole.node(self._first + k)
        return self._whole.cloned(self._first + k, self._path)[0]

    def values_of(self, expr: Expression) -> Array:
        if isinstance(expr, ComponentBase) and expr.is_indexed():
            return np.column_stack([self.values_of(each) for each in expr.values()])
        if self._path is not None and not isinstance(expr, str):
            expr = replace_expressions(expr, {id(twin): item for item, twin in self._path.values()})
        return self._whole.values_of(expr)[self._first : self._first + len(self)]
