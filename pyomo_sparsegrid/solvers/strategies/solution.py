"""A solved set of plans, apart from the model until it is loaded."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo.common.collections import ComponentMap

from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.modeling.scenarios import ScenarioSet
from pyomo_sparsegrid.modeling.scope import Variable
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.solvers.compile.model import Answer


@dataclass
class Solution:
    """`variables` has the scenario variables' values, and `prices` each plan's integrals' worth.

    `resistance` has the bound multiplier of each first-stage variable, by id.
    """

    answer: Answer
    plans: Sequence[Plan]
    variables: dict[Variable, Array] = field(default_factory=dict)
    prices: list[list[float]] | None = None
    resistance: dict[int, float] = field(default_factory=dict)

    @property
    def scenarios(self) -> int:
        return sum(len(plan.quadrature) for plan in self.plans)

    def load(self, model: Any) -> None:
        self.answer.load(model)
        for i, plan in enumerate(self.plans):
            template = plan.template
            own = ComponentMap(
                (v.origin, self.variables[v]) for v in template.free if v.origin is not None
            )
            scenarios = ScenarioSet(
                template.block, template.parameters, template.first_stage, plan.quadrature, own
            )
            scenarios.prices = None if self.prices is None else self.prices[i]
            for component in template.components:
                component._scenario_set = scenarios
