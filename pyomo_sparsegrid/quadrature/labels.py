"""Match labelled data by its labels. Default and unrelated labels leave it to go by position."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np

from pyomo_sparsegrid.errors import SparseGridError, listed
from pyomo_sparsegrid.quadrature.arrays import Array, finite_array

Labels = tuple[Any, ...] | None
_MOST_LEVELS = 4  # Of a label, in any order. Their permutations grow as a factorial.


class Inherited(tuple[Any, ...]):
    """The labels of a map's inputs, passed to outputs that each follow one input.

    Where they do not all match, the outputs go by position, unless that contradicts them.
    """


class Mixed(Inherited):
    """The same where the outputs mix the inputs, so the labels cannot reorder them.

    They serve to notice that going by position may not be what the user meant.
    """


def labels_of(values: Any, axis: int = 0) -> Labels:
    """Return the labels of a pandas object along an axis, if it has one."""
    axes = getattr(values, "axes", None)
    return tuple(axes[axis].tolist()) if isinstance(axes, list) and axis < len(axes) else None


def spelling(label: object) -> str:
    """Files turn numbers into text, and add spaces to it."""
    if isinstance(label, tuple):
        return ",".join(map(spelling, label))
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label).replace("\ufeff", "").strip()


def _partial_spellings(label: object) -> set[str]:
    """Return what else a label of several levels, such as a pivot's ("load", "west"), may mean."""
    if not isinstance(label, tuple):
        return set()
    levels = [each for each in map(spelling, label) if each]
    found = set()
    for count in range(1, min(len(levels), _MOST_LEVELS) + 1):
        for some in itertools.permutations(levels, count):
            found.add(",".join(some))
            if count == len(levels) > 1:
                found.add(f"{some[0]}[{','.join(some[1:])}]")
    return {each.casefold() for each in found}


def places_of(labels: Sequence[Hashable], names: Sequence[Collection[Hashable]]) -> list[list[int]]:
    """Return, for each set of `names`, the positions of the labels that are one of them.

    An exact match comes first, then one that differs in case, then one by some of a label's levels.
    """
    exact = defaultdict(list)
    loose = defaultdict(list)
    partial = defaultdict(list)
    for i, label in enumerate(labels):
        exact[spelling(label)].append(i)
        loose[spelling(label).casefold()].append(i)
        for each in _partial_spellings(label):
            partial[each].append(i)
    found = []
    for own in ([spelling(name) for name in each] for each in names):
        options = [exact.get(name) for name in own]
        options += [table.get(name.casefold()) for table in (loose, partial) for name in own]
        found.append(next(filter(None, options), []))
    return found


def is_default(labels: Labels) -> bool:
    return labels is None or labels == tuple(range(len(labels)))


def matching(labels: Labels, names: Sequence[Sequence[Hashable]], what: str) -> list[int] | None:
    """Return the position among `labels` of each item, which has several `names`.

    Return None if the data goes by position. The error calls the two sides `what`.
    """
    if labels is None:
        return None
    places = places_of(labels, names)
    order = [own[0] for own in places if len(own) == 1]
    complete = len(set(order)) == len(names) == len(labels)
    if complete and not isinstance(labels, Mixed):
        return order
    if isinstance(labels, Inherited):
        if any(own and i not in own for i, own in enumerate(places)):
            raise SparseGridError(
                f"The order of {what} is in doubt: a map takes the columns "
                f"{listed(list(map(repr, labels)))}, and its results have no labels. Give Affine "
                "a DataFrame as its matrix, or return one from Mapped's function."
            )
        return None
    if is_default(labels) or not any(places):
        return None
    missing = [repr(each[-1]) for each, own in zip(names, places, strict=True) if not own]
    used = {i for own in places for i in own}
    spare = [repr(label) for i, label in enumerate(labels) if i not in used]
    causes = [f"nothing is labelled {listed(missing)}"] * bool(missing)
    causes += [f"{listed(spare)} match nothing"] * bool(spare)
    raise SparseGridError(
        f"The labels of {what} match only in part: {', and '.join(causes) or 'some are repeated'}. "
        "Correct or select them, or pass .to_numpy() to go by position."
    )


def order_like(labels: Labels, model: Labels, what: str) -> Any:
    """Return the index that puts data with `labels` into the order of `model`."""
    if labels is None or model is None or labels == model:
        return slice(None)
    if is_default(model) and set(labels) != set(model):
        return slice(None)
    return matching(labels, [[each] for each in model], what) or slice(None)


def aligned(values: Any, models: Sequence[Labels], what: str) -> Array:
    """Return `values` as a finite array, each axis in the order of one of `models`."""
    array = finite_array(values, what)
    for axis, model in enumerate(models[: array.ndim]):
        order = order_like(labels_of(values, axis), model, what)
        array = np.take(array, np.arange(array.shape[axis])[order], axis)
    return array


def first_labels(*options: Labels) -> Labels:
    """Return the first that are not the default ones, or else the first at all."""
    given = [each for each in options if each is not None]
    return next((each for each in given if not is_default(each)), given[0] if given else None)


def inherited(labels: Labels, reads: Array) -> Labels:
    """Return labels for a map's outputs. ``reads[i, j]`` says that output i depends on input j."""
    if labels is None or is_default(labels) or len(reads) != len(labels):
        return None
    one_each = (reads.sum(axis=0) == 1).all() and (reads.sum(axis=1) == 1).all()
    if one_each and not isinstance(labels, Mixed):
        return Inherited(labels[j] for j in reads.argmax(axis=1))
    return Mixed(labels)
