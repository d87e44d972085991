"""How a solver ended: on a program's arrays, and in a model's terms."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.quadrature.arrays import Array

NUMERICAL_TROUBLE = (
    TerminationCondition.internalSolverError,
    TerminationCondition.minStepLength,
    TerminationCondition.infeasible,
)


@dataclass(frozen=True)
class Ending:
    condition: TerminationCondition
    message: str

    @property
    def solved(self) -> bool:
        return bool(self.condition == TerminationCondition.optimal)


INTERRUPTED = Ending(TerminationCondition.userInterrupt, "Ctrl-C has stopped the solve")


@dataclass(frozen=True)
class ProgramSolution(Ending):
    """The last point. The Lagrangian is ``multipliers @ rows(z) + bound_multipliers @ z``.

    `bound` is a proven lower bound, where there is one. A solver that stops early may leave a
    point that is `feasible`.
    """

    z: Array
    multipliers: Array
    bound_multipliers: Array
    objective: float
    iterations: int = 0
    bound: float = -np.inf
    feasible: bool = False


Pairs = Sequence[tuple[ComponentBase, float]]


@dataclass(frozen=True)
class ModelSolution(Ending):
    """A result apart from the model. `suffixes` maps a name to its values.

    The optimum is proven to be no better than `bound`, unless that is None. A `partial` answer is
    for some of the scenarios only, so its objective bounds nothing.
    """

    objective: float = np.nan
    values: ComponentMap = field(default_factory=ComponentMap)
    suffixes: Mapping[str, Pairs] = field(default_factory=dict)
    iterations: int = 0
    bound: float | None = None
    feasible: bool = False
    partial: bool = False

    @property
    def usable(self) -> bool:
        return self.solved or self.feasible

    def load(self, model: BlockData) -> None:
        for variable, value in self.values.items():
            variable.set_value(value, skip_validation=True)
        for suffix in model.component_objects(pyo.Suffix, active=True, descend_into=False):
            if suffix.import_enabled() and suffix.local_name in self.suffixes:
                suffix.clear_all_values()
                suffix.update(self.suffixes[suffix.local_name])


_E = TypeVar("_E", bound=Ending)
_A = TypeVar("_A")


def first_success(
    attempts: Iterable[_A], solve: Callable[[_A], _E], retry: Any = NUMERICAL_TROUBLE
) -> _E:
    """Try each in turn while it ends in a condition of `retry`. If all do, return the first."""
    failures = []
    for attempt in attempts:
        ending = solve(attempt)
        if ending.solved or ending.condition == TerminationCondition.maxTimeLimit:
            return ending
        failures.append(ending)
        if ending.condition not in retry:
            break
    return failures[0]
