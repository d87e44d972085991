"""Bound a stage's convex and concave terms by tangents, which are added where a solution is off."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import casadi
import numpy as np

from pyomo_sparsegrid.expressions.algebras import CASADI
from pyomo_sparsegrid.expressions.graph import evaluate, ordered
from pyomo_sparsegrid.horizon.convex_terms import Curve
from pyomo_sparsegrid.horizon.linear_stages import LinearStage
from pyomo_sparsegrid.programs.kernel import external_error
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.structure.scope import undefined_error

_STEEPEST = 1e6  # In moderate units. Near a singularity, a tangent is taken further in.
_LEAST_TERM = 0.1  # In moderate units. A smaller term is judged as one of this size.
_INWARDS = (0, *10.0 ** np.arange(-7, 0), 0.3, 0.6)  # Shares of the way to an interior point.
_FIRST_STEPS = (0.03, 0.3, 1.0, 3.0, 30.0)  # Along each argument, in its own size.
_INSIDE = 1e-2  # At a bound, a root or a logarithm has no tangent.
_GUESSES = 1.0, 0.1, 10.0, -1.0, 1e-3, 1e3  # Where a term may be defined, the likeliest first.


class Tangents:
    """A tangent is a row ``entries @ z >= floor``, on the columns of a curve and its arguments."""

    def __init__(self, stage: LinearStage) -> None:
        self._stage = stage
        self._columns = [stage.places([each.value, *each.arguments]) for each in stage.curves]
        self._functions = [self._compiled(each) for each in stage.curves]
        self._inside = [self._interior(i) for i in range(len(stage.curves))]

    def _compiled(self, curve: Curve) -> Callable[[Array], Array]:
        """Return the function of the scaled arguments, made convex, with its gradient."""
        stage = self._stage
        x = casadi.SX.sym("x", len(curve.arguments))
        sizes = stage.sizes[stage.places(curve.arguments)]
        symbols = dict(zip(curve.arguments, casadi.vertsplit(x * sizes), strict=True))
        for node in (each for each in ordered([curve.function]) if each.op == "external"):
            raise external_error(str(node.value))
        value = evaluate(
            [curve.function], lambda n: symbols[n.value] if n.op == "local" else n.value, CASADI
        )[0]
        value *= curve.side / stage.sizes[stage.places([curve.value])[0]]
        function = casadi.Function(
            "curve", [x], [casadi.densify(casadi.vertcat(value, casadi.gradient(value, x)))]
        )
        buffer, run = function.buffer()
        point = np.zeros(x.numel())
        result = np.zeros(1 + x.numel())
        buffer.set_arg(0, point.data)
        buffer.set_res(0, result.data)

        def call(arguments: Array, keep: Any = (function, buffer)) -> Array:
            point[:] = arguments
            run()
            return result.copy()

        return call

    def _limits(self, i: int) -> tuple[Array, Array]:
        lower, upper = self._stage.program.bounds
        return lower[self._columns[i][1:]], upper[self._columns[i][1:]]

    def _interior(self, i: int) -> Array:
        lower, upper = self._limits(i)
        margin = np.minimum((upper - lower) / 2, _INSIDE)
        for guess in _GUESSES:
            point = np.clip(guess, lower + margin, upper - margin)
            if np.isfinite(self._functions[i](point)).all():
                return np.asarray(point)
        raise undefined_error(self._stage.curves[i].name, "the range of its variables")

    def _tangent(self, i: int, point: Array) -> tuple[Array, Array, float]:
        for share in _INWARDS:
            own = point + share * (self._inside[i] - point)
            found = self._functions[i](own)
            if np.isfinite(found).all() and abs(found[1:]).max() < _STEEPEST:
                break
        else:
            found = self._functions[i](own := self._inside[i])
        entries = -found
        entries[0] = self._stage.curves[i].side
        return self._columns[i], entries, float(found[0] - found[1:] @ own)

    def first(self) -> Iterator[tuple[Array, Array, float]]:
        """Yield tangents all around, so that the first program is bounded where the stage is."""
        for i, inside in enumerate(self._inside):
            steps = np.kron(np.outer([1, -1], _FIRST_STEPS).reshape(-1, 1), np.eye(len(inside)))
            points = np.unique(np.clip(inside + steps, *self._limits(i)), axis=0)
            defined = (each for each in points if np.isfinite(self._functions[i](each)).all())
            yield from (self._tangent(i, each) for each in defined)

    def misses(self, z: Array) -> Array:
        """Return by how much each curve's variable flatters its function."""
        found = []
        for curve, function, own in zip(
            self._stage.curves, self._functions, self._columns, strict=True
        ):
            point = z[own]
            miss = function(point[1:])[0] - curve.side * point[0]
            found.append(math.inf if math.isnan(miss) else miss)
        return np.array(found)

    def errors(self, z: Array) -> Array:
        """Return the `misses`, relative to the terms' sizes."""
        sizes = np.maximum(abs(z[self._stage.curve_values]), _LEAST_TERM)
        return np.asarray(self.misses(z) / sizes)

    def at(self, z: Array, curves: Iterable[int]) -> Iterator[tuple[Array, Array, float]]:
        return (self._tangent(i, z[self._columns[i][1:]]) for i in curves)
