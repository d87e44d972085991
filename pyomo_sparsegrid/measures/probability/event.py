"""An event, as inequalities ``gap <= 0``, and what the model asks of its probability."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase

from pyomo_sparsegrid.expressions.graph import Node, apply, const, ordered, substitute, total
from pyomo_sparsegrid.expressions.linear_forms import (
    CONSTANT,
    Compactor,
    additive_terms,
    linear_parts,
)
from pyomo_sparsegrid.expressions.monotonicity import read_over
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.reader import is_known
from pyomo_sparsegrid.expressions.values import is_data, scenario_arrays
from pyomo_sparsegrid.measures.measure import Helper, Use
from pyomo_sparsegrid.measures.probability.levels import LEAST_TAIL, tail_of
from pyomo_sparsegrid.quadrature.result import Quadrature

# An inequality that a solver leaves this far off, relative to its sides, counts as binding.
HOLDS = 1e-9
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


@dataclass(frozen=True)
class Demand:
    """What the model asks of a probability.

    Plain bounds keep it between `least` and `most`. If it is `priced`, something else reads it too,
    such as the objective. `signs` are as in `Use`.
    """

    least: float
    most: float
    priced: bool
    signs: frozenset[int]

    @property
    def side(self) -> int:
        """1 if the probability is only wanted large, -1 if only small, and otherwise 0."""
        return 0 if len(self.signs) != 1 else -next(iter(self.signs))

    @property
    def levels(self) -> list[float]:
        return [level for level in (self.least, self.most) if 0 < level < 1]

    @property
    def is_idle(self) -> bool:
        """Whether every probability meets the bounds, or none does."""
        return not self.signs or not 0 <= self.least <= self.most <= 1

    @property
    def is_one_bound(self) -> bool:
        return not self.priced and self.side != 0

    def opposite(self) -> "Demand":
        """Return what this asks of the opposite event's probability."""
        signs = frozenset(-each for each in self.signs)
        return Demand(1 - self.most, 1 - self.least, self.priced, signs)


def demand_of(statistic: Statistic, uses: Sequence[Use]) -> Demand:
    """A bound that every probability meets asks nothing."""
    least = 0.0
    most = 1.0
    signs: set[int] = set()
    for use in uses:
        if (bounds := _plain_bounds(statistic, use.user)) is None:
            signs |= use.signs
        else:
            least = max(least, bounds[0])
            most = min(most, bounds[1])
    least, most = (round(e) if abs(tail_of(e)) < LEAST_TAIL else e for e in (least, most))
    bounded = {sign for sign, binds in ((-1, least > 0), (1, most < 1)) if binds}
    return Demand(least, most, bool(signs), frozenset(signs | bounded))


def _plain_bounds(statistic: Statistic, user: ComponentBase) -> tuple[float, float] | None:
    """Return the bounds that a constraint puts on the statistic, if it reads nothing else."""
    if user.ctype is not pyo.Constraint or user.parent_block() is None:
        return None
    lower, body, upper = user.to_bounded_expression()
    terms = Compactor().coefficients(read_over([statistic], body))
    parts = [*(terms or {}).values(), *(each for each in (lower, upper) if each is not None)]
    if not terms or not all(map(is_known, parts)):
        return None
    try:
        factor = pyo.value(terms.get(0, 0.0))
        constant = pyo.value(terms.get(CONSTANT, 0.0))
        ends = np.array(
            [-math.inf if lower is None else user.lb, math.inf if upper is None else user.ub]
        )
    except ValueError:  # A side is a random parameter.
        return None
    return tuple(np.sort((ends - constant) / factor).tolist()) if factor else (0.0, 1.0)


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
