"""SDDP on the Brazilian hydro-thermal system, beside a plain, warm-started SDDP on highspy.

Set BRAZIL_FOLDER to the data of Ding, Ahmed and Shapiro's msppy. Give the names of some parts to
run only those: year, decade, fuel, workers, growth.
"""

import logging
import os
import sys
import time
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_sparsegrid as sg
from benchmarks.smps import quiet_highs
from benchmarks.timing import in_new_process, row, table
from pyomo_sparsegrid.policy import training

FOLDER = os.environ.get("BRAZIL_FOLDER")
REGIONS = 4
DISCOUNT = 0.9906
FIRST_INFLOWS = [39717.564, 6632.5141, 15897.183, 2525.2938]


class Month(NamedTuple):
    """The first columns are the reservoirs' levels. The first rows are their balances.

    Each row of `outcomes` has the inflows, and then a factor on the costs of the `fuel` columns.
    """

    cost: np.ndarray
    bounds: np.ndarray
    matrix: np.ndarray
    demand: np.ndarray
    fuel: np.ndarray
    outcomes: np.ndarray


def months(count, random_fuel):
    """Return the months, and the first levels."""

    def sheet(name, sep=","):
        return pd.read_csv(Path(FOLDER) / f"{name}.csv", sep=sep, index_col=0)

    hydro, deficit = sheet("hydro"), sheet("deficit")
    demands, lines, tolls = (sheet(n).to_numpy() for n in ("demand", "exchange", "exchange_cost"))
    history = np.array([sheet(f"hist_{r}", ";").to_numpy() for r in range(REGIONS)])
    history = history[:, ~np.isnan(history).any(axis=(0, 2))]
    plants = [sheet(f"thermal_{r}").to_numpy() for r in range(REGIONS)]
    water, power = np.eye(2 * REGIONS + 1)[:REGIONS], np.eye(2 * REGIONS + 1)[REGIONS:]
    rng = np.random.default_rng(0)
    found = []
    for t in range(count):
        demand = demands[t % 12]
        # Each column's cost, bounds, entries, and whether it burns fuel.
        own = [(0, 0, hydro.UB.iloc[r], water[r], False) for r in range(REGIONS)]
        for r in range(REGIONS):
            own.append((0, 0, hydro.UB[f"hydro_{r}"], water[r] + power[r], False))
            own.append((0.001, 0, np.inf, water[r], False))
            own += [(cost, low, high, power[r], True) for low, high, cost in plants[r]]
            own += [(c, 0, depth * demand[r], power[r], False) for c, depth in deficit.to_numpy()]
        for a, b in zip(*lines.nonzero(), strict=True):
            own.append((tolls[a, b], 0, lines[a, b], power[b] - power[a], False))
        cost, low, high, columns, fuel = map(np.array, zip(*own, strict=True))
        inflows = history[:, :, t % 12].T if t else np.array([FIRST_INFLOWS])
        factors = rng.lognormal(0, 0.3 * (random_fuel and t > 0), len(inflows))
        outcomes = np.column_stack([inflows, factors])
        bounds = np.array([low, high], float)
        found.append(
            Month(DISCOUNT**t * cost, bounds, columns.T, np.append(demand, 0.0), fuel, outcomes)
        )
    return found, hydro.INITIAL.to_numpy()[:REGIONS]


def stochastic(count, random_fuel):
    own, first = months(count, random_fuel)
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(0, count - 1)
    m.inflow = pyo.Param(range(REGIONS), m.T, mutable=True, initialize=0)
    m.factor = pyo.Param(m.T, mutable=True, initialize=1)
    names = [f"z{j}" for j in range(len(own[0].cost))]
    m.z = pyo.Var(names, m.T)
    m.rows = pyo.ConstraintList()
    levels = first.tolist()
    costs = []
    for t, month in enumerate(own):
        z = [m.z[name, t] for name in names]
        sides = [levels[r] + m.inflow[r, t] for r in range(REGIONS)] + month.demand.tolist()
        for entries, side in zip(month.matrix.tolist(), sides, strict=True):
            m.rows.add(sum(a * v for a, v in zip(entries, z, strict=True) if a) == side)
        for v, bounds, c, fuel in zip(z, month.bounds.T, month.cost, month.fuel, strict=True):
            v.bounds = bounds.tolist()
            costs.append(float(c) * (m.factor[t] if fuel else 1) * v)
        levels = z[:REGIONS]
    m.cost = pyo.Objective(expr=sum(costs))
    key, width = (("inflow", "factor"), REGIONS + 1) if random_fuel else ("inflow", REGIONS)
    return m, {key: lambda t: sg.Empirical(own[t].outcomes[:, :width])}


