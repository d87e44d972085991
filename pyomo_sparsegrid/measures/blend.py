"""A weighted sum of the mean and another measure, as each period of a horizon applies."""

from dataclasses import dataclass, replace

from pyomo_sparsegrid.measures.measure import Form, Measure, Site
from pyomo_sparsegrid.quadrature.arrays import Array


@dataclass(frozen=True)
class Blend(Measure):
    """``(1 - share) * mean + share * other``."""

    other: Measure
    share: float
    is_minimum = True

    @property
    def tail(self) -> float | None:
        return self.other.tail

    def weights(self, losses: Array, probabilities: Array) -> Array:
        own = self.other.weights(losses, probabilities)
        return (1 - self.share) * probabilities + self.share * own

    def form(self, site: Site) -> Form:
        own = self.other.form(site)
        integrand = site.loss * (1 - self.share) + own.integrand * self.share
        return replace(own, integrand=integrand, excess=None)
