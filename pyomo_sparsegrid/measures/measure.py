"""The interface of a measure: what turns a loss in each scenario into one number.

Nothing outside this folder asks which measure it holds. Methods see only a measure's traits, its
`value` and `weights` on given losses, and its algebraic `Form`. So any measures combine.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.var import VarData

from pyomo_sparsegrid.expressions.graph import Node
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.statements import Row, Variable
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature, equally_likely, store_of


@dataclass(frozen=True, eq=False)
class Helper:
    """A variable that a measure adds to the stage before its block.

    `item` is a Pyomo variable in the first stage, and a `Variable` in a later one. `best` gives its
    value from the losses and their probabilities.
    """

    item: VarData
    node: Node
    best: Callable[[Array, Array], float] | None = None


@dataclass(frozen=True, eq=False)
class Excess:
    """`variable` is ``max(gap, 0)``, where `gap` is the loss less the `threshold`.

    The form's integrand is ``threshold + factor * variable``, and `row` bounds the variable. A
    method that solves scenarios one by one can then leave both out, and work with the losses.
    """

    variable: Variable
    row: Row
    gap: Node
    threshold: Helper
    factor: float

    def integrand(self, losses: Array, threshold: float) -> Array:
        return threshold + self.factor * np.maximum(losses - threshold, 0)


@dataclass(frozen=True)
class Check:
    """A form's `gaps` at a solution, by scenario: where it was `solved`, and in far more.

    `turn` counts the corrections so far. The larger `samples` are `read` on first use, which gives
    their `table`, and their own error, the `noise`.
    """

    solved: Array
    solved_weights: Array
    turn: int
    samples: Sequence[Quadrature]
    read: Callable[[], tuple[Array, float]]

    @cached_property
    def _reading(self) -> tuple[Array, float]:
        return self.read()

    @property
    def table(self) -> Array:
        return self._reading[0]

    @property
    def noise(self) -> float:
        return self._reading[1]

    @cached_property
    def weights(self) -> Array:
        return np.concatenate([each.weights for each in self.samples]) / len(self.samples)


def nodes_among(samples: Sequence[Quadrature], rows: Array) -> Quadrature:
    """Return some scenarios of samples of one size, by their `rows` in all, which are in order."""
    numbers, places = np.divmod(rows, len(samples[0]))
    parts = (store_of(each).dense(places[numbers == i]) for i, each in enumerate(samples))
    return equally_likely(np.vstack(list(parts)))


@dataclass(frozen=True)
class RareSide:
    """Scenarios that a plain sample meets too seldom: where an event `fails`, or else holds.

    Their `probability` is None if only the solution sets it, and they may then not be rare at all.
    """

    fails: bool
    probability: float | None


class Calibration(ABC):
    """Sets the fixed helpers of a form that only approximates its measure.

    Its `gaps` are what it needs to know of each scenario. Samples are aimed at its `rare_sides`.
    """

    gaps: Sequence[Node]
    rare_sides: Sequence[RareSide] = ()
    fewest_scenarios = 1
    most_checked = 2**18  # Scenarios that a solution is checked on.
    turns = 10  # Corrections, after which a solution stands as it is.

    @property
    def is_aimed(self) -> bool:
        """Whether it has a rare side whatever the solution."""
        return any(each.probability for each in self.rare_sides)

    def holds(self, table: Array) -> Array:
        """Return whether the event holds in each scenario, given the `gaps` there."""
        return np.asarray(table.max(axis=1) <= 0)

    def members(self, table: Array) -> Callable[[Array], Array]:
        """Return what maps tables of `gaps` like this one to a column for each way to fail."""
        return lambda gaps: gaps

    @abstractmethod
    def start(self, point: Point, table: Array, nodes: Quadrature) -> Point:
        """Return `point` with the helpers set, given the `gaps` there by scenario."""

    def resized(self, point: Point, nodes: Quadrature) -> Point:
        """Return `point` with the helpers suited to other scenarios."""
        return point

    def released(self, point: Point) -> Point | None:
        """Return `point` without the limits that `start` set to guide a solve, if it has any."""
        return None

    def given_up(self, point: Point) -> Point | None:
        """Return a start that is held where the statistic is at its worst, if that may be best."""
        return None

    @abstractmethod
    def corrected(self, point: Point, check: Check) -> Point | None:
        """Return where to solve again from, or None if the solution at `point` stands."""


@dataclass(frozen=True, eq=False)
class Form:
    """A statistic as the expectation of `integrand`, with what that needs.

    `variables` and `rows` join each scenario. Each of `means` makes a helper the expectation of a
    node. `loss` takes the place of the statistic's own, if that does not say what is measured.
    `tail` overrides the measure's. If it `is_first_stage`, neither its integrand nor its rows read
    a scenario, and only plain bounds use it. A method that solves scenarios apart keeps it whole.
    With a `magnification`, the form lies so many times as far from its one bound as the statistic.
    """

    integrand: Node
    helpers: Sequence[Helper] = ()
    means: Sequence[tuple[Helper, Node]] = ()
    variables: Sequence[Variable] = ()
    rows: Sequence[Row] = ()
    excess: Excess | None = None
    calibration: Calibration | None = None
    loss: Node | None = None
    tail: float | None = None
    is_first_stage: bool = False
    magnification: float = 1.0
    has_big_m: bool = False  # One that no bound justifies, so it may hold a variable back.


@dataclass(frozen=True)
class Use:
    """An objective, a constraint, a block or another statistic that uses a statistic.

    `signs` has 1 if it may want the statistic small, and -1 if it may want it large.
    """

    user: ComponentBase
    signs: frozenset[int]


class Site(Protocol):
    """What a measure may know of the place where it is used. Each part is worked out on demand."""

    @property
    def statistic(self) -> Statistic: ...

    @property
    def loss(self) -> Node:
        """The statistic's integrand."""

    @property
    def arguments(self) -> Sequence[Node]:
        """The expressions that the user gave, which for most statistics is just the loss."""

    @property
    def uses(self) -> Sequence[Use]: ...

    @property
    def rows(self) -> Sequence[Row]:
        """The block's own constraints."""

    @property
    def variables(self) -> Sequence[Variable]:
        """The block's own variables that are not fixed."""

    @property
    def recourse(self) -> Sequence[Variable]:
        """The variables that the block's equations leave free, and those that follow them."""

    @property
    def sample(self) -> Quadrature:
        """A few scenarios, spread over the support."""

    @property
    def outcomes(self) -> Quadrature | None:
        """All outcomes, if they are finite and are the scenarios that will be solved."""

    @property
    def is_calibrated(self) -> bool:
        """Whether solutions will be checked on larger samples, as they are in a direct solve."""

    @property
    def welcomes_binaries(self) -> bool:
        """Whether binary variables cost the user nothing, such as duals or a choice of solver."""

    @property
    def has_integers(self) -> bool: ...

    def is_linear_with(self, nodes: Sequence[Node]) -> bool:
        """Whether the model is linear, with `nodes` in the place of this statistic."""

    def require_two_stages(self) -> None: ...

    def helper(self, best: Callable[[Array, Array], float]) -> Helper:
        """Return a new helper, in the loss's units."""

    def in_units(self, node: Node) -> Node:
        """Return a pure number times the loss's units."""


