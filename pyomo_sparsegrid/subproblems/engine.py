"""What every engine is asked, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import casadi
import numpy as np

from pyomo_sparsegrid.backends.option_values import Options
from pyomo_sparsegrid.expressions.compiled.batched import Batched
from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic
from pyomo_sparsegrid.expressions.compiled.tape import pick
from pyomo_sparsegrid.quadrature.arrays import Array


@dataclass(frozen=True)
class Request:
    """The same for all scenarios: the first stage, the outputs' prices, and the data.

    Decisions minimise the priced sum of the outputs. Each row of `seeds` is a sum of outputs to
    differentiate. `start` is a nearby scenario's solution, and `origin` its node. Without
    `patient`, an engine gives up on a batch in which many scenarios need a slow method. `keep`
    says which solutions are worth getting back, as starts at the next first stage. A `thorough`
    engine tests all of a scenario's curvature, and follows its root step by step. A `relaxed` one
    takes integers as continuous. `options` are for HiGHS. A batch that takes over `seconds` is of
    no use, so an engine may leave it unfinished. With `degenerate`, some scenarios are known to
    have multipliers that are not unique, whether or not the central one does. `hint` is what
    the engine has made of the lessons of earlier batches. A `rough` answer serves only as a check,
    and nine digits will do.
    """

    decided: Array
    prices: Array
    data: Array
    seeds: Array
    values: bool = False
    margins: bool = False
    duals: bool = False
    relaxed: bool = False
    patient: bool = True
    thorough: bool = False
    degenerate: bool = False
    rough: bool = False
    options: Options = field(default_factory=dict)
    seconds: float | None = None
    hint: Any = None
    keep: Literal["none", "hard", "all"] = "none"
    start: Array = field(default_factory=lambda: np.zeros(0))
    origin: Array = field(default_factory=lambda: np.zeros(0))

    def known(self, table: Array) -> Array:
        """Return all that is known in each scenario, in the order of `Engine.known`."""
        shared = np.concatenate([[0.0], self.decided, self.prices, self.data])
        known = np.empty((len(table), len(shared) + table.shape[1]), order="F")
        known[:, : len(shared)] = shared
        known[:, len(shared) :] = table
        return known


@dataclass
class Responses:
    """One row per scenario. What was not asked for has no columns.

    `gradients` are by seed, in the first stage and then the prices. `margins` are the
    inequalities' slacks, relative to their bounds, `side_multipliers` their multipliers, and
    `switches` the expressions whose signs select a branch. A linear scenario has its rows' `duals`.

    Where a linear scenario has no solution, `shortfall` is its least total violation, and the
    gradients are that one's. It is minus infinity where the scenario is unbounded. For nonlinear
    recourse it is the one at which Ipopt ends, which proves nothing.
    """

    feasible: Array
    outputs: Array
    gradients: Array
    values: Array
    margins: Array
    side_multipliers: Array
    switches: Array
    shortfall: Array
    duals: Array
    warm: Any = None  # What the engine would like to get back with the same batch.
    lesson: Any = None  # What the batch has shown that may speed up all later ones.

    @property
    def columns(self) -> list[Array]:
        return [getattr(self, each.name) for each in fields(self)[:-2]]

    def part(self, rows: slice) -> "Responses":
        return Responses(*(each[rows] for each in self.columns))

    @staticmethod
    def joined(parts: Sequence["Responses"]) -> "Responses":
        return Responses(*map(np.concatenate, zip(*(p.columns for p in parts), strict=True)))


class Engine:
    """Solves scenarios with the first stage fixed. It is all that workers are sent.

    A result depends only on the arguments, so it is the same whichever process computes it.
    `batch` is the number of scenarios to solve in one call.
    """

    batch: int

    def __init__(self, symbolic: Symbolic) -> None:
        e = symbolic.expressions
        self.count = len(symbolic.free)
        self.height = len(symbolic.rows)
        self.width = e.decided.numel() + e.outputs.numel()
        self.places, self.signs = symbolic.sides
        known = known_symbols(symbolic)[2]
        slacks, sizes = inequalities(symbolic)
        self._outputs = Batched([e.free, known], e.outputs)
        self._margins = Batched([e.free, known], slacks / sizes)
        self._switches = Batched([e.free, known], e.switches)
        self._bounds = Batched([known], casadi.vertcat(e.lower, e.floor, e.upper, e.ceiling))

    def settle(self, request: Request, node: Array, guess: Array, earlier: Request | None) -> Array:
        """Return a start for all scenarios, from a `guess` at the variables at a typical node.

        The guess is the answer to the `earlier` request, if there was one.
        """
        return guess[: self.count]

    def costs(self, request: Request, table: Array, y: Array) -> Array:
        """Return what each scenario minimises, at the variables `y`."""
        return np.asarray(self._outputs.at(y, request.known(table)) @ request.prices)

    def margins(self, y: Array, known: Array) -> Array:
        return self._margins.at(y, known)

    def solve(self, request: Request, table: Array, warm: Any = None) -> Responses:
        raise NotImplementedError

    def bounds(self, known: Array) -> list[Array]:
        """Return the lower and the upper bounds: the rows', then the variables'."""
        return np.hsplit(self._bounds.at(known), 2)

    def _responses(
        self,
        request: Request,
        known: Array,
        y: Array,
        feasible: Array,
        gradients: Array,
        side_multipliers: Array,
    ) -> Responses:
        nothing = np.empty((len(y), 0))
        outputs = self._outputs.at(y, known)
        margins = [nothing] * 3
        if request.margins:
            margins = [self._margins.at(y, known), side_multipliers, self._switches.at(y, known)]
        values = y if request.values else nothing
        return Responses(feasible, outputs, gradients, values, *margins, np.zeros(len(y)), nothing)  # type: ignore[call-arg]


def known_symbols(symbolic: Symbolic) -> tuple[casadi.SX, casadi.SX, casadi.SX]:
    """Return the barrier, the prices, and all that is known in a scenario."""

    def build() -> tuple[casadi.SX, casadi.SX, casadi.SX]:
        e = symbolic.expressions
        barrier = casadi.SX.sym("barrier")
        prices = casadi.SX.sym("price", e.outputs.numel())
        return barrier, prices, casadi.vertcat(barrier, e.decided, prices, e.data, e.given)

    return symbolic.memo("known", build)


def inequalities(symbolic: Symbolic) -> tuple[casadi.SX, casadi.SX]:
    """Return each inequality's slack, and the size that it is judged against."""
    e = symbolic.expressions
    (places, signs) = symbolic.sides
    bodies = casadi.vertcat(e.body, e.free)
    bounds = casadi.vertcat(e.lower, e.floor, e.upper, e.ceiling)
    body = pick(bodies, places)
    bound = pick(bounds, places + (signs < 0) * bodies.numel())
    sizes = casadi.fmax(1, casadi.fmin(casadi.fabs(body), casadi.fabs(bound)))
    return casadi.DM(signs.astype(float)) * (body - bound), sizes


def gradient(expression: casadi.SX, symbols: casadi.SX) -> casadi.SX:
    """Return a dense gradient, whatever the number of symbols."""
    if not symbols.numel():
        return casadi.SX(0, 1)
    return casadi.densify(casadi.gradient(casadi.SX(expression), symbols))
