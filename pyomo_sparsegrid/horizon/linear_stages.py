"""Each stage as the arrays of a linear program, in units near one."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from pyomo.common.gc_manager import PauseGC
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_sparsegrid.expressions.graph import NUMPY, Node, evaluate, total
from pyomo_sparsegrid.expressions.statements import Row, Variable
from pyomo_sparsegrid.horizon.convex_terms import Curve, Linearisation, limits_of, value_at
from pyomo_sparsegrid.horizon.stages import Horizon, Stage
from pyomo_sparsegrid.programs.least_violation import LinearProgram
from pyomo_sparsegrid.quadrature.arrays import TINY, Array
from pyomo_sparsegrid.quadrature.distributions.catalogue import spread_points, typical_point
from pyomo_sparsegrid.scaling.parts import power_of_two
from pyomo_sparsegrid.structure.scope import undefined_error

_FAR = 1e9  # A bound that is so many times its variable's size means "none".
_BOUND_WEIGHT = 0.2  # A bound says less of a variable's size than a balance does.
_COST_SIZE = 2.0**-3  # The typical term of the cost, over its unit. HiGHS resolves 1e-7.
_RIDGE = 1e-9  # The sizes are settled only up to a common factor, and this picks one.
_AROUND = np.array([0.3, 1, 3])  # Times the arguments' sizes. A term may be zero at just one.


@dataclass(frozen=True)
class Units:
    """Sizes that a policy has shown: of the `cost`, and of `curves` by their keys."""

    cost: float | None = None
    curves: Mapping[str, float] = field(default_factory=dict)


def curve_keys(curves: Sequence[Curve]) -> list[str]:
    """Return a name for each of a stage's curves, which its like in other periods share."""
    counts = Counter[str]()
    keys = []
    for name in (each.name.split("[")[0] for each in curves):
        counts[name] += 1
        keys.append(f"{name} {counts[name]}")
    return keys


class Entry(NamedTuple):
    row: int
    column: int
    value: Node


@dataclass(frozen=True)
class Realised:
    """What is random in a stage, with a row for each outcome.

    `limits` has the lower bounds of the random rows, and then their upper ones.
    """

    limits: Array
    entries: Array
    costs: Array
    constants: Array

    @cached_property
    def table(self) -> Array:
        """The `entries`, and then the `costs`."""
        return np.hstack([self.entries, self.costs])

    @cached_property
    def bounded(self) -> Array:
        return np.asarray(np.isfinite(self.limits[0]))

    @cached_property
    def finite_limits(self) -> Array:
        return np.where(self.bounded, self.limits, 0)


@dataclass(frozen=True, eq=False)
class LinearStage:
    """`columns` are the stage's variables, the incoming ones, and those of its `curves`.

    A column's value is `sizes` times the program's. Row -1 of an `Entry` is the cost, and column -1
    the constant. `program` has the entries that are not `random`. The cost's unit is the `share`
    of what the coefficients suggest, so the variables may be as much smaller than their sizes.
    """

    stage: Stage
    columns: Sequence[Variable]
    rows: Sequence[Row]
    curves: Sequence[Curve]
    random: Sequence[Entry]
    program: LinearProgram
    constant: float
    sizes: Array
    row_sizes: Array
    cost_unit: float
    share: float = 1.0

    def places(self, variables: Sequence[Variable]) -> Array:
        return np.array([self._places[each] for each in variables], np.int32)

    @cached_property
    def _places(self) -> dict[Variable, int]:
        return {each: i for i, each in enumerate(self.columns)}

    @cached_property
    def incoming(self) -> Array:
        return self.places(self.stage.incoming)

    @cached_property
    def outgoing(self) -> Array:
        return self.places(self.stage.outgoing)

    @cached_property
    def curve_values(self) -> Array:
        return self.places([each.value for each in self.curves])

    @cached_property
    def random_rows(self) -> Array:
        return np.array(sorted({each.row for each in self.random} - {-1}), np.int32)

    @cached_property
    def coefficients(self) -> list[Entry]:
        return [each for each in self.random if min(each.row, each.column) >= 0]

    @cached_property
    def prices(self) -> list[Entry]:
        return [each for each in self.random if each.row < 0 <= each.column]

    def costs_in(self, outcomes: Realised, k: int) -> Array:
        costs = self.program.cost.copy()
        costs[[each.column for each in self.prices]] = outcomes.costs[k]
        return costs

    def least_cost(self, outcomes: Realised) -> float:
        """Return a bound on the stage's own cost in any of `outcomes`, from its columns' bounds."""
        costs = np.tile(self.program.cost, (2, 1))
        priced = [each.column for each in self.prices]
        costs[:, priced] = outcomes.costs.min(axis=0), outcomes.costs.max(axis=0)
        ends = np.where(costs > 0, self.program.bounds[0], self.program.bounds[1])
        terms = costs * np.where(costs == 0, 0, ends)
        return float(terms.min(axis=0).sum() + outcomes.constants.min())

    def realised(self, table: Array) -> Realised:
        """Return the random parts at each row of outcomes."""

        def values(entries: Sequence[Entry]) -> Array:
            columns = [value_at(each.value, table, self.stage.offset) for each in entries]
            for entry in (
                e for e, own in zip(entries, columns, strict=True) if not np.isfinite(own).all()
            ):
                name = "the objective" if entry.row < 0 else self.rows[entry.row].name
                raise undefined_error(name, "an outcome")
            factors = [
                _with_one(self.sizes)[e.column] / np.append(self.row_sizes, self.cost_unit)[e.row]
                for e in entries
            ]
            return np.array(columns).reshape(len(entries), len(table)).T * factors

        constants = [each for each in self.random if each.column < 0]
        shifts = np.zeros((len(table), len(self.rows) + 1))
        shifts[:, [each.row for each in constants]] = values(constants)
        own = shifts[:, self.random_rows]
        limits = np.hstack([side[self.random_rows] - own for side in self.program.rows])
        return Realised(
            limits, values(self.coefficients), values(self.prices), self.constant + shifts[:, -1]
        )


