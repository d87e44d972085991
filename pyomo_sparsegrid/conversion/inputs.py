"""Build a model from a function, or from an `AbstractModel`, with its named inputs symbolic."""

import inspect
import random
import re
import threading
import traceback
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from enum import Enum, auto
from functools import partial, partialmethod
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.param import Param, ParamData
from pyomo.core.base.transformation import Transformation
from pyomo.core.expr import NumericValue, identify_mutable_parameters

from pyomo_sparsegrid.conversion.conditions import Condition, answered_conditions, users_line
from pyomo_sparsegrid.conversion.tracing import Assignments, Scripts, noted_assignments, traced
from pyomo_sparsegrid.errors import SparseGridError, UnsupportedModelError, listed
from pyomo_sparsegrid.expressions.patching import replaced
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.catalogue import (
    as_joint,
    labelled_items,
    typical_point,
)

# The values of some members of a component, by index. A scalar's is None.
Members: TypeAlias = Mapping[Hashable, float]

_GDP = ("gdp.bigm", "gdp.hull")


def names_in(distribution: Any) -> list[str]:
    """Return the names among the keys of a `distribution` argument."""
    keys = (key for key, _ in labelled_items(distribution) or ())
    parts = (each for key in keys for each in (key if isinstance(key, tuple) else [key]))
    return [each.name if isinstance(each, ComponentBase) else str(each) for each in parts]


def _without_indices(name: str) -> str:
    return re.sub(r"\[[^\]]*\]", "", name)


def _as_table(default: Any) -> tuple[dict[Hashable, Any], Callable[[Mapping[Hashable, Any]], Any]]:
    """Return an argument's numbers by index, and what puts others back into its own type."""
    if isinstance(default, Mapping):
        return dict(default), dict
    if hasattr(default, "to_dict") and getattr(default, "ndim", 0) == 1:  # A pandas Series.
        return default.to_dict(), lambda new: type(default)(_column(new.values()), default.index)
    if isinstance(default, list | tuple | np.ndarray) and np.ndim(default):
        array = np.asarray(default)
        keys = [key[0] if array.ndim == 1 else key for key in np.ndindex(array.shape)]

        def back(new: Mapping[Hashable, Any]) -> Any:
            own = _column(new.values()).reshape(array.shape)
            return own if isinstance(default, np.ndarray) else type(default)(own.tolist())

        return dict(zip(keys, array.ravel().tolist(), strict=True)), back
    return {None: default}, lambda new: new[None]


def _column(values: Iterable[Any]) -> Array:
    """NumPy would turn Pyomo's components into arrays of their own."""
    values = list(values)
    column = np.empty(len(values), float if all(isinstance(v, Real) for v in values) else object)
    for i, value in enumerate(values):
        column[i] = value
    return column


class Tracing(Enum):
    """What takes an input and returns an expression. They are tried in this order."""

    PYOMO = auto()  # Only Pyomo's own operators and functions, so the user's code is left alone.
    EVERYTHING = auto()  # Also `value`, `float` and new arrays, which may upset unrelated code.
    FUNCTIONS = auto()  # Those of `math` and NumPy, and `max`, `min` and `round`.


