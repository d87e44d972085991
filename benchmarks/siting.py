"""A generated problem with integer decisions."""

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_sparsegrid as sg


def siting(sites, towns, seed=0):
    """Open depots on the unit square, and then supply the towns (Cornuéjols et al., 1991)."""
    rng = np.random.default_rng(seed)
    depots = rng.random((sites, 2))
    places = rng.random((towns, 2))
    freight = 10 * np.hypot(*(depots[:, None] - places).transpose(2, 0, 1))
    medians = rng.uniform(5, 35, towns)
    sizes = rng.uniform(10, 160, sites)
    rents = rng.uniform(0, 90, sites) + rng.uniform(100, 110, sites) * sizes**0.5
    sizes = 3 * medians.sum() * sizes / sizes.sum()

    m = pyo.ConcreteModel()
    m.sites = pyo.RangeSet(0, sites - 1)
    m.towns = pyo.RangeSet(0, towns - 1)
    m.open = pyo.Var(m.sites, domain=pyo.Binary)
    m.day = b = pyo.Block()
    b.need = pyo.Param(m.towns, mutable=True, initialize=1)
    b.flow = pyo.Var(m.sites, m.towns, domain=pyo.NonNegativeReals)
    b.unmet = pyo.Var(m.towns, domain=pyo.NonNegativeReals)
    b.supplied = pyo.Constraint(
        m.towns, rule=lambda b, j: sum(b.flow[:, j]) + b.unmet[j] >= b.need[j]
    )
    b.capacity = pyo.Constraint(
        m.sites, rule=lambda b, i: sum(b.flow[i, :]) - sizes[i] * m.open[i] <= 0
    )
    m.running = sg.Expectation(
        block=b,
        distribution={"need": [stats.lognorm(0.4, scale=each) for each in medians]},
        expr=sum(freight[key] * each for key, each in b.flow.items()) + 40 * sum(b.unmet.values()),
    )
    m.cost = pyo.Objective(expr=sum(rents[i] * m.open[i] for i in m.sites) + m.running)
    return m
