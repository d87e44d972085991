"""Repeat the experiments of Chen, Mehrotra and Papp (2012): ours, the paper's, and exact values.

Exits with status 1 if a grid disagrees with the paper's figure, or with the exact one.
"""

import argparse
import sys
from collections import defaultdict

import numpy as np
import pyomo.environ as pyo
from scipy import integrate, special, stats

from benchmarks import paper_figures, problems
from benchmarks.solving import direct
from benchmarks.timing import row, table
from pyomo_sparsegrid import sample, sparse_grid

SAMPLERS = {"monte_carlo": "Monte Carlo", "sobol": "Sobol"}
GRIDS = {"gkp": "transformed GKP", "patterson": "Patterson-type"}
PAPERS_SOLVER_ERROR = 3e-8
# Table 6 prints -1.3800861876 for level 3. Tasmanian's grid gives this value at the optimum.
CORRECTED = {(6, "gkp", 3): -1.3818576650}


def optimum(m, **options):
    return pyo.value(direct(m, **options).obj)


def node_counts():
    print("\n## Table 1: nodes")
    table("Dimensions", "Degree", "Gauss tensor grid", "GKP sparse grid", "Paper")
    for n, counts in paper_figures.NODE_COUNTS.items():
        for level, count in enumerate(counts, start=2):
            ours = len(sparse_grid([stats.uniform()] * n, level, "gkp"))
            row(n, 2 * level - 1, f"{level**n:.7g}", ours, count)
            yield f"Table 1, {n} dimensions, level {level}", ours == count


def markowitz(quick):
    print(f"\n## Table 2: Markowitz, exactly {problems.MARKOWITZ}. The paper's are in brackets.")
    papers = paper_figures.MARKOWITZ
    table("Scenarios", *list(papers)[:-2], "Monte Carlo mean", "deviation")
    for i, size in enumerate(paper_figures.MARKOWITZ_SIZES[: 4 if quick else None]):
        ours = {}
        for rule in ("gkp", "genz_keister"):
            if i < len(papers[rule]):
                ours[rule] = optimum(problems.portfolio(), level=i + 1, rule=rule)
                yield f"Table 2, {rule}, {size}", abs(ours[rule] - papers[rule][i]) < 1e-6
        for method in ("sobol", "niederreiter", "halton", "reverse_halton"):
            ours[method] = optimum(problems.portfolio(), method=method, size=size, scramble=False)
        runs = [
            optimum(problems.portfolio(), method="monte_carlo", size=size, seed=seed)
            for seed in range(3 if quick else 30)
        ]
        ours |= {"mean": np.mean(runs), "deviation": np.std(runs, ddof=1)}
        row(size, *(f"{ours[k]:.6f} ({papers[k][i]:.6f})" if k in ours else "" for k in papers))


def utility(returns, cases, quick, errors):
    """`cases` maps a table's number to its utility and exact value. They share their samples."""
    rows = defaultdict(list)
    for number, (kind, exact) in cases.items():
        for rule, name in GRIDS.items():
            for level in (2,) if quick else (2, 3):
                m = problems.utility(returns, kind)
                ours = optimum(m, level=level, rule=rule)
                paper = paper_figures.GRIDS[number][rule][level - 2]
                rows[number].append((name, len(m.e.quadrature), ours, paper))
                right = CORRECTED.get((number, rule, level), paper)
                yield f"Table {number}, {rule}, {level}", abs(ours - right) < PAPERS_SOLVER_ERROR
        for tol in (1e-6,) if quick else (1e-4, 1e-6, 1e-8, 1e-9):
            m = problems.utility(returns, kind)
            ours = optimum(m, tol=tol)
            if len(m.e.quadrature) != rows[number][-1][1] or rows[number][-1][0] != "adaptive":
                rows[number].append(("adaptive", len(m.e.quadrature), ours, None))
            yield f"Table {number}, tol={tol}", abs(ours - exact) < tol
    for column, (method, name) in enumerate(SAMPLERS.items()):
        for size in list(paper_figures.SAMPLES[min(cases)])[: 1 if quick else None]:
            points = sample(returns, size, method)
            for number, (kind, _) in cases.items():
                ours = optimum(problems.utility(returns, kind), quadrature=points)
                rows[number].append((name, size, ours, paper_figures.SAMPLES[number][size][column]))
    for number, (kind, exact) in cases.items():
        print(f"\n## Table {number}: {len(returns)} Beta returns, {kind} utility, exactly {exact}")
        table("Method", "Scenarios", "Ours", "Our error", "Paper", "Paper's error")
        for name, size, ours, paper in rows[number]:
            theirs = ("", "") if paper is None else (f"{paper:.10f}", f"{abs(paper - exact):.0e}")
            row(name, f"{size:,}", f"{ours:.10f}", f"{abs(ours - exact):.0e}", *theirs)
            errors[number, name][size] = abs(ours - exact)


