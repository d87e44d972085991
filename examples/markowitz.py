"""The portfolio of least variance that earns a given mean return.

    minimise    E[(r'x - m'x)^2]
    subject to  sum(x) <= 1,  m'x >= 0.011,  x >= 0

The returns r are jointly normal with mean m. The integrand is quadratic, so the seven scenarios of
level 2 are exact. The data are from Rockafellar and Uryasev (2000).
"""

import shutil

import pyomo.environ as pyo
from scipy import stats

from pyomo_sparsegrid import Expectation

mean = [0.0101110, 0.0043532, 0.0137058]
cov = [
    [0.00324625, 0.00022983, 0.00420395],
    [0.00022983, 0.00049937, 0.00019247],
    [0.00420395, 0.00019247, 0.00764097],
]

m = pyo.ConcreteModel()
m.assets = pyo.RangeSet(0, 2)
m.x = pyo.Var(m.assets, bounds=(0, None))
m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 1)
m.target = pyo.Constraint(expr=sum(mean[a] * m.x[a] for a in m.assets) >= 0.011)

m.market = pyo.Block()
m.market.r = pyo.Param(m.assets, mutable=True)
m.risk = Expectation(
    block=m.market,
    distribution=stats.multivariate_normal(mean, cov),
    expr=sum((m.market.r[a] - mean[a]) * m.x[a] for a in m.assets) ** 2,
)
m.obj = pyo.Objective(expr=m.risk)

pyo.TransformationFactory("sparsegrid.expand").apply_to(m, level=2)
pyo.assert_optimal_termination(pyo.SolverFactory("sparsegrid.ipopt").solve(m))

print(f"scenarios: {len(m.risk.quadrature)}")
print("portfolio:", *(f"{x.value:.7f}" for x in m.x.values()))
print(f"variance: {pyo.value(m.obj):.13f} (known: 0.0037852888464)")

# The expanded model is plain Pyomo. `pip install pounce-solver` gives a second NLP solver.
if shutil.which("pounce"):
    other = pyo.SolverFactory("asl:pounce")
    pyo.assert_optimal_termination(other.solve(m, options={"tol": 1e-12, "bound_relax_factor": 0}))
    print(f"variance by pounce: {pyo.value(m.obj):.13f} (known: 0.0037852888464)")
