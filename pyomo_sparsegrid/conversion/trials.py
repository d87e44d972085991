"""Build the user's model from plain numbers, at several values of its inputs."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.param import ParamData

from pyomo_sparsegrid.conversion.inputs import Builder, Tracing
from pyomo_sparsegrid.conversion.ranges import ranges_of
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.catalogue import labelled_items, spread_points
from pyomo_sparsegrid.structure.parameters import declared_on

logger = logging.getLogger("pyomo_sparsegrid")

TRIALS = 2  # With the nominal values, that is one more point than a line needs.
SAME = 1e-9  # Relative. Two builds of one formula differ only by rounding.
_QUICK = 0.5  # Seconds for one build.
_REACH = 0.2  # Of an input's nominal value, if it has no distribution to show its range.
_OFF_ZERO = 0.1  # So that an input whose nominal value is zero moves too.
_INSIDE = 0.02, 0.2  # Of the range. Each input has its own share, so that no two changes cancel.
_CAUTIOUS = 0.01  # The share of a trial's distance at which a model that fails is built again.

Naming: TypeAlias = Callable[[BlockData, Any], Any]


@dataclass(frozen=True)
class Trial:
    """The model as it is built with the inputs at `values`."""

    values: Array
    model: BlockData


class Inputs:
    """The random `members` of a symbolic model."""

    def __init__(
        self, model: BlockData, names: Mapping[str, str], distribution: Any, members: Naming
    ) -> None:
        self.model = model
        self._arguments = {param: argument for argument, param in names.items()}
        pairs = labelled_items(distribution)
        self.distribution = distribution
        if isinstance(distribution, Mapping) and pairs is not None:
            self.distribution = {_renamed(key, names): each for key, each in pairs}
        layout, self._joint = declared_on(model, members(model, self.distribution))
        self._layout = layout
        self.members = layout.parameters
        self.ids = set(map(id, self.members))
        self.places = {(each.parent_component().name, each.index()) for each in self.members}
        self.nominal = np.array([each(exception=False) or 0.0 for each in self.members], float)

    def name(self, member: ParamData) -> str:
        """Return what the user calls the input that `member` belongs to."""
        name = member.parent_component().name
        return self._arguments.get(name, name)

    def ranges(self) -> dict[int, tuple[float, float]]:
        return ranges_of(self._layout, self._joint)

    def other_values(self) -> list[Array]:
        """Return points far apart, so that a threshold on an input shows."""
        low = (1 - _REACH) * self.nominal - _OFF_ZERO
        high = (1 + _REACH) * self.nominal + _OFF_ZERO
        if self._joint is not None:
            table = spread_points(self._joint)
            low = table.min(axis=0)
            high = table.max(axis=0)
        shares = np.random.default_rng(0).uniform(*_INSIDE, (TRIALS, len(low)))
        return [low + shares[0] * (high - low), high - shares[1] * (high - low)]

    def far_corners(self) -> list[Array]:
        """Return the lowest and the highest inputs of any scenario, and two mixtures of them."""
        ranges = self.ranges()
        ends = np.array([ranges[id(each)] for each in self.members]).reshape(-1, 2).T
        low, high = np.where(np.isfinite(ends), ends, self.nominal)
        is_odd = np.arange(len(low)) % 2 == 1
        mixtures = [np.where(is_odd, low, high), np.where(is_odd, high, low)]
        return [low, high, *(mixtures if is_odd.any() else [])]

    def by_name(self, values: Array) -> dict[str, dict[Hashable, float]]:
        table: dict[str, dict[Hashable, float]] = defaultdict(dict)
        for member, value in zip(self.members, values.tolist(), strict=True):
            table[self.name(member)][member.index()] = value
        return table


def _renamed(key: Any, names: Mapping[str, str]) -> Any:
    if isinstance(key, tuple):
        return tuple(_renamed(each, names) for each in key)
    head, bracket, rest = (key.name if isinstance(key, ComponentBase) else str(key)).partition("[")
    return names.get(head, head) + bracket + rest


def trial_at(builder: Builder, inputs: Inputs, values: Array) -> Trial | None:
    """A model that is initialised as it is built may not bear values far from the nominal ones."""
    for share in (1, _CAUTIOUS):
        own = inputs.nominal + share * (values - inputs.nominal)
        with suppress(Exception):
            return Trial(own, builder.plain(inputs.by_name(own)))
    logger.warning(
        "%s fails when it is built with other values of its inputs, so nothing shows whether it "
        "copies one of them, as value() does. Such a copy stays nominal.",
        builder.name,
    )
    return None


def trials_of(builder: Builder, inputs: Inputs) -> list[Trial]:
    """A threshold on an input may lie far out. But a flowsheet can be slow to initialise there."""
    start = time.perf_counter()
    trials = [trial_at(builder, inputs, values) for values in inputs.other_values()]
    is_quick = time.perf_counter() - start < TRIALS * _QUICK
    if (is_quick and all(trials)) or builder.tracing is not Tracing.PYOMO:
        trials += [trial_at(builder, inputs, values) for values in inputs.far_corners()]
    return [each for each in trials if each is not None]


def is_close(first: float | None, second: float | None) -> bool:
    if first is None or second is None or first == second:
        return first == second
    return bool(
        abs(first - second) <= SAME * (abs(first) + abs(second))
        or (first != first and second != second)
    )
