"""Keep a linear model linear, by tangents to the event's quantile.

The event holds often enough where the quantile of its largest gap is at most zero. That quantile's
gradient is the gaps' mean gradient in the scenarios around it (Hong, 2009). Each solution that
misses the level adds its tangent, as in Kelley's method. Tangents cut off no solution if the
quantile is convex, as it is for normal coefficients and for log-concave right-hand sides. One that
holds a solution above the level shows that it is not, and is dropped.
"""

from collections.abc import Callable, Sequence

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic
from pyomo_sparsegrid.expressions.graph import Node
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.statements import variables_in
from pyomo_sparsegrid.expressions.values import scenario_arrays
from pyomo_sparsegrid.measures.measure import Check, Form, Site, nodes_among
from pyomo_sparsegrid.measures.probability.demand import Demand
from pyomo_sparsegrid.measures.probability.event import HOLDS, Inequality
from pyomo_sparsegrid.measures.probability.levels import rounding
from pyomo_sparsegrid.measures.probability.solvability import Rays, Solvability
from pyomo_sparsegrid.measures.probability.tangent_rows import (
    BAND,
    BINDS,
    KEPT,
    KEPT_EACH,
    TangentRows,
)
from pyomo_sparsegrid.quadrature.arrays import Array, weighted_quantile, weighted_quantiles
from pyomo_sparsegrid.quadrature.result import Quadrature

_TAILS = 4  # Near a point, only scenarios within so many tails of the worst can move its quantile.
_HALVINGS = 2  # Of a step that goes further than that.
# Tangents converge slowly in many variables. With more, a smoothed form is better where one exists.
_MOST_VARIABLES = 24
# Scenarios that look for new rays: at any point, and at one that seems to reach the level.
_HASTY = 64
_CAREFUL = 1024
_FOR_DEVIATIONS = 8192
_DOUBTING_TURNS = 64  # After so many, no tangent is dropped, so that the turns cannot cycle.


