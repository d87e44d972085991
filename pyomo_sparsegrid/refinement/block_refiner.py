"""Refine one smooth block: by its adaptive grid or, where weights must be positive, by degree."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from pyomo_sparsegrid.errors import MomentError
from pyomo_sparsegrid.expansion.planner import Planner
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.grids.positive import positive_rule
from pyomo_sparsegrid.quadrature.grids.smolyak import smolyak_grid
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.grids.tensor import tensor_grid
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.quadrature.samplers.sampling import stratified_points
from pyomo_sparsegrid.refinement.index_search import IndexSearch, OutOfRoomError
from pyomo_sparsegrid.refinement.probe import NotSmoothError, Probe

_ROUNDING = 1e-13  # Of a weighted sum, relative to the sum of its terms' sizes.
# The grid that judges a user's own may be this large, whatever the limit.
_YARDSTICK_NODES = 50_000
_GROWTH = 16  # How much a grid may grow before the model is solved again.
_SAME_WEIGHT = 1e-12  # Relative. The same grid, summed in another order, differs by less.
_DOUBT = 1.2  # Times the distance to a finer grid, which has an error of its own.
_AIM = 0.6  # Of the tolerance, since the estimate moves when the model is solved again.


def is_positive(planner: Planner, separately: bool) -> bool:
    method = planner.config.method
    return method == "positive" or (method == "auto" and bool(planner.freedom) and not separately)


def grid_of_level(
    planner: Planner, level: int, separately: bool = False, most: float = math.inf
) -> Quadrature:
    limit = int(min(planner.limit, most))
    if is_positive(planner, separately):
        return positive_rule(GridSpec(planner.joint, level), limit)
    build = tensor_grid if planner.config.method == "tensor" else smolyak_grid
    return build(GridSpec(planner.joint, level, planner.config.rule), limit)


def _same(later: Quadrature, earlier: Quadrature) -> bool:
    """An adaptive grid only gains indices, and each changes its weights."""
    return len(later) == len(earlier) and np.allclose(
        np.sort(later.weights), np.sort(earlier.weights), rtol=_SAME_WEIGHT, atol=0
    )


class BlockRefiner:
    """`grid` is what the model is solved on, at first that of level 2.

    Where it cannot be the adaptive grid, that one is the yardstick: its scenarios are solved one
    by one, so its negative weights do no harm. `separately` says that the model's are too.
    """

    def __init__(self, planner: Planner, separately: bool, late: Callable[[], bool]) -> None:
        config = planner.config
        self.planner = planner
        self._late = late
        self._level = 2
        self._adaptive = config.method != "tensor" and not is_positive(planner, separately)
        limit = planner.limit if self._adaptive else max(planner.limit, _YARDSTICK_NODES)
        # Optimality conditions have multipliers, and far more fill: about ten times the work.
        cost = 1 + len(planner.original.free) * (10 if planner.has_decisions else 1)
        self._search = IndexSearch(
            GridSpec(planner.joint, 2, config.rule), limit, config.seed, cost
        )
        try:
            self.grid = grid_of_level(planner, 2, separately)
        except MomentError:
            if not self._adaptive:
                raise NotSmoothError(f"{planner.name} has too few moments for its rules") from None
            self.grid = self._search.grid()
        self._ended: OutOfRoomError | None = None
        self._measured: Probe | None = None
        self._costs: tuple[Probe, Array] | None = None

    def estimate(self, probe: Probe, target: float) -> float:
        """Return the error of `grid` at the probe's solution. Below `target`, it is checked."""
        search = self._search
        gap = 0.0
        probe.target = target
        # An inequality that switches rules out the grid.
        if probe.may_switch and len(probe.template.symbolic.sides[0]):
            self._sample_costs(probe)
        if self._measured is None or not probe.near(self._measured):
            search.measure(probe)
            self._measured = probe if len(probe.point) else None
        while True:
            if not self._adaptive:
                self._grow(probe, target / 4, math.inf)
                gap = _DOUBT * probe.compare(self.grid, search.grid())
            if search.estimate + gap > target or search.anchored:
                break
            search.check(probe)
            failed = search.estimate + gap > target
            search.anchored = failed and (search.misleading or not self._adaptive)
            if self._adaptive or not failed:
                break
        if search.estimate + gap <= target:
            search.look_behind(probe, target)
        if search.estimate + gap <= target:
            self._compare_with_samples(probe, self._sample_costs(probe), target)

        return search.estimate + gap

    def advance(self, probe: Probe, target: float) -> None:
        """Take the next grid, or raise if there is none."""
        size = len(self._search.accepted)
        if self._adaptive:
            self._grow(probe, _AIM * target, _GROWTH)
        if self._ended is not None and len(self._search.accepted) == size:
            raise self._ended
        self._level += 1
        if not self._adaptive:
            self.grid = grid_of_level(self.planner, self._level)
        elif not _same(grid := self._search.grid(), self.grid):
            self.grid = grid

    def _grow(self, probe: Probe, target: float, growth: float) -> None:
        try:
            self._search.refine(probe, target, growth, self._late)
        except OutOfRoomError as why:
            self._ended = why

    @cached_property
    def _sample(self) -> Quadrature:
        joint = self.planner.joint
        width = max(len(joint.marginals), len(self.planner.original.free))
        size = 2 ** int(np.clip(13 - math.log2(width), 5, 10))
        points = stratified_points(joint.marginals, size, (self.planner.config.seed, 0))
        return Quadrature(joint(points), np.full(size, 1 / size))

    def _sample_costs(self, probe: Probe) -> Array:
        if self._costs is None or self._costs[0] is not probe:
            self._costs = probe, probe.costs(self._sample, smooth=True)
        if not np.isfinite(costs := self._costs[1]).all():
            raise NotSmoothError(f"{self.planner.name} has no solution in some scenarios")
        return costs

    def _compare_with_samples(self, probe: Probe, values: Array, target: float) -> None:
        """A last, coarse test that assumes no smoothness at all. `values` are the sample's."""
        own = probe.watch.table @ probe.prices
        weights = probe.watch.weights
        mean = weights @ own
        # A small sample misses a long tail, and then understates its own error.
        variance = max(values.var(), weights @ (own - mean) ** 2)
        noise = _ROUNDING * abs(weights) @ abs(own)
        if not abs(values.mean() - mean) <= 6 * math.sqrt(variance / len(values)) + target + noise:
            raise NotSmoothError(f"fresh samples of {self.planner.name} disagree with its grid")
