import io

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from tests.models import direct

CLEAN = "price,north,south\n2,10,30\n3,25,5\n4,40,10\n"


@pytest.fixture(scope="module")
def m():
    m = pyo.ConcreteModel()
    m.x, m.b = pyo.Var(bounds=(20, 20)), pyo.Block()
    m.b.price, m.b.d = pyo.Param(mutable=True), pyo.Param(["north", "south"], mutable=True)
    m.b.fee, m.b.y = pyo.Param(mutable=True), pyo.Var(bounds=(0, None))
    m.b.cover = pyo.Constraint(expr=m.x + m.b.y >= m.b.d["north"] + 0.5 * m.b.d["south"])
    random = {"price": stats.uniform(2, 2), "d": stats.uniform(0, 40), "fee": 1}
    m.e = sg.Expectation(block=m.b, distribution=random, expr=m.b.fee + m.b.price * m.b.y)
    m.obj = pyo.Objective(expr=m.e)
    direct(m, size=64)
    return m


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


COSTS = np.array([11, 23.5, 101])


@pytest.mark.parametrize(
    "data",
    [
        read(CLEAN),
        read(CLEAN).iloc[:, ::-1],
        read(CLEAN).assign(day=pd.Timestamp("2030"), note=["a", None, "c"]),
        read(CLEAN, dtype=str),
        read(CLEAN + ",,\n"),
        read(CLEAN + " , ,\n", dtype=str, keep_default_na=False),
        read(CLEAN.replace(",", " , ").replace("price", "\ufeffPrice").replace("\n", "\r\n")),
        read(CLEAN.replace("north", "d[north]").replace("south", "b.d[south]")),
        read(CLEAN).convert_dtypes(),
        read(CLEAN).to_dict("list"),
        np.column_stack([read(CLEAN), np.ones(3)]),
    ],
)
def test_untidy_data_gives_the_clean_result(m, data):
    assert sg.sample_outcome(m, data=data) == approx(COSTS)


def test_a_row_of_totals_is_refused_and_a_chance_sum_is_not(m):
    few, many = read(CLEAN), pd.concat([read(CLEAN)] * 4)
    for rows, label in ((few, "Total"), (many, 12)):
        with pytest.raises(sg.SparseGridError, match="row of totals"):
            sg.validate(m, data=pd.concat([rows, rows.sum().to_frame(label).T]))
    assert sg.validate(m, data=pd.concat([few, few.sum().to_frame(3).T])).size == 4


def test_the_interval_is_students(m):
    report = sg.validate(m, data=read(CLEAN))
    assert (report.objective, report.size) == (approx(COSTS.mean()), 3)
    assert report.interval == approx(stats.t.interval(0.95, 2, COSTS.mean(), stats.sem(COSTS)))
    assert sg.plot_outcome(m, data=read(CLEAN)).get_title() == "3 observations"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (read(CLEAN).drop(columns="south"), r"no column for 'b.d\[south\]'.*'price', 'north'"),
        (read(CLEAN.replace("25", "")), "column 'north' of data.*row 1 is missing"),
        (read(CLEAN.replace("25", '"2,5"')), "column 'north' of data.*row 1 is '2,5'"),
        (read(CLEAN)[["price", "north", "south", "north"]], "2 columns called 'north'"),
        (read(CLEAN).iloc[:0], "no row"),
        (read(CLEAN.replace(",", ";")), "no column for 'b.price'"),
    ],
)
def test_bad_data_names_the_column_and_the_cause(m, data, message):
    with pytest.raises(sg.SparseGridError, match=message):
        sg.validate(m, data=data)
