"""Points on a published efficient frontier, with correlated normal returns r of mean m.

    minimise    Var[r'x]
    subject to  sum(x) = 1,  m'x >= target,  x >= 0

The target is a mutable Param, so one expanded model serves the whole frontier.

The data are J. E. Beasley's OR-Library files for Chang, Meade, Beasley and Sharaiha (2000).
For the Hang Seng's 31 assets, download port1 and portef1, and run

    python examples/frontier.py port1.txt portef1.txt
"""

import argparse
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from pyomo_sparsegrid import Variance

parser = argparse.ArgumentParser(description="Check points on an OR-Library frontier.")
parser.add_argument("port", help="the assets' means, deviations and correlations")
parser.add_argument("portef", help="the published pairs of mean return and least variance")
files = parser.parse_args()


def numbers(path):
    return np.array(Path(path).read_text("utf-8-sig").split(), dtype=float)


try:
    values, frontier = numbers(files.port), numbers(files.portef).reshape(-1, 2)
    n = int(values[0])
    mean, deviation = values[1 : 2 * n + 1].reshape(n, 2).T
    pairs = values[2 * n + 1 :].reshape(n * (n + 1) // 2, 3)
except (OSError, ValueError, IndexError) as error:
    parser.error(f"{error}. Give whole port and portef files, saved as plain UTF-8 text.")

cov = np.zeros((n, n))
for first, second, correlation in pairs:
    i, j = int(first) - 1, int(second) - 1
    cov[i, j] = cov[j, i] = correlation * deviation[i] * deviation[j]

m = pyo.ConcreteModel()
m.x = pyo.Var(range(n), bounds=(0, None))
m.target = pyo.Param(mutable=True, initialize=0)
m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
m.earning = pyo.Constraint(expr=sum(mean[a] * m.x[a] for a in range(n)) >= m.target)

m.market = pyo.Block()
m.market.r = pyo.Param(range(n), mutable=True)
m.risk = Variance(
    block=m.market,
    distribution=stats.multivariate_normal(mean, cov),
    expr=sum(m.market.r[a] * m.x[a] for a in range(n)),
)
m.obj = pyo.Objective(expr=m.risk)

pyo.TransformationFactory("sparsegrid.expand").apply_to(m, level=2)
for target, variance in frontier[100::400]:
    m.target = target
    pyo.assert_optimal_termination(pyo.SolverFactory("sparsegrid.ipopt").solve(m))
    print(f"variance at return {target:.5f}: {pyo.value(m.obj):.10f} (known: {variance:.10f})")
