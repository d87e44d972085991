"""Write a definite quadratic form as a sum of squares.

To a given accuracy, a square needs some tens of tangents, and a form in d variables needs that
number to the power d.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from pyomo_sparsegrid.expressions.algebras import CASADI
from pyomo_sparsegrid.expressions.graph import Node, evaluate, ordered, total
from pyomo_sparsegrid.quadrature.arrays import Array

_ROUNDING = 1e-10  # An eigenvalue, once the diagonal is one.


@dataclass(frozen=True)
class Squares:
    """Some terms, as `linear` plus `sign` times the squares of `bases`. The `others` are left."""

    sign: float
    bases: Sequence[Node]
    linear: Node
    others: Sequence[Node]


def split_quadratic(terms: Sequence[Node]) -> Squares | None:
    """Return None unless the quadratic ones among `terms` are convex or concave together."""
    nodes = ordered(terms)
    if any(each.op == "external" for each in nodes):
        return None
    leaves = [each for each in nodes if each.op == "local"]
    x = casadi.SX.sym("x", len(leaves))
    symbols = dict(zip(leaves, casadi.vertsplit(x), strict=True))
    steady = [each for each in terms if not each.reads]
    values = evaluate(steady, lambda n: symbols[n] if n.op == "local" else n.value, CASADI)
    pairs = zip(steady, values, strict=True)
    quadratic: dict[Node, Any] = {
        term: value for term, value in pairs if value.is_smooth() and casadi.is_quadratic(value, x)
    }
    if not quadratic:
        return None
    form = sum(quadratic.values())
    parts = [*casadi.hessian(form, x), form]
    hessian, slopes, constant = map(np.array, casadi.Function("form", [x], parts)(0))
    sign = float(np.sign(np.trace(hessian)))
    if not sign or (rows := _root(sign * hessian / 2)) is None:
        return None

    def combined(factors: Array) -> Node:
        return total(leaves[j] * float(factors[j]) for j in np.flatnonzero(factors))

    others = [each for each in terms if each not in quadratic]
    linear = combined(slopes.ravel()) + constant.item()
    return Squares(sign, list(map(combined, rows)), linear, others)


def _root(matrix: Array) -> Array | None:
    """Return R with ``R' R = matrix``, whose rows do not depend on the variables' units."""
    sizes = np.sqrt(abs(matrix.diagonal()))
    if matrix[sizes == 0].any():
        return None
    sizes[sizes == 0] = 1
    values, vectors = np.linalg.eigh(matrix / np.outer(sizes, sizes))
    vectors[abs(vectors) < _ROUNDING] = 0
    kept = values > _ROUNDING
    return (vectors[:, kept] * np.sqrt(values[kept])).T * sizes if values[0] > -_ROUNDING else None
