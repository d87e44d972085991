"""State a `Probability` smoothly, through quantiles.

Each inequality ``g <= 0`` gets its mean m, its deviation s and a score t, with ``m + s t <= 0``.
The probability is that of ``(g - m) / s <= t``, with the step smoothed (after Peña-Ordieres,
Luedtke and Wächter, 2020). The decisions then meet the step only through the shape of g, so a start
at which the probability is zero does no harm.

A joint probability is flat wherever one score is far too low, and a solver that steps there is
lost. So each score has a floor, at which its inequality alone holds a little less often than all
must together. That cuts off no solution. A direct solve also starts with the scores held where
the sample gives them a slope, and releases them once it has a solution there, or finds none.
"""

import operator
from collections.abc import Sequence
from functools import reduce

import numpy as np
import pyomo.environ as pyo
from scipy import special, stats

from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic
from pyomo_sparsegrid.expressions.graph import Node
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.statements import Variable
from pyomo_sparsegrid.measures.measure import Calibration, Check, Form, Helper, RareSide, Site
from pyomo_sparsegrid.measures.probability.demand import Demand
from pyomo_sparsegrid.measures.probability.event import (
    Inequality,
    first_stage_helper,
)
from pyomo_sparsegrid.measures.probability.levels import (
    magnification,
    rare_sides,
    tail_of,
)
from pyomo_sparsegrid.measures.probability.member import Member
from pyomo_sparsegrid.measures.probability.step import FARTHEST, WIDEST, SmoothStep
from pyomo_sparsegrid.quadrature.arrays import Array, weighted_quantile
from pyomo_sparsegrid.quadrature.result import Quadrature

FEWEST_SMOOTHED = 32  # With fewer scenarios, the steps do not merge into a slope.
# A first solve holds each score this far short of the end that the model does not want. The
# scenarios there still give it a slope. With a level, the score may miss that by so many tails.
_GUIDING_SHARE = 0.02
_GUIDING_TAILS = 4
# The width is `_WIDTH` with so many scenarios in the tail, and two more for each decision. It falls
# as their cube root, which balances the bias and the variance of a slope.
_PLENTY = 128
_WIDTH = 0.15
_USUAL_TAIL = 0.05  # For a probability that no constraint gives a level.
# Where outcomes are discrete, the one on the boundary must fall on the safe side of it. These move
# the level and the shift that way, by more than a solver's tolerance.
_SAFE_LEVEL = 1e-7
_SAFE_SHIFT = 1e-6
_SETTLED = 3e-8  # A change in the probability that a solver would not notice.
# Among few outcomes the shift can swing. After so many turns it moves only to the safe side. On
# samples it has twice as many.
_FREE_TURNS = 3


