"""Train a policy for a chain of stages, and report it as Pyomo expects."""

import itertools
import logging
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.opt import SolverResults
from threadpoolctl import threadpool_limits

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.backends.highs import release_threads
from pyomo_sparsegrid.backends.progress import Progress
from pyomo_sparsegrid.conversion.multi_stage import PolicyValue
from pyomo_sparsegrid.direct.pyomo_interface import attach_solution, record_solution, results_of
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.horizon.stages import Horizon
from pyomo_sparsegrid.methods.options import SolveOptions
from pyomo_sparsegrid.methods.sddp.stage_program import StageProgram
from pyomo_sparsegrid.policy.files import content_of, trained_from
from pyomo_sparsegrid.policy.policy import Policy
from pyomo_sparsegrid.policy.trained import RULE_OPTIONS, Trained, untrained
from pyomo_sparsegrid.policy.training import train
from pyomo_sparsegrid.programs.solution import INTERRUPTED, ModelSolution
from pyomo_sparsegrid.refinement.rounds import Round
from pyomo_sparsegrid.subproblems.workers.sharing import Workers

logger = logging.getLogger("pyomo_sparsegrid")

METHOD = "Training a policy by SDDP, because the model is over a horizon"
_NOT_FOR_HORIZONS = ("solver", "executor", "quadrature", "stages", "targets")


def solve_declared(
    declared: PolicyValue, options: SolveOptions, earlier: Policy | None, deadline: Deadline
) -> SolverResults:
    def load(value: float, policy: Policy) -> None:
        declared.result = value, policy

    return solve_horizon(declared.horizon(), options, earlier, deadline, load, METHOD)


def solve_horizon(
    horizon: Horizon,
    options: SolveOptions,
    earlier: Policy | None,
    deadline: Deadline,
    load: Callable[[float, Policy], None],
    reason: str,
) -> SolverResults:
    """`earlier` is a policy to train on from. `load` gives the model its value and its policy."""
    for name in (each for each in _NOT_FOR_HORIZONS if getattr(options, each) is not None):
        raise SparseGridError(
            f"{name}= does not apply to a model over a horizon, which SDDP solves with HiGHS. It "
            "takes rtol, time_limit, workers, level, size and seed."
        )
    Workers(options.workers, None, deadline)  # It refuses what this process cannot start.
    start = untrained(horizon, options) if earlier is None else _resumed(earlier, horizon, options)
    if earlier is not None and not options.fixed_by:
        options = replace(options, **start.rules_from)
    with deadline.ended_by_ctrl_c():
        try:
            # Its matrices are too small for threads, which would only take the other lane's core.
            with Progress(options.tee) as progress, threadpool_limits(1):
                trained = train(start, options, deadline, progress)
        finally:
            release_threads()
        if deadline.interrupted:
            if not trained.is_usable:
                raise KeyboardInterrupt
            trained = replace(trained, ending=INTERRUPTED)
        return _results(trained, options, time.monotonic() - deadline.start, load, reason)


def _resumed(earlier: Policy, horizon: Horizon, options: SolveOptions) -> Trained:
    if not isinstance(earlier, Policy):
        raise SparseGridError(
            f"policy= takes a Policy, not {type(earlier).__name__}. Use Policy.load."
        )
    content = content_of(earlier._trained)
    if options.fixed_by and any(
        content["rules"][name] != getattr(options, name) for name in RULE_OPTIONS
    ):
        raise SparseGridError(
            f"The policy's cuts hold for its own rules, and {options.fixed_by}= asks for others. "
            "Leave out one of the two."
        )
    start = trained_from(content, horizon, "policy=")
    own = untrained(horizon, replace(options, **start.rules_from), start.steps, start.chain.units)
    return replace(own, cuts=start.cuts)


def _results(
    trained: Trained,
    options: SolveOptions,
    seconds: float,
    load: Callable[[float, Policy], None],
    reason: str,
) -> SolverResults:
    horizon = trained.chain.horizon
    model = horizon.calendar.model.model()
    unit = trained.unit
    signed = horizon.sense * unit
    usable = trained.is_usable
    policy = Policy(trained) if usable else None
    gap = trained.gap
    solution = ModelSolution(
        trained.ending.condition,
        trained.ending.message,
        signed * (trained.bound + gap.most),
        first_decisions(trained) if usable else ComponentMap(),
        iterations=len(trained.history),
        bound=signed * trained.bound if usable and gap.fault is None else None,
        feasible=usable,
        # Under a risk measure, simulated paths bound nothing.
        partial=not horizon.measure.is_linear and bool(gap.noise),
    )
    sizes = sum(len(s.variables) for s in horizon.stages), sum(len(s.rows) for s in horizon.stages)
    results = results_of(solution, model, "sparsegrid", seconds, sizes)
    if not solution.solved:
        state = "has the policy so far" if usable else "has no policy"
        logger.warning("Model '%s' is not solved, and %s. %s.", model.name, state, solution.message)
    elif trained.rule_error is not None and trained.rule_error.infeasible.any():
        logger.warning(
            "Outcomes beyond the rules' nodes leave a period without a solution, on about %.1e of "
            "the paths. Give the limit that fails a slack, at a cost.",
            trained.rule_error.infeasible.sum(),
        )
    if policy is not None and options.load_solutions:
        solution.load(model)
        load(signed * trained.value, policy)
        record_solution(model, solution)
    elif usable:
        attach_solution(results, solution)
    fixed = options.fixed_by and any(each is not None for each in trained.steps)
    vars(results).update(
        route="sddp",
        reason=reason,
        policy=policy,
        error_estimate=None if fixed or not usable else unit * trained.error,
        gap_interval=(unit * max(gap.mean - gap.noise, 0.0), unit * gap.most) if usable else None,
        failure_probability=None
        if trained.rule_error is None
        else float(trained.rule_error.infeasible.sum()),
        history=tuple(
            Round("sddp", nodes, signed * value, unit * error, at)
            for value, error, nodes, at in trained.history
        ),
    )
    return results


def first_decisions(trained: Trained) -> ComponentMap:
    """Return the decisions of the stages that come before any uncertain outcome."""
    chain = trained.chain
    certain = list(itertools.takewhile(lambda own: sum(map(len, own)) == 1, chain.rules))
    values = ComponentMap()
    x = np.zeros(0)
    for t, (rule,) in enumerate(certain):
        stage = chain.stages[t]
        program = StageProgram(stage, chain.tolerance, chain.options)
        for cut in (cut for own, _, cut, _ in trained.cuts if own == t):
            program.add(cut)
        z = program.solve(x, stage.realised(rule.nodes), 0, whole=True).z[: len(stage.columns)]
        x = z[stage.outgoing]
        pairs = zip(stage.stage.variables, (z * stage.sizes + 0.0).tolist(), strict=False)
        values.update((each.origin, value) for each, value in pairs if each.origin is not None)
    return values
