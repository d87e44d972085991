"""Three weeks of a reservoir and a thermal plant, directly and by progressive hedging.

    mpiexec -n 2 python -m mpi4py examples/hydro_thermal.py

Each week first sees its inflow, and then meets a demand of 150 by water or by fuel, whose price
rises. The data are from SDDP.jl's first tutorial. The second half needs the `mpi` extra.
"""

import pyomo.environ as pyo

from pyomo_sparsegrid import Empirical, Expectation, to_mpisppy


def weeks(outer, volume, prices):
    """Put a week inside `outer`, and the rest inside that. Return their expected cost."""
    outer.week = b = pyo.Block()
    b.inflow = pyo.Param(mutable=True)
    b.volume = pyo.Var(bounds=(0, 200))
    b.water, b.fuel, b.spill = (pyo.Var(bounds=(0, None)) for _ in range(3))
    b.balance = pyo.Constraint(expr=b.volume == volume + b.inflow - b.water - b.spill)
    b.demand = pyo.Constraint(expr=b.water + b.fuel == 150)
    later = weeks(b, b.volume, prices[1:]) if prices[1:] else 0
    outer.cost = Expectation(
        block=b, distribution=Empirical([0, 50, 100]), expr=prices[0] * b.fuel + later
    )
    return outer.cost


m = pyo.ConcreteModel()
m.obj = pyo.Objective(expr=weeks(m, 200, [50, 100, 150]))
pyo.assert_optimal_termination(pyo.SolverFactory("sparsegrid").solve(m))

from mpisppy.opt.ph import PH  # noqa: E402

names, creator = to_mpisppy(m)
options = {
    "solver_name": "sparsegrid.ipopt",
    "PHIterLimit": 100,
    "defaultPHrho": 0.5,
    "convthresh": 1e-3,
    "iter0_solver_options": {},
    "iterk_solver_options": {},
    **dict.fromkeys(["verbose", "display_progress", "display_timing"], False),
}
hedging = PH(options, names, creator, all_nodenames=creator.all_nodenames)
_, cost, _ = hedging.ph_main()

if hedging.cylinder_rank == 0:
    print(f"cost: {pyo.value(m.obj):.2f} (known: 8333.33)")
    print("fuel in the first week, by inflow:", m.cost.scenario_values("fuel"))
    print(f"rank 0 of {hedging.n_proc} holds {len(hedging.local_scenarios)} of 27 paths")
    print(f"cost by progressive hedging: {cost:.2f} (known: 8333.33)")
