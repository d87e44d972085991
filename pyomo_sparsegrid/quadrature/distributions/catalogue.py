"""The distributions that SciPy lacks."""

import copy
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyomo_sparsegrid.errors import MomentError, SparseGridError
from pyomo_sparsegrid.quadrature.arrays import Array, finite_array, real_array
from pyomo_sparsegrid.quadrature.distributions.correlated import correlated_normal
from pyomo_sparsegrid.quadrature.distributions.fitted import constant, finite_rows
from pyomo_sparsegrid.quadrature.distributions.freshness import as_it_is_now
from pyomo_sparsegrid.quadrature.distributions.from_scipy import scipy_joint
from pyomo_sparsegrid.quadrature.distributions.joint import Factor, Joint, Linear, Nonlinear, Scalar
from pyomo_sparsegrid.quadrature.distributions.kinks import has_kink
from pyomo_sparsegrid.quadrature.distributions.marginals import (
    Countable,
    Finite,
    FromMoments,
    Marginal,
)
from pyomo_sparsegrid.quadrature.labels import (
    Inherited,
    Labels,
    Mixed,
    aligned,
    first_labels,
    inherited,
    is_default,
    labels_of,
    matching,
    order_like,
    places_of,
)
from pyomo_sparsegrid.quadrature.observations import read_observations
from pyomo_sparsegrid.quadrature.rules.recurrence import gauss_rule

_TRIAL_POINTS = 32  # Enough that a clipped map is seen where it is not flat.
_UNIT_DIAGONAL = 1e-6  # What single precision leaves of a correlation's ones.
_TRIAL_SHARES = 0.01, 0.99  # A user's map is tried between these quantiles, where it is defined.
_SPREAD_SHARES = np.linspace(0.02, 0.98, 32)  # Enough rows of a table to show its columns' ranges.
_LOW_AND_HIGH = np.array([0.05, 0.95])  # Quantiles that are far apart, and still ordinary.


class Distribution:
    """The base of this package's distributions, which are immutable."""

    _factor: Factor
    _labels: Labels = None
    _name: Any = None  # Of the Series that it was made from.

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of dimension {self._factor.width}>"

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def _as_joint(self) -> Joint:
        return Joint([self._factor], self._labels, self._name)


