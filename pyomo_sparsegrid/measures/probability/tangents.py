"""Keep a linear model with integers linear, by tangents to the event's quantile.

The event holds often enough where the quantile of its largest gap is at most zero. That quantile's
gradient is the gaps' mean gradient in the scenarios around it (Hong, 2009). Each solution that
misses the level adds its tangent, as in Kelley's method. Tangents cut off no solution if the
quantile is convex, as it is for normal coefficients and for log-concave right-hand sides.
"""

from collections.abc import Sequence

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic
from pyomo_sparsegrid.expressions.graph import Node, const, total
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.statements import Row, variables_in
from pyomo_sparsegrid.expressions.values import scenario_arrays
from pyomo_sparsegrid.measures.measure import Calibration, Check, Form, Site
from pyomo_sparsegrid.measures.probability.event import (
    HOLDS,
    ROUNDING,
    Demand,
    Inequality,
    first_stage_helper,
)
from pyomo_sparsegrid.quadrature.arrays import Array, weighted_quantile
from pyomo_sparsegrid.quadrature.result import Quadrature

_KEPT = 96  # Tangents. The oldest then gives way.
_BAND = 0.25  # The scenarios around a quantile, as a share of its tail on each side.


class _Tangents(Calibration):
    """Row k is ``slopes[k] @ variables + slopes[k][-1] <= 0``. `count` is how many were added."""

    turns = 4 * _KEPT

    def __init__(
        self, event: Sequence[Inequality], level: float, variables: Sequence[VarData]
    ) -> None:
        self.gaps = [each.gap for each in event]
        self._level = level
        self._variables = variables
        self.count = first_stage_helper(0, fixed=True)
        self.slopes = [
            [first_stage_helper(0.0, fixed=True) for _ in range(len(variables) + 1)]
            for _ in range(len(event) + _KEPT)
        ]

    def start(self, point: Point, table: Array, nodes: Quadrature) -> Point:
        """Each inequality alone must hold a deviation below its median, as the level is higher."""
        for i, gap in enumerate(self.gaps):
            gradients = self._gradients(point, [gap], nodes)[:, :, 0] @ nodes.weights
            point = self._with_row(
                point, i, gradients, float(np.median(table[:, i])) - table[:, i].std()
            )
        return point

    def corrected(self, point: Point, check: Check) -> Point | None:
        units = check.table.std(axis=0) + HOLDS * abs(check.table).max(axis=0)
        scaled = check.table / np.where(units > 0, units, 1)
        worst = scaled.max(axis=1)
        if check.weights @ (worst <= HOLDS) >= self._level - check.noise / 6 - ROUNDING:
            return None
        levels = self._level - ROUNDING + _BAND * (1 - self._level) * np.arange(-1, 2)
        low, quantile, high = (weighted_quantile(worst, check.weights, each) for each in levels)
        rows = np.flatnonzero((worst >= low) & (worst <= high))
        members = scaled[rows].argmax(axis=1)
        gradients = self._gradients(point, self.gaps, check.nodes(rows))[
            :, np.arange(len(rows)), members
        ]
        mean = np.average(
            gradients / np.where(units > 0, units, 1)[members], 1, check.weights[rows]
        )
        count = int(point.of(self.count.item))
        point = point.moved([(self.count.item, count + 1)])
        return self._with_row(point, len(self.gaps) + count % _KEPT, mean, quantile)

    def _gradients(self, point: Point, gaps: Sequence[Node], nodes: Quadrature) -> Array:
        """Return a table by variable, scenario and gap. The gaps are linear, so a step is exact."""
        points = [point, *(point.moved([(v, point.of(v) + 1)]) for v in self._variables)]
        tables = np.array([np.column_stack(scenario_arrays(gaps, nodes, point=p)) for p in points])
        return np.asarray(tables[1:] - tables[0])

    def _with_row(self, point: Point, row: int, gradient: Array, value: float) -> Point:
        constant = value - gradient @ [point.of(each) for each in self._variables]
        entries = np.append(gradient, constant) / (abs(gradient).max() or 1)
        return point.moved(zip((each.item for each in self.slopes[row]), entries, strict=True))


def tangent_form(site: Site, event: Sequence[Inequality], demand: Demand) -> Form | None:
    """Return None unless the model is linear, has integers, and bounds a likely event."""
    if not (site.is_calibrated and demand.is_one_bound and site.has_integers):
        return None
    level = demand.least if demand.side > 0 else 1 - demand.most
    if demand.side < 0 and len(event) == 1:
        event = [event[0].opposite()]
    elif demand.side < 0:
        return None
    gaps = [each.gap for each in event]
    if level < 0.5 or variables_in(gaps) or not site.is_linear_with(gaps):
        return None
    variables = Symbolic([], [], gaps).decided
    # The first tangents could leave a variable with a random coefficient unbounded.
    scaled = Symbolic([], [], [each.varying for each in event]).decided
    if any(isinstance(v, Statistic) for v in variables) or any(None in v.bounds for v in scaled):
        return None
    tangents = _Tangents(event, level, variables)
    factors = [*(Node("shared", value=each) for each in variables), const(1.0)]
    bodies = (
        total(a.node * x for a, x in zip(row, factors, strict=True)) for row in tangents.slopes
    )
    return Form(
        const(demand.least if demand.side > 0 else demand.most),
        [tangents.count, *(each for row in tangents.slopes for each in row)],
        rows=[Row(site.statistic.name, None, body, const(0.0), added=True) for body in bodies],
        calibration=tangents,
    )
