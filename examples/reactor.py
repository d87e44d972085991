"""The residence time tau of a stirred tank whose feed c0 and rate constant k are uncertain.

    minimise    0.2 tau + E[c]
    subject to  c0 - c = k tau c    in each scenario

The feed is uniform on [0.8, 1.2], and log k is normal with deviation 0.3. The outlet c is a state:
its equation settles it, so the sparse grid's negative weights do no harm.
"""

import pyomo.environ as pyo
from scipy import stats

from pyomo_sparsegrid import Expectation

m = pyo.ConcreteModel()
m.tau = pyo.Var(bounds=(0, 10), initialize=1)

m.tank = b = pyo.Block()
b.c0 = pyo.Param(mutable=True)
b.k = pyo.Param(mutable=True)
b.c = pyo.Var(initialize=0.5)
b.balance = pyo.Constraint(expr=b.c0 - b.c == b.k * m.tau * b.c)

m.outlet = Expectation(
    block=b, distribution={"c0": stats.uniform(0.8, 0.4), "k": stats.lognorm(0.3)}, expr=b.c
)
m.obj = pyo.Objective(expr=0.2 * m.tau + m.outlet)

pyo.TransformationFactory("sparsegrid.expand").apply_to(m)
pyo.assert_optimal_termination(pyo.SolverFactory("sparsegrid.ipopt").solve(m))

outlets = m.outlet.scenario_values(b.c)
print(f"{len(outlets)} scenarios, with c from {outlets.min():.3f} to {outlets.max():.3f}")
print(f"tau = {m.tau.value:.6f}")
print(f"cost: {pyo.value(m.obj):.10f} (known: 0.6955031891)")
