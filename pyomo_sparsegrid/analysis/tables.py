"""Scenario results as a table."""

from contextlib import nullcontext, suppress
from types import ModuleType
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_sparsegrid.analysis.docstrings import with_newsvendor
from pyomo_sparsegrid.analysis.study import statistics_of
from pyomo_sparsegrid.components.statistic import StatisticData, scenario_set
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.extras import optional
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.structure.scenarios import ScenarioSet


@with_newsvendor
def scenario_table(subject: BlockData | StatisticData, **columns: Any) -> Any:
    """Return a table with one row per scenario or, with several stages, per node of the tree.

    It holds the weight, the parameters, the block's variables and each statistic's integrand.
    Weights may be negative: a weighted sum of a column is sound, and its histogram is not. A tree's
    table starts with `stage`, `parent` (the row before) and `probability`.

    Parameters
    ----------
    subject : ConcreteModel or statistic
        A solved model or, to pick a block, one of its statistics.
    **columns : expression
        Further columns, in the template's components.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    {newsvendor}
    >>> sg.scenario_table(m)["day.rush"].tolist()
    [0.0, 0.0, 60.0]
    """
    pandas = optional("pandas", "plot")
    scenarios = scenario_set(statistics_of(subject)[0])
    if not scenarios.later and scenarios.outer is None:
        table = [("weight", scenarios.quadrature.weights), *_own_columns(scenarios)]
        table += [(name, scenarios.values_of(expr)) for name, expr in columns.items()]
        return _frame(pandas, table).rename_axis("scenario")
    frames: list[Any] = []
    firsts = {id(scenarios.outer): -1}
    depths = {id(scenarios.outer): scenarios.depth + 1}
    for stage in scenarios.stages():
        firsts[id(stage)] = sum(map(len, frames))
        depths[id(stage)] = depths[id(stage.outer)] + 1
        parents = firsts[id(stage.outer)] + np.arange(len(stage)) // len(stage.rule) * (
            stage is not scenarios
        )
        table = [
            ("stage", np.full(len(stage), depths[id(stage)])),
            ("parent", parents),
            ("probability", stage.quadrature.weights),
        ]
        table += _own_columns(stage)
        for name, expr in columns.items():
            # It may be a later stage's.
            with suppress(SparseGridError) if stage.later else nullcontext():
                table.append((name, stage.values_of(expr)))
        frames.append(_frame(pandas, table))
    return pandas.concat(frames, ignore_index=True).rename_axis("node")


def _own_columns(scenarios: ScenarioSet) -> list[tuple[str, Array]]:
    layout = scenarios.layout
    table = list(
        zip((each.name for each in layout.parameters), scenarios.observed.nodes.T, strict=True)
    )
    table += [
        (variable.name, scenarios.variable_values(variable)) for variable in scenarios.variables
    ]
    return table + [
        (each.name, each.scenario_values()) for c in layout.components for each in c.values()
    ]


def _frame(pandas: ModuleType, table: list[tuple[str, Any]]) -> Any:
    frame = pandas.DataFrame({i: values for i, (_, values) in enumerate(table)})
    frame.columns = [name for name, _ in table]  # As a list, since two may be the same.
    return frame
