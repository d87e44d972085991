"""Portfolios of greatest expected utility, over 100 and 160 independent Beta returns r.

    minimise    E[exp(-r'x)]
    subject to  sum(x) <= 1,  x >= 0

The first is solved at a fixed level, and the second to a tolerance. Both problems are from Chen,
Mehrotra and Papp (2012). The known values are products of one-dimensional integrals.
"""

import pyomo.environ as pyo
from scipy import stats

from pyomo_sparsegrid import Expectation


def portfolio(returns):
    m = pyo.ConcreteModel()
    m.assets = pyo.RangeSet(len(returns))
    m.x = pyo.Var(m.assets, bounds=(0, None))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 1)
    m.market = pyo.Block()
    m.market.r = pyo.Param(m.assets, mutable=True)
    wealth = sum(m.market.r[a] * m.x[a] for a in m.assets)
    m.loss = Expectation(block=m.market, distribution=returns, expr=pyo.exp(-wealth))
    m.obj = pyo.Objective(expr=m.loss)
    return m


solver = pyo.SolverFactory("sparsegrid")

m = portfolio([stats.beta(0.5, 0.5)] * 100)
pyo.assert_optimal_termination(solver.solve(m, level=2))
print(f"100 assets, {len(m.loss.quadrature)} scenarios: {m.obj():.10f} (known: 0.6069098593)")

shapes = (0.5, 1, 1.5, 5)
m = portfolio([stats.beta(a, b) for a in shapes for b in shapes for _ in range(10)])
pyo.assert_optimal_termination(solver.solve(m, tol=1e-9, tee=True))
print(f"160 assets, {len(m.loss.quadrature)} scenarios: {m.obj():.10f} (known: 0.4031484071)")
