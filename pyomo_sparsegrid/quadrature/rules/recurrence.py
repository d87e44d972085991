"""The three-term recurrence of a measure's orthogonal polynomials, and its Gauss rules.

Every rule for a marginal comes from its recurrence. Unlike the moments, the recurrence is well
conditioned: rounding it gives the exact recurrence of a nearby measure.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from pyomo_sparsegrid.errors import MomentError
from pyomo_sparsegrid.quadrature.arrays import Array


@dataclass(frozen=True)
class Rule:
    """A univariate rule, exact for polynomials up to `degree`."""

    nodes: Array
    weights: Array
    degree: int


@dataclass(frozen=True)
class Recurrence:
    """The monic recurrence ``p[k+1] = (z - a[k]) p[k] - b[k] p[k-1]``, with ``b[0] = 1``.

    Moments up to degree d fix ``a[k]`` for 2k + 1 <= d and ``b[k]`` for 2k <= d.
    """

    a: Sequence[Fraction | float]
    b: Sequence[Fraction | float]

    def jacobi(self, size: int) -> tuple[Array, Array]:
        """Return the first `size` values of a and of sqrt(b)."""
        return np.array(self.a[:size], dtype=float), np.sqrt(np.array(self.b[:size], dtype=float))

    def precise_jacobi(self, size: int) -> tuple[Array, Array]:
        """Return `jacobi` as Decimals. Unknown terms repeat the last known one.

        That picks one of the measures with the known moments, which all share their rules.
        """

        def padded(terms: Sequence[Fraction | float]) -> list[Decimal]:
            known = [Decimal(n) / d for n, d in (t.as_integer_ratio() for t in terms[:size])]
            return known + known[-1:] * (size - len(known))

        return np.array(padded(self.a)), np.array([b.sqrt() for b in padded(self.b)])

    def polynomials(self, points: Array, count: int) -> Array:
        """Return the first `count` orthonormal polynomials at `points`, one per row."""
        a, root_b = self.jacobi(count)
        values = np.zeros((count + 1, len(points)))  # The spare last row serves as p[-1].
        values[0] = 1
        for k in range(count - 1):
            values[k + 1] = ((points - a[k]) * values[k] - root_b[k] * values[k - 1]) / root_b[
                k + 1
            ]
        return values[:count]


def gauss_rule(recurrence: Recurrence, size: int) -> Rule:
    """Return the `size`-point Gauss rule, exact to degree ``2 * size - 1``.

    The nodes are the eigenvalues of the Jacobi matrix (Golub and Welsch, 1969). The weights come
    from the Christoffel function, which keeps the tiny ones accurate to their last digits.
    """
    a, root_b = recurrence.jacobi(size)
    nodes = eigvalsh_tridiagonal(a, root_b[1:])
    if not a.any():
        nodes = (nodes - nodes[::-1]) / 2  # Exact symmetry: odd rules share the centre.
    with np.errstate(over="ignore", invalid="ignore"):
        weights = np.nan_to_num(1 / (recurrence.polynomials(nodes, size) ** 2).sum(axis=0))
    return Rule(nodes, weights / weights.sum(), degree=2 * size - 1)


def from_points(points: Array, masses: Array, degree: int) -> Recurrence:
    """Return the recurrence of a discrete measure up to `degree`, by Lanczos's method."""
    basis = [np.sqrt(masses / masses.sum())]
    a: list[float] = []
    b = [1.0]
    while 2 * len(a) + 1 <= degree:
        vector = points * basis[-1]
        a.append(float(vector @ basis[-1]))
        if 2 * len(b) > degree:
            break
        known = np.array(basis)
        for _ in range(2):  # A second pass restores the orthogonality that rounding takes.
            vector = vector - (known @ vector) @ known
        b.append(float(vector @ vector))
        basis.append(vector / np.sqrt(b[-1]))
    return Recurrence(a, b)


def from_moments(moments: Sequence[Fraction]) -> Recurrence:
    """Return the recurrence for moments 0, 1, 2, ..., by Chebyshev's algorithm in fractions."""
    degree = len(moments) - 1
    a = [moments[1]]
    b = [Fraction(1)]
    before = [Fraction(0)] * len(moments)
    row = list(moments)
    for k in range(1, degree // 2 + 1):
        new = [row[j + 1] - a[-1] * row[j] - b[-1] * before[j] for j in range(len(row) - 1)]
        if new[k] <= 0:
            raise MomentError(
                f"No continuous distribution has these moments: they fail at order {2 * k}. Give "
                "raw moments E[X], E[X**2], ..., with more digits or fewer orders."
            )
        b.append(new[k] / row[k - 1])
        if 2 * k + 1 <= degree:
            a.append(new[k + 1] / new[k] - row[k] / row[k - 1])
        before = row
        row = new
    return Recurrence(a, b)
