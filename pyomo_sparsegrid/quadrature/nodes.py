"""Two ways to hold nodes: as steps from a centre, for grids, and as a table, for samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_sparsegrid.errors import ScenarioLimitError
from pyomo_sparsegrid.quadrature.arrays import Array, ranges
from pyomo_sparsegrid.quadrature.distributions.joint import Joint, Linear, Nonlinear, Scalar

MAX_NODES = 50_000_000  # A grid's weights and compact nodes then take some gigabytes.
MAX_DENSE_VALUES = 500_000_000  # A table of 4 GB.


def require_room(rows: int, columns: int, way_out: str) -> None:
    if rows * columns > MAX_DENSE_VALUES:
        raise ScenarioLimitError(
            f"{rows:,} nodes in {columns:,} dimensions are more than the {MAX_DENSE_VALUES:,} "
            f"values (4 GB) that one table may hold. {way_out}"
        )


def require_count(count: int, limit: int, what: str) -> None:
    if count > limit:
        shown = f"{count:,}" if count < 10**15 else f"10^{len(str(min(count, 10**300))) - 1}"
        raise ScenarioLimitError(
            f"{what} takes at least {shown} scenarios, and the limit is {limit:,}. Lower the "
            "level or the size, let the direct solver choose with tol=, or raise max_scenarios "
            f"(up to {MAX_NODES:,})."
        )


@dataclass(frozen=True)
class Offsets:
    """Node k is ``centre + basis @ steps[k]``. On a grid, each row of `steps` has few entries."""

    centre: Array
    basis: sparse.csr_array
    steps: sparse.csr_array | Array


class Table:
    """Nodes written out, scenarios by parameters."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self.width: int = values.shape[1]

    def dense(self, rows: slice | Array, columns: Sequence[int] | None = None) -> Array:
        return self.values[rows] if columns is None else self.values[rows][:, list(columns)]

    def take(self, rows: Array) -> "Table":
        return Table(self.values[rows])

    @property
    def offsets(self) -> Offsets:
        identity = sparse.eye_array(self.width, format="csr")
        return Offsets(np.zeros(self.width), identity, self.values)

    def merge(self, weights: Array, columns: Sequence[int]) -> tuple[Array, Array]:
        """Return one row for each distinct value of `columns`, and the weight of that value."""
        if len(columns) > 16:
            return np.arange(len(weights)), weights
        return _merge_rows(self.dense(slice(None), columns), weights)


