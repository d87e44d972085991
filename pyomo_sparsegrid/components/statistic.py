"""What the statistics share: a Pyomo Expression that summarises a block's scenarios."""

import sys
import types
from collections.abc import Callable, Collection, Sequence
from difflib import get_close_matches
from typing import Any, TypeVar, cast

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase, ModelComponentFactory
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.param import ParamData

from pyomo_sparsegrid.components.location_scale import argument_entries, copied
from pyomo_sparsegrid.components.lookup import find_all, one_or_many
from pyomo_sparsegrid.errors import NegativeWeightError, SparseGridError
from pyomo_sparsegrid.expressions.deep_copies import Memo
from pyomo_sparsegrid.expressions.placeholder import Placeholder, Statistic, not_expanded
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.reader import subexpressions
from pyomo_sparsegrid.expressions.walker_guard import Guard
from pyomo_sparsegrid.measures.measure import Measure
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature

_OPTIONS = [
    "level",
    "size",
    "method",
    "rule",
    "seed",
    "tol",
    "alpha",
    "distribution",
    "dist",
    "first_stage",
    "expr",
    "weights",
]
_ALIKE = 0.7  # A name this similar to an option's is taken for a misspelling of it.


class StatisticData(Statistic):
    """One member of a statistic. `integrand` is what it summarises."""

    __slots__ = ("_integrand",)

    def __init__(self, expr: Expression = None, component: ComponentBase = None) -> None:
        super().__init__(expr, component)
        self._integrand = None

    @property
    def integrand(self) -> Expression:
        return self._integrand

    @integrand.setter
    def integrand(self, expr: Expression) -> None:
        self.set_value(expr)

    def set_value(self, expr: Expression) -> None:
        """Replace the integrand."""
        self.parent_component()._require_unexpanded()
        super().set_value(expr)
        self._integrand = self.arg(0)
        self._set_body(Placeholder(self))

    @property
    def arguments(self) -> list[Expression]:
        """The expressions that the user gave."""
        return [self.integrand]

    @property
    def measure(self) -> Measure:
        return cast(Measure, self.parent_component()._measure)

    def value_on(self, losses: Array, weights: Array) -> float:
        """Return the value that the statistic has on scenarios with these losses."""
        try:
            return self.measure.value(losses, weights)
        except NegativeWeightError as error:
            raise NegativeWeightError(
                f"The grid's negative weights make '{self.name}' {error}, so the grid is far too "
                'coarse for it. Solve to a tolerance, or use method="sobol".'
            ) from None

    def _restate(
        self, rewrite: Callable[[Expression], Expression], integrand: Expression, size: float
    ) -> None:
        """Take `integrand` in new variables, and scaled so that the value is divided by `size`."""
        self.set_value(rewrite(integrand) * size ** (-1 / self.measure.power))

    def _set_body(self, body: Expression) -> None:
        super().set_value(body)

    def __call__(self, exception: bool = True) -> Any:
        if not self.body_is_its_value:
            return Placeholder(self)(exception)
        value = super().__call__(exception)
        negative = not self.measure.is_linear and value is not None and value < 0
        return Placeholder(self)(exception) if negative else value  # That says why.

    @property
    def body_is_its_value(self) -> bool:
        """An expanded body may be smoothed, or only a bound that the solver did not press down."""
        return not (self.measure.is_minimum or self.measure.has_jumps)

    def depends_on(self, ids: Collection[int]) -> bool:
        """Whether replacing the objects with these ids should change the integrand."""
        items = [self.integrand, *self.parent_component()._declared.expressions()]
        return any(id(each) in ids for item in items for each in subexpressions(item))

    def create_node_with_local_data(self, values: Any, classtype: Any = None) -> Any:
        plain = pyo.Expression(expr=values[0])
        plain.construct()
        return plain

    # Pyomo's named expressions hand out their bodies here, and this body is replaced later.
    def __iadd__(self, other: Expression) -> Expression:
        return self + other

    def __isub__(self, other: Expression) -> Expression:
        return self - other

    def __imul__(self, other: Expression) -> Expression:
        return self * other

    def __itruediv__(self, other: Expression) -> Expression:
        return self / other

    def __ipow__(self, other: Expression) -> Expression:
        return self**other

    @property
    def expanded(self) -> bool:
        scenarios = self.parent_component()._scenario_set
        return scenarios is not None and scenarios.expansion is not None

    def get_units(self) -> Expression:
        units = pyo.units.get_units(self.integrand)
        return units**self.measure.power if units is not None and self.measure.power > 1 else units

    def summarise(self) -> float:
        return float(scenario_set(self).summary(self))

    @property
    def quadrature(self) -> Quadrature:
        """The scenarios' nodes and weights. The columns follow `parameters`."""
        return scenario_set(self).observed

    @property
    def parameters(self) -> tuple[ParamData, ...]:
        """The template's random parameters."""
        return tuple(scenario_set(self).layout.parameters)

    @property
    def scenarios(self) -> Sequence[BlockData]:
        """Each scenario's block, with the template's names."""
        return scenario_set(self)

    def scenario_values(self, expr: Expression = None) -> Array:
        """Return a template expression's value in each scenario: by default, the integrand's.

        An indexed component gives one column per member. A `Probability` is one where its event
        holds or, if that reads recourse, where some recourse can meet it.
        """
        scenarios = scenario_set(self)
        return scenarios.losses(self) if expr is None else scenarios.values_of(expr)


