"""An event, as inequalities ``gap <= 0``."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyomo.environ as pyo

from pyomo_sparsegrid.expressions.graph import Node, apply, const, ordered, substitute, total
from pyomo_sparsegrid.expressions.linear_forms import (
    additive_terms,
    linear_parts,
)
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.values import is_data, scenario_arrays
from pyomo_sparsegrid.measures.measure import Helper
from pyomo_sparsegrid.quadrature.result import Quadrature

# An inequality that a solver leaves this far off, relative to its sides, counts as binding.
HOLDS = 1e-9
BIG_M = 2.0**7  # Times the size of an inequality's terms, which the model's units keep near one.
_MOST_SPLIT = 3  # Absolute values in one inequality. Each doubles the inequalities that state it.


@dataclass(frozen=True)
class Inequality:
    """``gap <= 0`` or, if it is `strict`, ``gap < 0``."""

    gap: Node
    strict: bool = False

    @cached_property
    def steady(self) -> Node:
        """The terms that are the same in every scenario."""
        return total(term for term in additive_terms(self.gap) if not term.varies)

    @cached_property
    def varying(self) -> Node:
        return total(term for term in additive_terms(self.gap) if term.varies)

    @property
    def is_separable(self) -> bool:
        """Whether it compares the first stage with a quantity that no decision changes."""
        return is_data(self.varying)

    def opposite(self) -> "Inequality":
        return Inequality(-self.gap, not self.strict)

    def switched(self, off: Node, sample: Quadrature) -> "Inequality":
        """Return one that holds where `off` is 1, fails where it is -1, and is this one at 0."""
        terms = scenario_arrays(
            additive_terms(self.gap), sample, local=lambda each: each.start or 0.0, point=Point()
        )
        size = np.nan_to_num(np.abs(terms), posinf=0).max()
        return Inequality(self.gap - off * (BIG_M * max(float(size), 1.0)), self.strict)

    def without_abs(self) -> list["Inequality"]:
        """Return inequalities that all hold where this does: ``|u| <= v`` is ``-v <= u <= v``."""
        parts = _scaled_parts(self.gap)
        kinks = [
            k
            for k, (node, factor) in enumerate(parts)
            if node.op == "abs" and factor > 0 and (node.local or node.shared)
        ]
        if not 0 < len(kinks) <= _MOST_SPLIT:
            return [self]
        rest = [node * factor for k, (node, factor) in enumerate(parts) if k not in kinks]
        sides = [[parts[k][0].args[0] * (sign * parts[k][1]) for sign in (1, -1)] for k in kinks]
        gaps = (total([*rest, *terms]) for terms in itertools.product(*sides))
        return [Inequality(gap, self.strict) for gap in gaps]


def _scaled_parts(node: Node, factor: float = 1.0) -> list[tuple[Node, float]]:
    """Write `node` as a sum of parts, each times a number. Only those with an `abs` are opened."""
    has_abs = any(each.op == "abs" for each in ordered([node]))
    parts = linear_parts(node, lambda arg: arg.op == "const") if has_abs else None
    if parts is None:
        return [(node, factor)]
    return [each for part, own in parts for each in _scaled_parts(part, factor * own.value)]


def indicator(event: Sequence[Inequality]) -> Node:
    """Return what is 1 where all the inequalities hold, and otherwise 0."""
    holds = const(1.0)
    for each in event:
        room = total(apply("abs", term) for term in additive_terms(each.gap)) * HOLDS
        condition = apply("lt", each.gap, -room) if each.strict else apply("le", each.gap, room)
        holds = apply("if", condition, holds, const(0.0))
    return holds


def without_sure_members(event: Sequence[Inequality], sample: Quadrature) -> list[Inequality]:
    """Leave out the inequalities of data that hold with the same gap in every scenario."""

    def is_sure(each: Inequality) -> bool:
        if not is_data(each.gap):
            return False
        gaps, holds = scenario_arrays([each.gap, indicator([each])], sample)
        return bool(holds.all() and not np.ptp(gaps))

    return [each for each in event if not is_sure(each)]


def first_stage_helper(
    start: float, bounds: tuple[float | None, float | None] | None = None, fixed: bool = False
) -> Helper:
    """Return a helper without units. A fixed one is data that a `Calibration` sets."""
    item = pyo.Var(initialize=start, bounds=bounds)
    item.construct()
    item.fixed = fixed
    return Helper(item, Node("shared", value=item))


def value_of(steady: Node, point: Point) -> float:
    """Return zero where it is undefined, as it may be at a start."""
    value = substitute([steady], point.resolve)[0].value
    return float(value) if math.isfinite(value) else 0.0
