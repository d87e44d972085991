"""A horizon as SDDP takes it: linear stages, their rules, and the transitions between them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from pyomo_sparsegrid.backends.option_values import Options
from pyomo_sparsegrid.horizon.linear_stages import LinearStage, Units
from pyomo_sparsegrid.horizon.stages import Horizon
from pyomo_sparsegrid.methods.sddp.stage_program import Cut
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature

# A rule for each Markov state of each stage. One without an outcome has the single, empty node.
StageRules: TypeAlias = Sequence[Sequence[Quadrature]]
# A cut with its stage, its Markov state, and the state that it was made at.
PlacedCut: TypeAlias = tuple[int, int, Cut, Array | None]


@dataclass(frozen=True)
class Chain:
    """All that a lane needs. ``transitions[t][i, j]`` leads into stage t."""

    horizon: Horizon
    stages: Sequence[LinearStage]
    rules: StageRules
    tolerance: float
    options: Options
    units: Units = field(default_factory=Units)

    @cached_property
    def transitions(self) -> list[Array]:
        found = [np.eye(1)]
        for stage in self.horizon.stages[1:]:
            found.append(
                stage.randomness.transition if stage.randomness else np.eye(found[-1].shape[1])
            )
        return found

    @property
    def has_integers(self) -> bool:
        return any(each.program.integer.any() for each in self.stages)

    def weights(self, costs: Array, probabilities: Array) -> Array:
        return self.horizon.measure.weights(costs, probabilities)
