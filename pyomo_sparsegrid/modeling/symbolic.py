"""One scenario as CasADi expressions, built once for each structure and kept for later solves."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import casadi
import numpy as np
import pyomo.environ as pyo

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.modeling.graph import Node, const, ordered
from pyomo_sparsegrid.modeling.placeholder import Statistic
from pyomo_sparsegrid.modeling.reader import Reader
from pyomo_sparsegrid.modeling.scope import Row, Variable
from pyomo_sparsegrid.modeling.tape import Tape, pick, remembered
from pyomo_sparsegrid.quadrature.arrays import Array

_T = TypeVar("_T")
_KEPT = 12  # Structures whose compiled functions are kept, in each thread.


@dataclass(frozen=True)
class Expressions:
    """Column vectors. The first four are symbols, in the order of `Symbolic`'s lists."""

    free: Any
    decided: Any
    data: Any
    given: Any
    body: Any
    lower: Any
    upper: Any
    floor: Any
    ceiling: Any
    outputs: Any
    switches: Any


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
        self.free, self.rows = [v for v in variables if not v.fixed], rows
        self.outputs = list(outputs)
        low, high = const(-math.inf), const(math.inf)
        parts = [
            [row.body for row in rows],
            [row.lower or low for row in rows],
            [row.upper or high for row in rows],
            [variable.lower or low for variable in self.free],
            [variable.upper or high for variable in self.free],
            list(outputs),
        ]
        nodes = ordered([node for part in parts for node in part])
        kinks = [each for node in nodes if node.varies for each in _switches(node)]
        parts.append(kinks)
        read = Reader(_atom, collapse=False).read
        aliases = {
            node: read(node.value)
            for node in nodes
            if node.op == "shared" and not isinstance(node.value, str)
        }
        inner = ordered(aliases.values())
        atoms = [n for n in inner if n.op == "shared" and not isinstance(n.value, str)]
        decided = [node for node in atoms if is_decided(node.value)]
        own = set(self.free)
        decided += [n for n in nodes if n.op == "local" and not (n.value.fixed or n.value in own)]
        data = [node for node in atoms if not is_decided(node.value)]
        data += [node for node in nodes if node.op == "local" and node.value.fixed]
        given = [node for node in nodes if node.op == "random"]
        calls = [node for node in [*inner, *nodes] if node.op == "external"]
        moving = set(decided)
        for node in [*inner, *nodes] if calls else ():
            if (node.op == "local" and not node.value.fixed) or not moving.isdisjoint(
                [*node.args, aliases.get(node)]
            ):
                moving.add(node)
        self.externals = [str(node.value) for node in calls if node in moving]
        self.decided, self.data = [n.value for n in decided], [n.value for n in data]
        self.given = given + [node for node in calls if node not in moving]
        leaves = [*(variable.node for variable in self.free), *decided, *data, *self.given]
        added = ordered(kinks, set(nodes).__contains__) if kinks else []
        self.tape = Tape([*inner, *nodes, *added], leaves, aliases)
        self.slots = Slots._make(self.tape.slots(part) for part in parts)
        self._sizes = np.cumsum([0, len(self.free), len(decided), len(data), len(self.given)])
        self.equal = np.array([row.equality for row in rows], bool)
        self.integer = np.array([variable.integer for variable in self.free], bool)
        arrays = (*self.slots, self._sizes, self.equal, self.integer)
        self.key = self.tape.key, *(each.tobytes() for each in arrays)

    def memo(self, name: Any, build: Callable[[], _T]) -> _T:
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
    def linear_rows(self) -> bool:
        """Whether the rows are linear once the first stage is fixed."""
        return bool((self._degrees(1)[0] < 2).all())

    def linear(self, first_stage: bool, outputs: Any = slice(None)) -> bool:
        """Whether rows and `outputs` are linear: in the first stage too, or once that is fixed."""
        degrees = self._degrees(1 + first_stage)
        return bool((degrees[0] < 2).all() and (degrees[5][outputs] < 2).all())

    @property
    def kinked(self) -> bool:
        """Whether a branch depends on a variable, of the scenario or of the first stage."""
        return bool(self._degrees(2)[6].any())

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

    def data_values(self) -> Array:
        values = [v.start if isinstance(v, Variable) else v(exception=False) for v in self.data]
        for item, value in zip(self.data, values, strict=True):
            if value is None:
                raise SparseGridError(f"'{item.name}' is fixed and has no value. Give it one.")
        return np.array(values, float)


def is_decided(item: Any) -> bool:
    return isinstance(item, Statistic) or not item.is_fixed()


def _atom(item: Any) -> Node:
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
