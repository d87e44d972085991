"""The first stage and the scenarios as one program."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.component import ComponentBase

from pyomo_sparsegrid.backends.branch_and_bound import Closed, Relaxed, branch_and_bound
from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.backends.hard_stop import best_within, within
from pyomo_sparsegrid.backends.highs import solve_linear
from pyomo_sparsegrid.backends.ipopt_tolerances import solve_from_cold, solve_warm
from pyomo_sparsegrid.backends.option_values import Options, seconds_in
from pyomo_sparsegrid.backends.relaxations import Relaxations
from pyomo_sparsegrid.errors import ScenarioLimitError
from pyomo_sparsegrid.expansion.plan import Plan, entries
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.statements import Row, Variable
from pyomo_sparsegrid.methods.solution import Solution, Witness
from pyomo_sparsegrid.programs.all_scenarios import ScenarioCompiler, require_entries
from pyomo_sparsegrid.programs.model import ModelCompiler
from pyomo_sparsegrid.programs.program import Program
from pyomo_sparsegrid.programs.propagation import Propagation, linear_rows
from pyomo_sparsegrid.programs.solution import ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature, part_of, weighted_part
from pyomo_sparsegrid.structure.structure import Structure, has_one_recourse
from pyomo_sparsegrid.structure.template import Template

_FRACTION = 1e-3  # An interior method leaves a whole number nearer than this.
_MOST_FRACTIONS = 50  # Branching over Ipopt on more could take hours, unasked.


@dataclass(frozen=True)
class Link:
    """Where a block that is solved apart meets the program, by columns and rows.

    The block reads `decided`. Its integrals are `targets`, and the rows `definitions` make them
    zero until terms are added. A `direct` one is at most a linear term of the objective.
    """

    decided: Array
    targets: Array
    definitions: Array
    direct: Array


_Relaxed = Relaxed[Solution | None]


@dataclass(frozen=True)
class Branching:
    """How to search integers: to a relative `gap`, from the branches that are `known`.

    `shortcut` takes the integers' bounds, and whether the search starts there. It may settle that
    branch, with a solution of its own.
    """

    gap: float = 0.0
    known: Sequence[Closed] = ()
    shortcut: Callable[[Array, Array, bool], _Relaxed | None] = lambda *_: None


class ExtensiveForm:
    """`columns` and `rows` have the numbers of each template variable's and constraint's copies.

    A template in `separately` brings only the scenarios given there, whose weights need not sum to
    one. The program then keeps the assembler's numbers, and ends with `spare` columns and rows.
    The variables in `past` keep those values, and their stages bring none of the user's
    constraints. Without `first_stage`, that brings neither its objective nor its constraints.
    """

    def __init__(
        self,
        structure: Structure,
        plans: Sequence[Plan],
        point: Point,
        starts: Mapping[Variable, Array | float],
        separately: Mapping[Template, Quadrature] | None = None,
        spare: tuple[int, int] = (0, 0),
        linear: bool = False,
        past: Mapping[Template, Mapping[Variable, Array]] | None = None,
        first_stage: bool = True,
    ) -> None:
        self.plans = plans
        self.linear = linear
        self._structure = structure
        self._past = past or {}
        self.columns: dict[Variable, Array] = {}
        self.rows: dict[Row, Array] = {}
        self._integrals: list[dict[int, int]] = []
        self._statistics: list[int] = []
        separately = separately or {}
        with PauseGC():
            self.compiler = ModelCompiler(
                structure.model,
                structure.objectives * first_stage,
                structure.constraints * first_stage,
                point,
                statistics=True,
                integers=True,
            )
            for plan in plans:
                whole = not linear or plan.template in separately
                used = (
                    range(len(plan.template.integrals))
                    if whole
                    else structure.in_use(plan.template)
                )
                self._add(plan, starts, used, separately.get(plan.template))
            decided = {t: self._columns_of(t.symbolic.decided) for t in separately}
            assembler = self.compiler.assembler
            assembler.variables.extend(spare[0], 0.0, 0.0, 0.0)
            assembler.rows.extend(spare[1], -np.inf, np.inf)
            self.compiler.finish()
            self.program = assembler.program(removable=() if separately else self._statistics)
        self.links = self._links(decided) if separately else {}

    def _columns_of(self, items: Sequence[ComponentBase]) -> Array:
        return np.array([self.compiler.read(item).value for item in items], int)

    def _add(
        self,
        plan: Plan,
        starts: Mapping[Variable, Array | float],
        used: Sequence[int],
        kept: Quadrature | None,
    ) -> None:
        template = plan.template
        nodes = plan.quadrature
        share = 1.0
        if kept is not None:
            share = float(kept.weights.sum())
            nodes = weighted_part(kept, range(len(kept)), kept.weights / (share or 1))
        block = self._add_stage(plan, nodes, starts, {})
        self._integrals.append({})
        once = ScenarioCompiler(
            self.compiler, part_of(plan.quadrature, np.arange(1)), template.compactor
        )
        self.rows |= once.add_rows(template.steady_rows)
        for i, integral in enumerate(template.integrals):
            if not (i in used or integral.is_first_stage):
                continue
            column, row = self.compiler.assembler.define(self.compiler.read(integral.target).value)
            if integral.is_first_stage:
                once.add_expectation(row, integral.integrand)
            elif kept is None:
                block.add_expectation(row, integral.integrand)
            elif share:
                block.add_expectation(row, integral.integrand * share)
            self._integrals[-1][i] = row
            if integral.target is integral.statistic:
                self._statistics.append(column)

    def _add_stage(
        self,
        plan: Plan,
        nodes: Quadrature,
        starts: Mapping[Variable, Array | float],
        earlier: Mapping[Variable, Array],
    ) -> ScenarioCompiler:
        """`earlier` has the columns of the stages before, by this one's nodes."""
        template = plan.template
        require_entries(
            template.block.name, len(nodes), len(template.variables) + len(template.rows)
        )
        alike = self.linear and has_one_recourse(self._structure, template)
        block = ScenarioCompiler(self.compiler, nodes, template.compactor, alike, self.linear)
        if not len(nodes):
            return block
        past = self._past.get(template, {})
        for variable, values in past.items():
            block.columns[variable] = block.assembler.variables.extend(
                len(nodes), values, values, values
            )
        block.add_variables(
            [v for v in template.free if v not in past], starts, bounded=template.primal is None
        )
        block.add_variables(template.awaited, starts)
        self.columns |= block.columns
        block.columns |= earlier
        self.rows |= block.add_rows(
            [row for row in template.symbolic.rows if row.added or template not in self._past]
        )
        for later in plan.later:
            weights = later.branches.weights
            integrals = later.template.integrals
            inherited = {v: each.repeat(len(weights)) for v, each in block.columns.items()}
            inner = self._add_stage(later, later.quadrature, starts, inherited)
            for i in (
                self._structure.in_use(later.template) if self.linear else range(len(integrals))
            ):
                inner.add_conditional(
                    block.columns[integrals[i].target], integrals[i].integrand, weights
                )
        self._stage_added(template, block)
        return block

    def _stage_added(self, template: Template, block: ScenarioCompiler) -> None:
        """Add nothing. A subclass may add its own terms and rows for a stage."""

    def _links(self, decided: Mapping[Template, Array]) -> dict[Template, Link]:
        indirect = self.compiler.assembler.in_kernels() | (
            (self.program.linear[1:] != 0).sum(axis=0) > 1
        )
        indirect |= np.isfinite(self.program.lower) | np.isfinite(self.program.upper)
        indirect[np.concatenate(list(decided.values()))] = True
        links = {}
        for plan, rows in zip(self.plans, self._integrals, strict=True):
            if plan.template in decided:
                targets = self._columns_of([each.target for each in plan.template.integrals])
                definitions = np.array(list(rows.values()), int)
                links[plan.template] = Link(
                    decided[plan.template], targets, definitions, ~indirect[targets]
                )
        return links

    def by_highs(self, options: Options, tee: bool) -> Solution:
        scale = max(
            (len(each.quadrature) for plan in self.plans for each in plan.stages()), default=1
        )
        size = sum(self.program.linear.shape)
        seconds = seconds_in(options, "time_limit")
        minimum = best_within(
            seconds, size, partial(solve_linear, self.program, options, tee, scale)
        )
        return self.solution(minimum, None if self.program.integer.any() else self.program)

    def by_ipopt(
        self,
        options: Options,
        tee: bool,
        scale: float,
        near: Solution | None = None,
        search: Branching | None = None,
    ) -> Solution:
        """`near` is the solution on other scenarios that the start came from."""
        program = self.program
        if program.integer.any():
            return self._by_branching(self.relaxations(options, scale), search or Branching())
        options, scales = self._scaled(options, scale)

        def solve() -> ProgramSolution:
            if (
                near is not None
                and (warm := solve_warm(program, options, tee, scales, self.duals(near))).solved
            ):
                return warm
            return solve_from_cold(program, options, tee, scales)

        # A nonlinear term costs far less than a row does, since it is never factored.
        size = sum(program.linear.shape) + sum(each.size for each in program.layers) // 64
        return self.solution(within(seconds_in(options, "max_wall_time"), size, solve), program)

    def _scaled(self, options: Options, scale: float) -> tuple[Options, tuple[Array, Array] | None]:
        """Return Ipopt's options, and the factors of the variables and of the rows."""
        program = self.program
        if options.get("nlp_scaling_method") != "user-scaling":
            return options, objective_scaled(program, scale)
        columns, rows = self.compiler.scales(
            [(variable.origin, each) for variable, each in self.columns.items()],
            [(row.origin, each) for row, each in self.rows.items()],
        )
        scales = columns[program.columns], rows[program.rows]
        return {**options, "nlp_scaling_method": "none"}, scales

    def relaxations(self, options: Options, scale: float) -> Relaxations:
        """A presolve may change the smooth blocks' rows, and the linear ones that hold integers."""
        program = self.program
        rows = linear_rows(program) & (abs(program.linear) @ program.integer > 0)
        if not any(each.template.kinked for plan in self.plans for each in plan.stages()):
            rows |= np.isin(program.rows, np.concatenate([np.zeros(0), *self.rows.values()]))
        return Relaxations(program, rows, *self._scaled(options, scale))

    def _by_branching(self, relaxations: Relaxations, search: Branching) -> Solution:
        program = self.program
        columns = relaxations.columns
        deadline = relaxations.deadline

        def solve(lower: Array, upper: Array, parent: _Relaxed | None) -> _Relaxed:
            if (found := search.shortcut(lower, upper, parent is None)) is not None:
                return found
            is_like = parent is not None and len(parent.solution.z) == len(program.start)
            start = parent.solution.z if parent and is_like else None
            minimum, own = relaxations.solve(lower, upper, start)
            if parent is None and minimum.solved:
                self.require_few_fractions(own, minimum, deadline)
            return Relaxed(minimum, own, columns, None)

        bounds = program.lower[columns], program.upper[columns]
        tightened = Propagation(program).of_integers
        found = branch_and_bound(solve, bounds, search.gap, deadline, tightened, search.known)
        last = found.last
        ending = {
            "condition": found.condition,
            "message": found.message,
            "feasible": found.feasible,
        }
        solution = last.result or self.solution(replace(last.solution, **ending), last.program)
        return replace(
            solution, **ending, branches=found.branches, relaxation_fails=found.relaxation_fails
        )

    def require_few_fractions(
        self, relaxation: Program, minimum: ProgramSolution, deadline: Deadline
    ) -> None:
        """Scenarios' own integers are nearly independent, so their branches multiply.

        So do very many first-stage ones, but a search with a time limit may yet find a good plan.
        """
        z = self.compiler.unpack(relaxation, minimum)[0]
        is_timed = deadline.remaining is not None
        pairs = self.compiler.variables
        first = [column for v, column in pairs if v.is_integer() and v.parent_block() is not None]
        if (count := _fractions(z[first])) > _MOST_FRACTIONS and not is_timed:
            raise ScenarioLimitError(
                f"This nonlinear model needs branching on {count:,} first-stage integers, and the "
                f"limit is {_MOST_FRACTIONS}. Give a time_limit to search for that long, fix some "
                "of them, or give a MINLP solver as solver=."
            )
        own = (each for v, each in self.columns.items() if v.integer and v.origin is not None)
        count = sum(_fractions(z[each]) for each in own)
        if count > _MOST_FRACTIONS:
            raise ScenarioLimitError(
                f"This nonlinear model needs branching on {count:,} integers in its scenarios, and "
                f"the limit is {_MOST_FRACTIONS}. List them in first_stage, give a small size=, or "
                "give a MINLP solver as solver=."
            )

    def solution(self, minimum: ProgramSolution, solved: Program | None = None) -> Solution:
        """`solved` is the program that the outcome's multipliers belong to, if there is one."""

        compiler = self.compiler
        program = solved or self.program
        self._z, self._multipliers, self._bounds = compiler.unpack(program, minimum)
        prices = [
            [
                float(self._multipliers[rows[i]]) if i in rows else 0.0
                for i in range(len(plan.template.integrals))
            ]
            for plan, rows in zip(self.plans, self._integrals, strict=True)
        ]
        shared = {column: v for v, column in compiler.variables if v.parent_block() is not None}
        places = np.flatnonzero(np.isin(program.columns, list(shared))).tolist()
        first_stage = {place: shared[program.columns[place]] for place in places}
        return Solution(
            **vars(compiler.solution(program, minimum)),
            plans=self.plans,
            origin=compiler.point,
            variables={variable: self._z[each] for variable, each in self.columns.items()},
            prices=None if program.integer.any() else prices,
            resistance={id(v): abs(self._bounds[column]) for v, column in compiler.variables},
            witness=Witness(solved, minimum, first_stage) if solved else None,
        )

    def duals(self, near: Solution) -> tuple[Array, Array]:
        """Return the first stage's multipliers, from those that `near` reports."""
        reported = near.suffixes
        names = "dual", "ipopt_zL_out", "ipopt_zU_out"
        rows, bounds = self.compiler.duals(*(ComponentMap(reported[name]) for name in names))
        for own, prices in zip(self._integrals, near.prices or (), strict=False):
            rows[list(own.values())] = [prices[i] for i in own]
        return rows[self.program.rows], bounds[self.program.columns]

    def start_from(self, guide: "ExtensiveForm") -> None:
        """Start at the solution of a form with the same nodes, or one, and no KKT conditions."""
        z = np.zeros(self.compiler.assembler.variables.size)
        z[self.program.columns] = self.program.start
        for key, (_, column) in guide.compiler.columns.items():
            if key in self.compiler.columns:
                z[self.compiler.columns[key][1]] = guide._z[column]
        for variable, columns in guide.columns.items():
            z[self.columns[variable]] = guide._z[columns]
        for plan, other in zip(self.plans, guide.plans, strict=True):
            for price, (source, side) in plan.template.multipliers.items():
                if isinstance(source, Row):
                    values = guide._multipliers[guide.rows[source]]
                else:
                    values = guide._bounds[guide.columns[source]]
                values = np.maximum(-side * values, 0) if side else values
                z[self.columns[price]] = values / other.quadrature.weights
        self.program.start[:] = z[self.program.columns]
        self.compiler.assembler.settle(self.program, self.program.start)


def _fractions(values: Array) -> int:
    return int((abs(values - values.round()) > _FRACTION).sum())


def require_time(deadline: Deadline, plans: Sequence[Plan], seconds_each: float) -> None:
    """Do not start to build what could not be built and solved in the time that is left."""
    for plan in (each for top in plans for each in top.stages()):
        template = plan.template
        require_entries(
            template.block.name, len(plan.quadrature), len(template.variables) + len(template.rows)
        )
    deadline.check(entries(plans) * seconds_each)


def objective_scaled(program: Program, scale: float) -> tuple[Array, Array] | None:
    if scale == 1:
        return None
    return np.ones(len(program.start)), np.append(scale, np.ones(len(program.rows) - 1))
