"""Measure what other scenarios would do to a solution's objective and to its gradient."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base.var import VarData
from scipy import sparse

from pyomo_sparsegrid.expansion.planner import Planner
from pyomo_sparsegrid.expressions.graph import Node
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.statements import Values
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.programs.gradients import Linearised
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature, equally_likely
from pyomo_sparsegrid.refinement.hard_limits import has_hard_limits
from pyomo_sparsegrid.structure.losses import priced_cost
from pyomo_sparsegrid.structure.readout import ACTIVE, read_out, switching_row
from pyomo_sparsegrid.structure.template import Template
from pyomo_sparsegrid.subproblems.engine import Request, Responses
from pyomo_sparsegrid.subproblems.subproblem import Subproblem

# A change of gradient moves the optimum's value only to second order. It is charged as if each
# variable moved by this share of its size, which also keeps the decisions accurate.
_MOVE = 0.1
_ERRATIC = 1e-6  # A change in value that is so much smaller than that in the gradient is none.
_LOOSE = 1e-7  # Of the integrands' sizes: a hundred times the error of a rough answer.
_STILL = 1e-7  # In moderate units. A first stage that moves less has not moved.
_NEAR = 0.01  # A smaller relative move changes the nodes' effects by about as little.
_NO_PRICE = 1e-9  # What a solver leaves of a slack constraint's multiplier, in scaled units.
_NO_SIZE = 1e-3  # Lets a variable whose members are all zero have the size one.


class NotSmoothError(Exception):
    """The block's value is not smooth in its parameters. The message says how that showed."""


def require_no_switching(
    template: Template, values: Values, nodes: Quadrature, point: Point
) -> None:
    if name := switching_row(template, values, nodes, point):
        raise NotSmoothError(f"'{name}' binds in some scenarios only")


@dataclass(frozen=True)
class Change:
    """Weighted sums of the Lagrangian, one per row, and their first-stage gradients.

    `watched` has the sums of the indirect integrals, scaled to the size of the objective. In the
    rows that are `kinked`, some inequality binds otherwise than in the solution.
    """

    values: Array
    gradients: Array
    watched: Array
    kinked: Array

    def split(self, count: int) -> list["Change"]:
        fields = self.values, self.gradients, self.watched, self.kinked
        return list(map(Change, *(np.split(each, count) for each in fields)))

    def __sub__(self, other: "Change") -> "Change":
        return Change(
            self.values - other.values,
            self.gradients - other.gradients,
            self.watched - other.watched,
            self.kinked & other.kinked,
        )


class Watch:
    """Holds a block's indirect integrals to the tolerance, each relative to its own size.

    `table` has every integrand by scenario. `unit` is the objective's size, and no integral's size
    is taken to be less than `least`.
    """

    def __init__(
        self,
        template: Template,
        positions: list[int],
        table: Array,
        weights: Array,
        unit: float,
        least: float,
    ) -> None:
        self.table = table
        self.positions = positions
        table = table[:, positions]
        self.integrands = [template.integrals[i].integrand for i in positions]
        self.weights = weights
        self.values = weights @ table
        self.factors = unit / np.maximum(least, abs(weights) @ abs(table) / abs(weights).sum())


