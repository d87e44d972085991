"""Give Ipopt the scenarios that Newton's method cannot reach.

From a cold start, the barrier pushes every variable away from its bounds. That throws away what a
flowsheet was initialised with, such as a mole fraction of 1e-6. So a large scenario first starts
warm, from the values and multipliers of one that is solved.
"""

from collections.abc import Iterator
from typing import NamedTuple

import casadi
import numpy as np

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.backends.symbolic_ipopt import SymbolicIpopt
from pyomo_sparsegrid.expressions.point import nudged
from pyomo_sparsegrid.quadrature.arrays import Array, squared_norms
from pyomo_sparsegrid.subproblems.newton.degeneracy import WITH_AN_INTERIOR, with_an_interior

_ITERATIONS = 300  # On one scenario, more means that Ipopt is lost.


class Layout(NamedTuple):
    """Where the multipliers belong, among the block's `height` rows and then its variables.

    Ipopt gets the `rows`. The unknowns are the variables, and a multiplier for each of `equalities`
    and each of `places`. Those are inequalities, and `signs` is one for a lower bound.
    """

    height: int
    rows: Array
    equalities: Array
    places: Array
    signs: Array


class SolvedSystems(NamedTuple):
    """`shortfall` is the total violation at which Ipopt ends, where it finds no solution."""

    unknowns: Array
    solved: bool
    shortfall: float = 0.0


class InteriorPoint:
    """`program` takes the variables and what is known, and gives the cost and the rows.

    Without `decisions`, the cost is ignored and the unknowns are only the variables.
    """

    def __init__(self, program: casadi.Function, layout: Layout, decisions: bool) -> None:
        self._program = program
        self._layout = layout
        self._decisions = decisions
        self._count = program.numel_in(0)
        self._solvers: dict[bool, SymbolicIpopt] = {}  # Built on first use.

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_solvers": {}}

    def _solver(self, degenerate: bool) -> SymbolicIpopt:
        if degenerate not in self._solvers:
            y, known = self._program.sx_in()
            cost, body = self._program(y, known)
            cost = cost if self._decisions else casadi.SX(0)
            options = {"max_iter": _ITERATIONS, **(WITH_AN_INTERIOR if degenerate else {})}
            self._solvers[degenerate] = SymbolicIpopt(y, known, cost, body, options)
        return self._solvers[degenerate]

    def solve(
        self,
        known: Array,
        bounds: list[Array],
        start: Array,
        degenerate: bool,
        warm: bool,
        deadline: Deadline,
    ) -> SolvedSystems:
        """`bounds` are the engine's. A `warm` start may have multipliers after the variables."""
        if not self._count:
            return SolvedSystems(start, True)
        height, rows, equalities, places, signs = self._layout
        lower, upper = with_an_interior(*bounds) if warm and degenerate else bounds
        limits = (lower[height:], upper[height:]), (lower[rows], upper[rows])
        duals = np.zeros(len(lower))
        solver = self._solver(degenerate)
        y, of_equalities, of_sides = np.split(start, np.cumsum([self._count, len(equalities)]))
        if not warm:
            outcome = solver.solve(nudged(y, 1) if self._decisions else y, known, *limits, deadline)
        elif len(start) == len(y):
            outcome = solver.solve_warm(y, known, *limits, deadline, None)
        else:
            duals[equalities] = of_equalities
            np.add.at(duals, places, -signs * of_sides)
            outcome = solver.solve_warm(y, known, *limits, deadline, (duals[rows], duals[height:]))
        if not self._decisions:
            return SolvedSystems(outcome.z, outcome.solved)
        duals[rows] = outcome.multipliers
        duals[height:] = outcome.bound_multipliers
        of_sides = np.maximum(-signs * duals[places], 0)
        unknowns = np.concatenate([outcome.z, duals[equalities], of_sides])
        if outcome.solved:
            return SolvedSystems(unknowns, True)
        body = self._program(outcome.z, known)[1].full().ravel()
        return SolvedSystems(
            unknowns, False, float(np.nansum(abs(body - np.clip(body, *limits[1]))))
        )


def outwards(offsets: Array, solved: Array) -> Iterator[tuple[int, int | None]]:
    """Yield each unsolved scenario with the nearest solved one, or with None for the centre.

    `offsets` are the parameters less the central ones. The inner scenarios come first, and the
    caller marks each success in `solved`, so that a solution is followed outwards.
    """
    spreads = np.sqrt((offsets**2).mean(axis=0))
    offsets = offsets / np.where(spreads > 0, spreads, 1)
    radii = squared_norms(offsets)
    for k in np.argsort(radii, kind="stable").tolist():
        if not solved[k]:
            distances = np.where(solved, squared_norms(offsets - offsets[k]), np.inf)
            yield k, int(distances.argmin()) if distances.min() < radii[k] else None
