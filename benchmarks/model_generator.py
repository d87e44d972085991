"""Small random models, each written for this package and as an extensive form by hand.

They are convex but for their integers, so every route must find the same optimum. The seed takes
each family, statistic and kind of integer in turn. A `Guise` changes how a model is written, and
nothing of what it means.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from pyomo_sparsegrid import CVaR, Empirical, Expectation, Probability, Variance

# Whether the model is linear, and has states, recourse and a third stage.
FAMILIES = {
    "no variables": (False, False, False, False),
    "states": (False, True, False, False),
    "smooth recourse": (False, None, True, False),
    "linear recourse": (True, None, True, False),
    "linear tree": (True, None, True, True),
    "smooth tree": (False, None, True, True),
}
STATISTICS = "mean", "cvar", "cvar alone", "variance", "bounded mean", "probability"
INTEGERS = "none", "big M", "first stage", "recourse", "switch"


def is_supported(family, statistic, integers):
    linear, _, _, tree = FAMILIES[family]
    if integers == "switch":
        return family == "smooth recourse" and statistic in ("mean", "cvar", "bounded mean")
    if statistic == "probability":
        return not tree and integers == "none"
    if statistic == "variance":
        return not linear and integers == "none"
    return linear or integers == "none"


KINDS = [each for each in itertools.product(FAMILIES, STATISTICS, INTEGERS) if is_supported(*each)]
# Each family comes up equally often, and runs through its own kinds.
BY_FAMILY = [[each for each in KINDS if each[0] == family] for family in FAMILIES]


@dataclass(frozen=True)
class Guise:
    """Units reach `decades` powers of ten either way. `seed` draws them, and all else below."""

    seed: int = 0
    decades: float = 0
    shuffled: bool = False
    restarted: bool = False
    sense: int = 1
    constant: float = 0
    far_bounds: bool = False

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng([seed, 1])
        shuffled, restarted, flipped, shifted, far = (rng.random(5) < 0.5).tolist()
        constant = shifted * 10 ** rng.uniform(0, 6)
        return cls(seed, 9, shuffled, restarted, -1 if flipped else 1, constant, far)

    def rng(self, name):
        return np.random.default_rng([self.seed, *name.encode()])

    def unit(self, name):
        return float(10 ** self.rng(name).uniform(-self.decades, self.decades))

    def ordered(self, items, name):
        items = list(items)
        order = self.rng(name).permutation(len(items)) if self.shuffled else range(len(items))
        return [items[i] for i in order]

    def total(self, terms, name):
        return sum(self.ordered(terms, name))

    def variables(self, block, name, count, lower=None, upper=None, domain=pyo.Reals):
        """Add an indexed Var, and return its members in the model's true units."""
        # One time in four, even the members of one variable differ in their units.
        mixed = self.rng(name + " mixed").random() < 0.25
        units = [
            self.unit(f"{name}{i * mixed}") if domain is pyo.Reals else 1 for i in range(count)
        ]
        block.add_component(
            name, variable := pyo.Var(self.ordered(range(count), name), domain=domain)
        )
        for i, unit in enumerate(units):
            own = upper[i] if isinstance(upper, list) else upper
            variable[i].lower = None if lower is None else lower / unit
            variable[i].upper = (
                own / unit
                if own is not None
                else 1e15 * max(1, 1 / unit)
                if self.far_bounds and domain is pyo.Reals
                else None
            )
            start = (
                self.rng(f"{name}{i} start").choice([0, 0.1, 3, np.nan]) if self.restarted else 1
            )
            if domain is pyo.Reals and not np.isnan(start):
                variable[i].set_value(float(start) / unit, skip_validation=True)
        return [variable[i] if unit == 1 else unit * variable[i] for i, unit in enumerate(units)]

    def constraints(self, block, rows):
        """`rows` maps a name to the two sides of an equality or, with True, of an inequality."""
        for name in self.ordered(rows, "".join(rows)):
            (small, large, *loose), unit = rows[name], self.unit(name)
            relation = unit * small <= unit * large if loose else unit * small == unit * large
            block.add_component(name, pyo.Constraint(expr=relation))


PLAIN = Guise()


