"""CVaR in an objective, and as a safe stand-in for a chance constraint.

With the normal returns r of markowitz.py and the loss L = -r'x, over sum(x) = 1 and x >= 0:

    1. minimise CVaR_0.95[L]  subject to  E[L] <= -0.011
    2. minimise E[L]          subject to  CVaR_0.95[L] <= 0.11590779

The limit of the second is the optimum of the first, so both choose the same portfolio. A CVaR is
never below the value at risk, so the second also keeps P(L > 0.11590779) under 5%.
"""

import pyomo.environ as pyo
from scipy import stats

from pyomo_sparsegrid import CVaR, Expectation, sample_outcome

mean = [0.0101110, 0.0043532, 0.0137058]
cov = [
    [0.00324625, 0.00022983, 0.00420395],
    [0.00022983, 0.00049937, 0.00019247],
    [0.00420395, 0.00019247, 0.00764097],
]
LIMIT = 0.11590779
solver = pyo.SolverFactory("sparsegrid")

m = pyo.ConcreteModel()
m.x = pyo.Var(range(3), bounds=(0, None))
m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
m.market = pyo.Block()
m.market.r = pyo.Param(range(3), mutable=True)
loss = -sum(m.market.r[a] * m.x[a] for a in range(3))
m.mean = Expectation(block=m.market, distribution=stats.multivariate_normal(mean, cov), expr=loss)
m.tail = CVaR(block=m.market, expr=loss, alpha=0.95)

m.limit = pyo.Constraint(expr=m.mean <= -0.011)
m.obj = pyo.Objective(expr=m.tail)
pyo.assert_optimal_termination(solver.solve(m, size=4096))
print(f"least CVaR: {pyo.value(m.tail):.5f} (known: {LIMIT:.5f})")

m.limit.set_value(m.tail <= LIMIT)
m.obj.set_value(m.mean)
pyo.assert_optimal_termination(solver.solve(m, size=4096))
print(f"greatest mean return: {-pyo.value(m.mean):.5f} (known: 0.01100)")
print(
    f"the loss passes its limit in {(sample_outcome(m.tail) > LIMIT).mean():.1%} of fresh samples"
)
