"""Call a CasADi expression on NumPy arrays, one row per instance."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from pyomo_sparsegrid.expressions.compiled.vectorised import Vectorised
from pyomo_sparsegrid.quadrature.arrays import Array

_MANY = 32  # Instances. For fewer, CasADi's own loop is about as fast, and needs no preparation.


class Batched:
    """An instance's result has the `size` nonzeros of `output`, row by row.

    One that is called `seldom` has to repay its preparation in a call or two.
    """

    def __init__(self, inputs: list[casadi.SX], output: casadi.SX, seldom: bool = False) -> None:
        self._many = _MANY * (16 if seldom else 1)
        output = casadi.SX(output).T
        self.shape = output.shape[::-1]
        self.size = output.nnz()
        self.starts = np.array(output.colind(), np.int32)
        self.columns = np.array(output.row(), np.int32)
        entries = casadi.sparsity_cast(output, casadi.Sparsity.dense(self.size, 1))
        self._function = casadi.Function("kernel", inputs, [entries])
        self._buffers: dict[int, tuple[Any, ...]] = {}

    def __getstate__(self) -> dict[str, object]:
        kept = {name: value for name, value in vars(self).items() if name != "_vectorised"}
        return {**kept, "_buffers": {}}

    @cached_property
    def _vectorised(self) -> Vectorised:
        return Vectorised(self._function)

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

    def interleaved(self, entries: Array) -> sparse.coo_array:
        """Return what `matrix` does, with the instances' copies of each row and column together."""
        count = len(entries)
        places = (np.add.outer(count * e, np.arange(count)) for e in (self.rows, self.columns))
        shape = count * self.shape[0], count * self.shape[1]
        return sparse.coo_array((entries.T.ravel(), tuple(e.ravel() for e in places)), shape=shape)

    def plus_diagonal(self, diagonal: Array) -> "Batched":
        inputs = self._function.sx_in()
        pattern = casadi.Sparsity(*self.shape[::-1], self.starts.tolist(), self.columns.tolist())
        own = casadi.SX(pattern, self._function(*inputs)).T
        return Batched(inputs, own + casadi.diag(casadi.DM(diagonal)))

    def at(self, *inputs: Array) -> Array:
        out = np.empty((self.size, len(inputs[0]))).T
        self(inputs, out)
        return out

    def __call__(self, inputs: Sequence[Array], out: Array) -> None:
        if not out.size:
            return
        if len(out) >= self._many and self._vectorised.pays(len(out)):
            self._vectorised(inputs, out)
            return
        for start in range(0, len(out), _MANY):
            part = slice(start, start + _MANY)
            out[part] = self._by_casadi([np.ascontiguousarray(a[part], float) for a in inputs])

    def _by_casadi(self, inputs: Sequence[Array]) -> Array:
        size = len(inputs[0])
        if size not in self._buffers:
            mapped = self._function.map(size)
            self._buffers[size] = mapped, *mapped.buffer()
        (_, buffer, run) = self._buffers[size]
        out = np.empty((size, self.size))
        for i, array in enumerate(inputs):
            if array.size:
                buffer.set_arg(i, array.data)
        buffer.set_res(0, out.data)
        run()
        return out
