"""Error against scenarios for each method, on smooth and on kinked problems.

A cell has the error of the optimal value, relative to its size, with the scenarios in brackets.
A sampler's error is the root mean square over five seeds.
"""

import logging
from functools import partial

import numpy as np
import pyomo.environ as pyo

from benchmarks import known_answers, problems
from benchmarks.solving import direct
from benchmarks.timing import row, table

SIZES = (64, 512, 4096)
SEEDS = range(5)


def grids(*levels, **options):
    return [{"level": level, **options} for level in levels]


def known(problem):
    return problem.build, problem.answer


CASES = {
    "Reactor: smooth, 2 parameters": (
        (problems.reactor, problems.REACTOR),
        {"sparse": grids(1, 2, 3)},
    ),
    "Utility: smooth, 100 parameters": (
        (partial(problems.utility, problems.arcsine_returns()), problems.UTILITY_100),
        {"sparse": grids(1, 2, 3)},
    ),
    "Smooth recourse, 6 parameters": (
        known(known_answers.smooth_recourse(6)),
        {"positive": grids(2, 3, 4), "sparse, kkt": grids(2, 3, 4, recourse="kkt")},
    ),
    "Farmer: linear recourse, 3 parameters": (
        (problems.farmer, problems.FARMER),
        {"positive": grids(2, 3, 5), "tensor": grids(4, 8, 16, method="tensor")},
    ),
    "Newsvendor: linear recourse, 10 parameters": (
        known(known_answers.newsvendor(10)),
        {"positive": grids(2, 3)},
    ),
    "Absolute values: kinked, 20 parameters": (
        known(known_answers.cusp(20)),
        {"sparse": grids(2, 3, 4)},
    ),
    "CVaR at 0.9: kinked, 3 parameters": (
        (partial(problems.cvar_portfolio, 0.9), problems.CVAR[0.9]),
        {"tensor": grids(4, 8, 16, method="tensor")},
    ),
}


def cell(build, answer, runs):
    errors = []
    for options in runs:
        m = direct(build(), **options)
        errors.append(pyo.value(m.obj) / answer - 1)
    statistic = m.e if hasattr(m, "e") else m.tail
    return f"{np.sqrt(np.mean(np.square(errors))):.0e} ({len(statistic.quadrature):,})"


def main():
    logging.getLogger("pyomo_sparsegrid").setLevel(logging.ERROR)
    table("Problem", "Method", "Small", "Medium", "Large")
    for name, (problem, methods) in CASES.items():
        cells = {
            method: [cell(*problem, [options]) for options in runs]
            for method, runs in methods.items()
        }
        for method in ("sobol", "monte_carlo"):
            cells[method] = [
                cell(*problem, [{"method": method, "size": size, "seed": s} for s in SEEDS])
                for size in SIZES
            ]
        for i, (method, own) in enumerate(cells.items()):
            row("" if i else name, method, *[*own, ""][:3])


if __name__ == "__main__":
    main()
