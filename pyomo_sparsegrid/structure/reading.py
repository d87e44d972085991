"""Read a block as the user wrote it."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.constraint import ConstraintData

from pyomo_sparsegrid.components.location_scale import argument_entries
from pyomo_sparsegrid.components.lookup import find_all, inside, owned
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expressions.graph import Node, const
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.reader import leaves
from pyomo_sparsegrid.expressions.statements import Row, Variable
from pyomo_sparsegrid.expressions.walker_guard import Guard
from pyomo_sparsegrid.quadrature.distributions.joint import Joint
from pyomo_sparsegrid.structure.big_ms import refuse_nominal_big_ms
from pyomo_sparsegrid.structure.contents import check_contents
from pyomo_sparsegrid.structure.derived import derived_parameters, set_formulas
from pyomo_sparsegrid.structure.parameters import declare_parameters
from pyomo_sparsegrid.structure.scope import Layout, Scope
from pyomo_sparsegrid.structure.template import Template

logger = logging.getLogger("pyomo_sparsegrid")


def read_template(layout: Layout, hoist: bool) -> Template:
    """With `hoist`, constraints that no scenario changes are left to the first stage."""
    for objective in owned(layout.block, pyo.Objective):
        raise SparseGridError(
            f"Objective '{objective.name}' is inside block '{layout.block.name}', which is one "
            "scenario. Deactivate it, and put an Expectation of its expression in an Objective "
            "outside."
        )
    check_contents(layout.block, also=(pyo.SOSConstraint,))
    joints = {}
    for stage in layout.stages():
        joints[stage] = declare_parameters(stage)
        stage.first_stage = _first_stage(stage)
    _check_stages(layout)
    model = layout.block.model()
    formulas = derived_parameters(model, [p for stage in layout.stages() for p in stage.parameters])
    set_formulas(formulas)
    for stage in layout.stages():
        stage.derived = ComponentMap(formulas)
    refuse_nominal_big_ms(layout)
    template = _read_stage(Scope(layout), joints, hoist)
    for each in template.stages():
        _warn_of_unused(each)
    return template


def _check_stages(layout: Layout) -> None:
    random = Counter(id(each) for stage in layout.stages() for each in stage.parameters)
    for stage in layout.stages():
        for each in (each for each in stage.parameters if random[id(each)] > 1):
            raise SparseGridError(f"'{each.name}' is random in two stages. Declare it in one.")
        shapes = (each for c in stage.components for each in argument_entries(c.distribution, True))
        for item in (item for each in shapes for item in leaves(each)):
            if id(item) in random:
                raise SparseGridError(
                    f"A shape in the distribution of block '{stage.block.name}' depends on "
                    f"'{item.name}', which is random. Only loc and scale may."
                )


def _read_stage(scope: Scope, joints: Mapping[Layout, Joint | None], hoist: bool) -> Template:
    layout = scope.layout

    def own(ctype: type) -> list[ComponentBase]:
        return owned(layout.block, ctype, [each.block for each in layout.later])

    rows: list[Row] = []
    common = []
    for constraint in (each for each in own(pyo.Constraint) if not isinstance(each, Guard)):
        read = read_rows(scope, constraint)
        same = hoist and not any(node.varies for row in read for node in row.nodes)
        if same and not any(isinstance(item, Statistic) for item in leaves(constraint.expr)):
            common.append(constraint)
        else:
            rows += read
    ordered_sets = own(pyo.SOSConstraint)
    # Reading an expression is how the scope learns of the variables and parameters in it.
    for item in (each for ordered_set in ordered_sets for each in ordered_set.get_variables()):
        scope.read(item)
    for statistic in (each for component in layout.components for each in component.values()):
        scope.read(statistic.integrand)
    later = []
    for each in layout.later:
        for variable in each.first_stage:
            scope.read(variable)
        later.append(_read_stage(Scope(each, scope), joints, hoist=False))
    variables = list(scope.variables.values())
    rows += [row for variable in variables for row in _steered_bounds(scope, variable)]
    _require_values(scope)
    return Template(scope, joints[layout], variables, rows, later, common, ordered_sets)


def _require_values(scope: Scope) -> None:
    for item in [*scope.shared, *(v.origin for v in scope.variables.values() if v.fixed)]:
        fixed = not isinstance(item, Statistic) and item.is_fixed()
        if fixed and item(exception=False) is None:
            raise SparseGridError(
                f"'{item.name}' has no distribution and no value. Give it a value or, if it is a "
                f"random parameter of block '{scope.block.name}', name it in the distribution."
            )


def _steered_bounds(scope: Scope, variable: Variable) -> Iterator[Row]:
    """Take the bounds that depend on a decision off `variable`, and yield them as constraints."""
    for side, sign in (("lower", 1), ("upper", -1)):
        if scope.is_steered(bound := getattr(variable, side)):
            body = (variable.node - bound) * sign
            yield Row(f"{side} bound of {variable.name}", const(0.0), body, None)
            setattr(variable, side, None)


def _warn_of_unused(template: Template) -> None:
    stages = list(template.stages())
    bounds = [bound for t in stages for v in t.variables for bound in (v.lower, v.upper) if bound]
    losses = [t.loss(statistic) for t in stages for statistic in t.statistics]
    reads = Node("sum", [*(root for t in stages for root in t.roots), *losses, *bounds]).reads
    owners = {id(each.parent_component()): each.parent_component() for each in template.parameters}
    for parameter in (p for i, p in enumerate(template.scope.parameters) if reads >> i & 1):
        owners.pop(id(parameter.parent_component()), None)
    for component in owners.values():
        logger.warning(
            "'%s' is random, but no active constraint or statistic uses it. (A Param without "
            "initial values has no members for .values() to list: loop over its index set.)",
            component.name,
        )


def read_rows(scope: Scope, constraint: ConstraintData) -> list[Row]:
    """Return one row, or two for a range whose ends depend on decisions."""
    lower, body, upper = constraint.to_bounded_expression()
    low = scope.read_bound(lower)
    high = low if constraint.equality or lower is upper else scope.read_bound(upper)
    if low and high and low.op == high.op == "const" and low.value == high.value:
        high = low
    name = constraint.name
    node = scope.read(body)
    zero = const(0.0)
    if not (scope.is_steered(low) or scope.is_steered(high)):
        return [Row(name, low, node, high, constraint)]
    rows = [Row(name, zero, node - low, zero if low is high else None)] if low else []
    rows += [Row(name, None, node - high, zero)] if high and high is not low else []
    return [replace(rows[0], origin=constraint), *rows[1:]]


def _first_stage(layout: Layout) -> list[ComponentBase]:
    block = layout.block
    found = {}
    random = set(map(id, layout.parameters))
    for component in layout.components:
        for item in (each for name in component._first_stage for each in find_all(block, name)):
            for member in item.values() if item.is_indexed() else [item]:
                if member.ctype is not pyo.Var or id(member) in random:
                    raise SparseGridError(
                        f"first_stage of '{component.name}' lists '{member.name}', which is not a "
                        "decision variable. List only Vars that are not random."
                    )
                if inside(member, block):
                    found[id(member)] = member
    return list(found.values())
