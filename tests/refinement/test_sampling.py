"""Samples that are turned to the cost's principal axes, and the replicates that judge them."""

import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats

import pyomo_sparsegrid as sg
from benchmarks import plants
from pyomo_sparsegrid.quadrature.distributions.catalogue import as_joint
from pyomo_sparsegrid.quadrature.samplers.importance import Design, Shifted
from pyomo_sparsegrid.refinement import by_samples
from pyomo_sparsegrid.refinement.replicates import REPLICATES, Replicates
from tests.models import direct

HOURS = 40
LOSS = stats.norm.pdf(stats.norm.ppf(0.75))  # E max(z / 4, -3 z / 4) for the best order.


def orders(groups):
    """Order once for each group of hours. Too little costs three times what too much does."""
    m = pyo.ConcreteModel()
    m.order = pyo.Var(range(len(groups)), initialize=0)
    m.b = b = pyo.Block()
    b.d = pyo.Param(range(HOURS), mutable=True, initialize=0)
    gaps = [sum(b.d[t] for t in own) - m.order[i] for i, own in enumerate(groups)]
    cost = sum(abs(gap) / 2 + gap / 4 for gap in gaps)
    m.e = sg.Expectation(block=b, distribution={"d": stats.norm()}, expr=cost)
    m.obj = pyo.Objective(expr=m.e)
    return m


@pytest.mark.parametrize("seed", range(2))
def test_a_cost_that_reads_one_sum_of_many_parameters_needs_few_scenarios(seed):
    """Plain Sobol points leave a relative error of 2e-3 there, with 16,384 scenarios."""
    m = orders([range(HOURS)])
    results = direct(m, seed=seed)
    assert abs(pyo.value(m.obj) - LOSS * math.sqrt(HOURS)) <= results.error_estimate
    assert len(m.e.quadrature) <= 16_384


def test_a_plain_sum_over_the_parameters_keeps_its_axes():
    m = orders([[t] for t in range(8)])
    results = direct(m, rtol=4e-4)
    assert abs(pyo.value(m.obj) - 8 * LOSS) <= results.error_estimate
    ranks = np.sort(stats.norm.cdf(m.e.quadrature.nodes[:, 0])) * len(m.e.quadrature)
    assert len(results.history) > 1 and (ranks.astype(int) == np.arange(len(ranks))).all()


@pytest.mark.parametrize("events", [(), (Shifted(np.array([0.0, 2.0, 0.0])),)])
def test_a_rotation_keeps_the_distribution(events):
    laws = [stats.uniform(1, 2), stats.gamma(3), stats.norm(5, 2)]
    design = Design(events, stats.ortho_group.rvs(3, random_state=1))
    nodes = design.sample(as_joint(laws), 2**14, "sobol", 0, True)
    assert nodes.weights @ nodes.nodes == approx([each.mean() for each in laws], rel=3e-3)
    covariance = np.cov(nodes.nodes.T, aweights=nodes.weights)
    assert covariance == approx(np.diag([each.var() for each in laws]), abs=0.03)


def test_more_replicates_spare_a_larger_sample_and_give_the_gap(monkeypatch):
    seen = []
    gap = Replicates.gap

    def watched(self):
        first = replace(self, optima=self.optima[:REPLICATES], starts=self.starts[:REPLICATES])
        seen.extend([self, gap(first), gap(replace(first, starts=(None,)))])
        return gap(self)

    monkeypatch.setattr(Replicates, "gap", watched)
    results = direct(plants.actuator(4).ours(), rtol=0.015)
    replicates, from_the_starts, from_fresh_solves = seen
    assert len(replicates.optima) > REPLICATES and None not in replicates.starts
    assert from_the_starts == approx(from_fresh_solves, rel=1e-3)
    assert 0 < results.gap_interval[1] < results.error_estimate


def test_a_last_sample_near_the_tolerance_is_judged_by_larger_replicates(monkeypatch):
    options = {"rtol": 4e-3, "max_scenarios": 1024}
    results = direct(m := orders([[0]]), **options)
    assert abs(pyo.value(m.obj) - LOSS) <= results.error_estimate
    monkeypatch.setattr(by_samples, "_NEARLY", 1)
    results = pyo.SolverFactory("sparsegrid").solve(orders([[0]]), **options)
    assert not pyo.check_optimal_termination(results)


def test_a_spread_that_the_solvers_cannot_resolve_gets_a_warning(caplog):
    for mean in (1e4, 1e8):
        m = pyo.ConcreteModel()
        m.need, m.order = pyo.Param(mutable=True), pyo.Var()
        m.short = pyo.Var(bounds=(0, None))
        m.cover = pyo.Constraint(expr=m.order + m.short >= m.need)
        m.cost = pyo.Objective(expr=m.order + 2 * m.short)
        direct(sg.two_stage(m, {"need": stats.norm(mean, 1)}, [m.order]), size=16)
        assert ("'scenario.need': the spread" in caplog.text) == (mean > 1e6)
