"""Plots. Each draws on `ax`, or on new Matplotlib axes, and returns the axes."""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.opt import SolverResults

from pyomo_sparsegrid.analysis.docstrings import with_newsvendor
from pyomo_sparsegrid.analysis.policies import over_the_periods, policy_of
from pyomo_sparsegrid.analysis.study import statistics_of
from pyomo_sparsegrid.analysis.validation import outcome_of, sample_outcome
from pyomo_sparsegrid.components.lookup import find
from pyomo_sparsegrid.components.statistic import scenario_set
from pyomo_sparsegrid.errors import NegativeWeightError, SparseGridError
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.extras import optional
from pyomo_sparsegrid.quadrature.arrays import Array, weighted_quantile
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of
from pyomo_sparsegrid.structure.scenarios import ScenarioSet

_BLUE = "#0072b2"
_ORANGE = "#d55e00"
_FAN_PATHS = 400  # Enough for steady bands at 5% and 95%.
_SHOWN_PATHS = 20  # More lines would hide the bands.
_MOST_BRANCHES = 300  # Only the likeliest are drawn, or a tree would be a solid block.
_NOISE = 1e-9  # Values that differ by less, relatively, are drawn as equal.
_ROUNDING = 1e-13  # A distance between two objectives that is only rounding, relatively.
_FLAT = 1e-7  # A fan that spreads less, relatively, shows only the solver's tolerance.


def _axes(ax: Any, x: str, y: str, title: str) -> Any:
    if ax is None:
        ax = optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    for write, text in ((ax.set_xlabel, x), (ax.set_ylabel, y), (ax.set_title, title)):
        write(text, parse_math=False)  # A dollar sign in a name is not mathematics.
    return ax


def _finish(ax: Any, columns: int) -> Any:
    """Put the legend between the title and the data, and label ticks by their whole values."""
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=columns,
        frameon=False,
        borderaxespad=0.1,
        columnspacing=1.2,
    )
    ax.set_title(ax.get_title(), pad=26, parse_math=False)
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "linear":
            axis.set_major_formatter(
                lambda x, _, own=axis: _plain(x, np.ptp(own.get_view_interval()))
            )
    return ax


def _plain(value: float, span: float) -> str:
    """Write a number to the digits that show in a range of this size."""
    return f"{round(value, 3 - math.floor(math.log10(span or 1))) + 0.0:,.12g}"


def _denoised(values: Array, size: float = 0.0) -> Array:
    """Make values equal that differ by rounding alone. An axis would magnify that."""
    noise = max(_NOISE * abs(values).max(), size)
    if np.ptp(values) > noise:
        return values
    middle = float(np.median(values))
    return np.full(len(values), 0.0 if abs(middle) <= noise else float(f"{middle:.9g}"))


@with_newsvendor
def plot_grid(subject: Any, x: Any = 0, y: Any = 1, *, ax: Any = None) -> Any:
    """Plot the scenarios in two parameters, or one parameter against the weight.

    Nodes that coincide there are merged, and a marker's area follows its weight.

    Parameters
    ----------
    subject : ConcreteModel, statistic or Quadrature
    x, y : int, parameter or str
        Columns, or random parameters, or their names.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    {newsvendor}
    >>> sg.plot_grid(m).get_xlabel()
    'day.demand'
    """
    if isinstance(subject, Quadrature):
        quadrature = subject
        names = [f"parameter {i}" for i in range(subject.dimension)]
    else:
        scenarios = scenario_set(statistics_of(subject)[0])
        layout = scenarios.layout
        quadrature = scenarios.observed
        names = [each.name for each in layout.parameters]
        position = {id(each): i for i, each in enumerate(layout.parameters)}
        x, y = (
            c if isinstance(c, int) else position.get(id(find(layout.block, c))) for c in (x, y)
        )
    columns = [x, y][: quadrature.dimension]
    if any(column not in range(len(names)) for column in columns):
        raise SparseGridError(f"x and y must be random parameters, or columns below {len(names)}.")
    store = store_of(quadrature)
    rows, weights = store.merge(quadrature.weights, columns)
    table = store.dense(rows, columns)
    points = np.column_stack(
        [*(_denoised(each, 1e-14 * abs(table).max()) for each in table.T), _denoised(weights)]
    )
    labels = [*(names[column] for column in columns), "weight"]
    ax = _axes(ax, labels[0], labels[1], f"{len(quadrature):,} scenarios ({quadrature.method})")
    areas = 6 + min(300, 6000 / len(weights)) * abs(weights) / abs(weights).max()
    for shown, label, colour, marker in (
        (weights >= 0, "positive weight", _BLUE, "o"),
        (weights < 0, "negative weight", _ORANGE, "D"),
    ):
        if shown.any():
            ax.scatter(
                *points[shown, :2].T,
                s=areas[shown],
                c=colour,
                marker=marker,
                label=label,
                alpha=0.8,
            )
    ax.margins(0.08)
    if len(columns) == 1:
        ax.axhline(0, color="black", linewidth=0.5)
    for handle in _finish(ax, 2).get_legend().legend_handles:
        handle.set_sizes([30])
    return ax


