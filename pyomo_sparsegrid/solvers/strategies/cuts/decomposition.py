"""Solve linear recourse by cuts, starting from ever smaller parts of the scenarios."""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.modeling.outline import Outline
from pyomo_sparsegrid.modeling.template import Template
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.solvers.backends.highs import linear_parts
from pyomo_sparsegrid.solvers.backends.outcome import Answer
from pyomo_sparsegrid.solvers.job import Job
from pyomo_sparsegrid.solvers.strategies.cuts.cut_pool import IPOPT_CUTS, LinearPool, NonlinearPool
from pyomo_sparsegrid.solvers.strategies.cuts.l_shaped import Descent, LShaped
from pyomo_sparsegrid.solvers.strategies.cuts.priced_constraints import PricedConstraints
from pyomo_sparsegrid.solvers.strategies.cuts.recourse_cuts import (
    RecourseCuts,
    UnboundedScenarioError,
)
from pyomo_sparsegrid.solvers.strategies.diagnosis import unbounded_scenario
from pyomo_sparsegrid.solvers.strategies.extensive_form import ExtensiveForm, entries, thinned
from pyomo_sparsegrid.solvers.strategies.solution import Solution
from pyomo_sparsegrid.solvers.strategies.strategy import Strategy, UnsuitedError
from pyomo_sparsegrid.solvers.strategies.together import TogetherByHighs, TogetherByIpopt

SMALL = 12_000  # Up to this many scenario variables and rows, HiGHS is faster on the whole.
_FEWEST = 16
_GROUPS = 512
_GROUPS_FOR_INTEGERS = 64  # Each branch solves the master again.
_GROUPS_FOR_IPOPT = 16