class Builder:
    """Builds the user's model again and again. The keys of `distribution` are its inputs.

    Unless it `transforms`, the function's own calls of ``gdp.bigm`` and ``gdp.hull`` do nothing.
    `tracing` says what else than arithmetic keeps an input symbolic. `conditions` are the tests
    of parameters that the last symbolic model was built with, and `assignments` the
    expressions that its members were set to.
    """

    def __init__(self, source: Any, distribution: Any, data: Any) -> None:
        self._function = source
        self.transforms = True
        self.tracing = Tracing.PYOMO
        self._is_random: Callable[[ParamData], bool] = lambda member: False
        self.assignments: Assignments = {}
        self.conditions: list[Condition] = []
        self._scripts: Scripts = []
        self._random_states = random.getstate(), np.random.get_state()
        self.name = getattr(getattr(source, "func", source), "__name__", "the model")
        if isinstance(source, BlockData):
            self.name = "the AbstractModel"
            self._function = partial(source.create_instance, data)
        named = {_without_indices(each) for each in names_in(distribution)}
        signature = {} if isinstance(source, BlockData) else inspect.signature(source).parameters
        self._defaults = {
            name: _default_of(own, distribution) for name, own in signature.items() if name in named
        }
        self._params = named - self._defaults.keys()
        for name, own in signature.items():
            spread = own.kind in (own.VAR_POSITIONAL, own.VAR_KEYWORD)
            if own.default is own.empty and name not in named and not spread:
                raise SparseGridError(
                    f"Argument '{name}' of {self.name} has neither a default nor a distribution. "
                    f"Give it one with functools.partial({self.name}, {name}=...)."
                )

    def symbolic(self, mutable: Collection[str] = ()) -> tuple[BlockData, dict[str, str]]:
        """Return the model, and the name there of each argument's `Param`.

        The `Param`s called `mutable` are made so too.
        """
        params = {}
        arguments = {}
        for name, default in self._defaults.items():
            table, back = _as_table(default)
            if not all(isinstance(each, Real) for each in table.values()):
                raise SparseGridError(
                    f"Argument '{name}' of {self.name} is {default!r:.60}. Only numbers, and "
                    "lists, dicts, arrays or Series of them, can be random."
                )
            index = [] if None in table else [list(table)]
            param = Param(*index, initialize=table, mutable=True, within=pyo.Reals, name=name)
            params[name] = param
            param.construct()
            arguments[name] = back({key: param[key] for key in table})
        named = {*self._params, *mutable}
        self._scripts = []
        own = set(map(id, params.values()))
        self._is_random = lambda member: (
            id(param := member.parent_component()) in own or _is_among(param, named)
        )
        try:
            with self.following_inputs(), noted_assignments() as self.assignments:
                model, self.conditions = self._built(arguments, named, {})
        except Exception as error:
            self.plain({})  # If the function fails by itself, that is the error to show.
            if isinstance(error, SparseGridError):
                raise
            text = " ".join(str(error).split())
            line = users_line(reversed(list(traceback.walk_tb(error.__traceback__))))
            raise self.needs_a_number(text, line) from None
        for name, param in params.items():
            if param.parent_block() is None:
                model.add_component(unique_component_name(model, _free_name(model, name)), param)
        return model, {name: param.name for name, param in params.items()}

    def plain(self, values: Mapping[str, Members]) -> BlockData:
        """Return the model with plain numbers. `values` has some, by argument or by `Param`."""
        arguments = {}
        for name, default in self._defaults.items():
            table, back = _as_table(default)
            arguments[name] = back({**table, **values.get(name, {})})
        own = {name: members for name, members in values.items() if name not in self._defaults}
        with self._traced(lambda member: False, True, []):  # `own` are made mutable.
            return self._built(arguments, set(), own)[0]

    def reads_an_input(self, item: object) -> bool:
        """Whether it is an expression of the last symbolic model's inputs or derived `Param`s."""
        return isinstance(item, NumericValue) and any(
            map(self._is_random, identify_mutable_parameters(item))
        )

    def following_inputs(self) -> AbstractContextManager[None]:
        """Run the user's code within it, to get expressions of the last symbolic model's inputs."""
        return self._traced(self._is_random, self.tracing is not Tracing.EVERYTHING, self._scripts)

    def _traced(
        self, is_random: Callable[[ParamData], bool], keeps_numbers: bool, scripts: Scripts
    ) -> AbstractContextManager[None]:
        if self.tracing is Tracing.PYOMO:
            return nullcontext()
        return traced(self._function, is_random, keeps_numbers, scripts)

    def _built(
        self, arguments: Mapping[str, Any], mutable: Collection[str], values: Mapping[str, Members]
    ) -> tuple[BlockData, list[Condition]]:
        # Data that the function draws from the global generators is then the same in each build.
        random.setstate(self._random_states[0])
        np.random.set_state(self._random_states[1])
        with (
            _changed_params(mutable, values),
            _skipped(() if self.transforms else _GDP),
            answered_conditions() as conditions,
        ):
            model = self._function(**arguments)
        if not (isinstance(model, BlockData) and model.is_constructed()):
            raise SparseGridError(
                f"{self.name} returns {type(model).__name__}, and must return a ConcreteModel."
            )
        return model, conditions

    def needs_a_number(self, text: str, line: str) -> UnsupportedModelError:
        """`text` says what goes wrong at that `line` of the function."""
        inputs = sorted({*self._defaults, *self._params})
        named = [each for each in inputs if re.search(rf"\b{re.escape(each)}\b", text)] or inputs
        return UnsupportedModelError(
            f"{self.name} needs {listed([repr(each) for each in named])} as a plain number, at "
            f"`{line}` ({text.split('. ')[0]:.90}). A random input has one "
            "value per scenario. Write that step with Pyomo's own functions, such as pyo.exp or "
            "Expr_if. Or make its result an argument, and give that a distribution."
        )


