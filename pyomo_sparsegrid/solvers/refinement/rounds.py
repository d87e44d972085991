"""Solve to a tolerance: run rounds, on grids or samples, until one converges or a limit comes."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from pyomo.opt import TerminationCondition
from tqdm import tqdm

from pyomo_sparsegrid.errors import MomentError, ScenarioLimitError, SparseGridError
from pyomo_sparsegrid.quadrature.samplers.sampling import SAMPLERS
from pyomo_sparsegrid.solvers.backends.outcome import Answer
from pyomo_sparsegrid.solvers.deadline import OutOfTimeError
from pyomo_sparsegrid.solvers.job import Job
from pyomo_sparsegrid.solvers.refinement.attempts import (
    Attempt,
    Attempts,
    SolveFailedError,
    enumerated,
)
from pyomo_sparsegrid.solvers.refinement.by_grids import on_grids
from pyomo_sparsegrid.solvers.refinement.by_samples import Sampling
from pyomo_sparsegrid.solvers.refinement.by_stages import by_stages
from pyomo_sparsegrid.solvers.refinement.index_search import SOLVER_LIMIT, OutOfRoomError
from pyomo_sparsegrid.solvers.refinement.probe import NotSmoothError
from pyomo_sparsegrid.solvers.strategies.choice import Route
from pyomo_sparsegrid.solvers.strategies.solution import Solution

_LIMITS = (OutOfRoomError, ScenarioLimitError, MomentError)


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

    solution: Solution
    route: Route
    estimate: float | None = None
    history: tuple[Round, ...] = ()
    gap: tuple[float, float] | None = None


def _rounds(attempts: Attempts) -> Iterator[Attempt]:
    """A round that is within its tolerance has also passed its checks."""
    options = attempts.job.options
    if attempts.job.outline.is_tree:
        yield from by_stages(attempts)
    if not attempts.open:
        yield attempts.attempt(attempts.solve([]), 0.0)
        raise OutOfRoomError(SOLVER_LIMIT)
    last = None
    try:
        for last in on_grids(attempts):
            yield last
    except NotSmoothError as why:
        if options.method not in ("auto", *SAMPLERS):
            raise SparseGridError(
                f'A grid cannot vouch for its error, because {why}. Use method="auto".'
            ) from None
        yield from Sampling(attempts, str(why)).rounds()
    except (ScenarioLimitError, OutOfRoomError):
        if options.method != "auto" or not any(planner.freedom for planner in attempts.open):
            raise
        sampling = Sampling(attempts, "no larger grid is affordable")
        try:
            if last is not None and not (options.tol or options.rtol):
                yield replace(attempts.attempt(last.solution, 0), estimate=last.estimate)
            yield from sampling.rounds()
        except OutOfRoomError:
            if last is not None and last.estimate < sampling.error:
                yield last
            raise


def refine(job: Job) -> Refined:
    attempts, history, best = Attempts(job), list[Round](), None
    condition, why = TerminationCondition.maxTimeLimit, "the time limit is reached"
    job.tee, hidden = False, True if job.options.tee else None  # None shows it on a terminal only.
    with tqdm(
        desc="sparsegrid", bar_format="{desc} [{elapsed}]", delay=1, disable=hidden, leave=False
    ) as progress:
        try:
            for best in _rounds(attempts):
                solution = best.solution
                methods = "+".join(
                    dict.fromkeys(plan.quadrature.method for plan in solution.stages)
                )
                objective = job.unit.original(solution.answer.objective)
                estimate, seconds = (
                    best.estimate * job.unit.size,
                    time.monotonic() - job.deadline.start,
                )
                history.append(
                    Round(methods, solution.scenarios, float(objective), estimate, seconds)
                )

                progress.set_description_str(
                    line := f"round {len(history):2d}  {history[-1]}", refresh=False
                )
                progress.update()
                if job.options.tee:
                    sys.stdout.write(line + "\n")
                if best.converged or job.deadline.late():
                    break
        except OutOfTimeError:
            if best is None and job.loaded is None:
                return Refined(
                    Solution(Answer(condition, "The time limit is reached"), []), attempts.route
                )
            if best is None and job.loaded is not None:
                best = Attempt(job.loaded, math.inf, 0, 0)
        except SolveFailedError as failure:
            if best is None or not (
                job.deadline.late() or failure.solution.answer.condition == condition
            ):
                return Refined(failure.solution, attempts.route, history=tuple(history))
        except _LIMITS as limit:
            if best is None:
                raise (
                    limit
                    if isinstance(limit, SparseGridError)
                    else SparseGridError(f"Cannot refine: {limit}.")
                ) from None
            condition, why = TerminationCondition.maxEvaluations, str(limit).rstrip(".")
    assert best is not None
    solution, gap, estimate = best.solution, None, best.estimate * job.unit.size
    if any(enumerated(each) is None for planner in job.planners for each in planner.stages()):
        # A method's bound is for its scenarios, and the problem is the distribution's.
        solution = replace(solution, answer=replace(solution.answer, bound=None))
    if best.estimate > best.accepted:
        message = f"The estimated error is {estimate:.1e} when refinement stops, because {why}"
        solution = replace(
            solution,
            answer=replace(solution.answer, condition=condition, message=message, feasible=True),
        )
    if job.loaded is best.solution:
        with suppress(OutOfTimeError):
            gap = best.gap()
    gap = gap and (gap[0] * job.unit.size, gap[1] * job.unit.size)
    return Refined(solution, attempts.route, estimate, tuple(history), gap)
