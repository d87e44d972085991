"""Make constraints elastic: each row gets two gaps, which add to it and take from it, at a price.

The least total gap is zero exactly if the constraints can be met. Otherwise it shows which ones
cannot, and its duals give a feasibility cut.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_sparsegrid.expressions.graph import Node, const
from pyomo_sparsegrid.expressions.pyomo_types import Matrix
from pyomo_sparsegrid.expressions.statements import Row, Variable
from pyomo_sparsegrid.programs.program import ALWAYS_SPARSE, Program, Terms, resized
from pyomo_sparsegrid.quadrature.arrays import Array


class LinearProgram(NamedTuple):
    """The arguments of `load_program`."""

    cost: Array
    matrix: Matrix
    bounds: tuple[Array, Array]
    rows: tuple[Array, Array]
    integer: Array


def with_gaps(program: LinearProgram, elastic: Array, prices: Array | float = 1.0) -> LinearProgram:
    """Append the gaps of the rows `elastic`, as the last columns."""
    gaps = sparse.eye_array(program.matrix.shape[0], format="csc")[:, elastic]
    zeros = np.zeros(2 * len(elastic))
    lower, upper = program.bounds
    return LinearProgram(
        np.append(program.cost, np.tile(np.broadcast_to(prices, len(elastic)), 2)),
        sparse.hstack([program.matrix, gaps, -gaps], format="csr"),
        (np.append(lower, zeros), np.append(upper, zeros + np.inf)),
        program.rows,
        np.append(program.integer, zeros > 0),
    )


def gaps_in(z: Array, width: int) -> Array:
    """Return each elastic row's violation, from a solution whose own columns are `width`."""
    return np.asarray(z[width:].reshape(2, -1).sum(axis=0))


def elastic_rows(rows: Sequence[Row]) -> tuple[list[Row], list[Variable]]:
    """Do the same for a scenario's rows. Also return the gaps."""
    gaps = [Variable("gap", lower=const(0.0)) for _ in range(2 * len(rows))]
    triples = zip(rows, gaps[::2], gaps[1::2], strict=True)
    return [replace(row, body=row.body + up.node - down.node) for row, up, down in triples], gaps


def with_common_gap(bodies: Sequence[Node], name: str = "") -> tuple[list[Row], Variable]:
    """Return rows that keep `bodies` below one gap. Its least value is their largest violation."""
    gap = Variable(f"{name}.gap", lower=const(0.0), start=0.0)
    return [Row(name, None, each - gap.node, const(0.0)) for each in bodies], gap


def elastic_program(program: Program, prices: Array) -> Program:
    """Return the program that minimises the rows' violations, each at its price."""
    width = len(program.start)
    bounds = program.lower, program.upper
    rows = program.row_lower[1:], program.row_upper[1:]
    own = LinearProgram(np.zeros(width), program.linear[1:], bounds, rows, program.integer)
    wide = with_gaps(own, np.arange(len(prices)), prices)
    matrix = sparse.vstack([sparse.csr_array(wide.cost[None]), wide.matrix], format="csr")
    return replace(
        program,
        lower=wide.bounds[0],
        upper=wide.bounds[1],
        start=np.append(program.start, np.zeros(2 * len(prices))),
        constant=np.append(0.0, program.constant[1:]),
        linear=matrix,
        layers=[_Widened(each, width, matrix.shape) for each in program.layers],
        integer=wide.integer,
    )


class _Widened:
    """A layer of a program that has gained columns, and has lost its objective."""

    size = ALWAYS_SPARSE

    def __init__(self, layer: Terms, width: int, shape: tuple[int, int]) -> None:
        self._layer = layer
        self._width = width
        self._shape = shape
        self._rows = np.append(0.0, np.ones(shape[0] - 1))

    def values(self, z: Array) -> Array:
        return np.append(0.0, self._layer.values(z[: self._width])[1:])

    def _without_objective(self, matrix: Matrix) -> sparse.csr_array:
        rows = sparse.vstack([sparse.csr_array((1, self._width)), sparse.csr_array(matrix)[1:]])
        return resized(rows, self._shape)

    def jacobian(self, z: Array, dense: bool) -> Matrix:
        return self._without_objective(self._layer.jacobian(z[: self._width], False))

    def hessian(self, z: Array, multipliers: Array, dense: bool) -> Matrix:
        own = self._layer.hessian(z[: self._width], multipliers * self._rows, False)
        return resized(own, (len(z), len(z)))

    def patterns(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        first, second = self._layer.patterns()
        return self._without_objective(first), resized(second, (self._shape[1],) * 2)
