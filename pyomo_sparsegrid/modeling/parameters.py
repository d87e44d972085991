"""Match the declared distributions to a block's random parameters."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.modeling.scope import find, inside
from pyomo_sparsegrid.quadrature.distributions.catalogue import as_joint
from pyomo_sparsegrid.quadrature.distributions.joint import Factor, Joint

_Group = tuple[list[Any], Factor | None]


def random_parameters(block: Any, components: Sequence[Any]) -> tuple[list[Any], Joint | None]:
    """Return the random parameters and their distribution, which is None if some have none."""
    groups: list[_Group] = []
    declared: dict[int, tuple[_Group, Any]] = {}
    sources = [c for c in components if c._declared.distribution is not None] or components[:1]
    for component in sources:
        try:
            own = list(_groups(block, component._declared.distribution))
        except SparseGridError as error:
            raise type(error)(f"In the distribution of '{component.name}': {error}") from None
        for group in own:
            earlier = [declared[id(each)] for each in group[0] if id(each) in declared]
            if not earlier:
                groups.append(group)
                declared.update({id(each): (group, component) for each in group[0]})
            elif earlier[0][1] is component or not _same_group(earlier[0][0], group):
                name = next(each.name for each in group[0] if id(each) in declared)
                raise SparseGridError(
                    f"'{earlier[0][1].name}' and '{component.name}' give conflicting distributions "
                    f"for '{name}'. Statistics over one block share its scenarios: declare each "
                    "parameter once, or use two blocks."
                )
    parameters = [each for members, _ in groups for each in members]
    if len(declared) < len(parameters) or not parameters:
        raise SparseGridError(
            f"The distribution of '{sources[0].name}' must name at least one random parameter, "
            "and each only once."
        )
    factors = [factor for _, factor in groups if factor is not None]
    return parameters, Joint(factors) if len(factors) == len(groups) else None


@contextmanager
def undo_on_error(components: Sequence[Any]) -> Iterator[None]:
    """Remove the members that Pyomo creates when an unset Param is looked up, if the work fails."""
    blocks = {id(each.block): each.block for each in components}.values()
    params = [p for block in blocks for p in block.component_objects(pyo.Param) if p.mutable]
    before = [(param, set(param.sparse_keys())) for param in params]
    try:
        yield
    except BaseException:
        for param, keys in before:
            for key in set(param.sparse_keys()) - keys:
                del param[key]
        raise


def _groups(block: Any, distribution: Any) -> Iterator[_Group]:
    if not isinstance(distribution, Mapping):
        found = [
            p for p in block.component_objects(pyo.Param) if p.mutable and not p.is_reference()
        ]
        if len(found) != 1:
            names = ", ".join(each.name for each in found) or "none"
            raise SparseGridError(
                f"Block '{block.name}' does not have exactly one mutable Param ({names}). Say "
                'which parameters are random, as in distribution={"demand": stats.norm(5, 1)}.'
            )
        yield from _assign(block, found[0], distribution)
        return
    for key, value in distribution.items():
        if isinstance(key, tuple):
            members = [each for name in key for each in _members(block, find(block, name))]
            yield from _match(members, value, str(tuple(map(str, key))), copies=False)
        else:
            yield from _assign(block, find(block, key), value)


def _assign(block: Any, component: Any, distribution: Any) -> Iterator[_Group]:
    if not isinstance(distribution, Mapping):
        yield from _match(_members(block, component), distribution, component.name, copies=True)
        return
    for index, value in distribution.items():
        if not component.is_indexed() or index not in component.index_set():
            raise SparseGridError(f"'{component.name}' has no index {index!r}. Use one of its own.")
        _require_settable(component)
        yield from _assign(block, component[index], value)


def _require_settable(item: Any) -> None:
    component = item.parent_component()
    if not (component.ctype is pyo.Var or (component.ctype is pyo.Param and component.mutable)):
        what = "an immutable Param" if component.ctype is pyo.Param else "neither Param nor Var"
        raise SparseGridError(
            f"'{item.name}' is {what}, so it cannot be random. Declare it as "
            "Param(mutable=True), or as a fixed Var."
        )


def _members(block: Any, item: Any) -> list[Any]:
    _require_settable(item)
    members = [item]
    if item.is_indexed():
        whole = item.ctype is pyo.Param and item.index_set().isfinite()
        members = [item[index] for index in (item.index_set() if whole else item)]
    for member in members:
        if not inside(member, block):
            raise SparseGridError(
                f"'{member.name}' is outside block '{block.name}'. Move it into the block."
            )
        if member.is_variable_type() and not member.fixed:
            raise SparseGridError(
                f"'{member.name}' is a free Var, so it cannot be random. Fix it, or declare it "
                "as Param(mutable=True)."
            )
    return members


def _match(members: list[Any], distribution: Any, name: str, copies: bool) -> Iterator[_Group]:
    if distribution is None:
        yield members, None
        return
    try:
        joint = as_joint(distribution)
    except SparseGridError as error:
        raise type(error)(f"For '{name}': {error}") from None
    if copies and joint.width == 1 and not isinstance(distribution, list | tuple):
        joint = Joint(joint.factors * len(members))
    if joint.width != len(members):
        raise SparseGridError(
            f"'{name}' has {len(members)} members, and its distribution has dimension "
            f"{joint.width}. Give one dimension per member, in index order."
        )
    for place in joint.placed:
        yield members[place.outputs], place.factor


def _same_group(first: _Group, second: _Group) -> bool:
    return list(map(id, first[0])) == list(map(id, second[0])) and _same(first[1], second[1])


def _same(first: Any, second: Any) -> bool:
    """Compare factors by value. Users' functions are the same only if they are one object."""
    if type(first) is not type(second):
        return False
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second)
    if isinstance(first, Joint):
        return _same(first.factors, second.factors)
    if isinstance(first, partial):
        return _same((first.func, first.args), (second.func, second.args))
    if isinstance(first, tuple | list):
        return len(first) == len(second) and all(map(_same, first, second))
    if is_dataclass(first):
        names = [field.name for field in fields(first) if field.compare]
        return all(_same(getattr(first, name), getattr(second, name)) for name in names)
    return bool(first == second)
