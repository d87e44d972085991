"""A scenario's variables and constraints, in terms of the graph."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from pyomo.core.base.component import ComponentBase

from pyomo_sparsegrid.expressions.graph import Node, ordered
from pyomo_sparsegrid.quadrature.arrays import Array


@dataclass(eq=False)
class Variable:
    """A variable that each scenario has its own copy of. Those that we add have no `origin`."""

    name: str
    lower: Node | None = None
    upper: Node | None = None
    start: float | None = None
    fixed: bool = False
    integer: bool = False
    origin: ComponentBase = None

    def __post_init__(self) -> None:
        self.node = Node("local", value=self)


@dataclass(frozen=True, eq=False)
class Row:
    """A constraint in every scenario. In an equality, `lower` is `upper`.

    One that is `added` defines a statistic, and is not the user's.
    """

    name: str
    lower: Node | None
    body: Node
    upper: Node | None
    origin: ComponentBase = None
    added: bool = False

    @property
    def equality(self) -> bool:
        return self.lower is not None and self.lower is self.upper

    @property
    def nodes(self) -> list[Node]:
        return [node for node in (self.lower, self.body, self.upper) if node is not None]


def variables_in(roots: Sequence[Node]) -> set[Variable]:
    """Return the scenario variables below `roots` that are not fixed."""
    nodes = ordered(roots, lambda node: not node.local)
    return {node.value for node in nodes if node.op == "local" and not node.value.fixed}


def bound_rows(variables: Sequence[Variable], prefix: str = "") -> list[Row]:
    """Return the bounds of `variables` as rows."""
    bounded = (each for each in variables if each.lower or each.upper)
    return [
        Row(prefix + each.name, each.lower, each.node, each.upper, each.origin) for each in bounded
    ]


# Each scenario variable's value in every scenario.
Values: TypeAlias = Mapping[Variable, Array]
