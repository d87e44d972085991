"""A distribution as independent base variables and a map from them to the parameters."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.marginals import Marginal
from pyomo_sparsegrid.quadrature.labels import Labels, is_default


@dataclass(frozen=True)
class Scalar:
    """One parameter, ``offset + scale * z``, or ``offset + scale * exp(growth * z)``."""

    marginal: Marginal
    offset: float = 0.0
    scale: float = 1.0
    growth: float = 0.0
    width = 1

    @property
    def marginals(self) -> tuple[Marginal, ...]:
        return (self.marginal,)

    def __call__(self, z: Array) -> Array:
        return self.offset + self.scale * (np.exp(self.growth * z) if self.growth else z)


@dataclass(frozen=True, eq=False)
class Linear:
    """Several parameters, ``offset + matrix @ x``, where the x are independent scalars."""

    scalars: tuple[Scalar, ...]
    matrix: Array
    offset: Array

    @property
    def marginals(self) -> tuple[Marginal, ...]:
        return tuple(scalar.marginal for scalar in self.scalars)

    @property
    def width(self) -> int:
        return len(self.offset)

    def __call__(self, z: Array) -> Array:
        return self.offset + Joint(self.scalars)(z) @ self.matrix.T


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """Several parameters, any function of an inner distribution's.

    `jumps` says that the function, or its slope, is known to jump.
    """

    inner: "Joint"
    function: Callable[[Array], Array]
    width: int
    jumps: bool = False

    @property
    def marginals(self) -> tuple[Marginal, ...]:
        return self.inner.marginals

    def __call__(self, z: Array) -> Array:
        values = np.asarray(self.function(self.inner(z)), dtype=float)
        if values.shape != (len(z), self.width) and (self.width, values.shape) != (1, (len(z),)):
            raise SparseGridError(
                f"A distribution's map returned shape {values.shape} for {len(z)} points. "
                f"It must return one row of {self.width} values for each row it is given."
            )
        return values.reshape(len(z), self.width)


Factor = Scalar | Linear | Nonlinear


@dataclass(frozen=True)
class Placed:
    """A factor with the base variables that it reads and the parameters that it sets."""

    factor: Factor
    inputs: slice
    outputs: slice


class Joint:
    """Independent factors, side by side.

    `labels` are those that the data gave the parameters, and `name` is that of a lone column.
    """

    labels: Labels = None
    name: Any = None

    def __init__(self, factors: Sequence[Factor], labels: Labels = None, name: Any = None) -> None:
        self.factors = tuple(factors)
        self.labels = labels
        self.name = name
        self.marginals: tuple[Marginal, ...] = tuple(m for f in factors for m in f.marginals)
        self.width: int = sum(factor.width for factor in factors)

    @property
    def column_labels(self) -> list[Hashable]:
        """What the data called each parameter. Default labels give way to `name`."""
        return [self.name] * self.width if is_default(self.labels) else list(self.labels or ())

    @property
    def jumps(self) -> bool:
        """Whether a parameter has a jump or a kink in continuous base variables."""
        return any(isinstance(f, Nonlinear) and (f.jumps or f.inner.jumps) for f in self.factors)

    @cached_property
    def placed(self) -> list[Placed]:
        placed = []
        i = 0
        j = 0
        for factor in self.factors:
            reads = len(factor.marginals)
            placed.append(Placed(factor, slice(i, i + reads), slice(j, j + factor.width)))
            i = i + reads
            j = j + factor.width
        return placed

    @cached_property
    def sources(self) -> list[Array]:
        """For each parameter, the base variables on which it depends."""
        sources = []
        for place in self.placed:
            inputs = np.arange(place.inputs.start, place.inputs.stop)
            if isinstance(place.factor, Linear):
                sources += [inputs[row != 0] for row in place.factor.matrix]
            else:
                sources += [inputs] * place.factor.width
        return sources

    @cached_property
    def basis(self) -> sparse.csr_array:
        """The linear factors' matrices along a diagonal, with ones for the other factors."""
        blocks = [f.matrix if isinstance(f, Linear) else np.eye(f.width) for f in self.factors]
        basis = sparse.csr_array(sparse.block_diag([sparse.coo_array(blocks[0]), *blocks[1:]]))
        basis.eliminate_zeros()
        return basis

    @cached_property
    def _scalar_maps(self) -> Array:
        scalars: list[Scalar] = []
        for factor in self.factors:
            if isinstance(factor, Nonlinear):
                scalars += map(Scalar, factor.marginals)
            else:
                scalars += factor.scalars if isinstance(factor, Linear) else [factor]
        return np.array([(each.offset, each.scale, each.growth) for each in scalars]).T

    def scalar_images(self, dims: Array, z: Array) -> Array:
        """Apply the `Scalar` map of base variable ``dims[i]``, where it has one, to ``z[i]``."""
        offset, scale, growth = self._scalar_maps[:, dims]
        with np.errstate(all="ignore"):
            return require_finite(offset + scale * np.where(growth, np.exp(growth * z), z))

    def __call__(self, z: Array) -> Array:
        """Map base values, one point per row, to parameter values."""
        values = np.empty((len(z), self.width))
        with np.errstate(all="ignore"):
            for place in self.placed:
                values[:, place.outputs] = place.factor(z[:, place.inputs])
        return require_finite(values)


def require_finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise SparseGridError(
            "The distribution maps a node to NaN or infinity. Check its parameters and its map, "
            "lower the level, or truncate it."
        )
    return values
