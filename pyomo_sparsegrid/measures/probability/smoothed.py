"""State a `Probability` smoothly, through quantiles.

Each inequality ``g <= 0`` gets its mean m, its deviation s and a score t, with ``m + s t <= 0``.
The probability is that of ``(g - m) / s <= t``, with the step smoothed (after Peña-Ordieres,
Luedtke and Wächter, 2020). The decisions then meet the step only through the shape of g, so a start
at which the probability is zero does no harm.

A joint probability is flat wherever one score is far too low, and a solver that steps there is
lost. So each score has a floor, at which its inequality alone holds a little less often than all
must together. That cuts off no solution.
"""

import math
import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic
from pyomo_sparsegrid.expressions.graph import Node, apply
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.statements import Variable
from pyomo_sparsegrid.measures.measure import Calibration, Check, Form, Helper, Site
from pyomo_sparsegrid.measures.probability.event import (
    HOLDS,
    ROUNDING,
    Demand,
    Inequality,
    first_stage_helper,
    value_of,
)
from pyomo_sparsegrid.quadrature.arrays import Array, weighted_quantile
from pyomo_sparsegrid.quadrature.result import Quadrature

_WIDEST = 0.2  # The smoothing's deviation, in those of the inequality.
_LEAST_DEVIATION = 1e-7  # It keeps the deviation's square root differentiable.
_SURE = 1e-4  # Stands for the relative deviation of an inequality that is not random.
FEWEST_SMOOTHED = 32  # With fewer scenarios, the steps do not merge into a slope.
_FARTHEST = 50  # Scores and shifts, in deviations.
_FAINT = 1e-5  # The height of the step's wide part.
_USUAL_TAIL = 0.05  # For a probability that no constraint gives a level.
# Where outcomes are discrete, the one on the boundary must fall on the safe side of it. These move
# the level and the shift that way, by more than a solver's tolerance.
_SAFE_LEVEL = 1e-7
_SAFE_SHIFT = 1e-6
_SETTLED = 3e-8  # A change in the probability that a solver would not notice.
# Among few outcomes the shift can swing. After so many turns it moves only to the safe side.
_FREE_TURNS = 3


def _step(score: Any, standard: Any, width: Any, sqrt: Any = np.sqrt, tanh: Any = np.tanh) -> Any:
    """Rise from 0 to 1 as `score` passes `standard`. A faint, wide part leaves a slope far out."""
    u = score - standard * sqrt(-width * width + 1)  # So that smoothing adds no variance.
    flattened = u / sqrt(u * u + 16)
    # This slope gives the logistic distribution the deviation `width`.
    sharp = tanh(flattened * (4 * math.pi / 12**0.5) / width)
    return sharp * (0.5 - _FAINT) + flattened * _FAINT + 0.5


_node_step = partial(_step, sqrt=partial(apply, "sqrt"), tanh=partial(apply, "tanh"))