def _with_one(sizes: Array) -> Array:
    return np.append(sizes, 1.0)


class _Draft:
    """A stage's entries in the user's units. `magnitudes` are their usual sizes."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        joints = stage.randomness.joints if stage.randomness else ()
        table = np.vstack([spread_points(each) for each in joints]) if joints else np.zeros((1, 0))
        parts = Linearisation(stage, typical_point(joints[0]) if joints else table[0])
        tables = [
            parts.terms(r.body, r.name, (r.lower is None) - (r.upper is None)) for r in stage.rows
        ]
        cost = parts.terms(total(stage.costs), "the objective", 1)
        tables += [parts.terms(row.body, row.name, 0) for row in parts.rows]
        self.rows = [*stage.rows, *parts.rows]
        self.curves = parts.curves
        self.columns = list(parts.variables)
        places: dict[Variable | None, int] = {each: i for i, each in enumerate(self.columns)}
        self.entries = [
            Entry(i, places.get(variable, -1), node)
            for i, own in [*enumerate(tables), (-1, cost)]
            for variable, node in own.items()
        ]
        self.places = np.array([each[:2] for each in self.entries], int).reshape(-1, 2).T
        self.fixed = np.array([each.value.op == "const" for each in self.entries], bool)
        self.values = np.array(
            [e.value.value if e.value.op == "const" else 0.0 for e in self.entries], float
        )
        self.magnitudes = abs(self.values)
        for i in np.flatnonzero(~self.fixed):
            self.magnitudes[i] = np.nanmean(
                abs(value_at(self.entries[i].value, table, stage.offset))
            )
        for i in np.flatnonzero(~np.isfinite(self.values)):
            row = self.entries[i].row
            raise undefined_error(
                "the objective" if row < 0 else self.rows[row].name, "every outcome"
            )
        ends = [
            (r.lower.value if r.lower else -np.inf, r.upper.value if r.upper else np.inf)
            for r in self.rows
        ]
        self.sides = np.array(ends, float).reshape(-1, 2).T
        rows, columns = self.places
        constant = self.fixed & (rows >= 0) & (columns < 0)
        self.sides[:, rows[constant]] -= self.values[constant]
        self.magnitudes[constant] = 0
        self.bounds = np.array(list(map(limits_of, self.columns)), float).reshape(-1, 2).T


def _sizes(horizon: Horizon, drafts: Sequence[_Draft]) -> dict[Variable, float]:
    """Fit the sizes so that each row's terms are alike, in logarithms (Curtis and Reid, 1972).

    A variable has one size in all periods. Whole numbers keep theirs.
    """
    calendar = horizon.calendar
    numbers: dict[Hashable, int] = {}

    @cache
    def number(variable: Variable) -> int:
        own = (
            variable.name.split(" up to ")[0]
            if variable.origin is None
            else calendar.series(variable.origin)
        )
        return numbers.setdefault(own, len(numbers))

    owners = [np.array([*map(number, each.columns), -1], int) for each in drafts]
    equations: list[tuple[Array, Array, Array, Array]] = []  # Rows, sizes, logarithms and weights.
    first = 0
    for draft, own in zip(drafts, owners, strict=True):
        rows, columns = draft.places
        used = (rows >= 0) & (draft.magnitudes > 0)
        equations.append(
            (
                first + rows[used],
                own[columns[used]],
                np.log2(draft.magnitudes[used]),
                np.ones(used.sum()),
            )
        )
        sides = np.nan_to_num(abs(draft.sides), posinf=0).max(axis=0, initial=0)
        limited = np.flatnonzero(sides)
        weights = np.where(draft.sides[0] == draft.sides[1], 1, _BOUND_WEIGHT)[limited]
        equations.append(
            (first + limited, -np.ones(len(limited), int), np.log2(sides[limited]), weights)
        )
        reach = np.nan_to_num(abs(draft.bounds), posinf=0).max(axis=0, initial=0)
        # A lower bound far below a size only keeps a logarithm defined.
        reach[np.isinf(draft.bounds).any(axis=0)] = 0
        whole = np.array([each.integer for each in draft.columns], bool)
        bounded = np.flatnonzero((reach > 0) | whole)
        logs = np.where(whole[bounded], 0, -np.log2(np.maximum(reach[bounded], TINY)))
        equations.append(
            (
                -np.ones(len(bounded), int),
                own[bounded],
                logs,
                np.where(whole[bounded], 1, _BOUND_WEIGHT),
            )
        )
        first += len(draft.rows)
    rows, columns, logs, weights = map(np.concatenate, zip(*equations, strict=True))
    logs = _fit(rows, columns, logs, weights, (first, len(numbers)))
    variables = (each for draft in drafts for each in draft.columns)
    return {v: 1.0 if v.integer else 2.0 ** round(logs[number(v)]) for v in variables}


def _fit(rows: Array, columns: Array, logs: Array, weights: Array, shape: tuple[int, int]) -> Array:
    """Make ``size[column] + log - level[row]`` small. An index of -1 leaves its part out."""
    count = np.arange(len(logs))
    places = (
        np.append(count[columns >= 0], count[rows >= 0]),
        np.append(columns[columns >= 0], shape[1] + rows[rows >= 0]),
    )
    signs = np.append(np.ones((columns >= 0).sum()), -np.ones((rows >= 0).sum()))
    matrix = sparse.csr_array((signs, places), shape=(len(logs), sum(shape)))
    solution = np.zeros(sum(shape))
    own = np.where(weights < 1, weights / 100, weights)  # At first, since a limit may mean "none".
    for _ in range(3 if len(logs) else 0):
        normal = matrix.T @ (matrix * own[:, None]) + _RIDGE * sparse.eye_array(sum(shape))
        solution = splu(sparse.csc_array(normal), "MMD_AT_PLUS_A").solve(-(own * logs) @ matrix)
        own = weights / (1 + ((matrix @ solution + logs) / 4) ** 2)  # Cauchy's loss, at four bits.
    return solution[: shape[1]]


def linear_stages(horizon: Horizon, units: Units | None = None) -> list[LinearStage]:
    units = units or Units()
    with PauseGC():
        drafts = [_Draft(each) for each in horizon.stages]
        sizes = _sizes(horizon, drafts)
    for draft in drafts:
        for key, curve in zip(curve_keys(draft.curves), draft.curves, strict=True):
            sizes[curve.value] = units.curves.get(key) or _size_of(curve, sizes)
    own = [np.array([sizes[each] for each in draft.columns], float) for draft in drafts]
    terms = np.concatenate(
        [
            (d.magnitudes * _with_one(s)[d.places[1]])[(d.places[0] < 0) & (d.places[1] >= 0)]
            for d, s in zip(drafts, own, strict=True)
        ]
    )
    unit = power_of_two(float(np.median(terms[terms > 0])) / _COST_SIZE) if terms.any() else 1.0
    stages = (_scaled(d, each, units.cost or unit) for d, each in zip(drafts, own, strict=True))
    return [replace(each, share=each.cost_unit / unit) for each in stages]


def _size_of(curve: Curve, sizes: Mapping[Variable, float]) -> float:
    def leaf(node: Node) -> Array | float:
        return (
            np.clip(sizes[node.value] * _AROUND, *limits_of(node.value))
            if node.op == "local"
            else node.value
        )

    with np.errstate(all="ignore"):
        values = abs(evaluate([curve.function], leaf, NUMPY)[0])
    values = values[np.isfinite(values) & (values > 0)]
    return power_of_two(float(np.median(values))) if len(values) else 1.0


def _scaled(draft: _Draft, sizes: Array, cost_unit: float) -> LinearStage:
    rows, columns = draft.places
    shape = len(draft.rows), len(draft.columns)
    terms = draft.magnitudes * _with_one(sizes)[columns] * (columns >= 0)
    largest = np.zeros(shape[0] + 1)
    np.maximum.at(largest, rows, terms)
    row_sizes = 2.0 ** np.round(np.log2(np.where(largest > 0, largest, 1)))[:-1]
    values = draft.values * _with_one(sizes)[columns] / np.append(row_sizes, cost_unit)[rows]
    inner = draft.fixed & (rows >= 0) & (columns >= 0)
    cost = np.zeros(shape[1] + 1)
    cost[columns[rows < 0]] = values[rows < 0]
    bounds, sides = (
        np.where(abs(e) > _FAR, np.copysign(np.inf, e), e)
        for e in (draft.bounds / sizes, draft.sides / row_sizes)
    )
    own = np.arange(shape[1]) < len(draft.stage.variables)
    program = LinearProgram(
        cost[:-1],
        sparse.csr_array((values[inner], (rows[inner], columns[inner])), shape=shape),
        (bounds[0], bounds[1]),
        (sides[0], sides[1]),
        own & np.array([each.integer for each in draft.columns], bool),
    )
    random = [each for each, fixed in zip(draft.entries, draft.fixed, strict=True) if not fixed]
    return LinearStage(
        draft.stage,
        draft.columns,
        draft.rows,
        draft.curves,
        random,
        program,
        cost[-1],
        sizes,
        row_sizes,
        cost_unit,
    )
