"""Models with more than two stages."""

import itertools
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from mpisppy.utils import sputils
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from benchmarks import trees
from tests.models import assert_refused, direct, every_route, expand, expanded, ipopt, printed


@every_route
@pytest.mark.parametrize(
    ("make", "known"),
    [(trees.finance, trees.FINANCE), (trees.hydro, trees.HYDRO), (trees.control, trees.CONTROL)],
)
def test_published_optima(solve, make, known):
    m = make()
    solve(m)
    assert pyo.value(m.obj) == approx(known, rel=1e-7)


def test_the_first_stage_and_its_dual():
    m = trees.finance()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    direct(m)
    assert [each.value for each in m.hold.values()] == approx([41.479, 13.521], abs=1e-3)
    dual, before = m.dual[m.funds], pyo.value(m.obj)
    m.funds.set_value(m.hold[0] + m.hold[1] == 55.01)
    direct(m)
    assert dual == approx((pyo.value(m.obj) - before) / 0.01)


@pytest.mark.parametrize("solve", [expanded, direct])
@pytest.mark.parametrize("seed", range(8))
def test_random_trees_agree_with_paths_tied_by_hand(seed, solve):
    rng = np.random.default_rng(seed)
    depth, curved = 2 + seed % 3, 0.2 * (seed % 2)
    values = [rng.uniform(0.5, 2, (rng.integers(2, 4), 2)) for _ in range(depth)]
    chances = [rng.dirichlet(np.full(len(each), 3)) for each in values]

    def stage(b, stock, last, r):
        b.buy, b.stock = pyo.Var(bounds=(0, 3)), pyo.Var(bounds=(0, None))
        b.law = pyo.Constraint(expr=b.stock == 0.9 * stock + b.buy - r[0] - 0.3 * last)
        return r[1] * b.buy + curved * b.buy**2 + 0.1 * b.stock

    def nested(outer, last, t):
        outer.next = b = pyo.Block()
        b.r = pyo.Param(range(2), mutable=True)
        cost = stage(b, outer.stock, last, b.r) + (nested(b, b.r[0], t + 1) if t + 1 < depth else 0)
        outer.e = sg.Expectation(
            block=b, distribution=sg.Empirical(values[t], chances[t]), expr=cost
        )
        return outer.e

    m, hand = pyo.ConcreteModel(), pyo.ConcreteModel()
    m.stock, hand.stock = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(0, 2))
    m.obj = pyo.Objective(expr=m.stock + nested(m, 0, 0))
    paths, total, first = list(itertools.product(*(range(len(each)) for each in values))), 0, {}
    hand.b, hand.tied = pyo.Block(range(len(paths)), range(depth)), pyo.ConstraintList()
    for k, path in enumerate(paths):
        stock, last, weight = hand.stock, 0, np.prod([chances[t][i] for t, i in enumerate(path)])
        for t, i in enumerate(path):
            b = hand.b[k, t]
            total += weight * stage(b, stock, last, values[t][i].tolist())
            stock, last = b.stock, float(values[t][i, 0])
            if first.setdefault(path[: t + 1], b) is not b:
                hand.tied.add(b.buy == first[path[: t + 1]].buy)
    hand.obj = pyo.Objective(expr=hand.stock + total)
    ipopt(hand, options={"tol": 1e-10, "bound_relax_factor": 0.0})
    solve(m)
    assert pyo.value(m.obj) == approx(pyo.value(hand.obj), rel=1e-6)
    for path, b in first.items():
        node = m
        for i in path:
            node = node.e.scenarios[i]
        assert node.buy.value == approx(b.buy.value, abs=1e-4)
        assert pyo.value(node.law.body) == approx(pyo.value(node.law.upper), abs=1e-6)


@every_route
def test_a_node_has_the_next_statistic_with_its_own_scenarios(solve):
    m = trees.hydro()
    solve(m)
    node = m.e.scenarios[0].e.scenarios[1]
    assert node.e.quadrature.weights == approx([1 / 3] * 3)
    fuel = [leaf.fuel.value for leaf in node.e.scenarios]
    assert fuel == approx(np.maximum(150 - node.volume.value - np.array([0, 50, 100]), 0), abs=1e-5)
    assert node.e.scenario_values("fuel") == approx(fuel)
    assert node.e.scenario_values(m.week.week.week.fuel) == approx(fuel)
    assert node.e.scenario_values() == approx(150 * np.array(fuel))
    assert pyo.value(node.e) == approx(150 * np.mean(fuel), abs=1e-6)
    assert m.e.scenario_values().mean() == approx(trees.HYDRO)
    with pytest.raises(sg.SparseGridError, match="one value in each scenario"):
        m.week.e.summarise()


