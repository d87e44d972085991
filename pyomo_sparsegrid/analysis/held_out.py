"""Read observed outcomes, one per row, as a model's scenarios."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_sparsegrid.components.lookup import inside
from pyomo_sparsegrid.errors import SparseGridError, listed
from pyomo_sparsegrid.expressions.point import LOADED
from pyomo_sparsegrid.expressions.statements import Variable
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.catalogue import typical_point
from pyomo_sparsegrid.quadrature.distributions.marginals import Finite
from pyomo_sparsegrid.quadrature.labels import is_default, places_of, spelling
from pyomo_sparsegrid.quadrature.observations import read_observations
from pyomo_sparsegrid.quadrature.result import equally_likely
from pyomo_sparsegrid.structure.parameters import names_of
from pyomo_sparsegrid.structure.readout import read_out
from pyomo_sparsegrid.structure.template import Template


def observations(data: Any, stages: Sequence[Template]) -> list[Array]:
    """Return a table for each stage, with a column for each of its parameters."""
    given = read_observations(data, "data")
    labels = list(given.labels or range(len(given.columns)))
    wanted = [(t, i) for t in stages for i in range(len(t.parameters))]
    places = dict(zip(wanted, _places(labels, wanted, stages), strict=True))

    def read(template: Template, i: int) -> Array:
        if (place := places[template, i]) is None:
            return np.full(given.kept.sum(), _constant(template, i))
        return given.numbers(place)

    tables = [np.column_stack([read(t, i) for i in range(len(t.parameters))]) for t in stages]
    given.refuse_totals(np.hstack(tables)[:, [each is not None for each in places.values()]])
    return tables


def _constant(template: Template, position: int) -> float | None:
    """Return a parameter's one value, if it has only one."""
    joint = template.joint
    layout = template.scope.layout
    sources = [joint.marginals[i] for i in joint.sources[position]] if joint else []
    if not joint or not all(isinstance(m, Finite) and len(m.values) == 1 for m in sources):
        return None
    if position in layout.moves:
        return float(pyo.value(layout.moves[position][0]))
    return float(typical_point(joint)[position])


def _places(
    labels: list[Any], wanted: list[tuple[Template, int]], stages: Sequence[Template]
) -> list[int | None]:
    """Return each parameter's column. A constant needs none."""
    names: list[list[Hashable]] = []
    for template, i in wanted:
        parameter = template.parameters[i]
        label = template.scope.layout.labels[i]
        outer = next(t.block for t in stages if inside(parameter, t.block))
        own = names_of(parameter, template.block)
        names.append(
            [own[0], names_of(parameter, outer)[1], *own[1:], *([] if label is None else [label])]
        )
    # A name that several parameters have goes to the one for which it is most specific, if any.
    ranks = defaultdict(list)
    for spelled in (list(map(spelling, each)) for each in names):
        for name in set(spelled):
            ranks[name].append(spelled.index(name))
    specific = [
        [
            name
            for i, name in enumerate(own)
            if sum(rank <= i for rank in ranks[spelling(name)]) == 1
        ]
        for own in names
    ]
    found = places_of(labels, specific)
    needed = [_constant(*each) is None for each in wanted]
    complete = all(own for own, need in zip(found, needed, strict=True) if need)
    if (
        not complete
        and len(labels) == len(wanted)
        and (is_default(tuple(labels)) or len(labels) == 1)
    ):
        return list(range(len(labels)))
    for places, known, need in zip(found, specific, needed, strict=True):
        if len(places) > 1:
            raise SparseGridError(
                f"data has {len(places)} columns called {labels[places[0]]!r}. Keep one."
            )
        if need and not places:
            options = " or ".join(map(repr, dict.fromkeys(known)))
            raise SparseGridError(
                f"data has no column for '{known[0]}'. Name one {options}. It has "
                f"{listed(list(map(repr, labels)), 12)}."
            )
    return [own[0] if own else None for own in found]


def standard_values(
    template: Template, earlier: Array, own: Array, values: Mapping[Variable, Array]
) -> Array:
    """Return the paths `earlier`, followed by the observations `own` as a rule would hold them.

    `values` are the earlier stages' variables, by path.
    """
    scope = template.scope
    table = np.hstack([earlier, own])
    for _ in range(
        len(scope.layout.moves)
        if any(scope.move(scope.offset + i)[0].reads for i in scope.layout.moves)
        else 1
    ):
        nodes = equally_likely(table.copy())
        for i in scope.layout.moves:
            location, scale = read_out(
                template, scope.move(scope.offset + i), values, nodes, LOADED
            ).T
            if ((scale == 0) & (own[:, i] != location)).any():
                raise SparseGridError(
                    f"The scale of '{template.parameters[i].name}' is zero, so it cannot take the "
                    "values in data. Leave that column out, or give it a scale."
                )
            table[:, scope.offset + i] = (own[:, i] - location) / np.where(scale == 0, 1, scale)
    return table
