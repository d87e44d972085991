"""A model's parts as the user wrote them: the first stage, and one scenario of each block."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.param import ParamData

from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic
from pyomo_sparsegrid.expressions.graph import Node
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.point import LOADED
from pyomo_sparsegrid.expressions.statements import Variable
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.structure.structure import Structure
from pyomo_sparsegrid.structure.template import Template


@dataclass(frozen=True)
class Part:
    """`owners` has the objective or the statistic that each output of `symbolic` belongs to.

    The first stage has no `template`. No helper variable or row of ours is in a part.
    """

    symbolic: Symbolic
    owners: Sequence[ComponentBase]
    template: Template | None

    @cached_property
    def unknowns(self) -> list[ComponentBase]:
        """The Pyomo variables and statistics behind the first leaves of the tape."""
        items = [*self.symbolic.free, *self.symbolic.decided]
        return [each.origin if isinstance(each, Variable) else each for each in items]

    def leaves(self, unknowns: Array, given: Callable[[Sequence[Node]], Sequence[Array]]) -> Array:
        """Return the tape's leaves, with one column for each column of `unknowns`."""
        count = unknowns.shape[1]
        symbolic = self.symbolic
        data = np.repeat(symbolic.data_values(LOADED)[:, None], count, axis=1)
        rows = given(symbolic.given) if symbolic.given else ()
        return np.vstack([unknowns, data, *(np.broadcast_to(each, count) for each in rows)])


def parts_of(structure: Structure) -> list[Part]:
    """Return the first stage, and then each block in the order of `structure.stages`."""
    first = Part(structure.symbolic, structure.objectives, None)
    return [first, *map(_block_part, structure.stages)]


def _block_part(template: Template) -> Part:
    statistics = template.statistics
    if all(each.measure.is_linear for each in statistics):
        return Part(template.symbolic, statistics, template)
    pairs = [(each, term) for each in statistics for term in each.arguments]
    outputs = [template.scope.read(term) for _, term in pairs]
    stated = template.stated
    return Part(Symbolic(stated.variables, stated.rows, outputs), [s for s, _ in pairs], template)


def random_parameters(structure: Structure) -> list[ParamData]:
    layouts = (template.scope.layout for template in structure.stages)
    return [each for layout in layouts for each in [*layout.parameters, *layout.derived]]


def is_pure_number(owner: ComponentBase) -> bool:
    """Whether it is a statistic that has no units, whatever those of its arguments."""
    return isinstance(owner, Statistic) and not owner.measure.power


def is_whole(item: ComponentBase) -> bool:
    return bool(item.is_variable_type() and not item.is_continuous())


def is_binary(item: ComponentBase) -> bool:
    if not is_whole(item):
        return False
    try:
        return bool(item.bounds == (0, 1))
    except ValueError:  # A bound is a random parameter with no value of its own.
        return bool(item.is_binary())


def power_of_two(size: float) -> float:
    """Dividing by a power of two changes no digit."""
    return math.ldexp(1.0, round(math.log2(size)))
