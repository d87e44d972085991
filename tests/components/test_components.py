import pickle

import pyomo.environ as pyo
import pytest
from pyomo.common.collections import ComponentMap
from pyomo.util.check_units import assert_units_consistent
from scipy import stats

from pyomo_sparsegrid import CVaR, Expectation, SparseGridError, Variance
from tests.models import direct, every_route, expand, expanded, ipopt, printed, tracking


@every_route
def test_an_indexed_expectation_works_as_a_decorator_on_a_sub_block(solve):
    m = pyo.ConcreteModel()
    m.site = pyo.Block()
    m.site.x = pyo.Var([1, 2])
    m.site.b = pyo.Block()
    m.site.b.d = pyo.Param([1, 2], mutable=True)

    @m.site.Expectation([1, 2], block=m.site.b, distribution=[stats.norm(1, 1), stats.norm(3, 2)])
    def e(site, i):
        return (site.x[i] - site.b.d[i]) ** 2

    m.obj = pyo.Objective(expr=m.site.e[1] + m.site.e[2])
    solve(m, level=2)
    assert [pyo.value(m.site.e[i]) for i in (1, 2)] == pytest.approx([1, 4])
    assert m.site.e.quadrature is m.site.e[1].quadrature


@every_route
def test_an_abstract_model_is_instantiated_then_solved(solve):
    m = pyo.AbstractModel()
    m.items_ = pyo.Set()
    m.x = pyo.Var(m.items_)
    m.b = pyo.Block()
    m.b.d = pyo.Param(m.items_, mutable=True)
    m.e = Expectation(
        block=m.b,
        distribution={"d": stats.uniform(0, 6)},
        rule=lambda m: sum((m.x[i] - m.b.d[i]) ** 2 for i in m.items_),
    )
    m.obj = pyo.Objective(rule=lambda m: m.e)
    instance = m.create_instance({None: {"items_": {None: ["a", "b"]}}})
    solve(instance, level=2)
    assert pyo.value(instance.obj) == pytest.approx(6)


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
@pytest.mark.parametrize("stage", [None, expanded, direct])
def test_copies_are_independent_at_every_stage(copy, stage):
    m = tracking()
    m.b.y = pyo.Var()
    m.b.c = pyo.Constraint(expr=m.b.y == 2 * m.b.d)
    m.v = Variance(
        [1], block=m.b, distribution=ComponentMap([(m.b.d, stats.norm(2, 0.5))]), expr={1: m.b.y}
    )
    if stage:
        stage(m, level=2)
    before, twin = printed(m), copy(m)
    twin.x.fix(3)
    ipopt(twin) if stage is expanded else direct(twin, level=2)
    assert (pyo.value(twin.obj), pyo.value(twin.v[1])) == pytest.approx((1.25, 1))
    assert twin.e.scenarios[1].y.value == pytest.approx(2 * twin.e.quadrature.nodes[1, 0])
    assert printed(m) == before


def test_pprint_shows_the_integrand_and_display_works():
    m = tracking()
    assert "Expectation[(x - b.d)**2]" in printed(m)
    m.display()
    assert m.e(exception=False) is None


@pytest.mark.parametrize("used", [True, False])
@pytest.mark.parametrize(
    "attempt",
    [
        lambda m, path: pyo.SolverFactory("sparsegrid.ipopt", backend="embedded").solve(m),
        lambda m, path: pyo.SolverFactory("sparsegrid.ipopt", executable="pounce").solve(m),
        lambda m, path: pyo.SolverFactory("highs").solve(m),
        lambda m, path: pyo.SolverFactory("appsi_highs").solve(m),
        *(
            lambda m, path, k=k: m.write(str(path / f"m.{k}"))
            for k in ("nl", "lp", "mps", "gms", "bar")
        ),
    ],
)
def test_every_solver_refuses_an_unexpanded_model(attempt, used, tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 9))
    m.b = pyo.Block()
    m.b.d = pyo.Param(mutable=True, initialize=1)
    m.b.c = pyo.Constraint(expr=m.x >= m.b.d)
    m.e = Expectation(block=m.b, distribution=stats.uniform(), expr=m.x * m.b.d)
    m.obj = pyo.Objective(expr=m.e if used else m.x)
    for _ in range(2):  # A direct solve must not open the way.
        with pytest.raises(Exception, match="sparsegrid.expand"):
            attempt(m, tmp_path)
        direct(m, level=2)


@every_route
def test_in_place_arithmetic_keeps_the_expectation(solve):
    m = tracking()
    total = m.e
    total += 1
    total *= 2
    m.obj.expr = total
    solve(m, level=2)
    assert pyo.value(m.obj) == pytest.approx(2.5)


@every_route
def test_units_stay_consistent(solve):
    u = pyo.units
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), units=u.kg, bounds=(1, 2))
    m.b = pyo.Block()
    m.b.price = pyo.Param(range(5), mutable=True, initialize=1, units=u.J / u.kg)
    m.b.y = pyo.Var(units=u.J, bounds=(-1 * u.kJ, None))
    m.b.c = pyo.Constraint(expr=m.b.y == sum(m.b.price[i] * m.x[i] for i in range(5)))
    m.e = Expectation(block=m.b, distribution=stats.norm(1, 1), expr=m.b.y)
    m.v = Variance(block=m.b, expr=m.b.y)
    m.obj = pyo.Objective(expr=m.e + m.v / u.J)
    assert_units_consistent(m.obj)
    solve(m, level=2)
    assert_units_consistent(m)
    assert (pyo.value(m.obj), m.e.scenarios[0].y.lb) == pytest.approx((10, -1000))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda m: Expectation(block=m.x, expr=1), "one Pyomo Block"),
        (lambda m: Expectation(block=m.b), "expr= or rule="),
        (lambda m: CVaR(block=m.b, expr=1, alpha=95), "alpha"),
        (lambda m: m.e.quadrature, "not expanded"),
        (lambda m: pyo.value(m.obj), "not expanded"),
        (lambda m: expand(m).e.set_value(1), "already expanded"),
    ],
)
def test_misuse_is_refused(make, message):
    with pytest.raises(SparseGridError, match=message):
        make(tracking())
