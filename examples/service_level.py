"""The least stock of two goods that meets both demands on nine days in ten.

    minimise    x1 + x2
    subject to  P(d1 <= x1 and d2 <= x2) >= 0.9

The demands are independent and normal, so each stock is the quantile at the root of 0.9.
"""

import pyomo.environ as pyo
from scipy import stats

from pyomo_sparsegrid import Probability

demand = stats.norm(10, 2)

m = pyo.ConcreteModel()
m.stock = pyo.Var([1, 2])
m.day = pyo.Block()
m.day.demand = pyo.Param([1, 2], mutable=True)
m.served = Probability(
    block=m.day, distribution=demand, expr=[m.day.demand[i] <= m.stock[i] for i in m.stock]
)
m.promise = pyo.Constraint(expr=m.served >= 0.9)
m.obj = pyo.Objective(expr=sum(m.stock.values()))

pyo.assert_optimal_termination(pyo.SolverFactory("sparsegrid").solve(m))
print(f"stock: {m.stock[1].value:.4f} (known: {demand.ppf(0.9**0.5):.4f})")
print(f"on fresh days, to within {m.served.error:.0e}: {pyo.value(m.served):.5f} (known: 0.9)")
