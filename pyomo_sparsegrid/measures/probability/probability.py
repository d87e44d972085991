"""The probability of an event, in the most exact form that its use allows."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_sparsegrid.errors import UnsupportedModelError
from pyomo_sparsegrid.expressions.graph import const
from pyomo_sparsegrid.expressions.statements import Row, variables_in
from pyomo_sparsegrid.measures.measure import Form, Measure, Site
from pyomo_sparsegrid.measures.probability.event import (
    Demand,
    Inequality,
    demand_of,
    indicator,
    without_sure_members,
)
from pyomo_sparsegrid.measures.probability.indicators import indicator_form
from pyomo_sparsegrid.measures.probability.projection import without_recourse
from pyomo_sparsegrid.measures.probability.quantile import quantile_form
from pyomo_sparsegrid.measures.probability.smoothed import smoothed_form
from pyomo_sparsegrid.measures.probability.tangents import tangent_form
from pyomo_sparsegrid.quadrature.arrays import Array


class EventProbability(Measure):
    """Its loss is 1 where the event holds, and 0 elsewhere."""

    power = 0
    is_monotone = False
    ties_scenarios = True
    has_jumps = True

    @property
    def tail(self) -> float:
        return 1 / 8  # A form that knows its level asks for more.

    def weights(self, losses: Array, probabilities: Array) -> Array:
        return probabilities

    def value(self, losses: Array, probabilities: Array) -> float:
        return float(np.clip(probabilities @ losses, 0, 1))

    def error(self, losses: Array, probabilities: Array) -> float:
        share = self.value(losses, probabilities)
        return 3 * math.sqrt(share * (1 - share) * (probabilities @ probabilities))

    def form(self, site: Site) -> Form:
        site.require_two_stages()
        if not site.uses:  # It is only read, on the recourse that the rest of the model chooses.
            return Form(site.loss)
        pairs = zip(site.arguments, site.statistic.strict, strict=True)
        event = [Inequality(gap, strict) for gap, strict in pairs]
        loss = None
        if site.loss.local and not variables_in(site.arguments).isdisjoint(site.recourse):
            event = without_recourse(event, site)
            loss = indicator(event)
        event = without_sure_members(event, site.sample)
        return replace(_form(site, event, demand_of(site.statistic, site.uses)), loss=loss)


def _form(site: Site, event: Sequence[Inequality], demand: Demand) -> Form:
    if not event:
        return Form(const(1.0))
    if not demand.signs or not 0 <= demand.least <= demand.most <= 1:
        return Form(const(0.5))  # Every probability meets the bounds, or none does.
    if demand.least == 1:
        return _certain(site, event, 1.0)
    by_quantile = demand.is_one_bound and len(event) == 1 and event[0].is_separable
    if by_quantile and site.is_calibrated and (demand.most > 0 or site.outcomes is not None):
        return quantile_form(event[0], demand)
    if (exact := indicator_form(site, event, demand)) is not None:
        return exact
    if demand.most > 0:
        return tangent_form(site, event, demand) or smoothed_form(site, event, demand)
    if len(event) > 1:
        raise UnsupportedModelError(
            f"Probability '{site.statistic.name}' must be zero, so one of its inequalities or "
            "another must fail in every outcome. Say which one, or allow a small probability."
        )
    return _certain(site, [event[0].opposite()], 0.0)


def _certain(site: Site, event: Sequence[Inequality], value: float) -> Form:
    """An event that must always hold is a hard limit."""
    name = site.statistic.name
    rows = [Row(name, None, each.gap, const(0.0), added=True) for each in event]
    return Form(const(value), rows=rows)
