"""Recourse whose solution, or whose multipliers, are not unique."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import optimize, special, stats

import pyomo_sparsegrid as sg

RANDOM = {"d": stats.uniform(3, 1)}


def supply():
    """Three sources meet a demand. Only the share `f` of the second arrives."""
    m = pyo.ConcreteModel()
    m.d = pyo.Param(initialize=3, mutable=True)
    m.x, m.y, m.z = (pyo.Var(initialize=1) for _ in range(3))
    m.f = pyo.Var(bounds=(0, 1), initialize=0.5)
    m.balance = pyo.Constraint(expr=m.x + m.f * m.y + m.z == m.d)
    m.cost = pyo.Objective(expr=m.x**2 + pyo.exp(m.y) + m.z**2 + 1 - m.f)
    return m


def least_cost():
    """With `f` at one, the marginal costs of `y` and `z` agree, which Lambert's function solves."""
    nodes, weights = special.roots_sh_legendre(8)

    def cost(x):
        z = special.lambertw(np.exp(3 + nodes - x) / 2).real
        return x**2 + weights @ (2 * z + z**2)

    return optimize.minimize_scalar(cost).fun


def held_at_a_bound(m):
    m.whole = pyo.Constraint(expr=m.f == 1)


def a_limit_twice(m):
    m.again = pyo.Constraint(expr=m.f <= 1)


def an_equation_twice(m):
    m.g, m.h = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.once = pyo.Constraint(expr=m.g == m.y**2 + 1)
    m.again = pyo.Constraint(expr=2 * m.g - 2 * m.y**2 == 2)
    m.cost.expr += (m.h - m.g) ** 2


def a_tie(m):
    m.part = pyo.Var([0, 1], bounds=(0, None), initialize=1)
    m.split = pyo.Constraint(expr=m.part[0] + m.part[1] == m.y**2 + 1)


@pytest.mark.parametrize("add", [held_at_a_bound, a_limit_twice, an_equation_twice, a_tie])
def test_degenerate_recourse_stays_on_a_small_grid(add):
    m = supply()
    add(m)
    s = sg.two_stage(m, RANDOM, [m.x])
    results = pyo.SolverFactory("sparsegrid").solve(s)
    pyo.assert_optimal_termination(results)
    assert results.route == "scenarios"
    assert results.history[-1].scenarios < 20
    assert pyo.value(s.objective) == approx(least_cost(), rel=1e-6)


def test_a_flat_direction_does_not_hide_a_maximum():
    """At zero, `w` is a minimum in the central scenario, and a maximum in the highest ones."""
    m = supply()
    a_tie(m)
    m.w = pyo.Var(bounds=(-1, 1), initialize=0)
    m.cost.expr += 500 * (3.7 - m.d) * m.w**2
    s = sg.two_stage(m, {"d": sg.Empirical(np.linspace(3, 4, 41))}, [m.x])
    pyo.assert_optimal_termination(pyo.SolverFactory("sparsegrid").solve(s))
    plain = supply()
    without = sg.two_stage(plain, {"d": sg.Empirical(np.linspace(3, 4, 41))}, [plain.x])
    pyo.SolverFactory("sparsegrid").solve(without)
    gain = np.minimum(500 * (3.7 - np.linspace(3, 4, 41)), 0).mean()
    assert pyo.value(s.objective) == approx(pyo.value(without.objective) + gain, rel=1e-6)


def test_a_kink_in_the_first_stage_is_not_smoothed_over():
    """Any `w` is optimal at the start, where `v` is zero. Moving `v` either way then pays."""
    m = supply()
    m.v = pyo.Var(initialize=0)
    m.w = pyo.Var(bounds=(-1, 1), initialize=0)
    m.cost.expr += m.v * m.w + m.v**2
    s = sg.two_stage(m, RANDOM, [m.x, m.v])
    pyo.assert_optimal_termination(pyo.SolverFactory("sparsegrid").solve(s, level=3))
    assert pyo.value(s.objective) == approx(least_cost() - 0.25, rel=1e-6)
