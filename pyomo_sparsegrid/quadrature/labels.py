"""Match labelled data by its labels. Default and unrelated labels leave it to go by position."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from pyomo_sparsegrid.errors import SparseGridError, listed
from pyomo_sparsegrid.quadrature.arrays import Array, finite_array

Labels = tuple[Any, ...] | None


def labels_of(values: Any, axis: int = 0) -> Labels:
    """Return the labels of a pandas object along an axis, if it has one."""
    axes = getattr(values, "axes", None)
    return tuple(axes[axis].tolist()) if isinstance(axes, list) and axis < len(axes) else None


def spelling(label: Any) -> str:
    """Files turn numbers into text, and add spaces to it."""
    if isinstance(label, tuple):
        return ",".join(map(spelling, label))
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label).replace("\ufeff", "").strip()


def places_of(labels: Sequence[Any], names: Sequence[Collection[Any]]) -> list[list[int]]:
    """Return, for each set of `names`, the positions of the labels that are one of them.

    A difference of case counts only where there is an exact match too.
    """
    exact, loose = defaultdict(list), defaultdict(list)
    for i, label in enumerate(map(spelling, labels)):
        exact[label].append(i)
        loose[label.casefold()].append(i)
    found = []
    for own in ([spelling(name) for name in each] for each in names):
        options = [*(exact.get(name) for name in own), *(loose.get(n.casefold()) for n in own)]
        found.append(next(filter(None, options), []))
    return found


def is_default(labels: Labels) -> bool:
    return labels is None or labels == tuple(range(len(labels)))


def matching(labels: Labels, names: Sequence[Sequence[Any]], what: str) -> list[int] | None:
    """Return the position among `labels` of each item, which has several `names`.

    Return None if the data goes by position. The error calls the two sides `what`.
    """
    if labels is None:
        return None
    places = places_of(labels, names)
    order = [own[0] for own in places if len(own) == 1]
    if len(set(order)) == len(names) == len(labels):
        return order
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
