"""`Expectation`, `Variance` and `CVaR`: statistics over the scenarios of a block."""

import copy
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase, ModelComponentFactory
from pyomo.core.base.global_set import UnindexedComponent_index

from pyomo_sparsegrid.errors import NegativeWeightError, SparseGridError
from pyomo_sparsegrid.modeling.placeholder import Placeholder, Statistic, not_expanded
from pyomo_sparsegrid.modeling.scenarios import ScenarioSet
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature


class StatisticData(Statistic):
    """One member of an `Expectation`, `Variance` or `CVaR`. `integrand` is what it summarises."""

    __slots__ = ("integrand",)
    integrand: Any

    def __init__(self, expr: Any = None, component: Any = None) -> None:
        super().__init__(expr, component)
        self.integrand = None

    def set_value(self, expr: Any) -> None:
        """Replace the integrand."""
        if self.expanded:
            raise SparseGridError(
                f"'{self.name}' is already expanded. Change it first, and use create_using to "
                "keep an unexpanded model."
            )
        super().set_value(expr)
        self.integrand = self.arg(0)
        self._set_body(Placeholder(self))

    def _set_body(self, body: Any) -> None:
        super().set_value(body)

    def __call__(self, exception: Any = True) -> Any:
        # An expanded CVaR's body only bounds it from above, unless the solver pressed it down.
        if isinstance(self.parent_component(), CVaR):
            return Placeholder(self)(exception)
        value = super().__call__(exception)
        negative = isinstance(self.parent_component(), Variance) and value is not None and value < 0
        return Placeholder(self)(exception) if negative else value

    def create_node_with_local_data(self, values: Any, classtype: Any = None) -> Any:
        plain = pyo.Expression(expr=values[0])
        plain.construct()
        return plain

    # Pyomo's named expressions hand out their bodies here, and this body is replaced later.
    def __iadd__(self, other: Any) -> Any:
        return self + other

    def __isub__(self, other: Any) -> Any:
        return self - other

    def __imul__(self, other: Any) -> Any:
        return self * other

    def __itruediv__(self, other: Any) -> Any:
        return self / other

    def __ipow__(self, other: Any) -> Any:
        return self**other

    @property
    def expanded(self) -> bool:
        scenarios = self.parent_component()._scenario_set
        return scenarios is not None and scenarios.expansion is not None

    def get_units(self) -> Any:
        units = pyo.units.get_units(self.integrand)
        squared = units is not None and isinstance(self.parent_component(), Variance)
        return units**2 if squared else units

    def summarise(self) -> float:
        weights = self.quadrature.weights
        return float(self.parent_component()._reduce(self.scenario_values(), weights))

    def helper_value(self) -> float:
        """Return a CVaR's threshold, or the mean that a variance is taken about."""
        return float(
            self.parent_component()._threshold(self.scenario_values(), self.quadrature.weights)
        )

    @property
    def quadrature(self) -> Quadrature:
        """The scenarios' nodes and weights. The columns follow `parameters`."""
        return scenario_set(self).quadrature

    @property
    def parameters(self) -> tuple[Any, ...]:
        """The template's random parameters."""
        return tuple(scenario_set(self).parameters)

    @property
    def scenarios(self) -> Sequence[Any]:
        """Each scenario's block, with the template's names."""
        return scenario_set(self)

    def scenario_values(self, expr: Any = None) -> Array:
        """Return a template expression's value in each scenario: by default, the integrand's.

        An indexed component gives one column per member.
        """
        return scenario_set(self).values_of(self.integrand if expr is None else expr)


def scenario_set(statistic: Any) -> ScenarioSet:
    scenarios: ScenarioSet | None = statistic.parent_component()._scenario_set
    if scenarios is None:
        raise not_expanded(statistic.name)
    return scenarios


