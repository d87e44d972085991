"""Is a tree's error estimate true? Each tree here has a known answer, and many a rare event.

    python -m benchmarks.tree_estimates

The answers come from SciPy's one-dimensional integrals and sums, and from dynamic programming.
"""

import logging
from functools import partial

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, stats

import pyomo_sparsegrid as sg
from benchmarks.timing import row, table, timed

LAWS = {
    "normal": stats.norm(10, 2),
    "log-normal": stats.lognorm(0.4, scale=10),
    "gamma": stats.gamma(3, scale=3),
    "uniform": stats.uniform(4, 12),
    "Poisson": stats.poisson(6),
    "Weibull": stats.weibull_min(1.5, scale=10),
}


def excess(law, level):
    """Return E max(d - level, 0)."""
    if hasattr(law, "pmf"):
        counts = np.arange(400)
        return law.pmf(counts) @ np.maximum(counts - level, 0)
    return law.expect(lambda d: d - level, lb=max(level, law.support()[0]), epsrel=1e-11)


def stage(outer):
    outer.next = b = pyo.Block()
    b.d, b.over = pyo.Param(mutable=True, initialize=1), pyo.Var(bounds=(0, None))
    return b


def peak(law, chance, first=False):
    """A penalty that one stage meets with this `chance`, beside a smooth cost in the other."""
    m, level = pyo.ConcreteModel(), float(law.isf(chance))
    m.x, price = pyo.Var(initialize=0), 0.5 / excess(law, level)
    early = stage(m)
    late = stage(early)
    rough, smooth = (early, late) if first else (late, early)
    rough.peak = pyo.Constraint(expr=rough.over >= rough.d - level)
    smooth.over.fix(0)
    laws = (law, stats.norm(1, 1)) if first else (stats.norm(1, 1), law)
    cost = price * rough.over + 0.1 * rough.d + (m.x - smooth.d) ** 2
    early.e = sg.Expectation(block=late, distribution=laws[1], expr=cost)
    m.e = sg.Expectation(block=early, distribution=laws[0], expr=early.e)
    m.obj = pyo.Objective(expr=m.e)
    return m, 1.5 + 0.1 * law.mean()


def fine(law, chance):
    """A fixed fine past a rare level, which no decision reads: a jump, and no kink."""
    m, level = pyo.ConcreteModel(), float(law.isf(chance))
    m.x = pyo.Var(initialize=0)
    early = stage(m)
    late = stage(early)
    cost = (m.x - early.d) ** 2 + pyo.Expr_if(late.d >= level + 1e-9, 0.2 / chance, 0)
    early.e = sg.Expectation(block=late, distribution=law, expr=cost)
    m.e = sg.Expectation(block=early, distribution=sg.Empirical([0, 2]), expr=early.e)
    m.obj = pyo.Objective(expr=m.e)
    return m, 1 + 0.2 / chance * law.sf(level + 1e-9)


def restock(law, penalty):
    """Order at 1 before each of two demands. A shortfall costs `penalty`, and no stock keeps."""
    m = pyo.ConcreteModel()
    m.order = pyo.Var(bounds=(0, None))
    early = stage(m)
    early.order = pyo.Var(bounds=(0, None))
    late = stage(early)
    for b, before in ((early, m), (late, early)):
        b.cover = pyo.Constraint(expr=b.over >= b.d - before.order)
    early.e = sg.Expectation(block=late, distribution=law, expr=penalty * late.over)
    m.e = sg.Expectation(
        block=early, distribution=law, expr=penalty * early.over + early.order + early.e
    )
    m.obj = pyo.Objective(expr=m.order + m.e)
    best = float(law.isf(1 / penalty))
    return m, 2 * (best + penalty * excess(law, best))


def two_tails(chance):
    """A penalty on the sum of two stages' normal outcomes, so that both must be high at once."""
    m, total = pyo.ConcreteModel(), stats.norm(0, 2**0.5)
    m.x, level = pyo.Var(initialize=0), float(total.isf(chance))
    early = stage(m)
    late = stage(early)
    late.peak = pyo.Constraint(expr=late.over >= early.d + late.d - level)
    early.e = sg.Expectation(
        block=late, distribution=stats.norm(), expr=0.5 / excess(total, level) * late.over
    )
    m.e = sg.Expectation(
        block=early, distribution=stats.norm(), expr=(m.x - early.d) ** 2 + early.e
    )
    m.obj = pyo.Objective(expr=m.e)
    return m, 1.5


