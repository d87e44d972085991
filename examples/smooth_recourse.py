"""Three ways to treat smooth recourse, where six independent normal demands add up to S.

    minimise    0.05 x^2 + E[ min (exp(y1) + exp(y2)) ]
    subject to  y1 + y2 = S - x,  -5 <= y <= 5

A sparse grid has negative weights, and a solver would maximise cost in those scenarios. So the
default is a positive rule, and the sparse grid is allowed only with optimality conditions.
"""

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from pyomo_sparsegrid import Expectation, NegativeWeightError

m = pyo.ConcreteModel()
m.x = pyo.Var(initialize=8)

m.plant = b = pyo.Block()
b.demand = pyo.Param(range(6), mutable=True)
b.y = pyo.Var([1, 2], bounds=(-5, 5))
b.balance = pyo.Constraint(expr=b.y[1] + b.y[2] == sum(b.demand[i] for i in range(6)) - m.x)

demands = list(map(stats.norm, np.linspace(1, 2, 6), np.linspace(0.2, 0.4, 6)))
m.cost = Expectation(block=b, distribution=demands, expr=pyo.exp(b.y[1]) + pyo.exp(b.y[2]))
m.obj = pyo.Objective(expr=0.05 * m.x**2 + m.cost)

for options in ({}, {"recourse": "kkt"}, {"method": "sparse"}):
    try:
        pyo.assert_optimal_termination(pyo.SolverFactory("sparsegrid").solve(m, level=3, **options))
    except NegativeWeightError as error:
        print(f"{options} is refused: {error}")
    else:
        print(f"{options} takes {m.cost.quadrature}: {m.obj():.7f} (known: 6.1725483)")
