"""The baselines: models as a Pyomo author writes them, with no help from this package."""

import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression

from benchmarks import problems


def utility(nodes, weights):
    """Minimise the weighted sum of exp(-r'x), with each r'x built the fast way."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(nodes.shape[1]), bounds=(0, None), initialize=1 / nodes.shape[1])
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 1)
    x = list(m.x.values())
    terms = (
        weight * pyo.exp(-LinearExpression(linear_coefs=node, linear_vars=x))
        for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True)
    )
    m.obj = pyo.Objective(expr=pyo.quicksum(terms))
    return m


def farmer_extensive_form(nodes, weights):
    """Build one model per scenario, and join them with mpi-sppy's create_EF."""
    from mpisppy.utils import sputils

    def scenario(name):
        k, m = int(name.removeprefix("scen")), pyo.ConcreteModel()
        planting = problems.add_planting(m)
        yields = dict(zip(problems.CROPS, nodes[k].tolist(), strict=True))
        m.obj = pyo.Objective(expr=planting + problems.add_harvest(m, m.acres, yields))
        sputils.attach_root_node(m, planting, [m.acres])
        m._mpisppy_probability = float(weights[k])
        return m

    return sputils.create_EF([f"scen{k}" for k in range(len(weights))], scenario)
