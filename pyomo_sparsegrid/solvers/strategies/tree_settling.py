"""Settle a tree's open decisions, one stage after another.

With the stages before it fixed, each node minimises its own losses over the tree that follows it,
and none of them may rise. So nothing that an earlier stage reads gets worse.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_sparsegrid.expansion.plan import Plan, Planner
from pyomo_sparsegrid.modeling.components import scenario_set
from pyomo_sparsegrid.modeling.scope import Variable
from pyomo_sparsegrid.modeling.template import Template
from pyomo_sparsegrid.modeling.values import scenario_arrays
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.solvers.compile.all_scenarios import ScenarioCompiler
from pyomo_sparsegrid.solvers.job import Job
from pyomo_sparsegrid.solvers.strategies.extensive_form import ExtensiveForm
from pyomo_sparsegrid.solvers.strategies.losses import ROOM, TINY_WEIGHT, Losses
from pyomo_sparsegrid.solvers.strategies.solution import Solution


def settled_tree(
    job: Job, planner: Planner, plan: Plan, solution: Solution
) -> dict[Variable, Array]:
    """`solution` is loaded, and the model is left with the settled values."""
    stages = list(zip(planner.stages(), plan.stages(), strict=True))
    prices = solution.prices[job.planners.index(planner)] if solution.prices else None
    open_from: set[Planner | None] = set()
    for stage, own in stages:
        losses = Losses(job.outline, own.template, prices if stage is planner else None)
        light = own.quadrature.weights.min() < TINY_WEIGHT
        if stage.outer in open_from or light or not losses.settled_by_prices:
            open_from.add(stage)
        if stage in open_from and losses.count and any(each.decisions for each in stage.stages()):
            job.deadline.check()
            found = _solved(job, _Subtrees(job, stage, plan, solution, losses))
            if found.answer.solved:
                new = {v: found.variables[v] for each in own.stages() for v in each.template.free}
                solution = replace(solution, variables=solution.variables | new)
                solution.load_scenarios()
            else:
                job.warn_once(
                    "Decisions of %s that the objective leaves open are feasible, but may not be "
                    "the best ones: %s.",
                    stage.name,
                    found.answer.message,
                )
    return solution.variables


def _solved(job: Job, form: ExtensiveForm) -> Solution:
    if job.outline.linear:
        return form.by_highs({**job.context.options, **job.time_options("time_limit")}, False)
    found = form.by_ipopt(job.time_options("max_wall_time"), False, 1)
    if found.answer.solved or job.deadline.late():
        return found
    # From a start on its bounds, the adaptive barrier can cycle.
    return form.by_ipopt({"mu_strategy": "monotone", **job.time_options("max_wall_time")}, False, 1)


class _Subtrees(ExtensiveForm):
    """All nodes of one stage, equally weighted, each with the tree that follows it."""

    def __init__(
        self, job: Job, stage: Planner, plan: Plan, solution: Solution, losses: Losses
    ) -> None:
        self._template, self._losses = stage.template, losses
        past: dict[Template, Mapping[Variable, Array]] = {}
        earlier = stage.outer
        while earlier is not None:
            past[earlier.template] = {
                v: solution.variables[v] for v in earlier.template.stated.free
            }
            earlier = earlier.outer
        linear = job.outline.linear
        super().__init__(
            job.outline, [plan], solution.variables, linear=linear, past=past, first_stage=False
        )
        for variable, column in self.compiler.variables:
            if variable.parent_block() is not None:  # The user's, and no helper of ours.
                place = np.searchsorted(self.program.columns, column)
                self.program.lower[place] = self.program.upper[place] = variable.value

    def _stage_added(self, template: Template, block: ScenarioCompiler) -> None:
        if template is not self._template:
            return
        losses, scenarios = self._losses, scenario_set(template.components[0])
        every, assembler = np.arange(len(scenarios)), block.assembler

        def value(variable: Variable) -> Array | float | None:
            return variable.start if variable.fixed else scenarios.variable_values(variable.origin)

        present = scenario_arrays(losses.nodes, scenarios.quadrature, local=value)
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
