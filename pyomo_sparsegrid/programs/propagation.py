"""Tighten bounds by what a program's linear rows imply (Savelsbergh, 1994).

An interior method stalls where a row leaves an integer no room, as ``sum(y) >= 8`` does once two of
ten binaries are zero. It also takes long to find that a third zero leaves no solution.
"""

import numpy as np
from scipy import sparse

from pyomo_sparsegrid.programs.program import Program
from pyomo_sparsegrid.quadrature.arrays import Array

_SWEEPS = 8  # Bounds can creep for ever, and the first sweeps gain nearly all.
_ROUNDING = 1e-7  # Of a row's terms. Solvers keep a row no better.


def linear_rows(program: Program) -> Array:
    """Mark the constraints that have no terms but those in `program.linear`."""
    is_linear = np.arange(len(program.constant)) > 0
    for layer in program.layers:
        is_linear &= np.diff(sparse.csr_array(layer.patterns()[0]).indptr) == 0
    return is_linear


class Propagation:
    def __init__(self, program: Program) -> None:
        self._program = program
        is_linear = linear_rows(program)
        own = sparse.csr_array(program.linear)[is_linear]
        # Every row becomes ``matrix @ z <= limits``.
        ends = [program.row_upper - program.constant, program.constant - program.row_lower]
        limits = np.concatenate([each[is_linear] for each in ends])
        matrix = sparse.vstack([own, -own], format="csr")[np.isfinite(limits)]
        matrix.eliminate_zeros()
        self._matrix = sparse.coo_array(matrix)
        self._limits = limits[np.isfinite(limits)]

    def of_integers(self, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        """Return tighter bounds on the integers, or None if these leave no solution."""
        program = self._program
        whole = program.integer
        floors = program.lower.copy()
        ceilings = program.upper.copy()
        floors[whole] = lower
        ceilings[whole] = upper
        for _ in range(_SWEEPS):
            before = np.append(floors, ceilings)
            self._sweep(floors, ceilings)
            floors[whole] = np.ceil(floors[whole])
            ceilings[whole] = np.floor(ceilings[whole])
            if (floors > ceilings).any():
                return None
            if np.array_equal(before, np.append(floors, ceilings)):
                break
        return floors[whole], ceilings[whole]

    def _sweep(self, floors: Array, ceilings: Array) -> None:
        """Each term may take what the row leaves when all its other terms are least."""
        rows, columns = self._matrix.coords
        entries = self._matrix.data
        count = len(self._limits)
        least = entries * np.where(entries > 0, floors[columns], ceilings[columns])
        is_open = np.isinf(least)
        least[is_open] = 0
        sizes = np.maximum(np.bincount(rows, abs(least), count) + abs(self._limits), 1)
        room = self._limits - np.bincount(rows, least, count) + _ROUNDING * sizes
        bounds = (room[rows] + least) / entries
        is_bounded = np.bincount(rows, is_open, count)[rows] == is_open
        for side, bound, tighter in (
            (entries > 0, ceilings, np.minimum),
            (entries < 0, floors, np.maximum),
        ):
            tighter.at(bound, columns[side & is_bounded], bounds[side & is_bounded])
