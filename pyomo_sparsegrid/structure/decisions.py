"""Tell a block's states, which its equalities determine, from its free decisions."""

import casadi
import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from pyomo_sparsegrid.expressions.compiled.batched import Batched
from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic
from pyomo_sparsegrid.expressions.compiled.tape import pick
from pyomo_sparsegrid.expressions.point import LOADED
from pyomo_sparsegrid.expressions.pyomo_types import Matrix
from pyomo_sparsegrid.expressions.statements import Row, Variable
from pyomo_sparsegrid.quadrature.arrays import Array

_LARGEST_DENSE = 1500  # Columns, for a dense factorisation that takes about a second.
_CLEARLY_REGULAR = 1e-9  # The least singular value of an equilibrated block, over its largest.
_SINGULAR = 1e-10  # A smaller singular value or pivot counts as zero.
_MOVES = 1e-6  # A variable with a smaller part in every free direction is a state.
_SOLVED = 1e-13  # A relative step.
_LEAST_ROW = 1e-8  # A row whose slopes are all smaller is not scaled up any further.
_DAMPING = 1e-12  # It gives a step where the equations leave directions free.
_SHIFTS = 0.02, 0.2  # At the initial values themselves, a Jacobian is often singular by accident.


def free_decisions(symbolic: Symbolic, point: Array) -> tuple[int, list[Variable]]:
    """Return the number of free directions in a scenario, and the variables that they move.

    A matching of equalities to variables finds most. The Jacobian's rank, with the parameters near
    `point`, finds those that a redundant equality hides.
    """
    free = symbolic.free
    integers = [variable for variable in free if variable.integer]
    if not len(bodies := symbolic.slots.body[symbolic.equal & symbolic.local_rows]):
        return len(free), free
    pattern = symbolic.tape.pattern(bodies, len(free))
    matched = csgraph.maximum_bipartite_matching(pattern, perm_type="row")
    if integers or (matched < 0).any():
        moved = _reachable(pattern, matched)
        names = [v for v, moves in zip(free, moved, strict=True) if moves or v.integer]
        return max(int((matched < 0).sum()), len(integers)), names
    system = _System(symbolic, point)
    count, moved = system.null_space(matched, seed=0)
    if count:  # That point may be singular by chance.
        count, moved = min((count, moved), system.null_space(matched, seed=1), key=lambda r: r[0])
    return count, [v for v, moves in zip(free, moved, strict=True) if moves]


def surplus_equalities(symbolic: Symbolic) -> tuple[int, list[Row]]:
    """Return how many equalities have no variable left for them, and those that compete for one."""
    if not len(places := np.flatnonzero(symbolic.equal & symbolic.local_rows)):
        return 0, []
    pattern = symbolic.tape.pattern(symbolic.slots.body[places], len(symbolic.free))
    matched = csgraph.maximum_bipartite_matching(pattern, perm_type="column")
    competing = places[_reachable(pattern.T, matched)]
    return int((matched < 0).sum()), [symbolic.rows[k] for k in competing]


def _reachable(pattern: Matrix, matched: Array) -> Array:
    """Mark the unmatched variables, and those that could have been left unmatched instead."""
    moved = matched < 0
    while True:
        touched = np.append(pattern @ moved.astype(float) > 0, True)
        if (touched[matched] <= moved).all():
            return moved
        moved = moved | touched[matched]


def _equalities(symbolic: Symbolic) -> tuple[Batched, Batched]:
    e = symbolic.expressions
    residuals = pick(e.body - e.lower, np.flatnonzero(symbolic.equal & symbolic.local_rows))
    inputs = [e.free, casadi.vertcat(e.decided, e.given, e.data)]
    return Batched(inputs, residuals), Batched(inputs, casadi.jacobian(residuals, e.free))