class _Declared:
    """A `distribution` argument. A clone gets its own components, and shares the distributions."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution

    def __deepcopy__(self, memo: dict[Any, Any]) -> "_Declared":
        if not isinstance(self.distribution, Mapping):
            return _Declared(self.distribution)
        pairs = [(copy.deepcopy(key, memo), value) for key, value in self.distribution.items()]
        return _Declared(ComponentMap(pairs))


class StatisticComponent(pyo.Expression):
    """What the three statistics share. To Pyomo each is an Expression."""

    _ComponentDataClass = StatisticData
    _scalar_class: type
    label = ""

    def __new__(cls, *index_sets: Any, **kwargs: Any) -> Any:
        # Unpickling passes no arguments at all, and already has the right class.
        scalar = kwargs and not index_sets and not issubclass(cls, StatisticData)
        return object.__new__(cls._scalar_class if scalar else cls)

    def __init__(
        self,
        *index_sets: Any,
        block: Any,
        distribution: Any = None,
        expr: Any = None,
        rule: Any = None,
        first_stage: Any = (),
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        if not isinstance(block, BlockData):
            raise SparseGridError(
                f"{self.label}'s block must be one Pyomo Block, not {type(block).__name__}. For an "
                "indexed Block, give one member, such as m.b[1], or put it inside a plain Block."
            )
        if (expr is None) == (rule is None):
            raise SparseGridError(f"{self.label} takes its integrand as either expr= or rule=.")
        if isinstance(self, StatisticData):
            StatisticData.__init__(self, component=self)
        self._scenario_set: ScenarioSet | None = None
        # In a tuple, so that Pyomo does not take these for parts of this component.
        self._references = (block, None)
        self._declared = _Declared(distribution)
        single = isinstance(first_stage, str | ComponentBase)
        self._first_stage = [first_stage] if single else list(first_stage)
        names = {} if name is None else {"name": name}
        pyo.Expression.__init__(
            self, *index_sets, rule=expr if rule is None else rule, doc=doc, **names
        )
        if isinstance(self, StatisticData):
            self._index = UnindexedComponent_index

    @property
    def block(self) -> Any:
        """The template of one scenario."""
        return self._references[0]

    @property
    def _guard(self) -> Any:
        return self._references[1]

    def construct(self, data: Any = None) -> None:
        if not self.is_constructed():
            super().construct(data)
            self._add_guard()

    def _add_guard(self) -> None:
        """Stop solvers even if no objective or constraint uses this statistic.

        They would otherwise take the block's constraints at their nominal values.
        """
        parent = self.parent_block()
        if parent is not None:
            guard = pyo.Constraint(expr=-Placeholder(self, silent=True) == 0)
            name = unique_component_name(parent, f"{self.local_name}_unexpanded")
            parent.add_component(name, guard)
            self._references = (self.block, guard)

    def _reduce(self, values: Array, weights: Array) -> float:
        raise NotImplementedError

    def _threshold(self, values: Array, weights: Array) -> float:
        return float(weights @ values)

    def __getattr__(self, name: str) -> Any:
        # The members of an indexed statistic share their scenarios, so the whole has them too.
        if name == "scenario_values":
            return scenario_set(self).values_of
        if name == "scenarios":
            return scenario_set(self)
        if name in ("quadrature", "parameters"):
            return getattr(scenario_set(self), name)
        raise AttributeError(f"'{type(self).__name__}' object has no attribute '{name}'")


@ModelComponentFactory.register("The expected value over a block's scenarios.")
class Expectation(StatisticComponent):
    """The expected value of `expr`, or of what `rule` returns, over the scenarios of `block`.

    Everything in `block` exists once per scenario, except the variables in `first_stage` and the
    mutable Params that `distribution` does not name. `distribution` maps names, relative to the
    block, to distributions. Statistics over one block share its scenarios, so one declaration of
    the distribution is enough.
    """

    label = "Expectation"

    def _reduce(self, values: Array, weights: Array) -> float:
        return float(np.sum(weights * values))


@ModelComponentFactory.register("The variance over a block's scenarios.")
class Variance(StatisticComponent):
    """The variance of `expr` over the scenarios of `block`. Arguments are `Expectation`'s."""

    label = "Variance"

    def _reduce(self, values: Array, weights: Array) -> float:
        squares = (values - weights @ values) ** 2
        variance = float(weights @ squares)
        if variance < -1e-9 * (abs(weights) @ squares) - 1e-20 * (1 + abs(values).max()) ** 2:
            raise NegativeWeightError(
                f"The grid's negative weights make '{self.name}' negative ({variance:.3g}), so the "
                'grid is far too coarse for it. Solve to a tolerance, or use method="sobol".'
            )
        return max(variance, 0.0)


@ModelComponentFactory.register("The mean of a loss's upper tail over a block's scenarios.")
class CVaR(StatisticComponent):
    """The mean of the worst ``1 - alpha`` of the loss `expr` (Rockafellar and Uryasev, 2000).

    It can be minimised or bounded from above. The other arguments are `Expectation`'s.
    """

    label = "CVaR"
    alpha: float

    def __init__(self, *index_sets: Any, alpha: float = 0.95, **kwargs: Any) -> None:
        if not isinstance(alpha, Real) or not 0 <= alpha < 1:
            raise SparseGridError(f"CVaR's alpha is {alpha!r}. Give a number in [0, 1), like 0.95.")
        super().__init__(*index_sets, **kwargs)
        self.alpha = float(alpha)

    def _threshold(self, values: Array, weights: Array) -> float:
        """Return the value at risk."""
        order = np.argsort(values)
        return float(values[order][np.searchsorted(np.cumsum(weights[order])[:-1], self.alpha)])

    def _reduce(self, values: Array, weights: Array) -> float:
        threshold = self._threshold(values, weights)
        return float(threshold + weights @ np.maximum(values - threshold, 0) / (1 - self.alpha))


class ScalarExpectation(StatisticData, Expectation):
    __init__ = Expectation.__init__  # type: ignore[assignment]


class ScalarVariance(StatisticData, Variance):
    __init__ = Variance.__init__  # type: ignore[assignment]


class ScalarCVaR(StatisticData, CVaR):
    def __init__(self, **kwargs: Any) -> None:
        CVaR.__init__(self, **kwargs)


Expectation._scalar_class = ScalarExpectation
Variance._scalar_class = ScalarVariance
CVaR._scalar_class = ScalarCVaR


def _decorator(component: type[StatisticComponent]) -> Any:
    """Return the method behind ``@m.Expectation(...)``.

    Pyomo's own decorators have a parameter called `block`, so they cannot pass ours on.
    """

    def declare(parent: Any, /, *index_sets: Any, **kwargs: Any) -> Any:
        def add(rule: Any) -> Any:
            setattr(parent, rule.__name__, component(*index_sets, rule=rule, **kwargs))
            return rule

        return add

    return declare


for _component in (Expectation, Variance, CVaR):
    setattr(BlockData, _component.label, _decorator(_component))
