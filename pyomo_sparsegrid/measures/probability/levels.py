"""What follows from the level at which a probability is bounded.

A level of 0.999999 is a statement about one outcome in a million. So every tolerance on it is
relative to its tail, the distance to the nearer of 0 and 1.
"""

from pyomo_sparsegrid.measures.measure import RareSide
from pyomo_sparsegrid.quadrature.samplers.cross_entropy import RARE

# A level nearer than this to 0 or 1 is that number. Floats near 1 have few digits left for less.
LEAST_TAIL = 1e-13
# The rounding of a sum of weights, so that 48 of 60 outcomes reach a level of 0.8.
_ROUNDING = 1e-9
_FLOAT_ROUNDING = 1e-15  # A few units in the last place of a number near 1.


def tail_of(level: float) -> float:
    return min(level, 1 - level)


def rounding(level: float) -> float:
    """Return by how much a sum of weights may miss `level` and still reach it."""
    return _ROUNDING / magnification(level) + _FLOAT_ROUNDING


def magnification(level: float) -> float:
    """Return the factor that brings a rare level's tail up to where solvers' tolerances suit it."""
    return max(RARE / max(tail_of(level), LEAST_TAIL), 1.0)


def rare_sides(level: float) -> list[RareSide]:
    """Return the rare side of an event that holds with the probability `level`, if it has one."""
    return [RareSide(level > 0.5, tail_of(level))] if tail_of(level) < RARE else []
