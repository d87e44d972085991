"""What Pyomo users do to a model either reaches the statistics, or is refused."""

import logging

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp, mpec
from pyomo.core.base.component import Component
from pyomo.core.expr import replace_expressions
from pyomo.core.expr.calculus.derivatives import differentiate
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from tests.models import assert_refused, direct, every_route, expand, ipopt, printed, tracking


@pytest.mark.parametrize("mode", ["reverse_symbolic", "reverse_numeric", "sympy"])
def test_differentiation_is_refused_until_the_model_is_expanded(mode):
    m = tracking()
    with pytest.raises(sg.SparseGridError, match="differentiation.*'e'"):
        differentiate(2 * m.e, wrt=m.x, mode=mode)
    assert pyo.value(differentiate(expand(m).obj.expr, wrt=m.x, mode=mode)) == approx(-4)


def test_substitution_is_refused_only_where_it_would_change_the_integrand():
    m = tracking()
    m.y = pyo.Var(initialize=0)
    with pytest.raises(sg.SparseGridError, match="substitution.*'e'"):
        replace_expressions(m.obj.expr, {id(m.x): 2 * m.y})
    m.obj.expr = replace_expressions(m.e + (m.y - 1) ** 2, {id(m.y): m.x})
    direct(m)
    assert m.x.value == approx(1.5)


def test_scaling_is_refused_before_it_changes_anything_and_works_after_expansion():
    m, scaling = tracking(), pyo.TransformationFactory("core.scale_model")
    m.x.setub(5)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = 10
    before = printed(m)
    with pytest.raises(sg.SparseGridError, match="scale_model.*'e'"):
        scaling.apply_to(m)
    assert printed(m) == before
    scaled = scaling.create_using(expand(m))
    ipopt(scaled)
    scaling.propagate_solution(scaled, m)
    assert m.x.value == approx(2)


def shop():
    """Its optimum is 11, at x = 2."""
    m = pyo.ConcreteModel()
    m.x, m.twin = pyo.Var(bounds=(0, 9), initialize=1), pyo.Var(bounds=(0, 9), initialize=1)
    m.same = pyo.Constraint(expr=m.twin == m.x)
    m.b = b = pyo.Block()
    b.d, b.y = pyo.Param(mutable=True, initialize=2), pyo.Var(bounds=(0, 50), initialize=1)
    b.fee, b.most = pyo.Var(initialize=2), pyo.Var(bounds=(0, 50))
    b.fee.fix()
    b.cover = pyo.Constraint(expr=m.twin + b.y >= b.d)
    b.cap = pyo.Constraint(expr=b.most <= 10 * b.d)
    b.within = pyo.Constraint(expr=b.y <= b.most)
    m.e = sg.Expectation(
        block=b,
        distribution={"d": sg.Empirical([2, 6]), "fee": sg.Empirical([3, 5])},
        expr=2.5 * m.x + 3 * b.y + 0 * b.fee,
    )
    m.obj = pyo.Objective(expr=m.e)
    return m


# These change the problem on purpose, or need other components.
OTHER_PROBLEMS = {
    "core.add_slack_variables",
    "core.lp_dual",
    "contrib.strip_var_bounds",
    "sparsegrid.expand",
}


@pytest.mark.parametrize("name", sorted(set(pyo.TransformationFactory) - OTHER_PROBLEMS))
def test_each_of_pyomos_transformations_keeps_the_answer_or_raises(name):
    m = shop()
    logging.disable(logging.CRITICAL)
    try:
        pyo.TransformationFactory(name).apply_to(m)
        direct(m)
    except Exception as error:
        assert not isinstance(error, AssertionError) or "optimal" not in str(error)
    else:
        assert pyo.value(m.obj) == approx(11)
    finally:
        logging.disable(logging.NOTSET)


