"""Try every continuous SciPy distribution at level 3, against its own mean and variance.

Each must match or get a clear error. Exits with status 1 if one does neither.
"""

import sys
import time
import warnings

import numpy as np
from scipy import stats
from scipy.stats._distr_params import distcont  # SciPy's only list of valid example shapes.

from pyomo_sparsegrid import SparseGridError, sparse_grid

TOLERANCE = 1e-6  # Several of SciPy's own moments come from numerical integration.
IN_LOG_SPACE = {"lognorm": 1e-3, "gibrat": 1e-3}  # Exact in the logarithm, not in the variable.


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
        x = grid.nodes[:, 0]
        mean = grid.weights @ x
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            exact_mean, variance = distribution.stats("mv")
        error = np.max(
            [
                abs(mean - exact_mean) / np.sqrt(variance),
                abs(grid.weights @ (x - mean) ** 2 / variance - 1),
            ]
        )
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
