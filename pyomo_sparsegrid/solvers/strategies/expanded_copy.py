"""Expand a copy of the model, and hand it to a Pyomo solver."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from pyomo_sparsegrid.expansion.expander import expand
from pyomo_sparsegrid.expansion.plan import Plan, Planner
from pyomo_sparsegrid.modeling.outline import read_outline
from pyomo_sparsegrid.solvers.backends.pyomo_solver import Call, solver_for_externals
from pyomo_sparsegrid.solvers.compile.all_scenarios import require_entries
from pyomo_sparsegrid.solvers.strategies.solution import Solution
from pyomo_sparsegrid.solvers.strategies.strategy import Strategy


class ExpandedCopy(Strategy):
    route = "expanded"
    action = "Expanding a copy of the model for another solver"

    def solve(self, plans: Sequence[Plan]) -> Solution:
        job, memo = self.job, dict[Any, Any]()
        for plan in plans:
            each = len(plan.template.variables) + len(plan.template.rows)
            require_entries(plan.template.block.name, len(plan.quadrature), each)
        if job.solver is None:
            job.solver = solver_for_externals(job.outline.externals[0])
        model, options = job.outline.model, job.options
        copy = model.clone(memo)
        outline = read_outline(copy)
        own = [
            Plan(Planner(outline, template, options, plan.quadrature).template, plan.quadrature)
            for template, plan in zip(outline.templates, plans, strict=True)
        ]
        expansions = expand(outline, own, options.compact)
        call = Call(
            job.backend, job.tee, job.deadline.remaining, options.logfile, options.keepfiles
        )
        solution = Solution(job.solver.solve(copy, call, own_options=not job.strict), plans)
        if not solution.answer.usable:
            return solution
        local = {id(v.origin) for plan in plans for v in plan.template.variables}
        pairs = [
            (v, memo[id(v)]) for v in model.component_data_objects(pyo.Var) if id(v) not in local
        ]
        for plan, twin, expansion in zip(plans, own, expansions, strict=True):
            helpers = zip(plan.template.helpers, twin.template.helpers, strict=True)
            pairs += [(a[0], b[0]) for a, b in helpers]
            for variable, other in zip(plan.template.free, twin.template.free, strict=True):
                values = [each.value for each in expansion.stamper.copies[other]]
                solution.variables[variable] = np.array(values, dtype=float)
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
