import math

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from benchmarks import problems
from pyomo_sparsegrid import (
    Empirical,
    Expectation,
    SparseGridError,
    Variance,
    plot_convergence,
    plot_grid,
    plot_outcome,
    rank_parameters,
    sample_outcome,
    scenario_table,
    sparse_grid,
    validate,
    value_of_perfect_information,
    value_of_stochastic_solution,
)
from tests.models import direct, every_route, printed, tracking


@every_route
def test_validation_brackets_the_exact_value_and_changes_nothing(solve):
    m = problems.reactor()
    solve(m, level=3)
    before = printed(m)
    report = validate(m, 1024, confidence=0.999)
    assert report.interval[0] < problems.REACTOR < report.interval[1] < report.interval[0] + 5e-3
    assert "no constraint is violated" in str(report) and printed(m) == before


def test_validation_shows_a_grid_that_is_too_coarse():
    m = tracking()
    direct(m, level=1)
    report = validate(m)
    assert report.solved_objective == pytest.approx(0, abs=1e-12)
    assert report.objective == pytest.approx(0.25, rel=0.01)


@pytest.mark.parametrize("kind", ["robust", "state", "bound", "recourse", "integer"])
def test_constraints_that_hold_only_at_the_nodes_are_measured(kind):
    """The largest level-2 node is sqrt(3) deviations up, and 4.2% of outcomes lie beyond."""
    m = tracking()
    m.b.y = pyo.Var(domain=pyo.Binary if kind == "integer" else pyo.Reals)
    m.e.set_value(m.x)
    name = "bounds of b.y" if kind == "bound" else "b.cover"
    if kind in ("state", "bound"):
        m.b.margin = pyo.Constraint(expr=m.b.y == m.x - m.b.d)
    if kind in ("bound", "recourse"):
        m.b.y.setlb(0)
    if kind != "bound":
        slack = {"robust": m.x - m.b.d, "state": m.b.y}.get(kind, m.x - m.b.d - m.b.y)
        m.b.cover = pyo.Constraint(expr=slack >= 0)
    direct(m, level=2)
    report, beyond = validate(m, 1024), stats.norm.sf(math.sqrt(3))
    assert report.violations[name] == pytest.approx(beyond, abs=0.01)
    assert report.infeasible["b"] == pytest.approx(
        beyond * (kind in ("recourse", "integer")), abs=0.01
    )


@pytest.mark.parametrize(
    ("make", "options", "exact"),
    [
        (problems.farmer, {"size": 256}, problems.FARMER),
        (problems.smooth_recourse, {"level": 2, "recourse": "kkt"}, problems.SMOOTH_RECOURSE),
        (lambda: problems.cvar_portfolio(0.9), {"size": 512}, problems.CVAR[0.9]),
    ],
)
def test_validation_solves_recourse_and_risk(make, options, exact):
    m = make()
    direct(m, **options)
    low, high = validate(m, 2048, confidence=0.999).interval
    assert low < exact < high < low + 0.05 * abs(exact)


@every_route
def test_recourse_under_an_expectation_constraint_follows_its_multiplier(solve):
    m = tracking()
    m.b.y = pyo.Var()
    m.e.set_value((m.b.y - m.b.d) ** 2)
    m.use = Expectation(block=m.b, expr=m.b.y)
    m.cap = pyo.Constraint(expr=m.use <= 1)
    solve(m, level=2)
    assert validate(m).statistics == pytest.approx({"e": 1, "use": 1}, abs=1e-2)


@every_route
def test_the_farmers_published_values_of_information(solve):
    m = problems.farmer(three_scenarios=True)
    solve(m)
    assert value_of_stochastic_solution(m) == pytest.approx(1150, abs=0.01)
    assert value_of_perfect_information(m) == pytest.approx(7015.56, abs=0.01)
    assert m.acres["wheat"].value == pytest.approx(170)


