"""Problems with known answers, for judging whether a claim of convergence is true.

Several are built to fool a refinement. No answer comes from a sparse grid.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyomo.environ as pyo
from scipy import integrate, optimize, special, stats

from benchmarks import problems
from pyomo_sparsegrid import CVaR, Empirical, Expectation, MultivariateLogNormal, Variance

NORMAL, UNIT, SYMMETRIC = stats.norm(), stats.uniform(), stats.uniform(-1, 2)
SMOOTH, ROUGH, KINKED = (1e-6, 1e-9), (1e-4, 1e-6), (1e-2, 1e-3)


@dataclass(frozen=True)
class Problem:
    name: str
    build: Callable
    answer: float
    tolerances: tuple = SMOOTH
    quick: bool = True
    rare: bool = False


def model(distribution, n, integrand, start=1.0):
    """Minimise E integrand(x, r) over one variable x."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=start)
    m.b = pyo.Block()
    m.b.r = pyo.Param(range(n), mutable=True)
    r = [m.b.r[i] for i in range(n)]
    m.e = Expectation(block=m.b, distribution=distribution, expr=integrand(m.x, r))
    m.obj = pyo.Objective(expr=m.e)
    return m


def integral(name, distribution, n, f, mean, *rest):
    """Minimise E[x^2 / 2 - x f], whose minimum is -(E f)^2 / 2."""
    build = partial(model, distribution, n, lambda x, r: x**2 / 2 - x * f(r))
    return Problem(f"{name}, {n}-d", build, -(mean**2) / 2, *rest)


def dot(a, r):
    return sum(float(each) * value for each, value in zip(a, r, strict=True))


def decay(n, power, size=1.0):
    return size / np.arange(1, n + 1) ** power


def exponential(n, power, *rest):
    a = decay(n, power, 0.5)
    return integral(
        "exponential", NORMAL, n, lambda r: pyo.exp(dot(a, r)), math.exp(a @ a / 2), *rest
    )


# The next five are test families of Genz (1984).
def oscillatory(n, *rest):
    a = decay(n, 2, 3.0)
    mean = math.cos(a.sum() / 2) * np.prod(np.sinc(a / (2 * np.pi)))
    return integral("oscillatory", UNIT, n, lambda r: 3 * pyo.cos(dot(a, r)), 3 * mean, *rest)


def product_peak(n):
    def f(r):
        return math.prod(1 / (0.5**2 + (each - 0.3) ** 2) for each in r) / 2**n

    return integral("product peak", UNIT, n, f, (math.atan(1.4) + math.atan(0.6)) ** n, ROUGH)


def corner_peak(n):
    a = decay(n, 2)
    mean = integrate.quad(
        lambda t: t * math.exp(-t) * np.prod(special.exprel(-a * t)), 0, np.inf, epsabs=1e-13
    )[0]
    return integral("corner peak", UNIT, n, lambda r: 3 / (1 + dot(a, r)) ** 2, 3 * mean, ROUGH)


def gaussian_peak(name, n, sharpness, centre, height):
    def f(r):
        return 1 + height * pyo.exp(-(sharpness**2) * sum((each - centre) ** 2 for each in r))

    ends = math.erf(sharpness * (1 - centre)) + math.erf(sharpness * centre)
    return integral(
        name, UNIT, n, f, 1 + height * (math.sqrt(math.pi) * ends / 2 / sharpness) ** n, ROUGH
    )


def cusp(n):
    def f(r):
        return 2 * pyo.exp(-sum(abs(each - 0.4) for each in r) / n)

    return integral(
        "cusp", UNIT, n, f, 2 * (n * (2 - math.exp(-0.4 / n) - math.exp(-0.6 / n))) ** n, KINKED
    )


def newsvendor(n):
    def build():
        m = model(stats.norm(10, 2), n, lambda x, r: 0)
        m.b.short = pyo.Var(bounds=(0, None))
        m.b.cover = pyo.Constraint(expr=m.b.short >= sum(m.b.r[i] for i in range(n)) - m.x)
        m.e.set_value(m.x + 4 * m.b.short)
        return m

    answer = 10 * n + 4 * 2 * math.sqrt(n) * NORMAL.pdf(NORMAL.ppf(0.75))
    return Problem(f"newsvendor, {n}-d", build, answer, KINKED)


