"""Solve until the certificate accepts an answer, or until nothing is left to try."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.certificate.failures import VERDICTS
from pyomo_sparsegrid.certificate.faults import Kind
from pyomo_sparsegrid.certificate.verdict import Statement, at_zero
from pyomo_sparsegrid.direct.attempt import Attempt, attempt
from pyomo_sparsegrid.direct.causes import with_likely_cause
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expansion.planner import ordinary_nodes
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.methods.options import SolveOptions
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.scaling.cusps import cusps_of
from pyomo_sparsegrid.scaling.parts import Part, parts_of
from pyomo_sparsegrid.scaling.restatement import as_written, is_well_scaled, restated
from pyomo_sparsegrid.scaling.scales import NOISE, Scales, Seen, find_scales
from pyomo_sparsegrid.structure.structure import Structure

logger = logging.getLogger("pyomo_sparsegrid")

_MOST_ATTEMPTS = 5  # Each is a whole solve, with one more repair.

_LONGEST_RESCALING = 2.0**-40  # Of the objective, in one step. Ipopt can undo no more than that.
_STILL = 1e-2  # A share of its size by which no variable moves, where the optimum is zero.
LOST = (
    TerminationCondition.internalSolverError,
    TerminationCondition.minStepLength,
    TerminationCondition.maxIterations,
    TerminationCondition.error,
    TerminationCondition.other,
)


@dataclass(frozen=True)
class _Setting:
    """How to state the model for one attempt.

    With `own_units` it keeps the user's, and with `far_limits` those that look like "none".
    """

    seen: Seen = field(default_factory=Seen)
    own_units: bool = False
    far_limits: bool = False
    nudge: int = 0


class _Tried(NamedTuple):
    setting: _Setting
    statement: Statement
    attempt: Attempt


def certified(structure: Structure, options: SolveOptions, deadline: Deadline) -> Attempt:
    """Return the attempt that the certificate accepts, or else the most useful one."""
    parts = parts_of(structure)
    nodes = ordinary_nodes(structure, options)
    first = _Setting(own_units=options.scaled_by_user, far_limits=options.scaled_by_user)
    setting = first
    tried: list[_Tried] = []
    for _ in range(_MOST_ATTEMPTS):
        scales = find_scales(parts, nodes, structure.linear, setting.seen)
        statement = _stated(structure, parts, scales, setting, setting is first, options)
        if setting is first:
            last = attempt(statement, options, deadline, setting.nudge)
        else:
            logger.info("Solving again, because this was the outcome: %s.", last.verdict.message)
            try:
                last = attempt(statement, options, deadline, setting.nudge)
            except SparseGridError:
                break  # The first attempt was accepted, so the cause is no fault of the user's.
        if tried and _stays_at_zero(tried[-1].attempt, last, tried[-1].statement.scales):
            kept = tried[-1].attempt
            return replace(kept, verdict=at_zero(kept.verdict, kept.solution.message))
        tried.append(_Tried(setting, statement, last))
        following = None if deadline.late() else _repair(tried, options)
        if following is None:
            break
        setting = following
    attempts = [each.attempt for each in tried]
    best = max(attempts, key=lambda each: _usefulness(each, each is attempts[-1]))
    return replace(best, verdict=with_likely_cause(best.verdict, structure, parts, scales))


def _stated(
    structure: Structure,
    parts: Sequence[Part],
    scales: Scales,
    setting: _Setting,
    first: bool,
    options: SolveOptions,
) -> Statement:
    # The user's solver may know powers, and not their rounding.
    may_round = not setting.own_units and options.solver is None
    rounds = may_round and bool(cusps_of(structure, parts, scales, structure.first_stage()))
    if first and not rounds and (setting.own_units or is_well_scaled(structure, scales)):
        restatement = as_written(structure.model)
    else:
        units = Scales({}, {}) if setting.own_units else scales
        restatement = restated(
            structure, parts, units, setting.far_limits, setting.seen.values, rounds
        )
    shared = (
        each for part in parts[1:] for each in part.unknowns if not isinstance(each, Statistic)
    )
    twins = (restatement.twin(each) for each in shared)
    start = {id(each): each.value for each in twins if each.value is not None}
    return Statement(structure, parts, scales, restatement, start)


def _usefulness(each: Attempt, last: bool) -> tuple[bool, ...]:
    """A verdict on a model without its far limits gives way to a later one."""
    verdict = each.verdict
    return (
        verdict.optimal,
        verdict.condition == TerminationCondition.unbounded and last,
        verdict.feasible,
        verdict.condition in VERDICTS and last,
        verdict.feasible and last,
    )


def _repair(tried: Sequence[_Tried], options: SolveOptions) -> _Setting | None:
    """Return what to try after the last of `tried`, if anything."""
    setting, statement, last = tried[-1]
    verdict = last.verdict
    fault = last.verdict.fault
    broken = fault is not None and fault.kind in (Kind.BROKEN, Kind.UNPROVEN)
    if statement.restatement.relaxed and (broken or verdict.condition in VERDICTS):
        seen = _seen(last, last.solution, statement) if last.solution.usable else setting.seen
        return replace(setting, seen=seen, far_limits=True)
    if fault is not None and fault.kind == Kind.OTHER_ROOT:
        return None if setting.nudge else replace(setting, seen=Seen(), nudge=1)
    point = last.better or (last.solution if last.solution.usable else None)
    if fault is not None and point is not None and not _persists(fault.kind, tried):
        nudge = fault.nudge if fault.kind == Kind.NOT_A_MINIMUM else setting.nudge
        seen = _seen(last, point, statement)
        return replace(setting, seen=seen, own_units=options.scaled_by_user, nudge=nudge)
    limited = any("iter" in name for name in options.backend)  # The user asked for that ending.
    if (fault is None and verdict.condition not in LOST) or limited or options.scaled_by_user:
        return None
    return _in_other_units(tried)


def _persists(kind: Kind, tried: Sequence[_Tried]) -> bool:
    """A new scale or a better point is progress, and may be needed several times over."""
    faults = [each.attempt.verdict.fault for each in tried[:-1]]
    repairs = sum(each is not None and each.kind == kind for each in faults)
    return repairs >= (3 if kind in (Kind.OUT_OF_SCALE, Kind.NOT_A_MINIMUM) else 1)


def _in_other_units(tried: Sequence[_Tried]) -> _Setting | None:
    """The units may be to blame. Try those that have not been: the user's, or ours."""
    in_own_units = [
        setting.own_units or statement.restatement.model is statement.structure.model
        for setting, statement, _ in tried
    ]
    if not any(in_own_units):
        return _Setting(own_units=True, far_limits=True)
    return _Setting(nudge=1) if all(in_own_units) else None


