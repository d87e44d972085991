"""The distributions that SciPy lacks."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from fractions import Fraction
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy import special

from pyomo_sparsegrid.errors import MomentError, SparseGridError
from pyomo_sparsegrid.quadrature.arrays import Array, finite_array
from pyomo_sparsegrid.quadrature.distributions.correlated import correlated_normal
from pyomo_sparsegrid.quadrature.distributions.fitted import constant, finite_rows
from pyomo_sparsegrid.quadrature.distributions.from_scipy import scipy_joint
from pyomo_sparsegrid.quadrature.distributions.joint import Factor, Joint, Linear, Nonlinear, Scalar
from pyomo_sparsegrid.quadrature.distributions.kinks import has_kink
from pyomo_sparsegrid.quadrature.distributions.marginals import Countable, Finite, FromMoments
from pyomo_sparsegrid.quadrature.labels import Labels, aligned, first_labels, is_default, labels_of
from pyomo_sparsegrid.quadrature.rules.recurrence import gauss_rule


class Distribution:
    """The base of this package's distributions, which are immutable."""

    _factor: Factor
    _labels: Labels = None
    _name: Any = None  # Of the Series that it was made from.

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of dimension {self._factor.width}>"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def as_joint(distribution: Any) -> Joint:
    """Read one distribution, or independent ones: in a list, or by label in a dict or a Series."""
    if isinstance(distribution, Distribution):
        return Joint([distribution._factor], distribution._labels, distribution._name)
    if isinstance(distribution, Joint):
        return distribution
    if isinstance(distribution, Real):
        return Joint([constant(float(finite_array(distribution, "A constant")))])
    if (pairs := labelled_items(distribution)) is not None:
        factors = as_joint([each for _, each in pairs]).factors
        return Joint(
            factors,
            tuple(key for key, _ in pairs) if sum(f.width for f in factors) == len(pairs) else None,
        )
    if not isinstance(distribution, list | tuple):
        return scipy_joint(distribution)
    if not distribution:
        raise SparseGridError("The list of distributions is empty. Give at least one.")
    distinct = {id(each): each for each in distribution}
    read = {key: as_joint(each) for key, each in distinct.items()}
    parts = [read[id(each)] for each in distribution]
    labels = None
    if not all(is_default(part.labels) and part.name is None for part in parts):
        labels = tuple(label for part in parts for label in part.column_labels)
    return Joint([factor for part in parts for factor in part.factors], labels)


def labelled_items(value: Any) -> list[tuple[Any, Any]] | None:
    """Return the pairs of a mapping or of a pandas Series. For anything else, return None."""
    series = labels_of(value) is not None and labels_of(value, 1) is None
    return list(value.items()) if series or isinstance(value, Mapping) else None


class Moments(Distribution):
    """A variable known by its raw moments. Level q needs 2q - 1 of them.

    Parameters
    ----------
    moments : list
        ``[E X, E X**2, ...]``. Fractions and integers are used exactly.
    support : (float, float)
        Nodes stay within it.

    Examples
    --------
    >>> import pyomo_sparsegrid as sg
    >>> sg.sparse_grid(sg.Moments([0, 1, 0]), 2, "gauss").nodes.ravel()
    array([-1.,  1.])
    """

    def __init__(
        self, moments: Iterable[Any], support: tuple[float, float] = (-math.inf, math.inf)
    ) -> None:
        given = list(moments)
        if finite_array(given, "Moments' moments").ndim != 1:
            raise SparseGridError("Moments takes a flat list: E[X], E[X**2], and so on.")
        if np.shape(support) != (2,) or not support[0] < support[1]:
            raise SparseGridError(f"Moments has support={support}. Give (lower, upper).")
        exact = tuple(Fraction(m if isinstance(m, int | Fraction) else float(m)) for m in given)
        marginal = FromMoments(exact, (float(support[0]), float(support[1])))
        size = (len(exact) + 1) // 2
        nodes = float(exact[0]) + gauss_rule(marginal.recurrence(size), size).nodes
        if nodes[0] <= support[0] or nodes[-1] >= support[1]:
            raise MomentError(
                f"No continuous distribution on {support} has the moments of {marginal.name}. "
                "Check them, or widen the support."
            )
        self._factor = Scalar(marginal)