def ours(count, random_fuel, goal, workers=1, passes=None):
    """Return the seconds and the bound, once that reaches `goal` or after so many passes."""
    logging.disable(logging.WARNING)
    m, random = stochastic(count, random_fuel)
    note = training._Training._note_bound
    start = time.perf_counter()
    seen = []

    def watched(self):
        note(self)
        seen.append(
            (time.perf_counter() - start, self._state.bound * self._state.chain.stages[0].cost_unit)
        )
        if seen[-1][1] >= goal or len(seen) == passes:
            raise KeyboardInterrupt

    with patch.object(training._Training, "_note_bound", watched):
        s = sg.multi_stage(m, random, m.T)
        pyo.SolverFactory("sparsegrid").solve(s, workers=workers, rtol=1e-6)
    return seen[-1]


def plain(count, random_fuel, goal, limit):
    """One path in each pass, and every outcome solved in the backward pass."""
    own, first = months(count, random_fuel)
    start = time.perf_counter()
    reservoirs = np.arange(REGIONS, dtype=np.int32)
    width = len(own[0].cost)
    programs = []
    for month in own:
        highs = quiet_highs()
        highs.setOptionValue("presolve", "off")
        highs.addVars(width + 1, np.append(month.bounds[0], 0), np.append(month.bounds[1], np.inf))
        highs.changeColsCost(width + 1, np.arange(width + 1), np.append(month.cost, 1))
        for entries, side in zip(month.matrix, np.append(first, month.demand), strict=True):
            columns = np.flatnonzero(entries)
            highs.addRow(side, side, len(columns), columns, entries[columns])
        programs.append(highs)

    def solve(t, levels, outcome):
        highs = programs[t]
        sides = levels + outcome[:REGIONS]
        highs.changeRowsBounds(REGIONS, reservoirs, sides, sides)
        if random_fuel:
            fuel = np.flatnonzero(own[t].fuel)
            highs.changeColsCost(len(fuel), fuel, outcome[-1] * own[t].cost[fuel])
        highs.run()
        return highs.getObjectiveValue(), highs.getSolution()

    rng = np.random.default_rng(0)
    while (bound := solve(0, first, own[0].outcomes[0])[0]) < goal:
        if time.perf_counter() - start > limit:
            break
        path = [first]
        for t in range(count - 1):
            found = solve(t, path[-1], rng.choice(own[t].outcomes))[1]
            path.append(np.array(found.col_value[:REGIONS]))
        for t in range(count - 1, 0, -1):
            results = [solve(t, path[t], outcome) for outcome in own[t].outcomes]
            slopes = np.mean([found.row_dual[:REGIONS] for _, found in results], axis=0)
            slopes[abs(slopes) < 1e-7] = 0
            floor = np.mean([value for value, _ in results]) - slopes @ path[t]
            columns = np.append(reservoirs, width)
            programs[t - 1].addRow(floor, np.inf, len(columns), columns, np.append(-slopes, 1))
    return time.perf_counter() - start, bound


def cold(function, *arguments):
    (seconds, bound), _, before, peak = in_new_process("benchmarks.horizons", function, *arguments)
    return seconds, bound, before, peak


def race(name, count, random_fuel, goal, patience):
    seconds, _, _, peak = cold("ours", count, random_fuel, goal)
    theirs, bound, *_ = cold("plain", count, random_fuel, goal, patience * seconds)
    shown = f"{theirs:.0f} s" + f", stopped at {bound:.4g}" * (bound < goal)
    row(name, f"{goal:.4g}", f"{seconds:.1f} s", f"{peak:.0f} MB", shown, f"{theirs / seconds:.1f}")


def main(chosen):
    table("Problem", "Bound", "Time", "Peak", "Plain SDDP", "Ratio")
    if "year" in chosen:
        race("12 months", 12, False, 19.96e6, 8)
    if "decade" in chosen:
        race("120 months", 120, False, 177e6, 5.2)
    if "fuel" in chosen:
        race("12 months, random fuel costs", 12, True, 18.5e6, 3)
    if "workers" in chosen:
        one, two = (cold("ours", 12, False, 20.1e6, workers)[0] for workers in (1, 2))
        print(f"One worker {one:.1f} s, two {two:.1f} s: {one / two:.2f} times as fast")
    if "growth" in chosen:
        short, long = (cold("ours", count, False, 1e99, 1, 3) for count in (36, 365))
        memory = (long[3] - long[2]) / (short[3] - short[2])
        print(f"365 months over 36: {long[0] / short[0]:.1f} in time, {memory:.1f} in memory")


if __name__ == "__main__":
    if FOLDER is None:
        sys.exit(print("Skipped: BRAZIL_FOLDER is not set."))
    main(sys.argv[1:] or ["year", "decade", "fuel", "workers", "growth"])