class Measure(ABC):
    """A function of the losses in all scenarios, and of their probabilities."""

    # The measure's unit is the loss's to this power.
    power: ClassVar[int] = 1
    # It is the mean, so it passes through sums, stages and negative weights.
    is_linear: ClassVar[bool] = False
    # No scenario's loss can rise and lower it.
    is_monotone: ClassVar[bool] = True
    # Its form is the least value over the helpers, so a model may only want it small.
    is_minimum: ClassVar[bool] = False
    # With the helpers fixed, what is best in one scenario still depends on the others.
    ties_scenarios: ClassVar[bool] = False
    # Its loss jumps. It then needs positive weights, and is reported from fresh samples.
    has_jumps: ClassVar[bool] = False

    @property
    def tail(self) -> float | None:
        """The share of scenarios that decide it. None if it is smooth, and grids suit it."""
        return None

    @abstractmethod
    def weights(self, losses: Array, probabilities: Array) -> Array:
        """Return the weights under which the mean of `losses` is this measure's value."""

    def value(self, losses: Array, probabilities: Array) -> float:
        return float(np.sum(self.weights(losses, probabilities) * losses))

    def error(self, losses: Array, probabilities: Array) -> float:
        """Return three standard errors of the value, were the scenarios drawn at random."""
        weights = self.weights(losses, probabilities)
        return 3 * float(np.linalg.norm(weights * (losses - weights @ losses)))

    @abstractmethod
    def form(self, site: Site) -> Form:
        """Return the measure as algebra."""
