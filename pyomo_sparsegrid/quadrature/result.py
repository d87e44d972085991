"""Nodes and weights, as every method returns them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.quadrature.arrays import Array, counting_number, finite_array, read_only
from pyomo_sparsegrid.quadrature.labels import Labels, aligned, labels_of
from pyomo_sparsegrid.quadrature.nodes import Steps, Table, require_room

_BATCH_VALUES = 2**21  # 16 MB of nodes at a time.
_TYPED = 1e-9  # Weights that are typed or read from a file may miss a sum of one by so much.
_ROUNDING = 1e-13  # Of a sum of large weights of both signs.


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Quadrature:
    """Scenarios and their weights, which sum to one and may be negative.

    `method`, `level` and `reason` record how the scenarios were chosen.

    Parameters
    ----------
    nodes : array or DataFrame
        One row per scenario.
    weights : array or Series

    Examples
    --------
    >>> import pyomo_sparsegrid as sg
    >>> q = sg.Quadrature([[1.0], [3.0]], [0.25, 0.75])
    >>> q.integrate(lambda x: x[:, 0] ** 2)
    7.0
    """

    weights: Array
    method: str
    level: int | tuple[int, ...] | None
    reason: str
    _store: Steps | Table
    _labels: Labels = None

    def __init__(self, nodes: ArrayLike, weights: ArrayLike) -> None:
        weights = aligned(weights, [labels_of(nodes)], "Quadrature's weights")
        labels = labels_of(nodes, 1)
        nodes = finite_array(nodes, "Quadrature's nodes")
        if nodes.ndim not in (1, 2) or weights.shape != nodes.shape[:1]:
            raise SparseGridError(
                f"Quadrature has nodes of shape {nodes.shape} and weights of shape "
                f"{weights.shape}. Give one row of nodes and one weight per scenario."
            )
        if abs(weights.sum() - 1) > _TYPED + _ROUNDING * abs(weights).sum():
            raise SparseGridError(
                f"Quadrature's weights sum to {weights.sum():.12g}, not 1. Divide by that sum."
            )
        own = stored(Table(nodes.reshape(len(weights), -1)), weights, "custom")
        vars(self).update(vars(own), _labels=labels)

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        level = "" if self.level is None else f", level {self.level}"
        return (
            f"<Quadrature: {len(self)} nodes in {self.dimension} dimensions, {self.method}{level}>"
        )

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # Immutable and possibly large: clones of a model share it.

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "nodes"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        read_only(self.weights)

    @property
    def dimension(self) -> int:
        """The number of parameters."""
        return self._store.width

    @cached_property
    def nodes(self) -> Array:
        """The nodes, scenarios by dimensions. A grid writes them out on first use."""
        require_room(len(self), self.dimension, "integrate(f) works in batches and needs no table.")
        return read_only(self._store.dense(slice(None)))

    def integrate(self, f: Callable[[Array], Any], batch_size: int | None = None) -> Any:
        """Return the weighted sum of `f`, which maps a batch of nodes to one value or row each."""
        default = max(1, _BATCH_VALUES // self.dimension)
        size = default if batch_size is None else counting_number(batch_size, "batch_size")
        sums = []
        for start in range(0, len(self), size):
            weights = self.weights[start : start + size]
            values = np.asarray(f(read_only(self._store.dense(slice(start, start + size)))))
            if values.shape[:1] != weights.shape:
                raise SparseGridError(
                    f"The integrand returned shape {values.shape} for {len(weights)} nodes. It "
                    "gets one node per row and must return one value per row, like x[:, 0]."
                )
            if not np.isfinite(values).all():
                k = start + int(np.argwhere(~np.isfinite(values))[0, 0])
                raise SparseGridError(
                    f"The integrand is NaN or infinite at node {k}, "
                    f"{self._store.dense(slice(k, k + 1))[0]}. Define it on the whole support, or "
                    "truncate the distribution."
                )
            sums.append(np.tensordot(weights, values, axes=1))
        if sums[0].ndim == 0 and not np.iscomplexobj(sums[0]):
            return math.fsum(sums)
        return np.sum(sums, axis=0)


def stored(
    store: Steps | Table,
    weights: Array,
    method: str,
    level: int | tuple[int, ...] | None = None,
    reason: str = "",
) -> Quadrature:
    """Wrap nodes that this package built, without copying or checking them."""
    quadrature = object.__new__(Quadrature)
    vars(quadrature).update(
        _store=store, weights=read_only(weights), method=method, level=level, reason=reason
    )
    return quadrature


def store_of(quadrature: Quadrature) -> Steps | Table:
    """Return the compact form of the nodes, which is for this package alone."""
    return quadrature._store


def part_of(quadrature: Quadrature, rows: Array) -> Quadrature:
    """Return some of the scenarios, as equally likely ones."""
    weights = np.full(len(rows), 1 / max(len(rows), 1))
    return stored(store_of(quadrature).take(rows), weights, quadrature.method)


def weighted_part(quadrature: Quadrature, rows: ArrayLike, weights: Array | float) -> Quadrature:
    """Return some of the scenarios, with `weights` that need not sum to one."""
    rows = np.array(rows, int)
    own = np.full(len(rows), weights, float)
    return stored(store_of(quadrature).take(rows), own, quadrature.method)


def column_labels(quadrature: Quadrature) -> Labels:
    return quadrature._labels


def with_labels(quadrature: Quadrature, labels: Labels) -> Quadrature:
    """Label the columns of a quadrature that was just built."""
    vars(quadrature)["_labels"] = labels
    return quadrature


def equally_likely(table: Array, method: str = "custom") -> Quadrature:
    return stored(Table(table), np.full(len(table), 1 / len(table)), method)
