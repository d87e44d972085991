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
from collections.abc import Callable, Collection, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import optimize

from pyomo_sparsegrid.errors import UnsupportedModelError
from pyomo_sparsegrid.modeling.graph import Node, apply, ordered, substitute, total
from pyomo_sparsegrid.modeling.linear_forms import additive_terms
from pyomo_sparsegrid.modeling.reader import is_known
from pyomo_sparsegrid.modeling.scope import Variable
from pyomo_sparsegrid.modeling.template import Integral, Template
from pyomo_sparsegrid.modeling.values import at_start, scenario_arrays
from pyomo_sparsegrid.quadrature.arrays import Array, weighted_quantile
from pyomo_sparsegrid.quadrature.result import Quadrature

_WIDEST = 0.2  # The smoothing's deviation, in those of the inequality.
_LEAST_DEVIATION = 1e-7
_SURE = 1e-4  # Stands for the relative deviation of an inequality that is not random.
FEWEST_SCENARIOS = 32
_FARTHEST = 50  # Scores and shifts, in deviations.
# In deviations. An inequality of data alone, such as 0 <= 0, has no decision to buy it a margin.
_ROOM_IF_SURE = 20.0


def _step(score: Any, standard: Any, width: Any, sqrt: Any = np.sqrt, tanh: Any = np.tanh) -> Any:
    """Rise from 0 to 1 as `score` passes `standard`. A faint, wide part leaves a slope far out."""
    u = score - standard * sqrt(-width * width + 1)  # So that smoothing adds no variance.
    flattened = u / sqrt(u * u + 16)
    return tanh(flattened * (4 * math.pi / 12**0.5) / width) * (0.5 - 1e-5) + flattened * 1e-5 + 0.5


_node_step = partial(_step, sqrt=partial(apply, "sqrt"), tanh=partial(apply, "tanh"))


def _node(helper: Any) -> Node:
    return Node("shared", value=helper)


def is_data(node: Node) -> bool:
    """Whether it reads only parameters, random or not, and fixed first-stage variables."""
    shared = (each.value for each in ordered([node]) if each.op == "shared")
    return not node.local and all(map(is_known, shared))


class _Inequality:
    """One inequality's helpers. `pairs` has those that are defined, each with its integrand.

    The part of g that varies is measured from a fixed centre, in a fixed unit, so that the helpers
    are near one in any model. If no variable changes that part, it needs no more than those two.
    """

    def __init__(
        self, gap: Node, helper: Callable[..., Any], shift: Any, width: Any, side: int
    ) -> None:
        terms = additive_terms(gap)
        self.steady = total(term for term in terms if not term.varies)
        varying = total(term for term in terms if term.varies)
        self._centre, self._unit = helper(0.0, fixed=True), helper(1.0, fixed=True)
        self._room = helper(0.0, fixed=True)
        self._is_data = is_data(gap)

        self._mean = self._deviation = self._floor = None
        self.score = helper(0.0, (-_FARTHEST, _FARTHEST))
        self.pairs: list[tuple[Any, Node]] = []
        centre, unit = _node(self._centre), _node(self._unit)
        reach = _node(self.score) + _node(shift)
        standard = (varying - centre) / unit
        if varying.local or varying.shared:
            self._mean, self._deviation = helper(0.0), helper(1.0, (_LEAST_DEVIATION / 2, None))
            mean, deviation = _node(self._mean), _node(self._deviation)
            spread = ((standard - mean) ** 2 + _LEAST_DEVIATION**2) / deviation
            self.pairs += [(self._mean, standard), (self._deviation, (deviation + spread) * 0.5)]
            standard, reach = (standard - mean) / deviation, mean + deviation * reach
        quantile = helper(0.0, (0 if side <= 0 else None, 0 if side >= 0 else None))
        self.pairs.append((quantile, (self.steady + centre) / unit + reach - _node(self._room)))
        self._standard, self._width = standard, width
        self.step = _node_step(_node(self.score), standard, _node(width))

    def add_floor(self, helper: Callable[..., Any], level: Node) -> None:
        self._floor = helper(0.0, (-_FARTHEST, _FARTHEST))
        floor = _node(self._floor)
        step = _node_step(floor, self._standard, _node(self._width))
        self.pairs.append((self._floor, floor + level - step))
        self.pairs.append((helper(0.0, (0, None)), _node(self.score) - floor))

    def fit(self, gaps: Array, steady: float, weights: Array, floor_level: float) -> bool:
        """Standardise these values of g. Return whether they show its true spread."""
        centre = weights @ gaps - steady
        deviation = math.sqrt(weights @ (gaps - steady - centre) ** 2)
        size = max(abs(centre), abs(steady))
        varies = deviation > 1e-9 * size
        if not varies:  # It may, once its variables move, and too wide a step is the safer start.
            deviation = (size or 1.0) * (1 if self._mean is not None else _SURE)
        self._centre.set_value(float(centre))
        self._unit.set_value(deviation)
        self._room.set_value(_ROOM_IF_SURE * (self._is_data and not varies and gaps.max() <= 0))
        if self._mean is not None and self._deviation is not None:
            self._mean.set_value(0.0)
            self._deviation.set_value(1.0)
        if self._floor is not None:
            standard = self.standardised(gaps, steady)[:, None]
            floor = _smooth_quantile(standard, weights, floor_level, self._width.value)
            self._floor.set_value(floor)
        return bool(varies) or self._mean is None

    def standardised(self, gaps: Array, steady: float) -> Array:
        values = (gaps - steady - self._centre.value) / self._unit.value
        if self._mean is not None and self._deviation is not None:
            values = (values - self._mean.value) / self._deviation.value
        return np.asarray(values)


