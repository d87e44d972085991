"""Rules of degree 2q - 1 with non-negative weights and nodes inside the support."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import linalg

from pyomo_sparsegrid.errors import ScenarioLimitError, SparseGridError
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.marginals import Marginal
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.grids.tensor import tensor_grid
from pyomo_sparsegrid.quadrature.nodes import require_count, require_room
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of, stored
from pyomo_sparsegrid.quadrature.rules.sequences import rule_at

# Recombination takes time in the cube of its size: about ten seconds at this one.
MAX_RECOMBINED = 1800
_STROUDS_REACH = 1.4143  # Just over the root of two, so that no node lies on the support's end.
_ROUNDING = 1e-13  # Among moments and weights that are scaled to one.
_EXACT = 1e-9  # What many eliminations may leave of a moment.


def positive_rule(spec: GridSpec, limit: int) -> Quadrature:
    """Return the smallest of a closed form, a recombined grid and the Gauss product grid."""
    if any(each.rule != "auto" for each in spec.dimensions):
        raise SparseGridError('method="positive" chooses its own nodes. Leave rule at "auto".')
    marginals = tuple(each.marginal for each in spec.dimensions)
    levels = tuple(each.level for each in spec.dimensions)
    what = f"The level-{spec.level} positive rule in {len(spec.joint.marginals)} dimensions"
    require_count(spec.outcomes * spec.top_level, limit, what)
    product = math.prod(levels)
    if set(levels) == {2} and len(levels) > 2 and all(each.symmetric for each in marginals):
        require_count(spec.outcomes * 2 * len(levels), limit, what)
        require_room(8 * len(levels), len(levels), 'Use method="sobol".')
        nodes, indices, weights = _symmetric_degree_three(marginals)
        require_count(spec.outcomes * len(weights), limit, what)
    elif (size := _count_moments(levels)) < product and size <= MAX_RECOMBINED:
        require_count(spec.outcomes * size, limit, what)
        nodes, indices, weights = _recombined(marginals, levels)
    elif spec.outcomes * product <= limit:
        grid = tensor_grid(spec, limit)
        return stored(store_of(grid), grid.weights, "positive", spec.level)
    else:
        raise ScenarioLimitError(
            f"{what} is too large to thin out, and the product grid has over "
            f'{limit:,} scenarios. Lower the level, or use method="sobol" or recourse="kkt".'
        )
    return spec.from_indices(nodes, indices, weights, "positive")


def _count_moments(levels: Sequence[int]) -> int:
    """Count the monomials that a subset of the Gauss product grid must match, up to the limit."""
    by_degree = np.ones(1)
    for level in levels:
        by_degree = np.convolve(by_degree, np.ones(level))[: 2 * max(levels)]
        if by_degree.sum() > MAX_RECOMBINED:
            break
    return int(by_degree.sum())


def _symmetric_degree_three(marginals: Sequence[Marginal]) -> tuple[list[Array], Array, Array]:
    """Return equally likely points in opposite pairs, with uncorrelated coordinates."""
    n = len(marginals)
    pairs = np.array([rule_at(marginal, "gauss", 2).nodes for marginal in marginals])
    mean = pairs.mean(axis=1)
    deviation = np.diff(pairs)[:, 0] / 2
    low, high = np.array([marginal.support for marginal in marginals]).T
    if (np.minimum(mean - low, high - mean) > _STROUDS_REACH * deviation).all():
        # Stroud (1957): 2n points, within sqrt(2) deviations of the mean.
        angles = np.outer(np.arange(n), np.arange(1, n, 2)) * np.pi / n
        half = np.sqrt(2) * np.hstack([np.cos(angles), np.sin(angles)])
        half = np.column_stack([half, (-1.0) ** np.arange(n)])[:, :n]
    else:
        half = _hadamard(n)[:, :n]  # One deviation from the mean is inside any symmetric support.
    _verify(half.T @ half / len(half) - np.eye(n))
    columns = (mean + deviation * np.vstack([half, -half])).T
    nodes, indices = zip(
        *(np.unique(column, return_inverse=True) for column in columns), strict=True
    )
    return list(nodes), np.array(indices, np.int32).T, np.full(2 * len(half), 0.5 / len(half))


def _hadamard(least: int) -> Array:
    """Return the first Hadamard matrix of order >= `least` by Paley's and Sylvester's methods."""
    order = -(-least // 4) * 4
    while True:
        core = order
        while core % 4 == 0:
            p = core - 1
            if all(p % divisor for divisor in range(2, math.isqrt(p) + 1)):
                residues = -np.ones(p)
                residues[np.arange(p) ** 2 % p] = 1
                paley = np.ones((core, core))
                paley[1:, 0] = -1
                paley[1:, 1:] = linalg.circulant(residues)
                return np.kron(linalg.hadamard(order // core), paley)
            core //= 2
        order += 4


@lru_cache(maxsize=16)
def _recombined(
    marginals: tuple[Marginal, ...], levels: tuple[int, ...]
) -> tuple[list[Array], Array, Array]:
    """Thin out the Gauss product grid, one dimension at a time, keeping every moment.

    Each node splits into one child per Gauss node of the next dimension. Children then trade
    weight with their siblings until few remain (Caratheodory's theorem). That leaves the earlier
    dimensions' moments alone, so only the moments that involve the new one constrain the trade.
    """
    degree = 2 * max(levels) - 1
    indices = np.zeros((1, 0), np.int32)
    weights: Array = np.ones(1)
    # Orthonormal polynomials by nodes.
    basis = np.ones((1, 1))
    degrees = np.zeros(1, int)
    nodes = []
    for marginal, level in zip(marginals, levels, strict=True):
        rule = rule_at(marginal, "gauss", level)
        shift, scale = marginal.frame
        own = marginal.recurrence(level).polynomials((rule.nodes - shift) / scale, level)
        degrees = np.add.outer(degrees, np.arange(level)).ravel()
        kept = np.flatnonzero(degrees <= degree)
        basis = (basis[kept // level, :, None] * own[kept % level, None, :]).reshape(len(kept), -1)
        degrees = degrees[kept]
        weights = np.outer(weights, rule.weights)
        if len(kept) < weights.size:
            weights = _trade(basis[kept % level > 0], weights)
        alive = np.flatnonzero(weights)
        indices = np.column_stack([indices[alive // level], alive % level]).astype(np.int32)
        basis = basis[:, alive]
        weights = weights.ravel()[alive]
        nodes.append(rule.nodes)
    _verify(basis @ weights - (degrees == 0))
    return nodes, indices, weights


def _trade(moments: Array, weights: Array) -> Array:
    """Zero as many `weights` as possible, keeping each row's sum and ``moments @ weights``."""
    parents, children = weights.shape
    root = np.sqrt(weights)  # In these units every moment has a norm near one.
    siblings = np.linalg.svd(root[:, None, :])[2][:, 1:]
    effects = np.einsum("mpc,pc,pdc->mpd", moments.reshape(-1, parents, children), root, siblings)
    free = linalg.null_space(effects.reshape(len(moments), -1), rcond=_ROUNDING)
    directions = np.einsum("pdk,pdc->pck", free.reshape(parents, children - 1, -1), siblings)
    directions = np.asfortranarray(directions.reshape(weights.size, -1))
    scaled = root.ravel().copy()
    # The null space's basis varies with the BLAS, and every MPI rank must get the same rule. So
    # each step follows the projection of one fixed vector, which no basis changes.
    along = np.random.default_rng(0).standard_normal(len(scaled)) @ directions
    while directions.shape[1]:
        direction = linalg.blas.dgemv(1 / np.linalg.norm(along), directions, along)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.where(abs(direction) > _ROUNDING, scaled / abs(direction), np.inf)
        emptied = int(np.argmin(room))
        scaled = np.maximum(scaled - direction * (scaled[emptied] / direction[emptied]), 0)
        scaled[emptied] = 0
        # Reflect the directions so that only the first touches the emptied node, and drop it.
        mirror = directions[emptied].copy()
        mirror[0] += math.copysign(np.linalg.norm(mirror), mirror[0])
        image = linalg.blas.dgemv(-2 / (mirror @ mirror), directions, mirror)
        directions = linalg.blas.dger(1.0, image, mirror, a=directions, overwrite_a=True)[:, 1:]
        along = (along - 2 * (along @ mirror) / (mirror @ mirror) * mirror)[1:]
        directions[emptied] = 0
    scaled[scaled < _ROUNDING * root.ravel()] = 0
    return scaled.reshape(weights.shape) * root


def _verify(errors: Array) -> None:
    if not abs(errors).max() < _EXACT:
        raise SparseGridError(
            f"The positive rule misses a moment by {abs(errors).max():.1e}, so it is not used. "
            'Use method="tensor" or method="sobol".'
        )
