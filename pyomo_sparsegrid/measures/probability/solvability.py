"""Tell by linear programs in which scenarios some recourse meets an event.

The system is ``matrix @ y + rest <= 0``. By Farkas's lemma it has no solution exactly where some
ray, a sum of its rows in which y cancels, has a positive rest. If the matrix is not random, the
ray that one scenario breaks serves for all, and most scenarios need no program of their own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic
from pyomo_sparsegrid.expressions.graph import Node, const, total
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.statements import Row, Variable
from pyomo_sparsegrid.expressions.values import scenario_arrays
from pyomo_sparsegrid.measures.probability.recourse import System
from pyomo_sparsegrid.programs.least_violation import with_common_gap
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature, equally_likely
from pyomo_sparsegrid.subproblems.subproblem import violation_search

# So many scenarios in a row must have a solution before the rays count as complete. Half are those
# nearest to a ray, and half are random, so what is still missed is rarer than about 1 in 1,000.
_THOROUGH = 4096
_AGAIN = 256  # For each later sample.
_FIRST_BATCH = 32  # Scenarios. Batches grow while they show no new ray.
_SIZE = 100.0  # Of the rests, so that HiGHS's tolerance of 1e-7 is a relative 1e-9.
_BROKEN = 1e-6  # In those units.
_SWEEPS = 4  # Of scaling rows and columns in turn. Sizes need not be exact.


@dataclass(frozen=True)
class Rays:
    """The event fails where ``table @ weights.T + constants`` has a positive entry."""

    weights: Array
    constants: Array

    def at(self, table: Array) -> Array:
        return np.asarray(table @ self.weights.T + self.constants)

    def only(self, kept: Array) -> "Rays":
        return Rays(self.weights[kept], self.constants[kept])

    def worst(self, table: Array) -> Array:
        parts = np.array_split(table, 1 + len(table) * len(self.constants) // 2**20)
        return np.concatenate([self.at(each).max(axis=1, initial=-np.inf) for each in parts])


class Solvability:
    """A function of the `rests` that are no numbers, and then of the random `factors`.

    Its `loss` is 1 where the system has a solution, and 0 elsewhere.
    """

    def __init__(self, system: System, sample: Quadrature) -> None:
        negated = [{key: -node for key, node in each.items()} for each in system.equations]
        gaps = [*system.gaps, *system.bounds(fixed=False), *system.equations, *negated]
        numbers = {each: j for j, each in enumerate(system.variables)}
        entries = [(i, numbers[v], n) for i, own in enumerate(gaps) for v, n in own.items() if v]
        self._places = np.array([each[:2] for each in entries]).T
        self._shape = len(gaps), len(numbers)
        self._integer = np.array([each.integer for each in system.variables])
        factors = [node for *_, node in entries]
        table = np.array(scenario_arrays(factors, sample))
        self._entries = table[:, 0]
        self._random = np.flatnonzero([bool(each.reads) for each in factors])
        self.factors = [factors[i] for i in self._random]
        rests = [each.get(None, const(0.0)) for each in gaps]
        self._moving = np.flatnonzero([each.op != "const" for each in rests])
        self._fixed = np.array([each.value if each.op == "const" else 0.0 for each in rests], float)
        self.rests = [rests[i] for i in self._moving]
        self._found: Rays | None = None
        self._rows, columns = self._equilibrated(abs(table).mean(axis=1))
        self._program = self._least_violation(system.variables, columns)

    @cached_property
    def _symbolic(self) -> Symbolic:
        return Symbolic(*self._program)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_symbolic"}

    def __str__(self) -> str:
        return "solvable"

    @property
    def has_rays(self) -> bool:
        return not (self.factors or self._integer.any())

    @property
    def loss(self) -> Node:
        return Node("external", [*self.rests, *self.factors, const(0.0)], self)

    def _equilibrated(self, sizes: Array) -> tuple[Array, Array]:
        """Return factors for the rows and the columns that bring the entries near one."""
        logs = np.log2(np.where(sizes > 0, sizes, 1))
        shifts = [np.zeros(count) for count in self._shape]
        for side in [0, 1] * _SWEEPS + [0]:
            own = self._places[side]
            misses = (sizes > 0) * (logs + shifts[0][self._places[0]] + shifts[1][self._places[1]])
            counts = np.maximum(np.bincount(own, sizes > 0, self._shape[side]), 1)
            shifts[side] -= np.bincount(own, misses, self._shape[side]) / counts
            shifts[1][self._integer] = 0
        return 2 ** shifts[0], 2 ** shifts[1]

    def evaluate(self, *columns: Any) -> Array:
        """The last column is only there so that there is one."""
        table = np.column_stack(np.broadcast_arrays(*columns))[:, :-1]
        known = np.isfinite(table).all(axis=1)
        holds = np.zeros(len(table))
        if self.has_rays and known.any():
            patience = _THOROUGH if self._found is None else _AGAIN
            self._found = self.rays(table[known], self._found, patience)
            holds[known] = self._found.worst(table[known]) <= 0
        elif known.any():
            holds[known] = self._violations(table[known], self._unit(table[known]))[0] <= _BROKEN
        return holds

    def rays(self, table: Array, earlier: Rays | None, patience: int) -> Rays:
        """Add to the `earlier` rays until `patience` scenarios in a row show no new one."""
        rays = earlier or Rays(np.zeros((0, len(self.rests))), np.zeros(0))
        unit = self._unit(table)
        worst = rays.worst(table)
        untried = np.ones(len(table), bool)
        rng = np.random.default_rng(0)
        clean = 0
        while clean < patience and len(rows := np.flatnonzero(untried & (worst <= 0))):
            if len(rows) > (size := max(clean, _FIRST_BATCH)):
                rows = rows[np.argpartition(-worst[rows], size // 2)]
                rows = np.append(rows[: size // 2], rng.choice(rows[size // 2 :], size // 2, False))
            untried[rows] = False
            violations, duals = self._violations(table[rows], unit)
            if not (broken := violations > _BROKEN).any():
                clean += len(rows)
                continue
            clean = 0
            own = np.flatnonzero(broken)[np.unique(duals[broken].round(9), True, axis=0)[1]]
            weights = (duals[own] * self._rows)[:, self._moving]
            values = (violations[own] - _BROKEN) * unit
            new = Rays(weights, values - np.vecdot(weights, table[rows[own]]))
            worst = np.maximum(worst, new.worst(table))
            rays = Rays(
                np.vstack([rays.weights, new.weights]), np.append(rays.constants, new.constants)
            )
        return rays

    def _unit(self, table: Array) -> float:
        """A median, since a bound that means "none" is a rest too."""
        sizes = abs(table[:, : len(self.rests)]).mean(axis=0) * self._rows[self._moving]
        return float(np.median(sizes[sizes > 0]) if sizes.any() else 1.0) / _SIZE

    def _least_violation(
        self, originals: Sequence[Variable], sizes: Array
    ) -> tuple[list[Variable], list[Row], list[Node]]:
        """Its parameters are those of `evaluate`, and last the reciprocal of the rests' unit."""
        given = [Node("random", value=j) for j in range(len(self.rests) + len(self.factors) + 1)]
        rests = [const(each) for each in self._fixed]
        entries = [const(each) for each in self._entries]
        for i, node in zip(self._moving, given, strict=False):
            rests[i] = node
        for i, node in zip(self._random, given[len(self.rests) :], strict=False):
            entries[i] = node
        variables = []
        terms = []
        for each, size in zip(originals, sizes, strict=True):
            factor = const(1.0) if each.integer else given[-1] / size  # Whole numbers stay whole.
            lower, upper = (
                b * factor if b and b.op == "const" else None for b in (each.lower, each.upper)
            )
            variables.append(own := Variable(each.name, lower, upper, integer=each.integer))
            terms.append(own.node * (given[-1] if each.integer else size))
        sums = [[each * given[-1]] for each in rests]
        for entry, i, j in zip(entries, *self._places, strict=True):
            sums[i].append(entry * terms[j])
        rows, gap = with_common_gap([total(s) * f for s, f in zip(sums, self._rows, strict=True)])
        return [gap, *variables], rows, [gap.node]

    def _violations(self, table: Array, unit: float) -> tuple[Array, Array]:
        """Return the least of each scenario's largest violation, and its rows' duals."""
        table = np.column_stack([table, np.full(len(table), 1 / unit)])
        stage = violation_search(self._symbolic, table)
        found = stage.solve(stage.request(Point(), [1.0], duals=True), equally_likely(table))
        if not found.feasible.all():
            raise SparseGridError(
                "HiGHS cannot tell whether some recourse meets a Probability's inequalities. "
                "Check the block's data."
            )
        return found.outputs[:, 0], np.maximum(-found.duals, 0)
