"""Grow one block's grid where it matters, and check the result away from the centre."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress

import numpy as np
from scipy import sparse

from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.grids.differences import Differences, Index
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.result import Quadrature, equally_likely
from pyomo_sparsegrid.quadrature.rules.sequences import rule_at
from pyomo_sparsegrid.quadrature.samplers.sampling import stratified_points
from pyomo_sparsegrid.refinement.probe import NotSmoothError, Probe

SAFETY = 2.0  # The candidates' effects leave out those of the indices behind them.
SOLVER_LIMIT = "the solver's tolerances, or the barrier, allow no more"
_NODES_AT_ONCE = 400_000  # So that the tables of one batch stay small.
_CHEAP = 40_000  # Nodes times variables. So much work is never worth saving.
_FEWEST_SAMPLED = 12  # Indices. Fewer would not show the sum of the effects of all.
# On a smooth function an index has far less than this share of its ancestors' effects.
_DECAY = 0.25
_TELLING = 0.1  # Of the target. An index with a smaller effect has no children that matter.
_ONE_BATCH = 1024  # Up to so many nodes, a call of an engine costs about as much as its work.
_DOMINANT = 0.9  # If rules that have ended leave this share of the error, no other index helps.
_MOSTLY_UNSEEN = 0.6  # With this share of the error in unopened indices, those are opened first.
# A step leaves the candidates whose effects sum to the largest of these shares: of what is allowed,
# of all candidates' effects, and of the unseen error.
_AIM = 0.7
_MOST_AT_ONCE = 0.02
_BESIDE_UNSEEN = 0.1
_INSISTED = 0.8  # The share of the parents' effects that is opened for sure, when it insists.


class OutOfRoomError(Exception):
    """Refinement cannot go on. The message says why."""


class IndexSearch:
    """`accepted` indices mattered. Their admissible neighbours are the candidates.

    The grid also holds level 2 in every dimension, so that the first solve sees each parameter.
    Where the candidates would cost far more than the grid, a random sample stands for them. `cost`
    is the work of one node.
    """

    def __init__(self, spec: GridSpec, limit: int, seed: int, cost: int) -> None:
        self.differences = Differences(spec)
        self.limit = limit
        self.seed = seed
        for d, each in enumerate(spec.dimensions):
            if self.differences.stencil(d, 2) is None:
                rule_at(each.marginal, each.rule, 2)  # Raises, since its moments do not exist.
        self._cost = cost
        self._rng = np.random.default_rng(seed)
        self._unopened: dict[Index, float] = {}  # Accepted, with their effects.
        self._stand_ins: dict[Index, float] = {}  # Candidates, with how many each stands for.
        self._nodes = 1 + 2 * len(spec.dimensions)
        self.axes: list[Index] = [((d, 2),) for d in range(len(spec.dimensions))]
        self.accepted: dict[Index, float] = {(): np.inf}  # With their effects.
        self.effects: dict[Index, float] = dict.fromkeys(self.axes, np.inf)
        self.dead_ends: dict[Index, float] = {}
        self._behind: dict[Index, float] = {}  # The effects of indices that candidates block.
        self._hidden: dict[Index, float] = {}  # Their sums, by candidate.
        self.anchored = False
        self.misleading = False
        self._neighbours: dict[Index, set[int]] = {(): set()}
        self._checks = 0

    @property
    def estimate(self) -> float:
        tables = self.effects, self.dead_ends, self._hidden
        return SAFETY * sum(sum(table.values()) for table in tables)

    def grid(self) -> Quadrature:
        return self.differences.grid(list({**self.accepted, **dict.fromkeys(self.axes)}))

    @property
    def _budget(self) -> float:
        return max(_CHEAP / self._cost, self._nodes)

    def measure(self, probe: Probe) -> None:
        """Measure every candidate again, since the solution has moved."""
        self._behind = {}
        self._hidden = {}
        for table in (self.effects, self.dead_ends):
            table.update(zip(table, self._effects(probe, list(table), self.anchored), strict=True))

    def check(self, probe: Probe) -> None:
        """Measure each candidate with the other parameters at random points, not at the centre.

        On average that gives the effect of all the indices behind the candidate, so it shows what
        vanishes near the centre. Far larger Gauss rules take the next levels' place, which
        shows levels that agree by chance.
        """
        self._checks += 1
        indices = list(self.effects)
        before = self.estimate
        count = _anchors(self._cost * self.differences.size(indices))
        sizes = count * self.differences.sizes(indices)
        chances = _chances(np.array(list(self.effects.values())), sizes, 2 * self._budget)
        chances[[len(index) == 1 for index in indices]] = 1
        drawn = self._draw(chances)
        found = self._effects(probe, [indices[i] for i in drawn], anchored=True, alone=count)
        for i, effect in zip(drawn, found, strict=True):
            self.effects[indices[i]] += max(effect - self.effects[indices[i]], 0) / chances[i]
        ends = list(self.dead_ends)
        for index, effect in zip(ends, self._effects(probe, ends, True, count), strict=True):
            self.dead_ends[index] = max(self.dead_ends[index], effect)
        self.misleading = self.estimate > 4 * before

    def look_behind(self, probe: Probe, target: float) -> None:
        """Measure what small candidates hide, where effects do not fall as indices grow.

        A bump off the centre shows only once all its dimensions have fine rules. An index that saw
        it can then have a child that is no candidate, since one of that child's other ancestors
        was too coarse to see anything.
        """
        found: dict[Index, tuple[float, Index]] = {}
        for index, effect in self.accepted.items():
            for child, blocker in self._blocked(index) if effect > _TELLING * target else ():
                found[child] = max(found.get(child, (0.0, ())), (effect, blocker))
        new = sorted(found.keys() - self._behind.keys(), key=lambda i: (found[i], i), reverse=True)
        new = new[: 1 + np.searchsorted(np.cumsum(self.differences.sizes(new)), 2 * self._budget)]
        self._behind.update(zip(new, self._effects(probe, new, False), strict=True))
        self._hidden = defaultdict(float)
        for child, (_, blocker) in found.items():
            self._hidden[blocker] += self._behind.get(child, 0)

    def _blocked(self, index: Index) -> Iterator[tuple[Index, Index]]:
        """Yield each child that a candidate blocks and does not speak for, with that candidate."""
        levels = dict(index)
        effect = self.accepted[index]
        coarsest = tuple((d, 2) for d in levels)
        persists = index != coarsest and effect > _DECAY * self.accepted[coarsest]
        for d in self._neighbours[()] if persists else levels:
            level = levels.get(d, 1) + 1
            child = tuple(sorted((levels | {d: level}).items()))
            if child in self.accepted or child in self.effects:
                continue
            blocker = self._blocker(child)
            if blocker in self.effects and self.differences.stencil(d, level) is not None:
                before = dict(_parents(blocker))[d]  # It is to the blocker as index is to child.
                if effect > _DECAY * self.accepted[before]:
                    yield child, blocker

    def _blocker(self, index: Index) -> Index:
        """Return an ancestor of `index` that is not accepted, though all its parents are."""
        for _, parent in _parents(index):
            if parent not in self.accepted:
                return self._blocker(parent)
        return index

    def _draw(self, chances: Array) -> Array:
        """Draw systematically, so that the number drawn hardly varies."""
        marks = np.floor(
            self._rng.random() + np.append(0, np.cumsum(np.where(chances < 1, chances, 0)))
        )
        return np.flatnonzero((np.diff(marks) > 0) | (chances >= 1))

    def refine(self, probe: Probe, target: float, growth: float, stop: Callable[[], bool]) -> None:
        """Accept candidates until the estimate is below `target`, or the grid has grown enough."""
        enough = growth * (self._nodes + 20)
        while self.estimate > target and self._nodes <= enough and not stop():
            if SAFETY * sum(self.dead_ends.values()) > max(target, _DOMINANT * self.estimate):
                dimension = max(self.dead_ends, key=self.dead_ends.__getitem__)[0][0]
                name = self.differences.spec.dimensions[dimension].marginal.name
                raise OutOfRoomError(f"the rules for {name} end before the accuracy is reached")
            real = {
                index: each + self._hidden.get(index, 0)
                for index, each in self.effects.items()
                if index not in self._stand_ins
            }
            unseen = SAFETY * sum(self.effects[i] + self._hidden.get(i, 0) for i in self._stand_ins)
            chosen = []
            if unseen < _MOSTLY_UNSEEN * max(target, self.estimate):
                ranked = sorted(real, key=real.__getitem__, reverse=True)
                left = SAFETY * np.cumsum([real[index] for index in ranked][::-1])[::-1]
                rest = max(
                    _AIM * (target - unseen), _MOST_AT_ONCE * left[0], _BESIDE_UNSEEN * unseen
                )
                chosen = ranked[: max(1, int((left > rest).sum()))]
            new = self._accept(chosen)
            self.effects.update(zip(new, self._effects(probe, new, self.anchored), strict=True))
            if self.estimate <= target:
                self.look_behind(probe, target)

    def _accept(self, chosen: list[Index]) -> list[Index]:
        """Accept `chosen` and return the new candidates, or raise and accept none.

        With none chosen, candidates take the place of most of the stand-ins.
        """
        accepted = self.accepted | {index: self.effects[index] for index in chosen}
        nodes = self.differences.size([*accepted, *self.axes])
        if (
            nodes > self.limit
            and len(
                self.differences.grid([*accepted, *(a for a in self.axes if a not in accepted)])
            )
            > self.limit
        ):
            raise OutOfRoomError(f"the grid would pass max_scenarios={self.limit:,}")
        for index in chosen:
            for d, parent in _parents(index):
                self._neighbours.setdefault(parent, set()).add(d)
        before = (self.accepted, self._nodes)
        self.accepted = accepted
        self._nodes = nodes
        unopened = self._unopened | {index: self.effects[index] for index in chosen}
        try:
            new, unopened, stand_ins = self._open(unopened, insist=not chosen)
        except OutOfRoomError:
            self.accepted, self._nodes = before
            for index in chosen:
                for d, parent in _parents(index):
                    self._neighbours[parent].discard(d)
            raise
        for index in chosen:
            if len(index) == 1 and self.differences.stencil(index[0][0], index[0][1] + 1) is None:
                self.dead_ends[index] = self.effects[index]
        for index in [*chosen, *self._stand_ins]:
            del self.effects[index]
            self._hidden.pop(index, None)
        self._unopened = unopened
        self._stand_ins = stand_ins
        return [*new, *stand_ins]

    def _open(
        self, unopened: dict[Index, float], insist: bool
    ) -> tuple[list[Index], dict[Index, float], dict[Index, float]]:
        """Return new candidates, the unopened indices, and stand-ins for their children."""
        parents = list(unopened)
        effects = np.array(list(unopened.values()))
        # A child needs all its parents, so its direction is open from each of this one's.
        around = [set.intersection(*(self._neighbours[p] for _, p in _parents(i))) for i in parents]
        sizes = 3 * self.differences.sizes(parents) * np.array([len(each) for each in around])
        chances = np.ones(len(parents))
        if (sizes / [1 + len(index) for index in parents]).sum() > 2 * self._budget:
            chances = _chances(effects, sizes, self._budget)
            chances[[len(index) == 1 for index in parents]] = 1
        if insist:
            order = np.argsort(-effects, kind="stable")
            chances[
                order[: 1 + np.searchsorted(np.cumsum(effects[order]), _INSISTED * effects.sum())]
            ] = 1
        left = {
            index: unopened[index]
            for index, chance in zip(parents, chances, strict=True)
            if chance < 1
        }
        new: dict[Index, None] = {}
        stand_ins: dict[Index, float] = defaultdict(float)
        for i in sorted(self._draw(chances).tolist(), key=lambda i: -chances[i]):
            for child in self._children(parents[i], around[i]):
                known = child in self.effects and child not in self._stand_ins
                if known or child in self.accepted or child in new:
                    continue
                if chances[i] >= 1:
                    new[child] = None
                else:
                    stand_ins[child] += 1 / (
                        chances[i] * sum(p in left for _, p in _parents(child))
                    )
            if len(new) > self.limit:
                raise OutOfRoomError(f"the candidates would pass max_scenarios={self.limit:,}")
        return list(new), left, dict(stand_ins)

    def _children(self, index: Index, around: set[int]) -> Iterator[Index]:
        levels = dict(index)
        for d in sorted(around.union(levels)):
            if d not in levels:  # Its other parents are then one step along d from this one's.
                yield tuple(sorted((*index, (d, 2))))
            elif self.differences.stencil(d, levels[d] + 1) is not None:
                child = tuple((e, level + (e == d)) for e, level in index)
                if all(parent in self.accepted for _, parent in _parents(child)):
                    yield child

    def _effects(
        self, probe: Probe, indices: list[Index], anchored: bool, alone: int = 0
    ) -> list[float]:
        """Measure at the centre, and at anchors if `anchored`. Or only at `alone` anchors."""
        if not indices:
            return []
        size = self.differences.size(indices)
        pieces = -(-size // _NODES_AT_ONCE)
        parts = [indices[i::pieces] for i in range(min(pieces, len(indices)))]
        found: dict[Index, float] = {}
        for part in parts:
            effects = np.zeros(len(part)) if alone else self._at(probe, part)
            if anchored:
                count = 1 if len(self.axes) == 1 else alone or _anchors(size * self._cost)
                marginals = [each.marginal for each in self.differences.spec.dimensions]
                anchors = stratified_points(marginals, count, (self.seed, self._checks))
                deep = self._deep(part, _CHEAP / 5 / self._cost)
                effects = np.maximum(effects, self._at(probe, part, anchors, deep))
            found.update(zip(part, effects.tolist(), strict=True))
        return [found[index] * self._stand_ins.get(index, 1) for index in indices]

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
        sharing = max(len(self.effects), len(indices))
        count = len(node_sets)
        if count > 1 and probe.template.free and count * len(node_sets[0]) <= _ONE_BATCH:
            with suppress(NotSmoothError):  # The loop below then finds the anchor to blame.
                nodes = equally_likely(np.vstack([each.nodes for each in node_sets]))
                changes = probe.measure(nodes, sparse.block_diag([weights] * count), keep=False)
                return np.asarray(
                    sum(probe.effects(c, sharing) for c in changes.split(count)) / count
                )
        effects = []
        for i, nodes in enumerate(node_sets):
            try:
                change = probe.measure(nodes, weights, keep=anchors is None)
                effects.append(probe.effects(change, sharing))
            except NotSmoothError:
                if anchors is None or not deep:
                    raise
                # The deep rules reach far into the tails, where a sound model may not be defined.
                effects.append(self._at(probe, indices, anchors[i : i + 1]))
        return np.asarray(np.mean(effects, axis=0))


def _anchors(work: float) -> int:
    return 2 if work > _CHEAP else 4 if work > 2000 else 8 if work > 400 else 16


def _chances(effects: Array, sizes: Array, budget: float) -> Array:
    """Return chances of being drawn, half by effect and half alike, that spend about `budget`."""
    if sizes.sum() <= budget or len(sizes) <= _FEWEST_SAMPLED:
        return np.ones(len(sizes))
    shares = effects / (effects.sum() or 1) + 1 / len(effects)
    return np.minimum(shares * max(budget / (shares @ sizes), _FEWEST_SAMPLED / 2), 1)


def _parents(index: Index) -> Iterator[tuple[int, Index]]:
    for i, (d, level) in enumerate(index):
        yield d, (*index[:i], *([(d, level - 1)] if level > 2 else []), *index[i + 1 :])
