"""Solve on one round's scenarios, and judge the result against the tolerance."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.expansion.plan import Plan, Planner
from pyomo_sparsegrid.modeling.outline import objective_prices
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.marginals import Finite
from pyomo_sparsegrid.quadrature.grids.smolyak import smolyak_grid
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.quadrature.samplers.sampling import SAMPLERS
from pyomo_sparsegrid.solvers.chance_constraints import calibrated
from pyomo_sparsegrid.solvers.job import Job
from pyomo_sparsegrid.solvers.refinement.probe import Probe, Watch
from pyomo_sparsegrid.solvers.scenarios.readout import read_out
from pyomo_sparsegrid.solvers.strategies.choice import Route
from pyomo_sparsegrid.solvers.strategies.solution import Solution

SMOOTH_TOLERANCE = 1e-6
SAMPLED_TOLERANCE = 1e-3
_SOLVER_ERROR = 1e-11  # What our tolerances leave, relative to the scaled objective or to one.
_UNKNOWN_SOLVER_ERROR = 1e-8
_LARGEST_SCALE = 1e3
_LEAST_INTEGRAL = 1e-4  # In moderate units. One that is zero has no digits to ask for.


@dataclass(frozen=True)
class Attempt:
    """`allowed` is the error that was asked for, and `accepted` what will do once a limit is met.

    `gap`, called while the solution is loaded, gives a confidence interval on its optimality gap.
    """

    solution: Solution
    estimate: float
    allowed: float
    accepted: float
    gap: Callable[[], tuple[float, float] | None] = lambda: None

    @property
    def converged(self) -> bool:
        return self.estimate <= self.allowed


class SolveFailedError(Exception):
    def __init__(self, solution: Solution) -> None:
        super().__init__(solution.answer.message)
        self.solution = solution


class Attempts:
    """`open` are the blocks to refine. Those with few outcomes are enumerated, with no error.

    `default` is the relative tolerance that applies if the user gives none.
    """

    def __init__(self, job: Job) -> None:
        self.job, self.default = job, SMOOTH_TOLERANCE
        flat = [] if job.outline.is_tree else job.planners  # A tree is refined stage by stage.
        self._exact = {p: p.plan(grid) for p in flat if (grid := enumerated(p)) is not None}
        self.open = [planner for planner in flat if planner not in self._exact]
        self.route = Route(
            job, None if self.open else [len(p.quadrature) for p in self._exact.values()]
        )
        self._indirect = {p: job.outline.indirect(p.original) for p in self.open}
        self._tables: dict[Planner, Array] = {}
        self._looseness = 0.0
        self.check_error = 0.0  # From the samples that check a Probability.

    def solve(self, quadratures: Sequence[Quadrature], load: bool = True) -> Solution:
        apart = self.route.strategy.apart
        plans = self._exact | {
            p: p.plan(q, apart) for p, q in zip(self.open, quadratures, strict=True)
        }
        return self.solve_plans([plans[planner] for planner in self.job.planners], load)

    def solve_plans(self, ordered: Sequence[Plan], load: bool) -> Solution:
        job = self.job
        if load:
            solution, self.check_error = calibrated(job, self.route, ordered)
        else:
            solution = self.route.solve(ordered)
        if not solution.answer.solved:
            raise SolveFailedError(solution)
        if load and self._rescale(solution):
            again = self.route.solve(solution.plans)
            solution, job.scale = (again, job.scale) if again.answer.solved else (solution, 1.0)
        if load:
            self._looseness = self._distance_to_a_strict_solve(solution)
            job.load(solution)
            self._tables = {}
        return solution

    def _distance_to_a_strict_solve(self, solution: Solution) -> float:
        """The user's own tolerances may leave any error, and only another solve can tell."""
        job = self.job
        if not job.own_tolerance or self.route.strategy.apart:
            return 0.0
        job.strict = True
        try:
            strict = self.route.solve(solution.plans).answer
        finally:
            job.strict = False
        return abs(strict.objective - solution.answer.objective) if strict.solved else math.inf

    def may_be_by_chance(self, failed: Solution) -> bool:
        """Whether the failure could be that of the scenarios, and not of the model.

        A scenario that is infeasible stays so among more. But more may bound the cost, and they
        change a statistic that a constraint reads.
        """
        outline, condition = self.job.outline, failed.answer.condition
        if condition == TerminationCondition.infeasible:
            uses = (use for t in outline.stages for s in t.statistics for use in outline.uses(s))
            return any(use.user.ctype is pyo.Constraint for use in uses)
        return condition in (
            TerminationCondition.unbounded,
            TerminationCondition.infeasibleOrUnbounded,
        )

    def plan_of(self, planner: Planner, solution: Solution) -> Plan:
        return solution.plans[self.job.planners.index(planner)]

    def _table(self, planner: Planner, solution: Solution) -> Array:
        if planner not in self._tables:
            template, nodes = planner.original, self.plan_of(planner, solution).quadrature
            integrands = [each.integrand for each in template.integrals]
            self._tables[planner] = read_out(template, integrands, solution.variables, nodes)
        return self._tables[planner]

    def prices(self, planner: Planner, solution: Solution) -> list[float] | None:
        if solution.prices is None:
            return objective_prices(self.job.outline, planner.original)
        return solution.prices[self.job.planners.index(planner)]

    def floor(self, solution: Solution) -> float:
        """Return the error that a solver leaves at its best."""
        job, solver = self.job, self.job.solver
        known = solver is None or solver.is_ipopt or solver.is_highs
        unit = max(1 / job.scale if solver is None else 1, abs(solution.answer.objective))
        floor = (_SOLVER_ERROR if known else _UNKNOWN_SOLVER_ERROR) * unit
        for planner in self.open:
            if prices := self.prices(planner, solution):
                weights = abs(self.plan_of(planner, solution).quadrature.weights)
                floor += 1e-15 * np.nansum(
                    weights @ abs(self._table(planner, solution)) * np.abs(prices)
                )
        for planner in job.planners:
            if planner.template is not planner.original:
                floor += 2 * job.options.barrier * len(planner.original.symbolic.sides[0])
        return float(floor)

    def solver_error(self, solution: Solution) -> float:
        answer = solution.answer
        gap = 0.0 if answer.bound is None else abs(answer.objective - answer.bound)
        return self.floor(solution) + max(self._looseness, gap)

    @property
    def tolerance(self) -> float:
        options = self.job.options
        return min(filter(None, (options.tol, options.rtol)), default=self.default)

    def allowed(self, solution: Solution) -> float:
        options, unit = self.job.options, self.job.unit
        size = self._size(solution)
        limits = [options.tol * max(1 / unit.size, size)] if options.tol else []
        if not (options.tol or options.rtol):  # A large constant buys no looser decisions.
            size = min(size, abs(solution.answer.objective))
        if options.rtol or not options.tol:
            relative, floor = (options.rtol or self.default) * size, 3 * self.floor(solution)
            # An objective that is lost in the solver's error has no digits to ask for.
            limits.append(max(relative, floor) if size < 1 or not options.rtol else relative)
        return min(limits)

    def _terms(self, solution: Solution) -> float:
        """Return the size that the objective would have if its terms did not cancel."""
        rest, terms = self.job.outline.sense * solution.answer.objective, 0.0
        for planner in self.open:
            if prices := self.prices(planner, solution):
                weights = self.plan_of(planner, solution).quadrature.weights
                costs = np.nan_to_num(self._table(planner, solution)) * prices
                rest -= (weights @ costs).sum()
                terms += abs(weights) @ abs(costs).sum(axis=1) / abs(weights).sum()
        return float(max(abs(rest) + terms, self._size(solution)))

    def _size(self, solution: Solution) -> float:
        """Return the size of the user's objective, its constant included, in the solver's units."""
        unit = self.job.unit
        return float(abs(unit.original(solution.answer.objective)) / unit.size)

    def _rescale(self, solution: Solution) -> bool:
        """Scale up a small objective for the solves to come. Return whether this one needed it."""
        job, size = self.job, max(abs(solution.answer.objective), 1e-300)
        if job.solver is not None:
            return False
        if job.options.tol and not job.options.rtol:
            size = max(size, 1 / job.unit.size)
        needed = (
            100 * _SOLVER_ERROR / job.scale > self.tolerance * size and job.scale < _LARGEST_SCALE
        )
        job.scale = _LARGEST_SCALE if needed else job.scale
        return needed

    def attempt(self, solution: Solution, estimate: float) -> Attempt:
        options, allowed = self.job.options, self.allowed(solution)
        absolute = self.default * self._terms(solution)
        accepted = allowed if options.tol or options.rtol else max(allowed, absolute)
        if self.has_chances and not (options.tol or options.rtol):
            accepted = max(accepted, 10 * allowed)  # A quantile's third digit can take millions.
        return Attempt(
            solution,
            float(estimate + self.check_error + self.solver_error(solution)),
            allowed,
            accepted,
        )

    @property
    def has_chances(self) -> bool:
        return any(template.chances for template in self.job.outline.templates)

    def watch(self, planner: Planner, solution: Solution) -> Watch:
        return Watch(
            planner.original,
            self._indirect[planner],
            self._table(planner, solution),
            self.plan_of(planner, solution).quadrature.weights,
            self.allowed(solution) / self.tolerance,
            _LEAST_INTEGRAL,
        )

    def probe(self, planner: Planner, solution: Solution) -> Probe | None:
        if (prices := self.prices(planner, solution)) is None:
            return None
        return Probe(self.job, planner, solution, prices, self.watch(planner, solution))


def enumerated(planner: Planner) -> Quadrature | None:
    if planner.config.method in SAMPLERS or not all(
        isinstance(m, Finite) for m in planner.joint.marginals
    ):
        return None
    spec = GridSpec(planner.joint, 1)
    return smolyak_grid(spec, planner.limit) if spec.outcomes <= planner.limit else None
