"""What sparse, tensor and positive grids share: per-dimension options and discrete variables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.quadrature.arrays import Array, counting_number
from pyomo_sparsegrid.quadrature.distributions.joint import Joint
from pyomo_sparsegrid.quadrature.distributions.marginals import Finite, Marginal
from pyomo_sparsegrid.quadrature.nodes import Steps
from pyomo_sparsegrid.quadrature.result import Quadrature, stored
from pyomo_sparsegrid.quadrature.rules.sequences import check_rule_name


@dataclass(frozen=True)
class Dimension:
    """A continuous base variable with its rule and level."""

    position: int
    marginal: Marginal
    rule: str
    level: int


class GridSpec:
    """A grid's continuous dimensions. The finite ones are enumerated around them."""

    def __init__(self, joint: Joint, level: Any, rule: Any = "auto") -> None:
        count = len(joint.marginals)
        levels = [counting_number(each, "level") for each in _spread(level, count, "level")]
        rules = [check_rule_name(each) for each in _spread(rule, count, "rule")]
        self.joint = joint
        self.level: int | tuple[int, ...] = tuple(levels) if np.ndim(level) else int(level)
        self.finite = {i: m for i, m in enumerate(joint.marginals) if isinstance(m, Finite)}
        self.dimensions = [
            Dimension(i, marginal, rules[i], levels[i])
            for i, marginal in enumerate(joint.marginals)
            if i not in self.finite
        ]
        self.top_level = max((each.level for each in self.dimensions), default=1)
        self.outcomes = math.prod(len(marginal.values) for marginal in self.finite.values())

    def steps(self, nodes: Sequence[Array], moves: Array, weights: Array) -> tuple[Steps, Array]:
        """Cross a grid over the continuous dimensions with every discrete outcome.

        `nodes` has each dimension's values, centre first. `moves` counts through the others,
        dimension after dimension, from 1.
        """
        positions = [each.position for each in self.dimensions] + list(self.finite)
        tables = [*nodes, *(np.array(marginal.values) for marginal in self.finite.values())]
        centre = np.empty(len(positions))
        centre[positions] = [table[0] for table in tables]
        dims = np.append(-1, np.repeat(positions, [len(table) - 1 for table in tables]))
        values = np.concatenate([[0.0], *(table[1:] for table in tables)])
        first = sum(len(table) - 1 for table in nodes)
        for marginal in self.finite.values():
            size = len(marginal.values)
            own = np.append(0, first + np.arange(1, size)).astype(moves.dtype)
            moves = np.column_stack([np.repeat(moves, size, axis=0), np.tile(own, len(moves))])
            weights = np.outer(weights, marginal.probabilities).ravel()
            first += size - 1
        return Steps(self.joint, centre, dims, values, moves), weights

    def from_indices(
        self, nodes: Sequence[Array], indices: Array, weights: Array, method: str
    ) -> Quadrature:
        """Return the rule whose node k has value ``nodes[d][indices[k, d]]`` in dimension d."""
        first = np.cumsum([0, *(len(table) - 1 for table in nodes)])[:-1].astype(np.int32)
        moves = np.where(indices > 0, indices + first, 0)[:, [len(table) > 1 for table in nodes]]
        return stored(*self.steps(nodes, moves, weights), method, self.level)


def _spread(option: Any, count: int, name: str) -> list[Any]:
    if not isinstance(option, list | tuple | np.ndarray):
        return [option] * count
    if len(option) != count:
        raise SparseGridError(
            f"{name} has {len(option)} entries, and the distribution has {count} independent base "
            f"variables. Give one {name} for all, or one for each."
        )
    return list(option)
