"""From a file of daily sales to a baking plan, checked on days that it has not seen.

    maximise  E[price * sold] - cost * baked,  with sold <= baked and sold <= demand

Each good is a newsvendor, so its best amount is a quantile of its demand. The sales in sales.csv
are simulated. It needs the `plot` extra, for pandas.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_sparsegrid as sg

PRICE, COST = {"loaves": 3.1, "rolls": 0.7}, {"loaves": 1.2, "rolls": 0.2}

m = pyo.ConcreteModel()
m.demand = pyo.Param(list(PRICE), mutable=True, initialize=100)
m.baked, m.sold = pyo.Var(list(PRICE), bounds=(0, None)), pyo.Var(list(PRICE))
m.there = pyo.Constraint(list(PRICE), rule=lambda m, g: m.sold[g] <= m.baked[g])
m.wanted = pyo.Constraint(list(PRICE), rule=lambda m, g: m.sold[g] <= m.demand[g])
profit = sum(PRICE[g] * m.sold[g] - COST[g] * m.baked[g] for g in PRICE)
m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)

days = pd.read_csv(Path(__file__).with_name("sales.csv"))
seen, held_out = days.iloc[:250], days.iloc[250:]

# The columns go by their names, in any order.
s = sg.two_stage(m, {"demand": sg.Empirical(seen[["rolls", "loaves"]])}, first_stage=[m.baked])
print(sg.describe(s))
pyo.assert_optimal_termination(pyo.SolverFactory("sparsegrid").solve(s))

plan = {g: s.scenario.baked[g].value for g in PRICE}
for g, amount in plan.items():
    known = np.quantile(seen[g], 1 - COST[g] / PRICE[g], method="inverted_cdf")
    print(f"bake {g}: {amount:.0f} (known: {known})")

report = sg.validate(s, data=held_out)
print(report)
by_hand = sum(PRICE[g] * held_out[g].clip(upper=plan[g]).mean() - COST[g] * plan[g] for g in PRICE)
print(f"profit on the days held out: {report.objective:.4f} (known: {by_hand:.4f})")
