"""Get a second method's word on a model that a solver calls infeasible or unbounded.

The least total violation of the constraints settles feasibility. A linear model is then unbounded
if a ray lowers its cost, and a nonlinear one if a feasible point has run far off.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.highs import matrix_and_constants, solve_linear
from pyomo_sparsegrid.backends.ipopt_tolerances import solve_accurately
from pyomo_sparsegrid.certificate.faults import Fault, Kind
from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.methods.extensive_form.program import ExtensiveForm
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.programs.least_violation import elastic_program, gaps_in
from pyomo_sparsegrid.programs.program import Program
from pyomo_sparsegrid.programs.solution import ProgramSolution
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import part_of
from pyomo_sparsegrid.structure.scope import describe_scenario

VERDICTS = (
    TerminationCondition.infeasible,
    TerminationCondition.unbounded,
    TerminationCondition.infeasibleOrUnbounded,
)
_VIOLATED = 1e-7  # In a row of moderate size. HiGHS lets as much pass.
_DESCENT = 1e-9  # Along a ray of length one.
_RUN_OFF = 1e12  # Ipopt gives up at 1e20, where rows keep only their leading digits.
_STARTS = 6  # Of a nonlinear search, which can end at a local least violation.
_AFFORDABLE = 20_000  # Variables, up to which it takes that many.
_FEASIBLE = 1e-6  # Relative to a row's terms, which are huge where a solve has run off.
_COMMON_SHARES = 0.85, 0.15  # Of each variable's range: all start high, and then all start low.


def confirmed(problem: Problem, solution: Solution) -> Solution | Fault:
    """Return the solution with a verdict that holds, or else what speaks against it."""
    structure = problem.structure
    claim = solution
    problem = replace(problem, point=solution.origin) if solution.origin.values else problem
    rests_on_branching = structure.has_integers and not (
        structure.linear or solution.relaxation_fails
    )
    if problem.needs_its_solver or rests_on_branching:
        return solution  # There is no second method for those.
    plans = _telling(solution.plans, solution.suspects)
    form = ExtensiveForm(structure, plans, problem.point, problem.starts, linear=structure.linear)
    closest, violations = _least_violation(problem, form)
    if closest.solved and violations.max(initial=0) > _VIOLATED:
        agreed = claim.condition == TerminationCondition.infeasible
        message = claim.message if agreed else "No point is feasible"
        if not structure.linear:
            message = f"{_where_it_fails(form, violations)}, as far as a local search shows"
        elif structure.is_tree:
            message = _where_it_fails(form, violations)

        return _with_verdict(solution, TerminationCondition.infeasible, message)
    if claim.condition not in VERDICTS:
        return solution  # The solver claimed nothing, so there is nothing to refute.
    problem.deadline.check()
    if claim.condition != TerminationCondition.infeasible and closest.solved:
        if _has_ray(problem, form.program) if structure.linear else _has_run_off(solution):
            return _with_verdict(solution, TerminationCondition.unbounded, claim.message)
        return Fault(
            Kind.UNPROVEN, f"{claim.message}, but nothing shows that the cost has no bound"
        )
    if not closest.solved:
        return Fault(Kind.UNPROVEN, f"{claim.message}, and a second method fails too")
    return Fault(
        Kind.UNPROVEN, f"{claim.message}, but a feasible point exists", form.solution(closest)
    )


def _with_verdict(solution: Solution, condition: TerminationCondition, message: str) -> Solution:
    return replace(solution, condition=condition, message=message)


def _telling(plans: Sequence[Plan], suspects: Any) -> list[Plan]:
    """Cuts name the few scenarios that their verdict rests on."""
    return [
        Plan(plan.template, part_of(plan.quadrature, np.array(own)))
        if (own := suspects.get(plan.template))
        else plan
        for plan in plans
    ]


def _least_violation(problem: Problem, form: ExtensiveForm) -> tuple[ProgramSolution, Array]:
    """Return the closest point, and its violation of each row."""
    program = form.program
    linear = problem.structure.linear
    height, width = program.linear.shape
    if (program.lower > program.upper).any():
        return _solved_at(program), np.append(np.inf, np.zeros(height - 1))
    # A later stage's rows are the cheaper ones to break, so a tree fails where its outcome shows.
    prices = np.full(form.compiler.assembler.rows.size, 2.0)
    for depth, plan in (pair for top in form.plans for pair in _numbered(top, 0)):
        for row in (row for row in plan.template.rows if row in form.rows and not row.added):
            prices[form.rows[row]] = 1 + 1 / (2 + depth)
    elastic = elastic_program(program, prices[program.rows][1:])
    spare = elastic.start[width:]
    best = None
    for start in _starts(program, 1 if linear or width > _AFFORDABLE else _STARTS):
        problem.deadline.check()
        own = replace(elastic, start=np.append(start, spare))
        found = (
            solve_linear(own, problem.time_options("time_limit"), False, 1)
            if linear
            else solve_accurately(own, {"max_iter": 500, **problem.time_options("max_wall_time")})
        )
        if best is None or not best.solved or (found.solved and found.objective < best.objective):
            best = found
        if best.solved and best.z[width:].max(initial=0) <= _VIOLATED:
            break
    assert best is not None
    violations = np.append(0.0, gaps_in(best.z, width))
    closest = replace(best, z=best.z[:width], bound_multipliers=best.bound_multipliers[:width])
    return closest, violations


def _solved_at(program: Program) -> ProgramSolution:
    zeros = np.zeros(len(program.rows)), np.zeros(len(program.start))
    return ProgramSolution(TerminationCondition.optimal, "", program.start, *zeros, np.nan)


def _starts(program: Program, count: int) -> list[Array]:
    """Return the program's own start, and others spread over the bounds or around it."""
    rng = np.random.default_rng(0)
    reach = 4 * np.maximum(abs(program.start), 1)
    boxed = np.isfinite(program.upper - program.lower)
    low = np.where(boxed, program.lower, np.maximum(program.lower, program.start - reach))
    high = np.where(boxed, program.upper, np.minimum(program.upper, program.start + reach))
    # Scenarios that start together tend to end on the same side of an obstacle.
    shares = [*_COMMON_SHARES, *(rng.random(len(low)) for _ in range(count))]
    return [program.start, *(low + share * (high - low) for share in shares)][:count]


