"""Read nested statistics as a chain of stages, where they have that structure.

Each block is then a period. Its cost must be its own terms plus a positive multiple of one measure
of the next block's cost, the same measure throughout, and its outcome independent of the others.
"""

import math
import zlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase

from pyomo_sparsegrid.components.lookup import enclosing
from pyomo_sparsegrid.components.statistic import StatisticData
from pyomo_sparsegrid.errors import UnsupportedModelError
from pyomo_sparsegrid.expressions.graph import NUMPY, Node, const, evaluate
from pyomo_sparsegrid.expressions.linear_forms import linear_in
from pyomo_sparsegrid.expressions.statements import Variable
from pyomo_sparsegrid.horizon.calendar import NO_PERIOD, Calendar
from pyomo_sparsegrid.horizon.randomness import Randomness
from pyomo_sparsegrid.horizon.stages import Horizon, Splitter
from pyomo_sparsegrid.measures.blend import Blend
from pyomo_sparsegrid.measures.mean import Mean
from pyomo_sparsegrid.measures.measure import Measure
from pyomo_sparsegrid.structure.structure import Structure
from pyomo_sparsegrid.structure.template import Template

_SAME = 1e-12  # Relative. Stages that state the same thing differ only by rounding.
_PROBE = np.arange(1024.0), np.full(1024, 2.0**-10)  # Losses on which different measures differ.


class NestedCalendar(Calendar):
    """The periods are the blocks, numbered from 1."""

    def __init__(self, structure: Structure) -> None:
        periods = pyo.RangeSet(len(structure.stages))
        periods.construct()
        super().__init__(structure.model, periods)
        self._blocks = [each.block for each in structure.stages]
        self._depths = {id(block): t for t, block in enumerate(self._blocks)}

    def period(self, item: ComponentBase) -> int:
        depths = (self._depths.get(id(each)) for each in enclosing(item))
        return next((each for each in depths if each is not None), NO_PERIOD)

    def is_in_a_period(self, item: ComponentBase) -> bool:
        return self.period(item) != NO_PERIOD

    def series(self, item: ComponentBase) -> str:
        block = self._blocks[self.period(item)] if self.is_in_a_period(item) else self.model
        return str(item.getname(True, relative_to=block))

    def family(self, item: ComponentBase) -> str:
        return self.series(item).split("[")[0]


@dataclass(frozen=True)
class Nested:
    """`shares` are the first block's statistics, with their factors in the cost to minimise.

    Each has the sign by which its integrand is the block's loss, too.
    """

    horizon: Horizon
    shares: Sequence[tuple[StatisticData, float, int]]


def read_nested(structure: Structure) -> Nested:
    """Raise an `UnsupportedModelError` that says what stands in the way, if something does."""
    stages = structure.stages
    for template in stages:
        if len(structure.templates) > 1 or len(template.later) > 1 or not structure.objectives:
            raise UnsupportedModelError("it needs an objective, and one block in each stage")
        if template.joint is None or template.scope.layout.moves:
            raise UnsupportedModelError(
                f"the distribution of '{template.block.name}' depends on the model"
            )
    randomness = [Randomness(t.parameters, [t.joint], np.eye(1)) for t in stages if t.joint]
    early = {id(v) for template in stages for v in template.scope.layout.first_stage}
    splitter = Splitter(NestedCalendar(structure), randomness, early)
    splitter.add_constraints()

    cost = splitter.read_with(structure.objectives[0].expr, own := _stand_ins(stages[0]))
    cost = cost * structure.sense
    measures = []
    first: list[tuple[StatisticData, float, int]] = []
    for template, following in zip(stages, [*stages[1:], None], strict=True):
        terms = linear_in(cost, list(own.values())) or {}
        splitter.add_cost(terms.pop(None, const(0.0)))
        used = [(s, terms[own[id(s)]]) for s in template.statistics if own[id(s)] in terms]
        if not used or any(factor.op != "const" for _, factor in used):
            raise UnsupportedModelError(
                f"no cost is linear in the statistics of '{template.block}'"
            )
        own = _stand_ins(following)
        shares = [(s, abs(c.value), 1 if c.value > 0 else -1) for s, c in used]
        losses = [splitter.read_with(s.integrand, own) * sign for s, _, sign in shares]
        if not all(math.isclose(*map(_probed, (x, losses[0])), rel_tol=_SAME) for x in losses):
            raise UnsupportedModelError(
                f"the statistics of '{template.block}' differ in their loss"
            )
        measures.append(_mixed(shares))
        cost = losses[0] * sum(factor for _, factor, _ in shares)
        first = first or shares
    splitter.add_cost(cost)
    if np.ptp([each.weights(*_PROBE) for each in measures], axis=0).max() > _SAME:
        raise UnsupportedModelError("its stages measure risk in different ways")
    return Nested(splitter.horizon(structure.sense, measures[0]), first)


def _stand_ins(template: Template | None) -> dict[Hashable, Variable]:
    return {id(each): Variable(each.name) for each in (template.statistics if template else ())}


def _probed(node: Node) -> float:
    """Evaluate at a point that tells different expressions apart."""

    def leaf(each: Node) -> float:
        name = each.value.name if each.op == "local" else str(each.value)
        return each.value if each.op == "const" else 1 + zlib.crc32(name.encode()) / 2**32

    return float(evaluate([node], leaf, NUMPY)[0])


def _mixed(shares: Sequence[tuple[StatisticData, float, int]]) -> Measure:
    """A measure that is a minimum moves with a constant in its loss, as the mean does."""
    others = [(s, factor) for s, factor, _ in shares if not s.measure.is_linear]
    if len(others) > 1 or not all(s.measure.is_minimum for s, _ in others):
        raise UnsupportedModelError(f"'{others[-1][0].name}' is no mean, or single CVaR")
    whole = sum(factor for _, factor, _ in shares)
    return Blend(others[0][0].measure, others[0][1] / whole) if others else Mean()
