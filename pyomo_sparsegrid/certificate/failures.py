"""Get a second method's word on a model that a solver calls infeasible or unbounded.

The least total violation of the constraints settles feasibility. A linear model is then unbounded
if a ray lowers its cost, and a nonlinear one if a feasible point has run far off.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.opt import TerminationCondition
from scipy import sparse

from pyomo_sparsegrid.certificate.faults import Fault, Kind
from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.modeling.values import describe_scenario
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import part_of
from pyomo_sparsegrid.solvers.backends.highs import linear_parts, solve_linear
from pyomo_sparsegrid.solvers.backends.ipopt_tolerances import solve_accurately
from pyomo_sparsegrid.solvers.backends.outcome import Outcome
from pyomo_sparsegrid.solvers.compile.program import Program, resized
from pyomo_sparsegrid.solvers.job import Job
from pyomo_sparsegrid.solvers.strategies.extensive_form import ExtensiveForm
from pyomo_sparsegrid.solvers.strategies.solution import Solution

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


def confirmed(job: Job, solution: Solution) -> Solution | Fault:
    """Return the solution with a verdict that holds, or else what speaks against it."""
    outline, claim = job.outline, solution.answer
    if job.needs_its_solver:
        return solution  # Only the user's solver can read such a model.
    plans = _telling(solution.plans, solution.suspects)
    form = ExtensiveForm(outline, plans, job.starts, linear=outline.linear)
    closest, violations = _least_violation(job, form)
    if closest.solved and violations.max(initial=0) > _VIOLATED:
        agreed = claim.condition == TerminationCondition.infeasible
        message = claim.message if agreed else "No point is feasible"
        if not outline.linear:
            message = f"{_where_it_fails(form, violations)}, as far as a local search shows"
        elif outline.is_tree:
            message = _where_it_fails(form, violations)

        return _with_verdict(solution, TerminationCondition.infeasible, message)
    job.deadline.check()
    if claim.condition != TerminationCondition.infeasible and closest.solved:
        if _has_ray(job, form.program) if outline.linear else _has_run_off(solution):
            return _with_verdict(solution, TerminationCondition.unbounded, claim.message)
        return Fault(
            Kind.UNPROVEN, f"{claim.message}, but nothing shows that the cost has no bound"
        )
    if not closest.solved:
        return Fault(Kind.UNPROVEN, f"{claim.message}, and a second method fails too")
    return Fault(
        Kind.UNPROVEN, f"{claim.message}, but a feasible point exists", form.solution(closest)
    )


def _with_verdict(solution: Solution, condition: Any, message: str) -> Solution:
    return replace(solution, answer=replace(solution.answer, condition=condition, message=message))


def _telling(plans: Sequence[Plan], suspects: Any) -> list[Plan]:
    """Cuts name the few scenarios that their verdict rests on."""
    return [
        Plan(plan.template, part_of(plan.quadrature, np.array(own)))
        if (own := suspects.get(plan.template))
        else plan
        for plan in plans
    ]


class _Widened:
    """A layer of a program that has gained columns, and has lost its objective."""

    size = 10**9  # So that it is never taken for a small one.

    def __init__(self, layer: Any, width: int, shape: tuple[int, int]) -> None:
        self._layer, self._width, self._shape = layer, width, shape
        self._rows = np.append(0.0, np.ones(shape[0] - 1))

    def values(self, z: Array) -> Array:
        return np.append(0.0, self._layer.values(z[: self._width])[1:])

    def _without_objective(self, matrix: Any) -> sparse.csr_array:
        rows = sparse.vstack([sparse.csr_array((1, self._width)), sparse.csr_array(matrix)[1:]])
        return resized(rows, self._shape)

    def jacobian(self, z: Array, dense: bool) -> Any:
        return self._without_objective(self._layer.jacobian(z[: self._width], False))

    def hessian(self, z: Array, multipliers: Array, dense: bool) -> Any:
        own = self._layer.hessian(z[: self._width], multipliers * self._rows, False)
        return resized(own, (len(z), len(z)))

    def patterns(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        first, second = self._layer.patterns()
        return self._without_objective(first), resized(second, (self._shape[1],) * 2)


def _least_violation(job: Job, form: ExtensiveForm) -> tuple[Outcome, Array]:
    """Return the closest point, and its violation of each row."""
    program, linear = form.program, job.outline.linear
    height, width = program.linear.shape
    if (program.lower > program.upper).any():
        return _solved_at(program), np.append(np.inf, np.zeros(height - 1))
    # A later stage's rows are the cheaper ones to break, so a tree fails where its outcome shows.
    prices = np.full(form.compiler.assembler.rows.size, 2.0)
    for depth, plan in (pair for top in form.plans for pair in _numbered(top, 0)):
        for row in (row for row in plan.template.rows if row in form.rows and not row.added):
            prices[form.rows[row]] = 1 + 1 / (2 + depth)
    prices, gaps = prices[program.rows][1:], sparse.eye_array(height - 1)
    matrix = sparse.block_array(
        [
            [sparse.csr_array((1, width)), prices[None], prices[None]],
            [program.linear[1:], gaps, -gaps],
        ],
        format="csr",
    )
    spare = np.zeros(2 * (height - 1))
    elastic = replace(
        program,
        lower=np.append(program.lower, spare),
        upper=np.append(program.upper, spare + np.inf),
        start=np.append(program.start, spare),
        constant=np.append(0.0, program.constant[1:]),
        linear=matrix,
        layers=[_Widened(each, width, matrix.shape) for each in program.layers],
        integer=np.append(program.integer, spare > 0),
    )
    best = None
    for start in _starts(program, 1 if linear or width > _AFFORDABLE else _STARTS):
        job.deadline.check()
        own = replace(elastic, start=np.append(start, spare))
        found = (
            solve_linear(own, job.time_options("time_limit"), False, 1)
            if linear
            else solve_accurately(own, {"max_iter": 500, **job.time_options("max_wall_time")})
        )
        if best is None or not best.solved or (found.solved and found.objective < best.objective):
            best = found
        if best.solved and best.z[width:].max(initial=0) <= _VIOLATED:
            break
    assert best is not None
    violations = np.append(0.0, best.z[width:].reshape(2, -1).sum(axis=0))
    closest = replace(best, z=best.z[:width], bound_multipliers=best.bound_multipliers[:width])
    return closest, violations


def _solved_at(program: Program) -> Outcome:
    zeros = np.zeros(len(program.rows)), np.zeros(len(program.start))
    return Outcome(TerminationCondition.optimal, "", program.start, *zeros, np.nan)


def _starts(program: Program, count: int) -> list[Array]:
    """Return the program's own start, and others spread over the bounds or around it."""
    rng, reach = np.random.default_rng(0), 4 * np.maximum(abs(program.start), 1)
    boxed = np.isfinite(program.upper - program.lower)
    low = np.where(boxed, program.lower, np.maximum(program.lower, program.start - reach))
    high = np.where(boxed, program.upper, np.minimum(program.upper, program.start + reach))
    # Scenarios that start together tend to end on the same side of an obstacle.
    shares = [0.85, 0.15, *(rng.random(len(low)) for _ in range(count))]
    return [program.start, *(low + share * (high - low) for share in shares)][:count]


def _where_it_fails(form: ExtensiveForm, violations: Array) -> str:
    worst = form.program.rows[violations.argmax()]
    for number, plan in (pair for top in form.plans for pair in _numbered(top, 2)):
        for row in (row for row in plan.template.rows if worst in form.rows.get(row, ())):
            name, own = plan.template.block.name, form.rows[row]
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


def _has_ray(job: Job, program: Program) -> bool:
    matrix, constant = linear_parts(program)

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
    found = solve_linear(directions, job.time_options("time_limit"), False, len(program.start))
    return found.solved and found.objective < -_DESCENT * (abs(matrix[:1]) @ abs(found.z))[0]


def _has_run_off(solution: Solution) -> bool:
    if (witness := solution.witness) is None:
        return True  # Another solver keeps its last point, so only feasibility could be confirmed.
    program, z = witness.program, witness.outcome.z
    with np.errstate(all="ignore"):
        sizes = abs(program.jacobian(z)) @ abs(z)
        holds = (program.violations(z)[1:] <= 1e-6 * np.maximum(sizes[1:], 1)).all()
    return bool(
        holds
        and abs(z).max() > _RUN_OFF
        and program.values(z)[0] < program.values(program.start)[0]
    )
