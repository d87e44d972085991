"""Settle the decisions that the objective leaves open.

Under a CVaR, at a tiny weight or under a slack constraint, a solver may leave any feasible value in
a scenario. With the first stage fixed, each scenario then minimises the losses that the block's
statistics state, and none of them may rise.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_sparsegrid.expansion.plan import Planner
from pyomo_sparsegrid.modeling.graph import Node
from pyomo_sparsegrid.modeling.open_decisions import (
    warn_of_open_decisions,
    warn_of_unsettled,
)
from pyomo_sparsegrid.modeling.scope import Row, Variable
from pyomo_sparsegrid.modeling.symbolic import Symbolic
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.nodes import Table
from pyomo_sparsegrid.quadrature.result import Quadrature, part_of, store_of, stored
from pyomo_sparsegrid.solvers.deadline import OutOfTimeError
from pyomo_sparsegrid.solvers.job import Job
from pyomo_sparsegrid.solvers.scenarios.engine import Responses
from pyomo_sparsegrid.solvers.scenarios.readout import Values, read_out
from pyomo_sparsegrid.solvers.scenarios.second_stage import SecondStage
from pyomo_sparsegrid.solvers.strategies.losses import TINY_WEIGHT, Losses
from pyomo_sparsegrid.solvers.strategies.solution import Solution
from pyomo_sparsegrid.solvers.strategies.tree_settling import settled_tree


def settled(job: Job, solution: Solution) -> Solution:
    variables = dict(solution.variables)
    for i, (planner, plan) in enumerate(zip(job.planners, solution.plans, strict=True)):
        if planner.later and job.needs_its_solver:
            for stage, own in zip(planner.stages(), plan.stages(), strict=True):
                if stage.decisions:
                    warn_of_unsettled(
                        job.outline, own.template, stage.decisions, own.quadrature.weights
                    )
        elif planner.later:
            with suppress(OutOfTimeError):
                variables = settled_tree(job, planner, plan, replace(solution, variables=variables))

        elif planner.decisions:
            warn_of_open_decisions(job.outline, planner.original, planner.decisions)
            losses = Losses(
                job.outline, planner.original, solution.prices[i] if solution.prices else None
            )
            light = abs(plan.quadrature.weights) < TINY_WEIGHT
            light &= plan.quadrature.weights > 0 if plan.quadrature.weights.min() >= 0 else False
            rows = np.flatnonzero(light | (not losses.settled_by_prices))
            if losses.count and len(rows) and not planner.original.ordered_sets:
                with suppress(OutOfTimeError):
                    variables |= _settle(
                        job, planner, losses, plan.quadrature, variables, rows, light[rows]
                    )
    return replace(solution, variables=variables)


def _settle(
    job: Job,
    planner: Planner,
    losses: Losses,
    quadrature: Quadrature,
    values: Values,
    rows: Array,
    light: Array,
) -> dict[Variable, Array]:
    template, nodes = planner.original.stated, part_of(quadrature, rows)
    table = np.column_stack([values[variable] for variable in template.free])
    before = read_out(
        template, losses.nodes, dict(zip(template.free, table[rows].T, strict=True)), nodes
    )
    slack = 1e-7 * np.maximum(abs(before), abs(before).mean(axis=0)) + 1e-10

    def solve(constraints: Sequence[Row], own: Quadrature, typical: Array) -> Responses:
        symbolic = Symbolic(template.variables, constraints, losses.nodes)
        stage = SecondStage(symbolic, True, typical, job.context, range(losses.count), job.solver)
        stage.start_from(stage.by_variable(np.median(table, axis=0)))
        return stage.solve(stage.request(losses.weights, values=True), own)

    found = solve(template.rows, nodes, planner.typical)
    change = found.outputs - before
    change[:, losses.count :] = abs(change[:, losses.count :])
    better = found.feasible & (
        (change <= slack).all(axis=1) | light & (change @ losses.weights <= 0)
    )
    table[rows[better]] = found.values[better]
    if len(rest := np.flatnonzero(~better)) and len(losses.nodes) > 1:
        # Each scenario's present losses become further parameters, which bound them.
        limits = [Node("random", value=nodes.dimension + j) for j in range(len(losses.nodes))]
        caps = [
            Row("loss", None if j < losses.count else limit, node, limit)
            for j, (node, limit) in enumerate(zip(losses.nodes, limits, strict=True))
        ]
        present = before + 0.01 * slack * (np.arange(len(limits)) < losses.count)
        wider = np.hstack([store_of(nodes).dense(rest), present[rest]])
        found = solve(
            [*template.rows, *caps], stored(Table(wider), np.ones(len(rest)), ""), wider[0]
        )
        table[rows[rest[found.feasible]]] = found.values[found.feasible]
    return dict(zip(template.free, table.T, strict=True))
