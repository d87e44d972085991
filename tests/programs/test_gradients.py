import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse, stats

from pyomo_sparsegrid import Expectation, sample, sparse_grid
from pyomo_sparsegrid.expressions.linear_forms import Compactor
from pyomo_sparsegrid.expressions.point import LOADED
from pyomo_sparsegrid.programs.gradients import Linearised
from pyomo_sparsegrid.structure.analysis import read_structure

RETURNS = [stats.multivariate_normal([1, 2, 3], 0.1 * np.eye(3) + 0.05), stats.lognorm(0.2)]


def integrand(x, r, functions):
    exp, sin = functions.exp, functions.sin
    long_sum = sum(sin(x[0] * x[1] + k) for k in range(40))  # Long enough to become a variable.
    first = x[0] * r[0] + x[1] ** 2 * r[1] + exp(long_sum) * r[2] + r[3] + x[2]
    return exp(-first / 5) * x[2] + sin(r[0] + r[1] - r[2] + 2 * r[3]) * x[0] * r[3] ** 2


@pytest.mark.parametrize("nodes", [sparse_grid(RETURNS, 3), sample(RETURNS, 16)])
def test_sums_and_gradients_agree_with_the_complex_step(nodes):
    m, point = pyo.ConcreteModel(), np.array([0.3, -0.7, 1.1])
    m.x = pyo.Var(range(3), initialize=dict(enumerate(point)))
    m.b = pyo.Block()
    m.b.r = pyo.Param(range(4), mutable=True)
    m.e = Expectation(block=m.b, distribution=RETURNS, expr=integrand(m.x, m.b.r, pyo))
    m.obj = pyo.Objective(expr=m.e)
    (integral,) = read_structure(m).templates[0].integrals
    linearised = Linearised(Compactor().compact(integral.integrand), LOADED)
    weights = np.random.default_rng(0).normal(size=(5, len(nodes)))
    values, gradients = linearised.sums(nodes, sparse.csr_array(weights))
    assert values == pytest.approx(weights @ integrand(point, nodes.nodes.T, np), rel=1e-11)
    assert len(linearised.variables) == 3
    for variable, column in zip(linearised.variables, gradients.T, strict=True):
        moved = point + 1e-30j * np.eye(3)[variable.index()]
        exact = weights @ integrand(moved, nodes.nodes.T, np).imag * 1e30
        assert column == pytest.approx(exact, rel=1e-10)
