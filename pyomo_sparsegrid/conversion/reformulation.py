"""Copy a model with its kinks replaced: exactly where it is convex in them, or else smoothly."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.var import VarData

from pyomo_sparsegrid.conversion.kinks import Kink, kinks_of
from pyomo_sparsegrid.expansion.options import ScenarioOptions, given_quadrature
from pyomo_sparsegrid.expressions.deep_copies import Memo, clone_of
from pyomo_sparsegrid.expressions.named import set_body
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.reader import has_units, leaves
from pyomo_sparsegrid.expressions.walker_guard import Guard
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.catalogue import spread_points
from pyomo_sparsegrid.scaling.parts import parts_of
from pyomo_sparsegrid.scaling.restatement import Restatement, Unit
from pyomo_sparsegrid.scaling.terms import Rewriter, terms_of
from pyomo_sparsegrid.structure.analysis import read_structure
from pyomo_sparsegrid.structure.structure import Structure
from pyomo_sparsegrid.structure.template import Template

# The smoothing's width, as a share of the arguments' size. It moves a value by half of that, at
# most.
SMOOTHING = 1e-5
_OUTCOMES = 32


def has_kinks(structure: Structure) -> bool:
    """Whether a branch depends on a variable, the steps that a probability counts aside."""
    return any(part.symbolic.branches_on_a_variable for part in parts_of(structure))


def without_kinks(
    structure: Structure, options: ScenarioOptions, smooth: bool
) -> Restatement | None:
    """Return None if there is nothing to replace. Only with `smooth` is every kink replaced."""
    twins: Memo = {id(c._scenario_set): None for t in structure.stages for c in t.components}
    twins.pop(id(None), None)
    clone = clone_of(structure.model, twins)
    own = read_structure(clone)
    nodes = {template: _some_outcomes(template, options) for template in own.stages}
    kinks = [each for each in kinks_of(own, nodes) if smooth or each.is_convex]
    if not kinks:
        return None
    ordinary = Point().moved(
        pair
        for template in own.stages
        for pair in zip(template.parameters, abs(nodes[template]).mean(axis=0), strict=True)
    )
    constraints = list(clone.component_data_objects(pyo.Constraint, active=True))
    rewrite = Rewriter()
    for kink in kinks:
        arguments = [rewrite(each) for each in kink.arguments]
        new = (
            _bound(own, kink, arguments) if kink.is_convex else _smoothed(kink, arguments, ordinary)
        )
        rewrite.known[id(kink.expression)] = kink.expression, new
    for each in [*constraints, *own.objectives]:
        if not isinstance(each, Guard) and (new := rewrite(each.expr)) is not each.expr:
            set_body(each, new)
    for statistic in (s for template in own.stages for s in template.statistics if s.measure.power):
        statistic.set_value(rewrite(statistic.integrand))
    return Restatement(structure.model, clone, Unit(), twins, {})


def _some_outcomes(template: Template, options: ScenarioOptions) -> Array:
    """A parameter whose distribution moves with the model could be anything."""
    if options.quadrature is not None:
        return np.asarray(given_quadrature(template, options).nodes)
    table = (
        np.ones((2, len(template.parameters)))
        if template.joint is None
        else spread_points(template.joint)
    )
    table = np.resize(table, (max(_OUTCOMES, len(table)), table.shape[1]))
    table[:, list(template.scope.layout.moves)] = np.resize([-1.0, 1.0], len(table))[:, None]
    return table


def _bound(structure: Structure, kink: Kink, arguments: Sequence[Expression]) -> VarData:
    """Return a new variable beyond each argument. It belongs to the last stage that they read."""
    items = [item for each in kink.arguments for item in leaves(each)]
    block = structure.model
    for template in structure.stages:
        layout = template.scope.layout
        later = (
            c.block
            for item in items
            if isinstance(item, Statistic)
            for c in [item.parent_component()]
        )
        local = (item for item in items if not isinstance(item, Statistic))
        random = set(map(id, [*layout.parameters, *layout.derived]))
        early = {id(v) for each in layout.later for v in each.first_stage}
        if any(id(e) in random or id(e) in early or _is_own(template, e) for e in local) or any(
            each is inner.block for each in later for inner in layout.later
        ):
            block = template.block
    holder = pyo.Block()
    block.add_component(unique_component_name(block, "kink"), holder)
    holder.value = pyo.Var(
        units=pyo.units.get_units(kink.expression) if has_units(kink.expression) else None
    )
    holder.beyond = pyo.Constraint(
        range(len(arguments)), rule=lambda b, i: kink.side * (b.value - arguments[i]) >= 0
    )
    start = (
        Point().evaluate(kink.expression)
        if all(e.is_variable_type() or e(exception=False) is not None for e in items)
        else 0.0
    )
    holder.value.set_value(start if math.isfinite(start) else 0.0)
    return holder.value


def _is_own(template: Template, item: ComponentBase) -> bool:
    return id(item) in template.scope.variables and not item.fixed


def _smoothed(kink: Kink, arguments: Sequence[Expression], ordinary: Point) -> Expression:
    terms = (term for each in kink.arguments for term in terms_of(each))
    size = np.nanmax([0.0, *(abs(factor * ordinary.evaluate(term)) for factor, term in terms)])
    width = SMOOTHING * (size or 1.0)

    def larger(a: Expression, b: Expression) -> Expression:
        return (a + b + kink.side * pyo.sqrt((a - b) ** 2 + width**2)) / 2

    return reduce(larger, arguments)
