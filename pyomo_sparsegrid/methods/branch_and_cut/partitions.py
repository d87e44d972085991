"""Solve the extensive form with like scenarios merged (Song and Luedtke, 2015).

Where scenarios share their recourse matrix and costs, a group's mean scenario costs no more than
the group does, and just as much if its members have one dual solution. So the merged program gives
a bound, and groups are split by their duals until a plan meets it. Unlike cuts, it shows HiGHS the
scenarios' own rows, which big Ms need.
"""

from collections import deque
from dataclasses import replace

import numpy as np
from pyomo.opt import TerminationCondition
from scipy import sparse

from pyomo_sparsegrid.backends.deadline import OutOfTimeError
from pyomo_sparsegrid.backends.highs import matrix_and_constants, solve_linear
from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.methods.extensive_form.program import ExtensiveForm
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.programs.program import Program
from pyomo_sparsegrid.programs.solution import ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import part_of
from pyomo_sparsegrid.structure.structure import objective_prices
from pyomo_sparsegrid.subproblems.engine import Responses
from pyomo_sparsegrid.subproblems.subproblem import Subproblem

_ROUNDS = 12  # Of splitting groups. Past this, they are nearly single scenarios.
_MOST_GROUPS = 48  # HiGHS takes about as long on more as branch and cut does on all scenarios.
_ALONE = 3  # Infeasible scenarios that get a group each in a round, the worst first.
_SHARE_OF_TIME = 0.9  # Of what is left, for a search. The rest is to try its plan on all scenarios.
_DIGITS = 6  # To which duals must agree, relative to the largest.


