"""Find a block's components, and the blocks around one."""

import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_sparsegrid.errors import SparseGridError, listed


def enclosing(item: ComponentBase) -> Iterator[BlockData]:
    """Yield the blocks around a component, from the inside out."""
    block = item.parent_block() if isinstance(item, ComponentBase) else None
    while block is not None:
        yield block
        block = block.parent_block()


def inside(item: ComponentBase, block: BlockData) -> bool:
    return any(each is block for each in enclosing(item))


def members_of(component: ComponentBase) -> dict[Hashable, ComponentBase]:
    """Return a component's members by index. Pyomo lists none for a scalar Param with no value."""
    if component.ctype is pyo.Param and not component.is_indexed():
        return {None: component}
    return (
        dict(component.items())
        if hasattr(component, "items") and component.ctype is not pyo.Suffix
        else {}
    )


def find(block: BlockData, name: str | ComponentBase) -> ComponentBase:
    """Return the component that `name` means: a name relative to `block`, or a component."""
    if isinstance(name, ComponentBase):
        return name
    is_plain = isinstance(name, str) and name.isidentifier()
    if is_plain and (found := block.component(name)) is not None:
        return found  # Pyomo's parser takes milliseconds to set up.
    try:
        found = block.find_component(name) if isinstance(name, str) else None
    except (OSError, AssertionError, ValueError, KeyError, TypeError):  # From Pyomo's parser.
        found = None
    if found is None and isinstance(name, str):  # That drops the spaces around a label.
        members = block.component_data_objects((pyo.Param, pyo.Var))
        named = (m for m in members if isinstance(m, ComponentBase))
        found = next((m for m in named if m.getname(True, relative_to=block) == name), None)
    family = block.component(name.partition("[")[0]) if isinstance(name, str) else None
    if found is None and family is not None and family.is_indexed() and len(family):
        indices = listed([repr(each) for each in family], 3)
        raise SparseGridError(
            f"'{family.name}' has no member {name!r}. Give one of its indices, as it is written: "
            f"it has {indices}."
        )
    if found is None:
        known = [
            c.local_name for c in block.component_objects((pyo.Param, pyo.Var), descend_into=False)
        ]
        raise SparseGridError(
            f"Block '{block.name}' has no component {name!r}. Give a name relative to the block: "
            f"it has {', '.join(known[:12]) or 'no Param or Var of its own'}."
        )
    return found


def find_all(block: BlockData, name: str | ComponentBase) -> list[ComponentBase]:
    """Do what `find` does, and take slices too, such as ``m.unit[:].size`` or "unit[*].size"."""
    if isinstance(name, str) and ("*" in name or ":" in name):
        with suppress(OSError, AssertionError, ValueError, KeyError, TypeError):
            pattern = re.sub(r"(?<=[\[,])\s*:\s*(?=[\],])", "*", name)
            if found := list(pyo.ComponentUID(pattern).list_components(block)):
                return found
    if not isinstance(name, IndexedComponent_slice):
        return [find(block, name)]
    try:
        return list(name) or [find(block, str(name))]
    except (AttributeError, KeyError) as error:
        raise SparseGridError(f"The slice {name} fails on a member ({error}). Narrow it.") from None


def one_or_many(items: Any) -> Any:
    """Put a lone name, component or slice into a list. Each could be iterated by mistake."""
    return [items] if isinstance(items, str | ComponentBase | IndexedComponent_slice) else items


def owned(
    block: BlockData, ctype: type, apart_from: Sequence[ComponentBase] = ()
) -> list[ComponentBase]:
    """Return the active members of a type that belong to `block`, not just by a Reference.

    Those in the inner blocks `apart_from` are left out.
    """
    ends = {id(each) for each in (block, *apart_from)}
    return [
        each
        for each in block.component_data_objects(ctype, active=True)
        if next((outer for outer in enclosing(each) if id(outer) in ends), None) is block
    ]


def is_active(item: ComponentBase) -> bool:
    return bool(item.active and all(block.active for block in enclosing(item)))
