"""A working copy of a solved model, whichever way it was solved."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.analysis.held_out import observations
from pyomo_sparsegrid.analysis.working_copy import working_copy
from pyomo_sparsegrid.components.lookup import inside
from pyomo_sparsegrid.components.statistic import (
    StatisticComponent,
    StatisticData,
    scenario_set,
    statistic_components,
)
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expansion.plan import Plan, start_of_helpers, tree_plan
from pyomo_sparsegrid.expansion.planner import Planner
from pyomo_sparsegrid.expressions.graph import NUMPY, evaluate
from pyomo_sparsegrid.expressions.monotonicity import read_over
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.point import LOADED, Point
from pyomo_sparsegrid.expressions.reader import leaves
from pyomo_sparsegrid.expressions.statements import Values
from pyomo_sparsegrid.methods.choice import choose_method, solve_plans
from pyomo_sparsegrid.methods.options import MAX_FIXED, solve_options
from pyomo_sparsegrid.methods.problem import new_problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.grids.smolyak import all_outcomes
from pyomo_sparsegrid.quadrature.result import Quadrature, equally_likely, store_of, stored
from pyomo_sparsegrid.refinement.by_stages import Ladder
from pyomo_sparsegrid.refinement.fresh_scenarios import FreshScenarios
from pyomo_sparsegrid.structure.analysis import read_structure
from pyomo_sparsegrid.structure.scenarios import ScenarioSet
from pyomo_sparsegrid.structure.structure import Structure

_FEW = 256  # Scenarios that show the typical values of a plan that comes without any.
_STEP = 1e-5  # Of a difference quotient: near the cube root of the machine's precision.
_LEAST_SIZE = 1e-3  # In moderate units. A smaller value is stepped as one of this size.


def statistics_of(subject: BlockData | StatisticData) -> list[StatisticData]:
    """Return the statistics over one block, given one of them or a model with one such block."""
    if isinstance(subject, Statistic | StatisticComponent):
        found = statistic_components(subject.model())
        return [each for each in found if each.block is subject.parent_component().block]
    if not hasattr(subject, "component_objects"):
        raise SparseGridError(f"Expected a solved Pyomo model, not {type(subject).__name__}.")
    found = statistic_components(subject)
    found = [each for each in found if not any(inside(each, other.block) for other in found)]
    if len({id(each.block) for each in found}) != 1:
        raise SparseGridError(
            f"'{subject.name}' does not have exactly one random block. Give the Expectation "
            "whose scenarios you mean, not the model."
        )
    return found


class Study:
    """`model` is the copy, and `scenarios` follow `structure.templates`.

    `options` are the solver's.

    Its numbers are in the copy's units. With `any_plan` the model need not be solved. A few
    scenarios then show the typical values, and `data` serves if there is no distribution.
    Use it in a ``with`` statement, which stops its workers.
    """

    def __init__(
        self, model: BlockData, any_plan: bool = False, data: Any = None, **options: Any
    ) -> None:
        own = solve_options(max_scenarios=MAX_FIXED, **options)
        self.copy = working_copy(model, own, any_plan)
        structure = self.copy.structure
        self.structure = structure
        self.model = structure.model
        self.statistics = [s for t in structure.templates for s in t.statistics]
        self.sense = int(structure.objectives[0].sense)
        self._objective = read_over(self.statistics, structure.objectives[0].expr)
        rules = _loaded_rules(structure) if self.copy.solved else _observed_rules(structure, data)
        self.problem = new_problem(structure, own, rules, unit=self.copy.objective)
        if self.copy.solved:
            self._read_scenarios()
            if np.isnan(self.objective):
                raise SparseGridError(f"'{model.name}' has no solution loaded. Solve it first.")
        else:
            try:
                self._try_scenarios(rules)
            except BaseException:
                self.problem.close()
                raise

    def _read_scenarios(self) -> None:
        self.scenarios: list[ScenarioSet] = [
            scenario_set(t.components[0]) for t in self.structure.templates
        ]
        try:
            self.values = np.array([each.summarise() for each in self.statistics])
            self.objective = self.objective_at(self.values)
        except ValueError:
            self.objective = np.nan
            return
        for template, scenarios in zip(self.structure.templates, self.scenarios, strict=True):
            weights = scenarios.quadrature.weights
            point = self.problem.point.moved(
                (helper.item, np.nan_to_num(helper.best(scenarios.losses(statistic), weights)))
                for helper, statistic in template.helpers
                if helper.best is not None
            )
            self.problem = replace(self.problem, point=Point(point.values, LOADED.of))

    def _attach(self, plans: Sequence[Plan], values: Values) -> None:
        solution = Solution(TerminationCondition.unknown, "", plans=plans, variables=values)
        for each in solution.scenario_sets():
            each.attach()
        self._read_scenarios()

    def _try_scenarios(self, rules: Sequence[Quadrature | None]) -> None:
        """Load a few scenarios at their initial values. With two stages, then solve them."""
        plans = [
            tree_plan(top.template, iter([rule] if rule else map(_small_rule, top.stages())))
            for top, rule in zip(self.problem.planners, rules, strict=True)
        ]
        stages = (each for plan in plans for each in plan.stages())
        values = {
            v: np.full(len(p.quadrature), v.start or 1.0) for p in stages for v in p.template.free
        }
        self._attach(plans, values)
        for number, plan in enumerate([] if self.structure.is_tree else list(plans)):
            fresh = FreshScenarios(
                self.problem,
                self.problem.planners[number],
                self._slopes()[number],
                self.problem.solver,
            )
            found, feasible = fresh.solve(plan.quadrature)
            if len(rows := np.flatnonzero(feasible)):
                weights = plan.quadrature.weights[rows]
                own = stored(
                    store_of(plan.quadrature).take(rows), weights / weights.sum(), "custom"
                )
                plans[number] = Plan(plan.template, own)
                values |= {variable: each[rows] for variable, each in found.items()}
        self._attach(plans, values)

    def fresh(self, number: int) -> FreshScenarios:
        """Return what solves fresh scenarios of one block."""
        planner = self.problem.planners[number]
        found = self.scenarios[number].variables
        own = (each for each in planner.original.stated.free if each.origin in found)
        starts = {variable: float(np.median(found[variable.origin])) for variable in own}
        return FreshScenarios(
            replace(self.problem, typical=starts), planner, self.prices[number], self.problem.solver
        )

    def read_again(self) -> None:
        """Call it after fixing variables, which changes the model's structure."""
        self.problem.close()
        self.structure = read_structure(self.model, self.structure.purpose)
        self.problem = new_problem(
            self.structure,
            self.problem.options,
            _loaded_rules(self.structure),
            unit=self.problem.unit,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.problem.close()

    def objective_at(self, values: Any) -> float:
        """Return the objective, were the statistics to have these values."""

        def leaf(node: Any) -> Array | float:
            return values[node.value] if node.op == "random" else pyo.value(node.value)

        with np.errstate(all="ignore"):
            return float(evaluate([self._objective], leaf, NUMPY)[0])

    def solve(self, quadratures: Sequence[Quadrature]) -> Solution:
        problem = self.problem
        plans = [
            Plan(p.template, each) for p, each in zip(problem.planners, quadratures, strict=True)
        ]
        for plan in plans:
            problem = replace(problem, point=start_of_helpers(plan, problem.point, {}))
        pairs = zip(problem.planners, quadratures, strict=True)
        if not any(planner.freedom and each.weights.min() < 0 for planner, each in pairs):
            return solve_plans(problem, choose_method(problem, list(map(len, quadratures))), plans)[
                1
            ]
        # Decisions meet negative weights only in scenarios that are solved separately, or under
        # KKT.
        if (method := choose_method(problem, None)).separately:
            method, solution = solve_plans(problem, method, plans)
            if method.separately:
                return solution
        options = replace(problem.options, recourse="kkt", workers=1)
        problem = replace(new_problem(self.structure, options, quadratures), point=problem.point)
        plans = [
            Plan(p.template, each) for p, each in zip(problem.planners, quadratures, strict=True)
        ]
        return solve_plans(problem, choose_method(problem, None), plans)[1]

    @cached_property
    def prices(self) -> list[list[float]]:
        """For each block, what one unit of each integral adds to the Lagrangian."""
        recorded = [each.prices for each in self.scenarios if each.prices is not None]
        if [len(each) for each in recorded] == [len(t.integrals) for t in self.structure.templates]:
            return recorded
        items = (item for each in self.structure.constraints for item in leaves(each.expr))
        decides = any(planner.decisions for planner in self.problem.planners)
        chances = self.structure.has_calibrations
        if any(isinstance(item, Statistic) for item in items) and (decides or not chances):
            # Only the multipliers say how the constraints trade against the objective.
            solution = self.solve([each.quadrature for each in self.scenarios])
            if solution.prices is not None and (solution.solved or self.copy.solved):
                return solution.prices
            if self.copy.solved and any(planner.has_decisions for planner in self.problem.planners):
                raise SparseGridError(
                    "A constraint uses a statistic, so the recourse in a new scenario depends on "
                    "its multiplier, which only the embedded Ipopt reports. Leave out solver=, or "
                    "move the statistic into the objective with a weight."
                )
        return self._slopes()

    def _slopes(self) -> list[list[float]]:
        slopes: Mapping[int, float] = {id(s): self.slope(i) for i, s in enumerate(self.statistics)}
        return [
            [slopes.get(id(i.target), 0.0) for i in t.integrals] for t in self.structure.templates
        ]

    def slope(self, i: int) -> float:
        values = np.nan_to_num(self.values, nan=1, posinf=1, neginf=-1)
        step = np.zeros(len(self.values))
        step[i] = _STEP * max(abs(values[i]), _LEAST_SIZE)
        change = self.objective_at(values + step) - self.objective_at(values - step)
        return float(self.sense * change / (2 * step[i]))


def _loaded_rules(structure: Structure) -> list[Quadrature | None]:
    return [scenario_set(each.components[0]).quadrature for each in structure.templates]


def _observed_rules(structure: Structure, data: Any) -> list[Quadrature | None]:
    """Where a block has no distribution, some of the data stands for it."""
    return [
        equally_likely(observations(data, [each])[0][:_FEW])
        if each.joint is None and data is not None and not each.later
        else None
        for each in structure.templates
    ]


def _small_rule(planner: Planner) -> Quadrature:
    if planner.in_tree:
        return planner.enumerated or Ladder(planner).rule(3)
    return all_outcomes(planner.joint, _FEW) or planner.sample(_FEW)
