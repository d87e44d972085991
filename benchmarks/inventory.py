"""How many points a period a year of inventory needs, by our rules and by Monte Carlo.

A dynamic program on a fine grid of stocks gives the true value, and that of each sampled model.
"""

import numpy as np
import pyomo.environ as pyo
from scipy import signal, stats

import pyomo_sparsegrid as sg
from benchmarks.timing import row, table, timed

WEEKS = 52
FIRST_STOCK = 50
MOST_ORDERED = 130
HOLDING = 0.5
PENALTY = 5
STEP = 0.25
STOCKS = np.arange(-2000, 1000, STEP)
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
    """`weights(week)` are proportional to the probabilities of DEMANDS."""
    to_come = -STOCKS
    places = np.arange(len(STOCKS))
    margins = round(DEMANDS[-1] / STEP), round(-DEMANDS[0] / STEP)
    for week in range(WEEKS, 0, -1):
        at_the_end = to_come + np.where(STOCKS > 0, HOLDING, -PENALTY) * STOCKS
        extended = np.pad(at_the_end, margins, "reflect", reflect_type="odd")
        own = weights(week)
        stocked = STOCKS + signal.fftconvolve(extended, own / own.sum(), "valid")
        reached = np.clip(stocked.argmin(), places, places + round(MOST_ORDERED / STEP))
        to_come = stocked[reached] - STOCKS
    return np.interp(FIRST_STOCK, STOCKS, to_come)


def main():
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
