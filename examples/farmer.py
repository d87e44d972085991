"""The farmer's problem (Birge and Louveaux, Introduction to Stochastic Programming, section 1.1).

Share 500 acres among wheat, corn and beets before the yields are known. After the harvest, buy
what the cattle still need and sell the rest. Beets past a quota of 6,000 t fetch less.

    minimise  planting cost + E[ min (purchases - sales) ]

Buying and selling are recourse: variables inside the block, chosen in each scenario.
"""

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from pyomo_sparsegrid import (
    Empirical,
    Expectation,
    value_of_perfect_information,
    value_of_stochastic_solution,
)

PLANTING = {"wheat": 150, "corn": 230, "beets": 260}
SELLING = {"wheat": 170, "corn": 150, "beets": 36}
BUYING = {"wheat": 238, "corn": 210}
FEED = {"wheat": 200, "corn": 240}
MEAN_YIELDS = np.array([2.5, 3.0, 20.0])
THREE_YEARS = Empirical([0.8 * MEAN_YIELDS, MEAN_YIELDS, 1.2 * MEAN_YIELDS])


def farmer(yields):
    m = pyo.ConcreteModel()
    m.crops, m.grains = pyo.Set(initialize=list(PLANTING)), pyo.Set(initialize=list(FEED))
    m.acres = pyo.Var(m.crops, bounds=(0, None))
    m.land = pyo.Constraint(expr=sum(m.acres.values()) <= 500)

    m.year = b = pyo.Block()
    b.yields = pyo.Param(m.crops, mutable=True)
    b.buy = pyo.Var(m.grains, bounds=(0, None))
    b.sell = pyo.Var(m.crops, bounds=lambda b, c: (0, 6000 if c == "beets" else None))
    b.surplus = pyo.Var(bounds=(0, None))
    harvest = {c: b.yields[c] * m.acres[c] for c in m.crops}
    b.feed = pyo.Constraint(
        m.grains, rule=lambda b, c: harvest[c] + b.buy[c] - b.sell[c] >= FEED[c]
    )
    b.beets = pyo.Constraint(expr=b.sell["beets"] + b.surplus <= harvest["beets"])
    purchases = sum(BUYING[c] * b.buy[c] for c in m.grains)
    sales = sum(SELLING[c] * b.sell[c] for c in m.crops) + 10 * b.surplus

    m.trade = Expectation(block=b, distribution=yields, expr=purchases - sales)
    m.obj = pyo.Objective(expr=sum(PLANTING[c] * m.acres[c] for c in m.crops) + m.trade)
    return m


if __name__ == "__main__":
    solver = pyo.SolverFactory("sparsegrid")

    m = farmer(THREE_YEARS)
    pyo.assert_optimal_termination(solver.solve(m))
    print(f"cost over three equally likely years: {m.obj():.2f} (known: -108390)")
    print(f"value of the stochastic solution: {value_of_stochastic_solution(m):.2f} (known: 1150)")
    print(f"value of perfect information: {value_of_perfect_information(m):.2f} (known: 7015.56)")

    m = farmer([stats.uniform(0.8 * mean, 0.4 * mean) for mean in MEAN_YIELDS])
    pyo.assert_optimal_termination(solver.solve(m, method="sobol", size=1024))
    print(f"cost with independent uniform yields: {m.obj():.2f} (known: -111237.44)")
    print("acres:", {c: round(m.acres[c].value, 1) for c in m.crops})

    # A tensor grid has positive weights too, but resolves the kinks less well than Sobol points.
    pyo.TransformationFactory("sparsegrid.expand").apply_to(m, method="tensor", level=8)
    for name in ("sparsegrid.ipopt", "highs"):
        if pyo.SolverFactory(name).available(exception_flag=False):
            pyo.assert_optimal_termination(pyo.SolverFactory(name).solve(m))
            print(f"cost on 512 tensor nodes, by {name}: {m.obj():.2f} (known: -111237.44)")
