"""A graph as a short list of vector operations, so that CasADi is called once per level."""

import hashlib
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import casadi
import numpy as np
from scipy import sparse

from pyomo_sparsegrid.expressions.algebras import CASADI
from pyomo_sparsegrid.expressions.graph import NUMPY, RELATIONS, Node
from pyomo_sparsegrid.quadrature.arrays import Array

_T = TypeVar("_T")
_kept = threading.local()
_MOST_WORDS = 2**20  # Of 64 bits, held at once.
_STEPWISE = ("floor", "ceil", *RELATIONS)
_FEW_TERMS = 10_000  # Below this, a sparse product costs more to set up than it saves.


def remembered(shelf: str, room: int, key: Hashable, build: Callable[[], _T]) -> _T:
    """Keep the last `room` things built on a shelf. Threads do not share CasADi's buffers."""
    store: dict[Hashable, _T] = vars(_kept).setdefault(shelf, {})
    found = store.pop(key) if key in store else build()
    store[key] = found
    while len(store) > room:
        del store[next(iter(store))]
    return found


class Tape:
    """Slots hold `leaves`, then numbers, then the results of each step in turn.

    `nodes` lists every other node after its arguments, and `aliases` maps those that only stand
    for another. Equal operations on equal arguments share a slot. Tapes with the same `key` compute
    the same function of their leaves.
    """

    def __init__(
        self, nodes: Sequence[Node], leaves: Sequence[Node], aliases: Mapping[Node, Node]
    ) -> None:
        number = {leaf: i for i, leaf in enumerate(leaves)}
        depths = [0] * len(leaves)
        numbers = dict[float, int]()
        groups: dict[tuple[Any, ...], tuple[list[int], list[int], list[int]]]
        groups = defaultdict(lambda: ([], [], [0]))
        results = dict[tuple[Any, ...], int]()
        calls: dict[int, Node] = {}
        for node in nodes:
            op = node.op
            if node in number:
                continue
            if op == "named" or node in aliases:
                number[node] = number[node.args[0] if op == "named" else aliases[node]]
            elif not node.args:  # A number, or a string for an external function.
                value = node.value if op == "const" else 0.0
                number[node] = numbers.setdefault(value, len(depths))
                depths += [0] * (number[node] == len(depths))
            else:
                args = [number[arg] for arg in node.args]
                name = str(node.value) if op == "external" else ""
                slot = results.setdefault((op, name, *args), len(depths))
                number[node] = slot
                if slot < len(depths):
                    continue
                depth = 1 + max([depths[arg] for arg in args])
                if op == "external":
                    calls[len(depths)] = node
                own, flat, ends = groups[depth, op, 0 if op == "sum" else len(args), name]
                own.append(len(depths))
                flat += args
                ends.append(len(flat))
                depths.append(depth)
        keys = sorted(groups)
        order = [*range(len(leaves)), *numbers.values(), *(i for k in keys for i in groups[k][0])]
        self._slots = np.argsort(order)
        self._number = number
        self._degrees: dict[bytes, Array] = {}
        self._calls = {int(self._slots[slot]): node for slot, node in calls.items()}
        self.width = len(leaves)
        self.size = len(order)
        self._numbers = np.array(list(numbers), float)
        self._steps = [
            (k[1], k[3], self._slots[groups[k][1]], np.array(groups[k][2])) for k in keys
        ]
        digest = hashlib.sha256(repr((len(leaves), keys)).encode() + self._numbers.tobytes())
        for _, _, flat_args, limits in self._steps:
            digest.update(flat_args.tobytes() + limits.tobytes())
        self.key = digest.digest()

    def slots(self, nodes: Sequence[Node]) -> Array:
        return np.asarray(self._slots[[self._number[node] for node in nodes]], int)

    def numbers_at(self, slots: Array) -> Array:
        """Return the number in each of `slots`, or NaN where it holds none."""
        known = np.full(self.size, np.nan)
        known[self.width : self.width + len(self._numbers)] = self._numbers
        return np.asarray(known[slots])

    def degrees(self, variable: Array) -> Array:
        """Return 0, 1 or 2 for each slot: constant, linear or not in the leaves `variable`."""
        key = np.packbits(variable).tobytes()
        if key not in self._degrees:
            self._degrees[key] = self._degrees_in(variable)
            self._degrees[key].setflags(write=False)
        return self._degrees[key]

    def _degrees_in(self, variable: Array) -> Array:
        degrees = np.zeros(self.size, np.int8)
        start = self.width + len(self._numbers)
        degrees[: self.width] = variable
        for op, _, args, ends in self._steps:
            own = np.maximum.reduceat(degrees[args], ends[:-1])
            if op == "mul":
                own = np.add.reduceat(degrees[args], ends[:-1])
            elif op in ("div", "if"):
                own += 2 * degrees[args[ends[:-1] + (op == "div")]]
            elif op not in ("sum", "neg"):
                own *= 2
            degrees[start : start + len(own)] = np.minimum(own, 2)
            start += len(own)
        return degrees

    def pattern(self, slots: Array, count: int) -> sparse.csr_array:
        """Return which of the first `count` leaves each of `slots` may have a slope in."""
        stride = 64 * max(_MOST_WORDS // self.size, 1)
        found = [np.zeros((2, 0), int)]
        for first in range(0, count, stride):
            leaves = np.arange(first, min(first + stride, count))
            words = self._reads(leaves)[slots].view(np.uint8)
            rows, places = np.nonzero(words)
            which, bits = np.nonzero(np.unpackbits(words[rows, places, None], axis=1))
            found.append(np.array([rows[which], first + 8 * places[which] + bits]))
        rows, columns = np.hstack(found)
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(slots), count))

    def _reads(self, leaves: Array) -> Array:
        """Return a row of words for each slot, with a bit for each of `leaves`."""
        pool = np.zeros((self.size, -(-len(leaves) // 64)), np.uint64)
        bits = np.arange(len(leaves))
        pool.view(np.uint8)[leaves, bits // 8] = 128 >> bits % 8
        start = self.width + len(self._numbers)
        for op, _, args, ends in self._steps:
            own = slice(start, start := start + len(ends) - 1)
            if op not in _STEPWISE:
                pool[own] = np.bitwise_or.reduceat(pool[args], ends[:-1])
        return pool

    @cached_property
    def operations(self) -> tuple[Array, Array, Array, Array]:
        """Each slot's operation, the place and the number of its arguments, and all those."""
        start = self.width + len(self._numbers)
        ops = np.repeat(
            ["", *(op for op, *_ in self._steps)], [start, *(len(s[3]) - 1 for s in self._steps)]
        )
        counts = np.concatenate([np.zeros(start, int), *(np.diff(s[3]) for s in self._steps)])
        args = np.concatenate([*(step[2] for step in self._steps), np.zeros(2, int)])
        return ops, np.cumsum(counts) - counts, counts, args

    def values(self, leaves: Array, call: Callable[[Node], Array] | None = None) -> Array:
        """Return every slot's row of values. Without `call`, an external function is NaN."""
        start = self.width + len(self._numbers)
        pool = np.empty((self.size, leaves.shape[1]))
        pool[: self.width] = leaves
        pool[self.width : start] = self._numbers[:, None]
        with np.errstate(all="ignore"):
            for op, _, args, ends in self._steps:
                own = slice(start, start := start + len(ends) - 1)
                if op == "sum":
                    pool[own] = _sums(pool, args, ends)
                elif op == "external":
                    for slot in range(own.start, own.stop):
                        pool[slot] = np.nan if call is None else call(self._calls[slot])
                else:
                    pool[own] = NUMPY[op](
                        *(pool[each] for each in args.reshape(len(ends) - 1, -1).T)
                    )
        return pool

    def magnitudes(self, values: Array, without: Array | None = None) -> Array:
        """Return what each slot of `values` would be if no terms of its sums cancelled.

        A term is left out if it has a factor among the slots that `without` marks.
        """
        out = np.zeros((self.size, 1), bool) if without is None else without[:, None]
        pool = np.where(out, 0, abs(values))
        start = self.width + len(self._numbers)
        with np.errstate(all="ignore"):
            for op, _, args, ends in self._steps:
                own = slice(start, start := start + len(ends) - 1)
                if op in ("sum", "neg", "abs"):
                    pool[own] = _sums(pool, args, ends)
                elif op == "mul":
                    pool[own] = pool[args[::2]] * pool[args[1::2]]
                elif op == "div":
                    divisors = args[1::2]
                    pool[own] = pool[args[::2]] / np.where(
                        out[divisors], np.inf, abs(values[divisors])
                    )
        return pool

    def run(self, leaves: Any, external: Callable[..., Any]) -> Any:
        """Return every slot as a CasADi expression. `external` gets arguments, then a name."""
        start = self.width + len(self._numbers)
        pool = casadi.SX.zeros(self.size)
        pool.nz[:start] = casadi.vertcat(leaves, casadi.DM(self._numbers))
        for op, name, args, ends in self._steps:
            count = len(ends) - 1
            if op == "sum":
                totals = np.repeat(np.arange(count), np.diff(ends)).tolist()
                pattern = casadi.Sparsity(count, len(args), list(range(len(args) + 1)), totals)
                values = casadi.mtimes(casadi.SX.ones(pattern), pick(pool, args))
            else:
                columns = [pick(pool, each) for each in args.reshape(count, -1).T]
                values = external(*columns, name) if op == "external" else CASADI[op](*columns)
            pool.nz[start : start + count] = casadi.densify(values)
            start += count
        return pool


def _sums(pool: Array, args: Array, ends: Array) -> Array:
    if len(args) * pool.shape[1] < _FEW_TERMS:
        return np.add.reduceat(pool[args], ends[:-1])
    return np.asarray(
        sparse.csr_array((np.ones(len(args)), args, ends), (len(ends) - 1, len(pool))) @ pool
    )


def pick(vector: casadi.SX, positions: Any) -> casadi.SX:
    """Return entries of a dense CasADi vector as a column, whatever their number."""
    if not len(positions):
        return casadi.SX(0, 1)
    found = vector[np.asarray(positions).tolist()]
    return found if found.size2() == 1 else found.T