class Cuts(Strategy):
    route = "cuts"
    action = "Decomposing by cuts"

    def __init__(self, job: Job, reason: str) -> None:
        super().__init__(job, reason)
        self._whole = (TogetherByHighs if job.outline.linear else TogetherByIpopt)(job, reason)
        self._stages = {p.original: job.second_stage(p) for p in job.planners if p.original.free}
        self._bases: dict[Template, dict[int, Any]] = defaultdict(dict)
        self._radius = 0.1

    def solve(self, plans: Sequence[Plan]) -> Solution:
        return self._solve(plans, self.job.accuracy)

    def _solve(self, plans: Sequence[Plan], gap: float) -> Solution:
        largest = max(len(plan.quadrature) for plan in plans if plan.template in self._stages)
        small = SMALL // (8 if self.job.outline.integer_first_stage else 1)
        if entries(plans) <= small or largest <= _FEWEST:
            return self._whole.solve(plans)
        start = self.job.loaded
        if start is None:
            size = largest // 8 if largest >= 24 * _FEWEST else _FEWEST
            fewer = [thinned(p, size) if p.template in self._stages else p for p in plans]
            with suppress(UnsuitedError):
                start = self._solve(fewer, max(gap, 1e-4))
        solution = self._decomposed(plans, start if start and start.answer.solved else None, gap)
        late = solution.answer.condition == TerminationCondition.maxTimeLimit
        if (
            late
            and not solution.answer.usable
            and start
            and start.answer.usable
            and start is not self.job.loaded
        ):
            message = f"The time limit is reached after {start.scenarios:,} of the scenarios"
            start.answer = replace(
                start.answer,
                condition=solution.answer.condition,
                message=message,
                feasible=True,
                bound=None,
                partial=True,
            )
            return start
        return solution

    def _decomposed(self, plans: Sequence[Plan], start: Solution | None, gap: float) -> Solution:
        outline, own = self.job.outline, [plan for plan in plans if plan.template in self._stages]
        tied = ties_scenarios(outline)
        groups = _GROUPS_FOR_INTEGERS if outline.integer_first_stage else _GROUPS
        groups = groups if outline.linear else _GROUPS_FOR_IPOPT
        shapes = [
            (min(groups, len(p.quadrature)), len(p.template.integrals) if tied else 1) for p in own
        ]
        sizes = [math.prod(shape) for shape in shapes]
        spare = sum(sizes), 0 if outline.linear else IPOPT_CUTS
        form = ExtensiveForm(
            outline, plans, {}, dict.fromkeys(self._stages, ()), spare, outline.linear
        )
        program, z = form.program, None
        if outline.linear:
            matrix, constant = linear_parts(program)
            form.program = program = replace(program, linear=matrix, constant=constant, layers=[])
        firsts = len(program.start) - np.cumsum(sizes[::-1])[::-1]
        blocks = [
            RecourseCuts(
                p,
                self._stages[p.template],
                form.links[p.template],
                first,
                shape,
                self._bases[p.template],
            )
            for p, first, shape in zip(own, firsts.tolist(), shapes, strict=True)
        ]
        if start is not None:
            form.start_at(start)
            form.compiler.assembler.settle(program, z := program.start)
        linking = _linking_rows(form)
        lower, upper = program.row_lower.copy(), program.row_upper.copy()
        lower[linking], upper[linking] = -np.inf, np.inf
        pool = (LinearPool if outline.linear else NonlinearPool)(
            replace(program, row_lower=lower, row_upper=upper), self.job
        )
        method = LShaped(self.job, pool, blocks, self._radius)
        try:
            if len(linking):
                prices = form.duals(start)[0][linking] if start else np.zeros(len(linking))
                found = PricedConstraints(
                    program, linking, method, self.job.context.options
                ).minimise(z, prices, max(gap, 1e-8))
            else:
                found = method.minimise(program.linear[:1].toarray()[0], z, gap)
        except UnboundedScenarioError as error:
            answer = Answer(TerminationCondition.unbounded, unbounded_scenario(*error.args))
            return Solution(answer, plans)
        self._radius = float(np.clip(method.radius / 2, 0.02, 0.2))
        return self._solution(form, blocks, found)

    def _solution(
        self, form: ExtensiveForm, blocks: Sequence[RecourseCuts], found: Descent
    ) -> Solution:
        outcome, best, constant = found.outcome, found.best, form.program.constant[0]
        if best is None:
            solution = Solution(Answer(outcome.condition, outcome.message), form.plans)
            if not ties_scenarios(self.job.outline):
                solution.suspects = {each.plan.template: list(each.culprits) for each in blocks}
            return solution
        bound = min(outcome.bound, best.value) + constant
        gap = (best.value + constant - bound) * self.job.unit.size
        message = (
            "The cuts close the gap"
            if outcome.solved
            else f"{outcome.message}, with a gap of {gap:.3g}"
        )
        if not self.job.outline.linear:
            bound = -np.inf  # Nothing shows that the first stage is convex.
        solution = form.solution(
            replace(
                outcome,
                z=best.z,
                objective=best.value + constant,
                bound=bound,
                message=message,
                feasible=True,
            )
        )
        for block, values in zip(blocks, best.values, strict=True):
            solution.variables |= block.stage.by_variable(values)
            if solution.prices is not None:
                slopes = outcome.multipliers @ form.program.linear[:, block.link.targets]
                own = slopes + outcome.multipliers[block.link.definitions]
                solution.prices[list(form.plans).index(block.plan)] = own.tolist()
        return solution


def ties_scenarios(outline: Outline) -> bool:
    """Whether a statistic of a block with variables is used outside the objective."""
    statistics = (
        each for template in outline.templates if template.free for each in template.statistics
    )
    return any(
        use.user.ctype is not pyo.Objective for each in statistics for use in outline.uses(each)
    )


def _linking_rows(form: ExtensiveForm) -> Array:
    links = form.links.values()
    columns = form.program.linear[:, np.concatenate([link.targets for link in links])]
    own = np.concatenate([[0], *(link.definitions for link in links)])
    return np.setdiff1d(columns.nonzero()[0], own)
