"""Grids over any set of indices, for dimension-adaptive refinement (Gerstner and Griebel, 2003).

An index lists (dimension, level) for the levels above 1. It stands for the product of those
dimensions' differences between a rule and the one before. A grid is a sum of such products.
"""

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.quadrature.arrays import CANCELLED, Array, ranges
from pyomo_sparsegrid.quadrature.distributions.marginals import FromDensity, Marginal
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of, stored
from pyomo_sparsegrid.quadrature.rules.recurrence import Rule
from pyomo_sparsegrid.quadrature.rules.sequences import rule_at
from pyomo_sparsegrid.quadrature.rules.tanh_sinh import tanh_sinh_rule

Index = tuple[tuple[int, int], ...]
_Stencil = tuple[list[float], Array]
_LONG = 32  # A degree or a size. A sequence that ends sooner lacks moments, and others follow it.
_LIGHTEST = 1e-30  # A normal's nodes are then within about twelve deviations.


@lru_cache(maxsize=65536)
def _endless_rule(marginal: Marginal, rule: str, level: int) -> Rule | None:
    """Return the rule, or None. Where a density's moments end, rules in its quantiles go on."""
    with suppress(SparseGridError):
        found = rule_at(marginal, rule, level)
        if level == 1:
            return found
        if (before := _endless_rule(marginal, rule, level - 1)) is None:
            return None
        if rule != "auto":
            return None if np.array_equal(found.nodes, before.nodes) else found
        # One more node would change a long rule's sum by far less than its error.
        size = min(3 * (before.degree + 1) // 4, (marginal.max_degree + 1) // 2)
        if before.degree >= _LONG and found.degree < 2 * size - 1:
            found = rule_at(marginal, "gauss", size)
        if found.degree > before.degree > 0:
            return found
    if level == 1 or rule != "auto" or not isinstance(marginal, FromDensity):
        return None
    earlier = [_endless_rule(marginal, rule, each) for each in range(1, level)]
    if any(each is None for each in earlier):
        return None
    return tanh_sinh_rule(marginal.density, sum(not each.degree for each in earlier if each))


@lru_cache(maxsize=65536)
def _stencil(marginal: Marginal, rule: str, level: int, deep: bool) -> _Stencil | None:
    """Return a rule minus the one before, or None past the end of the sequence.

    With `deep`, a much larger Gauss rule takes the place of the first.
    """
    before, after = (_endless_rule(marginal, rule, each) for each in (level - 1, level))
    if before is None or after is None:
        return None
    size = min(max(after.degree + 1, 12), (marginal.max_degree + 1) // 2)
    if deep and 2 * size - 1 > after.degree > 0:
        after = rule_at(marginal, "gauss", size)
    # At the end of the rules none is much larger, and two that are alike agree even where the
    # integral diverges. So the largest is compared with one of half its size.
    if deep and _LONG <= size < before.degree and after.degree:
        before = rule_at(marginal, "gauss", size // 2)
    nodes, inverse = np.unique(np.append(after.nodes, before.nodes), return_inverse=True)
    weights = np.bincount(inverse, np.append(after.weights, -before.weights))
    # Far lighter nodes only take the model out of its range, unless the tails are heavy.
    kept = abs(weights) > (_LIGHTEST if after.degree or rule != "auto" else 0)
    return nodes[kept].tolist(), weights[kept]


class Differences:
    def __init__(self, spec: GridSpec) -> None:
        self.spec = spec
        self.centre = [float(rule_at(d.marginal, d.rule, 1).nodes[0]) for d in spec.dimensions]
        self._stencils: dict[tuple[int, int, bool], _Stencil | None] = {}

    def stencil(self, dimension: int, level: int, deep: bool = False) -> _Stencil | None:
        key = dimension, level, deep
        if key not in self._stencils:
            own = self.spec.dimensions[dimension]
            self._stencils[key] = _stencil(own.marginal, own.rule, level, deep)
        return self._stencils[key]

    def size(self, indices: Sequence[Index], deep: bool = False) -> int:
        """Count the nodes of the indices' products, before shared ones are merged."""
        return int(self.sizes(indices, deep).sum())

    def sizes(self, indices: Sequence[Index], deep: bool = False) -> Array:
        own = {pair: len((self.stencil(*pair, deep) or ([],))[0]) for pair in set().union(*indices)}
        products = [math.prod(map(own.__getitem__, index)) for index in indices]
        return float(self.spec.outcomes) * np.array(products, float)

    def nodes(
        self, indices: Sequence[Index], anchors: Array | None = None, deep: Collection[Index] = ()
    ) -> tuple[list[Quadrature], sparse.csr_array]:
        """Return the nodes that the indices need, and one row of weights for each index.

        The dimensions that an index leaves out stay at the centre or, in one set of nodes for
        each, at a row of `anchors`. The `deep` indices use the larger rules.
        """
        # No node equals NaN, so the same moves serve every anchor.
        tables = [{value if anchors is None else np.nan: 0} for value in self.centre]
        known: dict[tuple[int, int, bool], int] = {}
        factors = np.zeros((len(indices), max(1, *map(len, indices))), int)  # Padded with 0.
        for row, index in zip(factors, indices, strict=True):
            large = index in deep
            row[: len(index)] = [known.setdefault((*pair, large), len(known) + 1) for pair in index]
        stencils = [self.stencil(*key) or ([], np.zeros(0)) for key in known]
        numbers = [
            np.array([tables[d].setdefault(value, len(tables[d])) for value in values], int)
            for (d, _, _), (values, _) in zip(known, stencils, strict=True)
        ]
        first = np.cumsum([0, *(len(table) - 1 for table in tables)])
        pairs = zip(known, numbers, strict=True)
        all_moves = np.concatenate(
            [[0], *((own + first[d]) * (own > 0) for (d, _, _), own in pairs)]
        )
        all_weights = np.concatenate([[1.0], *(weights for _, weights in stencils)])
        sizes = np.array([1, *map(len, numbers)])
        starts = np.cumsum(sizes) - sizes
        owners = np.arange(len(indices))
        weights = np.ones(len(indices))
        columns = list[Array]()
        for factor in factors.T:  # Multiply each product so far by its next stencil.
            counts = sizes[factor[owners]]
            chosen = ranges(starts[factor[owners]], counts)
            columns = [
                *(each.repeat(counts) for each in columns),
                all_moves[chosen].astype(np.int32),
            ]
            owners = owners.repeat(counts)
            weights = weights.repeat(counts) * all_weights[chosen]
        distinct, inverse = _distinct_rows(np.sort(np.column_stack(columns), axis=1))
        matrix = sparse.csr_array((weights, (owners, inverse)))
        values = [np.array(list(table)) for table in tables]
        steps, shares = self.spec.steps(values, distinct, np.ones(len(distinct)))
        if self.spec.outcomes > 1:
            matrix = sparse.kron(matrix, shares[None, : self.spec.outcomes], format="csr")
        centres = np.tile(steps.centre, (1 if anchors is None else len(anchors), 1))
        if anchors is not None:
            centres[:, [each.position for each in self.spec.dimensions]] = anchors
        return [stored(replace(steps, centre=c), shares, "adaptive") for c in centres], matrix

    def grid(self, indices: Sequence[Index]) -> Quadrature:
        """Return the grid of a downward closed set of indices."""
        (nodes,), matrix = self.nodes(indices)
        weights = matrix.sum(axis=0)
        kept = np.flatnonzero(abs(weights) > CANCELLED * abs(matrix).sum(axis=0))
        return stored(store_of(nodes).take(kept), weights[kept], "adaptive")


def _distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Do what ``np.unique(axis=0)`` does, several times faster."""
    base = int(rows.max()) + 1
    if base ** rows.shape[1] < 2**63:
        keys = rows @ base ** np.arange(rows.shape[1], dtype=np.int64)
        keys, inverse = np.unique(keys, return_inverse=True)
        distinct = np.empty((len(keys), rows.shape[1]), rows.dtype)
        distinct[inverse] = rows
        return distinct, inverse
    order = np.lexsort(rows.T)
    new = np.append(True, (rows[order[1:]] != rows[order[:-1]]).any(axis=1))
    inverse = np.empty(len(rows), int)
    inverse[order] = np.cumsum(new) - 1
    return rows[order[new]], inverse
