"""Optimisation under uncertainty in Pyomo, on sparse grids.

Importing the package registers the transformation ``"sparsegrid.expand"`` and the solvers
``"sparsegrid"`` and ``"sparsegrid.ipopt"``.
"""

from pyomo_sparsegrid.errors import (
    MomentError,
    NegativeWeightError,
    ScenarioLimitError,
    SparseGridError,
    UnsupportedModelError,
)
from pyomo_sparsegrid.quadrature import pickled_names as _pickled_names
from pyomo_sparsegrid.quadrature.build import sample, sparse_grid
from pyomo_sparsegrid.quadrature.distributions.catalogue import (
    Affine,
    Empirical,
    GaussianCopula,
    Mapped,
    Moments,
    MultivariateLogNormal,
)
from pyomo_sparsegrid.quadrature.distributions.markov import Markov
from pyomo_sparsegrid.quadrature.result import Quadrature

_pickled_names.register()

__all__ = [
    "Affine",
    "Empirical",
    "GaussianCopula",
    "Mapped",
    "Markov",
    "MomentError",
    "Moments",
    "MultivariateLogNormal",
    "NegativeWeightError",
    "Quadrature",
    "ScenarioLimitError",
    "SparseGridError",
    "UnsupportedModelError",
    "sample",
    "sparse_grid",
]

try:
    import pyomo  # noqa: F401
except ImportError:
    pass  # Grids and samples work without it.
else:
    from pyomo_sparsegrid.analysis.decomposition import to_mpisppy
    from pyomo_sparsegrid.analysis.description import describe
    from pyomo_sparsegrid.analysis.information import (
        value_of_perfect_information,
        value_of_stochastic_solution,
    )
    from pyomo_sparsegrid.analysis.plots import plot_convergence, plot_fan, plot_grid, plot_outcome
    from pyomo_sparsegrid.analysis.ranking import rank_parameters
    from pyomo_sparsegrid.analysis.tables import scenario_table
    from pyomo_sparsegrid.analysis.validation import sample_outcome, validate
    from pyomo_sparsegrid.components.statistics import CVaR, Expectation, Probability, Variance
    from pyomo_sparsegrid.conversion.multi_stage import multi_stage
    from pyomo_sparsegrid.conversion.two_stage import two_stage
    from pyomo_sparsegrid.direct import ipopt, solver  # noqa: F401
    from pyomo_sparsegrid.expansion import transformation  # noqa: F401
    from pyomo_sparsegrid.policy.policy import Policy

    __all__ += [
        "CVaR",
        "Expectation",
        "Policy",
        "Probability",
        "Variance",
        "describe",
        "multi_stage",
        "plot_convergence",
        "plot_fan",
        "plot_grid",
        "plot_outcome",
        "rank_parameters",
        "sample_outcome",
        "scenario_table",
        "to_mpisppy",
        "two_stage",
        "validate",
        "value_of_perfect_information",
        "value_of_stochastic_solution",
    ]
