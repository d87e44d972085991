"""Call a CasADi expression on NumPy arrays, one row per instance."""

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from pyomo_sparsegrid.quadrature.arrays import Array

_BATCH = 4096
_UNROLLED = 32


class Batched:
    """An instance's result has the `size` nonzeros of `output`, row by row."""

    def __init__(self, inputs: list[Any], output: Any) -> None:
        output = casadi.SX(output).T
        self.shape, self.size = output.shape[::-1], output.nnz()
        self.starts = np.array(output.colind(), np.int32)
        self.columns = np.array(output.row(), np.int32)
        entries = casadi.sparsity_cast(output, casadi.Sparsity.dense(self.size, 1))
        self._function = casadi.Function("kernel", inputs, [entries], {"cse": True})
        self._buffers: dict[int, Any] = {}
        # A call costs CasADi several times what a short kernel's own arithmetic does.
        self._unrolled = self._function.n_instructions() <= 40

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_buffers": {}}

    @property
    def rows(self) -> Array:
        return np.repeat(np.arange(self.shape[0]), np.diff(self.starts))

    def repeated(self, count: int) -> tuple[Array, Array]:
        """Return the row lengths and the columns of a block diagonal with `count` blocks."""
        first = self.shape[1] * np.arange(count, dtype=np.int64)
        return np.tile(np.diff(self.starts), count), np.add.outer(first, self.columns).ravel()

    def matrix(self, entries: Array) -> sparse.csr_array:
        """Return one instance's result as a matrix, or several as a block diagonal."""
        count = len(np.atleast_2d(entries))
        lengths, columns = self.repeated(count)
        arrays = np.ravel(entries), columns, np.append(0, np.cumsum(lengths))
        return sparse.csr_array(arrays, shape=(count * self.shape[0], count * self.shape[1]))

    def at(self, *inputs: Array) -> Array:
        out = np.empty((len(inputs[0]), self.size))
        self([np.ascontiguousarray(each, float) for each in inputs], out)
        return out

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
            if len(self._buffers) > 16:
                self._buffers.clear()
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
