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
    as_pyomo,
    linear_parts,
)
from pyomo_sparsegrid.expressions.monotonicity import bounds_of
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.values import is_data, scenario_arrays
from pyomo_sparsegrid.measures.measure import Helper
from pyomo_sparsegrid.measures.probability.levels import magnification
from pyomo_sparsegrid.quadrature.result import Quadrature

# An inequality that a solver leaves this far off, relative to its sides, counts as binding.
HOLDS = 1e-9
BIG_M = 2.0**7  # Times the size of an inequality's terms, which the model's units keep near one.
_OPEN_BIG_M = 2.0**17  # The same, where nothing corrects it. The certificate watches for its reach.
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

    @cached_property
    def largest_steady(self) -> float | None:
        """The most that the variables' bounds let `steady` be, or None if they leave it open."""
        return bounds_of(as_pyomo(self.steady))[1]

    def opposite(self) -> "Inequality":
        return Inequality(-self.gap, not self.strict)

    def waived(self, off: Node, sample: Quadrature, level: float) -> "Inequality":
        """Return one that holds often enough where `off` is 1, and is this one where that is 0.

        It must be separable. Where the variables' bounds leave its gap open, a big M stands in.
        """
        (values,) = np.nan_to_num(scenario_arrays([self.varying], sample), posinf=0, neginf=0)
        # Beyond the sample, this reaches the level's quantile in any tail that has a variance.
        reach = values.max() + BIG_M * math.sqrt(magnification(level)) * np.ptp(values)
        if (largest := self.largest_steady) is None:
            largest = _OPEN_BIG_M * max(abs(values).max(), abs(value_of(self.steady, Point())), 1)
        return Inequality(self.gap - off * max(float(largest + reach), 0.0), self.strict)

    def without_abs(self) -> list["Inequality"]:
        """Return inequalities that all hold where this does: ``|u| <= v`` is ``-v <= u <= v``."""
        parts = _scaled_parts(self.gap, const(1.0))
        kinks = [
            k
            for k, (node, factor) in enumerate(parts)
            if node.op == "abs" and not is_data(node) and value_of(factor, Point()) > 0
        ]
        if not 0 < len(kinks) <= _MOST_SPLIT:
            return [self]
        rest = [node * factor for k, (node, factor) in enumerate(parts) if k not in kinks]
        sides = [[parts[k][0].args[0] * parts[k][1] * sign for sign in (1, -1)] for k in kinks]
        gaps = (total([*rest, *terms]) for terms in itertools.product(*sides))
        return [Inequality(gap, self.strict) for gap in gaps]


def _scaled_parts(node: Node, factor: Node) -> list[tuple[Node, Node]]:
    """Write `node` as a sum of parts, each times a constant. Only those with `abs` are opened."""
    has_abs = any(each.op == "abs" for each in ordered([node]))
    parts = linear_parts(node, lambda arg: not arg.varies and is_data(arg)) if has_abs else None
    if parts is None:
        return [(node, factor)]
    return [each for part, own in parts for each in _scaled_parts(part, factor * own)]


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
