"""Problems with known answers that had no part in the design of the error estimates.

Each family draws its size and its coefficients from a seed. The answers are closed forms, or
SciPy's integrals in one dimension. If a fix is ever made for one of these, move that family to
`known_answers.py`.
"""

import math
from functools import partial

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, special, stats

from benchmarks.known_answers import KINKED, NORMAL, ROUGH, SMOOTH, Problem, dot, integral, model
from pyomo_sparsegrid import CVaR, Variance


def _weights(rng, size):
    n = int(rng.integers(2, 13))
    return size * rng.uniform(0.3, 1, n) / np.arange(1, n + 1) ** rng.uniform(0.5, 2)


def _least(cost):
    return optimize.minimize_scalar(cost, bracket=(0, 1), tol=1e-10).fun


def _mean(law, f):
    return law.expect(f, epsabs=1e-13, epsrel=1e-13, limit=200)


def discounted_waits(rng):
    a, shape = _weights(rng, 0.4), rng.uniform(0.7, 4)
    mean = 4 * np.prod((1 + a) ** -shape)
    law = stats.gamma(shape)
    return integral("discounted waits", law, len(a), lambda r: 4 * pyo.exp(-dot(a, r)), mean, ROUGH)


def yields(rng):
    powers, (a, b) = _weights(rng, 1).tolist(), rng.uniform(3, 9, 2)
    mean = 4 * np.prod(special.beta(a + np.array(powers), b) / special.beta(a, b))

    def f(r):
        return 4 * math.prod(each**power for each, power in zip(r, powers, strict=True))

    return integral("Cobb-Douglas yields", stats.beta(a, b), len(powers), f, mean, ROUGH)


def logistic_growth(rng):
    a = _weights(rng, 0.25)
    mean = np.prod(1 / np.sinc(a))
    return integral("logistic growth", stats.logistic(), len(a), lambda r: pyo.exp(dot(a, r)), mean)


def laplace_waves(rng):
    a = _weights(rng, 0.5)
    mean = 2 * np.prod(1 / (1 + a**2))
    law = stats.laplace()
    return integral("Laplace waves", law, len(a), lambda r: 2 * pyo.cos(dot(a, r)), mean, ROUGH)


def take_up(rng):
    a, shift = _weights(rng, 1), rng.uniform(-1, 2)
    mean = 3 * _mean(stats.norm(shift, np.linalg.norm(a)), special.expit)

    def f(r):
        return 3 / (1 + pyo.exp(-shift - dot(a, r)))

    return integral("logit take-up", NORMAL, len(a), f, mean, ROUGH)


def stiff_spring(rng):
    """The state solves sinh(y) = x + a r."""
    a, target = _weights(rng, 0.5), rng.uniform(0.5, 2)

    def build():
        m = model(NORMAL, len(a), lambda x, r: 0)
        m.b.y = pyo.Var(initialize=0)
        m.b.law = pyo.Constraint(expr=pyo.sinh(m.b.y) == m.x + dot(a, m.b.r.values()))
        m.e.set_value(10 * (m.b.y - target) ** 2 + m.x**2)
        return m

    def cost(x):
        law = stats.norm(x, np.linalg.norm(a))
        return x**2 + 10 * _mean(law, lambda s: (math.asinh(s) - target) ** 2)

    return Problem(f"stiff spring, {len(a)}-d", build, _least(cost), ROUGH)


def limited_trim(rng):
    """Recourse cancels a disturbance, within a limit."""
    a, limit = _weights(rng, 2), rng.uniform(0.3, 1.5)

    def build():
        m = model(NORMAL, len(a), lambda x, r: 0)
        m.b.y = pyo.Var(bounds=(-limit, limit))
        m.e.set_value(5 * (m.x + dot(a, m.b.r.values()) - m.b.y) ** 2 + (m.x - 2) ** 2)
        return m

    def cost(x):
        spread = np.linalg.norm(a)
        z = np.array([x - limit, -x - limit]) / spread
        return (x - 2) ** 2 + 5 * spread**2 * ((1 + z**2) @ NORMAL.cdf(z) + z @ NORMAL.pdf(z))

    return Problem(f"limited trim, {len(a)}-d", build, _least(cost), KINKED)


def spare_parts(rng):
    n, shape, price = int(rng.integers(1, 7)), rng.uniform(0.5, 3), rng.uniform(2, 30)

    def build():
        m = model(stats.gamma(shape), n, lambda x, r: 0)
        m.b.short = pyo.Var(bounds=(0, None))
        m.b.cover = pyo.Constraint(expr=m.b.short >= sum(m.b.r.values()) - m.x)
        m.e.set_value(m.x + price * m.b.short)
        return m

    stock = stats.gamma(n * shape).isf(1 / price)
    answer = price * n * shape * stats.gamma(n * shape + 1).sf(stock)
    return Problem(f"spare parts, {n}-d", build, answer, KINKED)


def tail_of_a_book(rng):
    a, alpha = _weights(rng, 1), rng.uniform(0.8, 0.98)

    def build():
        m = model(NORMAL, len(a), lambda x, r: x**2 / 2)
        m.x.setlb(0)
        m.risk = CVaR(block=m.b, expr=m.x * (dot(a, m.b.r.values()) - 5), alpha=alpha)
        m.obj.expr += m.risk
        return m

    gain = 5 - np.linalg.norm(a) * NORMAL.pdf(NORMAL.ppf(alpha)) / (1 - alpha)
    return Problem(f"tail of a book, {len(a)}-d", build, -(gain**2) / 2, KINKED)


def variance_of_a_product(rng):
    n, sigma = int(rng.integers(2, 6)), rng.uniform(0.1, 0.3)

    def build():
        m = model(stats.lognorm(sigma), n, lambda x, r: -x * math.prod(r))
        m.risk = Variance(block=m.b, expr=m.x * math.prod(m.b.r.values()))
        m.obj.expr += m.risk
        return m

    answer = -1 / (4 * math.expm1(n * sigma**2))
    return Problem(f"variance of a product, {n}-d", build, answer, SMOOTH)


def meeting_time(rng):
    n = int(rng.integers(2, 9))
    median = stats.gamma(n).median()
    answer = n * (2 * stats.gamma(n + 1).sf(median) - 1)
    build = partial(model, stats.expon(), n, lambda x, r: abs(x - sum(r)))
    return Problem(f"meeting time, {n}-d", build, answer, KINKED)


FAMILIES = (
    *(discounted_waits, yields, logistic_growth, laplace_waves, take_up, stiff_spring),
    *(limited_trim, spare_parts, tail_of_a_book, variance_of_a_product, meeting_time),
)


def fresh_problems(draws=3):
    return [
        family(np.random.default_rng([i, draw]))
        for i, family in enumerate(FAMILIES)
        for draw in range(draws)
    ]
