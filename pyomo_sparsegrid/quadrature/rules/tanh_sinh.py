"""Rules that need no moments: the tanh-sinh rule (Takahasi and Mori, 1974) on the quantiles."""

import warnings

import numpy as np
from scipy import special

from pyomo_sparsegrid.quadrature.distributions.density import Density
from pyomo_sparsegrid.quadrature.rules.recurrence import Rule

_STEPS = 5


def tanh_sinh_rule(density: Density, step: int) -> Rule | None:
    """Each step halves the spacing and reaches further, so an integral that diverges shows."""
    if step >= _STEPS:
        return None
    spacing = 0.25 / 2**step
    reach = 3.5 + 0.25 * step
    t = np.arange(0, reach + spacing / 2, spacing)
    tail = special.expit(-np.pi * np.sinh(t))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        nodes = np.append(density.quantile(tail), density.upper_quantile(tail[1:]))
    weights = np.cosh(t) * tail * (1 - tail)
    weights = np.append(weights, weights[1:])
    kept = np.isfinite(nodes)
    if weights[~kept].sum() > 1e-14:
        return None
    return Rule(nodes[kept], weights[kept] / weights[kept].sum(), degree=0)
