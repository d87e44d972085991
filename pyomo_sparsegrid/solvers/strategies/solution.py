"""A solved set of plans, apart from the model until it is loaded."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.modeling.scenarios import ScenarioSet
from pyomo_sparsegrid.modeling.scope import Variable
from pyomo_sparsegrid.modeling.template import Template
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.solvers.backends.outcome import Answer, Outcome
from pyomo_sparsegrid.solvers.compile.program import Program


@dataclass(frozen=True)
class Witness:
    """The last `program` that a method solved, for the certificate to test its `outcome` on.

    `first_stage` has the columns of the user's first-stage variables.
    """

    program: Program
    outcome: Outcome
    first_stage: Array


@dataclass
class Solution:
    """`variables` has the scenario variables' values, and `prices` each plan's integrals' worth.

    `resistance` has the bound multiplier of each first-stage variable, by id. If the model is
    infeasible, `suspects` may list scenarios that are enough to make it so.
    """

    answer: Answer
    plans: Sequence[Plan]
    variables: dict[Variable, Array] = field(default_factory=dict)
    prices: list[list[float]] | None = None
    resistance: dict[int, float] = field(default_factory=dict)
    suspects: dict[Template, list[int]] = field(default_factory=dict)
    reported: Any = field(default_factory=ComponentMap)  # Probabilities, with their errors.
    witness: Witness | None = None

    @property
    def scenarios(self) -> int:
        return sum(len(each.quadrature) for each in self.stages if not each.later)

    @property
    def stages(self) -> list[Plan]:
        return [each for plan in self.plans for each in plan.stages()]

    def typical_values(self) -> dict[Variable, float]:
        """Return each variable's median over the scenarios, or over many of them."""
        typical: dict[Variable, float] = {}
        for plan in (plan for plan in self.stages if plan.template.free):
            stride = 1 + len(plan.quadrature) // 1000
            table = [self.variables[each][::stride] for each in plan.template.free]
            typical.update(zip(plan.template.free, np.median(table, axis=1).tolist(), strict=True))
        return typical

    def load(self, model: Any) -> None:
        self.answer.load(model)
        self.load_scenarios()
        for helper, statistic in (pair for plan in self.plans for pair in plan.template.helpers):
            if helper not in self.answer.values and not helper.fixed:
                helper.set_value(statistic.helper_value())

    def load_scenarios(self) -> None:
        for scenarios in self.scenario_sets():
            scenarios.attach()

    def scenario_sets(self) -> list[ScenarioSet]:
        sets = [self._scenario_set(plan) for plan in self.plans]
        for i, scenarios in enumerate(sets):
            scenarios.prices = None if self.prices is None else self.prices[i]
            scenarios.reported = self.reported
        return sets

    def _scenario_set(self, plan: Plan) -> ScenarioSet:
        template, later = plan.template, [self._scenario_set(each) for each in plan.later]
        own = ComponentMap(
            (v.origin, self.variables[v]) for v in template.free if v.origin is not None
        )
        return ScenarioSet(template.scope.layout, plan.quadrature, plan.branches, own, later)
