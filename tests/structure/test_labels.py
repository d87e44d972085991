import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from tests.models import direct

SALES = pd.DataFrame({"milk": [100.0, 200.0], "bread": [1.0, 3.0]})
MEANS, NAMES = SALES.mean(), ["bread", "milk"]
COV = pd.DataFrame([[0.01, 0.002], [0.002, 0.04]], NAMES, NAMES)


def means(distribution, index=NAMES, **options):
    m = pyo.ConcreteModel()
    m.x, m.b = pyo.Var(index), pyo.Block()
    m.b.d = pyo.Param(index, mutable=True)
    miss = sum((m.x[i] - m.b.d[i]) ** 2 for i in index)
    m.e = sg.Expectation(block=m.b, distribution=distribution, expr=miss)
    m.obj = pyo.Objective(expr=m.e)
    direct(m.clone(), **options)
    direct(m, **options)
    return [m.x[i].value for i in index]


@pytest.mark.parametrize(
    "make",
    [
        lambda: sg.Empirical(SALES),
        lambda: sg.Empirical(SALES.to_dict("list")),
        lambda: sg.Empirical(SALES.assign(day=pd.Timestamp("2030"), rain=[3, None], eggs=[1, 2])),
        lambda: sg.Empirical(SALES.astype(str).reindex([0, 7, 1])),
        lambda: sg.Empirical(SALES.reindex([0, 7, 1]), [1, np.nan, 1]),
        lambda: sg.Empirical(pd.concat({"sold": SALES}, axis=1)),
        lambda: sg.Empirical(pd.concat({"d": SALES, "price": 0 * SALES}, axis=1).swaplevel(axis=1)),
        lambda: sg.Affine(sg.Empirical(SALES / 2), 2 * np.eye(2)),
        lambda: sg.Affine(sg.Empirical(SALES - MEANS), np.eye(2), MEANS[NAMES]),
        lambda: sg.Mapped(sg.Empirical(np.log(SALES)), np.exp),
        lambda: sg.Mapped(sg.Empirical(SALES), lambda x: x[:, ::-1]),
        lambda: sg.Empirical(SALES.rename(columns=lambda name: f" {name.title()}")),
        lambda: sg.Empirical(SALES.rename(columns="d[{}]".format)),
        lambda: stats.norm(MEANS, pd.Series({"bread": 0.1, "milk": 5})),
        lambda: stats.uniform(
            pd.Series({"bread": 1, "milk": 100}), pd.Series({"milk": 100, "bread": 2})
        ),
        lambda: pd.Series({"milk": stats.norm(150), "bread": stats.norm(2)}),
        lambda: [sg.Empirical(SALES.milk), sg.Empirical(SALES.bread)],
        lambda: {("d[bread]", "d[milk]"): sg.Empirical(SALES)},
        lambda: sg.MultivariateLogNormal(
            np.log(MEANS) - pd.Series(np.diag(COV), NAMES)[MEANS.index] / 2, COV
        ),
        lambda: sg.GaussianCopula(
            {"milk": stats.norm(150), "bread": stats.norm(2)}, SALES.corr() * 0 + np.eye(2)
        ),
        lambda: sg.Affine([stats.norm()] * 2, COV.iloc[::-1], MEANS[NAMES]),
        lambda: sg.Affine(sg.Empirical(SALES), pd.DataFrame(np.eye(2), NAMES, NAMES)),
        lambda: sg.Mapped(
            stats.norm(), lambda z: pd.DataFrame({"milk": 150 + z[:, 0], "bread": 2 + z[:, 0]})
        ),
    ],
)
def test_labels_decide_which_parameter_gets_what(make):
    assert means(make()) == approx([2, 150], rel=1e-5)


def test_a_covariance_follows_the_labels_of_its_mean():
    logs = np.log(sg.sparse_grid(sg.MultivariateLogNormal(MEANS * 0, COV), 2).nodes)
    assert abs(logs).max(axis=0)[0] == approx(0.2 * 3**0.5)


def test_a_quadratures_columns_and_weights_go_by_label():
    own = sg.Quadrature(SALES.set_axis(["a", "b"]), pd.Series({"b": 0.25, "a": 0.75}))
    assert means(None, quadrature=own) == approx([1.5, 125])