def log_normal_state(n):
    """The state solves exp(y) = x r_1 ... r_n. Minimise E (y - 1)^2 + E exp(y)."""
    sigma = decay(n, 1.5, 0.4)

    def build():
        m = model([stats.lognorm(s) for s in sigma], n, lambda x, r: 0)
        m.x.setlb(0.01)
        m.b.y = pyo.Var(initialize=0)
        m.b.c = pyo.Constraint(expr=pyo.exp(m.b.y) == m.x * math.prod(m.b.r[i] for i in range(n)))
        m.e.set_value((m.b.y - 1) ** 2 + pyo.exp(m.b.y))
        return m

    v = sigma @ sigma
    best = optimize.minimize_scalar(lambda t: (t - 1) ** 2 + v + math.exp(t + v / 2), tol=1e-12)
    return Problem(f"implicit state, {n}-d", build, best.fun, (1e-5, 1e-7))


def expectation_constraint(n):
    """Maximise x subject to E exp(x a'r) <= 2."""
    a = decay(n, 2)

    def build():
        m = model(NORMAL, n, lambda x, r: pyo.exp(x * dot(a, r)))
        m.limit = pyo.Constraint(expr=m.e <= 2)
        m.obj.expr, m.obj.sense = m.x, pyo.maximize
        return m

    return Problem(f"constraint, {n}-d", build, math.sqrt(2 * math.log(2) / (a @ a)), (1e-5, 1e-7))


def slack_at_first():
    """Minimise (x - 1)^2 subject to E exp(1.5 x r) <= 3, which x = 1 meets on the level-2 grid."""

    def build():
        m = model(NORMAL, 1, lambda x, r: pyo.exp(1.5 * x * r[0]))
        m.limit = pyo.Constraint(expr=m.e <= 3)
        m.obj.expr = (m.x - 1) ** 2
        return m

    return Problem(
        "constraint slack at first, 1-d", build, (math.sqrt(2 * math.log(3)) / 1.5 - 1) ** 2
    )


def mean_variance():
    cov = np.array([[0.04, 0.01], [0.01, 0.09]])

    def build():
        m = model(MultivariateLogNormal([0, 0], cov), 2, lambda x, r: -x * (r[0] + r[1]))
        m.v = Variance(block=m.b, expr=m.x * (m.b.r[0] + m.b.r[1]))
        m.obj.expr = m.e + m.v
        return m

    mean = np.exp(np.diag(cov) / 2)
    return Problem(
        "mean and variance, 2-d", build, -(mean.sum() ** 2) / (4 * mean @ np.expm1(cov) @ mean)
    )


def tail_constraint():
    def build():
        m = model(NORMAL, 4, lambda x, r: x)
        m.tail = CVaR(block=m.b, expr=sum(m.b.r[i] for i in range(4)) - m.x, alpha=0.8)
        m.limit = pyo.Constraint(expr=m.tail <= 0)
        return m

    return Problem(
        "CVaR constraint, 4-d", build, 2 * NORMAL.pdf(NORMAL.ppf(0.8)) / 0.2, (1e-2, 3e-3)
    )


def capped_recourse():
    """Minimise E min over y <= 0.5 of (y - s)^2, with s standard normal: a kink by a bound."""

    def build():
        m = model(stats.norm(0, math.sqrt(0.5)), 2, lambda x, r: 0)
        m.b.y = pyo.Var(bounds=(None, 0.5))
        m.e.set_value((m.b.y - m.b.r[0] - m.b.r[1]) ** 2 + (m.x - 1) ** 2)
        return m

    return Problem(
        "capped recourse, 2-d", build, 1.25 * NORMAL.sf(0.5) - 0.5 * NORMAL.pdf(0.5), KINKED
    )


def wakes_up():
    """r[1] enters times (x - 1)^2, and x is 1 until r[0] has been refined past level 2."""

    def integrand(x, r):
        return (x - 1 - r[0] ** 2 * (r[0] ** 2 - 3) ** 2) ** 2 / 100 + (x - 1) ** 2 * pyo.exp(
            r[1]
        ) / 100

    mean, square = 6.0, 10395 - 12 * 945 + 54 * 105 - 108 * 15 + 81 * 3
    answer = (square - mean**2 / (1 + math.exp(0.5))) / 100
    return Problem("matters once x moves, 2-d", partial(model, NORMAL, 2, integrand), answer)


