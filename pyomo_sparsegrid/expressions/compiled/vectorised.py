"""Run a CasADi function's instructions with NumPy, each on many instances at once.

CasADi interprets one instance at a time. Here, instructions of one kind and depth are one call.
"""

from collections import defaultdict
from typing import Any

import casadi
import numpy as np

from pyomo_sparsegrid.expressions.compiled.tape import remembered
from pyomo_sparsegrid.quadrature.arrays import Array


def _twice(x: Array, out: Array) -> None:
    np.add(x, x, out=out)


def _if_else_zero(condition: Array, value: Array, out: Array) -> None:
    out[:] = np.where(condition, value, 0)


_SAME_NAME = [
    "exp",
    "log",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
    "tanh",
    "fabs",
    "sign",
    "fmin",
    "fmax",
    "floor",
    "ceil",
]
_INVERTED = "sin", "cos", "tan", "sinh", "cosh", "tanh"
_OPERATIONS: dict[int, Any] = {
    casadi.OP_ADD: np.add,
    casadi.OP_SUB: np.subtract,
    casadi.OP_MUL: np.multiply,
    casadi.OP_DIV: np.divide,
    casadi.OP_NEG: np.negative,
    casadi.OP_SQ: np.square,
    casadi.OP_TWICE: _twice,
    casadi.OP_INV: np.reciprocal,
    casadi.OP_POW: np.power,
    casadi.OP_LE: np.less_equal,
    casadi.OP_LT: np.less,
    casadi.OP_EQ: np.equal,
    casadi.OP_NE: np.not_equal,
    casadi.OP_NOT: np.logical_not,
    casadi.OP_AND: np.logical_and,
    casadi.OP_OR: np.logical_or,
    casadi.OP_IF_ELSE_ZERO: _if_else_zero,
    **{getattr(casadi, f"OP_A{name.upper()}"): getattr(np, f"arc{name}") for name in _INVERTED},
    casadi.OP_CONSTPOW: np.power,
    **{getattr(casadi, f"OP_{name.upper()}"): getattr(np, name) for name in _SAME_NAME},
}
# Twice so many are under 4 MB, from where NumPy asks for huge pages, which are slow to touch first.
_VALUES_AT_ONCE = 250_000


def _work_space(rows: int, columns: int) -> Array:
    """New memory for each call would cost more than the arithmetic."""
    if rows * columns > 2 * _VALUES_AT_ONCE:
        return np.empty((rows, columns))
    space = remembered("work space", 1, None, lambda: np.empty(2 * _VALUES_AT_ONCE))
    return space[: rows * columns].reshape(rows, columns)


class Vectorised:
    """`steps` is None if the function has an operation that is not listed here."""

    def __init__(self, function: casadi.Function) -> None:
        self._firsts = np.cumsum([0, *map(function.nnz_in, range(function.n_in()))]).tolist()
        depths = [0] * self._firsts[-1]
        numbers = dict[int, float]()
        held = dict[int, int]()
        known = dict[tuple[int, ...], int]()
        groups: dict[tuple[int, int], list[tuple[int, ...]]] = defaultdict(list)
        results = np.zeros(function.nnz_out(0), int)
        self.steps: list[tuple[Any, slice, Array]] | None = None
        kind = function.instruction_id
        reads = function.instruction_input
        writes = function.instruction_output
        for k in range(function.n_instructions()):
            op = kind(k)
            if op in _OPERATIONS:
                args = [held[register] for register in reads(k)]
                # Derivatives repeat their function's calls: a sine's needs the cosine beside it.
                slot = known.setdefault((op, *args), len(depths))
                held[writes(k)[0]] = slot
                if slot == len(depths):
                    depths.append(1 + max(depths[args[0]], depths[args[-1]]))
                    groups[depths[-1], op].append((slot, *args))
            elif op == casadi.OP_OUTPUT:
                results[writes(k)[1]] = held[reads(k)[0]]
            elif op == casadi.OP_INPUT:
                which, position = reads(k)
                held[writes(k)[0]] = self._firsts[which] + position
            elif op == casadi.OP_CONST:
                held[writes(k)[0]] = len(depths)
                numbers[len(depths)] = function.instruction_constant(k)
                depths.append(0)
            else:
                return
        tables = [(key[1], np.array(groups[key]).T) for key in sorted(groups)]
        first = self._firsts[-1] + len(numbers)
        order = [
            np.arange(self._firsts[-1]),
            np.array(list(numbers), int),
            *(t[0] for _, t in tables),
        ]
        slots = np.argsort(np.concatenate(order))
        self._numbers = np.array(list(numbers.values()))[:, None]
        self._results = slots[results]
        self.steps = []
        self._size = len(slots)
        for op, table in tables:
            self.steps.append(
                (_OPERATIONS[op], slice(first, first + table.shape[1]), slots[table[1:]])
            )
            first += table.shape[1]

    def pays(self, count: int) -> bool:
        """A call of NumPy costs as much as CasADi takes for some 400 instructions."""
        return self.steps is not None and 400 * len(self.steps) < count * self._size

    def __call__(self, inputs: Any, out: Array) -> None:
        pieces = -(-len(out) // max(_VALUES_AT_ONCE // self._size, 64))
        size = -(-len(out) // pieces)
        fixed = self._firsts[-1]
        for start in range(0, len(out), size):
            part = slice(start, start + size)
            work = _work_space(self._size, len(out[part]))
            for first, array in zip(self._firsts, inputs, strict=False):
                work[first : first + array.shape[1]] = array[part].T
            work[fixed : fixed + len(self._numbers)] = self._numbers
            with np.errstate(all="ignore"):
                for operation, targets, sources in self.steps or ():
                    operation(*work.take(sources, axis=0, mode="clip"), out=work[targets])
            if out[part].flags.f_contiguous:  # Otherwise `take` would copy `out` there and back.
                work.take(self._results, axis=0, mode="clip", out=out[part].T)
            else:
                out[part] = work.take(self._results, axis=0, mode="clip").T