@every_route
def test_nested_cvar_matches_its_recursion(solve):
    m = pyo.ConcreteModel()
    m.x, m.a = pyo.Var(bounds=(1, 2)), pyo.Block()
    m.a.r, m.a.b = pyo.Param(mutable=True), pyo.Block()
    m.a.b.r = pyo.Param(mutable=True)
    m.a.tail = sg.CVaR(
        block=m.a.b, distribution=sg.Empirical([1, 2, 3, 6]), expr=m.x * m.a.r * m.a.b.r, alpha=0.5
    )
    m.tail = sg.CVaR(block=m.a, distribution=sg.Empirical([-1, 1, 2, 3]), expr=m.a.tail, alpha=0.25)
    m.obj = pyo.Objective(expr=m.tail)
    solve(m)
    assert pyo.value(m.obj) == approx(4.5 * 2, rel=1e-6)
    assert [pyo.value(each.tail) for each in m.tail.scenarios] == approx([-1.5, 4.5, 9, 13.5])


def autoregressive():
    m = pyo.ConcreteModel()
    m.x, m.a = pyo.Var(), pyo.Block()
    m.a.d, m.a.u, m.a.b = pyo.Param(mutable=True), pyo.Var(), pyo.Block()
    m.a.b.d = pyo.Param(mutable=True)
    later = stats.norm(0.5 * m.a.d + m.a.u, 0.1 * m.a.d)
    m.a.e = sg.Expectation(block=m.a.b, distribution=later, expr=m.a.b.d**2)
    m.e = sg.Expectation(
        block=m.a, distribution=stats.uniform(1, 2), expr=(m.x - m.a.d) ** 2 + m.a.u**2 + m.a.e
    )
    m.obj = pyo.Objective(expr=m.e)
    return m


@every_route
def test_a_later_distribution_follows_earlier_outcomes_and_decisions(solve):
    m = pickle.loads(pickle.dumps(autoregressive()))
    solve(m)
    assert pyo.value(m.obj) == approx(1 / 3 + (1 / 8 + 0.01) * 13 / 3)
    node = m.e.scenarios[0]
    assert node.u.value == approx(-pyo.value(node.d) / 4)
    rule = node.e.quadrature
    assert rule.weights @ rule.nodes[:, 0] == approx(pyo.value(node.d) / 4)
    assert pyo.value(node.e.scenarios[0].d) == approx(rule.nodes[0, 0])
    report = sg.validate(m, data={"a.d": [2, 2], "b.d": [0.5, 0.7]})
    assert report.objective == approx(0.25 + (0.25 + 0.49) / 2)


@every_route
def test_a_later_first_stage_is_decided_one_stage_earlier(solve):
    m = autoregressive()
    m.a.b.guess = pyo.Var()
    m.a.e.distribution, m.a.e.first_stage = stats.norm(m.a.d, 0.5), ["guess"]
    m.a.e.set_value((m.a.b.d - m.a.b.guess) ** 2)
    solve(m)
    assert pyo.value(m.obj) == approx(1 / 3 + 0.25)
    node = m.e.scenarios[1]
    assert node.e.scenarios[0].guess.value == approx(pyo.value(node.d))


@every_route
def test_a_later_variance_and_a_bound_on_a_later_mean(solve):
    m = autoregressive()
    m.a.e.distribution = stats.norm(m.a.d, 0.5)
    m.a.e.set_value(m.a.u * m.a.b.d)
    m.a.v = sg.Variance(block=m.a.b, expr=m.a.u * m.a.b.d)
    m.a.least = pyo.Constraint(expr=m.a.e >= m.a.d**2)
    m.e.set_value(m.a.v + m.x**2)
    solve(m)
    assert pyo.value(m.obj) == approx(0.25 * 13 / 3)


@pytest.mark.parametrize(
    ("owner", "make", "message"),
    [
        ("week", lambda m: m.week.fuel >= m.week.week.fuel, "'week' looks ahead.*'week.week.fuel'"),
        ("week", lambda m: m.week.fuel >= m.week.week.inflow, "looks ahead.*'week.week.inflow'"),
        ("week", lambda m: m.week.fuel >= m.week.week.e, "looks ahead.*'week.week.e'"),
        ("", lambda m: m.week.e <= 1, "'new' looks ahead.*'week.e'"),
        ("", lambda m: m.week.week.fuel <= 1, "'new' uses 'week.week.fuel'"),
    ],
)
def test_looking_ahead_is_refused_by_name(owner, make, message):
    m = trees.hydro()
    (m.component(owner) or m).new = pyo.Constraint(expr=make(m))
    assert_refused(m, message)


def test_a_later_cvar_that_is_wanted_large_is_refused():
    assert_refused(trees.finance(lambda **keywords: sg.CVaR(**keywords)), "may reward a larger")


def test_a_tree_past_the_limit_is_refused_before_it_is_built():
    m = trees.hydro([sg.Empirical(range(100))] * 6, [1] * 6)
    assert_refused(
        m, "1,000,000,000,000 leaves.*100 branches, 10,000 nodes.*stages=", sg.ScenarioLimitError
    )
    with pytest.raises(sg.ScenarioLimitError, match="leaves"):
        direct(m, size=100)


