"""What a model asks of a probability, as its objective and its constraints show."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.var import VarData
from scipy import special

from pyomo_sparsegrid.expressions.graph import Node
from pyomo_sparsegrid.expressions.linear_forms import (
    CONSTANT,
    Compactor,
)
from pyomo_sparsegrid.expressions.monotonicity import read_over
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.reader import is_known, leaves
from pyomo_sparsegrid.expressions.values import scenario_arrays
from pyomo_sparsegrid.measures.measure import Use
from pyomo_sparsegrid.measures.probability.levels import LEAST_TAIL, tail_of
from pyomo_sparsegrid.programs.algebraic import limits
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import equally_likely

# Probabilities that a constraint is tried at, as dense near 0 and 1 as floats allow.
_TRIED = special.expit(np.linspace(-30, 30, 241))
_ZOOMS = 2  # Each finds where the constraint switches 240 times more closely.


@dataclass(frozen=True)
class Demand:
    """What the model asks of a probability.

    Plain bounds keep it between `least` and `most`. If it is `priced`, something else reads it too,
    such as the objective. `signs` are as in `Use`. With a `switch`, all that it asks is one bound
    that a binary variable turns on.
    """

    least: float
    most: float
    priced: bool
    signs: frozenset[int]
    switch: "Switch | None" = None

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
        switch = self.switch and self.switch._replace(demand=self.switch.demand.opposite())
        return Demand(1 - self.most, 1 - self.least, self.priced, signs, switch)


class Switch(NamedTuple):
    """The `demand` applies where `off` is 0, and nothing is asked where it is 1."""

    off: Node
    demand: Demand


def demand_of(statistic: Statistic, uses: Sequence[Use]) -> Demand:
    """A bound that every probability meets asks nothing."""
    least = 0.0
    most = 1.0
    signs: set[int] = set()
    priced = False
    for use in uses:
        if (bounds := _plain_bounds(statistic, use.user)) is None:
            priced |= bool(use.signs)
            bounds = _implied_bounds(statistic, use.user)
        if bounds is None:
            signs |= use.signs
        else:
            least = max(least, bounds[0])
            most = min(most, bounds[1])
    bounded = _between(least, most)
    switch = _switch_in(statistic, uses[0].user) if priced and len(uses) == 1 else None
    return Demand(bounded.least, bounded.most, priced, bounded.signs | signs, switch)


def _between(least: float, most: float) -> Demand:
    ends = max(least, 0.0), min(most, 1.0)
    least, most = (round(e) if abs(tail_of(e)) < LEAST_TAIL else e for e in ends)
    signs = frozenset(sign for sign, binds in ((-1, least > 0), (1, most < 1)) if binds)
    return Demand(least, most, False, signs)


def _is_readable(user: ComponentBase) -> bool:
    """Whether it is a constraint whose data have values. A later check names one that has none."""
    if user.ctype is not pyo.Constraint or user.parent_block() is None:
        return False
    return all(each(exception=False) is not None for each in leaves(user.expr) if is_known(each))


def _switch_in(statistic: Statistic, user: ComponentBase) -> Switch | None:
    """Recognise a constraint such as ``p >= 0.95 * is_open``."""
    if not _is_readable(user):
        return None
    others = [each for each in leaves(user.expr) if each is not statistic and not is_known(each)]
    if len(others) != 1 or isinstance(others[0], Statistic) or not others[0].is_binary():
        return None
    bounds = [_plain_bounds(statistic, user, [(others[0], value)]) for value in (0, 1)]
    demands = [_between(*each) for each in bounds if each is not None]
    binary = Node("shared", value=others[0])
    for on, off, node in ((0, 1, binary), (1, 0, -binary + 1)) if len(demands) == 2 else ():
        if demands[on].is_one_bound and not demands[on].is_idle and not demands[off].signs:
            return Switch(node, demands[on])
    return None


def _plain_bounds(
    statistic: Statistic, user: ComponentBase, given: Sequence[tuple[VarData, float]] = ()
) -> tuple[float, float] | None:
    """Return the bounds that a linear constraint puts on the statistic.

    It may read nothing else, but for variables whose values are `given`.
    """
    if not _is_readable(user):
        return None
    lower, body, upper = user.to_bounded_expression()
    terms = Compactor().coefficients(read_over([statistic, *(v for v, _ in given)], body))
    parts = [*(terms or {}).values(), *(each for each in (lower, upper) if each is not None)]
    if not terms or not all(map(is_known, parts)):
        return None
    factor = pyo.value(terms.get(0, 0.0))
    constant = pyo.value(terms.get(CONSTANT, 0.0))
    constant += sum(pyo.value(terms.get(1 + k, 0.0)) * x for k, (_, x) in enumerate(given))
    ends = np.array(limits(user.lb, user.ub))
    return tuple(np.sort((ends - constant) / factor).tolist()) if factor else (0.0, 1.0)


def _implied_bounds(statistic: Statistic, user: ComponentBase) -> tuple[float, float] | None:
    """Do the same for a constraint such as ``p**50 >= 0.9``, if one inner range of p meets it."""
    if not _is_readable(user):
        return None
    items = list(leaves(user.expr))
    if not all(each is statistic or is_known(each) for each in items):
        return None
    body = read_over([statistic], user.body)

    def is_met(values: Array) -> Array:
        with np.errstate(all="ignore"):
            (found,) = scenario_arrays([body], equally_likely(values[:, None]))
        return np.asarray(np.clip(found, *limits(user.lb, user.ub)) == found)

    met = is_met(_TRIED)
    (changes,) = np.nonzero(np.diff(met))
    if not 0 < len(changes) <= 2 - (met[0] or met[-1]):
        return None
    bounds = [0.0, 1.0]
    for k in changes:
        values = _TRIED[k : k + 2]
        for _ in range(_ZOOMS):
            values = np.linspace(values[0], values[1], len(_TRIED))
            values = values[np.diff(is_met(values)).argmax() :]
        bounds[int(met[k])] = float(values[0])
    return bounds[0], bounds[1]
