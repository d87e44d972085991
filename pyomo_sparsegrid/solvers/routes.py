"""Solve a model on given scenarios: vectorised, or by expanding a copy. Neither changes it."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.expr import replace_expressions
from pyomo.core.expr.numvalue import as_numeric
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.errors import UnsupportedModelError
from pyomo_sparsegrid.expansion.expander import expand
from pyomo_sparsegrid.expansion.plan import Plan, Planner
from pyomo_sparsegrid.modeling.graph import const
from pyomo_sparsegrid.modeling.outline import Outline, read_outline
from pyomo_sparsegrid.modeling.scope import Variable
from pyomo_sparsegrid.modeling.sums import mean_scenario
from pyomo_sparsegrid.quadrature.result import store_of, stored
from pyomo_sparsegrid.solvers.backends.executable_ipopt import find_ipopt
from pyomo_sparsegrid.solvers.backends.ipopt_tolerances import NUMERICAL_TROUBLE
from pyomo_sparsegrid.solvers.backends.pyomo_solver import as_solver, run_solver
from pyomo_sparsegrid.solvers.compile.all_scenarios import require_entries
from pyomo_sparsegrid.solvers.compile.model import Answer
from pyomo_sparsegrid.solvers.ipopt import IpoptSolver
from pyomo_sparsegrid.solvers.second_stage import respond
from pyomo_sparsegrid.solvers.strategies.extensive_form import ExtensiveForm
from pyomo_sparsegrid.solvers.strategies.solution import Solution

logger = logging.getLogger("pyomo_sparsegrid")

_LOST = (*NUMERICAL_TROUBLE, TerminationCondition.unbounded, TerminationCondition.maxIterations)


class Router:
    """Solves one model again and again. `solver` is None while the vectorised route serves."""

    def __init__(self, outline: Outline, config: Any, options: Mapping[str, Any]) -> None:
        self.outline, self.config, self.options = outline, config, options
        self.solver = as_solver(config.solver)
        self.tee = config.tee
        self._deadline = time.monotonic() + (config.time_limit or np.inf)
        self.starts: dict[Variable, float] = {}
        self.loaded: Solution | None = None
        self._announced, self._ambiguous = False, set[str]()

    @property
    def route(self) -> str:
        return "vectorised" if self.solver is None else "expanded"

    def solve(self, plans: Sequence[Plan]) -> Solution:
        for plan in plans:
            each = len(plan.template.variables) + len(plan.template.rows)
            require_entries(plan.template.block.name, len(plan.quadrature), each)
        why = "solver= is given"
        if self.solver is None:
            try:
                solution = self._vectorised(plans)
                self._announce("Evaluated all scenarios together in the embedded Ipopt.")
                return solution
            except UnsupportedModelError as error:
                why, self.solver = str(error).split(". ")[0], self.fallback(error)
        self._announce(f"Expanding a copy of the model for {self.solver.name}, because {why}.")
        return self._expanded(plans)

    def _announce(self, message: str) -> None:
        if not self._announced:
            logger.info("%s", message)
        self._announced = True

    def fallback(self, error: UnsupportedModelError) -> Any:
        """Return a solver for what the embedded Ipopt refuses, if one is installed."""
        if "external function" in str(error) and find_ipopt():
            return IpoptSolver("executable")
        highs = pyo.SolverFactory("highs")
        if "integer variable" in str(error) and highs.available() and self._is_linear():
            return highs
        raise UnsupportedModelError(
            f"{error} SolverFactory('sparsegrid') takes another as solver=."
        )

    def _is_linear(self) -> bool:
        """Judge from the template: its parameters are fixed, and a statistic is a sum."""
        outline = self.outline
        statistics = [i.statistic for t in outline.templates for i in t.integrals]
        stand_in = pyo.Var(range(len(statistics)))
        stand_in.construct()
        swap = {id(each): stand_in[i] for i, each in enumerate(statistics)}
        rows = [row.origin for t in outline.templates for row in t.rows if row.origin is not None]
        expressions = [each.body for each in [*outline.constraints, *rows]]
        expressions += [each.expr for each in outline.objectives] + [
            s.integrand for s in statistics
        ]
        if any(i.target is not i.statistic for t in outline.templates for i in t.integrals):
            return False
        degrees = (
            as_numeric(replace_expressions(e, swap)).polynomial_degree() for e in expressions
        )
        return all(degree in (0, 1) for degree in degrees)

    def late(self) -> bool:
        return time.monotonic() > self._deadline

    def _remaining(self) -> float | None:
        return max(self._deadline - time.monotonic(), 1e-3) if self.config.time_limit else None

    def _vectorised(self, plans: Sequence[Plan]) -> Solution:
        """Solve, and if Ipopt gets lost, try again from better starting points."""
        form = ExtensiveForm(self.outline, plans, self.starts)
        conditions = any(plan.template.primal for plan in plans)
        if conditions:
            self._guide(form, _with_positive_weights)
        # Scenarios' own variables start far from their values, which a warm start would not suit.
        plain = not any(plan.template.free or plan.template.rows for plan in plans)
        solution = self._run(form, self.loaded if plain else None)
        if solution.answer.condition in _LOST and not plain and self._guide(form, _at_the_mean):
            solution = self._run(form)
        if solution.answer.condition in _LOST and (starts := self._states_at_start(plans)):
            again = ExtensiveForm(self.outline, plans, starts)
            if (solution := self._run(again)).answer.solved:
                form = again
        signed = any(plan.template.free and plan.quadrature.weights.min() < 0 for plan in plans)
        lost = solution.answer.condition in _LOST
        if lost and signed and not conditions and self._guide(form, _with_positive_weights):
            solution = self._run(form)
        return self._on_one_branch(form, solution) if solution.answer.solved else solution

    def _on_one_branch(self, form: ExtensiveForm, solution: Solution) -> Solution:
        found = form.other_roots()
        for name in {name for name, _ in found} - self._ambiguous:
            self._ambiguous.add(name)
            logger.warning(
                "The equations for '%s' have several roots in some scenarios. The solver aims for "
                "those nearest the other scenarios'. Bound it so that only the right one remains.",
                name,
            )
        if any(moved for _, moved in found) and (again := self._run(form)).answer.solved:
            return again
        return solution

    def _states_at_start(self, plans: Sequence[Plan]) -> dict[Variable, Any]:
        """Solve the scenarios' equalities apart: one step length for all can ruin a few."""
        starts: dict[Variable, Any] = {}
        for plan in plans:
            template = plan.template.primal or plan.template
            rows = [row for row in template.rows if row.equality]
            if rows and not template.nested:
                response = respond(template.free, rows, const(0), plan.quadrature, self.starts)
                starts |= response.values if response else {}
        return starts

    def _guide(self, form: ExtensiveForm, simplify: Callable[[Plan], Plan]) -> bool:
        """Start `form` where an easier solve ends, if that succeeds."""
        guide = ExtensiveForm(self.outline, [simplify(plan) for plan in form.plans], self.starts)
        solved = self._run(guide).answer.solved
        if solved:
            form.start_from(guide)
        return solved

    def _run(self, form: ExtensiveForm, near: Solution | None = None) -> Solution:
        limit = {"max_wall_time": self._remaining()} if self.config.time_limit else {}
        return form.solve({**self.options, **limit}, self.tee, near)

    def _expanded(self, plans: Sequence[Plan]) -> Solution:
        model, memo = self.outline.model, dict[Any, Any]()
        copy = model.clone(memo)
        outline = read_outline(copy)
        own = [
            Plan(Planner(outline, template, self.config, plan.quadrature).template, plan.quadrature)
            for template, plan in zip(outline.templates, plans, strict=True)
        ]
        expansions = expand(outline, own, self.config.compact)
        condition, message = run_solver(
            self.solver, copy, self.options, self.tee, self._remaining()
        )
        solution = Solution(Answer(condition, message), plans)
        if not solution.answer.solved:
            return solution
        local = {id(v.origin) for plan in plans for v in plan.template.variables}
        pairs = [
            (v, memo[id(v)]) for v in model.component_data_objects(pyo.Var) if id(v) not in local
        ]
        for plan, twin, expansion in zip(plans, own, expansions, strict=True):
            pairs += [
                (a[0], b[0])
                for a, b in zip(plan.template.helpers, twin.template.helpers, strict=True)
            ]
            for variable, other in zip(plan.template.free, twin.template.free, strict=True):
                values = [each.value for each in expansion.stamper.copies[other]]
                solution.variables[variable] = np.array(values, dtype=float)
        suffixes = {}
        kept = [*self.outline.constraints, *(variable for variable, _ in pairs)]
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


def _at_the_mean(plan: Plan) -> Plan:
    return Plan(plan.template.primal or plan.template, mean_scenario(plan.quadrature))


def _with_positive_weights(plan: Plan) -> Plan:
    """Negative weights reward Ipopt for leaving the scenarios' equations. These do not."""
    weights = abs(plan.quadrature.weights)
    weights = np.maximum(weights / weights.sum(), 1e-4 / len(weights))
    quadrature = stored(store_of(plan.quadrature), weights / weights.sum(), "guide")
    return Plan(plan.template.primal or plan.template, quadrature)
