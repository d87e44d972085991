"""Decide whether a feasible answer is a local minimum, in the first stage and in each scenario."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base.var import VarData
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.certificate.faults import Fault, Kind
from pyomo_sparsegrid.certificate.stationarity import Conditions
from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.expansion.planner import Planner
from pyomo_sparsegrid.methods.choice import solve_plans
from pyomo_sparsegrid.methods.method import Method
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.quadrature.result import part_of
from pyomo_sparsegrid.structure.scope import describe_scenario

# A share of the objective's terms. It is the default solve's own tolerance, and far above what a
# converged solver leaves.
_GAIN = 1e-6
_LEEWAY = 100  # A tolerance applies to each variable, and the gain is over all.
# Where the slope is still this share of the terms, only a huge curvature makes the gain small. That
# may not last, as it does not for a square root beside zero.
_STEEP = 0.1
_MOST_SCENARIOS = 512  # That are solved again, spread over all.
_MOST_DEAR_SCENARIOS = 32  # Where each takes a solver call of its own.


def check_minimum(
    problem: Problem, method: Method, solution: Solution, size: float, sizes: Mapping[int, float]
) -> Fault | None:
    """`size` is that of the objective's terms, and `sizes` are the first stage's, by id."""
    witness = solution.witness
    clear = problem.structure.linear or solution.bound is not None
    moves: list[tuple[VarData, float]] = []
    if witness is not None and len(witness.minimum.z):
        with np.errstate(all="ignore"):
            conditions = Conditions.at(witness, problem.structure.linear)
            gain = conditions.possible_gain()
            if gain > _negligible(problem, size):
                message = f"is not stationary, and a step may gain {gain * problem.unit.size:.2g}"
                return Fault(Kind.NOT_STATIONARY, message)
            is_steep = abs(conditions.gradient).max() > _STEEP * size
            clear = clear or (not is_steep and conditions.curves_upward(size, problem.deadline))
            # Integers switch such costs on and off, and the search has tried both.
            moves = [] if problem.structure.has_integers else conditions.ways_off_cusps(size, sizes)
    if moves and (fault := _beyond_cusps(problem, method, solution, size, moves)):
        return fault
    for planner, plan in zip(problem.planners, solution.plans, strict=True):
        is_apart = method.separately or bool(witness and witness.carried)
        hidden = is_apart or plan.template.primal is not None
        if (
            hidden
            and planner.decisions
            and (fault := _in_scenarios(problem, method, planner, plan, solution, size))
        ):
            return fault
    return None if clear else _by_restarts(problem, method, solution, size)


def _negligible(problem: Problem, size: float) -> float:
    """A user who loosens the solver's tolerances, which are absolute, is held only to those."""
    return max(max(_GAIN, problem.accuracy) * size, _LEEWAY * problem.own_tolerance * max(size, 1))


def _beyond_cusps(
    problem: Problem,
    method: Method,
    solution: Solution,
    size: float,
    moves: Sequence[tuple[VarData, float]],
) -> Fault | None:
    """Solve again from the far side of the steep part, where an interior-point method starts."""
    start = problem.starting_at(solution)
    start = replace(start, point=start.point.moved(moves), near=None)
    _, other = solve_plans(start, method, solution.plans)
    problem.deadline.check()
    gain = problem.structure.sense * (solution.objective - other.objective)
    if not (other.usable and gain > _negligible(problem, size)):
        return None
    message = (
        f"has '{moves[0][0].name}' at the foot of a steep cost, beyond which the objective "
        f"improves by {gain * problem.unit.size:.2g}"
    )
    return Fault(Kind.NOT_A_MINIMUM, message, other)


def _by_restarts(problem: Problem, method: Method, solution: Solution, size: float) -> Fault | None:
    """Where derivatives leave a doubt, solve again from a little way off, on either side."""
    gains = {}
    for nudge in (1, -1):
        nearby = problem.starting_at(solution).nudged(nudge)
        start = ComponentMap((each, nearby.point.of(each)) for each in solution.values)
        _, other = solve_plans(nearby, method, solution.plans)
        gain = problem.structure.sense * (solution.objective - other.objective)
        if other.condition == TerminationCondition.unbounded:
            # That solve has no point to go on from, but its start leads the same way again.
            gains[nudge] = (
                math.inf,
                replace(solution, values=start),
            )
        elif other.usable and gain > _negligible(problem, size):
            gains[nudge] = gain, other

    problem.deadline.check()
    if not gains:
        return None
    nudge = max(gains, key=lambda each: gains[each][0])
    gain = gains[nudge][0] * problem.unit.size
    amount = f"by {gain:.2g}" if math.isfinite(gain) else "without bound"
    message = f"is no minimum, since from a point nearby the objective improves {amount}"

    return Fault(Kind.NOT_A_MINIMUM, message, gains[nudge][1], nudge)


def _in_scenarios(
    problem: Problem, method: Method, planner: Planner, plan: Plan, solution: Solution, size: float
) -> Fault | None:
    """Solve scenarios again with the curvature tested in all their directions, not in a few."""
    if not problem.has_engine(planner) or solution.prices is None:
        return None
    stage = problem.subproblem(planner, method.separately)
    prices = solution.prices[problem.planners.index(planner)]
    if stage.is_linear:
        return None
    most = _MOST_DEAR_SCENARIOS if stage.is_dear else _MOST_SCENARIOS
    rows = np.arange(0, len(plan.quadrature), 1 + len(plan.quadrature) // most)
    if solution.witness is not None:  # Those in the witness have been tested with it.
        rows = np.setdiff1d(rows, solution.witness.carried.get(plan.template.with_losses, []))
    if not len(rows):
        return None
    nodes = part_of(plan.quadrature, rows)
    request = stage.request(solution.point, prices, thorough=True, values=True)
    table = np.column_stack([solution.variables[each][rows] for each in stage.symbolic.free])
    found = stage.solve(request, nodes)
    costs = [
        stage.engine.costs(request, stage.table(nodes), each) for each in (table, found.values)
    ]
    gains = np.where(found.feasible, np.nan_to_num(costs[0] - costs[1]), 0)
    barrier = (
        2
        * problem.options.barrier
        * len(stage.symbolic.sides[0])
        * (plan.template.primal is not None)
    )
    k = int(gains.argmax())
    if gains[k] <= _GAIN * max(size, abs(costs[0][k])) + barrier:
        return None
    scenario = describe_scenario(planner.original.scope, plan.quadrature, int(rows[k]), 0)
    return Fault(
        Kind.NOT_A_MINIMUM, f"has recourse that is no minimum, in {scenario} of {planner.name}"
    )
