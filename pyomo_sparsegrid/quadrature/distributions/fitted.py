"""SciPy's kernel density estimates, and its multivariate distributions other than the normal."""

import hashlib
import itertools
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special, stats
from scipy.interpolate import PchipInterpolator

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.quadrature.arrays import TINY, Array, finite_array
from pyomo_sparsegrid.quadrature.distributions.correlated import correlated_normal
from pyomo_sparsegrid.quadrature.distributions.density import Density
from pyomo_sparsegrid.quadrature.distributions.joint import Factor, Joint, Nonlinear, Scalar
from pyomo_sparsegrid.quadrature.distributions.marginals import UNIFORM, Beta, Finite, FromDensity

_MOST_COUNTS = 10_000  # Outcomes of a multinomial that are listed. With more, it is a map.


def finite_scalar(values: Array, probabilities: Array) -> Scalar:
    kept = probabilities > 0
    shares = probabilities[kept] / probabilities[kept].sum()
    return Scalar(Finite(tuple(values[kept].tolist()), tuple(shares.tolist())))


def finite_rows(rows: Array, probabilities: Array) -> Factor:
    """Return the outcomes `rows`. Repeated ones merge, and the rest keep their order."""
    rows, first, inverse = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    rows = rows[order]
    shares = np.bincount(inverse.ravel(), probabilities)[order]
    if rows.shape[1] == 1:
        return finite_scalar(rows[:, 0], shares)
    numbers = Joint([finite_scalar(np.arange(len(rows), dtype=float), shares)])
    return Nonlinear(numbers, partial(_look_up, rows), rows.shape[1])


def _look_up(rows: Array, numbers: Array) -> Array:
    return rows[numbers[:, 0].astype(int)]


def kernel_estimate(kde: Any) -> Factor:
    """An observation plus normal noise. In one dimension the sum has short rules of its own."""
    rows = finite_array(kde.dataset.T, "gaussian_kde's data")
    if kde.d == 1:
        blurred = _Blurred(rows[:, 0], np.array(kde.weights), math.sqrt(kde.covariance[0, 0]))
        key = hashlib.sha256(rows.tobytes() + kde.weights.tobytes() + kde.covariance.tobytes())
        functions = blurred.pdf, blurred.cdf, blurred.quantile, blurred.upper_quantile
        density = Density("a gaussian_kde", (-math.inf, math.inf), *functions, blurred.edges())
        return Scalar(FromDensity(key.digest(), density))
    noise = correlated_normal(np.zeros(kde.d), kde.covariance, "gaussian_kde")
    return Nonlinear(Joint([finite_rows(rows, kde.weights), *noise.factors]), _add_halves, kde.d)


def _add_halves(x: Array) -> Array:
    return np.asarray(np.add(*np.hsplit(x, 2)))


class _Blurred:
    """Normal densities of deviation `width` at `centres`."""

    def __init__(self, centres: Array, weights: Array, width: float) -> None:
        self._centres = centres
        self._weights = weights
        self._width = width

    def _mixed(self, function: Callable[[Array], Array], x: Array) -> Array:
        parts = np.array_split(x, 1 + len(x) * len(self._centres) // 2**20)
        scores = ((part[:, None] - self._centres) / self._width for part in parts)
        return np.concatenate([function(each) @ self._weights for each in scores])

    def pdf(self, x: Array) -> Array:
        return self._mixed(lambda z: np.exp(-z * z / 2), x) / (self._width * math.sqrt(2 * math.pi))

    def cdf(self, x: Array) -> Array:
        return self._mixed(special.ndtr, x)

    def edges(self, reach: int = 8, steps: float = 0.5) -> tuple[float, ...]:
        """Return points, `steps` to a width, wherever a centre is within `reach` widths."""
        cells = np.unique(np.round(self._centres / self._width))
        near = np.unique(
            np.round(np.add.outer(cells, np.arange(-reach, reach + 0.5 / steps, 1 / steps)) * steps)
        )
        return tuple((near * self._width / steps).tolist())

    @cached_property
    def _by_score(self) -> Any:
        """A quantile is nearly linear in its normal score."""
        x = np.array(self.edges(12, 16))
        below = self.cdf(x)
        above = self._mixed(lambda z: special.ndtr(-z), x)
        scores = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
        scores, first = np.unique(scores.round(12), return_index=True)
        return PchipInterpolator(scores[np.isfinite(scores)], x[first][np.isfinite(scores)])

    def quantile(self, u: Array) -> Array:
        return np.asarray(self._by_score(np.clip(special.ndtri(u), -9, 9)))

    def upper_quantile(self, u: Array) -> Array:
        return np.asarray(self._by_score(-np.clip(special.ndtri(u), -9, 9)))


def multivariate_t(frozen: Any, mixer: Scalar) -> Factor:
    """A normal vector times `mixer`, the inverse root of a gamma variable."""
    centre = finite_array(frozen.loc, "the location of multivariate_t")
    normal = correlated_normal(0 * centre, frozen.shape, "multivariate_t")
    return Nonlinear(Joint([mixer, *normal.factors]), partial(_stretched, centre), len(centre))


def _stretched(centre: Array, x: Array) -> Array:
    return centre + x[:, :1] * x[:, 1:]


def dirichlet(frozen: Any) -> Factor:
    """Each share is a beta variable's part of what the earlier ones leave."""
    alpha = finite_array(frozen.alpha, "dirichlet's alpha").tolist()
    breaks = [Scalar(Beta(a, sum(alpha[i + 1 :]))) for i, a in enumerate(alpha[:-1])]
    return Nonlinear(Joint(breaks), _broken_stick, len(alpha)) if breaks else constant(1.0)


def _broken_stick(x: Array) -> Array:
    ones = np.ones((len(x), 1))
    return np.asarray(np.hstack([x, ones]) * np.hstack([ones, np.cumprod(1 - x, axis=1)]))


def multinomial(frozen: Any) -> Factor:
    """Few outcomes are enumerated. Otherwise each count is a binomial part of the rest."""
    chances = finite_array(frozen.p, "multinomial's p")
    if np.ndim(frozen.n) or chances.ndim != 1 or not np.isfinite(frozen.mean()).all():
        raise SparseGridError("multinomial needs one n, and one list of probabilities.")
    n = int(frozen.n)
    width = len(chances)
    if math.comb(n + width - 1, width - 1) > _MOST_COUNTS:
        return Nonlinear(
            Joint([Scalar(UNIFORM)] * (width - 1)), partial(_dealt, n, chances), width, True
        )
    bars = [
        (-1, *each, n + width - 1)
        for each in itertools.combinations(range(n + width - 1), width - 1)
    ]
    rows = np.diff(bars, axis=1) - 1
    return finite_rows(rows.astype(float), frozen.pmf(rows))


def _dealt(n: int, chances: Array, u: Array) -> Array:
    counts = []
    left = np.full(len(u), float(n))
    for i, column in enumerate(u.T):
        share = min(chances[i] / max(chances[i:].sum(), TINY), 1)
        counts.append(np.where(left > 0, stats.binom.ppf(column, np.maximum(left, 1), share), 0))
        left = left - counts[-1]
    return np.column_stack([*counts, left])


def constant(value: float) -> Scalar:
    return Scalar(Finite((float(value),), (1.0,)))
