"""A working copy of a solved model, whichever way it was solved."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expansion.expander import unexpanded_copy
from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.modeling.components import StatisticComponent, scenario_set
from pyomo_sparsegrid.modeling.directions import read_over
from pyomo_sparsegrid.modeling.graph import NUMPY, evaluate
from pyomo_sparsegrid.modeling.outline import read_outline, statistic_components
from pyomo_sparsegrid.modeling.placeholder import Statistic
from pyomo_sparsegrid.modeling.reader import leaves
from pyomo_sparsegrid.modeling.scenarios import ScenarioSet
from pyomo_sparsegrid.modeling.scope import inside
from pyomo_sparsegrid.modeling.statistics import Probability
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.solvers.job import Job
from pyomo_sparsegrid.solvers.options import MAX_FIXED, solve_options
from pyomo_sparsegrid.solvers.outcomes import Outcomes
from pyomo_sparsegrid.solvers.strategies.choice import Route
from pyomo_sparsegrid.solvers.strategies.solution import Solution
from pyomo_sparsegrid.solvers.strategies.strategy import UnsuitedError


def statistics_of(subject: Any) -> list[Any]:
    """Return the statistics over one block, given one of them or a model with one such block."""
    if isinstance(subject, Statistic | StatisticComponent):
        found = statistic_components(subject.model())
        return [each for each in found if each.block is subject.parent_component().block]
    found = statistic_components(_as_model(subject))
    found = [each for each in found if not any(inside(each, other.block) for other in found)]
    if len({id(each.block) for each in found}) != 1:
        raise SparseGridError(
            f"'{subject.name}' does not have exactly one random block. Give the Expectation "
            "whose scenarios you mean, not the model."
        )
    return found


def _as_model(model: Any) -> Any:
    if not hasattr(model, "component_objects"):
        raise SparseGridError(f"Expected a solved Pyomo model, not {type(model).__name__}.")
    return model


class Solved:
    """`model` is the copy, and `scenarios` follow `outline.templates`. `options` are the solver's.

    Use it in a ``with`` statement, which stops its workers.
    """

    def __init__(self, model: Any, **options: Any) -> None:
        self.memo: dict[Any, Any] = {}
        self.model = unexpanded_copy(_as_model(model), self.memo)
        self.outline = outline = read_outline(self.model)
        if not outline.templates or len(outline.objectives) != 1:
            raise SparseGridError(f"'{model.name}' needs a statistic, and one active objective.")
        self.scenarios: list[ScenarioSet] = [
            scenario_set(t.components[0]) for t in outline.templates
        ]
        self.statistics = [s for t in outline.templates for s in t.statistics]
        self.sense = int(outline.objectives[0].sense)
        self._objective = read_over(self.statistics, outline.objectives[0].expr)
        try:
            self.values = np.array([each.summarise() for each in self.statistics])
            self.objective = self.objective_at(self.values)
        except ValueError:
            self.objective = np.nan
        if np.isnan(self.objective):
            raise SparseGridError(f"'{model.name}' has no solution loaded. Solve it first.")
        own = solve_options(max_scenarios=MAX_FIXED, **options)
        self.job = Job(outline, own, [each.quadrature for each in self.scenarios])
        for helper, statistic in (pair for t in outline.templates for pair in t.helpers):
            if not isinstance(statistic.parent_component(), Probability):
                helper.set_value(statistic.helper_value())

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
        self.job = Job(self.outline, self.job.options, [each.quadrature for each in self.scenarios])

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
            prices = self.solve([each.quadrature for each in self.scenarios]).prices
            if prices is not None:
                return prices
            if any(planner.has_decisions for planner in self.job.planners):
                raise SparseGridError(
                    "A constraint uses a statistic, so the recourse in a new scenario depends on "
                    "its multiplier, which only the embedded Ipopt reports. Leave out solver=, or "
                    "move the statistic into the objective with a weight."
                )
        slopes: Mapping[int, float] = {id(s): self.slope(i) for i, s in enumerate(self.statistics)}
        return [
            [slopes.get(id(i.target), 0.0) for i in t.integrals] for t in self.outline.templates
        ]

    def slope(self, i: int) -> float:
        step = np.zeros(len(self.values))
        step[i] = 1e-5 * (abs(self.values[i]) or 1.0)
        change = self.objective_at(self.values + step) - self.objective_at(self.values - step)
        return float(self.sense * change / (2 * step[i]))
