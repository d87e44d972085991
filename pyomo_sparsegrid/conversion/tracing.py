"""Let a user's code call `math`, NumPy and `max` on a random input, which is a Pyomo expression.

Those functions take only numbers, and have no hook. So for the length of a call, their names in the
user's own modules stand for functions that return a Pyomo expression where an argument is random.
The libraries themselves keep their functions. Like every model that a function builds, the result
is then compared with builds from plain numbers.
"""

import builtins
import math
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pyomo
import pyomo.environ as pyo
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr import ExpressionBase, NumericValue, identify_mutable_parameters
from pyomo.core.expr.ndarray import NumericNDArray

from pyomo_sparsegrid.conversion.twins import OF_ALL, OF_EACH, interpolated
from pyomo_sparsegrid.expressions.patching import replaced

# By a member's id: the member, which keeps that id from being used again, and its expression.
Assignments = dict[int, tuple[object, NumericValue]]
Scripts = list[dict[str, Any]]  # Their namespaces, which are no module's.

_LIBRARIES = ("pyomo", "pyomo_sparsegrid", "numpy", "scipy", "pandas")  # Wherever they are.
_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_WITH_TWINS = frozenset(map(id, (*OF_EACH, *OF_ALL, np.interp)))  # Not all globals have a hash.
_BUILTINS = ("max", "min", "round", "float")
_NEW_ARRAYS = (np.zeros, np.ones, np.empty)


def is_users(module: str, file: str) -> bool:
    is_installed = file.startswith((*_FOLDERS, "<frozen")) or "site-packages" in file
    return not is_installed and module.partition(".")[0] not in _LIBRARIES


def _is_of_parameters(item: object) -> bool:
    if not isinstance(item, NumericValue | ExpressionBase):
        return False
    return not item.is_potentially_variable()


@dataclass
class Tracer:
    """If it `keeps_numbers`, `value` and `float` give numbers, and new arrays hold only those.

    Outside its `thread`, its stand-ins act as the originals do. In the end it has none.
    """

    is_random: Callable[[ParamData], bool]
    keeps_numbers: bool
    thread: int | None

    def reads_an_input(self, item: Any) -> bool:
        if threading.get_ident() != self.thread:
            return False
        if _is_of_parameters(item):
            return any(map(self.is_random, identify_mutable_parameters(item)))
        if isinstance(item, list | tuple):
            return any(map(self.reads_an_input, item))
        return _holds_objects(item) and any(map(self.reads_an_input, np.asarray(item).flat))

    def stand_in(self, original: Any) -> Any:
        """Return what takes the place of a module or a function, which may be the same."""
        if isinstance(original, ModuleType):
            is_known = original in (math, np, pyomo) or vars(original).get("value") is pyo.value
            return _Module(original, self) if is_known else original
        if id(original) in _WITH_TWINS:
            return _Function(original, partial(self._call, original))
        if self.keeps_numbers:
            return original
        if original is pyo.value:
            return _Function(original, partial(self._unless_random, original))
        if any(original is each for each in _NEW_ARRAYS):
            return _Function(original, partial(self._new_array, original))
        return self._float() if original is float else original

    def _call(self, function: Any, *arguments: Any, **keywords: Any) -> Any:
        is_pythons = function in (max, min, math.fsum)
        if is_pythons and len(arguments) == 1:  # It may be an iterator, which can be read once.
            arguments = (list(arguments[0]),)
        has_axis = function in OF_ALL and not is_pythons and len(arguments) > 1
        if keywords or has_axis or not self.reads_an_input(arguments):
            try:
                return function(*arguments, **keywords)
            except TypeError:  # A `Param` that the user left immutable is mutable now.
                if self.reads_an_input((*arguments, *keywords.values())):
                    raise
                return function(*map(_as_numbers, arguments), **keywords)
        if function is np.interp:
            return interpolated(*arguments)
        if function in OF_ALL:
            items = arguments if len(arguments) > 1 else _objects(arguments[0]).flat
            return OF_ALL[function](*items)
        found = np.frompyfunc(OF_EACH[function], len(arguments), 1)(*map(_objects, arguments))
        labelled = next((each for each in arguments if hasattr(each, "to_frame")), None)
        return found if labelled is None else type(labelled)(found, labelled.index)

    def _unless_random(self, function: Any, item: Any = 0.0, *rest: Any, **keywords: Any) -> Any:
        return item if self.reads_an_input(item) else function(item, *rest, **keywords)

    def _new_array(self, function: Any, *arguments: Any, **keywords: Any) -> Any:
        array = function(*arguments, **keywords)
        is_ours = threading.get_ident() == self.thread and array.dtype == float
        return array.astype(object) if is_ours else array

    def _float(self) -> type:
        tracer = self

        class Kind(type):
            def __call__(cls, *arguments: Any) -> Any:
                return tracer._unless_random(float, *arguments)

            def __instancecheck__(cls, item: object) -> bool:
                is_input = _is_of_parameters(item) and tracer.reads_an_input(item)
                return is_input or isinstance(item, float)

        return Kind("float", (float, _StandIn), {"dtype": np.dtype(float), "_original": float})


class _StandIn:
    _original: Any


class _Function(_StandIn):
    """It keeps the attributes of `original`, such as ``np.maximum.accumulate``."""

    def __init__(self, original: Any, call: Callable[..., Any]) -> None:
        self._original = original
        self._call = call

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._call(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_original"), name)


class _Module(ModuleType, _StandIn):
    def __init__(self, original: ModuleType, tracer: Tracer) -> None:
        super().__init__(original.__name__)
        self._original = original
        public = (name for name in vars(original) if not name.startswith("_"))
        self.__all__ = list(getattr(original, "__all__", public))  # For ``import *``.
        self._find = lambda name: tracer.stand_in(getattr(original, name))

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, found := self._find(name))
        return found


