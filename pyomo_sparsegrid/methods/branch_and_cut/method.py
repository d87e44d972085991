"""Solve an integer or mixed first stage over linear recourse by branch and cut."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pyomo.opt import TerminationCondition
from scipy import sparse

from pyomo_sparsegrid.backends.deadline import OutOfTimeError
from pyomo_sparsegrid.backends.highs import matrix_and_constants
from pyomo_sparsegrid.backends.progress import Progress
from pyomo_sparsegrid.backends.whole_numbers import WHOLE
from pyomo_sparsegrid.expansion.plan import Plan, entries, thinned
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.methods.branch_and_cut.partitions import Partitions
from pyomo_sparsegrid.methods.branch_and_cut.recourse import Recourse
from pyomo_sparsegrid.methods.branch_and_cut.search import Block, Effort, Search
from pyomo_sparsegrid.methods.branch_and_cut.tied_search import TiedSearch, normalised
from pyomo_sparsegrid.methods.extensive_form.method import ExtensiveFormByHighs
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
from pyomo_sparsegrid.programs.algebraic import limits
from pyomo_sparsegrid.programs.least_violation import LinearProgram
from pyomo_sparsegrid.programs.solution import Ending, ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import weighted_part
from pyomo_sparsegrid.scaling.parts import is_binary
from pyomo_sparsegrid.structure.structure import objective_prices
from pyomo_sparsegrid.structure.template import Template
from pyomo_sparsegrid.subproblems.dual_pool import DualPool

_FEWEST_SCENARIOS = 12  # With fewer, HiGHS is as fast on the extensive form.
_SMALL = 1_500  # Up to this many scenario variables and rows, HiGHS is faster on the whole.
# Where first stages are often infeasible, or the relaxation is weak, cuts must learn what HiGHS
# sees in the scenarios' own rows. That pays only beyond this size.
_MODERATE = 60_000
_LARGE = 1_000_000  # Beyond this size, HiGHS would hardly get past the root of the whole.
_FEWEST_TO_MERGE = 8  # Scenarios. Fewer make no smaller program when grouped.
_REMEMBERED = 3  # First stages, whose duals and failures show which scenarios are alike.
_JOINED = 4  # Infeasible scenarios whose constraints the master holds in full.
_FOR_PRICES = 32  # Scenarios whose relaxation gives the first prices of tied statistics.
_GROUPS = 4  # With a pool. Cuts are then cheap, and each branch solves the master again.
_GROUPS_WITHOUT_POOL = 32  # Where every cut needs solves, finer cuts are worth their rows.
_START = 128  # Scenarios that give a first plan and fill the pool, where there are far more.
_WORTH_A_START = 1024  # From so many scenarios, a solve on fewer gives the first plan.
_LEAST_BRANCHES = 20_000  # The search may take so many before the extensive form has its turn.


class BranchAndCut(Method):
    route = "cuts"
    action = "Decomposing by branch and cut"

    def __init__(self, problem: Problem, reason: str) -> None:
        super().__init__(problem, reason)
        self._pools: dict[Template, DualPool | None] = {}
        self._tried = deque[Point](maxlen=_REMEMBERED)

    @classmethod
    def accepts(cls, problem: Problem, counts: Sequence[int]) -> Suited | Unsuited:
        structure = problem.structure
        if not (structure.integer_first_stage and structure.linear):
            return Unsuited()
        if why := against_decomposition(problem, integers=True):
            return Unsuited(why)
        if not has_linear_recourse(problem):
            return Unsuited("it is linear")
        pairs = [(n, t) for n, t in zip(counts, structure.templates, strict=True) if t.free]
        size = sum(n * (len(t.free) + len(t.rows)) for n, t in pairs)
        if size <= _SMALL or max(n for n, _ in pairs) < _FEWEST_SCENARIOS:
            return Unsuited("it is too small to gain from cuts")
        if any(template.nested for template in structure.templates):
            return Unsuited("a block uses a statistic")
        for _, template in pairs:
            symbolic = template.symbolic
            if symbolic.integer.any() and ties_scenarios(structure):
                return Unsuited(
                    f"block '{template.block.name}' has integer decisions, and a constraint on a "
                    f"statistic ties its scenarios together"
                )
            if symbolic.integer.any() and not all(map(is_binary, symbolic.decided)):
                return Unsuited(
                    f"block '{template.block.name}' has integer decisions, and reads more than "
                    f"binaries"
                )
        return Suited("the first stage has integers, and the recourse is linear")

    def solve(self, problem: Problem, plans: Sequence[Plan]) -> Solution | Unsuited:
        if entries(plans) <= _SMALL:
            return ExtensiveFormByHighs(problem, self.reason).solve(problem, plans)
        largest = max(len(plan.quadrature) for plan in plans if plan.template.free)
        is_last_resort = entries(plans) > _LARGE
        try:
            if problem.near is None and largest >= _WORTH_A_START:
                few = [thinned(p, _START) if p.template.free else p for p in plans]
                loosely = replace(problem, accuracy=10 * problem.accuracy)
                start = self._solve(loosely, few, is_last_resort)
                if isinstance(start, Solution) and start.solved:
                    problem = problem.starting_at(start)
            return self._solve(problem, plans, is_last_resort)
        except BreakdownError as error:
            return Unsuited(str(error))

    def _recourses(
        self, problem: Problem, plans: Sequence[Plan], relaxed: Solution
    ) -> tuple[list[Recourse], list[Array]]:
        """Return each block's recourse and, where statistics tie scenarios, its first prices."""
        tied = ties_scenarios(problem.structure)
        own = [
            (p, plan) for p, plan in zip(problem.planners, plans, strict=True) if plan.template.free
        ]
        recourses = []
        guesses = []
        for planner, plan in own:
            template = plan.template
            if tied:
                assert relaxed.prices is not None
                prices = np.array(relaxed.prices[list(plans).index(plan)])
                guesses.append(prices[problem.structure.in_use(template)])
                prices = normalised(prices)
            else:
                prices = np.array(objective_prices(problem.structure, template), float)
            earlier = None if tied else self._pools.get(template)
            recourses.append(Recourse(problem, plan, problem.subproblem(planner), prices, earlier))
            self._pools[template] = recourses[-1].pool
        return recourses, guesses

    def _solve(
        self, problem: Problem, plans: Sequence[Plan], is_last_resort: bool
    ) -> Solution | Unsuited:
        tied = ties_scenarios(problem.structure)
        # On very few scenarios, a constraint on a statistic says little of its price.
        relaxed = _relaxed_on_a_few(problem, plans, _FOR_PRICES if tied else _JOINED)
        recourses, guesses = self._recourses(problem, plans, relaxed)
        joined = {each.plan.template: _infeasible_at_corners(each) for each in recourses}
        if (
            any(joined.values())
            and not tied
            and (merged := self._by_groups(problem, plans, recourses))
        ):
            return merged
        if any(joined.values()) and entries(plans) <= _MODERATE:
            if problem.may_grow:  # Giving up would also leave the larger samples to HiGHS.
                return ExtensiveFormByHighs(problem, self.reason).solve(problem, plans)
            return Unsuited("its recourse is often infeasible")
        shapes = [
            (
                min(_GROUPS if each.pool else _GROUPS_WITHOUT_POOL, len(each.weights)),
                len(each.used) if tied else 1,
            )
            for each in recourses
        ]
        spare = sum(map(math.prod, shapes)), 0
        kept = {
            p.template: weighted_part(p.quadrature, joined[p.template], 0)
            for p in plans
            if p.template in joined
        }
        form = ExtensiveForm(problem.structure, plans, relaxed.point, {}, kept, spare, True)
        master = _master(form, recourses, shapes, guesses)
        return self._search(problem, form, master, guesses, is_last_resort)

    def _search(
        self,
        problem: Problem,
        form: ExtensiveForm,
        master: tuple[LinearProgram, list[Block]],
        guesses: Sequence[Array],
        is_last_resort: bool,
    ) -> Solution | Unsuited:
        program, blocks = master
        tied = ties_scenarios(problem.structure)
        constant = float(form.program.values(0 * form.program.start)[0])
        search = (
            TiedSearch(problem, program, constant, blocks, guesses)
            if tied
            else Search(problem, program, constant, blocks)
        )
        ending = Ending(TerminationCondition.optimal, "Branch and cut closes the gap")
        late = Ending(TerminationCondition.maxTimeLimit, "The time limit is reached")
        try:
            with Progress(problem.tee) as progress:
                size = entries(form.plans)
                effort = Effort(max(_LEAST_BRANCHES, size), size > _MODERATE, is_last_resort)
                search.run(
                    form.program.start, _guess(problem, form, program, tied), effort, progress
                )
        except OutOfTimeError:
            ending = late
        except BreakdownError as error:
            so_far = _solution(problem, form, search, blocks, late, constant)
            return Unsuited(str(error), so_far if so_far.feasible else None)
        return _solution(problem, form, search, blocks, ending, constant)

    def _by_groups(
        self, problem: Problem, plans: Sequence[Plan], recourses: Sequence[Recourse]
    ) -> Solution | None:
        """Merge like scenarios, if one block has variables, and only its limits are random."""
        recourse, *others = recourses
        is_whole = recourse.subproblem.symbolic.integer.any()
        is_suited = recourse.pool is not None and len(recourse.weights) >= _FEWEST_TO_MERGE
        if others or is_whole or not is_suited or entries(plans) > _LARGE:
            return None
        form = ExtensiveForm(problem.structure, plans, problem.point, {}, linear=True)
        return Partitions(problem, form, recourse.plan, recourse.subproblem).solve(self._tried)


