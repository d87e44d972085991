"""Measure how far a policy is from its bound, and its rules from the true distributions.

A stalled bound proves nothing, so the policy is run. Its cost less the bound is the sum, over the
stages, of what each underestimates the next one by. Those terms are never negative and vary far
less than a path's cost does, so a few paths give the gap. On a small tree every node is visited.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.horizon.rules import rule_at_step
from pyomo_sparsegrid.methods.sddp.lane import LANES, Lane, Outlook
from pyomo_sparsegrid.methods.sddp.lanes import Lanes
from pyomo_sparsegrid.methods.sddp.spacing import farthest
from pyomo_sparsegrid.methods.sddp.stage_pool import StagePool
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature

_CHECKING_STEPS = 2  # The rule that checks a period is so many steps finer: four times the nodes.
_FIRST_SOLVES = 12  # Of a check's outcomes. Each later batch is as large as all before it.
_POOL_ROOM = 256  # Duals that price a checking rule's outcomes, in the place of solves.
# Times the stages' tolerance, what the pool may miss in all. It misses alike on both rules.
_POOL_MISS = 2.0
_TELLING = 16  # Nodes in a stage, from which on they show whether paths meet.
_DIGITS = 10  # States that agree to so many places are one node of a tree.


@dataclass(frozen=True)
class Gap:
    """The policy's cost less the bound, with two standard errors of it as its `noise`.

    A `fault` says why the policy is none of the user's model.
    """

    mean: float
    noise: float
    fault: str | None = None

    @property
    def most(self) -> float:
        return self.mean + self.noise


def _failure(lane: Lane, t: int) -> Gap:
    horizon = lane.chain.horizon
    return Gap(
        math.inf,
        0.0,
        f"the policy meets a state with no solution in {horizon.name_of(horizon.stages[t])}",
    )


@dataclass(frozen=True)
class PathGaps:
    """The cost less the bound on each path. Under a risk measure, paths follow its weights.

    Their mean then estimates the gap, at best.
    """

    totals: Sequence[float]
    fault: str | None


def mean_gap(*parts: PathGaps) -> Gap:
    totals = [total for each in parts for total in each.totals]
    for each in (each for each in parts if math.inf in each.totals):
        return Gap(math.inf, 0.0, each.fault)
    noise = 2 * float(np.std(totals, ddof=1)) / math.sqrt(len(totals))
    fault = next((each.fault for each in parts if each.fault), None)
    return Gap(max(float(np.mean(totals)), 0.0), noise, fault)


def path_gaps(lane: Lane, paths: int, deadline: Deadline) -> PathGaps:
    totals = []
    fault = None
    for _ in range(paths):
        deadline.check()
        found = lane.first_stage()
        i = 0
        total = found.missed
        for t in range(1, len(lane.programs)):
            fault = fault or lane.programs[t - 1][i].fault(found.z)
            x = lane.state_after(t - 1, found)
            expected = found.z[-1]
            lane.visit_rare_outcomes(t, x)
            if len(lane.owners[t]) == 1:
                outlook = Outlook(np.zeros(1), x)  # Any bound cancels.
            elif (bounds := lane.priced(t, x) or lane.exact(t, x)) is not None:
                outlook = bounds
            else:
                return PathGaps([math.inf], _failure(lane, t).fault)
            weights = lane.chain.weights(outlook.costs, lane.chances[t][i])
            n = lane.draw(weights)
            if not (found := lane.solve(t, x, n, whole=True)).feasible:
                return PathGaps([math.inf], _failure(lane, t).fault)
            total += weights @ outlook.costs - expected + found.value - outlook.costs[n]
            total += found.missed
            i = lane.owners[t][n]
        fault = fault or lane.programs[-1][i].fault(found.z)
        totals.append(total)
    return PathGaps(totals, fault)


@dataclass
class _Node:
    """A Markov state and an outgoing state.

    `branches` has each outcome's cost, and where it leads.
    """

    markov: int
    x: Array
    branches: list[tuple[int, float, "_Node"]] = field(default_factory=list)
    cost_to_come: float = 0.0


def exact_gap(lane: Lane, most_solves: int, deadline: Deadline) -> Gap | None:
    """Run the policy on the whole tree, and cut at each node. Return None if that is too large."""
    first = lane.first_stage()
    levels = [[_Node(0, lane.state_after(0, first))]]
    fault = lane.programs[0][0].fault(first.z)
    solves = 0
    for t in range(1, len(lane.programs)):
        # Where paths have hardly met so far, they will go on multiplying.
        apart = len(levels[-1]) > max(
            _TELLING, sum(len(each.branches) for each in levels[max(t - 2, 0)]) / 2
        )
        counts = [float(len(each)) for each in lane.owners[t:]]
        ahead = math.prod(counts) if apart else sum(counts)
        if solves + len(levels[-1]) * ahead > most_solves:
            return None
        solves += len(levels[-1]) * len(lane.owners[t])
        nodes: dict[tuple[int, bytes], _Node] = {}
        for node in levels[-1]:
            deadline.check()
            for n in np.flatnonzero(lane.chances[t][node.markov]).tolist():
                if not (found := lane.solve(t, node.x, n, whole=True)).feasible:
                    return _failure(lane, t)
                j = int(lane.owners[t][n])
                fault = fault or lane.programs[t][j].fault(found.z)
                x = lane.state_after(t, found)
                after = nodes.setdefault((j, (x.round(_DIGITS) + 0).tobytes()), _Node(j, x))
                node.branches.append((n, found.value - found.z[-1] + found.missed, after))
        levels.append(list(nodes.values()))
    for t in range(len(levels) - 1, 0, -1):
        for node in levels[t - 1]:
            costs = np.array([cost + after.cost_to_come for _, cost, after in node.branches])
            chances = lane.chances[t][node.markov, [n for n, _, _ in node.branches]]
            node.cost_to_come = float(lane.chain.weights(costs, chances) @ costs)
    gap = max(levels[0][0].cost_to_come - first.z[-1] + first.missed, 0.0)
    for t in range(len(levels) - 1, 0, -1) if gap else ():
        for node in levels[t - 1]:
            deadline.check()
            lane.cut(t, node.x, lane.exact(t, node.x))
    return Gap(gap, 0.0, fault)


@dataclass(frozen=True)
class RuleErrors:
    """By stage: how much more a far finer rule makes it cost, and how often that is infeasible."""

    changes: Array
    noise: float
    infeasible: Array


class _Check:
    """A stage in one Markov state, on its own rule and on a `finer` one.

    Some outcomes are solved from end to end, which shows any that are infeasible. Random ones
    follow, until the duals so far have priced a batch to within `miss` on average.
    """

    def __init__(self, lane: Lane, t: int, j: int, finer: Quadrature, miss: float) -> None:
        self._program = lane.programs[t][j]
        own = lane.chain.rules[t][j]
        nodes = np.vstack([own.nodes, finer.nodes])
        self._count = len(own)
        self._weights = np.append(own.weights, finer.weights)
        self._miss = miss
        self._outcomes = self._program.stage.realised(nodes)
        self._pool = StagePool(self._program.entries, self._outcomes, _POOL_ROOM)
        self._spread = farthest(nodes, (finer.weights @ finer.nodes)[None], _FIRST_SOLVES)
        self._rng = np.random.default_rng((t, j))

    def costs(self, x: Array) -> list[Array]:
        """Return the costs on each rule, with NaN where there is no solution."""
        costs = np.full(len(self._weights), -np.inf)
        turns = self._rng.exponential(size=len(costs)) / (self._weights + np.finfo(float).eps)
        turns[self._spread] = 0
        order = turns.argsort()
        done = 0
        while done < len(costs):
            rows = order[done : max(2 * done, _FIRST_SOLVES) if done < _POOL_ROOM else None]
            found = [self._program.solve(x, self._outcomes, n) for n in rows.tolist()]
            costs[rows] = [each.value if each.feasible else np.nan for each in found]
            tested = done > 0
            done += len(rows)
            if done == len(costs) or np.isnan(costs).any() or not self._pool.is_complete:
                continue
            misses = costs[rows] - self._pool.price(x)[0][rows] if tested else np.inf
            self._pool.add(np.array([each.dual for each in found]))
            if np.mean(misses) <= self._miss:
                return np.split(self._pool.price(x)[0], [self._count])
        return np.split(costs, [self._count])


def rule_errors(
    lanes: Lanes, steps: Sequence[int | None], paths: int, seed: int, deadline: Deadline
) -> RuleErrors:
    """`steps` has the step of each stage's rule, and None where that is exact."""
    changes, infeasible = np.sum(lanes.both(_check_rules, steps, paths, seed, deadline), axis=0)
    noise = 2 * changes.sum(axis=1).std(ddof=1) / math.sqrt(paths)
    return RuleErrors(changes.mean(axis=0), float(noise), infeasible.mean(axis=0))


