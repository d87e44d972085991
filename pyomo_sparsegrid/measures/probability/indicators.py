"""State a probability on finitely many outcomes exactly, with binaries in each scenario.

An inequality ``h(x) + r <= 0``, where no decision changes r, has to hold at least as often as the
whole event does. So ``h(x) + q <= 0`` at the quantile q of r, and a scenario that is given up needs
no more room than ``r - q`` (after Luedtke, Ahmed and Nemhauser, 2010). Any other inequality gets a
big M, which grows if a solution comes near it.
"""

import math
from collections.abc import Sequence

import numpy as np

from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic
from pyomo_sparsegrid.expressions.graph import const, total
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.statements import Row, Variable
from pyomo_sparsegrid.expressions.values import scenario_arrays
from pyomo_sparsegrid.measures.measure import Calibration, Check, Form, Helper, Site
from pyomo_sparsegrid.measures.probability.demand import Demand
from pyomo_sparsegrid.measures.probability.event import BIG_M, HOLDS, Inequality, first_stage_helper
from pyomo_sparsegrid.measures.probability.levels import rounding
from pyomo_sparsegrid.measures.probability.quantile import FIRST_ROOM
from pyomo_sparsegrid.measures.probability.smoothed import FEWEST_SMOOTHED
from pyomo_sparsegrid.quadrature.arrays import Array, weighted_quantile
from pyomo_sparsegrid.quadrature.result import Quadrature

_MOST_OUTCOMES = 2048  # Each gets a binary variable.
_MOST_PRESOLVED = 50_000  # The same where few outcomes can fail, since HiGHS fixes the others.
_MOST_COPIES = 128  # Of the recourse. Their big Ms are weak, so HiGHS must branch on most.
# Pairs of an inequality and a scenario that may break it, where the room is ``r - q``.
_MOST_CHOICES = 400
# Sets of outcomes that a search may have to try giving up: HiGHS's, or ours over Ipopt.
_MOST_LINEAR_SETS = 20_000
_MOST_NONLINEAR_SETS = 100


class _BigM(Calibration):
    """Each inequality has a `reach`, by which it may be off, and a `room`, if it is strict.

    Without a `demand`, a solution's own share of scenarios is not checked.
    """

    def __init__(self, event: Sequence[Inequality], demand: Demand | None) -> None:
        self.gaps = [each.gap for each in event]
        self._event = event
        self._demand = demand
        self.reaches = [first_stage_helper(1.0, fixed=True) for _ in event]
        self.sizes = [first_stage_helper(1.0, fixed=True) for _ in event]
        self.room = first_stage_helper(FIRST_ROOM, fixed=True)

    def start(self, point: Point, table: Array, nodes: Quadrature) -> Point:
        sizes = np.nan_to_num(abs(table), posinf=0).max(axis=0)
        sizes = np.where(sizes > 0, sizes, 1)
        point = point.moved(zip((each.item for each in self.sizes), sizes, strict=True))
        return point.moved((each.item, BIG_M) for each in self.reaches)

    def corrected(self, point: Point, check: Check) -> Point | None:
        table = check.solved / [point.of(each.item) for each in self.sizes]
        reaches = np.array([point.of(each.item) for each in self.reaches])
        if (near := abs(table).max(axis=0) > reaches / 8).any():
            wider = np.where(near, BIG_M * reaches, reaches)
            return point.moved(zip((each.item for each in self.reaches), wider, strict=True))
        if self._demand is None:
            return None
        # A solver's tolerance can let an integer sit on the wrong side of an outcome.
        limits = np.array([-HOLDS if each.strict else HOLDS for each in self._event])
        share = float(check.solved_weights @ (table <= limits).all(axis=1))
        if (
            self._demand.least <= share + rounding(share)
            and share - rounding(share) <= self._demand.most
        ):
            return None
        return point.moved([(self.room.item, 30 * point.of(self.room.item))])


