import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.network import Arc, Port
from scipy import stats

from benchmarks.problems import batch_reactor, reactor
from pyomo_sparsegrid import Expectation, Quadrature, SparseGridError, sparse_grid
from tests.models import direct, every_route, expand, ipopt, printed, tracking


@every_route
def test_scenarios_have_the_templates_names_and_values(solve):
    m = pyo.ConcreteModel()
    m.b = b = pyo.Block()
    b.s = pyo.Set(initialize=["p", "q"])
    b.unit = pyo.Block([1])
    b.unit[1].k = pyo.Param([1, 2], mutable=True, initialize=5.0)
    b.feed = pyo.Var(initialize=1.0)
    b.feed.fix()
    b.y = pyo.Var(b.s, bounds=(None, 10 + b.unit[1].k[1]))
    b.twice = pyo.Expression(expr=2 * b.y["p"])
    b.report = pyo.Expression(b.s, rule=lambda b, i: b.twice + b.y[i] ** 2)
    b.alias = pyo.Reference(b.y["p"])
    b.unit[1].c = pyo.Constraint(expr=b.twice == b.unit[1].k[1] * b.feed + b.unit[1].k[2])
    distribution = {"unit[1].k[1]": stats.norm(3, 1), "feed": stats.uniform(1, 2)}
    m.e = Expectation(
        block=b, distribution=distribution, expr=(b.y["q"] - b.y["p"]) ** 2, first_stage=[b.y["q"]]
    )
    m.obj = pyo.Objective(expr=m.e)
    b.y["q"].setub(None)
    solve(m, level=3)
    k, feed = m.e.quadrature.nodes.T
    y = (k * feed + 5) / 2
    assert [each.name for each in m.e.parameters] == ["b.unit[1].k[1]", "b.feed"]
    assert b.y["q"].value == pytest.approx(5.5)
    assert m.e.scenario_values(b.twice) == pytest.approx(2 * y)
    assert m.e.scenario_values("y") == pytest.approx(np.column_stack([y, 0 * y + 5.5]))
    assert len(m.e.scenarios) == len(y)
    for i, each in enumerate(m.e.scenarios):
        found = [
            each.unit[1].k[1],
            each.unit[1].k[2],
            each.feed,
            each.alias[None],
            each.report["q"],
        ]
        assert [pyo.value(v) for v in found] == pytest.approx(
            [k[i], 5, feed[i], y[i], 2 * y[i] + 5.5**2]
        )
        assert each.feed.fixed and list(each.s) == ["p", "q"] and each.y["p"].ub == 10 + k[i]


@every_route
def test_each_form_of_distribution_reaches_its_parameter(solve):
    m = tracking()
    m.b.p, m.b.q = pyo.Param("ab", mutable=True), pyo.Param("ab", mutable=True)
    m.b.r, m.b.s = pyo.Param(mutable=True), pyo.Param(mutable=True)
    distribution = {
        "p": {"b": stats.norm(1, 1), "a": stats.norm(2, 1)},
        "q": stats.norm(loc=[3, 4]),
        ("s", "r"): stats.multivariate_normal([5, 6], [[1, 0.5], [0.5, 1]]),
    }
    terms = [m.b.p["b"], m.b.p["a"], m.b.q["a"], m.b.q["b"], m.b.s, m.b.r, m.b.r * m.b.s]
    m.f = Expectation(range(7), block=m.b, distribution=distribution, rule=lambda m, i: terms[i])
    solve(m, level=2)
    assert [pyo.value(m.f[i]) for i in range(7)] == pytest.approx([1, 2, 3, 4, 5, 6, 30.5])


@every_route
def test_expectations_work_in_constraints_nonlinearly_and_maximised(solve):
    m = tracking()
    m.mean = Expectation(block=m.b, expr=m.x * m.b.d)
    m.limit = pyo.Constraint(expr=pyo.sqrt(m.e) <= 1.3)
    m.obj.expr, m.obj.sense = pyo.log(1 + m.mean**2) + m.mean, pyo.maximize
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m, level=2)
    assert m.x.value == pytest.approx(3.2)
    assert m.dual[m.limit] == pytest.approx((2 + 4 * 6.4 / (1 + 6.4**2)) * 1.3 / 1.2)


