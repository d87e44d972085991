"""Read SciPy's distributions, frozen or new style, as base variables and a map."""

import pickle
import warnings
from collections.abc import Callable, Hashable, Mapping
from functools import reduce
from typing import Any

import numpy as np
from scipy import special, stats

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.quadrature.arrays import Array, finite_array, real_array
from pyomo_sparsegrid.quadrature.distributions.correlated import correlated_normal
from pyomo_sparsegrid.quadrature.distributions.density import Density
from pyomo_sparsegrid.quadrature.distributions.fitted import (
    constant,
    dirichlet,
    finite_scalar,
    kernel_estimate,
    multinomial,
    multivariate_t,
)
from pyomo_sparsegrid.quadrature.distributions.freshness import OWN
from pyomo_sparsegrid.quadrature.distributions.joint import Factor, Joint, Scalar
from pyomo_sparsegrid.quadrature.distributions.marginals import (
    UNIFORM,
    Beta,
    Countable,
    FromDensity,
    Gamma,
    StandardNormal,
)
from pyomo_sparsegrid.quadrature.labels import first_labels, labels_of, order_like

_MAX_ENUMERATED = 10_000  # Values of a discrete variable. With more, it is known by its moments.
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


def frozen_arguments(distribution: Any) -> dict[str, Any] | None:
    """Return a frozen univariate distribution's shapes, `loc` and `scale`. Otherwise, None."""
    family = getattr(distribution, "dist", None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        return None
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, distribution.args, strict=False))}
    return {name: (given | distribution.kwds)[name] for name in names}


def scipy_joint(distribution: Any) -> Joint:
    if (arguments := frozen_arguments(distribution)) is not None:
        return frozen_joint(distribution.dist, arguments)
    if isinstance(distribution, stats.rv_continuous | stats.rv_discrete):
        if distribution.numargs:
            name = distribution.name
            raise SparseGridError(
                f"stats.{name} lacks its parameters. Write stats.{name}({distribution.shapes})."
            )
        return frozen_joint(distribution, {"loc": 0.0, "scale": 1.0})
    kind = type(distribution).__name__  # SciPy does not export these classes.
    if kind == "multivariate_normal_frozen":
        return correlated_normal(distribution.mean, distribution.cov, "multivariate_normal")
    if kind == "multivariate_t_frozen":
        half = float(distribution.df) / 2
        mixer = _member(stats.gengamma, [half, -2.0], 0.0, half**0.5)
        return Joint([multivariate_t(distribution, mixer)])
    if kind in ("dirichlet_frozen", "multinomial_frozen"):
        return Joint([(dirichlet if kind == "dirichlet_frozen" else multinomial)(distribution)])
    if isinstance(distribution, stats.gaussian_kde):
        return Joint([kernel_estimate(distribution)])
    if hasattr(distribution, "icdf") and not isinstance(distribution, type):
        return Joint(_new_style(distribution))
    raise SparseGridError(
        f"{distribution!r:.60} is not a distribution that can be integrated. Use a number, a "
        "SciPy distribution such as stats.norm(0, 1) or stats.multivariate_normal, or one from "
        "pyomo_sparsegrid, such as Empirical for data and Mapped for a function of others."
    )


def frozen_joint(family: Any, arguments: Mapping[str, Any]) -> Joint:
    """Return one factor, or one per entry where the arguments are arrays."""
    arrays = {
        name: real_array(each, f"the {name} of stats.{family.name}")
        for name, each in arguments.items()
    }
    if family.name == "poisson_binom":  # Its one shape is itself a list.
        chances = np.atleast_2d(finite_array(arrays["p"], "the p of stats.poisson_binom"))
        if chances.min() < 0 or chances.max() > 1:
            raise SparseGridError("stats.poisson_binom has a p outside [0, 1]. Give probabilities.")
        masses = [reduce(np.convolve, np.column_stack([1 - p, p])) for p in chances]
        pairs = zip(masses, np.broadcast_to(arrays["loc"], len(masses)), strict=True)
        return Joint([finite_scalar(loc + np.arange(len(each)), each) for each, loc in pairs])
    labels = first_labels(*map(labels_of, arguments.values()))
    for name, each in arguments.items():
        if labels_of(each) is not None:
            arrays[name] = arrays[name][
                order_like(labels_of(each), labels, f"the arguments of stats.{family.name}")
            ]
    try:
        table = np.stack(np.broadcast_arrays(*arrays.values()), axis=-1)
    except ValueError:
        raise SparseGridError(
            f"The arguments of stats.{family.name} differ in length. Match them."
        ) from None
    if table.ndim > 2:
        raise SparseGridError(f"stats.{family.name} has matrices as parameters. Flatten them.")
    return Joint(
        [_member(family, row[:-2], *row[-2:]) for row in np.atleast_2d(table).tolist()], labels
    )


