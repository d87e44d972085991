"""Restate a model in units in which its variables, constraints and statistics are near one.

Solvers' tolerances are absolute, and so are many of ours. They all mean the same on any model once
it has passed through here. The restated model is a clone with the original's names.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.range import NumericRange

from pyomo_sparsegrid.components.location_scale import with_arguments
from pyomo_sparsegrid.components.statistic import StatisticData
from pyomo_sparsegrid.expressions.deep_copies import Memo, clone_of
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.scaling.cusps import LEAST_AT_A_CUSP, cusps_of
from pyomo_sparsegrid.scaling.parts import Part, random_parameters
from pyomo_sparsegrid.scaling.scales import Scales
from pyomo_sparsegrid.scaling.terms import (
    Rewriter,
    is_constant,
    reach_of,
    split_dominant,
    terms_of,
)
from pyomo_sparsegrid.structure.structure import Structure

# Sizes in this range cost a solver at most two of its ten digits, so such a model is solved as it
# is. Tolerances are relative above one, which is why the range reaches further up.
_MODERATE = 2.0**-7, 2.0**14
# A solver resolves a large objective better than a small one, and an optimum is often far below
# the terms that the size was judged by.
_OBJECTIVE_SIZE = 2.0**6
# A limit that is this many times its row or variable is taken to mean "none". A binary that is
# whole to 1e-9 then lets through 1e-4 of the row.
FAR = 2.0**17
# A start that is this many times its variable's size was written without regard to the units.
_ABSURD_START = 2.0**20


@dataclass(frozen=True)
class Unit:
    """A quantity is ``offset + size * restated``. A restated value below `least` means zero."""

    size: float = 1.0
    offset: float = 0.0
    least: float = 0.0

    def original(self, restated: Any) -> ComponentBase:
        return self.offset + self.size * restated

    def restated(self, original: Any) -> Any:
        return (original - self.offset) / self.size


@dataclass(frozen=True)
class Restatement:
    """`model` restates `source`. `twins` and `units` go by the ids of the source's components.

    It is `relaxed` if a far limit was dropped or, where it is also `shortened`, brought nearer.
    `rewrite` turns an expression in the twins' original units into one in their new ones.
    """

    source: Any
    model: BlockData
    objective: Unit
    twins: Mapping[int, ComponentBase]
    units: Mapping[int, Unit]
    relaxed: bool = False
    shortened: bool = False
    rewrite: Callable[[Expression], Expression] = lambda expression: expression

    @cached_property
    def originals(self) -> dict[int, ComponentBase]:
        """The source's variables and constraints, by the ids of their twins."""
        items = self.source.component_data_objects((pyo.Var, pyo.Constraint)) if self.twins else ()
        return {id(self.twin(each)): each for each in items}

    def twin(self, item: ComponentBase) -> ComponentBase:
        return self.twins.get(id(item), item)

    def unit(self, item: ComponentBase) -> Unit:
        return self.units.get(id(item), Unit())


def as_written(model: BlockData) -> Restatement:
    return Restatement(model, model, Unit(), {}, {})


def is_well_scaled(structure: Structure, scales: Scales) -> bool:
    """Whether restating the model would gain nothing."""
    low, high = _MODERATE
    if structure.has_calibrations:  # They search, by steps that must suit the variables.
        high = 1 / low
    if not all(low <= size <= high for size in scales.sizes.values()):
        return False
    if any(limit > FAR * scales.sizes.get(key, 1.0) for key, limit in scales.limits.items()):
        return False
    random = set(map(id, random_parameters(structure)))
    costs = [(each, each.expr) for each in structure.objectives]
    costs += [(s, s.integrand) for t in structure.stages for s in t.statistics if _shifts(s)]
    return not any(split_dominant(expr, scales.of(owner), random)[0] for owner, expr in costs)


