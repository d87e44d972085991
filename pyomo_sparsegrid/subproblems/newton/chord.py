"""The chord method (Kelley, 1995): Newton's method with the central scenario's Jacobian for all.

A step then costs one residual and one matrix product, and no scenario needs factors of its own.
The steps shrink only at a root whose Jacobian is joined to the central one by regular matrices.
So optimality conditions that are solved this way give a minimum, if the central ones do.
"""

import numpy as np

from pyomo_sparsegrid.expressions.compiled.batched import Batched
from pyomo_sparsegrid.quadrature.arrays import Array, rows_of

MOST_UNKNOWNS = 300  # With more, a dense inverse costs as much to apply as sparse factors to find.
_CONVERGED = 1e-12  # The error that may be left, relative to the unknowns' sizes.
_ROUGHLY_CONVERGED = 1e-9  # Enough for margins, which are only compared with a limit.
_NOISE = 1e-11  # Rounding can keep a step from getting shorter.
_LEAST_SIZE = 1e-2  # Of an unknown, in a model of moderate sizes.
_ITERATIONS = 12  # So many cost about as much as Newton's method does.
_MOST_RATE = 0.25  # Kantorovich's bound on the second step, as a share of the first.
_LEAST_RATE = 0.01  # A lower one is that of the linear equations, and may hide a slow one.
_WORTHWHILE = 0.7  # Of a batch. Newton's method takes little longer on all than on the rest.
_PILOTS = 16  # Systems that show whether a large batch is worth trying.
# A start on a ridge would stay there. From this far off, a saddle repels the steps.
_OFFSET = 1e-5


class Chord:
    """`inverse` is that of the Jacobian at the `central` solution."""

    def __init__(
        self, residuals: Batched, inverse: Array, central: Array, has_saddles: bool
    ) -> None:
        self._residuals = residuals
        self._inverse = inverse
        sizes = abs(central) + _LEAST_SIZE
        self._weights = sizes**-2
        draws = np.random.default_rng(0).normal(size=len(central))
        self._offset = _OFFSET * has_saddles * sizes * draws

    def solve(self, start: Array, known: Array, rough: bool = False) -> tuple[Array, Array]:
        """Return the points, and which are solutions.

        A system that is too slow keeps its last point. One that does not contract keeps its start.
        """
        found = np.array(start, order="F")
        solved = np.zeros(len(found), bool)
        tolerance = _ROUGHLY_CONVERGED if rough else _CONVERGED
        if len(found) > 4 * _PILOTS and not self._suits(found, known, tolerance):
            return found, solved
        rows = np.arange(len(found))
        u = found + self._offset
        going = np.ones(len(found), bool)
        before = self._step(u, known)
        for left in reversed(range(_ITERATIONS - 1)):
            length = self._step(u, known)
            rate = np.where(length > _NOISE, length / before, 0)
            before = length
            contracts = rate <= _MOST_RATE
            done = contracts & (np.maximum(rate, _LEAST_RATE) * length <= tolerance)
            is_too_slow = contracts & (rate ** (left + 1) * length > tolerance)
            ended = going & (done | is_too_slow)
            solved[rows[going & done]] = True
            going &= contracts & ~ended
            if going.sum() + solved.sum() < _WORTHWHILE * len(found):
                ended |= going
                going[:] = False
            if ended.any():
                found[rows[ended]] = rows_of(u, ended)
            if not going.any():
                break
            if 3 * going.sum() <= 2 * len(going):  # Until then, a copy costs more than it saves.
                u, known = (rows_of(each, going) for each in (u, known))
                rows, before, going = (each[going] for each in (rows, before, going))
        return found, solved

    def _suits(self, start: Array, known: Array, tolerance: float) -> bool:
        """Whether most of a few systems contract, and fast enough."""
        rows = np.linspace(0, len(start) - 1, _PILOTS).astype(int)
        u, known = (rows_of(each, rows) for each in (start, known))
        first, second = (self._step(u, known) for _ in range(2))
        rate = np.where(second > _NOISE, second / first, 0)
        will_end = (rate <= _MOST_RATE) & (rate ** (_ITERATIONS - 1) * second <= tolerance)
        return bool(will_end.mean() >= _WORTHWHILE)

    def _step(self, u: Array, known: Array) -> Array:
        """Move `u`, and return the steps' relative lengths."""
        step = self._inverse @ self._residuals.at(u, known).T
        u -= step.T
        return np.asarray(np.sqrt(self._weights @ np.square(step, out=step)))
