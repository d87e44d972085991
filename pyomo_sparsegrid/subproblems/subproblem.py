"""What a block's scenarios do once the first stage is fixed. Engines are called from here."""

import copy
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyomo.opt import SolverResults

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.backends.option_values import Options
from pyomo_sparsegrid.backends.pyomo_solver import PyomoSolver, solver_for_externals
from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.statements import Variable
from pyomo_sparsegrid.expressions.values import scenario_arrays
from pyomo_sparsegrid.programs.algebraic import integer_error
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of
from pyomo_sparsegrid.subproblems.engine import Request, Responses
from pyomo_sparsegrid.subproblems.linear_engine import LinearEngine
from pyomo_sparsegrid.subproblems.newton.engine import NewtonEngine
from pyomo_sparsegrid.subproblems.solver_engine import SolverEngine
from pyomo_sparsegrid.subproblems.workers.pool import Task
from pyomo_sparsegrid.subproblems.workers.sharing import Workers


@dataclass(frozen=True)
class Context:
    """Where scenarios are solved, and what each `Request` passes on to the engine."""

    workers: Workers
    options: Options = field(default_factory=dict)
    thorough: bool = False
    degenerate: bool = False


class Subproblem:
    """Chooses an engine from the structure of `symbolic`, and runs it in batches.

    With `decisions`, the scenarios minimise the priced outputs, of which only those in `priced`
    may have a price. `typical` is a node near the middle. `solver` is the user's own, if any.
    If the output `loss` is given, they minimise that one, whatever the prices.
    """

    def __init__(
        self,
        symbolic: Symbolic,
        decisions: bool,
        typical: Array,
        context: Context,
        priced: Sequence[int],
        solver: PyomoSolver | None = None,
        loss: int | None = None,
    ) -> None:
        self._loss = loss
        self.symbolic = symbolic
        self.workers = context.workers
        self.decisions = decisions
        self._context = context
        self._typical = Quadrature(typical[None], [1.0])
        self._priced = np.array(priced, int)
        self._solver = solver
        self._guess = np.array([variable.start or 0.0 for variable in symbolic.free], float)
        self._hint: Any = None
        self._settled: tuple[Array, Request] | None = None

    @property
    def is_linear(self) -> bool:
        return self.decisions and self.symbolic.linear(False, self._priced)

    @cached_property
    def keeps(self) -> Array:
        """Mark the inequalities that a solved scenario's own decisions keep."""
        symbolic = self.symbolic
        local = np.append(symbolic.local_rows, np.ones(len(symbolic.free), bool))
        return np.asarray(local[symbolic.sides[0]] & self.decisions)

    @property
    def is_dear(self) -> bool:
        """Whether a scenario may need Ipopt, which costs a hundred times its share of a batch."""
        return isinstance(self.engine, NewtonEngine) and self.engine.is_large

    @cached_property
    def engine(self) -> Any:
        symbolic = self.symbolic
        priced = self._priced
        if self._solver is None and symbolic.externals:
            self._solver = solver_for_externals(symbolic.externals[0])
        if self._solver is not None and symbolic.free:
            return SolverEngine(symbolic, self.decisions, self._solver)
        if self.is_linear:
            return symbolic.memo(("linear", *priced), lambda: LinearEngine(symbolic, priced))
        for variable in (each for each in symbolic.free if each.integer):
            raise integer_error(variable.name)
        return self.newton

    @cached_property
    def newton(self) -> NewtonEngine:
        symbolic = self.symbolic
        decisions = self.decisions
        compiled = symbolic.memo(("newton", decisions), lambda: NewtonEngine(symbolic, decisions))
        return copy.copy(compiled)  # Pivots depend on this solve's numbers, so it has its own.

    def start_from(self, values: Mapping[Variable, Array | float]) -> None:
        """Take `values` for the variables at the typical node."""
        pairs = zip(self.symbolic.free, self._guess, strict=False)
        self._guess = np.array([values.get(v, old) for v, old in pairs], float)
        self._settled = None

    def request(
        self, point: Point, prices: ArrayLike | None, decided: Array | None = None, **wanted: Any
    ) -> Request:
        """Return a request at `point`. `decided` takes the place of its first stage."""
        symbolic = self.symbolic
        if decided is None:
            decided = np.array([point.of(item) for item in symbolic.decided], float)
        prices = np.zeros(len(symbolic.outputs)) if prices is None else np.asarray(prices, float)
        prices = prices if self._loss is None else np.eye(len(prices))[self._loss]
        data = symbolic.data_values(point)
        key = np.concatenate([decided, prices, data])
        deadline = self.workers.deadline
        if self._settled is None or not np.array_equal(key, self._settled[0]):
            origin = self.table(self._typical)[0]
            seeds = np.zeros((0, len(prices)))
            context = self._context
            request = Request(
                decided,
                prices,
                data,
                seeds,
                thorough=context.thorough,
                degenerate=context.degenerate,
                options=context.options,
                seconds=deadline.remaining,
            )
            earlier = None if self._settled is None else self._settled[1]
            start = self.engine.settle(request, origin, self._guess, earlier)
            self._guess = start if np.isfinite(start).all() else self._guess
            self._settled = key, replace(request, start=self._guess, origin=origin)
        return replace(self._settled[1], seconds=deadline.remaining, **wanted)

    def table(self, nodes: Quadrature, rows: slice | Array = slice(None)) -> Array:
        """Return what the engine is given in each of the scenarios `rows`."""
        given = self.symbolic.given
        table = store_of(nodes).dense(rows)[:, [n.value for n in given if n.op == "random"]]
        calls = given[table.shape[1] :]
        return np.column_stack([table, *scenario_arrays(calls, nodes, rows)]) if calls else table

    def batches(
        self, request: Request, nodes: Quadrature, warm: dict[int, Any] | None = None
    ) -> Iterator[tuple[slice, Responses]]:
        """Yield each batch's scenarios and responses. `warm` keeps what speeds up the next call."""
        size = self.engine.batch
        memory = {} if warm is None else warm
        # A short rest joins the last batch.
        firsts = range(0, max(len(nodes) - size // 2, min(len(nodes), 1)), size)
        parts = list(itertools.starmap(slice, itertools.pairwise([*firsts, len(nodes)])))
        if warm is not None:  # A single batch stays in this process, so its starts cost nothing.
            request = replace(request, keep="hard" if len(parts) > 1 else "all")
        lessons = []

        def task(part: slice) -> Task:
            own = replace(request, hint=hint, seconds=self.workers.deadline.remaining)
            return own, self.table(nodes, part), memory.get(part.start)

        hint = self._hint
        tasks = map(task, parts)
        if isinstance(self.engine, SolverEngine):  # A solver object cannot travel.
            results: SolverResults = (self.engine.solve(*task) for task in tasks)
        else:
            results = self.workers.solve(self.engine, tasks, len(parts))
        for part, responses in zip(parts, results, strict=True):
            if warm is not None:
                warm[part.start] = responses.warm
            lessons += [responses.lesson] if responses.lesson else []
            yield part, responses
        if lessons:  # Only now, so that no batch depends on which others were solved before it.
            self._hint = self.engine.hint_from(lessons, self._hint)

    def solve(
        self, request: Request, nodes: Quadrature, warm: dict[int, Any] | None = None
    ) -> Responses:
        return Responses.joined([part for _, part in self.batches(request, nodes, warm)])

    def by_variable(self, values: Array) -> dict[Variable, Array]:
        return dict(zip(self.symbolic.free, values.T, strict=True))


def violation_search(symbolic: Symbolic, table: Array) -> Subproblem:
    """Return a search for the least violation. The row nearest the middle is its typical node."""
    distances = abs(table - np.median(table, axis=0)) / (table.std(axis=0) + np.finfo(float).tiny)
    typical = table[distances.sum(axis=1).argmin()]
    context = Context(Workers(1, None, Deadline(None)), degenerate=True)
    return Subproblem(symbolic, True, typical, context, range(len(symbolic.outputs)))
