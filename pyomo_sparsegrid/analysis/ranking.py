"""Which parameters drive the result."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_sparsegrid.analysis.docstrings import with_newsvendor
from pyomo_sparsegrid.analysis.study import Study
from pyomo_sparsegrid.quadrature.arrays import Array, counting_number
from pyomo_sparsegrid.quadrature.result import equally_likely
from pyomo_sparsegrid.refinement.fresh_scenarios import FreshScenarios


@with_newsvendor
def rank_parameters(
    model: BlockData,
    size: int = 512,
    *,
    seed: int = 0,
    solver: Any = None,
    workers: int = 1,
    executor: Executor | None = None,
) -> dict[str, float]:
    """Return each parameter's share in the variance of the scenario cost, largest first.

    A share is half the mean squared change when that parameter alone is drawn again (Jansen, 1999).
    For independent parameters it is the total Sobol index, so interactions count for each party.

    Parameters
    ----------
    model, size, seed, solver, workers, executor
        As for `validate`.

    Returns
    -------
    dict
        Shares, by the parameters' names.

    Examples
    --------
    {newsvendor}
    >>> list(sg.rank_parameters(m))
    ['day.demand']
    """
    size = counting_number(size, "size", least=2)
    with Study(model, seed=seed, solver=solver, workers=workers, executor=executor) as study:
        study.structure.require_two_stages("rank_parameters")
        effects = {}
        variance = 0.0
        for number, template in enumerate(study.structure.templates):
            fresh = study.fresh(number)
            first, second = (fresh.sample(size, 3, i).nodes for i in range(2))
            second = np.random.default_rng(seed).permutation(second)
            costs = _costs(fresh, first)
            variance += float(np.nanvar(costs))
            for column, parameter in enumerate(template.parameters):
                mixed = first.copy()
                mixed[:, column] = second[:, column]
                effects[parameter.name] = float(np.nanmean((_costs(fresh, mixed) - costs) ** 2) / 2)
    ranked = sorted(effects, key=effects.__getitem__, reverse=True)
    return {name: effects[name] / variance if variance else 0.0 for name in ranked}


def _costs(fresh: FreshScenarios, table: Array) -> Array:
    nodes = equally_likely(table)
    values, feasible = fresh.solve(nodes)
    return np.where(feasible, fresh.read([fresh.cost], values, nodes)[:, 0], np.nan)
