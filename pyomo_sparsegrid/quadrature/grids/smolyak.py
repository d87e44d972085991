"""Smolyak's sparse grid, built without ever merging nodes.

Give node j of an axis the series ``P_j(t) = sum_l differences[l, j] t^l``. The weight of a grid
node is the sum of the coefficients, up to t^(q-1), of the product of its coordinates' series.
That product is the centre's, times ``P_j / P_0`` for each of the few coordinates that move. So
nodes are listed by adding one move at a time, and each costs a few multiplications.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from pyomo_sparsegrid.errors import ScenarioLimitError
from pyomo_sparsegrid.quadrature.arrays import CANCELLED, Array, ranges
from pyomo_sparsegrid.quadrature.distributions.joint import Joint
from pyomo_sparsegrid.quadrature.grids.axis import Axis, axis
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.nodes import require_count
from pyomo_sparsegrid.quadrature.result import Quadrature, stored

# The work grows with the fourth power of the level, even in one dimension. This one is exact for
# polynomials of degree 255.
MAX_LEVEL = 128


@dataclass(frozen=True)
class _Nodes:
    """Nodes of equal cost. `series` starts at that cost's power of t.

    Its first slab holds the coefficients, and its second a bound on their terms' magnitudes.
    """

    moves: Array
    last_dim: Array
    series: Array


def count_nodes(spec: GridSpec, limit: int) -> int:
    """Count the nodes, or raise as soon as a lower level shows that there are too many."""
    what = f"The level-{spec.level} sparse grid in {len(spec.joint.marginals)} dimensions"
    require_count(spec.outcomes, limit, what)
    # Any level adds a node to each axis, which bounds the count before a rule is computed.
    n = sum(each.level == spec.top_level for each in spec.dimensions)
    q = spec.top_level - 1
    require_count(math.comb(n + q, min(n, q, 60)), limit, what)
    if spec.top_level > MAX_LEVEL:
        raise ScenarioLimitError(
            f"{what} is past the highest level, which is {MAX_LEVEL}. Lower the level, or leave "
            "it out to have it chosen."
        )
    kinds = Counter((each.marginal, each.rule, each.level) for each in spec.dimensions)
    count = spec.outcomes
    level = 1
    while level < spec.top_level:
        level = min(level + 1 + level // 8, spec.top_level)
        by_cost = np.array([1], object)
        for (marginal, rule, own), repeats in kinds.items():
            added = np.bincount(axis(marginal, rule, min(own, level)).costs).astype(object)
            by_cost = np.convolve(by_cost, _power(added, repeats, level))[:level]
        count = spec.outcomes * int(by_cost.sum())
        require_count(count, limit, what)
    return count


def smolyak_grid(spec: GridSpec, limit: int) -> Quadrature:
    count_nodes(spec, limit)
    size = spec.top_level
    axes = [axis(each.marginal, each.rule, each.level) for each in spec.dimensions]
    singles = _single_moves(axes, size)
    layer = {0: _Nodes(np.zeros((1, 0), np.int32), np.array([-1]), _centre_series(axes, size))}
    found: list[_Nodes] = []
    while layer:
        found += layer.values()
        following = defaultdict(list)
        for cost, nodes in layer.items():
            for extra, single in singles.items():
                if cost + extra < size:
                    following[cost + extra].append(_add_move(nodes, single, size - cost - extra))
        layer = {cost: _concatenate(parts) for cost, parts in sorted(following.items())}
        layer = {cost: nodes for cost, nodes in layer.items() if len(nodes.moves)}

    weights, magnitudes = np.concatenate([nodes.series.sum(axis=2) for nodes in found], axis=1)
    weights[abs(weights) <= CANCELLED * magnitudes] = 0.0  # Rounding must not decide a sign.
    moves = np.zeros((len(weights), found[-1].moves.shape[1]), np.int32)
    start = 0
    for nodes in found:
        moves[start : start + len(nodes.moves), : nodes.moves.shape[1]] = nodes.moves
        start += len(nodes.moves)
    if not all(each.nested for each in axes):  # Nodes of lower rules can cancel altogether.
        moves = moves[weights != 0]
        weights = weights[weights != 0]
    steps = spec.steps([each.nodes for each in axes], moves, weights.copy())
    return stored(*steps, "sparse", spec.level)


def _power(series: Array, exponent: int, size: int) -> Array:
    result = np.ones(1, series.dtype)
    while exponent:
        if exponent % 2:
            result = np.convolve(result, series)[:size]
        series = np.convolve(series, series)[:size]
        exponent = exponent // 2
    return result


def _centre_series(axes: list[Axis], size: int) -> Array:
    series = np.zeros((2, 1, size), np.longdouble)
    series[:, :, 0] = 1
    for each, repeats in Counter(axes).items():
        own = each.differences[:, 0].astype(np.longdouble)
        for slab, factor in zip(series, (own, abs(own)), strict=True):
            slab[0] = np.convolve(slab[0], _power(factor, repeats, size))[:size]
    series[1] = np.maximum(abs(series[0]), np.minimum(series[1], 8 * abs(series[0]).max()))
    return series.astype(float)


def _single_moves(axes: list[Axis], size: int) -> dict[int, _Nodes]:
    """Return every move, by cost, with its series ``P_j / P_0``."""
    ratios = {}
    for each in set(axes):
        table = np.zeros((size, len(each.nodes)))
        table[: len(each.differences)] = each.differences
        ratio = table[:, 1:].copy()
        for power in range(1, size):
            ratio[power] -= table[power:0:-1, 0] @ ratio[:power]
        ratios[each] = ratio.T
    if not axes:
        return {}
    series = np.concatenate([ratios[each] for each in axes])
    costs = np.concatenate([each.costs[1:] for each in axes])
    dims = np.repeat(np.arange(len(axes), dtype=np.int32), [len(each.nodes) - 1 for each in axes])
    singles = {}
    for cost in np.unique(costs).tolist():
        own = np.flatnonzero(costs == cost).astype(np.int32)
        shifted = series[own, cost:]
        singles[cost] = _Nodes(own[:, None] + 1, dims[own], np.stack([shifted, abs(shifted)]))
    return singles


def _add_move(nodes: _Nodes, single: _Nodes, terms: int) -> _Nodes:
    """Extend each node by each of the moves that lie in a later dimension than its own."""
    first = np.searchsorted(single.last_dim, nodes.last_dim, side="right")
    counts = len(single.last_dim) - first
    chosen = ranges(first, counts)
    left = np.repeat(nodes.series[:, :, :terms], counts, axis=1)
    right = single.series[:, :, :terms].take(chosen, axis=1)
    series = left * right[:, :, :1]
    for power in range(1, terms):
        series[:, :, power:] += left[:, :, :-power] * right[:, :, power : power + 1]
    moves = np.hstack([np.repeat(nodes.moves, counts, axis=0), single.moves[chosen]])
    return _Nodes(moves, single.last_dim[chosen], series)


def _concatenate(parts: list[_Nodes]) -> _Nodes:
    if len(parts) == 1:
        return parts[0]
    return _Nodes(
        np.concatenate([part.moves for part in parts]),
        np.concatenate([part.last_dim for part in parts]),
        np.concatenate([part.series for part in parts], axis=1),
    )


def all_outcomes(joint: Joint, limit: int) -> Quadrature | None:
    """Return every outcome with its probability, unless they are continuous or over `limit`."""
    spec = GridSpec(joint, 1)
    return None if spec.dimensions or spec.outcomes > limit else smolyak_grid(spec, limit)
