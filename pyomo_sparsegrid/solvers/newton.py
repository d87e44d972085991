"""Newton's method for many independent square systems, each with its own step length."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.solvers.compile.program import Program

_ITERATIONS = 60
_HALVINGS = 30


def improve_start(program: Program, columns: Array, rows: Array) -> Array:
    """Move `program.start` towards the root of the equalities `rows`, within the bounds.

    `columns` and `rows` are square in each scenario, and have one column per scenario. Ipopt takes
    one step length for them all, so a single hard scenario would stall the others. Return
    which scenarios reached a root.
    """
    lower, upper = program.lower[columns], program.upper[columns]
    z, active = program.start, np.ones(columns.shape[1], bool)

    def residuals(x: Array) -> Array:
        z[columns] = x
        return program.values(z)[rows] - program.row_lower[rows]

    x, found = z[columns], ~active
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            residual = residuals(x)
            active &= np.isfinite(residual).all(axis=0)
            if not active.any():
                break
            jacobian = program.jacobian(z)[rows[:, active].ravel()][:, columns[:, active].ravel()]
            try:
                solution = splu(sparse.csc_array(jacobian)).solve(residual[:, active].ravel())
            except RuntimeError:  # Singular somewhere. Ipopt regularises.
                break
            step = np.zeros_like(x)
            step[:, active] = -solution.reshape(len(x), -1)
            found |= active & (abs(step) <= 1e-8 * (1 + abs(x))).all(axis=0)
            room = np.where(step > 0, upper - x, x - lower)
            length = np.minimum(1, 0.99 * np.where(step, room / abs(step), np.inf).min(axis=0))
            active &= (abs(step * length) > 1e-12 * (1 + abs(x))).any(axis=0)
            size, waiting = np.linalg.norm(residual, axis=0), active.copy()
            for _ in range(_HALVINGS):
                if not waiting.any():
                    break
                trial = np.where(waiting, x + length * step, x)
                better = np.linalg.norm(residuals(trial), axis=0) <= (1 - length / 10) * size
                x, waiting, length = np.where(better, trial, x), waiting & ~better, length / 2
            active &= ~waiting
    z[columns] = x
    return found
