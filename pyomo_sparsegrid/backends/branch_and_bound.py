"""Branch and bound over nonlinear relaxations (Gupta and Ravindran, 1985).

Each relaxation is solved to a local optimum, so the result is the global one only if the model is
convex. The search rounds at every node, and branches on the integer whose rounding does most harm.
"""

import heapq
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np
from pyomo.opt import TerminationCondition
from scipy import sparse

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.programs.program import Program
from pyomo_sparsegrid.programs.solution import Ending, ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import Array

_T = TypeVar("_T")

_MOST_RELAXATIONS = 20_000  # Each is a nonlinear program, so more would take hours.
_HARMLESS = 1e-7  # A change in a row or in the objective that is within a solver's tolerance.


@dataclass(frozen=True)
class Relaxed(Generic[_T]):
    """A relaxation's `solution`, the `program` that it solves, and what the caller wants back.

    `columns` are the integers' in that program. With an objective of minus infinity, the solution
    bounds nothing, and only shows where to branch.
    """

    solution: ProgramSolution
    program: Program
    columns: Array
    result: _T


@dataclass(frozen=True)
class Closed:
    """A branch that a search did not split. Its objective is at least `bound`.

    That has been lowered by `doubt`, unless it is from the search's own scenarios.
    """

    lower: Array
    upper: Array
    bound: float
    doubt: float = 0.0


def on_other_scenarios(branches: Sequence[Closed], doubt: float) -> tuple[Closed, ...]:
    """Return the branches, best first, for scenarios that may lower a bound by up to `doubt`."""
    return tuple(
        replace(each, bound=each.bound - (doubt - each.doubt), doubt=doubt)
        if doubt > each.doubt
        else each
        for each in sorted(branches, key=lambda each: each.bound)
    )


def contenders(branches: Sequence[Closed], doubt: float) -> tuple[Closed, ...]:
    """Return the branches that are within `doubt` of the best, best first, and without bounds."""
    best = min((each.bound for each in branches if not each.doubt), default=np.inf)
    kept = (each for each in on_other_scenarios(branches, doubt) if each.bound <= best)
    return tuple(replace(each, bound=-np.inf) for each in kept)


@dataclass(frozen=True)
class Searched(Ending, Generic[_T]):
    """`last` has all integers fixed if it is `feasible`. Otherwise it is the first relaxation.

    If the search is complete, its `branches` hold all feasible integers. With `relaxation_fails`,
    it has found no solution even with fractions.
    """

    last: Relaxed[_T]
    feasible: bool
    branches: tuple[Closed, ...] = ()
    relaxation_fails: bool = False


@dataclass(frozen=True, order=True)
class _Branch:
    bound: float
    number: int  # Negative, so that among equal bounds the newest comes first.
    lower: Array = field(compare=False)
    upper: Array = field(compare=False)
    parent: Any = field(compare=False)
    doubt: float = 0.0

    def unsplit(self) -> Closed:
        return Closed(self.lower, self.upper, self.bound, self.doubt)


def branch_and_bound(
    solve: Callable[[Array, Array, Relaxed[_T] | None], Relaxed[_T]],
    bounds: tuple[Array, Array],
    gap: float,
    deadline: Deadline,
    tightened: Callable[[Array, Array], tuple[Array, Array] | None] = lambda *bounds: bounds,
    known: Sequence[Closed] = (),
) -> Searched[_T]:
    """`solve` takes the integers' bounds, and a solved relaxation nearby to start from.

    `tightened` returns the bounds that those imply, or None if they leave no solution. Branches
    that are `known` from a like problem take the place of `bounds`.
    """
    numbers = itertools.count(step=-1)
    is_whole = not known
    known = known or [Closed(np.ceil(bounds[0]), np.floor(bounds[1]), -np.inf)]
    waiting = [
        _Branch(e.bound, next(numbers), e.lower, e.upper, None, e.doubt) for e in reversed(known)
    ]
    heapq.heapify(waiting)
    closed = list[Closed]()
    diving: _Branch | None = None
    best: Relaxed[_T] | None = None
    root: Relaxed[_T] | None = None
    trouble: Ending | None = None
    for _ in range(_MOST_RELAXATIONS):
        enough = (
            np.inf if best is None else best.solution.objective - gap * abs(best.solution.objective)
        )
        branch = diving or (heapq.heappop(waiting) if waiting else None)
        diving = None
        if branch is None or branch.bound >= enough:
            closed += [branch.unsplit()] if branch else []
            if not waiting or waiting[0].bound >= enough:
                closed += [each.unsplit() for each in waiting]
                break
            continue
        if root is not None and deadline.late():
            trouble = Ending(TerminationCondition.maxTimeLimit, "The time limit is reached")
            break
        if (implied := tightened(branch.lower, branch.upper)) is not None:
            branch = replace(branch, lower=implied[0], upper=implied[1])
        elif root is not None:
            continue
        found = solve(branch.lower, branch.upper, branch.parent)
        root = root or found
        if not found.solution.solved:
            if found.solution.condition != TerminationCondition.infeasible:
                trouble = trouble or found.solution
        elif found.solution.objective >= enough or (branch.lower == branch.upper).all():
            closed.append(Closed(branch.lower, branch.upper, found.solution.objective))
            best = found if found.solution.objective < enough else best
        else:
            diving, *others = (
                _Branch(found.solution.objective, next(numbers), *each, found)
                for each in _split(found, branch)
            )
            for each in others:
                heapq.heappush(waiting, each)
            if not others:  # Its other integers are no better here, but they may be elsewhere.
                closed.append(Closed(branch.lower, branch.upper, found.solution.objective))
    else:
        trouble = Ending(TerminationCondition.maxIterations, "The integers leave too many branches")
    assert root is not None
    if trouble is not None:
        return Searched(trouble.condition, trouble.message, best or root, best is not None)
    return _infeasible(root, is_whole) if best is None else _optimal(best, closed)