class RandomModel:
    def __init__(self, seed):
        self.seed, rng = seed, np.random.default_rng(seed)
        turn, place = divmod(seed, len(FAMILIES))
        self.family, self.statistic, self.integers = BY_FAMILY[place][turn % len(BY_FAMILY[place])]
        self.linear, states, self.recourse, self.tree = FAMILIES[self.family]
        self.states = bool(rng.random() < 0.5) if states is None else states
        self.branch, self.nested, self.capped = (rng.random(3) < [0.4, 0.4, 0.25]).tolist()
        self.alpha, self.level = rng.uniform([0.3, 0.6], [0.8, 0.95]).tolist()
        few = self.tree or self.integers == "recourse" or rng.random() < 0.2
        self.nodes = rng.uniform(0.5, 2, (int(rng.choice([2, 3, 5] if few else [24, 40])), 3))
        self.weights = rng.dirichlet(np.full(len(self.nodes), 4))
        self.later = rng.uniform(0.2, 2, 3).tolist(), rng.dirichlet(np.full(3, 4)).tolist()
        self.c = rng.uniform(0.5, 1.5, 20).tolist()
        self.limit = None
        if self._days is None and self.c[15] > 1:  # From one in a thousand to one in a billion.
            self.level = 1 - 10 ** (9 - 12 * self.c[15])

    def _first_stage(self, guise):
        m, c = pyo.ConcreteModel(), self.c
        whole = pyo.Integers if self.integers == "first stage" else pyo.Reals
        x = guise.variables(m, "x", 2, 0, None if self.integers == "big M" else 4, whole)
        m.price = pyo.Param(mutable=True, initialize=c[0])
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        rows, costs = {"budget": (x[0] + c[1] * x[1], 2 * c[2], True)}, [0.4 * c[14] * x[0]]
        if self.integers == "big M":
            m.open = pyo.Var(domain=pyo.Binary)
            rows["link"] = (
                x[0] + x[1],
                10.0 ** (1 + self.seed % 15 * (guise != PLAIN)) * m.open,
                True,
            )
            costs.append(c[16] ** 3 * m.open)
        if self.integers == "switch":
            m.open = pyo.Var(domain=pyo.Binary)
            costs.append(0.5 * c[16] ** 3 * m.open)
        guise.constraints(m, rows)
        return m, x, costs + [0.1 * each**2 for each in x if not self.linear]

    def _scenario(self, m, x, b, r, guise):
        """Return the loss's terms, a use of a resource, the supply, and what is left over."""
        c, rows = self.c, {}
        b.part = pyo.Block()
        part, supply = b.part if self.nested else b, r[0] * x[0] + c[3] * x[1]
        if self.states:
            (level,), (out,) = guise.variables(part, "level", 1), guise.variables(b, "out", 1)
            rows["law"] = (1 + r[1]) * level, supply + c[4]
            rows["outflow"], supply = (
                (out if self.linear else out + 0.02 * pyo.tanh(out), 2 * level),
                out,
            )
        b.supply = pyo.Expression(expr=supply)
        losses = [m.price * r[2] * x[1], -0.3 * c[5] * b.supply]
        if not self.linear:
            losses += [c[6] * (b.supply - 2 * r[2]) ** 2, 0.2 * pyo.exp(-r[1] * x[0])]
        if self.branch:
            choices = c[7] * x[0] if self.linear else (x[0] - r[0]) ** 2, -c[8] * x[1]
            condition = r[1] >= 1.2 if self.seed % 4 else pyo.inequality(0.8, r[0], 1.6)
            plain = isinstance(condition, bool)
            losses.append(choices[not condition] if plain else pyo.Expr_if(condition, *choices))
        use, left = c[9] * x[0] + r[1] * x[1], 0
        if self.recourse:
            buy = guise.variables(part, "buy", 2, 0, [r[0], r[0] if self.capped else None])
            left = b.supply + buy[0] + c[10] * buy[1]
            losses += [c[11] * buy[0], 2 * c[12] * r[1] * buy[1]]
            losses += [] if self.linear else [c[13] * buy[0] ** 2, pyo.cosh(buy[1])]
            if self.integers == "recourse":
                (lots,) = guise.variables(b, "lots", 1, 0, 3, pyo.Integers)
                left, losses = left + lots, [*losses, 0.8 * c[17] * lots]
            if self.integers == "switch":  # A unit with a flow, and an equation if it is there.
                flow, made = guise.variables(b, "unit", 2, 0, 6)
                rows["built"] = flow + made, 12 * m.open, True
                rows["gives"] = made - 0.8 * r[0] * flow, 10 * (1 - m.open), True
                rows["takes"] = 0.8 * r[0] * flow - made, 10 * (1 - m.open), True
                left, losses = left + made, [*losses, 0.3 * c[17] * flow + 0.1 * flow**2]
            need = (1 if self.capped else 2.5) * r[2]
            rows["cover"], use, left = (need, left, True), use + buy[0], left - need
        guise.constraints(b, rows)
        return losses, use, b.supply, left

    def _last_stage(self, b, left, demand, guise):
        (rush,) = guise.variables(b, "rush", 1, 0)
        guise.constraints(b, {"last": (demand, left + rush, True)})
        return 3 * self.c[18] * rush + (0 if self.linear else rush**2)

    def _mix(self, mean, tail):
        return {"cvar": (mean + tail) / 2, "cvar alone": tail}.get(self.statistic, mean)

    def _close(self, m, costs, use, guise):
        cost = guise.total([*costs, guise.constant], "objective")
        m.obj = pyo.Objective(expr=guise.sense * guise.unit("money") * cost, sense=guise.sense)
        if self.limit is not None:
            guise.constraints(m, {"ration": (use, self.limit, True)})

    def _measured(self, owner, block, distribution, loss, guise):
        """Add the statistics of a loss, and return their mix."""
        unit = guise.unit(f"loss in {block.local_name}")
        owner.mean = Expectation(block=block, distribution=distribution, expr=loss / unit)
        owner.tail = (
            CVaR(block=block, expr=loss / unit, alpha=self.alpha) if "cvar" in self.statistic else 0
        )
        return unit * self._mix(owner.mean, owner.tail)

    def ours(self, guise=PLAIN):
        m, x, costs = self._first_stage(guise)
        m.b, unit = pyo.Block(), guise.unit("r")
        m.b.r = pyo.Param(range(3), mutable=True, initialize=1 / unit)
        losses, use, supply, left = self._scenario(
            m, x, m.b, [unit * each for each in m.b.r.values()], guise
        )
        if self.tree:
            m.b.next = last = pyo.Block()
            last.demand = pyo.Param(mutable=True)
            cost = self._last_stage(last, left, last.demand, guise)
            losses.append(self._measured(m.b, last, Empirical(*self.later), cost, guise))
        outcomes = {"r": Empirical(self.nodes / unit, self.weights)}
        costs.append(self._measured(m, m.b, outcomes, guise.total(losses, "loss"), guise))
        m.use = Expectation(block=m.b, expr=use / guise.unit("use"))
        if self.statistic == "variance":
            m.spread = Variance(block=m.b, expr=supply / guise.unit("spread"))
            costs.append(guise.unit("spread") ** 2 * m.spread)
        if self.statistic == "probability":
            m.other, size = pyo.Block(), guise.unit("margin")
            m.other.d = pyo.Param(mutable=True)
            holds = size * m.other.d <= size * (x[0] + x[1])
            if self._days is not None and not self.linear:  # The same event, through recourse.
                (made,) = guise.variables(m.other, "made", 1, 0)
                guise.constraints(m.other, {"reach": (pyo.sinh(made), x[0] + x[1], True)})
                holds = size * pyo.sinh(made) >= size * m.other.d
            demand = self._demand if self._days is None else Empirical(self._days)
            m.safe = Probability(block=m.other, distribution=demand, expr=holds)
            if self._days is not None:
                m.del_component("dual")  # Only then is the constraint stated with binaries.
            met = m.safe >= self.level
            if self._days is None and self.c[16] > 1.3 and not self.linear and self.level < 0.99:
                met = m.safe**10 >= self.level**10
            m.service = pyo.Constraint(expr=met)
        self._close(m, costs, guise.unit("use") * m.use, guise)
        return m, x

    @property
    def _days(self):
        """Some models have observed demands, in the place of their distribution."""
        observed = self.c[19] > 1.2
        return self._demand.rvs(50, random_state=self.seed) if observed else None

    @property
    def _needed(self):
        if self._days is None:
            return self._demand.ppf(self.level)
        return float(np.quantile(self._days, self.level, method="inverted_cdf"))

    @property
    def _demand(self):
        return stats.norm(0.4 * self.c[19], 0.05)

    def _by_weights(self, block, losses, weights):
        mean, tail, every = (
            sum(w * each for w, each in zip(weights, losses, strict=True)),
            0,
            range(len(losses)),
        )
        if "cvar" in self.statistic:
            block.t, block.over = (
                pyo.Var(initialize=0),
                pyo.Var(every, bounds=(0, None), initialize=1),
            )
            block.above = pyo.Constraint(every, rule=lambda b, k: b.over[k] >= losses[k] - b.t)
            tail = block.t + sum(weights[k] * block.over[k] for k in every) / (1 - self.alpha)
        return mean, self._mix(mean, tail)

    def by_hand(self):
        """Return the model, the scenarios' losses, their mean and the mean use."""
        (m, x, costs), w = self._first_stage(PLAIN), self.weights.tolist()
        m.b, losses, uses, supplies = pyo.Block(range(len(w))), [], [], []
        for b, node in zip(m.b.values(), self.nodes.tolist(), strict=True):
            terms, use, supply, left = self._scenario(m, x, b, node, PLAIN)
            if self.tree:
                b.next = pyo.Block(range(3))
                last = [
                    self._last_stage(b.next[j], left, d, PLAIN) for j, d in enumerate(self.later[0])
                ]
                terms.append(self._by_weights(b, last, self.later[1])[1])
            losses.append(sum(terms))
            uses.append(use)
            supplies.append(supply)
        mean, measured = self._by_weights(m, losses, w)
        use, supply = (
            sum(p * each for p, each in zip(w, own, strict=True)) for own in (uses, supplies)
        )
        costs.append(measured)
        if self.statistic == "variance":
            costs.append(sum(p * (each - supply) ** 2 for p, each in zip(w, supplies, strict=True)))
        if self.statistic == "probability":
            m.service = pyo.Constraint(expr=x[0] + x[1] >= self._needed)
        self._close(m, costs, use, PLAIN)
        return m, losses, mean, use
