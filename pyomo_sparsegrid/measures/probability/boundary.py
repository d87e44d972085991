"""Bound the probability of an event that reads any smooth recourse, by tangents to its boundary.

The event holds often enough where the quantile of the shortfall is zero. A solution that misses
the level is moved to near that boundary, and adds the tangent there (Veinott, 1967). So a tangent
cuts off no solution if the first stages that meet the level form a convex set. One that holds a
solution above the level shows that they do not, and gives way to a tangent at that solution.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_sparsegrid.expressions.graph import Node
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.values import scenario_arrays
from pyomo_sparsegrid.measures.measure import Check, nodes_among
from pyomo_sparsegrid.measures.probability.levels import rounding, tail_of
from pyomo_sparsegrid.measures.probability.shortfall import MET, is_variable
from pyomo_sparsegrid.measures.probability.tangent_rows import (
    BAND,
    BINDS,
    KEPT,
    KEPT_EACH,
    TangentRows,
)
from pyomo_sparsegrid.programs.algebraic import limits
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature

_BOX = 1e3  # Times a variable's size. It stands in for the tangents until there are enough.
_NEAR = 1.0  # A point is near the boundary if it misses the level by under so many tails.
_FOR_A_FAR_TANGENT = 4  # Of the check's samples. The solution will hardly lie on such a tangent.
_STEPS = 60  # Enough for a bisection to reach a float's precision.
_FIRST_STEP = 0.01  # Relative, in a search for the boundary.
_LONGEST_STEP = 4  # Times the first stage's size. A slope near zero would throw it far off.
_TIGHT = 1e-6  # Relative. On discrete outcomes, a solution must be so near to the boundary.


class _Slope(NamedTuple):
    """The shortfall's `quantile`, with its slopes in the first stage and in the level."""

    quantile: float
    gradient: Array
    width: float


