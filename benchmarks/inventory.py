"""How many points a period a year of inventory needs, by our rules and by Monte Carlo.

A dynamic program on a fine grid of stocks gives the true value, and that of each sampled model.
"""

from functools import cache

import numpy as np
import pyomo.environ as pyo
from scipy import ndimage, signal, stats

import pyomo_sparsegrid as sg
from benchmarks.timing import row, table, timed

WEEKS = 52
FIRST_STOCK = 50
MOST_ORDERED = 130
HOLDING = 0.5
PENALTY = 5
STEP = 0.25
DEMANDS = np.arange(-150, 350, STEP)
SEEDS = 40


def demand(week):
    return stats.norm(100 + 20 * np.sin(np.pi * week / 6), 30)


def shop():
    """Each unit costs one, and is worth that at the end."""
    m = pyo.ConcreteModel()
    m.weeks = pyo.RangeSet(WEEKS)
    m.demand = pyo.Param(m.weeks, initialize=100)
    m.order = pyo.Var(m.weeks, bounds=(0, MOST_ORDERED))
    m.spare = pyo.Var(m.weeks, domain=pyo.NonNegativeReals)
    m.owed = pyo.Var(m.weeks, domain=pyo.NonNegativeReals)
    stock = {0: FIRST_STOCK} | {t: m.spare[t] - m.owed[t] for t in m.weeks}
    m.balance = pyo.Constraint(
        m.weeks, rule=lambda m, t: stock[t] == stock[t - 1] + m.order[t] - m.demand[t]
    )
    weekly = (m.order[t] + HOLDING * m.spare[t] + PENALTY * m.owed[t] for t in m.weeks)
    m.cost = pyo.Objective(expr=sum(weekly) - stock[WEEKS])
    return m


def by_recursion(weights):
    """`weights(week)` are proportional to the probabilities of DEMANDS.

    It starts on every stock that the last week can end with, and tries every order. Each step back
    leaves the stocks that the week before can end with, and the last leaves only the first stock.
    """
    orders = round(MOST_ORDERED / STEP) + 1
    count = 1 + WEEKS * (len(DEMANDS) - 1 + orders - 1)
    stocks = FIRST_STOCK - WEEKS * DEMANDS[-1] + STEP * np.arange(count)
    value = -stocks
    for week in reversed(range(1, WEEKS + 1)):
        value += HOLDING * stocks.clip(min=0) - PENALTY * stocks.clip(max=0)
        chances = weights(week)
        expected = signal.oaconvolve(value, chances, "valid") / chances.sum()
        levels = stocks[: len(expected)] + DEMANDS[-1]
        best = ndimage.minimum_filter1d(levels + expected, orders, origin=-(orders // 2))
        stocks = levels[: 1 - orders]
        value = best[: 1 - orders] - stocks
    return value.item()


def main():
    @cache
    def density(week):
        return demand(week).pdf(DEMANDS)

    exact = by_recursion(density)
    s = sg.multi_stage(shop, {"demand": demand}, "weeks", before=["order"])
    results, seconds = timed(lambda: pyo.SolverFactory("sparsegrid").solve(s))
    pyo.assert_optimal_termination(results)
    table("Rule", "Points in a period", "Error")
    error = abs(pyo.value(s.objective) / exact - 1)
    row(f"The default, in {seconds:.0f} s", results.history[-1].scenarios, f"{error:.3%}")
    rng = np.random.default_rng(0)
    for size in (500, 1000, 2000, 4000, 8000):

        def sample(week, size=size):
            return rng.multinomial(size, density(week) / density(week).sum())

        errors = [by_recursion(sample) / exact - 1 for _ in range(SEEDS)]
        row("Monte Carlo, root mean square", size, f"{np.sqrt(np.mean(np.square(errors))):.3%}")


if __name__ == "__main__":
    main()
