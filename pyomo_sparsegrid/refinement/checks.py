"""Read a probability's event at a solution, on far more scenarios than were solved.

Where the probability is near 0 or 1, those samples are aimed at its rare side.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.deadline import OutOfTimeError
from pyomo_sparsegrid.errors import UnsupportedModelError
from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.expansion.planner import Planner, can_be_sampled
from pyomo_sparsegrid.expressions.graph import Node, columns_of
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.statements import variables_in
from pyomo_sparsegrid.measures.measure import Calibration, RareSide
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.programs.solution import Pairs
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.grids.smolyak import all_outcomes
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.quadrature.samplers.cross_entropy import RareRegion, covering, rare_region
from pyomo_sparsegrid.quadrature.samplers.importance import at_scores
from pyomo_sparsegrid.refinement.fresh_scenarios import FreshScenarios
from pyomo_sparsegrid.structure.readout import read_out
from pyomo_sparsegrid.structure.structure import objective_prices

MOST_AIMS = 4  # Times that one solve follows a rare side as the solution moves it.
_REPLICATES = 16  # Independent samples, whose spread shows the check's own error.
_VALUES = 2**24  # Parameters and variables, over a check's scenarios.
_LARGEST = 2**18  # Scenarios. They give a probability of one half to about five digits.
# What solving for one variable costs, in parameters that are only drawn: by our engines, and by a
# solver that external functions need.
_OWN_COST = 8
_EXTERNAL_COST = 512
# A stage of the search for a rare side has at least so many scenarios, so many per parameter, and
# this share of a check's.
_FEWEST_SEARCHED = 1024
_SEARCHED_EACH = 512
_LEAST_SEARCHED = 1 / 64
# Of a rare side. A check that missed more could pass a solution that is unsafe.
_MOST_UNSEEN = 0.05
_CHECK_STREAM = 4  # These numbers keep the samples independent of all others.
_SEARCH_STREAM = 9


def _check_size(planner: Planner) -> int:
    template = planner.original
    cost = _EXTERNAL_COST if template.symbolic.externals else _OWN_COST
    width = len(planner.joint.marginals) + cost * len(template.free)
    most = min((each.most_checked for _, each in template.calibrations), default=_LARGEST)
    return min(_VALUES // width, most)


def check_nodes(
    problem: Problem, planner: Planner, plan: Plan, stream: int
) -> Sequence[Quadrature]:
    """Return independent samples, or the one set that holds every outcome."""
    if planner.is_given:
        return [plan.quadrature]
    if (outcomes := all_outcomes(planner.joint, _LARGEST)) is not None:
        return [outcomes]
    size = max(_check_size(planner), 2 * len(plan.quadrature)) / _REPLICATES
    events = problem.aims.get(planner, ())
    streams = _CHECK_STREAM, stream
    return planner.replicates(events, 2 ** int(math.log2(size)), _REPLICATES, streams)


def reader(
    problem: Problem,
    planner: Planner,
    solution: Solution,
    roots: Sequence[Node],
    patient: bool = True,
) -> Callable[[Quadrature], Array]:
    """Return what gives `roots` in fresh scenarios, and NaN in those with no solution."""
    template = planner.original

    def from_data(nodes: Quadrature) -> Array:
        problem.deadline.check()
        return read_out(template, roots, {}, nodes, solution.point)

    def by_solving(nodes: Quadrature) -> Array:
        values, feasible = fresh.solve(nodes, patient)
        return np.where(feasible[:, None], fresh.read(roots, values, nodes), np.nan)

    if not variables_in(roots):
        return from_data
    prices = solution.prices[problem.planners.index(planner)] if solution.prices else None
    prices = prices or objective_prices(problem.structure, template)
    solver = None if problem.has_engine(planner) else problem.solver
    start = problem.starting_at(solution)
    fresh = FreshScenarios(start, planner, prices or [0.0] * len(template.integrals), solver)
    return by_solving


def estimated_share(holds: Array, samples: Sequence[Quadrature]) -> tuple[float, float]:
    """Return the probability, and three standard errors."""
    weights = np.array([each.weights for each in samples])
    shares = np.minimum((holds.reshape(weights.shape) * weights).sum(axis=1), 1)
    if len(samples) == 1:
        return float(shares[0]), 0.0
    spread = 3 * shares.std(ddof=1) / math.sqrt(len(samples))
    # A few misses can go unseen. Those of an aimed sample would be among its lighter half.
    unseen = np.median(np.sort(weights[0])[: (weights.shape[1] + 1) // 2]) / len(samples)
    return float(shares.mean()), float(spread + unseen)


def aimed(problem: Problem, solution: Solution, stream: int = 0) -> Problem:
    """Return `problem` itself if its samples already visit the solution's rare sides."""
    for planner in problem.planners:
        if planner.is_given or planner.enumerated is not None or not can_be_sampled(planner):
            continue
        found = list(_rare_regions(problem, planner, solution, stream))
        known = problem.aims.get(planner, ())
        events = covering([region for _, _, region in found], known)
        for statistic, side, region in found:
            if side.probability and region.unseen(events, _check_size(planner)) > _MOST_UNSEEN:
                raise UnsupportedModelError(
                    f"'{statistic.name}' is bounded within {side.probability:.2g} of 0 or 1, and "
                    f"{planner.name} has too many ways to get there for a sample to visit them. "
                    "Bound fewer probabilities in one block, or choose a less extreme level."
                )
        if events is not known:
            problem = replace(problem, aims={**problem.aims, planner: events})
    return problem


