"""Compile a template for all its scenarios at once, with no Pyomo object per scenario."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_sparsegrid.errors import ScenarioLimitError
from pyomo_sparsegrid.expressions.graph import Node, columns_of, const, ordered, substitute
from pyomo_sparsegrid.expressions.linear_forms import Compactor
from pyomo_sparsegrid.expressions.pyomo_types import Matrix
from pyomo_sparsegrid.expressions.statements import Row, Variable
from pyomo_sparsegrid.expressions.sums import split_expectation
from pyomo_sparsegrid.expressions.values import interior_start, scenario_arrays
from pyomo_sparsegrid.programs.algebraic import AlgebraicCompiler
from pyomo_sparsegrid.programs.kernel import kernel_of
from pyomo_sparsegrid.programs.program import Group
from pyomo_sparsegrid.quadrature.arrays import Array, Rows
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of

MAX_ENTRIES = 20_000_000  # Variables plus constraints, over all scenarios.
_MOST_INLINED = 4  # First-stage variables that a shared expression may bring into each scenario.
# The same in a linear program, if some are integers: HiGHS derives cuts only from what a row shows.
_MOST_INLINED_INTEGERS = 256


@dataclass(frozen=True)
class _Input:
    """One input of a kernel in each instance: ``offset + matrix @ z[columns]``.

    Most are a plain variable. They have no `matrix`, and one column for each instance.
    """

    offset: Array | float
    matrix: Matrix | None
    columns: Array

    def entries(self) -> tuple[Array, Array, Array]:
        """Return the instance, the column of z and the value of each entry."""
        if self.matrix is None:
            return np.arange(len(self.columns)), self.columns, np.ones(len(self.columns))
        own = sparse.coo_array(self.matrix)
        return own.row, self.columns[own.col], own.data


def require_entries(name: str, scenarios: int, each: int) -> None:
    if scenarios * each > MAX_ENTRIES:
        raise ScenarioLimitError(
            f"Block '{name}' would have {scenarios * each:,} variables and constraints in "
            f"{scenarios:,} scenarios, and the limit is {MAX_ENTRIES:,}. Use fewer scenarios."
        )


class ScenarioCompiler:
    """`columns` has each free variable's copies. If they are `alike`, those are all one column."""

    def __init__(
        self,
        algebra: AlgebraicCompiler,
        quadrature: Quadrature,
        compactor: Compactor,
        alike: bool = False,
        linear: bool = False,
    ) -> None:
        self._linear = linear
        self._alike = alike
        self.algebra = algebra
        self.assembler = algebra.assembler
        self.quadrature = quadrature
        self.compactor = compactor
        self.columns: dict[Variable, Array] = {}
        self._shared: dict[Node, Node] = {}
        self._forms: dict[Node, tuple[Array, Array, Matrix, Array]] = {}

    def _bounds(
        self, lower: Node | None, upper: Node | None, rows: Rows = slice(None)
    ) -> list[Array]:
        nodes = [lower or const(-np.inf), upper or const(np.inf)]
        return scenario_arrays([self.compactor.compact(n) for n in nodes], self.quadrature, rows)

    def add_variables(
        self,
        variables: Sequence[Variable],
        starts: Mapping[Variable, Array | float],
        bounded: bool = True,
    ) -> None:
        for variable in variables:
            lower, upper = self._bounds(variable.lower, variable.upper)
            start: Array | float = np.clip(
                starts.get(variable, variable.start or 0.0), lower, upper
            )
            if not bounded:
                lower, upper = self._bounds(None, None)
                start = starts.get(variable, interior_start(variable, self.quadrature))
            count = 1 if self._alike else len(lower)
            ends = (each[:count] for each in np.broadcast_arrays(lower, upper, start))
            own = self.assembler.variables.extend(count, *ends)
            self.columns[variable] = own.repeat(len(lower) // count)
            if variable.integer:
                self.algebra.mark_integers(variable.name, own)

    def add_rows(self, rows: Sequence[Row]) -> dict[Row, Array]:
        """Add constraints, and return their numbers.

        One without scenario variables is stated once for each distinct value of its parameters.
        """
        numbers = dict[Row, Array]()
        by_reads = dict[int | None, list[Row]]()
        for row in rows:
            whole = Node("sum", row.nodes)
            by_reads.setdefault(
                None if whole.local and not self._alike else whole.reads, []
            ).append(row)
        for reads, group in by_reads.items():
            chosen = np.arange(len(self.quadrature))
            if reads is not None:
                chosen = store_of(self.quadrature).merge(
                    self.quadrature.weights, columns_of(reads)
                )[0]
            bounds = np.array([self._bounds(row.lower, row.upper, chosen) for row in group])
            lower, upper = bounds.transpose(1, 2, 0).reshape(2, -1)
            own = self.assembler.rows.extend(len(lower), lower, upper)
            starts = np.append(np.zeros(own[0], int), np.arange(len(own) + 1))
            spread = sparse.csr_array((np.ones(len(own)), np.arange(len(own)), starts))
            self.add_terms([self.compactor.compact(row.body) for row in group], chosen, spread)
            numbers |= dict(zip(group, own.reshape(-1, len(group)).T, strict=True))
        return numbers

    def add_expectation(self, row: int, integrand: Node) -> None:
        linear, sums = split_expectation(integrand, self.quadrature, self.compactor)
        self.algebra.add(row, self.algebra.read(linear))
        for each in sums:
            used = np.flatnonzero(each.weights)
            spread = sparse.csr_array(
                (each.weights[used], (np.full(len(used), row), np.arange(len(used))))
            )
            self.add_terms([each.node], each.rows[used], spread)

    def add_conditional(self, targets: Array, integrand: Node, weights: Array) -> None:
        """Make each of the columns `targets` the weighted sum over its own run of scenarios."""
        rows = self.assembler.rows.extend(len(targets), 0.0, 0.0)
        self.assembler.linear.extend(len(targets), rows, targets, -1.0)
        self.assembler.definitions.update(zip(targets.tolist(), rows.tolist(), strict=True))
        self.assembler.passes += 1
        scenarios = np.arange(len(self.quadrature))
        spread = sparse.csr_array(
            (np.tile(weights, len(rows)), (rows.repeat(len(weights)), scenarios))
        )
        self.add_terms([self.compactor.compact(integrand)], scenarios, spread)

    def add_terms(self, roots: list[Node], rows: Array, spread: Matrix) -> None:
        """Add compact `roots`, in the scenarios `rows`, to the program's rows through `spread`."""
        roots = substitute(roots, self._resolve)

        def is_data(node: Node) -> bool:
            if node.op == "form":
                return not len(self._form(node)[3])
            return bool(node.reads) and not node.local and not node.shared

        nodes = ordered(roots, is_data)
        data = [node for node in nodes if is_data(node)]
        inputs = [node for node in nodes if node.op in ("local", "form") and not is_data(node)]
        kernel = kernel_of(roots, inputs, data)
        values = scenario_arrays(data, self.quadrature, rows)
        table = np.column_stack([np.empty((len(rows), 0)), *values])
        matrix, offset, columns = _interleave(
            [self._input(node, rows) for node in inputs], len(rows)
        )
        self.assembler.groups.append(Group(kernel, table, matrix, offset, spread, columns))

    def _resolve(self, node: Node) -> Node:
        """Replace a leaf that is the same in every scenario by numbers and program columns."""
        if node.op == "local" and node.value.fixed:
            return const(node.value.start)
        if node.op != "shared" or isinstance(node.value, str):
            return node
        if node not in self._shared:
            graph = self.algebra.read(node.value)
            columns = {each.value for each in ordered([graph]) if each.op == "local"}
            is_whole = self._linear and not columns.isdisjoint(self.assembler.integers)
            if len(columns) > (_MOST_INLINED_INTEGERS if is_whole else _MOST_INLINED):
                graph = Node("local", value=self.algebra.lift(graph))
            self._shared[node] = graph
        return self._shared[node]

    def _form(self, node: Node) -> tuple[Array, Array, Matrix, Array]:
        """Return a form's directions, and its centre and slopes as ``constants + matrix @ z``."""
        if node not in self._forms:
            centre, directions, slopes = node.value.along(store_of(self.quadrature).offsets)
            constants = np.zeros(1 + len(slopes))
            entries = []
            for i, part in enumerate([centre, *slopes]):
                graph = self.algebra.read(part)
                affine = self.algebra.affine(graph)
                if affine is None or len(affine[1]) > 1:
                    # As a variable, it keeps each scenario's Hessian block small.
                    affine = 0.0, {self.algebra.lift(graph): 1.0}
                constants[i] = affine[0]
                entries += [(i, *term) for term in affine[1].items()]
            parts, targets, values = np.array(entries).reshape(-1, 3).T
            columns, position = np.unique(targets.astype(int), return_inverse=True)
            shape = len(constants), len(columns)
            matrix = sparse.csr_array((values, (parts.astype(int), position)), shape=shape)
            self._forms[node] = directions, constants, matrix, columns
        return self._forms[node]

    def _input(self, node: Node, rows: Array) -> _Input:
        count = len(rows)
        is_copied = node.op == "local" and isinstance(node.value, Variable)
        if is_copied and not self._alike:
            return _Input(0.0, None, self.columns[node.value][rows])
        if node.op == "local":
            own = self.columns[node.value][0] if is_copied else node.value
            return _Input(0.0, None, np.full(count, own))
        directions, constants, matrix, columns = self._form(node)
        steps = store_of(self.quadrature).offsets.steps
        steps = steps if np.array_equal(rows, np.arange(steps.shape[0])) else steps[rows]
        spread = sparse.eye_array(steps.shape[1], format="csr")[:, directions]
        offset = constants[0] + steps @ (spread @ constants[1:])
        if sparse.issparse(steps):
            ones = sparse.csr_array(np.ones((count, 1)))
            return _Input(offset, steps @ (spread @ matrix[1:]) + ones @ matrix[:1], columns)
        dense = steps @ (spread @ matrix[1:]).toarray()
        dense += matrix[:1].toarray()
        return _Input(offset, dense, columns)


def _interleave(inputs: list[_Input], count: int) -> tuple[Matrix, Array, Array | None]:
    """Stack the inputs instance by instance. A sample's forms are dense, and are kept so."""
    offset = np.zeros((count, len(inputs)))
    for j, each in enumerate(inputs):
        offset[:, j] = each.offset
    if len(inputs) == 1 and isinstance(inputs[0].matrix, np.ndarray):
        return inputs[0].matrix, offset.ravel(), inputs[0].columns
    columns = np.unique(np.concatenate([np.zeros(0, int), *(each.columns for each in inputs)]))
    filled = sum(count if each.matrix is None else each.matrix.size for each in inputs)
    if inputs and len(columns) > 8 and offset.size * len(columns) < 4 * filled:
        table = np.zeros((count, len(inputs), len(columns)))
        for j, each in enumerate(inputs):
            places = np.searchsorted(columns, each.columns)
            if each.matrix is None:
                table[np.arange(count), j, places] = 1
            else:
                is_sparse = sparse.issparse(each.matrix)
                table[:, j, places] = each.matrix.toarray() if is_sparse else each.matrix
        return table.reshape(offset.size, -1), offset.ravel(), columns
    shape = offset.size, 1 + columns.max(initial=0)
    if not inputs:
        return sparse.csr_array(shape), offset.ravel(), None
    instances, reads, values = zip(*(each.entries() for each in inputs), strict=True)
    rows = [own * len(inputs) + j for j, own in enumerate(instances)]
    indices = tuple(np.concatenate(each, dtype=np.int32) for each in (rows, reads))
    return sparse.csr_array((np.concatenate(values), indices), shape), offset.ravel(), None