class Chance:
    """`signs` are those of the statistic's uses, and `levels` the bounds that constraints set.

    `shift`, in deviations, corrects the quantiles.
    """

    def __init__(
        self, template: Template, statistic: Any, signs: Collection[int], levels: Collection[float]
    ) -> None:
        self.template, self.statistic = template, statistic
        self.tail = min((min(level, 1 - level) for level in levels), default=0.05)
        self._aim = float(np.median(list(levels))) if levels else 0.5
        self._floor_share = 1 - self.tail / 4
        self.gaps = [template.scope.read(each) for each in statistic.gaps]
        self.side = 0 if len(signs) > 1 else -next(iter(signs))  # 1 if it is wanted large.
        self.shift, self._level = self._helper(0.0, fixed=True), None
        self._width = self._helper(_WIDEST, fixed=True)
        self._parts = [
            _Inequality(gap, self._helper, self.shift, self._width, self.side) for gap in self.gaps
        ]
        product = reduce(operator.mul, (each.step for each in self._parts))
        last = [(statistic, product)]
        if self.side > 0 and levels and len(self.gaps) > 1:
            self._level = self._helper(0.5, (0, 1))
            last = [(self._level, product), (statistic, _node(self._level))]
            for each in self._parts:
                each.add_floor(self._helper, _node(self._level) * self._floor_share)
        pairs = [*(pair for each in self._parts for pair in each.pairs), *last]
        place = [each.target is statistic for each in template.integrals].index(True)
        template.integrals[place : place + 1] = [Integral(*pair, statistic) for pair in pairs]

    def _helper(self, start: float, bounds: Any = None, fixed: bool = False) -> Any:
        helper = pyo.Var(initialize=start, bounds=bounds)
        helper.construct()
        helper.fixed = fixed
        self.template.helpers.append((helper, self.statistic))
        return helper

    def require_scenarios(self, nodes: Quadrature) -> None:
        if len(nodes) < FEWEST_SCENARIOS:
            raise UnsupportedModelError(
                f"Probability '{self.statistic.name}' has {len(nodes)} scenarios, and its smooth "
                f"form needs {FEWEST_SCENARIOS}. Use more or, for so few outcomes, give each "
                "scenario a binary variable and bound its Expectation."
            )

    def smooth_for(self, nodes: Quadrature) -> None:
        """Smoothing biases the decisions, and too little leaves too few scenarios to steer them."""
        helpers = {id(helper) for helper, _ in self.template.helpers}
        decisions = sum(id(each) not in helpers for each in self.template.symbolic.decided)
        plenty = len(nodes) * self.tail / (128 + 2 * decisions)
        self._width.set_value(min(0.15 / plenty ** (1 / 3), _WIDEST))

    def start(self, nodes: Quadrature, values: Mapping[Variable, Array]) -> None:
        """Set the helpers from the model's present values, and the scenarios' `values`."""
        self.smooth_for(nodes)
        table = np.column_stack(
            scenario_arrays(
                substitute(self.gaps, at_start),
                nodes,
                local=lambda v: values.get(v, v.start or 0.0),
            )
        )
        table, weights = np.nan_to_num(table, nan=0, posinf=0, neginf=0), nodes.weights
        level = self._aim
        varies = [
            each.fit(gaps, steady, weights, level * self._floor_share)
            for each, gaps, steady in zip(self._parts, table.T, self._steady(), strict=True)
        ]
        score = _smooth_quantile(self._scores(table)[0], weights, level, self._width.value)
        for each in self._parts:
            each.score.set_value(score)
        if self._level is not None:
            self._level.set_value(level)
        if all(varies) and self.side:
            self.calibrate(self.smoothed(table, weights), table, weights)

    def _steady(self) -> list[float]:
        nodes = substitute([each.steady for each in self._parts], at_start)
        return [each.value if math.isfinite(each.value) else 0.0 for each in nodes]

    def _scores(self, table: Array) -> tuple[Array, Array]:
        parts = zip(self._parts, table.T, self._steady(), strict=True)
        standard = np.column_stack([each.standardised(gaps, at) for each, gaps, at in parts])
        return standard, np.array([each.score.value for each in self._parts])

    def smoothed(self, table: Array, weights: Array) -> float:
        """Return the value that the solver sees. `table` has the gaps by scenario."""
        standard, scores = self._scores(table)
        return _smooth_share(scores, standard, weights, self._width.value)

    def calibrate(self, level: float, table: Array, weights: Array) -> float:
        """Set the shift so that these scenarios give the probability `level`. Return its change."""
        standard, scores = self._scores(table)
        excess = np.nan_to_num((standard - scores).max(axis=1), nan=np.inf)
        # Where outcomes are discrete, the one on the boundary must fall on the safe side of it.
        shift = weighted_quantile(excess, weights, level - 1e-7 * self.side) + 1e-6 * self.side
        before = self.shift.value
        self.shift.set_value(float(np.clip(shift, -_FARTHEST, _FARTHEST)))
        return float(self.shift.value - before)


def _smooth_share(scores: Any, standard: Array, weights: Array, width: float) -> float:
    return float(weights @ _step(scores, standard, width).prod(axis=1))


def _smooth_quantile(standard: Array, weights: Array, level: float, width: float) -> float:
    """Return the one score for all columns at which the smoothed probability is `level`."""

    def miss(score: float) -> float:
        return _smooth_share(score, standard, weights, width) - level

    low, high = -_FARTHEST, _FARTHEST
    if miss(low) * miss(high) >= 0:
        return low if miss(low) >= 0 else high
    return float(optimize.brentq(miss, low, high))
