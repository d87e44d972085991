"""The probability of an event, in the most exact form that its use allows."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_sparsegrid.errors import UnsupportedModelError
from pyomo_sparsegrid.expressions.graph import Node, apply, const
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.statements import Row, variables_in
from pyomo_sparsegrid.measures.measure import Form, Measure, Site
from pyomo_sparsegrid.measures.probability.boundary import Boundary
from pyomo_sparsegrid.measures.probability.demand import Demand, Switch, demand_of
from pyomo_sparsegrid.measures.probability.event import Inequality, indicator, without_sure_members
from pyomo_sparsegrid.measures.probability.indicators import copy_form, indicator_form
from pyomo_sparsegrid.measures.probability.projection import without_recourse
from pyomo_sparsegrid.measures.probability.quantile import quantile_form
from pyomo_sparsegrid.measures.probability.recourse import Recourse, System, linear_system, tied_to
from pyomo_sparsegrid.measures.probability.shortfall import in_own_sizes, shortfall_of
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
        event = [member for each in event for member in each.without_abs()]
        demand = demand_of(site.statistic, site.uses)
        if not site.loss.local or variables_in(site.arguments).isdisjoint(site.recourse):
            if len(event) == 1 and len(opposite := event[0].opposite().without_abs()) > 1:
                form = _form(site, opposite, demand.opposite())  # ``|u| >= v`` is no joint event.
                return replace(form, integrand=-form.integrand + 1)
            return _form(site, without_sure_members(event, site.sample), demand)
        system = linear_system(tied_to(event, site.recourse, site.rows))
        projected = without_recourse(system, site.sample) if system else None
        if projected is None:
            return _with_recourse(site, event, system, demand)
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


def _refusal(site: Site, cause: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"Probability '{site.statistic.name}' reads recourse, and {cause}. Give each scenario a "
        "binary variable, and bound its Expectation. Or bound a CVaR, which is on the safe side."
    )


def _with_recourse(
    site: Site, event: Sequence[Inequality], system: System | None, demand: Demand
) -> Form:
    """State an event whose recourse cannot be eliminated. It has a `system` if it is linear."""
    if demand.side <= 0 and not demand.is_idle:
        kind = "too large to eliminate" if system else "not linear"
        raise _wanted_small(site, f"that recourse is {kind}")
    if any(each.strict for each in event):
        raise _refusal(site, "an inequality is strict, which only a little linear recourse allows")
    if system and not variables_in(system.nodes) - set(system.variables):
        solvability = Solvability(system, site.sample)
        if form := _on_a_copy(site, system, event, demand) or _by_rays(site, solvability, demand):
            return replace(form, loss=solvability.loss)
    recourse = in_own_sizes(tied_to(event, site.variables, site.rows), site.sample)
    if any(each.integer for each in recourse.variables):
        cause = "too many outcomes" if system else "constraints that are not linear"
        raise _refusal(site, f"that has integers, with {cause}")
    shortfall = shortfall_of(recourse)
    reached = [Inequality(shortfall)] * len(event)
    form = _on_a_copy(site, recourse, reached, demand) or _by_its_boundary(site, shortfall, demand)
    return replace(form, loss=apply("if", apply("le", shortfall, const(0)), const(1), const(0)))


def _on_a_copy(
    site: Site, recourse: Recourse, reached: Sequence[Inequality], demand: Demand
) -> Form | None:
    """Return an exact form, if the level or the few outcomes allow one.

    `reached` has gaps that some recourse is known to reach.
    """
    if demand.is_idle:
        return Form(const(0.5))
    copy = recourse.copied(site.statistic.name)
    if demand.least == 1:
        form = _certain(site, copy.event, 1.0)
    elif (binary := copy_form(site, copy.event, reached, demand)) is not None:
        form = binary
    else:
        return None
    return replace(
        form, variables=[*form.variables, *copy.variables], rows=[*form.rows, *copy.rows]
    )


def _by_rays(site: Site, solvability: Solvability, demand: Demand) -> Form | None:
    if not solvability.has_rays:
        return None
    return form_on_gaps(site, solvability.rests, demand, solvability)


def _by_its_boundary(site: Site, shortfall: Node, demand: Demand) -> Form:
    if not site.is_calibrated:
        raise _refusal(site, "at this level only SolverFactory('sparsegrid') can state it")
    if not demand.is_one_bound:
        raise _refusal(site, "with such recourse it may only have a number as its lower bound")
    if any(isinstance(each.value, Statistic) for each in shortfall.args):
        raise _refusal(site, "that recourse reads a statistic")
    return Boundary(shortfall, demand.least).form(site, demand)


def _form(site: Site, event: Sequence[Inequality], demand: Demand) -> Form:
    if not event:
        return Form(const(1.0))
    if demand.switch is not None and site.is_calibrated and all(e.is_separable for e in event):
        return _switched(site, event, demand.switch)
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


def _switched(site: Site, event: Sequence[Inequality], switch: Switch) -> Form:
    """Waive the event itself, since a smooth probability has a local optimum at each choice."""
    off, demand = switch
    if demand.side > 0:
        own = list(event)
        waived = [each.waived(off, site.sample, demand.least) for each in own]
    else:  # It is enough that one member fails.
        own = [event[0].opposite()]
        waived = [own[0].waived(off, site.sample, demand.most).opposite(), *event[1:]]
    is_open = any(each.largest_steady is None for each in own)
    return replace(_form(site, waived, demand), has_big_m=is_open)


def _certain(site: Site, event: Sequence[Inequality], value: float) -> Form:
    """An event that must always hold is a hard limit."""
    name = site.statistic.name
    rows = [Row(name, None, each.gap, const(0.0), added=True) for each in event]
    return Form(const(value), rows=rows)
