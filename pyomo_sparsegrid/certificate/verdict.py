"""The one place that may call an answer optimal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.deadline import OutOfTimeError
from pyomo_sparsegrid.backends.embedded_ipopt import TOO_MANY_EQUATIONS
from pyomo_sparsegrid.certificate.diagnosis import diagnosed
from pyomo_sparsegrid.certificate.failures import VERDICTS, confirmed
from pyomo_sparsegrid.certificate.faults import Fault, Kind
from pyomo_sparsegrid.certificate.feasibility import TOLERANCE, Reading, read_solution
from pyomo_sparsegrid.certificate.minimum import check_minimum
from pyomo_sparsegrid.certificate.roots import check_roots
from pyomo_sparsegrid.methods.method import Method
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.scaling.parts import Part
from pyomo_sparsegrid.scaling.restatement import FAR, Restatement
from pyomo_sparsegrid.scaling.scales import Scales
from pyomo_sparsegrid.structure.structure import Structure

# An objective whose terms are below this, in the solver's units, has lost too many digits.
LEAST_OBJECTIVE = 2.0**-10
_LEEWAY = 100  # Over a tolerance of the user's, which is absolute, in a row of moderate size.
_SMOOTHED = 0.01  # Of the objective. It is what a default solve with a probability promises.


@dataclass(frozen=True)
class Statement:
    """The user's model, and the restatement that was solved. `start` is that one's first stage."""

    structure: Structure
    parts: Sequence[Part]
    scales: Scales
    restatement: Restatement
    start: Mapping[int, float]


@dataclass(frozen=True)
class Verdict:
    """How a solve ends. With a `fault`, another try may do better.

    The point may be loaded if it is `feasible`. `terms` are those of a `Reading`.
    """

    condition: TerminationCondition
    message: str
    feasible: bool = False
    fault: Fault | None = None
    terms: Mapping[int, float] = field(default_factory=dict)

    @property
    def optimal(self) -> bool:
        return bool(self.condition == TerminationCondition.optimal)


def judge_failure(problem: Problem, solution: Solution) -> Verdict:
    """Judge a solve that ended without a point."""
    if solution.condition in VERDICTS or solution.message == TOO_MANY_EQUATIONS:
        try:
            found = confirmed(problem, solution)
            if isinstance(found, Fault):
                return Verdict(TerminationCondition.other, found.message, fault=found)
            solution = diagnosed(problem, found)
        except OutOfTimeError:
            return _out_of_time(feasible=False)
    return Verdict(solution.condition, solution.message)


def judge_point(
    statement: Statement, problem: Problem, method: Method, solution: Solution, original: Solution
) -> Verdict:
    """Judge `solution` in the restated model, and as the `original` in the user's."""
    tolerance = max(TOLERANCE, _LEEWAY * problem.own_tolerance)
    reading = read_solution(statement.parts, statement.scales, original, tolerance)
    try:
        fault = _broken(statement, problem, solution, reading, tolerance)
        if fault is None and (
            solution.solved or solution.condition == TerminationCondition.maxEvaluations
        ):
            fault = _beyond_feasibility(statement, problem, method, solution, reading)
    except OutOfTimeError:
        return _out_of_time(feasible=True)
    if fault is None:
        condition = TerminationCondition.optimal if solution.solved else solution.condition
        return Verdict(condition, solution.message, True, terms=reading.terms)
    condition = TerminationCondition.other if solution.solved else solution.condition
    message = f"{solution.message}, but its point {fault.message}"
    return Verdict(condition, message, reading.breach is None, fault, reading.terms)


def at_zero(verdict: Verdict, message: str) -> Verdict:
    """Accept an objective that is out of scale because its optimum is zero.

    The caller has seen two solves, in units far apart, end at the same point.
    """
    assert verdict.fault is not None and verdict.fault.kind == Kind.OUT_OF_SCALE
    return replace(verdict, condition=TerminationCondition.optimal, message=message, fault=None)


def _out_of_time(feasible: bool) -> Verdict:
    message = "The time limit is reached before the answer is checked"
    return Verdict(TerminationCondition.maxTimeLimit, message, feasible)


def _broken(
    statement: Statement, problem: Problem, solution: Solution, reading: Reading, tolerance: float
) -> Fault | None:
    if reading.breach is not None:
        return Fault(Kind.BROKEN, reading.breach)
    has_big_m = any(form.has_big_m for t in problem.structure.templates for _, form in t.forms)
    if (has_big_m or statement.restatement.shortened) and (name := _far_variable(solution)):
        return Fault(Kind.BROKEN, f"has '{name}' so large that a big M may have held it back")

    structure = statement.structure
    if not structure.objectives:
        return None
    claimed = problem.unit.original(solution.objective)
    size = max(reading.terms[id(structure.objectives[0])], LEAST_OBJECTIVE * problem.unit.size)
    # The objective may be better than claimed: a CVaR's helpers only bound it, short of an optimum.
    allowed = tolerance * max(size, abs(claimed))
    if problem.structure.has_calibrations:  # A method sees a smoothed probability.
        smoothing = _SMOOTHED * abs(claimed) + reading.objective_error
        allowed = smoothing + min(allowed, tolerance * problem.unit.size)
    if not structure.sense * (reading.objective - claimed) <= allowed:
        return Fault(Kind.BROKEN, f"has the objective {reading.objective:.9g}, not {claimed:.9g}")
    return None


def _far_variable(solution: Solution) -> str | None:
    """Name a variable that is near the reach of a big M that we have shrunk or guessed."""
    pairs = [*solution.values.items(), *solution.variables.items()]
    return next((v.name for v, values in pairs if np.abs(values).max() > FAR / 64), None)


def _beyond_feasibility(
    statement: Statement, problem: Problem, method: Method, solution: Solution, reading: Reading
) -> Fault | None:
    objectives = statement.structure.objectives
    size = reading.terms[id(objectives[0])] / problem.unit.size if objectives else 0.0
    fault = check_roots(problem, solution, statement.start)
    own = statement.restatement
    sizes = {
        id(own.twin(each)): statement.scales.of(each) / own.unit(each).size
        for each in statement.structure.first_stage()
    }
    fault = fault or check_minimum(
        problem, method, solution, max(size, LEAST_OBJECTIVE) if size else 1.0, sizes
    )
    if fault is None and 0 < size < LEAST_OBJECTIVE:
        return Fault(Kind.OUT_OF_SCALE, "has an objective that keeps falling towards zero")
    return fault
