"""Turn one block's scenarios, solved at one first stage, into cuts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.methods.cuts.cut_pool import CutPool
from pyomo_sparsegrid.methods.extensive_form.program import Link
from pyomo_sparsegrid.methods.method import BreakdownError
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import part_of
from pyomo_sparsegrid.structure.template import Template
from pyomo_sparsegrid.subproblems.dual_pool import DualPool
from pyomo_sparsegrid.subproblems.engine import Request
from pyomo_sparsegrid.subproblems.subproblem import Subproblem

_FEASIBILITY_CUTS = 32  # At a time.
_FAR_OUTSIDE = 0.25  # Where this share of a batch fails, the others would add nothing to its cuts.
_ONE_BATCH_IN = 40  # So few are solved to learn how the duals change.
_FEWEST_BATCHES = 8  # With fewer, solving one of them to shift the duals of all saves little.
# HiGHS's feasibility tolerance. The master would ignore a cut that is broken by less.
_BROKEN = 1e-7
_CUT_SIZE = 1e3  # A cut's terms in the master. HiGHS's 1e-7 then leaves ten digits of them.


@dataclass(frozen=True)
class BlockTotals:
    """The integrals' `totals`, unless some scenario has no solution, and the variables' values."""

    totals: Array | None
    values: Array


class UnboundedScenarioError(Exception):
    """Its arguments are the plan, and the number of a scenario whose cost has no lower bound."""


class RecourseCuts:
    """Each group of scenarios has `width` columns in the master, from column `first`.

    With one, it holds the group's mean cost. With one for each integral it holds their means, so
    cuts stay valid when the prices change. `culprits` are the scenarios that were infeasible,
    and `worst` are those of the last such point, the worst first.
    """

    def __init__(
        self,
        plan: Plan,
        stage: Subproblem,
        link: Link,
        first: int,
        shape: tuple[int, int],
        warm: dict[int, Any],
        point: Point,
        pools: dict[Template, DualPool] | None,
    ) -> None:
        """`pools` keeps the block's duals between solves, if its scenarios share them."""
        self._pools = pools
        self._duals: DualPool | None = None
        self._point = point
        self.plan = plan
        self.stage = stage
        self.link = link
        self._warm = warm
        (groups, self._width) = shape
        weights = plan.quadrature.weights
        self.columns = first + np.arange(groups * self._width).reshape(shape)
        owners = np.arange(len(weights)) * groups // len(weights)
        self._shares = np.bincount(owners, weights)
        totals = np.where(self._shares > 0, self._shares, 1)  # Some groups only hold limits.
        self._means = sparse.csc_array((weights / totals[owners], (owners, range(len(weights)))))
        self.culprits: dict[int, None] = {}
        self.worst: list[int] = []
        self._unit = 0.0
        self._turn = 0

    def reprice(self, prices: Array) -> None:
        self._prices = prices
        self._covered = np.zeros(len(self.columns), bool)
        self._norm = abs(prices).max() or 1.0
        self._direction = prices / self._norm if self._width > 1 else np.ones(1)

    @property
    def costs(self) -> Array:
        """The columns' costs. A group with no cut yet has none."""
        return np.outer(self._covered * self._shares * self._unit * self._norm, self._direction)

    @property
    def has_own_duals(self) -> bool:
        """Whether `estimate` starts from each scenario's own duals, and so is nearly exact."""
        return self._duals is not None and self._duals.own is not None

    def estimate(self, z: Array, pool: CutPool) -> float:
        """Add the cuts that the pool of duals gives at `z`, and return its bound on the cost."""
        if self._duals is None or not self._duals.duals.count:
            return -np.inf
        few = self._solve_a_few(z) if self.has_own_duals else None
        costs, slopes = self._duals.price(z[self.link.decided], few)
        means = self._means @ costs
        self._add_optimality_cuts(z, means, self._means @ slopes, np.ones(len(means), bool), pool)
        return float(self._norm * self._shares @ means)

    def _request(self, z: Array) -> Request:
        prices = self._prices / self._norm
        return self.stage.request(
            self._point,
            prices,
            z[self.link.decided],
            seeds=prices[None],
            values=True,
            duals=self._pools is not None,
        )

    def _solve_a_few(self, z: Array) -> tuple[Array, Array]:
        """Return the feasible scenarios of the next batches in turn, and their duals."""
        size = self.stage.engine.batch
        nodes = self.plan.quadrature
        batches = len(nodes) // size
        firsts = size * ((self._turn + np.arange(1 + batches // _ONE_BATCH_IN)) % batches)
        self._turn += len(firsts)
        rows = np.add.outer(firsts, np.arange(size)).ravel()
        warm = {k * size: self._warm.get(first) for k, first in enumerate(firsts.tolist())}
        found = self.stage.solve(self._request(z), part_of(nodes, rows), warm)
        return rows[found.feasible], found.duals[found.feasible]

    def evaluate(self, z: Array, pool: CutPool) -> BlockTotals:
        """Solve the scenarios at `z`, and add the cuts that it breaks."""
        stage = self.stage
        nodes = self.plan.quadrature
        decided = self.link.decided
        prices = self._prices / self._norm
        request = self._request(z)
        if self._pools is not None and self._duals is None:
            template = self.plan.template
            self._duals = DualPool(stage, request, nodes, self._pools.get(template))
            self._pools[template] = self._duals
        values = np.empty((len(nodes), stage.engine.count))
        outputs, slopes = (np.zeros((len(self.columns), n)) for n in (len(prices), len(decided)))
        whole = np.ones(len(self.columns), bool)
        failures = list[tuple[float, int, Array]]()
        keeps_own = self._duals is not None and len(nodes) >= _FEWEST_BATCHES * stage.engine.batch
        duals = np.empty((len(nodes), stage.engine.height * keeps_own), order="F")
        costs = np.empty(len(nodes))
        for part, found in stage.batches(request, nodes, self._warm):
            values[part] = found.values
            costs[part] = found.outputs @ prices
            duals[part] = found.duals[:, : duals.shape[1]]
            means = self._means[:, part]
            gradients = found.gradients[:, 0, : len(decided)]
            if (
                self._duals is not None
            ):  # An even share of each batch, and a quarter of the room in all.
                stride = 1 + 4 * len(nodes) // self._duals.duals.room
                self._duals.add(found.duals[found.feasible][::stride])
            outputs += means @ found.outputs
            slopes += means @ gradients
            whole &= means @ ~found.feasible == 0
            for k in np.flatnonzero(~found.feasible).tolist():
                if found.shortfall[k] == -np.inf:
                    raise UnboundedScenarioError(self.plan, part.start + k)
                if np.isnan(found.shortfall[k]):
                    raise BreakdownError("HiGHS fails on a scenario")
                failures.append((found.shortfall[k], part.start + k, gradients[k]))
            failures = sorted(failures, key=lambda each: -each[0])[:_FEASIBILITY_CUTS]
            if (~found.feasible).mean() > _FAR_OUTSIDE:
                whole &= self._means[:, part.stop :].sum(axis=1) == 0
                break
        self._add_optimality_cuts(z, np.nan_to_num(outputs) @ prices, slopes, whole, pool)
        if not failures:
            if self._duals is not None and keeps_own:
                self._duals.keep_own(z[decided], costs, duals)
            return BlockTotals(self._shares @ outputs, values)
        shortfalls, scenarios, gradients = (np.array(each) for each in zip(*failures, strict=True))
        self.worst = scenarios.tolist()
        self.culprits |= dict.fromkeys(self.worst)
        # Stretched, so that what the master's tolerance lets through is within the scenarios'.
        matrix = self._spread(-100 * gradients, np.tile(decided, (len(failures), 1)), len(z))
        pool.add(matrix, 100 * (shortfalls - gradients @ z[decided]), lasting=True)
        return BlockTotals(None, values)

    def _add_optimality_cuts(
        self, z: Array, means: Array, slopes: Array, whole: Array, pool: CutPool
    ) -> None:
        if not whole.any():
            return
        decided = self.link.decided
        if not self._unit:  # HiGHS's tolerances are absolute.
            sizes = abs(means) + abs(slopes) @ np.maximum(abs(z[decided]), 1) / max(len(decided), 1)
            self._unit = sizes[whole].mean() / _CUT_SIZE or 1.0
        means = means / self._unit
        slopes = slopes / self._unit
        broken = means > z[self.columns] @ self._direction + _BROKEN
        new = np.flatnonzero(whole & (broken | ~self._covered))
        self._covered |= whole
        if len(new):
            entries = np.hstack([np.tile(self._direction, (len(new), 1)), -slopes[new]])
            columns = np.hstack([self.columns[new], np.tile(decided, (len(new), 1))])
            pool.add(self._spread(entries, columns, len(z)), means[new] - slopes[new] @ z[decided])

    @staticmethod
    def _spread(entries: Array, columns: Array, width: int) -> sparse.csr_array:
        rows, places = np.nonzero(entries)
        arrays = entries[rows, places], (rows, columns[rows, places])
        return sparse.csr_array(arrays, shape=(len(entries), width))
