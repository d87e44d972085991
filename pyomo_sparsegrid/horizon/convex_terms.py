"""Split a stage's expressions into linear terms and convex or concave functions.

Each function gets a variable, which tangents bound from the side that its curvature allows. The
stage then stays a linear program. An affine argument that reads an outcome gets a variable too, so
the function itself is the same in every outcome, and so are its tangents.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias, cast

import numpy as np

from pyomo_sparsegrid.errors import UnsupportedModelError, listed
from pyomo_sparsegrid.expressions.graph import NUMPY, Node, apply, const, evaluate, ordered, total
from pyomo_sparsegrid.expressions.linear_forms import additive_terms, linear_in, linear_parts
from pyomo_sparsegrid.expressions.statements import Row, Variable, variables_in
from pyomo_sparsegrid.horizon.quadratic_forms import split_quadratic
from pyomo_sparsegrid.horizon.stages import Stage
from pyomo_sparsegrid.quadrature.arrays import Array

_CHORDS = 40  # Random ones. A term of mixed curvature is unlikely to pass them all.
_BENT = 1e-9  # A chord that leaves the function by less, relative to its values, shows nothing.
_DECADES = -2, 3  # The chords' lengths, since a function can bend at any size.

# Each variable's coefficient, and the rest under None.
Terms: TypeAlias = dict[Variable | None, Node]


@dataclass(frozen=True, eq=False)
class Curve:
    """`value` stands for `function` of `arguments`. `side` is 1 if that is convex, -1 if concave.

    One that an equation holds is `relaxed`: nothing but the costs keeps the value on the function.
    """

    name: str
    function: Node
    arguments: Sequence[Variable]
    value: Variable
    side: int
    relaxed: bool


class Linearisation:
    """Collects a stage's `curves`, and the `rows` that define their random arguments."""

    def __init__(self, stage: Stage, typical: Array) -> None:
        """`typical` is an outcome of the stage."""
        self._stage = stage
        self._typical = typical
        self.variables = dict.fromkeys([*stage.variables, *stage.incoming])
        self.curves: list[Curve] = []
        self.rows: list[Row] = []

    def terms(self, node: Node, name: str, pressed: int) -> Terms:
        """The model wants `node` small if `pressed` is 1, large if -1, and exact if 0."""
        if (table := linear_in(node, self.variables)) is not None:
            return table
        parts = additive_terms(node)
        linear = [each for each in parts if linear_in(each, self.variables) is not None]
        bent = [each for each in parts if each not in linear]
        curves = [self._curve(each, name, pressed) for each in bent]
        if None in curves and (split := split_quadratic(bent)) is not None:
            linear.append(split.linear)
            squares = [
                self._argument(base, f"direction {k} of {name}", name) ** 2 * split.sign
                for k, base in enumerate(split.bases)
            ]
            curves = [self._curve(each, name, pressed) for each in (*squares, *split.others)]
        if None in curves:  # Terms may be convex only together.
            linear = [each for each in parts if each not in bent]
            curves = [self._curve(total(bent), name, pressed)]
        for found in curves:
            if found is None:
                raise self._refusal(name, total(bent))
            self.curves.append(found[1])
            self.variables[found[1].value] = None
            linear.append(found[0] * found[1].value.node)
        return linear_in(total(linear), self.variables) or {}

    def _curve(self, term: Node, name: str, pressed: int) -> tuple[Node, Curve] | None:
        """Return the term as a factor, which may be random, times a curve."""
        factor = const(1.0)
        while (parts := linear_parts(term, lambda arg: not arg.local)) and len(parts) == 1:
            term, own = parts[0]
            factor = factor * own
        function = self._lifted(term, name)
        arguments = [node.value for node in ordered([function]) if node.op == "local"]
        sign = np.sign(value_at(factor, self._typical[None], self._stage.offset)[0])
        side = _curvature(function, arguments, int(pressed * sign) or 1)
        if not side or side * sign * pressed < 0:
            return None
        return factor, Curve(
            name, function, arguments, Variable(f"a term of {name}"), side, not pressed
        )

    def _lifted(self, function: Node, name: str) -> Node:
        def is_affine(node: Node) -> bool:
            return not node.reads or linear_in(node, self.variables) is not None

        def leaf(node: Node) -> Node:
            return self._argument(node, f"an argument in {name}", name) if node.reads else node

        rebuild = {op: partial(apply, op) for op in NUMPY}
        return cast(Node, evaluate([function], leaf, rebuild, is_affine)[0])

    def _argument(self, affine: Node, label: str, name: str) -> Node:
        self.variables[variable := Variable(label)] = None
        zero = const(0.0)
        self.rows.append(Row(name, zero, variable.node - affine, zero, added=True))
        return variable.node

    def _refusal(self, name: str, node: Node) -> UnsupportedModelError:
        linked = dict.fromkeys([*self._stage.incoming, *self._stage.outgoing])
        states = [each.name for each in linked if each in variables_in([node])]
        way_out = (
            f"It reads the state {listed(list(map(repr, states)), 3)}. If that is a random price "
            "or rate, which multiplies a decision, give its levels as a Markov chain."
            if states
            else "State it with convex terms, or piecewise with binaries."
        )
        return UnsupportedModelError(
            f"'{name}' is not convex, so cuts cannot bound the cost of the periods. {way_out}"
        )


def value_at(node: Node, table: Array, offset: int) -> Array:
    """Evaluate a node without variables at each row of outcomes."""

    def leaf(each: Node) -> Array | float:
        return table[:, each.value - offset] if each.op == "random" else np.float64(each.value)

    with np.errstate(all="ignore"):
        return np.broadcast_to(evaluate([node], leaf, NUMPY)[0], len(table))


def limits_of(variable: Variable) -> tuple[float, float]:
    lower = variable.lower.value if variable.lower else -math.inf
    return lower, variable.upper.value if variable.upper else math.inf


def _curvature(function: Node, arguments: Sequence[Variable], flat: int) -> int:
    """Compare the function with some of its chords. Return `flat` if it follows them all."""
    rng = np.random.default_rng(0)
    lower, upper = np.array(list(map(limits_of, arguments))).T
    shape = 2, _CHORDS, len(arguments)
    spread = rng.normal(size=shape) * 10 ** rng.uniform(*_DECADES, (1, _CHORDS, 1))
    boxed = np.isfinite(upper - lower)
    with np.errstate(all="ignore"):
        ends = np.where(
            np.isfinite(lower),
            lower + abs(spread),
            np.where(np.isfinite(upper), upper - abs(spread), spread),
        )
        ends = np.where(boxed, lower + rng.random(shape) * (upper - lower), ends)
        points = np.concatenate([ends, ends.mean(axis=0, keepdims=True)])
        columns = dict(zip(arguments, np.moveaxis(points, 2, 0), strict=True))
        values = evaluate(
            [function], lambda n: columns[n.value] if n.op == "local" else n.value, NUMPY
        )[0]
        bends = ((values[0] + values[1]) / 2 - values[2]) / abs(values).max(axis=0)
    # A function such as 1 / x or x**3, of a variable with no bound, is judged where that is
    # positive.
    for chords in (bends, bends[(ends > 0).all(axis=(0, 2))]):
        convex = (chords > _BENT).any()
        concave = (chords < -_BENT).any()
        if not (convex and concave):
            return 1 if convex else -1 if concave else flat
        if len(arguments) > 1:
            break
    return 0
