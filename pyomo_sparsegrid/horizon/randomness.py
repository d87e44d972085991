"""Match a horizon's distributions to its parameters, period by period."""

import itertools
import math
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.param import ParamData

from pyomo_sparsegrid.components.lookup import find
from pyomo_sparsegrid.errors import ScenarioLimitError, SparseGridError, UnsupportedModelError
from pyomo_sparsegrid.horizon.calendar import Calendar, as_tuple
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.joint import Joint
from pyomo_sparsegrid.quadrature.distributions.markov import Markov
from pyomo_sparsegrid.structure.parameters import declared_on, require_settable

_MOST_STATES = 1000  # Each has its own linear program and cuts, in every period.


@dataclass(frozen=True, eq=False)
class Randomness:
    """One period's random `members`, with their distribution in each Markov state.

    ``transition[i, j]`` leads from the period before. Without a chain there is one state. A period
    with no members has no `joints`.
    """

    members: Sequence[ParamData]
    joints: Sequence[Joint]
    transition: Array


@dataclass(frozen=True)
class _Input:
    """What one name in a key means: its members in each period, by their other indices."""

    name: str
    periods: Sequence[dict[tuple[Hashable, ...], ParamData]]


def random_members(calendar: Calendar, distribution: Any) -> list[ParamData]:
    """Return every parameter that `distribution` names, in any period."""
    inputs = (each for key, _ in _items(distribution) for each in _inputs(calendar, key))
    return [member for each in inputs for own in each.periods for member in own.values()]


def _items(distribution: Any) -> list[tuple[Any, Any]]:
    if not isinstance(distribution, Mapping) or not distribution:
        raise SparseGridError(
            'distribution must map names to distributions, as in {"inflow": stats.lognorm(0.4)}.'
        )
    return list(distribution.items())


def _inputs(calendar: Calendar, key: Hashable) -> list[_Input]:
    return [_input(calendar, each) for each in (key if isinstance(key, tuple) else [key])]


def _input(calendar: Calendar, key: Hashable) -> _Input:
    model = calendar.model
    name = key.getname(True, relative_to=model) if isinstance(key, ComponentBase) else str(key)
    local = re.sub(r"\[[^\]]*\]", "", name).rsplit(".", 1)[-1]
    components = [c for c in model.component_objects((pyo.Param, pyo.Var)) if c.local_name == local]
    for component in components:
        require_settable(component)
    members = [c[k] for c in components for k in (c.index_set() if c.ctype is pyo.Param else c)]
    bare = re.sub(r"\[[*:]\]|['\" ]", "", name)
    members = [
        m for m in members if bare in (calendar.family(m), calendar.series(m).replace(" ", ""))
    ]
    if not members:
        find(model, name)  # It raises, with the names that there are, unless this one has a period.
        raise SparseGridError(f"Name '{name}' without its period, and give a dict by period.")
    periods: list[dict[tuple[Hashable, ...], ParamData]] = [{} for _ in calendar.periods]
    for member in filter(calendar.is_in_a_period, members):
        periods[calendar.period(member)][calendar.other_indices(member)] = member
    if not any(periods) and len(members) == len(periods) > 1 and members[0].index() == 0:
        periods = [{(): each} for each in members]  # A list that was an argument counts from zero.
    if not any(periods):
        raise UnsupportedModelError(
            f"'{name}' has no period, so it is not clear when it becomes known. Index it by "
            f"'{calendar.time.name}'."
        )
    return _Input(local, periods)


def _by_period(value: Any, calendar: Calendar, inputs: Sequence[_Input]) -> list[Any]:
    """A dict is by period, unless its keys are the parameter's other indices."""
    periods = calendar.periods
    if callable(value) and not hasattr(value, "rvs"):
        return [value(each) for each in periods]
    if not isinstance(value, Mapping):
        return [value] * len(periods)
    others = {index for own in inputs[0].periods for index in own}
    if not set(periods) <= set(value) and all(as_tuple(key) in others for key in value):
        return [value] * len(periods)
    for key in (key for key in [*periods, *value] if key not in value or key not in periods):
        raise SparseGridError(
            f"The distributions of '{inputs[0].name}' must have one entry for each period, and "
            f"{key!r} is {'none' if key in value else 'missing'}. None keeps the model's own value."
        )
    return [value[each] for each in periods]


