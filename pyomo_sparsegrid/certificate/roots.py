"""Decide whether an answer's states are on the root that the user started from.

Equations such as a reactor's can have several solutions. The one that is meant is nearest to the
model's initial values, and moves smoothly with the decisions and the parameters.
"""

from collections.abc import Mapping

import numpy as np

from pyomo_sparsegrid.certificate.faults import Fault, Kind
from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.structure.readout import ACTIVE
from pyomo_sparsegrid.subproblems.newton.continuation import Root, doubtful, followed
from pyomo_sparsegrid.subproblems.newton.iteration import PATIENT
from pyomo_sparsegrid.subproblems.subproblem import Subproblem

_MOST_SCREENED = 1024  # Scenarios: those farthest from the central one's states.
_MOST_FOLLOWED = 8  # Each takes a whole continuation, and one stray root fails the check.
_APART = 1e-3  # Two solutions that differ by this share are two roots.


def check_roots(problem: Problem, solution: Solution, start: Mapping[int, float]) -> Fault | None:
    """`start` has the first stage's initial values, by id."""
    for planner, plan in zip(problem.planners, solution.plans, strict=True):
        template = planner.original
        states = template.stated.free and not (planner.decisions or template.later)
        if states and problem.has_engine(planner) and not template.stated.symbolic.linear_rows:
            with np.errstate(all="ignore"):
                name = _stray_state(problem.state_subproblem(planner), plan, solution, start)
            if name is not None:
                message = (
                    f"has '{name}' on another root than its initial value leads to. Bound it so "
                    "that only the right one remains"
                )
                return Fault(Kind.OTHER_ROOT, message)
    return None


def _stray_state(
    stage: Subproblem, plan: Plan, solution: Solution, start: Mapping[int, float]
) -> str | None:
    free = stage.symbolic.free
    engine = stage.newton
    states = np.column_stack([solution.variables[each] for each in free])
    stride = 1 + len(states) // _MOST_SCREENED
    middle = np.median(states[::stride], axis=0)
    distances = np.abs(states - middle) @ (1 / (abs(states[::stride]).mean(axis=0) + ACTIVE))
    rows = np.argsort(-distances)[:_MOST_SCREENED]
    stage.start_from(stage.by_variable(states[distances.argmin()]))
    request = stage.request(solution.point, None)
    centre = Root(request.start[None], request.known(request.origin[None]))
    answer = Root(states[rows], request.known(stage.table(plan.quadrature, rows)))
    if (origin := _initial_root(stage, centre, start)) is not None and len(
        doubtful(engine.newton, origin, centre)
    ):
        root, reached = followed(engine.newton, origin, centre.known)
        if reached[0] and _differences(stage, centre, root).any():
            centre = Root(root, centre.known)
            if not _allowed(stage, Root(root, centre.known)).all():
                return None
    suspects = doubtful(engine.newton, centre, answer)[:_MOST_FOLLOWED]
    own = Root(answer.unknowns[suspects], answer.known[suspects])
    roots, reached = followed(engine.newton, centre, own.known)
    differs = _differences(stage, own, roots) & reached[:, None]
    return free[int(differs.any(axis=0).argmax())].name if differs.any() else None


def _initial_root(stage: Subproblem, centre: Root, start: Mapping[int, float]) -> Root | None:
    """Return the root that the initial values lead to, unless the user gave none."""
    symbolic = stage.symbolic
    if all(each.start is None for each in symbolic.free):
        return None
    known = centre.known.copy()
    for i, item in enumerate(symbolic.decided):
        if not isinstance(item, Statistic):
            known[0, 1 + i] = start.get(id(item), known[0, 1 + i])
    guess = np.array([[each.start or 0.0 for each in symbolic.free]], float)
    root, counts = stage.newton.newton.solve(guess, known, PATIENT, stage.newton.box(known))
    return Root(root, known) if counts[0] else None


def _allowed(stage: Subproblem, roots: Root) -> Array:
    """A root that breaks a bound or an inequality is not the one that is meant."""
    return np.asarray((stage.newton.margins(*roots) >= -ACTIVE).all(axis=1))


def _differences(stage: Subproblem, found: Root, roots: Array) -> Array:
    apart = abs(found.unknowns - roots) > _APART * (abs(found.unknowns) + abs(roots)) + ACTIVE
    return np.asarray(apart & _allowed(stage, Root(roots, found.known))[:, None])
