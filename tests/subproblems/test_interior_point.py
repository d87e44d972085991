"""Large scenarios that Newton's method cannot reach, with trace amounts as a flowsheet has."""

import numpy as np
import pyomo.environ as pyo
from pytest import approx
from scipy import special, stats

import pyomo_sparsegrid as sg
from pyomo_sparsegrid.subproblems.newton.degeneracy import with_an_interior
from pyomo_sparsegrid.subproblems.newton.interior_point import InteriorPoint, outwards
from tests.models import direct

SPECIES = np.arange(260)


def equilibrium():
    """Species share one mole for the least free energy. Most end as traces, far below 1e-8."""
    m = pyo.ConcreteModel()
    m.peak = pyo.Param(initialize=0, mutable=True)
    m.shift = pyo.Var(initialize=0.5)
    start = special.softmax(-((SPECIES / 26 - 0.5) ** 2) / 3)
    m.share = pyo.Var(SPECIES.tolist(), bounds=(1e-20, 1), initialize=dict(enumerate(start)))
    m.whole = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.again = pyo.Constraint(expr=sum(m.share.values()) <= 1)
    energies = {i: (i / 26 - m.shift - m.peak) ** 2 / 3 for i in m.share}
    free = sum(y * (energies[i] + pyo.log(y)) for i, y in m.share.items())
    m.cost = pyo.Objective(expr=4 * m.shift**2 + free)
    return m


def test_traces_keep_their_logarithms_defined_and_start_warm(monkeypatch):
    starts, solve = [], InteriorPoint.solve
    monkeypatch.setattr(InteriorPoint, "solve", lambda *a: starts.append(a[-2]) or solve(*a))
    m = equilibrium()
    s = sg.two_stage(m, {"peak": stats.uniform(0, 5)}, [m.shift])
    assert direct(s, size=8).route == "scenarios"
    peaks = sg.sample(stats.uniform(0, 5), 8).nodes

    def cost(shift):  # The least free energy is minus the logarithm of the partition function.
        energies = (SPECIES / 26 - shift - peaks) ** 2 / 3
        return 4 * shift**2 - special.logsumexp(-energies, axis=1).mean()

    shift = s.scenario.shift.value
    assert pyo.value(s.objective) == approx(cost(shift), rel=1e-7)
    assert cost(shift) < min(cost(shift - 1e-3), cost(shift + 1e-3))
    assert np.mean(starts) > 0.5


def test_a_relaxed_bound_never_crosses_zero():
    lower = np.array([1e-20, 0, 5, -np.inf, 2, -3])
    upper = np.array([1, np.inf, 6, -1e-20, 2, 0])
    below, above = with_an_interior(lower, upper)
    assert below[0] > 0 > above[3]
    assert (below[1], above[1], below[3]) == (-1e-8, np.inf, -np.inf)
    assert (5 - below[2], above[2] - 6) == approx((5e-8, 6e-8))
    assert below[4] == above[4] == 2


def test_scenarios_are_followed_outwards_from_the_nearest_solved_one():
    solved, pairs = np.array([False, False, False, False]), []
    for k, nearest in outwards(np.array([[3.0], [-1.5], [1.0], [2.0]]), solved):
        pairs.append((k, nearest))
        solved[k] = k != 3
    assert pairs == [(2, None), (1, None), (3, 2), (0, 2)]


def test_a_large_block_that_makes_the_start_a_maximum_is_not_trusted():
    """The recourse earns 3 x^2, so x costs x^4 - 2 x^2 in all, and is stationary at zero."""
    m = pyo.ConcreteModel()
    m.d = pyo.Param(initialize=1, mutable=True)
    m.x = pyo.Var(initialize=0)
    m.y = pyo.Var(range(210), bounds=(-9, 9), initialize=0)
    earned = sum(2 * 3**0.5 * m.x * y - y**2 for y in m.y.values()) / 210
    m.z = pyo.Var(initialize=1)
    m.cost = pyo.Objective(expr=m.x**4 - earned + m.z**2 - 2 * m.d * m.z)
    s = sg.two_stage(m, {"d": sg.Empirical([1.0, 2, 3, 4])}, [m.x])
    s.objective.expr += s.scenario.x**2  # Alone, this would curve upward.
    assert direct(s).route == "scenarios"
    assert pyo.value(s.objective) == approx(-1 - 7.5, rel=1e-7)
