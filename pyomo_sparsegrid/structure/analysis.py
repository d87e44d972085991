"""Read a model into its `Structure`, and refuse what is unsound in it."""

from collections.abc import Collection, Iterator, Mapping

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase

from pyomo_sparsegrid.components.dae_integrals import refresh_integrals
from pyomo_sparsegrid.components.lookup import enclosing, inside, is_active
from pyomo_sparsegrid.components.statistic import (
    StatisticComponent,
    is_expanded,
    statistic_components,
)
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.reader import leaves
from pyomo_sparsegrid.expressions.walker_guard import Guard
from pyomo_sparsegrid.structure.forms import with_forms
from pyomo_sparsegrid.structure.reading import read_template
from pyomo_sparsegrid.structure.scope import Layout
from pyomo_sparsegrid.structure.staged import MAX_STAGES, too_deep
from pyomo_sparsegrid.structure.structure import ANY_SOLVER, Purpose, Structure


def read_structure(model: BlockData, purpose: Purpose = ANY_SOLVER) -> Structure:
    if not model.is_constructed():
        raise SparseGridError(f"Model '{model.name}' is abstract. Call create_instance() first.")
    for each in model.component_objects(pyo.Expression, descend_into=False):
        if isinstance(each, Statistic) and not isinstance(each, StatisticComponent):
            raise each.refusal()
    refresh_integrals(model)
    components = statistic_components(model)
    by_block: dict[int, list[StatisticComponent]] = {}
    for component in components:
        by_block.setdefault(id(component.block), []).append(component)
    _require_depth(by_block)
    outer = {key: _outer_block(model, group, by_block) for key, group in by_block.items()}
    done = {key: group for key, group in by_block.items() if any(map(is_expanded, group))}
    for late in (each for group in done.values() for each in group if not is_expanded(each)):
        raise SparseGridError(
            f"'{late.name}' was declared after block '{late.block.name}' was expanded. Declare it "
            "before the expansion, or read values with scenario_values()."
        )
    skipped = {*by_block, *(id(group[0]._scenario_set.expansion) for group in done.values())}

    def outside(ctype: type) -> Iterator[ComponentBase]:
        for item in model.component_data_objects(ctype, active=True):
            if not any(id(block) in skipped for block in enclosing(item)):
                yield item

    constraints = list(outside(pyo.Constraint))
    guards = [each for each in constraints if isinstance(each, Guard)]
    constraints = [each for each in constraints if not isinstance(each, Guard)]
    objectives = list(outside(pyo.Objective))
    live = [g for key, g in by_block.items() if key not in done and is_active(g[0].block)]

    def layouts(block: BlockData) -> list[Layout]:
        own = (group for group in live if outer[id(group[0].block)] is block)
        return [Layout(group[0].block, group, layouts(group[0].block)) for group in own]

    templates = [read_template(each, purpose.hoist) for each in layouts(None)]
    constraints += [each for template in templates for each in template.common]
    read = {id(each._guard) for group in live for each in group}
    unread = [each for each in guards if id(each) not in read]
    structure = Structure(model, templates, constraints, objectives, unread, purpose)
    _check_uses(
        structure,
        [group[0]._scenario_set.layout for group in done.values()],
        list(outside(pyo.SOSConstraint)),
    )
    _check_minima(structure)
    return with_forms(structure)


def _require_depth(by_block: Mapping[int, list[StatisticComponent]]) -> None:
    for group in by_block.values() if len(by_block) > MAX_STAGES else ():
        depth = 1 + sum(id(each) in by_block for each in enclosing(group[0].block))
        if depth > MAX_STAGES:
            raise too_deep(f"more than {MAX_STAGES} random stages")


def _outer_block(
    model: BlockData, group: list[StatisticComponent], blocks: Collection[int]
) -> BlockData:
    """Return the block of the stage before that of the statistics `group`, or None."""
    block = group[0].block
    if not inside(block, model):
        raise SparseGridError(
            f"The block of '{group[0].name}' is not part of '{model.name}'. Add it to the model "
            "or, if it is a whole deterministic model, use two_stage(model, distribution, "
            "first_stage)."
        )

    def around(item: ComponentBase) -> ComponentBase:
        return next((each for each in enclosing(item) if id(each) in blocks), None)

    for component in (each for each in group if around(each) is not around(block)):
        other = next(each for each in (around(component), around(block)) if each is not None)
        raise SparseGridError(
            f"'{component.name}', or its block, is nested in block '{other.name}', and the two are "
            "not in the same stage. Declare a statistic beside its block. For a later stage, put "
            "both inside the block of the stage before."
        )
    return around(block)


def _check_uses(
    structure: Structure, expanded: list[Layout], ordered_sets: list[ComponentBase]
) -> None:
    """Refuse a scenario's own variable or parameter anywhere but in its block and statistics."""
    owners = {
        id(each.block): each for each in [*(t.scope.layout for t in structure.stages), *expanded]
    }
    random = {id(p) for each in owners.values() for p in [*each.parameters, *each.derived]}
    later = {id(c) for each in owners.values() for inner in each.later for c in inner.components}
    second = (each for each in owners.values() if id(each.components[0]) not in later)
    common = {id(v) for each in second for v in each.first_stage}
    known = {id(c) for template in structure.templates for c in template.components}
    seen: set[int] = set()

    def check(expression: Expression, user: str) -> None:
        for item in leaves(expression, seen):
            if isinstance(item, Statistic):
                if id(item.parent_component()) in later:
                    raise SparseGridError(
                        f"{user} looks ahead: it uses '{item.name}', which has one value per "
                        "scenario of the stage before. Use it inside that stage's statistic."
                    )
                if not item.expanded and id(item.parent_component()) not in known:
                    raise SparseGridError(
                        f"{user} uses '{item.name}', whose block is deactivated or not in the "
                        "model. Activate the block, or stop using the statistic."
                    )
                continue
            block = next((each for each in enclosing(item) if id(each) in owners), None)
            local = item.is_variable_type() and id(item) not in common
            if block is None and id(item) in random:
                raise SparseGridError(
                    f"{user} uses '{item.name}', which is computed from a random parameter. Use it "
                    "inside that parameter's block, or an Expectation over it."
                )
            if block is not None and (local or id(item) in random):
                raise SparseGridError(
                    f"{user} uses '{item.name}', which has one value per scenario of block "
                    f"'{block.name}'. Use it inside that block or an Expectation over it; if it is "
                    "one decision for all scenarios, list it in first_stage."
                )
            if item.is_variable_type():
                for bound in (item.lower, item.upper):
                    check(bound, f"A bound of '{item.name}'")

    for each in [*structure.constraints, *structure.objectives]:
        check(each.expr, f"'{each.name}'")
    for each in ordered_sets:
        for variable in each.get_variables():
            check(variable, f"'{each.name}'")
    for template in structure.templates:
        for item in template.scope.shared:
            check(item, f"Block '{template.block.name}', or a statistic over it,")


def _check_minima(structure: Structure) -> None:
    """A measure that is stated as a minimum holds only where the solver wants it small."""
    statistics = (each for template in structure.stages for each in template.statistics)
    for statistic in (each for each in statistics if each.measure.is_minimum):
        label = statistic.parent_component().label
        for use in (use for use in structure.uses(statistic) if -1 in use.signs):
            raise SparseGridError(
                f"'{use.user.name}' uses {label} '{statistic.name}' in a way that may reward a "
                f"larger value. A {label} can only be minimised, or bounded from above outside its "
                f"block. For the lower tail of a profit, take the {label} of the loss, -profit."
            )