def _check_rules(
    lane: Lane, steps: Sequence[int | None], paths: int, seed: int, deadline: Deadline
) -> tuple[Array, Array]:
    """Return the changes and the chances of failure, by path, at this lane's share of stages."""
    chain = lane.chain
    changes = np.zeros((paths, len(steps)))
    infeasible = np.zeros((paths, len(steps)))
    trials = [lane.forward(whole=True) for _ in range(paths)]
    miss = _POOL_MISS * chain.tolerance * abs(lane.first_stage().value) / len(steps)
    inexact = [(t, step) for t, step in enumerate(steps) if step is not None]
    for t, step in inexact[lane.number :: LANES]:
        randomness = chain.horizon.stages[t].randomness
        assert randomness is not None
        finer = [
            rule_at_step(joint, step + _CHECKING_STEPS + (not step), (seed, t, 1), True)
            for joint in randomness.joints
        ]
        checks = [_Check(lane, t, j, rule, miss) for j, rule in enumerate(finer)]
        for k, (i, x, _) in ((k, path[t - 1]) for k, path in enumerate(trials) if len(path) >= t):
            deadline.check()
            states = np.flatnonzero(chain.transitions[t][i])
            parts = [checks[j].costs(x) for j in states]
            own, costs = (np.concatenate(each) for each in zip(*parts, strict=True))
            chances = np.concatenate(
                [chain.transitions[t][i, j] * finer[j].weights for j in states]
            )
            feasible = ~np.isnan(costs)
            infeasible[k, t] = chances[~feasible].sum()
            if feasible.any() and not np.isnan(own).any():
                costs = costs[feasible]
                weights = chain.weights(costs, chances[feasible] / chances[feasible].sum())
                own_chances = lane.chances[t][i, np.isin(lane.owners[t], states)]
                changes[k, t] = weights @ costs - chain.weights(own, own_chances) @ own
    return changes, infeasible
