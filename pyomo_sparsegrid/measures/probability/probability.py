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
from pyomo_sparsegrid.measures.probability.indicators import copy_form, indicator_form
from pyomo_sparsegrid.measures.probability.projection import without_recourse
from pyomo_sparsegrid.measures.probability.quantile import quantile_form
from pyomo_sparsegrid.measures.probability.recourse import System, read_system, refusal
from pyomo_sparsegrid.measures.probability.smoothed import smoothed_form
from pyomo_sparsegrid.measures.probability.solvability import Solvability
from pyomo_sparsegrid.measures.probability.tangents import form_on_gaps, tangent_form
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
        demand = demand_of(site.statistic, site.uses)
        if not site.loss.local or variables_in(site.arguments).isdisjoint(site.recourse):
            return _form(site, without_sure_members(event, site.sample), demand)
        system = read_system(event, site)
        if (projected := without_recourse(system, site.sample)) is None:
            solvability = Solvability(system, site.sample)
            return replace(_with_recourse(site, system, solvability, demand), loss=solvability.loss)
        event = without_sure_members(projected, site.sample)
        if not event and demand.most < 1:
            raise _wanted_small(site, "some recourse always satisfies it")
        return replace(_form(site, event, demand), loss=indicator(projected))


def _wanted_small(site: Site, cause: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"Probability '{site.statistic.name}' reads recourse and must be small, but {cause}. It is "
        "the probability that some recourse satisfies the inequalities. State what should hold, "
        "such as shortage <= 0, and bound its probability from below."
    )


def _with_recourse(site: Site, system: System, solvability: Solvability, demand: Demand) -> Form:
    """State an event whose recourse cannot be eliminated."""
    if demand.is_idle:
        return Form(const(0.5))
    if demand.side <= 0:
        raise _wanted_small(site, "that recourse is too large to eliminate")
    if any(each.strict for each in system.event):
        raise refusal(site, "an inequality is strict, which it may be only with little recourse")
    event, variables, rows = system.copied(site.statistic.name)
    form = None
    if demand.least == 1:
        form = _certain(site, event, 1.0)
    elif site.outcomes is not None:
        form = copy_form(site, event, system.event, demand)
    if form is not None:
        return replace(form, variables=[*form.variables, *variables], rows=[*form.rows, *rows])
    if not solvability.has_rays:
        raise refusal(site, "that has integers or random coefficients, on too many outcomes")
    if (form := form_on_gaps(site, solvability.rests, demand, solvability)) is None:
        raise refusal(
            site,
            "that is too large to eliminate. It then takes SolverFactory('sparsegrid'), a lower "
            "bound of at least 0.5, and constraints that are linear in the first stage",
        )
    return form


def _form(site: Site, event: Sequence[Inequality], demand: Demand) -> Form:
    if not event:
        return Form(const(1.0))
    if demand.is_idle:
        return Form(const(0.5))
    if demand.least == 1:
        return _certain(site, event, 1.0)
    by_quantile = demand.is_one_bound and len(event) == 1 and event[0].is_separable
    if by_quantile and site.is_calibrated and (demand.most > 0 or site.outcomes is not None):
        return replace(quantile_form(event[0], demand), is_first_stage=bool(site.recourse))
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
