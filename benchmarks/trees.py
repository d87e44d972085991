"""Models with several stages, each with a known answer. Run it for their figures.

Give the names of some parts to run only those: answers, sampled, build.
"""

import sys

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from benchmarks.smps import FOLDER, Smps
from benchmarks.timing import in_new_process, row, table, timed, verdict
from pyomo_sparsegrid import Empirical, Expectation

FINANCE, HYDRO, CONTROL, PLTEXP3 = -1.5140846, 25000 / 3, 1.315, -13.969368


def finance(statistic=Expectation):
    """Birge and Louveaux, section 1.2: invest 55 over three periods, to reach 80."""

    def period(outer, left):
        outer.next = b = pyo.Block()
        b.gain = pyo.Param(range(2), mutable=True, initialize=1)
        wealth = sum(b.gain[i] * outer.hold[i] for i in range(2))
        b.hold = pyo.Var(range(2), bounds=(0, None))  # At the end: the surplus and the shortfall.
        if left:
            b.funds = pyo.Constraint(expr=b.hold[0] + b.hold[1] == wealth)
            worth = period(b, left - 1)
        else:
            b.funds = pyo.Constraint(expr=b.hold[0] - b.hold[1] == wealth - 80)
            worth = b.hold[0] - 4 * b.hold[1]
        outer.e = statistic(
            block=b, distribution=Empirical([[1.25, 1.14], [1.06, 1.12]]), expr=worth
        )
        return outer.e

    m = pyo.ConcreteModel()
    m.hold = pyo.Var(range(2), bounds=(0, None))
    m.funds = pyo.Constraint(expr=m.hold[0] + m.hold[1] == 55)
    m.obj = pyo.Objective(expr=period(m, 2), sense=pyo.maximize)
    return m


def add_week(b, before, inflow):
    b.volume, b.water = pyo.Var(bounds=(0, 200)), pyo.Var(bounds=(0, None))
    b.fuel, b.spill = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    b.balance = pyo.Constraint(expr=b.volume == before + inflow - b.water - b.spill)
    b.demand = pyo.Constraint(expr=b.water + b.fuel == 150)


def hydro(inflows=None, prices=(50, 100, 150), statistic=Expectation):
    """A reservoir and a thermal plant meet a demand, as in SDDP.jl's first tutorial."""
    inflows = inflows or [Empirical([0, 50, 100])] * len(prices)

    def week(outer, before, t):
        outer.week = b = pyo.Block()
        b.inflow = pyo.Param(mutable=True, initialize=0)
        add_week(b, before, b.inflow)
        later = week(b, b.volume, t + 1) if t + 1 < len(prices) else 0
        outer.e = statistic(block=b, distribution=inflows[t], expr=prices[t] * b.fuel + later)
        return outer.e

    m = pyo.ConcreteModel()
    m.obj = pyo.Objective(expr=week(m, 200, 0))
    return m


def control(deviations=(0.3, 0.5, 0.4)):
    """Steer s' = s + u + w from 2, at the cost of each u^2 and the last s^2."""

    def step(outer, state, t):
        if t == len(deviations):
            return state**2
        outer.u, outer.next = pyo.Var(initialize=0), pyo.Block()
        b = outer.next
        b.w, b.s = pyo.Param(mutable=True, initialize=0), pyo.Var(initialize=0)
        b.law = pyo.Constraint(expr=b.s == state + outer.u + b.w)
        later = step(b, b.s, t + 1)
        outer.e = Expectation(block=b, distribution={"w": stats.norm(0, deviations[t])}, expr=later)
        return outer.u**2 + outer.e

    m = pyo.ConcreteModel()
    m.obj = pyo.Objective(expr=step(m, 2, 0))
    return m


def solved(m, expand=False, **options):
    if expand:
        pyo.TransformationFactory("sparsegrid.expand").apply_to(m, **options)
        results = pyo.SolverFactory("sparsegrid.ipopt" if expand == "ipopt" else "highs").solve(m)
    else:
        results = pyo.SolverFactory("sparsegrid").solve(m, **options)
    pyo.assert_optimal_termination(results)
    return pyo.value(m.obj), results


