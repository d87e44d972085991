"""Follow one root of a system of equations while its parameters move (Allgower and Georg, 1990).

Tables have one row per system. `origin` is a single solution, with what was known there.
"""

from typing import NamedTuple

import numpy as np

from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.subproblems.newton.iteration import QUICK, Newton
from pyomo_sparsegrid.subproblems.newton.sparse_lu import Factors

# A chord is tested at this share of its length. A simple fraction could meet a periodic root.
_SHARE = 0.382
# How far the branch may then be from the chord, as a share of the chord. On one branch it is an
# eighth of the relative change in slope. Between two roots it is about a quarter.
_MOST_BEND = 0.08
_SHORTEST_STEP = 2.0**-9  # A branch that needs a shorter one ends there, at a fold.
_MOST_STEPS = 200  # A path that needs more is at a fold.
_DIFFERENCE = 1e-7  # The share of a step over which its tangent is taken.
_NEGLIGIBLE = 1e-7  # In a model of moderate sizes, a change that says nothing of a root.
_LONGER = 1.5  # Factors on a step after a success and after a failure. Their product is under one,
_SHORTER = 0.4  # so steps that fail every other time still shrink.


class Root(NamedTuple):
    unknowns: Array
    known: Array


def _bends(newton: Newton, origin: Root, factors: Factors, ends: Root) -> Array:
    """Return how far the solutions between `origin` and each of `ends` are from a straight line.

    `origin` has one row, or as many as `ends`, and `factors` are its Jacobian's.
    """
    chord = ends.unknowns - origin.unknowns
    between = origin.known + _SHARE * (ends.known - origin.known)
    misses = newton.residuals.at(origin.unknowns + _SHARE * chord, between)

    alone = len(origin.known) == 1
    corrections = factors.solve(misses.T[None])[0].T if alone else factors.solve(misses)
    scales = abs(origin.unknowns) + abs(chord) + _NEGLIGIBLE / _MOST_BEND
    lengths = (abs(chord) / scales).max(axis=1) + _NEGLIGIBLE
    # Two branches can run side by side, closer than any chord shows. A fold lies between them, so
    # their Jacobians correct one miss in opposite directions.
    opposed = (corrections * newton.factors(*ends).solve(misses) / scales**2).sum(axis=1) < 0
    own = (abs(corrections) / scales).max(axis=1) / lengths + 2 * _MOST_BEND * opposed
    return np.nan_to_num(own, nan=np.inf)


def doubtful(newton: Newton, origin: Root, ends: Root) -> Array:
    """Return those of `ends` that may be on another branch, the most doubtful first."""
    own = _bends(newton, origin, newton.factors(*origin), ends)
    return np.argsort(-own, kind="stable")[: int((own > _MOST_BEND).sum())]


def followed(newton: Newton, origin: Root, known: Array) -> tuple[Array, Array]:
    """Return the roots at `known` on the branch of `origin`, and which of them were reached."""
    u = np.repeat(origin.unknowns, len(known), axis=0)
    reached = np.zeros(len(known))
    steps = np.full(len(known), 0.5)
    for _ in range(_MOST_STEPS):
        rows = np.flatnonzero((reached < 1) & (steps >= _SHORTEST_STEP))
        if not len(rows):
            break
        shares = np.minimum(reached[rows] + steps[rows], 1)
        change = known[rows] - origin.known
        here = Root(u[rows], origin.known + reached[rows, None] * change)
        ahead = origin.known + shares[:, None] * change
        factors = newton.factors(*here)
        found, counts = newton.solve(_along_tangent(newton, here, factors, ahead), ahead, QUICK, [])
        smooth = (counts > 0) & (_bends(newton, here, factors, Root(found, ahead)) <= _MOST_BEND)
        u[rows[smooth]] = found[smooth]
        reached[rows[smooth]] = shares[smooth]
        steps[rows] *= np.where(smooth, _LONGER, _SHORTER)
    return u, reached >= 1


def _along_tangent(newton: Newton, here: Root, factors: Factors, ahead: Array) -> Array:
    nearby = here.known + _DIFFERENCE * (ahead - here.known)
    pushes = newton.residuals.at(here.unknowns, nearby) - newton.residuals.at(*here)
    return here.unknowns - np.nan_to_num(factors.solve(pushes / _DIFFERENCE))
