import pyomo.environ as pyo
import pytest
from mpisppy.utils import sputils

import pyomo_sparsegrid as sg
from benchmarks import problems
from pyomo_sparsegrid import NegativeWeightError, SparseGridError, to_mpisppy
from tests.models import direct, ipopt, printed, tracking


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: problems.farmer(three_scenarios=True), {"level": 1}),
        (problems.farmer, {"size": 16}),
        (problems.smooth_recourse, {"level": 2}),
        (problems.reactor, {"level": 3, "method": "tensor"}),
        (lambda: problems.cvar_portfolio(0.75), {"size": 16}),
    ],
)
def test_mpisppys_extensive_form_agrees_with_ours(make, options):
    m = make()
    before = printed(m)
    form = sputils.create_EF(*to_mpisppy(m, **options))
    assert printed(m) == before
    ipopt(form)
    direct(m, **options)
    assert pyo.value(form.EF_Obj) == pytest.approx(pyo.value(m.obj), rel=1e-5)


def test_the_default_has_probabilities_even_without_recourse():
    names, create = to_mpisppy(problems.reactor(), level=3)
    probabilities = [create(name)._mpisppy_probability for name in names]
    assert min(probabilities) > 0 and sum(probabilities) == pytest.approx(1)


def test_negative_weights_and_coupled_scenarios_are_refused():
    with pytest.raises(NegativeWeightError, match="probabilities"):
        to_mpisppy(problems.reactor(), method="sparse")
    m = tracking()
    m.c = pyo.Constraint(expr=m.e <= 1)
    with pytest.raises(SparseGridError, match="constraint 'c' uses 'e'"):
        to_mpisppy(m)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_l_shaped_method_sees_random_terms_in_the_first_stage_alone(sense):
    from mpisppy.opt.lshaped import LShapedMethod

    m = tracking(sg.Empirical([1, 5]))
    m.x.bounds, m.b.y = (0, 10), pyo.Var(bounds=(0, None))
    m.b.least = pyo.Constraint(expr=m.x >= m.b.d / 2)
    m.b.cover = pyo.Constraint(expr=m.x + m.b.y >= m.b.d)
    m.e.set_value(m.b.d * m.x + 2 * m.b.y + m.b.d)
    m.obj.expr, m.obj.sense = sense * (m.e + 1), sense
    names, creator = to_mpisppy(m)
    solvers = {"root_solver": "highs", "sp_solver": "highs"}
    method = LShapedMethod({**solvers, "valid_eta_lb": dict.fromkeys(names, -99)}, names, creator)
    method.lshaped_algorithm()
    direct(m)
    assert pyo.value(method.root.obj) == pytest.approx(sense * pyo.value(m.obj)) == 14
