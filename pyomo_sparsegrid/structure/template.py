"""One scenario of a block, read once: its variables, constraints and integrands."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.param import ParamData

from pyomo_sparsegrid.components.statistic import StatisticComponent, StatisticData
from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic
from pyomo_sparsegrid.expressions.graph import KINKS, Node, const, ordered
from pyomo_sparsegrid.expressions.linear_forms import Compactor
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.statements import Row, Variable
from pyomo_sparsegrid.measures.measure import Calibration, Excess, Form, Helper
from pyomo_sparsegrid.quadrature.distributions.joint import Joint
from pyomo_sparsegrid.structure.scope import Scope
from pyomo_sparsegrid.structure.staged import Staged


@dataclass(frozen=True, eq=False)
class Integral:
    """`target`, a statistic or a helper variable, is the expectation of `integrand`.

    In a later stage it is a `Variable` of the stage before.
    """

    target: ComponentBase
    integrand: Node
    statistic: StatisticData
    is_first_stage: bool = False


@dataclass(frozen=True, eq=False)
class Template(Staged):
    """`variables` and `rows` include those of the statistics' `forms`.

    `later` are the stages inside the block. `common` are constraints that no scenario changes, if
    they are left to the first stage.

    With optimality conditions, `primal` is the template without them, and the variables' bounds
    are implied. `multipliers` then has each one's row or bounded variable, and its side: 1 for
    lower, -1 for upper, 0 for an equality.
    """

    scope: Scope
    joint: Joint | None
    variables: Sequence[Variable]
    rows: Sequence[Row]
    later: Sequence["Template"]
    common: Sequence[ConstraintData]
    ordered_sets: Sequence[ComponentBase]
    forms: Sequence[tuple[StatisticData, Form]] = ()
    primal: "Template | None" = None
    multipliers: Mapping[Variable, tuple[Row | Variable, int]] = field(default_factory=dict)
    compactor: Compactor = field(default_factory=Compactor)  # So that each part is compacted once.

    def with_forms(self, forms: Sequence[tuple[StatisticData, Form]]) -> "Template":
        """Return the block as the user wrote it, with its statistics in these forms."""
        variables = [each for each in self.variables if each.origin is not None]
        rows = [row for row in self.rows if not row.added]
        last = sorted((form for _, form in forms), key=lambda form: form.is_first_stage)
        return replace(
            self,
            variables=[*(each for _, form in forms for each in form.variables), *variables],
            rows=[*rows, *(row for form in last for row in form.rows)],
            forms=forms,
        )

    @cached_property
    def integrals(self) -> list[Integral]:
        integrals = []
        outer = self.scope.outer
        for statistic, form in self.forms:
            integrals += [Integral(helper.item, node, statistic) for helper, node in form.means]
            target = statistic if outer is None else outer.read(statistic).value
            integrals.append(Integral(target, form.integrand, statistic, form.is_first_stage))
        return integrals

    def place(self, statistic: StatisticData) -> int:
        """Return the position of a statistic's own integral, which follows those of its helpers."""
        return max(i for i, each in enumerate(self.integrals) if each.statistic is statistic)

    @cached_property
    def helpers(self) -> list[tuple[Helper, StatisticData]]:
        """The variables that the forms add to the stage before."""
        return [(helper, statistic) for statistic, form in self.forms for helper in form.helpers]

    @cached_property
    def awaited(self) -> list[Variable]:
        """This stage's variables that stand for the next one's statistics and helpers."""
        found = [each.target for later in self.later for each in later.integrals]
        found += [helper.item for later in self.later for helper, _ in later.helpers]
        return list(dict.fromkeys(found))

    @cached_property
    def excesses(self) -> dict[int, Excess]:
        """The forms' excesses, by the positions of their statistics' integrals."""
        return {self.place(statistic): f.excess for statistic, f in self.forms if f.excess}

    @property
    def calibrations(self) -> list[tuple[StatisticData, Calibration]]:
        return [(statistic, f.calibration) for statistic, f in self.forms if f.calibration]

    @property
    def has_steps(self) -> bool:
        """Whether a form is a smoothed step, which gets its slope from the scenarios near it."""
        return any(each.fewest_scenarios > 1 for _, each in self.calibrations)

    @property
    def own_losses(self) -> ComponentMap:
        return ComponentMap((statistic, f.loss) for statistic, f in self.forms if f.loss)

    def loss(self, statistic: StatisticData) -> Node:
        """Return what a statistic summarises."""
        own = (form.loss for each, form in self.forms if each is statistic)
        return next(own, None) or self.scope.read(statistic.integrand)

    @property
    def block(self) -> BlockData:
        return self.scope.block

    @property
    def components(self) -> list[StatisticComponent]:
        return self.scope.layout.components

    @property
    def parameters(self) -> list[ParamData]:
        return self.scope.layout.parameters

    @cached_property
    def symbolic(self) -> Symbolic:
        """A scenario by itself. What belongs to the first stage is left out, or is zero."""
        steady = set(self.steady_rows)
        rows = [row for row in self.rows if row not in steady]
        outputs = [const(0.0) if each.is_first_stage else each.integrand for each in self.integrals]
        return Symbolic(self.variables, rows, outputs)

    @cached_property
    def steady_rows(self) -> list[Row]:
        """The rows of the forms that belong to the first stage."""
        return [row for _, form in self.forms if form.is_first_stage for row in form.rows]

    @cached_property
    def steady(self) -> Symbolic:
        """All that `symbolic` leaves out."""
        outputs = [each.integrand for each in self.integrals if each.is_first_stage]
        return Symbolic([], self.steady_rows, outputs)

    @cached_property
    def stated(self) -> "Template":
        """The template with only the variables and constraints that the user wrote."""
        same = all(each.origin is not None for each in self.variables)
        return self if same and not any(row.added for row in self.rows) else self.with_forms(())

    @cached_property
    def with_losses(self) -> "Template":
        """The template with no excesses. A statistic that had one has its loss as its integrand."""
        if not self.excesses:
            return self
        return self.with_forms([(s, Form(self.loss(s)) if f.excess else f) for s, f in self.forms])

    @property
    def roots(self) -> list[Node]:
        bodies = [node for row in self.rows for node in row.nodes]
        return bodies + [integral.integrand for integral in self.integrals]

    @property
    def statistics(self) -> list[StatisticData]:
        return [each for component in self.components for each in component.values()]

    @property
    def free(self) -> list[Variable]:
        return [variable for variable in self.variables if not variable.fixed]

    @property
    def tail(self) -> float | None:
        """The smallest share of scenarios that decides a statistic. None if all are smooth."""
        return self._least_tail(form for _, form in self.forms)

    @property
    def unaimed_tail(self) -> float | None:
        """The same, without the tails that a refinement aims its samples at."""
        return self._least_tail(
            f for _, f in self.forms if not (f.calibration and f.calibration.is_aimed)
        )

    def _least_tail(self, forms: Iterable[Form]) -> float | None:
        tails = [each.measure.tail for each in self.statistics] + [form.tail for form in forms]
        return min(filter(None, tails), default=None)

    @cached_property
    def kinked(self) -> bool:
        """Whether the expressions themselves are not smooth in the random parameters."""
        if self.tail is not None or (self.joint is not None and self.joint.jumps):
            return True
        switches = [node for node in ordered(self.roots) if node.op in KINKS]
        return any((node.args[0] if node.op == "if" else node).varies for node in switches)

    @property
    def nested(self) -> list[StatisticData]:
        """The statistics that a scenario's own expressions use."""
        return [item for item in self.scope.shared if isinstance(item, Statistic)]