def normal_case(n):
    """Equally correlated returns. By symmetry x = 1/n, and the wealth is normal."""
    cov = 0.2**2 * (0.7 * np.eye(n) + 0.3)
    z, w = special.roots_hermitenorm(20)
    wealth = 0.5 + np.sqrt(cov.mean()) * z
    exact = {k: w @ [f(t) for t in wealth] / w.sum() for k, f in problems.UTILITIES.items()}
    return stats.multivariate_normal(np.full(n, 0.5), cov), exact


def log_normal_case(n):
    """Independent returns. With x = 1/n, each utility is an integral of a Laplace transform."""
    z, w = special.roots_hermitenorm(80)

    def log_laplace(s):
        return n * special.log1p(max(w @ np.expm1(-s * 0.5 * np.exp(0.3 * z) / n) / w.sum(), -1))

    def over_positives(f):
        return integrate.quad(f, 0, np.inf, epsabs=1e-13, epsrel=1e-13)[0]

    root = over_positives(lambda u: -np.expm1(log_laplace(u * u) - u * u) / u**2) / np.sqrt(np.pi)
    return [stats.lognorm(0.3, scale=0.5)] * n, {
        "exp": np.exp(log_laplace(1)),
        "log": over_positives(lambda s: np.exp(-s) * np.expm1(log_laplace(s)) / s),
        "sqrt": -root,
    }


def other_returns(quick):
    n = 5 if quick else 50
    print(f"\n## Errors with {n} normal and log-normal returns. The paper gives no figures.")
    table("Returns", "Utility", "Exact", "Scenarios", "Sparse grid", *SAMPLERS.values())
    for name, case in (("normal", normal_case), ("log-normal", log_normal_case)):
        returns, answers = case(n)
        for kind, exact in answers.items():
            for level in (3,) if quick else (2, 3):
                m = problems.utility(returns, kind, n)
                values, size = [optimum(m, level=level)], len(m.e.quadrature)
                values += [optimum(m, method=method, size=size) for method in SAMPLERS]
                errors = abs(np.array(values) - exact)
                row(name, kind, f"{exact:.10f}", f"{size:,}", *(f"{e:.0e}" for e in errors))
            # A log-normal's grid is centred on the median, which costs about 1e-6 at level 3.
            yield f"{name} returns, {kind} utility", errors[0] < 1e-5


def plot(errors, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.4), layout="constrained")
    ax = figure.subplots()
    for name, label, style, colour in (
        ("Monte Carlo", "Monte Carlo", "x:", "#777777"),
        ("Sobol", "scrambled Sobol", "^--", "#d55e00"),
        ("Patterson-type", "sparse grid, levels 2 and 3", "s-", "#009e73"),
        ("adaptive", "adaptive sparse grid (tol=)", "o-", "#0072b2"),
    ):
        ax.loglog(*zip(*sorted(errors[4, name].items()), strict=True), style, c=colour, label=label)
    ax.set(xlabel="scenarios", ylabel="error in the optimal value")
    ax.set_title("Exponential utility of 160 assets with Beta returns")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out the large cases")
    parser.add_argument("--plot", metavar="FILE", help="save Table 4's errors as a picture")
    given = parser.parse_args(arguments)
    errors = defaultdict(dict)
    checks = [
        *node_counts(),
        *markowitz(given.quick),
        *utility(
            problems.arcsine_returns(), {3: ("exp", problems.UTILITY_100)}, given.quick, errors
        ),
        *utility(
            problems.mixed_returns(),
            dict(enumerate(problems.UTILITY_160.items(), start=4)),
            given.quick,
            errors,
        ),
        *other_returns(given.quick),
    ]
    if given.plot:
        plot(errors, given.plot)
    failed = [name for name, passed in checks if not passed]
    print(f"\n{len(checks) - len(failed)} of {len(checks)} checks pass", *failed, sep="\nFAILED ")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
