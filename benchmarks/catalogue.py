"""Try every continuous SciPy distribution at level 3, against its own mean and variance.

Each must match or get a clear error. Exits with status 1 if one does neither.
"""

import sys
import time
import warnings

import numpy as np
from scipy import integrate, stats
from scipy.stats._distr_params import distcont  # SciPy's only list of valid example shapes.

from pyomo_sparsegrid import SparseGridError, sparse_grid

TOLERANCE = 1e-6  # Several of SciPy's own moments come from numerical integration.
IN_LOG_SPACE = {"lognorm": 1e-3, "gibrat": 1e-3}  # Exact in the logarithm, not in the variable.


def mismatch(grid, mean, variance):
    x = grid.nodes[:, 0]
    own = grid.weights @ x
    spread = grid.weights @ (x - own) ** 2
    return np.max([abs(own - mean) / np.sqrt(variance), abs(spread / variance - 1)])


def from_quantiles(distribution):
    """A second opinion, for where SciPy's own moments are NaN or inaccurate."""
    mean = integrate.quad(distribution.ppf, 0, 1, epsabs=1e-12)[0]
    return mean, integrate.quad(lambda u: (distribution.ppf(u) - mean) ** 2, 0, 1, epsabs=1e-13)[0]


def main():
    matched, wrong, refused, slowest, worst = 0, [], [], (0.0, ""), (0.0, "")
    for name, shapes in distcont:
        distribution = getattr(stats, name)(*shapes, loc=3.0, scale=2.0)
        label = f"{name}({', '.join(f'{shape:.3g}' for shape in shapes)})"
        start = time.perf_counter()
        try:
            grid = sparse_grid(distribution, level=3)
        except SparseGridError as error:
            refused.append(label)
            print(f"refused {str(error).split('. ')[0]}", flush=True)
            continue
        finally:
            slowest = max(slowest, (time.perf_counter() - start, label))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            error = mismatch(grid, *distribution.stats("mv"))
            if not error <= IN_LOG_SPACE.get(name, TOLERANCE):
                error = mismatch(grid, *from_quantiles(distribution))
                print(f"{label} is checked against its quantile function", flush=True)
        if error <= IN_LOG_SPACE.get(name, TOLERANCE):
            matched += 1
            worst = worst if name in IN_LOG_SPACE else max(worst, (error, label))
        else:
            wrong.append(label)
            print(f"WRONG {label}: relative error {error:.1e}", flush=True)
    print(f"\n{matched} matched, {len(refused)} refused, {len(wrong)} wrong")
    print(f"largest error {worst[0]:.1e} ({worst[1]}), slowest {slowest[0]:.1f} s ({slowest[1]})")
    print("refused:", ", ".join(refused))
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main())
