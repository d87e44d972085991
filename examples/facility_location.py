"""Choose which warehouses to open before the towns' demands are known, by branch and cut."""

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_sparsegrid as sg

rng = np.random.default_rng(1)
SITES = range(8)
TOWNS = range(12)
FREIGHT = 10 * np.linalg.norm(rng.random((8, 1, 2)) - rng.random((12, 2)), axis=2)
CAPACITY = rng.uniform(50, 120, 8)
RENT = 30 * np.sqrt(CAPACITY)
USUAL = rng.uniform(10, 30, 12)


def network(demand=USUAL):
    m = pyo.ConcreteModel()
    m.open = pyo.Var(SITES, domain=pyo.Binary)
    m.ship = pyo.Var(SITES, TOWNS, domain=pyo.NonNegativeReals)
    m.lost = pyo.Var(TOWNS, domain=pyo.NonNegativeReals)
    m.served = pyo.Constraint(TOWNS, rule=lambda m, j: sum(m.ship[:, j]) + m.lost[j] >= demand[j])
    m.fits = pyo.Constraint(SITES, rule=lambda m, i: sum(m.ship[i, :]) <= CAPACITY[i] * m.open[i])
    m.cost = pyo.Objective(
        expr=sum(RENT[i] * m.open[i] for i in SITES)
        + sum(FREIGHT[key] * m.ship[key] for key in m.ship)
        + 40 * sum(m.lost.values())
    )
    return m


s = sg.two_stage(network, {"demand": [stats.lognorm(0.4, scale=d) for d in USUAL]}, ["open"])
whole = pyo.TransformationFactory("sparsegrid.expand").create_using(s, size=32)

# Without a size, the sample grows until the cost has three digits.
results = pyo.SolverFactory("sparsegrid").solve(s, size=32)
pyo.assert_optimal_termination(results)
print(results.reason)
print("open:", [i for i in SITES if s.scenario.open[i].value > 0.5])
print(f"bounds: {results.problem.lower_bound:.2f} to {results.problem.upper_bound:.2f}")

pyo.SolverFactory("highs").solve(whole)  # The same scenarios, as one program.
print(f"cost: {pyo.value(s.objective):.2f} (known: {pyo.value(whole.objective):.2f})")