def _rare_regions(
    problem: Problem, planner: Planner, solution: Solution, stream: int
) -> Iterator[tuple[Statistic, RareSide, RareRegion]]:
    width = len(planner.joint.marginals)
    seed = planner.config.seed, _SEARCH_STREAM, stream
    for statistic, calibration in planner.original.calibrations:
        for side in calibration.rare_sides:
            # The search moves only the parameters that the event reads.
            columns = _sources(planner, calibration.gaps)
            size = _check_size(planner)
            wanted = np.clip(_SEARCHED_EACH * len(columns), size * _LEAST_SEARCHED, size / 2)
            shape = 2 ** round(math.log2(max(wanted, _FEWEST_SEARCHED))), len(columns)
            gaps = _members_at_scores(problem, planner, solution, calibration, columns)
            with np.errstate(all="ignore"):  # It goes far beyond what is likely.
                region = rare_region(gaps, side.fails, side.probability, shape, seed)
            if region is not None:
                yield statistic, side, region.embedded(columns, width)


def _sources(planner: Planner, gaps: Sequence[Node]) -> list[int]:
    """Return the base variables that `gaps` may depend on. Through a variable, that is any."""
    joint = planner.joint
    read = {i for gap in gaps for column in columns_of(gap.reads) for i in joint.sources[column]}
    return sorted(read) if read and not variables_in(gaps) else list(range(len(joint.marginals)))


def _members_at_scores(
    problem: Problem,
    planner: Planner,
    solution: Solution,
    calibration: Calibration,
    columns: list[int],
) -> Callable[[Array], Array]:
    read = reader(problem, planner, solution, calibration.gaps, patient=False)
    members = None

    def gaps(scores: Array) -> Array:
        nonlocal members
        whole = np.zeros((len(scores), len(planner.joint.marginals)))
        whole[:, columns] = scores
        table = read(at_scores(planner.joint, whole))
        members = members or calibration.members(table)  # The columns stay those of the first.
        return members(table)

    return gaps


def with_fresh_values(problem: Problem, solution: Solution) -> Solution:
    """Estimate each statistic whose loss jumps, on samples that had no part in the solution."""
    reported = ComponentMap()
    try:
        problem = aimed(problem, solution, stream=1)
        for planner, plan in zip(problem.planners, solution.plans, strict=True):
            template = planner.original
            if own := [each for each in template.statistics if each.measure.has_jumps]:
                samples = check_nodes(problem, planner, plan, 1)
                read = reader(problem, planner, solution, list(map(template.loss, own)))
                pairs = zip(own, np.vstack(list(map(read, samples))).T, strict=True)
                reported.update((s, estimated_share(holds > 0, samples)) for s, holds in pairs)
    except OutOfTimeError:
        if solution.solved and problem.structure.has_calibrations:
            message = "The time limit is reached before the probabilities are checked"
            late = TerminationCondition.maxTimeLimit
            solution = replace(solution, condition=late, message=message, feasible=True)
    return replace(solution, reported=reported, suffixes=_unmagnified(problem, solution))


def _unmagnified(problem: Problem, solution: Solution) -> Mapping[str, Pairs]:
    """Return the suffixes, with the duals that a magnified form's bounds have in probability."""
    factors = {
        id(use.user): form.magnification
        for template in problem.structure.templates
        for statistic, form in template.forms
        if form.magnification != 1
        for use in problem.structure.uses(statistic)
    }
    if not factors or "dual" not in solution.suffixes:
        return solution.suffixes
    duals = [(row, value * factors.get(id(row), 1)) for row, value in solution.suffixes["dual"]]
    return {**solution.suffixes, "dual": duals}
