"""Solve to a tolerance: run rounds, on grids or samples, until one converges or a limit comes."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.deadline import OutOfTimeError
from pyomo_sparsegrid.backends.progress import Progress
from pyomo_sparsegrid.errors import MomentError, ScenarioLimitError, SparseGridError
from pyomo_sparsegrid.methods.method import Method
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution, out_of_time
from pyomo_sparsegrid.quadrature.samplers.sampling import SAMPLERS
from pyomo_sparsegrid.refinement.by_grids import on_grids
from pyomo_sparsegrid.refinement.by_samples import Sampling
from pyomo_sparsegrid.refinement.by_stages import by_stages
from pyomo_sparsegrid.refinement.index_search import SOLVER_LIMIT
from pyomo_sparsegrid.refinement.refiner import (
    Estimated,
    Failed,
    NotSmooth,
    OutOfRoom,
    Refiner,
    Rounds,
)


@dataclass(frozen=True)
class Round:
    """One step of a solve to a tolerance. `error_estimate` is absolute."""

    method: str
    scenarios: int
    objective: float
    error_estimate: float
    seconds: float

    def __str__(self) -> str:
        return (
            f"{self.method:9s}{self.scenarios:9,d} scenarios  objective {self.objective:.12g}  "
            f"error {self.error_estimate:.1e}  {self.seconds:.1f} s"
        )


@dataclass(frozen=True)
class Refined:
    """How a solve ended. The solution is to be kept if its answer is usable."""

    problem: Problem
    method: Method
    solution: Solution
    estimate: float | None = None
    history: tuple[Round, ...] = ()
    gap: tuple[float, float] | None = None
    failures: tuple[float, ...] = ()  # The probabilities that blocks' constraints cannot be met.

    @property
    def failure_probability(self) -> float | None:
        return 1 - math.prod(1 - each for each in self.failures) if self.failures else None


def _rounds(refiner: Refiner) -> Rounds:
    """A round that is within its tolerance has also passed its checks."""
    options = refiner.problem.options
    if refiner.problem.structure.is_tree:
        return (yield from by_stages(refiner))
    if not refiner.open:
        if not (solution := refiner.solve([])).solved:
            return Failed(solution)
        yield refiner.estimated(solution, 0.0)
        return OutOfRoom(SOLVER_LIMIT)
    seen: list[Estimated] = []
    ending = yield from _recorded(on_grids(refiner), seen)
    if isinstance(ending, NotSmooth):
        if options.method not in ("auto", *SAMPLERS):
            raise SparseGridError(
                f'A grid cannot vouch for its error, because {ending.why}. Use method="auto".'
            )
        return (yield from Sampling(refiner, ending.why).rounds())
    settles = refiner.may_settle and ending != OutOfRoom(SOLVER_LIMIT)
    if isinstance(ending, Failed) or not (refiner.may_sample or settles):
        return ending
    sampling = Sampling(refiner, "no larger grid is affordable")
    if seen and not (options.tol or options.rtol):  # The grid may meet a sample's tolerance.
        yield replace(refiner.estimated(seen[-1].solution, 0), estimate=seen[-1].estimate)
    ending = yield from sampling.rounds()
    if isinstance(ending, OutOfRoom) and seen and seen[-1].estimate < sampling.error:
        yield seen[-1]
    return ending


def _recorded(rounds: Rounds, seen: list[Estimated]) -> Rounds:
    """Pass `rounds` on, and keep the last one in `seen`."""
    while True:
        try:
            seen[:] = [next(rounds)]
        except StopIteration as stop:
            return cast(Failed | NotSmooth | OutOfRoom, stop.value)
        yield seen[0]


def _run(
    refiner: Refiner, report: Callable[[Estimated], None]
) -> tuple[Estimated | None, Failed | NotSmooth | OutOfRoom]:
    """Return the last round, and what ended them. One that has converged needs no ending."""
    rounds = _rounds(refiner)
    last = None
    try:
        while last is None or not (last.converged or refiner.problem.deadline.late()):
            report(last := next(rounds))
    except StopIteration as stop:
        return last, stop.value
    except (ScenarioLimitError, MomentError) as limit:
        if last is None:
            raise
        return last, OutOfRoom(str(limit))
    except OutOfTimeError:
        if last is None and refiner.problem.near is not None:
            last = Estimated(refiner.problem.near, math.inf, 0, 0)
    return last, Failed(out_of_time())


def refine(problem: Problem) -> Refined:
    refiner = Refiner(replace(problem, tee=False))
    history: list[Round] = []
    with Progress(problem.tee) as progress:

        def report(last: Estimated) -> None:
            history.append(_round_of(problem, last))
            progress.show(f"round {len(history):2d}  {history[-1]}")

        best, ending = _run(refiner, report)
    problem = refiner.problem
    if isinstance(ending, Failed):
        late = (
            problem.deadline.late()
            or ending.solution.condition == TerminationCondition.maxTimeLimit
        )
        if best is None or not late:
            return Refined(problem, refiner.method, ending.solution, history=tuple(history))
    elif best is None:
        raise SparseGridError(f"Cannot refine: {ending.why}.")
    solution = best.solution
    estimate = best.estimate * problem.unit.size
    if any(each.enumerated is None for planner in problem.planners for each in planner.stages()):
        # A method's bound is for its scenarios, and the problem is the distribution's.
        solution = replace(solution, bound=None)
    if best.estimate > best.accepted:
        solution = _cut_short(solution, estimate, ending)
    gap = None
    failures = []
    if problem.near is best.solution:
        with suppress(OutOfTimeError):
            failures = best.failures()
            gap = best.gap()
    gap = gap and (gap[0] * problem.unit.size, gap[1] * problem.unit.size)
    return Refined(
        problem, refiner.method, solution, estimate, tuple(history), gap, tuple(failures)
    )


def _round_of(problem: Problem, last: Estimated) -> Round:
    solution = last.solution
    methods = "+".join(dict.fromkeys(plan.quadrature.method for plan in solution.stages))
    objective = float(problem.unit.original(solution.objective))
    seconds = time.monotonic() - problem.deadline.start
    return Round(methods, solution.scenarios, objective, last.estimate * problem.unit.size, seconds)


def _cut_short(
    solution: Solution, estimate: float, ending: Failed | NotSmooth | OutOfRoom
) -> Solution:
    late = isinstance(ending, Failed)
    why = "the time limit is reached" if isinstance(ending, Failed) else ending.why.rstrip(".")
    error = f"estimated error is {estimate:.1e}" if math.isfinite(estimate) else "error is unknown"
    return replace(
        solution,
        condition=TerminationCondition.maxTimeLimit
        if late
        else TerminationCondition.maxEvaluations,
        message=f"The {error} when refinement stops, because {why}",
        feasible=True,
    )
