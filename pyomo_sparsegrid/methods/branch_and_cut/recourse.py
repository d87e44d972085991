"""A block's cost at a first stage, known ever better: from the pool, its LPs, and its MIPs."""

from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.methods.method import BreakdownError
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import part_of
from pyomo_sparsegrid.subproblems.dual_pool import DualPool, shares_duals
from pyomo_sparsegrid.subproblems.engine import Responses
from pyomo_sparsegrid.subproblems.subproblem import Subproblem

_FIRST_SOLVES = 8  # A few duals often cut a point off, so solves come in growing batches.
_GROWTH = 3  # Each step of an evaluation solves so many times as many scenarios as all before it.
_FEASIBILITY_CUTS = 16  # From the worst scenarios. The others' are mostly implied.
_FOR_A_COMPARISON = 16  # Scenarios that are solved to see how near the pool's prices come.
_WHOLE_ALREADY = 1e-9  # An LP solution that is this near to whole numbers needs no MIP.


@dataclass
class Evaluation:
    """`costs` bound each scenario's from below at `x`, with `slopes` as their gradients.

    The first `solved` scenarios of the block's order have the cost of their LPs. Those `pending`
    then need a MIP, which raises their cost by `surplus` in all. `failures` has the least violation
    of each that is infeasible, with its gradient.
    """

    x: Array
    costs: Array
    slopes: Array
    values: Array
    outputs: Array
    solved: int = 0
    pending: list[int] = field(default_factory=list)
    surplus: float = 0.0
    failures: list[tuple[float, int, Array]] = field(default_factory=list)

    @property
    def is_relaxed_only(self) -> bool:
        return self.solved == len(self.costs) and bool(self.pending)

    @property
    def is_exact(self) -> bool:
        return self.solved == len(self.costs) and not self.pending


class Recourse:
    """`earlier` is the block's pool on other scenarios, if it has one."""

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        subproblem: Subproblem,
        prices: Array,
        earlier: DualPool | None,
    ) -> None:
        self._problem = problem
        self.plan = plan
        self.used = list(problem.structure.in_use(plan.template))
        self.subproblem = subproblem
        self.weights = plan.quadrature.weights
        self._prices = prices
        self._unit = abs(prices).max() or 1.0
        self._deadline = problem.deadline
        direction = prices / self._unit
        self._request = subproblem.request(
            problem.point, direction, seeds=direction[None], values=True
        )
        self._order = np.random.default_rng(0).permutation(len(self.weights))
        self._turn = 0
        self.pool = None
        if shares_duals(subproblem.symbolic, self.used):
            self.pool = DualPool(subproblem, self._request, plan.quadrature, earlier)

    def at(self, prices: Array) -> "Recourse":
        """Return the same block at other prices for the integrals in use."""
        every = np.zeros(len(self._prices))
        every[self.used] = prices
        return Recourse(self._problem, self.plan, self.subproblem, every, None)

    @property
    def can_estimate(self) -> bool:
        return self.pool is not None and self.pool.duals.count > 0

    def estimate(self, x: Array) -> tuple[Array, Array]:
        """Return lower bounds from the pool alone, and their gradients."""
        assert self.pool is not None
        costs, slopes = self.pool.price(x)
        return self._unit * costs, self._unit * slopes

    def _solve(self, x: Array, rows: Array, relaxed: bool = True) -> Responses:
        duals = relaxed and self.pool is not None
        seconds = self._deadline.remaining
        request = replace(self._request, decided=x, relaxed=relaxed, duals=duals, seconds=seconds)
        found = self.subproblem.solve(request, part_of(self.plan.quadrature, rows))
        if not np.isfinite(found.shortfall).all():
            raise BreakdownError("a scenario is unbounded, or HiGHS fails on it")
        if self.pool is not None and duals and found.feasible.any():
            self.pool.add(found.duals[found.feasible])
        return found

    def sample(self, x: Array, count: int) -> list[tuple[float, int, Array]]:
        """Solve the next few scenarios for the pool's sake. Return the failures among them."""
        rows = self._next(count)
        return _failures(self._solve(x, rows), rows, len(x))

    def beside_estimates(self, x: Array) -> tuple[Array, Array]:
        """Solve the next few scenarios. Return their parts of a mean cost, and the pool's of it."""
        rows = self._next(_FOR_A_COMPARISON)
        estimates = self.estimate(x)[0][rows]
        found = self._solve(x, rows)
        shares = self.weights[rows][found.feasible]
        shares = shares / (shares.sum() or 1)
        costs = found.outputs[found.feasible] @ self._prices
        return shares * costs, shares * estimates[found.feasible]

    def _next(self, count: int) -> Array:
        self._turn += count
        return self._order.take(np.arange(self._turn - count, self._turn), mode="wrap")

    def start(self, x: Array) -> Evaluation:
        count = len(self.weights)
        values = np.empty((count, self.subproblem.engine.count))
        outputs = np.empty((count, len(self._prices)))
        return Evaluation(x, np.full(count, -np.inf), np.zeros((count, len(x))), values, outputs)

    def advance(self, own: Evaluation) -> None:
        """Solve more scenarios. Without a pool the rest would have no bound, so solve them all."""
        if own.is_relaxed_only:
            self._solve_integers(own)
            return
        step = max(_FIRST_SOLVES, _GROWTH * own.solved) if self.pool else len(self.weights)
        rows = self._order[own.solved : own.solved + step]
        found = self._solve(own.x, rows)
        own.failures = _failures(found, rows, len(own.x))
        if own.failures:
            return
        own.solved += len(rows)
        own.values[rows] = found.values
        own.outputs[rows] = found.outputs
        own.costs[rows] = found.outputs @ self._prices
        own.slopes[rows] = self._unit * found.gradients[:, 0, : len(own.x)]
        whole = found.values[:, self.subproblem.symbolic.integer]
        own.pending += rows[(abs(whole - np.round(whole)) > _WHOLE_ALREADY).any(axis=1)].tolist()
        if len(rest := self._order[own.solved :]):
            costs, slopes = self.estimate(own.x)
            own.costs[rest] = costs[rest]
            own.slopes[rest] = slopes[rest]

    def _solve_integers(self, own: Evaluation) -> None:
        step = max(_FIRST_SOLVES, len(self.weights) // 8)
        rows = np.array(own.pending[:step])
        found = self._solve(own.x, rows, relaxed=False)
        own.pending = own.pending[step:]
        own.values[rows] = found.values
        costs = np.where(found.feasible, found.outputs @ self._prices, np.inf)
        own.surplus += float(self.weights[rows] @ np.maximum(costs - own.costs[rows], 0))


def _failures(found: Responses, rows: Array, width: int) -> list[tuple[float, int, Array]]:
    worst = np.argsort(-found.shortfall)[: min((~found.feasible).sum(), _FEASIBILITY_CUTS)]
    return [(found.shortfall[k], int(rows[k]), found.gradients[k, 0, :width]) for k in worst]