@pytest.mark.parametrize("solve", [expanded, direct])
def test_options_can_differ_by_stage(solve):
    m = trees.control()
    solve(m, stages=[{"level": 2, "method": "tensor"}, {"size": 8}, {}], level=3)
    assert [len(each.quadrature) for each in (m.e, m.e.scenarios[0].e)] == [2, 8]
    with pytest.raises(sg.SparseGridError, match="3 random stages"):
        solve(trees.control(), stages=[{}])


def test_a_stage_that_decisions_follow_refuses_negative_weights():
    signed = sg.Quadrature([-1, 0, 1], [0.6, -0.2, 0.6])
    with pytest.raises(sg.NegativeWeightError, match="block 'next' has"):
        direct(trees.control(), stages=[{"quadrature": signed}, {}, {}])


def test_refinement_goes_to_the_stage_that_matters():
    m = autoregressive()
    m.a.e.distribution = stats.norm(0, 1)
    m.a.e.set_value(pyo.exp(m.a.b.d))
    results = direct(m)
    assert abs(pyo.value(m.obj) - 1 / 3 - np.exp(0.5)) <= results.error_estimate < 2e-6
    assert len(m.e.quadrature) == 3 < len(m.e.scenarios[0].e.scenarios)


def test_the_estimate_holds_with_linear_recourse():
    m = trees.hydro([stats.uniform(0, 100)] * 2, (50, 100))
    results = direct(m, rtol=1e-2)
    assert abs(pyo.value(m.obj) - HYDRO_TWO) <= results.error_estimate


# With w the first inflow, 50 + w is left by water alone. Fuel at 50 tops that up to 100, and a
# shortfall of max(50 - w', 0) or less is then bought at 100.
HYDRO_TWO = 50 * 12.5 + 0.5 * 100 * 12.5 + 0.5 * 100 * 50**2 / 600


def test_the_table_has_a_row_for_each_node():
    m = trees.hydro()
    direct(m)
    table = sg.scenario_table(m, twice=2 * m.week.week.fuel)
    assert table.groupby("stage").probability.sum().to_dict() == approx({2: 1, 3: 1, 4: 1})
    leaves = table[table.stage == 4]
    assert len(table) == 39 and (table.stage[leaves.parent] == 3).all()
    assert leaves.twice.to_numpy() == approx(2 * table["week.week.fuel"][leaves.parent].to_numpy())
    costs = [p * table["week." * t + "fuel"] for t, p in ((1, 50), (2, 100), (3, 150))]
    assert sum((table.probability * each).sum() for each in costs) == approx(trees.HYDRO)
    mean = sg.plot_fan(m, "volume").lines[-1].get_ydata()
    assert mean[0] == approx(m.e.scenario_values("volume").mean())


@pytest.mark.parametrize("solve", [expanded, direct])
def test_validation_follows_paths(solve):
    m = trees.hydro()
    solve(m)
    before = printed(m)
    report = sg.validate(m, 512)
    assert report.interval[0] - 100 < trees.HYDRO < report.interval[1] + 100
    every = pd.DataFrame(
        itertools.product([0, 50, 100], repeat=3),
        columns=["week." * t + "inflow" for t in (1, 2, 3)],
    )
    assert sg.validate(m, data=every.iloc[:, ::-1]).objective == approx(trees.HYDRO)
    assert sg.sample_outcome(m, m.week.week.inflow, data=every) == approx(every.iloc[:, 1])
    assert printed(m) == before


def test_validation_solves_again_between_the_nodes():
    m = trees.control()
    direct(m, level=2)
    report = sg.validate(m, 1024, confidence=0.999)
    assert report.interval[0] < trees.CONTROL < report.interval[1] < trees.CONTROL + 0.03


def test_validation_says_that_nested_risk_is_a_mean_cost():
    m = trees.hydro(statistic=partial(sg.CVaR, alpha=0.5))
    direct(m)
    report = sg.validate(m, 64)
    assert "mean cost" in str(report) and trees.HYDRO - 900 < report.objective < pyo.value(m.obj)


@pytest.mark.parametrize(
    "function",
    [sg.rank_parameters, sg.value_of_perfect_information, sg.value_of_stochastic_solution],
)
def test_a_function_for_two_stages_says_so(function):
    m = trees.hydro()
    direct(m)
    with pytest.raises(sg.UnsupportedModelError, match=f"{function.__name__}.*two stages"):
        function(m)


@pytest.mark.parametrize(
    ("make", "known"), [(trees.hydro, trees.HYDRO), (trees.finance, trees.FINANCE)]
)
def test_mpisppy_gets_the_tree(make, known):
    names, creator = sg.to_mpisppy(make())
    form = sputils.create_EF(names, creator)
    pyo.SolverFactory("highs").solve(form)
    assert pyo.value(form.EF_Obj) == approx(known)
    assert creator.all_nodenames[:2] == ["ROOT", "ROOT_0"]


def test_describe_counts_the_tree():
    text = str(sg.describe(expand(trees.hydro())))
    assert "Block 'week.week.week' (stage 4)" in text and "27 leaves" in text
