"""The full product of univariate rules."""

import math

import numpy as np

from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.nodes import require_count, require_room
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.quadrature.rules.sequences import rule_at


def tensor_grid(spec: GridSpec, limit: int) -> Quadrature:
    """Return the product grid. Nesting saves nothing here, so the default rule is Gauss's."""
    what = f"The level-{spec.level} tensor grid in {len(spec.joint.marginals)} dimensions"
    require_count(spec.outcomes * math.prod(each.level for each in spec.dimensions), limit, what)
    rules = [
        rule_at(each.marginal, "gauss" if each.rule == "auto" else each.rule, each.level)
        for each in spec.dimensions
    ]
    sizes = [len(rule.nodes) for rule in rules]
    count = math.prod(sizes)
    require_count(spec.outcomes * count, limit, what)
    require_room(count, len(sizes), "Lower the level.")
    indices = np.empty((count, len(sizes)), np.int32)
    for d, size in enumerate(sizes):
        indices[:, d] = np.arange(count) // math.prod(sizes[d + 1 :]) % size
    weights: Array = np.ones(1)
    for rule in rules:
        weights = np.kron(weights, rule.weights)
    return spec.from_indices([rule.nodes for rule in rules], indices, weights, "tensor")
