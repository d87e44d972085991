"""One inequality of a smoothed probability, in its own mean and deviation."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_sparsegrid.expressions.graph import Node, apply
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.measures.measure import Helper
from pyomo_sparsegrid.measures.probability.demand import Demand
from pyomo_sparsegrid.measures.probability.event import (
    HOLDS,
    Inequality,
    first_stage_helper,
    value_of,
)
from pyomo_sparsegrid.measures.probability.step import FARTHEST, SmoothStep
from pyomo_sparsegrid.quadrature.arrays import Array, weighted_quantile

_LEAST_DEVIATION = 1e-7  # It keeps the deviation's square root differentiable.
_SURE = 1e-4  # Stands for the relative deviation of an inequality that is not random.
# Beyond this score the quantile runs off exponentially, by a factor of e in `_RUN_OFF` deviations.
# So a model that gives the probability up is not held within `FARTHEST` deviations of the mean.
_GIVEN_UP = 30
_RUN_OFF = 1.5
# A heavy tail's unit grows until the level's quantile is at most so many units from the mean.
_LARGEST_SCORE = 8
_FAR_START = 1e-3  # A start is far off if the deviation there is under this share of the gap.
_MISFIT = 64  # The factor by which a deviation may leave its unit before that is fitted again.
_RELEASED = 2 * FARTHEST  # A limit on the scores that never binds.


class Member:
    """One inequality's helpers. `means` has those that are defined, each with its integrand.

    The part of g that varies is measured from a fixed centre, in a fixed unit, so that the helpers
    are near one in any model. If no variable changes that part, it needs no more than those two.
    """

    def __init__(
        self, inequality: Inequality, shift: Helper, step: SmoothStep, demand: Demand
    ) -> None:
        self._steady = inequality.steady
        self._step = step
        self._centre = first_stage_helper(0.0, fixed=True)
        self._unit = first_stage_helper(1.0, fixed=True)
        self._stretch = first_stage_helper(1.0, fixed=True)
        self.score = first_stage_helper(0.0, (-FARTHEST, FARTHEST))
        self._middle = first_stage_helper(0.0, fixed=True)
        self._radius = first_stage_helper(_RELEASED, fixed=True)
        self._moments: tuple[Helper, Helper] | None = None
        self._floor: Helper | None = None
        self.means: list[tuple[Helper, Node]] = []
        varying = inequality.varying
        side = demand.side
        reach = self.score.node + shift.node
        if (side > 0 and not demand.least) or (side < 0 and demand.most == 1):
            reach -= apply("exp", (self.score.node * -side - _GIVEN_UP) / _RUN_OFF) * side
        standard = (varying - self._centre.node) / self._unit.node
        if varying.local or varying.shared:
            mean = first_stage_helper(0.0)
            deviation = first_stage_helper(1.0, (_LEAST_DEVIATION / 2, None))
            self._moments = mean, deviation
            # Heron's step for the square root, whose fixed point is the deviation.
            square = ((standard - mean.node) * self._stretch.node) ** 2
            spread = (square + _LEAST_DEVIATION**2) / deviation.node
            self.means += [(mean, standard), (deviation, (deviation.node + spread) * 0.5)]
            standard = (standard - mean.node) / deviation.node
            reach = mean.node + deviation.node * reach
        quantile = first_stage_helper(0.0, (0 if side <= 0 else None, 0 if side >= 0 else None))
        self.means.append((quantile, (self._steady + self._centre.node) / self._unit.node + reach))
        place = (self.score.node - self._middle.node) / self._radius.node
        self.means.append((first_stage_helper(0.0, (-1, 1)), place))
        self._standard = standard
        self.step = self._step.at(self.score.node, standard)

    @property
    def helpers(self) -> list[Helper]:
        own = [self._centre, self._unit, self._stretch, self._middle, self._radius, self.score]
        return [*own, *(helper for helper, _ in self.means)]

    def held(self, point: Point, low: float, high: float) -> Point:
        """Keep the score between these."""
        return point.moved(
            [(self._middle.item, (low + high) / 2), (self._radius.item, (high - low) / 2)]
        )

    def is_held(self, point: Point) -> bool:
        return point.of(self._radius.item) < _RELEASED

    def add_floor(self, level: Node, magnified: Callable[[Node], Node]) -> None:
        floor = first_stage_helper(0.0, (-FARTHEST, FARTHEST))
        self._floor = floor
        step = magnified(self._step.at(floor.node, self._standard))
        self.means.append((floor, floor.node + level - step))
        self.means.append((first_stage_helper(0.0, (0, None)), self.score.node - floor.node))

    def fitted(
        self, point: Point, gaps: Array, weights: Array, levels: tuple[float, float], is_first: bool
    ) -> tuple[Point, bool]:
        """Standardise these values of g. Also return whether they show its true spread.

        `levels` are the one aimed at and the floor's. Only the point that `is_first` may be poor.
        """
        level, floor_level = levels
        steady = value_of(self._steady, point)
        centre = weights @ gaps - steady
        deviation = math.sqrt(weights @ (gaps - steady - centre) ** 2)
        size = max(abs(centre), abs(steady))
        # So far from the boundary, the spread says nothing of the one that will be found there.
        is_far = self._moments and deviation < _FAR_START * abs(centre + steady)
        varies = bool(deviation > HOLDS * size and not (is_far and is_first))
        if not varies:  # It may, once its variables move, and too wide a step is the safer start.
            deviation = (size or 1.0) * (1 if self._moments else _SURE)
        score = (weighted_quantile(gaps, weights, level) - steady - centre) / deviation
        stretch = max(abs(score) / _LARGEST_SCORE, 1)
        fixed = (self._centre.item, self._unit.item, self._stretch.item)
        point = point.moved(zip(fixed, (centre, deviation * stretch, stretch), strict=True))
        if self._moments:
            point = point.moved([(self._moments[0].item, 0.0), (self._moments[1].item, 1.0)])
        if self._floor is not None:
            standard = self.standardised(point, gaps)[:, None]
            floor = self._step.quantile(point, standard, weights, floor_level)
            point = point.moved([(self._floor.item, floor)])
        return point, varies or not self._moments

    def is_misfit(self, point: Point) -> bool:
        """Whether the deviation has moved far from the unit that it was fitted in."""
        deviation = point.of(self._moments[1].item) if self._moments else 1.0
        return not 1 / _MISFIT < deviation < _MISFIT

    def standardised(self, point: Point, gaps: Array) -> Array:
        centre = value_of(self._steady, point) + point.of(self._centre.item)
        values = (gaps - centre) / point.of(self._unit.item)
        if self._moments:
            values = (values - point.of(self._moments[0].item)) / point.of(self._moments[1].item)
        return np.asarray(values)

    def released(self, point: Point) -> Point:
        return self.held(point, -_RELEASED, _RELEASED)

    def given_up(self, point: Point, side: int) -> Point:
        """Hold the score at the end that a model does not want, if it wants this `side`."""
        low, high = sorted(-side * each for each in (_GIVEN_UP, FARTHEST))
        return self.held(point, low, high).moved([(self.score.item, -side * _GIVEN_UP)])
