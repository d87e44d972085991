"""Design a batch reactor for A -> B -> C with pyomo.dae: the batch time that yields most B.

    maximise    E[b(T)]
    subject to  a' = -k1 a,  b' = k1 a - k2 b,  a(0) = a0,  b(0) = 0

The rate constants are log-normal and the charge a0 is uniform. Time is scaled to [0, 1], so the
batch time T, which is the same in every scenario, multiplies the rates.
"""

import numpy as np
import pyomo.environ as pyo
from pyomo import dae
from scipy import optimize, special, stats

from pyomo_sparsegrid import Expectation, rank_parameters

m = pyo.ConcreteModel()
m.time = pyo.Var(bounds=(0.1, 10), initialize=1)

m.batch = b = pyo.Block()
b.k1, b.k2, b.a0 = (pyo.Param(mutable=True, initialize=value) for value in (1.0, 0.5, 1.0))
b.t = dae.ContinuousSet(bounds=(0, 1))
b.a, b.b = pyo.Var(b.t, initialize=0.5), pyo.Var(b.t, initialize=0.5)
b.da, b.db = dae.DerivativeVar(b.a), dae.DerivativeVar(b.b)
b.first = pyo.Constraint(b.t, rule=lambda b, t: b.da[t] == -m.time * b.k1 * b.a[t])
b.second = pyo.Constraint(
    b.t, rule=lambda b, t: b.db[t] == m.time * (b.k1 * b.a[t] - b.k2 * b.b[t])
)
b.charge = pyo.Constraint(expr=b.a[0] == b.a0)
b.b[0].fix(0)
pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=8, ncp=3)

m.product = Expectation(
    block=b,
    distribution={
        "k1": stats.lognorm(0.2, scale=1.0),
        "k2": stats.lognorm(0.2, scale=0.5),
        "a0": stats.uniform(0.9, 0.2),
    },
    expr=b.b[1],
)
m.obj = pyo.Objective(expr=m.product, sense=pyo.maximize)
pyo.assert_optimal_termination(pyo.SolverFactory("sparsegrid").solve(m, tol=1e-6))


def exact_yield(time):
    """Average the equations' closed-form solution with a 40 by 40 Gauss-Hermite rule."""
    z, w = special.roots_hermitenorm(40)
    k1, k2 = np.meshgrid(np.exp(0.2 * z), 0.5 * np.exp(0.2 * z))
    return (
        w @ (k1 * time * np.exp(-k2 * time) * special.exprel((k2 - k1) * time)) @ w / w.sum() ** 2
    )


best = optimize.minimize_scalar(lambda time: -exact_yield(time), bracket=(1, 2))
print(f"scenarios: {len(m.product.quadrature)}")
print(f"batch time: {m.time.value:.5f} (known: {best.x:.5f})")
print(f"mean yield: {pyo.value(m.obj):.7f} (known: {-best.fun:.7f})")
for name, share in rank_parameters(m, size=128).items():
    print(f"{name} drives {share:.0%} of the yield's variance")
