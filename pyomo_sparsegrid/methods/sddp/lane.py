"""The passes of SDDP over one set of stage programs.

A backward pass solves only as many outcomes as the pool of duals gets badly wrong, and prices the
rest by it. Its cuts are then not always tight, but always valid. The pool knows more of the next
stage than its cuts do, so a solve that lands where the two differ gets a cut there, and runs again.
"""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.errors import listed
from pyomo_sparsegrid.methods.sddp.chain import Chain, PlacedCut
from pyomo_sparsegrid.methods.sddp.spacing import farthest, tour
from pyomo_sparsegrid.methods.sddp.stage_pool import StagePool
from pyomo_sparsegrid.methods.sddp.stage_program import Cut, StageProgram, StageSolution
from pyomo_sparsegrid.quadrature.arrays import Array

LANES = 2  # It is fixed, so that a policy does not depend on the number of workers.
_POOL_ROOM = 400  # Duals of one stage. Pricing costs this many products for each outcome.
_SHARED_DUALS = 32  # For each stage and pass. A check finds far more, and most are alike.
# Outcomes are solved until the pool misses one by less than so many times what the cut gains.
_POOL_ERROR = 1.0
_SEED_ERROR = 0.02  # For the first cuts, which gain all: the share of the stage's own cost instead.
# Earlier states that a pass cuts at again, for each new one. That is on a line: in more dimensions
# a few states cover little, and the share falls.
_EARLIER_SHARE = 2.0
# A solve runs again if the next pool adds this share of what the cuts at that stage last gained.
_WORTH_A_SECOND_SOLVE = 0.15
_ROUNDING = 1e-9
_NOISE = 1e-6  # HiGHS lets a solution break its cuts by a tenth of this.
_RETREATS = 200  # On one path, from an infeasible stage to the one before.
_CULPRITS = 3  # Outcomes that were infeasible last, which are tried first.
_SUSPECTS = 4  # Extreme outcomes that are tried until one fails.
_RARE = 1 / 128  # Paths would seldom meet an outcome that is less likely.
_FEW_OUTCOMES = 2  # So few are all solved.
_MANY_OUTCOMES = 16  # Up to here, outcomes with other costs are solved sooner than priced.
_FIRST_DUALS = 8  # Outcomes that are solved to start an empty pool.
_WIDENING = 0.5  # This power of its probabilities doubles a normal's variance.

# A stage's Markov state, its outgoing state, and the cost to come that its cuts give there.
Trial: TypeAlias = tuple[int, Array, float]


class InfeasibleError(Exception):
    """No first stage leaves every stage a solution. The message says where that showed."""


@dataclass
class News:
    """What a lane has found: cuts, and duals by stage and Markov state."""

    cuts: list[PlacedCut] = field(default_factory=list)
    duals: dict[tuple[int, int], list[Array]] = field(default_factory=lambda: defaultdict(list))

    def __reduce__(self) -> tuple[object, ...]:
        """Pickling many small arrays would take a tenth of a lane's time."""
        cuts = [
            (t, j, c.constant, c.slopes.tolist(), c.feasibility, None if x is None else x.tolist())
            for t, j, c, x in self.cuts
        ]
        duals = {key: np.array(rows[-_SHARED_DUALS:]) for key, rows in self.duals.items()}
        return _unpacked, (cuts, duals)


def _unpacked(rows: Sequence[tuple[Any, ...]], duals: Mapping[tuple[int, int], Array]) -> News:
    cuts = [
        (t, j, Cut(constant, np.array(slopes), feasibility), None if x is None else np.array(x))
        for t, j, constant, slopes, feasibility, x in rows
    ]
    return News(cuts, {key: list(table) for key, table in duals.items()})


class Outlook(NamedTuple):
    """A stage's cost at one incoming state in each of its outcomes, or bounds on that."""

    costs: Array
    slopes: Array


