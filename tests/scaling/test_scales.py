"""The sizes that are read from a model."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_sparsegrid as sg
from pyomo_sparsegrid.scaling.parts import parts_of
from pyomo_sparsegrid.scaling.scales import Seen, find_scales
from pyomo_sparsegrid.structure.analysis import read_structure


@pytest.mark.parametrize("money", [1e-6, 1.0, 1e6])
def test_a_cost_is_no_smaller_than_its_terms_at_a_solved_start(money):
    """An initialised flowsheet pays for its heat, however small its other costs are."""
    m = pyo.ConcreteModel()
    m.flow = pyo.Param(initialize=58, mutable=True)
    m.rise = pyo.Var(bounds=(30, 100), initialize=30.000001)
    m.heat = pyo.Var(initialize=697842.5196)
    m.trim = pyo.Var(range(3), bounds=(0, 1), initialize=0.5)
    m.balance = pyo.Constraint(expr=m.heat == 401.06 * m.flow * m.rise)
    small = sum(1e-4 * each**2 for each in m.trim.values())
    m.cost = pyo.Objective(expr=money * (6.3 * m.heat + small))
    s = sg.two_stage(m, {"flow": stats.uniform(55, 6)}, [m.rise])
    structure = read_structure(s)
    nodes = dict.fromkeys(structure.stages, np.array([58.0]))
    size = find_scales(parts_of(structure), nodes, False, Seen()).of(s.objective)
    assert 1 / 8 < size / pyo.value(m.cost) < 8