@every_route
def test_an_integrand_may_use_another_expectation(solve):
    m = tracking(stats.expon())
    m.mean = Expectation(block=m.b, expr=m.b.d * m.x)
    m.skew = Expectation(block=m.b, expr=(m.b.d * m.x - m.mean) ** 3)
    m.least = pyo.Constraint(expr=m.skew >= 16)
    m.x.value = 3
    solve(m, level=2)
    assert m.x.value == pytest.approx(2)


def two_blocks():
    m = tracking()
    m.other = pyo.Block()
    m.other.p = pyo.Param(mutable=True)
    m.f = Expectation(block=m.other, distribution=stats.uniform(2, 6), expr=(m.x - m.other.p) ** 2)
    m.obj.expr = m.e + m.f
    return m


@every_route
def test_blocks_have_their_own_scenarios(solve):
    m = two_blocks()
    solve(m, level=3)
    assert (len(m.e.scenarios), len(m.f.scenarios)) == (9, 7)
    assert pyo.value(m.obj) == pytest.approx(4.5 + 0.25 + 3)


def test_targets_give_each_block_its_own_options():
    m = expand(two_blocks(), targets="e", level=2)
    with pytest.raises(SparseGridError, match="'f' is not expanded"):
        ipopt(m)
    copy = pyo.TransformationFactory("sparsegrid.expand").create_using(
        m, targets=[m.other], method="tensor", level=5
    )
    ipopt(copy)
    assert (len(copy.e.scenarios), len(copy.f.scenarios), m.f.expanded) == (3, 5, False)
    assert pyo.value(copy.obj) == pytest.approx(7.75)


def test_expanding_twice_changes_nothing(caplog):
    m = expand(reactor(), level=2)
    before = printed(m)
    expand(m, level=4)
    assert printed(m) == before and "nothing left to expand" in caplog.text
    m.late = Expectation(block=m.tank, expr=m.tank.c**2)
    with pytest.raises(SparseGridError, match="'late' was declared after"):
        expand(m)


@pytest.mark.parametrize("compact", [True, False])
def test_a_shared_parameter_can_change_after_the_expansion(compact):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.b = pyo.Block()
    m.b.d, m.b.gain = pyo.Param(range(5), mutable=True), pyo.Param(mutable=True, initialize=1)
    m.b.y = pyo.Var(bounds=(None, 100 * m.b.gain))
    m.b.c = pyo.Constraint(expr=m.b.y == m.b.gain * sum(m.b.d[i] for i in range(5)))
    m.e = Expectation(block=m.b, distribution={"d": stats.norm(1, 1)}, expr=(m.x - m.b.y) ** 2)
    m.obj = pyo.Objective(expr=m.e)
    expand(m, level=2, compact=compact)
    for gain in (1, 30):
        m.b.gain = gain
        ipopt(m)
        assert (m.x.value, pyo.value(m.obj)) == pytest.approx((5 * gain, 5 * gain**2))


def test_a_block_of_parameters_alone_builds_scenarios_on_access():
    m = expand(tracking(), level=2)
    assert len(list(m.block_data_objects())) < 4
    assert [pyo.value(each.d) for each in m.e.scenarios] == list(m.e.quadrature.nodes[:, 0])
    with pytest.raises(IndexError):
        m.e.scenarios[3]


@every_route
def test_deactivated_parts_stay_out_and_references_do_not_leak(solve):
    m = tracking()
    m.b.c = pyo.Constraint([1, 2], rule=lambda b, i: m.x >= b.d - 10 if i == 1 else m.x >= 50)
    m.b.c[2].deactivate()
    m.b.off = pyo.Block()
    m.b.off.y = pyo.Var()
    m.b.off.c = pyo.Constraint(expr=m.x <= -(m.b.off.y**2))
    m.b.off.deactivate()
    m.view = pyo.Reference(m.b.c[:])
    solve(m, level=2)
    assert m.x.value == pytest.approx(2)
    scenario = m.e.scenarios[1]
    assert (scenario.off.active, scenario.c[1].active, scenario.c[2].active) == (False, True, False)


