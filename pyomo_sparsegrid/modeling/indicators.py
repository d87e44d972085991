"""State a chance constraint on finitely many outcomes exactly, with a binary in each scenario.

Each inequality must be ``h(x) + r <= 0``, where no decision changes the random part r. It has to
hold at least as often as all do together, so ``h(x) + q <= 0`` at the quantile q of r. A scenario
that is given up therefore needs no more room than ``r - q``, which is the tightest big M (after
Luedtke, Ahmed and Nemhauser, 2010).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_sparsegrid.modeling.chance import FEWEST_SCENARIOS, is_data
from pyomo_sparsegrid.modeling.directions import read_over
from pyomo_sparsegrid.modeling.graph import Node, const, total
from pyomo_sparsegrid.modeling.linear_forms import CONSTANT, Compactor, additive_terms
from pyomo_sparsegrid.modeling.reader import is_known
from pyomo_sparsegrid.modeling.scope import Row, Variable
from pyomo_sparsegrid.modeling.template import Integral, Template
from pyomo_sparsegrid.modeling.values import scenario_arrays
from pyomo_sparsegrid.quadrature.arrays import weighted_quantile
from pyomo_sparsegrid.quadrature.grids.smolyak import smolyak_grid
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec

_MOST_OUTCOMES = 2048
# Pairs of an inequality and a scenario that may break it. The search grows exponentially in them.
_MOST_CHOICES = 400
_ROUNDING = 1e-9  # Of a sum of weights, so that 48 of 60 outcomes reach a level of 0.8.


@dataclass(frozen=True)
class _Member:
    """An inequality ``steady + random <= 0``. `size` is that of the random part."""

    steady: Node
    random: Node
    quantile: float
    size: float


@dataclass(frozen=True)
class Indicators:
    template: Template
    statistic: Any
    members: Sequence[_Member]

    @property
    def steady_parts(self) -> list[Node]:
        return [each.steady for each in self.members]

    def add(self) -> None:
        """Put the binary in the place of the statistic's integrand."""
        template, name = self.template, self.statistic.name
        holds = Variable(f"{name}.holds", const(0.0), const(1.0), start=1.0, integer=True)
        template.variables.append(holds)
        for each in self.members:
            body = each.steady + each.quantile + (each.random - each.quantile) * holds.node
            template.rows.append(Row(name, None, body * (1 / each.size), const(0.0), added=True))
        place = [each.target is self.statistic for each in template.integrals].index(True)
        template.integrals[place] = Integral(self.statistic, holds.node, self.statistic)


def indicators_for(
    template: Template, statistic: Any, users: Sequence[Any], most_scenarios: int
) -> Indicators | None:
    """Return the exact form, if there is one. All `users` want the probability large."""
    level = required_level(statistic, users, 1)
    if level is None or not _ROUNDING < level <= 1:
        return None
    if statistic.strict or template.joint is None:
        return None
    spec, limit = GridSpec(template.joint, 1), min(most_scenarios, _MOST_OUTCOMES)
    if spec.dimensions or not FEWEST_SCENARIOS <= spec.outcomes <= limit:
        return None
    nodes, members, choices = smolyak_grid(spec, limit), [], 0
    for gap in map(template.scope.read, statistic.gaps):
        terms = additive_terms(gap)
        random = total(term for term in terms if term.varies)
        if not is_data(random):
            return None
        (values,) = scenario_arrays([random], nodes)
        if not np.isfinite(values).all():
            return None
        quantile = float(weighted_quantile(values, nodes.weights, level - _ROUNDING))
        steady = total(term for term in terms if not term.varies)
        members.append(_Member(steady, random, quantile, float(abs(values).max()) or 1.0))
        choices += int((values > quantile).sum())
    return Indicators(template, statistic, members) if choices <= _MOST_CHOICES else None


def required_level(statistic: Any, users: Sequence[Any], side: int) -> float | None:
    """Return the least probability that the constraints allow, if they bound nothing else.

    With a `side` of -1 they bound it from above, and the level is that of the opposite event.
    """
    levels = []
    for user in users:
        if user.ctype is not pyo.Constraint:
            return None
        terms = Compactor().coefficients(read_over([statistic], user.to_bounded_expression()[1]))
        if not terms or not all(map(is_known, terms.values())):
            return None
        factor, constant = (pyo.value(terms.get(key, 0.0)) for key in (0, CONSTANT))
        bound = user.lb if side * factor > 0 else user.ub
        if not factor or bound is None:
            return None
        levels.append((bound - constant) / factor)
    return float(max(levels) if side > 0 else 1 - min(levels))