def scenario_set(statistic: StatisticData) -> Any:
    """In a scenario's clone, a later statistic has a `Branch`, which has the same results."""
    scenarios = statistic.parent_component()._scenario_set
    if scenarios is None:
        raise not_expanded(statistic.name)
    return scenarios


class Declared:
    """A `distribution` argument. A clone gets its own components, and shares the distributions."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution

    def __deepcopy__(self, memo: Memo) -> "Declared":
        return Declared(copied(self.distribution, memo))

    def expressions(self) -> list[Expression]:
        return argument_entries(self.distribution, shapes_only=False)


class StatisticComponent(pyo.Expression):
    """To Pyomo a statistic is an Expression."""

    _ComponentDataClass = StatisticData
    _scalar_class: type
    _measure: Measure
    _on_construction: Callable[[Any], None]  # Set by `stored_solutions`, which needs all of this.
    label = ""

    def __new__(cls, *index_sets: Any, **kwargs: Any) -> Any:
        # Unpickling passes no arguments at all, and already has the right class.
        scalar = kwargs and not index_sets and not issubclass(cls, StatisticData)
        return object.__new__(cls._scalar_class if scalar else cls)

    def __init__(
        self,
        *index_sets: Any,
        block: BlockData,
        distribution: Any = None,
        expr: Expression = None,
        rule: Any = None,
        first_stage: ComponentBase = (),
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
            self._ComponentDataClass.__init__(self, component=self)
        self._scenario_set: Any = None
        # In a tuple, so that Pyomo does not take these for parts of this component.
        self._references: tuple[Any, Any] = (block, None)
        self._declared = Declared(distribution)
        self.first_stage = first_stage
        names = {} if name is None else {"name": name}
        pyo.Expression.__init__(
            self, *index_sets, rule=expr if rule is None else rule, doc=doc, **names
        )
        if isinstance(self, StatisticData):
            self._index = UnindexedComponent_index

    @property
    def block(self) -> BlockData:
        """The template of one scenario."""
        return self._references[0]

    @block.setter
    def block(self, block: BlockData) -> None:
        raise SparseGridError(f"The block of '{self.name}' cannot change. Declare a new statistic.")

    @property
    def distribution(self) -> Any:
        """What this statistic declares. Assigning to it replaces the whole block's."""
        return self._declared.distribution

    @distribution.setter
    def distribution(self, distribution: Any) -> None:
        self._require_unexpanded()
        model = self.model()
        for other in [] if model is None else model.component_objects(pyo.Expression):
            if isinstance(other, StatisticComponent) and other.block is self.block:
                other._declared = Declared(None)
        self._declared = Declared(distribution)

    @property
    def first_stage(self) -> tuple[ComponentBase, ...]:
        return tuple(self._first_stage)

    @first_stage.setter
    def first_stage(self, items: Any) -> None:
        self._require_unexpanded()
        self._first_stage = [
            each
            for item in one_or_many(items)
            for each in ([item] if isinstance(item, str) else find_all(self.block, item))
        ]

    def _require_unexpanded(self) -> None:
        if self._scenario_set is not None and self._scenario_set.expansion is not None:
            raise SparseGridError(
                f"'{self.name}' is already expanded. Change it first, and use create_using to "
                "keep an unexpanded model."
            )

    def __setattr__(self, name: str, value: Any) -> None:
        settable = not name.startswith("_") and name != "doc" and not hasattr(type(self), name)
        if settable and get_close_matches(name, _OPTIONS, cutoff=_ALIKE):
            raise SparseGridError(
                f"Setting '{name}' on a {self.label} would have no effect. Give options to the "
                "solver or the transformation, and assign to distribution, first_stage or a "
                "CVaR's alpha."
            )
        super().__setattr__(name, value)

    def depends_on(self, ids: Collection[int]) -> bool:
        members = (StatisticData.depends_on(each, ids) for each in self.values())
        fixed = (each for each in self.block.component_data_objects(pyo.Var) if each.fixed)
        return any(members) or any(id(each) in ids for each in fixed)  # Those may be random.

    @property
    def _guard(self) -> Any:
        return self._references[1]

    def construct(self, data: Any = None) -> None:
        if self.block is self.model():
            self.parent_block().del_component(self)
            raise SparseGridError(
                f"{self.label}'s block is the whole model, and must be one scenario inside it. To "
                "make a deterministic model stochastic, use two_stage(model, distribution, "
                "first_stage)."
            )
        if not self.is_constructed():
            super().construct(data)
            self._add_guard()
            self._on_construction(self.model())

    def _add_guard(self) -> None:
        """Stop solvers even if no objective or constraint uses this statistic.

        They would otherwise take the block's constraints at their nominal values.
        """
        parent = self.parent_block()
        if parent is not None:
            guard = Guard(expr=-Placeholder(self, silent=True) == 0)
            name = unique_component_name(parent, f"{self.local_name}_unexpanded")
            parent.add_component(name, guard)
            self._references = (self.block, guard)

    def __getattr__(self, name: str) -> Any:
        # The members of an indexed statistic share their scenarios, so the whole has them too.
        if name == "scenario_values":
            return scenario_set(self).values_of
        if name == "scenarios":
            return scenario_set(self)
        if name in ("quadrature", "parameters"):
            return getattr(StatisticData, name).fget(self)
        raise AttributeError(f"'{type(self).__name__}' object has no attribute '{name}'")


_C = TypeVar("_C", bound=type[StatisticComponent])


def declarable(description: str) -> Callable[[_C], _C]:
    """Make a subclass of `StatisticComponent` known to Pyomo, with or without indices."""

    def register(component: _C) -> _C:
        component.label = component.__name__
        name = f"Scalar{component.label}"
        members = {key: getattr(component, key) for key in ("__init__", "depends_on", "__module__")}
        scalar = types.new_class(
            name, (component._ComponentDataClass, component), {}, lambda body: body.update(members)
        )
        component._scalar_class = scalar
        if module := sys.modules.get(component.__module__):
            setattr(module, name, scalar)  # Pickle looks for it there.
        ModelComponentFactory.register(description)(component)
        setattr(BlockData, component.label, _decorator(component))
        return component

    return register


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


def statistic_components(model: BlockData) -> list[StatisticComponent]:
    found = model.component_objects(pyo.Expression, descend_into=True)
    return [each for each in found if isinstance(each, StatisticComponent)]


def is_expanded(component: ComponentBase) -> bool:
    return component._scenario_set is not None and component._scenario_set.expansion is not None
