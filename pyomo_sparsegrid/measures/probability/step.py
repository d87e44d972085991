"""The smoothed step that stands for whether an inequality holds."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy import optimize

from pyomo_sparsegrid.expressions.graph import NUMPY, Node, apply
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.measures.probability.demand import Demand
from pyomo_sparsegrid.measures.probability.event import first_stage_helper
from pyomo_sparsegrid.measures.probability.levels import LEAST_TAIL, magnification
from pyomo_sparsegrid.quadrature.arrays import Array

WIDEST = 0.2  # The step's deviation, in those of the inequality. More would distort a skewed one.
FARTHEST = 50  # Scores, in deviations. Left free, a slack one would drift off where all is flat.
_FAINT = 1e-5  # The height of a wide part, beside an ordinary level.
_FLATTENS = 4  # Deviations, beyond which a wide part levels off.
_SWAMPS = 0.01  # A wide part distorts a probability if it is over this share of the tail.
_FADING = 1e-3  # The factor by which it is then lowered.

_Values = TypeVar("_Values", Node, Array)


class SmoothStep:
    """It has faint, wide parts, which leave a slope far below and far above it.

    A solver must find its way back only from an end that the model does not want. So the other end
    has none, where it would swamp a probability that is nearly 0 or 1.
    """

    def __init__(self, demand: Demand) -> None:
        heights = {level: _FAINT / magnification(level) for level in demand.levels}
        below = min((h for level, h in heights.items() if level < 0.5), default=_FAINT)
        above = min((h for level, h in heights.items() if level > 0.5), default=_FAINT)
        self._below = below * (demand.side >= 0)
        self._above = above * (demand.side <= 0)
        self._may_want_either_end = demand.priced and not demand.side
        self.width = first_stage_helper(WIDEST, fixed=True)
        self.fade = first_stage_helper(1.0, fixed=True)  # A factor on both wide parts.

    def at(self, score: Node, standard: Node) -> Node:
        """Rise from 0 to 1 as `score` passes `standard`."""
        width = self.width.node
        shrunk = standard * apply("sqrt", -width * width + 1)  # So that smoothing adds no variance.
        return self._rise(score - shrunk, width, self.fade.node, apply)

    def share(self, point: Point, scores: Array | float, standard: Array, weights: Array) -> float:
        """Return the smoothed probability that each column of `standard` is under its score."""
        width, fade = (np.array(point.of(each.item)) for each in (self.width, self.fade))
        distances = scores - standard * np.sqrt(1 - width**2)
        steps = self._rise(distances, width, fade, lambda name, x: NUMPY[name](x))
        return float(weights @ steps.prod(axis=1))

    def quantile(self, point: Point, standard: Array, weights: Array, level: float) -> float:
        """Return the one score for all columns at which the smoothed probability is `level`."""

        def miss(score: float) -> float:
            return self.share(point, score, standard, weights) - level

        if miss(-FARTHEST) * miss(FARTHEST) >= 0:
            return -FARTHEST if miss(-FARTHEST) >= 0 else FARTHEST
        return float(optimize.brentq(miss, -FARTHEST, FARTHEST))

    def is_flat(self, point: Point, share: float) -> bool:
        """Whether the score that gives this `share` is beyond all scenarios."""
        fade = point.of(self.fade.item)
        return min(share - fade * self._below, 1 - share - fade * self._above) <= LEAST_TAIL

    def faded(self, point: Point, share: float) -> Point | None:
        """Lower the wide parts, if they distort a `share` near an end that the model may want."""
        fade = point.of(self.fade.item)
        if self._may_want_either_end and fade * _FAINT > max(
            _SWAMPS * min(share, 1 - share), LEAST_TAIL
        ):
            return point.moved([(self.fade.item, fade * _FADING)])
        return None

    def _rise(
        self, u: _Values, width: _Values, fade: _Values, call: Callable[[str, _Values], _Values]
    ) -> _Values:
        flattened = u / call("sqrt", u * u + _FLATTENS**2)
        # This slope gives the logistic distribution the deviation `width`.
        slope = _FLATTENS * math.pi / (2 * math.sqrt(3))
        sharp = call("tanh", flattened * slope / width) * 0.5 + 0.5
        wide = flattened * 0.5 + 0.5
        return sharp + (wide * (-sharp + 1) * self._below + (wide - 1) * sharp * self._above) * fade
