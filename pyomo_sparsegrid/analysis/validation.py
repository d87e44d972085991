"""Test a solution on fresh samples."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from scipy import stats

from pyomo_sparsegrid.analysis.docstrings import with_newsvendor
from pyomo_sparsegrid.analysis.held_out import observations, standard_values
from pyomo_sparsegrid.analysis.paths import Paths
from pyomo_sparsegrid.analysis.policies import path_costs, policy_of
from pyomo_sparsegrid.analysis.study import Study, statistics_of
from pyomo_sparsegrid.components.lookup import find, inside
from pyomo_sparsegrid.components.statistic import StatisticData
from pyomo_sparsegrid.errors import SparseGridError, listed
from pyomo_sparsegrid.expressions.linear_forms import Compactor
from pyomo_sparsegrid.expressions.monotonicity import read_over
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.reader import leaves
from pyomo_sparsegrid.expressions.statements import Values, bound_rows
from pyomo_sparsegrid.policy.policy import Policy
from pyomo_sparsegrid.quadrature.arrays import Array, counting_number, read_only
from pyomo_sparsegrid.quadrature.distributions.joint import Joint
from pyomo_sparsegrid.quadrature.nodes import require_count, require_room
from pyomo_sparsegrid.quadrature.result import Quadrature, equally_likely
from pyomo_sparsegrid.quadrature.samplers.sampling import sampled
from pyomo_sparsegrid.refinement.fresh_scenarios import FreshScenarios
from pyomo_sparsegrid.structure.readout import ACTIVE
from pyomo_sparsegrid.structure.scope import describe_scenario, undefined_error
from pyomo_sparsegrid.structure.structure import Structure

_REPLICATES = 16  # Independent samples, whose spread gives the interval.
_GROUPS = 200  # Of a user's observations, for the same purpose.


@dataclass(frozen=True)
class Validation:
    """A solution's performance on `size` fresh scenarios per block.

    `objective` lies in `interval` with probability `confidence`. It and `statistics` are over the
    feasible scenarios. `violations` has the share of scenarios that break each constraint or
    bound, and `infeasible` the share, by block, with no recourse or no state. With `mean_cost`,
    `objective` is the mean cost of the paths and not what was optimised, since the statistics named
    in `taken_as_means` cannot be read off a path. `solved_objective` is NaN for a plan that the
    last solve did not give.
    """

    objective: float
    interval: tuple[float, float]
    confidence: float
    solved_objective: float
    size: int
    statistics: Mapping[str, float]
    violations: Mapping[str, float]
    infeasible: Mapping[str, float]
    mean_cost: bool = False
    taken_as_means: tuple[str, ...] = ()

    def __str__(self) -> str:
        partial = ", feasible ones only" if any(self.infeasible.values()) else ""
        partial += ", as a mean cost without the risk measures" * self.mean_cost
        lines = [f"objective as solved: {self.solved_objective:.8g}"] * math.isfinite(
            self.solved_objective
        )
        lines += [
            f"on {self.size:,} fresh scenarios{partial}: {self.objective:.8g}",
            "{:g}% interval: [{:.8g}, {:.8g}]".format(100 * self.confidence, *self.interval),
        ]
        if self.taken_as_means:
            names = listed([f"'{name}'" for name in self.taken_as_means])
            lines.append(f"this is not what was optimised: a mean stands in for {names}")
        lines += [f"{name} is infeasible in {p:.2%}" for name, p in self.infeasible.items() if p]
        broken = sorted((pair for pair in self.violations.items() if pair[1]), key=lambda p: -p[1])
        lines += [f"{name} is violated in {share:.2%}" for name, share in broken[:20]]
        lines += [f"and {len(broken) - 20} more"] * (len(broken) > 20)
        return "\n".join(lines if broken else [*lines, "no constraint is violated"])


@with_newsvendor
def validate(
    model: BlockData,
    size: int = 4096,
    *,
    confidence: float = 0.95,
    seed: int = 0,
    solver: Any = None,
    data: Any = None,
    workers: int = 1,
    executor: Executor | None = None,
) -> Validation:
    """Fix the first stage, and solve scenarios that the solver never saw.

    With several stages, each path solves the remaining tree again at every step. The model is not
    changed.

    Parameters
    ----------
    model : ConcreteModel or Policy
        A solved model, or one whose first-stage variables you have fixed or loaded. A policy is
        run on whole paths, in this process.
    size : int
        The number of scenarios: 16 scrambled Sobol samples, whose spread gives the interval.
    confidence : float
        The interval's probability.
    seed : int
        Another gives other scenarios.
    solver : str or solver, optional
        Solves the scenarios where the embedded solvers cannot.
    data : DataFrame, dict or array, optional
        Held-out observations, which take the samples' place. Columns go by name, and others are
        ignored. The interval is then the jackknife's.
    workers, executor
        As for the direct solver.

    Returns
    -------
    Validation
        It prints as a report, and has `objective`, `interval`, `statistics`, `violations` and
        `infeasible`.

    Examples
    --------
    {newsvendor}
    >>> sg.validate(m, data={"demand": [80, 140]}).objective
    140.0
    """
    each = -(-counting_number(size, "size", least=2 * _REPLICATES) // _REPLICATES)
    if not 0 < confidence < 1:
        raise SparseGridError(f"confidence is {confidence}. Give a number in (0, 1), like 0.95.")
    if (policy := policy_of(model)) is not None:
        return _of_a_policy(policy, path_costs(policy, size, seed, data), confidence)
    options = {"seed": seed, "solver": solver, "workers": workers, "executor": executor}
    with Study(model, True, data, **options) as study:
        tables = _tables(study, data, [(each, i) for i in range(_REPLICATES)])
        trial = (_along_paths if study.structure.is_tree else _by_blocks)(
            study, tables, data is not None
        )
        return _validation(study, trial, confidence, independent=data is None)


def _of_a_policy(policy: Policy, costs: Array, confidence: float) -> Validation:
    trained = policy._trained
    horizon = trained.chain.horizon
    kept = costs[~np.isnan(costs)]
    mean = float(kept.mean()) if len(kept) else math.nan
    half = math.inf
    if len(kept) > 1:
        half = float(stats.t.ppf((1 + confidence) / 2, len(kept) - 1) * stats.sem(kept))
    averse = not horizon.measure.is_linear
    return Validation(
        mean,
        (mean - half, mean + half),
        confidence,
        horizon.sense * trained.chain.stages[0].cost_unit * trained.value
        if math.isfinite(trained.bound)
        else math.nan,
        len(costs),
        statistics={},
        violations={},
        infeasible={"scenario": 1 - len(kept) / len(costs)},
        mean_cost=averse,
        taken_as_means=("value",) * averse,
    )


def _tables(study: Study, data: Any, samples: Sequence[tuple[int, ...]]) -> list[Array]:
    """Return each stage's outcomes. Each of `samples` is a size, and then its stream."""
    if data is not None:
        return observations(data, study.structure.stages)
    planners = [each for p in study.problem.planners for each in p.stages()]
    size = sum(s[0] for s in samples)
    for planner in planners:
        require_count(size, planner.limit, "The validation")
        require_room(
            size, len(planner.original.parameters) + len(planner.original.free), "Lower the size."
        )
    if not study.structure.is_tree:
        return [
            np.vstack([p.sample(n, (1, *stream)).nodes for n, *stream in samples]) for p in planners
        ]
    joint = Joint([factor for planner in planners for factor in planner.joint.factors])
    table = np.vstack(
        [sampled(joint, n, *planners[0].sampler((1, *stream))).nodes for n, *stream in samples]
    )
    return np.hsplit(table, np.cumsum([planner.joint.width for planner in planners])[:-1])


