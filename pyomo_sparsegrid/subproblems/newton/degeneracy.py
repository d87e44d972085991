"""Keep Newton's method working where a scenario's solution or its multipliers are not unique.

That is common. Equations hold a flowsheet's phase fraction at its bound of one, a limit is written
twice, or two suppliers have one price. The Jacobian of the optimality conditions is then singular.
A small diagonal in the Jacobian alone makes it regular, and leaves the solutions as they are, as in
stabilised sequential quadratic programming.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_sparsegrid.expressions.pyomo_types import Matrix
from pyomo_sparsegrid.quadrature.arrays import Array

_STABILISER = 1e-9  # Far under any curvature that matters, and far over rounding.
ROUNDING = 1e-13  # The diagonal would turn a smaller residual into a step that never ends.
# Ipopt's own defaults. They relax a bound that the equations leave no room at, where the
# barrier would otherwise inflate the multipliers that are not unique.
WITH_AN_INTERIOR = {"tol": 1e-8, "bound_relax_factor": 1e-8, "mu_strategy": "monotone"}
_ROUNDS = 4
_SINGULAR = 0.5  # What a round leaves of a direction that only the diagonal holds: about all.
_UNMOVED = 1e-7  # Of the largest push.


def stabilising_diagonal(variables: int, equations: int, sides: int) -> Array:
    """The signs are those of a proximal term in each variable and each multiplier."""
    return _STABILISER * np.repeat([1.0, -1.0, 1.0], [variables, equations, sides])


def is_harmlessly_singular(jacobian: Matrix, diagonal: Array, pushes: Matrix) -> bool:
    """Whether `jacobian` is singular, and no column of `pushes` acts along its null space.

    `pushes` are the slopes of the conditions in the first stage and the prices. If one does act
    there, the scenario's cost has a kink, which the diagonal would only hide.
    """
    try:
        factors = splu(sparse.csc_array(jacobian + sparse.diags_array(diagonal)))
    except RuntimeError:
        return False
    direction = np.random.default_rng(0).normal(size=len(diagonal))
    for _ in range(_ROUNDS):  # Inverse iteration, for a random member of the left null space.
        direction = factors.solve(diagonal * direction / np.linalg.norm(direction), trans="T")
    acting = abs(direction @ pushes).max(initial=0)
    largest = abs(pushes.data).max(initial=0)
    return bool(np.linalg.norm(direction) > _SINGULAR and acting <= _UNMOVED * largest)
