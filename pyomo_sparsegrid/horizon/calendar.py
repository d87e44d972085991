"""Tell which period each variable and parameter of a model belongs to."""

from collections.abc import Hashable, Iterable
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.set import SetProduct
from pyomo.dae import ContinuousSet

from pyomo_sparsegrid.errors import SparseGridError, UnsupportedModelError
from pyomo_sparsegrid.horizon.auxiliaries import Owner, owners_in

NO_PERIOD = -1  # What is decided before the first period comes before it in every order.


class Calendar:
    """Periods are counted from zero, in the order of the model's set `time`."""

    def __init__(self, model: BlockData, time: pyo.Set) -> None:
        self.model = model
        kinds = pyo.Set, pyo.RangeSet, ContinuousSet
        if getattr(time, "ctype", None) not in kinds or time.is_indexed():
            raise SparseGridError(
                f"time is '{time.name}', which is no set. Give the set of periods."
            )
        if not (time.isfinite() and time.isordered() and len(time) and time.dimen == 1):
            raise SparseGridError(
                f"'{time.name}' must be an ordered set of periods, with one index for each."
            )
        self.time = time
        self.periods = list(time)
        self._numbers = {period: t for t, period in enumerate(self.periods)}
        self.owners = owners_in(model)
        self._places: dict[int, tuple[int | None, bool]] = {}
        self._around: dict[int, list[tuple[ComponentBase, int, bool]]] = {}

    def place(self, component: ComponentBase) -> tuple[int | None, bool]:
        """Return the position of the period in a component's index, and whether that is sure.

        It is not sure if the set only happens to hold every period.
        """
        if id(component) not in self._places:
            self._places[id(component)] = self._find_place(component)
        return self._places[id(component)]

    def _find_place(self, component: ComponentBase) -> tuple[int | None, bool]:
        if not component.is_indexed():
            return None, True
        sure = [i for i, each in enumerate(self._coordinates(component.index_set())) if each]
        columns = zip(*map(as_tuple, self._keys(component)), strict=False)
        found = sure or [i for i, own in enumerate(columns) if self._numbers.keys() <= set(own)]
        if len(found) > 1:
            raise UnsupportedModelError(
                f"'{component.name}' has {len(found)} indices that could be its period. Index it "
                f"by '{self.time.name}' once, and by sets of other names elsewhere."
            )
        return (found[0] if found else None), bool(sure) or not found

    @staticmethod
    def _keys(component: ComponentBase) -> Iterable[Hashable]:
        return component.index_set() if component.index_set().isfinite() else component.keys()

    def _coordinates(self, index_set: pyo.Set) -> list[bool]:
        """Return, for each coordinate, whether its set is `time`, or is declared within it."""
        if index_set is self.time:
            return [True]
        if isinstance(index_set, SetProduct):
            return [each for part in index_set.subsets() for each in self._coordinates(part)]
        domain = getattr(index_set, "domain", None)
        width = index_set.dimen if isinstance(index_set.dimen, int) else 1
        inner = [] if domain is None or domain is index_set else self._coordinates(domain)
        return inner if len(inner) == width else [False] * width

    def _timed(self, item: ComponentBase) -> tuple[ComponentBase, int] | None:
        """Return the item or the block around it that has the period, and that index's position."""
        timed = self._indexed_by_time(item)
        if len(timed) < 2:
            return timed[0][:2] if timed else None
        timed = [each for each in timed if each[2]] or timed
        if len({as_tuple(each.index())[place] for each, place, _ in timed}) > 1:
            raise UnsupportedModelError(
                f"'{item.name}' has one period in its own index, and another in that of its block. "
                "Keep one of them."
            )
        return timed[0][:2]

    def _indexed_by_time(self, item: ComponentBase) -> list[tuple[ComponentBase, int, bool]]:
        """Return those of `item` and its blocks that have a period, each with its `place`."""
        owner = self._owner(item)
        return self._own_and_around(item) if owner is None else self._indexed_by_time(owner.item)

    def _owner(self, item: ComponentBase) -> Owner | None:
        """A disjunct takes the period of its disjunction, unless it surely has one itself."""
        owner = self.owners.get(id(item))
        if owner is None or not owner.numbers:
            return owner
        is_sure = any(sure for *_, sure in self._own_and_around(item))
        return None if is_sure or not self._indexed_by_time(owner.item) else owner

    def _own_and_around(self, item: ComponentBase) -> list[tuple[ComponentBase, int, bool]]:
        block = item.parent_block()
        if id(block) not in self._around:
            self._around[id(block)] = [] if block is None else self._indexed_by_time(block)
        place, sure = self.place(item.parent_component())
        around = self._around[id(block)]
        return around if place is None else [(item, place, sure), *around]

    def is_sure(self, item: ComponentBase) -> bool:
        timed = self._timed(item)
        return timed is not None and self.place(timed[0].parent_component())[1]

    def period(self, item: ComponentBase) -> int:
        """An index before the first period is no period, and one after the last counts as that."""
        if (timed := self._timed(item)) is None:
            return NO_PERIOD
        label = as_tuple(timed[0].index())[timed[1]]
        if label in self._numbers:
            return self._numbers[label]
        labels: list[Any] = list(
            dict.fromkeys(as_tuple(k)[timed[1]] for k in self._keys(timed[0].parent_component()))
        )
        with suppress(TypeError):
            labels = sorted(labels) if self.periods == sorted(self.periods) else labels
        if labels.index(label) < labels.index(self.periods[0]):
            return NO_PERIOD
        if labels.index(label) > labels.index(self.periods[-1]):
            return len(self.periods) - 1
        raise UnsupportedModelError(
            f"'{item.name}' lies between the periods of '{self.time.name}'. Give time a set that "
            "holds its index."
        )

    def is_in_a_period(self, item: ComponentBase) -> bool:
        timed = self._timed(item)
        return timed is not None and as_tuple(timed[0].index())[timed[1]] in self._numbers

    def other_indices(self, item: ComponentBase) -> tuple[Hashable, ...]:
        """Return the indices of an item and of its blocks, but for the period."""
        return tuple(key for _, own in self._path(item) for key in own)

    def _path(self, item: ComponentBase) -> list[tuple[str, tuple[Hashable, ...]]]:
        timed = self._timed(item)
        path = []
        while item is not self.model and item is not None:
            item, numbers = self._owner(item) or Owner(item)
            index = as_tuple(item.index()) if item.parent_component().is_indexed() else ()
            if timed is not None and item is timed[0]:
                index = index[: timed[1]] + index[timed[1] + 1 :]
            path.append((item.parent_component().local_name, (*index, *numbers)))
            item = item.parent_block()
        return path[::-1]

    def series(self, item: ComponentBase) -> str:
        """Return an item's name without its period, such as ``stored[north]``."""
        path = self._path(item)
        return ".".join(name + f"[{','.join(map(str, own))}]" * bool(own) for name, own in path)

    def family(self, item: ComponentBase) -> str:
        """Return an item's name without any index."""
        return ".".join(name for name, _ in self._path(item))


def as_tuple(index: Hashable) -> tuple[Hashable, ...]:
    return index if isinstance(index, tuple) else (index,)
