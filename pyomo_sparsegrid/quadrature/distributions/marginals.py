"""The independent base variables that grids are built on.

Equal marginals compare equal, so caches compute their rules once.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from pyomo_sparsegrid.errors import MomentError, SparseGridError
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.density import (
    Density,
    FineMeasure,
    count_measure,
    discretise,
)
from pyomo_sparsegrid.quadrature.distributions.quantiles import (
    MANY,
    fitted_inverse,
    in_scores,
    in_steps,
)
from pyomo_sparsegrid.quadrature.rules.recurrence import Recurrence, from_moments, from_points

_CLOSED_FORM_DEGREE = 1023  # The recurrence has no end, and no grid could afford more.
_FOR_A_SPLINE = 8192  # Quantiles. Fitting and testing one takes as many exact ones.
_SYMMETRIC = 1e-10  # A recurrence whose shifts are smaller belongs to a symmetric distribution.


class Marginal:
    """A variable ``shift + scale * z``, where z has the measure that `recurrence` describes."""

    @property
    def name(self) -> str:
        return repr(self)

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    @property
    def frame(self) -> tuple[float, float]:
        """The shift and the scale."""
        return 0.0, 1.0

    @property
    def max_degree(self) -> int:
        """The highest moment that exists and is known."""
        return _CLOSED_FORM_DEGREE

    @property
    def symmetric(self) -> bool:
        return not any(self.recurrence(min(8, (self.max_degree + 1) // 2)).a)

    def recurrence(self, size: int) -> Recurrence:
        """Return at least `size` terms, or all that the known moments fix."""
        raise NotImplementedError

    def quantile(self, u: Array) -> Array:
        raise NotImplementedError

    def require_degree(self, degree: int) -> None:
        if degree <= self.max_degree:
            return
        known = self.max_degree
        has = f"usable moments only up to order {known}" if known else "no mean"
        lower = f"Use level {(known + 1) // 2} or lower; or truncate" if known else "Truncate"
        raise MomentError(
            f"{self.name} has {has}, and the rule needs order {degree}. {lower} the distribution, "
            "as in scipy.stats.truncate(X, lb, ub), so that all its moments exist."
        )


@dataclass(frozen=True)
class StandardNormal(Marginal):
    @property
    def name(self) -> str:
        return "the normal distribution"

    def recurrence(self, size: int) -> Recurrence:
        return Recurrence([0] * size, [1, *range(1, size)])

    def quantile(self, u: Array) -> Array:
        return special.ndtri(u)


@dataclass(frozen=True)
class Beta(Marginal):
    alpha: float
    beta: float

    @property
    def name(self) -> str:
        return "the uniform distribution" if self == UNIFORM else f"beta{self.alpha, self.beta}"

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, 1.0

    @property
    def frame(self) -> tuple[float, float]:
        return self.alpha / (self.alpha + self.beta), 1.0

    def recurrence(self, size: int) -> Recurrence:
        """Return the Jacobi recurrence, moved from [-1, 1] to [0, 1] and centred."""
        shapes = Fraction(self.alpha), Fraction(self.beta)
        # In multiples of the shapes' denominator, each term is reduced only once.
        one = math.lcm(*(each.denominator for each in shapes))
        p, q = (int(each * one) for each in shapes)
        a = [Fraction(0)]
        b = [Fraction(1), Fraction(p * q * one, (p + q) ** 2 * (p + q + one))]
        for k in range(one, size * one, one):
            s = 2 * k + p + q - 2 * one
            a.append(Fraction(2 * (q - p) * k * (s - k + one), (p + q) * s * (s + 2 * one)))
            if k > one:
                above = k * (k + p - one) * (k + q - one) * (s - k)
                b.append(Fraction(above, s * s * (s * s - one * one)))
        return Recurrence(a, b)

    def quantile(self, u: Array) -> Array:
        if self == UNIFORM:
            return u
        if self.alpha == 1:
            return -np.expm1(special.log1p(-u) / self.beta)
        if self.beta == 1:
            return u ** (1 / self.alpha)
        if _is_large_sample(u) and (logits := _beta_logits(self.alpha, self.beta)):
            return special.expit(logits(u))
        return special.betaincinv(self.alpha, self.beta, u)


UNIFORM = Beta(1.0, 1.0)


@dataclass(frozen=True)
class Gamma(Marginal):
    shape: float

    @property
    def name(self) -> str:
        return f"gamma({self.shape})"

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def frame(self) -> tuple[float, float]:
        return self.shape, 1.0

    def recurrence(self, size: int) -> Recurrence:
        shape = Fraction(self.shape)
        b = [k * (k - 1 + shape) for k in range(1, size)]
        return Recurrence(range(0, 2 * size, 2), [Fraction(1), *b])

    def quantile(self, u: Array) -> Array:
        if self.shape == 1:
            return -special.log1p(-u)
        if _is_large_sample(u) and (logs := _gamma_logs(self.shape)):
            return np.exp(logs(u))
        return special.gammaincinv(self.shape, u)


def _is_large_sample(u: Array) -> bool:
    """Whether a spline repays its cost. SciPy's own quantiles take microseconds each."""
    return bool(np.size(u) >= _FOR_A_SPLINE and u.min() > 0 and u.max() < 1)


@lru_cache(maxsize=256)
def _gamma_logs(shape: float) -> Callable[[Array], Array] | None:
    return in_scores(
        lambda u: np.log(special.gammaincinv(shape, u)),
        lambda u: np.log(special.gammainccinv(shape, u)),
    )


