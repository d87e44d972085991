"""One scenario of a block, read once: its variables, constraints and integrands."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pyomo.environ as pyo

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.modeling.contents import check_contents
from pyomo_sparsegrid.modeling.graph import KINKS, Node, const, ordered
from pyomo_sparsegrid.modeling.hidden import Guard
from pyomo_sparsegrid.modeling.linear_forms import Compactor
from pyomo_sparsegrid.modeling.moving import argument_entries
from pyomo_sparsegrid.modeling.parameters import declare_parameters
from pyomo_sparsegrid.modeling.placeholder import Statistic
from pyomo_sparsegrid.modeling.reader import leaves
from pyomo_sparsegrid.modeling.scope import (
    Layout,
    Row,
    Scope,
    Variable,
    enclosing,
    find_all,
    inside,
)
from pyomo_sparsegrid.modeling.staged import Staged
from pyomo_sparsegrid.modeling.statistics import CVaR, Probability, Variance
from pyomo_sparsegrid.modeling.symbolic import Symbolic
from pyomo_sparsegrid.quadrature.distributions.joint import Joint

logger = logging.getLogger("pyomo_sparsegrid")


@dataclass(frozen=True, eq=False)
class Integral:
    """`target`, a statistic or a helper variable, is the expectation of `integrand`.

    In a later stage it is a `Variable` of the stage before.
    """

    target: Any
    integrand: Node
    statistic: Any


@dataclass(eq=False)
class Template(Staged):
    """`helpers` are first-stage variables that we add: a variance's mean, a CVaR's threshold.

    With optimality conditions, `primal` is the template without them, and the variables' bounds
    are implied. `multipliers` then has each one's row or bounded variable, and its side: 1 for
    lower, -1 for upper, 0 for an equality.

    `later` are the stages inside the block, and `awaited` the targets of their integrals. `common`
    are constraints that no scenario changes, if they are left to the first stage.
    """

    scope: Scope
    joint: Joint | None
    later: list["Template"] = field(default_factory=list)
    awaited: list[Variable] = field(default_factory=list)
    thresholds: list[Variable] = field(default_factory=list)  # Of a later stage's CVaRs.
    common: list[Any] = field(default_factory=list)
    chances: list[Any] = field(default_factory=list)
    variables: list[Variable] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    integrals: list[Integral] = field(default_factory=list)
    helpers: list[tuple[Any, Any]] = field(default_factory=list)
    excesses: dict[Variable, Node] = field(default_factory=dict)  # Each is max(node, 0).
    ordered_sets: list[Any] = field(default_factory=list)
    primal: "Template | None" = None
    multipliers: dict[Variable, tuple[Row | Variable, int]] = field(default_factory=dict)
    compactor: Compactor = field(default_factory=Compactor)  # So that each part is compacted once.

    @property
    def block(self) -> Any:
        return self.scope.block

    @property
    def components(self) -> list[Any]:
        return self.scope.layout.components

    @property
    def parameters(self) -> list[Any]:
        return self.scope.layout.parameters

    @cached_property
    def symbolic(self) -> Symbolic:
        return Symbolic(self.variables, self.rows, [each.integrand for each in self.integrals])

    @cached_property
    def stated(self) -> "Template":
        """The template with only the variables and constraints that the user wrote."""
        variables = [each for each in self.variables if each.origin is not None]
        rows = [row for row in self.rows if not row.added]
        same = (len(variables), len(rows)) == (len(self.variables), len(self.rows))
        return (
            self
            if same
            else replace(self, variables=variables, rows=rows, integrals=[], excesses={})
        )

    @cached_property
    def with_losses(self) -> "Template":
        """The template with no excesses, where a `CVaR`'s integrand is its loss."""
        if not self.excesses:
            return self
        integrals = list(self.integrals)
        for i in self.tail_levels:
            loss = self.scope.read(integrals[i].statistic.integrand)
            integrals[i] = replace(integrals[i], integrand=loss)
        return replace(self.stated, integrals=integrals)

    @property
    def tail_levels(self) -> dict[int, float]:
        """Each `CVaR`'s level, by its place among the integrals."""
        kinds = (each.statistic.parent_component() for each in self.integrals)
        return {i: kind.alpha for i, kind in enumerate(kinds) if isinstance(kind, CVaR)}

    @property
    def roots(self) -> list[Node]:
        bodies = [node for row in self.rows for node in row.nodes]
        return bodies + [integral.integrand for integral in self.integrals]

    @property
    def statistics(self) -> list[Any]:
        return [each for component in self.components for each in component.values()]

    @property
    def free(self) -> list[Variable]:
        return [variable for variable in self.variables if not variable.fixed]

    @property
    def tail(self) -> float | None:
        """The smallest tail probability of a CVaR, or of a Probability, over this block."""
        tails = [1 - c.alpha for c in self.components if isinstance(c, CVaR)]
        tails += [0.125 for c in self.components if isinstance(c, Probability)]
        return min([*tails, *(each.tail for each in self.chances)], default=None)

    @cached_property
    def kinked(self) -> bool:
        """Whether the expressions themselves are not smooth in the random parameters."""
        if self.tail is not None or (self.joint is not None and self.joint.jumps):
            return True
        switches = [node for node in ordered(self.roots) if node.op in KINKS]
        return any((node.args[0] if node.op == "if" else node).varies for node in switches)

    @property
    def nested(self) -> list[Any]:
        """The statistics that a scenario's own expressions use."""
        return [item for item in self.scope.shared if isinstance(item, Statistic)]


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
    layout, template = scope.layout, Template(scope, joints[scope.layout])

    def own(ctype: type) -> list[Any]:
        return owned(layout.block, ctype, [each.block for each in layout.later])

    for constraint in (each for each in own(pyo.Constraint) if not isinstance(each, Guard)):
        rows = read_rows(scope, constraint)
        same = hoist and not any(node.varies for row in rows for node in row.nodes)
        if same and not any(isinstance(item, Statistic) for item in leaves(constraint.expr)):
            template.common.append(constraint)
        else:
            template.rows += rows
    template.ordered_sets = own(pyo.SOSConstraint)
    for ordered_set in template.ordered_sets:
        for variable in ordered_set.get_variables():
            scope.read(variable)
    for statistic in template.statistics:
        _add_statistic(template, statistic)
    for later in layout.later:
        for variable in later.first_stage:
            scope.read(variable)
        template.later.append(_read_stage(Scope(later, scope), joints, hoist=False))
        template.awaited += [each.target for each in template.later[-1].integrals]
        template.awaited += template.later[-1].thresholds
    template.variables += scope.variables.values()
    for variable in template.variables:
        _move_steered_bounds(template, variable)
    for item in [*scope.shared, *(v.origin for v in scope.variables.values() if v.fixed)]:
        fixed = not isinstance(item, Statistic) and item.is_fixed()
        if fixed and item(exception=False) is None:
            raise SparseGridError(
                f"'{item.name}' has no distribution and no value. Give it a value or, if it is a "
                f"random parameter of block '{layout.block.name}', name it in the distribution."
            )
    return template


