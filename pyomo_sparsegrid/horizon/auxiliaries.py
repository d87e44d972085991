"""Place the variables that Pyomo makes for disjunctions and logic, whose indices are no periods."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables
from pyomo.gdp import Disjunct, Disjunction
from scipy.cluster.hierarchy import DisjointSet

# Only its name shows that a block is a transformation's.
_GENERATED = ("_pyomo_gdp_", "_logical_to_disjunctive", "logic_to_linear")
_BLOCKS = (pyo.Block, Disjunct)


class Owner(NamedTuple):
    """The component of the user's that something was made for, and its number there if any."""

    item: ComponentBase
    numbers: tuple[int, ...] = ()


def owners_in(model: BlockData) -> dict[int, Owner]:
    """Return, by id, the disjunction of each disjunct and the Boolean of each binary."""
    owners: dict[int, Owner] = {}
    for disjunction in model.component_data_objects(Disjunction, descend_into=_BLOCKS):
        owners |= {id(d): Owner(disjunction, (k,)) for k, d in enumerate(disjunction.disjuncts)}
    for boolean in model.component_data_objects(pyo.BooleanVar, descend_into=_BLOCKS):
        binary = boolean.get_associated_binary()
        if binary is not None and _is_generated(binary) and not _is_generated(boolean):
            owners[id(binary)] = Owner(boolean)
    return owners


def _is_generated(item: ComponentBase) -> bool:
    block = item.parent_block()
    return block is not None and (block.local_name.startswith(_GENERATED) or _is_generated(block))


def stages_of_auxiliaries(
    model: BlockData, owners: Mapping[int, Owner], stage_of: Callable[[VarData], int]
) -> dict[int, int]:
    """Return, by id, the stage of each variable that only serves to state a condition.

    Those that share a constraint state one condition. Like a constraint, it belongs to the last
    stage that it reads.
    """
    blocks = model.component_objects(pyo.Block, descend_into=_BLOCKS)
    if not any(each.local_name.startswith(_GENERATED) for each in blocks):
        return {}
    conditions = DisjointSet()
    reads: list[tuple[int, int]] = []
    for variables in _variables_by_constraint(model):
        made = {id(v): None for v in variables if id(v) not in owners and _is_generated(v)}
        for each in made:
            conditions.add(each)
            conditions.merge(each, next(iter(made)))
        if made:
            stages = (stage_of(v) for v in variables if id(v) not in made)
            reads.append((next(iter(made)), max(stages, default=0)))
    last: dict[int, int] = {}
    for each, stage in reads:
        last[conditions[each]] = max(last.get(conditions[each], 0), stage)
    return {each: last[conditions[each]] for each in conditions}


def _variables_by_constraint(model: BlockData) -> Iterator[list[VarData]]:
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        yield list(identify_variables(constraint.expr, include_fixed=False))