class _System:
    """The equalities, as a function of the scenario's variables and of everything else."""

    def __init__(self, symbolic: Symbolic, point: Array) -> None:
        self._residuals, self._jacobian = symbolic.memo("equalities", lambda: _equalities(symbolic))
        self.centres = [
            getattr(item, "value", getattr(item, "start", 0)) or 0.0 for item in symbolic.decided
        ]
        self.centres += [point[n.value] if n.op == "random" else 1.0 for n in symbolic.given]
        self._data = symbolic.data_values(LOADED)
        self.starts = np.array([variable.start or 0.0 for variable in symbolic.free], dtype=float)

    def _at(self, y: Array, others: Array) -> tuple[Array, Matrix]:
        inputs = y[None], np.append(others, self._data)[None]
        return self._residuals.at(*inputs)[0], self._jacobian.matrix(self._jacobian.at(*inputs)[0])

    def null_space(self, matched: Array, seed: int) -> tuple[int, Array]:
        """Return the nullity near a solution, and which variables the null space moves."""
        rng = np.random.default_rng(seed)

        def near(values: ArrayLike) -> Array:
            values = np.array(values, dtype=float)
            shift = rng.uniform(*_SHIFTS, len(values))
            return np.where(values == 0, 2 * shift, values * (1 + shift / 4))

        others = near(self.centres)
        with np.errstate(all="ignore"):
            jacobian = self._at(self._solve(near(self.starts), others), others)[1]
        # Where a derivative is undefined, only the structure is known.
        broken = ~np.isfinite(jacobian.data)
        jacobian.data[broken] = rng.uniform(1, 2, broken.sum())
        return _nullity(jacobian, matched)

    def _solve(self, start: Array, others: Array) -> Array:
        """Move onto the equalities by damped Gauss-Newton: some are redundant only there."""
        y = start
        damping = _DAMPING * sparse.eye_array(len(start), format="csc")
        residuals, jacobian = self._at(y, others)
        for _ in range(30):
            if not (np.isfinite(residuals).all() and np.isfinite(jacobian.data).all()):
                break
            scale = _scale_rows(jacobian)
            size = np.linalg.norm(scale * residuals)
            if size < _SOLVED * (1 + np.linalg.norm(y)):
                return y
            step = splu(jacobian.T @ jacobian + damping).solve((scale * residuals) @ jacobian)
            for length in 0.5 ** np.arange(12):
                residuals, jacobian = self._at(y - length * step, others)
                if np.linalg.norm(scale * residuals) < size:
                    y = y - length * step
                    break
            else:
                break
        return start


def _scale_rows(matrix: Matrix) -> Array:
    """Divide each row of a CSR array by its largest entry, in place. Return the factors."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    largest = np.full(matrix.shape[0], _LEAST_ROW)
    np.maximum.at(largest, rows, abs(matrix.data))
    matrix.data /= largest[rows]
    return 1 / largest


def _nullity(jacobian: Matrix, matched: Array) -> tuple[int, Array]:
    """Test each diagonal block of the matched system, so that a long chain adds no condition."""
    square = jacobian[matched]
    labels = csgraph.connected_components(square, connection="strong")[1]
    sizes = np.bincount(labels)
    moved = (sizes[labels] == 1) & (square.diagonal() == 0)
    count = int(moved.sum())
    order = np.argsort(labels, kind="stable")
    ends = np.cumsum(sizes)
    square = square[order][:, order]
    for part in map(slice, (ends - sizes)[sizes > 1], ends[sizes > 1]):
        own, moved[order[part]] = _block_nullity(square[part, part])
        count += own
    if count and jacobian.shape[0] > len(matched) and len(matched) <= _LARGEST_DENSE:
        # The equalities left out of the matching may close the gap.
        return _block_nullity(jacobian.copy())
    return count, moved


def _block_nullity(matrix: Matrix) -> tuple[int, Array]:
    """`matrix` is a CSR array with no fewer rows than columns. It is scaled in place."""
    places = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices
    for axis in (0, 1, 0):
        largest = np.zeros(matrix.shape[axis])
        np.maximum.at(largest, places[axis], abs(matrix.data))
        matrix.data /= np.where(largest > 0, largest, 1)[places[axis]]
    if matrix.shape[1] <= _LARGEST_DENSE:
        sizes = np.linalg.svd(dense := matrix.toarray(), compute_uv=False)
        if sizes[-1] > _CLEARLY_REGULAR * sizes[0]:  # The vectors would cost several times as much.
            return 0, np.zeros(matrix.shape[1], bool)
        directions = linalg.null_space(dense, rcond=_SINGULAR)
        return directions.shape[1], (abs(directions) > _MOVES).any(axis=1)
    try:
        count = int((abs(splu(sparse.csc_array(matrix)).U.diagonal()) < _SINGULAR).sum())
    except RuntimeError:  # SuperLU's word for an exactly singular matrix.
        count = 1
    return count, np.full(matrix.shape[1], count > 0)