def _member(family: Any, shapes: list[float], loc: float, scale: float) -> Scalar:
    name = f"{family.name}({', '.join(f'{shape:g}' for shape in shapes)})"
    catalogued = type(family) is type(getattr(stats, str(family.name), None))
    closed_form = _CLOSED_FORMS.get(family.name) if catalogued else None
    low, high = (float(end) for end in family.support(*shapes))
    numbers = [loc, scale, *(shapes if closed_form else ())]
    if np.isnan([low, high, *shapes]).any() or not np.isfinite(numbers).all() or scale < 0:
        raise SparseGridError(
            f"stats.{name} with loc={loc:g}, scale={scale:g} has invalid parameters. They must be "
            f"finite, with no negative scale, and with shapes that stats.{family.name} allows."
        )
    if not scale:
        return constant(loc)
    if closed_form:
        standard = closed_form(*shapes)
    elif isinstance(family, stats.rv_discrete):
        if hasattr(family, "xk"):
            standard = finite_scalar(np.asarray(family.xk, float), np.asarray(family.pk))
        else:
            member = family(*shapes)
            key = (family.name, *shapes) if catalogued else _own_key(family, *shapes)
            standard = _discrete(name, low, high, key, member.pmf, member.ppf)
    else:
        member = family(*shapes)
        key = (family.name, *shapes, low, high) if catalogued else _own_key(family, *shapes)
        # A histogram has no public way to its bins.
        jumps = tuple(np.asarray(getattr(family, "_hbins", ()), float).tolist())
        searches = type(family)._ppf is stats.rv_continuous._ppf  # The hook for subclasses.
        functions = member.pdf, member.cdf, member.ppf, member.isf
        density = Density(name, (low, high), *functions, jumps, searches)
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
        moved = {"loc": variable.mean(), "scale": variable.standard_deviation()}
        return list(frozen_joint(stats.norm, moved).factors)
    if isinstance(variable, stats.Uniform):
        return list(frozen_joint(stats.uniform, {"loc": low, "scale": high - low}).factors)
    if np.ndim(low):
        raise SparseGridError(f"{name} has arrays as parameters. Give a list of distributions.")
    # SciPy has no public way to the variable inside a transformed one. With it, a shift costs no
    # digits and exp(Normal) is seen as log-normal. Without it, the density below still serves.
    inner = getattr(variable, "_dist", None)
    kind = type(variable).__name__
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
        return [_discrete(name, low, high, _own_key(variable), variable.pmf, variable.icdf)]
    # A mixture's parts may be narrow, far apart, or have ends of their own.
    shares = special.ndtr(np.array([-np.inf, -8, -6, -4, -2, 0, 2, 4, 6, 8, np.inf]))
    marks = np.ravel([part.icdf(shares) for part in getattr(variable, "components", ())])
    functions = variable.pdf, variable.cdf, variable.icdf, variable.iccdf
    density = Density(
        name, (float(low), float(high)), *functions, tuple(marks[np.isfinite(marks)].tolist())
    )
    return [Scalar(FromDensity(_own_key(variable), density))]


def _moved(scalar: Scalar, loc: float, scale: float) -> Scalar:
    return Scalar(scalar.marginal, loc + scale * scalar.offset, scale * scalar.scale, scalar.growth)


def _discrete(
    name: str,
    low: float,
    high: float,
    key: Hashable,
    pmf: Callable[[Array], Array],
    quantile: Callable[[Array], Array],
) -> Scalar:
    if high - low >= _MAX_ENUMERATED:
        return Scalar(Countable(name, (float(low), float(high)), key, pmf, quantile))
    values = np.arange(low, high + 1)
    return finite_scalar(values, pmf(values))


def _own_key(distribution: Any, *shapes: float) -> Hashable:
    """Return the key of a distribution whose code is not known. `as_it_is_now` completes it."""
    try:
        identity = distribution.__class__, pickle.dumps(distribution)
    except (pickle.PicklingError, AttributeError, TypeError):
        identity = distribution
    return OWN, identity, shapes, None
