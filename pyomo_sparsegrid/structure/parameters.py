"""Match the declared distributions to a block's random parameters."""

import operator
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.param import ParamData

from pyomo_sparsegrid.components.dae_integrals import stale_integrals
from pyomo_sparsegrid.components.location_scale import Move, standardised
from pyomo_sparsegrid.components.lookup import enclosing, find_all, inside
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.quadrature.distributions.catalogue import Empirical, labelled_items
from pyomo_sparsegrid.quadrature.distributions.joint import Factor, Joint
from pyomo_sparsegrid.quadrature.labels import Mixed, matching, places_of
from pyomo_sparsegrid.structure.scope import Layout
from pyomo_sparsegrid.structure.staged import too_deep


class _Group(NamedTuple):
    members: list[ParamData]
    factor: Factor | None
    moves: Sequence[Move | None]
    labels: Sequence[Hashable]


def names_of(parameter: ParamData, block: BlockData) -> list[Hashable]:
    """Return what a column of data may call a parameter, the most specific first."""
    names = [parameter.name, parameter.getname(fully_qualified=True, relative_to=block)]
    index = parameter.index()
    names += [parameter.local_name, *([] if index is None else [index])]
    return names + [parameter.parent_component().local_name] * (
        len(parameter.parent_component()) == 1 and index is not None
    )


def declare_parameters(layout: Layout) -> Joint | None:
    """Fill in the random parameters. Return their distribution, which is None if some have none."""
    components = layout.components
    groups: list[_Group] = []
    declared: dict[int, tuple[_Group, Any]] = {}
    sources = [c for c in components if c._declared.distribution is not None] or components[:1]
    for component in sources:
        try:
            own = list(_groups(layout, component._declared.distribution))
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
    parameters = [each for group in groups for each in group.members]
    layout.parameters = parameters
    if len(declared) < len(parameters) or not parameters:
        raise SparseGridError(
            f"The distribution of '{sources[0].name}' must name at least one random parameter, "
            "and each only once."
        )
    moves = (move for group in groups for move in group.moves)
    layout.moves = {column: move for column, move in enumerate(moves) if move is not None}
    layout.labels = [label for group in groups for label in group.labels]
    factors = [group.factor for group in groups if group.factor is not None]
    return Joint(factors) if len(factors) == len(groups) else None


def declared_on(block: BlockData, distribution: Any) -> tuple[Layout, Joint | None]:
    """Do the same for a block that has no statistic yet."""
    declared = SimpleNamespace(distribution=distribution)
    layout = Layout(block, [SimpleNamespace(_declared=declared, name=block.name)], [])
    return layout, declare_parameters(layout)


@contextmanager
def undo_on_error(components: Sequence[ComponentBase]) -> Iterator[None]:
    """Remove the members that Pyomo creates when an unset Param is looked up, if the work fails."""
    every = {id(each.block): each.block for each in components}
    blocks = [b for b in every.values() if not any(id(each) in every for each in enclosing(b))]
    params = [p for block in blocks for p in block.component_objects(pyo.Param) if p.mutable]
    before = [(param, set(param.sparse_keys())) for param in params]
    stale = [
        (item, item.expr)
        for m in {id(b.model()): b.model() for b in blocks}.values()
        for item in stale_integrals(m)
    ]
    try:
        yield
    except BaseException as error:
        for item, expression in stale:
            item.set_value(expression)
        for param, keys in before:
            for key in set(param.sparse_keys()) - keys:
                del param[key]
        if isinstance(error, RecursionError):  # Pyomo copies and names nested blocks by recursion.
            raise too_deep("blocks nested past Python's recursion limit") from None
        raise


def named_by(block: BlockData, key: Any) -> list[ParamData]:
    """Return the components that one key of a distribution names."""
    names = key if isinstance(key, tuple) else [key]
    return [each for name in names for each in find_all(block, name)]


def _groups(layout: Layout, distribution: Any) -> Iterator[_Group]:
    block = layout.block
    pairs = labelled_items(distribution)
    found = (
        [
            p
            for p in block.component_objects(pyo.Param)
            if p.mutable
            and not p.is_reference()
            and not any(inside(p, each.block) for each in layout.later)
        ]
        if not isinstance(distribution, Mapping)
        else []
    )
    if pairs is None or (len(found) == 1 and found[0].is_indexed()):
        if len(found) != 1 and (named := _named_by_labels(block, distribution)):
            yield from _match(block, named, distribution, block.name, copies=False)
            return
        if len(found) != 1:
            names = ", ".join(each.name for each in found) or "none"
            raise SparseGridError(
                f"Block '{block.name}' does not have exactly one mutable Param ({names}). Say "
                'which parameters are random, as in distribution={"demand": stats.norm(5, 1)}.'
            )
        yield from _assign(block, found[0], distribution)
        return
    tables = [
        id(value) for _, value in pairs if isinstance(value, Empirical) and value._factor.width > 1
    ]
    for key, value in pairs:
        items = named_by(block, key)
        if tables.count(id(value)) > 1 and value._factor.width > sum(map(_width, items)):
            raise SparseGridError(
                f"One Empirical is given for {key!r} and for another key, which would make its "
                'columns independent. Give it once, as in {("east", "west"): Empirical(data)}.'
            )
        if len(items) == 1 and not isinstance(key, tuple):
            yield from _assign(block, items[0], value)
        else:
            members = [each for item in items for each in _members(block, item)]
            name = str(tuple(map(str, key)) if isinstance(key, tuple) else key)
            yield from _match(block, members, value, name, copies=not isinstance(key, tuple))


