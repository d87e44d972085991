"""Replace a density by a fine discrete measure that has the same moments."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, roots_legendre

from pyomo_sparsegrid.errors import MomentError
from pyomo_sparsegrid.quadrature.arrays import TINY, Array

MAX_DEGREE = 127  # The moments of a Gauss rule of 64 nodes.
_POINTS, _WEIGHTS = roots_legendre(20)
_MAX_CELLS = 20_000  # Halvings, for a density that is rough everywhere.
_MAX_COUNTS = 400_000  # Values of a discrete variable that are summed one by one.
_MAX_SECONDS = 20.0  # Some of SciPy's densities are numerical integrals themselves.
_NARROWEST = 1e-9  # Of the scale. A cell at a pole or a jump is halved no further.
_FARTHEST = 1e70
QUARTILES = np.array([0.25, 0.5, 0.75])  # They give a centre and a scale where no moment exists.
_WHOLE = 1e-8  # Masses that sum to one so closely have missed no peak.
_ENDED = 1e-150  # A count of this probability adds nothing to any moment that a rule needs.
_NO_MASS = 1e-200  # The square of a smaller mass's root would underflow in the recurrence.
_UNDERFLOW = 1e-280  # A cell's mass has no digits to settle below this.
# Cell edges, in scales from the median: even at first, and then doubling.
_STEPS = np.concatenate(
    [np.arange(0, 2, 0.25), 2 ** np.arange(1, 10, 0.5), 2.0 ** np.arange(10, 233)]
)
_SETTLED = 1e-13  # The relative change of a cell's mass when it is halved,
_IN_A_MOMENT = 1e-16  # or that change's effect on a high moment.
_MOST_LEVERAGE = 1e20  # In scales. Its twelfth power is still a float.
_OF_ITS_PLACE = 1e-4  # Far from zero, floats cannot tell a narrower cell's ends apart.
_LONG_TAIL = 1e3  # In scales. The far end of such a tail is its last three quarters,
_FAR_END = 0.95  # and of a shorter one, what lies beyond this share.
_CUT_OFF = 1e-12  # With more mass in a far cell, the density ends abruptly.
_CONVERGED = 1e-10  # A moment exists if the far end adds less than this share of it.


@dataclass(frozen=True)
class Density:
    """What is read from a continuous distribution."""

    name: str
    support: tuple[float, float]
    pdf: Callable[[Array], Array]
    cdf: Callable[[Array], Array]
    quantile: Callable[[Array], Array]
    upper_quantile: Callable[[Array], Array]  # From the probability of exceeding it.
    jumps: tuple[float, ...] = ()  # Where the density is known to jump, or to change fast.
    searches: bool = False  # Whether each quantile takes a search of the CDF.


@dataclass(frozen=True)
class FineMeasure:
    """Masses at ``shift + scale * points``, whose moments are right up to `degree`."""

    shift: float
    scale: float
    points: Array
    masses: Array
    degree: int


def discretise(density: Density) -> FineMeasure:
    """Cover the support with Gauss-Legendre cells, halving each until its mass settles."""
    deadline = time.monotonic() + _MAX_SECONDS
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # SciPy's formulas overflow far out in the tails.
        # Quantiles can be slow, so many are taken only when few let a narrow peak slip through.
        for count in (4, 256):
            quantiles = density.quantile(np.arange(1, count) / count)
            measure = _Cells(density, quantiles, deadline).measure()
            if abs(measure.masses.sum() - 1) < _WHOLE:
                return measure
    raise _unusable(density, f"its density integrates to {measure.masses.sum():.9g}, not 1")


def count_measure(
    support: tuple[float, float], pmf: Callable[[Array], Array], quantile: Callable[[Array], Array]
) -> FineMeasure:
    """Return the whole numbers that have any mass, as far as there is room for them."""
    lower, shift, upper = (float(each) for each in quantile(QUARTILES.copy()))
    scale = max(upper - lower, 1.0)
    reach = 64 * scale
    while reach <= _MAX_COUNTS:
        counts = np.arange(max(support[0], shift - reach), min(support[1], shift + reach) + 1)
        with np.errstate(all="ignore"):
            masses = np.nan_to_num(pmf(counts))
        open_ends = masses[[0, -1]][counts[[0, -1]] != support]
        if (open_ends < _ENDED).all() or 4 * reach > _MAX_COUNTS:
            points = (counts[masses > _NO_MASS] - shift) / scale
            masses = masses[masses > _NO_MASS]
            degree = min(MAX_DEGREE // 2, len(points) - 1) * bool(abs(masses.sum() - 1) < _WHOLE)
            for side in (-1, 1) if (open_ends >= _ENDED).any() else ():
                if np.isinf(support[side > 0]):
                    degree = min(degree, _converged_degree(side * points, masses))
            return FineMeasure(shift, scale, points, masses, degree)
        reach *= 4
    return FineMeasure(shift, scale, np.zeros(1), np.ones(1), 0)


def _unusable(density: Density, cause: str) -> MomentError:
    return MomentError(
        f"The moments of {density.name} cannot be computed: {cause}. Truncate it with "
        'scipy.stats.truncate, give its moments with Moments(...), or use method="sobol".'
    )


class _Cells:
    def __init__(self, density: Density, quantiles: Array, deadline: float) -> None:
        self.density = density
        self.quantiles = quantiles
        self.deadline = deadline
        lower, self.shift, upper = (float(q) for q in np.quantile(quantiles, [0, 0.5, 1]))
        self.scale = upper - lower
        if not 0 < self.scale < np.inf:
            raise _unusable(density, "its quartiles are not distinct, finite numbers")

    def measure(self) -> FineMeasure:
        low, high = self.density.support
        edges = np.unique(
            np.concatenate(
                [self._outward(low), self.quantiles, self._outward(high), self.density.jumps]
            )
        )
        x, masses = self._refine(edges[:-1], edges[1:])
        points = (x[masses > 0] - self.shift) / self.scale
        masses = masses[masses > 0]
        degree = MAX_DEGREE
        for side, end in ((-1, low), (1, high)):
            if np.isinf(end) and len(points):
                degree = min(degree, _converged_degree(side * points, masses))
        return FineMeasure(self.shift, self.scale, points, masses, degree)

    def _outward(self, end: float) -> Array:
        """Return cell edges from the median to `end`, or to where the density vanishes."""
        reach = abs(end - self.shift) / self.scale
        steps = _STEPS
        if reach < _FARTHEST:
            # High-degree polynomials oscillate fastest at the end of the support.
            steps = np.union1d(steps, reach * np.sin(np.linspace(0, np.pi / 2, 12)[:-1]))
        edges = self.shift + np.sign(end - self.shift) * self.scale * steps[steps < reach]
        if reach < _FARTHEST:
            return np.append(edges, end)
        for stop in range(24, len(edges), 8):
            if not self._pdf(edges[stop - 4 : stop]).any():
                return edges[:stop]
        return edges

    def _pdf(self, x: Array) -> Array:
        parts = []
        flat = x.ravel()
        start = 0
        size = 16
        while start < len(flat):
            if time.monotonic() > self.deadline:
                raise _unusable(self.density, f"its density takes over {_MAX_SECONDS:.0f} s")
            try:
                parts.append(self.density.pdf(flat[start : start + size]))
            except (ArithmeticError, ValueError, RuntimeError) as error:
                raise _unusable(self.density, f"its density fails ({error})") from error
            start = start + size
            size = min(2 * size, 1024)
        values = np.concatenate(parts).reshape(x.shape)
        return np.where(np.isfinite(values) & (values > 0), values, 0.0)

    def _gauss(self, left: Array, right: Array) -> tuple[Array, Array]:
        half = (right - left)[:, None] / 2
        x = left[:, None] + half * (1 + _POINTS)
        return x, half * _WEIGHTS * self._pdf(x)

    def _refine(self, left: Array, right: Array) -> tuple[Array, Array]:
        points = []
        masses = []
        coarse = self._gauss(left, right)[1].sum(axis=1)
        budget = _MAX_CELLS
        while len(left):
            middle = (left + right) / 2
            left = np.append(left, middle)
            right = np.append(middle, right)
            x, mass = self._gauss(left, right)
            fine = mass.sum(axis=1)
            total = fine.reshape(2, -1).sum(axis=0)
            # In the tails an error counts by its share of a high moment, not of the mass.
            leverage = (1 + np.minimum(abs(middle - self.shift) / self.scale, _MOST_LEVERAGE)) ** 12
            error = abs(total - coarse)
            settled = (
                (error <= _SETTLED * total)
                | (error * leverage < _IN_A_MOMENT)
                | (total < _UNDERFLOW)
            )
            budget -= len(left)
            done = np.tile(settled, 2) | (budget < 0)
            points.append(x[done].ravel())
            masses.append(mass[done].ravel())
            # A pole or a jump never settles. Its last sliver becomes one point.
            sliver = ~done & (
                right - left < _NARROWEST * np.maximum(self.scale, _OF_ITS_PLACE * abs(left))
            )
            if sliver.any():
                points.append((left + right)[sliver] / 2)
                masses.append(self.density.cdf(right[sliver]) - self.density.cdf(left[sliver]))
            again = ~done & ~sliver
            left = left[again]
            right = right[again]
            coarse = fine[again]
        return np.concatenate(points), np.concatenate(masses)


def _converged_degree(points: Array, masses: Array) -> int:
    """Return the last moment to which the far end of the positive tail adds nothing."""
    reach = points.max()
    if reach <= 0:
        return MAX_DEGREE
    far = points > (reach / 4 if reach > _LONG_TAIL else _FAR_END * reach)
    if reach < _LONG_TAIL and masses[far].max() > _CUT_OFF:
        return MAX_DEGREE  # The density stops short of the stated support: no tail at all.
    size = np.log(np.maximum(abs(points), TINY))
    log_mass = np.log(masses)
    for degree in range(1, MAX_DEGREE + 1):
        terms = log_mass + degree * size
        if logsumexp(terms[far]) - logsumexp(terms) > np.log(_CONVERGED):
            return degree - 1
    return MAX_DEGREE
