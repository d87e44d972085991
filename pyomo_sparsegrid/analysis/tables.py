"""Scenario results as a table."""

from typing import Any

from pyomo_sparsegrid.analysis.extras import optional
from pyomo_sparsegrid.analysis.solved import statistics_of
from pyomo_sparsegrid.modeling.components import scenario_set


def scenario_table(subject: Any, **columns: Any) -> Any:
    """Return a pandas DataFrame with one row per scenario of a solved model, or of a statistic.

    It holds the weight, the parameters, the block's variables, each statistic's integrand, and
    any further `columns`, given as template expressions. Weights may be negative: a weighted sum
    of a column is sound, and its histogram is not.
    """
    pandas = optional("pandas", "plot")
    components = statistics_of(subject)
    scenarios = scenario_set(components[0])
    quadrature = scenarios.quadrature
    table = [("weight", quadrature.weights)]
    table += zip((each.name for each in scenarios.parameters), quadrature.nodes.T, strict=True)
    table += [(variable.name, scenarios.values_of(variable)) for variable in scenarios.variables]
    table += [(each.name, each.scenario_values()) for c in components for each in c.values()]
    table += [(name, scenarios.values_of(expr)) for name, expr in columns.items()]
    frame = pandas.DataFrame({i: values for i, (_, values) in enumerate(table)})
    frame.columns = [name for name, _ in table]  # As a list, since two may be the same.
    return frame.rename_axis("scenario")
