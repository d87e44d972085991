"""Small plans over a horizon."""

import numpy as np
import pyomo.environ as pyo

import pyomo_sparsegrid as sg

LEVELS = np.array([10.0, 30.0, 80.0])
MOVES = np.array([[0.6, 0.3, 0.1], [0.3, 0.4, 0.3], [0.1, 0.5, 0.4]])
PRICES = sg.Markov(LEVELS.tolist(), MOVES, [0, 1, 0])


def battery(hours, room=3):
    m = pyo.ConcreteModel()
    m.hours = pyo.RangeSet(0, hours - 1)
    m.price = pyo.Param(m.hours, mutable=True, initialize=30)
    m.level = pyo.Var(m.hours, bounds=(0, room))
    m.sell = pyo.Var(m.hours, bounds=(-1, 1))
    m.balance = pyo.Constraint(
        m.hours, rule=lambda m, t: m.level[t] == (m.level[t - 1] if t else 1) - m.sell[t]
    )
    m.profit = pyo.Objective(expr=pyo.sum_product(m.price, m.sell), sense=pyo.maximize)
    return m


def battery_values(hours):
    """Return the value by price and level, once the price is seen. Optimal levels are whole."""
    seen = np.zeros((3, 4))
    for _ in range(hours):
        later = MOVES @ seen
        for level in range(4):
            ends = np.arange(max(level - 1, 0), min(level + 2, 4))
            seen[:, level] = (np.outer(LEVELS, level - ends) + later[:, ends]).max(axis=1)
    return seen


def battery_value(hours):
    return battery_values(hours)[1, 1]


def shop(weeks):
    m = pyo.ConcreteModel()
    m.weeks = pyo.RangeSet(0, weeks - 1)
    m.demand = pyo.Param(m.weeks, mutable=True, initialize=100)
    m.order = pyo.Var(m.weeks, bounds=(0, None))
    m.stock = pyo.Var(m.weeks)
    m.fee = pyo.Var(m.weeks)
    m.flow = pyo.Constraint(
        m.weeks, rule=lambda m, t: m.stock[t] == (t and m.stock[t - 1]) + m.order[t] - m.demand[t]
    )
    m.held = pyo.Constraint(m.weeks, rule=lambda m, t: m.fee[t] >= m.stock[t])
    m.owed = pyo.Constraint(m.weeks, rule=lambda m, t: m.fee[t] >= -4 * m.stock[t])
    m.cost = pyo.Objective(expr=pyo.summation(m.order) + pyo.summation(m.fee) - m.stock[weeks - 1])
    return m
