"""A sum of mutable Params is as deep as it is long."""

import pyomo.environ as pyo
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from tests.models import direct


def test_a_sum_of_thousands_of_params_is_converted_restated_and_validated():
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(3000), mutable=True, initialize=1e5)
    m.factor = pyo.Param(mutable=True, initialize=1)
    m.stock = pyo.Var(initialize=0)
    m.cost = pyo.Objective(expr=(m.stock - m.factor * sum(m.demand.values())) ** 2)
    s = sg.two_stage(m, {"factor": stats.uniform(1, 2)}, first_stage=["stock"])
    direct(s)
    assert s.scenario.stock.value == approx(6e8, rel=1e-6)
    assert sg.validate(s).objective == approx(9e16 / 3, rel=1e-2)
