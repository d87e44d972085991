"""Expand a copy of the model, and hand it to a Pyomo solver."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.var import VarData

from pyomo_sparsegrid.backends.pyomo_solver import Call, solver_for_externals
from pyomo_sparsegrid.expansion.expander import expand
from pyomo_sparsegrid.expansion.plan import Plan, tree_plan
from pyomo_sparsegrid.expansion.planner import Planner
from pyomo_sparsegrid.expressions.deep_copies import Memo, clone_of
from pyomo_sparsegrid.expressions.point import starting_value
from pyomo_sparsegrid.expressions.statements import Variable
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
        require_time(problem.deadline, plans, _SECONDS_EACH)
        solver = problem.solver or solver_for_externals(problem.structure.externals[0])
        copy = _Copy(problem, plans)
        options = problem.options
        problem.deadline.check()
        call = Call(
            problem.backend,
            problem.tee,
            problem.deadline.remaining,
            options.logfile,
            options.keepfiles,
        )
        ending = solver.solve(copy.model, call, own_options=not problem.strict)
        solution = Solution(**vars(ending), plans=plans, origin=problem.point)
        return copy.read_into(solution) if solution.usable else solution


class _Copy:
    """An expanded clone of the problem's model, at the problem's starting point."""

    def __init__(self, problem: Problem, plans: Sequence[Plan]) -> None:
        self._original = problem.structure
        self._twins: Memo = {}
        self.model = clone_of(problem.structure.model, self._twins)
        for key in problem.point.values.keys() & self._twins.keys():
            self._twins[key].set_value(problem.point.values[key], skip_validation=True)
        self._structure = read_structure(self.model, replace(self._original.purpose, hoist=False))
        own = [
            tree_plan(
                Planner(self._structure, template, problem.options, plan.quadrature).template,
                (each.branches for each in plan.stages()),
            )
            for template, plan in zip(self._structure.templates, plans, strict=True)
        ]
        self._helpers = [
            (a[0].item, b[0].item)
            for plan, twin in zip(plans, own, strict=True)
            for a, b in zip(plan.template.helpers, twin.template.helpers, strict=True)
        ]
        for helper, twin in self._helpers:
            twin.set_value(problem.point.of(helper), skip_validation=True)
        stages = (each for plan in plans for each in plan.stages())
        trees = expand(self._structure, own, problem.options.compact)
        self._stages = list(zip(stages, (e for tree in trees for e in tree.stages()), strict=True))
        starts = problem.starts if problem.nudge else {}
        for variable, copies in self._scenario_variables():
            for each in copies if variable in starts else ():
                each.set_value(starts[variable], skip_validation=True)

    def _scenario_variables(self) -> Iterator[tuple[Variable, list[VarData]]]:
        """Yield each of the original's, with its copy in every scenario."""
        for plan, expansion in self._stages:
            for variable, other in zip(plan.template.free, expansion.template.free, strict=True):
                yield variable, expansion.stamper.copies[other]

    def read_into(self, solution: Solution) -> Solution:
        """Return `solution` with the values and suffixes that a solver has left on the clone."""
        twins = dict(self._twins)
        local = {id(v.origin) for plan, _ in self._stages for v in plan.template.variables}
        every = self._original.model.component_data_objects(pyo.Var)
        pairs = [*((v, twins[id(v)]) for v in every if id(v) not in local), *self._helpers]
        # A solver gives no value to a variable that nothing reads.
        variables = {
            variable: np.array(list(map(starting_value, copies)), dtype=float)
            for variable, copies in self._scenario_variables()
        }
        for plan, expansion in self._stages:
            for constraint in plan.template.common if expansion.blocks else ():
                copies = expansion.blocks and expansion.blocks.copies[id(twins[id(constraint)])]
                twins[id(constraint)] = copies[0] if copies else None
        suffixes = {}
        kept = [*self._original.constraints, *(variable for variable, _ in pairs)]
        for suffix in self.model.component_objects(pyo.Suffix, descend_into=False):
            found = ((item, suffix.get(twins[id(item)])) for item in kept if id(item) in twins)
            suffixes[suffix.local_name] = [pair for pair in found if pair[1] is not None]
        objectives = self._structure.objectives
        return replace(
            solution,
            variables=variables,
            objective=pyo.value(objectives[0]) if objectives else 0.0,
            values=ComponentMap((v, twin.value) for v, twin in pairs if not v.fixed),
            suffixes=suffixes,
        )
