"""Ipopt would relax integer variables without a word."""

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_sparsegrid.expressions.reader import leaves
from pyomo_sparsegrid.programs.algebraic import integer_error


def integer_in_use(model: BlockData) -> VarData:
    variables = model.component_data_objects(pyo.Var)
    integers = {id(each) for each in variables if not each.fixed and not each.is_continuous()}
    rows = model.component_data_objects((pyo.Constraint, pyo.Objective), active=True)
    items = (item for row in rows for item in leaves(row.expr, through_statistics=True))
    return next((item for item in items if id(item) in integers), None) if integers else None


def refuse_integers(model: BlockData) -> None:
    if (variable := integer_in_use(model)) is not None:
        raise integer_error(variable.name)