@with_newsvendor
def plot_convergence(results: SolverResults, *, ax: Any = None) -> Any:
    """Plot each round's estimated error against its scenarios.

    Parameters
    ----------
    results : SolverResults
        From a direct solve to a tolerance.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    {newsvendor}
    >>> sg.plot_convergence(results).get_xlabel()
    'scenarios'
    """
    history = getattr(results, "history", None)
    if not history:
        raise SparseGridError(
            "These results have no history. Solve with SolverFactory('sparsegrid') and a tol."
        )
    ax = _axes(ax, "scenarios", "error in the objective", "Convergence")
    sizes = np.array([each.scenarios for each in history])
    ax.loglog(
        sizes, [each.error_estimate for each in history], "o-", color=_BLUE, label="estimated"
    )
    distances = np.array([abs(each.objective - history[-1].objective) for each in history])
    shown = distances > _ROUNDING * abs(history[-1].objective)
    if shown.any():
        ax.loglog(
            sizes[shown], distances[shown], "s--", color=_ORANGE, label="distance to the last round"
        )
    ax.grid(alpha=0.3)
    ticks = np.unique(sizes)[:: 1 + len(np.unique(sizes)) // 8]
    ax.set_xticks(ticks, [f"{each:,}" for each in ticks])
    ax.set_xticks([], minor=True)
    return _finish(ax, 2)


@with_newsvendor
def plot_outcome(
    subject: Any,
    expr: Expression = None,
    size: int = 4096,
    *,
    seed: int = 0,
    solver: Any = None,
    ax: Any = None,
    data: Any = None,
    workers: int = 1,
    executor: Executor | None = None,
) -> Any:
    """Plot a histogram of `sample_outcome`, with its mean and its 5% and 95% quantiles.

    Parameters
    ----------
    subject, expr, size, seed, solver, data, workers, executor
        As for `sample_outcome`.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    {newsvendor}
    >>> sg.plot_outcome(m, size=256).get_title()
    '256 fresh scenarios'
    """
    values = sample_outcome(
        subject, expr, size, seed=seed, solver=solver, data=data, workers=workers, executor=executor
    )
    statistic, shown = outcome_of(subject, expr)
    feasible = values[np.isfinite(values)]
    if not len(feasible):
        raise SparseGridError(
            f"No fresh scenario of '{statistic.name}' is feasible. See validate()."
        )
    feasible = _denoised(feasible, _NOISE * (abs(feasible).max() < _NOISE))
    title = f"{len(values):,} {'fresh scenarios' if data is None else 'observations'}"
    title += f", {len(values) - len(feasible):,} infeasible" * (len(feasible) < len(values))
    ax = _axes(
        ax, f"outcome of {statistic.name}" if expr is None else f"{shown!s:.70}", "density", title
    )
    bins = int(np.clip(math.sqrt(len(feasible)), 9, 51)) | 1
    reach = 0 if np.ptp(feasible) else 0.05 * abs(feasible[0]) or 0.5
    ax.hist(
        feasible,
        bins,
        range=(feasible.min() - reach, feasible.max() + reach),
        density=True,
        color=_BLUE,
        alpha=0.7,
    )
    mean = feasible.mean()
    (low, high) = np.quantile(feasible, [0.05, 0.95])
    span = np.ptp(feasible) + reach
    ax.axvline(mean, color="black", label=f"mean {_plain(mean, span)}")
    ax.axvline(low, color=_ORANGE, linestyle="--", label=f"5%: {_plain(low, span)}")
    ax.axvline(high, color=_ORANGE, linestyle=":", label=f"95%: {_plain(high, span)}")
    ax.locator_params(axis="x", nbins=6)
    return _finish(ax, 3)


@with_newsvendor
def plot_fan(model: BlockData, variable: Any, *, ax: Any = None) -> Any:
    """Plot a variable over the stages: the tree's branches, its mean, and bands of probability.

    Parameters
    ----------
    model : ConcreteModel or Policy
        A solved model, or a policy, whose simulation has a column called `variable`.
    variable : str or list
        A name that the stages' blocks share, such as ``"volume"``. Or one expression for each
        random stage, after one for the first stage if there is one more.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    {newsvendor}
    >>> sg.plot_fan(m, "rush").get_ylabel()
    'rush'
    """
    if (policy := policy_of(model)) is not None:
        return _fan_of_paths(*over_the_periods(policy, variable, _FAN_PATHS), variable, ax)
    stages = list(scenario_set(statistics_of(model)[0]).stages())
    items = _by_stage(stages, variable)
    shown = [each for each in items if each is not None]
    columns = {1: (np.array([pyo.value(items[0])]), np.ones(1))} if items[0] is not None else {}
    for number, (stage, item) in enumerate(zip(stages, items[1:], strict=True), 2):
        if item is not None:
            columns[number] = stage.values_of(item), stage.quadrature.weights
    if any(weights.min() < 0 for _, weights in columns.values()):
        raise NegativeWeightError(
            'A fan needs probabilities. Solve with method="positive" or method="sobol".'
        )
    ax = _axes(
        ax,
        "stage",
        variable if isinstance(variable, str) else f"{shown[0]!s:.70}",
        f"{len(stages[-1]):,} paths",
    )
    _draw_fan(ax, columns)
    return _finish(ax, 3)


def _by_stage(stages: Sequence[ScenarioSet], variable: Any) -> list[Expression | None]:
    """Return what `variable` means in the first stage, and in each of `stages`."""
    if isinstance(variable, str):
        items = [
            each.find_component(variable)
            for each in (stages[0].layout.block.parent_block(), *(s.layout.block for s in stages))
        ]
    else:
        items = (
            [None] * (len(variable) == len(stages)) + list(variable)
            if isinstance(variable, list | tuple)
            else []
        )
    shown = [each for each in items if each is not None]
    if (
        len(items) != len(stages) + 1
        or not shown
        or any(len(each.later) > 1 for each in stages)
        or any(getattr(each, "is_indexed", bool)() for each in shown)
    ):
        raise SparseGridError(
            f"plot_fan needs one block in each stage, and one value in each. Give a name that the "
            f"blocks have, with its index if any, or a list of {len(stages)} expressions."
        )
    return items


def _draw_fan(ax: Any, columns: Mapping[int, tuple[Array, Array]]) -> None:
    """`columns` has the values and their probabilities, by the number of the stage."""
    for (a, (before, _)), (b, (after, weights)) in itertools.pairwise(columns.items()):
        own = np.argsort(-weights, kind="stable")[:_MOST_BRANCHES]
        ax.plot(
            [a, b],
            [before[own * len(before) // len(after)], after[own]],
            color="grey",
            linewidth=0.5,
            alpha=min(0.6, 3 / len(own) ** 0.5),
        )
    for share, alpha in ((0.9, 0.15), (0.5, 0.3)):
        ends = [
            [weighted_quantile(*each, 0.5 + side * share / 2) for each in columns.values()]
            for side in (-1, 1)
        ]
        ax.fill_between(
            list(columns),
            *ends,
            color=_BLUE,
            alpha=alpha,
            linewidth=0,
            label=f"central {share:.0%}",
        )
    ax.plot(
        list(columns),
        [weights @ values for values, weights in columns.values()],
        "o-",
        color=_ORANGE,
        label="mean",
    )
    ax.set_xticks(list(columns))
    everything = np.concatenate([values for values, _ in columns.values()])
    if np.ptp(everything) <= _FLAT * max(abs(everything).max(), 1e-2):
        ax.set_ylim(everything[0] + np.array([-1, 1]) * max(0.05 * abs(everything[0]), 0.05))


def _fan_of_paths(periods: Sequence[Hashable], table: Array, name: str, ax: Any) -> Any:
    ax = _axes(ax, "period", name, f"{len(table):,} paths")
    known = ~np.isnan(table).all(axis=0)
    places = np.array([p if isinstance(p, Real) else str(p) for p in periods])[known]
    table = table[:, known]
    ax.plot(places, table[:_SHOWN_PATHS].T, color="grey", linewidth=0.5, alpha=0.4)
    for share, alpha in ((0.9, 0.15), (0.5, 0.3)):
        ends = np.nanquantile(table, [0.5 - share / 2, 0.5 + share / 2], axis=0)
        label = f"central {share:.0%}"
        ax.fill_between(places, *ends, color=_BLUE, alpha=alpha, linewidth=0, label=label)
    ax.plot(places, np.nanmean(table, axis=0), color=_ORANGE, label="mean")
    ax.legend()
    return ax
