"""Rules that need no moments: the tanh-sinh rule (Takahasi and Mori, 1974) on the quantiles."""

import warnings

import numpy as np
from scipy import special

from pyomo_sparsegrid.quadrature.distributions.density import Density
from pyomo_sparsegrid.quadrature.rules.recurrence import Rule

_STEPS = 5  # The last has some 600 nodes, and reaches as far as floats do.
_SPACING = 0.25  # Of the first rule, which then has 29 nodes.
_REACH = 3.5  # Its outermost nodes have a probability of about 1e-23 beyond them.
_NEGLIGIBLE = 1e-14  # The weight of the nodes that may be dropped, where quantiles overflow.


def tanh_sinh_rule(density: Density, step: int) -> Rule | None:
    """Each step halves the spacing and reaches further, so an integral that diverges shows."""
    if step >= _STEPS:
        return None
    spacing = _SPACING / 2**step
    reach = _REACH + _SPACING * step
    t = np.arange(0, reach + spacing / 2, spacing)
    tail = special.expit(-np.pi * np.sinh(t))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        nodes = np.append(density.quantile(tail), density.upper_quantile(tail[1:]))
    weights = np.cosh(t) * tail * (1 - tail)
    weights = np.append(weights, weights[1:])
    kept = np.isfinite(nodes)
    if weights[~kept].sum() > _NEGLIGIBLE:
        return None
    return Rule(nodes[kept], weights[kept] / weights[kept].sum(), degree=0)