def indicator_form(site: Site, event: Sequence[Inequality], demand: Demand) -> Form | None:
    """Return None if the outcomes are not finite, or are too many to search."""
    nodes = site.outcomes
    if nodes is None or nodes.weights.min() < 0 or len(nodes) > _MOST_PRESOLVED:
        return None
    few = len(nodes) < FEWEST_SMOOTHED
    if not (few or site.welcomes_binaries):
        return None
    linear = site.is_linear_with([each.gap for each in event])
    if demand.is_one_bound and demand.side > 0:
        form, choices = _by_quantiles(site, event, nodes, demand.least)
        if form is not None and (few or (linear and choices <= _MOST_CHOICES)):
            return form
    limit = _MOST_LINEAR_SETS if linear else _MOST_NONLINEAR_SETS
    if few or (len(nodes) <= _MOST_OUTCOMES and _sets_to_try(event, nodes, demand) <= limit):
        return _by_big_m(site, event, demand, _BigM(event, demand)) if site.is_calibrated else None
    return None


def copy_form(
    site: Site, event: Sequence[Inequality], original: Sequence[Inequality], demand: Demand
) -> Form | None:
    """State an `event` on a copy of the recourse. Return None if there are too many outcomes.

    The copy can always do as the `original` does, so that shows whether a big M is large enough.
    """
    nodes = site.outcomes
    if nodes is None or nodes.weights.min() < 0:
        return None
    linear = site.is_linear_with([each.gap for each in original])
    if len(nodes) > (_MOST_COPIES if linear else FEWEST_SMOOTHED - 1):
        return None
    return _by_big_m(site, event, demand, _BigM(original, None)) if site.is_calibrated else None


def _binary(name: str) -> Variable:
    return Variable(name, const(0.0), const(1.0), start=1.0, integer=True)


def _by_quantiles(
    site: Site, event: Sequence[Inequality], nodes: Quadrature, level: float
) -> tuple[Form | None, int]:
    """Also count the pairs of an inequality and an outcome that lies beyond its quantile."""
    name = site.statistic.name
    holds = _binary(f"{name}.holds")
    rows = []
    choices = 0
    for each in event:
        if each.strict or not each.is_separable:
            return None, 0
        (values,) = scenario_arrays([each.varying], nodes)
        if not np.isfinite(values).all():
            return None, 0
        quantile = weighted_quantile(values, nodes.weights, level - rounding(level))
        body = each.steady + quantile + (each.varying - quantile) * holds.node
        size = float(abs(values).max()) or 1.0
        rows.append(Row(name, None, body * (1 / size), const(0.0), added=True))
        choices += int((values > quantile).sum())
    return Form(holds.node, variables=[holds], rows=rows), choices


def _sets_to_try(event: Sequence[Inequality], nodes: Quadrature, demand: Demand) -> int:
    """With d decisions and k outcomes given up, about k + d over d sets are locally optimal."""
    share = 1 - demand.least if demand.side > 0 else demand.most
    share = share if demand.is_one_bound else 0.5
    given_up = int(np.searchsorted(np.cumsum(np.sort(nodes.weights)), share + rounding(share)))
    decisions = len(Symbolic([], [], [each.gap for each in event]).decided)
    return math.comb(given_up + decisions, decisions)


def _by_big_m(site: Site, event: Sequence[Inequality], demand: Demand, big: _BigM) -> Form:
    """The event counts only if all its members hold, and is left out only if one fails."""
    name = site.statistic.name
    holds = _binary(f"{name}.holds")
    rows: list[Row] = []
    failures: list[Variable] = []

    def require(each: Inequality, switch: Variable, size: Helper, reach: Helper) -> None:
        body = each.gap / size.node + reach.node * (switch.node - 1) + big.room.node * each.strict
        rows.append(Row(name, None, body, const(0.0), added=True))

    for each, size, reach in zip(event, big.sizes, big.reaches, strict=True):
        if -1 in demand.signs:
            require(each, holds, size, reach)
        if 1 in demand.signs:
            failures.append(_binary(f"{name}.fails"))
            require(each.opposite(), failures[-1], size, reach)
    if failures:
        cover = total(each.node for each in [holds, *failures])
        rows.append(Row(name, const(1.0), cover, None, added=True))
    return Form(
        holds.node,
        [*big.sizes, *big.reaches, big.room],
        variables=[holds, *failures],
        rows=rows,
        calibration=big,
    )
