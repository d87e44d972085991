"""Solve nested statistics by SDDP, where their tree is too large to write out."""

import math
from dataclasses import dataclass
from typing import NoReturn

import pyomo.environ as pyo
from pyomo.opt import SolverResults

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.components.statistic import StatisticData
from pyomo_sparsegrid.direct.horizons import solve_horizon
from pyomo_sparsegrid.errors import ScenarioLimitError, SparseGridError, UnsupportedModelError
from pyomo_sparsegrid.horizon.linear_stages import linear_stages
from pyomo_sparsegrid.horizon.nested import Nested, read_nested
from pyomo_sparsegrid.methods.options import SolveOptions
from pyomo_sparsegrid.policy.policy import Policy
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.structure.structure import Structure

_FEWEST_BRANCHES = 3  # Of a stage whose outcomes cannot be enumerated.


@dataclass(frozen=True)
class StatisticValues:
    """What stands where a statistic's scenarios would. `values` are by the statistics' names."""

    values: dict[str, float]
    policy: Policy | None
    expansion: None = None

    def summary(self, statistic: StatisticData) -> float:
        if statistic.name not in self.values:
            self.__getattr__("value")
        return self.values[statistic.name]

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise SparseGridError(
            "The tree was too large, so the solve gave a policy, and no scenarios. Read "
            "results.policy, or run results.policy.simulate()."
        )


def is_too_large(structure: Structure, options: SolveOptions) -> bool:
    """Whether even the first tree of a solve to a tolerance would pass the limit."""
    if not structure.is_tree or options.fixed_by or options.solver is not None:
        return False
    limit = options.max_scenarios
    specs = (each.joint and GridSpec(each.joint, 1) for each in structure.stages)
    counts = (
        spec.outcomes
        if spec and not spec.dimensions and spec.outcomes <= limit
        else _FEWEST_BRANCHES
        for spec in specs
    )
    return math.prod(counts) > limit


def as_horizon(structure: Structure) -> Nested:
    try:
        nested = read_nested(structure)
        linear_stages(nested.horizon)
    except UnsupportedModelError as error:
        raise ScenarioLimitError(
            f"The tree has more leaves than max_scenarios allows, and SDDP cannot take it: "
            f"{str(error).rstrip('.')}. Give each stage fewer branches by stages=, merge late "
            "stages, or raise max_scenarios."
        ) from None
    return nested


def solve_large_tree(
    structure: Structure, options: SolveOptions, earlier: Policy | None, deadline: Deadline
) -> SolverResults:
    nested = as_horizon(structure)
    components = [each for template in structure.stages for each in template.components]

    def keep(values: dict[str, float], policy: Policy) -> None:
        for each in components:
            each._scenario_set = StatisticValues(values, policy)

    def load(value: float, policy: Policy) -> None:
        # The statistics keep their distances, and move together until the objective has its value.
        whole = sum(factor for _, factor, _ in nested.shares)
        losses, chances = policy._first_losses()
        values = {
            s.name: sign * s.measure.value(losses, chances) / whole for s, _, sign in nested.shares
        }
        keep(values, policy)
        shift = structure.sense * (value - pyo.value(structure.objectives[0])) / whole
        keep({s.name: values[s.name] + sign * shift for s, _, sign in nested.shares}, policy)

    reason = "Training a policy by SDDP, because the tree is too large"
    return solve_horizon(nested.horizon, options, earlier, deadline, load, reason)
