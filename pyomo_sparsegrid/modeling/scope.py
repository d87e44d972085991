"""Sort the leaves of a block's expressions: random, per scenario, or shared by all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.modeling.graph import Node, const
from pyomo_sparsegrid.modeling.placeholder import Statistic
from pyomo_sparsegrid.modeling.reader import Reader


@dataclass(eq=False)
class Variable:
    """A variable that each scenario has its own copy of. Those that we add have no `origin`."""

    name: str
    lower: Node | None = None
    upper: Node | None = None
    start: float | None = None
    fixed: bool = False
    integer: bool = False
    origin: Any = None

    def __post_init__(self) -> None:
        self.node = Node("local", value=self)


@dataclass(frozen=True, eq=False)
class Row:
    """A constraint in every scenario. In an equality, `lower` is `upper`."""

    name: str
    lower: Node | None
    body: Node
    upper: Node | None
    origin: Any = None

    @property
    def equality(self) -> bool:
        return self.lower is not None and self.lower is self.upper

    @property
    def nodes(self) -> list[Node]:
        return [node for node in (self.lower, self.body, self.upper) if node is not None]


def enclosing(item: Any) -> Iterator[Any]:
    """Yield the blocks around a component, from the inside out."""
    block = item.parent_block() if isinstance(item, ComponentBase) else None
    while block is not None:
        yield block
        block = block.parent_block()


def inside(item: Any, block: Any) -> bool:
    return any(each is block for each in enclosing(item))


def find(block: Any, name: Any) -> Any:
    """Return the component that `name` means: a name relative to `block`, or a component."""
    if isinstance(name, ComponentBase):
        return name
    try:
        found = block.find_component(name) if isinstance(name, str) else None
    except (OSError, AssertionError, ValueError, KeyError, TypeError):  # From Pyomo's parser.
        found = None
    if found is None:
        known = [
            c.local_name for c in block.component_objects((pyo.Param, pyo.Var), descend_into=False)
        ]
        raise SparseGridError(
            f"Block '{block.name}' has no component {name!r}. Give a name relative to the block: "
            f"it has {', '.join(known[:12]) or 'no Param or Var of its own'}."
        )
    return found


class Scope:
    """Reads expressions as one scenario of `block` sees them."""

    def __init__(self, block: Any, parameters: Sequence[Any], first_stage: Sequence[Any]) -> None:
        self.block = block
        self.columns = {id(parameter): i for i, parameter in enumerate(parameters)}
        self.first_stage = {id(variable) for variable in first_stage}
        self.variables: dict[int, Variable] = {}
        self.shared: list[Any] = []
        self.has_units = False
        self.read = Reader(self._leaf, collapse=True).read

    def is_local(self, item: Any) -> bool:
        """Whether `item` is a variable that scenarios do not share, and not a random parameter."""
        own = id(item) not in self.first_stage and id(item) not in self.columns
        return bool(own and item.is_variable_type() and inside(item, self.block))

    def _leaf(self, item: Any) -> Node:
        units = None if isinstance(item, Statistic) else getattr(item, "get_units", lambda: None)()
        self.has_units |= units is not None
        if id(item) in self.columns:
            node = Node("random", value=self.columns[id(item)])
            return node if units is None else node * Node("shared", value=units)
        if self.is_local(item):
            lower, upper = (self.read_bound(bound) for bound in (item.lower, item.upper))
            self.variables[id(item)] = variable = Variable(
                item.name, lower, upper, item.value, item.fixed, not item.is_continuous(), item
            )
            return variable.node
        if not isinstance(item, ComponentBase | Statistic) and item.is_constant():
            return const(pyo.value(item))
        self.shared.append(item)
        return Node("shared", value=item)

    def read_bound(self, bound: Any) -> Node | None:
        return None if bound is None else self.read(bound)
