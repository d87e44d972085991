"""Round the cusp that a fractional power has at zero, as in a cost by the six-tenths rule.

Its slope is infinite there, so a solver fails wherever it is best not to build or use something.
Only the first stage's cusps are rounded. Scenarios are solved from inside their bounds, and many
pass a power as it is that they would not pass once it is rounded.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as pyomo_expr
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.var import VarData

from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.reader import has_units, subexpressions
from pyomo_sparsegrid.scaling.parts import Part, random_parameters
from pyomo_sparsegrid.scaling.scales import Scales
from pyomo_sparsegrid.scaling.terms import is_constant, terms_of
from pyomo_sparsegrid.structure.structure import Structure

# A share of the vanishing factor's size. From a hundred widths on, no digit of the power changes.
# A narrower rounding costs Ipopt more iterations.
_WIDTH = 2.0**-20
# A solver ends this near to zero. The power as written would magnify what is left.
LEAST_AT_A_CUSP = _WIDTH / 2**10


@dataclass(frozen=True)
class Cusp:
    """`power` raises a product to `exponent`.

    The product is of the factors in `vanishing`, each with its size, and of the `others`, each to
    the power 1 or -1.
    """

    power: Expression
    exponent: float
    vanishing: Sequence[tuple[Expression, float]]
    others: Sequence[tuple[Expression, int]]

    @property
    def variables(self) -> list[VarData]:
        return [term for factor, _ in self.vanishing for _, term in terms_of(factor)]

    def rounded(self) -> Expression:
        """Return an expression that is also zero at the cusp, but has a finite slope there."""
        base: Expression = 1
        share: Expression = 1
        for factor, size in self.vanishing:
            width = _WIDTH * size * (pyo.units.get_units(factor) if has_units(factor) else 1)
            lifted = factor + width * pyo.exp(-factor / (2 * width))  # It rises from `width` on.
            base = base * lifted
            share = share * factor / lifted
        for factor, sign in self.others:
            base = base * factor if sign > 0 else base / factor
        return share * base**self.exponent


def cusps_of(
    structure: Structure,
    parts: Sequence[Part],
    scales: Scales,
    variables: Iterable[VarData],
    twin: Callable[[ComponentBase], ComponentBase] = lambda item: item,
) -> list[Cusp]:
    """Return the cusps in `variables`: the model's, or those of the clone that `twin` leads to."""
    if not any(part.symbolic.takes_roots for part in parts):
        return []
    sizes = {id(twin(each)): scales.of(each) for each in variables}
    random = {id(twin(each)) for each in random_parameters(structure)}
    rows = (row.origin for part in parts for row in part.symbolic.rows if row.origin is not None)
    everything = [twin(each).expr for each in [*structure.objectives, *rows]]
    found = []
    for item in subexpressions(pyomo_expr.SumExpression(everything)):
        if 0 < (exponent := _exponent(item, random)) < 1:
            factors = [
                (each, sign, _size_if_it_vanishes(each, sizes) if sign > 0 else 0.0)
                for each, sign in _factors(item.args[0], 1)
            ]
            if vanishing := [(each, size) for each, _, size in factors if size]:
                others = [(each, sign) for each, sign, size in factors if not size]
                found.append(Cusp(item, exponent, vanishing, others))
    return found


def _exponent(item: Expression, random: set[int]) -> float:
    if isinstance(item, pyomo_expr.UnaryFunctionExpression) and item.getname() == "sqrt":
        return 0.5
    if isinstance(item, pyomo_expr.PowExpression) and is_constant(item.args[1], random):
        return float(pyo.value(item.args[1]))
    return 1.0


def _factors(item: Expression, sign: int) -> Iterator[tuple[Expression, int]]:
    if isinstance(item, pyomo_expr.ProductExpression | pyomo_expr.DivisionExpression):
        yield from _factors(item.args[0], sign)
        yield from _factors(
            item.args[1], -sign if isinstance(item, pyomo_expr.DivisionExpression) else sign
        )
    elif type(item) in native_types or isinstance(item, Statistic):
        yield item, sign
    elif item.is_named_expression_type():
        yield from _factors(item.expr, sign)
    else:
        yield item, sign


def _may_vanish(variable: VarData) -> bool:
    return variable.lower is not None and bool(pyo.value(variable.lower, exception=False) == 0)


def _size_if_it_vanishes(item: Expression, sizes: Mapping[int, float]) -> float:
    """Return zero unless `item` is a positive sum of variables that may each be zero or more."""
    size = 0.0
    for weight, term in terms_of(item):
        if weight <= 0 or id(term) not in sizes or not _may_vanish(term):
            return 0.0
        size += weight * sizes[id(term)]
    return size
