"""Keep the nodes that were solved at one first stage, so that the next grid need not solve them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature, part_of
from pyomo_sparsegrid.subproblems.engine import Request, Responses
from pyomo_sparsegrid.subproblems.subproblem import Subproblem

_ROOM = 2**22  # Values: 32 MB.


class SolvedNodes:
    """Stands before `stage`. A round's last pass, the candidates that are measured after it and the
    next round's first pass all have one first stage, and share many nodes."""

    def __init__(self, stage: Subproblem) -> None:
        self.stage = stage
        self._asked: list[bytes] = []
        self._places: dict[bytes, int] = {}
        self._columns: list[Array] = []
        self._count = 0

    def batches(
        self, request: Request, nodes: Quadrature, warm: dict[int, Any] | None = None
    ) -> Iterator[tuple[slice, Responses]]:
        """Do what `Subproblem.batches` does. A set that would fill half the room is not kept."""
        stage = self.stage
        room = self._room(request)
        if 2 * len(nodes) > room or not stage.symbolic.given:
            yield from stage.batches(request, nodes, warm)
            return
        arrays = request.decided, request.prices, request.data, request.seeds, request.start
        asked = [each.tobytes() for each in arrays]
        if asked != self._asked or self._count + len(nodes) > room:
            self._asked = asked
            self._places = {}
            self._count = 0
        table = stage.table(nodes)
        keys = np.frombuffer(table.tobytes(), f"V{table[0].nbytes}").tolist()
        places = np.array([self._places.get(key, -1) for key in keys])
        whole = replace(request, values=True, margins=bool(len(stage.symbolic.sides[0])))
        new = np.flatnonzero(places < 0)
        if len(new) == len(nodes):
            for part, found in stage.batches(whole, nodes, warm):
                self._keep(keys[part], found)
                yield part, found
            return
        for part, found in stage.batches(whole, part_of(nodes, new)) if len(new) else ():
            places[new[part]] = self._keep([keys[k] for k in new[part].tolist()], found)
        yield slice(0, len(nodes)), Responses(*(each[places] for each in self._columns))

    def _room(self, request: Request) -> int:
        symbolic = self.stage.symbolic
        engine = self.stage.engine
        width = len(symbolic.given) + len(symbolic.outputs) + 2 * len(symbolic.sides[0]) + 16
        return int(_ROOM // (width + engine.count + len(request.seeds) * engine.width))

    def _keep(self, keys: list[bytes], found: Responses) -> range:
        """The arrays double as they fill. All the room at once would cost a small solve dear."""
        columns = found.columns
        rows = range(self._count, self._count + len(keys))
        if not rows.start:
            self._columns = [each[:0] for each in columns]
        if rows.stop > len(self._columns[0]):
            self._columns = [_lengthened(each, 2 * rows.stop) for each in self._columns]
        for kept, column in zip(self._columns, columns, strict=True):
            kept[rows.start : rows.stop] = column
        self._places.update(zip(keys, rows, strict=True))
        self._count = rows.stop
        return rows


def _lengthened(table: Array, length: int) -> Array:
    longer = np.empty((length, *table.shape[1:]), table.dtype)
    longer[: len(table)] = table
    return longer
