"""What each scenario of a block should keep small, once the stages before it are fixed."""

from collections import defaultdict
from collections.abc import Sequence
from numbers import Real

import numpy as np

from pyomo_sparsegrid.expressions.graph import Node, total
from pyomo_sparsegrid.expressions.linear_forms import Compactor
from pyomo_sparsegrid.expressions.monotonicity import read_over
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.statements import variables_in
from pyomo_sparsegrid.structure.structure import Structure, objective_prices
from pyomo_sparsegrid.structure.template import Template

TINY_WEIGHT = 1e-6  # Below it, a scenario's costs are lost in a solver's tolerances.
ROOM = 1e-9  # By which a loss may rise, so that its present value is surely feasible.
_LEAST_PRICE = 1e-7  # A smaller one may be a solver's noise on a slack constraint.
TIE_BREAK = 1e-4  # The weight of a loss that has no price, beside one that has.


class Losses:
    """The integrands that the model wants small, and those that it may want either way.

    `nodes` start with the losses. `weights` are their prices or, for those with none, small.
    """

    def __init__(
        self, structure: Structure, template: Template, prices: Sequence[float] | None
    ) -> None:
        prices = prices or _known_prices(structure, template)
        losses: dict[tuple[Node, int], float] = defaultdict(float)
        held = []
        floor = _LEAST_PRICE * max([1.0, *map(abs, prices or ())])
        for i in structure.in_use(template):
            statistic = template.integrals[i].statistic
            node = template.loss(statistic)
            signs = {sign for use in structure.uses(statistic) for sign in use.signs}
            price = (
                prices[i]
                if prices and statistic.measure.is_linear and abs(prices[i]) > floor
                else 0
            )
            signs = {int(np.sign(price))} if price else signs
            if node.local and len(signs) == 1 and statistic.measure.is_monotone:
                sign = signs.pop()
                while node.op == "neg":  # A profit's mean and its CVaR have one loss.
                    node = node.args[0]
                    sign = -sign
                losses[node, sign] += abs(price)
            elif node.local:
                held.append(node)
        self.count = len(losses)
        self.priced = np.array([price > 0 for price in losses.values()], bool)
        self.nodes = [node * sign for node, sign in losses] + list(dict.fromkeys(held))
        largest = max(losses.values(), default=0)
        self.weights = np.zeros(len(self.nodes))
        self.weights[: self.count] = [
            p / largest if p else TIE_BREAK if largest else 1 for p in losses.values()
        ]

    @property
    def settled_by_prices(self) -> bool:
        """Whether every variable in a loss is also in one that has a price."""
        priced = [node for node, has in zip(self.nodes, self.priced, strict=False) if has]
        return variables_in(self.nodes[: self.count]) <= variables_in(priced)


def _known_prices(structure: Structure, template: Template) -> list[float] | None:
    """In a later stage, a mean that is a plain term of a mean before it is priced with that one."""
    if template.scope.outer is None:
        return objective_prices(structure, template)
    prices = []
    for integral in template.integrals:
        statistic = integral.statistic
        price = 0.0
        for use in structure.uses(statistic) if integral.target.origin is statistic else ():
            if (
                isinstance(use.user, Statistic)
                and use.user.measure.is_linear
                and len(use.signs) == 1
            ):
                terms = Compactor().coefficients(read_over([statistic], use.user.integrand)) or {}
                if isinstance(factor := terms.get(0), Real):
                    price += abs(float(factor)) * next(iter(use.signs))
        prices.append(price)
    return prices


def priced_cost(template: Template, prices: Sequence[float]) -> Node:
    """Return a scenario's part in the Lagrangian, which its decisions minimise."""
    pairs = zip(template.integrals, prices, strict=True)
    return total(integral.integrand * price for integral, price in pairs)
