"""Correct each form that only approximates its measure, on far more scenarios than are solved."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.expansion.plan import Plan, start_of_helpers
from pyomo_sparsegrid.expansion.planner import Planner
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.statements import Values, variables_in
from pyomo_sparsegrid.measures.measure import Calibration, Check
from pyomo_sparsegrid.methods.choice import solve_plans
from pyomo_sparsegrid.methods.method import Method
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.quadrature.samplers.importance import Shifted
from pyomo_sparsegrid.refinement.checks import (
    MOST_AIMS,
    aimed,
    check_nodes,
    estimated_share,
    reader,
)
from pyomo_sparsegrid.structure.readout import read_out


@dataclass(frozen=True)
class Calibrated:
    """`method` is the one to go on with, and `error` is the objective's, from the checks' noise.

    `aims` are the problem's own, unless the solution has a rare side that those do not visit.
    """

    method: Method
    solution: Solution
    aims: Mapping[Planner, tuple[Shifted, ...]]
    error: float = 0.0


def calibrated(problem: Problem, method: Method, plans: Sequence[Plan]) -> Calibrated:
    """Solve until the corrections settle, on checks that visit the solution's rare sides."""
    if not problem.structure.has_calibrations:
        return Calibrated(*solve_plans(problem, method, plans), problem.aims)
    found = _first_solution(problem, method, plans)
    if not found.solution.solved:
        return found
    checked = problem if problem.aims else aimed(problem, found.solution)
    is_new = (
        planner not in problem.aims and planner.original.has_steps for planner in checked.aims
    )
    if problem.may_grow and any(is_new):  # These scenarios miss the tail, and others will follow.
        return replace(found, aims=checked.aims, error=math.inf)
    for _ in range(MOST_AIMS):
        found = _settled(checked, found.method, found.solution, plans)
        checked = aimed(checked, found.solution) if found.solution.solved else checked
        if checked.aims is found.aims:
            break
    return found


def _first_solution(problem: Problem, method: Method, plans: Sequence[Plan]) -> Calibrated:
    """A form that is fitted at a poor start can be infeasible where the model is not."""
    problem = _fitted(problem, method, plans)
    found = solve_plans(problem, method, plans)
    if not found[1].solved and (point := _released(problem)) is not problem.point:
        found = solve_plans(replace(problem, point=point), method, plans)
    has_steps = any(planner.original.has_steps for planner in problem.planners)
    if has_steps and found[1].condition == TerminationCondition.infeasible and found[1].values:
        refitted = _fitted(replace(problem, point=found[1].point, near=None), method, plans)
        found = solve_plans(replace(refitted, point=_released(refitted)), method, plans)
    if found[1].solved and problem.near is None:
        found = found[0], _best_of_giving_up(problem, found[0], found[1])
    return Calibrated(*found, problem.aims)


def _best_of_giving_up(problem: Problem, method: Method, solution: Solution) -> Solution:
    """A dike that is not worth building is an optimum of its own, far from the best dike."""
    sense = problem.structure.sense
    for planner in problem.planners:
        for _, calibration in planner.original.calibrations:
            if (point := calibration.given_up(solution.point)) is not None:
                start = replace(problem.starting_at(solution), point=point, near=None)
                other = solve_plans(start, method, solution.plans)[1]
                if other.solved and sense * other.objective < sense * solution.objective:
                    solution = other
    return solution


def _fitted(problem: Problem, method: Method, plans: Sequence[Plan]) -> Problem:
    """Suit the helpers to these scenarios and, unless a solution is near, to the starting point."""
    for planner, plan in _owners(problem, plans):
        point = (
            problem.point if problem.near else _started(problem, planner, plan, method.separately)
        )
        for _, calibration in planner.original.calibrations:
            point = calibration.resized(point, plan.quadrature)
        problem = replace(problem, point=point)
    return problem


def _released(problem: Problem) -> Point:
    point = problem.point
    for planner in problem.planners:
        for _, calibration in planner.original.calibrations:
            point = calibration.released(point) or point
    return point


def _owners(problem: Problem, plans: Sequence[Plan]) -> list[tuple[Planner, Plan]]:
    pairs = zip(problem.planners, plans, strict=True)
    return [(planner, plan) for planner, plan in pairs if planner.original.calibrations]


def _settled(
    problem: Problem, method: Method, solution: Solution, plans: Sequence[Plan]
) -> Calibrated:
    """Correct and solve in turn, on one set of checks."""
    owners = _owners(problem, plans)
    samples = [check_nodes(problem, planner, plan, 0) for planner, plan in owners]
    most = max(each.turns for planner, _ in owners for _, each in planner.original.calibrations)
    for turn in range(most):
        point = solution.point
        error = 0.0
        for (planner, _), own in zip(owners, samples, strict=True):
            point, noise = _corrected(
                problem, planner, own, solution, point, turn, turn == most - 1
            )
            error += noise
        if point is solution.point:
            break
        method, solution = solve_plans(
            replace(problem.starting_at(solution), point=point), method, plans
        )
        if not solution.solved:
            break
    return Calibrated(method, solution, problem.aims, error)


def _corrected(
    problem: Problem,
    planner: Planner,
    samples: Sequence[Quadrature],
    solution: Solution,
    point: Point,
    turn: int,
    is_last: bool,
) -> tuple[Point, float]:
    """Return `point` with one block's corrections, and what the checks' noise costs."""
    template = planner.original
    plan = solution.plans[problem.planners.index(planner)]
    prices = solution.prices and solution.prices[problem.planners.index(planner)]

    def read(calibration: Calibration) -> tuple[Array, float]:
        table = np.vstack(list(map(reader(problem, planner, solution, calibration.gaps), samples)))
        return table, estimated_share(calibration.holds(table), samples)[1]

    error = 0.0
    for statistic, form in template.forms:
        if (calibration := form.calibration) is None:
            continue
        gaps = calibration.gaps
        solved = read_out(template, gaps, solution.variables, plan.quadrature, solution.point)
        check = Check(solved, plan.quadrature.weights, turn, samples, partial(read, calibration))
        moved = calibration.corrected(point, check)
        point = moved or point
        if prices and (moved is None or is_last):
            error += check.noise * form.magnification * abs(prices[template.place(statistic)])
    return point, error


def _started(problem: Problem, planner: Planner, plan: Plan, separately: bool) -> Point:
    """Scenarios that are solved `separately` have their states' true spread from the first step."""
    template = planner.original
    values: Values = {}
    gaps = [gap for _, calibration in template.calibrations for gap in calibration.gaps]
    if separately and variables_in(gaps) and not template.nested:
        stage = problem.subproblem(planner, losses=True)
        found = stage.solve(
            stage.request(problem.point, None, values=True, patient=False), plan.quadrature
        )
        values = stage.by_variable(found.values) if found.feasible.all() else {}
    return start_of_helpers(plan, problem.point, values)
