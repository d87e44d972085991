"""Expand a copy of the model, and hand it to a Pyomo solver."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from pyomo_sparsegrid.expansion.expander import expand
from pyomo_sparsegrid.expansion.plan import Plan, Planner, tree_plan
from pyomo_sparsegrid.modeling.outline import read_outline
from pyomo_sparsegrid.solvers.backends.pyomo_solver import Call, solver_for_externals
from pyomo_sparsegrid.solvers.strategies.extensive_form import require_time
from pyomo_sparsegrid.solvers.strategies.solution import Solution
from pyomo_sparsegrid.solvers.strategies.strategy import Strategy

_SECONDS_EACH = 5e-5  # For Pyomo to build a variable or a row, and to hand it to a solver.


class ExpandedCopy(Strategy):
    route = "expanded"
    action = "Expanding a copy of the model for another solver"

    def solve(self, plans: Sequence[Plan]) -> Solution:
        job, memo = self.job, dict[Any, Any]()
        stages = [each for plan in plans for each in plan.stages()]
        require_time(job.deadline, plans, _SECONDS_EACH)

        if job.solver is None:
            job.solver = solver_for_externals(job.outline.externals[0])
        model, options = job.outline.model, job.options
        copy = model.clone(memo)
        outline = read_outline(copy)
        own = [
            tree_plan(
                Planner(outline, template, options, plan.quadrature).template,
                (each.branches for each in plan.stages()),
            )
            for template, plan in zip(outline.templates, plans, strict=True)
        ]
        helpers = [
            (a[0], b[0])
            for plan, twin in zip(plans, own, strict=True)
            for a, b in zip(plan.template.helpers, twin.template.helpers, strict=True)
        ]
        for helper, twin in helpers:
            twin.set_value(helper.value, skip_validation=True)
        expansions = [
            each for tree in expand(outline, own, options.compact) for each in tree.stages()
        ]
        for plan, expansion in zip(stages, expansions, strict=True) if job.nudge else ():
            starts = job.starts
            for variable, other in zip(plan.template.free, expansion.template.free, strict=True):
                for each in expansion.stamper.copies[other] if variable in starts else ():
                    each.set_value(starts[variable], skip_validation=True)
        job.deadline.check()
        call = Call(
            job.backend, job.tee, job.deadline.remaining, options.logfile, options.keepfiles
        )
        solution = Solution(job.solver.solve(copy, call, own_options=not job.strict), plans)
        if not solution.answer.usable:
            return solution
        local = {id(v.origin) for plan in stages for v in plan.template.variables}
        pairs = [
            (v, memo[id(v)]) for v in model.component_data_objects(pyo.Var) if id(v) not in local
        ]
        pairs += helpers
        for plan, expansion in zip(stages, expansions, strict=True):
            for variable, other in zip(plan.template.free, expansion.template.free, strict=True):
                values = [each.value for each in expansion.stamper.copies[other]]
                solution.variables[variable] = np.array(values, dtype=float)
            for constraint in plan.template.common if expansion.blocks else ():
                twins = expansion.blocks and expansion.blocks.copies[id(memo[id(constraint)])]
                memo[id(constraint)] = twins[0] if twins else None
        suffixes = {}
        kept = [*job.outline.constraints, *(variable for variable, _ in pairs)]
        for suffix in copy.component_objects(pyo.Suffix, descend_into=False):
            found = ((item, suffix.get(memo.get(id(item)))) for item in kept if id(item) in memo)
            suffixes[suffix.local_name] = [pair for pair in found if pair[1] is not None]
        solution.answer = replace(
            solution.answer,
            objective=pyo.value(outline.objectives[0]) if outline.objectives else 0.0,
            values=ComponentMap((v, twin.value) for v, twin in pairs if not v.fixed),
            suffixes=suffixes,
        )
        return solution
