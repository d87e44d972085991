"""Turn a graph into one Pyomo expression per scenario, an operation at a time."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr.relational_expr import RelationalExpression
from scipy import sparse

from pyomo_sparsegrid.expressions.algebras import PYOMO
from pyomo_sparsegrid.expressions.graph import Node, evaluate
from pyomo_sparsegrid.expressions.lifting import Lifter
from pyomo_sparsegrid.expressions.linear_forms import LinearForm, as_pyomo
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.statements import Row, Variable
from pyomo_sparsegrid.expressions.values import scenario_arrays
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of

Columns = dict[Node, list[Any]]

_ROUNDING = 1e-12  # Numbers that cross by less, relatively, are equal.


def _each(operation: Callable[..., Any]) -> Callable[..., list[Any]]:
    def guarded(*args: Any) -> Any:
        try:
            return operation(*args)
        except (ArithmeticError, ValueError):
            return np.nan  # In a branch not taken, or an inactive part: the rest was checked.

    def over_scenarios(*columns: list[Any]) -> list[Expression]:
        try:
            return list(map(operation, *columns))
        except (ArithmeticError, ValueError):
            return list(map(guarded, *columns))

    return over_scenarios


_OVER_SCENARIOS = {op: _each(operation) for op, operation in PYOMO.items()}


class Stamper:
    """`copies` has each variable's copies, and `names` each template Expression's, by its id."""

    def __init__(self, quadrature: Quadrature, lifter: Lifter) -> None:
        self.quadrature = quadrature
        self.lifter = lifter
        self.copies: dict[Variable, list[Expression]] = {}
        self.names: dict[int, list[Expression]] = {}
        self.named: set[int] = set()
        self._lifted: dict[Node, Expression] = {}

    def stamp(
        self,
        roots: Sequence[Node],
        rows: Array | None = None,
        lift: bool = False,
        names: bool = True,
    ) -> list[list[Expression]]:
        """Return each root's expressions in the scenarios `rows`, by default all.

        A bound may hold neither what is lifted nor `names`, since Pyomo takes both for variable.
        """
        chosen = np.arange(len(self.quadrature)) if rows is None else rows

        def leaf(node: Node) -> list[Expression]:
            if node.op == "local":
                copies = self.copies[node.value]
                return copies if rows is None else [copies[k] for k in rows]
            if node.op == "form":
                return self._form(node, chosen)
            if node.varies:
                return list(scenario_arrays([node], self.quadrature, chosen)[0].tolist())
            if lift and node not in self._lifted:
                self._lifted[node] = self.lifter.lift(as_pyomo(node))
            return [self._lifted[node] if lift else as_pyomo(node)] * len(chosen)

        def named(bodies: list[Expression], origin: Expression) -> list[Expression]:
            if not names or rows is not None or id(origin) not in self.names:
                return bodies
            if id(origin) not in self.named:
                self.named.add(id(origin))
                for copy, body in zip(self.names[id(origin)], bodies, strict=True):
                    copy.set_value(body)
            return self.names[id(origin)]

        def external(*args: Any) -> list[Expression]:
            return list(map(args[-1], *args[:-1]))

        def whole(node: Node) -> bool:
            return not node.varies or not (node.local or node.shared)

        algebra = {**_OVER_SCENARIOS, "named": named, "external": external}
        return evaluate(roots, leaf, algebra, whole)

    def _form(self, node: Node, rows: Array) -> list[Expression]:
        offsets = store_of(self.quadrature).offsets
        if node not in self._lifted:
            form: LinearForm = node.value
            centre, directions, slopes = form.along(offsets)
            parts = [self.lifter.lift(part, linear_form=True) for part in (centre, *slopes)]
            self._lifted[node] = parts[0], directions, parts[1:]
        centre, directions, slopes = self._lifted[node]
        steps = sparse.csr_array(offsets.steps[rows][:, directions])
        pairs = zip(steps.data.tolist(), steps.indices.tolist(), strict=True)
        terms = [step * slopes[direction] for step, direction in pairs]
        return [sum(terms[start:stop], centre) for start, stop in pairwise(steps.indptr.tolist())]


def stamp_row(row: Row, stamper: Stamper) -> list[RelationalExpression]:
    """Return `relations_of` a row that is stamped alone, with no compaction."""
    return relations_of(row, dict(zip(row.nodes, stamper.stamp(row.nodes), strict=True)))


def relations_of(row: Row, columns: Columns) -> list[RelationalExpression]:
    """Return the constraint in each scenario, or None where it holds by its numbers alone."""
    bodies = columns[row.body]
    lower, upper = (
        [None] * len(bodies) if n is None else columns[n] for n in (row.lower, row.upper)
    )
    relations: list[RelationalExpression] = []
    for low, body, high in zip(lower, bodies, upper, strict=True):
        if type(body) in native_numeric_types and _holds(low, body) and _holds(body, high):
            relations.append(None)
        else:
            relations.append((body, low) if row.equality else (low, body, high))
    return relations


def _holds(small: Expression, large: Expression) -> bool:
    if small is None or large is None:
        return True
    numbers = type(small) in native_numeric_types and type(large) in native_numeric_types
    return numbers and small <= large + _ROUNDING * abs(large)
