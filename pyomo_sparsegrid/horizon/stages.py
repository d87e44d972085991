"""Cut a model over time into stages, and find the states that link them.

The first stage has what no period indexes. Each period then has a stage that sees its outcome,
after one for the decisions that come before that outcome, if it has any.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunct

from pyomo_sparsegrid.errors import UnsupportedModelError
from pyomo_sparsegrid.expressions.graph import Node, const, ordered, substitute, total
from pyomo_sparsegrid.expressions.linear_forms import additive_terms, linear_in
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.point import LOADED
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.reader import Reader, require_plain_domain
from pyomo_sparsegrid.expressions.statements import Row, Variable, variables_in
from pyomo_sparsegrid.expressions.walker_guard import Guard
from pyomo_sparsegrid.horizon.auxiliaries import stages_of_auxiliaries
from pyomo_sparsegrid.horizon.calendar import NO_PERIOD, Calendar
from pyomo_sparsegrid.horizon.doubts import refuse_doubts
from pyomo_sparsegrid.horizon.randomness import Randomness, randomness_by_period
from pyomo_sparsegrid.measures.measure import Measure
from pyomo_sparsegrid.structure.contents import check_contents
from pyomo_sparsegrid.structure.derived import derived_parameters

# A sum that reaches back from the start, or over more stages than this, is carried as one state.
_LONGEST_LAG = 12
_FEWEST_IN_A_SUM = 3


@dataclass(frozen=True, eq=False)
class Stage:
    """`variables` are decided here, knowing the `incoming` ones. Later stages read the `outgoing`.

    `costs` are to be minimised. A stage that sees an outcome has `randomness`, whose members are
    the ``random`` leaves from `offset` on.
    """

    period: int
    randomness: Randomness | None
    offset: int
    variables: list[Variable] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    costs: list[Node] = field(default_factory=list)
    incoming: list[Variable] = field(default_factory=list)
    outgoing: list[Variable] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Horizon:
    """`sums` has the formula of each state that carries a sum, or a parameter, to a later stage.

    `parameters` are the random ones by column. Each period judges what follows it by `measure`.
    """

    calendar: Calendar
    stages: Sequence[Stage]
    parameters: Sequence[ParamData]
    sums: Mapping[Variable, Node]
    sense: int
    measure: Measure

    def name_of(self, stage: Stage) -> str:
        if stage.period == NO_PERIOD:
            return "the first stage"
        return f"period {self.calendar.periods[stage.period]!r}"


class Splitter:
    """Sorts constraints and costs into stages. `before` has the ids of the early variables."""

    def __init__(
        self, calendar: Calendar, randomness: Sequence[Randomness], before: Collection[int]
    ) -> None:
        self.calendar = calendar
        self.parameters = [member for each in randomness for member in each.members]
        self.sums: dict[Variable, Node] = {}
        self.stages = [Stage(NO_PERIOD, None, 0)]
        self._before = before
        self._early: list[int] = []
        self._late: list[int] = []
        self._column_stages: list[int] = []
        variables = calendar.model.component_data_objects(
            pyo.Var, descend_into=(pyo.Block, Disjunct)
        )
        early = {calendar.period(each) for each in variables if id(each) in before}
        for t, own in enumerate(randomness):
            offset = len(self._column_stages)
            self.stages += [Stage(t, None, offset)] * (t in early)
            self._early.append(len(self.stages) - 1)
            self._late.append(len(self.stages))
            self._column_stages += [len(self.stages)] * len(own.members)
            self.stages.append(Stage(t, own, offset))
        self._columns = {id(each): i for i, each in enumerate(self.parameters)}
        self._derived = ComponentMap(derived_parameters(calendar.model, self.parameters))
        self._auxiliaries = stages_of_auxiliaries(
            calendar.model, calendar.owners, self._stage_by_index
        )
        self._home: dict[Variable, int] = {}
        self._last_read: dict[Variable, int] = {}
        self._copies: dict[Hashable, Variable] = {}
        self._bounded: list[tuple[Variable, VarData]] = []
        self._stand_ins: Mapping[Hashable, Variable] = {}
        self.read = Reader(self._leaf, collapse=False).read

    def read_with(self, expression: Expression, stand_ins: Mapping[Hashable, Variable]) -> Node:
        """Read `expression` with variables in the place of the statistics that have these ids."""
        self._stand_ins = stand_ins
        node = self.read(expression)
        self._stand_ins = {}
        return node

    def _leaf(self, item: ComponentBase) -> Node:
        if id(item) in self._stand_ins:
            return self._stand_ins[id(item)].node
        if isinstance(item, Statistic):
            raise UnsupportedModelError(
                f"'{item.name}' is a statistic, and multi_stage takes a deterministic model. For "
                "risk, give cvar_weight."
            )
        if id(item) in self._columns:
            return Node("random", value=self._columns[id(item)])
        if item in self._derived:
            return self.read(self._derived[item])
        if not item.is_variable_type() or item.fixed:
            return const(LOADED.of(item))
        require_plain_domain(item)
        name = item.getname(True, relative_to=self.calendar.model)
        variable = Variable(name, start=item.value, integer=not item.is_continuous())
        if (stage := self._auxiliaries.get(id(item))) is None:
            variable.origin = item
            stage = self._stage_by_index(item)
        self._declare(variable, stage)
        self._bounded.append((variable, item))
        return variable.node

    def _stage_by_index(self, item: VarData) -> int:
        t = self.calendar.period(item)
        return 0 if t == NO_PERIOD else (self._early if id(item) in self._before else self._late)[t]

    def _declare(self, variable: Variable, stage: int) -> Variable:
        self._home[variable] = stage
        self.stages[stage].variables.append(variable)
        return variable

    def stage_of(self, node: Node) -> int:
        """Return the last stage that `node` reads."""
        random = self._column_stages[node.reads.bit_length() - 1] if node.reads else 0
        return max([random, *map(self._home.__getitem__, variables_in([node]))])

    def _placed(self, node: Node, stage: int) -> Node:
        """Note what `node` needs from earlier stages. Their outcomes reach it as states."""
        offset = self.stages[stage].offset
        if node.reads & ((1 << offset) - 1):
            node = substitute(
                [node], lambda n: self._copy(n) if n.op == "random" and n.value < offset else n
            )[0]
        for variable in variables_in([node]):
            self._last_read[variable] = max(self._last_read.get(variable, 0), stage)
        return node

    def _copy(self, leaf: Node) -> Node:
        name = self.parameters[leaf.value].getname(True, relative_to=self.calendar.model)
        return self._carried(name, name, leaf, self._column_stages[leaf.value], 0).node

    def _carried(self, key: Hashable, name: str, formula: Node, stage: int, side: int) -> Variable:
        """Return a variable of `stage` that equals `formula`, or that is on one `side` of it."""
        if key not in self._copies:
            variable = self._declare(Variable(name), stage)
            self._copies[key] = variable
            self.sums[variable] = formula
            zero = const(0.0)
            body = self._placed(variable.node - formula, stage)
            self.stages[stage].rows.append(
                Row(
                    name, zero if side >= 0 else None, body, zero if side <= 0 else None, added=True
                )
            )
        return self._copies[key]

    def add_row(
        self, name: str, lower: Node | None, body: Node, upper: Node | None, origin: ComponentBase
    ) -> None:
        """A side that is random moves into the body, so that it counts for the row's stage."""
        zero = const(0.0)
        ends = [each for each in (lower, upper) if each is not None]
        if any(each.op != "const" for each in ends):
            if lower is upper:
                self.add_row(name, zero, body - ends[0], zero, origin)
                return
            for end, low, high in ((lower, zero, None), (upper, None, zero)):
                if end is not None:
                    self.add_row(name, low, body - end, high, origin)
            return
        stage = self.stage_of(body)
        side = (lower is None) - (upper is None)
        body = self._placed(self._with_running_sum(name, body, stage, side), stage)
        self.stages[stage].rows.append(Row(name, lower, body, upper, origin))

    def _with_running_sum(self, name: str, body: Node, stage: int, side: int) -> Node:
        """Sums that begin alike, such as one for each period up to it, share their states."""
        homes = {self._home[each] for each in variables_in([body])} - {0, stage}
        periods = {self.stages[each].period for each in homes}
        if len(periods) < _FEWEST_IN_A_SUM or (min(periods) > 0 and len(periods) <= _LONGEST_LAG):
            return body
        groups: dict[int, list[Node]] = defaultdict(list)
        for term in additive_terms(body):
            groups[self.stage_of(term) or stage].append(term)
        running: Variable | None = None
        for own in sorted(groups)[:-1]:
            terms = total(groups[own])
            table = linear_in(terms, self._home)
            linear = table is not None and all(each.op == "const" for each in table.values())
            key = (
                running,
                frozenset((v, c.value) for v, c in (table or {}).items()) if linear else terms,
            )
            label = f"{name} up to {self.calendar.periods[self.stages[own].period]}"
            label += "" if self.stages[own].randomness else ", before its outcome"
            running = self._carried(
                key, label, terms + (running.node if running else 0), own, 0 if linear else side
            )
        return total([*([running.node] if running else []), *groups[max(groups)]])

    def add_constraints(self) -> list[Node]:
        """Return their bodies."""
        model = self.calendar.model
        bodies = []
        for each in model.component_data_objects(pyo.Constraint, active=True):
            if not isinstance(each, Guard):
                lower, body, upper = each.to_bounded_expression()
                low = None if lower is None else self.read(lower)
                high = low if each.equality else None if upper is None else self.read(upper)
                bodies.append(self.read(body))
                self.add_row(each.getname(True, relative_to=model), low, bodies[-1], high, each)
        return bodies

    def add_cost(self, cost: Node) -> None:
        """A constant stays with the terms that it is written with, as in ``c * (100 - x[t])``."""
        for part in additive_terms(cost, self._within_a_period(cost)):
            terms = additive_terms(part)
            stages = [self.stage_of(term) for term in terms]
            for term, own in zip(terms, stages, strict=True):
                stage = own if term.varies else max(stages)
                self.stages[stage].costs.append(self._placed(term, stage))

    def _within_a_period(self, root: Node) -> set[Node]:
        """Return the nodes that read at most one period, and the one before it."""
        periods: dict[Node, frozenset[int]] = {}
        for node in ordered([root], lambda node: not node.varies):
            if node.varies and not node.args:
                periods[node] = frozenset({self.stages[self.stage_of(node)].period} - {NO_PERIOD})
            elif not node.varies:
                periods[node] = frozenset()
            elif all(each in periods for each in node.args):
                own = frozenset[int]().union(*(periods[each] for each in node.args))
                if not own or max(own) - min(own) <= 1:
                    periods[node] = own
        return set(periods)

    def horizon(self, sense: int, measure: Measure) -> Horizon:
        for variable, item in self._bounded:
            ends = [None if each is None else self.read(each) for each in (item.lower, item.upper)]
            fixed = [each if each is None or each.op == "const" else None for each in ends]
            variable.lower, variable.upper = fixed
            random = [None if each is own else each for each, own in zip(ends, fixed, strict=True)]
            if any(random):
                self.add_row(
                    f"a bound of {variable.name}", random[0], variable.node, random[1], item
                )
        for variable, home in self._home.items():
            for stage in range(home, self._last_read.get(variable, 0)):
                self.stages[stage].outgoing.append(variable)
                self.stages[stage + 1].incoming.append(variable)
        return Horizon(self.calendar, self.stages, self.parameters, self.sums, sense, measure)


def read_horizon(
    calendar: Calendar,
    objective: ObjectiveData,
    distribution: Any,
    before: Sequence[VarData],
    measure: Measure,
) -> Horizon:
    model = calendar.model
    check_contents(model)
    with PauseGC():  # Each collection would walk all nodes so far.
        splitter = Splitter(
            calendar, randomness_by_period(calendar, distribution), set(map(id, before))
        )
        refuse_doubts(calendar, splitter.add_constraints())
        splitter.add_cost(splitter.read(objective.expr) * int(objective.sense))
        return splitter.horizon(int(objective.sense), measure)
