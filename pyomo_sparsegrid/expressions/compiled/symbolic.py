"""One scenario as CasADi expressions, built once for each structure and kept for later solves."""

import math
import zlib
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase

from pyomo_sparsegrid.expressions.compiled.tape import Tape, pick, remembered
from pyomo_sparsegrid.expressions.graph import RELATIONS, Node, const, ordered
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.reader import Reader
from pyomo_sparsegrid.expressions.statements import Row, Variable
from pyomo_sparsegrid.quadrature.arrays import Array, Rows

_T = TypeVar("_T")
_KEPT = 12  # Structures whose compiled functions are kept, in each thread.


@dataclass(frozen=True)
class Expressions:
    """Column vectors. The first four are symbols, in the order of `Symbolic`'s lists."""

    free: casadi.SX
    decided: casadi.SX
    data: casadi.SX
    given: casadi.SX
    body: casadi.SX
    lower: casadi.SX
    upper: casadi.SX
    floor: casadi.SX
    ceiling: casadi.SX
    outputs: casadi.SX
    switches: casadi.SX


class Slots(NamedTuple):
    """Where the tape holds the rows with their bounds, the variables' bounds, and the rest."""

    body: Array
    lower: Array
    upper: Array
    floor: Array
    ceiling: Array
    outputs: Array
    switches: Array


class Symbolic:
    """Variables, rows and outputs, with their leaves sorted by who sets them.

    `free` are the scenario's variables, and `decided` the other stages' variables and statistics.
    `data` are Params and fixed variables: inputs, so that a new value needs no new functions.
    `given` are the nodes that a scenario's parameters settle.
    """

    def __init__(
        self, variables: Sequence[Variable], rows: Sequence[Row], outputs: Sequence[Node]
    ) -> None:
        self.free = [variable for variable in variables if not variable.fixed]
        self.rows = rows
        self.outputs = list(outputs)
        self.equal = np.array([row.equality for row in rows], bool)
        self.integer = np.array([variable.integer for variable in self.free], bool)

        parts = _parts(self.free, rows, outputs)
        nodes = ordered([node for part in parts for node in part])
        switches = [each for node in nodes if node.varies for each in _switches(node)]
        nodes += ordered(switches, set(nodes).__contains__) if switches else []

        aliases = shared_graphs(nodes)
        inner = ordered(aliases.values())
        decided, data = _sorted_leaves(inner, nodes, set(self.free))
        fixed_calls, moving_calls = _sorted_calls([*inner, *nodes], aliases, set(decided))
        self.decided = [node.value for node in decided]
        self.data = [node.value for node in data]
        self.given = [node for node in nodes if node.op == "random"] + fixed_calls
        self.externals = [str(node.value) for node in moving_calls]

        leaves = [*(variable.node for variable in self.free), *decided, *data, *self.given]
        self.tape = Tape([*inner, *nodes], leaves, aliases)
        self.slots = Slots._make(self.tape.slots(part) for part in [*parts, switches])
        self._sizes = np.cumsum([0, len(self.free), len(decided), len(data), len(self.given)])
        arrays = (*self.slots, self._sizes, self.equal, self.integer)
        self.key = self.tape.key, *(each.tobytes() for each in arrays)

    def memo(self, name: Hashable, build: Callable[[], _T]) -> _T:
        """Return what `build` gives, which must depend on nothing but the structure and `name`."""
        own: dict[Any, Any] = remembered("blocks", _KEPT, self.key, dict)
        if name not in own:
            own[name] = build()
        found: _T = own[name]
        return found

    @property
    def expressions(self) -> Expressions:
        """An external function is replaced by a smooth one that has only its structure."""

        def build() -> Expressions:
            sizes = np.diff(self._sizes).tolist()
            symbols = [casadi.SX.sym(name, n) for name, n in zip("yxqr", sizes, strict=True)]
            pool = self.tape.run(casadi.vertcat(*symbols), _stand_in)
            return Expressions(*symbols, *(pick(pool, part) for part in self.slots))

        return self.memo("expressions", build)

    def _degrees(self, groups: int) -> list[Array]:
        degrees = self.tape.degrees(np.arange(self.tape.width) < self._sizes[groups])
        return [degrees[part] for part in self.slots]

    @cached_property
    def local_rows(self) -> Array:
        """Which rows hold a free variable of the scenario."""
        return np.asarray(self._degrees(1)[0] > 0)

    @cached_property
    def random_limits(self) -> Array:
        """Which limits an outcome may move: the lower of rows and variables, then the upper."""
        random = self.tape.degrees(np.arange(self.tape.width) >= self._sizes[3]) > 0
        slots = self.slots
        sides = (slots.lower, slots.floor), (slots.upper, slots.ceiling)
        return np.concatenate(
            [np.append(random[slots.body] | random[a], random[b]) for a, b in sides]
        )

    @cached_property
    def linear_rows(self) -> bool:
        """Whether the rows are linear once the first stage is fixed."""
        return bool((self._degrees(1)[0] < 2).all())

    def linear(self, first_stage: bool, outputs: Sequence[int] | Rows = slice(None)) -> bool:
        """Whether rows and `outputs` are linear: in the first stage too, or once that is fixed."""
        degrees = self._degrees(1 + first_stage)
        return bool((degrees[0] < 2).all() and (degrees[5][outputs] < 2).all())

    @property
    def kinked(self) -> bool:
        """Whether a branch depends on a variable, of the scenario or of the first stage."""
        return bool(self._degrees(2)[6].any())

    @property
    def may_jump(self) -> bool:
        return bool(np.isin(self.tape.operations[0], ("if", "ceil", "floor")).any())

    @property
    def branches_on_a_variable(self) -> bool:
        """Unlike `kinked`, this also counts a branch that is the same in every scenario."""
        ops = self.tape.operations[0]
        branches = np.isin(ops, ("abs", "max", "min", *RELATIONS))
        moving = np.arange(self.tape.width) < self._sizes[2]
        return bool(branches.any() and self.tape.degrees(moving)[branches].any())

    @cached_property
    def takes_roots(self) -> bool:
        """Whether it has a square root, or a power that may be fractional."""
        ops, first, _, args = self.tape.operations
        exponents = self.tape.numbers_at(args[first[ops == "pow"] + 1])
        return bool((ops == "sqrt").any() or not ((exponents <= 0) | (exponents >= 1)).all())

    @cached_property
    def sides(self) -> tuple[Array, Array]:
        """Each inequality's place among the rows and then the variables, and its sign.

        The sign is 1 for a lower bound and -1 for an upper one.
        """
        owners: list[Any] = [*self.rows, *self.free]
        pairs = [
            (i, sign)
            for i, each in enumerate(owners)
            for sign, bound in ((1, each.lower), (-1, each.upper))
            if bound is not None and not (i < len(self.rows) and each.equality)
        ]
        places, signs = np.array(pairs, int).reshape(-1, 2).T
        return places, signs

    def data_values(self, point: Point) -> Array:
        values = [v.start if isinstance(v, Variable) else point.of(v) for v in self.data]
        return np.array(values, float)


