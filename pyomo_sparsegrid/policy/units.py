"""Fit the stages' units, and the tangents' tolerance, to what a policy turns out to do.

The first units come from the coefficients. The cost can be far from what those suggest: where a
penalty is seldom paid, where a small flow leaves a large stock, or where a target is tracked
closely. HiGHS's absolute tolerances would then hide it.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_sparsegrid.horizon.linear_stages import Units, curve_keys
from pyomo_sparsegrid.methods.sddp.chain import Chain
from pyomo_sparsegrid.methods.sddp.lane import Lane
from pyomo_sparsegrid.scaling.parts import power_of_two

_LEAST_COST = 2.0**-5  # Along a whole path, in its unit.
_CANCELLED = 2.0**-10  # Terms that cancel leave a cost of at least this share of them.
_FAR_OFF = 2.0**5  # A convex term's usual value, over its size or under it.
_LARGEST_PRICE = 2.0**24  # HiGHS's dual simplex method fails on far larger costs.
_MISSED_SHARE = 0.12  # Of the allowed error, that all tangents may miss along a path.
_STEPS = 3, 100  # The least and the most by which the tangents' tolerance falls at a time.
_FINEST_TANGENTS = 1e-8  # HiGHS cannot keep a row to less.
_USUAL = 0.75  # The quantile of a term's values that counts as its size.


@dataclass(frozen=True)
class Seen:
    """On one path: the sum of the cost terms' sizes, and what tangents miss of the cost.

    `curves` has the convex terms' sizes, in the user's units and by their keys.
    """

    terms: float
    missed: float
    curves: Mapping[str, Sequence[float]]


def seen_on_a_path(lane: Lane) -> Seen:
    terms = 0.0
    missed = 0.0
    curves = defaultdict(list)
    state = 0
    x = np.zeros(0)
    for t, stage in enumerate(lane.chain.stages):
        n = lane.draw(lane.chances[t][state])
        if not (found := lane.solve(t, x, n, whole=bool(stage.curves))).feasible:
            break
        state = lane.owners[t][n]
        z = lane.programs[t][state].on_the_curves(found.z)
        costs = stage.costs_in(lane.outcomes[t][state], lane.numbers[t][n])
        terms += float(abs(costs) @ abs(z))
        missed += found.missed
        sizes = abs(z * stage.sizes)[stage.curve_values]
        for key, size in zip(curve_keys(stage.curves), sizes.tolist(), strict=True):
            curves[key].append(size)
        x = lane.state_after(t, found)
    return Seen(terms, missed, curves)


def better_units(chain: Chain, paths: Sequence[Seen], bound: float) -> Units | None:
    """Return None if the units will do. The costs' follows from those of the convex terms."""
    if resized := _curves_far_off(chain, paths):
        return Units(None, {**chain.units.curves, **resized})
    cost = max(abs(bound), *(_CANCELLED * each.terms for each in paths))
    if not 0 < cost < _LEAST_COST:
        return None
    prices = (
        abs(each).max(initial=0)
        for stage, rules in zip(chain.stages, chain.rules, strict=True)
        for each in (stage.program.cost, stage.realised(rules[0].nodes).costs)
    )
    factor = power_of_two(max(cost, max(prices) / _LARGEST_PRICE))
    is_worth_it = factor <= _LEAST_COST
    return Units(factor * chain.stages[0].cost_unit, chain.units.curves) if is_worth_it else None


def _curves_far_off(chain: Chain, paths: Sequence[Seen]) -> dict[str, float]:
    """A term may be zero in most periods, so its usual value is an upper quartile."""
    sizes = {
        key: stage.sizes[stage.places([curve.value])[0]]
        for stage in chain.stages
        for key, curve in zip(curve_keys(stage.curves), stage.curves, strict=True)
    }
    found = {}
    for key, size in sizes.items():
        usual = np.quantile([v for each in paths for v in each.curves.get(key, ())] or 0, _USUAL)
        if usual > _FAR_OFF * size or 0 < _FAR_OFF * usual < size:
            found[key] = power_of_two(max(float(usual), size / _FAR_OFF**3))
    return found


def finer_tangents(tolerance: float, paths: Sequence[Seen], allowed: float) -> float:
    """A term's own size says little where terms cancel."""
    excess = np.mean([each.missed for each in paths]) / (_MISSED_SHARE * allowed)
    if excess <= 1:
        return tolerance
    return max(tolerance / float(np.clip(2 * excess, *_STEPS)), _FINEST_TANGENTS)
