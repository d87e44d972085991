"""A solved set of plans, apart from the model until it is loaded."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base.var import VarData
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.branch_and_bound import Closed
from pyomo_sparsegrid.components.statistic import StatisticData
from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.expressions.point import LOADED, Point
from pyomo_sparsegrid.expressions.statements import Values, Variable
from pyomo_sparsegrid.programs.program import Program
from pyomo_sparsegrid.programs.solution import ModelSolution, ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.structure.scenarios import ScenarioSet
from pyomo_sparsegrid.structure.template import Template


@dataclass(frozen=True)
class Witness:
    """The last `program` that a method solved, for the certificate to test its `minimum` on.

    `first_stage` has the user's first-stage variables, by their columns. Of a block that is solved
    apart, the program has the scenarios in `carried`, with their costs. If it `is_rough`, its
    curvature in the first stage is only a guide for steps, and proves nothing.
    """

    program: Program
    minimum: ProgramSolution
    first_stage: Mapping[int, VarData]
    carried: Mapping[Template, Array] = field(default_factory=dict)
    is_rough: bool = False


@dataclass(frozen=True)
class Solution(ModelSolution):
    """`variables` has the scenario variables' values, and `prices` each plan's integrals' worth.

    `origin` is the point that the method started from, which has the fixed helpers. `resistance`
    has the bound multiplier of each first-stage variable, by id. If the model is infeasible,
    `suspects` may list scenarios that are enough to make it so. `reported` has values and errors
    from fresh samples, by statistic, and `losses` take the place of the forms' own.
    `at_start` is the objective at the first stage that the method
    started from, if it was feasible and the method knows. `branches` are where a search over
    a nonlinear model's integers ended, and with `relaxation_fails` that was at once.
    """

    plans: Sequence[Plan] = ()
    origin: Point = field(default_factory=Point)
    variables: Values = field(default_factory=dict)
    prices: list[list[float]] | None = None
    resistance: Mapping[int, float] = field(default_factory=dict)
    suspects: Mapping[Template, list[int]] = field(default_factory=dict)
    reported: ComponentMap = field(default_factory=ComponentMap)
    losses: ComponentMap = field(default_factory=ComponentMap)
    witness: Witness | None = None
    at_start: float | None = None
    branches: tuple[Closed, ...] = ()
    relaxation_fails: bool = False

    @cached_property
    def point(self) -> Point:
        """The first stage, with the statistics' values on these scenarios."""
        return Point(self.origin.moved(self.values.items()).values, self._summary)

    def _summary(self, statistic: StatisticData) -> float:
        block = statistic.parent_component().block
        own = (each for each in self.scenario_sets(self.point) if each.layout.block is block)
        return next(own).summary(statistic)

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

    def scenario_sets(self, point: Point = LOADED) -> list[ScenarioSet]:
        """Return each plan's scenarios, which read the first stage at `point`."""

        def build(plan: Plan, prices: list[float] | None) -> ScenarioSet:
            template = plan.template
            free = (each for each in template.free if each.origin is not None)
            return ScenarioSet(
                template.scope.layout,
                plan.quadrature,
                plan.branches,
                ComponentMap((each.origin, self.variables[each]) for each in free),
                [build(each, None) for each in plan.later],
                prices=prices,
                reported=self.reported,
                own_losses=ComponentMap([*template.own_losses.items(), *self.losses.items()]),
                point=point,
            )

        return list(map(build, self.plans, self.prices or itertools.repeat(None)))


def out_of_time(plans: Sequence[Plan] = ()) -> Solution:
    return Solution(TerminationCondition.maxTimeLimit, "The time limit is reached", plans=plans)
