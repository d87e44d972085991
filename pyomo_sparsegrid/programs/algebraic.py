"""Compile plain Pyomo expressions. Terms of the same shape share one kernel."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.constraint import ConstraintData
from scipy import sparse

from pyomo_sparsegrid.errors import UnsupportedModelError
from pyomo_sparsegrid.expressions.graph import Node, const, ordered
from pyomo_sparsegrid.expressions.linear_forms import linear_parts
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.reader import Reader, require_plain_domain
from pyomo_sparsegrid.programs.assembler import Assembler
from pyomo_sparsegrid.programs.kernel import Kernel, kernel_of
from pyomo_sparsegrid.programs.program import Group
from pyomo_sparsegrid.quadrature.arrays import Array

_LONGEST_INNER_SUM = 32  # A longer nonlinear sum inside a term would give it a large dense Hessian.

Affine = tuple[float, dict[int, float]]


def integer_error(name: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"'{name}' is an integer variable, which Ipopt would treat as continuous. Use a MIP or "
        "MINLP solver, which SolverFactory('sparsegrid') takes as solver=, fix it, or relax it "
        "with TransformationFactory('core.relax_integer_vars')."
    )


@dataclass
class _Shape:
    """The terms that have one shape, as the arrays of a `Group` under construction."""

    kernel: Kernel
    rows: list[int] = field(default_factory=list)
    factors: list[float] = field(default_factory=list)
    data: list[float] = field(default_factory=list)
    offset: list[float] = field(default_factory=list)
    starts: list[int] = field(default_factory=lambda: [0])
    columns: list[int] = field(default_factory=list)
    entries: list[float] = field(default_factory=list)


class AlgebraicCompiler:
    """In its graphs, a ``local`` leaf holds a column of the program.

    `columns` maps the id of each variable met to the variable and its column. An unexpanded
    statistic counts as a variable if `statistics` allows it, and `integers` allows those. Starts
    and fixed values come from `point`.
    """

    def __init__(
        self, assembler: Assembler, point: Point, statistics: bool = False, integers: bool = False
    ) -> None:
        self.point = point
        self.assembler = assembler
        self._statistics = statistics
        self._integers = integers
        self.columns: dict[int, tuple[ComponentBase, int]] = {}
        self.read = Reader(self._leaf, collapse=False).read
        self._affine: dict[Node, Affine | None] = {}
        self._shapes: dict[tuple[Hashable, ...], _Shape] = {}

    def _leaf(self, item: ComponentBase) -> Node:
        if isinstance(item, Statistic):
            if not self._statistics:
                raise item.refusal()
            entry = -math.inf, math.inf, 0.0
        elif item.is_fixed():
            return const(self.point.of(item))
        else:
            if not item.is_continuous():
                require_plain_domain(item)
                self.mark_integers(item.name, [self.assembler.variables.size])
            entry = *limits(*item.bounds), self.point.of(item)
        self.columns[id(item)] = item, self.assembler.variables.add(*entry)
        return Node("local", value=self.columns[id(item)][1])

    def mark_integers(self, name: str, columns: Sequence[int] | Array) -> None:
        if not self._integers:
            raise integer_error(name)
        self.assembler.integers.extend(columns)

    def add_constraint(self, constraint: ConstraintData) -> int:
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        row = self.assembler.rows.add(*limits(lower, upper))
        self.add(row, self.read(body))
        return row

    def add(self, row: int, root: Node, factor: float = 1.0) -> None:
        """Add ``factor * root`` to `row`."""
        shares: dict[Node, float] = defaultdict(float, {root: factor})
        constant = 0.0
        for node in reversed(ordered([root], lambda node: _linear_parts(node) is None)):
            share = shares[node]
            parts = _linear_parts(node)
            if node.op == "const":
                constant += share * node.value
            elif node.op == "local":
                self.assembler.linear.add(row, node.value, share)
            elif parts is not None:
                for part, weight in parts:
                    shares[part] += share * weight
            elif share:
                self._add_term(row, node, share)
        if constant:
            self.assembler.constants.add(row, constant)

    def affine(self, root: Node) -> Affine | None:
        """Return the constant and each column's coefficient, or None if `root` is nonlinear."""
        known = self._affine
        for node in () if root in known else ordered([root], known.__contains__):
            if node in known:
                continue
            parts = _linear_parts(node)
            if node.op in ("const", "local"):
                known[node] = (node.value, {}) if node.op == "const" else (0.0, {node.value: 1.0})
            elif parts is not None and all(known[part] for part, _ in parts):
                constant = 0.0
                terms = dict[int, float]()
                for part, weight in parts:
                    inner = known[part] or (0.0, {})
                    constant += weight * inner[0]
                    for column, coefficient in inner[1].items():
                        terms[column] = terms.get(column, 0.0) + weight * coefficient
                known[node] = constant, terms
            elif node.op == "sum" and sum(not known[arg] for arg in node.args) > _LONGEST_INNER_SUM:
                known[node] = None
                known[node] = 0.0, {self.lift(node): 1.0}
            else:
                known[node] = None
        return known[root]

    def lift(self, node: Node) -> int:
        """Return a new variable that equals `node`."""
        column, row = self.assembler.define()
        self.add(row, node)
        return column

    def _add_term(self, row: int, root: Node, factor: float) -> None:
        """Each linear subexpression is one input of the kernel, and each number is data."""
        self.affine(root)
        nodes = ordered([root], lambda node: self._affine[node] is not None)
        # Whole powers stay in the shape, so that their derivatives are defined at zero.
        powers = {n.args[1] for n in nodes if n.op == "pow" and n.args[1].value in (0, 1, 2)}
        position = {node: i for i, node in enumerate(nodes)}
        inputs = []
        data = []
        key = list[Any]()
        for node in nodes:
            if node.op == "const" and node in powers:
                key.append(node.value)
            elif node.op == "const":
                data.append(node)
                key.append("data")
            elif self._affine[node] is not None:
                inputs.append(node)
                key.append("input")
            else:
                key.append((node.op, *(position[arg] for arg in node.args)))
        shape = self._shapes.get(tuple(key))
        if shape is None:
            shape = _Shape(kernel_of([root], inputs, data))
            self._shapes[tuple(key)] = shape
        shape.rows.append(row)
        shape.factors.append(factor)
        shape.data += [node.value for node in data]
        for node in inputs:
            offset, terms = self._affine[node] or (0.0, {})
            shape.offset.append(offset)
            shape.columns += terms
            shape.entries += terms.values()
            shape.starts.append(len(shape.columns))

    def finish(self) -> None:
        """Hand the nonlinear terms to the assembler."""
        for shape in self._shapes.values():
            count = len(shape.rows)
            size = (len(shape.offset), self.assembler.variables.size)
            matrix = sparse.csr_array((shape.entries, shape.columns, shape.starts), shape=size)
            spread = sparse.csr_array((shape.factors, (shape.rows, range(count))))
            data = np.array(shape.data, dtype=float).reshape(count, -1)
            self.assembler.groups.append(
                Group(shape.kernel, data, matrix, np.array(shape.offset), spread)
            )
        self._shapes.clear()


def limits(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _linear_parts(node: Node) -> list[tuple[Node, float]] | None:
    """Return the node as a sum of its arguments with numbers for weights, if it is one."""
    parts = linear_parts(node, lambda arg: arg.op == "const")
    return None if parts is None else [(part, factor.value) for part, factor in parts]