def _infeasible(root: Relaxed[_T], is_whole: bool) -> Searched[_T]:
    """If the search `is_whole`, its `root` is the relaxation of the problem itself."""
    fails = is_whole and not root.solution.solved
    what = "decisions" if fails else "whole numbers"
    message = f"No {what} are feasible, as far as a local search shows"
    return Searched(TerminationCondition.infeasible, message, root, False, (), fails)


def _optimal(best: Relaxed[_T], closed: Sequence[Closed]) -> Searched[_T]:
    message = (
        "Branching ends with the best of its local optima, which is global if the model is convex"
    )
    return Searched(TerminationCondition.optimal, message, best, True, tuple(closed))


def _split(found: Relaxed[Any], branch: _Branch) -> list[tuple[Array, Array]]:
    """Return the branches that follow, the most promising first."""
    lower = branch.lower
    upper = branch.upper
    values = np.clip(found.solution.z[found.columns], lower, upper)
    whole = np.round(values)
    harms = np.where(lower < upper, _harms(found, whole - values), -1)
    # An interior method leaves an integer that nothing presses anywhere between its bounds.
    if (
        harms.max() <= _HARMLESS
        and found.solution.objective > -np.inf
        and _is_no_worse(found, whole)
    ):
        return [(whole, whole)]
    i = int((harms + _HARMLESS * abs(whole - values)).argmax())
    here = np.arange(len(values)) == i
    below = np.clip(np.floor(values[i]), lower[i], upper[i] - 1)
    sides = [(lower, np.where(here, below, upper)), (np.where(here, below + 1, lower), upper)]
    return sides[:: 1 if whole[i] <= below else -1]


def _harms(found: Relaxed[Any], steps: Array) -> Array:
    """Estimate by how much each step alone would break a row, or change the objective."""
    program = found.program
    z = found.solution.z
    slopes = sparse.coo_array(sparse.csc_array(program.jacobian(z))[:, found.columns])
    changes = slopes.data * steps[slopes.col]
    after = program.values(z)[slopes.row] + changes
    broken = np.maximum(
        program.row_lower[slopes.row] - after, after - program.row_upper[slopes.row]
    )
    harms = np.zeros(len(steps))
    np.maximum.at(harms, slopes.col, np.nan_to_num(np.where(slopes.row, broken, abs(changes))))
    curvatures = program.hessian(z, found.solution.multipliers).diagonal()[found.columns]
    return np.asarray(harms + np.nan_to_num(abs(curvatures)) * steps**2 / 2)


def _is_no_worse(found: Relaxed[Any], whole: Array) -> bool:
    z = found.solution.z.copy()
    z[found.columns] = whole
    rise = found.program.values(z)[0] - found.program.values(found.solution.z)[0]
    room = 10 * _HARMLESS
    return bool(
        rise <= room * max(abs(found.solution.objective), 1)
        and found.program.violations(z).max() <= room
    )


def relaxed_within(program: Program, columns: Array, lower: Array, upper: Array) -> Program:
    """Return `program` without integers, and with these bounds on `columns`."""
    floors = program.lower.copy()
    ceilings = program.upper.copy()
    floors[columns] = lower
    ceilings[columns] = upper
    start = np.clip(program.start, floors, ceilings)
    return replace(
        program, lower=floors, upper=ceilings, start=start, integer=program.integer & False
    )
