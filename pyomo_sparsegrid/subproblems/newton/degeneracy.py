"""Keep Newton's method working where a scenario's solution or its multipliers are not unique.

That is common. Equations hold a flowsheet's phase fraction at its bound of one, a limit is written
twice, or two suppliers have one price. The Jacobian of the optimality conditions is then singular.
A small diagonal in the Jacobian alone makes it regular, and leaves the solutions as they are, as in
stabilised sequential quadratic programming.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_sparsegrid.backends.option_values import Options
from pyomo_sparsegrid.expressions.pyomo_types import Matrix
from pyomo_sparsegrid.quadrature.arrays import Array

_STABILISER = 1e-9  # Far under any curvature that matters, and far over rounding.
ROUNDING = 1e-13  # The diagonal would turn a smaller residual into a step that never ends.
# Ipopt's own defaults. They relax a bound that the equations leave no room at, where the
# barrier would otherwise inflate the multipliers that are not unique.
_RELAXATION = 1e-8
WITH_AN_INTERIOR: Options = {
    "tol": 1e-8,
    "bound_relax_factor": _RELAXATION,
    "mu_strategy": "monotone",
}
_ROUNDS = 4
_SINGULAR = 0.5  # What a round leaves of a direction that only the diagonal holds: about all.
_UNMOVED = 1e-7  # Of the largest push.


def stabilising_diagonal(variables: int, equations: int, sides: int) -> Array:
    """The signs are those of a proximal term in each variable and each multiplier."""
    return _STABILISER * np.repeat([1.0, -1.0, 1.0], [variables, equations, sides])


def with_an_interior(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Relax inequalities as Ipopt does, but keep a bound such as 1e-20 on its side of zero.

    It is there to keep a logarithm defined, and a warm start lies right beside it.
    """
    share = _RELAXATION * (lower < upper)
    below, above = (share * np.maximum(abs(np.nan_to_num(each)), 1) for each in (lower, upper))
    below = np.where(lower > 0, np.minimum(below, lower / 2), below)
    above = np.where(upper < 0, np.minimum(above, -upper / 2), above)
    return lower - np.isfinite(lower) * below, upper + np.isfinite(upper) * above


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
