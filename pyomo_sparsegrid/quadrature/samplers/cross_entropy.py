"""Find where an event's rare side lies, by the cross-entropy method (Rubinstein and Kroese, 2004).

Each stage draws a sample, keeps the scenarios of the worst tenth of the last stage's probability,
and centres the next sample on them. Ten stages so reach one outcome in ten billion. The result only
steers a weighted sample, so a poor fit costs accuracy, and does not bias an estimate.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pyomo_sparsegrid.quadrature.arrays import Array, weighted_quantile
from pyomo_sparsegrid.quadrature.samplers.importance import Design, Shifted, widened
from pyomo_sparsegrid.quadrature.samplers.sampling import Seed

RARE = 0.008  # From this probability up, a plain sample meets an event often enough.
_RAREST = 1e-14  # Beyond it, a quantile function's argument has hardly any digits left.
_STEP = 0.1  # The share of its probability that each stage keeps.
_FEWEST = 8  # Scenarios that a fit needs.
_NEGLIGIBLE = 1e-3  # The share of the tail under which a member gets no event of its own.
_SPLITS = 4  # A member's scenarios are halved at most so many times, as those around a sphere are.
# A group has two modes if its variance along some axis is so many times that of chance.
_TWO_MODES = 2.0
_CHANCE = 2.0  # A centre is on a line if it misses it by under so many times its own variance.
_WIDER = 1.5  # A smaller mean variance is taken for noise. In many dimensions that would cost much.
_COVERED = 2.0  # Deviations within which an event's scenarios cover a point.
_SAME = 0.5  # Events that are so many deviations apart are one.
_WORSE = 3.0  # Times the variance of a new design, at which an earlier one is replaced.
_MOST_EVENTS = 1024  # With more, the largest sample has too few scenarios for each.


@dataclass(frozen=True)
class RareRegion:
    """The `scores` of some scenarios in it, their `weights`, and the `events` that cover it."""

    scores: Array
    weights: Array
    events: tuple[Shifted, ...]

    def embedded(self, columns: Sequence[int], width: int) -> "RareRegion":
        """Return it among `width` variables, of which its own are `columns`. The others are free.

        A spread would widen those too, so it is shared among all.
        """
        scores = np.random.default_rng(0).normal(size=(len(self.scores), width))
        scores[:, columns] = self.scores
        centres = np.zeros((len(self.events), width))
        centres[:, columns] = [each.centre for each in self.events]
        spreads = (math.sqrt(1 + (e.spread**2 - 1) * len(columns) / width) for e in self.events)
        return RareRegion(scores, self.weights, tuple(map(Shifted, centres, spreads)))

    def second_moment(self, events: tuple[Shifted, ...]) -> float:
        """Return that of the region's estimated probability, for one scenario of these events."""
        return float(self.weights @ (1 / Design(events).ratio(self.scores)))

    def unseen(self, events: tuple[Shifted, ...], size: int) -> float:
        """Return the share of the region where a sample of `size` has hardly any scenario."""
        mass = self.weights.sum()
        counts = size * mass * Design(events).ratio(self.scores)  # Were all the region like it.
        return float(self.weights @ (counts < 1) / mass)


def covering(regions: Sequence[RareRegion], known: tuple[Shifted, ...]) -> tuple[Shifted, ...]:
    """Return `known` itself if its samples visit the regions nearly as well as any would."""
    found: list[Shifted] = []
    for region in regions:
        found += [each for each in region.events if not _covers(found, each.centre, _SAME)]
    new = tuple(found[:_MOST_EVENTS])
    if all(each.second_moment(known) <= _WORSE * each.second_moment(new) for each in regions):
        return known
    # An earlier event stays, or a solver could go back to where no scenario stops it.
    return (*new, *(each for each in known if not _covers(new, each.centre)))[:_MOST_EVENTS]


def rare_region(
    gaps: Callable[[Array], Array],
    fails: bool,
    probability: float | None,
    shape: tuple[int, int],
    seed: tuple[int, ...],
) -> RareRegion | None:
    """Return the scenarios in which an event `fails` most, or else holds best.

    `gaps` maps normal scores to a column for each member of the event, which is positive where
    that fails. The region has this `probability` or, with None, is all of that side. It is None if
    that side is not rare, or if no scenario differs from another. Each stage has scores of `shape`.
    """
    region = None
    aim = probability or _RAREST
    for stage in range(1, math.ceil(math.log(aim, _STEP)) + 2):
        # The wide part meets what a heavy tail or a plateau hides at first.
        events = (*(region.events if region else ()), widened(shape[1]))
        scores, weights = _draw(events, shape, (*seed, stage))
        table = gaps(scores)
        if stage == 1:
            members = _Members(scores, table, weights, fails)
        severities, owners = members.worst(table)
        mass = max(_STEP**stage, aim)
        threshold = weighted_quantile(severities, weights, 1 - mass)
        if is_whole := probability is None and threshold >= 0:
            threshold = 0.0
        # On a plateau, as of a discrete parameter, only what lies beyond it shows the way.
        chosen = severities > threshold
        if is_whole and weights[chosen].sum() >= RARE:
            return None
        if chosen.sum() >= _FEWEST:
            fitted = members.events(scores[chosen], weights[chosen], owners[chosen])
            region = RareRegion(scores[chosen], weights[chosen], fitted)
        if is_whole:
            break
    if region is None:
        return None
    return _with_axes(region, lambda points: members.worst(gaps(points))[0] > threshold, mass)


