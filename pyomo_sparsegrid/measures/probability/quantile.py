"""State a bound on the probability of one inequality ``h(x) + r <= 0`` by a quantile of r.

No decision changes r, so the bound is ``h(x) + q <= 0``. That is exact, and as linear as h is. The
form is the probability's tangent there, so the user's constraint has the right dual.
"""

import numpy as np

from pyomo_sparsegrid.expressions.graph import const
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.measures.measure import Calibration, Check, Form
from pyomo_sparsegrid.measures.probability.demand import Demand
from pyomo_sparsegrid.measures.probability.event import (
    HOLDS,
    Inequality,
    first_stage_helper,
    value_of,
)
from pyomo_sparsegrid.measures.probability.levels import (
    magnification,
    rare_sides,
    rounding,
    tail_of,
)
from pyomo_sparsegrid.quadrature.arrays import Array, weighted_quantiles
from pyomo_sparsegrid.quadrature.result import Quadrature

# The room that a strict inequality gets at first, relative to the quantile. Solvers keep 1e-7.
FIRST_ROOM = 2e-7
_MOST_ROOM = 1e-2


class _Quantile(Calibration):
    """`inequality` is to hold with the probability `level`, at least."""

    def __init__(self, inequality: Inequality, level: float) -> None:
        self.gaps = [inequality.gap]
        self._inequality = inequality
        self._level = level
        self.rare_sides = rare_sides(level)
        self.quantile = first_stage_helper(0.0, fixed=True)
        self.density = first_stage_helper(1.0, fixed=True)
        self.room = first_stage_helper(0.0, fixed=True)

    def _fitted(self, point: Point, table: Array, weights: Array) -> tuple[float, float, float]:
        """Return the quantile, the magnified density there, and the random part's size."""
        (values,) = table.T - value_of(self._inequality.steady, point)
        step = tail_of(self._level) / 4
        levels = self._level - rounding(self._level) + step * np.arange(-1, 2)
        low, quantile, high = weighted_quantiles(values, weights, levels)
        size = max(abs(quantile), values.std()) or 1.0
        if high <= low + HOLDS * size:  # An outcome has all this probability, and no density.
            return quantile, 1 / size, size
        return quantile, magnification(self._level) * 2 * step / (high - low), size

    def start(self, point: Point, table: Array, nodes: Quadrature) -> Point:
        quantile, density, size = self._fitted(point, table, nodes.weights)
        room = FIRST_ROOM * size * self._inequality.strict
        return point.moved(
            [(self.quantile.item, quantile), (self.density.item, density), (self.room.item, room)]
        )

    def corrected(self, point: Point, check: Check) -> Point | None:
        quantile, density, size = self._fitted(point, check.table, check.weights)
        if abs(quantile - point.of(self.quantile.item)) > HOLDS * size:
            return point.moved([(self.quantile.item, quantile), (self.density.item, density)])
        # A solver's tolerance can let an integer sit on the wrong side of an outcome.
        gap = value_of(self._inequality.steady, point) + quantile
        room = point.of(self.room.item)
        short = gap > (-HOLDS if self._inequality.strict else HOLDS) * size
        if short and not check.noise and room < _MOST_ROOM * size:
            return point.moved([(self.room.item, max(30 * room, FIRST_ROOM * size))])
        return None


def quantile_form(inequality: Inequality, demand: Demand) -> Form:
    """An upper bound on a probability is a lower one on that of the opposite event."""
    bound = demand.least if demand.side > 0 else demand.most
    inequality = inequality if demand.side > 0 else inequality.opposite()
    fit = _Quantile(inequality, bound if demand.side > 0 else 1 - bound)
    gap = inequality.steady + fit.quantile.node + fit.room.node
    tangent = const(bound) - gap * fit.density.node * demand.side
    helpers = [fit.quantile, fit.density, fit.room]
    return Form(tangent, helpers, calibration=fit, magnification=magnification(bound))