def _holds_objects(item: object) -> bool:
    return not isinstance(item, type) and getattr(item, "dtype", None) == np.dtype(object)


def _objects(item: Any) -> Any:
    """Return a plain array, on which NumPy calls none of Pyomo's hooks."""
    return np.asarray(item, object).view(np.ndarray)


def _as_numbers(item: Any) -> Any:
    """Return the numbers that a build from plain inputs would have in the place of `item`."""
    if _is_of_parameters(item):
        return pyo.value(item)
    if isinstance(item, list):
        return list(map(_as_numbers, item))
    if isinstance(item, np.ndarray) and _holds_objects(item):
        return np.array([_as_numbers(each) for each in item.flat]).reshape(item.shape)
    return item


def _namespaces(function: object, scripts: Scripts) -> list[dict[str, Any]]:
    spaces = [
        vars(module)
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType
        and (name == "__main__" or is_users(name, vars(module).get("__file__") or "<frozen"))
    ]
    own = getattr(getattr(function, "func", function), "__globals__", {})
    is_library = own.get("__name__", "").partition(".")[0] in _LIBRARIES
    spaces += [*scripts, {} if is_library else own]
    return list({id(each): each for each in spaces}.values())


def _with_reductions(original: Callable[..., Any]) -> Callable[..., Any]:
    """Pyomo's arrays fail on `sum` and its kin, which plain arrays of expressions can do."""

    def apply(array: object, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        if method == "__call__":
            return original(array, ufunc, method, *inputs, **keywords)
        return getattr(ufunc, method)(*map(_objects, inputs), **keywords)

    return apply


class _Spaces:
    """The user's namespaces that hold the stand-ins of `tracer`."""

    def __init__(self, tracer: Tracer, scripts: Scripts) -> None:
        self._tracer = tracer
        self._scripts = scripts
        self._spaces: dict[int, tuple[dict[str, Any], list[str]]] = {}

    def add(self, space: dict[str, Any]) -> None:
        inherent = {name: getattr(builtins, name) for name in _BUILTINS if name not in space}
        self._spaces[id(space)] = space, list(inherent)
        for name, original in (inherent | space).items():
            if (stand_in := self._tracer.stand_in(original)) is not original:
                space[name] = stand_in

    def restore(self) -> None:
        """An import may have brought a stand-in under any name, so all names are looked at."""
        for space, inherent in self._spaces.values():
            for name, item in list(space.items()):
                kind = item if issubclass(type(item), type) else type(item)
                if _StandIn in kind.__bases__:
                    space[name] = item._original
                    if name in inherent and item._original is getattr(builtins, name):
                        del space[name]

    def importing(self, original: Callable[..., Any]) -> Callable[..., Any]:
        """An import must get the stand-ins too: in a function, or in a script that one runs."""

        def load(name: str, globals: Any = None, *rest: Any, **keywords: Any) -> Any:
            module = original(name, globals, *rest, **keywords)
            if id(globals) not in self._spaces and self._is_a_script(globals):
                self.add(globals)
                self._scripts.append(globals)
            return self._tracer.stand_in(module) if id(globals) in self._spaces else module

        return load

    def _is_a_script(self, space: Any) -> bool:
        if threading.get_ident() != self._tracer.thread or "__builtins__" not in (space or ()):
            return False
        return is_users(space.get("__name__") or "", str(space.get("__file__") or "<string>"))


def _formatted(item: NumericValue, spec: str) -> str:
    """Let a script print what it has computed."""
    return format(pyo.value(item), spec) if spec else str(item)


@contextmanager
def noted_assignments() -> Iterator[Assignments]:
    """Yield the expression that each variable and `Param` is last set to. Pyomo keeps a number."""
    found: Assignments = {}
    thread = threading.get_ident()

    def noting(original: Callable[..., None]) -> Callable[..., None]:
        def set_value(member: Any, *arguments: Any, **keywords: Any) -> None:
            if threading.get_ident() == thread:
                found.pop(id(member), None)
                if arguments and _is_of_parameters(given := arguments[0]):
                    found[id(member)] = member, given
                    # Without units to convert to, a `Param` would keep the expression as its value.
                    if member.get_units() is None:
                        arguments = (pyo.value(given), *arguments[1:])
            original(member, *arguments, **keywords)

        return set_value

    with ExitStack() as stack:
        for kind in (VarData, ParamData):
            stack.enter_context(replaced(kind, "set_value", noting))
        yield found


@contextmanager
def traced(
    function: object, is_random: Callable[[ParamData], bool], keeps_numbers: bool, scripts: Scripts
) -> Iterator[None]:
    """Give the stand-ins to the module of `function`, and to all that are not installed.

    So too to `scripts`, whose rules may be called again. Those that run meanwhile join that list.
    """
    tracer = Tracer(is_random, keeps_numbers, threading.get_ident())
    spaces = _Spaces(tracer, scripts)
    with ExitStack() as stack:
        stack.enter_context(replaced(NumericNDArray, "__array_ufunc__", _with_reductions))
        stack.enter_context(replaced(NumericValue, "__format__", lambda _: _formatted))
        stack.callback(spaces.restore)
        stack.callback(setattr, tracer, "thread", None)
        for space in _namespaces(function, scripts):
            spaces.add(space)
        stack.enter_context(replaced(builtins, "__import__", spaces.importing))
        yield
