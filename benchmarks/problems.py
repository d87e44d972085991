"""Published test problems and their answers, for the benchmarks and the tests.

No answer here comes from a sparse grid: each is a closed form, a one-dimensional integral or a
published figure.
"""

import os
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo import dae
from scipy import stats

from pyomo_sparsegrid import CVaR, Empirical, Expectation

# Rockafellar and Uryasev (2000), as used by Chen, Mehrotra and Papp (2012).
MEAN = np.array([0.0101110, 0.0043532, 0.0137058])
COV = np.array(
    [
        [0.00324625, 0.00022983, 0.00420395],
        [0.00022983, 0.00049937, 0.00019247],
        [0.00420395, 0.00019247, 0.00764097],
    ]
)
MARKOWITZ = 0.0037852888464
MARKOWITZ_X = [0.4520113, 0.1155732, 0.4324155]
CVAR = {0.90: 0.09697482, 0.95: 0.11590779, 0.99: 0.15297651}

SHAPES = (0.5, 1.0, 1.5, 5.0)
UTILITIES = {
    "exp": lambda t: pyo.exp(-t),
    "log": lambda t: -pyo.log(1 + t),
    "sqrt": lambda t: -pyo.sqrt(1 + t),
}
UTILITY_100 = 0.6069098592700
UTILITY_160 = {"exp": 0.4031484071134, "log": -0.6464512999077, "sqrt": -1.3816379400557}

REACTOR, REACTOR_TAU = 0.6955031891, 1.212479
SMOOTH_RECOURSE = 6.1725483
FARMER, FARMER_THREE = -111237.44, -108390.0

# Beasley's OR-Library files port1, portef1, port5 and portef5, each with ".txt" appended.
OR_LIBRARY = Path(
    os.environ.get("OR_LIBRARY", Path(__file__).parents[2] / "shared" / "data" / "or-library")
)


def portfolio(mean=MEAN, cov=COV, target=0.011, fully_invested=False):
    m = pyo.ConcreteModel()
    m.assets = pyo.RangeSet(0, len(mean) - 1)
    m.x = pyo.Var(m.assets, bounds=(0, None))
    m.budget = pyo.Constraint(expr=(1 if fully_invested else None, sum(m.x.values()), 1))
    m.target = pyo.Constraint(expr=sum(mean[a] * m.x[a] for a in m.assets) >= target)
    m.market = pyo.Block()
    m.market.r = pyo.Param(m.assets, mutable=True)
    m.risk = Expectation(
        block=m.market,
        distribution=stats.multivariate_normal(mean, cov, allow_singular=True),
        expr=sum((m.market.r[a] - mean[a]) * m.x[a] for a in m.assets) ** 2,
    )
    m.obj = pyo.Objective(expr=m.risk)
    return m


def cvar_portfolio(alpha):
    m = portfolio(fully_invested=True)
    loss = -sum(m.market.r[a] * m.x[a] for a in m.assets)
    m.tail = CVaR(block=m.market, expr=loss, alpha=alpha)
    m.obj.expr = m.tail
    return m


def or_library(number):
    """Return the means, the covariance, and the frontier as rows of (return, variance)."""
    values = np.array((OR_LIBRARY / f"port{number}.txt").read_text().split(), dtype=float)
    n = int(values[0])
    mean, deviation = values[1 : 2 * n + 1].reshape(n, 2).T
    i, j, rho = values[2 * n + 1 :].reshape(-1, 3).T
    correlation = np.zeros((n, n))
    correlation[i.astype(int) - 1, j.astype(int) - 1] = rho
    correlation[j.astype(int) - 1, i.astype(int) - 1] = rho
    frontier = np.loadtxt(OR_LIBRARY / f"portef{number}.txt")
    return mean, correlation * np.outer(deviation, deviation), frontier


def arcsine_returns(count=100):
    return [stats.beta(0.5, 0.5)] * count


def mixed_returns():
    return [each for a in SHAPES for b in SHAPES for each in [stats.beta(a, b)] * 10]


def utility(returns, kind="exp", count=None):
    m = pyo.ConcreteModel()
    m.assets = pyo.RangeSet(0, (count or len(returns)) - 1)
    m.x = pyo.Var(m.assets, bounds=(0, None), initialize=1 / len(m.assets))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 1)
    m.market = pyo.Block()
    m.market.r = pyo.Param(m.assets, mutable=True)
    wealth = sum(m.market.r[a] * m.x[a] for a in m.assets)
    m.e = Expectation(block=m.market, distribution=returns, expr=UTILITIES[kind](wealth))
    m.obj = pyo.Objective(expr=m.e)
    return m


def reactor():
    m = pyo.ConcreteModel()
    m.tau = pyo.Var(bounds=(0, 10), initialize=1)
    m.tank = b = pyo.Block()
    b.c0, b.k = pyo.Param(mutable=True), pyo.Param(mutable=True)
    b.c = pyo.Var(initialize=0.5)
    b.balance = pyo.Constraint(expr=b.c0 - b.c == b.k * m.tau * b.c)
    distribution = {"c0": stats.uniform(0.8, 0.4), "k": stats.lognorm(0.3)}
    m.e = Expectation(block=b, distribution=distribution, expr=b.c)
    m.obj = pyo.Objective(expr=0.2 * m.tau + m.e)
    return m


