"""Find the sums that are linear in the random parameters, and what no scenario changes.

A grid's node differs from the centre in a few coordinates. So a linear form in a hundred
parameters is its value at the centre plus a few terms, whatever the scenario.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sparsegrid.modeling.algebras import PYOMO
from pyomo_sparsegrid.modeling.graph import Node, evaluate, ordered
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.nodes import Offsets

CONSTANT = -1
_FEWEST_PARAMETERS = 4  # A shorter sum is no longer than its compact form.

# From a parameter's column, or CONSTANT, to a Pyomo expression or a number.
Coefficients = dict[int, Any]


@dataclass(frozen=True, eq=False)
class LinearForm:
    coefficients: Coefficients

    def along(self, offsets: Offsets) -> tuple[Any, Array, list[Any]]:
        """Return the value at the centre, the directions that change it, and its slope in each."""
        columns = [column for column in self.coefficients if column != CONSTANT]
        terms = [self.coefficients[column] for column in columns]
        centre = _dot(offsets.centre[columns].tolist(), terms) + self.coefficients.get(CONSTANT, 0)
        basis = sparse.csc_array(offsets.basis[columns])
        directions = np.flatnonzero(np.diff(basis.indptr))
        edges, entries = basis.indptr.tolist(), basis.data.tolist()
        own = [terms[i] for i in basis.indices.tolist()]
        slopes = [_dot(entries[a:b], own[a:b]) for a, b in pairwise(edges) if a < b]
        return centre, directions, slopes

    def at(self, point: Array) -> Any:
        weights = [1.0 if column == CONSTANT else point[column] for column in self.coefficients]
        return _dot(np.array(weights).tolist(), list(self.coefficients.values()))


def _dot(weights: Sequence[float], terms: Sequence[Any]) -> Any:
    pairs = zip(weights, terms, strict=True)
    return sum(term if weight == 1 else weight * term for weight, term in pairs if weight)


def as_pyomo(node: Node) -> Any:
    """Return a node that is the same in every scenario as a Pyomo expression."""
    return evaluate([node], lambda leaf: leaf.value, PYOMO)[0] if node.args else node.value


def _invariant(node: Node) -> bool:
    return not node.varies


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
        parts = [part for arg in node.args if (part := self._affine[arg]) is not None]
        if node.local or len(parts) < len(node.args):
            return None
        if node.op in ("sum", "named"):
            return _add(parts)
        if node.op == "neg":
            return {column: -term for column, term in parts[0].items()}
        if node.op == "div" and not node.args[1].varies:
            return {column: term / parts[1][CONSTANT] for column, term in parts[0].items()}
        if node.op == "mul" and not all(arg.varies for arg in node.args):
            linear, factor = parts if node.args[0].varies else parts[::-1]
            return {column: term * factor[CONSTANT] for column, term in linear.items()}
        return None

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
        form.reads, form.shared = reads, True
        return form


def _add(parts: Sequence[Coefficients]) -> Coefficients:
    terms = defaultdict(list)
    for part in parts:
        for column, term in part.items():
            terms[column].append(term)
    return {column: sum(each[1:], each[0]) for column, each in terms.items()}


def additive_terms(root: Node) -> list[Node]:
    """Split `root` into terms that sum to it, taking invariant factors through each sum."""
    terms: list[Node] = []
    stack: list[tuple[Node, tuple[tuple[str, Node], ...]]] = [(root, ())]
    opened: set[Node] = set()
    while stack:
        node, factors = stack.pop()
        args = node.args if node.varies and node not in opened else ()
        opened.add(node)  # A sum that is reached again stays whole, or the terms could double.
        if args and node.op in ("sum", "named"):
            stack += [(arg, factors) for arg in reversed(args)]
        elif args and node.op == "neg":
            stack.append((args[0], (*factors, ("mul", Node("const", value=-1.0)))))
        elif args and node.op in ("mul", "div") and _invariant(args[1]):
            stack.append((args[0], (*factors, (node.op, args[1]))))
        elif args and node.op == "mul" and _invariant(args[0]):
            stack.append((args[1], (*factors, ("mul", args[0]))))
        else:
            for op, factor in reversed(factors):
                node = Node(op, (node, factor))
            terms.append(node)
    return terms
