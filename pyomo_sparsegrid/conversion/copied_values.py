"""Find the values that Python has copied from a random input, out of Pyomo's sight.

``value(m.k)``, ``initialize=k`` and ``fix(k)`` each take a number. So the model is built again with
other plain numbers, and compared with the symbolic one at those numbers. A `Param` or a fixed
variable that differs is followed, if it has a formula or is linear in one input. The rest is
refused.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence, Set
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.param import ParamData
from pyomo.gdp import Disjunct

from pyomo_sparsegrid.components.lookup import members_of
from pyomo_sparsegrid.conversion.formulas import (
    EQUATION,
    computed_params,
    differing_params,
    follow_fixed_variables,
    formulas_of,
)
from pyomo_sparsegrid.conversion.inputs import Builder, Tracing
from pyomo_sparsegrid.conversion.trials import (
    Inputs,
    Naming,
    Trial,
    is_close,
    trial_at,
    trials_of,
)
from pyomo_sparsegrid.errors import UnsupportedModelError, listed
from pyomo_sparsegrid.expressions.point import Point, starting_value
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.structure.derived import set_formulas

_SAME_SUM = 1e-7  # Two builds may add a constraint's terms in different orders.
# Variables move off their initial values, where terms can vanish, and stay near enough for the
# model to be defined.
_FACTORS = 1, 1.01
_OFFSETS = 0, 1e-3  # For those that start at zero.


def symbolic_model(builder: Builder, distribution: Any, members: Naming) -> tuple[BlockData, Any]:
    """Return the symbolic model, and `distribution` with the keys that name its components."""
    refusals = {}
    for builder.tracing in Tracing:
        builder.transforms = True
        try:
            return _verified_model(builder, distribution, members)
        except UnsupportedModelError as refusal:
            refusals[builder.tracing] = refusal
    raise refusals[Tracing.FUNCTIONS]  # It names the first step that nothing can follow.


def _verified_model(builder: Builder, distribution: Any, members: Naming) -> tuple[BlockData, Any]:
    model, names = builder.symbolic()
    inputs = Inputs(model, names, distribution, members)
    trials = trials_of(builder, inputs)
    differing = list[str]()
    found = differing_params(inputs, trials)
    while new := [n for n in (*found, *computed_params(builder, inputs)) if n not in differing]:
        differing = [
            p.name for p in model.component_objects(pyo.Param) if p.name in (*differing, *new)
        ]
        model, names = builder.symbolic(differing)
        inputs = Inputs(model, names, distribution, members)
        found = []
    _require_settled_conditions(builder, inputs, differing)
    formulas = formulas_of(builder, inputs, differing, trials)
    set_formulas(formulas)
    follow_fixed_variables(builder, inputs, differing, trials)
    for each in (model, *(trial.model for trial in trials)):
        _drop_absent_bounds(each, inputs.ids)
    for trial in trials:
        if (name := _difference(inputs, formulas, trial)) is not None:
            if builder.transforms and _is_transformed(model):
                builder.transforms = False  # Ours follows, with big Ms that hold in every scenario.
                return _verified_model(builder, distribution, members)
            raise _refusal(builder, inputs, formulas, trial, name)
    return model, inputs.distribution


def _require_settled_conditions(builder: Builder, inputs: Inputs, derived: Collection[str]) -> None:
    """The `Param`s called `derived` follow the inputs, so they could be anything."""
    if not builder.conditions:
        return
    params = map(inputs.model.find_component, derived)
    following = (each for param in params for each in members_of(param).values())
    ranges = {id(each): (-math.inf, math.inf) for each in following} | inputs.ranges()
    for condition in (each for each in builder.conditions if not each.is_settled(ranges)):
        raise builder.needs_a_number(
            f"a test differs between scenarios: {condition.tested}", condition.line
        )


def _is_transformed(model: BlockData) -> bool:
    blocks = model.component_data_objects((pyo.Block, Disjunct), descend_into=(pyo.Block, Disjunct))
    return any(isinstance(b.parent_component(), Disjunct) and not b.active for b in blocks)


def _drop_absent_bounds(model: BlockData, random: Set[int]) -> None:
    """None in a `Param` means "no bound" only as long as the `Param` is immutable."""
    for variable, side in itertools.product(_all(model, pyo.Var), ("lower", "upper")):
        bound = getattr(variable, side)
        if isinstance(bound, ParamData) and id(bound) not in random and bound(False) is None:
            setattr(variable, side, None)


def _difference(
    inputs: Inputs, formulas: Sequence[tuple[ParamData, Expression]], trial: Trial
) -> str | None:
    """Name what differs between the symbolic model at the trial's values, and the trial's model."""
    point = Point().moved(zip(inputs.members, trial.values, strict=True))
    for member, formula in formulas:
        point = point.moved([(member, point.evaluate(formula))])
    twins = {each.name: each for each in _all(trial.model, pyo.Var)}
    rng = np.random.default_rng(0)
    ours = []
    theirs = []
    for variable in _all(inputs.model, pyo.Var):
        if (twin := twins.get(variable.name)) is None:
            return str(variable.name)
        if id(variable) in point.values or not variable.fixed:
            inside = starting_value(variable) * rng.uniform(*_FACTORS) + rng.uniform(*_OFFSETS)
            own = (
                twin.value
                if twin.fixed and not variable.fixed
                else point.values.get(id(variable), inside)
            )
            ours.append((variable, own))
            theirs.append((twin, own))
    first = _readings(inputs.model, point.moved(ours))
    second = _readings(trial.model, Point().moved(theirs))
    names = (name for name in {**first, **second} if not name.startswith(EQUATION))
    return next((name for name in names if not _agree(first.get(name), second.get(name))), None)


def _all(model: BlockData, kind: type) -> Iterator[ComponentBase]:
    return iter(model.component_data_objects(kind, active=True, descend_into=(pyo.Block, Disjunct)))


def _readings(model: BlockData, point: Point) -> dict[str, list[float]]:
    """Return each constraint's distances from its bounds, and each objective's value and bound."""
    found = {each.name: [point.evaluate(each.expr)] for each in _all(model, pyo.Objective)}
    for constraint in _all(model, pyo.Constraint):
        lower, body, upper = constraint.to_bounded_expression()
        value = point.evaluate(body)
        # Pyomo moves a number, but not a Param, to the other side. The sign tells no more than
        # that.
        found[constraint.name] = sorted(
            abs(value - point.evaluate(e)) for e in (lower, upper) if e is not None
        )
    for variable in _all(model, pyo.Var):
        ends = (each for each in (variable.lower, variable.upper) if each is not None)
        found[f"the bounds of {variable.name}"] = [point.evaluate(each) for each in ends]
    return found


def _agree(first: Sequence[float] | None, second: Sequence[float] | None) -> bool:
    if first is None or second is None or len(first) != len(second):
        return False
    return all(map(is_close, first, second)) or np.allclose(
        first, second, rtol=_SAME_SUM, atol=0, equal_nan=True
    )


def _refusal(
    builder: Builder,
    inputs: Inputs,
    formulas: Sequence[tuple[ParamData, Expression]],
    trial: Trial,
    name: str,
) -> UnsupportedModelError:
    """Change one input at a time, to find the one that is copied."""

    def differs(chosen: str | None) -> bool:
        own = [inputs.name(each) == chosen for each in inputs.members]
        other = trial_at(builder, inputs, np.where(own, trial.values, inputs.nominal))
        return other is not None and _difference(inputs, formulas, other) is not None

    if differs(None):
        return UnsupportedModelError(
            f"{builder.name} gives another '{name}' each time that it is called, or where its "
            "inputs are not plain numbers. Seed what it draws at random, and do not let it test an "
            "input's type. Or give the ConcreteModel in its place."
        )
    names = list(dict.fromkeys(map(inputs.name, inputs.members)))
    culprits = listed([repr(each) for each in list(filter(differs, names)) or names])
    return UnsupportedModelError(
        f"In {builder.name}, '{name}' depends on {culprits} through a plain number, as .value, a "
        "clone or a big M takes one. It would keep the nominal value in every scenario. Write it "
        "as a Pyomo expression of the input."
    )
