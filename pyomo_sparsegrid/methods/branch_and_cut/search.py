"""One tree over a warm master, whose cuts grow meanwhile (Laporte and Louveaux, 1993).

HiGHS has no lazy constraints, and would start its search again after each round of cuts. Fractional
points are cut by the pool of duals alone. A whole point's scenarios are solved only for as long as
it stays the most promising, and their MIPs last (Angulo, Ahmed and Dey, 2016).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyomo.opt import TerminationCondition
from scipy import sparse

from pyomo_sparsegrid.backends.option_values import OptionValue
from pyomo_sparsegrid.backends.progress import Progress
from pyomo_sparsegrid.backends.warm_lp import WarmLP
from pyomo_sparsegrid.backends.whole_numbers import WHOLE, leverage
from pyomo_sparsegrid.expressions.pyomo_types import Matrix
from pyomo_sparsegrid.methods.branch_and_cut.recourse import Evaluation, Recourse
from pyomo_sparsegrid.methods.branch_and_cut.tree import Tree
from pyomo_sparsegrid.methods.method import BreakdownError
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.programs.least_violation import LinearProgram
from pyomo_sparsegrid.programs.solution import ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import Array

_ROOT_ROUNDS = 300  # A safeguard. The root normally ends when its bound stands still.
# Rounds without progress, after which the root turns to plain cuts, and then ends.
_ROOT_PATIENCE = 5
_ROOT_PROGRESS = 1e-4
_ROOT_SAMPLE = 4  # Scenarios that are solved for the pool in each round at the root.
_JUDGE_POOLS_EVERY = 80  # Rounds at the root. Where the pools suit, it usually ends sooner.
_MOST_MISSED = 0.02  # Of the objective's terms. Pools that suit miss a tenth of that, or less.
_REACH = 1e3  # The root's box for a variable without bounds, in its own size.
_ROUNDS_AT_A_BRANCH = 2  # Of cuts at a fractional point. Branching then gains more.
_SAMPLE_EVERY = 8  # Branches.
_OLDEST = 60  # Solves in which a cut may be slack before it is dropped.
_WORTH_A_CUT = 0.03  # At a fractional point, the least violation as a share of the gap.
_ROUNDING = 1e-9  # Relative. A smaller gain in the objective is HiGHS's noise.
BROKEN = 1e-6  # Of a block's cuts in all. The master may ignore HiGHS's 1e-7 on each.
_KEPT_EVALUATIONS = 64  # Of whole points, which the search often comes back to.
_DEAR_CUT = 128  # A cut that took so many scenarios' solves is never dropped.
# Branches, or the share of a time limit, after which any plan is worth its scenarios' solves.
_BRANCHES_WITHOUT_A_PLAN = 3000
_TIME_WITHOUT_A_PLAN = 0.15
_MOST_MIP_POINTS = 200  # With more, the relaxation of the recourse is too weak to guide the search.
_PLATEAU = 1000  # Branches. A bound that stands still for so long shows a symmetry.
_WIDE_GAP = 0.1  # After so many branches, it takes the cuts that HiGHS finds in the whole.
_WHOLE_MASTERS = 40  # Each is a mixed-integer solve.
_STRETCH = 100  # Of a feasibility cut, so that the master's tolerance is within the scenarios'.
_OUTWARDS = 0.2  # How far a cut's point lies from the core. Near it, cuts are deep and steady.


@dataclass(frozen=True)
class Block:
    """The block reads the master's `decided` columns. `shares` has each group's weights, in a row.

    Each group has a row of columns in `means`, and its part of the cost is their sum in the
    proportions `direction`. That is about `stretch` times its part of the objective.
    """

    recourse: Recourse
    decided: Array
    means: Array
    direction: Array
    shares: Matrix
    stretch: float = 1.0

    def at(self, prices: Array) -> "Block":
        """Return a block whose columns are the integrals in use, at these prices."""
        return replace(self, recourse=self.recourse.at(prices), direction=prices)


@dataclass(frozen=True)
class Incumbent:
    """`values` has each block's variables, by scenario."""

    z: Array
    value: float
    values: Sequence[Array]


