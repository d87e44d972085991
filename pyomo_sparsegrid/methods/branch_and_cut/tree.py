"""The open branches of a search over integers, and the choice of the next split."""

import heapq
import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_sparsegrid.quadrature.arrays import Array

_LEAST_SCORE = 1e-6  # So that a side with no gain does not hide the other side's.


@dataclass(frozen=True, order=True)
class Branch:
    """Limits on the integers. `origin` is the last variable cut, its side, and how far it moved."""

    bound: float
    number: int
    lower: Array = field(compare=False)
    upper: Array = field(compare=False)
    origin: tuple[int, int, float] | None = field(compare=False, default=None)


class Tree:
    """Dives into one branch of each split, and otherwise takes the lowest bound first.

    It splits the variable whose earlier splits raised the bound most.
    """

    def __init__(self, bound: float, lower: Array, upper: Array) -> None:
        self._numbers = itertools.count()
        self._closed = np.inf
        self._waiting: list[Branch] = []
        self.branch: Branch | None = Branch(bound, next(self._numbers), lower, upper)
        self._gains, self._counts = np.zeros((2, 2, len(lower)))

    @property
    def lowest_waiting(self) -> float:
        return self._waiting[0].bound if self._waiting else np.inf

    def postpone(self, bound: float) -> None:
        """Put this branch back, at a new `bound`, and take the lowest."""
        assert self.branch is not None
        self._learn(bound)
        self.branch = heapq.heappushpop(
            self._waiting, replace(self.branch, bound=bound, origin=None)
        )

    def narrow(self, lower: Array, upper: Array) -> None:
        assert self.branch is not None
        self.branch = replace(self.branch, lower=lower, upper=upper)

    @property
    def bound(self) -> float:
        """A lower bound over all branches, open or closed."""
        open_ones = [*self._waiting[:1], *filter(None, [self.branch])]
        return min([self._closed, *(each.bound for each in open_ones)])

    def close(self, bound: float, enough: float) -> None:
        """End this branch at `bound`, and go to the next one that may get below `enough`."""
        self._learn(bound)
        self._closed = min(self._closed, bound)
        self.branch = None
        if self._waiting and self._waiting[0].bound < enough:
            self.branch = heapq.heappop(self._waiting)

    def split(self, bound: float, values: Array, fractional: Array) -> None:
        assert self.branch is not None
        self._learn(bound)
        lower = self.branch.lower
        upper = self.branch.upper
        distances = np.array([values - np.floor(values), np.ceil(values) - values])
        typical = self._gains.sum() / max(self._counts.sum(), 1) or 1.0
        rates = np.where(self._counts > 0, self._gains / np.maximum(self._counts, 1), typical)
        scores = (distances * rates + _LEAST_SCORE * typical).prod(axis=0)
        i = int(np.where(fractional, scores, -1).argmax())
        here = np.arange(len(values)) == i
        limits = (
            (lower, np.where(here, np.floor(values), upper)),
            (np.where(here, np.ceil(values), lower), upper),
        )
        near, far = (
            Branch(bound, next(self._numbers), *limits[side], (i, side, distances[side, i]))
            for side in np.argsort(distances[:, i]).tolist()
        )
        self.branch = near
        heapq.heappush(self._waiting, far)

    def _learn(self, bound: float) -> None:
        if self.branch is not None and self.branch.origin is not None and np.isfinite(bound):
            i, side, distance = self.branch.origin
            self._gains[side, i] += max(bound - self.branch.bound, 0) / distance
            self._counts[side, i] += 1
