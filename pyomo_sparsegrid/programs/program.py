"""A nonlinear program as arrays: ``rows(z) = constant + L z + W f(A z + b)``.

`f` applies a few small kernels to many instances each. So the Jacobian is ``L + W J A`` and the
Hessian is ``A' H A``, where J and H are block diagonal. Row 0 is the objective, to be minimised.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from pyomo_sparsegrid.expressions.pyomo_types import Matrix
from pyomo_sparsegrid.programs.kernel import Kernel
from pyomo_sparsegrid.quadrature.arrays import Array

_SMALL = 2_000_000  # Multiplications.
ALWAYS_SPARSE = _SMALL  # The `size` of terms that have no dense derivatives.


@dataclass(frozen=True)
class Group:
    """The instances of one kernel.

    Their inputs, instance after instance, are ``matrix @ z[columns] + offset``. Without `columns`
    the matrix spans all of z. `spread` adds their outputs to the program's rows.
    """

    kernel: Kernel
    data: Array
    matrix: Matrix
    offset: Array
    spread: Matrix
    columns: Array | None = None


def resized(matrix: Matrix, shape: tuple[int, int]) -> sparse.csr_array:
    matrix = sparse.csr_array(matrix)
    matrix.resize(shape)
    return matrix


class Layer:
    """Groups evaluated together: all the sparse ones, or one with a dense matrix."""

    def __init__(
        self, groups: Sequence[Group], mix: sparse.csr_array, kept: Array, width: int
    ) -> None:
        self.groups = groups
        pick = sparse.eye_array(width, format="csr")[:, kept]
        if groups[0].columns is None:
            parts = [resized(g.matrix, (g.matrix.shape[0], width)) for g in groups]
            self.matrix = sparse.vstack(parts, format="csr") @ pick
            self.pick = None
        else:
            self.matrix = groups[0].matrix
            self.pick = pick[groups[0].columns]
        self.offset = np.concatenate([g.offset for g in groups])
        spreads = [resized(g.spread, (mix.shape[1], g.spread.shape[1])) for g in groups]
        self.spread = mix @ sparse.hstack(spreads, format="csr")
        self._inputs = np.cumsum([0, *(len(g.data) * g.kernel.width for g in groups)])
        self._outputs = np.cumsum([0, *(len(g.data) * g.kernel.height for g in groups)])
        self._point: Array | None = None

    def _run(self, name: str, z: Array, out: Array, multipliers: Array | None = None) -> Array:
        if self._point is None or not np.array_equal(z, self._point):
            self._t = self.matrix @ (z if self.pick is None else self.pick @ z) + self.offset
            self._point = z.copy()
        start = 0
        for i, group in enumerate(self.groups):
            function = getattr(group.kernel, name)
            count = len(group.data)
            inputs = [self._t[self._inputs[i] : self._inputs[i + 1]].reshape(count, -1), group.data]
            if multipliers is not None:
                inputs.append(
                    multipliers[self._outputs[i] : self._outputs[i + 1]].reshape(count, -1)
                )
            stop = start + count * function.size
            function(inputs, out[start:stop].reshape(count, -1))
            start = stop
        return out

    def _blocks(self, name: str) -> sparse.csr_array:
        parts = [getattr(g.kernel, name).repeated(len(g.data)) for g in self.groups]
        starts = np.append(0, np.cumsum(np.concatenate([lengths for lengths, _ in parts])))
        indices = np.concatenate([part[1] + self._inputs[i] for i, part in enumerate(parts)])
        arrays = np.ones(len(indices)), indices.astype(np.int32), starts.astype(np.int32)
        return sparse.csr_array(arrays, shape=(len(starts) - 1, self._inputs[-1]))

    @cached_property
    def _jacobians(self) -> sparse.csr_array:
        return self._blocks("jacobian")

    @cached_property
    def _hessians(self) -> sparse.csr_array:
        return self._blocks("hessian")

    @cached_property
    def _transpose(self) -> Matrix:
        return self.matrix.T if self.pick is not None else sparse.csr_array(self.matrix.T)

    @cached_property
    def _dense(self) -> tuple[Array, Array]:
        matrix = self.matrix.toarray() if self.pick is None else self.matrix @ self.pick
        return self.spread.toarray(), matrix

    @property
    def size(self) -> int:
        return int(self._inputs[-1] + self._outputs[-1])

    def values(self, z: Array) -> Array:
        return self.spread @ self._run("values", z, np.empty(self._outputs[-1]))

    def jacobian(self, z: Array, dense: bool) -> Matrix:
        self._run("jacobian", z, self._jacobians.data)
        if dense:
            return self._dense[0] @ (self._jacobians @ self._dense[1])
        product = self.spread @ self._jacobians @ self.matrix
        return product if self.pick is None else sparse.csr_array(product) @ self.pick

    def hessian(self, z: Array, multipliers: Array, dense: bool) -> Matrix:
        spread = self._dense[0] if dense else self.spread
        self._run("hessian", z, self._hessians.data, multipliers @ spread)
        if dense:
            return self._dense[1].T @ (self._hessians @ self._dense[1])
        product = self._transpose @ (self._hessians @ self.matrix)
        return product if self.pick is None else self.pick.T @ sparse.csr_array(product) @ self.pick

    def patterns(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return the Jacobian's and the Hessian's entries that can ever be nonzero."""
        reached = pattern_of(self.spread) @ pattern_of(self._jacobians)
        if self.pick is None:
            matrix = pattern_of(self.matrix)
            return reached @ matrix, pattern_of(self._transpose) @ (
                pattern_of(self._hessians) @ matrix
            )
        row = sparse.csr_array(np.ones((1, self.pick.shape[0]))) @ self.pick
        rows = sparse.csr_array(reached.sum(axis=1)[:, None])
        return rows @ row, row.T @ row * min(self._hessians.nnz, 1)


