"""Look for costly events that the scenarios do not meet, such as a penalty at four deviations.

Each inequality's slack, and each branch's condition, is fitted to the parameters' normal scores
over a sample. That gives the direction in which it switches. Scenarios along the direction show
where it does, and what that adds to the expectation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special, stats

from pyomo_sparsegrid.expansion.planner import Planner, can_be_sampled
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.marginals import Countable, Finite, StandardNormal
from pyomo_sparsegrid.quadrature.samplers.importance import Event, Shifted, at_scores
from pyomo_sparsegrid.quadrature.samplers.sampling import stratified_points, unit_points
from pyomo_sparsegrid.refinement.probe import Probe
from pyomo_sparsegrid.refinement.refiner import Refiner
from pyomo_sparsegrid.structure.readout import ACTIVE
from pyomo_sparsegrid.subproblems.engine import Responses

_RADII = np.arange(1.0, 7.6, 0.5)
_MOST_RAYS = 64  # Each costs a scenario at every one of the radii.
_MOST_CHECKED = 4  # The events of most effect, which are also tried beside their rays,
_LINES = 16  # along so many parallel lines,
_DEAR_LINES = 4  # or these where scenarios are dear.
_SAMPLE = 256  # Scenarios that the planes are fitted to.
_SMALL_SAMPLE = 64  # For a grid, which has met no switch, and for dear scenarios.
_LARGEST_SAMPLE = 4096  # A fit wants three scenarios for each parameter, up to this.
_RARE = 1 / 32  # The share of the sample in which a rare switch may show.
_FARTHEST = 10  # Deviations, by the fit.
_SEEN = 16  # Scenarios beyond a point, if the sample is to judge it.
_COLLINEAR = 1e-8  # A direction in which the sample spreads less is left out of a fit.
_STEADY = 1e-7  # A slack that varies less is constant, within the engines' tolerance.
_FLAT = 1e-9  # A slope that leads to no boundary.
_NOISE = 1e-7  # Relative. The engines leave so much in a cost.
_LOW_MIDDLE_HIGH = 0.03, 0.5, 0.97  # The outermost quantiles that the smallest sample shows.
_SKEWED = 1.4  # A signal's lower tail is long if it is so many times its upper one.
_SOME_TREND = 0.3  # A plane that explains this share of a signal's deviation gives a direction.
_NEARLY_A_PLANE = 0.8  # With less, the signal's curvature gives directions too.
_SAME_DIRECTION = 0.9  # The cosine from which two rays meet the same event.
_DIFFERENCE = 0.01  # Deviations, for a slope. A shorter step would show the engines' noise.
_LEAST_OUTPUT = 1e-2  # In scaled units. An output near zero has the noise of one this large.
_RADIAL_STEP = 0.05  # Deviations, in the integral along a ray.
_LEAST_SPREAD = 1.25  # A sample that is widened less hardly differs from a plain one.


@dataclass(frozen=True)
class Unseen:
    """An event, and its effect on the objective, or on an indirect integral scaled to that."""

    event: Shifted
    effect: float


def unseen_events(
    refiner: Refiner, planner: Planner, solution: Solution, events: Sequence[Event], size: int
) -> list[Unseen]:
    """Return what a sample of `size`, drawn with `events`, sees too seldom. A grid has size 0."""
    template = planner.original
    switches = template.kinked or (planner.has_decisions and len(template.symbolic.sides[0]))
    if not switches or not can_be_sampled(planner) or not refiner.problem.has_engine(planner):
        return []
    probe = refiner.rough_probe(planner, solution)
    count = _SAMPLE if size and not probe.is_dear else _SMALL_SAMPLE
    width = len(planner.joint.marginals)
    count = max(count, min(2 ** math.ceil(math.log2(3 * width)), _LARGEST_SAMPLE))
    seed = planner.config.seed, 5
    if size:
        scores = special.ndtri(unit_points(width, count, "sobol", seed, True))
    else:  # On a grid, loading Sobol's tables would cost more than the search.
        scores = stratified_points([StandardNormal()] * width, count, seed)
    return _Search(probe, scores).run(events, size)


class _Search:
    """Searches one block at the probe's first stage, from a sample of normal `scores`."""

    def __init__(self, probe: Probe, scores: Array) -> None:
        self._probe = probe
        self._joint = probe.planner.joint
        self._width = scores.shape[1]
        found = self._respond(scores)
        self._sample = found
        self._scores = scores[found.feasible]
        flags = _flags(found)[found.feasible]
        share = flags.mean(axis=0) if len(flags) else np.zeros(flags.shape[1])
        self._usual = share > 0.5
        self._rare = np.minimum(share, 1 - share) <= _RARE

    def _respond(self, scores: Array) -> Responses:
        found = self._probe.respond(at_scores(self._joint, scores))
        found.feasible &= np.isfinite(found.outputs).all(axis=1)
        return found

    @cached_property
    def _plane(self) -> Array | None:
        """The outputs' slopes in the parameters, if the sample is large enough to fit them."""
        nodes = at_scores(self._joint, self._scores).nodes
        if 2 * nodes.shape[1] > len(nodes):
            return None
        spreads = nodes.std(axis=0)
        spreads = np.where(spreads > 0, spreads, 1)
        centred = nodes - nodes.mean(axis=0)
        outputs = self._sample.outputs[self._sample.feasible]
        return np.asarray(
            np.linalg.lstsq(centred / spreads, outputs, rcond=_COLLINEAR)[0] / spreads[:, None]
        )

    def _signals(self, found: Responses) -> Array:
        """Return quantities that are positive in the usual state, and zero where it ends."""
        usual = self._usual
        sides = found.margins.shape[1]
        inequalities = np.where(usual[:sides], found.side_multipliers, found.margins)
        return np.nan_to_num(
            np.hstack([inequalities, np.where(usual[sides:], 1, -1) * found.switches])
        )

    def _directions(self) -> list[tuple[Array, bool]]:
        """Return unit vectors. Where a plane fits a signal badly, its event may lie all around."""
        scores = self._scores
        signals = self._signals(self._sample)[self._sample.feasible]
        if len(scores) < 8:
            return []
        means = signals.mean(axis=0)
        deviations = signals.std(axis=0)
        low, middle, high = np.quantile(signals, _LOW_MIDDLE_HIGH, axis=0)
        skewed = middle - low > _SKEWED * (high - middle)  # Its tail may reach much further.
        near = (
            np.maximum(deviations, (means - signals.min(axis=0)) / 3)
            * _FARTHEST
            * np.where(skewed, 100, 1)
            > means
        )
        moving = np.flatnonzero(near & (deviations > _STEADY))
        moving = moving[np.lexsort((means[moving] / deviations[moving], ~self._rare[moving]))]
        centred = scores - scores.mean(axis=0)
        signals = signals[:, moving] - means[moving]
        slopes = np.linalg.lstsq(centred, signals, rcond=None)[0]
        explained = (centred @ slopes).std(axis=0) / deviations[moving]
        found: list[tuple[Array, bool]] = []
        for i, signal in enumerate(moving):
            own = [(-slopes[:, i], False)] * bool(explained[i] > _SOME_TREND)
            own += [(slopes[:, i], False)] * bool(
                explained[i] > _SOME_TREND and not self._rare[signal]
            )
            if explained[i] < _NEARLY_A_PLANE and self._rare[signal]:
                bowl = np.linalg.lstsq(
                    centred.T @ centred, (centred.T * signals[:, i]) @ centred, rcond=None
                )[0]
                steepest = np.linalg.eigh(bowl + bowl.T)[1][:, 0]
                own += [(steepest, True), (-steepest, True)]
            for vector, around in own:
                vector = vector / np.linalg.norm(vector)
                if all(vector @ other < _SAME_DIRECTION for other, _ in found):
                    found.append((vector, around))
            if len(found) >= _MOST_RAYS:
                break
        return found

    def run(self, events: Sequence[Event], size: int) -> list[Unseen]:
        directions = self._directions()
        unseen: list[Unseen] = []
        for (direction, around), ray in zip(
            directions, self._rays([d for d, _ in directions]), strict=True
        ):
            if (first := self._first_switch(ray)) is None:
                continue
            better = self._towards_boundary(direction, ray, first)
            if (
                better is not None
                and (other := self._first_switch(again := self._rays([better])[0]))
                and other <= first
            ):
                direction = better
                ray = again
                first = other
            if all(
                direction @ each.event.centre <= _SAME_DIRECTION * np.linalg.norm(each.event.centre)
                for each in unseen
            ):
                unseen += self._beyond(direction, around, ray, first, events, size)
        unseen.sort(key=lambda each: -each.effect)
        return [
            *(self._across(each, events, size) for each in unseen[:_MOST_CHECKED]),
            *unseen[_MOST_CHECKED:],
        ]

    def _across(self, unseen: Unseen, events: Sequence[Event], size: int) -> Unseen:
        """A curved boundary is nearer beside the ray. Average over a sample of parallel lines."""
        length = np.linalg.norm(unseen.event.centre)
        if not length or self._width == 1:
            return unseen
        direction = unseen.event.centre / length
        scores = self._scores[: _DEAR_LINES if self._probe.is_dear else _LINES]
        offsets = scores - np.outer(scores @ direction, direction)
        found = [
            each
            for ray in self._rays([direction] * len(offsets), offsets)
            if (first := self._first_switch(ray))
            for each in self._beyond(direction, False, ray, first, events, size)
        ]
        effects = np.array([each.effect for each in found]) / len(offsets)
        if effects.sum() <= unseen.effect:
            return unseen
        centre = np.average([each.event.centre for each in found], axis=0, weights=effects)
        return Unseen(Shifted(centre), float(effects.sum()))

    def _rays(self, directions: Sequence[Array], offsets: Array | None = None) -> list[Responses]:
        """The outputs come twice: as they are, and less the plane."""
        if not directions:
            return []
        scores = np.vstack([np.outer(_RADII, each) for each in directions])
        scores = scores if offsets is None else scores + offsets.repeat(len(_RADII), axis=0)
        found = self._respond(scores)
        plane = 0 if self._plane is None else at_scores(self._joint, scores).nodes @ self._plane
        found.outputs = np.hstack([found.outputs, found.outputs - plane])
        return [
            found.part(slice(i * len(_RADII), (i + 1) * len(_RADII)))
            for i in range(len(directions))
        ]

    def _switched(self, ray: Responses) -> Array:
        return np.asarray((_flags(ray) != self._usual) & self._rare & ray.feasible[:, None])

    def _first_switch(self, ray: Responses) -> int | None:
        switched = self._switched(ray).any(axis=1)
        return max(int(switched.argmax()), 2) if switched.any() and ray.feasible[:3].all() else None

    def _towards_boundary(self, direction: Array, ray: Responses, first: int) -> Array | None:
        """Take a step of Hasofer and Lind's (1974) search for the boundary's nearest point."""
        discrete = any(isinstance(each, Finite | Countable) for each in self._joint.marginals)
        if discrete or not 1 < self._width <= 256 or first < 3:
            return None
        point = _RADII[first - 1] * direction
        found = self._respond(np.vstack([point, point + _DIFFERENCE * np.eye(self._width)]))
        signals = self._signals(found)[:, self._switched(ray)[first]]
        slopes = (signals[1:] - signals[0]) / _DIFFERENCE
        lengths = np.linalg.norm(slopes, axis=0)
        if not found.feasible.all() or not (lengths > _FLAT).any():
            return None
        nearest = np.argmin(
            np.where(lengths > _FLAT, signals[0] / np.maximum(lengths, _FLAT), np.inf)
        )
        return np.asarray(-slopes[:, nearest] / lengths[nearest])

    def _beyond(
        self,
        direction: Array,
        around: bool,
        ray: Responses,
        first: int,
        events: Sequence[Event],
        size: int,
    ) -> list[Unseen]:
        """Integrate the outputs' departure from their trend, where few scenarios are."""
        last = len(_RADII) if ray.feasible.all() else int(ray.feasible.argmin())
        trend = ray.outputs[first - 1] - ray.outputs[first - 2]
        excess = ray.outputs[first - 1 : last] - ray.outputs[first - 1]
        excess -= np.outer(np.arange(len(excess)), trend)
        excess[abs(excess) < _NOISE * (abs(ray.outputs[first - 1 : last]) + _LEAST_OUTPUT)] = 0
        # A bounded or discrete parameter bends even a linear output along a ray. That is no event.
        plain, beside_plane = np.hsplit(excess, 2)
        excess = np.where(abs(beside_plane) < abs(plain), beside_plane, plain)
        if not excess.any():
            return []
        radii = np.arange(_RADII[first - 1], _RADII[last - 1], _RADIAL_STEP)
        excess = np.column_stack(
            [np.interp(radii, _RADII[first - 1 : last], each) for each in excess.T]
        )
        shifted = [each for each in events if isinstance(each, Shifted)]
        beyond = special.ndtr(-radii) / (2 if events else 1)
        for each in shifted:
            beyond += special.ndtr((direction @ each.centre - radii) / each.spread) / (
                2 * len(events)
            )
        masses = _RADIAL_STEP * stats.norm.pdf(radii) * (size * beyond < _SEEN)
        watch = self._probe.watch
        watched = (abs(excess[:, watch.positions]) * watch.factors).max(axis=1, initial=0)
        effects = masses * np.maximum(abs(excess @ self._probe.prices), watched)
        if not effects.any():
            return []
        radius = radii[np.argmax(effects)]
        found = [Unseen(Shifted(radius * direction), float(effects.sum()))]
        if around and self._width > 1 and all(each.spread == 1 for each in shifted):
            wide = Shifted(0 * direction, max(radius / math.sqrt(self._width), _LEAST_SPREAD))
            found.append(replace(found[0], event=wide))
        return found


def _flags(found: Responses) -> Array:
    return np.hstack([found.margins < ACTIVE, found.switches > 0])
