"""Compare each variable's period, where its index leaves a doubt, with those of its constraints."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache

from pyomo_sparsegrid.errors import UnsupportedModelError, listed
from pyomo_sparsegrid.expressions.graph import Node
from pyomo_sparsegrid.expressions.statements import Row, Variable, variables_in
from pyomo_sparsegrid.horizon.calendar import NO_PERIOD, Calendar

logger = logging.getLogger("pyomo_sparsegrid")

# A true index keeps its distance from the period of the first constraint that reads it, except at
# the ends of the horizon.
_MOST_DRIFT = 2


def refuse_doubts(calendar: Calendar, bodies: Sequence[Node]) -> None:
    """`bodies` are those of all constraints."""

    @cache
    def sure(variable: Variable) -> int | None:
        return calendar.period(variable.origin) if calendar.is_sure(variable.origin) else None

    # By component and variable: the last period of each constraint, and of each within two periods.
    met: dict[int, dict[Variable, set[int]]] = defaultdict(lambda: defaultdict(set))
    local: dict[Variable, set[int]] = defaultdict(set)
    for body in bodies:
        variables = [each for each in variables_in([body]) if each.origin is not None]
        periods = [each for each in map(sure, variables) if each is not None]
        for variable in (each for each in variables if periods and sure(each) is None):
            met[id(variable.origin.parent_component())][variable].add(max(periods))
            if max(periods) - min(periods) <= 1:
                local[variable].add(max(periods))
    count = len(calendar.periods)
    for members in met.values():
        component = next(iter(members)).origin.parent_component()
        guessed = any(calendar.period(each.origin) != NO_PERIOD for each in members)
        everywhere = count > 2 and all(len(own) == count for own in members.values())
        firsts = {min(own) for own in members.values()}
        in_turn = len(firsts) > max(1, count // 2) and all(
            len(own) < count for own in members.values()
        )
        drifts = guessed and _drifts(calendar, {v: local[v] for v in members if local[v]})
        if (everywhere or drifts) if guessed else in_turn:
            raise UnsupportedModelError(
                f"It is not clear whether '{component.name}' has a period: its index "
                f"{'holds' if guessed else 'does not hold'} every period, but its constraints say "
                f"otherwise. Index it by '{calendar.time.local_name}', or by a set declared "
                f"within={calendar.time.local_name}. If it has none, give its index other labels."
            )


def _drifts(calendar: Calendar, met: Mapping[Variable, set[int]]) -> bool:
    """Whether the index runs ahead of the periods, as that of a list with two entries for each."""
    leads = [calendar.period(variable.origin) - min(own) for variable, own in met.items()]
    ahead = [each for each in leads if each > 0]
    return len(set(ahead)) > _MOST_DRIFT


def warn_of_early_decisions(calendar: Calendar, rows: Sequence[tuple[int, Sequence[Row]]]) -> None:
    """A shortfall at the end is often written with no index, and is then a commitment.

    `rows` has each stage's period and its constraints.
    """
    readers: dict[Variable, set[int]] = defaultdict(set)
    for period, own in rows:
        for variable in variables_in([each.body for each in own]):
            readers[variable].add(period)
    lonely = (
        v for v, own in readers.items() if len(own) == 1 and min(own) > 0 and v.origin is not None
    )
    if names := sorted(repr(v.name) for v in lonely if calendar.period(v.origin) == NO_PERIOD):
        logger.warning(
            "%s: only one period's constraints read this, but it has no period, so it is decided "
            "before any outcome. To let it wait, index it by a set declared within=%s.",
            listed(names, 4),
            calendar.time.local_name,
        )
