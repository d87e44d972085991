"""Optimisation under uncertainty in Pyomo, on sparse grids."""

from pyomo_sparsegrid.errors import *
from pyomo_sparsegrid.quadrature.build import sample, sparse_grid
from pyomo_sparsegrid.quadrature.distributions import *
from pyomo_sparsegrid.quadrature.result import Quadrature
