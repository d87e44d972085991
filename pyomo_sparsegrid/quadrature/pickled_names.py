"""Where pickles from the first release look for the parts of a distribution or a grid."""

import sys

from pyomo_sparsegrid.quadrature import distributions
from pyomo_sparsegrid.quadrature.distributions import catalogue, density, fitted, joint, marginals

_FROM_CATALOGUE = (
    *("Affine", "Empirical", "GaussianCopula", "Mapped", "Moments", "MultivariateLogNormal"),
    *("_affine", "_through_quantiles"),
)


def register() -> None:
    for module in (density, joint, marginals):
        sys.modules[module.__name__.replace(".distributions", "")] = module
    vars(distributions).update({name: getattr(catalogue, name) for name in _FROM_CATALOGUE})
    vars(distributions)["_look_up"] = fitted._look_up