def _parts(
    free: Sequence[Variable], rows: Sequence[Row], outputs: Sequence[Node]
) -> list[list[Node]]:
    """Return the nodes behind each field of `Slots`, but for the switches."""
    low = const(-math.inf)
    high = const(math.inf)
    return [
        [row.body for row in rows],
        [row.lower or low for row in rows],
        [row.upper or high for row in rows],
        [variable.lower or low for variable in free],
        [variable.upper or high for variable in free],
        list(outputs),
    ]


def _is_pyomo(node: Node) -> bool:
    """A shared leaf may also be a string, for an external function."""
    return node.op == "shared" and not isinstance(node.value, str)


def shared_graphs(nodes: Sequence[Node]) -> dict[Node, Node]:
    """Open each shared expression, so that its variables and parameters become leaves."""
    read = Reader(_atom, collapse=False).read
    return {node: read(node.value) for node in nodes if _is_pyomo(node)}


def _sorted_leaves(
    inner: Sequence[Node], nodes: Sequence[Node], own: Collection[Variable]
) -> tuple[list[Node], list[Node]]:
    """Return the leaves that other stages decide, and those that are data."""
    atoms = list(filter(_is_pyomo, inner))
    others = [node for node in nodes if node.op == "local" and node.value not in own]
    decided = [node for node in atoms if is_decided(node.value)]
    decided += [node for node in others if not node.value.fixed]
    data = [node for node in atoms if not is_decided(node.value)]
    data += [node for node in others if node.value.fixed]
    return decided, data


def _sorted_calls(
    nodes: Sequence[Node], aliases: Mapping[Node, Node], decided: Collection[Node]
) -> tuple[list[Node], list[Node]]:
    """Return the calls of external functions that read no variable, and those that do."""
    calls = [node for node in nodes if node.op == "external"]
    moving = set(decided)
    for node in nodes if calls else ():
        is_free = node.op == "local" and not node.value.fixed
        if is_free or not moving.isdisjoint([*node.args, aliases.get(node)]):
            moving.add(node)
    return [n for n in calls if n not in moving], [n for n in calls if n in moving]


def is_decided(item: ComponentBase) -> bool:
    return isinstance(item, Statistic) or not item.is_fixed()


def _atom(item: ComponentBase) -> Node:
    variable = isinstance(item, Statistic) or item.is_component_type()
    return Node("shared", value=item) if variable else const(pyo.value(item))


def _switches(node: Node) -> list[Node]:
    """Return the expressions whose signs select a branch of `node`."""
    if node.op == "abs":
        return [node.args[0]]
    if node.op in ("le", "lt", "max", "min"):
        return [Node("sum", [node.args[0], Node("neg", [other])]) for other in node.args[1:]]
    return []


def _stand_in(*args: Any) -> Any:
    *values, name = args
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    return 1 + sum(casadi.asinh(value * rng.uniform(0.5, 2)) for value in values)
