"""What a solve to a tolerance leaves for the next, if only some values change a little."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_sparsegrid.expansion.plan import Planner
from pyomo_sparsegrid.modeling.reader import leaves
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.solvers.scenarios.readout import read_out

_LITTLE = 0.25


@dataclass(frozen=True)
class Memory:
    """The `search` that was last checked in full, and what the block's values were then."""

    key: Any
    search: dict[str, Any]
    data: Array
    sample: Array
    point: Array

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # A clone starts afresh.

    def suits(self, other: "Memory") -> bool:
        """Whether no value has changed enough to switch an effect on."""
        if self.key != other.key:
            return False
        room = np.maximum(_LITTLE * abs(self.sample), self.sample.std(axis=0))
        return bool(
            (abs(other.data - self.data) <= _LITTLE * abs(self.data)).all()
            and (abs(other.sample - self.sample) <= room).all()
        )

    def is_near(self, point: Array) -> bool:
        return bool((abs(point - self.point) <= _LITTLE * abs(self.point) + 1e-7).all())


def present_values(planner: Planner, sample: Quadrature) -> Memory | None:
    """Return a memory with no search. Blocks without variables are too fast to need one."""
    template, options = planner.original, planner.config
    scope, symbolic = template.scope, template.symbolic
    if not template.free or scope.steered:
        return None
    settings = [
        getattr(options, name)
        for name in ("method", "rule", "seed", "tol", "rtol", "max_scenarios")
    ]
    locations = {id(item) for move in scope.layout.moves.values() for item in leaves(move[0])}
    # A location is judged by the parameter's values in the sample, so that it may start at zero.
    data = symbolic.data_values()[[id(item) not in locations for item in symbolic.data]]
    values = read_out(
        template, [scope.number(i) for i in range(len(template.parameters))], {}, sample
    )
    return Memory((symbolic.key, planner.joint.marginals, settings), {}, data, values, np.zeros(0))
