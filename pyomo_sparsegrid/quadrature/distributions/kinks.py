"""Find out whether a user's map has a kink or a jump, by fourth differences along lines."""

from contextlib import suppress

import numpy as np
from scipy import special

from pyomo_sparsegrid.quadrature.arrays import TINY, Array
from pyomo_sparsegrid.quadrature.distributions.joint import Nonlinear
from pyomo_sparsegrid.quadrature.distributions.marginals import Countable, Finite

_MOST_AXES = 32  # Each line costs hundreds of calls of the user's map.
_REACH = 4.5  # In normal scores.
# Deviations by which a line misses the centre, in the variables that move along it and in the
# others. At the centre, terms vanish by symmetry.
_OFFSETS = 0.1, 0.7
_ROUGH = 1e-5  # A smaller fourth difference, relative to the values, would not trouble a rule.
_SMOOTH_FALL = 2000  # Between the falls of a kink's differences and of a smooth map's.


def has_kink(factor: Nonlinear) -> bool:
    """On a step 16 times shorter, a smooth map's differences fall 65,000-fold, a kink's 16-fold."""
    marginals = factor.marginals
    rng = np.random.default_rng(0)
    moving = [i for i, each in enumerate(marginals) if not isinstance(each, Finite | Countable)]
    axes = np.eye(len(marginals))[moving]
    lines = [
        *axes[:_MOST_AXES],
        *(rng.choice([-1.0, 1.0], (8, len(moving))) @ axes if len(moving) > 1 else ()),
    ]
    if len(moving) > 1:
        lines.append(axes.sum(axis=0))

    def differences(origin: Array, direction: Array, steps: Array) -> tuple[Array, Array]:
        scores = origin + np.outer(steps, direction)
        base = [each.quantile(special.ndtr(z)) for each, z in zip(marginals, scores.T, strict=True)]
        values = factor(np.column_stack(base))
        return np.nan_to_num(abs(np.diff(values, 4, axis=0)), posinf=0), values

    steps = np.linspace(-_REACH, _REACH, 258)
    for direction in lines:
        origin = rng.normal(size=len(marginals)) * np.where(direction, *_OFFSETS)
        # The map need not be defined so far out, and Moments has no quantiles.
        with suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
            coarse, values = differences(origin, direction, steps)
            shares = coarse / (abs(values[2:-2]) + np.nanstd(values, axis=0) + TINY)
            place, column = np.unravel_index(np.nan_to_num(shares).argmax(), shares.shape)
            fine = differences(origin, direction, np.linspace(steps[place], steps[place + 4], 65))[
                0
            ]
            if (
                shares[place, column] > _ROUGH
                and fine[:, column].max() > coarse[place, column] / _SMOOTH_FALL
            ):
                return True
    return False
