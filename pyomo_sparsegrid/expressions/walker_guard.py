"""Stop the parts of Pyomo that would pass an unexpanded integrand by.

The integrand cannot be in the expression tree, where evaluation would take it at nominal values.
Pyomo's substitution, differentiation and scaling offer a leaf no hook. So the leaf looks at who is
asking. That relies on the names of Pyomo's modules, which the tests check.
"""

import sys
from typing import Any

from pyomo.core.base.component import ComponentBase
from pyomo.core.base.constraint import ScalarConstraint
from pyomo.core.expr.visitor import ExpressionReplacementVisitor

from pyomo_sparsegrid.errors import SparseGridError

_DIFFERENTIATORS = ("pyomo.core.expr.calculus.", "pyomo.core.expr.sympy_tools")
_SCALING = "pyomo.core.plugins.transform.scaling"


def _error(what: str, name: str) -> SparseGridError:
    return SparseGridError(
        f"Pyomo's {what} cannot reach the integrand of '{name}', which is not expanded. Apply "
        "TransformationFactory('sparsegrid.expand') first, or change the integrand itself."
    )


def check_walker(owner: ComponentBase, silent: bool) -> None:
    """Call it from the method that a walker calls on the leaf that stands for `owner`."""
    frame = sys._getframe(2)
    module = frame.f_globals.get("__name__", "")
    if module.startswith(_DIFFERENTIATORS) and not silent:
        raise _error("differentiation", owner.name)
    if module == ExpressionReplacementVisitor.__module__:
        walker = frame.f_locals.get("self")
        if isinstance(walker, ExpressionReplacementVisitor) and owner.depends_on(walker.substitute):
            raise _error("substitution", owner.name)


class Guard(ScalarConstraint):
    """Stops solvers even if nothing uses the statistic, and scaling before it changes anything."""

    def parent_block(self) -> Any:
        frame: Any = sys._getframe(1)
        for _ in range(4):
            if frame is not None and frame.f_globals.get("__name__") == _SCALING:
                raise _error("core.scale_model", self.local_name.removesuffix("_unexpanded"))
            frame = frame and frame.f_back
        return super().parent_block()
