"""Solve the scenarios of a block with a `CVaR` for their losses, which are smooth.

An excess over the threshold is then a formula, and no decision for the engine.
"""

from typing import Any

import numpy as np

from pyomo_sparsegrid.modeling.template import Template
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.solvers.scenarios.engine import Request, Responses
from pyomo_sparsegrid.solvers.scenarios.second_stage import SecondStage


class LossStage(SecondStage):
    """Takes a template `with_losses`. Any decisions must serve one loss, if a `CVaR` is in use.

    `batches` gives the losses, and `solve` the block's own integrands, at the model's thresholds.
    """

    def __init__(self, template: Template, *arguments: Any) -> None:
        super().__init__(template.symbolic, *arguments)
        self._template, self._levels = template, template.tail_levels
        self._used = [i for i in self._levels if i in self._priced]

    def request(self, prices: Any, decided: Array | None = None, **wanted: Any) -> Request:
        if self.decisions and self._used:
            prices = np.eye(len(self.symbolic.outputs))[self._used[0]]
        return super().request(prices, decided, **wanted)

    def solve(self, request: Request, nodes: Quadrature) -> Responses:
        found = super().solve(request, nodes)
        thresholds = {id(statistic): helper.value for helper, statistic in self._template.helpers}
        for i, alpha in self._levels.items():
            threshold = thresholds[id(self._template.integrals[i].statistic)]
            gaps = found.outputs[:, i] - threshold
            found.outputs[:, i] = threshold + np.maximum(gaps, 0) / (1 - alpha)
            if request.margins:
                found.switches = np.column_stack([found.switches, gaps])
        return found