def hidden_from_two_levels(r):
    """Zero at all seven nodes of the level-3 rule."""
    squares = np.array([0, 0.434243749346802558, 0.774596669241483377, 0.960491268708020283]) ** 2
    return math.prod(r**2 - each for each in squares.tolist()) ** 2


def utility_160(kind):
    def build():
        return problems.utility(problems.mixed_returns(), kind)

    return Problem(f"{kind} utility, 160-d", build, problems.UTILITY_160[kind], SMOOTH, False)


def smooth_recourse(n, *rest):
    build = partial(problems.smooth_recourse, n)
    return Problem(f"smooth recourse, {n}-d", build, problems.smooth_recourse_answer(n), *rest)


def beyond(z):
    """Return E max(Z - z, 0) for a standard normal Z."""
    return NORMAL.pdf(z) - z * NORMAL.sf(z)


def rare(name, distribution, n, excess, price, mean, form="shed"):
    """Minimise 10 + x^2 + price E max(excess, 0), in one of the ways in which that is written."""

    def build():
        m = model(distribution, n, lambda x, r: 0)
        over = excess([m.b.r[i] for i in range(n)])
        if form == "branch":
            m.e.set_value(price * pyo.Expr_if(over >= 0, over, 0))
        else:
            m.b.lost = pyo.Var(bounds=(0, None))
            m.b.shed = pyo.Constraint(expr=m.b.lost >= over)
            m.e.set_value(price * (m.b.lost if form == "shed" else m.b.lost + m.b.lost**2))
        m.obj.expr = 10 + m.x**2 + m.e
        return m

    return Problem(
        f"rare: {name}, {n}-d", build, 10 + price * mean, (1e-2, 1e-3), n in (1, 16), True
    )


def reserve(n, price):
    """Hold a reserve at 1 a unit, against a shortfall that costs `price`."""

    def build():
        m = model(NORMAL, n, lambda x, r: 0)
        m.b.lost = pyo.Var(bounds=(0, None))
        m.b.shed = pyo.Constraint(expr=m.b.lost >= sum(m.b.r[i] for i in range(n)) / n**0.5 - m.x)
        m.e.set_value(m.x + price * m.b.lost)
        return m

    z = NORMAL.isf(1 / price)
    return Problem(
        f"rare: reserve at {z:.1f} deviations, {n}-d",
        build,
        z + price * beyond(z),
        (1e-2, 3e-3),
        False,
        True,
    )


def outage():
    """A unit fails once in 10,000 cases, which is 3.7 deviations."""
    distribution = [Empirical([0, 1], [9999, 1]), *[NORMAL] * 3]
    return rare("outage", distribution, 4, lambda r: 20 * r[0] + sum(r[1:]) / 9 - 10, 1e3, 1e-3)


def lognormal_beyond(s, z):
    return math.exp(s * s / 2) * NORMAL.sf(z - s) - math.exp(s * z) * NORMAL.sf(z)


RARE = [
    rare("3 deviations", NORMAL, 1, lambda r: r[0] - 3, 3e3, beyond(3)),
    rare("4 deviations", NORMAL, 16, lambda r: sum(r) / 4 - 4, 1e5, beyond(4)),
    rare("5 deviations", NORMAL, 4, lambda r: sum(r) / 2 - 5, 2e7, beyond(5)),
    rare(
        "4.5 deviations, as a branch",
        NORMAL,
        9,
        lambda r: sum(r) / 3 - 4.5,
        2e6,
        beyond(4.5),
        "branch",
    ),
    rare(
        "3.5 deviations, quadratic",
        NORMAL,
        4,
        lambda r: sum(r) / 2 - 3.5,
        1e4,
        beyond(3.5) + NORMAL.sf(3.5) - 3.5 * beyond(3.5),
        "square",
    ),
    rare(
        "both tails at 4 deviations",
        NORMAL,
        2,
        lambda r: abs(r[0] - r[1]) / 2**0.5 - 4,
        1e5,
        2 * beyond(4),
    ),
    rare(
        "log-normal product at 4 deviations",
        stats.lognorm(0.2),
        4,
        lambda r: math.prod(r) - math.exp(1.6),
        1e5,
        lognormal_beyond(0.4, 4),
    ),
    rare(
        "gamma sum at 4.1 deviations",
        stats.expon(),
        6,
        lambda r: sum(r) - 22,
        4e4,
        6 * stats.gamma(7).sf(22) - 22 * stats.gamma(6).sf(22),
    ),
    rare(
        "gamma sum at 5 deviations",
        stats.expon(),
        3,
        lambda r: sum(r) - 20.5,
        3e6,
        3 * stats.gamma(4).sf(20.5) - 20.5 * stats.gamma(3).sf(20.5),
    ),
    outage(),
    reserve(5, 3e4),
]