def test_values_of_information_when_maximising_on_a_signed_grid():
    m = problems.utility(stats.norm(0.25, 0.1), count=4)
    m.budget.deactivate()
    total = sum(m.market.r[i] for i in m.assets)
    m.e.set_value(-((m.x[0] - total**2) ** 2))
    m.obj.sense = pyo.maximize
    direct(m, level=3)
    assert value_of_stochastic_solution(m) == pytest.approx(0.04**2)
    assert value_of_perfect_information(m, 64) == pytest.approx(4 * 0.04 + 2 * 0.04**2, rel=0.2)


def test_a_nominal_plan_that_fails_has_an_infinite_cost():
    m = tracking(Empirical([1, 3]))
    m.b.cover = pyo.Constraint(expr=m.x >= m.b.d)
    direct(m)
    assert value_of_stochastic_solution(m) == math.inf


def test_perfect_information_needs_separable_scenarios():
    m = tracking()
    m.v = Variance(block=m.b, expr=m.x * m.b.d)
    m.obj.expr = m.e + m.v
    direct(m, level=2)
    with pytest.raises(SparseGridError, match="Variance"):
        value_of_perfect_information(m)


def test_the_ranking_gives_ishigamis_total_indices():
    m = problems.utility(stats.uniform(-np.pi, 2 * np.pi), count=3)
    r = m.market.r
    m.e.set_value(pyo.sin(r[0]) * (1 + 0.1 * r[2] ** 4) + 7 * pyo.sin(r[1]) ** 2 + m.x[0])
    direct(m, level=2)
    ranking = rank_parameters(m, 8192)
    assert list(ranking) == ["market.r[0]", "market.r[1]", "market.r[2]"]
    assert list(ranking.values()) == pytest.approx([0.5576, 0.4424, 0.2437], abs=0.03)


@every_route
def test_the_table_has_a_row_per_scenario(solve):
    m = problems.reactor()
    solve(m, level=3)
    table = scenario_table(m, conversion=1 - m.tank.c / m.tank.c0)
    assert list(table) == ["weight", "tank.c0", "tank.k", "tank.c", "e", "conversion"]
    assert table["weight"] @ table["e"] == pytest.approx(pyo.value(m.e))
    assert list(table["conversion"]) == pytest.approx(
        list(1 - 1 / (1 + table["tank.k"] * m.tau.value))
    )


@every_route
def test_quantiles_come_from_samples(solve):
    m = problems.reactor()
    solve(m, level=2)
    values = sample_outcome(m.e, m.tank.c0 / m.tank.c - 1, 1024)
    assert np.quantile(values, 0.95) == pytest.approx(
        m.tau.value * stats.lognorm(0.3).ppf(0.95), rel=0.01
    )


def test_plots_draw_the_data_and_keep_names_as_text():
    m = problems.reactor()
    m.add_component(r"cost $\bad$", Expectation(block=m.tank, expr=m.tank.c))
    results = direct(m)
    grid = plot_grid(sparse_grid([stats.uniform()] * 2, 5))
    assert sum(len(each.get_offsets()) for each in grid.collections) == 129
    assert plot_grid(m, "k", m.tank.c0).get_xlabel() == "tank.k"
    assert list(plot_convergence(results).lines[0].get_xdata()) == [
        r.scenarios for r in results.history
    ]
    outcome = plot_outcome(m.component(r"cost $\bad$"), size=256)
    outcome.figure.canvas.draw()
    assert outcome.lines[0].get_xdata()[0] == pytest.approx(pyo.value(m.e), rel=0.01)
    plt.close("all")


@pytest.mark.parametrize(
    "call", [validate, rank_parameters, value_of_stochastic_solution, scenario_table, plot_grid]
)
def test_an_unsolved_model_is_refused(call):
    with pytest.raises(SparseGridError, match="SolverFactory"):
        call(tracking())


def test_states_that_span_many_orders_of_magnitude_are_all_found():
    m = tracking(stats.norm(0, 4))
    m.b.y = pyo.Var(initialize=0)
    m.b.c = pyo.Constraint(expr=pyo.exp(m.b.y) == pyo.exp(m.b.d))
    direct(m, level=2)
    assert sample_outcome(m.e, m.b.y - m.b.d, size=2048) == pytest.approx(0, abs=1e-7)