def as_joint(distribution: Any) -> Joint:
    """Read one distribution, or independent ones: in a list, or by label in a dict or a Series."""
    if isinstance(distribution, Distribution):
        return as_it_is_now(distribution._as_joint())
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
        return as_it_is_now(scipy_joint(distribution))
    if not distribution:
        raise SparseGridError("The list of distributions is empty. Give at least one.")
    distinct = {id(each): each for each in distribution}
    read = {key: as_joint(each) for key, each in distinct.items()}
    parts = [read[id(each)] for each in distribution]
    labels = None
    if not all(is_default(part.labels) and part.name is None for part in parts):
        kinds = {type(part.labels) for part in parts}
        kind: Any = next((each for each in (Mixed, Inherited) if each in kinds), tuple)
        labels = kind(label for part in parts for label in part.column_labels)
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

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        logs = correlated_normal(mean, cov, "MultivariateLogNormal")
        self._factor = Nonlinear(logs, np.exp, logs.width)
        self._labels = logs.labels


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

    def __init__(self, marginals: Any, correlation: ArrayLike) -> None:
        joint = as_joint(marginals)
        factors = joint.factors
        scalars = [factor for factor in factors if isinstance(factor, Scalar)]
        if len(scalars) < len(factors):
            raise SparseGridError("GaussianCopula takes a list of univariate distributions.")
        scores = correlated_normal(
            np.zeros(len(scalars)), correlation, "GaussianCopula", joint.labels
        )
        (linear,) = scores.factors
        self._labels = scores.labels
        assert isinstance(linear, Linear)
        lengths = np.linalg.norm(linear.matrix, axis=1)
        if abs(lengths - 1).max() > _UNIT_DIAGONAL:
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
        One row per parameter, and one column per variable of X. Under a diagonal matrix without
        labels, the parameters keep those of X.
    offset : float, array or Series

    Examples
    --------
    >>> from scipy import stats
    >>> import pyomo_sparsegrid as sg
    >>> sg.sparse_grid(sg.Affine(stats.uniform(), [[2], [4]], offset=1), 1).nodes
    array([[2., 3.]])
    """

    def __init__(self, distribution: Any, matrix: ArrayLike, offset: ArrayLike = 0.0) -> None:
        inner = as_joint(distribution)
        if np.ndim(matrix) == 2:
            self._labels = _affine_labels(inner, matrix, offset)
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
        It takes one point per row, and returns one row of parameters for each. A parameter that
        depends on one variable of X keeps its label, unless the function returns a DataFrame.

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
        self._factor = replace(factor, jumps=has_kink(factor))
        self._labels = labels_of(values, 1)
        if is_default(self._labels) and not is_default(inner.labels):
            self._labels = inherited(inner.labels, _inputs_read(factor))
        if factor.width == inner.width == 1:
            self._name = inner.name


class Empirical(Distribution):
    """Observations. Grids enumerate them exactly, and samplers draw from them.

    Parameters
    ----------
    data : array, Series, DataFrame or dict of columns
        One observation per row. Columns are matched to parameters by their labels. Other columns
        and empty rows are ignored, numbers may be text, and a row of totals is refused.
    weights : array or Series, optional
        None is negative. They need not sum to one.

    Examples
    --------
    >>> import pyomo_sparsegrid as sg
    >>> sg.sparse_grid(sg.Empirical([10, 20, 10], weights=[1, 1, 2]), 1).weights
    array([0.75, 0.25])
    """

    # Why each column that may be meant as numbers cannot be read, by its label. That is an error
    # unless the parameters' names pick other columns.
    _faults: tuple[tuple[Any, str], ...] = ()
    _annotations: tuple[tuple[Any, str], ...] = ()  # The same for columns of dates or words.
    _rows: Labels = None  # Kept for a square table, which could have been given transposed.

    def __init__(self, data: Any, weights: ArrayLike | None = None) -> None:
        given = read_observations(data, "Empirical's data")
        labels = given.labels or tuple(range(len(given.columns)))
        columns = []
        readable = []
        for place, label in enumerate(labels):
            try:
                columns.append(given.numbers(place, by_cell=True))
                readable.append(label)
            except SparseGridError as error:
                if given.is_annotation(place):
                    self._annotations += ((label, str(error)),)
                else:
                    self._faults += ((label, str(error)),)
        if not columns or (self._faults and is_default(labels)):
            raise SparseGridError((self._faults or self._annotations)[0][1])
        table = np.column_stack(columns)
        given.refuse_totals(table)
        if labels_of(data) is not None and labels_of(data, 1) is None:
            self._name = data.name
        elif given.labels is not None:
            self._labels = tuple(readable)
        if len(table) == len(columns) and not is_default(given.rows):
            self._rows = given.rows
        self._factor = finite_rows(table, _shares(weights, given.rows, given.kept))

    def _as_joint(self) -> Joint:
        for _, fault in self._faults:
            raise SparseGridError(fault)
        return super()._as_joint()

    def _all_labels(self) -> list[Hashable]:
        return [*(self._labels or ()), *(label for label, _ in self._faults + self._annotations)]

    def _columns_for(self, names: Sequence[Sequence[Hashable]]) -> "Empirical":
        """Return only the columns that the parameters with these `names` need, if each has one."""
        labels = self._all_labels()
        width = self._factor.width
        places = [[]] if is_default(tuple(labels)) else places_of(labels, names)
        if not any(places) and self._rows and all(places_of(self._rows, names)):
            raise SparseGridError(
                "The rows of Empirical's data have the parameters' labels, and each row is one "
                "observation. Transpose the data."
            )
        for own in places:
            if len(own) == 1 and own[0] >= width:
                raise SparseGridError((self._faults + self._annotations)[own[0] - width][1])
        chosen = sorted({own[0] for own in places if len(own) == 1})
        if len(chosen) < len(names) or (len(chosen) == width and not self._faults):
            return self
        (marginal,) = self._factor.marginals
        part = copy.copy(self)
        assert isinstance(marginal, Finite)
        rows = self._factor(np.array(marginal.values)[:, None])
        part._factor = finite_rows(rows[:, chosen], np.array(marginal.probabilities))
        part._labels = tuple(labels[i] for i in chosen)
        part._faults = ()
        part._annotations = ()
        return part


def _shares(weights: ArrayLike | None, rows: Labels, kept: Array) -> Array:
    """Return the weights of the rows that are `kept`. Those of empty rows may be missing."""
    if weights is None:
        return np.ones(kept.sum())
    own = real_array(weights, "Empirical's weights")
    if own.shape == kept.shape:
        own = own[order_like(labels_of(weights), rows, "Empirical's weights")][kept]
    shares = finite_array(own, "Empirical's weights")
    if shares.shape != (kept.sum(),) or shares.min() < 0 or not shares.any():
        raise SparseGridError(
            f"Empirical has {kept.sum()} observations, and needs as many weights: none "
            "negative, and not all zero."
        )
    return shares


def _affine_labels(inner: Joint, matrix: ArrayLike, offset: ArrayLike) -> Labels:
    """Return the outputs' labels: the matrix's own, or else its inputs', or else the offset's."""
    own = labels_of(matrix)
    shifted = labels_of(offset)
    if not is_default(own) or np.shape(matrix) != (inner.width, inner.width):
        return first_labels(own, shifted)
    passed = inherited(inner.labels, aligned(matrix, [None, inner.labels], "Affine's matrix") != 0)
    if shifted is None or is_default(shifted):
        return first_labels(passed, own, shifted)
    order = matching(passed, [[each] for each in shifted], "Affine's variables and its offset")
    return shifted if order is None else tuple(shifted[i] for i in np.argsort(order))


def _inputs_read(factor: Nonlinear) -> Array:
    """Return which inputs each output depends on, by changing one input at a time."""
    shares = np.random.default_rng(0).uniform(
        *_TRIAL_SHARES, (_TRIAL_POINTS, len(factor.marginals))
    )
    base = [
        np.full(len(own), each.frame[0]) if isinstance(each, FromMoments) else each.quantile(own)
        for each, own in zip(factor.marginals, shares.T, strict=True)
    ]
    points = factor.inner(np.column_stack(base))
    reads = np.zeros((factor.width, factor.inner.width), bool)
    with np.errstate(all="ignore"):
        before = np.asarray(factor.function(points.copy()), float).reshape(len(points), -1)
        for j in range(factor.inner.width):
            changed = points.copy()
            changed[:, j] = points[::-1, j]
            after = np.asarray(factor.function(changed), float).reshape(before.shape)
            reads[:, j] = (after != before).any(axis=0)
    return reads


def typical_point(joint: Joint) -> Array:
    """Return the parameters with every base variable at its median, or else its mean."""
    values = {marginal: _typical_value(marginal) for marginal in set(joint.marginals)}
    return joint(np.array([[values[marginal] for marginal in joint.marginals]]))[0]


def spread_points(joint: Joint) -> Array:
    """Return a few points far from the middle, with the base variables low or high."""
    ends = {marginal: _ends(marginal) for marginal in set(joint.marginals)}
    low, high = np.array([ends[marginal] for marginal in joint.marginals]).T
    points = joint(np.array([low, high]))
    if len(joint.marginals) < joint.width:  # The rows of a table are in no order.
        shares = _SPREAD_SHARES
        base = [
            np.resize(ends[each], len(shares))
            if isinstance(each, FromMoments)
            else each.quantile(shares)
            for each in joint.marginals
        ]
        points = np.vstack([points, joint(np.column_stack(base))])
    return points


def _ends(marginal: Marginal) -> tuple[float, float]:
    if isinstance(marginal, Finite):
        return min(marginal.values), max(marginal.values)
    if isinstance(marginal, FromMoments):
        mean, square = (float(each) for each in (*marginal.moments, 0)[:2])
        reach = math.sqrt(max(square - mean**2, 0))
        return tuple(np.clip([mean - reach, mean + reach], *marginal.support))
    low, high = marginal.quantile(_LOW_AND_HIGH)
    if isinstance(marginal, Countable):  # Most of a rare count's mass is at zero.
        high = max(high, low + 1)
    return low, high


def _typical_value(marginal: Marginal) -> float:
    if isinstance(marginal, FromMoments):
        return marginal.frame[0]
    return float(marginal.quantile(np.array([0.5]))[0])


def _through_quantiles(scalars: list[Scalar], scores: Array) -> Array:
    u = np.clip(special.ndtr(scores), 2.0**-1000, 1 - 2.0**-53)
    return np.column_stack([s(s.marginal.quantile(u[:, i])) for i, s in enumerate(scalars)])


def _affine(matrix: Array, offset: Array, x: Array) -> Array:
    return offset + x @ matrix.T
