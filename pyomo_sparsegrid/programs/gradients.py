"""Weighted sums of a scenario expression, and their gradients in the first stage."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_sparsegrid.expressions.graph import Node, ordered, substitute
from pyomo_sparsegrid.expressions.linear_forms import CONSTANT
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.pyomo_types import Matrix
from pyomo_sparsegrid.expressions.values import scenario_arrays
from pyomo_sparsegrid.programs.algebraic import AlgebraicCompiler
from pyomo_sparsegrid.programs.assembler import Assembler
from pyomo_sparsegrid.programs.kernel import kernel_of
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of


@dataclass
class _Form:
    """The kernel's input `number` adds the parameters in `columns`, times their coefficients."""

    number: int
    columns: Array
    coefficients: Array
    gradients: sparse.csr_array
    _basis: Matrix = None

    def along(self, basis: sparse.csr_array) -> tuple[Array, sparse.csr_array]:
        """Return the slope in each direction, and its gradient. Grids share one basis."""
        if basis is not self._basis:
            own = sparse.csr_array(basis[self.columns].T)
            self._basis = basis
            self._slopes = (own @ self.coefficients, own @ self.gradients)
        return self._slopes


class Linearised:
    """A compact graph at one first stage, compiled once for any nodes.

    It has no free scenario variable. The gradients' columns follow `variables`.
    """

    def __init__(self, root: Node, point: Point) -> None:
        self._point = point
        algebra = AlgebraicCompiler(Assembler(), point, statistics=True, integers=True)

        def resolve(leaf: Node) -> Node:
            graph = algebra.read(leaf.value) if leaf.op == "shared" else leaf
            return graph if graph.op == "const" else leaf

        def is_data(node: Node) -> bool:
            return node.varies and not node.shared

        (root,) = substitute([root], resolve)
        nodes = ordered([root], is_data)
        inputs = [node for node in nodes if node.op in ("shared", "form")]
        self._data = list(filter(is_data, nodes))
        self._kernel = kernel_of([root], inputs, self._data)
        tables = [n.value.coefficients if n.op == "form" else {CONSTANT: n.value} for n in inputs]
        terms = [table.get(CONSTANT, 0) for table in tables]
        spans = []
        for number, table in enumerate(tables):
            if columns := [column for column in table if column != CONSTANT]:
                spans.append((number, columns, slice(len(terms), len(terms) + len(columns))))
                terms += [table[column] for column in columns]
        values, gradients = _differentiate(algebra, terms)
        self.variables = [variable for variable, _ in algebra.columns.values()]
        self._used = self._kernel.jacobian.columns
        self._constants = values[: len(inputs)]
        self._gradients = gradients[self._used]
        self._forms = [
            _Form(j, np.array(columns), values[s], gradients[s]) for j, columns, s in spans
        ]

    def sums(self, nodes: Quadrature, weights: Any) -> tuple[Array, Array]:
        """Return the sum for each row of the CSR matrix `weights`, and its gradient."""
        kernel = self._kernel
        count = len(nodes)
        offsets = store_of(nodes).offsets
        columns = scenario_arrays(self._data, nodes)
        data = np.column_stack([np.empty((count, 0)), *columns])
        inputs = np.tile(self._constants, (count, 1))
        for form in self._forms:
            inputs[:, form.number] += offsets.centre[form.columns] @ form.coefficients
            inputs[:, form.number] += offsets.steps @ form.along(offsets.basis)[0]
        used = self._used
        values = np.empty((count, 1))
        partials = np.empty((count, len(used)))
        kernel.values([inputs, data], values)
        kernel.jacobian([inputs, data], partials)
        totals = weights @ partials
        gradients = totals @ self._gradients
        position = {number: i for i, number in enumerate(used)}
        scaled = weights.copy()
        for form in self._forms:
            if (i := position.get(form.number)) is not None:
                scaled.data = weights.data * partials[weights.indices, i]
                gradients += scaled @ offsets.steps @ form.along(offsets.basis)[1]
                gradients += np.outer(totals[:, i], offsets.centre[form.columns] @ form.gradients)
        return weights @ values[:, 0], gradients


def _differentiate(
    algebra: AlgebraicCompiler, terms: Sequence[casadi.SX]
) -> tuple[Array, sparse.csr_array]:
    """Return Pyomo expressions' values, and their gradients in the variables of `algebra`."""
    assembler = algebra.assembler
    own = assembler.rows.extend(len(terms), -np.inf, np.inf)
    for row, term in zip(own.tolist(), terms, strict=True):
        algebra.add(row, algebra.read(term))
    algebra.finish()
    program = assembler.program()
    columns = [column for _, column in algebra.columns.values()]
    z = program.start
    z[columns] = [algebra.point.of(variable) for variable, _ in algebra.columns.values()]
    assembler.settle(program, z)
    jacobian = program.jacobian(z)
    gradients = jacobian[own][:, columns]
    if assembler.definitions:
        defined = list(assembler.definitions)
        rows = list(assembler.definitions.values())
        chain = splu(sparse.csc_array(jacobian[rows][:, defined]))
        inner = chain.solve(jacobian[rows][:, columns].toarray())
        gradients -= jacobian[own][:, defined] @ sparse.csr_array(inner)
    return program.values(z)[own], gradients
