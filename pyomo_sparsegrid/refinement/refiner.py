"""Solve on one round's scenarios, and judge the result against the tolerance."""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.expansion.planner import Planner, can_be_sampled
from pyomo_sparsegrid.methods.choice import choose_method, solve_plans
from pyomo_sparsegrid.methods.options import MAX_REFINED
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.quadrature.arrays import TINY, Array
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of
from pyomo_sparsegrid.quadrature.samplers.sampling import SAMPLERS
from pyomo_sparsegrid.refinement.calibration import calibrated
from pyomo_sparsegrid.refinement.hard_limits import LimitSearch, has_hard_limits, with_nodes
from pyomo_sparsegrid.refinement.probe import Probe, Watch
from pyomo_sparsegrid.structure.readout import ACTIVE, read_out
from pyomo_sparsegrid.structure.structure import objective_prices

SMOOTH_TOLERANCE = 1e-6  # The default on grids, where each further digit costs little.
SAMPLED_TOLERANCE = 1e-3  # The default on samples, where it costs ten times the scenarios or more.
_SOLVER_ERROR = 1e-11  # What our tolerances leave, relative to the scaled objective or to one.
_UNKNOWN_SOLVER_ERROR = 1e-8  # The usual default tolerance of a nonlinear solver.
_LARGEST_SCALE = 1e3  # On a small objective. More would put Ipopt's tolerances below rounding.
_EXCHANGES = 40  # A safeguard on the search for outcomes that break a limit.
_LEAST_INTEGRAL = 1e-4  # In moderate units. One that is zero has no digits to ask for.
_ROUNDING = 1e-15  # Of a weighted sum, relative to the sum of its terms' sizes.


@dataclass(frozen=True)
class Estimated:
    """`allowed` is the error that was asked for, and `accepted` what will do once a limit is met.

    `gap` gives a confidence interval on its optimality gap. `failures` gives the probabilities
    that it leaves blocks without a recourse.
    """

    solution: Solution
    estimate: float
    allowed: float
    accepted: float
    gap: Callable[[], tuple[float, float] | None] = lambda: None
    failures: Callable[[], list[float]] = list

    @property
    def converged(self) -> bool:
        return self.estimate <= self.allowed


@dataclass(frozen=True)
class Failed:
    """Refinement ends, since a solve on its scenarios does."""

    solution: Solution


@dataclass(frozen=True)
class NotSmooth:
    """Grids cannot go on, and samples may. `why` says how that showed."""

    why: str


@dataclass(frozen=True)
class OutOfRoom:
    """No more scenarios are allowed, or none would help."""

    why: str


# Each way to refine yields its rounds, and returns why there are no more.
Rounds: TypeAlias = Generator[Estimated, None, Failed | NotSmooth | OutOfRoom]


