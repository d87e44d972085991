"""Recourse with several local minima, where the initial first stage leads to a poor one."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import optimize, stats

import pyomo_sparsegrid as sg
from pyomo_sparsegrid.methods.trust_region import method
from tests.models import direct


def tilted_well(x, y, target, tilt=0.0):
    """At x = -2 only the well at y = -1 exists. Near the target, the other one is deeper."""
    return (y**2 - 1) ** 2 - (0.3 + x + tilt) * y + 20 * (x - target) ** 2


def model(x, y, sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.tilt = pyo.Param(initialize=0.0, mutable=True)
    m.x, m.y = pyo.Var(initialize=x), pyo.Var(initialize=y)
    m.cost = pyo.Objective(expr=sense * tilted_well(m.x, m.y, 0.3, m.tilt), sense=sense)
    return sg.two_stage(m, {"tilt": stats.uniform(-0.1, 0.2)}, [m.x])


def by_hand(side):
    """Return the least expected cost, with all scenarios in the well on that side."""
    nodes, weights = np.polynomial.legendre.leggauss(8)

    def cost(z):
        return weights @ tilted_well(z[0], z[1:], 0.3, nodes / 10) / 2

    return optimize.minimize(cost, np.append(0.3, np.full(8, side)), tol=1e-10).fun


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_minimum_that_a_deterministic_solve_finds_is_not_missed(sense):
    s = model(-2, 0.8, sense)
    assert direct(s).route == "scenarios"
    assert by_hand(1) < by_hand(-1) - 1
    assert sense * pyo.value(s.objective) == approx(by_hand(1), rel=1e-6)


def test_a_start_beside_a_minimum_keeps_it_and_needs_no_second_search(monkeypatch):
    monkeypatch.delattr(method, "better_rival")
    direct(s := model(0.3, -0.9))
    assert pyo.value(s.objective) == approx(by_hand(-1), rel=1e-6)
