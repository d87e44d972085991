"""Settle the decisions that the objective leaves open.

Under a CVaR, at a tiny weight or under a slack constraint, a solver may leave any feasible value in
a scenario. With the first stage fixed, each scenario then minimises the losses that the block's
statistics state, and none of them may rise.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_sparsegrid.backends.deadline import OutOfTimeError
from pyomo_sparsegrid.expansion.planner import Planner
from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic
from pyomo_sparsegrid.expressions.graph import Node
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.statements import Row, Values, Variable
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.nodes import Table
from pyomo_sparsegrid.quadrature.result import Quadrature, part_of, store_of, stored
from pyomo_sparsegrid.settling.trees import settled_tree
from pyomo_sparsegrid.structure.losses import TINY_WEIGHT, Losses
from pyomo_sparsegrid.structure.open_decisions import (
    warn_of_open_decisions,
    warn_of_unsettled,
)
from pyomo_sparsegrid.structure.readout import read_out
from pyomo_sparsegrid.subproblems.engine import Responses
from pyomo_sparsegrid.subproblems.subproblem import Subproblem

_SOLVER_NOISE = 1e-7  # By which share a settled loss may exceed the one that was solved for.
_LEAST_SLACK = 1e-10  # In scaled units, for a loss that is zero in every scenario.
_ROOM = 0.01  # Of the slack. A cap with no room at all would leave a solver no interior.


def settled(problem: Problem, solution: Solution) -> Solution:
    variables = dict(solution.variables)
    for i, (planner, plan) in enumerate(zip(problem.planners, solution.plans, strict=True)):
        if planner.later and problem.needs_its_solver:
            for stage, own in zip(planner.stages(), plan.stages(), strict=True):
                if stage.decisions:
                    warn_of_unsettled(
                        problem.structure, own.template, stage.decisions, own.quadrature.weights
                    )
        elif planner.later:
            with suppress(OutOfTimeError):
                variables = settled_tree(
                    problem, planner, plan, replace(solution, variables=variables)
                )

        elif planner.decisions:
            warn_of_open_decisions(problem.structure, planner.original, planner.decisions)
            losses = Losses(
                problem.structure, planner.original, solution.prices[i] if solution.prices else None
            )
            light = abs(plan.quadrature.weights) < TINY_WEIGHT
            light &= plan.quadrature.weights.min() >= 0
            rows = np.flatnonzero(light | (not losses.settled_by_prices))
            if losses.count and len(rows) and not planner.original.ordered_sets:
                with suppress(OutOfTimeError):
                    variables |= _settle(
                        problem,
                        planner,
                        losses,
                        plan.quadrature,
                        solution.point,
                        variables,
                        rows,
                        light[rows],
                    )
    return replace(solution, variables=variables)


def _settle(
    problem: Problem,
    planner: Planner,
    losses: Losses,
    quadrature: Quadrature,
    point: Point,
    values: Values,
    rows: Array,
    light: Array,
) -> dict[Variable, Array]:
    template = planner.original.stated
    nodes = part_of(quadrature, rows)
    table = np.column_stack([values[variable] for variable in template.free])
    before = read_out(
        template, losses.nodes, dict(zip(template.free, table[rows].T, strict=True)), nodes, point
    )
    slack = _SOLVER_NOISE * np.maximum(abs(before), abs(before).mean(axis=0)) + _LEAST_SLACK

    def solve(constraints: Sequence[Row], own: Quadrature, typical: Array) -> Responses:
        symbolic = Symbolic(template.variables, constraints, losses.nodes)
        stage = Subproblem(
            symbolic, True, typical, problem.context, range(losses.count), problem.solver
        )
        stage.start_from(stage.by_variable(np.median(table, axis=0)))
        return stage.solve(stage.request(point, losses.weights, values=True), own)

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
        present = before + _ROOM * slack * (np.arange(len(limits)) < losses.count)
        wider = np.hstack([store_of(nodes).dense(rest), present[rest]])
        found = solve(
            [*template.rows, *caps], stored(Table(wider), np.ones(len(rest)), ""), wider[0]
        )
        table[rows[rest[found.feasible]]] = found.values[found.feasible]
    return dict(zip(template.free, table.T, strict=True))
