"""Solve linear recourse by cuts, starting from ever smaller parts of the scenarios."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.highs import matrix_and_constants
from pyomo_sparsegrid.expansion.plan import Plan, entries, thinned, unbounded_scenario
from pyomo_sparsegrid.methods.cuts.cut_pool import IPOPT_CUTS, LinearPool, NonlinearPool
from pyomo_sparsegrid.methods.cuts.l_shaped import Descent, LShaped, OftenInfeasibleError
from pyomo_sparsegrid.methods.cuts.priced_constraints import PricedConstraints
from pyomo_sparsegrid.methods.cuts.recourse_cuts import (
    RecourseCuts,
    UnboundedScenarioError,
)
from pyomo_sparsegrid.methods.extensive_form.method import (
    ExtensiveFormByHighs,
    ExtensiveFormByIpopt,
)
from pyomo_sparsegrid.methods.extensive_form.program import ExtensiveForm
from pyomo_sparsegrid.methods.method import (
    BreakdownError,
    Method,
    Suited,
    Unsuited,
    against_decomposition,
    has_linear_recourse,
    ties_scenarios,
)
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import weighted_part
from pyomo_sparsegrid.structure.structure import objective_prices
from pyomo_sparsegrid.structure.template import Template
from pyomo_sparsegrid.subproblems.dual_pool import DualPool, shares_duals

SMALL = 12_000  # Up to this many scenario variables and rows, HiGHS is faster on the whole.
_FEWEST = 16  # Scenarios. So few are solved as one program, which gives the cuts a start.
_START_GAP = 1e-6  # For a solve on some of the scenarios. A closer start saves passes over all.
_PRICED_GAP = 1e-8  # Prices from a linear program close no smaller one.
_FEASIBLE = 1e-7  # HiGHS's tolerance.
_PATIENCE = 3  # Infeasible points. A few cuts settle most models, and keep the master small.
# Scenarios whose constraints the master takes at a time, if points are often infeasible.
_JOINING = 4
_MOST_JOINED = 32  # With more, the master would be an extensive form.
_GROUPS = 512  # More groups give finer cuts and a slower master.
_GROUPS_FOR_IPOPT = 16  # Ipopt cannot start warm, so its master must stay small.
_FIRST_RADIUS = 0.1  # Of the variables' sizes. The start comes from fewer scenarios, and is near.
_NEXT_RADII = 0.02, 0.2  # A later solve starts within these, wherever the last one's region ended.


class Cuts(Method):
    route = "cuts"
    action = "Decomposing by cuts"

    def __init__(self, problem: Problem, reason: str) -> None:
        super().__init__(problem, reason)
        self._whole = (ExtensiveFormByHighs if problem.structure.linear else ExtensiveFormByIpopt)(
            problem, reason
        )
        self._stages = {
            p.original: problem.subproblem(p) for p in problem.planners if p.original.free
        }
        self._bases: dict[Template, dict[int, Any]] = defaultdict(dict)
        self._pools: dict[Template, DualPool] = {}
        self._radius = _FIRST_RADIUS

    @classmethod
    def accepts(cls, problem: Problem, counts: Sequence[int]) -> Suited | Unsuited:
        structure = problem.structure
        if structure.integer_first_stage:
            return Unsuited("" if structure.linear else "the first stage has integers")
        if why := against_decomposition(problem):
            return Unsuited(why)
        if not has_linear_recourse(problem):
            return Unsuited()
        pairs = [(n, t) for n, t in zip(counts, structure.templates, strict=True) if t.free]
        if sum(n * (len(t.free) + len(t.rows)) for n, t in pairs) <= SMALL:
            return Unsuited("it is too small to gain from cuts")
        if any(template.nested for template in structure.templates):
            return Unsuited("a block uses a statistic")
        if not structure.linear and any(objective_prices(structure, t) is None for _, t in pairs):
            return Unsuited(
                "cuts under a nonlinear first stage need statistics that are plain terms of the "
                "objective"
            )
        return Suited("the recourse is linear")

    def solve(self, problem: Problem, plans: Sequence[Plan]) -> Solution | Unsuited:
        try:
            return self._solve(problem, plans, problem.accuracy)
        except BreakdownError as error:
            return Unsuited(str(error))

    def _solve(self, problem: Problem, plans: Sequence[Plan], gap: float) -> Solution:
        largest = max(len(plan.quadrature) for plan in plans if plan.template in self._stages)
        if entries(plans) <= SMALL or largest <= _FEWEST:
            return self._whole.solve(problem, plans)
        start = problem.near
        if start is None:
            size = largest // 8 if largest >= 24 * _FEWEST else _FEWEST
            fewer = [thinned(p, size) if p.template in self._stages else p for p in plans]
            with suppress(BreakdownError):
                start = self._solve(problem, fewer, max(gap, _START_GAP))
        solution = self._with_joined(problem, plans, start if start and start.solved else None, gap)
        late = solution.condition == TerminationCondition.maxTimeLimit
        if late and not solution.usable and start and start.usable and start is not problem.near:
            message = f"The time limit is reached after {start.scenarios:,} of the scenarios"
            return replace(
                start,
                condition=solution.condition,
                message=message,
                feasible=True,
                bound=None,
                partial=True,
            )
        return solution

    def _with_joined(
        self, problem: Problem, plans: Sequence[Plan], start: Solution | None, gap: float
    ) -> Solution:
        """Where points are often infeasible, the master takes the worst scenarios' constraints.

        One scenario can have as many faces as rows, and a cut gives only one of them.
        """
        joined = {p.template: _limits_of(p) for p in plans if p.template in self._stages}
        may_join = problem.structure.linear and not ties_scenarios(problem.structure)
        if not may_join:
            joined = {template: [] for template in joined}
        while True:
            is_open = may_join and max(map(len, joined.values())) < _MOST_JOINED
            found = self._decomposed(
                problem, plans, start, gap, joined, _PATIENCE if is_open else np.inf
            )
            if isinstance(found, Solution):
                return found
            more = {
                t: [k for k in worst if k not in joined[t]][:_JOINING] for t, worst in found.items()
            }
            may_join = any(more.values())
            joined = {template: own + more[template] for template, own in joined.items()}

    def _master(
        self,
        problem: Problem,
        plans: Sequence[Plan],
        start: Solution | None,
        joined: Mapping[Template, list[int]],
    ) -> tuple[ExtensiveForm, list[RecourseCuts]]:
        """Return the first stage with a column for each group's cost, and what cuts those."""
        structure = problem.structure
        own = [plan for plan in plans if plan.template in self._stages]
        tied = ties_scenarios(structure)
        groups = _GROUPS if structure.linear else _GROUPS_FOR_IPOPT
        shapes = [
            (min(groups, len(p.quadrature)), len(p.template.integrals) if tied else 1) for p in own
        ]
        sizes = [math.prod(shape) for shape in shapes]
        spare = sum(sizes), 0 if structure.linear else IPOPT_CUTS
        form = ExtensiveForm(
            structure,
            plans,
            problem.point if start is None or start is problem.near else start.point,
            {},
            {p.template: weighted_part(p.quadrature, joined[p.template], 0) for p in own},
            spare,
            structure.linear,
        )
        program = form.program
        if structure.linear:
            matrix, constant = matrix_and_constants(program)
            program = replace(program, linear=matrix, constant=constant, layers=[])
            form.program = program
        firsts = len(program.start) - np.cumsum(sizes[::-1])[::-1]
        blocks = [
            RecourseCuts(
                p,
                self._stages[p.template],
                form.links[p.template],
                first,
                shape,
                self._bases[p.template],
                problem.point,
                self._pools
                if structure.linear
                and not tied
                and shares_duals(p.template.symbolic, structure.in_use(p.template))
                else None,
            )
            for p, first, shape in zip(own, firsts.tolist(), shapes, strict=True)
        ]
        return form, blocks

    def _decomposed(
        self,
        problem: Problem,
        plans: Sequence[Plan],
        start: Solution | None,
        gap: float,
        joined: Mapping[Template, list[int]],
        patience: float,
    ) -> Solution | dict[Template, list[int]]:
        """Return the solution or, once out of `patience`, the scenarios that are worst off."""
        form, blocks = self._master(problem, plans, start, joined)
        program = form.program
        z = None
        if start is not None:
            form.compiler.assembler.settle(program, z := program.start)
        linking = _linking_rows(form)
        lower = program.row_lower.copy()
        upper = program.row_upper.copy()
        lower[linking] = -np.inf
        upper[linking] = np.inf
        pool = (LinearPool if problem.structure.linear else NonlinearPool)(
            replace(program, row_lower=lower, row_upper=upper), problem
        )
        for block in blocks:
            block.culprits |= dict.fromkeys(joined[block.plan.template])
        method = LShaped(problem, pool, blocks, self._radius, patience)
        # A calibration may have moved the first stage's rows since the start was found.
        is_feasible = z is None or pool.program.violations(z).max() <= _FEASIBLE
        try:
            if len(linking):
                prices = form.duals(start)[0][linking] if start else np.zeros(len(linking))
                found = PricedConstraints(
                    program, linking, method, problem.context.options
                ).minimise(z, prices, max(gap, _PRICED_GAP), is_feasible)
            else:
                found = method.minimise(program.linear[:1].toarray()[0], z, gap, is_feasible)
        except OftenInfeasibleError:
            return {each.plan.template: each.worst for each in blocks}
        except UnboundedScenarioError as error:
            return Solution(
                TerminationCondition.unbounded, unbounded_scenario(*error.args), plans=plans
            )
        self._radius = float(np.clip(method.radius / 2, *_NEXT_RADII))
        return self._solution(problem, form, blocks, found)

    def _solution(
        self, problem: Problem, form: ExtensiveForm, blocks: Sequence[RecourseCuts], found: Descent
    ) -> Solution:
        minimum = found.minimum
        best = found.best
        constant = form.program.constant[0]
        if best is None:
            telling = () if ties_scenarios(problem.structure) else blocks
            suspects = {each.plan.template: list(each.culprits) for each in telling}
            return Solution(minimum.condition, minimum.message, plans=form.plans, suspects=suspects)
        bound = min(minimum.bound, best.value) + constant
        gap = (best.value + constant - bound) * problem.unit.size
        message = (
            "The cuts close the gap"
            if minimum.solved
            else f"{minimum.message}, with a gap of {gap:.3g}"
        )
        if not problem.structure.linear:
            bound = -np.inf  # Nothing shows that the first stage is convex.
        solution = form.solution(
            replace(
                minimum,
                z=best.z,
                objective=best.value + constant,
                bound=bound,
                message=message,
                feasible=True,
            )
        )
        variables = dict(solution.variables)
        prices = solution.prices and list(solution.prices)
        for block, values in zip(blocks, best.values, strict=True):
            variables |= block.stage.by_variable(values)
            if prices:
                slopes = minimum.multipliers @ form.program.linear[:, block.link.targets]
                own = slopes + minimum.multipliers[block.link.definitions]
                prices[list(form.plans).index(block.plan)] = own.tolist()
        return replace(solution, variables=variables, prices=prices)


def _limits_of(plan: Plan) -> list[int]:
    """Return the last few scenarios that weigh nothing. They are there because they bind."""
    return list(np.flatnonzero(plan.quadrature.weights == 0)[-2 * _JOINING :].tolist())


def _linking_rows(form: ExtensiveForm) -> Array:
    links = form.links.values()
    targets = [
        target
        for template, link in form.links.items()
        for target, integral in zip(link.targets, template.integrals, strict=True)
        if not integral.is_first_stage
    ]
    columns = form.program.linear[:, targets]
    own = np.concatenate([[0], *(link.definitions for link in links)])
    return np.setdiff1d(columns.nonzero()[0], own)
