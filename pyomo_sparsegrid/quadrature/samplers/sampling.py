"""Monte Carlo and quasi-Monte Carlo scenarios, through each marginal's inverse CDF."""

import warnings
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.stats import qmc

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.quadrature.arrays import Array, counting_number
from pyomo_sparsegrid.quadrature.distributions.joint import Joint
from pyomo_sparsegrid.quadrature.distributions.marginals import Finite, FromMoments, Marginal
from pyomo_sparsegrid.quadrature.nodes import MAX_NODES, Table, require_count, require_room
from pyomo_sparsegrid.quadrature.result import Quadrature, stored
from pyomo_sparsegrid.quadrature.rules.sequences import rule_at
from pyomo_sparsegrid.quadrature.samplers import digital

SAMPLERS = ("sobol", "halton", "reverse_halton", "niederreiter", "faure", "monte_carlo")
_BATCH = 2**16  # Points that are mapped at a time, so that no second table is held.

Seed = int | tuple[int, ...]


def sampled(
    joint: Joint,
    size: int,
    method: str = "sobol",
    seed: Seed = 0,
    scramble: bool = True,
    limit: int = MAX_NODES,
) -> Quadrature:
    size = counting_number(size, "size")
    require_count(size, limit, "The sample")
    require_room(size, max(joint.width, len(joint.marginals)), "Lower the size.")
    base = base_sample(joint, size, method, seed, scramble)
    nodes = base if joint.width == base.shape[1] else np.empty((size, joint.width))
    for start in range(0, size, _BATCH):
        nodes[start : start + _BATCH] = joint(base[start : start + _BATCH])
    return stored(Table(nodes), np.full(size, 1 / size), method)


def base_sample(
    joint: Joint, size: int, method: str = "sobol", seed: Seed = 0, scramble: bool = True
) -> Array:
    """Return values of the base variables, one point per row."""
    points = unit_points(len(joint.marginals), size, method, seed, scramble)
    for column, marginal in zip(points.T, joint.marginals, strict=True):
        column[:] = marginal.quantile(column.copy())
    return points


def stratified_points(marginals: Sequence[Marginal], size: int, seed: Seed) -> Array:
    """Return a Latin hypercube of base variables. For a few points it is far cheaper than Sobol."""
    points = qmc.LatinHypercube(len(marginals), rng=np.random.default_rng(seed)).random(size)
    columns = defaultdict(list)
    for d, marginal in enumerate(marginals):
        columns[marginal].append(d)
    for marginal, own in columns.items():
        if isinstance(marginal, FromMoments):  # It has no quantiles, but its Gauss rule has.
            rule = rule_at(marginal, "gauss", (marginal.max_degree + 1) // 2)
            marginal = Finite(tuple(rule.nodes), tuple(rule.weights))
        points[:, own] = marginal.quantile(points[:, own].ravel()).reshape(size, -1)
    return points


def unit_points(dimension: int, size: int, method: str, seed: Seed, scramble: bool) -> Array:
    """Return points strictly inside the unit cube."""
    points = _unit_points(dimension, size, method, seed, scramble)
    return np.clip(points, 2.0**-53, 1 - 2.0**-53, out=points)


def _unit_points(dimension: int, size: int, method: str, seed: Seed, scramble: bool) -> Array:
    if method not in SAMPLERS:
        raise SparseGridError(f"There is no sampler {method!r}. Use one of {', '.join(SAMPLERS)}.")
    rng = np.random.default_rng(seed)
    skipped = 0 if scramble else 1  # A plain sequence starts in a corner of the cube.
    if method == "monte_carlo":
        return rng.random((size, dimension))
    if method == "halton":
        return qmc.Halton(dimension, scramble=scramble, rng=rng).fast_forward(skipped).random(size)
    if method == "sobol":
        if dimension > qmc.Sobol.MAXDIM:
            raise SparseGridError(
                f'Sobol points stop at {qmc.Sobol.MAXDIM} dimensions. Use method="monte_carlo".'
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            points = qmc.Sobol(dimension, scramble=scramble, rng=rng).random(skipped + size)
        if scramble:
            points += 2.0**-31  # The middle of a 30-bit cell, which is never 0.
        return points[skipped:]
    numbers = np.arange(skipped, skipped + size)
    points = np.empty((size, dimension))
    for d, column in enumerate(
        getattr(digital, method)(dimension, numbers, rng if scramble else None)
    ):
        points[:, d] = column
    return points
