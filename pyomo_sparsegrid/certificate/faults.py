"""What the certificate can find wrong with an answer."""

from dataclasses import dataclass
from enum import Enum, auto

from pyomo_sparsegrid.methods.solution import Solution


class Kind(Enum):
    BROKEN = auto()  # A constraint or a bound does not hold, or the objective is not as claimed.
    OUT_OF_SCALE = auto()  # The solver's tolerances mean nothing at the sizes that it arrived at.
    NOT_STATIONARY = auto()
    NOT_A_MINIMUM = auto()  # A point nearby is better.
    OTHER_ROOT = auto()
    UNPROVEN = auto()  # Nothing confirms that the model is infeasible, or unbounded.


@dataclass(frozen=True)
class Fault:
    """`better` is a point to go on from. `nudge` is the side, 1 or -1, on which it was found."""

    kind: Kind
    message: str
    better: Solution | None = None
    nudge: int = 1
