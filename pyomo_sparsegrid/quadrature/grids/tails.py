"""Positive rules that reach far into the tails, and assume no smoothness.

They are the trapezoid rule in normal scores, which converges fast on a smooth function (Trefethen
and Weideman, 2014), and as the square of the step at a kink.
"""

import math
from functools import reduce

import numpy as np
from scipy import special, stats

from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.joint import Joint
from pyomo_sparsegrid.quadrature.distributions.marginals import (
    Countable,
    Finite,
    Marginal,
    StandardNormal,
)
from pyomo_sparsegrid.quadrature.nodes import Table
from pyomo_sparsegrid.quadrature.result import Quadrature, stored
from pyomo_sparsegrid.quadrature.samplers.importance import (
    Design,
    Shifted,
    rare_outcomes,
)
from pyomo_sparsegrid.quadrature.samplers.sampling import Seed

MOST_CROSSED = 2  # Base variables. The product of more would need too many nodes.
_NEAR_AN_END = 4.5  # Scores. Further out, a bounded variable has all but reached its end.


def tail_rule(joint: Joint, size: int, reach: float, seed: Seed) -> Quadrature:
    """Return about `size` nodes that go out to `reach` deviations, or a sample that does."""
    marginals = joint.marginals
    outcomes = math.prod(len(each.values) for each in marginals if isinstance(each, Finite))
    crossed = sum(not isinstance(each, Finite) for each in marginals)
    if not 0 < crossed <= MOST_CROSSED or 8**crossed * outcomes > size:
        events = [Shifted(np.zeros(len(marginals)), 1 + reach / 2 / math.sqrt(len(marginals)))]
        size = 2 ** round(math.log2(size))
        design = Design((*events, *rare_outcomes(joint, size)))
        return design.sample(joint, size, "sobol", seed, True)
    count = int((size / outcomes) ** (1 / crossed))
    nodes, weights = zip(*(_axis(each, count, reach) for each in marginals), strict=True)
    base = np.column_stack([each.ravel() for each in np.meshgrid(*nodes, indexing="ij")])
    product = reduce(np.kron, weights)
    kept = product > special.ndtr(-reach) / size
    return stored(Table(joint(base[kept])), product[kept] / product[kept].sum(), "trapezoid")


def _axis(marginal: Marginal, count: int, reach: float) -> tuple[Array, Array]:
    if isinstance(marginal, Finite):
        return np.array(marginal.values), np.array(marginal.probabilities)
    if isinstance(marginal, Countable):
        first, last = marginal.quantile(special.ndtr(np.array([-reach, reach])))
        if last - first < 2 * count:
            values = np.arange(first, last + 1)
            return values, marginal.pmf(values)
    low, high = (reach if np.isinf(end) else min(reach, _NEAR_AN_END) for end in marginal.support)
    # The nodes of one size lie between those of the next, so two do not agree by sharing them.
    scores = -low + (low + high) * (np.arange(count) + 0.5) / count
    weights = stats.norm.pdf(scores) * (low + high) / count
    weights[[0, -1]] += special.ndtr([-low, -high])
    normal = isinstance(marginal, StandardNormal)
    nodes, owners = np.unique(
        scores if normal else marginal.quantile(special.ndtr(scores)), return_inverse=True
    )
    return nodes, np.bincount(owners, weights / weights.sum())
