"""What validation and the fan chart read from a policy's simulated paths."""

from collections.abc import Hashable
from typing import Any, cast

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_sparsegrid.components.statistic import statistic_components
from pyomo_sparsegrid.conversion.multi_stage import policy_value
from pyomo_sparsegrid.direct.large_trees import StatisticValues
from pyomo_sparsegrid.errors import SparseGridError, listed
from pyomo_sparsegrid.policy.policy import Policy
from pyomo_sparsegrid.quadrature.arrays import Array


def policy_of(subject: object) -> Policy | None:
    """Return the policy that `subject` is, or that its last solve gave. Other models have none."""
    if isinstance(subject, Policy):
        return subject
    if (declared := policy_value(subject)) is None:
        components = statistic_components(subject) if isinstance(subject, BlockData) else ()
        outcomes = (each._scenario_set for each in components)
        return next((each.policy for each in outcomes if isinstance(each, StatisticValues)), None)
    if declared.result is None:
        raise SparseGridError(
            f"'{declared.model().name}' has no policy yet. Solve it, or give a Policy."
        )
    return cast(Policy, declared.result[1])


def path_costs(policy: Policy, size: int, seed: int, data: Any) -> Array:
    """A path that meets a state with no solution has NaN."""
    paths = policy.simulate(size, seed=seed, data=data)
    return np.asarray(paths["cost"]).reshape(paths["path"].nunique(), -1).sum(axis=1)


def over_the_periods(policy: Policy, name: object, size: int) -> tuple[list[Hashable], Array]:
    """Return the periods, and a row for each simulated path."""
    paths = policy.simulate(size)
    if not isinstance(name, str) or name not in paths:
        known = listed([repr(each) for each in paths.columns[2:]], 12)
        raise SparseGridError(f"The policy has no {name!r}. Give one of {known}.")
    periods = list(dict.fromkeys(paths["period"]))
    return periods, np.asarray(paths[name]).reshape(-1, len(periods))
