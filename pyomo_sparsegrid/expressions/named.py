"""Replace the body of a named expression."""

from pyomo.core.base.expression import ExpressionData, NamedExpressionData

from pyomo_sparsegrid.expressions.pyomo_types import Expression


def set_body(item: NamedExpressionData, body: Expression) -> None:
    """A subclass may forbid that, as IDAES's does to catch those who take it for a variable."""
    (ExpressionData if isinstance(item, ExpressionData) else type(item)).set_value(item, body)
