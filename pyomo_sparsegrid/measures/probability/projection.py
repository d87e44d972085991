"""Turn "some recourse satisfies these inequalities" into inequalities without the recourse.

This is Fourier and Motzkin's elimination. A variable leaves when each of its lower bounds is paired
with each of its upper ones. Chernikov's (1965) rule drops most of the pairs that add nothing.
"""

import itertools
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sparsegrid.expressions.graph import Node, const
from pyomo_sparsegrid.expressions.statements import Variable
from pyomo_sparsegrid.expressions.values import scenario_arrays
from pyomo_sparsegrid.measures.probability.event import Inequality
from pyomo_sparsegrid.measures.probability.recourse import System, Terms
from pyomo_sparsegrid.quadrature.result import Quadrature

_MOST_INEQUALITIES = 200  # Their number can square with each variable that leaves.
_STEADY = Variable("steady")  # The key of the terms that are the same in every scenario.
_CANCELLED = 1e-12  # A coefficient below this share of its row's largest is rounding.


@dataclass(frozen=True)
class _Linear:
    """``sum(terms) <= 0``. It is a sum of multiples of the inequalities numbered `sources`."""

    terms: Terms
    sources: frozenset[int]


def without_recourse(system: System, sample: Quadrature) -> list[Inequality] | None:
    """Return the inequalities that hold exactly where some feasible recourse meets the event.

    Return None if there are integers or too many inequalities, or if a coefficient changes sign.
    """
    if any(each.integer for each in system.variables):
        return None
    every = [*system.gaps, *system.bounds()]
    gaps = [_Linear(_split(terms), frozenset([i])) for i, terms in enumerate(every)]
    equations = list(map(_split, system.equations))
    while equations:
        pivot = equations.pop()
        if (signs := _signs(pivot, sample)) is None:
            return None
        if (variable := next(iter(signs), None)) is not None:
            equations = [_substituted(each, pivot, variable) for each in equations]
            gaps = [replace(g, terms=_substituted(g.terms, pivot, variable)) for g in gaps]
    if (left := _eliminated(gaps, sample)) is None:
        return None
    # What follows from the block's own constraints holds in every scenario anyway.
    return [
        Inequality(each.terms[_STEADY] + each.terms[None], any(system.event[i].strict for i in own))
        for each in left
        if (own := [i for i in each.sources if i < len(system.event)])
    ]


def _split(terms: Terms) -> Terms:
    """Keep the first stage apart from the data, or their sums could not be told apart later."""
    rest = Inequality(terms.get(None, const(0.0)))
    return {**terms, None: rest.varying, _STEADY: rest.steady}


def _signs(terms: Terms, sample: Quadrature) -> dict[Variable, int] | None:
    """Return the sign of each coefficient that is not zero, unless an outcome changes one."""
    variables = [each for each in terms if each not in (None, _STEADY)]
    columns = scenario_arrays([terms[each] for each in variables], sample)
    noise = _CANCELLED * np.abs(columns).max(initial=0)
    if any(values.min() < -noise and values.max() > noise for values in columns):
        return None
    pairs = zip(variables, columns, strict=True)
    return {v: int(np.sign(values.sum())) for v, values in pairs if abs(values).max() > noise}


def _eliminated(gaps: list[_Linear], sample: Quadrature) -> list[_Linear] | None:
    for eliminated in itertools.count(1):
        if len(gaps) > _MOST_INEQUALITIES:
            return None
        signs = [own for each in gaps if (own := _signs(each.terms, sample)) is not None]
        if len(signs) < len(gaps):
            return None
        counts = Counter(pair for own in signs for pair in own.items())
        if not counts:
            break
        variable = min((v for v, _ in counts), key=lambda v: counts[v, 1] * counts[v, -1])
        sides: dict[int, list[_Linear]] = {-1: [], 0: [], 1: []}
        for each, own in zip(gaps, signs, strict=True):
            sides[own.get(variable, 0)].append(each)
        pairs = {
            upper.sources | lower.sources: (upper.terms, lower.terms)
            for upper, lower in itertools.product(sides[1], sides[-1])
            if len(upper.sources | lower.sources) <= eliminated + 1
        }
        if len(pairs) > _MOST_INEQUALITIES:
            return None
        gaps = sides[0] + [
            _Linear(_combined(upper, -lower[variable], lower, upper[variable], variable), sources)
            for sources, (upper, lower) in pairs.items()
        ]
    return gaps


def _combined(first: Terms, a: Node, second: Terms, b: Node, gone: Variable) -> Terms:
    """Return ``a * first + b * second``, in which `gone` cancels."""
    keys = [key for key in {**first, **second} if key is not gone]
    zero = const(0.0)
    return {key: first.get(key, zero) * a + second.get(key, zero) * b for key in keys}


def _substituted(terms: Terms, equation: Terms, variable: Variable) -> Terms:
    if variable not in terms:
        return terms
    return _combined(terms, const(1.0), equation, -terms[variable] / equation[variable], variable)