PROBLEMS = [
    *RARE,
    exponential(2, 1),
    exponential(10, 2),
    exponential(50, 2, (1e-6, 1e-8)),
    exponential(200, 3),
    oscillatory(3),
    oscillatory(20),
    oscillatory(100, (1e-6, 1e-8), False),
    product_peak(2),
    product_peak(4),
    corner_peak(5),
    corner_peak(30),
    gaussian_peak("Gaussian peak", 3, 2.0, 0.4, 2.0),
    gaussian_peak("bump between the nodes", 2, 14.0, 0.3, 5.0),
    integral("vanishes on the axes", NORMAL, 2, lambda r: 1 + (r[0] * r[1]) ** 2, 2),
    integral(
        "faint three-way effect",
        NORMAL,
        12,
        lambda r: pyo.exp(r[0] / 2) + 1e-4 * (r[5] * r[8] * r[11]) ** 2,
        math.exp(1 / 8) + 1e-4,
    ),
    integral(
        "levels agree by chance",
        SYMMETRIC,
        2,
        lambda r: pyo.cos(r[0]) + 100 * hidden_from_two_levels(r[1]),
        math.sin(1) + 100 * integrate.quad(hidden_from_two_levels, 0, 1)[0],
    ),
    wakes_up(),
    integral(
        "almost a kink",
        SYMMETRIC,
        2,
        lambda r: pyo.sqrt(r[0] ** 2 + 1e-2) + r[1] ** 2,
        (math.sqrt(1.01) + 1e-2 * math.asinh(10)) / 2 + 1 / 3,
        ROUGH,
    ),
    integral("root at the edge", UNIT, 2, lambda r: 3 * pyo.sqrt(r[0] * r[1]), 4 / 3, ROUGH),
    integral("skewed", stats.gamma(2), 3, lambda r: 2 * pyo.exp(-sum(r) / 4), 2 / 1.25**6),
    integral(
        "discrete and continuous",
        [Empirical([1, 2], [3, 1]), stats.weibull_min(2)],
        2,
        lambda r: 3 * pyo.exp(-r[0] * r[1] ** 2),
        3 * (0.75 / 2 + 0.25 / 3),
        ROUGH,
    ),
    mean_variance(),
    slack_at_first(),
    expectation_constraint(2),
    expectation_constraint(15),
    log_normal_state(3),
    log_normal_state(25),
    Problem("reactor, 2-d", problems.reactor, problems.REACTOR),
    Problem("Markowitz, 3-d", problems.portfolio, problems.MARKOWITZ),
    Problem(
        "exp utility, 100-d",
        lambda: problems.utility(problems.arcsine_returns()),
        problems.UTILITY_100,
        (1e-6, 1e-8),
        False,
    ),
    *(utility_160(kind) for kind in problems.UTILITIES),
    smooth_recourse(2, (1e-6, 1e-8)),
    smooth_recourse(6, ROUGH),
    smooth_recourse(30, KINKED, False),
    capped_recourse(),
    cusp(2),
    cusp(20),
    integral(
        "jump",
        UNIT,
        2,
        lambda r: pyo.Expr_if(r[0] + r[1] <= 0.7, 3, 1),
        1 + 0.7**2,
        KINKED,
    ),
    newsvendor(2),
    newsvendor(50),
    tail_constraint(),
    Problem("farmer, 3-d", problems.farmer, problems.FARMER, (1e-3, 1e-4)),
    Problem(
        "CVaR portfolio, 3-d", partial(problems.cvar_portfolio, 0.9), problems.CVAR[0.9], KINKED
    ),
]
