"""A bound on a probability, as linear rows in the first stage that a calibration fills in."""

from collections.abc import Sequence

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_sparsegrid.expressions.graph import Node, const, total
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.statements import Row
from pyomo_sparsegrid.measures.measure import Calibration, Form, Site
from pyomo_sparsegrid.measures.probability.demand import Demand
from pyomo_sparsegrid.measures.probability.event import first_stage_helper
from pyomo_sparsegrid.measures.probability.levels import magnification, rare_sides
from pyomo_sparsegrid.quadrature.arrays import Array

KEPT = 96  # Tangents, and more for each variable. The slackest then gives way.
KEPT_EACH = 8
BAND = 0.25  # The scenarios around a quantile, as a share of its tail on each side.
BINDS = 1e-6  # A row's slack, in units of its largest coefficient.


class TangentRows(Calibration):
    """Row k is ``slopes[k] @ [*variables, share, 1] <= 0``, where `share` is the probability."""

    turns = 4 * KEPT

    def __init__(self, level: float, variables: Sequence[VarData], count: int) -> None:
        self.level = level
        self.variables = variables
        self.rare_sides = rare_sides(level)
        self._share = first_stage_helper(level, (0, 1))
        self._slopes = [
            [first_stage_helper(0.0, fixed=True) for _ in range(len(variables) + 2)]
            for _ in range(count)
        ]

    def form(self, site: Site, demand: Demand) -> Form:
        share = self._share.node
        factors = [*(Node("shared", value=each) for each in self.variables), share, const(1.0)]
        bodies = (
            total(a.node * x for a, x in zip(row, factors, strict=True)) for row in self._slopes
        )
        return Form(
            share if demand.side > 0 else -share + 1,
            [self._share, *(each for row in self._slopes for each in row)],
            rows=[Row(site.statistic.name, None, body, const(0.0), added=True) for body in bodies],
            calibration=self,
            is_first_stage=bool(site.recourse),
            magnification=magnification(self.level),
        )

    def values(self, point: Point) -> Array:
        return np.array([point.of(each) for each in self.variables], float)

    def rows_at(self, point: Point) -> tuple[Array, Array]:
        """Return the rows, and their slacks. That of an empty row is infinite."""
        rows = np.array([[point.of(each.item) for each in row] for row in self._slopes])
        slacks = -rows @ np.append(self.values(point), [self.level, 1])
        slacks[~rows.any(axis=1)] = np.inf
        return rows, slacks

    def tangent(self, x: Array, quantile: float, gradient: Array, width: float) -> list[float]:
        """`width` is the quantile's slope in the level."""
        width /= magnification(self.level)
        return [*gradient, width, quantile - gradient @ x - width * self.level]

    def with_rows(self, point: Point, rows: Array, slacks: Array) -> Point:
        """Put `rows` in the places that have the largest `slacks`."""
        places = np.argsort(-slacks, kind="stable")[: len(rows)]
        rows = rows[: len(places)]
        sizes = abs(rows[:, :-2]).max(axis=1, initial=0, keepdims=True)
        entries = (rows / np.where(sizes > 0, sizes, 1)).ravel()
        helpers = (each.item for k in places for each in self._slopes[k])
        return point.moved(zip(helpers, entries, strict=True))

    def without_rows(self, point: Point, places: Array) -> Point:
        return point.moved((each.item, 0.0) for k in places for each in self._slopes[k])