def _infeasible_at_corners(recourse: Recourse) -> list[int]:
    """Return scenarios that have no recourse when the first stage does nothing, or all it can."""
    ends = np.array([limits(*v.bounds) for v in recourse.subproblem.symbolic.decided], float)
    lower, upper = ends.reshape(-1, 2).T
    least = np.clip(0.0, lower, upper)
    corners = least, np.where(np.isfinite(upper), upper, least)
    failures = (k for x in corners for _, k, _ in recourse.sample(x, 2 * _JOINED))
    return list(dict.fromkeys(failures))[:_JOINED]


def _relaxed_on_a_few(problem: Problem, plans: Sequence[Plan], size: int) -> Solution:
    few = [thinned(plan, size) if plan.template.free else plan for plan in plans]
    form = ExtensiveForm(problem.structure, few, problem.point, {}, linear=True)
    form.program = replace(form.program, integer=form.program.integer & False)
    solution = form.by_highs(
        {**problem.context.options, **problem.time_options("time_limit")}, False
    )
    problem.deadline.check()
    if not solution.solved:
        raise BreakdownError(f"it is {solution.condition} on a few of its scenarios")
    return solution


def _master(
    form: ExtensiveForm,
    recourses: Sequence[Recourse],
    shapes: Sequence[tuple[int, int]],
    prices: Sequence[Array],
) -> tuple[LinearProgram, list[Block]]:
    """The spare columns are the groups' costs, and take the place of the blocks' integrals.

    With `prices`, the scenarios are tied, and the columns are the groups' parts of each integral.
    """
    program = form.program
    matrix, constant = matrix_and_constants(program)
    cost = matrix[:1].toarray()[0]
    lower = program.lower.copy()
    upper = program.upper.copy()
    integer = program.integer.copy()
    for columns in (
        each
        for v, each in form.columns.items()
        if any(v in r.plan.template.variables for r in recourses)
    ):
        integer[columns] = False  # A scenario that has joined only gives its relaxation.
    first = len(cost) - sum(map(math.prod, shapes))
    blocks = []
    for i, (recourse, (count, width)) in enumerate(zip(recourses, shapes, strict=True)):
        link = form.links[recourse.plan.template]
        means = first + np.arange(count * width).reshape(count, width)
        first += means.size
        direction = np.ones(1)
        stretch = 1.0
        if prices:
            places = np.tile(link.definitions[recourse.used], count), means.ravel()
            matrix = matrix + sparse.csr_array((np.ones(means.size), places), shape=matrix.shape)
            direction = normalised(prices[i])
            stretch = abs(direction).max() / (abs(prices[i]).max() or 1.0)
        else:
            cost[link.targets] = 0
            cost[means] = 1
        lower[means] = -np.inf
        upper[means] = np.inf
        size = len(recourse.weights)
        shares = sparse.csr_array(
            (recourse.weights, (np.arange(size) * count // size, np.arange(size)))
        )
        blocks.append(Block(recourse, link.decided, means, direction, shares, stretch))
    rows = (program.row_lower - constant)[1:], (program.row_upper - constant)[1:]
    return LinearProgram(cost, matrix[1:], (lower, upper), rows, integer), blocks


def _guess(
    problem: Problem, form: ExtensiveForm, program: LinearProgram, tied: bool
) -> Array | None:
    """Return the plan that was best on other scenarios, if the master's rows still allow it."""
    if problem.near is None:
        return None
    z = np.zeros(len(program.cost))
    for variable, column in form.compiler.variables:
        z[column] = problem.point.of(variable)
    values = program.matrix @ z
    room = WHOLE * np.maximum(abs(values), 1)
    allowed = (values >= program.rows[0] - room) & (values <= program.rows[1] + room)
    return z if tied or allowed.all() else None  # A mixture checks those rows itself.


def _solution(
    problem: Problem,
    form: ExtensiveForm,
    search: Search,
    blocks: Sequence[Block],
    ending: Ending,
    constant: float,
) -> Solution:
    best = search.best
    if best is None:
        if not ending.solved:
            return Solution(ending.condition, ending.message, plans=form.plans)
        return Solution(
            TerminationCondition.infeasible, "No integer first stage is feasible", plans=form.plans
        )
    message = ending.message
    if not ending.solved:
        message += f", with a gap of {(best.value - search.bound) * problem.unit.size:.3g}"
    zeros = np.zeros(len(form.program.rows)), np.zeros(len(best.z))
    value = best.value + constant
    found = ProgramSolution(
        ending.condition,
        message,
        best.z,
        *zeros,
        value,
        bound=search.bound + constant,
        feasible=True,
    )
    solution = form.solution(found)
    variables = dict(solution.variables)
    for block, values in zip(blocks, best.values, strict=True):
        variables |= block.recourse.subproblem.by_variable(values)
    return replace(solution, variables=variables)