class Partitions:
    """`plan` is the one of `plans` that has variables, and `stage` solves its scenarios."""

    def __init__(
        self, problem: Problem, form: ExtensiveForm, plan: Plan, stage: Subproblem
    ) -> None:
        self._problem = problem
        self._form = form
        self._plan = plan
        self._stage = stage
        self._weights = plan.quadrature.weights
        self._best: ProgramSolution | None = None
        self._bound = -np.inf
        program = form.program
        self._matrix, self._constant = matrix_and_constants(program)
        symbolic = stage.symbolic
        rows = (row for row, own in zip(symbolic.rows, symbolic.local_rows, strict=True) if own)
        # The copies of each variable and row, with a column for each scenario.
        self._columns = np.searchsorted(program.columns, [form.columns[v] for v in symbolic.free])
        self._rows = np.searchsorted(program.rows, [form.rows[row] for row in rows])

    def solve(self, tried: deque[Point]) -> Solution | None:
        """Return None if the scenarios have too many different duals.

        The first stages that were `tried` on other scenarios give the first groups. Ours join them.
        """
        # An outcome that weighs nothing is there for its limits.
        groups = np.cumsum(self._weights == 0) * (self._weights == 0)
        for point in tried:
            groups = _split(groups, self._responses(point))
        try:
            return self._refined(groups, tried)
        except OutOfTimeError:
            if self._best is None:
                raise
        return self._so_far()

    def _refined(self, groups: Array, tried: deque[Point]) -> Solution | None:
        for _ in range(_ROUNDS):
            if groups.max() >= min(_MOST_GROUPS, len(groups) - 1):
                return None
            found = self._merged_solution(groups)
            if found.condition == TerminationCondition.infeasible:
                return self._infeasible(groups, found.message)
            is_late = found.condition == TerminationCondition.maxTimeLimit
            if not (found.solved or (is_late and found.feasible)):
                break
            self._bound = max(self._bound, found.bound)
            point = self._form.solution(found).point
            if not tried or tried[-1].values != point.values:
                tried.append(point)
            self._note(found, responses := self._responses(point))
            best = self._best
            if best and best.objective - self._bound <= self._problem.accuracy * abs(
                best.objective
            ):
                return self._ending(TerminationCondition.optimal, "HiGHS closes the gap on groups")
            if is_late and best:
                return self._so_far()
            if (finer := _split(groups, responses)).max() == groups.max():
                break
            groups = finer
        self._problem.deadline.check()
        return None

    def _note(self, found: ProgramSolution, responses: Responses) -> None:
        """Keep the first stage of `found`, if it is the best so far on all scenarios."""
        if responses.feasible.all():
            program = self._form.program
            z = found.z.copy()
            z[self._columns] = responses.values.T
            self._form.compiler.assembler.settle(program, z)
            value = float(program.values(z)[0])
            if self._best is None or value < self._best.objective:
                self._best = replace(found, z=z, objective=value, feasible=True)

    def _ending(self, condition: TerminationCondition, message: str) -> Solution:
        assert self._best is not None
        best = replace(self._best, condition=condition, message=message, bound=self._bound)
        return self._form.solution(best)

    def _so_far(self) -> Solution:
        assert self._best is not None
        gap = (self._best.objective - self._bound) * self._problem.unit.size
        message = f"The time limit is reached, with a gap of {gap:.3g}"
        return self._ending(TerminationCondition.maxTimeLimit, message)

    def _infeasible(self, groups: Array, message: str) -> Solution:
        """Name the scenarios that stand alone, if they are enough. A check on all takes long."""
        problem = self._problem
        plans = self._form.plans
        suspects = {}
        if len(alone := np.flatnonzero(np.bincount(groups)[groups] == 1)):
            few = Plan(self._plan.template, part_of(self._plan.quadrature, alone))
            own = [few if plan is self._plan else plan for plan in plans]
            form = ExtensiveForm(problem.structure, own, problem.point, {}, linear=True)
            found = form.by_highs(problem.highs_options(), False)
            if found.condition == TerminationCondition.infeasible:
                suspects[few.template] = alone.tolist()
        return Solution(TerminationCondition.infeasible, message, plans=plans, suspects=suspects)

    def _responses(self, point: Point) -> Responses:
        prices = objective_prices(self._problem.structure, self._plan.template)
        request = self._stage.request(point, prices, values=True, duals=True)
        return self._stage.solve(request, self._plan.quadrature)

    def _merged_solution(self, groups: Array) -> ProgramSolution:
        """Return it with each group's variables in all of its scenarios."""
        program = self._form.program
        totals = np.bincount(groups, self._weights)[groups]
        shares = np.divide(self._weights, totals, out=np.ones(len(groups)), where=totals > 0)
        rows = _means(self._rows, len(program.rows), groups, shares)
        columns = _means(self._columns, len(program.start), groups, shares)
        copies = sparse.csr_array((columns != 0).T, dtype=float)
        merged: Program = replace(
            program,
            lower=columns @ program.lower,
            upper=columns @ program.upper,
            start=columns @ program.start,
            integer=columns @ program.integer > 0,
            row_lower=rows @ program.row_lower,
            row_upper=rows @ program.row_upper,
            constant=rows @ self._constant,
            linear=sparse.csr_array(rows @ self._matrix @ copies),
            layers=[],
        )
        options = {"mip_rel_gap": self._problem.accuracy / 2} | self._problem.highs_options()
        if "time_limit" in options:
            options["time_limit"] = _SHARE_OF_TIME * float(options["time_limit"])
        found = solve_linear(merged, options, False, groups.max() + 1)
        if not (found.solved or found.feasible):
            return found
        zeros = np.zeros(len(program.rows)), np.zeros(len(program.start))
        return replace(found, z=copies @ found.z, multipliers=zeros[0], bound_multipliers=zeros[1])


def _means(copies: Array, count: int, groups: Array, shares: Array) -> sparse.csr_array:
    """Return what averages the `copies` within each group, and keeps the other of `count` items."""
    targets = np.arange(count)
    factors = np.ones(count)
    firsts = np.unique(groups, return_index=True)[1]
    targets[copies] = copies[:, firsts[groups]]
    factors[copies] = shares
    return sparse.csr_array(
        (factors, (np.unique(targets, return_inverse=True)[1], np.arange(count)))
    )


def _split(groups: Array, responses: Responses) -> Array:
    """Return finer groups, numbered from zero, whose scenarios have equal duals."""
    duals = np.where(responses.feasible[:, None], responses.duals, 0)
    duals = (duals / (abs(duals).max() or 1.0)).round(_DIGITS) + 0.0  # Without negative zeros.
    alone = np.zeros(len(groups))
    worst = np.argsort(-responses.shortfall, kind="stable")[:_ALONE]
    alone[worst] = (1 + worst) * ~responses.feasible[worst]
    marks = np.column_stack([groups, alone, duals])
    return np.asarray(np.unique(marks, axis=0, return_inverse=True)[1]).ravel()
