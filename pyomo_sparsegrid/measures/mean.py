"""The expected value."""

from pyomo_sparsegrid.measures.measure import Form, Measure, Site
from pyomo_sparsegrid.quadrature.arrays import Array


class Mean(Measure):
    is_linear = True

    def weights(self, losses: Array, probabilities: Array) -> Array:
        return probabilities

    def form(self, site: Site) -> Form:
        return Form(site.loss)
