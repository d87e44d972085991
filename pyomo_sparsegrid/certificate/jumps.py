"""Find a jump that the decisions move across the scenarios.

A decision then changes the probability of being on either side. No scenario's derivative shows
that, so a point that is stationary on the scenarios need not be near an optimum at all.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from pyomo.core import expr as pyomo_expr

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.reader import is_known, leaves, subexpressions
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.structure.scenarios import ScenarioSet
from pyomo_sparsegrid.structure.structure import Structure
from pyomo_sparsegrid.structure.template import Template

_HALVINGS = 40  # They place a switch to twelve digits.
_ROUNDING = 1e-10  # Far over what a value's last digits change, and far under any real step.
# Fitted pieces of a correlation meet only to a few digits. A step of this share of their values, or
# of their range in the scenarios, costs about its square.
_SMALL_STEP = 5e-3


def crossed_jump(structure: Structure, solution: Solution) -> str | None:
    """Name a statistic or a constraint that has scenarios on both sides of such a jump."""
    if not (any(t.symbolic.may_jump for t in structure.stages) and structure.first_stage()):
        return None
    sets = (each for own in solution.scenario_sets(solution.point) for each in own.stages())
    for plan, scenarios in zip(solution.stages, sets, strict=True):
        for name, item in _switches(plan.template):
            with suppress(SparseGridError):  # It is in a later stage's integrand, and is met there.
                if _is_crossed(item, scenarios):
                    return name
    return None


def _switches(template: Template) -> Iterator[tuple[str, Expression]]:
    roots = [(s.name, s.integrand) for s in template.statistics if s.measure.power]
    roots += [(row.name, row.origin.expr) for row in template.rows if row.origin is not None]
    for name, root in roots:
        for item in subexpressions(root):
            is_rounding = isinstance(item, pyomo_expr.UnaryFunctionExpression) and (
                item.getname() in ("floor", "ceil")
            )
            is_choice = isinstance(item, pyomo_expr.Expr_ifExpression)
            if (is_rounding or is_choice) and not is_known(item.args[0]):
                yield name, item


def _is_crossed(item: Expression, scenarios: ScenarioSet) -> bool:
    if not isinstance(item, pyomo_expr.Expr_ifExpression):
        return bool(np.ptp(scenarios.values_of(item)) > 0)
    test, first, second = item.args
    holds = scenarios.values_of(test) != 0
    if holds.all() or not holds.any():
        return False
    items = list(leaves(item))
    ends = np.array([scenarios.values_of(each)[[holds.argmax(), holds.argmin()]] for each in items])

    def at(share: float) -> Point:
        return Point().moved(zip(items, ends @ [1 - share, share], strict=True))

    low = 0.0
    high = 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if at(middle).evaluate(test) else (low, middle)
    sides = at(low).evaluate(first), at(high).evaluate(second)
    size = max(*map(abs, sides), np.ptp(scenarios.values_of(item)))
    # Recourse often rests on a kink in every scenario. Both sides are then only rounding.
    shakes = 1 + _ROUNDING * np.random.default_rng(0).normal(size=len(items))
    shaken = Point().moved(zip(items, ends[:, 0] * shakes, strict=True))
    noise = sum(abs(shaken.evaluate(each) - at(0).evaluate(each)) for each in (first, second))
    return bool(abs(sides[0] - sides[1]) > max(_SMALL_STEP * size, np.nan_to_num(noise)))
