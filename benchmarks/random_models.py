"""Solve small random models on every route, beside an extensive form written by hand.

    python -m benchmarks.random_models 0 3000

The models are convex, so the optimum, the first stage, its duals and the scenarios' values can all
be compared. The NL-file solver is the ipopt on the PATH, or else pounce.
"""

import logging
import shutil
import sys
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo

from pyomo_sparsegrid import CVaR, Empirical, Expectation, Variance
from pyomo_sparsegrid.solvers.strategies import choice
from pyomo_sparsegrid.solvers.strategies.cuts import decomposition

TIGHT = {"tol": 1e-10, "bound_relax_factor": 0.0}


class RandomModel:
    def __init__(self, seed):
        self.seed, rng = seed, np.random.default_rng(seed)
        (
            self.linear,
            self.states,
            self.recourse,
            self.branch,
            self.nested,
            self.bounded,
            self.capped,
        ) = (rng.random(7) < [0.45, 0.6, 0.65, 0.4, 0.4, 0.35, 0.3]).tolist()
        self.sense = int(rng.choice([1, -1]))
        self.risk = rng.choice(["none", "none", "cvar", "cvar alone", "variance"])
        self.linear &= self.risk != "variance"
        self.alpha = float(rng.uniform(0.3, 0.8))
        self.nodes = rng.uniform(0.5, 2, (int(rng.choice([2, 3, 5, 24, 40])), 3))
        self.weights = rng.dirichlet(np.full(len(self.nodes), 4))
        self.c = rng.uniform(0.5, 1.5, 16).tolist()
        self.limit = None

    def first_stage(self):
        m, c = pyo.ConcreteModel(), self.c
        m.x = pyo.Var(range(2), bounds=(0, 4), initialize=1)
        m.price = pyo.Param(mutable=True, initialize=c[0])
        m.budget = pyo.Constraint(expr=m.x[0] + c[1] * m.x[1] <= 2 * c[2])
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        return m

    def scenario(self, m, b, r):
        """Return the loss, a use of a resource, and a quantity that no recourse changes."""
        c, x = self.c, m.x
        b.part = pyo.Block()
        part = b.part if self.nested else b
        supply = r[0] * x[0] + c[3] * x[1]
        if self.states:
            part.level = pyo.Var(initialize=1)
            part.law = pyo.Constraint(expr=(1 + r[1]) * part.level == supply + c[4])
            b.out = pyo.Var(initialize=1)
            bent = b.out if self.linear else b.out + 0.02 * pyo.tanh(b.out)
            b.outflow = pyo.Constraint(expr=bent == 2 * part.level)
            supply = b.out
        b.supply = pyo.Expression(expr=supply)
        loss = m.price * r[2] * x[1] - 0.3 * c[5] * b.supply
        if not self.linear:
            loss += c[6] * (b.supply - 2 * r[2]) ** 2 + 0.2 * pyo.exp(-r[1] * x[0])
        if self.branch:
            other = c[7] * x[0] if self.linear else (x[0] - r[0]) ** 2
            cut = 1.3 * (m.price if isinstance(r, pyo.Param) else pyo.value(m.price))
            condition = (r[1] >= 1.2, pyo.inequality(0.8, r[0], 1.6), r[1] <= cut)[self.seed % 3]
            choices = other, -c[8] * x[1]
            loss += (
                choices[not condition]
                if isinstance(condition, bool)
                else pyo.Expr_if(condition, *choices)
            )
        use = c[9] * x[0] + r[1] * x[1]
        if self.recourse:
            part.buy = pyo.Var(
                range(2),
                bounds=lambda _, i: (0, r[0] if i == 0 or self.capped else None),
                initialize=0.5,
            )
            b.cover = pyo.Constraint(
                expr=b.supply + part.buy[0] + c[10] * part.buy[1]
                >= (1 if self.capped else 2.5) * r[2]
            )
            loss += c[11] * part.buy[0] + 2 * c[12] * r[1] * part.buy[1]
            if not self.linear:
                loss += c[13] * part.buy[0] ** 2 + pyo.cosh(part.buy[1])
            use += part.buy[0]
        return loss, use, b.supply

    def close(self, m, mean, use, tail, spread):
        cost = 0.4 * self.c[14] * m.x[0] + (0 if self.linear else 0.1 * (m.x[0] ** 2 + m.x[1] ** 2))
        cost += {
            "none": mean,
            "cvar": (mean + tail) / 2,
            "cvar alone": tail,
            "variance": mean + spread,
        }[self.risk]
        m.obj = pyo.Objective(expr=self.sense * cost, sense=self.sense)
        if self.limit is not None:
            m.ration = pyo.Constraint(expr=use <= self.limit)

    def ours(self):
        m = self.first_stage()
        m.b = pyo.Block()
        m.b.r = pyo.Param(range(3), mutable=True, initialize=1)
        loss, use, supply = self.scenario(m, m.b, m.b.r)
        m.mean = Expectation(block=m.b, distribution=Empirical(self.nodes, self.weights), expr=loss)
        m.use = Expectation(block=m.b, expr=use)
        m.tail = CVaR(block=m.b, expr=loss, alpha=self.alpha) if "cvar" in self.risk else 0
        m.spread = Variance(block=m.b, expr=supply) if self.risk == "variance" else 0
        self.close(m, m.mean, m.use, m.tail, m.spread)
        return m

    def by_hand(self):
        """Return the solved model and each scenario's loss, or None if it is infeasible."""
        m, w, every = self.first_stage(), self.weights.tolist(), range(len(self.nodes))
        m.b = pyo.Block(every)
        parts = [self.scenario(m, m.b[k], self.nodes[k].tolist()) for k in every]
        mean, use, supply = (sum(w[k] * parts[k][i] for k in every) for i in range(3))
        tail = 0
        if "cvar" in self.risk:
            m.t, m.over = pyo.Var(initialize=0), pyo.Var(every, bounds=(0, None), initialize=1)
            m.above = pyo.Constraint(every, rule=lambda m, k: m.over[k] >= parts[k][0] - m.t)
            tail = m.t + sum(w[k] * m.over[k] for k in every) / (1 - self.alpha)
        self.close(m, mean, use, tail, sum(w[k] * (parts[k][2] - supply) ** 2 for k in every))
        if not self._solve(m):
            return None
        if self.bounded and self.limit is None and pyo.value(use) > 1e-3:
            self.limit = pyo.value(use) * (0.5 + self.c[15] / 2)
            return self.by_hand()
        found = {
            "objective": pyo.value(m.obj),
            "x": [each.value for each in m.x.values()],
            "duals": duals(m),
        }
        if self.risk == "cvar alone" and self.recourse:  # Settle what is outside the tail.
            m.x.fix()
            m.budget.deactivate()
            m.obj.expr = self.sense * mean
            if self.limit is not None or not self._solve(m):
                return found
        return found | {"losses": [pyo.value(each[0]) for each in parts]}

    def _solve(self, m):
        if self.linear:
            results = pyo.SolverFactory("highs").solve(m, load_solutions=False)
        else:
            results = nl_solver("ipopt").solve(m, options=TIGHT, load_solutions=False)
        if pyo.check_optimal_termination(results):
            m.solutions.load_from(results)
        return pyo.check_optimal_termination(results)


