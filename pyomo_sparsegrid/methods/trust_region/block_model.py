"""A block's integrals near one first stage: their values, gradients and curvature."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expansion.plan import Plan, thinned
from pyomo_sparsegrid.expansion.planner import Planner
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.methods.method import BreakdownError
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.trust_region.joined import Edge
from pyomo_sparsegrid.methods.trust_region.tails import Tail, tails_in_use
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.grids.smolyak import smolyak_grid
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.result import Quadrature, part_of, weighted_part
from pyomo_sparsegrid.quadrature.samplers.sampling import SAMPLERS
from pyomo_sparsegrid.structure.readout import ACTIVE
from pyomo_sparsegrid.structure.template import Template
from pyomo_sparsegrid.subproblems.engine import Request

_VIOLATED = 1e-8  # A margin. The scenarios' solves leave less.
_JOINING = 4  # Scenarios at a time.
_MOST_COARSE = 128  # Scenarios for the curvature, which only steers the steps.
_MOST_TELLING = 192  # The same beside a smoothed step, drawn from near its boundary.
_MOST_CURVATURE_VALUES = 4_000_000  # At once, which is 32 MB.
_MOST_TANGENTS = 1024  # Among more scenarios, one's kink is too slight to hold the first stage.
_KINK = 0.4  # A scenario's share of all the bending.
_LEAST_PRICE = 1e-6  # Of the largest. A change in a smaller one leaves the curvature as it is.
_SAME_CURVATURE = 0.01  # Within this relative distance, the last curvature is kept.
_LEAST_COSINE = 0.05  # An update of rank one divides by this cosine, so it is skipped below it.


@dataclass(frozen=True)
class Sums:
    """`sizes` are the sums of the integrands' magnitudes, and `values` the variables by scenario.

    `failing` are the scenarios that most need a place in the master: those that are not `solved`,
    or the worst for a limit that is reached. `tails` are the `CVaR`s, by their places among the
    integrals. `telling` are a few scenarios, with weights, that have the curvature of a smoothed
    step. With `is_beyond`, the first stage seems to leave the failing ones no solution.
    `tangents` has each scenario's weighted cost and then its slopes, where one may yet be carried.
    """

    totals: Array
    sizes: Array
    gradients: Array
    values: Array
    failing: list[int]
    solved: bool
    tails: dict[int, Tail]
    telling: tuple[Quadrature, Array] | None = None
    is_beyond: bool = False
    tangents: Array | None = None

    def kinked(self, trial: "Sums", step: Array) -> list[int]:
        """Return the scenarios that each explain much of how `trial` leaves the tangents."""
        if self.tangents is None or trial.tangents is None:
            return []
        bends = trial.tangents[:, 0] - self.tangents[:, 0] - self.tangents[:, 1:] @ step
        return np.flatnonzero(bends > _KINK * abs(bends).sum()).tolist()


class _Limits:
    """Each inequality's least and largest margin over the scenarios, and where it is least."""

    def __init__(self, count: int) -> None:
        self._least = np.full(count, np.inf)
        self._largest = np.full(count, -np.inf)
        self._places = np.zeros(count, int)

    def add(self, part: slice, margins: Array) -> None:
        least = margins.min(axis=0)
        self._places = np.where(
            least < self._least, part.start + margins.argmin(axis=0), self._places
        )
        self._least = np.minimum(self._least, least)
        self._largest = np.maximum(self._largest, margins.max(axis=0))

    def worst(self, decisions: bool) -> list[int]:
        """Return one scenario for each limit, since mending it mends those like it.

        A limit on a state that some scenario only just keeps would break at the next step.
        """
        is_reached = self._least < -_VIOLATED
        if not decisions:
            is_reached |= (self._least < _VIOLATED) & (self._largest > ACTIVE)
        order = np.argsort(self._least, kind="stable")
        return list(dict.fromkeys(self._places[order[is_reached[order]]].tolist()))[:_JOINING]