@lru_cache(maxsize=256)
def _beta_logits(alpha: float, beta: float) -> Callable[[Array], Array] | None:
    return in_scores(
        lambda u: np.log(special.betaincinv(alpha, beta, u) / special.betainccinv(beta, alpha, u)),
        lambda u: np.log(special.betainccinv(alpha, beta, u) / special.betaincinv(beta, alpha, u)),
    )


class Measured(Marginal):
    """A variable whose recurrence is computed from a fine discrete measure."""

    def measure(self) -> FineMeasure:
        raise NotImplementedError

    @property
    def frame(self) -> tuple[float, float]:
        return _analyse(self)[0]

    @property
    def max_degree(self) -> int:
        return _analyse(self)[1]

    def recurrence(self, size: int) -> Recurrence:
        return _analyse(self)[2]


@dataclass(frozen=True)
class FromDensity(Measured):
    """Any continuous distribution. Those with the same `key` are equal."""

    key: Hashable
    density: Density = field(compare=False)

    @property
    def name(self) -> str:
        return self.density.name

    @property
    def support(self) -> tuple[float, float]:
        return self.density.support

    def measure(self) -> FineMeasure:
        return discretise(self.density)

    def quantile(self, u: Array) -> Array:
        if self.density.searches and np.size(u) >= MANY:
            return _inverse_of(self)(u)
        return self.density.quantile(u)


@lru_cache(maxsize=256)
def _inverse_of(marginal: FromDensity) -> Callable[[Array], Array]:
    return fitted_inverse(marginal.density)


@lru_cache(maxsize=4096)
def _analyse(marginal: Measured) -> tuple[tuple[float, float], int, Recurrence]:
    fine = marginal.measure()
    recurrence = from_points(fine.points, fine.masses, fine.degree)
    mean = float(recurrence.a[0]) if recurrence.a else 0.0
    a = [float(term) - mean for term in recurrence.a]
    if all(abs(term) < _SYMMETRIC * math.sqrt(b) for term, b in zip(a, recurrence.b, strict=False)):
        a = [0.0] * len(a)
    return (fine.shift + fine.scale * mean, fine.scale), fine.degree, Recurrence(a, recurrence.b)


@dataclass(frozen=True)
class FromMoments(Marginal):
    """A variable known by its raw moments of order 1, 2, ..."""

    moments: tuple[Fraction, ...]
    bounds: tuple[float, float]

    @property
    def name(self) -> str:
        return f"Moments([{float(self.moments[0]):g}, ...])"

    @property
    def support(self) -> tuple[float, float]:
        return self.bounds

    @property
    def frame(self) -> tuple[float, float]:
        return float(self.moments[0]), 1.0

    @property
    def max_degree(self) -> int:
        return len(self.moments)

    def recurrence(self, size: int) -> Recurrence:
        raw = from_moments([Fraction(1), *self.moments])
        return Recurrence([a - self.moments[0] for a in raw.a], raw.b)

    def quantile(self, u: Array) -> Array:
        raise SparseGridError(
            f"{self.name} has no inverse CDF, which samplers, copulas and rules on the unit "
            'interval need. Use rule="auto" on a grid, or fit a SciPy distribution.'
        )

    def require_degree(self, degree: int) -> None:
        if degree > self.max_degree:
            raise MomentError(
                f"{self.name} gives {self.max_degree} moments, and the rule needs {degree}. "
                f"Give more, or use level {(self.max_degree + 1) // 2} or lower."
            )


@dataclass(frozen=True)
class Finite(Marginal):
    """A variable with finitely many values, which grids enumerate."""

    values: tuple[float, ...]
    probabilities: tuple[float, ...]

    @property
    def name(self) -> str:
        return f"a discrete distribution with {len(self.values)} values"

    def quantile(self, u: Array) -> Array:
        order = np.argsort(self.values)
        edges = np.cumsum(np.array(self.probabilities)[order])[:-1]
        return np.array(self.values)[order][np.searchsorted(edges, u)]


@dataclass(frozen=True)
class Countable(Measured):
    """A discrete variable with too many values to enumerate. Its rules' nodes are not whole."""

    label: str
    bounds: tuple[float, float]
    key: Hashable
    pmf: Callable[[Array], Array] = field(compare=False)
    inverse_cdf: Callable[[Array], Array] = field(compare=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first release pickled only the label, and a method of SciPy's distribution."""
        if "bounds" not in state:
            source = state["inverse_cdf"].__self__
            bounds = tuple(map(float, source.support()))
            state = {**state, "bounds": bounds, "key": source, "pmf": source.pmf}
        vars(self).update(state)

    @property
    def name(self) -> str:
        return self.label

    @property
    def support(self) -> tuple[float, float]:
        return self.bounds

    def measure(self) -> FineMeasure:
        return count_measure(self.bounds, self.pmf, self.inverse_cdf)

    def quantile(self, u: Array) -> Array:
        return in_steps(self.inverse_cdf, u)

    def require_degree(self, degree: int) -> None:
        if degree > self.max_degree:
            raise MomentError(
                f"{self.name} has usable moments only up to order {self.max_degree}, and the rule "
                f'needs order {degree}. Use method="sobol", or truncate it: Empirical(values, '
                "weights) takes the values that matter."
            )
