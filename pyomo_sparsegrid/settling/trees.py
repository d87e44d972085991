"""Settle a tree's open decisions, one stage after another.

With the stages before it fixed, each node minimises its own losses over the tree that follows it,
and none of them may rise. So nothing that an earlier stage reads gets worse.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.expansion.planner import Planner
from pyomo_sparsegrid.expressions.statements import Variable
from pyomo_sparsegrid.expressions.values import scenario_arrays
from pyomo_sparsegrid.methods.extensive_form.program import ExtensiveForm
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.programs.all_scenarios import ScenarioCompiler
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.structure.losses import ROOM, TINY_WEIGHT, Losses
from pyomo_sparsegrid.structure.template import Template

logger = logging.getLogger("pyomo_sparsegrid")


def settled_tree(
    problem: Problem, planner: Planner, plan: Plan, solution: Solution
) -> dict[Variable, Array]:
    stages = list(zip(planner.stages(), plan.stages(), strict=True))
    prices = solution.prices[problem.planners.index(planner)] if solution.prices else None
    open_from: set[Planner | None] = set()
    for stage, own in stages:
        losses = Losses(problem.structure, own.template, prices if stage is planner else None)
        light = own.quadrature.weights.min() < TINY_WEIGHT
        if stage.outer in open_from or light or not losses.settled_by_prices:
            open_from.add(stage)
        if stage in open_from and losses.count and any(each.decisions for each in stage.stages()):
            problem.deadline.check()
            found = _solved(problem, _Subtrees(problem, stage, plan, solution, losses))
            if found.solved:
                new = {v: found.variables[v] for each in own.stages() for v in each.template.free}
                solution = replace(solution, variables={**solution.variables, **new})
            else:
                logger.warning(
                    "Decisions of %s that the objective leaves open are feasible, but may not be "
                    "the best ones: %s.",
                    stage.name,
                    found.message,
                )
    return dict(solution.variables)


def _solved(problem: Problem, form: ExtensiveForm) -> Solution:
    if problem.structure.linear:
        return form.by_highs(
            {**problem.context.options, **problem.time_options("time_limit")}, False
        )
    found = form.by_ipopt(problem.time_options("max_wall_time"), False, 1)
    if found.solved or problem.deadline.late():
        return found
    # From a start on its bounds, the adaptive barrier can cycle.
    return form.by_ipopt(
        {"mu_strategy": "monotone", **problem.time_options("max_wall_time")}, False, 1
    )


class _Subtrees(ExtensiveForm):
    """All nodes of one stage, equally weighted, each with the tree that follows it."""

    def __init__(
        self, problem: Problem, stage: Planner, plan: Plan, solution: Solution, losses: Losses
    ) -> None:
        self._template = stage.template
        self._losses = losses
        stages = (each for top in solution.scenario_sets(solution.point) for each in top.stages())
        self._scenarios = next(
            each for each in stages if each.layout is stage.template.scope.layout
        )
        past: dict[Template, Mapping[Variable, Array]] = {}
        earlier = stage.outer
        while earlier is not None:
            past[earlier.template] = {
                v: solution.variables[v] for v in earlier.template.stated.free
            }
            earlier = earlier.outer
        linear = problem.structure.linear
        super().__init__(
            problem.structure,
            [plan],
            solution.point,
            solution.variables,
            linear=linear,
            past=past,
            first_stage=False,
        )
        for variable, column in self.compiler.variables:
            if variable.parent_block() is not None:  # The user's, and no helper of ours.
                place = np.searchsorted(self.program.columns, column)
                self.program.lower[place] = solution.point.of(variable)
                self.program.upper[place] = self.program.lower[place]

    def _stage_added(self, template: Template, block: ScenarioCompiler) -> None:
        if template is not self._template:
            return
        losses = self._losses
        scenarios = self._scenarios
        every = np.arange(len(scenarios))
        assembler = block.assembler

        def value(variable: Variable) -> Array | float | None:
            return variable.start if variable.fixed else scenarios.variable_values(variable.origin)

        present = scenario_arrays(
            losses.nodes, scenarios.quadrature, local=value, point=scenarios.point
        )
        for j, (node, limit) in enumerate(zip(losses.nodes, present, strict=True)):
            compact = [template.compactor.compact(node)]
            if j < losses.count:
                weights = np.full(len(every), losses.weights[j])
                block.add_terms(compact, every, sparse.csr_array((weights, (0 * every, every))))
            if len(losses.nodes) > 1:
                room = ROOM * np.maximum(abs(limit), 1)
                lower = -np.inf if j < losses.count else limit - room
                rows = assembler.rows.extend(len(every), lower, limit + room)
                block.add_terms(
                    compact, every, sparse.csr_array((np.ones(len(every)), (rows, every)))
                )
