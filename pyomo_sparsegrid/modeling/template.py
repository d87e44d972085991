"""One scenario of a block, read once: its variables, constraints and integrands."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.dae import ContinuousSet

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.modeling.components import CVaR, Variance
from pyomo_sparsegrid.modeling.graph import KINKS, Node, columns_of, const, ordered
from pyomo_sparsegrid.modeling.linear_forms import Compactor
from pyomo_sparsegrid.modeling.parameters import random_parameters
from pyomo_sparsegrid.modeling.placeholder import Statistic
from pyomo_sparsegrid.modeling.scope import Row, Scope, Variable, enclosing, find, inside
from pyomo_sparsegrid.modeling.symbolic import Symbolic
from pyomo_sparsegrid.quadrature.distributions.joint import Joint

logger = logging.getLogger("pyomo_sparsegrid")


@dataclass(frozen=True, eq=False)
class Integral:
    """`target`, a statistic or a helper variable, is the expectation of `integrand`."""

    target: Any
    integrand: Node
    statistic: Any


@dataclass(eq=False)
class Template:
    """`helpers` are first-stage variables that we add: a variance's mean, a CVaR's threshold.

    With optimality conditions, `primal` is the template without them, and the variables' bounds
    are implied. `multipliers` then has each one's row or bounded variable, and its side: 1 for
    lower, -1 for upper, 0 for an equality.
    """

    block: Any
    components: list[Any]
    parameters: list[Any]
    joint: Joint | None
    first_stage: list[Any]
    scope: Scope
    variables: list[Variable] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    integrals: list[Integral] = field(default_factory=list)
    helpers: list[tuple[Any, Any]] = field(default_factory=list)
    excesses: dict[Variable, Node] = field(default_factory=dict)  # Each is max(node, 0).
    ordered_sets: list[Any] = field(default_factory=list)
    primal: "Template | None" = None
    multipliers: dict[Variable, tuple[Row | Variable, int]] = field(default_factory=dict)
    compactor: Compactor = field(default_factory=Compactor)  # So that each part is compacted once.

    @cached_property
    def symbolic(self) -> Symbolic:
        return Symbolic(self.variables, self.rows, [each.integrand for each in self.integrals])

    @cached_property
    def stated(self) -> "Template":
        """The template with only the variables and constraints that the user wrote."""
        variables = [each for each in self.variables if each.origin is not None]
        rows = [row for row in self.rows if row.origin is not None]
        same = (len(variables), len(rows)) == (len(self.variables), len(self.rows))
        return (
            self
            if same
            else replace(self, variables=variables, rows=rows, integrals=[], excesses={})
        )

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
        """The smallest tail probability of a CVaR over this block."""
        return min((1 - c.alpha for c in self.components if isinstance(c, CVaR)), default=None)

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


def read_template(block: Any, components: Sequence[Any]) -> Template:
    parameters, joint = random_parameters(block, components)
    first_stage = _first_stage(block, components, parameters)
    scope = Scope(block, parameters, first_stage)
    template = Template(block, list(components), parameters, joint, first_stage, scope)
    _check_contents(block)
    template.rows = [read_row(scope, each) for each in owned(block, pyo.Constraint)]
    template.ordered_sets = owned(block, pyo.SOSConstraint)
    for ordered_set in template.ordered_sets:
        for variable in ordered_set.get_variables():
            scope.read(variable)
    for statistic in template.statistics:
        _add_statistic(template, statistic)
    template.variables += scope.variables.values()
    for item in [*scope.shared, *(v.origin for v in scope.variables.values() if v.fixed)]:
        fixed = not isinstance(item, Statistic) and item.is_fixed()
        if fixed and item(exception=False) is None:
            raise SparseGridError(
                f"'{item.name}' has no distribution and no value. Give it a value or, if it is a "
                f"random parameter of block '{block.name}', name it in the distribution."
            )
    _warn_of_unused(template)
    return template


def _warn_of_unused(template: Template) -> None:
    bounds = [
        bound for v in template.variables for bound in (v.lower, v.upper) if bound is not None
    ]
    reads = Node("sum", template.roots + bounds).reads
    owners = {id(each.parent_component()): each.parent_component() for each in template.parameters}
    for column in columns_of(reads):
        owners.pop(id(template.parameters[column].parent_component()), None)
    for component in owners.values():
        logger.warning(
            "'%s' is random, but no active constraint or statistic uses it. (A Param without "
            "initial values has no members for .values() to list: loop over its index set.)",
            component.name,
        )


def owned(block: Any, ctype: type) -> list[Any]:
    """Return the active members of a type that belong to `block`, not just by a Reference."""
    return [
        each for each in block.component_data_objects(ctype, active=True) if inside(each, block)
    ]


def is_active(item: Any) -> bool:
    return bool(item.active and all(block.active for block in enclosing(item)))


def read_row(scope: Scope, constraint: Any) -> Row:
    lower, body, upper = constraint.to_bounded_expression()
    low = scope.read_bound(lower)
    high = low if constraint.equality or lower is upper else scope.read_bound(upper)
    if low and high and low.op == high.op == "const" and low.value == high.value:
        high = low
    return Row(constraint.name, low, scope.read(body), high, constraint)


def _add_statistic(template: Template, statistic: Any) -> None:
    component, value = statistic.parent_component(), template.scope.read(statistic.integrand)
    if isinstance(component, Variance | CVaR):
        units = pyo.units.get_units(statistic.integrand) if template.scope.has_units else None
        helper = pyo.Var(units=units, initialize=0.0)
        helper.construct()
        template.helpers.append((helper, statistic))
        centre = Node("shared", value=helper)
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
                Row(f"{statistic.name}.tail", None, value - centre - amount, const(0))
            )
            value = centre + amount * (1 / (1 - component.alpha))
    template.integrals.append(Integral(statistic, value, statistic))


def _first_stage(block: Any, components: Sequence[Any], parameters: list[Any]) -> list[Any]:
    found, random = {}, set(map(id, parameters))
    for component in components:
        for name in component._first_stage:
            item = find(block, name)
            for member in item.values() if item.is_indexed() else [item]:
                if member.ctype is not pyo.Var or id(member) in random:
                    raise SparseGridError(
                        f"first_stage of '{component.name}' lists '{member.name}', which is not a "
                        "decision variable. List only Vars that are not random."
                    )
                if inside(member, block):
                    found[id(member)] = member
    return list(found.values())


def _check_contents(block: Any) -> None:
    for objective in owned(block, pyo.Objective):
        raise SparseGridError(
            f"Objective '{objective.name}' is inside block '{block.name}', which is one scenario. "
            "Deactivate it, and put an Expectation of its expression in an Objective outside."
        )
    known = (pyo.Constraint, pyo.Objective, pyo.Block, pyo.Suffix, pyo.SOSConstraint)
    for component in block.component_objects(active=True):
        if component.ctype is ContinuousSet:
            if "scheme" not in component.get_discretization_info():
                raise SparseGridError(
                    f"'{component.name}' in block '{block.name}' is not discretised. Apply "
                    "dae.collocation or dae.finite_difference first."
                )
        elif isinstance(component, ActiveComponent | BlockData) and component.ctype not in known:
            if any(each.active for each in component.values()):
                raise SparseGridError(
                    f"'{component.name}' in block '{block.name}' is a {component.ctype.__name__}. "
                    "Apply the transformation that turns it into constraints first."
                )
        elif component.ctype.__name__ == "DerivativeVar":
            raise SparseGridError(
                f"'{component.name}' in block '{block.name}' is not discretised. Apply "
                "dae.collocation or dae.finite_difference first."
            )
