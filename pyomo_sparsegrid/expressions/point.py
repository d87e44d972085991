"""The values of the first stage, apart from the model.

A solve never writes to the user's model before it ends. Each step is given a `Point` instead.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import cast

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.var import VarData

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expressions.graph import Node, const
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.reader import Reader
from pyomo_sparsegrid.quadrature.arrays import Array

_NUDGES = 0.01, 0.03  # Enough to leave a saddle, and too little to reach another minimum.


class Point:
    """Values by the id of a variable. Whatever is not among them has the model's own value.

    `summarise` gives a statistic's value. Without it, statistics are NaN.
    """

    def __init__(
        self,
        values: Mapping[int, float] | None = None,
        summarise: Callable[[Statistic], float] | None = None,
    ) -> None:
        self.values: Mapping[int, float] = MappingProxyType(dict(values or {}))
        self._summarise = summarise
        self._reader = Reader(lambda item: const(self.of(item)), collapse=False)

    def moved(self, pairs: Iterable[tuple[VarData, float | None]]) -> "Point":
        """Return a point with these variables at other values."""
        new = {id(variable): float(value) for variable, value in pairs if value is not None}
        return Point({**self.values, **new}, self._summarise)

    def of(self, item: ComponentBase) -> float:
        """Return the value of a variable, a parameter or a statistic."""
        if id(item) in self.values:
            return self.values[id(item)]
        if isinstance(item, Statistic):
            return self._summarise(item) if self._summarise else math.nan
        if item.is_variable_type() and not item.fixed:
            return starting_value(item)
        value = item(exception=False) if item.is_component_type() else pyo.value(item)
        if value is None:
            raise SparseGridError(f"'{item.name}' is fixed and has no value. Give it one.")
        return cast(float, value)

    def evaluate(self, expression: Expression) -> float:
        return float(self._reader.read(expression).value)

    def resolve(self, leaf: Node) -> Node:
        """Replace a leaf that is fixed, or the same in every scenario, by its value."""
        if leaf.op == "local" and leaf.value.fixed:
            return const(leaf.value.start)
        shared = leaf.op == "shared" and not isinstance(leaf.value, str)
        return const(self.evaluate(leaf.value)) if shared else leaf


class _Loaded(Point):
    """Reads the model afresh each time, and raises where a variable has no value."""

    def evaluate(self, expression: Expression) -> float:
        return float(pyo.value(expression))

    def __reduce__(self) -> str:
        return "LOADED"


LOADED: Point = _Loaded(summarise=lambda statistic: statistic.summarise())


def starting_value(variable: VarData) -> float:
    """Return a variable's value, or else the point of its bounds that is nearest to zero."""
    if variable.value is not None:
        return float(variable.value)
    lower, upper = variable.bounds
    return float(np.clip(0.0, lower, upper)) if (lower, upper) != (None, None) else 0.0


def nudged(values: Array, side: int) -> Array:
    """Move each value by a few percent of its size, or of one, so that no symmetry is left.

    At a maximum or a saddle the gradient is zero, and a solver that starts there stays.
    """
    shares = np.random.default_rng(0).uniform(*_NUDGES, len(values))
    return np.asarray(values + side * shares * np.maximum(abs(values), 1))
