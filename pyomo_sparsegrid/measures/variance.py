"""The variance, ``E (f - E f)**2``."""

from pyomo_sparsegrid.errors import NegativeWeightError
from pyomo_sparsegrid.measures.measure import Form, Measure, Site
from pyomo_sparsegrid.quadrature.arrays import Array

# A negative variance below this share of its terms is rounding, and not the grid's fault.
_CANCELLATION = 1e-9
# The square of what rounding leaves in a loss that is the same in every scenario.
_CONSTANT = 1e-20


class MeanSquaredDeviation(Measure):
    power = 2
    is_monotone = False
    ties_scenarios = True

    def weights(self, losses: Array, probabilities: Array) -> Array:
        return probabilities * (losses - probabilities @ losses)

    def value(self, losses: Array, probabilities: Array) -> float:
        squares = (losses - probabilities @ losses) ** 2
        variance = float(probabilities @ squares)
        rounding = _CANCELLATION * (abs(probabilities) @ squares)
        if variance < -rounding - _CONSTANT * (1 + abs(losses).max()) ** 2:
            raise NegativeWeightError(f"negative ({variance:.3g})")
        return max(variance, 0.0)

    def form(self, site: Site) -> Form:
        # About the mean, since E[f^2] - E[f]^2 loses the digits that the two share.
        mean = site.helper(lambda losses, probabilities: float(probabilities @ losses))
        return Form((site.loss - mean.node) ** 2, [mean], means=[(mean, site.loss)])
