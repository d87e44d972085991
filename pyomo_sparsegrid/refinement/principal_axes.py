"""Turn a sample, so that its best coordinates lie where the cost varies most.

Sobol points fill their first few coordinates well, and the later ones little better than chance. A
cost often reads many parameters through a few sums, as a tank reads its hourly inflows. Normal
scores keep their distribution under any rotation, so the first coordinates can be those sums: the
principal axes of the cost's gradients. A rotation can also spoil a cost that is a plain sum over
the parameters, so it is first tried on small samples. So is a stretch along the leading axes.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pyomo_sparsegrid.expansion.planner import Planner
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.marginals import Countable, Finite
from pyomo_sparsegrid.quadrature.samplers.importance import at_scores, stretched
from pyomo_sparsegrid.quadrature.samplers.sampling import unit_points
from pyomo_sparsegrid.refinement.probe import Probe

_TRIALS = 8  # Small samples, whose spread shows whether a rotation helps.
_TRIAL_SIZE = 64  # Each one's scenarios.
_GRADIENTS = 32  # Of the cost. Each takes a scenario for every parameter.
_STEP = 0.01  # In normal scores. It is far above the engines' noise.
_MOST_AXES = 512  # With more parameters, those gradients cost more than they save.
_STRETCH = 1.4  # In normal scores. It puts a quarter of the points in the outer twentieth.
_ALL_STRETCHES = 2.5  # Each multiplies the weights' variance.
_LEAST_STRETCH = 0.1  # A smaller one would only make the weights uneven.
_REACH = 4.5  # The furthest score among some hundred thousand.
_CLEAR_GAIN = 1.5  # Between two equal samplers, the trials show so much one time in seven.
_FALL = 1.5  # An axis's stretch falls as this power of its singular value, so few are stretched.


def _continuous(planner: Planner) -> Array:
    marginals = planner.joint.marginals
    return np.flatnonzero([not isinstance(each, Finite | Countable) for each in marginals])


def cost_of_axes(planner: Planner) -> float:
    """Return how many scenarios `principal_axes` solves, or infinity if it does not apply."""
    count = len(_continuous(planner))
    if planner.config.method != "auto" or not 1 < count <= _MOST_AXES:
        return np.inf
    return 3 * _TRIALS * _TRIAL_SIZE + _GRADIENTS * count


class Turn(NamedTuple):
    """An orthogonal matrix for rows of normal scores, and how far to stretch each of its axes."""

    axes: Array
    stretches: Array | None


def principal_axes(probe: Probe, may_stretch: bool) -> Turn | None:
    """Return the turn that makes samples better, if any."""
    planner = probe.planner
    width = len(planner.joint.marginals)
    turning = _continuous(planner)

    def costs(scores: Array) -> Array:
        return probe.costs(at_scores(planner.joint, scores))

    def spread(values: Array, weights: Array | float = 1.0) -> float:
        values, weights = (
            each.reshape(_TRIALS, -1) for each in np.broadcast_arrays(values, weights)
        )
        with np.errstate(invalid="ignore"):
            return float(np.nan_to_num(np.average(values, 1, weights).std(), nan=np.inf))

    trials = (unit_points(width, _TRIAL_SIZE, *planner.sampler((3, 0, i))) for i in range(_TRIALS))
    scores = special.ndtri(np.vstack(list(trials)))
    plain = costs(scores)
    if not np.isfinite(plain).all():
        return None
    # A tail or a penalty has a gradient in few scenarios, so half of them are the most unusual.
    unusual = np.argsort(-abs(plain - np.median(plain)), kind="stable")[: _GRADIENTS // 2]
    rows = np.append(unusual, np.arange(_GRADIENTS // 2))
    moved = scores[rows, None] + _STEP * np.eye(width)[turning]
    changes = costs(moved.reshape(-1, width)).reshape(len(rows), -1) - plain[rows, None]
    if not np.isfinite(changes).all():
        return None
    axes = np.eye(width)
    _, sizes, axes[np.ix_(turning, turning)] = np.linalg.svd(changes)
    turn = Turn(axes, None)
    least = spread(costs(scores @ axes))
    if may_stretch and sizes[0] > 0:
        stretches = np.zeros(width)
        stretches[turning[: len(sizes)]] = _stretches(sizes)
        further, weights = stretched(scores, stretches)
        own = spread(costs(further @ axes), weights)
        if _CLEAR_GAIN * own < least and np.isfinite(costs(_ends(stretches) @ axes)).all():
            turn = Turn(axes, stretches)
            least = own
    return turn if _CLEAR_GAIN * least < spread(plain) else None


def _stretches(sizes: Array) -> Array:
    """Share the stretch among the axes by their singular values."""
    stretches = _STRETCH * (sizes / sizes[0]) ** _FALL
    stretches *= min(1, _ALL_STRETCHES / stretches.sum())
    return np.where(stretches > _LEAST_STRETCH, stretches, 0)


def _ends(stretches: Array) -> Array:
    """Return the furthest scores of a large stretched sample. The model must hold there."""
    ends = np.diag(_REACH + stretches)[stretches > 0]
    return np.vstack([np.zeros(len(stretches)), ends, -ends])