def _is_among(param: Param, names: Iterable[str]) -> bool:
    """A block may be built before it joins the model, so the end of a name is enough."""
    end = f".{_without_indices(param.name)}"
    return any(f".{_without_indices(each)}".endswith(end) for each in names)


def _free_name(model: BlockData, name: str) -> str:
    return f"{name}_input" if hasattr(model, name) else name


def _default_of(parameter: inspect.Parameter, distribution: Any) -> Any:
    """An argument with no default takes its shape, and a typical value, from its distribution."""
    if parameter.default is not parameter.empty and parameter.default is not None:
        return parameter.default
    own = dict(labelled_items(distribution) or ()).get(parameter.name)
    if own is None:
        return 1.0
    joint = as_joint(own if not isinstance(own, Mapping) else list(own.values()))
    values = typical_point(joint).tolist()
    if isinstance(own, Mapping):
        return dict(zip(own, values, strict=True))
    return values if len(values) > 1 or isinstance(own, list | tuple) else values[0]


@contextmanager
def _skipped(transformations: Iterable[str]) -> Iterator[None]:
    """Let these transformations do nothing, in this thread, for the length of a call."""
    thread = threading.get_ident()

    def apply_to(transformation: Transformation, model: BlockData, **options: object) -> None:
        if threading.get_ident() != thread:
            Transformation.apply_to(transformation, model, **options)

    with ExitStack() as stack:
        for kind in map(pyo.TransformationFactory.get_class, transformations):
            stack.enter_context(replaced(kind, "apply_to", lambda _: apply_to))
        yield


@contextmanager
def _changed_params(mutable: Collection[str], values: Mapping[str, Members]) -> Iterator[None]:
    """Make the named `Param`s mutable as they are constructed, and give others these `values`.

    Pyomo has no hook for that, so its methods are wrapped for the length of the call. The values
    stay, even if the function goes on to assign its own.
    """
    held: dict[int, tuple[ParamData, float]] = {}
    thread = threading.get_ident()

    def changed(param: Param, construct: Callable[..., None], data: Any = None) -> None:
        if threading.get_ident() != thread or param.is_constructed():
            construct(param, data)
            return
        own = [members for key, members in values.items() if f".{key}".endswith(f".{param.name}")]
        if own or _is_among(param, mutable):
            param._mutable = True
        construct(param, data)
        for key, value in own[0].items() if own else ():
            param[key]._value = value  # A scenario's value is checked against the domain later.
            held[id(param[key])] = param[key], value

    def assigned(
        member: ParamData, set_value: Callable[..., None], *arguments: object, **keywords: object
    ) -> None:
        set_value(member, *arguments, **keywords)
        if id(member) in held:
            member._value = held[id(member)][1]

    with (
        replaced(Param, "construct", partial(partialmethod, changed)),
        replaced(ParamData, "set_value", partial(partialmethod, assigned)),
    ):
        yield
