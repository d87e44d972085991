"""Is a claim of convergence true? Solve every problem with a known answer, at several seeds.

Exits with status 1 unless 95% of the claims are within their tolerance, and all within ten times.
Give parts of names to run only those problems, or --fresh for those that did not guide the design.
"""

import logging
import sys

import numpy as np
import pyomo.environ as pyo

from benchmarks.fresh_problems import fresh_problems
from benchmarks.known_answers import PROBLEMS
from benchmarks.timing import row, table, timed

SEEDS = range(3)
SECONDS = 60


def run(problem, tol, seed):
    """Return the error as a share of the tolerance, or None if convergence is not claimed."""
    m = problem.build()
    results, seconds = timed(
        lambda: pyo.SolverFactory("sparsegrid").solve(m, tol=tol, seed=seed, time_limit=SECONDS)
    )
    if not pyo.check_optimal_termination(results):
        return None, results, seconds
    error = abs(pyo.value(m.obj) - problem.answer) / max(1, abs(problem.answer))
    return error / tol, results, seconds


def rare_events(problems):
    """Return the largest ratio of the true error to the estimate, in default solves."""
    worst = 0
    if problems:
        table("Default solve", "Scenarios", "Time", "Error / estimate, by seed")
    for problem in problems:
        ratios = []
        for seed in SEEDS:
            m, solver = problem.build(), pyo.SolverFactory("sparsegrid")
            results, seconds = timed(
                lambda m=m, seed=seed, solver=solver: solver.solve(m, seed=seed)
            )
            ratios.append(abs(pyo.value(m.obj) - problem.answer) / results.error_estimate)
        worst = max(worst, *ratios)
        row(
            problem.name,
            results.history[-1].scenarios,
            f"{seconds:.1f} s",
            ", ".join(f"{r:.2f}" for r in ratios),
        )
    return worst


def main(names):
    logging.getLogger("pyomo_sparsegrid").setLevel(logging.ERROR)
    problems = fresh_problems() if "--fresh" in names else PROBLEMS
    names = [name for name in names if name != "--fresh"]
    chosen = [p for p in problems if not names or any(name in p.name for name in names)]
    shares = []
    table("Problem", "tol", "Method", "Scenarios", "Time", "Error / tol, by seed")
    for problem in chosen:
        for tol in problem.tolerances:
            own, results, seconds = zip(*(run(problem, tol, seed) for seed in SEEDS), strict=True)
            shares += own
            shown = [
                str(result.solver.termination_condition) if share is None else f"{share:.1e}"
                for share, result in zip(own, results, strict=True)
            ]
            last = [(r.method, r.scenarios) for r in results[0].history[-1:]] or [("", "")]
            row(problem.name, f"{tol:.0e}", *last[0], f"{seconds[0]:.1f} s", ", ".join(shown))
    claims = np.array([share for share in shares if share is not None])
    print(
        f"\n{len(chosen)} problems, {len(shares)} runs, {len(claims)} claims of convergence, "
        f"{(claims <= 1).sum()} within the tolerance, the worst at {claims.max():.2f} of it"
    )
    return rare_events([p for p in chosen if p.rare]) > 3 or not (
        (claims <= 1).mean() >= 0.95 and claims.max() <= 10
    )


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
