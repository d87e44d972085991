"""Evaluate the user's own expressions at a solution, in the user's units.

Nothing here comes from a method: not its units, its compiled functions, or its helper variables.
Each row is judged against the size of its own terms.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyomo.core.base.component import ComponentBase

from pyomo_sparsegrid.components.statistic import StatisticData
from pyomo_sparsegrid.expressions.graph import Node
from pyomo_sparsegrid.expressions.linear_forms import Compactor
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.statements import Variable
from pyomo_sparsegrid.expressions.values import scenario_arrays
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.quadrature.arrays import Array, Rows
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.scaling.parts import Part
from pyomo_sparsegrid.scaling.scales import Scales
from pyomo_sparsegrid.structure.scenarios import ScenarioSet
from pyomo_sparsegrid.structure.scope import describe_scenario

TOLERANCE = 1e-6  # Of a row's terms. Solvers keep a row of size one to 1e-7 or better.
# Where all of a row's terms are zero but for a solver's noise, its usual size has to serve.
_NOISE = 1e-2
_DOUBT = 3  # Times a probability's error. The solve and this check each have their own samples.
_OF_A_TAIL = 1e-3  # The most that a solver may leave of a probability's distance from 0 or 1.
_ROUNDING = 1e-14  # Of a row that reads no variable.
_SAMPLED = 16  # Scenarios that show the usual size of a row's terms.
_VALUES_AT_ONCE = 2**18  # So that a tape's values stay in the cache.
_NO_SCENARIO = Quadrature([0.0], [1.0])


@dataclass(frozen=True)
class Reading:
    """The user's model at an answer.

    `breach` describes the worst broken row or bound, if there is one. `terms` has, by id, the size
    that the terms with a variable have in each statistic and in the objective. That may be off by
    `objective_error`, where it reads probabilities that are estimates.
    """

    objective: float
    breach: str | None
    terms: Mapping[int, float]
    objective_error: float


def read_solution(
    parts: Sequence[Part], scales: Scales, solution: Solution, tolerance: float = TOLERANCE
) -> Reading:
    point = solution.point
    sets = [None, *(each for top in solution.scenario_sets(point) for each in top.stages())]
    terms: dict[int, float] = {}
    summaries: dict[int, Array] = {}
    breaches: list[tuple[float, str]] = []
    with np.errstate(all="ignore"):
        # A statistic's size is needed by the stage before it.
        for part, scenarios in reversed(list(zip(parts, sets, strict=True))):
            stage = _Stage(part, scenarios, solution, scales, terms, summaries)
            terms |= stage.terms
            breaches += stage.breaches(tolerance)
        breaches += _first_stage_breaches(parts, point, scales, tolerance)
        error = stage.objective_error()
    return Reading(stage.objective, max(breaches)[1] if breaches else None, terms, error)


class _Stage:
    """One part in all its scenarios. The first stage has one.

    `summaries` has each later statistic's value in every node, and gains this stage's.
    """

    def __init__(
        self,
        part: Part,
        scenarios: ScenarioSet | None,
        solution: Solution,
        scales: Scales,
        later_terms: Mapping[int, float],
        summaries: dict[int, Array],
    ) -> None:
        self._part = part
        self._symbolic = part.symbolic
        self._summaries = summaries
        self._scenarios = scenarios
        self._point = solution.point
        self._reported = solution.reported
        self._nodes = _NO_SCENARIO if scenarios is None else scenarios.quadrature
        if part.template is not None:
            for statistic in part.template.statistics:
                summaries[id(statistic)] = self._summary(statistic)
        self._unknowns = [
            self._values_of(each) for each in (*self._symbolic.free, *self._symbolic.decided)
        ]
        owners = [row.origin for row in part.symbolic.rows]
        owners += [variable.origin for variable in part.symbolic.free]
        self._scales = np.array([scales.of(each) for each in owners], float)
        weights = abs(self._nodes.weights)
        # Not at equal steps, which would pick Sobol points that lie together.
        marks = np.random.default_rng(0).random(_SAMPLED) * weights.sum()
        rows, counts = np.unique(np.searchsorted(np.cumsum(weights), marks), return_counts=True)
        values = self._tape_values(rows)
        outputs = values[self._symbolic.slots.outputs]
        self.objective = float(outputs[0, 0]) if len(outputs) else 0.0
        self._measure(values, counts / _SAMPLED, later_terms)

    def _summary(self, statistic: StatisticData) -> Array:
        template = self._part.template
        scenarios = self._scenarios
        assert template is not None and scenarios is not None
        if statistic in scenarios.reported:
            return np.array([scenarios.summary(statistic)])
        integrand = Compactor().compact(template.loss(statistic))
        return scenarios.by_node(statistic, self._arrays([integrand])[0])

    def _values_of(self, item: ComponentBase) -> Array:
        if isinstance(item, Variable):
            assert self._scenarios is not None
            found = self._summaries.get(id(item.origin))
            own = found is not None and len(found) == len(self._nodes)
            return np.asarray(found) if own else self._scenarios.variable_values(item.origin)
        if not isinstance(item, Statistic):
            value = self._point.of(item)
        else:
            value = (
                self._summaries[id(item)][0]
                if id(item) in self._summaries
                else self._point.of(item)
            )
        return np.broadcast_to(np.float64(value), len(self._nodes))

    def _arrays(self, nodes: Sequence[Node], rows: Rows = slice(None)) -> list[Array]:
        def local(variable: Variable) -> Array | float | None:
            return variable.start if variable.fixed else self._values_of(variable)[rows]

        return scenario_arrays(nodes, self._nodes, rows, local, self._point)

    def _tape_values(self, rows: Rows, shift: Array | float = 0.0) -> Array:
        count = len(self._nodes.weights[rows])
        table = np.array([each[rows] for each in self._unknowns]).reshape(-1, count)
        leaves = self._part.leaves(table + shift, lambda nodes: self._arrays(nodes, rows))
        return self._symbolic.tape.values(leaves, lambda call: self._arrays([call], rows)[0])

    def _measure(self, values: Array, shares: Array, later_terms: Mapping[int, float]) -> None:
        """Find the usual size of each row and output, with and without its constant terms."""
        symbolic = self._symbolic
        unknowns = self._part.unknowns
        slots = symbolic.slots
        tape = symbolic.tape
        moving = tape.degrees(np.arange(tape.width) < len(unknowns)) > 0
        fixed = np.nan_to_num(tape.magnitudes(values, without=moving)) @ shares
        whole = self._magnitudes(values, later_terms) @ shares
        places = np.append(slots.body, np.arange(len(symbolic.free)))
        self._usual = np.fmin(whole[places], self._scales)
        limits = np.nan_to_num(abs(np.array(self._limits(values))), posinf=0).sum(axis=0) @ shares
        # Data that is far below the row's size must still be met, if it is all that there is.
        data = fixed[places] + limits
        quiet = (data == 0) | (data >= _NOISE * self._scales)
        self._usual = np.maximum(self._usual, _NOISE * np.where(quiet, self._scales, data))
        varying = np.nan_to_num(whole - fixed, posinf=0)
        self.terms: dict[int, float] = {}
        for owner, slot in zip(self._part.owners, slots.outputs, strict=True):
            linear = not isinstance(owner, Statistic) or owner.measure.power == 1
            size = self._plain_size(owner) if isinstance(owner, Statistic) else 0.0
            # The sample can miss a rare cost, which the statistic's own value then shows.
            self.terms[id(owner)] = max(varying[slot], size - 2 * fixed[slot]) if linear else size
        self._later_terms = later_terms

    def _plain_size(self, statistic: StatisticData) -> float:
        assert self._scenarios is not None
        if not statistic.measure.power:
            return 1.0
        outer = _NO_SCENARIO if self._scenarios.outer is None else self._scenarios.outer.quadrature
        return float(outer.weights @ abs(self._summaries[id(statistic)]))

    def _magnitudes(
        self, values: Array, later_terms: Mapping[int, float], whole: bool = False
    ) -> Array:
        """A statistic counts by its integrand's terms or, if `whole`, by at least its value."""
        values = values.copy()
        for i, item in enumerate(self._part.unknowns):
            if isinstance(item, Statistic) and id(item) in later_terms:
                values[i] = np.maximum(later_terms[id(item)], whole * abs(values[i]))
        return self._symbolic.tape.magnitudes(values)

    def _limits(self, values: Array) -> tuple[Array, Array]:
        slots = self._symbolic.slots
        lower = np.append(slots.lower, slots.floor)
        upper = np.append(slots.upper, slots.ceiling)
        return values[lower], values[upper]

    def _excesses(self, values: Array) -> Array:
        """Return how far each row, and then each variable, is outside its bounds."""
        bodies = np.vstack([values[self._symbolic.slots.body], values[: len(self._symbolic.free)]])
        lower, upper = self._limits(values)
        excess = np.maximum(lower - bodies, bodies - upper)
        return np.where(np.isfinite(bodies), excess, np.inf)

    def breaches(self, tolerance: float) -> Iterator[tuple[float, str]]:
        """Yield what is broken, each with its excess over the size of its terms."""
        size = max(_VALUES_AT_ONCE // self._symbolic.tape.size, 16)
        for first in range(0, len(self._nodes) if len(self._scales) else 0, size):
            rows = slice(first, first + size)
            values = self._tape_values(rows)
            excess = self._excesses(values)
            if self._is_estimated.any() and (excess > 0).any():
                body = self._symbolic.slots.body
                excess[: len(body)] -= self._sampling_errors(body)
            # Its terms are near one, and what it asks may be one in a billion.
            sure = self._reads_only_estimates[:, None] & (excess > _ROUNDING * self._usual[:, None])
            if (excess <= tolerance * self._usual[:, None]).all() and not sure.any():
                continue
            sizes = self._magnitudes(values, self._later_terms, whole=True)
            own = np.vstack([sizes[self._symbolic.slots.body], sizes[: len(self._symbolic.free)]])
            shares = np.nan_to_num(excess / np.fmax(own, self._usual[:, None]), nan=np.inf)
            shares = np.where(sure, np.maximum(shares, 2 * tolerance), shares)
            i, k = np.unravel_index(shares.argmax(), shares.shape)
            if shares[i, k] > tolerance:
                yield (
                    float(shares[i, k]),
                    self._described(int(i), first + int(k), float(excess[i, k])),
                )
                return

    @cached_property
    def _is_estimated(self) -> Array:
        """Which unknowns are probabilities that fresh samples gave."""
        is_first = self._scenarios is None
        return np.array([is_first and each in self._reported for each in self._part.unknowns], bool)

    @cached_property
    def _reads_only_estimates(self) -> Array:
        """Which rows, and then bounds, read such probabilities and no variable."""
        symbolic = self._symbolic
        found = np.zeros(len(self._scales), bool)
        if self._is_estimated.any():
            leaves = np.zeros((2, symbolic.tape.width), bool)
            leaves[:, : len(self._is_estimated)] = self._is_estimated, ~self._is_estimated
            own, other = (symbolic.tape.degrees(each)[symbolic.slots.body] > 0 for each in leaves)
            found[: len(own)] = own & ~other
        return found

    @cached_property
    def _centre(self) -> Array:
        """The tape's values with each probability at its estimate."""
        return self._tape_values(slice(None))

    def _sampling_errors(self, slots: Array) -> Array:
        """Return by how much the `slots` may be off, since probabilities are estimates."""
        errors = np.zeros((len(slots), 1))
        for i in np.flatnonzero(self._is_estimated):
            value, error = self._reported[self._part.unknowns[i]]
            shift = np.zeros((len(self._is_estimated), 1))
            shift[i] = _DOUBT * error + min(2 * TOLERANCE, _OF_A_TAIL * min(value, 1 - value))
            low, high = (self._tape_values(slice(None), each)[slots] for each in (-shift, shift))
            errors += np.fmax(abs(low - self._centre[slots]), abs(high - self._centre[slots]))
        return np.nan_to_num(errors)

    def objective_error(self) -> float:
        return float(self._sampling_errors(self._symbolic.slots.outputs[:1]).sum())

    def _described(self, i: int, k: int, excess: float) -> str:
        rows = self._symbolic.rows
        free = self._symbolic.free
        what = f"'{rows[i].name}'" if i < len(rows) else f"a bound of '{free[i - len(rows)].name}'"
        text = (
            f"breaks {what} by {excess:.3g}" if np.isfinite(excess) else f"leaves {what} undefined"
        )
        if self._part.template is None:
            return text
        return f"{text} in {describe_scenario(self._part.template.scope, self._nodes, k, 0)}"


def _first_stage_breaches(
    parts: Sequence[Part], point: Point, scales: Scales, tolerance: float
) -> Iterator[tuple[float, str]]:
    """Yield the bounds that first-stage variables break. Those of the others are on a tape."""
    shared = {id(each): each for part in parts for each in part.symbolic.decided}
    for item in (each for each in shared.values() if not isinstance(each, Variable | Statistic)):
        value = point.of(item)
        (lower, upper) = item.bounds
        excess = max(0 if lower is None else lower - value, 0 if upper is None else value - upper)

        share = excess / max(abs(value), _NOISE * scales.of(item))
        if not share <= tolerance:
            yield share, f"breaks a bound of '{item.name}' by {excess:.3g}"