class _Member:
    """One inequality's helpers. `means` has those that are defined, each with its integrand.

    The part of g that varies is measured from a fixed centre, in a fixed unit, so that the helpers
    are near one in any model. If no variable changes that part, it needs no more than those two.
    """

    def __init__(self, inequality: Inequality, shift: Helper, width: Helper, side: int) -> None:
        self._steady = inequality.steady
        self._width = width
        self._centre = first_stage_helper(0.0, fixed=True)
        self._unit = first_stage_helper(1.0, fixed=True)
        self.score = first_stage_helper(0.0, (-_FARTHEST, _FARTHEST))
        self._moments: tuple[Helper, Helper] | None = None
        self._floor: Helper | None = None
        self.means: list[tuple[Helper, Node]] = []
        varying = inequality.varying
        reach = self.score.node + shift.node
        standard = (varying - self._centre.node) / self._unit.node
        if varying.local or varying.shared:
            mean = first_stage_helper(0.0)
            deviation = first_stage_helper(1.0, (_LEAST_DEVIATION / 2, None))
            self._moments = mean, deviation
            # Heron's step for the square root, whose fixed point is the deviation.
            spread = ((standard - mean.node) ** 2 + _LEAST_DEVIATION**2) / deviation.node
            self.means += [(mean, standard), (deviation, (deviation.node + spread) * 0.5)]
            standard = (standard - mean.node) / deviation.node
            reach = mean.node + deviation.node * reach
        quantile = first_stage_helper(0.0, (0 if side <= 0 else None, 0 if side >= 0 else None))
        self.means.append((quantile, (self._steady + self._centre.node) / self._unit.node + reach))
        self._standard = standard
        self.step = _node_step(self.score.node, standard, width.node)

    @property
    def helpers(self) -> list[Helper]:
        return [self._centre, self._unit, self.score, *(helper for helper, _ in self.means)]

    def add_floor(self, level: Node) -> None:
        self._floor = floor = first_stage_helper(0.0, (-_FARTHEST, _FARTHEST))
        step = _node_step(floor.node, self._standard, self._width.node)
        self.means.append((floor, floor.node + level - step))
        self.means.append((first_stage_helper(0.0, (0, None)), self.score.node - floor.node))

    def fitted(
        self, point: Point, gaps: Array, weights: Array, floor_level: float
    ) -> tuple[Point, bool]:
        """Standardise these values of g. Also return whether they show its true spread."""
        steady = value_of(self._steady, point)
        centre = weights @ gaps - steady
        deviation = math.sqrt(weights @ (gaps - steady - centre) ** 2)
        size = max(abs(centre), abs(steady))
        varies = bool(deviation > HOLDS * size)
        if not varies:  # It may, once its variables move, and too wide a step is the safer start.
            deviation = (size or 1.0) * (1 if self._moments else _SURE)
        point = point.moved([(self._centre.item, centre), (self._unit.item, deviation)])
        if self._moments:
            point = point.moved([(self._moments[0].item, 0.0), (self._moments[1].item, 1.0)])
        if self._floor is not None:
            standard = self.standardised(point, gaps)[:, None]
            floor = _smooth_quantile(standard, weights, floor_level, point.of(self._width.item))
            point = point.moved([(self._floor.item, floor)])
        return point, varies or not self._moments

    def standardised(self, point: Point, gaps: Array) -> Array:
        centre = value_of(self._steady, point) + point.of(self._centre.item)
        values = (gaps - centre) / point.of(self._unit.item)
        if self._moments:
            values = (values - point.of(self._moments[0].item)) / point.of(self._moments[1].item)
        return np.asarray(values)


