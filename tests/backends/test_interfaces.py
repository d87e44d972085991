"""Pyomo's solvers as `solver=`, and the keywords and results that its users expect."""

import os
import shutil
import signal
import threading

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib import appsi
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.opt import TerminationCondition
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from benchmarks import plants
from tests.models import direct, every_route, expand, expanded, tracking

needs_ipopt = pytest.mark.skipif(not shutil.which("ipopt"), reason="no ipopt executable")


def shop(distribution):
    m = tracking(distribution)
    m.x.bounds, m.b.rush = (0, 50), pyo.Var(bounds=(0, None))
    m.b.cover = pyo.Constraint(expr=m.x + m.b.rush >= m.b.d)
    m.e.set_value(m.x + 3 * m.b.rush)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize(
    "make",
    [
        lambda: None,
        lambda: "highs",
        lambda: "appsi_highs",
        lambda: NewFactory("highs"),
        appsi.solvers.Highs,
        pytest.param(lambda: "ipopt", marks=needs_ipopt),
        pytest.param(lambda: "ipopt_v2", marks=needs_ipopt),
        pytest.param(lambda: NewFactory("ipopt"), marks=needs_ipopt),
    ],
)
def test_each_kind_of_solver_with_a_log_and_integers(make, tmp_path):
    m = shop(sg.Empirical([10.5, 20.5]))
    m.most = pyo.Constraint(expr=m.x <= 15)
    direct(m, solver=make(), logfile=tmp_path / "log", timelimit=60, keepfiles=False)
    assert (pyo.value(m.obj), m.dual[m.most]) == approx((23.25, -0.5), rel=1e-6)
    assert (tmp_path / "log").read_text()
    m.most.deactivate()
    m.x.domain = pyo.NonNegativeIntegers
    if "ipopt" in str(make()).lower():
        with pytest.raises(sg.UnsupportedModelError, match="'x' is an integer"):
            direct(m, solver=make())
    else:
        direct(m, solver=make())
        assert pyo.value(m.obj) == approx(20.75)


def test_a_solution_can_be_loaded_later():
    m = shop(sg.Empirical([10, 60]))
    results = direct(m, load_solutions=False)
    assert m.x.value == 0
    m.solutions.load_from(results)
    assert (m.x.value, pyo.value(m.obj)) == approx((50, 65))
    assert m.e.scenario_values("rush") == approx([0, 10])


def test_printed_results_say_what_was_solved():
    m = shop(sg.Empirical([10, 20]))
    m.name = "shop"
    for solve in (direct, expanded):
        text = str(solve(m))
        assert "Name: shop" in text and "Number of constraints: 2" in text
        assert "unknown" not in text and "\\x3a" not in text


def test_an_executable_gets_its_options_in_a_file(tmp_path):
    """Ipopt 3.13 stops on most options if they are on its command line or in its environment."""
    wrapper = tmp_path / "ipopt"
    lines = [
        "#!/bin/sh",
        f'echo "$@ $ipopt_options" > {tmp_path}/line',
        f'cp "${{3#option_file_name=}}" {tmp_path}/file',
        'exec pounce "$@"',
    ]
    wrapper.write_text("\n".join(lines))
    wrapper.chmod(0o755)
    classic = pyo.SolverFactory("ipopt", executable=str(wrapper))
    ours = pyo.SolverFactory("sparsegrid.ipopt", executable=str(wrapper))
    for solve in (
        lambda m, **own: direct(m, solver=classic, level=2, **own),
        lambda m, **own: ours.solve(expand(m), **own),
    ):
        solve(m := tracking(), options={"max_iter": 77})
        assert m.x.value == approx(2)
        assert {"max_iter 77", "acceptable_iter 8"} <= set(
            (tmp_path / "file").read_text().splitlines()
        )
        words = (tmp_path / "line").read_text().split()
        assert {word.split("=")[0] for word in words if "=" in word} == {"option_file_name"}


@pytest.mark.parametrize("name", ["pounce", pytest.param("ipopt", marks=needs_ipopt)])
def test_a_time_limit_ends_an_executable_as_such(name):
    solver = pyo.SolverFactory("sparsegrid.ipopt", executable=name)
    results = pyo.SolverFactory("sparsegrid").solve(
        plants.batch_reactor(4).ours(), level=3, solver=solver, time_limit=0.05
    )
    assert results.solver.termination_condition == TerminationCondition.maxTimeLimit


@pytest.mark.parametrize(
    "options", [{"size": 2**18}, {"size": 2048, "options": {"nlp_scaling_method": "user-scaling"}}]
)
def test_system_exit_passes_through_a_solve(options):
    def leave(*_):
        raise SystemExit(3)

    earlier = signal.signal(signal.SIGTERM, leave)
    timer = threading.Timer(1, os.kill, (os.getpid(), signal.SIGTERM))
    try:
        timer.start()
        with pytest.raises(SystemExit):
            while timer.is_alive():  # A fast machine solves it more than once.
                direct(plants.storage().ours(), **options)
    finally:
        timer.cancel()
        signal.signal(signal.SIGTERM, earlier)


@pytest.mark.parametrize("solver", [None, "highs", "sparsegrid.ipopt"])
@pytest.mark.parametrize("use", ["tail", "slack bound", "tiny weight"])
def test_recourse_that_the_objective_leaves_open_is_settled(use, solver):
    demand = np.arange(10.0, 101, 10)
    m = shop(sg.Empirical(demand, [1e-18 if use == "tiny weight" else 1] * 2 + [1] * 7 + [1e-18]))
    if use == "tail":
        m.tail = sg.CVaR(block=m.b, expr=m.e.integrand, alpha=0.8)
        m.obj.expr = m.tail
    elif use == "slack bound":
        m.obj.expr, m.most = -m.x, pyo.Constraint(expr=m.e <= 500)
    direct(m, solver=solver)
    assert m.e.scenario_values("rush") == approx(np.maximum(demand - 50, 0), abs=1e-5)


@every_route
def test_a_decision_that_nothing_settles_is_named(solve, caplog):
    m = tracking()
    m.b.y = pyo.Var(bounds=(0, 9))
    m.b.c = pyo.Constraint(expr=m.b.y >= m.b.d - 9)
    solve(m, size=8)
    assert "settles 'b.y'" in caplog.text


def test_a_negative_variance_is_refused():
    m = tracking()
    m.b.z = pyo.Param(range(10), mutable=True)
    m.v = sg.Variance(
        block=m.b,
        distribution={"z": stats.norm()},
        expr=1 / (1 + sum(m.b.z[i] ** 2 for i in range(10))),
    )
    with pytest.raises(sg.NegativeWeightError, match="'v' negative"):
        direct(m, level=2)


@pytest.mark.parametrize("solver", [None, "sparsegrid.ipopt"])
def test_the_estimate_includes_a_loose_solvers_error(solver):
    m = tracking(stats.norm(-5, 1))
    m.x.setlb(0)
    loose = {"tol": 0.1, "compl_inf_tol": 0.1, "mu_strategy": "monotone"}
    results = pyo.SolverFactory("sparsegrid").solve(m, options=loose, solver=solver)
    assert 1e-4 < abs(pyo.value(m.obj) - 26) <= 1.01 * results.error_estimate


def test_a_named_options_file_replaces_the_default_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 0\n")
    (tmp_path / "own.opt").write_text("print_level 0\n")
    m = expand(plants.storage(2).ours(), level=2)
    solver = pyo.SolverFactory("sparsegrid.ipopt", executable="pounce")
    assert pyo.check_optimal_termination(solver.solve(m, options={"option_file_name": "own.opt"}))
