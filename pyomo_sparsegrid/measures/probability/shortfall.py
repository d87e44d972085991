"""The least amount by which any recourse misses an event, in each scenario.

It is the positive part of Halemane and Grossmann's (1983) feasibility function, and a local search
finds it.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic, is_decided, shared_graphs
from pyomo_sparsegrid.expressions.graph import Node, const, ordered, substitute, total
from pyomo_sparsegrid.expressions.linear_forms import additive_terms
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.statements import Row, Variable
from pyomo_sparsegrid.expressions.values import scenario_arrays
from pyomo_sparsegrid.measures.probability.recourse import Recourse
from pyomo_sparsegrid.programs.algebraic import limits
from pyomo_sparsegrid.programs.least_violation import with_common_gap
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature, equally_likely
from pyomo_sparsegrid.subproblems.subproblem import Subproblem, violation_search

MET = 1e-7  # A smaller shortfall, in the size of its inequality, is a solver's noise.
# Many recourses meet an event, and Newton's method needs one. A pull to the start picks it. That
# can leave a shortfall, so the scenarios that have one are solved again with a weaker pull.
_FIRST_PULL = 1e-3
_WEAKER = 1e-4
_PASSES = 4
_NOTICED = 1e-3  # A pull that moves a shortfall by less than this share has not caused it.
_INSIDE = 1e-8  # A capacity of zero leaves the recourse no room, and its multipliers no value.
_SAMPLES_KEPT = 32  # Whose solutions start the next search. A check has sixteen.


def in_own_sizes(recourse: Recourse, sample: Quadrature) -> Recourse:
    """Divide each of the event's inequalities by its size, so that their gaps can be compared."""
    event = [replace(e, gap=e.gap * (1 / _size(e.gap, sample))) for e in recourse.event]
    return replace(recourse, event=event)


def shortfall_of(recourse: Recourse) -> Node:
    """Return a call of a `Shortfall`, on the first stage, the data and the random parameters."""
    leaves = ordered(recourse.nodes)
    graphs = shared_graphs(leaves)
    shared = {n: Variable("") for n in ordered(graphs.values()) if n.op == "shared"}
    random = [each for each in leaves if each.op == "random"]
    opened = substitute(list(graphs.values()), lambda n: shared[n].node if n in shared else n)
    twins = {each: Node("random", value=j) for j, each in enumerate(random)}
    own = recourse.copied("", twins | dict(zip(graphs, opened, strict=True)))
    rows, gap = with_common_gap([each.gap for each in own.event])
    pull = total((each.node - (each.start or 0.0)) ** 2 for each in own.variables)
    bounds = [limits(*n.value.bounds) if is_variable(n) else limits(None, None) for n in shared]
    function = Shortfall(
        ([gap, *own.variables], [*own.rows, *rows], [gap.node, pull]),
        list(shared.values()),
        np.reshape(bounds, (-1, 2)).T,
    )
    # The last argument is only there so that there is one.
    return Node("external", [*shared, *random, const(0.0)], function)


def is_variable(leaf: Node) -> bool:
    """Whether it is a variable of the first stage, and not fixed."""
    is_plain = leaf.op == "shared" and not isinstance(leaf.value, Statistic)
    return is_plain and is_decided(leaf.value)


def _size(gap: Node, sample: Quadrature) -> float:
    """Return the size of the gap's terms, with the recourse at its start or at one."""
    terms = scenario_arrays(
        list(additive_terms(gap)), sample, local=lambda v: v.start or 1.0, point=Point()
    )
    return float(np.nan_to_num(np.abs(terms), posinf=0).sum(axis=0).mean()) or 1.0


@dataclass
class _Memory:
    """What speeds up the next evaluation.

    `stages` go by their pass, and are for the first stage `shared`, since pivots from another can
    be useless. `starts` go by their sample.
    """

    pull: float = _FIRST_PULL
    shared: bytes = b""
    stages: dict[int, Subproblem] = field(default_factory=dict)
    starts: dict[bytes, dict[int, Any]] = field(default_factory=dict)

    def starts_for(self, table: Array) -> dict[int, Any]:
        key = hashlib.sha256(table.tobytes()).digest()
        self.starts[key] = self.starts.pop(key, {})
        self.starts = dict(list(self.starts.items())[-_SAMPLES_KEPT:])
        return self.starts[key]


class Shortfall:
    """Its first arguments are those that `shared` stand for, which lie within `bounds`.

    It is infinite where the block's own constraints cannot be met.
    """

    def __init__(
        self,
        program: tuple[Sequence[Variable], Sequence[Row], Sequence[Node]],
        shared: Sequence[Variable],
        bounds: Array,
    ) -> None:
        self._program = program
        self._shared = list(shared)
        self._bounds = bounds
        self._memory = _Memory()

    def __str__(self) -> str:
        return "shortfall"

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_memory": _Memory()}

    def evaluate(self, *arguments: ArrayLike) -> Array:
        return self.with_gradients(arguments, wanted=False)[0]

    def with_gradients(self, arguments: Sequence[ArrayLike], wanted: bool) -> tuple[Array, Array]:
        """Return its values and, if they are `wanted`, its slopes in the shared arguments."""
        memory = self._memory
        every = np.column_stack(np.broadcast_arrays(*arguments))
        shared, table = np.hsplit(every, [len(self._shared)])
        if shared[0].tobytes() != memory.shared:
            memory.shared = shared[0].tobytes()
            memory.stages = {}
        margins = _INSIDE * np.minimum(np.diff(self._bounds, axis=0)[0], 1)
        inside = np.clip(shared[0], self._bounds[0] + margins, self._bounds[1] - margins)
        amounts = np.full(len(table), np.inf)
        gradients = np.zeros(shared.shape)
        rows = np.arange(len(table))
        pull = memory.pull
        for number in range(_PASSES):
            if number not in memory.stages:
                memory.stages[number] = violation_search(Symbolic(*self._program), table[rows])
            stage = memory.stages[number]
            places = [self._shared.index(each) for each in stage.symbolic.decided]
            request = stage.request(
                Point(), [1, pull], inside[places], seeds=np.eye(int(wanted), 2)
            )
            starts = None if number or wanted else memory.starts_for(table)
            found = stage.solve(request, equally_likely(table[rows]), starts)
            least = np.where(found.feasible, found.outputs[:, 0], np.inf)
            has_fallen = least < (1 - _NOTICED) * amounts[rows]
            if number == 1 and 2 * np.count_nonzero(least <= MET) > len(rows):
                memory.pull = pull  # The first pull is too strong for these units.
            amounts[rows] = np.minimum(amounts[rows], least)
            if wanted:
                slopes = found.gradients[found.feasible, 0, : len(places)]
                gradients[rows[found.feasible, None], places] = slopes
            may_fall = has_fallen & (least > MET) & (pull * found.outputs[:, 1] > _NOTICED * least)
            if not len(rows := rows[may_fall]):
                break
            pull *= _WEAKER
        return np.where(amounts > MET, amounts, 0.0), gradients
