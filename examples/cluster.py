"""Share the farmer's scenarios among local processes, and then on a Dask cluster.

Only the address given to the Client changes on a real cluster. It needs the `dask` extra.
"""

import pyomo.environ as pyo
from dask.distributed import Client
from farmer import farmer
from scipy import stats

YIELDS = [stats.uniform(2, 1), stats.uniform(2.4, 1.2), stats.uniform(16, 8)]


def cost(**sharing):
    m = farmer(YIELDS)
    pyo.assert_optimal_termination(pyo.SolverFactory("sparsegrid").solve(m, size=8192, **sharing))
    return pyo.value(m.obj)


if __name__ == "__main__":  # Dask's local processes import this file.
    print(f"two processes: {cost(workers=2):.2f} (known: -111237.44)")
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        print(f"Dask: {cost(executor=client):.2f} (known: -111237.44)")