class _Smoothing(Calibration):
    """A shift, in deviations, corrects the quantiles. `decisions` counts those that it steers."""

    fewest_scenarios = FEWEST_SMOOTHED

    def __init__(self, event: Sequence[Inequality], demand: Demand, decisions: int) -> None:
        levels = demand.levels
        self.gaps = [each.gap for each in event]
        self.tail = min((min(level, 1 - level) for level in levels), default=_USUAL_TAIL)
        self._aim = float(np.median(levels)) if levels else 0.5
        self._floor_share = 1 - self.tail / 4
        self._side = demand.side
        self._decisions = decisions
        self._shift = first_stage_helper(0.0, fixed=True)
        self._width = first_stage_helper(_WIDEST, fixed=True)
        self._members = [_Member(each, self._shift, self._width, self._side) for each in event]
        self._level: Helper | None = None
        if self._side > 0 and len(event) > 1:
            self._level = first_stage_helper(0.5, (0, 1))
            for each in self._members:
                each.add_floor(self._level.node * self._floor_share)

    def form(self) -> Form:
        product = reduce(operator.mul, (each.step for each in self._members))
        helpers = [self._shift, self._width, *(h for each in self._members for h in each.helpers)]
        means = [pair for each in self._members for pair in each.means]
        if self._level is not None:
            helpers.append(self._level)
            means.append((self._level, product))
            product = self._level.node
        return Form(product, helpers, means, calibration=self, tail=self.tail)

    def resized(self, point: Point, scenarios: int) -> Point:
        """Smoothing biases the decisions, and too little leaves too few scenarios to steer them."""
        plenty = scenarios * self.tail / (128 + 2 * self._decisions)
        return point.moved([(self._width.item, min(0.15 / plenty ** (1 / 3), _WIDEST))])

    def start(self, point: Point, table: Array, nodes: Quadrature) -> Point:
        table = np.nan_to_num(table, nan=0, posinf=0, neginf=0)
        weights = nodes.weights
        point = self.resized(point, len(nodes))
        telling = bool(self._side)
        for member, gaps in zip(self._members, table.T, strict=True):
            point, varies = member.fitted(point, gaps, weights, self._aim * self._floor_share)
            telling &= varies
        width = point.of(self._width.item)
        score = _smooth_quantile(self._standardised(point, table), weights, self._aim, width)
        point = point.moved((each.score.item, score) for each in self._members)
        if self._level is not None:
            point = point.moved([(self._level.item, self._aim)])
        if not telling:
            return point
        shift = self._shift_for(point, self._smoothed(point, table, weights), table, weights)
        return point.moved([(self._shift.item, shift)])

    def corrected(self, point: Point, check: Check) -> Point | None:
        level = self._smoothed(point, check.solved, check.solved_weights)
        before = point.of(self._shift.item)
        change = self._shift_for(point, level, check.table, check.weights) - before
        effect = abs(change) * stats.norm.pdf(special.ndtri(min(level, 1 - ROUNDING)))
        late = check.turn >= _FREE_TURNS and self._side != 0
        if effect <= check.noise / 6 + _SETTLED or (late and change * self._side < 0):
            return None
        growth = 2 ** (late * (check.turn - _FREE_TURNS))
        return point.moved([(self._shift.item, before + change * growth)])

    def _standardised(self, point: Point, table: Array) -> Array:
        pairs = zip(self._members, table.T, strict=True)
        return np.column_stack([member.standardised(point, gaps) for member, gaps in pairs])

    def _scores(self, point: Point) -> Array:
        return np.array([point.of(each.score.item) for each in self._members])

    def _smoothed(self, point: Point, table: Array, weights: Array) -> float:
        """Return the value that the solver sees."""
        standard = self._standardised(point, table)
        return _smooth_share(self._scores(point), standard, weights, point.of(self._width.item))

    def _shift_for(self, point: Point, level: float, table: Array, weights: Array) -> float:
        """Return the shift at which these scenarios give the probability `level`."""
        excess = (self._standardised(point, table) - self._scores(point)).max(axis=1)
        excess = np.nan_to_num(excess, nan=np.inf)
        shift = weighted_quantile(excess, weights, level - _SAFE_LEVEL * self._side)
        return float(np.clip(shift + _SAFE_SHIFT * self._side, -_FARTHEST, _FARTHEST))


def smoothed_form(site: Site, event: Sequence[Inequality], demand: Demand) -> Form:
    read = Symbolic([], site.rows, [each.gap for each in event]).decided
    return _Smoothing(event, demand, sum(not isinstance(e, Variable) for e in read)).form()


def _smooth_share(scores: Array | float, standard: Array, weights: Array, width: float) -> float:
    return float(weights @ _step(scores, standard, width).prod(axis=1))


def _smooth_quantile(standard: Array, weights: Array, level: float, width: float) -> float:
    """Return the one score for all columns at which the smoothed probability is `level`."""

    def miss(score: float) -> float:
        return _smooth_share(score, standard, weights, width) - level

    if miss(-_FARTHEST) * miss(_FARTHEST) >= 0:
        return -_FARTHEST if miss(-_FARTHEST) >= 0 else _FARTHEST
    return float(optimize.brentq(miss, -_FARTHEST, _FARTHEST))
