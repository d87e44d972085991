"""Make a deterministic model over a horizon stochastic."""

from collections.abc import Collection
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.expression import ScalarExpression

from pyomo_sparsegrid.components.lookup import find, inside
from pyomo_sparsegrid.components.statistic import Declared
from pyomo_sparsegrid.conversion.sources import own_copy
from pyomo_sparsegrid.errors import SparseGridError, UnsupportedModelError
from pyomo_sparsegrid.expressions.placeholder import Placeholder, Statistic
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.horizon.calendar import Calendar
from pyomo_sparsegrid.horizon.doubts import warn_of_early_decisions
from pyomo_sparsegrid.horizon.linear_stages import linear_stages
from pyomo_sparsegrid.horizon.randomness import random_members
from pyomo_sparsegrid.horizon.stages import Horizon, read_horizon
from pyomo_sparsegrid.measures.blend import Blend
from pyomo_sparsegrid.measures.cvar import TailMean
from pyomo_sparsegrid.measures.mean import Mean


class PolicyValue(Statistic, ScalarExpression):
    """The optimal value over a horizon, with all that `multi_stage` was told.

    Like an unexpanded statistic, it stops any solver that would take the model as deterministic.
    """

    label = "PolicyValue"

    def __init__(self, *parts: Any) -> None:
        ScalarExpression.__init__(self)
        self.parts = parts  # In a tuple, so that Pyomo does not take them for its own.
        self.result: tuple[float, Any] | None = None

    def construct(self, data: Any = None) -> None:
        ScalarExpression.construct(self, data)
        self.set_value(Placeholder(self))

    @property
    def integrand(self) -> Expression:
        return self.parts[0].expr

    @property
    def expanded(self) -> bool:
        return False

    def depends_on(self, ids: Collection[int]) -> bool:
        return False

    def get_units(self) -> Expression:
        return pyo.units.get_units(self.integrand)

    def summarise(self) -> float:
        if self.result is None:
            raise self.refusal()
        return self.result[0]

    def refusal(self) -> SparseGridError:
        return SparseGridError(
            f"'{self.model().name}' is a model over a horizon, which has no expansion. Solve it "
            "with SolverFactory('sparsegrid'), and read its results.policy."
        )

    def horizon(self) -> Horizon:
        """Read the model as it is now."""
        objective, time, distribution, before, measure = self.parts
        model = self.model()
        for each in model.component_data_objects((pyo.Constraint, pyo.Objective), active=True):
            if not inside(each, model.scenario) and not (
                each is model.objective and each.expr is self
            ):
                raise UnsupportedModelError(
                    f"'{each.name}' is outside the scenario of a model over a horizon, or was "
                    "changed. State it in the deterministic model."
                )
        calendar = Calendar(model.scenario, time)
        return read_horizon(calendar, objective, distribution.distribution, before, measure)


def policy_value(model: BlockData) -> PolicyValue | None:
    found = model.component("value") if isinstance(model, BlockData) else None
    return found if isinstance(found, PolicyValue) else None


def multi_stage(
    model: BlockData,
    distribution: Any,
    time: Any,
    *,
    before: Any = (),
    cvar_weight: float = 0,
    alpha: float = 0.95,
    data: Any = None,
) -> BlockData:
    """Return a stochastic model in which each period decides after it has seen its own outcome.

    The states are whatever a later period reads. A solve returns a `Policy`, as ``results.policy``.
    The given model is not changed.

    Parameters
    ----------
    model, data
        A deterministic model over a horizon, in any form that `two_stage` takes.
    distribution : dict
        Maps the random inputs, named without their period, to distributions. A value holds for each
        period independently, or is a `Markov` chain, or a dict or function from period to either.
        There, None keeps the model's own value.
    time : Set or str
        The model's ordered set of periods, or its name.
    before : list, optional
        The variables that are decided before their period's outcome.
    cvar_weight, alpha : float
        Each period judges what follows by ``(1 - cvar_weight) * mean + cvar_weight * CVaR(alpha)``.

    Returns
    -------
    ConcreteModel
        Its `scenario` is the clone, which a solve gives the decisions that precede any outcome. Its
        `objective` reads as the optimal value.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import pyomo_sparsegrid as sg
    >>> m = pyo.ConcreteModel()
    >>> m.T = pyo.RangeSet(2)
    >>> m.price = pyo.Param(m.T, mutable=True, initialize=1)
    >>> m.buy = pyo.Var(m.T, bounds=(0, None))
    >>> m.need = pyo.Constraint(expr=m.buy[1] + m.buy[2] >= 4)
    >>> m.cost = pyo.Objective(expr=sum(m.price[t] * m.buy[t] for t in m.T))
    >>> s = sg.multi_stage(m, {"price": sg.Empirical([2, 4])}, m.T)
    >>> policy = pyo.SolverFactory("sparsegrid").solve(s).policy
    >>> round(pyo.value(s.objective), 6)
    10.0
    """
    if not isinstance(cvar_weight, Real) or not 0 <= cvar_weight <= 1:
        raise SparseGridError(f"cvar_weight is {cvar_weight!r}. Give a number from 0 to 1.")
    if not isinstance(alpha, Real) or not 0 <= alpha < 1:
        raise SparseGridError(f"alpha is {alpha!r}. Give a number in [0, 1), like 0.95.")
    name = time.name if isinstance(time, ComponentBase) else time

    def members(block: BlockData, named: Any) -> ComponentMap:
        return ComponentMap(
            (each, None) for each in random_members(Calendar(block, find(block, name)), named)
        )

    source = own_copy(model, distribution, data, "multi_stage", members)
    (periods,) = source.find(time, "time")
    items = source.find(before, "before")
    early = [each for item in items for each in (item.values() if item.is_indexed() else [item])]
    for item in (each for each in early if each.ctype is not pyo.Var):
        raise SparseGridError(f"before lists '{item.name}', which is no variable. List only Vars.")
    stochastic = pyo.ConcreteModel(name=source.model.local_name)
    stochastic.scenario = source.model
    source.objective.deactivate()
    measure = Blend(TailMean(float(alpha)), float(cvar_weight)) if cvar_weight else Mean()
    stochastic.value = PolicyValue(
        source.objective, periods, Declared(source.distribution), early, measure
    )
    stochastic.objective = pyo.Objective(expr=stochastic.value, sense=source.objective.sense)
    with PauseGC():  # So that one collection finds all of this reading's garbage.
        horizon = stochastic.value.horizon()
        linear_stages(horizon)  # A mistake should show here.
    warn_of_early_decisions(horizon.calendar, [(s.period, s.rows) for s in horizon.stages])
    return stochastic
