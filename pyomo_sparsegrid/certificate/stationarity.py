"""Test the conditions of a local minimum, with a method's multipliers as the witness.

The tests take a program of moderate sizes. They share the derivatives with the method, and
nothing of its tolerances or its reasons to stop.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from pyomo.core.base.var import VarData
from scipy import linalg, sparse

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.backends.embedded_ipopt import solve_program
from pyomo_sparsegrid.backends.hard_stop import within
from pyomo_sparsegrid.expressions.pyomo_types import Matrix
from pyomo_sparsegrid.methods.solution import Witness
from pyomo_sparsegrid.programs.program import ALWAYS_SPARSE, Program, pattern_of
from pyomo_sparsegrid.quadrature.arrays import Array

# A constraint holds the point firmly if its multiplier is this many times its slack. One that
# does not is left out, so the test errs towards doubt.
_FIRM = 1e3
_LEAST_SLACK = 1e-11
# Curvature below this share of a variable's second derivatives could be rounding.
_ROUNDING = 1e-8
# If doubling a first-stage variable bends the objective by less than this share of its own part of
# it, it may be at a point of inflection.
_FLAT = 1e-5
_OVERWHELMING = 1e3  # Times any curvature that the program has.
_FAINT = 1e-2  # A variable below this share of its size is as good as zero.
_MOST_DENSE = 400  # Variables.
_SEMIDEFINITE = 1e-13  # The shift that lets a Hessian with a zero eigenvalue be factored.
_DEPENDENT = 1e-10  # A smaller pivot shows that an active constraint repeats others.
# A convex quadratic needs one step and a refinement. Order 6 is MUMPS's for matrices with dense
# rows.
_ONE_STEP = {"max_iter": 3, "tol": 1e-6, "mumps_pivot_order": 6}


@dataclass(frozen=True)
class Conditions:
    """The Lagrangian at a witness. Each variable is measured in its own size, or in one.

    Constraints are the rows after the objective, and then the variables' bounds.
    """

    witness: Witness
    jacobian: Matrix
    hessian: Matrix
    multipliers: Array
    slacks: Array
    gradient: Array

    @classmethod
    def at(cls, witness: Witness, is_linear: bool) -> "Conditions":
        program = witness.program
        z = witness.minimum.z
        dense = program.is_small
        sizes = np.maximum(abs(z), 1)
        values = np.append(program.values(z)[1:], z)
        lower = np.append(program.row_lower[1:], program.lower)
        upper = np.append(program.row_upper[1:], program.upper)
        multipliers = np.append(witness.minimum.multipliers[1:], witness.minimum.bound_multipliers)
        slacks = abs(np.where(multipliers > 0, upper, lower) - values)
        # A multiplier of the wrong sign presses on a bound that is not there.
        multipliers = np.where(np.isfinite(slacks), multipliers, 0)
        weights = np.append(1, multipliers[: -len(z)])
        jacobian = _finite(program.jacobian, dense, z)
        gradient = (weights @ jacobian + multipliers[-len(z) :]) * sizes
        # A bound that holds firmly takes up any further pull, short of one that would free it.
        # Beside a cusp the slope changes so fast that no solver's multiplier is exact.
        held = multipliers[-len(z) :]
        rest = gradient / sizes
        takes = _is_firm(held, slacks[-len(z) :]) & (held * (held - rest) > 0)
        held -= np.where(takes, rest, 0)
        gradient = np.where(takes, 0, gradient)
        hessian = sparse.csr_array((len(z), len(z)))
        if not is_linear:
            hessian = _scaled(sizes, _finite(program.hessian, dense, z, weights), sizes)
        slacks = np.where(lower == upper, 0, slacks)
        return cls(
            witness, _scaled(None, jacobian[1:], sizes), hessian, multipliers, slacks, gradient
        )

    def possible_gain(self) -> float:
        """Return what moving one variable, or closing the slacks that have a price, might gain."""
        pull = abs(self.gradient)
        curvature = self.hessian.diagonal()
        reach = np.where(curvature > 0, pull / np.where(curvature > 0, 2 * curvature, 1), 1)
        priced = self.multipliers != 0
        gaps = abs(self.multipliers[priced]) @ self.slacks[priced]
        return float(np.nan_to_num(pull * np.minimum(reach, 1), nan=np.inf).max(initial=0) + gaps)

    def ways_off_cusps(
        self, objective_size: float, sizes: Mapping[int, float]
    ) -> list[tuple[VarData, float]]:
        """Return the first-stage variables at the foot of a concave cost, each with a far value.

        A cost like size ** 0.6 rises so steeply from zero that building nothing is always a local
        minimum, however much a larger size would gain. `sizes` are the variables' own, by id.
        """
        program = self.witness.program
        z = self.witness.minimum.z
        is_held = _is_firm(self.multipliers, self.slacks)[-len(z) :]
        curvatures = self.hessian.diagonal() / np.maximum(abs(z), 1) ** 2
        moves = []
        for k, variable in self.witness.first_stage.items():
            size = max(sizes.get(id(variable), 1.0), abs(z[k]))
            if curvatures[k] * size**2 < -objective_size and (
                is_held[k] or abs(z[k]) < _FAINT * size
            ):
                room = max(program.upper[k] - z[k], program.lower[k] - z[k], key=abs)
                moves.append((variable, z[k] + np.clip(room / 2, -size, size)))
        return moves

    def curves_upward(self, objective_size: float, deadline: Deadline) -> bool:
        """Whether the Lagrangian rises in every direction that the firm constraints allow."""
        program = self.witness.program
        count = len(self.gradient)
        firm = _is_firm(self.multipliers, self.slacks)
        firm |= np.append(
            program.row_lower[1:] == program.row_upper[1:], program.lower == program.upper
        )
        free = np.flatnonzero(~firm[-count:])
        bent = program.nonlinear_columns()[free]
        if not bent.any():
            return True
        hessian = self.hessian[free][:, free]
        norms = abs(hessian).sum(axis=1)
        if not np.isfinite(norms).all():
            return False
        first_stage = np.isin(free, list(self.witness.first_stage))
        part = objective_size / max((first_stage & bent).sum(), 1)
        margins = np.maximum(_ROUNDING * norms, _FLAT * part * first_stage)
        margins = np.where(margins > 0, margins, _ROUNDING * objective_size)
        if self.witness.is_rough:  # Then only the constraints can hold the first stage.
            margins += first_stage * _OVERWHELMING * max(norms.max(), objective_size)
        # Along a variable that enters only linearly, a minimum need not be strict.
        shifts = np.where(bent, -margins, _ROUNDING**2 * objective_size)
        scales = 1 / np.sqrt(np.where(bent, norms + margins, objective_size))
        normals = _scaled(None, self.jacobian[np.flatnonzero(firm[:-count])][:, free], scales)
        hessian = _scaled(scales, hessian + _diagonal(shifts, hessian), scales)
        if (2 * hessian.diagonal() > abs(hessian).sum(axis=1)).all():
            return True  # It rises in all directions, by Gershgorin's theorem.
        if len(free) <= _MOST_DENSE:
            return _is_positive(_dense(hessian), _dense(normals))
        return _has_a_minimum(sparse.csr_array(hessian), sparse.csr_array(normals), deadline)


def _is_firm(multipliers: Array, slacks: Array) -> Array:
    return np.asarray(abs(multipliers) > _FIRM * (slacks + _LEAST_SLACK))


def _finite(derivative: Matrix, dense: bool, *point: Array) -> Matrix:
    """A dense product would spread an infinite entry that the sparse one never reads."""
    if dense and np.isfinite(found := derivative(*point, dense=True)).all():
        return found
    return sparse.csr_array(derivative(*point))


def _scaled(left: Array | None, matrix: Matrix, right: Array) -> Matrix:
    if not sparse.issparse(matrix):
        return matrix * right * (1 if left is None else left[:, None])
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.data *= right[matrix.indices]
    matrix.data *= 1 if left is None else left.repeat(np.diff(matrix.indptr))
    return matrix


def _diagonal(entries: Array, like: Matrix) -> Matrix:
    return sparse.diags_array(entries) if sparse.issparse(like) else np.diag(entries)


def _dense(matrix: Matrix) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def _is_positive(hessian: Array, normals: Array) -> bool:
    if not np.isfinite(normals).all():
        return False
    lengths = np.linalg.norm(normals, axis=1)
    normals = normals[lengths > 0] / lengths[lengths > 0, None]
    if len(normals):
        q, r, _ = linalg.qr(normals.T, pivoting=True)
        along = q[:, int((abs(r.diagonal()) > _DEPENDENT).sum()) :]
        hessian = along.T @ hessian @ along
    try:
        np.linalg.cholesky(hessian + _SEMIDEFINITE * np.eye(len(hessian)))
    except np.linalg.LinAlgError:
        return False
    return True


class _Bowl:
    """The objective ``z @ hessian @ z / 2``, as a layer of a `Program`."""

    size = ALWAYS_SPARSE

    def __init__(self, hessian: sparse.csr_array, height: int) -> None:
        self._hessian = hessian
        self._top = sparse.eye_array(height, 1, format="csr")

    def values(self, z: Array) -> Array:
        return np.asarray(self._top @ [z @ self._hessian @ z / 2])

    def jacobian(self, z: Array, dense: bool) -> Matrix:
        return self._top @ sparse.csr_array((self._hessian @ z)[None])

    def hessian(self, z: Array, multipliers: Array, dense: bool) -> Matrix:
        return self._hessian * multipliers[0]

    def patterns(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        everywhere = sparse.csr_array(np.ones((1, self._hessian.shape[0])))
        return self._top @ everywhere, pattern_of(self._hessian)


def _has_a_minimum(
    hessian: sparse.csr_array, normals: sparse.csr_array, deadline: Deadline
) -> bool:
    """Ipopt's factorisation counts negative eigenvalues. If there is none, one step solves this."""
    (height, width) = normals.shape
    free = np.full(hessian.shape[0], np.inf)
    start = np.random.default_rng(0).normal(size=width)
    linear = sparse.vstack([sparse.csr_array((1, width)), normals], format="csr")
    ends = np.append(np.inf, np.zeros(height))
    numbers = np.arange(height + 1)
    program = Program(
        *(-free, free, start, -ends, ends, np.zeros(height + 1), linear),
        layers=[_Bowl(hessian, height + 1)],
        columns=np.arange(width),
        rows=numbers,
        mix=sparse.eye_array(height + 1, format="csr"),
        integer=np.zeros(width, bool),
    )

    return within(
        deadline.remaining, height + width, lambda: solve_program(program, _ONE_STEP)
    ).solved
