"""Expansion and direct solves beside hand-written models, as ratios in one run.

Give the names of some parts to run only those: utility, farmer, dae, large, growth, adaptive,
sobol.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from scipy import special

from benchmarks import by_hand, problems
from benchmarks.timing import best_of, in_new_process, row, table, timed, verdict
from pyomo_sparsegrid import sample, sparse_grid

TIGHT = {"tol": 1e-10, "bound_relax_factor": 0.0}


def expand(m, **options):
    pyo.TransformationFactory("sparsegrid.expand").apply_to(m, **options)
    return m


def direct(m, **options):
    pyo.assert_optimal_termination(pyo.SolverFactory("sparsegrid").solve(m, **options))
    return m


def ipopt(m, **options):
    solver = pyo.SolverFactory("sparsegrid.ipopt", backend="embedded")
    pyo.assert_optimal_termination(solver.solve(m, options=options))
    return m


def write(m):
    with tempfile.TemporaryDirectory() as folder:
        m.write(str(Path(folder) / "model.nl"))


def compare(work, ours, theirs, target):
    ratio = theirs / ours
    row(
        work,
        f"{ours:.2f} s",
        f"{theirs:.2f} s",
        f"{ratio:.1f}x",
        f"{target}x, {verdict(ratio >= target)}",
    )


def comparisons():
    table("Work", "Ours", "Baseline", "Ratio", "Target")


def utility():
    def fresh():
        return problems.utility(problems.arcsine_returns())

    grid = sparse_grid(problems.arcsine_returns(), 3)
    model, build = best_of(2, lambda _: by_hand.utility(grid.nodes, grid.weights))
    baseline = build, best_of(2, lambda _: write(model))[1], timed(lambda: ipopt(model, **TIGHT))[1]
    model = None  # Its millions of objects would slow the garbage collector below.
    model, build = best_of(3, lambda m: expand(m, level=3), fresh)
    ours = build, best_of(3, lambda _: write(model))[1], timed(lambda: ipopt(model))[1]
    table("100 assets, 20,601 scenarios", "Build", "Write NL", "Solve (embedded Ipopt)")
    row("by hand", *(f"{each:.2f} s" for each in baseline))
    row("expanded", *(f"{each:.2f} s" for each in ours))
    comparisons()
    compare("100 assets: expand and write", sum(ours[:2]), sum(baseline[:2]), 5)
    solve = best_of(3, lambda m: direct(m, level=3), fresh)[1]
    compare("100 assets: direct solve, against build and write", solve, sum(baseline[:2]), 10)


def farmer():
    model, ours = best_of(3, lambda m: expand(m, method="tensor", level=16), problems.farmer)
    grid, model = model.e.quadrature, None
    theirs = best_of(2, lambda _: by_hand.farmer_extensive_form(grid.nodes, grid.weights) and 0)[1]
    comparisons()
    compare("Farmer, 4,096 scenarios: expand, against create_EF", ours, theirs, 2)


def dae():
    options = {"method": "tensor", "level": 10}
    first, ours = best_of(2, lambda m: direct(m, **options), problems.batch_reactor)
    second, theirs = best_of(1, lambda m: ipopt(expand(m, **options)), problems.batch_reactor)
    assert abs(pyo.value(first.obj) - pyo.value(second.obj)) < 1e-9
    comparisons()
    compare(
        "DAE, 99 states, 1,000 scenarios: direct, against expanding and solving", ours, theirs, 3
    )


def mixed(kind):
    m = direct(problems.utility(problems.mixed_returns(), kind), level=3)
    return len(m.e.quadrature), abs(pyo.value(m.obj) - problems.UTILITY_160[kind])


def nikkei():
    mean, cov, frontier = problems.or_library(5)
    m = direct(problems.portfolio(mean, cov, frontier[1000, 0], fully_invested=True), level=2)
    return len(m.risk.quadrature), abs(pyo.value(m.obj) - frontier[1000, 1])


def assets(n, route="direct"):
    """By symmetry x = 1/n, and an arcsine variable's Laplace transform is a Bessel function."""
    m = problems.utility(problems.arcsine_returns(n))
    if route == "expand":
        return len(expand(m, level=3).e.quadrature), None
    direct(m, level=3)
    return len(m.e.quadrature), abs(pyo.value(m.obj) - np.exp(-0.5) * special.i0(0.5 / n) ** n)


