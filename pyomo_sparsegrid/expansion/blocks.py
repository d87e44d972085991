"""Give each scenario a block with the template's names."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo import dae
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.var import VarData
from pyomo.core.expr import NPV_MaxExpression, NPV_MinExpression
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.network import Port

from pyomo_sparsegrid.components.lookup import is_active, members_of
from pyomo_sparsegrid.components.statistic import StatisticComponent
from pyomo_sparsegrid.expansion.node_statistics import IndexedNodeStatistic, NodeStatistic
from pyomo_sparsegrid.expressions.graph import Node
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.stamping import Stamper, stamp_row
from pyomo_sparsegrid.expressions.values import interior_start, scenario_arrays
from pyomo_sparsegrid.expressions.walker_guard import Guard
from pyomo_sparsegrid.structure.reading import read_rows
from pyomo_sparsegrid.structure.template import Template


class ScenarioBlocks:
    """Builds the scenarios' components one template component at a time.

    `copies` maps the id of a template component, or member, to its copy in each scenario. What has
    no copies is shared: scenarios hold it as a plain attribute under the same name.
    """

    def __init__(
        self,
        template: Template,
        stamper: Stamper,
        blocks: list[BlockData],
        earlier: Mapping[int, list[ComponentBase]],
    ) -> None:
        self.template = template
        self.scope = template.scope
        self.stamper = stamper
        self.count = len(blocks)
        self.copies: dict[int, list[ComponentBase]] = {**earlier, id(template.block): blocks}
        self._stages = {id(each.block): each.scope.layout for each in template.later}
        self._moved: list[ComponentBase] = []
        self._variables: list[VarData] = []
        self._expressions: list[Expression] = []
        self._later: list[tuple[Any, list[Any]]] = []
        self._mirror(template.block, blocks)
        for item in self._variables:
            self.scope.read(item)
        for variable in self.scope.variables.values():
            stamper.copies[variable] = self.copies[id(variable.origin)]
        self._set_bounds()

    def _mirror(self, source: ComponentBase, blocks: list[BlockData]) -> None:
        for component in source.component_objects(descend_into=False):
            members = list(members_of(component).values())
            if isinstance(component, Guard):
                continue
            if isinstance(component, StatisticComponent):
                kind = IndexedNodeStatistic if component.is_indexed() else NodeStatistic
                self._add(component, blocks, kind)
                for copy in self.copies[id(component)]:
                    copy.source = (component,)
            elif id(component) in self._stages:
                self._mirror_early(component, blocks)
            elif component.ctype is pyo.Suffix or component.is_reference():
                self._later.append((component, blocks))
            elif members and isinstance(members[0], BlockData):
                self._add(component, blocks, pyo.Block)
                for member in members:
                    mirror = self._mirror_early if id(member) in self._stages else self._mirror
                    mirror(member, self.copies[id(member)])
                    if not member.active:
                        for copy in self.copies[id(member)]:
                            copy.deactivate()
            elif component.ctype is pyo.Var:
                self._mirror_variable(component, blocks)
            elif component.ctype is pyo.Param and any(id(m) in self.scope.columns for m in members):
                self._mirror_parameter(component, blocks)
            elif component.ctype in (pyo.Expression, dae.Integral):
                self._add(component, blocks, pyo.Expression)
                self._expressions += members
                self.stamper.names.update({id(m): self.copies[id(m)] for m in members})
            elif component.ctype in (pyo.Constraint, pyo.SOSConstraint, Port):
                self._later.append((component, blocks))
            else:
                _share(component.local_name, component, blocks)

    def _mirror_early(self, later: Any, blocks: list[BlockData]) -> None:
        """A later stage has its own blocks. Only the variables in its first_stage belong here."""
        for item in self._stages[id(later)].first_stage:
            if self.scope.is_local(item):
                name = f"_{item.getname(fully_qualified=True, relative_to=self.template.block)}"
                copies = [pyo.Var(units=item.get_units()) for _ in blocks]
                self.copies[id(item)] = copies
                for block, copy in zip(blocks, copies, strict=True):
                    block.add_component(name, copy)
                self._set_up(item)

    def _add(
        self,
        component: ComponentBase,
        blocks: list[BlockData],
        make: Callable[..., Any],
        keys: Any = None,
    ) -> None:
        """Add one component per block. With `keys` it holds those members alone."""
        name = component.local_name
        index = _index(component)
        if keys is not None and len(keys) < len(component):
            self._later.append((component, blocks))  # A Reference joins them to the shared ones.
            name = f"_{name}_own"
        copies = [make(*index) for _ in blocks]
        self.copies[id(component)] = copies
        for block, copy in zip(blocks, copies, strict=True):
            block.add_component(name, copy)
        for key in (component if keys is None else keys) if index else ():
            if copies[0].ctype is pyo.Expression:
                self.copies[id(component[key])] = [copy.add(key, 0) for copy in copies]
            else:
                self.copies[id(component[key])] = [copy[key] for copy in copies]

    def _values(self, item: ComponentBase) -> list[float]:
        node = Node("random", value=self.scope.columns[id(item)])
        return list(scenario_arrays([node], self.stamper.quadrature)[0].tolist())

    def _mirror_variable(self, component: ComponentBase, blocks: list[BlockData]) -> None:
        keys = [key for key, item in component.items() if id(item) not in self.scope.first_stage]
        if not keys:
            self._later.append((component, blocks))
            return
        options = {
            "units": component.get_units(),
            **({"dense": False} if _index(component) else {}),
        }
        self._add(component, blocks, lambda *index: pyo.Var(*index, **options), keys)
        for item in (component[key] for key in keys):
            self._set_up(item)

    def _moves(self, item: ComponentBase) -> bool:
        column = self.scope.columns.get(id(item))
        return column is not None and self.scope.number(column).op != "random"

    def _set_up(self, item: ComponentBase) -> None:
        if self._moves(item):
            self._moved.append(item)
            return
        values = self._values(item) if id(item) in self.scope.columns else [item.value] * self.count
        domain = item.domain
        fixed = item.fixed
        for copy, value in zip(self.copies[id(item)], values, strict=True):
            if value is not None:
                copy.set_value(value, skip_validation=True)
            copy.fixed = fixed
            if domain is not pyo.Reals:
                copy.domain = domain
        self._variables.append(item)

    def _mirror_parameter(self, component: ComponentBase, blocks: list[BlockData]) -> None:
        """Record the random values. Expressions hold the numbers themselves, not these Params."""
        keys = [
            key for key, item in members_of(component).items() if id(item) in self.scope.columns
        ]
        if any(self._moves(component[key]) for key in keys):
            self._add(component, blocks, pyo.Expression, keys)
            self._moved += [component[key] for key in keys]
            return
        rows = zip(*(self._values(component[key]) for key in keys), strict=True)
        options = {"mutable": True, "units": component.get_units(), "within": pyo.Reals}

        def make(*index: Any) -> Any:
            return pyo.Param(*index, initialize=dict(zip(keys, next(rows), strict=True)), **options)

        self._add(component, blocks, make, keys)

    def _set_bounds(self) -> None:
        implied = self.template.primal.free if self.template.primal else []
        for variable in implied:
            starts = interior_start(variable, self.stamper.quadrature).tolist()
            for copy, start in zip(self.stamper.copies[variable], starts, strict=True):
                copy.domain = pyo.Reals
                copy.value = start
        skipped = {id(variable.origin) for variable in implied}
        for item in (each for each in self._variables if id(each) not in skipped):
            for side in ("lower", "upper"):
                bound = self.scope.read_bound(_own_bound(item, side))
                if bound is None or self.scope.is_steered(bound):
                    continue
                if bound.op == "const" and bound.value == item.domain.bounds()[side == "upper"]:
                    continue
                for copy, value in zip(
                    self.copies[id(item)], self.stamper.stamp([bound], names=False)[0], strict=True
                ):
                    setattr(copy, side, value)

    def finish(self, relations: dict[int, list[RelationalExpression]]) -> None:
        """Add what refers to the variables. `relations` has the active constraints', by id."""
        for item in self._moved:  # Its copies follow the model. Rows hold the expression itself.
            (values,) = self.stamper.stamp([self.scope.read(item)])
            for copy, value in zip(self.copies[id(item)], values, strict=True):
                if item.is_variable_type():
                    self.stamper.lifter.define(copy, value)
                else:
                    copy.set_value(value)
        for item in self._expressions:
            if id(item) not in self.stamper.named and item.expr is not None:
                (bodies,) = self.stamper.stamp([self.scope.read(item.expr)])
                self.stamper.named.add(id(item))
                for copy, body in zip(self.copies[id(item)], bodies, strict=True):
                    copy.set_value(body)
        for component, blocks in self._later:
            if component.is_reference():
                continue
            if component.ctype is pyo.Constraint:
                self._add_constraint(component, blocks, relations)
            elif component.ctype is pyo.SOSConstraint:
                self._add_ordered_sets(component, blocks)
        for component, blocks in self._later:
            if component.ctype is pyo.Suffix:
                self._add_suffix(component, blocks)
            elif component.is_reference() or component.ctype in (pyo.Var, pyo.Param):
                self._add_reference(component, blocks)
            elif component.ctype is Port:
                self._add_port(component, blocks)

    def _add_constraint(
        self,
        component: ComponentBase,
        blocks: list[BlockData],
        active: dict[int, list[RelationalExpression]],
    ) -> None:
        columns = {}
        for key, item in component.items():
            if id(item) in active:
                columns[key] = active[id(item)]
            else:
                columns[key] = stamp_row(read_rows(self.scope, item)[0], self.stamper)
        name = component.local_name
        index = _index(component)
        needed = max(map(len, columns.values()), default=0)
        copies = []
        for k, block in enumerate(blocks[: max(needed, 1)]):
            copies.append(pyo.Constraint(*index))
            block.add_component(name, copies[-1])
            for key, column in columns.items():
                if k < len(column) and column[k] is not None:
                    copies[-1][key] = column[k]
        _share(name, copies[0], blocks[len(copies) :])
        self.copies[id(component)] = copies
        for key, item in component.items():
            self.copies[id(item)] = [copy[key] for copy in copies if key in copy]
            if not item.active or (id(item) not in active and is_active(item)):  # Or implied.
                for copy in self.copies[id(item)]:
                    copy.deactivate()

    def _add_ordered_sets(self, component: ComponentBase, blocks: list[BlockData]) -> None:
        active = {key: item for key, item in component.items() if item.active}
        for k, block in enumerate(blocks if active else ()):

            def rule(_: Any, *key: Any, k: int = k) -> Any:
                item = active.get(key[0] if len(key) == 1 else key or None)
                if item is None:
                    return pyo.SOSConstraint.Skip
                variables, weights = zip(*item.get_items(), strict=True)
                return [self._in(k, variable) for variable in variables], list(weights)

            level = next(iter(active.values())).level
            block.add_component(
                component.local_name, pyo.SOSConstraint(*_index(component), rule=rule, sos=level)
            )

    def _in(self, k: int, item: ComponentBase) -> ComponentBase:
        copies = self.copies.get(id(item))
        return copies[min(k, len(copies) - 1)] if copies else item

    def _add_reference(self, component: ComponentBase, blocks: list[BlockData]) -> None:
        if not any(id(item) in self.copies for item in component.values()):
            _share(component.local_name, component, blocks)
            return
        for k, block in enumerate(blocks):
            if component.is_indexed():
                block.add_component(component.local_name, self._reference_in(k, component))
            else:
                _share(component.local_name, self._in(k, component), [block])

    def _reference_in(self, k: int, component: ComponentBase) -> ComponentBase:
        targets = {key: self._in(k, item) for key, item in component.items()}
        return pyo.Reference(targets[None] if list(targets) == [None] else targets)

    def _add_port(self, component: ComponentBase, blocks: list[BlockData]) -> None:
        """Flowsheets' results are read through ports, so these must not lead to the template."""
        self._add(component, blocks, Port)
        for port in component.values():
            for name, member in port.vars.items():
                if isinstance(member, ComponentBase) and member.is_indexed():
                    own = [self._reference_in(k, member) for k in range(self.count)]
                elif member is None or isinstance(member, ComponentBase):
                    own = [self._in(k, member) for k in range(self.count)]
                else:
                    (own,) = self.stamper.stamp([self.scope.read(member)])
                for copy, each in zip(self.copies[id(port)], own, strict=True):
                    copy.add(each, name)

    def _add_suffix(self, component: ComponentBase, blocks: list[BlockData]) -> None:
        for k, block in enumerate(blocks):
            suffix = pyo.Suffix(direction=component.direction, datatype=component.datatype)
            block.add_component(component.local_name, suffix)
            for item, value in component.items():
                if k == 0 or item is None or id(item) in self.copies:
                    suffix[self._in(k, item)] = value
            if not component.active:
                suffix.deactivate()


def _index(component: ComponentBase) -> tuple[Hashable, ...]:
    return (component.index_set(),) if component.is_indexed() else ()


def _share(name: str, component: ComponentBase, blocks: list[BlockData]) -> None:
    for block in blocks:
        vars(block)[name] = component  # Plain assignment would take it from its owner.


def _own_bound(variable: VarData, side: str) -> Expression:
    """Leave out the domain's bound, which the copy has too. Units cannot convert their maximum."""
    bound = getattr(variable, side)
    has_both = variable.domain.bounds()[side == "upper"] is not None
    is_joined = has_both and isinstance(bound, NPV_MaxExpression | NPV_MinExpression)
    return bound.args[0] if is_joined else bound
