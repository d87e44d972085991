"""A battery trades for two days, at prices that follow a Markov chain."""

import numpy as np
import pyomo.environ as pyo

import pyomo_sparsegrid as sg

HOURS = 48
PRICES = np.array([20, 45, 110])
MOVES = np.array([[0.7, 0.3, 0.0], [0.2, 0.6, 0.2], [0.1, 0.4, 0.5]])

m = pyo.ConcreteModel()
m.hours = pyo.RangeSet(HOURS)
m.price = pyo.Param(m.hours, mutable=True, initialize=45)
m.charge = pyo.Var(range(HOURS + 1), bounds=(0, 4))
m.charge[0].fix(0)
m.sold = pyo.Var(m.hours, bounds=(-1, 1))
m.balance = pyo.Constraint(m.hours, rule=lambda m, t: m.charge[t] == m.charge[t - 1] - m.sold[t])
m.revenue = pyo.Objective(expr=pyo.sum_product(m.price, m.sold), sense=pyo.maximize)

s = sg.multi_stage(m, {"price": sg.Markov(list(PRICES), MOVES, initial=[0, 1, 0])}, m.hours)
results = pyo.SolverFactory("sparsegrid").solve(s)
pyo.assert_optimal_termination(results)
for price in PRICES:
    sold = results.policy.decide(10, {"charge[9]": 2, "state": 1}, {"price": price})["sold"]
    print(f"half full, at a price of {price}: sell {sold:+.0f}")

# The best charges are whole numbers, so a dynamic program gives the answer too.
steps = np.subtract.outer(range(5), range(5))
value = np.zeros((3, 5))
for _ in range(HOURS):
    choices = PRICES[:, None, None] * steps + (MOVES @ value)[:, None]
    value = np.where(abs(steps) <= 1, choices, -np.inf).max(axis=2)
print(f"revenue: {pyo.value(s.objective):.2f} (known: {value[1, 0]:.2f})")