def cold(title, cases):
    table(title, "Scenarios", "Error", "Time", "Memory added", "Peak")
    for name, *call in cases:
        (size, error), seconds, before, peak = in_new_process("benchmarks.solving", *call)
        shown = "" if error is None else f"{error:.0e}"
        row(
            name,
            f"{size:,}",
            shown,
            f"{seconds:.1f} s",
            f"{peak - before:.0f} MB",
            f"{peak:.0f} MB",
        )


def large():
    cases = [(f"160 assets, {kind}, level 3", "mixed", kind) for kind in problems.UTILITIES]
    cases += [("Nikkei, 225 assets, level 2", "nikkei")] * problems.OR_LIBRARY.is_dir()
    cold("Direct, in a new process", cases)


def growth():
    cases = [(f"direct, {n} assets", "assets", n) for n in (100, 316, 1000)]
    cold("Level 3", cases + [(f"expand, {n} assets", "assets", n, "expand") for n in (100, 316)])


def adaptive():
    table("160 assets, tol=1e-9", "Scenarios", "Error", "Time", "Level 3", "Faster")
    for kind, exact in problems.UTILITY_160.items():

        def fresh(kind=kind):
            return problems.utility(problems.mixed_returns(), kind)

        ours = fixed = np.inf
        for _ in range(20):  # In turns, since a machine's speed drifts.
            m, seconds = best_of(1, lambda m: direct(m, tol=1e-9), fresh)
            ours = min(ours, seconds)
            fixed = min(fixed, best_of(1, lambda m: direct(m, level=3), fresh)[1])
        error = f"{abs(pyo.value(m.obj) - exact):.0e}"
        row(
            kind,
            len(m.e.quadrature),
            error,
            f"{ours:.3f} s",
            f"{fixed:.3f} s",
            verdict(ours < fixed),
        )


def to_six_digits():
    m = direct(problems.utility(problems.mixed_returns()), tol=5e-7)
    return len(m.e.quadrature), abs(pyo.value(m.obj) - problems.UTILITY_160["exp"])


def sobol():
    """Six digits are an error below 5e-7. Each baseline run is granted its size for free."""
    (size, error), cold_seconds, _, _ = in_new_process("benchmarks.solving", "to_six_digits")
    warm = best_of(3, lambda _: to_six_digits())[1]
    table("To six digits, 160 assets", "Scenarios", "Error, by seed", "Build", "Solve", "All")
    row("tol=5e-7", size, f"{error:.0e}", "", "", f"{warm:.2f} s ({cold_seconds:.2f} s cold)")
    for size in (2**12, 2**14, 2**15, 2**16):
        runs = [
            in_new_process("benchmarks.solving", "by_hand_with_sobol", size, seed)[0]
            for seed in range(3)
        ]
        errors, build, solve = np.array(runs).T
        seconds = build.min(), solve.min(), (build + solve).min()
        shown = ", ".join(f"{each:.0e}" for each in errors)
        row("Sobol, by hand", f"{size:,}", shown, *(f"{each:.1f} s" for each in seconds))
        if np.median(errors) < 5e-7:
            comparisons()
            compare("To six digits, with the rules computed", warm, seconds[-1], 100)
            compare("To six digits, cold", cold_seconds, seconds[-1], 100)
            return


def by_hand_with_sobol(size, seed):
    points = sample(problems.mixed_returns(), size, seed=seed)
    m, build = timed(lambda: by_hand.utility(points.nodes, points.weights))
    solve = timed(lambda: ipopt(m, **TIGHT))[1]
    return abs(pyo.value(m.obj) - problems.UTILITY_160["exp"]), build, solve


if __name__ == "__main__":
    for part in (utility, farmer, dae, large, growth, adaptive, sobol):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
