"""One dimension of a grid: the distinct nodes of a rule sequence, numbered as they appear."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.marginals import Marginal
from pyomo_sparsegrid.quadrature.rules.sequences import rule_at


@dataclass(frozen=True, eq=False)
class Axis:
    """Node 0 is the centre. Row l of `differences` is the rule of level l + 1 minus the one before.

    `costs` holds the first row in which each node appears.
    """

    nodes: Array
    costs: Array
    differences: Array
    nested: bool


@lru_cache(maxsize=4096)
def axis(marginal: Marginal, rule: str, level: int) -> Axis:
    numbers: dict[float, int] = {}
    costs: list[int] = []
    members = []
    rules = [rule_at(marginal, rule, each) for each in range(1, level + 1)]
    for cost, each in enumerate(rules):
        members.append([numbers.setdefault(node, len(numbers)) for node in each.nodes.tolist()])
        costs += [cost] * (len(numbers) - len(costs))
    weights = np.zeros((level + 1, len(numbers)))
    for row, each, ids in zip(weights[1:], rules, members, strict=True):
        np.add.at(row, ids, each.weights)
    nested = len(set(members[-1])) == len(numbers)
    return Axis(np.array(list(numbers)), np.array(costs), np.diff(weights, axis=0), nested)
