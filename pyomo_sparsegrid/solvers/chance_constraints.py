"""Correct each smoothed `Probability` on a large sample, and report it from a fresh one."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from pyomo.common.collections import ComponentMap
from scipy import special, stats

from pyomo_sparsegrid.expansion.plan import Plan, Planner
from pyomo_sparsegrid.modeling.graph import Node
from pyomo_sparsegrid.modeling.open_decisions import variables_in
from pyomo_sparsegrid.modeling.outline import objective_prices
from pyomo_sparsegrid.modeling.statistics import Probability
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.grids.smolyak import smolyak_grid
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.quadrature.samplers.sampling import sampled
from pyomo_sparsegrid.solvers.deadline import OutOfTimeError
from pyomo_sparsegrid.solvers.job import Job
from pyomo_sparsegrid.solvers.outcomes import Outcomes
from pyomo_sparsegrid.solvers.scenarios.readout import read_out
from pyomo_sparsegrid.solvers.strategies.choice import Route
from pyomo_sparsegrid.solvers.strategies.solution import Solution

_REPLICATES = 16
_ROUNDS, _FREE_ROUNDS = 10, 3
_VALUES = 2**24  # Parameters and variables, over a check's scenarios.
_LARGEST = 2**18


def _check_nodes(planner: Planner, plan: Plan, stream: int) -> list[Quadrature]:
    """Return independent samples, or the one set that holds every outcome."""
    if planner.original.joint is None or planner.config.quadrature is not None:
        return [plan.quadrature]
    spec = GridSpec(planner.joint, 1)
    if not spec.dimensions and spec.outcomes <= _LARGEST:
        return [smolyak_grid(spec, _LARGEST)]
    width = len(planner.joint.marginals) + (
        512 if planner.original.symbolic.externals else 8
    ) * len(planner.original.free)
    size = max(min(_VALUES // width, _LARGEST), 2 * len(plan.quadrature)) / _REPLICATES
    return [
        sampled(planner.joint, 2 ** int(math.log2(size)), *planner.sampler((4, stream, i)))
        for i in range(_REPLICATES)
    ]


def _read(
    job: Job,
    planner: Planner,
    solution: Solution,
    roots: Sequence[Node],
    samples: Sequence[Quadrature],
) -> Array:
    """Return `roots` in fresh scenarios, and NaN in those with no solution."""
    template = planner.original
    if not variables_in(roots):
        return np.vstack([read_out(template, roots, {}, each) for each in samples])
    prices = solution.prices[job.planners.index(planner)] if solution.prices else None
    prices = prices or objective_prices(job.outline, template) or [0.0] * len(template.integrals)
    solver = None if job.has_engine(planner) else job.solver
    outcomes, parts = Outcomes(job, planner, prices, solution.typical_values(), solver), []
    for each in samples:
        values, feasible = outcomes.solve(each)
        parts.append(np.where(feasible[:, None], outcomes.read(roots, values, each), np.nan))
    return np.vstack(parts)


def _share(holds: Array, samples: Sequence[Quadrature]) -> tuple[float, float]:
    """Return the probability, and three standard errors. A few misses can go unseen."""
    shares = holds.reshape(len(samples), -1) @ samples[0].weights
    if len(samples) == 1:
        return float(min(shares[0], 1)), 0.0
    return float(shares.mean()), float(
        3 * shares.std(ddof=1) / math.sqrt(len(samples)) + 1 / len(holds)
    )


def calibrated(job: Job, route: Route, plans: Sequence[Plan]) -> tuple[Solution, float]:
    """Solve until the smoothing's corrections settle. Also return the objective's error by them."""
    owners = [(p, plan) for p, plan in zip(job.planners, plans, strict=True) if p.original.chances]
    for planner, plan in owners:
        if job.loaded is None:
            _start(job, planner, plan, route.strategy.apart)
        for chance in planner.original.chances:
            chance.smooth_for(plan.quadrature)
    solution, error = route.solve(plans), 0.0
    samples = job.checks
    for planner, plan in owners:
        if sum(map(len, samples.get(planner, ()))) < 2 * len(plan.quadrature):
            samples[planner] = _check_nodes(planner, plan, 0)
    for turn in range(_ROUNDS if owners else 0):
        if not solution.answer.solved:
            break
        job.load(solution)
        settled, error = True, 0.0
        for planner, plan in owners:
            template, own = planner.original, samples[planner]
            weights = np.concatenate([each.weights for each in own]) / len(own)
            for chance in template.chances:
                seen = read_out(template, chance.gaps, solution.variables, plan.quadrature)
                level, before = chance.smoothed(seen, plan.quadrature.weights), chance.shift.value
                table = _read(job, planner, solution, chance.gaps, own)
                change = chance.calibrate(level, table, weights)
                # Within a small part of the sample's own noise, in the probability.
                noise = _share(table.max(axis=1) <= 0, own)[1]
                effect = abs(change) * stats.norm.pdf(special.ndtri(min(level, 1 - 1e-9)))
                # Among few outcomes the shift can swing. Later turns move only to the safe side.
                late = turn >= _FREE_ROUNDS and chance.side != 0
                if effect <= noise / 6 + 3e-8 or (late and change * chance.side < 0):
                    chance.shift.set_value(before)
                else:
                    chance.shift.set_value(before + change * 2 ** (late * (turn - _FREE_ROUNDS)))
                    settled = False
                place = [each.target is chance.statistic for each in template.integrals].index(True)
                error += (
                    noise * abs(solution.prices[job.planners.index(planner)][place])
                    if solution.prices
                    else 0
                )
        if settled:
            break
        solution = route.solve(plans)
    return solution, error


def _start(job: Job, planner: Planner, plan: Plan, apart: bool) -> None:
    """Scenarios that are solved `apart` have their states' true spread from the first step."""
    template, values = planner.original, {}
    if apart and any(variables_in(each.gaps) for each in template.chances) and not template.nested:
        stage = job.second_stage(planner)
        found = stage.solve(stage.request(None, values=True, patient=False), plan.quadrature)
        values = stage.by_variable(found.values) if found.feasible.all() else {}
    for chance in template.chances:
        chance.start(plan.quadrature, values)


def with_probabilities(job: Job, solution: Solution) -> Solution:
    """Estimate every Probability at `solution`, which is loaded."""
    reported = ComponentMap()
    for planner, plan in zip(job.planners, solution.plans, strict=True):
        template = planner.original
        own = [s for s in template.statistics if isinstance(s.parent_component(), Probability)]
        with suppress(OutOfTimeError):
            if own:
                samples = _check_nodes(planner, plan, 1)
                table = _read(
                    job, planner, solution, [template.scope.read(s.integrand) for s in own], samples
                )
                reported.update(
                    (s, _share(holds > 0, samples)) for s, holds in zip(own, table.T, strict=True)
                )
    return replace(solution, reported=reported)
