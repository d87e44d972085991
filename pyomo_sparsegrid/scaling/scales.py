"""Find the size of each variable, constraint and statistic of a model, and of its objective."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core.base.component import ComponentBase
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_sparsegrid.expressions.graph import Node
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.pyomo_types import Matrix
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.scaling.evidence import Evidence, Logs, Trust, is_computed
from pyomo_sparsegrid.scaling.parts import Part, is_binary, power_of_two
from pyomo_sparsegrid.structure.template import Template

NOISE = 1e-6  # A value below this share of its size may be a solver's way to write zero.
_DEFINITION = Trust(1.0, 1.0)  # A statistic has the size of its integrand.
_START = Trust(0.02, 0.02)  # People write initialize=1 in any units.
# Members of one indexed variable mostly share a unit. That keeps small errors in the other
# equations from adding up along a chain, such as the time steps of a differential equation.
_SIBLING = Trust(0.02, 0.02)
_COMPUTED_START = Trust(1.0, 1.0)
_SURE = 100.0  # An equation with this weight is never taken for an outlier.
_SEEN = Trust(_SURE, _SURE)  # A value in an earlier answer.
_FAINT = 1e-4  # The weight of a misfit on the side where a size is only a bound.
_BOUNDED_ABOVE = Trust(_SURE, _FAINT)
_BOUNDED_BELOW = Trust(_FAINT, _SURE)
_ONE_BOUND = Trust(_FAINT, _FAINT)  # It leaves any size possible.
_RIDGE = 1e-10  # What nothing speaks of has size one.
_OUTLIER = 4.0  # Bits. An equation that is off by more loses weight, by Cauchy's loss.
_ITERATIONS = 8  # Of the reweighted fit. Sizes are rounded to powers of two anyway.
_SETTLED = 1.5  # Bits. Sizes need only be right to a factor of ten or so.
_ONE_SIDED = 100  # The ratio of an equation's two weights from which it is a limit.
_MOST_DENSE = 120  # Unknowns, up to which a dense solve is faster.
_WIDEST = 300  # Bits. Further out, a product of sizes would overflow.


@dataclass(frozen=True)
class Scales:
    """Powers of two, by the id of a variable, a constraint, a statistic or the objective.

    `limits` has, by the id of a constraint or a variable, the size of its largest loose limit.
    """

    sizes: Mapping[int, float]
    limits: Mapping[int, float]

    def of(self, item: ComponentBase) -> float:
        return self.sizes.get(id(item), 1.0)


@dataclass(frozen=True)
class Seen:
    """What an earlier answer showed, by id: typical `values`, and the `sizes` that are sure."""

    values: Mapping[int, float] = field(default_factory=dict)
    sizes: Mapping[int, float] = field(default_factory=dict)


def find_scales(
    parts: Sequence[Part], nodes: Mapping[Template, Array], linear: bool, seen: Seen
) -> Scales:
    """`nodes` has values of ordinary size for each block's parameters.

    Starting values mean nothing to a `linear` model, so there they are no evidence.
    """
    items = {id(each): each for part in parts for each in part.unknowns}
    items |= {id(each): each for part in parts[1:] for each in part.owners}
    with np.errstate(all="ignore"):
        equations = _Equations(list(items.values()))
        found = [Evidence(part, _leaves(part, nodes, seen), not linear) for part in parts]
        spreads = [equations.add_part(*pair) for pair in zip(parts, found, strict=True)]
        bounds = _bounds(parts, found)
        equations.add_variables(bounds, seen, starts=not linear)
        solution = equations.solve()
        logs = dict(zip(items, solution.tolist(), strict=False))
        logs |= {key: 0.0 for key, each in items.items() if _keeps_its_size(each)}
        limits = {}
        for key, ends in bounds.items():
            limits[key] = max((abs(each) for each in ends if math.isfinite(each)), default=0.0)
        for part, evidence, columns in zip(parts, found, spreads, strict=True):
            terms, loose = evidence.row_sizes(solution[columns])
            for row, term, limit in zip(part.symbolic.rows, terms, loose, strict=True):
                logs[id(row.origin)] = term
                limits[id(row.origin)] = 2**limit if math.isfinite(limit) else 0.0
        objectives = found[0].logs(parts[0].symbolic.slots.outputs).at(solution[spreads[0]])
    logs |= zip(map(id, parts[0].owners), objectives.tolist(), strict=True)
    sizes = {key: 2.0 ** round(each) for key, each in logs.items() if abs(each) < _WIDEST}
    sizes |= {
        id(o): power_of_two(seen.sizes[id(o)]) for o in parts[0].owners if id(o) in seen.sizes
    }
    return Scales(sizes, limits)


def _keeps_its_size(item: ComponentBase) -> bool:
    """Whole numbers and probabilities have no units."""
    if isinstance(item, Statistic):
        return not item.measure.power
    return not item.is_continuous()


def _leaves(part: Part, nodes: Mapping[Template, Array], seen: Seen) -> Array:
    def start(item: ComponentBase) -> float:
        value = seen.values.get(id(item), None if isinstance(item, Statistic) else item.value)
        return math.nan if value is None else value

    def given(wanted: Sequence[Node]) -> list[Array]:
        assert part.template is not None
        node = nodes[part.template]
        return [node[each.value] if each.op == "random" else np.ones(1) for each in wanted]

    starts = np.array([start(each) for each in part.unknowns], float)
    calls = part.template is None  # An external function of data counts as one.
    return part.leaves(np.column_stack([starts, starts]), _ones if calls else given)


def _ones(wanted: Sequence[Node]) -> list[Array]:
    return [np.ones(1)] * len(wanted)


def _bounds(parts: Sequence[Part], found: Sequence[Evidence]) -> dict[int, tuple[float, float]]:
    bounds: dict[int, Any] = {}
    for part, evidence in zip(parts, found, strict=True):
        pairs = evidence.variable_bounds().T.tolist()
        bounds |= {id(v.origin): tuple(b) for v, b in zip(part.symbolic.free, pairs, strict=True)}
    for item in (each for part in parts for each in part.unknowns):
        if id(item) not in bounds and not isinstance(item, Statistic):
            lower, upper = item.bounds
            bounds[id(item)] = (
                -math.inf if lower is None else lower,
                math.inf if upper is None else upper,
            )
    return bounds


class _Equations:
    """Weighted linear equations in logarithms. The first unknowns are the sizes of `items`."""

    def __init__(self, items: Sequence[ComponentBase]) -> None:
        self._items = items
        self._column = {id(each): i for i, each in enumerate(items)}
        self._width = len(items)
        self._entries: list[tuple[Array, Array, Array]] = []
        self._constants: list[Array] = []
        self._trust: list[Array] = []

    def _add(self, logs: Logs, columns: Array, trust: Array) -> None:
        first = sum(map(len, self._constants))
        self._entries.append((logs.entries, first + logs.rows, columns[logs.columns]))

        self._constants.append(logs.constants)
        self._trust.append(trust)

    def _new(self, count: int) -> Array:
        self._width += count
        return np.arange(self._width - count, self._width)

    def add_part(self, part: Part, evidence: Evidence) -> Array:
        """Add a part's equations, and return the columns of its unknowns."""
        own = np.array([self._column[id(each)] for each in part.unknowns], int)
        columns = np.append(own, self._new(evidence.width - len(own)))
        self._add(evidence.residuals, columns, evidence.trust)
        if part.template is not None:
            self._add_statistics(part, evidence.logs(part.symbolic.slots.outputs), columns)
        return columns

    def _add_statistics(self, part: Part, integrands: Logs, columns: Array) -> None:
        powers = np.array([each.measure.power for each in part.owners], float)
        constants = -powers * integrands.constants
        known = np.isfinite(constants)
        first = sum(map(len, self._constants))
        entries = -powers[integrands.rows] * integrands.entries
        own = integrands._replace(entries=entries, constants=np.where(known, constants, 0))
        self._add(own, columns, np.outer(known, _DEFINITION))

        targets = np.array([self._column[id(each)] for each in part.owners], int)
        self._entries.append((np.ones(len(targets)), first + np.arange(len(targets)), targets))

    def add_variables(
        self, bounds: Mapping[int, tuple[float, float]], seen: Seen, starts: bool
    ) -> None:
        """Add what each variable says of itself. An indexed one speaks once, for all members."""
        families = Counter(id(each.parent_component()) for each in self._items)
        shared = dict(zip(families, self._new(len(families)).tolist(), strict=True))
        hints: list[tuple[float, ...]] = []
        siblings = []
        for column, item in enumerate(self._items):
            if id(item) in seen.sizes:
                hints.append((column, seen.sizes[id(item)], *_SEEN))
            if isinstance(item, Statistic) or is_binary(item):
                continue
            members = families[id(item.parent_component())]
            if members > 1:
                siblings.append((column, shared[id(item.parent_component())]))
            for size, trust in _own_hints(item, *bounds[id(item)], starts):
                weak = (each if each >= 1 else each / members for each in trust)
                hints.append((column, size, *weak))
        table = np.array(hints, float).reshape(-1, 4)
        first = sum(map(len, self._constants))
        count = len(table)
        self._entries.append((np.ones(count), first + np.arange(count), table[:, 0].astype(int)))
        pairs = np.array(siblings, int).reshape(-1, 2)
        rows = first + count + np.arange(len(pairs))
        self._entries.append((np.tile([1.0, -1.0], len(pairs)), rows.repeat(2), pairs.ravel()))
        self._constants += [-np.log2(table[:, 1]), np.zeros(len(pairs))]
        self._trust += [table[:, 2:], np.tile(_SIBLING, (len(pairs), 1))]

    def solve(self) -> Array:
        """Fit by least squares, with weights that follow the residuals."""
        constants = np.concatenate(self._constants)
        (above, below) = np.vstack(self._trust).T
        entries, *places = map(np.concatenate, zip(*self._entries, strict=True))
        matrix: Matrix = sparse.csr_array((entries, places), (len(constants), self._width))
        if self._width <= _MOST_DENSE:
            matrix = matrix.toarray()
        weights: Array = np.minimum(above, below)
        solution = np.zeros(self._width)
        # A limit that is broken is no outlier, so it loses weight slowly, by Huber's loss.
        strong = np.maximum(above, below)
        side = np.sign(above - below)
        for _ in range(_ITERATIONS if self._width else 0):
            before = solution
            solution = _least_squares(matrix, constants, weights)
            residuals = matrix @ solution + constants
            earlier = weights
            weights = np.asarray(np.where(residuals > 0, above, below))
            pressed = (side * residuals > 0) & (strong > _ONE_SIDED * np.minimum(above, below))
            excess = np.where(pressed, abs(residuals) / _OUTLIER, (residuals / _OUTLIER) ** 2)
            weights = np.where(weights < _SURE, weights / (1 + excess), weights)
            steady = not ((weights > _ONE_SIDED * earlier) & (abs(residuals) > _SETTLED)).any()
            if steady and (abs(solution - before) < _SETTLED).all():
                break
        return solution