class Quadratic:
    """With ``d = z[columns] - centre``, it adds ``slopes @ d`` to `rows`, the first of which is
    the objective, and ``d @ curvature @ d / 2`` to that one."""

    def __init__(
        self,
        shape: tuple[int, int],
        rows: Array,
        columns: Array,
        centre: Array,
        slopes: Array,
        curvature: Array,
    ) -> None:
        self._shape = shape
        self._rows = rows
        self._columns = columns
        self._centre = centre
        self._slopes = slopes
        self._curvature = curvature
        self.size = 0

    @cached_property
    def _hessian(self) -> sparse.csr_array:
        return self._spread(self._curvature, self._columns, self._shape[1])

    def _spread(self, block: Array, rows: Array, height: int, dense: bool = False) -> Matrix:
        if dense:
            matrix = np.zeros((height, self._shape[1]))
            np.add.at(matrix, (rows[:, None], self._columns), block)
            return matrix
        places = rows.repeat(len(self._columns)), np.tile(self._columns, len(rows))
        return sparse.csr_array((block.ravel(), places), shape=(height, self._shape[1]))

    def values(self, z: Array) -> Array:
        step = z[self._columns] - self._centre
        values = np.bincount(self._rows, self._slopes @ step, self._shape[0])
        values[0] += step @ self._curvature @ step / 2
        return values

    def jacobian(self, z: Array, dense: bool) -> Matrix:
        slopes = self._slopes.copy()
        slopes[0] += self._curvature @ (z[self._columns] - self._centre)
        return self._spread(slopes, self._rows, self._shape[0], dense)

    def hessian(self, z: Array, multipliers: Array, dense: bool) -> Matrix:
        if dense:
            return self._spread(self._curvature * multipliers[0], self._columns, len(z), dense)
        return self._hessian * multipliers[0]

    def patterns(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        return pattern_of(self._spread(self._slopes, self._rows, self._shape[0])), pattern_of(
            self._hessian
        )


def pattern_of(matrix: Matrix) -> sparse.csr_array:
    ones = np.ones(len(matrix.data), np.float32)
    return sparse.csr_array((ones, matrix.indices, matrix.indptr), shape=matrix.shape)


class Terms(Protocol):
    """Some of a program's nonlinear terms. `size` is how many values they take and give."""

    @property
    def size(self) -> int: ...

    def values(self, z: Array) -> Array: ...

    def jacobian(self, z: Array, dense: bool) -> Matrix: ...

    def hessian(self, z: Array, multipliers: Array, dense: bool) -> Matrix: ...

    def patterns(self) -> tuple[sparse.csr_array, sparse.csr_array]: ...


@dataclass(frozen=True)
class Program:
    """`columns` and `rows` are the assembler's numbers for those that the program keeps.

    `mix` gives the program's rows as combinations of the assembler's.
    """

    lower: Array
    upper: Array
    start: Array
    row_lower: Array
    row_upper: Array
    constant: Array
    linear: sparse.csr_array
    layers: Sequence[Terms]
    columns: Array
    rows: Array
    mix: sparse.csr_array
    integer: Array

    def nonlinear_columns(self) -> Array:
        """Mark the variables that have a second derivative anywhere."""
        hessians = (layer.patterns()[1] for layer in self.layers)
        counts = (np.diff(sparse.csr_array(each).indptr) for each in hessians)
        return np.asarray(sum(counts, np.zeros(len(self.start))) > 0)

    def violations(self, z: Array) -> Array:
        values = self.values(z)
        return np.maximum(np.maximum(self.row_lower - values, values - self.row_upper), 0)

    def values(self, z: Array) -> Array:
        return sum((layer.values(z) for layer in self.layers), self.constant + self.linear @ z)

    @property
    def is_small(self) -> bool:
        """Whether `dense` derivatives cost less than SciPy takes to set up sparse ones."""
        rows, columns = self.linear.shape
        inner = 100 + sum(layer.size for layer in self.layers)
        return bool(inner * columns * (rows + columns) <= _SMALL)

    def jacobian(self, z: Array, dense: bool = False) -> Matrix:
        linear = self.linear.toarray() if dense else self.linear
        return sum((layer.jacobian(z, dense) for layer in self.layers), linear)

    def hessian(self, z: Array, multipliers: Array, dense: bool = False) -> Matrix:
        parts = [layer.hessian(z, multipliers, dense) for layer in self.layers]
        first, *rest = parts or [(np.zeros if dense else sparse.csr_array)((len(z), len(z)))]
        return sum(rest, first)

    def patterns(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        jacobian = pattern_of(self.linear)
        hessian = sparse.csr_array((len(self.start),) * 2)
        for layer in self.layers:
            first, second = layer.patterns()
            jacobian = jacobian + first
            hessian = hessian + second
        return jacobian, hessian
