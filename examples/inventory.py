"""A shop orders before each week's demand is known. What it cannot serve waits, at a penalty."""

import pyomo.environ as pyo
from scipy import stats

import pyomo_sparsegrid as sg

WEEKS = 6
HOLDING = 1
PENALTY = 9


def shop():
    m = pyo.ConcreteModel()
    m.weeks = pyo.RangeSet(WEEKS)
    m.demand = pyo.Param(m.weeks, initialize=50)
    m.order = pyo.Var(m.weeks, domain=pyo.NonNegativeReals)
    m.spare = pyo.Var(m.weeks, domain=pyo.NonNegativeReals)
    m.owed = pyo.Var(m.weeks, domain=pyo.NonNegativeReals)

    @m.Constraint(m.weeks)
    def balance(m, t):
        before = m.spare[t - 1] - m.owed[t - 1] if t > 1 else 0
        return m.spare[t] - m.owed[t] == before + m.order[t] - m.demand[t]

    m.cost = pyo.Objective(expr=sum(HOLDING * m.spare[t] + PENALTY * m.owed[t] for t in m.weeks))
    return m


s = sg.multi_stage(shop, {"demand": stats.uniform(20, 60)}, "weeks", before=["order"])
results = pyo.SolverFactory("sparsegrid").solve(s)
pyo.assert_optimal_termination(results)
print(results.policy.simulate(1).round(1).to_string(index=False))

# Each week it is best to stock up to the same quantile of the demand (Arrow et al., 1951).
share = PENALTY / (PENALTY + HOLDING)
print(f"first order: {s.scenario.order[1].value:.1f} (known: {20 + 60 * share:.1f})")
print(f"cost: {pyo.value(s.objective):.2f} (known: {WEEKS * HOLDING * 60 * share / 2:.2f})")
