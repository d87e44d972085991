"""Read SciPy's distributions, frozen or new style, as base variables and a map."""

import pickle
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy import linalg, stats

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.quadrature.arrays import Array, finite_array
from pyomo_sparsegrid.quadrature.distributions.density import Density
from pyomo_sparsegrid.quadrature.distributions.joint import Factor, Linear, Scalar
from pyomo_sparsegrid.quadrature.distributions.marginals import (
    UNIFORM,
    Beta,
    Countable,
    Finite,
    FromDensity,
    Gamma,
    StandardNormal,
)

_MAX_ENUMERATED = 10_000
_NORMAL = StandardNormal()

# Families with an exact recurrence, as functions of SciPy's shape parameters.
_CLOSED_FORMS: dict[str, Any] = {
    "norm": lambda: Scalar(_NORMAL),
    "lognorm": lambda s: Scalar(_NORMAL, growth=s),
    "gibrat": lambda: Scalar(_NORMAL, growth=1.0),
    "uniform": lambda: Scalar(UNIFORM),
    "beta": lambda a, b: Scalar(Beta(a, b)),
    "arcsine": lambda: Scalar(Beta(0.5, 0.5)),
    "powerlaw": lambda a: Scalar(Beta(a, 1.0)),
    "semicircular": lambda: Scalar(Beta(1.5, 1.5), -1.0, 2.0),
    "rdist": lambda c: Scalar(Beta(c / 2, c / 2), -1.0, 2.0),
    "gamma": lambda a: Scalar(Gamma(a)),
    "erlang": lambda a: Scalar(Gamma(a)),
    "expon": lambda: Scalar(Gamma(1.0)),
    "chi2": lambda df: Scalar(Gamma(df / 2), scale=2.0),
}


def scipy_factors(distribution: Any) -> list[Factor]:
    family = getattr(distribution, "dist", None)
    if isinstance(family, stats.rv_continuous | stats.rv_discrete):
        return _frozen(family, distribution.args, distribution.kwds)
    if isinstance(distribution, stats.rv_continuous | stats.rv_discrete):
        if distribution.numargs:
            name = distribution.name
            raise SparseGridError(
                f"stats.{name} lacks its parameters. Write stats.{name}({distribution.shapes})."
            )
        return _frozen(distribution, (), {})
    if type(distribution).__name__ == "multivariate_normal_frozen":
        return [correlated_normal(distribution.mean, distribution.cov, "multivariate_normal")]
    if hasattr(distribution, "icdf") and not isinstance(distribution, type):
        return _new_style(distribution)
    raise SparseGridError(
        f"{distribution!r:.60} is not a distribution that can be integrated. Use a univariate "
        "SciPy distribution such as stats.norm(0, 1), stats.multivariate_normal, or one from "
        "pyomo_sparsegrid, such as Empirical for data and Mapped for a function of others."
    )


def correlated_normal(mean: Any, cov: Any, name: str) -> Linear:
    """Return ``mean + L z``, with as many standard normals z as the covariance's rank."""
    mean = np.atleast_1d(finite_array(mean, f"The mean of {name}"))
    cov = np.atleast_2d(finite_array(cov, f"The covariance of {name}"))
    if mean.ndim != 1 or cov.shape != (len(mean), len(mean)):
        raise SparseGridError(
            f"{name} has a mean of shape {mean.shape} and a covariance of shape {cov.shape}. "
            "Give n means and an n by n matrix."
        )
    # Judged on correlations, so that parameters in small units count as much as the others.
    deviations = np.sqrt(abs(np.diag(cov)))
    scale = np.where(deviations > 0, deviations, 1.0)
    correlation = cov / np.outer(scale, scale)
    if abs(correlation - correlation.T).max() > 1e-9:
        raise SparseGridError(f"The covariance of {name} is not symmetric. Give the full matrix.")
    values, vectors = linalg.eigh((correlation + correlation.T) / 2)
    if values[0] < -1e-10 * max(values[-1], 1) or cov[deviations == 0].any():
        raise SparseGridError(
            f"The covariance of {name} is not positive semidefinite: its correlation matrix has "
            f"the eigenvalue {values[0]:.3g}. Estimate it again, or clip its eigenvalues at zero."
        )
    kept = np.flatnonzero(values > 1e-14 * len(mean) * values[-1])[::-1]
    if len(kept) == len(mean):
        factor = linalg.cholesky(correlation, lower=True)
    else:
        factor = vectors[:, kept] * np.sqrt(values[kept]) if len(kept) else np.zeros((len(mean), 1))
    return Linear((Scalar(_NORMAL),) * factor.shape[1], deviations[:, None] * factor, mean)


def finite_scalar(values: Array, probabilities: Array) -> Scalar:
    kept = probabilities > 0
    shares = probabilities[kept] / probabilities[kept].sum()
    return Scalar(Finite(tuple(values[kept].tolist()), tuple(shares.tolist())))


