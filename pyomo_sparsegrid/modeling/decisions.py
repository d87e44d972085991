"""Tell a block's states, which its equalities determine, from its free decisions."""

import zlib
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from pyomo_sparsegrid.modeling.algebras import CASADI
from pyomo_sparsegrid.modeling.graph import Node, evaluate
from pyomo_sparsegrid.modeling.reader import Reader
from pyomo_sparsegrid.modeling.scope import Variable
from pyomo_sparsegrid.modeling.template import Template
from pyomo_sparsegrid.quadrature.arrays import Array

_LARGEST_DENSE = 1500


def free_decisions(template: Template, point: Array) -> tuple[int, list[Variable]]:
    """Return the number of free directions in a scenario, and the variables that they move.

    A matching of equalities to variables finds most. The Jacobian's rank, with the parameters near
    `point`, finds those that a redundant equality hides.
    """
    free = template.free
    integers = [variable for variable in free if variable.integer]
    equalities = [row.body - row.lower for row in template.rows if row.lower and row.equality]
    equalities = [node for node in equalities if node.local]
    if not free or not equalities:
        return len(free), free
    system = _System(equalities, free, point)
    matched = csgraph.maximum_bipartite_matching(system.pattern, perm_type="row")
    if integers or (matched < 0).any():
        moved = _reachable(system.pattern, matched)
        names = [v for v, moves in zip(free, moved, strict=True) if moves or v.integer]
        return max(int((matched < 0).sum()), len(integers)), names
    count, moved = min((system.null_space(matched, seed) for seed in range(2)), key=lambda r: r[0])
    return count, [v for v, moves in zip(free, moved, strict=True) if moves]


def _reachable(pattern: Any, matched: Array) -> Array:
    """Mark the unmatched variables, and those that could have been left unmatched instead."""
    moved = matched < 0
    while True:
        touched = np.append(pattern @ moved.astype(float) > 0, True)
        if (touched[matched] <= moved).all():
            return moved
        moved = moved | touched[matched]


def _stand_in(*args: Any) -> Any:
    """Replace an external function by some smooth one of the same arguments."""
    *values, function = args
    rng = np.random.default_rng(zlib.crc32(str(function).encode()))
    terms = (casadi.asinh(v * rng.uniform(0.5, 2)) for v in values if not isinstance(v, str))
    return sum(terms, casadi.SX(1))


class _System:
    """The equalities, as a function of the scenario's variables and of everything else."""

    def __init__(self, equalities: list[Node], free: list[Variable], point: Array) -> None:
        unknowns = casadi.SX.sym("y", len(free))
        symbols = dict(zip(free, casadi.vertsplit(unknowns), strict=True))
        others: list[Any] = []
        self.centres: list[float] = []
        algebra = {**CASADI, "external": _stand_in}

        def other(centre: float) -> Any:
            others.append(casadi.SX.sym("p"))
            self.centres.append(centre)
            return others[-1]

        def outer(item: Any) -> Node:
            if item.is_named_expression_type() or not item.is_fixed():
                return Node("shared", value=other(getattr(item, "value", None) or 0.0))
            return Node("const", value=pyo.value(item))

        reader = Reader(outer, collapse=False)

        def leaf(node: Node) -> Any:
            if node.op == "local":
                return casadi.SX(node.value.start) if node.value.fixed else symbols[node.value]
            if node.op == "random":
                return other(point[node.value])
            if isinstance(node.value, str):
                return node.value
            return evaluate([reader.read(node.value)], lambda n: n.value, algebra)[0]

        residuals = casadi.vertcat(*evaluate(equalities, leaf, algebra))
        jacobian = casadi.jacobian(casadi.SX(residuals), unknowns)
        inputs = [unknowns, casadi.vertcat(casadi.SX(0, 1), *others)]
        self.function = casadi.Function("equalities", inputs, [residuals, jacobian])
        self.pattern = sparse.csr_array(casadi.DM(jacobian.sparsity(), 1).sparse())
        self.starts = np.array([variable.start or 0.0 for variable in free], dtype=float)

    def _at(self, y: Array, others: Array) -> tuple[Array, Any]:
        residuals, jacobian = self.function(y, others)
        return residuals.full().ravel(), sparse.csr_array(jacobian.sparse())

    def null_space(self, matched: Array, seed: int) -> tuple[int, Array]:
        """Return the nullity near a solution, and which variables the null space moves."""
        rng = np.random.default_rng(seed)

        def near(values: Any) -> Array:
            values = np.array(values, dtype=float)
            shift = rng.uniform(0.02, 0.2, len(values))
            return np.where(values == 0, 2 * shift, values * (1 + shift / 4))

        others = near(self.centres)
        jacobian = self._at(self._solve(near(self.starts), others), others)[1]
        # Where a derivative is undefined, only the structure is known.
        broken = ~np.isfinite(jacobian.data)
        jacobian.data[broken] = rng.uniform(1, 2, broken.sum())
        return _nullity(jacobian, matched)

    def _solve(self, start: Array, others: Array) -> Array:
        """Move onto the equalities by damped Gauss-Newton: some are redundant only there."""
        y, identity = start, sparse.eye_array(len(start))
        residuals, jacobian = self._at(y, others)
        for _ in range(30):
            if not (np.isfinite(residuals).all() and np.isfinite(jacobian.data).all()):
                break
            scale = 1 / np.maximum(abs(jacobian).max(axis=1).toarray().ravel(), 1e-8)
            size = np.linalg.norm(scale * residuals)
            if size < 1e-13 * (1 + np.linalg.norm(y)):
                return y
            scaled = sparse.diags_array(scale) @ jacobian
            normal = sparse.csc_array(scaled.T @ scaled + 1e-12 * identity)
            step = splu(normal).solve(scaled.T @ (scale * residuals))
            for length in 0.5 ** np.arange(12):
                residuals, jacobian = self._at(y - length * step, others)
                if np.linalg.norm(scale * residuals) < size:
                    y = y - length * step
                    break
            else:
                break
        return start


def _nullity(jacobian: Any, matched: Array) -> tuple[int, Array]:
    """Test each diagonal block of the matched system, so that a long chain adds no condition."""
    square = jacobian[matched]
    labels = csgraph.connected_components(square, connection="strong")[1]
    sizes = np.bincount(labels)
    moved = (sizes[labels] == 1) & (square.diagonal() == 0)
    count = int(moved.sum())
    for label in np.flatnonzero(sizes > 1):
        members = np.flatnonzero(labels == label)
        own, moved[members] = _block_nullity(square[members][:, members])
        count += own
    if count and jacobian.shape[0] > len(matched) and len(matched) <= _LARGEST_DENSE:
        return _block_nullity(
            jacobian
        )  # The equalities left out of the matching may close the gap.
    return count, moved


def _block_nullity(matrix: Any) -> tuple[int, Array]:
    for axis in (1, 0, 1):
        largest = abs(matrix).max(axis=axis).toarray().ravel()
        scale = sparse.diags_array(1 / np.where(largest > 0, largest, 1))
        matrix = scale @ matrix if axis else matrix @ scale
    if matrix.shape[1] <= _LARGEST_DENSE:
        directions = linalg.null_space(matrix.toarray(), rcond=1e-10)
        return directions.shape[1], (abs(directions) > 1e-6).any(axis=1)
    try:
        count = int((abs(splu(sparse.csc_array(matrix)).U.diagonal()) < 1e-10).sum())
    except RuntimeError:  # SuperLU's word for an exactly singular matrix.
        count = 1
    return count, np.full(matrix.shape[1], count > 0)
