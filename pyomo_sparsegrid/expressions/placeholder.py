"""What stands in for a statistic until it is expanded, and makes every solver refuse."""

from typing import Any, NoReturn

from pyomo.core.base.expression import ExpressionData
from pyomo.core.expr.numvalue import NumericValue

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.walker_guard import check_walker


class Statistic(ExpressionData):
    """An expression that summarises a block's scenarios."""

    __slots__ = ()

    @property
    def expanded(self) -> bool:
        raise NotImplementedError

    def refusal(self) -> SparseGridError:
        """Return the error for a solver that cannot take it."""
        return not_expanded(self.name)

    def summarise(self) -> float:
        """Return the value over the current scenarios."""
        raise NotImplementedError


def not_expanded(name: str) -> SparseGridError:
    return SparseGridError(
        f"'{name}' is not expanded. Apply TransformationFactory('sparsegrid.expand') "
        "before you solve, or solve with SolverFactory('sparsegrid')."
    )


class Placeholder(NumericValue):
    """A leaf that can be printed and, after a direct solve, evaluated, but never written.

    Writers and solver interfaces ask each leaf whether it is fixed, or for its component. This one
    answers with an error. A `silent` one has the value zero.
    """

    def __init__(self, owner: Statistic, silent: bool = False) -> None:
        self.owner = owner
        self.silent = silent

    def __call__(self, exception: bool = True) -> float | None:
        if self.silent:
            return 0.0
        try:
            return float(self.owner.summarise())
        except ValueError:
            if exception:
                raise
            return None

    def getname(self, *args: Any, **kwargs: Any) -> str:
        if self.silent:
            return f"({self.owner.name} awaits sparsegrid.expand)"
        return f"{type(self.owner.parent_component()).label}[{self.owner.integrand}]"

    def __str__(self) -> str:
        return self.getname()

    def to_string(self, *args: Any, labeler: Any = None, smap: Any = None, **kwargs: Any) -> str:
        if labeler is not None or smap is not None:  # Only a writer has these.
            self._refuse()
        return self.getname()

    def is_expression_type(self, expression_system: Any = None) -> bool:
        check_walker(self.owner, self.silent)
        return False

    def is_potentially_variable(self) -> bool:
        return True

    def get_units(self) -> Expression:
        return None if self.silent else self.owner.get_units()

    def _refuse(self, *args: Any) -> NoReturn:
        raise self.owner.refusal()

    is_fixed = polynomial_degree = _compute_polynomial_degree = parent_component = _refuse
    fixed = property(_refuse)


# Older writers ask nothing, and report the name of a type that they do not know.
Placeholder.__name__ = "statistic that awaits TransformationFactory('sparsegrid.expand')"
