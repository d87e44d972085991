"""Build a plan's scenarios apart from the model, then attach them in a step that cannot fail."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_sparsegrid.components.lookup import inside, owned
from pyomo_sparsegrid.components.statistic import is_expanded, statistic_components
from pyomo_sparsegrid.expansion.blocks import ScenarioBlocks
from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.expressions.deep_copies import Memo, clone_of
from pyomo_sparsegrid.expressions.graph import Node
from pyomo_sparsegrid.expressions.lifting import Lifter
from pyomo_sparsegrid.expressions.placeholder import Placeholder
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.stamping import Stamper, relations_of
from pyomo_sparsegrid.expressions.statements import Row, Variable
from pyomo_sparsegrid.expressions.sums import WeightedSum, split_expectation
from pyomo_sparsegrid.expressions.walker_guard import Guard
from pyomo_sparsegrid.structure.scenarios import Branch, ScenarioSet
from pyomo_sparsegrid.structure.staged import Staged
from pyomo_sparsegrid.structure.structure import Structure
from pyomo_sparsegrid.structure.template import Integral


def expand(structure: Structure, plans: Sequence[Plan], compact: bool) -> list["Expansion"]:
    with PauseGC():
        expansions = [Expansion(plan, compact) for plan in plans]
        for expansion in expansions:
            expansion.attach(structure.model)
    for guard in structure.guards:
        guard.parent_block().del_component(guard)
    return expansions


class Expansion(Staged):
    """One stage, and those after it. `block` holds all that is new.

    `totals` has each integral's weighted sum: in a later stage, one for each node of `outer`.
    """

    def __init__(self, plan: Plan, compact: bool, outer: "Expansion | None" = None) -> None:
        self.plan = plan
        self.template = plan.template
        self.quadrature = plan.quadrature
        self.compact = compact
        self.block = pyo.Block(concrete=True)
        template = plan.template
        self.compactor = template.compactor
        lifter = Lifter(self.block, any(each.scope.has_units for each in template.stages()))
        self.stamper = Stamper(plan.quadrature, lifter)
        self.blocks: ScenarioBlocks | None = None
        earlier = {} if outer is None else self._inherit(outer)
        if outer is not None or plan.later or self._needs_blocks():
            self.block.scenario = pyo.Block(range(len(plan.quadrature)))
            self.blocks = ScenarioBlocks(
                template, self.stamper, list(self.block.scenario.values()), earlier
            )
            for each in (each for each in template.awaited if each.origin is not None):
                self.stamper.copies[each] = self.blocks.copies[id(each.origin)]
        for i, (helper, _) in enumerate(template.helpers if outer is None else ()):
            self.block.add_component(f"helper_{i}", helper.item)
        self._add_variables(
            [v for v in [*template.variables, *template.awaited] if v.origin is None]
        )
        self.later = [Expansion(each, compact, self) for each in plan.later]
        for i, later in enumerate(self.later):
            self.block.add_component(f"later_{i}", later.block)
        relations = self._relations(template.rows)
        self.block.added_constraints = pyo.Constraint(pyo.Any)
        for i, row in enumerate(row for row in template.rows if row.origin is None):
            for k, relation in enumerate(relations[row]):
                if relation is not None:
                    self.block.added_constraints[i, k] = relation
        self.totals = [self._define(integral, outer) for integral in template.integrals]
        if self.blocks is not None:
            self.blocks.finish({id(row.origin): each for row, each in relations.items()})

    def _inherit(self, outer: "Expansion") -> dict[int, list[ComponentBase]]:
        """Give each node the copies of the node before it."""
        assert outer.blocks is not None
        count = len(self.plan.branches)
        known = dict[int, list[Any]]()

        def repeated(copies: list[ComponentBase]) -> list[ComponentBase]:
            if id(copies) not in known:
                known[id(copies)] = [copy for copy in copies for _ in range(count)]
            return known[id(copies)]

        self.stamper.copies |= {v: repeated(each) for v, each in outer.stamper.copies.items()}
        return {key: repeated(each) for key, each in outer.blocks.copies.items()}

    def _define(self, integral: Integral, outer: "Expansion | None") -> Expression:
        lifter = self.stamper.lifter
        rule = self.plan.branches
        if outer is None:
            total = self._total(integral.integrand)
            if integral.target is not integral.statistic:
                lifter.define(integral.target, total)
            return total
        node = self.compactor.compact(integral.integrand) if self.compact else integral.integrand
        (values,) = self.stamper.stamp([node], lift=self.compact)
        weights = rule.weights.tolist()
        for k, target in enumerate(outer.stamper.copies[integral.target]):
            own = values[k * len(rule) : (k + 1) * len(rule)]
            total = sum(w * value for w, value in zip(weights, own, strict=True) if w)
            if target.is_variable_type():
                lifter.define(target, total)
            else:
                target.set_value(total)
        return None

    def _needs_blocks(self) -> bool:
        block = self.template.block
        random = self.template.scope.columns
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
                copy.setub(variable.upper and variable.upper.value)
                if variable.integer:
                    copy.domain = pyo.Integers

    def _relations(self, rows: Sequence[Row]) -> dict[Row, list[RelationalExpression]]:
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

    def _total(self, integrand: Node) -> Expression:
        weights = self.quadrature.weights
        total = 0
        sums = [WeightedSum(integrand, np.arange(len(weights)), weights)]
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

    def attach(self, model: BlockData) -> None:
        template = self.template
        source = self.template.block
        copies = {
            key: own
            for each in reversed(list(self.stages()))
            if each.blocks
            for key, own in each.blocks.copies.items()
        }
        parent = source.parent_block()
        parent.add_component(
            unique_component_name(parent, f"{source.local_name}_expanded"), self.block
        )
        for suffix in model.component_objects(pyo.Suffix, descend_into=True):
            if not inside(suffix, source) and not inside(suffix, self.block):
                for item in [item for item in suffix if id(item) in copies]:
                    value = suffix.pop(item)
                    suffix.update((copy, value) for copy in copies[id(item)])
        scenarios = self._scenario_set()
        # One by one, because a Reference from outside would still reach them.
        rows = [each for each in owned(source, pyo.Constraint) if not isinstance(each, Guard)]
        scenarios.deactivated = [source, *rows, *owned(source, pyo.SOSConstraint)]
        for item in scenarios.deactivated:
            item.deactivate()
        scenarios.attach()
        for integral, total in zip(template.integrals, self.totals, strict=True):
            if integral.target is integral.statistic:
                integral.target._set_body(total)
        for component in (c for each in template.stages() for c in each.components):
            guard = component._guard
            component._references = (component.block, None)
            if guard is not None and guard.parent_block() is not None:
                guard.parent_block().del_component(guard)

    def _scenario_set(self) -> ScenarioSet:
        template = self.template
        own = ((v.origin, self.stamper.copies[v]) for v in template.scope.variables.values())
        later = [each._scenario_set() for each in self.later]
        for whole in later:
            assert self.blocks is not None
            for component in whole.layout.components:
                for k, copy in enumerate(self.blocks.copies[id(component)]):
                    copy.scenarios = Branch(whole, k)
        return ScenarioSet(
            template.scope.layout,
            self.quadrature,
            self.plan.branches,
            ComponentMap(own),
            later,
            expansion=self.block,
            own_losses=template.own_losses,
            blocks=self.block.component("scenario"),
        )


def unexpanded_copy(model: BlockData, memo: Memo | None = None) -> BlockData:
    """Return a clone of `model` with its expansions undone. It keeps their scenarios' values."""
    clone = clone_of(model, memo)
    components = [each for each in statistic_components(clone) if is_expanded(each)]
    for scenarios in {id(each._scenario_set): each._scenario_set for each in components}.values():
        if scenarios.outer is None:
            scenarios.expansion.parent_block().del_component(scenarios.expansion)
        for item in scenarios.deactivated:
            item.activate()
        for variable, copies in scenarios.variables.items():
            scenarios.variables[variable] = np.array([copy.value for copy in copies], dtype=float)
        scenarios.expansion = None
        scenarios.blocks = None
    for component in components:
        for statistic in component.values():
            statistic._set_body(Placeholder(statistic))
    return clone
