"""Sort the leaves of a block's expressions: random, per scenario, or shared by all."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.param import ParamData
from pyomo.core.base.units_container import UnitsError
from pyomo.core.expr.numvalue import NumericValue

from pyomo_sparsegrid.components.lookup import inside
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expressions.graph import Node, columns_of, const
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.reader import Reader, has_units, leaves, require_plain_domain
from pyomo_sparsegrid.expressions.statements import Variable
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of
from pyomo_sparsegrid.structure.staged import Staged


@dataclass(eq=False)
class Layout(Staged):
    """What a block's statistics declare, and the stages inside it.

    `moves` has the location and the scale of the parameters that have any, by position. `labels`
    are what the distributions' data called each parameter, or None. `derived` has the formulas of
    the Params that are computed from this stage's parameters or earlier ones.
    """

    block: BlockData
    components: list[ComponentBase]
    later: list["Layout"]
    parameters: list[ParamData] = field(default_factory=list)
    first_stage: list[ComponentBase] = field(default_factory=list)
    moves: dict[int, tuple[Expression, Expression]] = field(default_factory=dict)
    labels: list[Hashable] = field(default_factory=list)
    derived: ComponentMap = field(default_factory=ComponentMap)


class Scope:
    """Reads expressions as one scenario of a block sees them. `outer` is the stage before.

    `parameters` are those of the whole path. `steered` has a bit for each one whose distribution
    depends on a decision. A statistic of the next stage is read as a variable.
    """

    def __init__(self, layout: Layout, outer: "Scope | None" = None) -> None:
        self.layout = layout
        self.block = layout.block
        self.outer = outer
        self.parameters: list[ParamData] = [
            *(outer.parameters if outer else ()),
            *layout.parameters,
        ]
        self.offset = len(self.parameters) - len(layout.parameters)
        self.columns = {id(parameter): i for i, parameter in enumerate(self.parameters)}
        self.first_stage: set[int] = {id(variable) for variable in layout.first_stage}
        self.first_stage |= outer.first_stage if outer else set()
        self.variables: dict[int, Variable] = {}
        self.shared: list[ComponentBase] = outer.shared if outer else []
        self.has_units: bool = bool(outer and outer.has_units)
        self.steered: int = outer.steered if outer else 0
        self._unknown = {
            id(p) for later in layout.later for s in later.stages() for p in s.parameters
        }
        self._early = {id(variable) for later in layout.later for variable in later.first_stage}
        self._numbers: dict[int, Node | None] = {}
        self.read = Reader(self._leaf, collapse=True).read
        for position in layout.moves:
            self.number(self.offset + position)

    def name(self, column: int) -> str:
        """Name what a quadrature's column holds."""
        if self.outer is not None and column < self.offset:
            return self.outer.name(column)
        moved = column - self.offset in self.layout.moves
        return f"{'standardised ' * moved}{self.parameters[column].name}"

    def number(self, column: int) -> Node:
        """Return a random parameter's value, without its units."""
        if self.outer is not None and column < self.offset:
            return self.outer.number(column)
        if column not in self._numbers:
            self._numbers[column] = None
            node = Node("random", value=column)
            if column - self.offset in self.layout.moves:
                location, scale = self.move(column)
                node = location + Node("mul", [scale, node])
            self._numbers[column] = node
        if (found := self._numbers[column]) is None:
            raise SparseGridError(
                f"The distribution of '{self.parameters[column].name}' depends on itself. Use an "
                "earlier stage's parameter there."
            )
        return found

    def move(self, column: int) -> tuple[Node, Node]:
        """Return a parameter's location and scale."""
        parameter = self.parameters[column]
        parts = []
        for part in self.layout.moves[column - self.offset]:
            items = list(leaves(part)) if isinstance(part, NumericValue) else []
            for item in items:
                if isinstance(item, Statistic) or (self.is_local(item) and not item.fixed):
                    raise SparseGridError(
                        f"The distribution of '{parameter.name}' depends on '{item.name}', which "
                        "is not known before the outcome. Use a first-stage decision, or write "
                        "the dependence as an equation."
                    )
            parts.append(
                self.read(_in_units_of(parameter, part) if items else float(pyo.value(part)))
            )
            if (
                parts[-1].reads & self.steered
                or parts[-1].local
                or not all(item.is_fixed() for item in items)
            ):
                self.steered |= 1 << column
        return parts[0], parts[1]

    def is_local(self, item: ComponentBase) -> bool:
        """Whether `item` is a variable that scenarios do not share, and not a random parameter."""
        own = id(item) not in self.first_stage and id(item) not in self.columns
        return bool(own and item.is_variable_type() and inside(item, self.block))

    def _leaf(self, item: ComponentBase) -> Node:
        if isinstance(item, Statistic):
            return self._statistic(item)
        units = getattr(item, "get_units", lambda: None)()
        self.has_units |= units is not None
        if id(item) in self.columns:
            node = self.number(self.columns[id(item)])
            return node if units is None else node * Node("shared", value=units)
        if item in self.layout.derived:
            return self.read(self.layout.derived[item])
        if id(item) in self._unknown:
            raise self._look_ahead(item)
        if self.is_local(item):
            return self._variable(item)
        if not isinstance(item, ComponentBase) and item.is_constant():
            return const(pyo.value(item))
        return self._earlier(item)

    def _earlier(self, item: ComponentBase) -> Node:
        if self.outer is not None:
            return self.outer.read(item)
        self.shared.append(item)
        return Node("shared", value=item)

    def _statistic(self, item: ComponentBase) -> Node:
        block = item.parent_component().block
        if any(block is each.block for each in self.layout.later):
            return Variable(item.name, start=0.0, origin=item).node
        if inside(block, self.block):
            raise self._look_ahead(item)
        return self._earlier(item)

    def _variable(self, item: ComponentBase) -> Node:
        late = any(inside(item, each.block) for each in self.layout.later)
        if late and id(item) not in self._early:
            raise self._look_ahead(item)
        if not item.fixed:
            require_plain_domain(item)
        lower, upper = (self.read_bound(bound) for bound in (item.lower, item.upper))
        variable = Variable(
            item.name, lower, upper, item.value, item.fixed, not item.is_continuous(), item
        )
        self.variables[id(item)] = variable
        return variable.node

    def _look_ahead(self, item: ComponentBase) -> SparseGridError:
        return SparseGridError(
            f"Block '{self.block.name}' looks ahead: it uses '{item.name}', which belongs to a "
            "later stage, outside that stage's statistic. Put that use inside the later block or "
            "its Expectation. If it is decided earlier, list it in that statistic's first_stage."
        )

    def read_bound(self, bound: Expression) -> Node | None:
        node = None if bound is None else self.read(bound)
        return None if node and node.op == "const" and math.isinf(node.value) else node

    def is_steered(self, bound: Node | None) -> bool:
        return bound is not None and bool(bound.reads & self.steered)


def _in_units_of(parameter: ParamData, expression: Expression) -> Expression:
    if not has_units(expression):
        return expression
    units = parameter.get_units()
    try:
        own = pyo.units.get_units(expression)
        return expression / own if units is None else pyo.units.convert(expression, units) / units
    except UnitsError as error:
        raise SparseGridError(
            f"The distribution of '{parameter.name}' has other units: {error}"
        ) from None


def describe_scenario(scope: Scope, quadrature: Quadrature, k: int, reads: int) -> str:
    """Name scenario `k` and its values of the parameters in the bit mask `reads`."""
    node = store_of(quadrature).dense(np.array([k]))[0]
    columns = columns_of(reads) or range(len(node))
    shown = ", ".join(f"{scope.name(i)} = {node[i]:.6g}" for i in columns[:6])
    return f"scenario {k} ({shown}{', ...' * (len(columns) > 6)})"


def undefined_error(name: str, scenario: str) -> SparseGridError:
    return SparseGridError(
        f"'{name}' is undefined or infinite in {scenario}. Use a distribution whose support "
        'suits the model, truncate it, or use rule="gauss", which stays clear of end points.'
    )
