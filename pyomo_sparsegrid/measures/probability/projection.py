"""Turn "some recourse satisfies these inequalities" into inequalities without the recourse.

This is Fourier and Motzkin's elimination. A variable leaves when each of its lower bounds is paired
with each of its upper ones. Chernikov's (1965) rule drops most of the pairs that add nothing.
"""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sparsegrid.errors import UnsupportedModelError
from pyomo_sparsegrid.expressions.graph import Node, const
from pyomo_sparsegrid.expressions.linear_forms import linear_in
from pyomo_sparsegrid.expressions.statements import Row, Variable, bound_rows, variables_in
from pyomo_sparsegrid.expressions.values import is_data, scenario_arrays
from pyomo_sparsegrid.measures.measure import Site
from pyomo_sparsegrid.measures.probability.event import Inequality

_MOST_INEQUALITIES = 200
_CANCELLED = 1e-12  # A coefficient below this share of its row's largest is rounding.

# Each variable's coefficient, and the rest under None.
_Terms = dict[Variable | None, Node]


@dataclass(frozen=True)
class _Linear:
    """``sum(terms) <= 0``. It is a sum of multiples of the inequalities numbered `sources`."""

    terms: _Terms
    sources: frozenset[int]


def without_recourse(event: Sequence[Inequality], site: Site) -> list[Inequality]:
    """Return the inequalities that hold exactly where some feasible recourse meets `event`."""
    variables, rows = _connected(event, site)
    for variable in (each for each in variables if each.integer):
        raise _refusal(site, f"'{variable.name}' is an integer")

    def linear(gap: Node, name: str) -> _Terms:
        if (terms := linear_in(gap, variables)) is None:
            raise _refusal(site, f"'{name}' is not linear in it")
        return terms

    equations = [
        linear(row.body - row.lower, row.name) for row in rows if row.lower and row.equality
    ]
    gaps = [linear(each.gap, site.statistic.name) for each in event]
    for row in (each for each in [*rows, *bound_rows(variables)] if not each.equality):
        gaps += [linear(row.lower - row.body, row.name)] if row.lower else []
        gaps += [linear(row.body - row.upper, row.name)] if row.upper else []
    elimination = _Elimination(site)
    system = [_Linear(terms, frozenset([i])) for i, terms in enumerate(gaps)]
    system = elimination.of_inequalities(elimination.of_equations(system, equations))
    # What follows from the block's own constraints holds in every scenario anyway.
    return [
        Inequality(each.terms.get(None, const(0.0)), any(event[i].strict for i in own))
        for each in system
        if (own := [i for i in each.sources if i < len(event)])
    ]


def _connected(event: Sequence[Inequality], site: Site) -> tuple[list[Variable], list[Row]]:
    """Return the recourse that the event reads, or that constraints tie to it, and those."""
    recourse = set(site.recourse)
    members = {row: variables_in([row.body]) & recourse for row in site.rows}
    reached = variables_in([each.gap for each in event]) & recourse
    while True:
        rows = [row for row, own in members.items() if not own.isdisjoint(reached)]
        wider = reached.union(*(members[row] for row in rows))
        if wider == reached:
            return [each for each in site.recourse if each in reached], rows
        reached = wider


def _refusal(site: Site, cause: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"Probability '{site.statistic.name}' reads recourse, and {cause}. It takes a few linear, "
        "continuous decisions. Otherwise give each scenario a binary variable, and bound its "
        "Expectation. Or bound a CVaR, which is on the safe side."
    )


class _Elimination:
    def __init__(self, site: Site) -> None:
        self._site = site

    def _signs(self, terms: _Terms) -> dict[Variable, int]:
        """Return the sign of each coefficient that is not zero. No outcome may change it."""
        variables = [each for each in terms if each is not None]
        for variable in (each for each in variables if not is_data(terms[each])):
            raise _refusal(self._site, f"a variable multiplies '{variable.name}'")
        columns = scenario_arrays([terms[each] for each in variables], self._site.sample)
        noise = _CANCELLED * np.abs(columns).max(initial=0)
        signs = {}
        for variable, values in zip(variables, columns, strict=True):
            if values.min() < -noise and values.max() > noise:
                raise _refusal(self._site, f"a coefficient of '{variable.name}' changes sign")
            if abs(values).max() > noise:
                signs[variable] = int(np.sign(values.sum()))
        return signs

    def of_equations(self, system: list[_Linear], equations: list[_Terms]) -> list[_Linear]:
        while equations:
            pivot = equations.pop()
            if (variable := next(iter(self._signs(pivot)), None)) is not None:
                equations = [_substituted(each, pivot, variable) for each in equations]
                system = [replace(s, terms=_substituted(s.terms, pivot, variable)) for s in system]
        return system

    def of_inequalities(self, system: list[_Linear]) -> list[_Linear]:
        for eliminated in itertools.count(1):
            signs = [self._signs(each.terms) for each in system]
            counts = Counter(pair for own in signs for pair in own.items())
            if not counts:
                break
            variable = min((v for v, _ in counts), key=lambda v: counts[v, 1] * counts[v, -1])
            sides: dict[int, list[_Linear]] = {-1: [], 0: [], 1: []}
            for each, own in zip(system, signs, strict=True):
                sides[own.get(variable, 0)].append(each)
            pairs = {
                upper.sources | lower.sources: (upper.terms, lower.terms)
                for upper, lower in itertools.product(sides[1], sides[-1])
                if len(upper.sources | lower.sources) <= eliminated + 1
            }
            if len(sides[0]) + len(pairs) > _MOST_INEQUALITIES:
                raise _refusal(
                    self._site, f"eliminating it takes over {_MOST_INEQUALITIES} inequalities"
                )
            system = sides[0] + [
                _Linear(
                    _combined(upper, -lower[variable], lower, upper[variable], variable), sources
                )
                for sources, (upper, lower) in pairs.items()
            ]
        return system


def _combined(first: _Terms, a: Node, second: _Terms, b: Node, gone: Variable) -> _Terms:
    """Return ``a * first + b * second``, in which `gone` cancels."""
    keys = [key for key in {**first, **second} if key is not gone]
    zero = const(0.0)
    return {key: first.get(key, zero) * a + second.get(key, zero) * b for key in keys}


def _substituted(terms: _Terms, equation: _Terms, variable: Variable) -> _Terms:
    if variable not in terms:
        return terms
    return _combined(terms, const(1.0), equation, -terms[variable] / equation[variable], variable)
