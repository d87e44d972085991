"""Copy a model for analysis: unexpanded, in units of moderate size, and with scenarios loaded."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_sparsegrid.components.statistic import scenario_set
from pyomo_sparsegrid.direct.original_units import price_units
from pyomo_sparsegrid.errors import SparseGridError, listed
from pyomo_sparsegrid.expansion.expander import unexpanded_copy
from pyomo_sparsegrid.expansion.planner import ordinary_nodes
from pyomo_sparsegrid.expressions.deep_copies import Memo, deep_recursion
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.methods.options import SolveOptions
from pyomo_sparsegrid.scaling.parts import parts_of
from pyomo_sparsegrid.scaling.restatement import (
    Restatement,
    Unit,
    as_written,
    is_well_scaled,
    restated,
)
from pyomo_sparsegrid.scaling.scales import NOISE, Seen, find_scales
from pyomo_sparsegrid.structure.analysis import read_structure
from pyomo_sparsegrid.structure.scenarios import ScenarioSet
from pyomo_sparsegrid.structure.structure import Structure
from pyomo_sparsegrid.structure.template import Template


@dataclass(frozen=True)
class WorkingCopy:
    """`units` has each second-stage statistic's. Unless it is `solved`, its first stage is fixed.

    `translate` turns a component or an expression of the user's into the copy's, of equal value.
    """

    structure: Structure
    objective: Unit
    units: Sequence[Unit]
    solved: bool
    translate: Callable[[Expression], Expression]


def working_copy(model: BlockData, options: SolveOptions, any_plan: bool) -> WorkingCopy:
    """With `any_plan`, a first stage that no solve of this model gave will do."""
    if not hasattr(model, "component_objects"):
        raise SparseGridError(f"Expected a solved Pyomo model, not {type(model).__name__}.")
    memo: Memo = {}
    purpose = replace(options.purpose, hoist=False, takes_binaries=False)
    structure = read_structure(unexpanded_copy(model, memo), purpose)
    if not structure.templates or len(structure.objectives) != 1:
        raise SparseGridError(f"'{model.name}' needs a statistic, and one active objective.")
    solved = not any_plan or all(_holds_its_solution(each) for each in structure.templates)
    sets = [scenario_set(each.components[0]) for each in structure.templates] if solved else []
    if not solved:
        _fix_plan(structure)
        structure = read_structure(structure.model, purpose)
    restatement = _restated(structure, options, sets)
    units = [restatement.unit(s) for template in structure.templates for s in template.statistics]
    if restatement.model is not structure.model:
        own = read_structure(restatement.model, purpose)
        for template, twin, scenarios in zip(
            structure.templates, own.templates, sets, strict=False
        ):
            _in_new_units(scenarios, template, twin, restatement).attach()
        structure = own

    def translate(item: Expression) -> Expression:
        with deep_recursion():
            item = deepcopy(item, memo)
            if not restatement.twins:
                return item
            item = deepcopy(item, restatement.twins)  # type: ignore[arg-type]
        return restatement.rewrite(item) if hasattr(item, "is_expression_type") else item

    return WorkingCopy(structure, restatement.objective, units, solved, translate)


def _holds_its_solution(template: Template) -> bool:
    scenarios = template.components[0]._scenario_set
    if scenarios is None or any(item.value != value for item, value in scenarios.plan):
        return False
    return all(np.isfinite(values).all() for values in scenarios.variables.values())


def _fix_plan(structure: Structure) -> None:
    variables = structure.first_stage()
    if missing := [f"'{each.name}'" for each in variables if each.value is None]:
        raise SparseGridError(
            f"'{structure.model.name}' has no solution loaded, and {listed(missing)} has no value. "
            "Solve it first, with SolverFactory('sparsegrid'), or give the first stage values."
        )
    if variables and all(map(_is_as_declared, variables)):
        raise SparseGridError(
            f"'{structure.model.name}' is not solved, and its first stage has only its initial "
            "values. Solve it with SolverFactory('sparsegrid') or, if they are the plan, fix them."
        )
    for each in variables:
        each.fix()


def _is_as_declared(variable: VarData) -> bool:
    """Pyomo keeps no record of an assignment, and has no public way to a Var's initialiser."""
    initialiser = variable.parent_component()._rule_init
    if initialiser is None or not initialiser.constant():  # A rule may do more than give a value.
        return False
    return bool(variable.value == initialiser(None, None))


def _restated(
    structure: Structure, options: SolveOptions, sets: Sequence[ScenarioSet]
) -> Restatement:
    parts = parts_of(structure)
    stages = [each for top in sets for each in top.stages()]
    nodes = ordinary_nodes(structure, options, [each.rule for each in stages])
    scales = find_scales(parts, nodes, structure.linear, Seen())
    if is_well_scaled(structure, scales):
        return as_written(structure.model)
    sizes = [(v, abs(v.value or 0.0)) for v in structure.first_stage()]
    sizes += [
        (v, np.mean(np.abs(values))) for each in stages for v, values in each.variables.items()
    ]
    seen = Seen(sizes={id(v): size for v, size in sizes if size > NOISE * scales.of(v)})
    return restated(structure, parts, find_scales(parts, nodes, structure.linear, seen), False, {})


def _in_new_units(
    scenarios: ScenarioSet, template: Template, twin: Template, restatement: Restatement
) -> ScenarioSet:
    pairs = scenarios.variables.items()
    variables = ComponentMap(
        (restatement.twin(v), restatement.unit(v).restated(own)) for v, own in pairs
    )
    stages = zip(scenarios.later, template.later, twin.later, strict=True)
    later = [_in_new_units(*each, restatement) for each in stages]
    prices = scenarios.prices
    units = price_units(template, restatement)
    if prices is not None:
        prices = np.divide(prices, units).tolist() if len(prices) == len(units) else None
    reported = ComponentMap((restatement.twin(s), pair) for s, pair in scenarios.reported.items())
    rules = scenarios.quadrature, scenarios.rule
    return ScenarioSet(
        twin.scope.layout,
        *rules,
        variables,
        later,
        prices=prices,
        reported=reported,
        own_losses=twin.own_losses,
    )
