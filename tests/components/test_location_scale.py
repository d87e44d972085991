import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from benchmarks import plants
from tests.models import assert_refused, direct, every_route, expand, ipopt, tracking


def drifting():
    m = tracking()
    m.mu, m.sd = pyo.Param(mutable=True, initialize=3), pyo.Param(mutable=True, initialize=2)
    m.e.distribution = stats.norm(m.mu, m.sd)
    return m


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
@pytest.mark.parametrize("route", ["direct", "expanded"])
def test_a_sweep_changes_values_and_solves_again(route, copy):
    m = drifting()
    m.b.y = pyo.Var()
    m.b.c = pyo.Constraint(expr=m.b.y == m.b.d)
    m = copy(expand(m) if route == "expanded" else m)
    for mu, sd in ((3, 2), (-7, 0.5), (1, 0)):
        m.mu, m.sd = mu, sd
        (direct if route == "direct" else ipopt)(m)
        assert (m.x.value, pyo.value(m.obj)) == approx((mu, sd**2), abs=1e-7)
        assert m.e.quadrature.weights @ m.e.quadrature.nodes[:, 0] == approx(mu)
        assert pyo.value(m.e.scenarios[1].d) == approx(m.e.scenarios[1].y.value)
        assert sg.validate(m, 1024).objective == approx(sd**2, rel=0.03, abs=1e-9)


def test_a_shape_is_read_at_each_solve():
    m = drifting()
    m.e.distribution = stats.gamma(m.mu, scale=m.sd)
    for shape in (3, 5):
        m.mu = shape
        direct(m)
        assert (m.x.value, pyo.value(m.obj)) == approx((2 * shape, 4 * shape))


@every_route
def test_a_demand_that_falls_with_the_price(solve):
    m = tracking()
    m.e.distribution = stats.norm(100 - 2 * m.x, 5)
    m.e.set_value((m.x - 10) * m.b.d - 0.01 * m.b.d**2)
    m.obj.sense = pyo.maximize
    solve(m)
    price = 124 / 4.08
    demand = 100 - 2 * price
    assert (m.x.value, pyo.value(m.obj)) == approx(
        (price, (price - 10) * demand - 0.01 * (demand**2 + 25))
    )
    assert sg.sample_outcome(m, m.b.d, data=[30, 50]) == approx([30, 50])


@every_route
@pytest.mark.parametrize("form", ["bound", "row", "range"])
def test_a_price_setting_newsvendor(solve, form):
    m = tracking()
    m.x.bounds, m.x.value, m.stock = (10, 40), 20, pyo.Var(bounds=(0, None))
    m.e.distribution = stats.uniform(90 - 2 * m.x, 20)
    m.b.sold = pyo.Var(bounds=(None, m.b.d if form == "bound" else None))
    m.b.held = pyo.Constraint(expr=m.b.sold <= m.stock)
    if form != "bound":
        m.b.wanted = pyo.Constraint(
            expr=(m.b.d - 500 if form == "range" else None, m.b.sold, m.b.d)
        )
    m.e.set_value(10 * m.stock - m.x * m.b.sold)
    solve(m, size=128)
    p = np.linspace(10, 40, 3001)
    profit = (p - 10) * (90 - 2 * p) + 10 * (p - 10) ** 2 / p
    assert -pyo.value(m.obj) == approx(profit.max(), rel=1e-3)
    assert -sg.validate(m, 256).objective == approx(profit.max(), rel=2e-3)


@every_route
def test_indexed_params_match_by_index_and_a_param_alone_is_a_constant(solve):
    m = tracking()
    m.mu = pyo.Param(["b", "a"], mutable=True, initialize={"a": 1, "b": 10})
    m.b.r = pyo.Var(["a", "b"], initialize=0)
    m.b.r.fix()
    m.b.y = pyo.Var()
    m.b.c = pyo.Constraint(expr=m.b.y == m.b.r["a"] + m.b.d)
    m.e.distribution = {"r": stats.norm(m.mu, 2), "d": m.mu["b"]}
    m.e.set_value((m.x - m.b.y) ** 2)
    solve(m)
    assert (m.x.value, pyo.value(m.obj)) == approx((11, 4))
    assert m.e.scenarios[0].r["a"].value == approx(m.e.scenarios[0].y.value - 10)


def test_a_location_is_converted_to_the_parameters_units():
    m = pyo.ConcreteModel()
    m.x, m.b = pyo.Var(units=pyo.units.m), pyo.Block()
    m.mu, m.b.d = (
        pyo.Param(mutable=True, initialize=2, units=pyo.units.km),
        pyo.Param(mutable=True, units=pyo.units.m),
    )
    m.e = sg.Expectation(block=m.b, distribution=stats.norm(m.mu, 3), expr=(m.x - m.b.d) ** 2)
    m.obj = pyo.Objective(expr=m.e)
    direct(m)
    assert m.x.value == approx(2000)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda m: stats.norm(0, -m.sd), "scale of 'b.d' is negative"),
        (lambda m: stats.norm(m.b.y), "depends on 'b.y', which is not known before"),
        (lambda m: stats.norm(m.b.d), "depends on itself"),
        (lambda m: stats.gamma(m.x), "shape a is 'x'"),
        (lambda m: sg.Affine(stats.norm(m.mu), [[1]]), "loc of stats.norm"),
    ],
)
def test_what_cannot_move_is_refused(make, message):
    m = drifting()
    m.b.y = pyo.Var()
    with pytest.raises(sg.SparseGridError, match=message):
        m.e.distribution = make(m)
        direct(m)


def test_own_nodes_cannot_move():
    assert_refused(drifting(), "moves with the model", quadrature=sg.Quadrature([1], [1]))


@pytest.mark.parametrize("drift", [0.5, 30])
def test_a_second_solve_agrees_with_a_fresh_one(drift):
    plant = plants.batch_reactor(3)
    m = plant.ours()
    m.drift = pyo.Param(mutable=True, initialize=0.0)
    m.e.distribution = {"r": [*plant.inputs[:-1], stats.norm(m.drift, 2)]}
    direct(m)
    m.drift = drift
    results = direct(m)
    direct(fresh := plant.ours([*plant.inputs[:-1], stats.norm(drift, 2)]), rtol=1e-9)
    assert abs(pyo.value(m.obj) - pyo.value(fresh.obj)) <= results.error_estimate < 1e-6


def test_a_second_solve_sees_an_effect_that_a_param_switches_on():
    m = tracking()
    m.on, m.b.r, m.b.y = (
        pyo.Param(mutable=True, initialize=0),
        pyo.Param(range(2), mutable=True),
        pyo.Var(),
    )
    m.b.c = pyo.Constraint(expr=m.b.y == m.on * (m.b.r[0] * m.b.r[1]) ** 2)
    m.f = sg.Expectation(block=m.b, distribution={"r": stats.norm()}, expr=m.b.y)
    m.obj.expr += m.f
    for on in (0, 1e-3, 1.1e-3):
        m.on = on
        direct(m)
        assert pyo.value(m.f) == approx(on, abs=1e-9)
