"""Build a plan's scenarios apart from the model, then attach them in a step that cannot fail."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name

from pyomo_sparsegrid.expansion.blocks import ScenarioBlocks, relations_of
from pyomo_sparsegrid.expansion.lifting import Lifter
from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.expansion.stamping import Stamper
from pyomo_sparsegrid.modeling.graph import Node
from pyomo_sparsegrid.modeling.outline import Outline, is_expanded, statistic_components
from pyomo_sparsegrid.modeling.placeholder import Placeholder
from pyomo_sparsegrid.modeling.scenarios import ScenarioSet
from pyomo_sparsegrid.modeling.scope import Row, Variable, inside
from pyomo_sparsegrid.modeling.sums import WeightedSum, split_expectation
from pyomo_sparsegrid.modeling.template import owned


def expand(outline: Outline, plans: Sequence[Plan], compact: bool) -> list["Expansion"]:
    with PauseGC():
        expansions = [Expansion(plan, compact) for plan in plans]
        for expansion in expansions:
            expansion.attach(outline.model)
    for guard in outline.guards:
        guard.parent_block().del_component(guard)
    return expansions


class Expansion:
    """`block` holds all that is new, and `totals` each integral's weighted sum."""

    def __init__(self, plan: Plan, compact: bool) -> None:
        self.template = template = plan.template
        self.quadrature, self.compact = plan.quadrature, compact
        self.block = pyo.Block(concrete=True)
        self.compactor = template.compactor
        lifter = Lifter(self.block, template.scope.has_units)
        self.stamper = Stamper(plan.quadrature, lifter)
        self.blocks: ScenarioBlocks | None = None
        if self._needs_blocks():
            self.block.scenario = pyo.Block(range(len(plan.quadrature)))
            self.blocks = ScenarioBlocks(template, self.stamper, list(self.block.scenario.values()))
        for i, (helper, _) in enumerate(template.helpers):
            self.block.add_component(f"helper_{i}", helper)
        self._add_variables(
            [variable for variable in template.variables if variable.origin is None]
        )
        relations = self._relations(template.rows)
        self.block.added_constraints = pyo.Constraint(pyo.Any)
        for i, row in enumerate(row for row in template.rows if row.origin is None):
            for k, relation in enumerate(relations[row]):
                if relation is not None:
                    self.block.added_constraints[i, k] = relation
        self.totals = [self._total(integral.integrand) for integral in template.integrals]
        for integral, total in zip(template.integrals, self.totals, strict=True):
            if integral.target is not integral.statistic:
                lifter.define(integral.target, total)
        if self.blocks is not None:
            self.blocks.finish({id(row.origin): each for row, each in relations.items()})

    def _needs_blocks(self) -> bool:
        block, random = self.template.block, self.template.scope.columns
        members = block.component_data_objects((pyo.Var, pyo.Constraint), descend_into=True)
        return bool(self.template.scope.variables) or any(
            id(item) not in random for item in members
        )

    def _add_variables(self, variables: list[Variable]) -> None:
        self.block.added = pyo.Var(pyo.Any, dense=False)
        for i, variable in enumerate(variables):
            copies = [self.block.added[i, k] for k in range(len(self.quadrature))]
            self.stamper.copies[variable] = copies
            for copy in copies:
                copy.set_value(variable.start)
                copy.setlb(variable.lower and variable.lower.value)

    def _relations(self, rows: list[Row]) -> dict[Row, list[Any]]:
        compact = self.compactor.compact if self.compact else lambda node: node
        new = {row: replace(row, body=compact(row.body)) for row in rows}
        bounds = [node for row in rows for node in (row.lower, row.upper) if node is not None]
        bodies = [row.body for row in new.values()]
        columns = dict(zip(bounds, self.stamper.stamp(bounds, names=False), strict=True))
        columns |= zip(bodies, self.stamper.stamp(bodies, lift=self.compact), strict=True)
        relations = {row: relations_of(new[row], columns) for row in rows}
        for row in rows:
            if self.compact and not any(node.varies for node in row.nodes):
                del relations[row][1:]
        return relations

    def _total(self, integrand: Node) -> Any:
        weights = self.quadrature.weights
        total, sums = 0, [WeightedSum(integrand, np.arange(len(weights)), weights)]
        if self.compact:
            total, sums = split_expectation(integrand, self.quadrature, self.compactor)
        terms = []
        for each in sums:
            rows = None if len(each.rows) == len(weights) else each.rows
            (values,) = self.stamper.stamp([each.node], rows, lift=self.compact)
            terms += [
                w * value for w, value in zip(each.weights.tolist(), values, strict=True) if w
            ]
        return sum(terms, total)

    def attach(self, model: Any) -> None:
        template, source = self.template, self.template.block
        copies = self.blocks.copies if self.blocks else {}
        parent = source.parent_block()
        parent.add_component(
            unique_component_name(parent, f"{source.local_name}_expanded"), self.block
        )
        for suffix in model.component_objects(pyo.Suffix, descend_into=True):
            if not inside(suffix, source) and not inside(suffix, self.block):
                for item in [item for item in suffix if id(item) in copies]:
                    value = suffix.pop(item)
                    suffix.update((copy, value) for copy in copies[id(item)])
        scenarios = ScenarioSet(
            source,
            template.parameters,
            template.first_stage,
            self.quadrature,
            ComponentMap(
                (v.origin, each) for v, each in self.stamper.copies.items() if v.origin is not None
            ),
            expansion=self.block,
            blocks=self.block.component("scenario"),
            # One by one, because a Reference from outside would still reach them.
            deactivated=[source, *owned(source, pyo.Constraint), *template.ordered_sets],
        )
        for item in scenarios.deactivated:
            item.deactivate()
        for integral, total in zip(template.integrals, self.totals, strict=True):
            if integral.target is integral.statistic:
                integral.target._set_body(total)
        for component in template.components:
            component._scenario_set = scenarios
            guard, component._references = component._guard, (source, None)
            if guard is not None and guard.parent_block() is not None:
                guard.parent_block().del_component(guard)


def unexpanded_copy(model: Any, memo: dict[Any, Any] | None = None) -> Any:
    """Return a clone of `model` with its expansions undone. It keeps their scenarios' values."""
    clone = model.clone(memo)
    components = [each for each in statistic_components(clone) if is_expanded(each)]
    for scenarios in {id(each._scenario_set): each._scenario_set for each in components}.values():
        scenarios.expansion.parent_block().del_component(scenarios.expansion)
        for item in scenarios.deactivated:
            item.activate()
        for variable, copies in scenarios.variables.items():
            scenarios.variables[variable] = np.array([copy.value for copy in copies], dtype=float)
        scenarios.expansion = scenarios.blocks = None
    for component in components:
        for statistic in component.values():
            statistic._set_body(Placeholder(statistic))
    return clone