def _draw(events: tuple[Shifted, ...], shape: tuple[int, int], seed: Seed) -> tuple[Array, Array]:
    return Design(events).scores(shape[1], shape[0], "sobol", seed, True)


class _Members:
    """An event's members, each in its own deviations, with the plane that fits it at first."""

    def __init__(self, scores: Array, table: Array, weights: Array, fails: bool) -> None:
        self._fails = fails
        known = np.nan_to_num(table, nan=0, posinf=0, neginf=0)
        centred = known - weights @ known
        deviations = np.sqrt(weights @ centred**2)
        self._units = np.where(deviations > 0, deviations, 1)
        roots = np.sqrt(weights)[:, None]
        self._slopes = np.linalg.lstsq(roots * scores, roots * centred, rcond=None)[0].T

    def worst(self, table: Array) -> tuple[Array, Array]:
        """Return how far each scenario is on the rare side, and by which member.

        An undefined gap fails. Members that must all hold have no region each, so they share one.
        """
        standard = np.where(np.isnan(table), np.inf, table / self._units)
        if self._fails:
            return standard.max(axis=1), standard.argmax(axis=1)
        return -standard.max(axis=1), np.zeros(len(table), int)

    def events(self, scores: Array, weights: Array, owners: Array) -> tuple[Shifted, ...]:
        """Return normal distributions that cover these scenarios, the likeliest member's first."""
        masses = np.bincount(owners, weights)
        found: list[Shifted] = []
        for owner in np.argsort(-masses)[: (masses > _NEGLIGIBLE * masses.sum()).sum()]:
            own = owners == owner
            modes = _fitted(scores[own], weights[own], self._slopes[owner], _SPLITS)
            if len(modes) > 2:  # The boundary is curved, and may go on where no mode lies.
                spread = math.sqrt(np.average(scores[own] ** 2, 0, weights[own]).mean())
                modes += [Shifted(np.zeros(scores.shape[1]), spread)] * (len(modes) // 2)
            found += modes
        return tuple(found[:_MOST_EVENTS])


def _fitted(scores: Array, weights: Array, slope: Array, splits: int) -> list[Shifted]:
    """Return a normal distribution for each mode of the scores."""
    count, width = scores.shape
    # A few large weights would make the fit as noisy as those few scenarios (Ionides, 2008).
    capped = np.minimum(weights, np.sort(weights)[-1 - min(count // 2, 2 * width + _FEWEST)])
    capped /= capped.sum()
    effective = 1 / (capped @ capped)
    centre = capped @ scores
    centred = (scores - centre) * np.sqrt(capped)[:, None]
    variances, axes = np.linalg.eigh(centred.T @ centred)
    by_chance = (1 + math.sqrt(width / effective)) ** 2  # The edge of Marchenko and Pastur's law.
    if splits and effective >= 2 * _FEWEST and variances[-1] > _TWO_MODES * by_chance:
        side = (scores - centre) @ axes[:, -1] > 0
        halves = (_fitted(scores[own], weights[own], slope, splits - 1) for own in (side, ~side))
        return [each for half in halves for each in half]
    # In many dimensions a mean is mostly noise, and a plane through all scenarios is not.
    along = slope * (slope @ centre) / (slope @ slope or 1)
    if (centre - along) @ (centre - along) <= _CHANCE * variances.sum() / effective:
        centre = along
    variance = variances.mean()
    return [Shifted(centre, math.sqrt(variance) if variance > _WIDER else 1.0)]


def _with_axes(region: RareRegion, is_in: Callable[[Array], Array], mass: float) -> RareRegion:
    """Add each parameter that leads into the region by itself, as a rare outage does.

    The stages follow the likeliest way at each probability, and can lose one that starts late.
    """
    radius = 1 - special.ndtri(mass)
    identity = np.eye(region.scores.shape[1])
    points = radius * np.vstack([identity, -identity])
    lost = [each for each in points[is_in(points)] if not _covers(region.events, each)]
    return RareRegion(
        np.vstack([region.scores, *lost]),
        np.append(region.weights, np.full(len(lost), special.ndtr(-radius))),
        (*region.events, *map(Shifted, lost))[:_MOST_EVENTS],
    )


def _covers(events: Sequence[Shifted], point: Array, reach: float = _COVERED) -> bool:
    return any(np.linalg.norm(each.centre - point) < reach for each in events)
