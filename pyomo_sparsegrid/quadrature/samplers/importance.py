"""Samples that visit rare events often, and weigh them less (Owen and Zhou, 2000).

Events are placed in normal scores: a base variable is its quantile at the score's probability.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pyomo_sparsegrid.quadrature.arrays import Array, squared_norms
from pyomo_sparsegrid.quadrature.distributions.joint import Joint
from pyomo_sparsegrid.quadrature.distributions.marginals import Finite, StandardNormal
from pyomo_sparsegrid.quadrature.nodes import Table, require_room
from pyomo_sparsegrid.quadrature.result import Quadrature, stored
from pyomo_sparsegrid.quadrature.samplers.balance import balanced
from pyomo_sparsegrid.quadrature.samplers.sampling import Seed, unit_points

_RAREST = 1e-12  # An outcome that is rarer has no digits in a cumulative probability.
_LARGEST_LOG = 600  # A float overflows at a logarithm of 709.
_VALUES_AT_ONCE = 2**18  # So that the densities stay in the cache.
_SHARES = 2.0**-60, 1 - 2.0**-53  # Probabilities whose quantiles are still finite.
_BEND = 0.55  # A stretch has most of its effect within about two deviations.
_ALIGNED = 1e-12  # A centre this near to the first axis needs no reflection.
_INSIDE = 0.01, 0.99  # Of an outcome's window, so that rounding cannot give its neighbour.
_UNUSUAL = 0.05  # Of the mean probability. Among many equal outcomes none is rare.
_WORTH_VISITING = 1e-7  # Outcomes that are all rarer do not get half of a sample.


@dataclass(frozen=True, eq=False)
class Shifted:
    """Scores that are normal around `centre`, with deviation `spread`."""

    centre: Array
    spread: float = 1.0

    def draw(self, points: Array) -> Array:
        scores = special.ndtri(points)
        if length := np.linalg.norm(self.centre):  # The first, best coordinate points at the event.
            mirror = self.centre / length - np.eye(1, len(self.centre))[0]
            if mirror @ mirror > _ALIGNED:
                scores -= np.outer(scores @ mirror, 2 * mirror / (mirror @ mirror))
        return np.asarray(self.centre + self.spread * scores)


@dataclass(frozen=True, eq=False)
class Forced:
    """Base variable `dimension` takes a rare value. Their probabilities span `windows`."""

    dimension: int
    windows: Array

    def draw(self, points: Array) -> Array:
        own = points[:, self.dimension] * len(self.windows)
        points = points.copy()
        low, high = self.windows[own.astype(int)].T
        points[:, self.dimension] = low + (high - low) * np.clip(own % 1, *_INSIDE)
        return np.asarray(special.ndtri(points))

    def ratio(self, scores: Array) -> Array:
        unit = special.ndtr(scores[:, self.dimension])
        low, high = self.windows[np.maximum(np.searchsorted(self.windows[:, 0], unit) - 1, 0)].T
        return np.asarray(((low < unit) & (unit < high)) / ((high - low) * len(self.windows)))


Event = Shifted | Forced


def _mixed_ratio(events: Sequence[Event], shares: Array, scores: Array) -> Array:
    """Return the density of these `shares` of the events, over the standard normal one."""
    ratios = np.zeros(len(scores))
    shifted = {i: each for i, each in enumerate(events) if isinstance(each, Shifted)}
    for share, event in zip(shares, events, strict=True):
        if isinstance(event, Forced):
            ratios += share * event.ratio(scores)
    if not shifted:
        return ratios
    centres = np.array([each.centre for each in shifted.values()])
    spreads = np.array([each.spread for each in shifted.values()])
    step = 1 + _VALUES_AT_ONCE // len(shifted)
    for rows in (slice(first, first + step) for first in range(0, len(scores), step)):
        norms = squared_norms(scores[rows])[:, None]
        distances = norms - 2 * (scores[rows] @ centres.T) + squared_norms(centres)
        logs = (norms - distances / spreads**2) / 2 - scores.shape[1] * np.log(spreads)
        ratios[rows] += np.exp(np.minimum(logs, _LARGEST_LOG)) @ shares[list(shifted)]
    return ratios


def widened(width: int) -> Shifted:
    """Return the widest scores whose weights stay moderate in so many dimensions."""
    return Shifted(np.zeros(width), 1 + 2 / np.sqrt(width))


def rare_outcomes(joint: Joint, size: int) -> list[Event]:
    """Return the discrete outcomes that a sample of `size` would meet only a few times."""
    events: list[Event] = []
    for dimension, marginal in enumerate(joint.marginals):
        if isinstance(marginal, Finite):
            chances = np.array(marginal.probabilities)[np.argsort(marginal.values)]
            rare = (chances < min(4 / size, _UNUSUAL / len(chances))) & (chances > _RAREST)
            if rare.any() and chances[rare].max() > _WORTH_VISITING:
                ends = np.cumsum(chances)
                events.append(Forced(dimension, np.column_stack([ends - chances, ends])[rare]))
    return events


def _base_at(joint: Joint, scores: Array) -> Array:
    base = np.empty_like(scores)
    for column, own, marginal in zip(base.T, scores.T, joint.marginals, strict=True):
        if isinstance(marginal, StandardNormal):
            column[:] = own
        else:
            # A search holds most variables at their medians.
            moving = own if own.any() else own[:1]
            column[:] = marginal.quantile(np.clip(special.ndtr(moving), *_SHARES))
    return base


def at_scores(joint: Joint, scores: Array) -> Quadrature:
    return stored(
        Table(joint(_base_at(joint, scores))), np.full(len(scores), 1 / len(scores)), "scores"
    )


def stretched(scores: Array, stretches: Array) -> tuple[Array, Array]:
    """Move each coordinate outwards, by at most its stretch. Return the scores and their weights.

    More points then lie in the tails. The weights fall smoothly towards the cube's faces, where a
    cost of normal scores is unbounded, and that suits Sobol points.
    """
    own = np.flatnonzero(stretches)
    before = scores[:, own]
    bends = np.tanh(_BEND * before)
    scores = scores.copy()
    after = before + stretches[own] * bends
    scores[:, own] = after
    slopes = 1 + stretches[own] * _BEND * (1 - bends**2)
    return scores, np.asarray((slopes * np.exp((before**2 - after**2) / 2)).prod(axis=1))


@dataclass(frozen=True)
class Design:
    """How a block is sampled: the rare `events` that it visits often, and a rotation of its scores.

    Half the points are ordinary, which bounds every weight. The events share the others. Without
    events, the sample is `stretched` along the axes by the `stretches`. Without those too, one that
    `is_balanced` has weights that give the base variables their exact means.
    """

    events: tuple[Event, ...] = ()
    axes: Array | None = None
    stretches: Array | None = None
    is_balanced: bool = False

    @property
    def is_plain(self) -> bool:
        return not self.events and self.axes is None and not self.is_balanced

    def sample(
        self, joint: Joint, size: int, method: str, seed: Seed, scramble: bool
    ) -> Quadrature:
        require_room(size, 2 * max(joint.width, len(joint.marginals)), "Lower the size.")
        scores, weights = self.scores(len(joint.marginals), size, method, seed, scramble)
        base = _base_at(joint, scores)
        # Weights that already vary would make the fit noisier than the error that it removes.
        if self.is_balanced and not self.events and self.stretches is None:
            weights = balanced(joint.marginals, base)
        return stored(Table(joint(base)), weights, method)

    def ratio(self, scores: Array) -> Array:
        """Return the density of its events and its ordinary half, over the standard normal one."""
        if not self.events:
            return np.ones(len(scores))
        shares = np.full(len(self.events), 0.5 / len(self.events))
        return 0.5 + _mixed_ratio(self.events, shares, scores)

    def scores(
        self, width: int, size: int, method: str, seed: Seed, scramble: bool
    ) -> tuple[Array, Array]:
        """Return a sample's normal scores, and their weights."""
        events = self.events
        points = unit_points(bool(events) + width, size, method, seed, scramble)
        owners = np.floor((2 * points[:, 0] - 1) * len(events)) if events else np.full(size, -1)
        points = points[:, -width:]
        scores = special.ndtri(points)
        weights = np.ones(size)
        if self.stretches is not None and not events:
            scores, weights = stretched(scores, self.stretches)
        if self.axes is not None:
            scores = scores @ self.axes
        for i, event in enumerate(events):
            scores[owners == i] = event.draw(points[owners == i])
        shares = np.bincount(owners.clip(-1).astype(int) + 1, minlength=len(events) + 1) / size
        weights /= shares[0] + _mixed_ratio(events, shares[1:], scores)
        return scores, weights / weights.sum()