@dataclass(frozen=True, eq=False)
class Steps:
    """Nodes that differ from `centre` in a few base variables.

    A move sets base variable ``dims[m]`` to ``values[m]``. Row k of `moves` lists node k's moves,
    in a fixed order, padded with move 0, which does nothing. Nodes are compared by these
    integers, never by rounded floats.
    """

    joint: Joint
    centre: Array
    dims: Array
    values: Array
    moves: Array

    @property
    def width(self) -> int:
        return self.joint.width

    def take(self, rows: Array) -> "Steps":
        return Steps(self.joint, self.centre, self.dims, self.values, self.moves[rows])

    def dense(self, rows: slice | Array, columns: Sequence[int] | None = None) -> Array:
        moves = self.moves[rows]
        centre, values = self._scalar_images
        placed = self.joint.placed
        wanted = np.arange(len(self.centre))
        if columns is not None:
            starts = [place.outputs.start for place in placed]
            placed = [placed[i] for i in np.unique(np.searchsorted(starts, columns, "right") - 1)]
            wanted = np.array(
                [i for p in placed for i in range(p.inputs.start, p.inputs.stop)], int
            )
        position = np.full(len(centre) + 1, -1)  # The last entry is for move 0.
        position[wanted] = np.arange(len(wanted))
        table = np.tile(centre[wanted], (len(moves), 1))
        target = position[self.dims]
        for move in moves.T:
            moved = np.flatnonzero(target[move] >= 0)
            table[moved, target[move[moved]]] = values[move[moved]]
        if not all(isinstance(place.factor, Scalar) for place in placed):
            parts = []
            for place in placed:
                part = table[:, position[place.inputs]]
                if isinstance(place.factor, Linear):
                    part = place.factor.offset + part @ place.factor.matrix.T
                elif isinstance(place.factor, Nonlinear):
                    part = Joint([place.factor])(part)
                parts.append(part)
            table = np.hstack(parts)
        if columns is None:
            return table
        outputs = [j for p in placed for j in range(p.outputs.start, p.outputs.stop)]
        return table[:, np.searchsorted(outputs, columns)]

    @cached_property
    def _scalar_images(self) -> tuple[Array, Array]:
        """Return `centre` and `values` after each base variable's own map, where it has one."""
        images = self.joint.scalar_images
        values = np.zeros(len(self.values))
        values[1:] = images(self.dims[1:], self.values[1:])
        return images(np.arange(len(self.centre)), self.centre), values

    @cached_property
    def _by_dimension(self) -> sparse.csc_array:
        return self._matrix(np.arange(len(self.dims))).tocsc()

    def _matrix(self, entries: Array) -> sparse.csr_array:
        """Return nodes by base variables, with ``entries[m]`` wherever move m is made."""
        made = self.moves[self.moves > 0]
        starts = np.append(0, np.cumsum((self.moves > 0).sum(axis=1)))
        shape = (len(self.moves), len(self.centre))
        return sparse.csr_array((entries[made], self.dims[made], starts), shape=shape)

    @cached_property
    def offsets(self) -> Offsets:
        centre, values = self._scalar_images
        steps = self._matrix(values - centre[self.dims])
        placed = self.joint.placed
        plain = all(isinstance(place.factor, Scalar) for place in placed)
        middle = centre if plain else self.joint(self.centre[None])[0]
        if any(isinstance(place.factor, Nonlinear) for place in placed):
            steps = steps.tocsc()
            parts = []
            for place in placed:
                part = steps[:, place.inputs]
                if isinstance(place.factor, Nonlinear):
                    rows = np.unique(self._by_dimension[:, place.inputs].indices)
                    require_room(len(rows), place.factor.width, "Lower the level.")
                    outputs = range(place.outputs.start, place.outputs.stop)
                    change = sparse.csr_array(self.dense(rows, outputs) - middle[place.outputs])
                    part = sparse.eye_array(len(self.moves), format="csc")[:, rows] @ change
                parts.append(part)
            steps = sparse.hstack(parts, format="csr")
        return Offsets(middle, self.joint.basis, steps)

    def merge(self, weights: Array, columns: Sequence[int]) -> tuple[Array, Array]:
        """Return the marginal grid of `columns`: one row for each of its nodes, and its weights."""
        read = np.zeros(len(self.centre) + 1, bool)
        for column in columns:
            read[self.joint.sources[column]] = True
        if read[:-1].all():
            return np.arange(len(weights)), weights
        index = self._by_dimension
        dims = np.flatnonzero(read)
        moved = np.unique(index.indices[ranges(index.indptr[dims], np.diff(index.indptr)[dims])])
        keys = np.where(read[self.dims[self.moves[moved]]], self.moves[moved], 0)
        first, merged = _merge_rows(np.sort(keys, axis=1), weights[moved])
        gaps = np.flatnonzero(moved != np.arange(len(moved)))
        resting = gaps[0] if len(gaps) else len(moved)
        if resting == len(weights):
            return moved[first], merged
        return np.append(resting, moved[first]), np.append(1 - merged.sum(), merged)


def _merge_rows(keys: Array, weights: Array) -> tuple[Array, Array]:
    if not keys.size:
        return np.arange(len(keys))[:1], np.full(min(len(keys), 1), weights.sum())
    _, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return first, np.bincount(inverse.ravel(), weights)