def _where_it_fails(form: ExtensiveForm, violations: Array) -> str:
    worst = form.program.rows[violations.argmax()]
    for number, plan in (pair for top in form.plans for pair in _numbered(top, 2)):
        for row in (row for row in plan.template.rows if worst in form.rows.get(row, ())):
            name = plan.template.block.name
            own = form.rows[row]
            where = f"stage {number}, block '{name}'"
            if len(own) == len(plan.quadrature):
                k = int(np.flatnonzero(own == worst)[0])
                where += f", {describe_scenario(plan.template.scope, plan.quadrature, k, 0)}"
            return f"No decisions are feasible in {where}. The closest ones break '{row.name}'"
    for constraint, number in form.compiler.rows:
        if number == worst:
            return f"No decisions are feasible. The closest ones break '{constraint.name}'"
    return "No decisions are feasible within their bounds"


def _numbered(plan: Plan, number: int) -> list[tuple[int, Plan]]:
    return [(number, plan), *(pair for each in plan.later for pair in _numbered(each, number + 1))]


def _has_ray(problem: Problem, program: Program) -> bool:
    matrix, constant = matrix_and_constants(program)

    def cone(limits: Array, reach: float) -> Array:
        return np.where(np.isfinite(limits), 0.0, np.copysign(reach, limits))

    directions = replace(
        program,
        lower=cone(program.lower, 1),
        upper=cone(program.upper, 1),
        row_lower=cone(program.row_lower, np.inf),
        row_upper=cone(program.row_upper, np.inf),
        constant=0 * constant,
        linear=matrix,
        layers=[],
        integer=program.integer & False,
    )
    found = solve_linear(directions, problem.time_options("time_limit"), False, len(program.start))
    return found.solved and found.objective < -_DESCENT * (abs(matrix[:1]) @ abs(found.z))[0]


def _has_run_off(solution: Solution) -> bool:
    if (witness := solution.witness) is None:
        return True  # Another solver keeps its last point, so only feasibility could be confirmed.
    program = witness.program
    z = witness.minimum.z
    with np.errstate(all="ignore"):
        sizes = abs(program.jacobian(z)) @ abs(z)
        holds = (program.violations(z)[1:] <= _FEASIBLE * np.maximum(sizes[1:], 1)).all()
    return bool(
        holds
        and abs(z).max() > _RUN_OFF
        and program.values(z)[0] < program.values(program.start)[0]
    )
