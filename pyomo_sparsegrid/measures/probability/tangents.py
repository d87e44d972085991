"""Keep a linear model linear, by tangents to the event's quantile.

The event holds often enough where the quantile of its largest gap is at most zero. That quantile's
gradient is the gaps' mean gradient in the scenarios around it (Hong, 2009). Each solution that
misses the level adds its tangent, as in Kelley's method. Tangents cut off no solution if the
quantile is convex, as it is for normal coefficients and for log-concave right-hand sides. One that
holds a solution above the level shows that it is not, and is dropped.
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
from pyomo_sparsegrid.measures.probability.solvability import Rays, Solvability
from pyomo_sparsegrid.quadrature.arrays import Array, weighted_quantile, weighted_quantiles
from pyomo_sparsegrid.quadrature.result import Quadrature

_KEPT = 96  # Tangents, and more for each variable. The slackest then gives way.
_KEPT_EACH = 8
_BAND = 0.25  # The scenarios around a quantile, as a share of its tail on each side.
_TAILS = 4  # Near a point, only scenarios within so many tails of the worst can move its quantile.
# Tangents converge slowly in many variables. With more, a smoothed form is better where one exists.
_MOST_VARIABLES = 24
# Scenarios that look for new rays: at any point, and at one that seems to reach the level.
_HASTY = 64
_CAREFUL = 1024
_FOR_DEVIATIONS = 8192
_BINDS = 1e-6
_DOUBTING_TURNS = 64  # After so many, no tangent is dropped, so that the turns cannot cycle.


class _Tangents(Calibration):
    """Row k is ``slopes[k] @ [*variables, share, 1] <= 0``, where `share` is the probability.

    The event's members are the `gaps` or, with a `solvability`, the rays in them that are found.
    """

    turns = 4 * _KEPT

    def __init__(
        self,
        gaps: Sequence[Node],
        level: float,
        variables: Sequence[VarData],
        solvability: Solvability | None,
    ) -> None:
        self.gaps = gaps
        self._level = level
        self._variables = variables
        self._solvability = solvability
        self._is_separable = all(Inequality(each).is_separable for each in gaps)
        self._first = 0 if solvability else len(gaps)  # Rows that are never dropped.
        self._rays = Rays(np.eye(self._first, len(gaps)), np.zeros(self._first))
        self._last: Array | None = None
        self._checked = np.full(len(variables), np.nan)
        self.share = first_stage_helper(level, (0, 1))
        room = _KEPT + _KEPT_EACH * min(len(variables), _MOST_VARIABLES) * self._is_separable
        self.slopes = [
            [first_stage_helper(0.0, fixed=True) for _ in range(len(variables) + 2)]
            for _ in range(self._first + room)
        ]

    def holds(self, table: Array) -> Array:
        self._look_for_rays(table, _HASTY)
        return self._rays.worst(table) <= 0

    def _look_for_rays(self, table: Array, patience: int) -> None:
        if self._solvability is not None:
            self._rays = self._solvability.rays(table, self._rays, patience)

    def start(self, point: Point, table: Array, nodes: Quadrature) -> Point:
        """Each member alone must hold a deviation below its median, as the level is higher."""
        self._look_for_rays(table, _HASTY)
        members = self._rays.at(table)
        gradients = nodes.weights @ self._gradients(point, nodes) @ self._rays.weights.T
        values = np.median(members, axis=0) - members.std(axis=0)
        constants = values - self._values(point) @ gradients
        rows = np.column_stack([gradients.T, 0 * values, constants])[: len(self.slopes)]
        return self._with_rows(point, np.arange(len(rows)), rows)

    def corrected(self, point: Point, check: Check) -> Point | None:
        least = self._level - check.noise / 6 - ROUNDING
        members = self._members(check.table)
        worst = members.worst(check.table)
        x = self._values(point)
        if check.weights @ (worst <= HOLDS) >= least and not np.allclose(x, self._checked):
            self._look_for_rays(check.table, _CAREFUL)
            members = self._members(check.table)
            worst = members.worst(check.table)
            self._checked = x
        share = check.weights @ (worst <= HOLDS)
        known = np.array([[point.of(each.item) for each in row] for row in self.slopes])
        slacks = -known @ np.append(x, [self._level, 1])
        slacks[~known.any(axis=1)] = np.inf
        slacks[: self._first] = -np.inf
        if share >= least:
            wrong = np.flatnonzero((abs(slacks) < _BINDS) & (known[:, -2] > 0))
            doubts = check.noise and share > self._level + check.noise
            if not (doubts and len(wrong) and check.turn < _DOUBTING_TURNS):
                return None
            point = self._with_rows(point, wrong, 0 * known[wrong])
            slacks[wrong] = np.inf
        rows = self._tangents(point, check, members, worst)
        self._last = x
        return self._with_rows(point, np.argsort(-slacks, kind="stable")[: len(rows)], rows)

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
        x = self._values(point)
        if not len(members.constants):
            return np.zeros((0, len(x) + 2))
        floor = weighted_quantile(worst, check.weights, 1 - _TAILS * (1 - self._level))
        near = np.flatnonzero(worst >= floor)
        values = members.at(check.table[near])
        slopes = self._gradients(point, check.nodes(near[:1]))[:, 0] @ members.weights.T
        rows = []
        for step in self._steps(x, check.turn):
            moved = values + step @ slopes
            largest = moved.argmax(axis=1)
            band, value, width = self._band(moved.max(axis=1), check.weights[near])
            if self._is_separable:
                gradients = slopes[:, largest[band]]
            else:
                every = self._gradients(point, check.nodes(near[band]))
                gradients = (every * members.weights[largest[band]]).sum(axis=2)
            gradient = np.average(gradients, 1, check.weights[near[band]])
            rows.append([*gradient, width, value - gradient @ (x + step) - width * self._level])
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
        reach = _BAND * (1 - self._level)
        levels = self._level - ROUNDING - (1 - weights.sum()) + reach * np.arange(-1, 2)
        low, quantile, high = weighted_quantiles(worst, weights, levels)
        band = np.flatnonzero((worst >= low) & (worst <= high))
        return band, quantile, (high - low) / (2 * reach)

    def _values(self, point: Point) -> Array:
        return np.array([point.of(each) for each in self._variables], float)

    def _gradients(self, point: Point, nodes: Quadrature) -> Array:
        """Return a table by variable, scenario and gap. The gaps are linear, so a step is exact."""
        points = [point, *(point.moved([(v, point.of(v) + 1)]) for v in self._variables)]
        tables = [np.column_stack(scenario_arrays(self.gaps, nodes, point=p)) for p in points]
        return np.asarray(np.array(tables)[1:] - tables[0])

    def _with_rows(self, point: Point, places: Array, rows: Array) -> Point:
        sizes = abs(rows[:, :-2]).max(axis=1, initial=0, keepdims=True)
        entries = (rows / np.where(sizes > 0, sizes, 1)).ravel()
        helpers = (each.item for k in places for each in self.slopes[k])
        return point.moved(zip(helpers, entries, strict=True))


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
    tangents = _Tangents(gaps, level, variables, solvability)
    share = tangents.share.node
    factors = [*(Node("shared", value=each) for each in variables), share, const(1.0)]
    bodies = (
        total(a.node * x for a, x in zip(row, factors, strict=True)) for row in tangents.slopes
    )
    return Form(
        share if demand.side > 0 else -share + 1,
        [tangents.share, *(each for row in tangents.slopes for each in row)],
        rows=[Row(site.statistic.name, None, body, const(0.0), added=True) for body in bodies],
        calibration=tangents,
        is_first_stage=bool(site.recourse),
    )
