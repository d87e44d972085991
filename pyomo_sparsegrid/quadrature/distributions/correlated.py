"""Factor a covariance matrix, which may be valid only up to its rounding."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.joint import Joint, Linear, Scalar
from pyomo_sparsegrid.quadrature.distributions.marginals import StandardNormal
from pyomo_sparsegrid.quadrature.labels import Labels, aligned, first_labels, is_default, labels_of

_MOST_REPAIRED = 0.015  # In a correlation.
_SINGLE_ROUNDING = 1e-7  # Of one number, in single precision and in double.
_ROUNDING = 1e-14
_SINGLE_ERROR = 1e-6  # Of a covariance that was summed in that precision.
_DOUBLE_ERROR = 1e-9
_LAST_PLACE = 1.5  # Units of the last decimal. Two entries that were rounded apart differ by one.
_NEGATIVE = 1e-10  # Of the largest eigenvalue. A factorisation's own error is smaller.


def rounding_of(matrix: Array) -> Array:
    """Return how far each entry may be from its true value: in single precision, or in decimals."""
    with np.errstate(over="ignore"):
        single = (matrix == matrix.astype(np.float32)).all()
    sizes = np.sqrt(abs(np.outer(np.diag(matrix), np.diag(matrix))))
    error = sizes * (_SINGLE_ERROR if single else _DOUBLE_ERROR)
    for places in range(2, 10):
        if (
            abs(matrix - matrix.round(places))
            <= (_SINGLE_ROUNDING if single else _ROUNDING) * abs(matrix)
        ).all():
            return np.asarray(np.clip(_LAST_PLACE * 10**-places, error, _MOST_REPAIRED * sizes))
    return np.asarray(error)


def correlated_normal(mean: ArrayLike, cov: Any, name: str, labels: Labels = None) -> Joint:
    """Return ``mean + L z``, with as many standard normals z as the covariance's rank."""
    labels = first_labels(labels, labels_of(mean), labels_of(cov, 1), labels_of(cov))
    mean = np.atleast_1d(aligned(mean, [labels], f"the mean of {name}"))
    what = f"the covariance of {name}"
    # A table read without its index column has labels for its columns alone.
    columns = labels_of(cov, 1)
    if is_default(labels_of(cov)) and not is_default(columns) and len(cov) == len(columns or ()):
        cov = cov.set_axis(cov.columns)
    cov = np.atleast_2d(aligned(cov, [labels, labels], what))
    if mean.ndim != 1 or cov.shape != (len(mean), len(mean)):
        raise SparseGridError(
            f"{name} has a mean of shape {mean.shape} and a covariance of shape {cov.shape}. "
            "Give n means and an n by n matrix."
        )
    factor = _square_root(cov, name)
    return Joint([Linear((Scalar(StandardNormal()),) * factor.shape[1], factor, mean)], labels)


def _square_root(cov: Array, name: str) -> Array:
    # Judged on correlations, so that parameters in small units count as much as the others.
    deviations = np.sqrt(abs(np.diag(cov)))
    scale = np.where(deviations > 0, deviations, 1.0)
    correlation, slack = (each / np.outer(scale, scale) for each in (cov, rounding_of(cov)))
    if (abs(correlation - correlation.T) > slack).any():
        raise SparseGridError(f"The covariance of {name} is not symmetric. Give the full matrix.")
    correlation = (correlation + correlation.T) / 2
    values, vectors = linalg.eigh(correlation)
    kept = np.flatnonzero(values > _ROUNDING * len(cov) * abs(values[-1]))[::-1]
    if len(kept) == len(cov):
        return np.asarray(deviations[:, None] * linalg.cholesky(correlation, lower=True))
    factor = vectors[:, kept] * np.sqrt(values[kept]) if len(kept) else np.zeros((len(cov), 1))
    change = abs(factor @ factor.T - correlation) - slack * np.maximum(
        np.sqrt(len(cov)) / 2 * np.eye(len(cov)), 1
    )
    if change.max() > _NEGATIVE * max(values[-1], 1) or cov[deviations == 0].any():
        raise SparseGridError(
            f"The covariance of {name} is not positive semidefinite: its correlation matrix has "
            f"the eigenvalue {values[0]:.3g}. Estimate it again, or clip its eigenvalues at zero."
        )
    lengths = np.linalg.norm(factor, axis=1)
    return np.asarray((deviations / np.where(lengths > 0, lengths, 1))[:, None] * factor)
