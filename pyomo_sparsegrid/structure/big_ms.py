"""Refuse the big Ms that one of Pyomo's transformations has computed from nominal values."""

import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.gdp import Disjunct, GDP_Error

from pyomo_sparsegrid.errors import UnsupportedModelError
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.reader import leaves
from pyomo_sparsegrid.structure.scope import Layout


def refuse_nominal_big_ms(layout: Layout) -> None:
    random = {id(p) for stage in layout.stages() for p in [*stage.parameters, *stage.derived]}

    def reads_random(expression: Expression) -> bool:
        return not random.isdisjoint(map(id, leaves(expression)))

    kinds = pyo.Block, Disjunct
    for disjunct in layout.block.component_data_objects((pyo.Block, Disjunct), descend_into=kinds):
        if (
            not isinstance(disjunct.parent_component(), Disjunct)
            or disjunct.transformation_block is None
        ):
            continue
        by_big_m = "hull" not in disjunct.transformation_block.name
        for constraint in disjunct.component_data_objects(pyo.Constraint):
            variables = (each for each in leaves(constraint.expr) if each.is_variable_type())
            bounds = any(
                reads_random(end) for each in variables for end in (each.lower, each.upper)
            )
            if (bounds or (by_big_m and reads_random(constraint.expr))) and not _is_given(
                constraint
            ):
                raise UnsupportedModelError(
                    f"'{constraint.name}' depends on a random parameter, and its disjunction was "
                    "transformed at the nominal value, so its big M is wrong in other scenarios. "
                    "Give two_stage the model before that transformation, or give gdp.bigm a bigM "
                    "that is valid for all."
                )


def _is_given(constraint: ConstraintData) -> bool:
    try:
        sides = pyo.TransformationFactory("gdp.bigm").get_M_value_src(constraint)
    except (GDP_Error, KeyError, AttributeError):  # Another transformation took it.
        return False
    return all(value is None or source is not None for value, source, _ in sides)
