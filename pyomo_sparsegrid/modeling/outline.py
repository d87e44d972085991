"""The whole model: its templates, and how the first stage uses their statistics."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyomo.environ as pyo

from pyomo_sparsegrid.errors import SparseGridError, UnsupportedModelError
from pyomo_sparsegrid.modeling.chance import Chance
from pyomo_sparsegrid.modeling.components import StatisticComponent
from pyomo_sparsegrid.modeling.dae_integrals import refresh_integrals
from pyomo_sparsegrid.modeling.directions import BOTH, read_over, reader_over, slopes
from pyomo_sparsegrid.modeling.graph import Node
from pyomo_sparsegrid.modeling.hidden import Guard
from pyomo_sparsegrid.modeling.indicators import Indicators, indicators_for, required_level
from pyomo_sparsegrid.modeling.linear_forms import Coefficients, Compactor
from pyomo_sparsegrid.modeling.placeholder import Statistic
from pyomo_sparsegrid.modeling.reader import leaves
from pyomo_sparsegrid.modeling.scope import Layout, Row, Variable, enclosing, inside
from pyomo_sparsegrid.modeling.staged import MAX_STAGES, too_deep
from pyomo_sparsegrid.modeling.statistics import CVaR, Probability, Variance
from pyomo_sparsegrid.modeling.symbolic import Symbolic, is_decided
from pyomo_sparsegrid.modeling.template import Template, is_active, read_template


@dataclass(frozen=True)
class Use:
    """An objective, constraint or block that uses a statistic.

    `signs` has 1 if it may want the statistic small, and -1 if it may want it large.
    """

    user: Any
    signs: frozenset[int]


@dataclass(frozen=True)
class Outline:
    """`constraints` and `objectives` are the first stage's. `templates` are the second stage."""

    model: Any
    templates: list[Template]
    constraints: list[Any]
    objectives: list[Any]
    guards: list[Any]  # Of statistics that are out of use, so that nothing will expand them.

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

        def add(user: Any, expression: Any, sides: Collection[int]) -> None:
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
                BOTH if sides and isinstance(each.parent_component(), Variance) else sides,
            )
        return uses

    def uses(self, statistic: Any) -> list[Use]:
        return self._uses.get(id(statistic), [])

    def in_use(self, template: Template) -> list[int]:
        """Return the positions of the integrals that the model needs. The others are only read."""
        return [i for i, each in enumerate(template.integrals) if self.uses(each.statistic)]

    @cached_property
    def symbolic(self) -> Symbolic:
        """The first stage: its constraints as rows, and its objective as the output."""
        rows = [_first_stage_row(each) for each in self.constraints]
        return Symbolic([], rows, [Node("shared", value=each.expr) for each in self.objectives])

    @property
    def linear_first_stage(self) -> bool:
        """Whether it is linear in its variables and in the statistics."""
        return self.symbolic.linear(True)

    @cached_property
    def externals(self) -> list[str]:
        """The external functions that are applied to variables."""
        parts = [self.symbolic, *(template.symbolic for template in self.stages)]
        return [name for part in parts for name in part.externals]

    @cached_property
    def integer_first_stage(self) -> bool:
        parts = [self.symbolic, *(template.symbolic for template in self.stages)]
        items = (item for part in parts for item in part.decided if not isinstance(item, Variable))
        return any(item.is_variable_type() and not item.is_continuous() for item in items)

    @property
    def has_integers(self) -> bool:
        return self.integer_first_stage or any(t.symbolic.integer.any() for t in self.stages)

    @cached_property
    def linear(self) -> bool:
        blocks = (t.symbolic.linear(True, self.in_use(t)) for t in self.stages)
        return all(blocks) and self.linear_first_stage

    def first_stage(self) -> list[Any]:
        """Return the free variables, in use, that all scenarios share, in a fixed order."""
        seen = {id(helper) for template in self.templates for helper, _ in template.helpers}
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
        statistics, terms = [each.statistic for each in integrals], None
        if len(self.objectives) == 1:
            terms = Compactor().coefficients(read_over(statistics, self.objectives[0].expr))
        elsewhere = {id(item) for each in self.constraints for item in leaves(each.expr)}
        elsewhere |= {id(item) for other in self.templates for item in other.nested}
        return [
            template.integrals.index(each)
            for i, each in enumerate(integrals)
            if i not in (terms or {}) or id(each.statistic) in elsewhere
        ]

    def objective_coefficients(self, template: Template, statistics: Sequence[Any]) -> Coefficients:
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

    def _coupling(self, template: Template, statistics: Sequence[Any]) -> str:
        if len(self.objectives) != 1:
            return f"the model has {len(self.objectives)} active objectives"
        own = set(map(id, statistics))
        for item in template.nested:
            return f"the block itself uses '{item.name}'"
        for each in template.chances:
            return f"'{each.statistic.name}' is a Probability"
        for other in self.templates:
            for item in other.nested:
                if id(item) in own:
                    return f"block '{other.block.name}' uses '{item.name}'"
        for constraint in self.constraints:
            for item in leaves(constraint.expr):
                if id(item) in own:
                    return f"constraint '{constraint.name}' uses '{item.name}'"
        for item in leaves(self.objectives[0].expr):
            if id(item) in own and isinstance(item.parent_component(), Variance):
                return f"'{item.name}' is a Variance, which ties each scenario to the mean"
        return ""


