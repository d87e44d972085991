"""Find the `Param`s that are computed from random ones, which would otherwise stay nominal.

Pyomo keeps only a `Param`'s value, and the rule that gave it. So each rule is called again. Pyomo
has no public way to that rule.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from numbers import Real

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.initializer import ConstantInitializer, ItemInitializer
from pyomo.core.base.param import ParamData
from pyomo.core.expr.numvalue import NumericValue

from pyomo_sparsegrid.components.lookup import members_of
from pyomo_sparsegrid.errors import UnsupportedModelError
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.reader import leaves

_MOST_MEMBERS = 20_000  # Of one `Param`, whose rules are called again.
_SAME = 1e-12  # Relative. A rule that is called again gives the same but for rounding.
_CHANGE = 0.125  # Far above rounding, and small enough for a rule to stay defined.


class Formulas(ItemInitializer):
    """A `Param`'s rule as expressions, which a clone maps to its own components."""


def set_formulas(formulas: Iterable[tuple[ParamData, Expression]]) -> None:
    """Record what each member is computed from. A rule's closure would not survive a clone."""
    tables: dict[int, tuple[pyo.Param, dict[Hashable, Expression]]] = {}
    for member, formula in formulas:
        param = member.parent_component()
        if id(param) not in tables:
            tables[id(param)] = param, {key: each.value for key, each in members_of(param).items()}
        tables[id(param)][1][member.index()] = formula
    for param, table in tables.values():
        param._rule = Formulas(table)


def rule_results(param: pyo.Param, random: Set[int]) -> dict[Hashable, object]:
    """Return what the rule gives now for each member whose id is not in `random`.

    Return nothing if that can only be a number.
    """
    rule = param._rule
    if rule is None or param.is_reference() or len(param) > _MOST_MEMBERS:
        return {}
    if isinstance(rule, ConstantInitializer) and not isinstance(rule.val, NumericValue):
        return {}
    keys = list(param.sparse_keys()) if param.is_indexed() else [None]
    keys = [key for key in keys if not (param.mutable and id(param[key]) in random)]
    try:
        return {key: rule(param.parent_block(), key) for key in keys}
    except Exception:  # The rule is the user's code, and may not bear a second call.
        return {}


def derived_parameters(
    model: BlockData, random: Sequence[ParamData]
) -> list[tuple[ParamData, Expression]]:
    """Return the mutable members that follow `random` ones, with their formulas.

    Raise for a `Param` that depends on them in a way that cannot be followed.
    """
    own = set(map(id, random))
    params = model.component_objects(pyo.Param)
    results = [(param, found) for param in params if (found := rule_results(param, own))]
    known = set(own)
    formulas = []
    # In the order of declaration, so each follows those that it reads.
    for param, found in results:
        for key, result in found.items():
            if isinstance(result, NumericValue) and not known.isdisjoint(map(id, leaves(result))):
                if not param.mutable:
                    raise _nominal(param, "is not mutable")
                known.add(id(param[key]))
                formulas.append((param[key], result))
    _refuse_copies(results, [*random, *(member for member, _ in formulas)], own)
    return formulas


def _refuse_copies(
    results: Sequence[tuple[pyo.Param, Mapping[Hashable, object]]],
    sources: Sequence[ParamData],
    random: Set[int],
) -> None:
    """A rule that gives plain numbers shows its dependence when the sources change."""
    plain = [(p, found) for p, found in results if not isinstance(p._rule, ItemInitializer)]
    plain = [
        (p, found)
        for p, found in plain
        if _numbers(found) and _numbers(rule_results(p, random)) == _numbers(found)
    ]
    if not plain:
        return
    values = [(each, each(exception=False)) for each in sources]
    values = [(each, value) for each, value in values if isinstance(value, Real)]
    try:
        for each, value in values:
            each._value = value * (1 + _CHANGE) if value else _CHANGE  # Past any validation rule.
        moved = [(p, _numbers(found), _numbers(rule_results(p, random))) for p, found in plain]
    finally:
        for each, value in values:
            each._value = value
    for param, before, after in moved:
        if any(
            abs(after.get(key, value) - value) > _SAME * abs(value) for key, value in before.items()
        ):
            raise _nominal(param, "takes a plain number from it, as value() does")


def _numbers(found: Mapping[Hashable, object]) -> dict[Hashable, float]:
    return {key: float(value) for key, value in found.items() if isinstance(value, Real)}


def _nominal(param: pyo.Param, cause: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"'{param.name}' is computed from a random parameter and {cause}, so it would keep its "
        "nominal value in every scenario. Declare it as an Expression of that parameter or, if it "
        "is meant to stay, initialize it with a number."
    )