class MultivariateLogNormal(Distribution):
    """``exp(X)``, where X is normal.

    Parameters
    ----------
    mean, cov : array, or Series and DataFrame
        Those of X.

    Examples
    --------
    >>> import pyomo_sparsegrid as sg
    >>> prices = sg.MultivariateLogNormal([0, 1], [[0.04, 0.01], [0.01, 0.09]])
    >>> sg.sparse_grid(prices, 4).integrate(lambda x: x).round(4)
    array([1.0202, 2.8434])
    """

    def __init__(self, mean: Any, cov: Any) -> None:
        logs = correlated_normal(mean, cov, "MultivariateLogNormal")
        self._factor, self._labels = Nonlinear(logs, np.exp, logs.width), logs.labels


class GaussianCopula(Distribution):
    """Any univariate distributions, tied by correlated normal scores.

    Parameters
    ----------
    marginals : list or dict of distributions
    correlation : array or DataFrame
        That of the scores. It may be rounded.

    Examples
    --------
    >>> from scipy import stats
    >>> import pyomo_sparsegrid as sg
    >>> pair = sg.GaussianCopula([stats.expon(), stats.uniform()], [[1, 0.5], [0.5, 1]])
    >>> sg.sample(pair, 4096).nodes.mean(axis=0).round(2)
    array([1. , 0.5])
    """

    def __init__(self, marginals: Any, correlation: Any) -> None:
        joint = as_joint(marginals)
        factors = joint.factors
        scalars = [factor for factor in factors if isinstance(factor, Scalar)]
        if len(scalars) < len(factors):
            raise SparseGridError("GaussianCopula takes a list of univariate distributions.")
        scores = correlated_normal(
            np.zeros(len(scalars)), correlation, "GaussianCopula", joint.labels
        )
        (linear,), self._labels = scores.factors, scores.labels
        assert isinstance(linear, Linear)
        lengths = np.linalg.norm(linear.matrix, axis=1)
        if abs(lengths - 1).max() > 1e-6:
            raise SparseGridError(
                "GaussianCopula's correlation must have ones on its diagonal. Divide a covariance "
                "by the outer product of its standard deviations."
            )
        _through_quantiles(scalars, np.zeros((1, len(scalars))))  # Fails now if one has none.
        jumps = any(isinstance(scalar.marginal, Finite | Countable) for scalar in scalars)
        function = partial(_through_quantiles, scalars)
        scores = Joint([replace(linear, matrix=linear.matrix / lengths[:, None])])
        self._factor = Nonlinear(scores, function, len(scalars), jumps)


class Affine(Distribution):
    """``offset + matrix @ X``.

    Parameters
    ----------
    distribution : distribution or list
        That of X.
    matrix : array or DataFrame
        One row per parameter, and one column per variable of X.
    offset : float, array or Series

    Examples
    --------
    >>> from scipy import stats
    >>> import pyomo_sparsegrid as sg
    >>> sg.sparse_grid(sg.Affine(stats.uniform(), [[2], [4]], offset=1), 1).nodes
    array([[2., 3.]])
    """

    def __init__(self, distribution: Any, matrix: Any, offset: Any = 0.0) -> None:
        inner = as_joint(distribution)
        if np.ndim(matrix) == 2:
            self._labels = first_labels(labels_of(matrix), labels_of(offset))
        axes = [self._labels, inner.labels] if np.ndim(matrix) == 2 else [inner.labels]
        matrix = np.atleast_2d(aligned(matrix, axes, "Affine's matrix"))
        offset = aligned(offset, [self._labels], "Affine's offset")
        if matrix.shape[1:] != (inner.width,) or offset.shape not in ((), matrix.shape[:1]):
            raise SparseGridError(
                f"Affine has {inner.width} variables, a matrix of shape {matrix.shape} and an "
                f"offset of shape {offset.shape}. Give a column per variable and an offset per row."
            )
        offset = offset + np.zeros(len(matrix))
        scalars = tuple(factor for factor in inner.factors if isinstance(factor, Scalar))
        if len(scalars) == len(inner.factors):
            self._factor = Linear(scalars, matrix, offset)
        else:
            self._factor = Nonlinear(inner, partial(_affine, matrix, offset), len(matrix))


