import pyomo.environ as pyo
import pytest
from mpisppy.utils import sputils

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