class _Tangents(TangentRows):
    """The event's members are the `gaps` or, with a `solvability`, the rays found in them."""

    def __init__(
        self,
        gaps: Sequence[Node],
        level: float,
        variables: Sequence[VarData],
        solvability: Solvability | None,
    ) -> None:
        self.gaps = gaps
        self._solvability = solvability
        self._is_separable = all(Inequality(each).is_separable for each in gaps)
        self._first = 0 if solvability else len(gaps)  # Rows that are never dropped.
        self._rays = Rays(np.eye(self._first, len(gaps)), np.zeros(self._first))
        self._last: Array | None = None
        self._checked = np.full(len(variables), np.nan)
        room = KEPT + KEPT_EACH * min(len(variables), _MOST_VARIABLES) * self._is_separable
        super().__init__(level, variables, self._first + room)

    def holds(self, table: Array) -> Array:
        self._look_for_rays(table, _HASTY)
        return self._rays.worst(table) <= 0

    def members(self, table: Array) -> Callable[[Array], Array]:
        self._look_for_rays(table, _HASTY)
        return self._rays.at

    def _look_for_rays(self, table: Array, patience: int) -> None:
        if self._solvability is not None:
            self._rays = self._solvability.rays(table, self._rays, patience)

    def start(self, point: Point, table: Array, nodes: Quadrature) -> Point:
        """Each member alone must hold a deviation below its median, as the level is higher."""
        self._look_for_rays(table, _HASTY)
        members = self._rays.at(table)
        gradients = nodes.weights @ self._gradients(point, nodes) @ self._rays.weights.T
        values = np.median(members, axis=0) - members.std(axis=0)
        constants = values - self.values(point) @ gradients
        rows = np.column_stack([gradients.T, 0 * values, constants])
        return self.with_rows(point, rows, np.zeros(len(self.rows_at(point)[0])))

    def corrected(self, point: Point, check: Check) -> Point | None:
        least = self.level - check.noise / 6 - rounding(self.level)
        members = self._members(check.table)
        worst = members.worst(check.table)
        x = self.values(point)
        if check.weights @ (worst <= HOLDS) >= least and not np.allclose(x, self._checked):
            self._look_for_rays(check.table, _CAREFUL)
            members = self._members(check.table)
            worst = members.worst(check.table)
            self._checked = x
        share = check.weights @ (worst <= HOLDS)
        known, slacks = self.rows_at(point)
        slacks[: self._first] = -np.inf
        if share >= least:
            wrong = np.flatnonzero((abs(slacks) < BINDS) & (known[:, -2] > 0))
            doubts = check.noise and share > self.level + check.noise
            if not (doubts and len(wrong) and check.turn < _DOUBTING_TURNS):
                return None
            point = self.without_rows(point, wrong)
            slacks[wrong] = np.inf
        rows = self._tangents(point, check, members, worst)
        self._last = x
        return self.with_rows(point, rows, slacks)

    def _members(self, table: Array) -> Rays:
        """Return them in their own deviations. Rays that no scenario breaks are forgotten."""
        if self._solvability is not None:
            rays = self._rays
            breaks = [(table @ each).max() for each in rays.weights] + rays.constants > 0
            self._rays = rays.only(breaks)
        values = self._rays.at(table[:: 1 + len(table) // _FOR_DEVIATIONS])
        units = values.std(axis=0) + HOLDS * abs(values).max(axis=0)
        units[units == 0] = 1
        return Rays(self._rays.weights / units[:, None], self._rays.constants / units)

    def _tangents(self, point: Point, check: Check, members: Rays, worst: Array) -> Array:
        """Return the rows at `point` and, where moving it is cheap, at some points around it."""
        x = self.values(point)
        if not len(members.constants):
            return np.zeros((0, len(x) + 2))
        floor = weighted_quantile(worst, check.weights, 1 - _TAILS * (1 - self.level))
        near = np.flatnonzero(worst >= floor)
        values = members.at(check.table[near])
        slopes = (
            self._gradients(point, nodes_among(check.samples, near[:1]))[:, 0] @ members.weights.T
        )
        rows = []
        rest = worst[worst < floor].max(initial=-np.inf)
        steps = [(step, _HALVINGS) for step in self._steps(x, check.turn)]
        for step, halvings in steps:
            moved = values + step @ slopes
            largest = moved.argmax(axis=1)
            sizes = moved.max(axis=1)
            band, value, width = self._band(sizes, check.weights[near])
            # A scenario that is left out could reach the band there, and the tangent be wrong.
            if step.any() and rest + (step @ slopes).max() > sizes[band].min():
                steps += [(step / 2, halvings - 1)] * bool(halvings)
                continue
            if self._is_separable:
                gradients = slopes[:, largest[band]]
            else:
                every = self._gradients(point, nodes_among(check.samples, near[band]))
                gradients = (every * members.weights[largest[band]]).sum(axis=2)
            gradient = np.average(gradients, 1, check.weights[near[band]])
            rows.append(self.tangent(x + step, value, gradient, width))
        return np.array(rows)

    def _steps(self, x: Array, turn: int) -> Array:
        """The next solution is likely to be about half as far from this one as the last was."""
        none = np.zeros((1, len(x)))
        if self._last is None or not self._is_separable:
            return none
        count = min(len(x), _MOST_VARIABLES) + 2
        steps = np.random.default_rng(turn).normal(size=(count, len(x)))
        steps *= np.linalg.norm(x - self._last) / np.linalg.norm(steps, axis=1)[:, None] / 3
        return np.vstack([none, steps, -steps, (self._last - x) / 2])

    def _band(self, worst: Array, weights: Array) -> tuple[Array, float, float]:
        """Return the scenarios around the quantile, that, and its slope in the level.

        These are the worst scenarios. The rest of the probability lies below them.
        """
        reach = BAND * (1 - self.level)
        levels = self.level - rounding(self.level) - (1 - weights.sum()) + reach * np.arange(-1, 2)
        low, quantile, high = weighted_quantiles(worst, weights, levels)
        band = np.flatnonzero((worst >= low) & (worst <= high))
        return band, quantile, (high - low) / (2 * reach)

    def _gradients(self, point: Point, nodes: Quadrature) -> Array:
        """Return a table by variable, scenario and gap. The gaps are linear, so a step is exact."""
        points = [point, *(point.moved([(v, point.of(v) + 1)]) for v in self.variables)]
        tables = [np.column_stack(scenario_arrays(self.gaps, nodes, point=p)) for p in points]
        return np.asarray(np.array(tables)[1:] - tables[0])


def tangent_form(site: Site, event: Sequence[Inequality], demand: Demand) -> Form | None:
    """Return None unless integers, or linear recourse, make it worth keeping a model linear."""
    if demand.side < 0 and len(event) > 1:
        return None
    event = event if demand.side > 0 else [event[0].opposite()]
    gaps = [each.gap for each in event]
    few = len(Symbolic([], [], gaps).decided) <= _MOST_VARIABLES
    if not (site.has_integers or (site.recourse and few and all(e.is_separable for e in event))):
        return None
    return form_on_gaps(site, gaps, demand, None) if site.is_linear_with(gaps) else None


def form_on_gaps(
    site: Site, gaps: Sequence[Node], demand: Demand, solvability: Solvability | None
) -> Form | None:
    """Return None unless the gaps are linear in the first stage, and a likely event is bounded."""
    level = demand.least if demand.side > 0 else 1 - demand.most
    if not (site.is_calibrated and demand.is_one_bound) or level < 0.5 or variables_in(gaps):
        return None
    variables = (symbolic := Symbolic([], [], gaps)).decided
    if not symbolic.linear(True) or any(isinstance(v, Statistic) for v in variables):
        return None
    # The first tangents could leave a variable with a random coefficient unbounded.
    scaled = Symbolic([], [], [Inequality(each).varying for each in gaps]).decided
    if any(None in v.bounds for v in scaled):
        return None
    return _Tangents(gaps, level, variables, solvability).form(site, demand)