def _first_stage_row(constraint: Any) -> Row:
    lower, body, upper = (
        None if each is None else Node("shared", value=each)
        for each in constraint.to_bounded_expression()
    )
    assert body is not None
    return Row(constraint.name, lower, body, lower if constraint.equality else upper, constraint)


def statistic_components(model: Any) -> list[Any]:
    found = model.component_objects(pyo.Expression, descend_into=True)
    return [each for each in found if isinstance(each, StatisticComponent)]


def is_expanded(component: Any) -> bool:
    return component._scenario_set is not None and component._scenario_set.expansion is not None


def read_outline(model: Any, hoist: bool = False, enumerated: int = 0) -> Outline:
    """Analyse and check the model. With `hoist`, `constraints` include the templates' `common`.

    `enumerated` says up to how many outcomes a block will be solved on all of them, by HiGHS if
    the model is linear. A chance constraint can then be stated exactly.
    """
    if not model.is_constructed():
        raise SparseGridError(f"Model '{model.name}' is abstract. Call create_instance() first.")
    refresh_integrals(model)
    components = statistic_components(model)
    by_block: dict[int, list[Any]] = {}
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

    def outside(ctype: type) -> Iterator[Any]:
        for item in model.component_data_objects(ctype, active=True):
            if not any(id(block) in skipped for block in enclosing(item)):
                yield item

    constraints = list(outside(pyo.Constraint))
    guards = [each for each in constraints if isinstance(each, Guard)]
    constraints = [each for each in constraints if not isinstance(each, Guard)]
    objectives = list(outside(pyo.Objective))
    live = [g for key, g in by_block.items() if key not in done and is_active(g[0].block)]

    def layouts(block: Any) -> list[Layout]:
        own = (group for group in live if outer[id(group[0].block)] is block)
        return [Layout(group[0].block, group, layouts(group[0].block)) for group in own]

    templates = [read_template(each, hoist) for each in layouts(None)]
    constraints += [each for template in templates for each in template.common]
    read = {id(each._guard) for group in live for each in group}
    outline = Outline(
        model, templates, constraints, objectives, [g for g in guards if id(g) not in read]
    )
    _check_uses(
        outline,
        [group[0]._scenario_set.layout for group in done.values()],
        list(outside(pyo.SOSConstraint)),
    )
    _check_tails(outline)
    _add_chances(outline, enumerated)
    return outline


def _require_depth(by_block: Mapping[int, list[Any]]) -> None:
    for group in by_block.values() if len(by_block) > MAX_STAGES else ():
        depth = 1 + sum(id(each) in by_block for each in enclosing(group[0].block))
        if depth > MAX_STAGES:
            raise too_deep(f"more than {MAX_STAGES} random stages")


def _outer_block(model: Any, group: list[Any], blocks: Collection[int]) -> Any:
    """Return the block of the stage before that of the statistics `group`, or None."""
    block = group[0].block
    if not inside(block, model):
        raise SparseGridError(
            f"The block of '{group[0].name}' is not part of '{model.name}'. Add it to the model "
            "or, if it is a whole deterministic model, use two_stage(model, distribution, "
            "first_stage)."
        )

    def around(item: Any) -> Any:
        return next((each for each in enclosing(item) if id(each) in blocks), None)

    for component in (each for each in group if around(each) is not around(block)):
        other = next(each for each in (around(component), around(block)) if each is not None)
        raise SparseGridError(
            f"'{component.name}', or its block, is nested in block '{other.name}', and the two are "
            "not in the same stage. Declare a statistic beside its block. For a later stage, put "
            "both inside the block of the stage before."
        )
    return around(block)


