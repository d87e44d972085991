"""Decide whether a feasible answer is a local minimum, in the first stage and in each scenario."""

import copy
import math
from dataclasses import replace

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.certificate.faults import Fault, Kind
from pyomo_sparsegrid.certificate.stationarity import Conditions
from pyomo_sparsegrid.expansion.plan import Plan, Planner
from pyomo_sparsegrid.modeling.values import describe_scenario
from pyomo_sparsegrid.quadrature.result import part_of
from pyomo_sparsegrid.solvers.job import Job
from pyomo_sparsegrid.solvers.strategies.choice import Route
from pyomo_sparsegrid.solvers.strategies.solution import Solution
from pyomo_sparsegrid.solvers.strategies.strategy import UnsuitedError

# A share of the objective's terms. It is the default solve's own tolerance, and far above what a
# converged solver leaves.
_GAIN = 1e-6
_LEEWAY = 100  # A tolerance applies to each variable, and the gain is over all.
_MOST_SCENARIOS = 512  # That are solved again, spread over all.


def check_minimum(job: Job, route: Route, solution: Solution, size: float) -> Fault | None:
    """`solution` is loaded, and `size` is that of the objective's terms."""
    witness, clear = solution.witness, job.outline.linear or solution.answer.bound is not None
    if witness is not None and len(witness.outcome.z):
        with np.errstate(all="ignore"):
            conditions = Conditions.at(witness)
            gain = conditions.possible_gain()
            if gain > _negligible(job, size):
                message = f"is not stationary, and a step may gain {gain * job.unit.size:.2g}"
                return Fault(Kind.NOT_STATIONARY, message)
            clear = clear or conditions.curves_upward(size, job.deadline)
    for planner, plan in zip(job.planners, solution.plans, strict=True):
        hidden = route.strategy.apart or plan.template.primal is not None
        if (
            hidden
            and planner.decisions
            and (fault := _in_scenarios(job, planner, plan, solution, size))
        ):
            return fault
    return None if clear else _by_restarts(job, route, solution, size)


def _negligible(job: Job, size: float) -> float:
    """A user who loosens the solver's tolerances, which are absolute, is held only to those."""
    return max(_GAIN * size, _LEEWAY * job.own_tolerance * max(size, 1))


def _by_restarts(job: Job, route: Route, solution: Solution, size: float) -> Fault | None:
    """Where derivatives leave a doubt, solve again from a little way off, on either side."""
    gains = {}
    for nudge in (1, -1):
        job.load(solution)
        with job.nudged(nudge):
            start = ComponentMap((each, each.value) for each in solution.answer.values)
            try:
                other = copy.copy(route).solve(solution.plans)  # Its fallback is not the answer's.
            except UnsuitedError:
                continue
        gain = job.outline.sense * (solution.answer.objective - other.answer.objective)
        if other.answer.condition == TerminationCondition.unbounded:
            # That solve has no point to go on from, but its start leads the same way again.
            gains[nudge] = (
                math.inf,
                replace(solution, answer=replace(solution.answer, values=start)),
            )
        elif other.answer.usable and gain > _negligible(job, size):
            gains[nudge] = gain, other

    job.load(solution)
    job.deadline.check()
    if not gains:
        return None
    nudge = max(gains, key=lambda each: gains[each][0])
    gain = gains[nudge][0] * job.unit.size
    amount = f"by {gain:.2g}" if math.isfinite(gain) else "without bound"
    message = f"is no minimum, since from a point nearby the objective improves {amount}"

    return Fault(Kind.NOT_A_MINIMUM, message, gains[nudge][1], nudge)


def _in_scenarios(
    job: Job, planner: Planner, plan: Plan, solution: Solution, size: float
) -> Fault | None:
    """Solve scenarios again with the curvature tested in all their directions, not in a few."""
    if not job.has_engine(planner) or solution.prices is None:
        return None
    stage, prices = job.second_stage(planner), solution.prices[job.planners.index(planner)]
    if stage.is_linear:
        return None
    rows = np.arange(0, len(plan.quadrature), 1 + len(plan.quadrature) // _MOST_SCENARIOS)
    nodes = part_of(plan.quadrature, rows)
    request = stage.request(prices, thorough=True, values=True)
    table = np.column_stack([solution.variables[each][rows] for each in stage.symbolic.free])
    found = stage.solve(request, nodes)
    costs = [
        stage.engine.costs(request, stage.table(nodes), each) for each in (table, found.values)
    ]
    gains = np.where(found.feasible, np.nan_to_num(costs[0] - costs[1]), 0)
    barrier = (
        2 * job.options.barrier * len(stage.symbolic.sides[0]) * (plan.template.primal is not None)
    )
    k = int(gains.argmax())
    if gains[k] <= _GAIN * max(size, abs(costs[0][k])) + barrier:
        return None
    scenario = describe_scenario(planner.original.scope, plan.quadrature, int(rows[k]), 0)
    return Fault(
        Kind.NOT_A_MINIMUM, f"has recourse that is no minimum, in {scenario} of {planner.name}"
    )