class Probe:
    """Evaluates one block's part of the Lagrangian, at a solution.

    With `losses` it shares the subproblem of a method that leaves excesses out.
    """

    def __init__(
        self,
        problem: Problem,
        planner: Planner,
        solution: Solution,
        prices: Sequence[float],
        watch: Watch,
        losses: bool,
    ) -> None:
        self._losses = losses
        self.may_switch = not has_hard_limits(problem, planner)  # Those make no kink in the cost.
        self._at = solution.point
        self.planner = planner
        self.template = planner.original
        self.prices = np.array(prices, float)
        self._problem = problem
        self._solution = solution
        self.watch = watch
        self.target = np.inf  # The error that matters.

    @cached_property
    def _stage(self) -> Subproblem:
        return self._problem.subproblem(self.planner, self._losses)

    @property
    def is_dear(self) -> bool:
        return bool(self.template.free) and self._stage.is_dear

    @cached_property
    def _cost(self) -> Node:
        return priced_cost(self.template, self.prices.tolist())

    @cached_property
    def _lagrangian(self) -> Linearised:
        with np.errstate(all="ignore"):
            return Linearised(self.template.compactor.compact(self._cost), self._at)

    @cached_property
    def _variables(self) -> list[VarData]:
        return self.template.symbolic.decided if self.template.free else self._lagrangian.variables

    @cached_property
    def point(self) -> Array:
        return np.array([self._at.of(item) for item in self._variables], float)

    @cached_property
    def _reach(self) -> Array:
        return _reaches(self._variables, abs(self.point))

    def near(self, other: "Probe") -> bool:
        """Whether the solution has moved too little to change which nodes matter."""
        if self.point.shape != other.point.shape:
            return False
        still = abs(self.point - other.point) <= _NEAR * np.minimum(
            self._reach, abs(self.point) + _STILL
        )
        return bool(
            still.all() and np.allclose(self.prices, other.prices, rtol=_NEAR, atol=_NO_PRICE)
        )

    @property
    def _is_loose(self) -> bool:
        """Whether the error that matters is far above that of a rough answer."""
        size = abs(self.watch.table).mean(axis=0) @ abs(self.prices)
        return bool(self.target >= _LOOSE * size)

    @cached_property
    def _request(self) -> Request:
        return self._stage.request(self._at, self.prices, patient=False)

    def respond(self, nodes: Quadrature, patient: bool = False) -> Responses:
        return self._solve(replace(self._request, margins=True, patient=patient), nodes)

    def _solve(self, request: Request, nodes: Quadrature) -> Responses:
        """Return the block's own integrands, also where the subproblem gives losses."""
        found = self._stage.solve(request, nodes)
        for i, excess in (
            self.template.excesses.items() if self._losses and self.template.free else ()
        ):
            threshold = self._at.of(excess.threshold.item)
            if request.margins:
                found.switches = np.column_stack([found.switches, found.outputs[:, i] - threshold])
            found.outputs[:, i] = excess.integrand(found.outputs[:, i], threshold)
        return found

    def costs(self, nodes: Quadrature, smooth: bool = False) -> Array:
        """Return each scenario's cost: infinite if it is infeasible, and NaN if it failed.

        With `smooth` the nodes are a test of the grid, which an inequality that switches fails.
        """
        template = self.template
        rough = smooth and self._is_loose
        smooth &= self.may_switch
        if not template.free:
            if smooth:
                require_no_switching(template, {}, nodes, self._at)
            return read_out(template, [self._cost], {}, nodes, self._at)[:, 0]
        found = self._solve(replace(self._request, values=smooth, rough=rough), nodes)
        if smooth and found.feasible.all():
            require_no_switching(template, self._stage.by_variable(found.values), nodes, self._at)
        failed = np.where(found.shortfall > 0, np.inf, np.nan)
        return np.where(found.feasible, found.outputs @ self.prices, failed)

    def compare(self, first: Quadrature, second: Quadrature) -> float:
        """Return the effect of replacing one quadrature by the other."""
        a, b = (self.measure(q, sparse.csr_array(q.weights[None])) for q in (first, second))
        return float(self.effects(a - b, 1)[0])

    def measure(self, nodes: Quadrature, weights: Any, keep: bool = True) -> Change:
        """Apply each row of `weights` to the scenarios' values and gradients.

        Without `keep`, the nodes will not be met again.
        """
        watch = self.watch
        kinked = np.zeros(weights.shape[0], bool)
        with np.errstate(all="ignore"):
            if self.template.free:
                outputs, gradients, kinked = self._solved(nodes, weights.tocsc(), keep)
                values = outputs @ self.prices
                watched = outputs[:, watch.positions]
            else:
                values, gradients = self._lagrangian.sums(nodes, weights)
                watched = weights @ read_out(self.template, watch.integrands, {}, nodes, self._at)
        if not all(np.isfinite(each).all() for each in (values, gradients, watched)):
            raise NotSmoothError(f"{self.planner.name} is undefined at some nodes")
        return Change(values, gradients, watched * watch.factors, kinked)

    @cached_property
    def _binding(self) -> Array:
        return np.asarray(self.respond(equally_likely(self.planner.typical[None])).margins < ACTIVE)

    def _solved(self, nodes: Quadrature, weights: Any, keep: bool) -> tuple[Array, Array, Array]:
        outputs = np.zeros((weights.shape[0], len(self.prices)))
        kinked = np.zeros(weights.shape[0], bool)
        gradients = np.zeros((weights.shape[0], len(self._variables)))
        margins = self.planner.has_decisions and bool(len(self.template.symbolic.sides[0]))
        rough = self._is_loose and not keep
        request = replace(self._request, seeds=self.prices[None], margins=margins, rough=rough)
        source = self._problem.solved_nodes(self.planner, self._losses) if keep else self._stage
        for part, found in source.batches(request, nodes):
            if not found.feasible.all():
                raise NotSmoothError(f"{self.planner.name} has no solution in some scenarios")
            own = weights[:, part]
            outputs += own @ found.outputs
            gradients += own @ found.gradients[:, 0, : len(self._variables)]
            if margins:
                kinked |= abs(own) @ ((found.margins < ACTIVE) != self._binding).any(axis=1) > 0
        return outputs, gradients, kinked

    def effects(self, change: Change, sharing: int) -> Array:
        """Return how much each row may change the optimal objective.

        A variable at a bound stays there until its multiplier, shared among rows, is used up.
        """
        resistance = np.array([self._solution.resistance.get(id(v), 0.0) for v in self._variables])
        push = np.maximum(abs(change.gradients) - resistance / sharing, 0)
        direct = abs(change.values) + _MOVE * (push @ self._reach)
        effects = np.maximum(direct, abs(change.watched).max(axis=1, initial=0))
        if effects[change.kinked].sum() > self.target:
            raise NotSmoothError(
                f"an inequality of {self.planner.name} binds in some scenarios only"
            )
        # Where more inequalities bind than there are decisions, a gradient is any of several.
        erratic = (direct > self.target) & (abs(change.values) < _ERRATIC * direct)
        if erratic.any() and 0 < self.planner.directions < self._binding.sum():
            raise NotSmoothError(f"the cost of {self.planner.name} has a kink at the first stage")
        return np.asarray(effects)


def _reaches(variables: list[VarData], sizes: Array) -> Array:
    """Return the sizes of variables and statistics, within the widths of their bounds.

    A value near zero says nothing of a variable's scale, which is then taken as one. Members of an
    indexed Var share that one, as the hundred holdings of a portfolio do.
    """
    members = defaultdict(list)
    widths = np.full(len(variables), np.inf)
    for i, variable in enumerate(variables):
        members[id(variable.parent_component())].append(i)
        if variable.is_variable_type() and None not in variable.bounds:
            widths[i] = variable.ub - variable.lb
    for own in members.values():
        share = (sizes[own].max() + _NO_SIZE) / (min(sizes[own].sum(), 1) + _NO_SIZE)
        sizes[own] = np.maximum(sizes[own], min(share, 1))
    return np.minimum(sizes, widths)
