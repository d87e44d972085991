"""State a `Probability` smoothly, through quantiles (after Peña-Ordieres, Luedtke and Wächter,
2020).

Each inequality ``g <= 0`` gets its mean m, its deviation s and a score t, with ``m + s t <= 0``.
The probability is that of ``(g - m) / s <= t``, with the step smoothed. The decisions then meet
the step only through the shape of g, so a start at which the probability is zero does no harm.
"""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_sparsegrid.errors import UnsupportedModelError
from pyomo_sparsegrid.modeling.graph import Node, apply, const, substitute
from pyomo_sparsegrid.modeling.scope import Variable
from pyomo_sparsegrid.modeling.template import Integral, Template
from pyomo_sparsegrid.modeling.values import at_start, scenario_arrays
from pyomo_sparsegrid.quadrature.arrays import Array, weighted_quantile
from pyomo_sparsegrid.quadrature.result import Quadrature

_WIDTH = 0.15  # The smoothing's deviation, in those of the inequality.
_SHRINK = math.sqrt(1 - _WIDTH**2)  # So that smoothing adds no variance.
_STEEPNESS = math.pi / math.sqrt(12) / _WIDTH
_LEAST_DEVIATION = 1e-7
_FEWEST_SCENARIOS = 32


def _step(u: Any, sqrt: Callable[[Any], Any], tanh: Callable[[Any], Any]) -> Any:
    """Rise from 0 to 1. The faint, wide part leaves a slope far out."""
    flattened = u / sqrt(u * u + 16)
    return tanh(flattened * (4 * _STEEPNESS)) * (0.5 - 1e-5) + flattened * 1e-5 + 0.5


class Chance:
    """`signs` are those of the statistic's uses. `shift`, in deviations, corrects the quantiles."""

    def __init__(
        self, template: Template, statistic: Any, signs: Collection[int], tail: float
    ) -> None:
        self.template, self.statistic, self.tail = template, statistic, tail
        self.gaps = [template.scope.read(each) for each in statistic.gaps]
        self.side = 0 if len(signs) > 1 else -next(iter(signs))  # 1 if it is wanted large.
        self.shift, product = self._helper(0.0), const(1.0)
        self.shift.fix()
        self._helpers: list[tuple[Any, Any, Any]] = []
        integrals = []
        for gap in self.gaps:
            own = (
                self._helper(0.0),
                self._helper(1.0, (_LEAST_DEVIATION / 2, None)),
                self._helper(0.0, (-50, 50)),
            )
            quantile = self._helper(
                0.0, (0 if self.side <= 0 else None, 0 if self.side >= 0 else None)
            )
            mean, deviation, score, shift = (Node("shared", value=v) for v in (*own, self.shift))
            spread = ((gap - mean) ** 2 + _LEAST_DEVIATION**2) / deviation
            integrands = gap, (deviation + spread) * 0.5, mean + deviation * (score + shift)
            integrals += [
                Integral(*pair, statistic)
                for pair in zip((*own[:2], quantile), integrands, strict=True)
            ]
            distance = score - (gap - mean) / deviation * _SHRINK
            product *= _step(distance, partial(apply, "sqrt"), partial(apply, "tanh"))
            self._helpers.append(own)
        place = [each.target is statistic for each in template.integrals].index(True)
        template.integrals[place : place + 1] = [
            *integrals,
            Integral(statistic, product, statistic),
        ]

    def _helper(self, start: float, bounds: Any = None) -> Any:
        helper = pyo.Var(initialize=start, bounds=bounds)
        helper.construct()
        self.template.helpers.append((helper, self.statistic))
        return helper

    def require_scenarios(self, nodes: Quadrature) -> None:
        if len(nodes) < _FEWEST_SCENARIOS:
            raise UnsupportedModelError(
                f"Probability '{self.statistic.name}' has {len(nodes)} scenarios, and its smooth "
                f"form needs {_FEWEST_SCENARIOS}. Use more or, for so few outcomes, give each "
                "scenario a binary variable and bound its Expectation."
            )

    def start(self, nodes: Quadrature, values: Mapping[Variable, Array]) -> None:
        """Set the helpers from the model's present values, and the scenarios' `values`."""
        table = np.column_stack(
            scenario_arrays(
                substitute(self.gaps, at_start),
                nodes,
                local=lambda v: values.get(v, v.start or 0.0),
            )
        )
        table, weights = np.nan_to_num(table, nan=0, posinf=0, neginf=0), nodes.weights
        means = weights @ table
        deviations = np.sqrt(weights @ (table - means) ** 2)
        varied = deviations > 1e-10 * abs(means) + 10 * _LEAST_DEVIATION
        deviations = np.where(varied, deviations, np.maximum(0.1 * abs(means), 1))
        level = 0.5 if self.side == 0 else 1 - self.tail if self.side > 0 else self.tail
        score = weighted_quantile(((table - means) / deviations).max(axis=1), weights, level)
        for own, *numbers in zip(self._helpers, means.tolist(), deviations.tolist(), strict=True):
            for helper, value in zip(own, (*numbers, float(np.clip(score, -40, 40))), strict=True):
                helper.set_value(value, skip_validation=True)
        if varied.all() and self.side:
            self.calibrate(self.smoothed(table, weights), table, weights)

    def _scores(self, table: Array) -> tuple[Array, Array]:
        means, deviations, scores = np.array([[v.value for v in own] for own in self._helpers]).T
        return (table - means) / deviations, scores

    def smoothed(self, table: Array, weights: Array) -> float:
        """Return the value that the solver sees. `table` has the gaps by scenario."""
        standard, scores = self._scores(table)
        return float(weights @ _step(scores - standard * _SHRINK, np.sqrt, np.tanh).prod(axis=1))

    def calibrate(self, level: float, table: Array, weights: Array) -> float:
        """Set the shift with which `level` is the probability on these scenarios. Return its
        change."""
        standard, scores = self._scores(table)
        excess = np.nan_to_num((standard - scores).max(axis=1), nan=np.inf)
        # Where outcomes are discrete, the one on the boundary must fall on the safe side of it.
        shift = weighted_quantile(excess, weights, level - 1e-7 * self.side) + 1e-6 * self.side
        before = self.shift.value
        self.shift.set_value(float(np.clip(shift, -50, 50)))
        return float(self.shift.value - before)