class _Matcher:
    """Matches by the rules of two stages, on a block that has one period's parameters."""

    def __init__(self) -> None:
        self._known: dict[Hashable, tuple[Any, list[tuple[int, Hashable]], Joint]] = {}

    def __call__(
        self, inputs: Sequence[_Input], t: int, value: Any
    ) -> tuple[list[ParamData], Joint]:
        key = id(value), *((each.name, *each.periods[t]) for each in inputs)
        if key not in self._known:
            self._known[key] = value, *self._match(inputs, t, value)
        _, places, joint = self._known[key]
        return [inputs[i].periods[t][as_tuple(index)] for i, index in places], joint

    @staticmethod
    def _match(
        inputs: Sequence[_Input], t: int, value: Any
    ) -> tuple[list[tuple[int, Hashable]], Joint]:
        block = pyo.ConcreteModel(name="a period")
        params = []
        for each in inputs:
            indices = [key if len(key) > 1 else key[0] for key in each.periods[t] if key]
            params.append(pyo.Param(*[indices] * bool(indices), mutable=True))
            block.add_component(unique_component_name(block, each.name), params[-1])
        key = tuple(each.name for each in params) if len(params) > 1 else params[0].name
        layout, joint = declared_on(block, {key: value})
        if joint is None or layout.moves:
            raise UnsupportedModelError(
                f"The distribution of '{inputs[0].name}' must be of plain numbers. Write its "
                "dependence on the model as an equation, with a random shock."
            )
        owners = {id(each): i for i, each in enumerate(params)}
        members = layout.parameters
        return [
            (owners[id(m.parent_component())], () if m.index() is None else m.index())
            for m in members
        ], joint


def randomness_by_period(calendar: Calendar, distribution: Any) -> list[Randomness]:
    """Chains under different keys are independent, unless they are one object."""
    keys = [(_inputs(calendar, key), value) for key, value in _items(distribution)]
    tables = [_by_period(value, calendar, inputs) for inputs, value in keys]
    owners = [
        next(i for i, own in enumerate(tables) if _same_chain(own, table) or own is table)
        for table in tables
    ]
    counts = dict.fromkeys(
        owners, 0
    )  # Each chain's states in the period before, once it has begun.
    match = _Matcher()
    found = []
    for t, period in enumerate(calendar.periods):
        steps = {i: _step(tables[i][t], count, keys[i][0][0].name) for i, count in counts.items()}
        counts = {
            i: step.shape[1] * bool(counts[i] or isinstance(tables[i][t], Markov))
            for i, step in steps.items()
        }
        if math.prod(step.shape[1] for step in steps.values()) > _MOST_STATES:
            raise ScenarioLimitError(
                f"The Markov chains have over {_MOST_STATES} states together. Merge some."
            )
        members: list[ParamData] = []
        joints: list[Joint] = []
        for states in itertools.product(*(range(step.shape[1]) for step in steps.values())):
            parts = []
            for (inputs, _), table, owner in zip(keys, tables, owners, strict=True):
                value = table[t]
                value = (
                    value.states[states[list(steps).index(owner)]]
                    if isinstance(value, Markov)
                    else value
                )
                if value is not None and all(each.periods[t] for each in inputs):
                    try:
                        parts.append(match(inputs, t, value))
                    except SparseGridError as error:
                        raise type(error)(f"In period {period!r}: {error}") from None
            own = [member for each, _ in parts for member in each]
            if len(set(map(id, own))) < len(own) or (
                joints and list(map(id, own)) != list(map(id, members))
            ):
                raise SparseGridError(
                    f"In period {period!r}, each parameter needs one distribution, and every "
                    "Markov state must give the same parameters in the same order."
                )
            members = own
            joints += [Joint([factor for _, joint in parts for factor in joint.factors])] * bool(
                own
            )
        found.append(Randomness(members, joints, reduce(np.kron, steps.values())))
    return found


def _same_chain(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return any(a is b and isinstance(a, Markov) for a, b in zip(first, second, strict=True))


def _step(value: Any, before: int, name: str) -> Array:
    """Return a chain's transition into a period. Where it pauses, it keeps its state."""
    if not isinstance(value, Markov):
        return np.eye(before or 1)
    if before not in (0, len(value.states)):
        raise SparseGridError(
            f"The Markov chains of '{name}' must have equally many states in all periods."
        )
    return value.transition if before else value.initial[None]