def _frozen(family: Any, args: tuple[Any, ...], kwds: dict[str, Any]) -> list[Factor]:
    """Return one factor, or one per entry where the parameters are arrays."""
    shapes = (family.shapes or "").replace(",", " ").split()
    names = [*shapes, "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, args, strict=False)), **kwds}
    table = np.stack(np.broadcast_arrays(*(np.asarray(given[n], float) for n in names)), axis=-1)
    if table.ndim > 2:
        raise SparseGridError(f"stats.{family.name} has matrices as parameters. Flatten them.")
    return [_member(family, row[:-2], *row[-2:]) for row in np.atleast_2d(table).tolist()]


def _member(family: Any, shapes: list[float], loc: float, scale: float) -> Scalar:
    name = f"{family.name}({', '.join(f'{shape:g}' for shape in shapes)})"
    catalogued = type(family) is type(getattr(stats, str(family.name), None))
    closed_form = _CLOSED_FORMS.get(family.name) if catalogued else None
    low, high = (float(end) for end in family.support(*shapes))
    numbers = [loc, scale, *(shapes if closed_form else ())]
    if np.isnan([low, high, *shapes]).any() or not np.isfinite(numbers).all() or scale <= 0:
        raise SparseGridError(
            f"stats.{name} with loc={loc:g}, scale={scale:g} has invalid parameters. They must be "
            f"finite, with a positive scale and shapes that stats.{family.name} allows."
        )
    if closed_form:
        standard = closed_form(*shapes)
    elif isinstance(family, stats.rv_discrete):
        if hasattr(family, "xk"):
            standard = finite_scalar(np.asarray(family.xk, float), np.asarray(family.pk))
        else:
            member = family(*shapes)
            standard = _discrete(name, low, high, member.pmf, member.ppf)
    else:
        member = family(*shapes)
        key = (family.name, *shapes, low, high) if catalogued else (_identity(family), *shapes)
        density = Density(name, (low, high), member.pdf, member.cdf, member.ppf, member.isf)
        standard = Scalar(FromDensity(key, density))
    return _moved(standard, loc, scale)


def _new_style(variable: Any) -> list[Factor]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        name = " ".join(str(variable).split())
        low, high = np.asarray(variable.support(), float)
    if np.isnan([low, high]).any():
        raise SparseGridError(f"{name} has invalid parameters. Give finite ones in their ranges.")
    if isinstance(variable, stats.Normal):
        return _frozen(stats.norm, (variable.mean(), variable.standard_deviation()), {})
    if isinstance(variable, stats.Uniform):
        return _frozen(stats.uniform, (low, high - low), {})
    if np.ndim(low):
        raise SparseGridError(f"{name} has arrays as parameters. Give a list of distributions.")
    # SciPy has no public way to the variable inside a transformed one. With it, a shift costs no
    # digits and exp(Normal) is seen as log-normal. Without it, the density below still serves.
    inner, kind = getattr(variable, "_dist", None), type(variable).__name__
    if inner is not None and kind == "ShiftedScaledDistribution":
        loc, scale = finite_array([variable.loc, variable.scale], f"The shift and scale of {name}")
        (factor,) = _new_style(inner)
        assert isinstance(factor, Scalar)
        return [_moved(factor, float(loc), float(scale))]
    if inner is not None and getattr(variable, "_g", None) is np.exp:
        (factor,) = _new_style(inner)
        if isinstance(factor, Scalar) and factor.marginal == _NORMAL and not factor.growth:
            return [Scalar(_NORMAL, scale=float(np.exp(factor.offset)), growth=factor.scale)]
    if any(base.__name__ == "DiscreteDistribution" for base in type(variable).__mro__):
        return [_discrete(name, low, high, variable.pmf, variable.icdf)]
    density = Density(
        name, (float(low), float(high)), variable.pdf, variable.cdf, variable.icdf, variable.iccdf
    )
    return [Scalar(FromDensity(_identity(variable), density))]


def _moved(scalar: Scalar, loc: float, scale: float) -> Scalar:
    return Scalar(scalar.marginal, loc + scale * scalar.offset, scale * scalar.scale, scalar.growth)


def _discrete(name: str, low: float, high: float, pmf: Any, quantile: Any) -> Scalar:
    if high - low >= _MAX_ENUMERATED:
        return Scalar(Countable(name, quantile))
    values = np.arange(low, high + 1)
    return finite_scalar(values, pmf(values))


def _identity(distribution: Any) -> Hashable:
    """Return a key that only equal distributions share."""
    try:
        return distribution.__class__, pickle.dumps(distribution)
    except (pickle.PicklingError, AttributeError, TypeError):
        return distribution
