"""Solve a model on given scenarios: vectorised, or by expanding a copy. Neither changes it."""

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr import replace_expressions
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.errors import SparseGridError, UnsupportedModelError
from pyomo_sparsegrid.expansion.expander import expand
from pyomo_sparsegrid.expansion.plan import Plan, Planner
from pyomo_sparsegrid.modeling.outline import Outline, read_outline
from pyomo_sparsegrid.modeling.scenarios import ScenarioSet
from pyomo_sparsegrid.modeling.scope import Variable
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.solvers.accuracy import NUMERICAL_TROUBLE, accurate_options, solve_accurately
from pyomo_sparsegrid.solvers.executable import find_ipopt
from pyomo_sparsegrid.solvers.ipopt import IpoptSolver
from pyomo_sparsegrid.solvers.plain import Answer, ModelCompiler
from pyomo_sparsegrid.solvers.vectorised import ScenarioCompiler, require_entries

logger = logging.getLogger("pyomo_sparsegrid")

_SOLVED = (
    TerminationCondition.optimal,
    TerminationCondition.locallyOptimal,
    TerminationCondition.globallyOptimal,
)


@dataclass
class Solution:
    """`variables` has the scenario variables' values, and `prices` each plan's integrals' worth.

    `resistance` has the bound multiplier of each first-stage variable, by id.
    """

    answer: Answer
    plans: Sequence[Plan]
    variables: dict[Variable, Array] = field(default_factory=dict)
    prices: list[list[float]] | None = None
    resistance: dict[int, float] = field(default_factory=dict)

    @property
    def scenarios(self) -> int:
        return sum(len(plan.quadrature) for plan in self.plans)

    def load(self, model: Any) -> None:
        self.answer.load(model)
        for i, plan in enumerate(self.plans):
            template = plan.template
            own = ComponentMap(
                (v.origin, self.variables[v]) for v in template.free if v.origin is not None
            )
            scenarios = ScenarioSet(
                template.block, template.parameters, template.first_stage, plan.quadrature, own
            )
            scenarios.prices = None if self.prices is None else self.prices[i]
            for component in template.components:
                component._scenario_set = scenarios


class Router:
    """Solves one model again and again. `solver` is None while the vectorised route serves."""

    def __init__(self, outline: Outline, config: Any, options: Mapping[str, Any]) -> None:
        self.outline, self.config, self.options = outline, config, options
        self.solver = as_solver(config.solver)
        self.tee = config.tee
        self.deadline = time.monotonic() + (config.time_limit or np.inf)
        self.starts: dict[Variable, float] = {}
        self._announced = False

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
            pyo.as_numeric(replace_expressions(e, swap)).polynomial_degree() for e in expressions
        )
        return all(degree in (0, 1) for degree in degrees)

    def _remaining(self) -> float | None:
        return max(self.deadline - time.monotonic(), 1e-3) if self.config.time_limit else None

    def _vectorised(self, plans: Sequence[Plan]) -> Solution:
        outline = self.outline
        with PauseGC():
            compiler = ModelCompiler(outline.model, outline.objectives, outline.constraints, True)
            blocks, targets, constraints = [], [], []
            rows: list[list[int]] = []
            for plan in plans:
                blocks.append(ScenarioCompiler(compiler, plan.quadrature))
                blocks[-1].add_variables(plan.template.free, self.starts)
                constraints.append(blocks[-1].add_rows(plan.template.rows))
                rows.append([])
                for integral in plan.template.integrals:
                    column, row = compiler.assembler.define(compiler.read(integral.target).value)
                    blocks[-1].add_expectation(row, integral.integrand)
                    rows[-1].append(row)
                    targets += [column] if integral.target is integral.statistic else []
            compiler.finish()
            program = compiler.assembler.program(removable=targets)
        options, scales = dict(self.options), None
        if options.get("nlp_scaling_method") == "user-scaling":
            options["nlp_scaling_method"] = "none"
            copies = [(v.origin, each) for block in blocks for v, each in block.columns.items()]
            columns, factors = compiler.scales(
                copies, [(r.origin, n) for c in constraints for r, n in c.items()]
            )
            scales = columns[program.columns], factors[program.rows]
        if self.config.time_limit:
            options["max_wall_time"] = self._remaining()
        outcome = solve_accurately(program, options, self.tee, scales)
        z, multipliers, bounds = compiler.unpack(program, outcome)
        return Solution(
            compiler.answer(program, outcome),
            plans,
            {variable: z[each] for block in blocks for variable, each in block.columns.items()},
            [multipliers[each].tolist() for each in rows],
            {id(variable): abs(bounds[column]) for variable, column in compiler.variables},
        )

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


def as_solver(solver: Any) -> Any:
    if isinstance(solver, str):
        name, solver = solver, pyo.SolverFactory(solver)
        if not solver.available(exception_flag=False):
            raise SparseGridError(f"Solver '{name}' is not available. Install it, or name another.")
    elif solver is not None and not hasattr(solver, "solve"):
        raise SparseGridError(f"solver={solver!r} is no Pyomo solver. Give one, or its name.")
    return solver


def run_solver(
    solver: Any, model: Any, options: Mapping[str, Any], tee: bool, seconds: float | None = None
) -> tuple[Any, str]:
    """Solve with any Pyomo solver, load the solution if there is one, and return how it ended."""
    attempts = [dict(options)]
    if "ipopt" in str(solver.name):
        attempts = accurate_options({**dict(solver.options), **options}, model.nvariables())
    elif "highs" in str(solver.name):
        attempts = [{"mip_rel_gap": 1e-9, **dict(solver.options), **options}]
    limit = {} if seconds is None else {"timelimit": seconds}
    for attempt in attempts:
        results = solver.solve(model, options=attempt, tee=tee, load_solutions=False, **limit)
        condition = results.solver.termination_condition
        if condition in _SOLVED:
            model.solutions.load_from(results)
            return TerminationCondition.optimal, f"{solver.name}: {condition}"
        if condition not in NUMERICAL_TROUBLE:
            break
    return condition, f"{solver.name}: {condition}"