class BlockModel:
    """It lasts from one set of scenarios to the next, and so does its curvature.

    Gradients and curvature are in the first stage and then in the prices. With free decisions, a
    change of prices is how the master trades one integral against another. Beside a `CVaR` there is
    nothing to trade, since all integrals then have one loss. `template` has no excesses.
    """

    def __init__(self, problem: Problem, planner: Planner) -> None:
        self.planner = planner
        self.template = planner.original.with_losses
        self._solved = problem.solved_nodes(planner, losses=True)
        self.stage = self._solved.stage
        self.tails = tails_in_use(problem.structure, planner.original)
        self.has_one_loss = self.stage.decisions and bool(self.tails)
        # A tail or a step needs every scenario's loss, and a nested statistic its whole sum.
        is_plain = not (self.tails or self.template.calibrations or self.template.nested)
        self.carries = self.stage.decisions and is_plain
        self.edge: Edge | None = None
        self._warm: tuple[Quadrature | None, dict[int, Any]] = None, {}
        self.curvature = np.zeros((0, 0))
        # Where, and on how many scenarios.
        self._anchor = np.zeros(0)
        self._count = 0

    def coarse(self, plan: Plan) -> Plan:
        """Return a few scenarios that give the curvature, and a start."""
        if plan.quadrature.method == "sparse" and plan.quadrature.weights.min() < 0:
            with suppress(SparseGridError):
                grid = smolyak_grid(GridSpec(self.planner.joint, 2), _MOST_COARSE)
                return Plan(plan.template, grid) if len(grid) < len(plan.quadrature) else plan
        size = _MOST_COARSE // (16 if self.is_wide or self.stage.is_dear else 2)
        if (
            self.template.has_steps
        ):  # Few scenarios lie near the boundary, and only they give a slope.
            size = self.planner.default_size // 2
            weights = plan.quadrature.weights
            if plan.quadrature.method in SAMPLERS and len(weights) > 2 * size:
                # Drawn again by weight, it would lose the scenarios that are aimed at a tail.
                own = weights[:size] / weights[:size].sum()
                return Plan(plan.template, weighted_part(plan.quadrature, range(size), own))
        return plan if len(plan.quadrature) <= 2 * size else thinned(plan, size)

    @property
    def is_wide(self) -> bool:
        """Whether a scenario's curvature costs many times what its solve does."""
        return len(self.stage.symbolic.decided) > 64

    def sums(
        self, point: Point, nodes: Quadrature, decided: Array, prices: Array, seeds: Array
    ) -> Sums:
        """Each `CVaR` has a seed of its own."""
        stage = self.stage
        watch = bool(len(self.stage.symbolic.sides[0]))
        request = stage.request(
            point, prices, decided, seeds=seeds, values=True, margins=watch, patient=False
        )
        totals, sizes = np.zeros((2, len(prices)))
        gradients = np.zeros((len(seeds), stage.engine.width))
        values = np.zeros((len(nodes), stage.engine.count))
        limits = _Limits(len(stage.symbolic.sides[0]))
        pulls = np.empty(len(nodes))
        seed_prices = np.append(1, seeds[1:] @ prices)
        places = list(self.tails)
        rows = [int(np.flatnonzero(seeds[:, i])[0]) for i in self.tails]
        losses = np.empty((len(nodes), len(places)))
        slopes = np.empty((len(nodes), len(places), len(decided)))
        may_join = self.carries and 0 < len(nodes) <= _MOST_TANGENTS
        tangents = np.empty((len(nodes), 1 + len(decided))) if may_join else None
        if nodes is not self._warm[0]:
            self._warm = nodes, {}
        for part, found in (
            self._solved.batches(request, nodes, self._warm[1]) if len(nodes) else ()
        ):
            weights = nodes.weights[part]
            values[part] = found.values
            defined = np.isfinite(found.outputs).all(axis=1) & np.isfinite(found.gradients).all(
                axis=(1, 2)
            )
            if len(unsolved := np.flatnonzero(~(found.feasible & defined))):
                is_beyond = self.carries and bool(found.shortfall.any())
                worst = unsolved[np.argsort(-found.shortfall[unsolved], kind="stable")]
                failing = (part.start + worst[: 1 if is_beyond else _JOINING]).tolist()
                if len(known := np.delete(found.outputs, unsolved, axis=0)):
                    totals = nodes.weights.sum() * known.mean(axis=0)
                values[failing] = request.start[: values.shape[1]]
                return Sums(
                    totals, sizes, 0 * gradients, values, failing, False, {}, None, is_beyond
                )
            limits.add(part, np.where(stage.keeps, np.inf, found.margins))
            totals += weights @ found.outputs
            sizes += abs(weights) @ abs(found.outputs)
            gradients += np.tensordot(weights, found.gradients, axes=1)
            if tangents is not None:
                own = found.outputs @ prices, (seed_prices @ found.gradients)[:, : len(decided)]
                tangents[part] = np.column_stack(own) * weights[:, None]
            if self.template.has_steps:
                priced = seed_prices @ found.gradients
                pulls[part] = np.linalg.norm(priced - np.median(priced, axis=0), axis=1)
            losses[part] = found.outputs[:, places]
            slopes[part] = found.gradients[:, rows, : len(decided)]
        tails = {}
        for j, (i, row) in enumerate(zip(places, rows, strict=True)):
            tail = Tail(nodes, *self.tails[i], losses[:, j], slopes[:, j])
            tails[i] = tail
            totals[i] = tail.value
            gradients[row, : len(decided)] = tail.gradient()
        failing = limits.worst(stage.decisions)
        telling = by_importance(nodes, pulls, _MOST_TELLING) if self.template.has_steps else None
        return Sums(
            totals, sizes, gradients, values, failing, True, tails, telling, tangents=tangents
        )

    def refresh(
        self,
        origin: Point,
        nodes: Quadrature,
        decided: Array,
        prices: Array,
        scales: Array,
        sums: Sums,
    ) -> bool:
        """Compute the curvature on `nodes` and on some of each tail, unless it is known nearby.

        Return whether it is new.
        """
        point = np.append(decided, prices)
        if not len(nodes):
            self.curvature = np.zeros((len(point), len(point)))
            self._count = 0
            return True
        reach = _SAME_CURVATURE * np.append(scales, abs(prices) + _LEAST_PRICE * abs(prices).max())
        if self._count >= min(len(nodes), 2) and (abs(point - self._anchor) <= reach).all():
            return False
        request = self.stage.request(origin, prices, decided, patient=False)
        places = np.arange(len(prices))
        smooth = np.where(np.isin(places, list(sums.tails)), 0, prices)
        few, weights = sums.telling or (nodes, nodes.weights)
        groups = [(few, weights, smooth)] * bool(smooth.any() or not sums.tails)
        for i, tail in sums.tails.items():
            groups.append((*tail.few(max(len(few) // 2, 1)), prices * (places == i)))
        total = sum(self._hessian(request, *group) for group in groups)
        if not np.isfinite(total).all():
            self.stage.workers.deadline.check()  # The engine may have left it unfinished.
            raise BreakdownError(f"the scenarios of {self.planner.name} have no unique solution")
        self.curvature = np.asarray(total + np.transpose(total)) / 2
        if self.stage.is_dear:
            # A flat direction in a scenario shows as a huge negative curvature that ends at once.
            own = self.curvature[: len(decided), : len(decided)]
            values, vectors = np.linalg.eigh(own)
            own[:] = vectors * np.maximum(values, 0) @ vectors.T
        self._anchor = point
        self._count = len(nodes)
        return True

    def _hessian(
        self, request: Request, nodes: Quadrature, weights: Array, prices: Array
    ) -> Array | float:
        stage = self.stage
        engine = self.stage.newton
        if self.has_one_loss:
            weights = weights * abs(prices).sum()
        else:
            request = replace(request, prices=prices)
        size = max(1, _MOST_CURVATURE_VALUES // ((engine.order + engine.width) * engine.width))
        parts = [slice(k, k + size) for k in range(0, len(nodes), size)]
        warm = self._warm[1].get(0) if nodes is self._warm[0] and len(parts) == 1 else None
        return sum(engine.hessian(request, stage.table(nodes, p), weights[p], warm) for p in parts)

    def correct(self, step: Array, change: Array) -> None:
        """Match the `change` of gradient on all scenarios, by a symmetric update of rank one."""
        own = self.curvature[: len(step), : len(step)]
        miss = change[: len(step)] - own @ step
        if abs(miss @ step) > _LEAST_COSINE * np.linalg.norm(miss) * np.linalg.norm(step):
            own += np.outer(miss, miss) / (miss @ step)


def block_models(problem: Problem) -> dict[Template, BlockModel]:
    """Return one for each block that has variables."""
    models = [BlockModel(problem, planner) for planner in problem.planners if planner.original.free]
    return {model.template: model for model in models}


def by_importance(nodes: Quadrature, pulls: Array, size: int) -> tuple[Quadrature, Array]:
    """Return about `size` scenarios, with weights under which they stand for all.

    A step bends only where it has a slope. So scenarios are picked at even marks, mostly in
    proportion to their `pulls`: how far their gradients are from the usual one.
    """
    if len(nodes) <= size:
        return nodes, nodes.weights
    order = np.argsort(pulls, kind="stable")
    shares = abs(nodes.weights) * (pulls + (pulls.mean() / 3 or 1.0))
    shares = size * shares[order] / shares.sum()
    picked = np.diff(np.floor(np.cumsum(np.minimum(shares, 1)) + 0.5), prepend=0) > 0
    rows = order[picked]
    return part_of(nodes, rows), nodes.weights[rows] / np.minimum(shares[picked], 1)