class Mapped(Distribution):
    """``function(X)``. Grids are built for X, so a function with a kink is sampled instead.

    Parameters
    ----------
    distribution : distribution or list
        That of X.
    function : callable
        It takes one point per row, and returns one row of parameters for each.

    Examples
    --------
    >>> from scipy import stats
    >>> import pyomo_sparsegrid as sg
    >>> power = sg.Mapped(stats.uniform(0, 2), lambda wind: wind**3)
    >>> round(sg.sparse_grid(power, 2).integrate(lambda x: x[:, 0]), 9)
    2.0
    """

    def __init__(self, distribution: Any, function: Callable[[Array], Any]) -> None:
        if not callable(function):
            raise SparseGridError("Mapped takes a distribution, then a function of its values.")
        inner = as_joint(distribution)
        typical = np.array([[_typical_value(marginal) for marginal in inner.marginals]] * 3)
        with np.errstate(all="ignore"):
            values = function(inner(typical))
        factor = Nonlinear(inner, function, np.shape(values)[1] if np.ndim(values) > 1 else 1)
        factor(typical)
        self._factor, self._labels = replace(factor, jumps=has_kink(factor)), labels_of(values, 1)


class Empirical(Distribution):
    """Observations. Grids enumerate them exactly, and samplers draw from them.

    Parameters
    ----------
    data : array, Series or DataFrame
        One observation per row. Columns are matched to parameters by their labels.
    weights : array or Series, optional
        None is negative. They need not sum to one.

    Examples
    --------
    >>> import pyomo_sparsegrid as sg
    >>> sg.sparse_grid(sg.Empirical([10, 20, 10], weights=[1, 1, 2]), 1).weights
    array([0.75, 0.25])
    """

    def __init__(self, data: Any, weights: Any = None) -> None:
        rows, self._labels = labels_of(data), labels_of(data, 1)
        self._name = getattr(data, "name", None) if self._labels is None else None
        data = finite_array(data, "Empirical's data")
        if data.ndim not in (1, 2):
            raise SparseGridError("Empirical takes a list of values, or one observation per row.")
        shares = aligned(
            np.ones(len(data)) if weights is None else weights, [rows], "Empirical's weights"
        )
        if shares.shape != (len(data),) or shares.min() < 0 or not shares.any():
            raise SparseGridError(
                f"Empirical has {len(data)} observations, and needs as many weights: none "
                "negative, and not all zero."
            )
        self._factor = finite_rows(data.reshape(len(data), -1), shares)


def typical_point(joint: Joint) -> Array:
    """Return the parameters with every base variable at its median, or else its mean."""
    values = {marginal: _typical_value(marginal) for marginal in set(joint.marginals)}
    return joint(np.array([[values[marginal] for marginal in joint.marginals]]))[0]


def _typical_value(marginal: Any) -> float:
    if isinstance(marginal, FromMoments):
        return marginal.frame[0]
    return float(marginal.quantile(np.array([0.5]))[0])


def _through_quantiles(scalars: list[Scalar], scores: Array) -> Array:
    u = np.clip(special.ndtr(scores), 2.0**-1000, 1 - 2.0**-53)
    return np.column_stack([s(s.marginal.quantile(u[:, i])) for i, s in enumerate(scalars)])


def _affine(matrix: Array, offset: Array, x: Array) -> Array:
    return offset + x @ matrix.T
