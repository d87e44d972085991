"""Test a solution on fresh samples."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import stats

from pyomo_sparsegrid.analysis.outcomes import Outcomes
from pyomo_sparsegrid.analysis.solved import Solved, statistics_of
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.modeling.placeholder import Statistic
from pyomo_sparsegrid.modeling.scope import find
from pyomo_sparsegrid.quadrature.arrays import Array, counting_number, read_only
from pyomo_sparsegrid.quadrature.nodes import Table, require_count, require_room
from pyomo_sparsegrid.quadrature.result import stored
from pyomo_sparsegrid.solvers.scenarios.readout import bound_rows

_REPLICATES = 16


@dataclass(frozen=True)
class Validation:
    """A solution's performance on `size` fresh scenarios per block.

    `objective` lies in `interval` with probability `confidence`. It and `statistics` are over the
    feasible scenarios. `violations` has the share of scenarios that break each constraint or
    bound, and `infeasible` the share, by block, with no recourse or no state.
    """

    objective: float
    interval: tuple[float, float]
    confidence: float
    solved_objective: float
    size: int
    statistics: Mapping[str, float]
    violations: Mapping[str, float]
    infeasible: Mapping[str, float]

    def __str__(self) -> str:
        partial = ", feasible ones only" if any(self.infeasible.values()) else ""
        lines = [
            f"objective as solved: {self.solved_objective:.8g}",
            f"on {self.size:,} fresh scenarios{partial}: {self.objective:.8g}",
            "{:g}% interval: [{:.8g}, {:.8g}]".format(100 * self.confidence, *self.interval),
        ]
        lines += [f"{name} is infeasible in {p:.2%}" for name, p in self.infeasible.items() if p]
        broken = sorted((pair for pair in self.violations.items() if pair[1]), key=lambda p: -p[1])
        lines += [f"{name} is violated in {share:.2%}" for name, share in broken[:20]]
        lines += [f"and {len(broken) - 20} more"] * (len(broken) > 20)
        return "\n".join(lines if broken else [*lines, "no constraint is violated"])


def validate(
    model: Any,
    size: int = 4096,
    *,
    confidence: float = 0.95,
    seed: int = 0,
    solver: Any = None,
    workers: int = 1,
    executor: Any = None,
) -> Validation:
    """Fix the first stage, and solve fresh scenarios. The model is not changed.

    The scenarios are 16 independently scrambled Sobol samples, whose spread gives the interval.
    """
    each = -(-counting_number(size, "size", least=2 * _REPLICATES) // _REPLICATES)
    if not 0 < confidence < 1:
        raise SparseGridError(f"confidence is {confidence}. Give a number in (0, 1), like 0.95.")
    with Solved(model, seed=seed, solver=solver, workers=workers, executor=executor) as solved:
        return _validation(solved, each, confidence)


def _validation(solved: Solved, each: int, confidence: float) -> Validation:
    size = each * _REPLICATES
    violations, infeasible, estimates = {}, {}, []
    for number, template in enumerate(solved.outline.templates):
        outcomes = Outcomes(solved, number)
        require_count(size, outcomes.planner.limit, "The validation")
        require_room(size, len(template.parameters) + len(template.free), "Lower the size.")
        table = np.vstack([outcomes.sample(each, i).nodes for i in range(_REPLICATES)])
        nodes = stored(Table(table), np.full(len(table), 1 / len(table)), "sobol")
        response, feasible = outcomes.solve(nodes)
        infeasible[template.block.name] = float(1 - feasible.mean())
        rows = [*outcomes.own.rows, *bound_rows(outcomes.own, "bounds of ")]
        for row, broken in outcomes.violations(rows, response, nodes).items():
            violations[row.name] = float(broken.mean())
        replicate = np.arange(len(table)) // each
        groups = [feasible, *(feasible & (replicate == i) for i in range(_REPLICATES))]
        for statistic in template.statistics:
            (values,) = outcomes.read([template.scope.read(statistic.integrand)], response, nodes).T
            estimates.append([_summary(statistic, values[group]) for group in groups])
    columns = np.array(estimates).T
    objective, *replicates = (solved.objective_at(column) for column in columns)
    quantile = stats.t.ppf((1 + confidence) / 2, _REPLICATES - 1)
    half = float(quantile * np.std(replicates, ddof=1) / np.sqrt(_REPLICATES))
    names = [statistic.name for statistic in solved.statistics]
    return Validation(
        objective,
        (objective - half, objective + half),
        confidence,
        solved.objective,
        each * _REPLICATES,
        MappingProxyType(dict(zip(names, columns[0].tolist(), strict=True))),
        MappingProxyType(violations),
        MappingProxyType(infeasible),
    )


def _summary(statistic: Any, values: Array) -> float:
    if not len(values):
        return np.nan
    return float(
        statistic.parent_component()._reduce(values, np.full(len(values), 1 / len(values)))
    )


def outcome_of(subject: Any, expr: Any) -> tuple[Any, Any]:
    """Return a statistic over the block meant, and the expression: by default its integrand."""
    components = statistics_of(subject)
    members = (
        [subject] if isinstance(subject, Statistic) else [s for c in components for s in c.values()]
    )
    if isinstance(expr, str):
        expr = find(components[0].block, expr)
    return members[0], members[0].integrand if expr is None else expr


def sample_outcome(
    subject: Any,
    expr: Any = None,
    size: int = 4096,
    *,
    seed: int = 0,
    solver: Any = None,
    workers: int = 1,
    executor: Any = None,
) -> Array:
    """Return equally likely values of a template expression, for histograms and quantiles.

    `subject` is a solved model or one of its statistics, whose integrand is the default `expr`.
    An infeasible scenario gives NaN. A grid's own values will not do, as its weights are signed.
    """
    statistic, expr = outcome_of(subject, expr)
    with Solved(
        statistic.model(), seed=seed, solver=solver, workers=workers, executor=executor
    ) as solved:
        block = solved.memo[id(statistic.parent_component().block)]
        outcomes = Outcomes(
            solved, [each.block is block for each in solved.outline.templates].index(True)
        )
        nodes = outcomes.sample(counting_number(size, "size"))
        response, feasible = outcomes.solve(nodes)
        (values,) = outcomes.read(
            [outcomes.template.scope.read(deepcopy(expr, solved.memo))], response, nodes
        ).T
    return read_only(np.where(feasible, values, np.nan))
