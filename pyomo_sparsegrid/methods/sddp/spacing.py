"""Choose points that lie far apart, and order points so that neighbours follow each other."""

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_sparsegrid.quadrature.arrays import TINY, Array

_ROUNDING = 1e-9  # Points that are nearer, relative to their range, are the same.
_LONGEST_TOUR = 512  # Ordering outcomes takes the square of their number.


def farthest(rows: Array, others: Array, count: int) -> list[int]:
    """Choose up to `count` of `rows`, each the farthest from `others` and those before it.

    Distance is partly by rank, so that the choice is dense where the states are.
    """
    if not rows.size:
        return []
    both = np.vstack([rows, others])
    ranks = np.column_stack([np.sort(each).searchsorted(each) for each in both.T]) / len(both)
    places = ranks + (both - both.min(axis=0)) / (np.ptp(both, axis=0) + _ROUNDING)
    own = places[: len(rows)]
    chosen: list[int] = []
    distances = cdist(own, places[len(rows) :]).min(axis=1)
    while len(chosen) < count and distances.max() > _ROUNDING:
        chosen.append(k := int(distances.argmax()))
        distances = np.minimum(distances, cdist(own, own[k : k + 1])[:, 0])
    return chosen


def tour(nodes: Array) -> list[int]:
    """Order outcomes from each to its nearest, so that a basis needs few steps to the next."""
    if not (2 < len(nodes) <= _LONGEST_TOUR and nodes.shape[1] > 1):
        return list(range(len(nodes)))
    scores = nodes / (nodes.std(axis=0) + _ROUNDING * abs(nodes).max(axis=0) + TINY)
    distances = cdist(scores, scores)
    order = [int(distances.sum(axis=1).argmax())]
    while len(order) < len(nodes):
        distances[:, order[-1]] = np.inf
        order.append(int(distances[order[-1]].argmin()))
    return order
