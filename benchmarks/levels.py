"""Chance constraints at levels near 0 and 1, and priced rare failures, beside closed forms.

    python -m benchmarks.levels [words in the names]

Each problem takes the probability `tail` of its rare side, and returns a model and its optimum.
"""

import logging
import math
import sys
from functools import partial

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, stats

from benchmarks.timing import row, table, timed
from pyomo_sparsegrid import Expectation, Probability

TAILS = 1e-3, 1e-6, 1e-9
NORMAL = stats.norm()


def model_of(distributions, count=1, **options):
    """Return a model with `count` decisions `x`, and a parameter in `b.d` for each distribution."""
    m = pyo.ConcreteModel()
    m.x, m.b = pyo.Var(range(count), **options), pyo.Block()
    m.b.d = pyo.Param(range(len(distributions)), mutable=True)
    m.nothing = Expectation(block=m.b, distribution=list(distributions), expr=0 * m.b.d[0])
    return m, list(m.x.values()), [m.b.d[i] for i in range(len(distributions))]


def closed(m, event, bound, cost):
    m.p = Probability(block=m.b, expr=event)
    if bound is not None:
        m.limit = pyo.Constraint(expr=bound(m.p))
    m.obj = pyo.Objective(expr=cost(m.p) if bound is None else cost)
    return m


def least(function, low, high):
    return optimize.minimize_scalar(function, bounds=(low, high), method="bounded").fun


def flood(tail):
    """A wall above a Gumbel flood."""
    law = stats.gumbel_r(5, 0.4)
    m, (x,), (d,) = model_of([law])
    return closed(m, d <= x, lambda p: 1 - p <= tail, x), law.isf(tail)


def long_shot(tail):
    """The level is near 0."""
    law = stats.gamma(3)
    m, (x,), (d,) = model_of([law])
    return closed(m, d <= x, lambda p: p >= tail, x), law.ppf(tail)


def claims(tail):
    """A reserve for eight exponential claims."""
    m, (x,), d = model_of([stats.expon()] * 8)
    return closed(m, sum(d) >= x, lambda p: p <= tail, x), stats.gamma(8).isf(tail)


def spares(tail):
    """A whole number of spares for a Poisson demand."""
    law = stats.poisson(7)
    m, (x,), (d,) = model_of([law], domain=pyo.NonNegativeIntegers)
    return closed(m, d <= x, lambda p: p >= 1 - tail, x), law.isf(tail)


def outage(tail):
    """A rare outage decides the level, and shows in no ordinary scenario."""
    m, (x,), d = model_of([NORMAL, stats.bernoulli(3 * tail)])

    def excess(x):
        return (1 - 3 * tail) * NORMAL.sf(x) + 3 * tail * NORMAL.sf(x - 20) - tail

    optimum = optimize.brentq(excess, 0, 40)
    return closed(m, d[0] + 20 * d[1] <= x, lambda p: p >= 1 - tail, x), optimum


def sphere(tail):
    """The rare side lies all around."""
    m, (x,), d = model_of([NORMAL] * 3)
    event = sum(each**2 for each in d) <= x
    return closed(m, event, lambda p: p >= 1 - tail, x), stats.chi2(3).isf(tail)


def beam(tail):
    """A section, under a lognormal load and strength."""
    laws = stats.lognorm(0.2, scale=5e4), stats.lognorm(0.1, scale=3e8)
    m, (x,), (load, strength) = model_of(laws, bounds=(1e-6, 1))
    area = 5e4 / 3e8 * math.exp(NORMAL.isf(tail) * math.hypot(0.2, 0.1))
    return closed(m, load / x <= strength, lambda p: p >= 1 - tail, 7850 * x), 7850 * area


def tolerance(tail):
    """A centre and a half width."""
    m, (centre, half), (d,) = model_of([stats.norm(3, 2)], 2)
    event = abs(d - centre) >= half
    return closed(m, event, lambda p: p <= tail, half), 2 * NORMAL.isf(tail / 2)


def _shared_risk(laws, tail):
    def cost(share):
        return laws[0].isf(share * tail) + laws[1].isf(tail * (1 - share) / (1 - share * tail))

    return least(cost, 0, 1)


def two_walls(tail):
    """A joint limit on a Pareto and a lognormal load."""
    laws = stats.pareto(2.5), stats.lognorm(1)
    m, x, d = model_of(laws, 2)
    event = [d[0] <= x[0], d[1] <= x[1]]
    return closed(m, event, lambda p: p >= 1 - tail, sum(x)), _shared_risk(laws, tail)


