"""Expand a copy of the model, and hand it to a Pyomo solver."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from pyomo_sparsegrid.backends.pyomo_solver import Call, solver_for_externals
from pyomo_sparsegrid.expansion.expander import expand
from pyomo_sparsegrid.expansion.plan import Plan, tree_plan
from pyomo_sparsegrid.expansion.planner import Planner
from pyomo_sparsegrid.expressions.deep_copies import clone_of
from pyomo_sparsegrid.expressions.point import starting_value
from pyomo_sparsegrid.methods.extensive_form.program import require_time
from pyomo_sparsegrid.methods.method import Method, Suited, Unsuited
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.structure.analysis import read_structure

_SECONDS_EACH = 5e-5  # For Pyomo to build a variable or a row, and to hand it to a solver.


class ExpandedCopy(Method):
    route = "expanded"
    action = "Expanding a copy of the model for another solver"

    @classmethod
    def accepts(cls, problem: Problem, counts: Sequence[int]) -> Suited | Unsuited:
        if problem.solver is not None:
            return Suited("solver= is given")
        for name in problem.structure.externals:
            return Suited(f"the embedded Ipopt cannot call '{name}'")
        return Unsuited()

    def solve(self, problem: Problem, plans: Sequence[Plan]) -> Solution:
        stages = [each for plan in plans for each in plan.stages()]
        require_time(problem.deadline, plans, _SECONDS_EACH)
        solver = problem.solver or solver_for_externals(problem.structure.externals[0])
        model = problem.structure.model
        options = problem.options
        memo: dict[Any, Any] = {}
        copy = clone_of(model, memo)
        for key in problem.point.values.keys() & memo.keys():
            memo[key].set_value(problem.point.values[key], skip_validation=True)
        structure = read_structure(copy, replace(problem.structure.purpose, hoist=False))
        own = [
            tree_plan(
                Planner(structure, template, options, plan.quadrature).template,
                (each.branches for each in plan.stages()),
            )
            for template, plan in zip(structure.templates, plans, strict=True)
        ]
        helpers = [
            (a[0].item, b[0].item)
            for plan, twin in zip(plans, own, strict=True)
            for a, b in zip(plan.template.helpers, twin.template.helpers, strict=True)
        ]
        for helper, twin in helpers:
            twin.set_value(problem.point.of(helper), skip_validation=True)
        expansions = [
            each for tree in expand(structure, own, options.compact) for each in tree.stages()
        ]
        for plan, expansion in zip(stages, expansions, strict=True) if problem.nudge else ():
            starts = problem.starts
            for variable, other in zip(plan.template.free, expansion.template.free, strict=True):
                for each in expansion.stamper.copies[other] if variable in starts else ():
                    each.set_value(starts[variable], skip_validation=True)
        problem.deadline.check()
        call = Call(
            problem.backend,
            problem.tee,
            problem.deadline.remaining,
            options.logfile,
            options.keepfiles,
        )
        ending = solver.solve(copy, call, own_options=not problem.strict)
        solution = Solution(**vars(ending), plans=plans, origin=problem.point)
        if not solution.usable:
            return solution
        variables = {}
        local = {id(v.origin) for plan in stages for v in plan.template.variables}
        pairs = [
            (v, memo[id(v)]) for v in model.component_data_objects(pyo.Var) if id(v) not in local
        ]
        pairs += helpers
        for plan, expansion in zip(stages, expansions, strict=True):
            for variable, other in zip(plan.template.free, expansion.template.free, strict=True):
                # A solver gives no value to a variable that nothing reads.
                values = list(map(starting_value, expansion.stamper.copies[other]))
                variables[variable] = np.array(values, dtype=float)
            for constraint in plan.template.common if expansion.blocks else ():
                twins = expansion.blocks and expansion.blocks.copies[id(memo[id(constraint)])]
                memo[id(constraint)] = twins[0] if twins else None
        suffixes = {}
        kept = [*problem.structure.constraints, *(variable for variable, _ in pairs)]
        for suffix in copy.component_objects(pyo.Suffix, descend_into=False):
            found = ((item, suffix.get(memo.get(id(item)))) for item in kept if id(item) in memo)
            suffixes[suffix.local_name] = [pair for pair in found if pair[1] is not None]
        return replace(
            solution,
            variables=variables,
            objective=pyo.value(structure.objectives[0]) if structure.objectives else 0.0,
            values=ComponentMap((v, twin.value) for v, twin in pairs if not v.fixed),
            suffixes=suffixes,
        )
