"""Run the embedded Ipopt on CasADi expressions: for small programs that are solved many times."""

from collections.abc import Mapping
from typing import Any

import casadi
import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.backends.embedded_ipopt import call_ipopt, make_ipopt, stopping_callback
from pyomo_sparsegrid.backends.interrupts import kept_interrupts
from pyomo_sparsegrid.backends.ipopt_tolerances import STALLED, Duals, accurate_options, warm_tries
from pyomo_sparsegrid.backends.option_values import Options
from pyomo_sparsegrid.programs.solution import ProgramSolution, first_success
from pyomo_sparsegrid.quadrature.arrays import Array


class SymbolicIpopt:
    """Minimises `cost` over `x`, with bounds on `rows`, for any values of `parameters`."""

    def __init__(
        self,
        x: casadi.SX,
        parameters: casadi.SX,
        cost: casadi.SX,
        rows: casadi.SX,
        options: Options,
    ) -> None:
        self._problem = {
            "x": x,
            "p": parameters,
            "f": casadi.densify(cost),
            "g": casadi.densify(rows),
        }
        self._attempts = accurate_options(options, x.numel() + rows.numel())
        self._solvers = dict[str, Any]()
        # Ipopt's own time limit is fixed when a solver is made, so a callback watches the deadline.
        deadlines = [Deadline(None)]
        self._deadlines = deadlines
        sizes = x.numel(), rows.numel(), parameters.numel()
        self._watch = stopping_callback(*sizes, lambda: deadlines[0].late())

    def solve(
        self,
        start: Array,
        values: Array,
        bounds: tuple[Array, Array],
        rows: tuple[Array, Array],
        deadline: Deadline,
    ) -> ProgramSolution:
        def solve(options: Options) -> ProgramSolution:
            return self._run(options, {"x0": start, "p": values}, bounds, rows, deadline)

        return first_success(self._attempts, solve, STALLED)

    def solve_warm(
        self,
        start: Array,
        values: Array,
        bounds: tuple[Array, Array],
        rows: tuple[Array, Array],
        deadline: Deadline,
        duals: Duals | None,
    ) -> ProgramSolution:
        """Start from the solution for other `values`, with its multipliers if they are known."""

        def solve(warm: Options, start: Array, duals: Duals | None) -> ProgramSolution:
            own = {} if duals is None else {"lam_g0": duals[0], "lam_x0": duals[1]}
            arguments = {"x0": start, "p": values, **own}
            return self._run({**self._attempts[0], **warm}, arguments, bounds, rows, deadline)

        return warm_tries(solve, start, duals)

    def _run(
        self,
        options: Options,
        arguments: Mapping[str, Array],
        bounds: tuple[Array, Array],
        rows: tuple[Array, Array],
        deadline: Deadline,
    ) -> ProgramSolution:
        start = arguments["x0"]
        if (bounds[0] > bounds[1]).any() or (rows[0] > rows[1]).any():
            ending = TerminationCondition.infeasible, "A lower bound is above an upper one"
            return ProgramSolution(*ending, start, np.zeros(len(rows[0])), 0 * start, np.nan)
        if (key := repr(options)) not in self._solvers:
            settings = {"iteration_callback": self._watch}
            self._solvers[key] = make_ipopt(self._problem, options, False, settings)
        self._deadlines[0] = deadline
        limits = dict(zip(("lbx", "ubx", "lbg", "ubg"), (*bounds, *rows), strict=True))
        with kept_interrupts(defer=True):
            return call_ipopt(self._solvers[key], {**arguments, **limits})
