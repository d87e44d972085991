"""Distributions whose location or scale is a Pyomo expression.

The rule is built for the standard variable, and ``location + scale * variable`` enters the model.
"""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.numvalue import NumericValue

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expressions.compiled.symbolic import is_decided
from pyomo_sparsegrid.expressions.deep_copies import Memo
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.reader import leaves
from pyomo_sparsegrid.quadrature.distributions.catalogue import as_joint, labelled_items
from pyomo_sparsegrid.quadrature.distributions.fitted import constant
from pyomo_sparsegrid.quadrature.distributions.freshness import as_it_is_now
from pyomo_sparsegrid.quadrature.distributions.from_scipy import frozen_arguments, frozen_joint
from pyomo_sparsegrid.quadrature.distributions.joint import Joint
from pyomo_sparsegrid.quadrature.labels import Labels, first_labels, order_like

Move = tuple[Any, Any]


def _entries(argument: Any) -> tuple[list[Expression], Labels]:
    if isinstance(argument, ComponentBase) and argument.is_indexed():
        keys = tuple(argument.index_set())
        return [argument[key] for key in keys], keys
    if (pairs := labelled_items(argument)) is not None:
        return [each for _, each in pairs], tuple(key for key, _ in pairs)
    if isinstance(argument, list | tuple) or (isinstance(argument, np.ndarray) and argument.ndim):
        return list(argument), None
    return [argument], None


def _is_pyomo(argument: object) -> bool:
    entries = [argument] if isinstance(argument, ComponentBase) else _entries(argument)[0]
    return any(isinstance(each, NumericValue | ComponentBase) for each in entries)


def _moves(distribution: Any) -> bool:
    if (pairs := labelled_items(distribution)) is not None:
        return any(_moves(each) for _, each in pairs)
    if isinstance(distribution, list | tuple):
        return any(map(_moves, distribution))
    arguments = frozen_arguments(distribution)
    return any(map(_is_pyomo, (arguments or {"": distribution}).values()))


def standardised(distribution: Any) -> tuple[Joint, list[Move | None]]:
    """Return the distribution to integrate, and the move, if any, of each of its outputs."""
    if not _moves(distribution):
        joint = as_joint(distribution)
        return joint, [None] * joint.width
    if (items := labelled_items(distribution)) is not None:
        joint, own_moves = standardised([each for _, each in items])
        return Joint(joint.factors, tuple(key for key, _ in items)), own_moves
    if isinstance(distribution, list | tuple):
        joints, moves = zip(*map(standardised, distribution), strict=True)
        return as_joint(joints), [move for own in moves for move in own]
    arguments = frozen_arguments(distribution) or {"loc": distribution, "scale": 0.0}
    columns = {name: _entries(each) for name, each in arguments.items()}
    labels = first_labels(*(own for _, own in columns.values()))
    count = max(len(each) for each, _ in columns.values())
    table = {}
    for name, (entries, own) in columns.items():
        if len(entries) not in (1, count):
            raise SparseGridError("The distribution's arguments differ in length. Match them.")
        order = np.arange(len(entries))[order_like(own, labels, "the distribution's arguments")]
        table[name] = [entries[i] for i in order] * (count // len(entries))
    pairs: list[Move | None] = list(zip(table.pop("loc"), table.pop("scale"), strict=True))
    if frozen_arguments(distribution) is None:
        return Joint([constant(0.0)] * count, labels), pairs
    shapes = {name: [_shape(name, each) for each in own] for name, own in table.items()}
    standard = {"loc": np.zeros(count), "scale": 1.0}
    if distribution.dist.name == "poisson_binom":
        raise SparseGridError("stats.poisson_binom takes only numbers. Give their values.")
    return Joint(
        as_it_is_now(frozen_joint(distribution.dist, shapes | standard)).factors, labels
    ), pairs


def _shape(name: str, expression: Expression) -> float:
    if not isinstance(expression, NumericValue):
        return float(expression)
    if any(map(is_decided, leaves(expression))) or pyo.value(expression, exception=False) is None:
        raise SparseGridError(
            f"The shape {name} is '{expression}', which is a decision or has no value. Only loc "
            "and scale may depend on decisions: write any other dependence as an equation."
        )
    return float(pyo.value(expression))


def argument_entries(distribution: Any, shapes_only: bool) -> list[Expression]:
    """Return the Pyomo expressions anywhere in a `distribution` argument."""
    pairs = labelled_items(distribution)
    if pairs is not None or isinstance(distribution, list | tuple):
        parts = distribution if pairs is None else [each for _, each in pairs]
        return [item for each in parts for item in argument_entries(each, shapes_only)]
    arguments = list((frozen_arguments(distribution) or {"": distribution}).values())
    chosen = filter(_is_pyomo, arguments[:-2] if shapes_only else arguments)
    return [each for own in chosen for each in _entries(own)[0] if isinstance(each, NumericValue)]


def copied(distribution: Any, memo: Memo) -> Any:
    """Return a `distribution` argument for a clone: with its components, and all else shared."""
    if isinstance(distribution, Mapping):
        return ComponentMap(
            [(copy.deepcopy(key, memo), copied(each, memo)) for key, each in distribution.items()]
        )
    if labelled_items(distribution) is not None:
        return distribution.map(lambda each: copied(each, memo))
    if not _moves(distribution):
        return distribution
    if isinstance(distribution, list | tuple):
        return [copied(each, memo) for each in distribution]
    if frozen_arguments(distribution) is None:
        return copy.deepcopy(distribution, memo)
    twin = copy.copy(distribution)
    twin.args, twin.kwds = copy.deepcopy((distribution.args, distribution.kwds), memo)
    return twin


def with_arguments(distribution: Any, rewrite: Callable[[Expression], Expression]) -> Any:
    """Return a `distribution` argument with `rewrite` applied to each Pyomo expression in it."""

    def argument(value: Any) -> Any:
        if not _is_pyomo(value):
            return value
        entries, labels = _entries(value)
        entries = [rewrite(each) for each in entries]
        if labels is not None:
            return dict(zip(labels, entries, strict=True))
        return entries if isinstance(value, list | tuple | np.ndarray) else entries[0]

    if not _moves(distribution):
        return distribution
    if isinstance(distribution, Mapping):
        pairs = distribution.items()
        return ComponentMap([(key, with_arguments(each, rewrite)) for key, each in pairs])
    if labelled_items(distribution) is not None:
        return distribution.map(lambda each: with_arguments(each, rewrite))
    if isinstance(distribution, list | tuple):
        return [with_arguments(each, rewrite) for each in distribution]
    if frozen_arguments(distribution) is None:
        return argument(distribution)
    twin = copy.copy(distribution)
    twin.args = tuple(map(argument, distribution.args))
    twin.kwds = {name: argument(each) for name, each in distribution.kwds.items()}
    return twin