def answers():
    cases = [
        ("Financial planning", finance, FINANCE, "highs"),
        ("Hydro-thermal", hydro, HYDRO, "highs"),
    ]
    cases += [("Linear-quadratic control", control, CONTROL, "ipopt")]
    cases += [("pltexp3", lambda: Smps("pltexp3").model(), PLTEXP3, "highs")] * (FOLDER is not None)
    table("Problem", "Known", "Direct", "Time", "Expanded", "Time")
    for name, make, known, solver in cases:
        runs = [
            timed(lambda m=m, e=e: solved(m, e)[0]) for m, e in ((make(), False), (make(), solver))
        ]
        row(
            name,
            f"{known:.8g}",
            *(cell for value, seconds in runs for cell in (f"{value:.9g}", f"{seconds:.2f} s")),
        )


def sampled():
    table("Control", "Leaves", "Error")
    value, results = solved(control())
    leaves = results.history[-1].scenarios
    row("default", leaves, f"{abs(value - CONTROL):.0e}")
    size = int(np.ceil((100 * leaves) ** (1 / 3)))
    for method in ("monte_carlo", "sobol"):
        errors = [
            abs(solved(control(), method=method, size=size, seed=seed)[0] - CONTROL)
            for seed in range(9)
        ]
        row(f"{method}, median of nine seeds", size**3, f"{np.median(errors):.0e}")


def inflow_values(branches):
    return [np.linspace(0, 100, each) for each in branches]


def expansion(branches):
    m = hydro([Empirical(each) for each in inflow_values(branches)], (50, 100, 150, 120))
    pyo.TransformationFactory("sparsegrid.expand").apply_to(m)


def by_mpisppy(branches):
    from mpisppy.scenario_tree import ScenarioNode
    from mpisppy.utils import sputils

    values, count = inflow_values(branches), int(np.prod(branches))

    def scenario(name):
        path, m = np.unravel_index(int(name[4:]), branches), pyo.ConcreteModel()
        m.week, m.start = pyo.Block(range(len(path))), pyo.Var(bounds=(200, 200))
        nodes, before = [ScenarioNode("ROOT", 1.0, 1, 0, [m.start], m)], m.start
        for t, b in m.week.items():
            add_week(b, before, float(values[t][path[t]]))
            before, own = b.volume, [b.volume, b.water, b.fuel, b.spill]
            if t + 1 < len(path):
                parent = nodes[-1].name
                nodes.append(
                    ScenarioNode(
                        f"{parent}_{path[t]}", 1 / branches[t], t + 2, 0, own, m, parent_name=parent
                    )
                )
        m.obj = pyo.Objective(
            expr=sum(p * m.week[t].fuel for t, p in enumerate((50, 100, 150, 120)))
        )
        m._mpisppy_node_list, m._mpisppy_probability = nodes, 1 / count
        return m

    sputils.create_EF([f"scen{k}" for k in range(count)], scenario)


def build():
    def cold(function, branches):
        runs = [in_new_process("benchmarks.trees", function, branches) for _ in range(2)]
        return min(run[1] for run in runs), runs[0][3] - runs[0][2]

    small, large = cold("expansion", (10, 10, 10, 10)), cold("expansion", (10, 10, 10, 100))
    theirs = cold("by_mpisppy", (10, 10, 10, 10))
    table("Four random stages", "Leaves", "Time", "Memory added", "Ratio", "Target")
    row("expand", "10,000", f"{small[0]:.1f} s", f"{small[1]:.0f} MB", "", "")
    ratio = theirs[0] / small[0]
    row(
        "create_EF",
        "10,000",
        f"{theirs[0]:.1f} s",
        f"{theirs[1]:.0f} MB",
        f"{ratio:.1f}",
        f"5, {verdict(ratio >= 5)}",
    )
    growth = np.divide(large, small)
    row(
        "expand",
        "100,000",
        f"{large[0]:.1f} s",
        f"{large[1]:.0f} MB",
        "{:.1f} and {:.1f}".format(*growth),
        f"12, {verdict(growth.max() <= 12)}",
    )


if __name__ == "__main__":
    for part in (answers, sampled, build):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
