"""The conditional value at risk: the mean of the worst ``1 - alpha`` of the losses."""

from dataclasses import dataclass

import numpy as np

from pyomo_sparsegrid.expressions.graph import const
from pyomo_sparsegrid.expressions.statements import Row, Variable
from pyomo_sparsegrid.measures.measure import Excess, Form, Measure, Site
from pyomo_sparsegrid.quadrature.arrays import Array, weighted_quantile


@dataclass(frozen=True)
class TailMean(Measure):
    alpha: float
    is_minimum = True

    @property
    def tail(self) -> float:
        return 1 - self.alpha

    def weights(self, losses: Array, probabilities: Array) -> Array:
        order = np.argsort(-losses, kind="stable")
        masses = probabilities[order] / self.tail
        weights = np.empty(len(losses))
        weights[order] = np.clip(1 - (np.cumsum(masses) - masses), 0, masses)
        return weights

    def value_at_risk(self, losses: Array, probabilities: Array) -> float:
        return weighted_quantile(losses, probabilities, self.alpha)

    def value(self, losses: Array, probabilities: Array) -> float:
        # Unlike `weights`, this also holds for a grid's signed weights.
        threshold = self.value_at_risk(losses, probabilities)
        return float(threshold + probabilities @ np.maximum(losses - threshold, 0) / self.tail)

    def form(self, site: Site) -> Form:
        """It is the least ``t + E max(f - t, 0) / (1 - alpha)`` (Rockafellar and Uryasev, 2000)."""
        name = site.statistic.name
        threshold = site.helper(self.value_at_risk)
        variable = Variable(f"{name}.excess", lower=const(0.0), start=0.0)
        amount = site.in_units(variable.node)
        gap = site.loss - threshold.node
        row = Row(f"{name}.tail", None, gap - amount, const(0), added=True)
        return Form(
            threshold.node + amount * (1 / self.tail),
            [threshold],
            variables=[variable],
            rows=[row],
            excess=Excess(variable, row, gap, threshold, 1 / self.tail),
        )
