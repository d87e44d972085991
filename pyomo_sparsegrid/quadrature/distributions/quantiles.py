"""Many quantiles at once, where SciPy would search for each and take milliseconds."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
from scipy import interpolate, special
from scipy.stats import sampling

from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.density import Density

MANY = 256  # Fewer are found sooner one by one than a polynomial is fitted.
_KNOTS = np.linspace(-9, 9, 2049)  # Normal scores, as far as a sample's probabilities reach.
_SPLINE_ERROR = 1e-10  # In a logarithm. No sample is large enough to show it.
_TAIL = 1e-6  # Further out, the polynomial's resolution of 1e-10 in probability is too coarse.
_AGREES = 1e-7  # SciPy's own CDF may be a numerical integral, good to about 1e-8.
_TESTED = np.array([0.001, 0.03, 0.2, 0.4, 0.6, 0.8, 0.97, 0.999])


def in_steps(inverse: Callable[[Array], Array], u: Array) -> Array:
    """Return a discrete variable's quantiles. Between two that are equal, all are."""
    if np.size(u) < MANY:
        return inverse(u)
    order = np.argsort(u, axis=None)
    levels = u.ravel()[order]
    values = np.empty(len(levels))
    values[[0, -1]] = inverse(levels[[0, -1]])
    known = np.array([0, len(levels) - 1])
    while (open_ := (np.diff(known) > 1) & (values[known[1:]] != values[known[:-1]])).any():
        middles = (known[:-1] + known[1:])[open_] // 2
        values[middles] = inverse(levels[middles])
        known = np.union1d(known, middles)
    found = np.empty(len(levels))
    found[order] = values[known].repeat(np.diff(known, append=len(levels)))
    return found.reshape(u.shape)


def in_scores(
    lower: Callable[[Array], Array], upper: Callable[[Array], Array]
) -> Callable[[Array], Array] | None:
    """Return a spline of a quantile function, or None if that misses it.

    `lower` takes the probability below, and `upper` that above. A spline in normal scores is as
    accurate in both tails as in the middle, if the values there are on a logarithmic scale.
    """

    def exact(scores: Array) -> Array:
        tails = special.ndtr(-abs(scores))
        with np.errstate(all="ignore"):
            return np.where(scores < 0, lower(tails), upper(tails))

    if not np.isfinite(values := exact(_KNOTS)).all():
        return None
    spline = interpolate.CubicSpline(_KNOTS, values)
    between = (_KNOTS[1:] + _KNOTS[:-1]) / 2
    if not abs(spline(between) - exact(between)).max() <= _SPLINE_ERROR:
        return None
    return lambda u: spline(special.ndtri(u))


def fitted_inverse(density: Density) -> Callable[[Array], Array]:
    """Return an interpolation of the quantiles, or the exact ones if that misses a part."""

    def inverse(u: Array) -> Array:
        found = np.asarray(fit.ppf((u - _TAIL) / (1 - 2 * _TAIL)))
        for tail, exact in ((u, density.quantile), (1 - u, density.upper_quantile)):
            if (far := tail <= _TAIL).any():
                found[far] = exact(tail[far])
        return found

    # The search fails by these on a density that it cannot follow.
    with warnings.catch_warnings(), np.errstate(all="ignore"), suppress(RuntimeError, ValueError):
        warnings.simplefilter("ignore")
        low, middle = density.quantile(np.array([_TAIL, 0.5])).tolist()
        high = density.upper_quantile(np.array([_TAIL])).item()
        fit = sampling.NumericalInversePolynomial(
            SimpleNamespace(pdf=density.pdf), center=middle, domain=(low, high)
        )
        if abs(density.cdf(inverse(_TESTED)) - _TESTED).max() < _AGREES:
            return inverse
    return density.quantile
