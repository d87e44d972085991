"""Tell by linear programs in which scenarios some recourse meets an event.

The system is ``matrix @ y + rest <= 0``. By Farkas's lemma it has no solution exactly where some
ray, a sum of its rows in which y cancels, has a positive rest. If the matrix is not random, the
ray that one scenario breaks serves for all, and most scenarios need no program of their own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, sparse

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expressions.graph import Node, const
from pyomo_sparsegrid.expressions.values import scenario_arrays
from pyomo_sparsegrid.measures.probability.recourse import System
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature

# So many scenarios in a row must have a solution before the rays count as complete. Half are those
# nearest to a ray, and half are random, so what is still missed is rarer than about 1 in 1,000.
_THOROUGH = 4096
_AGAIN = 256  # For each later sample.
_FIRST_BATCH = 32
_STACKED = 3000  # Entries of one program, which holds many scenarios side by side.
_SIZE = 100.0  # Of the rests, so that HiGHS's tolerance of 1e-7 is a relative 1e-9.
_BROKEN = 1e-6  # In those units.
_SWEEPS = 4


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
        ends = [(v.lower, v.upper) for v in system.variables]
        self._bounds = np.array([[_number(a, -np.inf), _number(b, np.inf)] for a, b in ends])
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
        self._rows, self._columns = self._equilibrated(abs(table).mean(axis=1))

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

    def _violations(self, table: Array, unit: float) -> tuple[Array, Array]:
        """Return the least of each scenario's largest violation, and its rows' duals."""
        size = 1 if self._integer.any() else max(_STACKED // len(self._entries), 1)
        parts = [self._stacked(table[k : k + size], unit) for k in range(0, len(table), size)]
        return np.concatenate([each[0] for each in parts]), np.vstack([each[1] for each in parts])

    def _stacked(self, table: Array, unit: float) -> tuple[Array, Array]:
        count = len(table)
        height, width = self._shape
        rests = np.tile(self._fixed, (count, 1))
        entries = np.tile(self._entries, (count, 1))
        rests[:, self._moving], entries[:, self._random] = np.hsplit(table, [len(self.rests)])
        columns = np.where(self._integer, 1 / unit, self._columns)  # Whole numbers keep their size.
        entries *= self._rows[self._places[0]] * columns[self._places[1]]
        scenarios = np.arange(count)[:, None]
        places = (scenarios * n + own for n, own in zip(self._shape, self._places, strict=True))
        matrix = sparse.coo_array(
            (entries.ravel(), tuple(each.ravel() for each in places)),
            shape=(count * height, count * width),
        )
        violations = sparse.kron(sparse.eye_array(count), -np.ones((height, 1)))
        is_violation = np.arange(count * (width + 1)) >= count * width
        bounds = np.tile(self._bounds / (columns * unit)[:, None], (count, 1))
        found = optimize.linprog(
            is_violation * 1.0,
            sparse.hstack([matrix, violations]),
            -(rests * self._rows).ravel() / unit,
            bounds=np.vstack([bounds, np.tile([0, np.inf], (count, 1))]),
            integrality=np.append(np.tile(self._integer, count), np.zeros(count)),
        )
        if not found.success:
            raise SparseGridError(
                f"HiGHS cannot tell whether some recourse meets a Probability's inequalities: "
                f"{found.message} Check the block's data."
            )
        duals = np.zeros(count * height) if self._integer.any() else -found.ineqlin.marginals
        return found.x[is_violation], np.maximum(duals, 0).reshape(count, height)


def _number(bound: Node | None, default: float) -> float:
    return float(bound.value) if bound is not None and bound.op == "const" else default