def with_complementarity(transformation):
    m = tracking(sg.Empirical([-2, 4]))
    m.b.y = pyo.Var(initialize=1)
    m.b.kink = mpec.Complementarity(expr=mpec.complements(m.b.y >= 0, m.b.y - m.b.d >= 0))
    m.e.set_value((m.b.y - 10) ** 2 + m.x**2)
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(m)
    return m


@pytest.mark.parametrize("transformation", [None, "mpec.nl"])
def test_a_complementarity_is_refused_until_it_is_plain_constraints(transformation):
    assert_refused(with_complementarity(transformation), "'b.kink' is a Complementarity")


@every_route
def test_a_disjunction_in_a_block_works_after_its_transformation(solve):
    m = tracking(sg.Empirical([1, 4]))
    m.x.bounds, m.b.y = (0, 0), pyo.Var(bounds=(0, 9))
    m.b.choice = gdp.Disjunction(expr=[[m.b.y == 0], [m.b.y >= 3]])
    m.b.cover = pyo.Constraint(expr=m.b.y >= m.b.d)
    m.e.set_value(m.b.y + m.x)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    if solve is direct:
        direct(m)
    else:
        pyo.SolverFactory("highs").solve(expand(m))
    assert pyo.value(m.obj) == approx(3.5)


def test_what_is_not_known_is_refused_by_name():
    class Novel(Component):
        def __init__(self):
            super().__init__(ctype=Novel)

        def construct(self, data=None):
            self._constructed = True

    m = tracking()
    m.b.new = Novel()
    with pytest.raises(sg.UnsupportedModelError, match="'b.new' is a Novel"):
        expand(m)
    m = tracking()
    m.b.y = pyo.Var(within=pyo.RangeSet(0, 10, 5))
    m.e.set_value(m.b.y + m.x**2 * m.b.d)
    assert_refused(m, "domain of 'b.y'")


@every_route
def test_assignments_take_effect(solve):
    m = tracking(stats.norm(15, 1))
    m.tail = sg.CVaR(block=m.b, expr=m.b.d, alpha=0.9)
    m.tail.distribution, m.tail.alpha = sg.Empirical([18, 20]), 0.5
    m.e.integrand = (m.x - 2 * m.b.d) ** 2
    solve(m)
    assert (m.x.value, pyo.value(m.tail)) == approx((38, 20))


@pytest.mark.parametrize("name", ["level", "distrbution", "alpha", "block"])
def test_an_assignment_that_would_be_lost_is_refused(name):
    with pytest.raises(sg.SparseGridError, match=name):
        setattr(tracking().e, name, 0.5)


def test_an_expanded_statistic_cannot_be_assigned_to():
    with pytest.raises(sg.SparseGridError, match="already expanded"):
        expand(tracking()).e.distribution = stats.norm()


@every_route
def test_a_dae_integral_uses_the_discretised_points(solve):
    m = tracking(sg.Empirical([6, 12]))
    b = m.b
    b.t = dae.ContinuousSet(bounds=(0, 1))
    b.y = pyo.Var(b.t)
    b.ramp = pyo.Constraint(b.t, rule=lambda b, t: b.y[t] == b.d * t**2)
    b.area = dae.Integral(b.t, wrt=b.t, rule=lambda b, t: b.y[t])
    m.e.set_value((m.x - b.area) ** 2)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    solve(m)
    area = np.trapezoid(np.linspace(0, 1, 5) ** 2, dx=0.25)
    assert m.x.value == approx(9 * area)
    assert [pyo.value(each.area) for each in m.e.scenarios] == approx([6 * area, 12 * area])


def test_the_whole_model_as_a_block_points_to_two_stage():
    m = pyo.ConcreteModel()
    m.d = pyo.Param(mutable=True)
    logging.disable(logging.CRITICAL)
    with pytest.raises(sg.SparseGridError, match="two_stage"):
        m.e = sg.Expectation(block=m, distribution=stats.norm(), expr=m.d)
    logging.disable(logging.NOTSET)
    assert m.component("e") is None