def duals(m):
    return [m.dual[each] for each in (m.budget, m.component("ration")) if each is not None]


def nl_solver(name):
    return pyo.SolverFactory(name, executable=shutil.which("ipopt") or shutil.which("pounce"))


def expanded(m, solver, **options):
    pyo.TransformationFactory("sparsegrid.expand").apply_to(m, **options)
    return solver.solve(m)


def decomposed(m):
    """These models are too small for cuts or the master, so lower those thresholds."""
    with ExitStack() as stack:
        for module, name in (
            (choice, "SMALL"),
            (choice, "_FEW_VARIABLES"),
            (decomposition, "SMALL"),
        ):
            stack.enter_context(patch.object(module, name, 0))
        return pyo.SolverFactory("sparsegrid").solve(m)


def embedded():
    return pyo.SolverFactory("sparsegrid.ipopt", backend="embedded")


ROUTES = {
    "direct": lambda m: pyo.SolverFactory("sparsegrid").solve(m),
    "decomposed": decomposed,
    "direct, NL file": lambda m: pyo.SolverFactory("sparsegrid").solve(
        m, solver=nl_solver("ipopt")
    ),
    "compact": lambda m: expanded(m, embedded()),
    "plain": lambda m: expanded(m, embedded(), compact=False),
    "compact, NL file": lambda m: expanded(m, nl_solver("sparsegrid.ipopt")),
    "plain, NL file": lambda m: expanded(m, nl_solver("sparsegrid.ipopt"), compact=False),
}
TOLERANCES = {"objective": 1e-6, "x": 2e-4, "duals": 1e-3, "losses": 1e-3}


def faults(seed):
    """Yield each way in which a route differs from the model by hand."""
    spec = RandomModel(seed)
    right = spec.by_hand()
    for name, solve in ROUTES.items():
        m = spec.ours()
        direct = name.startswith(("direct", "decomposed"))
        try:
            solved = pyo.check_optimal_termination(solve(m))
        except Exception as error:
            yield f"{name} raises {error!r:.200}"
            continue
        if solved != (right is not None):
            yield f"{name} ends {'optimal' if solved else 'unsolved'}"
        elif solved:
            found = {
                "objective": pyo.value(m.obj),
                "x": [each.value for each in m.x.values()],
                "duals": duals(m),
            }
            if direct or spec.risk != "cvar alone":  # An expansion warns that those are open.
                found["losses"] = m.mean.scenario_values()
            for key in found.keys() & right.keys():
                if not np.allclose(
                    found[key], right[key], rtol=TOLERANCES[key], atol=TOLERANCES[key]
                ):
                    error = abs(np.subtract(found[key], right[key])).max()
                    yield f"{name} has its {key} off by {error:.1e}"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    seeds, wrong = range(*map(int, sys.argv[1:3] or [200])), 0
    for seed in seeds:
        own = list(faults(seed))
        wrong += bool(own)
        for fault in own:
            print(f"seed {seed}: {fault}", flush=True)
    print(f"{len(seeds)} models on {len(ROUTES)} routes each: {wrong} differ")
    sys.exit(bool(wrong))
