"""The Brazilian hydro-thermal system, from the data of Ding, Ahmed and Shapiro's msppy."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_sparsegrid as sg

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


def sheet(name, sep=","):
    return pd.read_csv(Path(FOLDER) / f"{name}.csv", sep=sep, index_col=0)


def months(count, random_fuel):
    """Return the months, and the first levels."""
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