def test_suffixes_follow_their_components():
    m = reactor()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.tank.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.tank.c], m.tank.scaling_factor[m.tank.balance] = 10, 0.1
    scaled = {"nlp_scaling_method": "user-scaling"}
    twin = m.clone()
    direct(twin, level=4, options=scaled)
    ipopt(expand(m, level=4), options=scaled)
    for each in m.e.scenarios:
        assert (m.scaling_factor[each.c], each.scaling_factor[each.balance]) == (10, 0.1)
    assert [pyo.value(m.obj), pyo.value(twin.obj)] == pytest.approx([0.6955031891] * 2)


@every_route
def test_a_discretised_dae_model_matches_its_analytic_solution(solve):
    m = batch_reactor(elements=6)
    solve(m, level=2)
    k1, k2, a0 = m.e.quadrature.nodes.T
    exact = a0 * k1 / (k2 - k1) * (np.exp(-k1 * m.time.value) - np.exp(-k2 * m.time.value))
    assert m.e.scenario_values(m.batch.b[1]) == pytest.approx(exact, abs=1e-6)
    assert m.e.quadrature.method == "sparse" and m.time.value == pytest.approx(
        2 * math.log(2), rel=0.02
    )


@every_route
def test_a_users_own_quadrature_needs_no_distribution(solve):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.b = pyo.Block()
    m.b.d = pyo.Param(mutable=True)
    m.e = Expectation(block=m.b, expr=(m.x - m.b.d) ** 2)
    m.obj = pyo.Objective(expr=m.e)
    solve(m, quadrature=Quadrature([0, 4], [0.25, 0.75]))
    assert (m.x.value, pyo.value(m.obj)) == pytest.approx((3, 3))


@pytest.mark.parametrize("rule", ["gkp", "gauss", "patterson", "midpoint"])
def test_rules_reach_the_transformation(rule):
    m = expand(tracking(), level=3, rule=rule)
    assert np.array_equal(m.e.quadrature.nodes, sparse_grid(stats.norm(2, 0.5), 3, rule).nodes)


def test_an_sos_constraint_is_stated_in_each_scenario(tmp_path):
    m = tracking()
    m.b.y = pyo.Var([1, 2], bounds=(0, 1))
    m.b.one = pyo.SOSConstraint(var=m.b.y, sos=1)
    expand(m, level=2, method="tensor")
    for each in m.e.scenarios:
        assert [id(v) for v in each.one.get_variables()] == [id(each.y[1]), id(each.y[2])]
    assert len(list(m.component_data_objects(pyo.SOSConstraint, active=True))) == 2


@every_route
def test_ports_lead_to_the_scenarios_own_values(solve):
    m = tracking()
    m.b.unit = pyo.Block([1, 2])
    for unit in m.b.unit.values():
        unit.flow, unit.state = pyo.Var(), pyo.Block([0])
        unit.state[0].heat = pyo.Var()
        members = {"flow": unit.flow, "heat": pyo.Reference(unit.state[:].heat)}
        unit.port = Port(initialize={**members, "twice": 2 * unit.flow})
    m.b.feed = pyo.Constraint(expr=m.b.unit[1].flow == m.b.d)
    m.b.warm = pyo.Constraint(expr=m.b.unit[1].state[0].heat == 3 * m.b.d)
    m.b.pipe = Arc(source=m.b.unit[1].port, destination=m.b.unit[2].port)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    m.b.pipe_expanded.twice_equality.deactivate()
    solve(m, level=2)
    for scenario, (d,) in zip(m.e.scenarios, m.e.quadrature.nodes, strict=True):
        port = scenario.unit[2].port
        found = [pyo.value(each) for each in (port.flow, port.twice, port.heat[0])]
        assert found == pytest.approx([d, 2 * d, 3 * d])