def several(width, chance):
    """A penalty on the sum of several normal parameters of the last stage."""
    m, total = pyo.ConcreteModel(), stats.norm(0, width**0.5)
    m.x, level = pyo.Var(initialize=0), float(total.isf(chance))
    early = stage(m)
    late = stage(early)
    late.loads = pyo.Param(range(width), mutable=True, initialize=0)
    late.peak = pyo.Constraint(expr=late.over >= sum(late.loads.values()) - level)
    cost = 0.1 / excess(total, level) * late.over
    early.e = sg.Expectation(block=late, distribution={"loads": stats.norm()}, expr=cost)
    m.e = sg.Expectation(
        block=early, distribution=sg.Empirical([0, 2]), expr=(m.x - early.d) ** 2 + early.e
    )
    m.obj = pyo.Objective(expr=m.e)
    return m, 1.1


def soft(sharpness):
    """A smooth penalty that rises only in the tail, so that nothing in the model looks rough."""
    m, law = pyo.ConcreteModel(), stats.norm()
    m.x = pyo.Var(initialize=0)
    early = stage(m)
    late = stage(early)
    cost = (m.x - early.d) ** 2 + 10 * (1 + pyo.tanh(sharpness * (late.d - 2.6)))
    early.e = sg.Expectation(block=late, distribution=law, expr=cost)
    m.e = sg.Expectation(block=early, distribution=stats.uniform(0, 1), expr=early.e)
    m.obj = pyo.Objective(expr=m.e)
    return m, 1 / 12 + 10 * law.expect(
        lambda d: 1 + np.tanh(sharpness * (d - 2.6)), lb=-9, ub=9, epsrel=1e-12
    )


def reserve(law):
    """One reserve, bought first, covers a demand of the last stage."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    early = stage(m)
    late = stage(early)
    late.cover = pyo.Constraint(expr=late.over >= early.d * late.d - m.x)
    early.e = sg.Expectation(block=late, distribution=law, expr=200 * late.over)
    m.e = sg.Expectation(block=early, distribution=sg.Empirical([1, 1.5]), expr=early.e)
    m.obj = pyo.Objective(expr=m.x + m.e)

    def cost(x):
        return x + 100 * (excess(law, x) + 1.5 * excess(law, x / 1.5))

    return m, optimize.minimize_scalar(cost, bounds=(0, 100), options={"xatol": 1e-9}).fun


TREES = {
    **{f"{name} peak at 2%": partial(peak, law, 0.02) for name, law in LAWS.items()},
    **{f"{name} peak at 0.1%": partial(peak, law, 1e-3) for name, law in LAWS.items()},
    **{f"early {name} peak at 1%": partial(peak, law, 0.01, True) for name, law in LAWS.items()},
    **{f"{name} fine at 1%": partial(fine, law, 0.01) for name, law in LAWS.items()},
    **{f"{name} restocking": partial(restock, law, 30) for name, law in LAWS.items()},
    **{f"{name} reserve": partial(reserve, law) for name, law in LAWS.items()},
    **{f"two tails at {chance:g}": partial(two_tails, chance) for chance in (0.02, 1e-3)},
    **{f"{n} loads at {p:g}": partial(several, n, p) for n in (2, 4) for p in (0.02, 2e-3)},
    **{f"soft peak, sharpness {k}": partial(soft, k) for k in (3, 20)},
}


def error_and_estimate(name, **options):
    m, known = TREES[name]()
    results = pyo.SolverFactory("sparsegrid").solve(m, **options)
    return abs(pyo.value(m.obj) - known), results


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    table("Tree", "Leaves", "Error", "Estimate", "Ratio", "Ends", "Time")
    ratios = []
    for name in TREES:
        (error, results), seconds = timed(partial(error_and_estimate, name, time_limit=20))
        ratios.append(error / results.error_estimate)
        figures = f"{error:.1e}", f"{results.error_estimate:.1e}", f"{ratios[-1]:.2f}"
        ending = results.solver.termination_condition
        row(name, results.history[-1].scenarios, *figures, ending, f"{seconds:.1f} s")
    print(f"\n{len(ratios)} trees. The error is at most {max(ratios):.2f} times the estimate.")
