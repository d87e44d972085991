"""Get a model of our own from whatever the user has: a model, an abstract one, or a function."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.objective import ObjectiveData

from pyomo_sparsegrid.components.location_scale import copied
from pyomo_sparsegrid.components.lookup import find_all, members_of, one_or_many
from pyomo_sparsegrid.conversion.copied_values import symbolic_model
from pyomo_sparsegrid.conversion.disjunctions import (
    has_disjunctions,
    indicators_of,
    transform_disjunctions,
)
from pyomo_sparsegrid.conversion.inputs import Builder
from pyomo_sparsegrid.conversion.ranges import ranges_of
from pyomo_sparsegrid.conversion.trials import Naming
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expressions.deep_copies import Memo, clone_of
from pyomo_sparsegrid.structure.derived import derived_parameters, set_formulas
from pyomo_sparsegrid.structure.parameters import declared_on


def _as_named(model: BlockData, distribution: Any) -> Any:
    return distribution


@dataclass(frozen=True)
class Source:
    """`model` may be changed. `distribution` names its components, and so does `find`."""

    model: BlockData
    distribution: Any
    objective: ObjectiveData
    find: Callable[[Any, str], list[ComponentBase]]


def own_copy(
    source: Any, distribution: Any, data: Any, caller: str, members: Naming = _as_named
) -> Source:
    """`caller` is the public function's name, for messages. `members` turns `distribution` into one
    that names the random members, as that of two stages does.
    """
    is_model = isinstance(source, BlockData)
    if not (source.parent_block() is None if is_model else callable(source)):
        raise SparseGridError(
            f"{caller} takes a whole model, or a function that returns one. It was given "
            f"{type(source).__name__}."
        )
    concrete = is_model and source.is_constructed()
    if data is not None and (concrete or not is_model):
        raise SparseGridError("data= is for an AbstractModel. Leave it out, or give one.")
    memo: Memo = {}
    if concrete:
        model = clone_of(source, memo)
        _pass_formulas(source, model, members(model, copied(distribution, memo)), memo)
        distribution = copied(distribution, memo)
    else:
        model, distribution = symbolic_model(
            Builder(source, distribution, data), distribution, members
        )
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise SparseGridError(
            f"'{model.name}' has {len(objectives)} active objectives, and {caller} needs exactly "
            "one. Add one, or deactivate the others."
        )
    if has_disjunctions(model):
        transform_disjunctions(model, ranges_of(*declared_on(model, members(model, distribution))))

    def find(names: Any, option: str) -> list[ComponentBase]:
        found = []
        for name in one_or_many(names):
            for item in find_all(source if concrete else model, name):
                if item.model() is source:
                    item = memo[id(item)] if concrete else find_all(model, item.name)[0]
                if item.model() is not model.model():
                    raise SparseGridError(
                        f"{option} lists '{item.name}', which is not part of '{model.name}'. Give "
                        "the model's own, or its name."
                    )
                found += indicators_of(item)
        return found

    return Source(model, distribution, objectives[0], find)


def _pass_formulas(source: BlockData, clone: BlockData, distribution: Any, memo: Memo) -> None:
    """A rule may read the source through its closure, so only there does it show what it reads."""
    try:
        members = declared_on(clone, distribution)[0].parameters
    except SparseGridError:
        return  # The stochastic model will say what is wrong, with its own names.
    originals = (source.find_component(each.parent_component().name) for each in members)
    pairs = zip(originals, members, strict=True)
    random = [own[each.index()] for own, each in pairs if each.index() in members_of(own)]
    set_formulas(copy.deepcopy(pair, memo) for pair in derived_parameters(source, random))
