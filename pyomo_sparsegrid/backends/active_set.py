"""Solve a small, well-behaved `Program` in less time than Ipopt takes to set up.

This is Newton's method with the primal-dual active set of Hintermüller, Ito and Kunisch (2002).
It has no safeguards. It returns only what it has shown to be a strict local minimum.
"""

from contextlib import suppress

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.programs.program import Program
from pyomo_sparsegrid.programs.solution import ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import Array

_OPTIMAL = TerminationCondition.optimal
_ITERATIONS = 12  # Near a solution it needs two or three. Past this, Ipopt is the better bet.
_INSIDE = 1e-13  # As in Ipopt, bounds are not touched: a function may be singular there.
_AT_BOUND = 1e-9  # Relative. A start this near to a bound has it in the first active set.
_LEAST_PIVOT = 1e-5  # With a smaller one, the active constraints are nearly dependent.
_LEAST_PRESSURE = 1e-10  # A bound with less may hide a maximum, so it is released once to see.
_CONVERGED = 1e-10  # A relative step. Newton's method would square it next.
_ROUNDING = 1e-14  # By which share the objective may rise in a step.
_NO_STEP = 1e-15  # Rounding, for a variable that is at zero and has no size of its own.


def solve_by_active_set(program: Program) -> ProgramSolution | None:
    """Return None if a step meets dependent constraints or a flat direction, if the steps do not
    converge to a minimum, or if they end at a worse point than the start."""
    lower = np.concatenate([[-np.inf], program.row_lower[1:], program.lower])
    upper = np.concatenate([[np.inf], program.row_upper[1:], program.upper])
    if program.is_small and len(program.start) and (lower <= upper).all():
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            margins = _INSIDE * np.minimum(np.maximum(np.abs([lower, upper]), 1), upper - lower)
            margins[np.isinf(margins)] = 0
            return _iterate(program, lower + margins[0], upper - margins[1])
    return None


def _iterate(program: Program, lower: Array, upper: Array) -> ProgramSolution | None:
    """The constraints are the rows and then the variables. `sides` is -1 or 1 at active bounds."""
    z = program.start
    equal = lower == upper
    height = len(program.constant)
    start = np.append(program.values(z), z)
    values = start
    near = _AT_BOUND * np.maximum(abs(start), 1)
    sides = np.select([start < lower + near, start > upper - near], [-1, 1])
    released = np.zeros(len(sides), bool)
    for iteration in range(1, _ITERATIONS + 1):
        scales = np.maximum(abs(z), 1)
        active = np.flatnonzero(sides)
        slopes = np.vstack([program.jacobian(z, dense=True), np.eye(len(z))]) * scales
        basis = _Basis(slopes[active])
        targets = np.where(sides < 0, lower, upper)
        multipliers = np.eye(1, len(lower))[0]
        multipliers[active] = basis.multipliers(slopes[0])
        hessian = program.hessian(z, multipliers[:height], dense=True) * np.outer(scales, scales)
        step, is_convex = basis.step(slopes[0], hessian, (targets - values)[active])
        if released.any() and not is_convex:  # A bound may have hidden a maximum.
            return None
        multipliers[active] = basis.multipliers(slopes[0] + hessian @ step)
        z = np.where(sides[height:], targets[height:], z + step * scales)
        values = np.append(program.values(z), z)
        if not np.isfinite([values, multipliers]).all():
            return None
        forces = sides * multipliers * np.linalg.norm(slopes, axis=1)
        least = _LEAST_PRESSURE * (abs(slopes[0]).max() + abs(hessian).max())
        holding = equal | (forces > np.where(released, 0, least))
        broken = np.select([values < lower, values > upper], [-1, 1])
        before = sides
        sides = np.where(sides, sides * holding, broken)
        released |= (before != 0) & ~holding
        if (sides == before).all() and (abs(step) * scales <= _CONVERGED * abs(z) + _NO_STEP).all():
            mended = abs(multipliers) @ abs(start - np.clip(start, lower, upper))
            if not (is_convex and values[0] <= start[0] + 2 * mended + _ROUNDING * abs(start[0])):
                return None
            duals = multipliers[:height], multipliers[height:]
            return ProgramSolution(
                _OPTIMAL, "Newton's method converges", z, *duals, values[0], iteration
            )
    return None


class _Basis:
    """The directions across the active constraints, whose gradients are `normals`, and along."""

    def __init__(self, normals: Array) -> None:
        count, size = normals.shape
        q, r = np.linalg.qr(normals.T, "complete")
        least = _LEAST_PIVOT * np.linalg.norm(normals, axis=1)
        if count > size or not (abs(r.diagonal()) > least).all():
            raise np.linalg.LinAlgError
        self._across = np.linalg.solve(r[:count], q[:, :count].T)
        self._along = q[:, count:]

    def multipliers(self, gradient: Array) -> Array:
        return np.asarray(-self._across @ gradient)

    def step(self, gradient: Array, hessian: Array, misses: Array) -> tuple[Array, bool]:
        """Minimise the quadratic among the steps that change the constraints by `misses`.

        Also return whether it is convex along them. Negative curvature is taken as positive, so
        the step leads downhill, to the bound that a trust region has in every direction.
        """
        step = misses @ self._across
        curvatures, axes = np.linalg.eigh(self._along.T @ hessian @ self._along)
        if not (abs(curvatures) > _LEAST_PIVOT**2 * abs(hessian).max()).all():
            raise np.linalg.LinAlgError
        along = self._along @ axes
        slopes = along.T @ (gradient + hessian @ step)
        return step - along @ (slopes / abs(curvatures)), bool((curvatures > 0).all())
