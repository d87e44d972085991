"""The whole model: its templates, and how the first stage uses their statistics."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData

from pyomo_sparsegrid.components.statistic import StatisticData
from pyomo_sparsegrid.errors import SparseGridError, UnsupportedModelError
from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic, is_decided
from pyomo_sparsegrid.expressions.graph import Node
from pyomo_sparsegrid.expressions.linear_forms import Coefficients, Compactor, additive_terms
from pyomo_sparsegrid.expressions.monotonicity import BOTH, read_over, reader_over, slopes
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.reader import leaves
from pyomo_sparsegrid.expressions.statements import Row, Variable
from pyomo_sparsegrid.measures.measure import Use
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.structure.template import Template


@dataclass(frozen=True)
class Purpose:
    """What a model is read for, as far as that decides how its statistics are stated.

    With `hoist`, constraints in a block that no scenario changes count as the first stage's.
    `outcomes` gives a block's scenarios if they are all its outcomes. The other two are as in
    `Site`.
    """

    hoist: bool = False
    calibrated: bool = False
    takes_binaries: bool = False
    outcomes: Callable[[Template], Quadrature | None] = lambda template: None


ANY_SOLVER = Purpose()


@dataclass(frozen=True)
class Structure:
    """`constraints` and `objectives` are the first stage's. `templates` are the second stage."""

    model: BlockData
    templates: list[Template]
    constraints: list[ConstraintData]
    objectives: list[ObjectiveData]
    guards: list[
        ComponentBase
    ]  # Of statistics that are out of use, so that nothing will expand them.
    purpose: Purpose

    @property
    def sense(self) -> int:
        return int(self.objectives[0].sense) if self.objectives else 1

    @cached_property
    def stages(self) -> list[Template]:
        """Every template, each before those inside it."""
        return [each for template in self.templates for each in template.stages()]

    @property
    def is_tree(self) -> bool:
        return len(self.stages) > len(self.templates)

    @property
    def has_calibrations(self) -> bool:
        return any(template.calibrations for template in self.templates)

    @property
    def has_ordered_sets(self) -> bool:
        found = self.model.component_data_objects(pyo.SOSConstraint, active=True)
        return next(found, None) is not None

    def require_two_stages(self, what: str) -> None:
        for template in (each for each in self.templates if each.later):
            raise UnsupportedModelError(
                f"{what} does not support more than two stages, and block "
                f"'{template.later[0].block.name}' is a third."
            )

    @cached_property
    def _uses(self) -> dict[int, list[Use]]:
        statistics = [each for template in self.stages for each in template.statistics]
        read = reader_over(statistics).read
        uses: dict[int, list[Use]] = defaultdict(list)

        def add(user: ComponentBase, expression: Expression, sides: Collection[int]) -> None:
            if sides and any(isinstance(item, Statistic) for item in leaves(expression)):
                for column, signs in slopes(read(expression)).items():
                    both = frozenset(side * sign for side in sides for sign in signs)
                    uses[id(statistics[column])].append(Use(user, both))

        for each in self.objectives:
            add(each, each.expr, {int(each.sense)})
        awaiting = (
            row for t in self.stages if self.is_tree for row in t.rows if row.origin is not None
        )
        for constraint in [*self.constraints, *(row.origin for row in awaiting)]:
            lower, body, upper = constraint.to_bounded_expression()
            add(
                constraint,
                body,
                {side for side, bound in ((-1, lower), (1, upper)) if bound is not None},
            )
        for template in self.templates:
            for item in template.nested:
                add(template.block, item, BOTH)
        for each in statistics if self.is_tree else ():
            sides = {sign for use in uses[id(each)] for sign in use.signs}
            add(
                each,
                each.integrand,
                BOTH if sides and not each.measure.is_monotone else sides,
            )
        return uses

    def uses(self, statistic: StatisticData) -> list[Use]:
        return self._uses.get(id(statistic), [])

    def in_use(self, template: Template) -> list[int]:
        """Return the positions of the integrals that the model needs from the scenarios."""
        pairs = enumerate(template.integrals)
        return [i for i, each in pairs if self.uses(each.statistic) and not each.is_first_stage]

    def statistics_in_use(self, template: Template) -> list[StatisticData]:
        statistics = (template.integrals[i].statistic for i in self.in_use(template))
        return list({id(each): each for each in statistics}.values())

    @cached_property
    def symbolic(self) -> Symbolic:
        """The first stage: its constraints as rows, and its objective as the output."""
        rows = [_first_stage_row(each) for each in self.constraints]
        return Symbolic([], rows, [Node("shared", value=each.expr) for each in self.objectives])

    @property
    def linear_first_stage(self) -> bool:
        """Whether it is linear in its variables and in the statistics."""
        return all(each.linear(True) for each in self._first_stage_parts)

    @property
    def _first_stage_parts(self) -> list[Symbolic]:
        steady = (t.steady for t in self.templates if any(f.is_first_stage for _, f in t.forms))
        return [self.symbolic, *steady]

    @cached_property
    def externals(self) -> list[str]:
        """The external functions that are applied to variables."""
        parts = [*self._first_stage_parts, *(template.symbolic for template in self.stages)]
        return [name for part in parts for name in part.externals]

    @cached_property
    def integer_first_stage(self) -> bool:
        parts = [*self._first_stage_parts, *(template.symbolic for template in self.stages)]
        items = (item for part in parts for item in part.decided if not isinstance(item, Variable))
        return any(item.is_variable_type() and not item.is_continuous() for item in items)

    @property
    def has_integers(self) -> bool:
        return self.integer_first_stage or any(t.symbolic.integer.any() for t in self.stages)

    @cached_property
    def linear(self) -> bool:
        blocks = (t.symbolic.linear(True, self.in_use(t)) for t in self.stages)
        return all(blocks) and self.linear_first_stage

    def first_stage(self) -> list[ComponentBase]:
        """Return the free variables, in use, that all scenarios share, in a fixed order."""
        seen: set[int] = set()
        used = [each.expr for each in [*self.objectives, *self.constraints]]
        used += [item for template in self.templates for item in template.scope.shared]
        items = [item for expression in used for item in leaves(expression, seen)]
        return [item for item in items if item.is_variable_type() and not item.fixed]

    def note_plan(self) -> None:
        """Record the first stage beside the loaded scenarios, so that a later change shows."""
        used = [each.expr for each in self.objectives]
        used += [item for template in self.templates for item in template.scope.shared]
        seen: set[int] = set()
        items = (item for expression in used for item in leaves(expression, seen))
        plan = [(item, item.value) for item in items if item.is_variable_type()]
        for template in self.templates:
            template.components[0]._scenario_set.plan = plan

    def indirect(self, template: Template) -> list[int]:
        """Return the positions of the integrals whose errors the objective may not show.

        Those are the statistics that are not just linear terms of it. A constraint that is slack
        on a coarse grid, for one, gives its statistic no price, and may yet bind.
        """
        integrals = [each for each in template.integrals if each.target is each.statistic]
        statistics = [each.statistic for each in integrals]
        terms = None
        if len(self.objectives) == 1:
            terms = Compactor().coefficients(read_over(statistics, self.objectives[0].expr))
        elsewhere = {id(item) for each in self.constraints for item in leaves(each.expr)}
        elsewhere |= {id(item) for other in self.templates for item in other.nested}
        return [
            template.integrals.index(each)
            for i, each in enumerate(integrals)
            if i not in (terms or {}) or id(each.statistic) in elsewhere
        ]

    def objective_coefficients(
        self, template: Template, statistics: Sequence[StatisticData]
    ) -> Coefficients:
        """Return the objective's coefficient of each of `statistics`, by position.

        Raise unless the scenarios separate: the statistics appear there alone, and linearly.
        """
        cause = self._coupling(template, statistics)
        if not cause:
            node = read_over(statistics, self.objectives[0].expr)
            coefficients = Compactor().coefficients(node)
            if coefficients is not None:
                return coefficients
            cause = f"objective '{self.objectives[0].name}' is not linear in its statistics"
        raise SparseGridError(
            f"the scenarios of block '{template.block.name}' do not separate: {cause}"
        )

    def _coupling(self, template: Template, statistics: Sequence[StatisticData]) -> str:
        if len(self.objectives) != 1:
            return f"the model has {len(self.objectives)} active objectives"
        own = set(map(id, statistics))
        for item in template.nested:
            return f"the block itself uses '{item.name}'"
        for each in self.statistics_in_use(template):
            if each.measure.ties_scenarios:
                label = each.parent_component().label
                return f"'{each.name}' is a {label}, which ties each scenario to the others"
        for other in self.templates:
            for item in other.nested:
                if id(item) in own:
                    return f"block '{other.block.name}' uses '{item.name}'"
        for constraint in self.constraints:
            for item in leaves(constraint.expr):
                if id(item) in own:
                    return f"constraint '{constraint.name}' uses '{item.name}'"
        return ""