@dataclass(frozen=True)
class _Trial:
    """`integrands` has each second-stage statistic's by scenario, and NaN in an infeasible one."""

    integrands: list[Array]
    violations: dict[str, float]
    infeasible: dict[str, float]


def _respond(
    fresh: FreshScenarios, table: Array, observed: bool
) -> tuple[Values, Array, Quadrature]:
    nodes = equally_likely(
        standard_values(fresh.template, table[:, :0], table, {}) if observed else table
    )
    return *fresh.solve(nodes), nodes


def _by_blocks(study: Study, tables: Sequence[Array], observed: bool) -> _Trial:
    trial = _Trial([], {}, {})
    for number, (template, table) in enumerate(zip(study.structure.templates, tables, strict=True)):
        fresh = study.fresh(number)
        response, feasible, nodes = _respond(fresh, table, observed)
        trial.infeasible[template.block.name] = float(1 - feasible.mean())
        rows = [*fresh.own.rows, *bound_rows(fresh.own.free, "bounds of ")]
        for row, broken in fresh.violations(rows, response, nodes).items():
            trial.violations[row.name] = float(broken.mean()) + trial.violations.get(row.name, 0)
        roots = [template.loss(each) for each in template.statistics]
        values = fresh.read(roots, response, nodes)
        for column, k in np.argwhere((~np.isfinite(values) & feasible[:, None]).T)[:1].tolist():
            scenario = describe_scenario(template.scope, nodes, k, roots[column].reads)
            raise undefined_error(template.statistics[column].name, f"fresh {scenario}")
        trial.integrands.extend(np.where(feasible[:, None], values, np.nan).T)
    return trial


def _along_paths(study: Study, tables: Sequence[Array], observed: bool) -> _Trial:
    paths = Paths(study, tables, observed)
    values = (paths.read(paths.stages[0], each.integrand) for each in study.statistics)
    return _Trial([np.where(paths.feasible, each, np.nan) for each in values], {}, paths.infeasible)


