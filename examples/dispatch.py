"""Energy dispatch with recourse: buy power a day ahead, then balance what wind and demand bring.

    minimise    40 x + E[ min (90 gas + 1000 shed) ]
    subject to  x + 100 wind + gas + shed >= demand,  0 <= gas <= 30,  shed >= 0

Demand is normal, in MW, and the wind farm's output is a Beta(2, 3) share of its 100 MW. The cost
has kinks where the gas turbine starts and where it is full, so the solver refines by samples.
"""

import pyomo.environ as pyo
from scipy import optimize, stats

from pyomo_sparsegrid import Expectation, validate, value_of_stochastic_solution

demand, wind = stats.norm(200, 15), stats.beta(2, 3)

m = pyo.ConcreteModel()
m.day_ahead = pyo.Var(bounds=(0, None))

m.hour = b = pyo.Block()
b.demand = pyo.Param(mutable=True)
b.wind = pyo.Param(mutable=True)
b.gas = pyo.Var(bounds=(0, 30))
b.shed = pyo.Var(bounds=(0, None))
b.balance = pyo.Constraint(expr=m.day_ahead + 100 * b.wind + b.gas + b.shed >= b.demand)

m.balancing = Expectation(
    block=b, distribution={"demand": demand, "wind": wind}, expr=90 * b.gas + 1000 * b.shed
)
m.obj = pyo.Objective(expr=40 * m.day_ahead + m.balancing)
pyo.assert_optimal_termination(pyo.SolverFactory("sparsegrid").solve(m, tol=2e-3, tee=True))


def shortfall(supply):
    """Return E max(demand - 100 wind - supply, 0), from the normal's loss function."""

    def given(share):
        z = (supply + 100 * share - 200) / 15
        return 15 * (stats.norm.pdf(z) - z * stats.norm.sf(z))

    return wind.expect(given)


best = optimize.minimize_scalar(
    lambda x: 40 * x + 90 * shortfall(x) + 910 * shortfall(x + 30), bracket=(150, 200), tol=1e-5
)
print(f"day ahead, MW: {m.day_ahead.value:.1f} (known: {best.x:.1f})")
print(f"cost: {pyo.value(m.obj):.1f} (known: {best.fun:.1f})")
print(f"planning for the mean would cost {value_of_stochastic_solution(m):.0f} more")
print(validate(m))