def _typical(solution: Solution) -> dict[int, tuple[VarData, float, float]]:
    """Return each of the user's variables with a typical value, and with its mean magnitude."""
    found = {
        id(v): (v, value, abs(value)) for v, value in solution.values.items() if value is not None
    }
    for plan in solution.stages:
        weights = abs(plan.quadrature.weights) / abs(plan.quadrature.weights).sum()
        for variable in plan.template.stated.free:
            values = solution.variables[variable]
            middle = float(np.quantile(values, 0.5, method="lower"))
            found[id(variable.origin)] = variable.origin, middle, float(weights @ abs(values))
    return found


def _seen(last: Attempt, point: Solution, statement: Statement) -> Seen:
    """Return what `point` shows of the model's sizes, and its values as the next start."""
    scales = statement.scales
    typical = _typical(point)
    broken = last.verdict.fault is not None and last.verdict.fault.kind == Kind.BROKEN
    sizes = {
        key: size
        for key, (v, _, size) in typical.items()
        if size > NOISE ** (1 + broken) * scales.of(v)
    }
    terms: Mapping[int, float] = last.verdict.terms if last.better is None else {}
    for owner in (each for part in statement.parts for each in part.owners):
        if terms.get(id(owner), 0) > 0:
            sizes[id(owner)] = max(terms[id(owner)], _LONGEST_RESCALING * scales.of(owner))
    values = {key: value for key, (_, value, _) in typical.items() if np.isfinite(value)}
    return Seen(values, {key: size for key, size in sizes.items() if np.isfinite(size)})


def _stays_at_zero(before: Attempt, after: Attempt, scales: Scales) -> bool:
    """Whether a solve in far finer units of the objective found nothing more to gain."""
    fault = before.verdict.fault
    if fault is None or fault.kind != Kind.OUT_OF_SCALE or not before.solution.solved:
        return False
    if after.verdict.optimal or not after.verdict.feasible:
        return False
    old = _typical(before.solution)
    new = _typical(after.solution)
    return all(
        abs(value - new[key][1]) <= _STILL * max(scales.of(variable), size)
        for key, (variable, value, size) in old.items()
    )