def restated(
    structure: Structure,
    parts: Sequence[Part],
    scales: Scales,
    far_limits: bool,
    starts: Mapping[int, float],
    round_cusps: bool = False,
) -> Restatement:
    """Return a clone in the units `scales`. Without `far_limits`, those are taken to mean none.

    `starts` has new initial values, by the ids of the variables.
    """
    with PauseGC():
        return _Restater(structure, parts, scales, far_limits).run(starts, round_cusps)


def _scaled_domain(domain: Any, size: float) -> Any:
    """Only a continuous variable has another size than one, and a bound of zero needs no change."""
    ends = domain.bounds()
    if size == 1 or not any(ends):
        return domain
    lower, upper = (None if each is None else each / size for each in ends)
    return pyo.RangeSet(ranges=(NumericRange(lower, upper, 0),))


class _Restater:
    def __init__(
        self, structure: Structure, parts: Sequence[Part], scales: Scales, far_limits: bool
    ) -> None:
        self._structure = structure
        self._parts = parts
        self._scales = scales
        self._far = math.inf if far_limits else FAR
        self._statistics = [each for t in structure.stages for each in t.statistics]
        # The scenarios of an earlier solve are large, and of no use to the clone.
        self._twins: Memo = {
            id(c._scenario_set): None for t in structure.stages for c in t.components
        }
        self._twins.pop(id(None), None)
        self._model = clone_of(structure.model, self._twins)
        self._random = {id(self._twins[id(each)]) for each in random_parameters(structure)}
        self._units: dict[int, Unit] = {}
        self._rewrite = Rewriter()
        self._relaxed = False
        self._shortened = False

    def run(self, starts: Mapping[int, float], round_cusps: bool) -> Restatement:
        own = self._structure, self._parts, self._scales, self._structure.first_stage()
        cusps = cusps_of(*own, lambda item: self._twins[id(item)]) if round_cusps else []
        rounded = [(each.power, each.rounded()) for each in cusps]
        unknowns = {id(each): each for part in self._parts for each in part.unknowns}
        for item in unknowns.values():
            if not isinstance(item, Statistic):
                self._restate_variable(item, starts.get(id(item), item.value))
        at_cusps = {id(each) for cusp in cusps for each in cusp.variables}
        for key in (key for key in unknowns if id(self._twins[key]) in at_cusps):
            self._units[key] = replace(self._units[key], least=LEAST_AT_A_CUSP)
        # A later stage's statistic is a term of the integrand before it, so it comes first.
        integrands = [(each, self._declare(each)) for each in reversed(self._statistics)]
        for power, smooth in reversed(rounded):  # An inner one comes first.
            self._rewrite.known[id(power)] = power, self._rewrite(smooth)
        for statistic, integrand in integrands:
            self._twins[id(statistic)]._restate(
                self._rewrite, integrand, self._units[id(statistic)].size
            )
        for component in (c for t in self._structure.stages for c in t.components):
            declared = self._twins[id(component)]._declared
            declared.distribution = with_arguments(declared.distribution, self._rewrite)
        rows = (row.origin for part in self._parts for row in part.symbolic.rows)
        for constraint in {id(each): each for each in rows if each is not None}.values():
            self._restate_constraint(constraint)
        units = [self._restate_objective(each) for each in self._structure.objectives]
        objective = units[0] if units else Unit()
        models = (self._structure.model, self._model)
        changes = (self._relaxed, self._shortened)
        return Restatement(*models, objective, self._twins, self._units, *changes, self._rewrite)

    def _restate_variable(self, item: ComponentBase, start: float | None) -> None:
        twin = self._twins[id(item)]
        size = self._scales.of(item)
        self._units[id(item)] = Unit(size)
        # With a domain's bounds, these would be maxima, which Pyomo's units cannot convert.
        domain = twin.domain
        twin.domain = pyo.Reals
        twin.lower = self._bound(twin.lower, -1, size)
        twin.upper = self._bound(twin.upper, 1, size)
        twin.domain = _scaled_domain(domain, size)
        if start is not None:
            absurd = (
                abs(start) > _ABSURD_START * size and twin.is_continuous() and self._scales.sizes
            )
            twin.set_value(
                math.copysign(1, start) if absurd else start / size, skip_validation=True
            )
        if size != 1:
            self._rewrite.known[id(twin)] = twin, size * twin

    def _bound(self, bound: Expression, side: int, size: float) -> Expression:
        if bound is None:
            return None
        if is_constant(bound, self._random) and side * pyo.value(bound) > self._far * size:
            self._relaxed = True
            return None
        return bound * (1 / size)

    def _declare(self, statistic: StatisticData) -> Expression:
        """Give a statistic its unit. Return its integrand, less any constant that went there."""
        twin = self._twins[id(statistic)]
        size = self._scales.of(statistic)
        offset = 0.0
        rest = twin.integrand
        if _shifts(statistic):
            offset, rest = split_dominant(rest, size, self._random)
        self._units[id(statistic)] = Unit(size, offset)
        self._rewrite.known[id(twin)] = twin, _with_units(offset, twin) + size * twin
        return rest

    def _restate_constraint(self, constraint: ConstraintData) -> None:
        twin = self._twins[id(constraint)]
        size = self._scales.of(constraint)
        self._units[id(constraint)] = Unit(size)
        lower, body, upper = twin.to_bounded_expression()
        body = self._rewrite(body)
        if twin.equality:
            twin.set_value((body * (1 / size), lower * (1 / size)))
            return
        if self._scales.limits.get(id(constraint), 0.0) > self._far * size:
            lower, body, upper = self._with_nearer_limits(constraint, lower, body, upper)
        if lower is None and upper is None:
            twin.deactivate()
            return
        ends = [None if each is None else each * (1 / size) for each in (lower, upper)]
        twin.set_value((ends[0], body * (1 / size), ends[1]))

    def _with_nearer_limits(
        self, constraint: ConstraintData, lower: Expression, body: Expression, upper: Expression
    ) -> tuple[Expression, Expression, Expression]:
        """Shrink each big M. A far constant alone is no limit at all."""
        far = self._far * self._scales.of(constraint)
        terms = list(terms_of(body))
        reach = [reach_of(term, self._random) * abs(factor) for factor, term in terms]
        switched = [
            r > far and not is_constant(t, self._random)
            for r, (_, t) in zip(reach, terms, strict=True)
        ]
        if not any(switched):
            constant = sum(
                f * pyo.value(t) for r, (f, t) in zip(reach, terms, strict=True) if r > far
            )
            size = self._scales.of(constraint)
            ends = [None if each is None else each - constant for each in (lower, upper)]
            lower = None if self._bound(ends[0], -1, size) is None else lower
            upper = None if self._bound(ends[1], 1, size) is None else upper
            return lower, body, upper
        # One factor for all that is far keeps M - M * y at zero where y is one.
        shrink = far / min(r for r, own in zip(reach, switched, strict=True) if own)
        self._relaxed = True
        self._shortened = True
        body = sum(
            f * (shrink if r > far else 1) * t for r, (f, t) in zip(reach, terms, strict=True)
        )
        ends = [
            each * shrink if each is not None and reach_of(each, self._random) > far else each
            for each in (lower, upper)
        ]
        return ends[0], body, ends[1]

    def _restate_objective(self, objective: ObjectiveData) -> Unit:
        twin = self._twins[id(objective)]
        size = self._scales.of(objective)
        offset, rest = split_dominant(self._rewrite(twin.expr), size, self._random)
        size /= _OBJECTIVE_SIZE if self._scales.sizes else 1
        twin.expr = rest * (1 / size)
        return Unit(size, offset)


def _shifts(statistic: StatisticData) -> bool:
    """Whether a constant in the integrand adds just itself to the statistic."""
    return bool(statistic.measure.power == 1)


def _with_units(number: float, statistic: StatisticData) -> Expression:
    units = statistic.get_units() if number else None
    return number if units is None else number * units