class _Smoothing(Calibration):
    """A shift, in deviations, corrects the quantiles."""

    fewest_scenarios = FEWEST_SMOOTHED

    def __init__(self, site: Site, event: Sequence[Inequality], demand: Demand) -> None:
        levels = demand.levels
        self.gaps = [each.gap for each in event]
        self.tail = min(map(tail_of, levels), default=_USUAL_TAIL)
        self._aim = float(np.median(levels)) if levels else 0.5
        self._side = demand.side
        self._demand = demand
        is_only_priced = all(use.user.ctype is pyo.Objective for use in site.uses)
        self._may_give_up = is_only_priced and self._side != 0
        self._guides = site.is_calibrated  # Nothing would release the scores of an expansion.
        self._step = SmoothStep(demand)
        self.rare_sides = [side for level in set(levels) for side in rare_sides(level)]
        if demand.priced:  # The price may take it nearly to an end that the model wants.
            ends = [(True, self._side >= 0), (False, self._side <= 0)]
            self.rare_sides += [RareSide(fails, None) for fails, is_wanted in ends if is_wanted]
        has_one_level = site.is_calibrated and not demand.priced and len(set(levels)) == 1
        self._magnification = magnification(self._aim) if has_one_level else 1.0
        read = Symbolic([], site.rows, self.gaps).decided
        self._decisions = sum(not isinstance(each, Variable) for each in read)
        self._shift = first_stage_helper(0.0, fixed=True)
        # The shift of the turn before, and the change that it then seemed to need.
        self._last = [first_stage_helper(0.0, fixed=True) for _ in range(2)]
        self._members = [Member(each, self._shift, self._step, demand) for each in event]
        self._level: Helper | None = None
        self._floor_share = 1 - self.tail / 4
        if self._side > 0 and len(event) > 1:
            self._level = first_stage_helper(0.5, (0, 1) if self._magnification == 1 else None)
            floor = self._level.node * self._floor_share
            # The floor's distance below the level is magnified too.
            floor -= (self._magnification - 1) * self._aim * (1 - self._floor_share)
            for each in self._members:
                each.add_floor(floor, self._magnified)

    def _magnified(self, probability: Node) -> Node:
        if self._magnification == 1:
            return probability
        return (probability - self._aim) * self._magnification + self._aim

    def form(self) -> Form:
        product = self._magnified(reduce(operator.mul, (each.step for each in self._members)))
        helpers = [self._shift, *self._last, self._step.width, self._step.fade]
        helpers += [helper for each in self._members for helper in each.helpers]
        means = [pair for each in self._members for pair in each.means]
        if self._level is not None:
            helpers.append(self._level)
            means.append((self._level, product))
            product = self._level.node
        return Form(
            product,
            helpers,
            means,
            calibration=self,
            tail=self.tail,
            magnification=self._magnification,
        )

    def resized(self, point: Point, nodes: Quadrature) -> Point:
        """Smoothing biases the decisions, and too little leaves too few scenarios to steer them.

        A sample that is aimed at the tail has its lightest scenarios there.
        """
        in_tail = max(int(np.searchsorted(np.cumsum(np.sort(nodes.weights)), self.tail)), 1)
        plenty = in_tail / (_PLENTY + 2 * self._decisions)
        return point.moved([(self._step.width.item, min(_WIDTH / plenty ** (1 / 3), WIDEST))])

    def start(self, point: Point, table: Array, nodes: Quadrature) -> Point:
        return self._fitted(self.resized(point, nodes), table, nodes.weights, is_first=True)

    def _fitted(self, point: Point, table: Array, weights: Array, is_first: bool) -> Point:
        table = np.nan_to_num(table, nan=0, posinf=0, neginf=0)
        telling = bool(self._side)
        floor_level = self._aim * self._floor_share
        for member, gaps in zip(self._members, table.T, strict=True):
            point, varies = member.fitted(point, gaps, weights, (self._aim, floor_level), is_first)
            telling &= varies
        score = self._step.quantile(point, self._standardised(point, table), weights, self._aim)
        point = point.moved((each.score.item, score) for each in self._members)
        for member, gaps in zip(self._members, table.T, strict=True) if self._guides else ():
            point = member.held(
                point, *self._guide(point, member.standardised(point, gaps), weights)
            )
        if self._level is not None:
            point = point.moved([(self._level.item, self._aim)])
        if not telling:
            return point.moved([(self._shift.item, 0.0)])
        shift = self._shift_for(point, self._smoothed(point, table, weights), table, weights)
        return point.moved([(self._shift.item, shift)])

    def _guide(self, point: Point, standard: Array, weights: Array) -> tuple[float, float]:
        """Return the scores between which the probability has a slope, or is as good as wanted."""
        demand = self._demand
        low = max(
            1 - _GUIDING_TAILS * (1 - demand.least), min(demand.least or 1, _GUIDING_SHARE) / 2
        )
        high = min(_GUIDING_TAILS * demand.most, 1 - min(1 - demand.most or 1, _GUIDING_SHARE) / 2)
        ends = [self._step.quantile(point, standard[:, None], weights, e) for e in (low, high)]
        # A joint event can be rare although each of its members is likely.
        is_open = self._side > 0 or len(self._members) > 1
        return -FARTHEST if self._side < 0 else ends[0], FARTHEST if is_open else ends[1]

    def released(self, point: Point) -> Point | None:
        if not any(each.is_held(point) for each in self._members):
            return None
        for member in self._members:
            point = member.released(point)
        return point

    def corrected(self, point: Point, check: Check) -> Point | None:
        if not check.turn and any(each.is_misfit(point) for each in self._members):
            point = self._fitted(point, check.solved, check.solved_weights, is_first=False)
            return self.released(point) or point
        released = self.released(point)
        return self._shifted(released or point, check) or released

    def given_up(self, point: Point) -> Point | None:
        if not self._may_give_up:
            return None
        for member in self._members:
            point = member.given_up(point, self._side)
        return point

    def _shifted(self, point: Point, check: Check) -> Point | None:
        level = self._smoothed(point, check.solved, check.solved_weights)
        if (faded := self._step.faded(point, level)) is not None:
            return faded
        negligible = check.noise / 6 + _SETTLED / magnification(level)
        miss = level - check.weights @ self.holds(check.table)
        # On samples, the solver must not count on more than the event gives.
        is_overrated = bool(check.noise) and (miss * self._side or abs(miss)) > 3 * negligible
        if self._step.is_flat(point, level) and (not is_overrated or self._is_unwanted(level)):
            return None  # No shift could make the value right.
        before = point.of(self._shift.item)
        change = self._shift_for(point, level, check.table, check.weights) - before
        effect = abs(change) * stats.norm.pdf(special.ndtri(level))
        free_turns = _FREE_TURNS * (2 if check.noise else 1)
        late = check.turn >= free_turns and self._side != 0
        is_settled = effect <= negligible and not (is_overrated and abs(change) > _SAFE_SHIFT)
        if is_settled or (late and change * self._side < 0):
            return None
        step = change * 2 ** (late * (check.turn - free_turns))
        last_shift, last_change = (point.of(each.item) for each in self._last)
        if check.turn and check.noise and not late and change * last_change < 0:
            # The event's shape moves with the decisions, and the shift swings. Take a secant step.
            step = change * (before - last_shift) / (last_change - change)
        helpers = (each.item for each in (self._shift, *self._last))
        return point.moved(zip(helpers, (before + step, before, change), strict=True))

    def _is_unwanted(self, level: float) -> bool:
        """Whether it is at the end where a faint part gives it more than it has."""
        return (level - 0.5) * self._side < 0

    def _standardised(self, point: Point, table: Array) -> Array:
        pairs = zip(self._members, table.T, strict=True)
        return np.column_stack([member.standardised(point, gaps) for member, gaps in pairs])

    def _scores(self, point: Point) -> Array:
        return np.array([point.of(each.score.item) for each in self._members])

    def _smoothed(self, point: Point, table: Array, weights: Array) -> float:
        """Return the value that the solver sees."""
        standard = self._standardised(point, table)
        return self._step.share(point, self._scores(point), standard, weights)

    def _shift_for(self, point: Point, level: float, table: Array, weights: Array) -> float:
        """Return the shift at which these scenarios give the probability `level`."""
        excess = (self._standardised(point, table) - self._scores(point)).max(axis=1)
        excess = np.nan_to_num(excess, nan=np.inf)
        safe = level - _SAFE_LEVEL / magnification(level) * self._side
        shift = weighted_quantile(excess, weights, safe)
        return float(np.clip(shift + _SAFE_SHIFT * self._side, -FARTHEST, FARTHEST))


def smoothed_form(site: Site, event: Sequence[Inequality], demand: Demand) -> Form:
    return _Smoothing(site, event, demand).form()
