"""The three-year farmer of farmer.py, by mpi-sppy's progressive hedging on several processes.

    mpiexec -n 2 python -m mpi4py examples/progressive_hedging.py

Each rank builds and solves only its own scenarios. It needs the `mpi` extra and an `mpiexec`.
"""

import pyomo.environ as pyo
from farmer import THREE_YEARS, farmer
from mpisppy.opt.ph import PH

from pyomo_sparsegrid import to_mpisppy

m = farmer(THREE_YEARS)
names, creator = to_mpisppy(m)
options = {
    "solver_name": "sparsegrid.ipopt",
    "PHIterLimit": 300,
    "defaultPHrho": 1.0,
    "convthresh": 1e-4,
    "verbose": False,
    "display_progress": False,
    "display_timing": False,
    "iter0_solver_options": {},
    "iterk_solver_options": {},
}
hedging = PH(options, names, creator)
_, cost, _ = hedging.ph_main()

if hedging.cylinder_rank == 0:
    print(f"rank 0 of {hedging.n_proc} holds {len(hedging.local_scenarios)} of 3 scenarios")
    print(f"cost by progressive hedging: {cost:.2f} (known: -108390)")
    pyo.assert_optimal_termination(pyo.SolverFactory("sparsegrid").solve(m))
    scenario = next(iter(hedging.local_scenarios.values()))
    for c in m.crops:
        print(f"acres of {c}: {scenario.acres[c].value:.3f} (known: {m.acres[c].value:.3f})")
