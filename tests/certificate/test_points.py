"""Points that a solver calls optimal, and that are no solution."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.collections import ComponentMap
from pytest import approx
from scipy import optimize, stats

import pyomo_sparsegrid as sg
from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.certificate.feasibility import read_solution
from pyomo_sparsegrid.direct.repairs import certified
from pyomo_sparsegrid.methods.options import solve_options
from pyomo_sparsegrid.scaling.parts import parts_of
from pyomo_sparsegrid.scaling.scales import Scales
from pyomo_sparsegrid.structure.analysis import read_structure
from tests.models import blank, direct, shop

ON_EITHER_SOLVER = pytest.mark.parametrize("solver", [None, "sparsegrid.ipopt"])


@ON_EITHER_SOLVER
@pytest.mark.parametrize(
    ("cost", "least"),
    [
        (lambda x, y, d: -((d * x) ** 2) + y**2, -18),  # A maximum, with the better end at -3.
        (lambda x, y, d: d * x * y, -6),  # A saddle.
        (lambda x, y, d: -d * x**4 + y**2, -81),  # A maximum with no curvature.
        (lambda x, y, d: d * x**3 + y**2, -27),  # A point of inflection.
    ],
)
def test_a_first_stage_that_starts_where_the_gradient_is_zero(cost, least, solver):
    m, b = blank("d")
    m.x, m.y = pyo.Var(bounds=(-3, 3), initialize=0), pyo.Var(bounds=(-2, 2), initialize=0)
    m.e = sg.Expectation(block=b, distribution=stats.norm(1, 1), expr=cost(m.x, m.y, b.d))
    m.obj = pyo.Objective(expr=m.e)
    direct(m, solver=solver)
    assert pyo.value(m.obj) == approx(least)


def test_a_saddle_under_the_small_master():
    m, b = blank("d")
    m.x, b.y = pyo.Var(initialize=0), pyo.Var(initialize=0)
    b.law = pyo.Constraint(expr=b.y + 0.1 * pyo.tanh(b.y) == b.d * (m.x**2 - 1))
    m.e = sg.Expectation(block=b, distribution=stats.uniform(1, 1), expr=b.y**2 + b.d)
    m.obj = pyo.Objective(expr=m.e)
    assert direct(m).route == "scenarios"
    assert (abs(m.x.value), pyo.value(m.obj)) == approx((1, 1.5))


def test_a_saddle_along_an_equality():
    """By symmetry, a solver keeps the two shares equal, where a concave cost is largest."""
    m, b = blank("d")
    m.x = pyo.Var(range(2), bounds=(0, 1), initialize=0.5)
    m.whole = pyo.Constraint(expr=m.x[0] + m.x[1] == 1)
    m.e = sg.Expectation(
        block=b, distribution=stats.uniform(1, 2), expr=sum(b.d * x * (2 - x) for x in m.x.values())
    )
    m.obj = pyo.Objective(expr=m.e)
    direct(m)
    assert pyo.value(m.obj) == approx(2)


@pytest.mark.parametrize(
    ("options", "others"), [({"level": 2}, 1), ({"size": 256}, 1), ({"size": 16}, 30)]
)
def test_recourse_at_a_saddle_in_some_scenarios(options, others):
    """Where d is positive, the first decision has its minima at the roots of d, and not at zero."""
    m, b = blank("d")
    m.x, b.y = pyo.Var(initialize=0), pyo.Var(range(1 + others), initialize=0)
    bowls = sum(0.1 * (1 + i) * (b.y[i] - m.x) ** 2 for i in range(1, 1 + others))
    m.e = sg.Expectation(
        block=b, distribution=stats.uniform(-3, 5), expr=b.y[0] ** 4 - 2 * b.d * b.y[0] ** 2 + bowls
    )
    m.obj = pyo.Objective(expr=m.e + (m.x - 1) ** 2)
    direct(m, **options)
    wells = np.maximum(m.e.scenario_values("d"), 0)
    assert m.e.scenario_values(b.y[0] ** 2) == approx(wells, abs=1e-5)


def test_a_saddle_in_a_later_stage_of_a_tree():
    m, b = blank("d")
    m.x, b.next = pyo.Var(initialize=0), pyo.Block()
    b.next.d, b.next.y = pyo.Param(mutable=True), pyo.Var(initialize=0)
    b.e = sg.Expectation(
        block=b.next, distribution=sg.Empirical(range(1, 31)), expr=(b.next.y**2 - b.next.d) ** 2
    )
    m.e = sg.Expectation(block=b, distribution=sg.Empirical(range(20)), expr=(m.x - b.d) ** 2 + b.e)
    m.obj = pyo.Objective(expr=m.e)
    direct(m)
    assert pyo.value(m.obj) == approx(np.var(range(20)))


@pytest.mark.parametrize("big", [1e5, 1e10, 1e15])
@pytest.mark.parametrize("options", [{"size": 16}, {"size": 4096}, {"size": 16, "solver": "highs"}])
@pytest.mark.parametrize(("fee", "opens"), [(0.5, 1), (2, 0)])
@pytest.mark.parametrize("domain", [pyo.Binary, pyo.NonNegativeIntegers], ids=["binary", "count"])
def test_an_integer_against_a_big_m(big, options, fee, opens, domain):
    m, _ = shop(stats.uniform(0.2, 0.6))
    m.open = pyo.Var(domain=domain)
    m.link = pyo.Constraint(expr=m.x <= big * m.open)
    m.obj = pyo.Objective(expr=fee * m.open + m.x + 4 * m.late)
    direct(m, **options)
    assert m.open.value == opens
    assert pyo.value(m.obj) == approx(1.225 if opens else 2, rel=1e-2)


@pytest.mark.parametrize("big", [1e7, 1e15])
@pytest.mark.parametrize("form", ["product", "complement"])
def test_a_binary_in_each_scenario_against_a_big_m(big, form):
    days = np.linspace(0.1, 1, 10)
    m, b = shop(sg.Empirical(days))
    b.on = pyo.Var(domain=pyo.Binary)
    called = b.on if form == "product" else 1 - b.on
    b.link = pyo.Constraint(expr=b.y <= big * called)
    m.late.set_value(b.y + 0.9 * called)
    m.obj = pyo.Objective(expr=1.5 * m.x + m.late)
    direct(m)
    costs = [1.5 * x + np.where(days > x, days - x + 0.9, 0).mean() for x in [0, *days]]
    assert pyo.value(m.obj) == approx(min(costs))
    assert sg.validate(m, data=days).objective == approx(min(costs))


@pytest.mark.parametrize("options", [{}, {"level": 3}, {"size": 1024}])
def test_a_periodic_state_stays_on_its_branch(options):
    m, b = blank("load")
    m.x, b.angle = pyo.Var(bounds=(1, 2), initialize=1.5), pyo.Var(initialize=1.4)
    b.flow = pyo.Constraint(expr=m.x * pyo.sin(b.angle) == b.load)
    law = stats.beta(8, 1.2, scale=0.999)
    m.e = sg.Expectation(block=b, distribution=law, expr=b.angle)
    m.obj = pyo.Objective(expr=m.e + 10 * m.x)
    direct(m, **options)
    loads = m.e.scenario_values("load")
    assert m.e.scenario_values() == approx(np.arcsin(loads / m.x.value), abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"level": 2}])
@pytest.mark.parametrize("start", [-2, 2])
def test_a_state_keeps_the_root_that_it_starts_on_though_another_costs_less(start, options):
    m, b = blank("d")
    m.x, b.y = pyo.Var(bounds=(-20, 20), initialize=0), pyo.Var(initialize=start)
    b.law = pyo.Constraint(expr=(b.y - 3 * m.x) ** 2 == b.d)
    m.e = sg.Expectation(
        block=b, distribution=stats.uniform(0.01, 0.02), expr=start * (b.y - 3 * m.x)
    )
    m.obj = pyo.Objective(expr=m.e + (m.x - 5 * start) ** 2 + 0.01 * pyo.exp(0.1 * m.x))
    direct(m, **options)
    assert np.sign(m.e.scenario_values(b.y - 3 * m.x)) == approx(np.sign(start))
    best = optimize.brentq(lambda x: 2 * (x - 5 * start) + 1e-3 * np.exp(0.1 * x), -20, 20)
    assert m.x.value == approx(best)


def test_an_objective_that_only_tends_to_its_bound_is_not_optimal():
    for cost in (lambda x: -pyo.log(x), lambda x: 1 / x):
        m, b = blank("d")
        m.x = pyo.Var(bounds=(1, None), initialize=1)
        m.e = sg.Expectation(block=b, distribution=stats.uniform(1, 1), expr=b.d * cost(m.x))
        m.obj = pyo.Objective(expr=m.e)
        assert not pyo.check_optimal_termination(pyo.SolverFactory("sparsegrid").solve(m))


@pytest.mark.parametrize("cost", [lambda x: (x - 1) ** 2, lambda x: (x - 1) ** 4, lambda x: x - 1])
def test_an_optimum_of_zero_is_optimal(cost):
    m, b = blank("d")
    m.x = pyo.Var(bounds=(1 - (cost(0) > 0), None), initialize=3)
    m.e = sg.Expectation(block=b, distribution=stats.uniform(1, 1), expr=pyo.exp(b.d) * cost(m.x))
    m.obj = pyo.Objective(expr=m.e)
    direct(m)
    assert m.x.value == approx(1, abs=1e-2) and pyo.value(m.obj) == approx(0, abs=1e-9)


@pytest.mark.parametrize("amount", [1e-12, 1, 1e12])
def test_a_row_is_judged_by_the_size_of_its_own_terms(amount):
    m, _ = shop(sg.Empirical(amount * np.array([1, 2, 3])))
    m.obj = pyo.Objective(expr=m.x + 2 * m.late)
    structure = read_structure(m, solve_options().purpose)
    solution = certified(structure, solve_options(), Deadline(None)).solution
    parts, unknown_sizes = parts_of(structure), Scales({}, {})
    assert read_solution(parts, unknown_sizes, solution).breach is None
    short = replace(solution, values=ComponentMap([(m.x, solution.values[m.x] * (1 - 1e-4))]))
    assert "breaks 'b.cover'" in read_solution(parts, unknown_sizes, short).breach
