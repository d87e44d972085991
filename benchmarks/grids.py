"""Grid generation beside Tasmanian and chaospy, and its growth with size."""

import importlib.util
import subprocess

import numpy as np
from scipy import stats

from benchmarks.problems import SHAPES
from benchmarks.timing import best_of, in_new_process, row, table, verdict
from pyomo_sparsegrid import sparse_grid

TARGETS = [(10, 7, 2), (20, 5, 2), (50, 4, 5), (200, 3, 20)]
CHAOSPY_SECONDS = 30


def ours(n, level):
    grid = sparse_grid([stats.uniform(-1, 2)] * n, level, "gkp")
    return grid.nodes, grid.weights


def tasmanian(n, level):
    import Tasmanian

    grid = Tasmanian.makeGlobalGrid(n, 0, level - 1, "level", "gauss-patterson")
    return grid.getPoints(), grid.getQuadratureWeights() / 2.0**n


def chaospy_size(n, level):
    import chaospy

    cube = chaospy.Iid(chaospy.Uniform(-1, 1), n)
    return len(chaospy.generate_quadrature(level - 1, cube, rule="patterson", sparse=True)[1])


def integrate(n):
    grid = sparse_grid([stats.uniform()] * n, 3)
    value = grid.integrate(lambda x: np.exp(x.mean(axis=1)))
    return len(grid), abs(value - (n * np.expm1(1 / n)) ** n)


def build(n):
    """Return the size, and the best of three times: at first the system must supply the pages."""
    return best_of(3, lambda _: len(sparse_grid([stats.uniform()] * n, 3)))


def sixteen_betas():
    return len(sparse_grid([stats.beta(a, b) for a in SHAPES for b in SHAPES], 3))


def main():
    table("Dimensions, level", "Nodes", "Ours", "chaospy", "Tasmanian", "Ratio", "Target")
    for n, level, target in TARGETS:
        (nodes, weights), seconds = best_of(3, lambda _, n=n, level=level: ours(n, level))
        try:
            run = in_new_process(
                "benchmarks.grids", "chaospy_size", n, level, limit=CHAOSPY_SECONDS
            )
            chaospy = f"{run[1]:.1f} s"
        except subprocess.TimeoutExpired:
            chaospy = f"over {CHAOSPY_SECONDS} s"
        peer = ["not installed", "", ""]
        if importlib.util.find_spec("Tasmanian"):
            (points, theirs), other = best_of(2, lambda _, n=n, level=level: tasmanian(n, level))
            first, second = (np.lexsort(np.round(each, 9).T) for each in (nodes, points))
            np.testing.assert_allclose(nodes[first], points[second], atol=1e-13)
            np.testing.assert_allclose(weights[first], theirs[second], atol=1e-11, rtol=1e-10)
            ratio = other / seconds
            peer = [f"{other:.2f} s", f"{ratio:.0f}x", f"{target}x, {verdict(ratio >= target)}"]
        row(f"{n}, {level}", f"{len(weights):,}", f"{seconds:.3f} s", chaospy, *peer)

    table("Work, level 3", "Nodes", "Time", "Memory added", "Peak", "Error")
    for function, n in [("build", 316), ("build", 1000), ("build", 3162), ("integrate", 1000)]:
        result, seconds, before, peak = in_new_process("benchmarks.grids", function, n)
        size, figure = result
        seconds, error = (figure, "") if function == "build" else (seconds, f"{figure:.0e}")
        memory = f"{peak - before:.0f} MB", f"{peak:.0f} MB"
        row(f"{function} {n} dimensions", f"{size:,}", f"{seconds:.2f} s", *memory, error)
    print(f"\nSixteen Betas, cold: {in_new_process('benchmarks.grids', 'sixteen_betas')[1]:.2f} s")


if __name__ == "__main__":
    main()
