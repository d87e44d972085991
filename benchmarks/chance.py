"""Chance constraints beside their exact forms, and beside binaries in HiGHS."""

from functools import partial

import highspy
import numpy as np
import pyomo.environ as pyo
from scipy import sparse, stats

from benchmarks.plants import batch_reactor
from benchmarks.smps import quiet_highs
from benchmarks.timing import row, table, timed, verdict
from pyomo_sparsegrid import CVaR, Probability
from pyomo_sparsegrid.backends.highs import load_program

JOINT = 10 + 2 * stats.norm.ppf(0.9**0.5)
LOSS = 0.02


def joint():
    """Minimise x + y, where both cover their normal demands with probability 0.9."""
    m = pyo.ConcreteModel()
    m.x, m.b = pyo.Var(range(2)), pyo.Block()
    m.b.z = pyo.Param(range(2), mutable=True)
    m.safe = Probability(
        block=m.b, distribution=stats.norm(10, 2), expr=[m.b.z[i] <= m.x[i] for i in range(2)]
    )
    m.service = pyo.Constraint(expr=m.safe >= 0.9)
    m.obj = pyo.Objective(expr=m.x[0] + m.x[1])
    return m


def market(n=50):
    rng = np.random.default_rng(0)
    deviations, betas = rng.uniform(0.03, 0.15, n), rng.uniform(0.2, 0.6, n)
    correlation = np.outer(betas, betas) + np.diag(1 - betas**2)
    return 0.01 + 0.4 * deviations * rng.uniform(0.6, 1.4, n), correlation * np.outer(
        deviations, deviations
    )


def portfolio(exact=False, n=50):
    """Maximise the mean return, and lose over `LOSS` with probability 0.05 at most."""
    (mean, cov), m = market(n), pyo.ConcreteModel()
    m.x = x = pyo.Var(range(n), bounds=(0, None), initialize=1 / n)
    m.budget = pyo.Constraint(expr=sum(x.values()) == 1)
    m.obj = pyo.Objective(expr=sum(mean[i] * x[i] for i in x), sense=pyo.maximize)
    if exact:
        variance = sum(cov[i, j] * x[i] * x[j] for i in x for j in x)
        m.cone = pyo.Constraint(
            expr=m.obj.expr - stats.norm.ppf(0.95) * pyo.sqrt(variance) >= -LOSS
        )
        return m
    m.b = pyo.Block()
    m.b.r = pyo.Param(range(n), mutable=True)
    returns = stats.multivariate_normal(mean, cov)
    m.safe = Probability(
        block=m.b, distribution=returns, expr=sum(m.b.r[i] * x[i] for i in x) >= -LOSS
    )
    m.risk = pyo.Constraint(expr=m.safe >= 0.95)
    return m


def with_binaries(nodes, limit):
    """Return HiGHS's status and gap. Each scenario has the least big M that is valid."""
    (count, n), highs = nodes.shape, quiet_highs()
    big = sparse.diags_array(np.maximum(-LOSS - nodes.min(axis=1), 0))
    matrix = sparse.block_array(
        [[sparse.coo_array(nodes), big], [np.ones((1, n)), None], [None, np.ones((1, count))]]
    )
    rows = np.r_[np.full(count, -LOSS), 1, 0], np.r_[np.full(count, np.inf), 1, 0.05 * count]
    cost, size = np.append(-market(n)[0], np.zeros(count)), n + count
    load_program(highs, cost, matrix, (np.zeros(size), np.ones(size)), rows, np.arange(size) >= n)
    highs.setOptionValue("time_limit", limit)
    highs.setOptionValue("mip_rel_gap", 0.01)
    highs.run()
    return highs.getModelStatus() == highspy.HighsModelStatus.kOptimal, highs.getInfo().mip_gap


def reactor(risk, chance):
    """The batch reactor's mean yield, with a CVaR of its waste, a likely limit on it, or both."""
    m = batch_reactor().ours()
    waste = m.b.amount[2, 1]
    if risk:
        m.risk = CVaR(block=m.b, expr=waste, alpha=0.9)
        m.obj.expr += 0.02 * m.risk
    if chance:
        m.clean = Probability(block=m.b, expr=waste <= 0.125)
        m.limit = pyo.Constraint(expr=m.clean >= 0.9)
    return m


def together():
    table("Batch reactor", "Route", "Objective", "Time")
    times = []
    for name, *parts in (("CVaR", 1, 0), ("Probability", 0, 1), ("Both", 1, 1)):
        m = reactor(*parts)
        results, seconds = timed(partial(pyo.SolverFactory("sparsegrid").solve, m))
        pyo.assert_optimal_termination(results)
        row(name, results.route, f"{pyo.value(m.obj):.5f}", f"{seconds:.1f} s")
        times.append(seconds)
    ratio = times[-1] / max(times[:-1])
    print(f"\nTogether they take {ratio:.1f} times the slowest alone: {verdict(ratio <= 3)}")


def main():
    def solve(m, name="sparsegrid"):
        return timed(lambda: pyo.assert_optimal_termination(pyo.SolverFactory(name).solve(m)))[1]

    table("Default solve", "Scenarios", "Probability", "Off by", "Time", "Target")
    seconds = solve(m := joint())
    error = max(abs(each.value - JOINT) for each in m.x.values()) / (JOINT - 10)
    shown = f"{pyo.value(m.safe):.5f} ± {m.safe.error:.0e}"
    row(
        "joint",
        len(m.safe.quadrature),
        shown,
        f"{error:.2%} of the margin",
        f"{seconds:.1f} s",
        verdict(error < 0.005),
    )
    seconds = solve(m := portfolio())
    solve(cone := portfolio(exact=True), "sparsegrid.ipopt")
    error = abs(pyo.value(m.obj) / pyo.value(cone.obj) - 1)
    shown = f"{pyo.value(m.safe):.5f} ± {m.safe.error:.0e}"
    row(
        "50 assets",
        len(m.safe.quadrature),
        shown,
        f"{error:.2%} of the return",
        f"{seconds:.1f} s",
        verdict(error < 0.01),
    )
    (finished, gap), theirs = timed(lambda: with_binaries(m.safe.quadrature.nodes, 21 * seconds))
    ending = "finishes" if finished else f"is stopped with a gap of {gap:.0%}"
    print(
        f"\nHiGHS with binaries {ending} at {theirs:.0f} s, {theirs / seconds:.0f} times ours: "
        f"{verdict(theirs >= 20 * seconds)}"
    )


if __name__ == "__main__":
    main()
    together()
