"""A small function, differentiated once and evaluated for many instances."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from pyomo_sparsegrid.errors import UnsupportedModelError
from pyomo_sparsegrid.modeling.algebras import CASADI
from pyomo_sparsegrid.modeling.graph import Node, evaluate
from pyomo_sparsegrid.quadrature.arrays import Array

_BATCH = 4096
_UNROLLED = 32


def _refuse_external(*args: Any) -> None:
    raise UnsupportedModelError(
        f"The embedded Ipopt cannot call the external function '{args[-1]}'. Install an ipopt "
        "executable, for example by 'idaes get-extensions', or write the function as an expression."
    )


class Batched:
    """Calls a CasADi function on arrays with one row per instance."""

    def __init__(self, inputs: list[Any], output: Any) -> None:
        self.pattern = output.T.sparsity()  # Columns of the transpose: entries come row by row.
        entries = casadi.vertcat(casadi.SX(0, 1), *output.T.nonzeros())
        self._function = casadi.Function("kernel", inputs, [entries], {"cse": True})
        self._buffers: dict[int, Any] = {}
        # A call costs CasADi several times what a short kernel's own arithmetic does.
        self._unrolled = self._function.n_instructions() <= 40

    def __call__(self, inputs: Sequence[Array], out: Array) -> None:
        for start in range(0, len(out) if out.size else 0, _BATCH):
            part = slice(start, start + _BATCH)
            arrays, result = [array[part] for array in inputs], out[part]
            size = len(result)
            if self._unrolled and _UNROLLED < size < _BATCH:
                padded = _BATCH if size > _BATCH // 4 else _BATCH // 4
                arrays = [np.resize(array, (padded, array.shape[1])) for array in arrays]
                result[:] = self._run(arrays, np.empty((padded, out.shape[1])))[:size]
            else:
                self._run(arrays, result)

    def _run(self, inputs: Sequence[Array], out: Array) -> Array:
        size = len(out)
        if size not in self._buffers:
            if self._unrolled and size > _UNROLLED:
                mapped = self._function.map(_UNROLLED).expand().map(size // _UNROLLED)
            else:
                mapped = self._function.map(size)
            self._buffers[size] = mapped, *mapped.buffer()
        _, buffer, run = self._buffers[size]
        for i, array in enumerate(inputs):
            if array.size:
                buffer.set_arg(i, array.data)
        buffer.set_res(0, out.data)
        run()
        return out


class Kernel:
    """`outputs` as a function of the nodes `inputs`, which vary, and `data`, which do not."""

    def __init__(
        self, outputs: Sequence[Node], inputs: Sequence[Node], data: Sequence[Node]
    ) -> None:
        self._t, self._p = casadi.SX.sym("t", len(inputs)), casadi.SX.sym("p", len(data))
        symbols = {node: self._t[i] for i, node in enumerate(inputs)}
        symbols |= {node: self._p[i] for i, node in enumerate(data)}

        def leaf(node: Node) -> Any:
            return symbols.get(node, node.value)

        algebra = {**CASADI, "external": _refuse_external}
        self._f = casadi.SX(casadi.vertcat(*evaluate(outputs, leaf, algebra, symbols.__contains__)))
        self.width, self.height = len(inputs), len(outputs)
        self.values = Batched([self._t, self._p], casadi.densify(self._f))
        self.jacobian = Batched([self._t, self._p], casadi.jacobian(self._f, self._t))

    @cached_property
    def hessian(self) -> Batched:
        multipliers = casadi.SX.sym("multipliers", self.height)
        hessian = casadi.hessian(casadi.dot(multipliers, self._f), self._t)[0]
        return Batched([self._t, self._p, multipliers], hessian)


def repeated_pattern(pattern: Any, count: int) -> tuple[Array, Array]:
    """Return the row lengths and column indices of a block diagonal with `count` equal blocks."""
    lengths = np.diff(np.array(pattern.colind(), dtype=np.int32))
    first = pattern.size1() * np.arange(count, dtype=np.int64)
    return np.tile(lengths, count), np.add.outer(first, np.array(pattern.row(), int)).ravel()
