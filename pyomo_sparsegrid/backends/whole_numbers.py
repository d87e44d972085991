"""Make a mixed-integer program's integers truly whole.

A solver counts a value within its tolerance as whole. Against a big M, a binary of 1e-7 opens a
plant for free. So the integers are rounded and the rest is solved again. If that costs more than
the solver's bound allows, the search branches on the integer whose rounding did the most harm.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pyomo.opt import TerminationCondition
from scipy import sparse

from pyomo_sparsegrid.programs.solution import ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import Array

WHOLE = 1e-6  # HiGHS's own tolerance.
_TIGHTEST = 1e-9  # HiGHS becomes unreliable below it.
_HARMLESS = 1e-7  # A change in a row that is no more than HiGHS allows anyway.
_MOST_BRANCHES = 64  # Each is a whole solve, for a binary that a big M lets leak.


def leverage(matrix: sparse.csr_array, integer: Array) -> Array:
    """Return each column's largest coefficient, and at least one."""
    largest = np.ones(matrix.shape[1])
    own = integer[matrix.indices]
    np.maximum.at(largest, matrix.indices[own], abs(matrix.data[own]))
    return largest


def integrality_tolerance(levers: Array) -> float:
    """Return a tolerance at which a nearly whole number moves no row by more than 1e-4."""
    return float(np.clip(100 * WHOLE / levers.max(initial=1), _TIGHTEST, WHOLE))


def is_harmless(rounding: Array, levers: Array) -> bool:
    return bool((abs(rounding) * levers).max() <= _HARMLESS)


def with_whole_numbers(
    solve: Callable[[Array, Array], ProgramSolution],
    bounds: tuple[Array, Array],
    levers: Array,
    integer: Array,
) -> ProgramSolution:
    """`solve` takes the variables' bounds. `levers` is the result of `leverage`."""
    waiting = [bounds]
    endings = list[ProgramSolution]()
    best = None
    while waiting and len(endings) + len(waiting) <= _MOST_BRANCHES:
        lower, upper = waiting.pop()
        found = solve(lower, upper)
        whole = np.where(integer, np.round(found.z), found.z)
        if found.feasible and not is_harmless(whole - found.z, levers):
            rest = solve(np.where(integer, whole, lower), np.where(integer, whole, upper))
            allowed = found.objective + _HARMLESS * max(abs(found.objective), 1)
            if found.solved and not (rest.solved and rest.objective <= allowed):
                harm = abs(whole - found.z) * levers
                waiting += _branches(lower, upper, found.z, int(harm.argmax()))
                continue
            found = replace(found, objective=rest.objective, feasible=rest.feasible)
            whole = np.where(integer, whole, rest.z)
        endings.append(replace(found, z=whole))
        if found.feasible and (best is None or found.objective < best.objective):
            best = endings[-1]
    settled = (TerminationCondition.optimal, TerminationCondition.infeasible)
    last = next((each for each in endings if each.condition not in settled), None)
    if waiting:
        message = "Integers stay fractional against a big M. Make the M smaller"
        return replace(
            best or found,
            condition=TerminationCondition.other,
            message=message,
            bound=-np.inf,
            feasible=best is not None,
        )
    if best is None:
        return last or endings[0]
    ending = last or best
    open_ends = (each.bound for each in endings if each.condition != settled[1])
    return replace(best, condition=ending.condition, message=ending.message, bound=min(open_ends))


def _branches(lower: Array, upper: Array, z: Array, i: int) -> list[tuple[Array, Array]]:
    here = np.arange(len(z)) == i
    below = np.clip(np.floor(z[i]), lower[i], upper[i] - 1)
    return [(lower, np.where(here, below, upper)), (np.where(here, below + 1, lower), upper)]