def batch_reactor(elements=8):
    """A -> B -> C, by collocation: 12 states per element. Choose the time that yields most B."""
    m = pyo.ConcreteModel()
    m.time = pyo.Var(bounds=(0.1, 10), initialize=1)
    m.batch = b = pyo.Block()
    b.k = pyo.Param([1, 2], mutable=True, initialize={1: 1.0, 2: 0.5})
    b.a0 = pyo.Param(mutable=True, initialize=1.0)
    b.t = dae.ContinuousSet(bounds=(0, 1))
    b.a, b.b = pyo.Var(b.t, initialize=0.5), pyo.Var(b.t, initialize=0.5)
    b.da, b.db = dae.DerivativeVar(b.a), dae.DerivativeVar(b.b)
    b.first = pyo.Constraint(b.t, rule=lambda b, t: b.da[t] == -m.time * b.k[1] * b.a[t])
    b.second = pyo.Constraint(
        b.t, rule=lambda b, t: b.db[t] == m.time * (b.k[1] * b.a[t] - b.k[2] * b.b[t])
    )
    b.start = pyo.Constraint(expr=b.a[0] == b.a0)
    b.b[0].fix(0)
    rates = [stats.lognorm(0.2, scale=1.0), stats.lognorm(0.2, scale=0.5)]
    m.e = Expectation(
        block=b, distribution={"k": rates, "a0": stats.uniform(0.9, 0.2)}, expr=b.b[1]
    )
    m.obj = pyo.Objective(expr=m.e, sense=pyo.maximize)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=3)
    return m


def recourse_moments(n):
    """Return n means and deviations whose sum has the mean 9 of the six-dimensional problem."""
    return np.linspace(1, 2, n) * 6 / n, np.linspace(0.2, 0.4, n) * np.sqrt(6 / n)


def smooth_recourse(n=6, bounds=(-5, 5)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=8)
    m.plant = b = pyo.Block()
    b.d = pyo.Param(range(n), mutable=True)
    b.y = pyo.Var([1, 2], bounds=(-5, 5))
    b.y[1].bounds = bounds
    b.balance = pyo.Constraint(expr=b.y[1] + b.y[2] == sum(b.d[i] for i in range(n)) - m.x)
    distribution = [stats.norm(*pair) for pair in zip(*recourse_moments(n), strict=True)]
    m.e = Expectation(block=b, distribution=distribution, expr=pyo.exp(b.y[1]) + pyo.exp(b.y[2]))
    m.obj = pyo.Objective(expr=0.05 * m.x**2 + m.e)
    return m


def smooth_recourse_answer(n):
    """With y1 = y2 the cost is 0.05 x^2 + c exp(-x / 2), whose minimum is a Lambert W."""
    from scipy.special import lambertw

    mean, deviation = recourse_moments(n)
    c = 2 * np.exp(mean.sum() / 2 + (deviation**2).sum() / 8)
    x = 2 * lambertw(2.5 * c).real
    return 0.05 * x**2 + c * np.exp(-x / 2)


# Birge and Louveaux, Introduction to Stochastic Programming, section 1.1.
CROPS = ("wheat", "corn", "beets")
YIELDS = np.array([2.5, 3.0, 20.0])


def add_harvest(b, acres, yields):
    """Add the farmer's second stage to block `b`, and return its cost."""
    b.buy = pyo.Var(CROPS[:2], bounds=(0, None))
    b.sell = pyo.Var(CROPS, bounds=(0, None))
    b.surplus = pyo.Var(bounds=(0, None))
    b.sell["beets"].setub(6000)
    need = {"wheat": 200, "corn": 240}
    b.feed = pyo.Constraint(
        CROPS[:2], rule=lambda b, c: yields[c] * acres[c] + b.buy[c] - b.sell[c] >= need[c]
    )
    b.beets = pyo.Constraint(expr=b.sell["beets"] + b.surplus <= yields["beets"] * acres["beets"])
    bought = 238 * b.buy["wheat"] + 210 * b.buy["corn"]
    sold = 170 * b.sell["wheat"] + 150 * b.sell["corn"] + 36 * b.sell["beets"] + 10 * b.surplus
    return bought - sold


def add_planting(m):
    m.acres = pyo.Var(CROPS, bounds=(0, None))
    m.land = pyo.Constraint(expr=sum(m.acres.values()) <= 500)
    return 150 * m.acres["wheat"] + 230 * m.acres["corn"] + 260 * m.acres["beets"]


def farmer(three_scenarios=False):
    m = pyo.ConcreteModel()
    planting = add_planting(m)
    m.year = pyo.Block()
    m.year.yields = pyo.Param(CROPS, mutable=True)
    cost = add_harvest(m.year, m.acres, m.year.yields)
    distribution = [stats.uniform(0.8 * mean, 0.4 * mean) for mean in YIELDS]
    if three_scenarios:
        distribution = Empirical(np.outer([0.8, 1.0, 1.2], YIELDS))
    m.e = Expectation(block=m.year, distribution=distribution, expr=cost)
    m.obj = pyo.Objective(expr=planting + m.e)
    return m
