"""An event that reads recourse, as a linear system that the recourse must be able to solve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from pyomo_sparsegrid.errors import UnsupportedModelError
from pyomo_sparsegrid.expressions.graph import Node, const, substitute
from pyomo_sparsegrid.expressions.linear_forms import linear_in
from pyomo_sparsegrid.expressions.statements import Row, Variable, variables_in
from pyomo_sparsegrid.expressions.values import is_data
from pyomo_sparsegrid.measures.measure import Site
from pyomo_sparsegrid.measures.probability.event import Inequality

# Each variable's coefficient, and the rest under None.
Terms: TypeAlias = dict[Variable | None, Node]


@dataclass(frozen=True)
class System:
    """The `variables` that an `event` reads, or that the block's `rows` tie to those.

    The same as sums of terms: `gaps` are at most zero, and start with the event's own. `equations`
    are zero.
    """

    event: Sequence[Inequality]
    variables: Sequence[Variable]
    rows: Sequence[Row]
    gaps: Sequence[Terms]
    equations: Sequence[Terms]

    def bounds(self, fixed: bool = True) -> list[Terms]:
        """Return the variables' bounds as gaps. Without `fixed`, numbers are left out."""
        return [
            {each: const(sign), None: bound * -sign}
            for each in self.variables
            for bound, sign in ((each.lower, -1.0), (each.upper, 1.0))
            if bound is not None and (fixed or bound.op != "const")
        ]

    def copied(self, name: str) -> tuple[list[Inequality], list[Variable], list[Row]]:
        """Return the event, the variables and the rows for a second recourse, which has no cost."""
        twins = {v: replace(v, name=f"{name}.{v.name}", origin=None) for v in self.variables}

        def twin(node: Node) -> Node:
            return substitute([node], lambda n: twins.get(n.value, n.value).node if n.local else n)[
                0
            ]

        rows = [replace(row, body=twin(row.body), origin=None, added=True) for row in self.rows]
        return [replace(e, gap=twin(e.gap)) for e in self.event], list(twins.values()), rows


def read_system(event: Sequence[Inequality], site: Site) -> System:
    variables, rows = _connected(event, site)

    def linear(gap: Node, name: str) -> Terms:
        if (terms := linear_in(gap, variables)) is None:
            raise refusal(site, f"'{name}' is not linear in it")
        for variable in (v for v, factor in terms.items() if v and not is_data(factor)):
            raise refusal(site, f"a variable multiplies '{variable.name}'")
        return terms

    equations = [linear(r.body - r.lower, r.name) for r in rows if r.lower and r.equality]
    gaps = [linear(each.gap, site.statistic.name) for each in event]
    for row in (each for each in rows if not each.equality):
        gaps += [linear(row.lower - row.body, row.name)] if row.lower else []
        gaps += [linear(row.body - row.upper, row.name)] if row.upper else []
    return System(event, variables, rows, gaps, equations)


def _connected(event: Sequence[Inequality], site: Site) -> tuple[list[Variable], list[Row]]:
    recourse = set(site.recourse)
    members = {row: variables_in([row.body]) & recourse for row in site.rows}
    reached = variables_in([each.gap for each in event]) & recourse
    while True:
        rows = [row for row, own in members.items() if not own.isdisjoint(reached)]
        wider = reached.union(*(members[row] for row in rows))
        if wider == reached:
            return [each for each in site.recourse if each in reached], rows
        reached = wider


def refusal(site: Site, cause: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"Probability '{site.statistic.name}' reads recourse, and {cause}. Give each scenario a "
        "binary variable, and bound its Expectation. Or bound a CVaR, which is on the safe side."
    )