def whole_walls(tail):
    """A joint limit, with integer decisions."""
    laws = stats.norm(100, 10), stats.norm(50, 20)
    m, x, d = model_of(laws, 2, domain=pyo.NonNegativeIntegers)
    sizes = np.arange(250)
    first, second = laws[0].sf(sizes)[:, None], laws[1].sf(sizes)
    optimum = np.add.outer(sizes, sizes)[first + second - first * second <= tail].min()
    return closed(m, [d[0] <= x[0], d[1] <= x[1]], lambda p: p >= 1 - tail, sum(x)), optimum


def redundancy(tail):
    """Three units must not all fail."""
    m, (x,), d = model_of([NORMAL] * 3)
    event = [each >= x for each in d]
    return closed(m, event, lambda p: p <= tail, x), NORMAL.isf(tail ** (1 / 3))


def portfolio(tail):
    """The value at risk of three normal assets."""
    means, deviations = np.array([1.04, 1.07, 1.1]), np.array([0.05, 0.1, 0.2])
    m, (floor,), d = model_of(list(map(stats.norm, means, deviations)))
    m.share = pyo.Var(range(3), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.share.values()) == 1)
    cone = optimize.minimize(
        lambda w: NORMAL.isf(tail) * np.linalg.norm(w * deviations) - w @ means,
        np.ones(3) / 3,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    )
    event = sum(d[i] * m.share[i] for i in range(3)) <= floor
    return closed(m, event, lambda p: p <= tail, -floor), cone.fun


def dike(tail):
    """Van Dantzig's dike. The damage is so large that it is best to fail with about `tail`."""
    law, damage = stats.expon(1, 0.4), 16 / tail
    m, (x,), (d,) = model_of([law], bounds=(0, None))
    height = law.isf(tail)
    return closed(m, d >= x, None, lambda p: 40 * x + damage * p), 40 * height + 16


def fifty_years(tail):
    """The constraint is not linear in the probability."""
    law = stats.genextreme(-0.1, 10, 2)
    m, (x,), (d,) = model_of([law])
    optimum = law.isf(-math.expm1(math.log1p(-tail) / 50))
    return closed(m, d <= x, lambda p: p**50 >= 1 - tail, x), optimum


def reactor(tail):
    """The limit is on a state."""
    law = stats.lognorm(0.3, scale=2)
    m, (volume,), (rate,) = model_of([law], bounds=(0, None), initialize=100)
    m.b.left = pyo.Var(bounds=(0, 1), initialize=0.1)
    m.b.balance = pyo.Constraint(expr=1 - m.b.left == volume * rate * m.b.left**2)
    return closed(m, m.b.left <= 0.05, lambda p: p >= 1 - tail, volume), 380 / law.ppf(tail)


def pooled(tail):
    """Some recourse must serve two demands from one capacity."""
    m, (x,), d = model_of([stats.norm(10, 1), stats.norm(8, 2)], bounds=(0, None))
    m.b.sent = pyo.Var(range(2), bounds=(0, None))
    m.b.capacity = pyo.Constraint(expr=sum(m.b.sent.values()) <= x)
    event = [m.b.sent[i] >= d[i] for i in range(2)]
    return closed(m, event, lambda p: p >= 1 - tail, x), 18 + math.sqrt(5) * NORMAL.isf(tail)


PROBLEMS = (
    *(flood, long_shot, claims, spares, outage, sphere, beam, tolerance, two_walls, whole_walls),
    *(redundancy, portfolio, dike, fifty_years, reactor, pooled),
)


def main(words):
    logging.getLogger("pyomo_sparsegrid").setLevel(logging.ERROR)
    table("Problem", *(f"Off by, at {each:.0e}" for each in TAILS), "Slowest")
    for problem in (p for p in PROBLEMS if not words or any(w in p.__name__ for w in words)):
        cells, times = [], []
        for tail in TAILS:
            m, optimum = problem(tail)
            results, seconds = timed(
                partial(pyo.SolverFactory("sparsegrid").solve, m, time_limit=60)
            )
            is_optimal = pyo.check_optimal_termination(results)
            ending = results.solver.termination_condition
            cells.append(f"{abs(pyo.value(m.obj) / optimum - 1):.0e}" if is_optimal else ending)
            times.append(seconds)
        row(problem.__name__, *cells, f"{max(times):.1f} s")


if __name__ == "__main__":
    main(sys.argv[1:])