def _validation(study: Study, trial: _Trial, confidence: float, independent: bool) -> Validation:
    """Samples that are `independent` are each used alone. Data is left out, a group at a time."""
    size = len(trial.integrands[0])
    count = _REPLICATES if independent else min(size, _GROUPS)
    owners = np.arange(size) * count // size
    groups = [owners >= 0, *((owners == i) == independent for i in range(count))]
    left_out = _not_along_paths(study.structure)
    mean_cost = bool(left_out)

    pairs = list(zip(study.statistics, trial.integrands, strict=True))
    columns = np.array(
        [[_summary(None if mean_cost else s, v[group]) for s, v in pairs] for group in groups]
    )
    unit = study.copy.objective
    objective, *others = (unit.original(study.objective_at(column)) for column in columns)

    half = math.inf
    if count > 1:
        spread = np.std(others, ddof=1) / math.sqrt(count) * (1 if independent else count - 1)
        half = float(stats.t.ppf((1 + confidence) / 2, count - 1) * spread)
    triples = zip(study.statistics, study.copy.units, columns[0].tolist(), strict=True)
    statistics = {statistic.name: own.original(value) for statistic, own, value in triples}
    return Validation(
        objective,
        (objective - half, objective + half),
        confidence,
        unit.original(study.objective) if study.copy.solved else math.nan,
        size,
        MappingProxyType(statistics),
        MappingProxyType(trial.violations | _broken_by_the_plan(study)),
        MappingProxyType(trial.infeasible),
        mean_cost,
        left_out,
    )


def _not_along_paths(structure: Structure) -> tuple[str, ...]:
    """Name the statistics of a tree whose value is not the mean of their integrand over the paths.

    A path shows one outcome of a later statistic, and not its value. Only a mean of a linear
    function of it comes out the same.
    """
    names = []
    for template in structure.stages if structure.is_tree else ():
        later = [each for stage in template.later for each in stage.statistics]
        for statistic in (each for each in template.statistics if structure.uses(each)):
            integrand = read_over(later, statistic.integrand)
            is_mean = statistic.measure.is_linear
            if (
                not is_mean and (integrand.reads or template.scope.outer is not None)
            ) or Compactor().coefficients(integrand) is None:
                names.append(statistic.name)
    return tuple(names)


def _broken_by_the_plan(study: Study) -> dict[str, float]:
    """A plan from elsewhere may break the first stage's own constraints."""
    broken = {}
    for each in () if study.copy.solved else study.structure.constraints:
        if not any(isinstance(item, Statistic) for item in leaves(each.expr)):
            body = pyo.value(each.body)
            if min(each.lslack(), each.uslack()) < -ACTIVE * max(1, abs(body)):
                broken[each.name] = 1.0
    return broken


def _summary(statistic: StatisticData | None, values: Array) -> float:
    values = values[~np.isnan(values)]
    if not len(values) or statistic is None:
        return float(values.mean()) if len(values) else np.nan
    return float(statistic.value_on(values, np.full(len(values), 1 / len(values))))


def outcome_of(subject: BlockData | StatisticData, expr: Expression) -> tuple[Any, Any]:
    """Return a statistic over the block meant, and the expression: by default its integrand."""
    components = statistics_of(subject)
    members = (
        [subject] if isinstance(subject, Statistic) else [s for c in components for s in c.values()]
    )
    if isinstance(expr, str):
        expr = find(components[0].block, expr)
    return members[0], members[0].integrand if expr is None else expr


@with_newsvendor
def sample_outcome(
    subject: BlockData | StatisticData,
    expr: Expression = None,
    size: int = 4096,
    *,
    seed: int = 0,
    solver: Any = None,
    data: Any = None,
    workers: int = 1,
    executor: Executor | None = None,
) -> Array:
    """Return equally likely values of an expression, for histograms and quantiles.

    A grid's own values will not do for those, as its weights are signed.

    Parameters
    ----------
    subject : ConcreteModel or statistic
        A solved model or, to pick a block, one of its statistics.
    expr : expression or str, optional
        In the template's components. The default is the statistic's integrand.
    size, seed, solver, data, workers, executor
        As for `validate`.

    Returns
    -------
    ndarray
        One value per scenario, and NaN in an infeasible one.

    Examples
    --------
    {newsvendor}
    >>> sg.sample_outcome(m, "rush", data={"demand": [80, 140]})
    array([ 0., 40.])
    """
    statistic, expr = outcome_of(subject, expr)
    options = {"seed": seed, "solver": solver, "workers": workers, "executor": executor}
    with Study(statistic.model(), True, data, **options) as study:
        block, expr = map(study.copy.translate, (statistic.parent_component().block, expr))

        number = [each.block is block for each in study.structure.stages].index(True)
        samples = [(counting_number(size, "size"),)]
        if study.structure.is_tree:
            paths = Paths(study, _tables(study, data, samples), data is not None)
            owners = (
                i
                for i, t in enumerate(paths.stages)
                if any(
                    inside(each, t.block) and not isinstance(each, Statistic)
                    for each in leaves(expr)
                )
            )
            values = paths.read(paths.stages[max([number, *owners])], expr)
            feasible = paths.feasible
        else:
            fresh = study.fresh(number)
            table = (
                fresh.sample(*samples[0]).nodes
                if data is None
                else observations(data, [fresh.template])[0]
            )
            response, feasible, nodes = _respond(fresh, table, data is not None)
            (values,) = fresh.read([fresh.template.scope.read(expr)], response, nodes).T
    return read_only(np.where(feasible, values, np.nan))
