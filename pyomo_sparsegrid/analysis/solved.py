"""A working copy of a solved model, whichever way it was solved."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.analysis.held_out import observations
from pyomo_sparsegrid.analysis.working_copy import working_copy
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expansion.plan import Plan, Planner, tree_plan
from pyomo_sparsegrid.modeling.components import StatisticComponent, scenario_set
from pyomo_sparsegrid.modeling.directions import read_over
from pyomo_sparsegrid.modeling.graph import NUMPY, evaluate
from pyomo_sparsegrid.modeling.outline import Outline, read_outline, statistic_components
from pyomo_sparsegrid.modeling.placeholder import Statistic
from pyomo_sparsegrid.modeling.reader import leaves
from pyomo_sparsegrid.modeling.scenarios import ScenarioSet
from pyomo_sparsegrid.modeling.scope import inside
from pyomo_sparsegrid.modeling.statistics import Probability
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.result import Quadrature, equally_likely, store_of, stored
from pyomo_sparsegrid.solvers.backends.outcome import Answer
from pyomo_sparsegrid.solvers.job import Job
from pyomo_sparsegrid.solvers.options import MAX_FIXED, solve_options
from pyomo_sparsegrid.solvers.outcomes import Outcomes
from pyomo_sparsegrid.solvers.refinement.attempts import enumerated
from pyomo_sparsegrid.solvers.refinement.by_stages import Ladder
from pyomo_sparsegrid.solvers.strategies.choice import Route
from pyomo_sparsegrid.solvers.strategies.solution import Solution
from pyomo_sparsegrid.solvers.strategies.strategy import UnsuitedError

_FEW = 256  # Scenarios that show the typical values of a plan that comes without any.


def statistics_of(subject: Any) -> list[Any]:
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


class Solved:
    """`model` is the copy, and `scenarios` follow `outline.templates`. `options` are the solver's.

    Its numbers are in the copy's units. With `any_plan` the model need not be solved. A few
    scenarios then show the typical values, and `data` serves if there is no distribution.
    Use it in a ``with`` statement, which stops its workers.
    """

    def __init__(
        self, model: Any, any_plan: bool = False, data: Any = None, **options: Any
    ) -> None:
        own = solve_options(max_scenarios=MAX_FIXED, **options)
        self.copy = working_copy(model, own, any_plan)
        self.outline = outline = self.copy.outline
        self.model = outline.model
        self.statistics = [s for t in outline.templates for s in t.statistics]
        self.sense = int(outline.objectives[0].sense)
        self._objective = read_over(self.statistics, outline.objectives[0].expr)
        rules = _loaded_rules(outline) if self.copy.solved else _observed_rules(outline, data)
        self.job = Job(outline, own, rules, unit=self.copy.objective)
        if self.copy.solved:
            self._read_scenarios()
            if np.isnan(self.objective):
                raise SparseGridError(f"'{model.name}' has no solution loaded. Solve it first.")
        else:
            try:
                self._try_scenarios(rules)
            except BaseException:
                self.job.close()
                raise

    def _read_scenarios(self) -> None:
        self.scenarios: list[ScenarioSet] = [
            scenario_set(t.components[0]) for t in self.outline.templates
        ]
        try:
            self.values = np.array([each.summarise() for each in self.statistics])
            self.objective = self.objective_at(self.values)
        except ValueError:
            self.objective = np.nan
            return
        for helper, statistic in (pair for t in self.outline.templates for pair in t.helpers):
            if not isinstance(statistic.parent_component(), Probability):
                helper.set_value(np.nan_to_num(statistic.helper_value()))

    def _try_scenarios(self, rules: Sequence[Quadrature | None]) -> None:
        """Load a few scenarios at their initial values. With two stages, then solve them."""
        plans = [
            tree_plan(top.template, iter([rule] if rule else map(_small_rule, top.stages())))
            for top, rule in zip(self.job.planners, rules, strict=True)
        ]
        stages = (each for plan in plans for each in plan.stages())
        values = {
            v: np.full(len(p.quadrature), v.start or 1.0) for p in stages for v in p.template.free
        }
        answer = Answer(TerminationCondition.unknown, "")
        Solution(answer, plans, values).load_scenarios()
        self._read_scenarios()
        for number, plan in enumerate([] if self.outline.is_tree else list(plans)):
            outcomes = Outcomes(
                self.job, self.job.planners[number], self._slopes()[number], {}, self.job.solver
            )
            found, feasible = outcomes.solve(plan.quadrature)
            if len(rows := np.flatnonzero(feasible)):
                weights = plan.quadrature.weights[rows]
                own = stored(
                    store_of(plan.quadrature).take(rows), weights / weights.sum(), "custom"
                )
                plans[number] = Plan(plan.template, own)
                values |= {variable: each[rows] for variable, each in found.items()}
        Solution(answer, plans, values).load_scenarios()
        self._read_scenarios()

    def outcomes(self, number: int) -> Outcomes:
        """Return what solves fresh scenarios of one block."""
        planner, found = self.job.planners[number], self.scenarios[number].variables
        own = (each for each in planner.original.stated.free if each.origin in found)
        starts = {variable: float(np.median(found[variable.origin])) for variable in own}
        return Outcomes(self.job, planner, self.prices[number], starts, self.job.solver)

    def read_again(self) -> None:
        """Call it after fixing variables, which changes the model's structure."""
        self.job.close()
        self.outline = read_outline(self.model)
        self.job = Job(
            self.outline, self.job.options, _loaded_rules(self.outline), unit=self.job.unit
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.job.close()

    def objective_at(self, values: Any) -> float:
        """Return the objective, were the statistics to have these values."""

        def leaf(node: Any) -> Any:
            return values[node.value] if node.op == "random" else pyo.value(node.value)

        with np.errstate(all="ignore"):
            return float(evaluate([self._objective], leaf, NUMPY)[0])

    def solve(self, quadratures: Sequence[Quadrature]) -> Solution:
        job = self.job
        for planner, each in zip(job.planners, quadratures, strict=True):
            for chance in planner.original.chances:
                chance.start(each, {})
        pairs = list(zip(job.planners, quadratures, strict=True))
        if not any(planner.freedom and each.weights.min() < 0 for planner, each in pairs):
            route = Route(job, [len(each) for each in quadratures])
            return route.solve([Plan(planner.template, each) for planner, each in pairs])
        # Decisions meet negative weights only in scenarios that are solved apart, or under KKT.
        if (route := Route(job, None)).strategy.apart:
            with suppress(UnsuitedError):
                return route.solve([Plan(planner.template, each) for planner, each in pairs])
        job = Job(self.outline, replace(job.options, recourse="kkt", workers=1), quadratures)
        return Route(job, None).solve(
            [Plan(p.template, q) for p, q in zip(job.planners, quadratures, strict=True)]
        )

    @cached_property
    def prices(self) -> list[list[float]]:
        """For each block, what one unit of each integral adds to the Lagrangian."""
        recorded = [each.prices for each in self.scenarios if each.prices is not None]
        if [len(each) for each in recorded] == [len(t.integrals) for t in self.outline.templates]:
            return recorded
        items = (item for each in self.outline.constraints for item in leaves(each.expr))
        decides = any(planner.decisions for planner in self.job.planners)
        chances = any(template.chances for template in self.outline.templates)
        if any(isinstance(item, Statistic) for item in items) and (decides or not chances):
            # Only the multipliers say how the constraints trade against the objective.
            solution = self.solve([each.quadrature for each in self.scenarios])
            if solution.prices is not None and (solution.answer.solved or self.copy.solved):
                return solution.prices
            if self.copy.solved and any(planner.has_decisions for planner in self.job.planners):
                raise SparseGridError(
                    "A constraint uses a statistic, so the recourse in a new scenario depends on "
                    "its multiplier, which only the embedded Ipopt reports. Leave out solver=, or "
                    "move the statistic into the objective with a weight."
                )
        return self._slopes()

    def _slopes(self) -> list[list[float]]:
        slopes: Mapping[int, float] = {id(s): self.slope(i) for i, s in enumerate(self.statistics)}
        return [
            [slopes.get(id(i.target), 0.0) for i in t.integrals] for t in self.outline.templates
        ]

    def slope(self, i: int) -> float:
        values, step = (
            np.nan_to_num(self.values, nan=1, posinf=1, neginf=-1),
            np.zeros(len(self.values)),
        )
        step[i] = 1e-5 * max(abs(values[i]), 1e-3)
        change = self.objective_at(values + step) - self.objective_at(values - step)
        return float(self.sense * change / (2 * step[i]))


def _loaded_rules(outline: Outline) -> list[Quadrature | None]:
    return [scenario_set(each.components[0]).quadrature for each in outline.templates]


def _observed_rules(outline: Outline, data: Any) -> list[Quadrature | None]:
    """Where a block has no distribution, some of the data stands for it."""
    return [
        equally_likely(observations(data, [each])[0][:_FEW])
        if each.joint is None and data is not None and not each.later
        else None
        for each in outline.templates
    ]


def _small_rule(planner: Planner) -> Quadrature:
    if planner.in_tree:
        return enumerated(planner) or Ladder(planner).rule(3)
    exact = enumerated(planner) if GridSpec(planner.joint, 1).outcomes <= _FEW else None
    return exact or planner.sample(_FEW)