@dataclass(frozen=True)
class Effort:
    """The most `branches`. Unless it `persists`, a search with a wide gap gives up early.

    Unless it `is_last_resort`, it gives up at the root if the pool says little of the scenarios.
    """

    branches: int
    persists: bool
    is_last_resort: bool


class Search:
    """Minimises `program`, with a `constant` in its objective, to the problem's accuracy."""

    def __init__(
        self, problem: Problem, program: LinearProgram, constant: float, blocks: Sequence[Block]
    ) -> None:
        self._problem = problem
        self._blocks = blocks
        self._constant = constant
        self._master = WarmLP(program, problem.context.options)
        self._whole = np.flatnonzero(program.integer)
        self._levers = leverage(sparse.csr_array(program.matrix), program.integer)[self._whole]
        self._own_cost = program.cost.copy()
        for block in blocks:
            self._own_cost[block.means] = 0
        self._evaluations: dict[bytes, list[Evaluation]] = {}
        self._mip_points: set[bytes] = set()
        self._branches = 0
        self.best: Incumbent | None = None
        self.bound = -np.inf

    def run(self, core: Array, guess: Array | None, effort: Effort, progress: Progress) -> None:
        """`core` solves a relaxation on a few scenarios.

        `guess` is a feasible plan, if one is known.
        """
        if not self._root(core, effort):
            return
        if guess is not None:
            self._try(guess)
        whole = self._whole
        tree = Tree(
            self.bound, np.ceil(self._master.lower[whole]), np.floor(self._master.upper[whole])
        )
        marked = self.bound
        for count in range(effort.branches):
            self._problem.deadline.check()
            self._branches = count
            self.bound = min(tree.bound, self._upper)
            if tree.branch is None:
                return
            if count and not count % _PLATEAU:
                if not effort.persists and _WIDE_GAP * self._size < self._gap < np.inf:
                    raise BreakdownError("the cuts leave its integers a wide gap")
                if self.bound - marked <= self._noise(self.bound):
                    break
                marked = self.bound
            if not count % _SAMPLE_EVERY:
                self._master.prune(_OLDEST)
                self._show(progress, count)
            self._visit(tree, sample=not count % _SAMPLE_EVERY)
        self._by_whole_masters(progress)

    def _try(self, guess: Array) -> None:
        self._evaluate(guess, lambda value: False)

    def _by_whole_masters(self, progress: Progress) -> None:
        """Let HiGHS solve the master as a MIP, and cut at its answer, in turn.

        Its own cuts and its handling of symmetry close gaps that branching alone cannot.
        """
        problem = self._problem
        master = self._master
        master.set_bounds(self._whole, master.lower[self._whole], master.upper[self._whole])
        self._branches = _BRANCHES_WITHOUT_A_PLAN + 1
        for _ in range(_WHOLE_MASTERS):
            size = abs(self.bound + self._constant)
            options: dict[str, OptionValue] = {
                "mip_abs_gap": problem.accuracy * size / 2,
                "presolve": "choose",
            }
            found = master.solve_whole(self._whole, options | problem.time_options("time_limit"))
            problem.deadline.check()
            if found.condition == TerminationCondition.infeasible and self.best is None:
                return
            if not found.solved or found.bound is None:
                break
            self.bound = min(max(self.bound, found.bound), self._upper)
            self._show(progress, self._branches)
            cut = self.bound < self._enough and self._at_a_whole_point(found, np.inf)
            if self.bound >= self._enough - 100 * self._noise(self.bound):
                return
            if not cut:
                break
        raise BreakdownError("its integers are too hard for our own branching")

    @property
    def _upper(self) -> float:
        return np.inf if self.best is None else self.best.value

    @property
    def _gap(self) -> float:
        return self._upper - self.bound

    @property
    def _size(self) -> float:
        return abs(self._upper + self._constant)

    @property
    def _enough(self) -> float:
        """The bound that would prove the best plan."""
        if self.best is None:
            return np.inf
        return self._upper - self._problem.accuracy * self._size - self._noise(self._upper)

    @property
    def _wants_a_plan(self) -> bool:
        """A plan prunes the tree. But the first ones are poor, and not worth their MIPs at once."""
        limit = self._problem.options.time_limit
        left = self._problem.deadline.remaining
        hurried = (
            limit is not None and left is not None and left < (1 - _TIME_WITHOUT_A_PLAN) * limit
        )
        cheap = not any(each.recourse.subproblem.symbolic.integer.any() for each in self._blocks)
        return self.best is None and (cheap or hurried or self._branches > _BRANCHES_WITHOUT_A_PLAN)

    def _noise(self, value: float) -> float:
        return _ROUNDING * max(abs(value), 1)

    def _show(self, progress: Progress, count: int) -> None:
        problem = self._problem
        values = (
            problem.structure.sense * (each + self._constant) for each in (self._upper, self.bound)
        )
        best, bound = map(problem.unit.original, values)
        progress.show(f"best {best:.8g}  bound {bound:.8g}  branches {count:,}", repeat=False)

    def _solve(self) -> ProgramSolution:
        found = self._master.solve()
        if not (found.solved or found.condition == TerminationCondition.infeasible):
            raise BreakdownError("the cuts find no bound")
        return found

    def _root(self, core: Array, effort: Effort) -> bool:
        """Cut between the master's point and a `core` that trails it (Ben-Ameur and Neto, 2007).

        Return whether the relaxation is feasible.
        """
        master = self._master
        held = np.unique(np.concatenate([block.decided for block in self._blocks]))
        reach = _REACH * np.maximum(abs(core[held]), 1)
        lower = master.lower[held]
        upper = master.upper[held]
        master.set_bounds(
            held, np.maximum(lower, core[held] - reach), np.minimum(upper, core[held] + reach)
        )
        point = core
        value = -np.inf
        idle = 0
        for count in range(1, _ROOT_ROUNDS + 1):
            self._problem.deadline.check()
            feasible = self._cut_loosely(point)
            if not (found := master.solve()).solved:
                if found.condition == TerminationCondition.infeasible:
                    break
                point = self._feasible_point()  # No cut bounds the cost yet.
                core = point
                continue
            rise = found.objective - value
            idle = 0 if not feasible or rise > _ROOT_PROGRESS * abs(found.objective) else idle + 1
            value = found.objective
            if idle > 2 * _ROOT_PATIENCE:
                break
            core = (core + found.z) / 2
            point = (
                found.z
                if idle > _ROOT_PATIENCE or not feasible
                else _OUTWARDS * found.z + (1 - _OUTWARDS) * core
            )
            master.prune(_OLDEST)
            if not count % _JUDGE_POOLS_EVERY and not effort.is_last_resort:
                self._require_close_pools(point)
        master.set_bounds(held, lower, upper)
        self.bound = self._solve().objective
        # These cuts bound every branch. Deep in the tree they may be slack for long, and without
        # them a branch nearer the root could be unbounded.
        master.keep_binding()
        return bool(np.isfinite(self.bound))

    def _require_close_pools(self, z: Array) -> None:
        """Fractional points are cut by the pools alone, so what they miss stays in every bound.

        They miss much where the recourse falls into many parts, such as hours without storage:
        each scenario then combines the parts' duals in its own way.
        """
        size = abs(self._own_cost) @ abs(z)
        missed = 0.0
        for block in (each for each in self._blocks if each.recourse.can_estimate):
            if block.recourse.subproblem.symbolic.integer.any():
                return  # Its MIPs' surplus is likely to be more, and HiGHS does no better on that.
            costs, estimates = block.recourse.beside_estimates(z[block.decided])
            missed += (costs - estimates).sum() / block.stretch
            size += abs(costs).sum() / block.stretch
        if missed > _MOST_MISSED * size:
            raise BreakdownError("its scenarios share too few duals")

    def _feasible_point(self) -> Array:
        means = np.unique(np.concatenate([block.means.ravel() for block in self._blocks]))
        self._master.set_bounds(means, np.zeros(len(means)), np.full(len(means), np.inf))
        found = self._solve()
        self._master.set_bounds(means, self._master.lower[means], self._master.upper[means])
        if not found.solved:
            raise BreakdownError("no first stage suits the scenarios that are tried first")
        return found.z

    def _cut_loosely(self, z: Array) -> bool:
        """Cut at any point, from a few scenarios where there is a pool.

        Return if those are feasible.
        """
        feasible = True
        for block in self._blocks:
            recourse = block.recourse
            x = z[block.decided]
            if recourse.pool is None:
                recourse.advance(own := recourse.start(x))
                failures = own.failures
                if not failures:
                    self._add_cuts(block, x, own.costs, own.slopes)
            else:
                failures = recourse.sample(x, _ROOT_SAMPLE)
                if recourse.can_estimate:
                    self._add_cuts(block, x, *recourse.estimate(x))
            self._add_feasibility_cuts(block, x, failures)
            feasible &= not failures
        return feasible

    def _add_cuts(
        self,
        block: Block,
        x: Array,
        costs: Array,
        slopes: Array,
        z: Array | None = None,
        least: float = 0.0,
        lasting: bool = False,
    ) -> bool:
        """With the master's point `z`, add them only if it breaks them by `least` in all."""
        means = block.shares @ costs
        new = np.arange(len(means))
        if z is not None:
            excess = means - z[block.means] @ block.direction
            if excess.sum() <= least:
                return False
            new = np.flatnonzero(excess > 0)
        gradients = (block.shares @ slopes)[new]
        columns = np.column_stack([block.means[new], np.tile(block.decided, (len(new), 1))])
        self._master.add(
            columns,
            np.column_stack([np.tile(block.direction, (len(new), 1)), -gradients]),
            means[new] - gradients @ x,
            lasting,
        )
        return True

    def _add_feasibility_cuts(
        self, block: Block, x: Array, failures: Sequence[tuple[float, int, Array]]
    ) -> None:
        if failures:
            shortfalls, _, gradients = (np.array(each) for each in zip(*failures, strict=True))
            columns = np.tile(block.decided, (len(failures), 1))
            self._master.add(
                columns, -_STRETCH * gradients, _STRETCH * (shortfalls - gradients @ x), True
            )

    def _visit(self, tree: Tree, sample: bool) -> None:
        """Work on the tree's branch until it is closed, split or postponed."""
        branch = tree.branch
        assert branch is not None
        self._master.set_bounds(self._whole, branch.lower, branch.upper)
        rounds = 0
        while True:
            self._problem.deadline.check()
            found = self._solve()
            if found.objective >= self._enough:
                tree.close(found.objective, self._enough)
                return
            values = np.clip(found.z[self._whole], branch.lower, branch.upper)
            distances = abs(values - np.round(values))
            if not (fractional := distances * self._levers > WHOLE).any():
                if not self._wants_a_plan and found.objective > tree.lowest_waiting + self._noise(
                    found.objective
                ):
                    tree.postpone(found.objective)
                    return
                if self._at_a_whole_point(found, tree.lowest_waiting):
                    continue
                # What is left between the master and the point is rounding, or a big M.
                if (
                    found.objective >= self._enough - 100 * self._noise(found.objective)
                    or not distances.any()
                ):
                    tree.close(
                        max(found.objective, min(self._enough, self._upper))
                        if distances.any()
                        else found.objective,
                        self._enough,
                    )
                    return
                fractional = distances == distances.max()
            elif rounds < _ROUNDS_AT_A_BRANCH and self._cut_by_pools(found, sample and not rounds):
                rounds += 1
                continue
            self._fix_by_reduced_costs(found, tree)
            tree.split(found.objective, values, fractional)
            return

    def _cut_by_pools(self, found: ProgramSolution, sample: bool) -> bool:
        gap = min(self._upper - found.objective, abs(found.objective) / 100)
        added = False
        for block in (each for each in self._blocks if each.recourse.can_estimate):
            x = found.z[block.decided]
            failures = block.recourse.sample(x, 2) if sample else []
            self._add_feasibility_cuts(block, x, failures)
            added |= self._add_cuts(
                block, x, *block.recourse.estimate(x), found.z, _WORTH_A_CUT * gap * block.stretch
            )
            added |= bool(failures)
        return added

    def _fix_by_reduced_costs(self, found: ProgramSolution, tree: Tree) -> None:
        """An integer cannot leave its bound by more than its reduced cost leaves room for."""
        branch = tree.branch
        assert branch is not None
        prices = -found.bound_multipliers[self._whole]
        with np.errstate(divide="ignore", invalid="ignore"):
            steps = np.floor((self._upper - found.objective) / abs(prices) + WHOLE)
            lower = np.where(prices < 0, np.fmax(branch.lower, branch.upper - steps), branch.lower)
            upper = np.where(prices > 0, np.fmin(branch.upper, branch.lower + steps), branch.upper)
        tree.narrow(lower, upper)

    def _at_a_whole_point(self, found: ProgramSolution, next_best: float) -> bool:
        """Learn more of the point's cost. Return whether that cuts it off."""
        z = found.z.copy()
        z[self._whole] = np.round(z[self._whole])
        least = max(10 * self._noise(found.objective), BROKEN)
        return any(
            self._add_cuts(b, z[b.decided], *b.recourse.estimate(z[b.decided]), z, least)
            for b in self._blocks
            if b.recourse.can_estimate
        ) or self._learn_cost(z, found.objective, next_best)

    def _learn_cost(self, z: Array, bound: float, next_best: float) -> bool:
        least = self._noise(bound)

        def is_beaten(value: float) -> bool:
            rival = min(self._enough, max(next_best, bound + 10 * least))
            return not self._wants_a_plan and value >= rival

        evaluations = self._evaluate(z, is_beaten)
        added = False
        for block, own in zip(self._blocks, evaluations, strict=True):
            if own.failures or not own.solved:
                added |= bool(own.failures)
                continue
            added |= self._add_cuts(
                block, own.x, own.costs, own.slopes, z, least, own.solved >= _DEAR_CUT
            )
            added |= self._add_integer_cut(block, own, z, least)
        return added

    def _evaluate(self, z: Array, is_beaten: Callable[[float], bool]) -> list[Evaluation]:
        """Solve scenarios until the point's cost is exact, or its lower bound `is_beaten`."""
        key = np.concatenate([z[block.decided] for block in self._blocks]).tobytes()
        evaluations = self._evaluations.pop(key, None) or [
            b.recourse.start(z[b.decided]) for b in self._blocks
        ]
        self._evaluations = dict(
            [*self._evaluations.items(), (key, evaluations)][-_KEPT_EVALUATIONS:]
        )
        pairs = list(zip(self._blocks, evaluations, strict=True))
        while True:
            value = float(
                self._own_cost @ z + sum(b.recourse.weights @ e.costs + e.surplus for b, e in pairs)
            )
            unfinished = [(b, e) for b, e in pairs if not e.is_exact]
            if not unfinished and value < self._upper:
                self.best = Incumbent(z, value, [each.values for each in evaluations])
            if not unfinished or value == np.inf or is_beaten(value):
                return evaluations
            block, own = min(unfinished, key=lambda pair: (pair[1].is_relaxed_only, pair[1].solved))
            if own.is_relaxed_only:
                self._mip_points.add(key)
                if len(self._mip_points) > _MOST_MIP_POINTS:
                    raise BreakdownError("the relaxation of its integer recourse is too weak")
            block.recourse.advance(own)
            if own.failures:
                self._add_feasibility_cuts(block, own.x, own.failures)
                return evaluations

    def _add_integer_cut(self, block: Block, own: Evaluation, z: Array, least: float) -> bool:
        """Raise the cut at a binary point by the MIPs' surplus, and lower it at every other one."""
        weights = block.recourse.weights
        value = weights @ own.costs
        if not own.surplus or value + own.surplus <= z[block.means].sum() + least:
            return False
        signs = 1 - 2 * own.x  # The number of binaries that differ is signs @ (x - own.x).
        if own.surplus == np.inf:
            self._master.add(block.decided[None], signs[None], np.array([1 + signs @ own.x]), True)
            return True
        gradient = weights @ own.slopes - own.surplus * signs
        entries = np.append(np.ones(len(block.means)), -gradient)
        floor = np.array([value + own.surplus - gradient @ own.x])
        self._master.add(np.append(block.means, block.decided)[None], entries[None], floor, True)
        return True