def _move_steered_bounds(template: Template, variable: Variable) -> None:
    """A bound that depends on a decision is a constraint."""
    for side, sign in (("lower", 1), ("upper", -1)):
        if template.scope.is_steered(bound := getattr(variable, side)):
            body = (variable.node - bound) * sign
            template.rows.append(Row(f"{side} bound of {variable.name}", const(0.0), body, None))
            setattr(variable, side, None)


def _warn_of_unused(template: Template) -> None:
    stages = list(template.stages())
    bounds = [bound for t in stages for v in t.variables for bound in (v.lower, v.upper) if bound]
    reads = Node("sum", [*(root for t in stages for root in t.roots), *bounds]).reads
    owners = {id(each.parent_component()): each.parent_component() for each in template.parameters}
    for parameter in (p for i, p in enumerate(template.scope.parameters) if reads >> i & 1):
        owners.pop(id(parameter.parent_component()), None)
    for component in owners.values():
        logger.warning(
            "'%s' is random, but no active constraint or statistic uses it. (A Param without "
            "initial values has no members for .values() to list: loop over its index set.)",
            component.name,
        )


def owned(block: Any, ctype: type, apart_from: Sequence[Any] = ()) -> list[Any]:
    """Return the active members of a type that belong to `block`, not just by a Reference.

    Those in the inner blocks `apart_from` are left out.
    """
    ends = {id(each) for each in (block, *apart_from)}
    return [
        each
        for each in block.component_data_objects(ctype, active=True)
        if next((outer for outer in enclosing(each) if id(outer) in ends), None) is block
    ]


def is_active(item: Any) -> bool:
    return bool(item.active and all(block.active for block in enclosing(item)))


def read_rows(scope: Scope, constraint: Any) -> list[Row]:
    """Return one row, or two for a range whose ends depend on decisions."""
    lower, body, upper = constraint.to_bounded_expression()
    low = scope.read_bound(lower)
    high = low if constraint.equality or lower is upper else scope.read_bound(upper)
    if low and high and low.op == high.op == "const" and low.value == high.value:
        high = low
    name, node, zero = constraint.name, scope.read(body), const(0.0)
    if not (scope.is_steered(low) or scope.is_steered(high)):
        return [Row(name, low, node, high, constraint)]
    rows = [Row(name, zero, node - low, zero if low is high else None)] if low else []
    rows += [Row(name, None, node - high, zero)] if high and high is not low else []
    return [replace(rows[0], origin=constraint), *rows[1:]]


def _add_statistic(template: Template, statistic: Any) -> None:
    component, value = statistic.parent_component(), template.scope.read(statistic.integrand)
    outer = template.scope.outer
    if isinstance(component, Variance | CVaR):
        units = pyo.units.get_units(statistic.integrand) if template.scope.has_units else None
        helper: Any = Variable(f"{statistic.name}.centre", start=0.0)
        centre = helper.node if units is None else helper.node * Node("shared", value=units)
        if outer is None:
            helper = pyo.Var(units=units, initialize=0.0)
            helper.construct()
            template.helpers.append((helper, statistic))
            centre = Node("shared", value=helper)
        elif isinstance(component, CVaR):
            template.thresholds.append(helper)
        if isinstance(component, Variance):
            # About the mean, since E[f^2] - E[f]^2 loses the digits that the two share.
            template.integrals.append(Integral(helper, value, statistic))
            value = (value - centre) ** 2
        else:
            excess = Variable(f"{statistic.name}.excess", lower=const(0.0), start=0.0)
            amount = excess.node if units is None else excess.node * Node("shared", value=units)
            template.variables.append(excess)
            template.excesses[excess] = value - centre
            template.rows.append(
                Row(f"{statistic.name}.tail", None, value - centre - amount, const(0), added=True)
            )
            value = centre + amount * (1 / (1 - component.alpha))
    target = statistic if outer is None else outer.read(statistic).value
    template.integrals.append(Integral(target, value, statistic))


def _first_stage(layout: Layout) -> list[Any]:
    block, found, random = layout.block, {}, set(map(id, layout.parameters))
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