def _own_hints(
    item: ComponentBase, lower: float, upper: float, starts: bool
) -> list[tuple[float, Trust]]:
    hints = []
    nearest = max(lower, -upper, 0.0)
    farthest = max(-lower, upper)
    if 0 < nearest < math.inf:
        hints.append((nearest, _BOUNDED_BELOW))
    if 0 < farthest < math.inf:
        hints.append((farthest, _BOUNDED_ABOVE))
    elif not nearest:
        hints += [(abs(each), _ONE_BOUND) for each in (lower, upper) if 0 < abs(each) < math.inf]
    if not item.is_continuous():
        hints.append((1.0, Trust(_START.above, _SURE)))
    if starts and item.value and math.isfinite(item.value):
        hints.append((abs(item.value), _COMPUTED_START if is_computed(item.value) else _START))
    return hints


def _least_squares(matrix: Matrix, constants: Array, weights: Array) -> Array:
    width = matrix.shape[1]
    right = -(weights * constants) @ matrix
    if not sparse.issparse(matrix):
        return np.linalg.solve((matrix.T * weights) @ matrix + _RIDGE * np.eye(width), right)
    weighted = matrix.copy()
    weighted.data *= np.repeat(weights, np.diff(matrix.indptr))
    normal = sparse.csc_array(matrix.T @ weighted + _RIDGE * sparse.eye_array(width))
    return np.asarray(
        splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve(
            right
        )
    )
