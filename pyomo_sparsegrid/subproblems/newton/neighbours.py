"""Where a scenario starts, if not from the central one: from a neighbour, or from its own past."""

from dataclasses import dataclass

import numpy as np

from pyomo_sparsegrid.quadrature.arrays import Array, squared_norms

_NEAR = 0.25  # A share of the scenario's distance from the central one.
_LEAST_SIZE = 1e-9  # So that an unknown that is always zero can be divided by its size.
_NEARER = 0.9  # Of the squared distance tried so far. A start that is hardly nearer fails too.


class Neighbours:
    """Pairs a batch's unsolved scenarios with solved ones.

    `changes` are the scenarios' first-order departures from the `central` solution. Distances
    between those count only the parameters that matter. A scenario takes its start from one that
    lies further in, so that the central root is followed outwards.
    """

    def __init__(self, changes: Array, central: Array) -> None:
        finite = np.asarray(np.isfinite(changes).all(axis=1))
        changes = np.where(finite[:, None], changes, 0)
        changes /= np.sqrt((changes**2).mean(axis=0)) + abs(central) + _LEAST_SIZE
        self._changes = changes
        self._radii = np.where(finite, squared_norms(changes), np.nan)
        self._tried = self._radii.copy()
        self._offered = np.zeros(len(changes), bool)

    def nearer(self, solved: Array) -> tuple[Array, Array]:
        """Return the unsolved scenarios that have a nearer start than before, and its owners."""
        left = np.flatnonzero(~solved)
        right = np.flatnonzero(solved & ~self._offered)
        self._offered[right] = True
        if not len(right):
            return right, right
        # With the sources in order, those further in than a scenario are the first so many.
        right = right[np.argsort(self._radii[right], kind="stable")]
        inner = self._radii[right]
        reach = np.searchsorted(inner, np.nan_to_num(self._radii[left], nan=-1), "right")
        products = self._changes[left] @ (-2 * self._changes[right].T)
        products += inner
        products += self._radii[left, None]
        # Single precision keeps a grid's ties as ties, however the product was rounded.
        distances = products.astype(np.float32)
        np.copyto(distances, np.inf, where=np.arange(len(right)) >= reach[:, None])
        nearest = distances.argmin(axis=1)
        least = distances[np.arange(len(left)), nearest]
        better = least < _NEARER * self._tried[left]
        self._tried[left[better]] = least[better]
        return left[better], right[nearest[better]]


@dataclass(frozen=True)
class Earlier:
    """The solutions of a batch's `rows` at an earlier first stage, less the central solution.

    `anchor` is the central solution when they were last found from it. They serve only near there,
    or a long step of the first stage could leave them on another root.
    """

    rows: Array
    offsets: Array
    anchor: Array

    def suit(self, central: Array) -> bool:
        scales = abs(self.offsets).mean(axis=0) + abs(central) + _LEAST_SIZE
        moved = (((central - self.anchor) / scales) ** 2).sum()
        return bool(moved <= _NEAR**2 * np.median(squared_norms(self.offsets / scales)))