class Refiner:
    """`open` are the blocks to refine. Those with few outcomes are enumerated, with no error.

    `default` is the relative tolerance that applies if the user gives none. `problem` starts at the
    last solution that was kept.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.default = SMOOTH_TOLERANCE
        flat = (
            [] if problem.structure.is_tree else problem.planners
        )  # A tree is refined stage by stage.
        self._exact = {p: p.plan(grid) for p in flat if (grid := p.enumerated) is not None}
        self.open = [planner for planner in flat if planner not in self._exact]
        counts = None if self.open else [len(each.quadrature) for each in self._exact.values()]
        self.method = choose_method(problem, counts)
        self._indirect = {p: problem.structure.indirect(p.original) for p in self.open}
        # The outcomes at which each block's constraints are enforced, beside its nodes.
        self._limited = [p for p in self.open if has_hard_limits(problem, p)]
        self.limits = {planner: np.empty((0, planner.joint.width)) for planner in self._limited}
        self._margins: dict[Planner, Array] = {}  # From the first search of those limits.
        self._tables: dict[Planner, Array] = {}
        self._looseness = 0.0
        self.check_error = 0.0  # From the samples that check a Probability.

    @property
    def has_indirect_integrals(self) -> bool:
        return any(self._indirect.values())

    def roughly(self, quadratures: Sequence[Quadrature], leeway: float) -> Solution:
        """Solve only for the optimal value, to within `leeway`."""
        problem = self.problem
        # A search over integers compares values, and needs them exact.
        self.problem = replace(problem, leeway=leeway * (not problem.structure.has_integers))
        try:
            return self.solve(quadratures, keep=False)
        finally:
            self.problem = problem

    def solve(self, quadratures: Sequence[Quadrature], keep: bool = True) -> Solution:
        """With `keep`, a solution is calibrated, and later solves start from it."""
        pairs = zip(self.open, quadratures, strict=True)
        plans = self._exact | {p: p.plan(each, self.method.separately) for p, each in pairs}
        for _ in range(_EXCHANGES):
            own = plans | {p: with_nodes(plans[p], t) for p, t in self.limits.items() if len(t)}
            solution = self.solve_plans([own[planner] for planner in self.problem.planners], keep)
            if not (keep and solution.solved and self._exchange(solution)):
                return solution
        message = "The search keeps finding outcomes that break a limit"
        return replace(solution, condition=TerminationCondition.maxIterations, message=message)

    def _exchange(self, solution: Solution) -> bool:
        """Add the outcomes that break a limit most. Return whether there are any."""
        found = False
        for planner in self._limited:
            table = self.limits[planner]
            search = LimitSearch(self.problem, planner, solution.point)
            worst, self._margins[planner] = search.worst_outcomes(self._margins.get(planner))
            plan = self.plan_of(planner, solution)
            if plan.quadrature.method in SAMPLERS and not len(worst):
                # Smaller samples are compared with this one, so they get the limits that it has.
                margins = search.at_nodes(solution, plan)[plan.quadrature.weights > 0]
                rows = np.unique(margins.argmin(axis=0)[margins.min(axis=0) < ACTIVE])
                table = np.vstack([table, store_of(plan.quadrature).dense(rows)])
            self.limits[planner] = np.vstack([table, worst])
            found |= bool(len(worst))
        return found

    def solve_plans(self, plans: Sequence[Plan], keep: bool) -> Solution:
        if not keep:
            self.method, solution = solve_plans(self.problem, self.method, plans)
            return solution
        found = calibrated(self.problem, self.method, plans)
        self.method = found.method
        solution = found.solution
        if not solution.solved:
            return solution
        problem = replace(self.problem, point=solution.origin, aims=found.aims)
        if self._is_too_small(solution):
            scaled = replace(problem, scale=_LARGEST_SCALE)
            self.method, again = solve_plans(scaled, self.method, plans)
            if again.solved:
                problem = scaled
                solution = again
        self.check_error = found.error
        self._looseness = self._distance_to_a_strict_solve(problem, solution)
        self._tables = {}
        self.problem = problem.starting_at(solution)
        return solution

    def _distance_to_a_strict_solve(self, problem: Problem, solution: Solution) -> float:
        """The user's own tolerances may leave any error, and only another solve can tell."""
        if not problem.own_tolerance or self.method.separately:
            return 0.0
        _, strict = solve_plans(replace(problem, strict=True), self.method, solution.plans)
        return abs(strict.objective - solution.objective) if strict.solved else math.inf

    def may_be_by_chance(self, failed: Solution) -> bool:
        """Whether the failure could be that of the scenarios, and not of the model.

        A scenario that is infeasible stays so among more. But more may bound the cost, and they
        change a statistic that a constraint reads.
        """
        structure = self.problem.structure
        condition = failed.condition
        if condition == TerminationCondition.infeasible:
            uses = (
                use for t in structure.stages for s in t.statistics for use in structure.uses(s)
            )
            return any(use.user.ctype is pyo.Constraint for use in uses)
        return condition in (
            TerminationCondition.unbounded,
            TerminationCondition.infeasibleOrUnbounded,
        )

    @property
    def may_sample(self) -> bool:
        """Whether samples may follow grids that have grown too large."""
        return self.problem.options.method == "auto" and any(each.freedom for each in self.open)

    @property
    def may_settle(self) -> bool:
        """Whether a solve whose grids end short of six digits may aim for those of samples."""
        options = self.problem.options
        is_default = options.method == "auto" and not (options.tol or options.rtol)
        is_default &= options.max_scenarios >= MAX_REFINED
        return is_default and all(map(can_be_sampled, self.open))

    def plan_of(self, planner: Planner, solution: Solution) -> Plan:
        return solution.plans[self.problem.planners.index(planner)]

    def _table(self, planner: Planner, solution: Solution) -> Array:
        if planner not in self._tables:
            template = planner.original
            nodes = self.plan_of(planner, solution).quadrature
            integrands = [each.integrand for each in template.integrals]
            self._tables[planner] = read_out(
                template, integrands, solution.variables, nodes, solution.point
            )
        return self._tables[planner]

    def prices(self, planner: Planner, solution: Solution) -> list[float] | None:
        if solution.prices is None:
            return objective_prices(self.problem.structure, planner.original)
        return solution.prices[self.problem.planners.index(planner)]

    def floor(self, solution: Solution) -> float:
        """Return the error that a solver leaves at its best."""
        problem = self.problem
        solver = self.problem.solver
        known = solver is None or solver.is_ipopt or solver.is_highs
        unit = max(1 / problem.scale if solver is None else 1, abs(solution.objective))
        floor = (_SOLVER_ERROR if known else _UNKNOWN_SOLVER_ERROR) * unit
        for planner in self.open:
            if prices := self.prices(planner, solution):
                weights = abs(self.plan_of(planner, solution).quadrature.weights)
                floor += _ROUNDING * np.nansum(
                    weights @ abs(self._table(planner, solution)) * np.abs(prices)
                )
        for planner in problem.planners:
            if planner.template is not planner.original:
                floor += 2 * problem.options.barrier * len(planner.original.symbolic.sides[0])
        return float(floor)

    def solver_error(self, solution: Solution) -> float:
        gap = 0.0 if solution.bound is None else abs(solution.objective - solution.bound)
        return self.floor(solution) + max(self._looseness, gap)

    @property
    def tolerance(self) -> float:
        options = self.problem.options
        return min(filter(None, (options.tol, options.rtol)), default=self.default)

    def allowed(self, solution: Solution) -> float:
        options = self.problem.options
        unit = self.problem.unit
        size = self._size(solution)
        limits = [options.tol * max(1 / unit.size, size)] if options.tol else []
        if not (options.tol or options.rtol):  # A large constant buys no looser decisions.
            size = min(size, abs(solution.objective))
        if options.rtol or not options.tol:
            relative = (options.rtol or self.default) * size
            floor = 3 * self.floor(solution)
            # An objective that is lost in the solver's error has no digits to ask for.
            limits.append(max(relative, floor) if size < 1 or not options.rtol else relative)
        if self.problem.structure.has_integers and not (options.tol or options.rtol):
            return max(min(limits), 2 * self.problem.accuracy * self._size(solution))
        return min(limits)

    def _terms(self, solution: Solution) -> float:
        """Return the size that the objective would have if its terms did not cancel."""
        rest = self.problem.structure.sense * solution.objective
        terms = 0.0
        for planner in self.open:
            if prices := self.prices(planner, solution):
                weights = self.plan_of(planner, solution).quadrature.weights
                table = np.nan_to_num(self._table(planner, solution))
                # A failure's cost is often written as cost * (1 - p). Its size is not the cost's.
                is_probability = [
                    e.target is e.statistic and not e.statistic.measure.power
                    for e in planner.original.integrals
                ]
                costs = (table - np.round(weights @ table) * is_probability) * prices
                rest -= (weights @ costs).sum()
                terms += abs(weights) @ abs(costs).sum(axis=1) / abs(weights).sum()
        return float(max(abs(rest) + terms, self._size(solution)))

    def _size(self, solution: Solution) -> float:
        """Return the size of the user's objective, its constant included, in the solver's units."""
        unit = self.problem.unit
        return float(abs(unit.original(solution.objective)) / unit.size)

    def _is_too_small(self, solution: Solution) -> bool:
        """Whether the objective must be scaled up, for the solver to resolve the tolerance."""
        problem = self.problem
        size = max(abs(solution.objective), TINY)
        if problem.solver is not None:
            return False
        if problem.options.tol and not problem.options.rtol:
            size = max(size, 1 / problem.unit.size)
        return (
            100 * _SOLVER_ERROR / problem.scale > self.tolerance * size
            and problem.scale < _LARGEST_SCALE
        )

    def estimated(self, solution: Solution, estimate: float) -> Estimated:
        options = self.problem.options
        allowed = self.allowed(solution)
        absolute = self.default * self._terms(solution)
        accepted = allowed if options.tol or options.rtol else max(allowed, absolute)
        if self.problem.structure.has_calibrations and not (options.tol or options.rtol):
            accepted = max(accepted, 10 * allowed)  # A quantile's third digit can take millions.
        return Estimated(
            solution,
            float(estimate + self.check_error + self.solver_error(solution)),
            allowed,
            accepted,
        )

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
        prices = self.prices(planner, solution)
        return None if prices is None else self.probe_at(planner, solution, prices)

    def rough_probe(self, planner: Planner, solution: Solution) -> Probe:
        """Where integers leave no prices, take the signs with which the statistics are used."""
        uses = (self.problem.structure.uses(each.target) for each in planner.original.integrals)
        signs = [max(own[0].signs, default=0) if own else 0 for own in uses]
        return self.probe(planner, solution) or self.probe_at(planner, solution, signs)

    def probe_at(self, planner: Planner, solution: Solution, prices: Sequence[float]) -> Probe:
        watch = self.watch(planner, solution)
        return Probe(self.problem, planner, solution, prices, watch, self.method.separately)
