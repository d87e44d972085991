"""Split an expectation into the smallest weighted sums that give it."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from pyomo_sparsegrid.expressions.graph import Node, columns_of, total
from pyomo_sparsegrid.expressions.linear_forms import Compactor, LinearForm, additive_terms
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of


@dataclass(frozen=True)
class WeightedSum:
    """`node` in the scenarios numbered `rows`, times `weights`."""

    node: Node
    rows: Array
    weights: Array


def split_expectation(
    integrand: Node, quadrature: Quadrature, compactor: Compactor
) -> tuple[Expression, list[WeightedSum]]:
    """Return a Pyomo expression and weighted sums that add up to the expectation.

    Terms that are linear in the parameters need only their means. A term that reads a few
    parameters, and no scenario variable, needs only their marginal grid.
    """
    store = store_of(quadrature)
    weights = quadrature.weights
    linear: list[Node] = []
    by_reads: dict[int | None, list[Node]] = defaultdict(list)
    for term in additive_terms(integrand):
        if compactor.coefficients(term) is not None:
            linear.append(term)
        else:
            by_reads[None if term.local else term.reads].append(term)
    sums = []
    everywhere = by_reads.pop(None, [])
    for reads, terms in by_reads.items():
        rows, merged = store.merge(weights, columns_of(reads or 0))
        if len(rows) == len(weights):
            everywhere += terms
        else:
            sums.append(WeightedSum(compactor.compact(total(terms)), rows, merged))
    if everywhere:
        node = compactor.compact(total(everywhere))
        sums.append(WeightedSum(node, np.arange(len(weights)), weights))
    if not linear:
        return 0, sums
    return LinearForm(compactor.coefficients(total(linear)) or {}).at(means(quadrature)), sums


def means(quadrature: Quadrature) -> Array:
    offsets = store_of(quadrature).offsets
    return offsets.centre + offsets.basis @ (quadrature.weights @ offsets.steps)


def mean_scenario(quadrature: Quadrature) -> Quadrature:
    return Quadrature(means(quadrature)[None], [1.0])