class Lane:
    """`programs[t][j]` is stage t in Markov state j.

    `news` are for the other lane.
    """

    def __init__(
        self, chain: Chain, cuts: Sequence[PlacedCut], seed: tuple[int, ...] = (), number: int = 0
    ) -> None:
        self.chain = chain
        self.number = number
        self._rng = np.random.default_rng((*seed, number))
        pairs = list(zip(chain.stages, chain.rules, strict=True))
        self.programs = [
            [StageProgram(s, chain.tolerance, chain.options) for _ in own] for s, own in pairs
        ]
        self.outcomes = [[stage.realised(rule.nodes) for rule in own] for stage, own in pairs]
        least = [
            min(map(s.least_cost, own)) for s, own in zip(chain.stages, self.outcomes, strict=True)
        ]
        self._floors = np.cumsum(least[::-1])[::-1]  # Of the cost from each stage on.
        # Each stage's outcomes over all its Markov states: their states, and their numbers there.
        self.owners = [np.repeat(np.arange(len(own)), list(map(len, own))) for own in chain.rules]
        self.numbers = [
            np.concatenate([np.arange(len(rule)) for rule in own]) for own in chain.rules
        ]
        self.chances = [
            transition[:, owners] * np.concatenate([rule.weights for rule in own])
            for transition, owners, own in zip(
                chain.transitions, self.owners, chain.rules, strict=True
            )
        ]
        self._tours = [tour(np.vstack([rule.nodes for rule in own])) for own in chain.rules]
        self._has_pool = [
            len(owners) > (_MANY_OUTCOMES if len(own[0].entries.columns) else 1)
            for own, owners in zip(self.programs, self.owners, strict=True)
        ]
        self._pools: dict[tuple[int, int], StagePool] = {}
        self._trials: list[list[Trial]] = []
        self._culprits: dict[int, dict[int, None]] = defaultdict(dict)  # The worst come first.
        self._far: dict[int, list[int]] = {}
        self._searched: set[int] = set()
        self._gains: dict[int, float] = {}
        self.news = News()
        self.solves = 0
        self._cause = "The first stage is infeasible"
        self.take(News(list(cuts)))

    def take(self, news: News) -> None:
        for t, j, cut, point in news.cuts:
            self.programs[t][j].add(cut, point)
        for (t, j), rows in news.duals.items():
            self._pool(t, j).add(np.array(rows[-_SHARED_DUALS:]))

    def tell(self) -> News:
        """Return what this lane has found since it last told."""
        news = self.news
        self.news = News()
        return news

    def set_tolerance(self, tolerance: float) -> None:
        for program in itertools.chain(*self.programs):
            program.set_tolerance(tolerance)

    def _add(self, t: int, j: int, cut: Cut, point: Array | None) -> None:
        self.programs[t][j].add(cut, point)
        self.news.cuts.append((t, j, cut, point))

    def _is_bounded(self, t: int, j: int) -> bool:
        """Whether a stage's value is a lower bound yet."""
        return t == len(self.programs) - 1 or self.programs[t][j].has_cuts

    def solve(self, t: int, x: Array, n: int, whole: bool = False) -> StageSolution:
        """Solve outcome `n` of stage `t`. If it is infeasible, the stage before gets a cut."""
        j = self.owners[t][n]
        program = self.programs[t][j]
        outcomes = self.outcomes[t][j]
        found = program.solve(x, outcomes, self.numbers[t][n], whole)
        self.solves += 1
        if not found.feasible:
            self._cut_off(t, x, n, found)
        elif (
            self._has_pool[t]
            and self._is_bounded(t, j)
            and not (whole and program.stage.program.integer.any())
        ):
            self._pool(t, j).add(found.dual[None])
            self.news.duals[t, j].append(found.dual)
        return found

    def _solve_looking_ahead(
        self, t: int, x: Array, n: int, tries: int, whole: bool = False
    ) -> StageSolution:
        found = self.solve(t, x, n, whole)
        is_mip = whole and self.chain.stages[t].program.integer.any()
        for _ in range(tries if t + 1 in self._gains and not is_mip else 0):
            state = self.state_after(t, found)
            if not found.feasible or (ahead := self.priced(t + 1, state)) is None:
                break
            gain = self._value(t + 1, self.owners[t][n], ahead) - found.z[-1]
            if gain <= max(_WORTH_A_SECOND_SOLVE * self._gains[t + 1], _NOISE * abs(found.value)):
                break
            self.cut(t + 1, state, ahead)
            found = self.solve(t, x, n, whole)
        return found

    def _value(self, t: int, i: int, outlook: Outlook) -> float:
        """Return the measure of stage `t`'s costs, from Markov state `i` of the stage before."""
        return float(self.chain.weights(outlook.costs, self.chances[t][i]) @ outlook.costs)

    def _pool(self, t: int, j: int) -> StagePool:
        if (t, j) not in self._pools:
            self._pools[t, j] = StagePool(
                self.programs[t][j].entries, self.outcomes[t][j], _POOL_ROOM
            )
        return self._pools[t, j]

    def _cut_off(self, t: int, x: Array, n: int, failed: StageSolution) -> None:
        horizon = self.chain.horizon
        j = self.owners[t][n]
        self._culprits[t].setdefault(n)
        if (row := self.programs[t][j].worst_row(failed)) is not None:
            node = self.chain.rules[t][j].nodes[self.numbers[t][n]]
            names = horizon.parameters[horizon.stages[t].offset :]
            values = [f"{p.local_name} = {v:.6g}" for p, v in zip(names, node, strict=False)]
            where = horizon.name_of(horizon.stages[t]) + f" ({listed(values, 4)})" * bool(values)
            self._cause = f"No decisions are feasible in {where}. The closest ones break '{row}'"
        if not t or (
            failed.value > _ROUNDING and not failed.slopes.any() and self._is_reached(t, n)
        ):
            raise InfeasibleError(self._cause)
        if failed.value > _ROUNDING:  # Otherwise only its integers are infeasible.
            size = abs(failed.slopes).max(initial=0) or 1.0
            cut = Cut((failed.value - failed.slopes @ x) / size, failed.slopes / size, True)
            for i in np.flatnonzero(self.chances[t][:, n]).tolist():
                self._add(t - 1, i, cut, None)

    def _is_reached(self, t: int, n: int) -> bool:
        return bool(reduce(np.matmul, self.chain.transitions[: t + 1])[0, self.owners[t][n]] > 0)

    def first_stage(self, whole: bool = True) -> StageSolution:
        return self.solve(0, np.zeros(0), 0, whole)

    def state_after(self, t: int, found: StageSolution) -> Array:
        return found.z[self.chain.stages[t].outgoing]

    def draw(self, weights: Array) -> int:
        sums = weights.cumsum()
        return int(sums.searchsorted(self._rng.random() * sums[-1], "right"))

    def forward(self, whole: bool, wide: bool = False) -> list[Trial]:
        """Return each stage's Markov state, outgoing state and cost to come, on one path.

        A `wide` one favours rare outcomes: cuts are needed more evenly than states occur.
        """
        path: list[Trial] = []
        retreats = 0
        draws: list[int] = []
        while len(path) < len(self.programs) - 1 and retreats < _RETREATS:
            t = len(path)
            i, x, _ = path[-1] if path else (0, np.zeros(0), 0.0)
            if t == len(draws):
                draws.append(self.draw(self.chances[t][i] ** (_WIDENING if wide else 1)))
            found = self._solve_looking_ahead(t, x, draws[t], 1, whole)
            if found.feasible:
                path.append(
                    (int(self.owners[t][draws[t]]), self.state_after(t, found), found.z[-1])
                )
            elif found.value <= _ROUNDING:
                break
            else:
                path.pop()
                retreats += 1
        return path

    def priced(self, t: int, x: Array) -> Outlook | None:
        """Return bounds from the pools, if every Markov state has one."""
        pools = [self._pools.get((t, j)) for j in range(len(self.programs[t]))]
        parts = [each.price(x) for each in pools if each is not None]
        if len(parts) < len(pools):
            return None
        costs, slopes = (
            parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        )
        return Outlook(costs, slopes) if costs.min() > -np.inf else None

    def exact(self, t: int, x: Array) -> Outlook | None:
        """Solve every outcome. Return None if one is infeasible, or has no bound yet."""
        solved = {n: self.solve(t, x, n) for n in self._tours[t]}
        found = [solved[n] for n in range(len(solved))]
        bounded = all(self._is_bounded(t, j) for j in range(len(self.programs[t])))
        if not (bounded and all(each.feasible for each in found)):
            return None
        return Outlook(
            np.array([each.value for each in found]), np.array([each.slopes for each in found])
        )

    def _start_pools(self, t: int, x: Array) -> None:
        """A few duals start a pool as well as all would."""
        for j in range(len(self.programs[t])):
            if (t, j) not in self._pools:
                for n in self._rng.permutation(np.flatnonzero(self.owners[t] == j))[:_FIRST_DUALS]:
                    self.solve(t, x, n)

    def _extremes(self, t: int) -> list[int]:
        """Return outcomes that are far from the middle and from each other, the farthest first."""
        if t not in self._far:
            nodes = np.vstack([rule.nodes for rule in self.chain.rules[t]])
            count = max(2 * nodes.shape[1], _SUSPECTS)
            self._far[t] = farthest(nodes, np.median(nodes, axis=0)[None], count)
        return self._far[t]

    def visit_rare_outcomes(self, t: int, x: Array) -> None:
        """Solve two extreme outcomes, in turn. Without their duals, a pool hides a rare penalty."""
        chances = self.chances[t]
        if self._has_pool[t] and chances[chances > 0].min() < _RARE:
            extremes = self._extremes(t)
            for n in extremes[:2]:
                self.solve(t, x, n)
            self._far[t] = extremes[2:] + extremes[:2]

    def _survives_the_worst(self, t: int, x: Array) -> bool:
        """Solve the outcomes that may be infeasible, which a pool of duals would never show.

        A limit on the states passes back through a stage only by the outcome that is worst for it.
        """
        if not (self._culprits[t] or any(each.has_feasibility_cuts for each in self.programs[t])):
            return True
        suspects = list(self._culprits[t])[:_CULPRITS]
        if t not in self._searched:
            suspects += self._extremes(t)[:_SUSPECTS]
        found = {n: self.solve(t, x, n) for n in dict.fromkeys(suspects)}
        if failed := {n: each.value for n, each in found.items() if not each.feasible}:
            worst = max(failed, key=failed.__getitem__)
            others = (n for n in self._culprits[t] if n not in failed)
            self._culprits[t] = dict.fromkeys([worst, *others])
            self._searched.add(t)
        return not failed

    def _outlook(self, t: int, i: int, x: Array, expected: float, close: float) -> Outlook | None:
        count = len(self.owners[t])
        if count > _MANY_OUTCOMES:
            self._start_pools(t, x)
        if count <= _FEW_OUTCOMES or (outlook := self.priced(t, x)) is None:
            return self.exact(t, x)
        if not self._survives_the_worst(t, x):
            return None
        # In a random order, in which likely outcomes tend to come first.
        urgency = self.chances[t][i] ** _WIDENING + _ROUNDING
        for n in (self._rng.exponential(size=count) / urgency).argsort().tolist():
            found = self._solve_looking_ahead(t, x, n, 2)
            if not found.feasible:
                return None
            miss = found.value - outlook.costs[n]
            if (outlook := self.priced(t, x)) is None:  # A dual that was needed has left the pool.
                return self.exact(t, x)
            gain = self._value(t, i, outlook) - expected
            if miss <= max(
                _POOL_ERROR * gain,
                close * abs(found.value - found.z[-1]),
                _ROUNDING * abs(found.value),
            ):
                break
        return outlook

    def cut(
        self, t: int, x: Array, outlook: Outlook | None, expected: float = -np.inf, own: int = -1
    ) -> None:
        """Give each Markov state of the stage before `t` its cut.

        State `own` has `expected` already.
        """
        for i, chances in enumerate(self.chances[t] if outlook else ()):
            assert outlook is not None
            weights = self.chain.weights(outlook.costs, chances)
            value = weights @ outlook.costs
            if (
                i != own
                or value > expected + _ROUNDING * abs(value)
                or not self.programs[t - 1][i].has_cuts
            ):
                slopes = weights @ outlook.slopes
                # Young cuts fall far below the true cost away from their states, and that adds up.
                if not self.programs[t - 1][i].has_cuts and np.isfinite(self._floors[t]):
                    self._add(t - 1, i, Cut(self._floors[t], 0 * slopes), None)
                self._add(t - 1, i, Cut(value - slopes @ x, slopes), x)

    def cut_at(self, t: int, states: Array, deadline: Deadline) -> None:
        """Give the stage before `t` its first cuts, at this lane's share of the rows `states`."""
        points = [(0, x, np.inf) for x in np.unique(states, axis=0)[self.number :: LANES]]
        self._cut_all(t, points, deadline, _SEED_ERROR)

    def visited(self, count: int) -> list[Array]:
        """Return up to `count` states of each stage's cuts, spread out, as `cut_at` takes them."""
        tables = [[p.points for p in own if len(p.points)] for own in self.programs[:-1]]
        joined = [np.vstack(each) for each in itertools.takewhile(len, tables)]
        return [each[[-1, *farthest(each, each[-1:], count)]] for each in joined]

    def step(self, t: int, paths: int, deadline: Deadline) -> None:
        """Cut at stage `t`. A pass goes from the last to stage 1, and first draws its `paths`."""
        if t == len(self.programs) - 1:
            # Integers lead to other states than their relaxation does, and both matter.
            first = len(self._trials) and int(self._rng.integers(4))
            kinds = ((bool(k % 2), k % 4 > 1) for k in range(first, first + paths))
            self._trials = [self.forward(*each) for each in kinds if not deadline.late()]
        reached = (path[t - 1] for path in self._trials if len(path) >= t)
        points = list({(each[0], each[1].tobytes()): each for each in reached}.values())
        if points:
            self.visit_rare_outcomes(t, points[0][1])
        self._cut_all(t, points + self._earlier_points(t - 1, points, paths), deadline)

    def _earlier_points(self, t: int, points: Sequence[Trial], paths: int) -> list[Trial]:
        """Return states of earlier cuts, each as far from the others and from `points` as can be.

        Left alone, those cuts fall behind the new ones, and the next pass runs into the hollow.
        """
        found = []
        for i in {each[0] for each in points}:
            new = [x for j, x, _ in points if j == i]
            old = self.programs[t][i].points
            axes = self.programs[t][i].axes
            if len(old) and axes.size:
                # A rule's few nodes leave gaps between the states, where the true outcomes lead.
                shares = self._rng.random((len(old), 1))
                old = np.vstack([old, shares * old + (1 - shares) * self._rng.permutation(old)])
                share = _EARLIER_SHARE / axes.shape[1] ** 2 * len(new) / len(points)
                chosen = farthest(old @ axes, np.array(new) @ axes, round(share * paths))
                found += [(i, x, -np.inf) for x in old[chosen]]
        return found

    def _cut_all(
        self, t: int, points: Sequence[Trial], deadline: Deadline, close: float = _ROUNDING
    ) -> None:
        """Solve at all the points first, so that each cut is priced by the duals of all."""
        outlooks = [self._outlook(t, *each, close) for each in points if not deadline.late()]
        pooled = len(self.owners[t]) > _FEW_OUTCOMES
        gains = []
        for (i, x, expected), first in zip(points, outlooks, strict=False):
            outlook = (self.priced(t, x) if first and pooled else None) or first
            is_new = bool(np.isfinite(expected))
            if outlook and is_new:
                gains.append(max(self._value(t, i, outlook) - expected, 0))
            self.cut(t, x, outlook, expected, i if is_new else -1)
        if gains:
            self._gains[t] = sum(gains) / len(gains)
