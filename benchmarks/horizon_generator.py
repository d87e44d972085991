"""Seeded plans over three to five periods, beside their whole tree written by hand.

python -m benchmarks.horizon_generator 0 300
"""

import logging
import sys
from collections import Counter

import numpy as np
import pyomo.environ as pyo

import pyomo_sparsegrid as sg

NAMES = ("level", "buy", "short", "waste", "order")
RANDOM = ("demand", "price", "keep")


class Plan:
    """Goods are stored, ordered ahead or bought on the spot, to meet a demand."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.periods = range(1, 4 + seed % 3)
        self.goods = range(rng.integers(1, 3))
        self.lag = int(rng.integers(3))
        self.sense = rng.choice([1, -1]).item()
        self.unit, self.money = (
            10.0 ** rng.integers(-6, 7, 2) if seed % 2 else np.ones(2)
        ).tolist()
        self.traits = {
            name
            for name in ("price", "keep", "markov", "cvar", "cap", "investment", "must serve")
            if rng.random() < 0.4
        }
        self.weight = 0.5 * ("cvar" in self.traits)
        self.discount = rng.uniform(0.9, 1)
        self.ordering = rng.uniform(1, 3, (len(self.goods), len(self.periods) + 1))
        count = int(rng.integers(2, 4 if len(self.periods) < 5 else 3))
        self.outcomes = np.column_stack(
            [
                rng.uniform(0, 10, count) * self.unit,
                rng.uniform(1, 6, count) if "price" in self.traits else np.full(count, 4.0),
                rng.uniform(0.5, 1.1, count) if "keep" in self.traits else np.ones(count),
            ]
        )
        self.chances = rng.dirichlet(np.full(count, 3), count + 1)
        if "markov" not in self.traits:
            self.chances[:] = self.chances[0]
        # Each makes the coefficients a poor guide to the cost's size.
        self.traits |= {name for name in ("penalty", "dead stock") if rng.random() < 0.25}

    def period(self, t, v, size, demand, price, keep):
        """Return a period's constraints and cost. `v(name, good, period)` is a variable."""
        unit = self.unit
        rows = []
        cost = 0
        for g in self.goods:
            held = v("level", g, t - 1) if t > 1 else 3 * unit
            arrives = v("order", g, t - self.lag) if t > self.lag else 9 * unit
            supply = keep * held + arrives + v("buy", g, t) + v("short", g, t)
            rows.append(v("level", g, t) == supply - demand / (1 + g) - v("waste", g, t))
            rows.append(v("level", g, t) <= 12 * unit)
            rows += [v("short", g, t) <= 0] * ("must serve" in self.traits)
            rows += [v("level", g, t) >= unit] * (t == self.periods[-1])
            cost += self.ordering[g, t] * v("order", g, t) + price * v("buy", g, t)
            penalty = 1e5 if "penalty" in self.traits else 20
            cost += 0.3 * v("level", g, t) + penalty * v("short", g, t) + v("waste", g, t)
        rows.append(sum(v("buy", g, t) for g in self.goods) <= size)
        return rows, self.discount**t * self.money / unit * cost

    def first_stage(self, m):
        """Return the most that a period can buy, and what that costs."""
        if "investment" not in self.traits:
            return 4 * self.unit, 0
        m.size = pyo.Var(bounds=(0, None))
        return m.size, 2 * self.money / self.unit * m.size

    def cap(self, v):
        bought = sum(v("buy", g, t) for g in self.goods for t in self.periods)
        return [bought <= 7 * self.unit] * ("cap" in self.traits)

    def model(self):
        m = pyo.ConcreteModel()
        m.T = pyo.Set(initialize=self.periods)
        m.goods = pyo.Set(initialize=self.goods)
        for name, value in zip(RANDOM, self.outcomes[0].tolist(), strict=True):
            m.add_component(name, pyo.Param(m.T, mutable=True, initialize=value))
        for name in NAMES:
            m.add_component(name, pyo.Var(m.goods, m.T, bounds=(0, None)))

        dead = 1e5 * self.unit * ("dead stock" in self.traits)
        m.level.setlb(dead)

        def v(name, g, t):
            return m.level[g, t] - dead if name == "level" else m.component(name)[g, t]

        size, total = self.first_stage(m)
        m.rows = pyo.ConstraintList(rule=lambda m: iter(self.cap(v)))
        for t in m.T:
            rows, cost = self.period(t, v, size, m.demand[t], m.price[t], m.keep[t])
            total += cost
            for row in rows:
                m.rows.add(row)
        m.obj = pyo.Objective(expr=self.sense * total, sense=self.sense)
        columns = [0] + [i for i in (1, 2) if RANDOM[i] in self.traits]
        table = self.outcomes[:, columns]
        law = sg.Empirical(table, self.chances[0])
        if "markov" in self.traits:
            law = sg.Markov(
                [sg.Empirical([row]) for row in table], self.chances[1:], self.chances[0]
            )
        random = {tuple(RANDOM[i] for i in columns): law}
        return sg.multi_stage(m, random, m.T, before=[m.order], cvar_weight=self.weight, alpha=0.6)

    def whole_tree(self):
        """Return the optimum, or None if there is none. It is solved in units of one."""
        plain = Plan.__new__(Plan)
        vars(plain).update(vars(self), unit=1.0, money=1.0)
        plain.outcomes = self.outcomes / [self.unit, 1, 1]
        m = pyo.ConcreteModel()
        m.x = pyo.VarList(bounds=(0, None))
        m.rows = pyo.ConstraintList()
        size, cost = plain.first_stage(m)
        m.obj = pyo.Objective(expr=cost + plain._subtree(m, size, 1, -1, {}))
        results = pyo.SolverFactory("highs").solve(m, load_solutions=False)
        if not pyo.check_optimal_termination(results):
            return None
        m.solutions.load_from(results)
        return self.sense * self.money * pyo.value(m.obj)

    def _subtree(self, m, size, t, state, known):
        known = known | {("order", g, t): m.x.add() for g in self.goods}
        threshold = m.x.add()
        value = self.weight * threshold
        for k, chance in enumerate(self.chances[state + 1].tolist()):
            own = known | {(name, g, t): m.x.add() for name in NAMES[:-1] for g in self.goods}

            def v(*key, own=own):
                return own[key]

            rows, cost = self.period(t, v, size, *self.outcomes[k].tolist())
            if t == self.periods[-1]:
                rows += self.cap(v)
            else:
                cost += self._subtree(m, size, t + 1, k, own)
            excess = m.x.add()
            for row in [*rows, excess >= cost - threshold]:
                m.rows.add(row)
            value += chance * ((1 - self.weight) * cost + self.weight * excess / 0.4)
        return value


def fault(seed):
    """Say how SDDP's answer differs from the whole tree's, if it does."""
    plan = Plan(seed)
    right = plan.whole_tree()
    s = plan.model()
    ending = pyo.SolverFactory("sparsegrid").solve(s).solver.termination_condition
    if ending != ("infeasible" if right is None else "optimal"):
        return f"ends as {ending}, and the optimum is {right}"
    if right is not None and abs(pyo.value(s.objective) / right - 1) > 1e-6:
        return f"gives {pyo.value(s.objective)} for {right}"
    return None


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    seeds = range(*map(int, sys.argv[1:]))
    wrong = 0
    for seed in seeds:
        if found := fault(seed):
            wrong += 1
            print(seed, sorted(Plan(seed).traits), found, flush=True)
    print(
        f"{wrong} of {len(seeds)} differ.", dict(Counter(t for s in seeds for t in Plan(s).traits))
    )
    sys.exit(bool(wrong))