def _width(item: ComponentBase) -> int:
    return len(item.index_set()) if item.is_indexed() else 1


def _named_by_labels(block: BlockData, distribution: Any) -> list[ParamData]:
    """Return the parameters that a distribution's labels name. A table may have other columns."""
    if isinstance(distribution, Empirical):
        labels: Any = distribution._all_labels()
        params = [p for p in block.component_objects(pyo.Param) if p.mutable]
        members = [p[i] for p in params if p.index_set().isfinite() for i in p.index_set()]
        members += [each for each in block.component_data_objects(pyo.Var) if each.fixed]
        places = places_of(labels, [names_of(each, block)[:3] for each in members])
        if named := sorted((own[0], i) for i, own in enumerate(places) if own):
            return [members[i] for _, i in named]
    labels = None if distribution is None else standardised(distribution)[0].labels
    if not labels or isinstance(labels, Mixed) or not all(isinstance(e, str) for e in labels):
        return []
    return [each for item in named_by(block, tuple(labels)) for each in _members(block, item)]


def _assign(block: BlockData, component: ComponentBase, distribution: Any) -> Iterator[_Group]:
    if not isinstance(distribution, Mapping):
        yield from _match(
            block, _members(block, component), distribution, component.name, copies=True
        )
        return
    for index, value in distribution.items():
        if not component.is_indexed() or index not in component.index_set():
            raise SparseGridError(f"'{component.name}' has no index {index!r}. Use one of its own.")
        require_settable(component)
        yield from _assign(block, component[index], value)


def require_settable(item: ComponentBase) -> None:
    component = item.parent_component()
    if not (component.ctype is pyo.Var or (component.ctype is pyo.Param and component.mutable)):
        what = "an immutable Param" if component.ctype is pyo.Param else "neither Param nor Var"
        raise SparseGridError(
            f"'{item.name}' is {what}, so it cannot be random. Declare it as "
            "Param(mutable=True), or as a fixed Var. Or give two_stage or multi_stage the "
            "function that builds the model, or its AbstractModel, "
            f'as in two_stage(build, {{"{component.local_name}": distribution}}, first_stage).'
        )


def _members(block: BlockData, item: ComponentBase) -> list[ParamData]:
    require_settable(item)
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


def _match(
    block: BlockData, members: list[ParamData], distribution: Any, name: str, copies: bool
) -> Iterator[_Group]:
    if distribution is None:
        yield _Group(members, None, [None] * len(members), [None] * len(members))
        return
    try:
        names = partial(map, partial(names_of, block=block), members)
        if isinstance(distribution, Empirical):
            distribution = distribution._columns_for(list(names()))
        joint, moves = standardised(distribution)
        order = None
        if not (joint.width == len(members) == 1 or joint.labels is None):
            order = matching(joint.labels, list(names()), "the data and the parameters")
    except SparseGridError as error:
        raise type(error)(f"For '{name}': {error}") from None
    labels = joint.column_labels
    if copies and joint.width == 1 < len(members) and not isinstance(distribution, list | tuple):
        joint = Joint(joint.factors * len(members))
        moves = moves * len(members)
        labels = [None] * len(members)
    if joint.width != len(members):
        raise SparseGridError(
            f"'{name}' has {len(members)} members, and its distribution has dimension "
            f"{joint.width}. Give one dimension per member, in index order. A list of numbers is "
            "a list of constants: for observations, use Empirical."
        )
    members = members if order is None else [members[i] for i in np.argsort(order)]
    for place in joint.placed:
        yield _Group(
            members[place.outputs], place.factor, moves[place.outputs], labels[place.outputs]
        )


def _same_group(first: _Group, second: _Group) -> bool:
    moves = (
        [str(part) for move in each.moves for part in move or [None]] for each in (first, second)
    )
    same = list(map(id, first.members)) == list(map(id, second.members))
    return same and _same(first.factor, second.factor) and operator.eq(*moves)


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
