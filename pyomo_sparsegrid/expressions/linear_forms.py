"""Find the sums that are linear in the random parameters, and what no scenario changes.

A grid's node differs from the centre in a few coordinates. So a linear form in a hundred
parameters is its value at the centre plus a few terms, whatever the scenario.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sparsegrid.expressions.algebras import PYOMO
from pyomo_sparsegrid.expressions.graph import Node, const, evaluate, ordered, total
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.statements import Variable
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.nodes import Offsets

CONSTANT = -1  # The key of the term that no parameter multiplies.
_ONE = const(1.0)
_MINUS_ONE = const(-1.0)
_FEWEST_PARAMETERS = 4  # A shorter sum is no longer than its compact form.

# From a parameter's column, or CONSTANT, to a Pyomo expression or a number.
Coefficients = dict[int, Any]


@dataclass(frozen=True, eq=False)
class LinearForm:
    coefficients: Coefficients

    def along(self, offsets: Offsets) -> tuple[Expression, Array, list[Expression]]:
        """Return the value at the centre, the directions that change it, and its slope in each."""
        columns = [column for column in self.coefficients if column != CONSTANT]
        terms = [self.coefficients[column] for column in columns]
        centre = _dot(offsets.centre[columns].tolist(), terms) + self.coefficients.get(CONSTANT, 0)
        basis = sparse.csc_array(offsets.basis[columns])
        directions = np.flatnonzero(np.diff(basis.indptr))
        edges = basis.indptr.tolist()
        entries = basis.data.tolist()
        own = [terms[i] for i in basis.indices.tolist()]
        slopes = [_dot(entries[a:b], own[a:b]) for a, b in pairwise(edges) if a < b]
        return centre, directions, slopes

    def at(self, point: Array) -> Expression:
        weights = [1.0 if column == CONSTANT else point[column] for column in self.coefficients]
        return _dot(np.array(weights).tolist(), list(self.coefficients.values()))


def _dot(weights: Sequence[float], terms: Sequence[Expression]) -> Expression:
    pairs = zip(weights, terms, strict=True)
    return sum(term if weight == 1 else weight * term for weight, term in pairs if weight)


def as_pyomo(node: Node) -> Expression:
    """Return a node that is the same in every scenario as a Pyomo expression."""
    return evaluate([node], lambda leaf: leaf.value, PYOMO)[0] if node.args else node.value


def _invariant(node: Node) -> bool:
    return not node.varies


def linear_parts(node: Node, is_factor: Callable[[Node], bool]) -> list[tuple[Node, Node]] | None:
    """Write `node` as a sum of its arguments, each times a factor, or return None.

    This is the one rule of what is linear. `is_factor` says which arguments count as constants.
    """
    op = node.op
    args = node.args
    if op in ("sum", "named"):
        return [(arg, _ONE) for arg in args]
    if op == "neg":
        return [(args[0], _MINUS_ONE)]
    if op == "mul" and is_factor(args[1]):
        return [(args[0], args[1])]
    if op == "mul" and is_factor(args[0]):
        return [(args[1], args[0])]
    if op == "div" and is_factor(args[1]):
        return [(args[0], _ONE / args[1])]
    return None


class Compactor:
    """Rewrites graphs with ``form`` leaves. What two graphs share stays shared."""

    def __init__(self) -> None:
        self._affine: dict[Node, Coefficients | None] = {}
        self._new: dict[Node, Node] = {}

    def coefficients(self, root: Node) -> Coefficients | None:
        """Return the coefficients of `root`, or None unless it is linear in the parameters."""
        for node in ordered([root], lambda node: node in self._affine or not node.varies):
            if node not in self._affine:
                self._affine[node] = self._derive(node)
        return self._affine[root]

    def _derive(self, node: Node) -> Coefficients | None:
        if not node.varies:
            return {CONSTANT: as_pyomo(node)}
        if node.op == "random":
            return {node.value: 1.0}
        parts = None if node.local else linear_parts(node, _invariant)
        if parts is None or any(self._affine[part] is None for part, _ in parts):
            return None
        return _add([_scaled(self._affine[part] or {}, factor) for part, factor in parts])

    def compact(self, root: Node) -> Node:
        self.coefficients(root)

        def whole(node: Node) -> bool:
            return node in self._new or not node.varies or self._is_long(node)

        for node in ordered([root], whole):
            if node not in self._new:
                self._new[node] = self._rewrite(node)
        return self._new[root]

    def _is_long(self, node: Node) -> bool:
        return self._affine[node] is not None and node.reads.bit_count() >= _FEWEST_PARAMETERS

    def _rewrite(self, node: Node) -> Node:
        if not node.varies:
            return Node("shared", value=as_pyomo(node)) if node.args else node
        if self._is_long(node):
            return self._form([node])
        args = [self._new[arg] for arg in node.args]
        if node.op == "sum":
            linear = [arg for arg in node.args if self._affine[arg] is not None]
            if Node("sum", linear).reads.bit_count() < _FEWEST_PARAMETERS:
                linear = [arg for arg in node.args if not arg.varies]
            if len(linear) > 1:
                merged = set(linear)
                args = [self._form(linear), *(self._new[a] for a in node.args if a not in merged)]
        return Node(node.op, args, node.value) if args else node

    def _form(self, terms: list[Node]) -> Node:
        coefficients = _add([self._affine[term] or {} for term in terms])
        reads = Node("sum", terms).reads
        if not reads:
            return Node("shared", value=coefficients[CONSTANT])
        form = Node("form", value=LinearForm(coefficients))
        form.reads = reads
        form.shared = True
        return form


def _scaled(coefficients: Coefficients, factor: Node) -> Coefficients:
    if factor is _ONE:
        return coefficients
    multiplier = as_pyomo(factor)
    return {column: term * multiplier for column, term in coefficients.items()}


def _add(parts: Sequence[Coefficients]) -> Coefficients:
    terms = defaultdict(list)
    for part in parts:
        for column, term in part.items():
            terms[column].append(term)
    return {column: sum(each[1:], each[0]) for column, each in terms.items()}


def additive_terms(root: Node, whole: Collection[Node] = ()) -> list[Node]:
    """Split `root` into terms that sum to it, taking invariant factors through each sum.

    The nodes in `whole` are not split.
    """
    terms: list[Node] = []
    stack: list[tuple[Node, tuple[Node, ...]]] = [(root, ())]
    opened = set(whole)
    while stack:
        node, factors = stack.pop()
        # A sum that is reached again stays whole, or the terms could double.
        parts = linear_parts(node, _invariant) if node.varies and node not in opened else None
        opened.add(node)
        if parts is None:
            for factor in reversed(factors):
                node = Node("mul", (node, factor))
            terms.append(node)
        else:
            stack += [(part, factors + (own,) * (own is not _ONE)) for part, own in reversed(parts)]
    return terms


def linear_in(root: Node, variables: Collection[Variable]) -> dict[Variable | None, Node] | None:
    """Return each of `variables`' coefficient, and the rest under None. None if it is nonlinear."""
    tables: dict[Node, dict[Variable | None, Node]] = {}
    for node in ordered([root], lambda node: not node.local):
        if node.op == "local" and node.value in variables:
            tables[node] = {node.value: const(1.0)}
        elif node.local and any(arg in tables for arg in node.args):
            parts = linear_parts(node, lambda arg: arg not in tables)
            if parts is None:
                return None
            terms: dict[Variable | None, list[Node]] = defaultdict(list)
            for part, factor in parts:
                for key, term in tables.get(part, {None: part}).items():
                    terms[key].append(term * factor)
            tables[node] = {key: total(own) for key, own in terms.items()}
    return tables.get(root, {None: root})