def _add_chances(outline: Outline, enumerated: int) -> None:
    used = []
    for template in outline.stages:
        for each in template.statistics:
            if isinstance(each.parent_component(), Probability):
                outline.require_two_stages(f"Probability '{each.name}'")
                signs = {sign for use in outline.uses(each) for sign in use.signs}
                users = [use.user for use in outline.uses(each)]
                used += [(template, each, signs, users)] * bool(signs)
                level = required_level(each, users, -min(signs)) if len(signs) == 1 else None
                if level is not None and level <= 0:
                    raise UnsupportedModelError(
                        f"Every probability satisfies '{users[0].name}', but the smooth form of "
                        f"'{each.name}' would still restrict the decisions. Deactivate it."
                    )
    suffixes = outline.model.component_objects(pyo.Suffix, active=True, descend_into=False)
    if any(each.import_enabled() for each in suffixes):
        enumerated = 0  # A program with binaries has no duals.
    found = (
        indicators_for(template, each, users, enumerated) if signs == {-1} else None
        for template, each, signs, users in used
    )
    exact = [each for each in found if each is not None]
    if exact and len(exact) == len(used) and _is_linear_with(outline, exact):
        for form in exact:
            form.add()
        return
    for template, each, signs, users in used:
        rows = (user for user in users if user.ctype is pyo.Constraint)
        levels = [b for row in rows for b in (row.lb, row.ub) if b is not None and 0 < b < 1]
        template.chances.append(Chance(template, each, signs, levels))


def _is_linear_with(outline: Outline, exact: Sequence[Indicators]) -> bool:
    replaced = {id(each.statistic) for each in exact}
    steady = [part for each in exact for part in each.steady_parts]
    for template in outline.templates:
        integrals = (template.integrals[i] for i in outline.in_use(template))
        outputs = [each.integrand for each in integrals if id(each.statistic) not in replaced]
        if not Symbolic(template.variables, template.rows, outputs).linear(True):
            return False
    return outline.linear_first_stage and Symbolic([], [], steady).linear(True)


def _check_uses(outline: Outline, expanded: list[Layout], ordered_sets: list[Any]) -> None:
    """Refuse a scenario's own variable or parameter anywhere but in its block and statistics."""
    owners = {
        id(each.block): each for each in [*(t.scope.layout for t in outline.stages), *expanded]
    }
    random = {id(p) for each in owners.values() for p in each.parameters}
    later = {id(c) for each in owners.values() for inner in each.later for c in inner.components}
    second = (each for each in owners.values() if id(each.components[0]) not in later)
    common = {id(v) for each in second for v in each.first_stage}
    known = {id(c) for template in outline.templates for c in template.components}
    seen: set[int] = set()

    def check(expression: Any, user: str) -> None:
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
            if block is not None and (local or id(item) in random):
                raise SparseGridError(
                    f"{user} uses '{item.name}', which has one value per scenario of block "
                    f"'{block.name}'. Use it inside that block or an Expectation over it; if it is "
                    "one decision for all scenarios, list it in first_stage."
                )
            if item.is_variable_type():
                for bound in (item.lower, item.upper):
                    check(bound, f"A bound of '{item.name}'")

    for each in [*outline.constraints, *outline.objectives]:
        check(each.expr, f"'{each.name}'")
    for each in ordered_sets:
        for variable in each.get_variables():
            check(variable, f"'{each.name}'")
    for template in outline.templates:
        for item in template.scope.shared:
            check(item, f"Block '{template.block.name}', or a statistic over it,")


def _check_tails(outline: Outline) -> None:
    """A CVaR is stated as a minimum, which holds only where the solver wants it small."""
    components = [c for template in outline.stages for c in template.components]
    for tail in (each for c in components if isinstance(c, CVaR) for each in c.values()):
        for use in (use for use in outline.uses(tail) if -1 in use.signs):
            raise SparseGridError(
                f"'{use.user.name}' uses CVaR '{tail.name}' in a way that may reward a larger "
                "value. A CVaR can only be minimised, or bounded from above outside its block. For "
                "the lower tail of a profit, take the CVaR of the loss, -profit."
            )


def objective_prices(outline: Outline, template: Template) -> list[float] | None:
    """Return what each integral adds to the cost, if the objective alone says so, by numbers."""
    used = outline.in_use(template)
    try:
        terms = outline.objective_coefficients(
            template, [template.integrals[i].target for i in used]
        )
    except SparseGridError:
        return None
    prices = [0.0] * len(template.integrals)
    for column, i in enumerate(used):
        if any(map(is_decided, leaves(terms.get(column, 0)))):
            return None
        prices[i] = outline.sense * float(pyo.value(terms.get(column, 0)))
    return prices