class Boundary(TangentRows):
    most_checked = 2**14  # Each scenario is a nonlinear program.

    def __init__(self, shortfall: Node, level: float) -> None:
        self._places = [j for j, each in enumerate(shortfall.args) if is_variable(each)]
        variables = [shortfall.args[j].value for j in self._places]
        super().__init__(level, variables, KEPT + KEPT_EACH * len(variables))
        self.gaps = [shortfall]
        self._tail = tail_of(level)
        self._rounding = rounding(level)
        self._bounds = np.reshape([limits(*each.bounds) for each in variables], (-1, 2)).T

    def start(self, point: Point, table: Array, nodes: Quadrature) -> Point:
        return self._boxed(point, self.values(point))

    def _boxed(self, point: Point, x: Array) -> Point:
        """Put the box around `x`. Its rows are those that do not read the probability."""
        sides = np.vstack([-np.eye(len(x)), np.eye(len(x))])[np.isinf(self._bounds).ravel()]
        ends = sides @ x + _BOX * np.maximum(abs(x), 1).max(initial=1)
        point = self.without_rows(point, np.flatnonzero(self.rows_at(point)[0][:, -2] == 0))
        rows = np.column_stack([sides, 0 * ends, -ends])
        return self.with_rows(point, rows, self.rows_at(point)[1])

    def corrected(self, point: Point, check: Check) -> Point | None:
        x = self.values(point)
        pilot = check.samples[0]
        is_exact = len(check.samples) == 1
        near = self._inwards(point, x, pilot)
        if not np.array_equal(near, x):
            point = self._boxed(point, near)
        else:
            excess = check.weights @ (check.table[:, 0] == 0) - self.level
            if excess >= -check.noise / 3 - self._rounding:
                rows, slacks = self.rows_at(point)
                is_box = rows[:, -2] == 0
                is_doubted = is_box | is_exact | (excess > check.noise)
                wrong = np.flatnonzero(is_doubted & (slacks < BINDS * (1 + abs(rows[:, -1]))))
                if not len(wrong):
                    return None
                near = self._outwards(point, x, rows[wrong, :-2].sum(axis=0), pilot, is_exact)
                if not is_box[wrong].any() and _distance(x, near) < 10 * _TIGHT and is_exact:
                    return None
                point = self.without_rows(point, wrong)
        if np.array_equal(near, x):
            samples = check.samples
            amounts = check.table[:, 0]
        else:
            samples = check.samples[:_FOR_A_FAR_TANGENT]
            amounts = np.concatenate([self._amounts(point, near, each) for each in samples])
        if (slope := self._slope(point, near, amounts, samples, self.level)) is None:
            return point
        # The outcome on the boundary must end on its safe side, by more than a solver's tolerance.
        room = _TIGHT * abs(slope.gradient) @ np.maximum(abs(near), 1) * is_exact
        row = self.tangent(near, slope.quantile + room / 2, slope.gradient, slope.width)
        return self.with_rows(point, np.array([row]), self.rows_at(point)[1])

    def _arrays(
        self, roots: Sequence[Node], point: Point, x: Array, nodes: Quadrature
    ) -> list[Array]:
        return scenario_arrays(roots, nodes, point=point.moved(zip(self.variables, x, strict=True)))

    def _amounts(self, point: Point, x: Array, nodes: Quadrature) -> Array:
        return self._arrays(self.gaps, point, x, nodes)[0]

    def _miss(self, amounts: Array, nodes: Quadrature) -> float:
        """Return by how many tails the level is missed."""
        return float(self.level - self._rounding - nodes.weights @ (amounts == 0)) / self._tail

    def _inwards(self, point: Point, x: Array, nodes: Quadrature) -> Array:
        """Take Newton's steps until the level is only just missed. A safe point stays."""
        step = np.zeros(len(x))
        for _ in range(_STEPS):
            trial = np.clip(x + step, *self._bounds) if step.any() else x
            miss = self._miss(amounts := self._amounts(point, trial, nodes), nodes)
            if miss <= 0 and step.any():
                step /= 2
                continue
            x = trial
            aim = self.level - _NEAR * self._tail / 2
            if miss <= _NEAR or (slope := self._slope(point, x, amounts, [nodes], aim)) is None:
                break
            is_held = np.where(slope.gradient > 0, x <= self._bounds[0], x >= self._bounds[1])
            if not (norm := np.linalg.norm(gradient := slope.gradient * ~is_held)):
                break
            longest = _LONGEST_STEP * max(float(np.linalg.norm(x)), 1)
            step = -gradient / norm * min(slope.quantile / norm, longest)
        return x

    def _outwards(
        self, point: Point, x: Array, direction: Array, nodes: Quadrature, is_exact: bool
    ) -> Array:
        """Go from a safe point along `direction`, until the level is just missed."""
        safe = x
        step = (
            direction * np.maximum(abs(x), 1).max(initial=1) * (_TIGHT if is_exact else _FIRST_STEP)
        )
        unsafe = None
        for _ in range(_STEPS):
            trial = np.clip(x + step, *self._bounds) if unsafe is None else (safe + unsafe) / 2
            miss = self._miss(self._amounts(point, trial, nodes), nodes)
            safe, unsafe = (safe, trial) if miss > 0 else (trial, unsafe)
            step = step * _LONGEST_STEP
            if unsafe is None and np.linalg.norm(step) > _BOX * max(float(np.linalg.norm(x)), 1):
                break
            if unsafe is not None and (
                _distance(safe, unsafe) < _TIGHT or (0 < miss <= _NEAR and not is_exact)
            ):
                break
        return safe if unsafe is None else unsafe

    def _slope(
        self, point: Point, x: Array, amounts: Array, samples: Sequence[Quadrature], level: float
    ) -> _Slope | None:
        """Only scenarios that fail have a slope. Above the level, the quantile is extrapolated."""
        weights = np.concatenate([each.weights for each in samples]) / len(samples)
        order = np.argsort(-amounts, kind="stable")[: np.count_nonzero(amounts)]
        masses = np.cumsum(weights[order])[steep := np.isfinite(amounts[order])]
        if not len(order := order[steep]):
            return None
        middle = min(int(np.searchsorted(masses, 1 - level + self._rounding)), len(order) - 1)
        band = np.sort(order[abs(masses - masses[middle]) <= BAND * self._tail])
        width = max(np.ptp(amounts[band]), MET) / weights[band].sum()
        spare = 1 - level + self._rounding - masses[-1]
        quantile = -width * spare if spare > 0 else amounts[order[middle]]
        (call,) = self.gaps
        arguments = self._arrays(call.args, point, x, nodes_among(samples, band))
        gradients = call.value.with_gradients(arguments, wanted=True)[1][:, self._places]
        return _Slope(quantile, np.average(gradients, 0, weights[band]), width)


def _distance(x: Array, other: Array) -> float:
    return float(abs(x - other).max(initial=0) / np.maximum(abs(x), 1).max(initial=1))
