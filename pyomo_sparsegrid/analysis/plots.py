"""Plots. Each draws on `ax`, or on new Matplotlib axes, and returns the axes."""

from typing import Any

import numpy as np

from pyomo_sparsegrid.analysis.extras import optional
from pyomo_sparsegrid.analysis.solved import statistics_of
from pyomo_sparsegrid.analysis.validation import outcome_of, sample_outcome
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.modeling.components import scenario_set
from pyomo_sparsegrid.modeling.scope import find
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of

_BLUE, _ORANGE = "#0072b2", "#d55e00"


def _axes(ax: Any, x: str, y: str, title: str) -> Any:
    if ax is None:
        ax = optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    for write, text in ((ax.set_xlabel, x), (ax.set_ylabel, y), (ax.set_title, title)):
        write(text, parse_math=False)  # A dollar sign in a name is not mathematics.
    return ax


def plot_grid(subject: Any, x: Any = 0, y: Any = 1, *, ax: Any = None) -> Any:
    """Plot the scenarios of a model, a statistic or a `Quadrature` in two parameters.

    `x` and `y` are columns, or parameters, or their names. Nodes that coincide there are merged,
    and a marker's area follows its weight. One parameter alone is plotted against the weight.
    """
    if isinstance(subject, Quadrature):
        quadrature, names = subject, [f"parameter {i}" for i in range(subject.dimension)]
    else:
        scenarios = scenario_set(statistics_of(subject)[0])
        quadrature, names = scenarios.quadrature, [each.name for each in scenarios.parameters]
        position = {id(each): i for i, each in enumerate(scenarios.parameters)}
        x, y = (
            c if isinstance(c, int) else position.get(id(find(scenarios.block, c))) for c in (x, y)
        )
    columns = [x, y][: quadrature.dimension]
    if any(column not in range(len(names)) for column in columns):
        raise SparseGridError(f"x and y must be random parameters, or columns below {len(names)}.")
    store = store_of(quadrature)
    rows, weights = store.merge(quadrature.weights, columns)
    points = np.column_stack([store.dense(rows, columns), weights])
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
    ax.margins(y=0.15)  # Room for the legend.
    for handle in ax.legend(loc="upper center", ncols=2).legend_handles:
        handle.set_sizes([30])
    return ax


def plot_convergence(results: Any, *, ax: Any = None) -> Any:
    """Plot each round's estimated error against its scenarios, from a solve to a tolerance."""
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
    if distances.any():
        shown = distances > 0
        ax.loglog(
            sizes[shown], distances[shown], "s--", color=_ORANGE, label="distance to the last round"
        )
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def plot_outcome(
    subject: Any,
    expr: Any = None,
    size: int = 4096,
    *,
    seed: int = 0,
    solver: Any = None,
    workers: int = 1,
    executor: Any = None,
    ax: Any = None,
) -> Any:
    """Plot a histogram of `sample_outcome`, with its mean and its 5% and 95% quantiles."""
    values = sample_outcome(
        subject, expr, size, seed=seed, solver=solver, workers=workers, executor=executor
    )
    statistic, shown = outcome_of(subject, expr)
    feasible = values[np.isfinite(values)]
    if not len(feasible):
        raise SparseGridError(
            f"No fresh scenario of '{statistic.name}' is feasible. See validate()."
        )
    title = f"{len(values):,} fresh scenarios"
    title += f", {len(values) - len(feasible):,} infeasible" * (len(feasible) < len(values))
    ax = _axes(
        ax, f"outcome of {statistic.name}" if expr is None else f"{shown!s:.70}", "density", title
    )
    ax.hist(feasible, bins=50, density=True, color=_BLUE, alpha=0.7)
    low, high = np.quantile(feasible, [0.05, 0.95])
    ax.axvline(feasible.mean(), color="black", label=f"mean {feasible.mean():.5g}")
    ax.axvline(low, color=_ORANGE, linestyle="--", label=f"5%: {low:.5g}")
    ax.axvline(high, color=_ORANGE, linestyle=":", label=f"95%: {high:.5g}")
    ax.locator_params(axis="x", nbins=6)
    ax.legend()
    return ax
