"""Read observed outcomes, one per row, as a model's scenarios."""

import itertools
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_sparsegrid.errors import SparseGridError, listed
from pyomo_sparsegrid.modeling.parameters import names_of
from pyomo_sparsegrid.modeling.scope import Variable, inside
from pyomo_sparsegrid.modeling.template import Template
from pyomo_sparsegrid.quadrature.arrays import Array, finite_array
from pyomo_sparsegrid.quadrature.distributions.catalogue import typical_point
from pyomo_sparsegrid.quadrature.distributions.marginals import Finite
from pyomo_sparsegrid.quadrature.labels import is_default, labels_of, places_of, spelling
from pyomo_sparsegrid.quadrature.result import equally_likely
from pyomo_sparsegrid.solvers.scenarios.readout import read_out

_MANY_ROWS = 10


def _is_blank(cell: Any) -> bool:
    return cell is None or str(cell).strip() in ("", "nan", "NaT", "<NA>", "None")


def _columns(data: Any) -> tuple[list[Any], list[Any]]:
    """Return the labels and the columns."""
    if isinstance(data, Mapping):
        return list(data), list(data.values())
    if (labels := labels_of(data, 1)) is not None:
        return list(labels), [data.iloc[:, i] for i in range(len(labels))]
    if labels_of(data) is not None:
        return [0 if data.name is None else data.name], [data]
    table = finite_array(data, "data")
    if table.ndim not in (1, 2):
        raise SparseGridError("data takes a DataFrame, or an array with one observation per row.")
    table = table.reshape(len(table), -1)
    return list(range(table.shape[1])), list(table.T)


def observations(data: Any, stages: Sequence[Template]) -> list[Array]:
    """Return a table for each stage, with a column for each of its parameters."""
    labels, columns = _columns(data)
    if len({len(each) for each in columns}) != 1:
        raise SparseGridError("data needs at least one column, and all of one length.")
    cells = [each.tolist() if hasattr(each, "tolist") else each for each in columns]
    kept = np.array([not all(map(_is_blank, row)) for row in zip(*cells, strict=True)], bool)
    if not kept.any():
        raise SparseGridError("data has no row with a value. Give at least one.")
    wanted = [(t, i) for t in stages for i in range(len(t.parameters))]
    places = dict(zip(wanted, _places(labels, wanted, stages), strict=True))

    def read(template: Template, i: int) -> Array:
        if (place := places[template, i]) is None:
            return np.full(kept.sum(), _constant(template, i))
        column = columns[place]
        column = (
            column[kept] if hasattr(column, "shape") else list(itertools.compress(column, kept))
        )
        return finite_array(column, f"column {labels[place]!r} of data")

    tables = [np.column_stack([read(t, i) for i in range(len(t.parameters))]) for t in stages]
    last = np.flatnonzero(kept)[-1]
    texts = [each[last] for each in (*cells, labels_of(data) or cells[0])]
    _refuse_totals(np.hstack(tables)[:, [each is not None for each in places.values()]], texts)
    return tables


def _refuse_totals(table: Array, last_cells: Sequence[Any]) -> None:
    """A spreadsheet often ends with its sums. Among a few rows that could be chance."""
    rest, last = table[:-1], table[-1]
    named = any(re.search(r"(?i)\b(total|sum)", each) for each in map(str, last_cells))
    telling = len(rest) > 1 and (named or (np.count_nonzero(rest, axis=0) >= _MANY_ROWS).any())
    if telling and np.allclose(last, rest.sum(axis=0), rtol=1e-4, atol=0) and last.any():
        raise SparseGridError(
            "The last row of data is the sum of the others, so it looks like a row of totals. "
            "Remove it or, if it is an observation, move it up."
        )


def _constant(template: Template, position: int) -> float | None:
    """Return a parameter's one value, if it has only one."""
    joint, layout = template.joint, template.scope.layout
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
    names = []
    for template, i in wanted:
        parameter, label = template.parameters[i], template.scope.layout.labels[i]
        outer = next(t.block for t in stages if inside(parameter, t.block))
        own = names_of(parameter, template.block)
        names.append(
            [own[0], names_of(parameter, outer)[1], *own[1:], *([] if label is None else [label])]
        )
    # A name that several parameters have goes to the one for which it is most specific, if any.
    ranks = defaultdict(list)
    for own in (list(map(spelling, each)) for each in names):
        for name in set(own):
            ranks[name].append(own.index(name))
    names = [
        [
            name
            for i, name in enumerate(own)
            if sum(rank <= i for rank in ranks[spelling(name)]) == 1
        ]
        for own in names
    ]
    found = places_of(labels, names)
    needed = [_constant(*each) is None for each in wanted]
    complete = all(own for own, need in zip(found, needed, strict=True) if need)
    if (
        not complete
        and len(labels) == len(wanted)
        and (is_default(tuple(labels)) or len(labels) == 1)
    ):
        return list(range(len(labels)))
    for own, known, need in zip(found, names, needed, strict=True):
        if len(own) > 1:
            raise SparseGridError(
                f"data has {len(own)} columns called {labels[own[0]]!r}. Keep one."
            )
        if need and not own:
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
    scope, table = template.scope, np.hstack([earlier, own])
    for _ in range(
        len(scope.layout.moves)
        if any(scope.move(scope.offset + i)[0].reads for i in scope.layout.moves)
        else 1
    ):
        nodes = equally_likely(table.copy())
        for i in scope.layout.moves:
            location, scale = read_out(template, scope.move(scope.offset + i), values, nodes).T
            if ((scale == 0) & (own[:, i] != location)).any():
                raise SparseGridError(
                    f"The scale of '{template.parameters[i].name}' is zero, so it cannot take the "
                    "values in data. Leave that column out, or give it a scale."
                )
            table[:, scope.offset + i] = (own[:, i] - location) / np.where(scale == 0, 1, scale)
    return table