def test_weights_follow_their_rows():
    frame = SALES.assign(weight=[3, 1])
    assert means(sg.Empirical(SALES, frame.sort_values("weight").weight)) == approx([1.5, 125])


@pytest.mark.parametrize(
    ("columns", "index", "right"),
    [
        (["p", "q"], NAMES, [150, 2]),
        ([0, 1], [1, 2], [150, 2]),
        ([2, 1], [1, 2], [2, 150]),
        (["2031", "2030"], [2030, 2031], [2, 150]),
        (pd.MultiIndex.from_tuples([("a", 2), ("a", 1)]), [("a", 1), ("a", 2)], [2, 150]),
    ],
)
def test_default_and_unrelated_labels_go_by_position(columns, index, right):
    assert means(sg.Empirical(SALES.set_axis(columns, axis=1)), index) == approx(right)


def test_columns_may_name_several_params():
    m = pyo.ConcreteModel()
    m.x, m.b = pyo.Var(), pyo.Block()
    m.b.bread, m.b.milk = pyo.Param(mutable=True), pyo.Param(mutable=True)
    m.e = sg.Expectation(block=m.b, expr=(m.x - m.b.bread) ** 2 + m.b.milk)
    m.obj = pyo.Objective(expr=m.e)
    for distribution in ({("bread", "milk"): sg.Empirical(SALES)}, sg.Empirical(SALES)):
        m.e.distribution = distribution
        direct(m)
        assert m.x.value == approx(2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sg.Empirical(SALES.rename(columns={"milk": "mlik"})), "in part.*'milk'.*'mlik'"),
        (lambda: sg.Empirical(SALES[["milk"]]), "in part.*'bread'"),
        (
            lambda: sg.Empirical(SALES.set_axis(["a", "b"]), pd.Series({"a": 1, "c": 2})),
            "weights.*in part",
        ),
        (lambda: sg.Empirical(np.ma.masked_equal([4.0, -9, 6], -9)), "row 1 is masked"),
        (lambda: sg.Empirical([1, 2], np.ma.masked_equal([1, 0], 0)), "weights, row 1 is masked"),
        (lambda: stats.norm(np.ma.masked_equal([1, 0], 0)), "row 1 is masked"),
        (lambda: sg.Empirical(pd.to_timedelta(["1h", None])), "row 1 is missing .NaT"),
        (lambda: sg.Empirical(pd.Series(pd.to_timedelta(["1h", "2h"]))), "row 0 is a duration"),
        (lambda: sg.Empirical(SALES.assign(milk=pd.Timestamp("2030"))), "column milk is a date"),
        (lambda: sg.Empirical(SALES.assign(milk=[1, None])), "row 1, column milk is missing"),
        (lambda: sg.Empirical(SALES.assign(milk=["1", "n/a"])), "row 1, column milk is 'n/a'"),
        (lambda: sg.Empirical(SALES.set_axis(["a", "b"]).T), "Transpose"),
        (lambda: sg.Affine(sg.Empirical(SALES), [[1, 0.5], [0.5, 1]]), "order.*in doubt"),
        (lambda: sg.Mapped(sg.Empirical(SALES), lambda x: x.cumsum(axis=1)), "order.*in doubt"),
        (lambda: sg.Empirical(pd.concat([SALES, SALES.sum().to_frame("Total").T])), "totals"),
        (lambda: sg.Empirical(pd.concat([SALES.sum().to_frame("Grand total").T, SALES])), "totals"),
        (lambda: sg.Empirical(pd.concat([SALES, SALES.mean().to_frame("All").T])), "totals"),
        (
            lambda: sg.Empirical(
                pd.concat([SALES, SALES.sum().to_frame().T]).assign(day=["Mon", "Tue", None])
            ),
            "totals",
        ),
        (lambda: {"d[milk]": (both := sg.Empirical(SALES)), "d[bread]": both}, "Give it once"),
    ],
)
def test_bad_data_names_the_place_and_the_cause(make, message):
    with pytest.raises(sg.SparseGridError, match=message):
        means(make())
