"""Grow one block's grid where it matters, and check the result away from the centre."""

from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np

from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.grids.differences import Differences, Index
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.quadrature.rules.sequences import rule_at
from pyomo_sparsegrid.quadrature.samplers.sampling import stratified_points
from pyomo_sparsegrid.solvers.refinement.probe import NotSmoothError, Probe

SAFETY = 2.0  # The candidates' effects leave out those of the indices behind them.
_NODES_AT_ONCE = 400_000
_DEEP_NODES = 8_000


class OutOfRoomError(Exception):
    """Refinement cannot go on. The message says why."""


class IndexSearch:
    """`accepted` indices mattered. Their admissible neighbours are the candidates.

    The grid also holds level 2 in every dimension, so that the first solve sees each parameter.
    """

    def __init__(self, spec: GridSpec, limit: int, seed: int) -> None:
        self.differences, self.limit, self.seed = Differences(spec), limit, seed
        for each in spec.dimensions:
            rule_at(each.marginal, each.rule, 2)  # Raises if its moments do not exist.
        self.axes: list[Index] = [((d, 2),) for d in range(len(spec.dimensions))]
        self.accepted: dict[Index, None] = {(): None}
        self.effects: dict[Index, float] = dict.fromkeys(self.axes, np.inf)
        self.dead_ends: dict[Index, float] = {}
        self.anchored = False
        self._neighbours: dict[Index, set[int]] = {(): set()}
        self._checks = 0

    @property
    def estimate(self) -> float:
        return SAFETY * (sum(self.effects.values()) + sum(self.dead_ends.values()))

    def grid(self) -> Quadrature:
        return self.differences.grid(list({**self.accepted, **dict.fromkeys(self.axes)}))

    def measure(self, probe: Probe) -> None:
        """Measure every candidate again, since the solution has moved."""
        for table in (self.effects, self.dead_ends):
            table.update(zip(table, self._effects(probe, list(table), self.anchored), strict=True))

    def check(self, probe: Probe) -> None:
        """Measure each candidate with the other parameters at random points, not at the centre.

        On average that gives the effect of all the indices behind the candidate, so it shows what
        vanishes near the centre. Far larger Gauss rules take the next levels' place, which
        shows levels that agree by chance.
        """
        self._checks += 1
        found = self._effects(probe, list(self.effects), anchored=True, central=False)
        for index, effect in zip(self.effects, found, strict=True):
            self.effects[index] = max(self.effects[index], effect)

    def refine(self, probe: Probe, target: float, growth: float, stop: Callable[[], bool]) -> None:
        """Accept candidates until the estimate is below `target`, or the grid has grown enough."""
        enough = growth * (self.differences.size(list(self.accepted)) + 2 * len(self.axes) + 20)
        while self.estimate > target and not stop():
            if SAFETY * sum(self.dead_ends.values()) > max(target, 0.9 * self.estimate):
                dimension = max(self.dead_ends, key=self.dead_ends.__getitem__)[0][0]
                name = self.differences.spec.dimensions[dimension].marginal.name
                raise OutOfRoomError(f"the rules for {name} end before the accuracy is reached")
            ranked = sorted(self.effects, key=self.effects.__getitem__, reverse=True)
            left = np.cumsum([self.effects[index] for index in ranked][::-1])[::-1]
            chosen = ranked[
                : max(1, int((SAFETY * left > max(0.7 * target, 0.02 * left[0])).sum()))
            ]
            new = self._accept(chosen)
            self.effects.update(zip(new, self._effects(probe, new, self.anchored), strict=True))
            for index in chosen:
                del self.effects[index]
            if self.differences.size(list(self.accepted)) > enough:
                return

    def _accept(self, chosen: list[Index]) -> list[Index]:
        """Accept `chosen` and return the new candidates, or raise and accept none."""
        before, dead_ends = dict(self.accepted), dict(self.dead_ends)
        self.accepted |= dict.fromkeys(chosen)
        try:
            most = self.differences.size([*self.accepted, *self.axes])
            if most > self.limit and len(self.grid()) > self.limit:
                raise OutOfRoomError(f"the grid would pass max_scenarios={self.limit:,}")
            return self._open(chosen)
        except OutOfRoomError:
            self.accepted, self.dead_ends = before, dead_ends
            raise

    def _open(self, chosen: Sequence[Index]) -> list[Index]:
        """Return the indices that become candidates now that `chosen` are accepted."""
        for index in chosen:
            for d, parent in _parents(index):
                self._neighbours.setdefault(parent, set()).add(d)
        new: dict[Index, None] = {}
        for index in chosen:
            # A child needs all its parents, so its direction is open from each of this one's.
            levels = dict(index)
            around = set.intersection(*(self._neighbours[parent] for _, parent in _parents(index)))
            for d in sorted(around.union(levels)):
                if d not in levels:  # Its other parents are then one step along d from this one's.
                    new[tuple(sorted((*index, (d, 2))))] = None
                elif self.differences.stencil(d, levels[d] + 1) is not None:
                    child = tuple((e, level + (e == d)) for e, level in index)
                    if all(parent in self.accepted for _, parent in _parents(child)):
                        new[child] = None
                elif len(index) == 1:
                    self.dead_ends[index] = self.effects[index]
            if len(new) > self.limit:
                raise OutOfRoomError(f"the candidates would pass max_scenarios={self.limit:,}")
        return list(new)

    def _effects(
        self, probe: Probe, indices: list[Index], anchored: bool, central: bool = True
    ) -> list[float]:
        if not indices:
            return []
        size = self.differences.size(indices)
        pieces = -(-size // _NODES_AT_ONCE)
        parts = [indices[i::pieces] for i in range(min(pieces, len(indices)))]
        found: dict[Index, float] = {}
        for part in parts:
            effects = self._at(probe, part) if central else np.zeros(len(part))
            if anchored:
                cost = size * (1 + len(probe.template.free))
                count = 1 if len(self.axes) == 1 else 4 if cost > 2000 else 8 if cost > 400 else 16
                marginals = [each.marginal for each in self.differences.spec.dimensions]
                anchors = stratified_points(marginals, count, (self.seed, self._checks))
                deep = self._deep(part, _DEEP_NODES / (1 + len(probe.template.free)))
                effects = np.maximum(effects, self._at(probe, part, anchors, deep))
            found.update(zip(part, effects.tolist(), strict=True))
        return [found[index] for index in indices]

    def _deep(self, indices: list[Index], room: float) -> set[Index]:
        """Pick the indices to check with large rules: all axes, then the rest while room lasts."""
        deep = set()
        for index in sorted(indices, key=len):
            if len(index) > 1 and (room := room - self.differences.size([index], deep=True)) < 0:
                break
            deep.add(index)
        return deep

    def _at(
        self,
        probe: Probe,
        indices: list[Index],
        anchors: Array | None = None,
        deep: Collection[Index] = (),
    ) -> Array:
        """Return the indices' effects at the centre, or their mean over the anchors."""
        node_sets, weights = self.differences.nodes(indices, anchors, deep)
        sharing, effects = max(len(self.effects), len(indices)), []
        for i, nodes in enumerate(node_sets):
            try:
                effects.append(probe.effects(probe.measure(nodes, weights), sharing))
            except NotSmoothError:
                if anchors is None or not deep:
                    raise
                # The deep rules reach far into the tails, where a sound model may not be defined.
                effects.append(self._at(probe, indices, anchors[i : i + 1]))
        return np.asarray(np.mean(effects, axis=0))


def _parents(index: Index) -> Iterator[tuple[int, Index]]:
    for i, (d, level) in enumerate(index):
        yield d, (*index[:i], *([(d, level - 1)] if level > 2 else []), *index[i + 1 :])