def _first_stage_row(constraint: ConstraintData) -> Row:
    lower, body, upper = (
        None if each is None else Node("shared", value=each)
        for each in constraint.to_bounded_expression()
    )
    assert body is not None
    return Row(constraint.name, lower, body, lower if constraint.equality else upper, constraint)


def objective_prices(structure: Structure, template: Template) -> list[float] | None:
    """Return what each integral adds to the cost, if the objective alone says so, by numbers."""
    used = structure.in_use(template)
    try:
        terms = structure.objective_coefficients(
            template, [template.integrals[i].target for i in used]
        )
    except SparseGridError:
        return None
    prices = [0.0] * len(template.integrals)
    for column, i in enumerate(used):
        if any(map(is_decided, leaves(terms.get(column, 0)))):
            return None
        prices[i] = structure.sense * float(pyo.value(terms.get(column, 0)))
    return prices


def has_one_recourse(structure: Structure, template: Template) -> bool:
    """Whether the same recourse is best in every scenario of a linear model.

    That is so if outcomes reach only the first stage's costs and limits, as random prices of a
    schedule do. One copy of the recourse then serves for all.
    """
    bounds = (end for each in template.free for end in (each.lower, each.upper) if end)
    rows = (Node("sum", row.nodes) for row in template.rows)
    used = (template.integrals[i].integrand for i in structure.in_use(template))
    terms = (term for each in used for term in additive_terms(each))
    return (
        bool(template.free)
        and not any(each.reads for each in bounds)
        and not any(each.local and each.reads for each in itertools.chain(rows, terms))
        and not (structure.is_tree or template.ordered_sets)
        and structure.linear
        and objective_prices(structure, template) is not None
    )
