"""What a block's scenarios do once the first stage is fixed. Engines are called from here."""

import copy
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_sparsegrid.modeling.placeholder import Statistic
from pyomo_sparsegrid.modeling.scope import Variable
from pyomo_sparsegrid.modeling.symbolic import Symbolic
from pyomo_sparsegrid.modeling.values import scenario_arrays, starting_value
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of
from pyomo_sparsegrid.solvers.backends.pyomo_solver import PyomoSolver, solver_for_externals
from pyomo_sparsegrid.solvers.compile.expressions import integer_error
from pyomo_sparsegrid.solvers.scenarios.engine import Request, Responses
from pyomo_sparsegrid.solvers.scenarios.linear_engine import LinearEngine
from pyomo_sparsegrid.solvers.scenarios.newton_engine import NewtonEngine
from pyomo_sparsegrid.solvers.scenarios.solver_engine import SolverEngine
from pyomo_sparsegrid.solvers.workers.sharing import Workers


@dataclass(frozen=True)
class Context:
    """Where scenarios are solved, the user's `options` for HiGHS, and whether to be `thorough`."""

    workers: Workers
    options: Mapping[str, Any] = field(default_factory=dict)
    thorough: bool = False


class SecondStage:
    """Chooses an engine from the structure of `symbolic`, and runs it in batches.

    With `decisions`, the scenarios minimise the priced outputs, of which only those in `priced`
    may have a price. `typical` is a node near the middle. `solver` is the user's own, if any.
    """

    def __init__(
        self,
        symbolic: Symbolic,
        decisions: bool,
        typical: Array,
        context: Context,
        priced: Sequence[int],
        solver: PyomoSolver | None = None,
    ) -> None:
        self.symbolic, self.workers, self.decisions = symbolic, context.workers, decisions
        self._context = context
        self._typical, self._priced = Quadrature(typical[None], [1.0]), np.array(priced, int)
        self._solver = solver
        self._guess = np.array([variable.start or 0.0 for variable in symbolic.free], float)
        self._settled: tuple[Array, Request] | None = None

    @property
    def is_linear(self) -> bool:
        return self.decisions and self.symbolic.linear(False, self._priced)

    @cached_property
    def engine(self) -> Any:
        symbolic, priced = self.symbolic, self._priced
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
        symbolic, decisions = self.symbolic, self.decisions
        compiled = symbolic.memo(("newton", decisions), lambda: NewtonEngine(symbolic, decisions))
        return copy.copy(compiled)  # Pivots depend on this solve's numbers, so it has its own.

    def start_from(self, values: Mapping[Variable, Any]) -> None:
        """Take `values` for the variables at the typical node."""
        pairs = zip(self.symbolic.free, self._guess, strict=False)
        self._guess = np.array([values.get(v, old) for v, old in pairs], float)
        self._settled = None

    def request(self, prices: Any, decided: Array | None = None, **wanted: Any) -> Request:
        """Return a request at the first stage `decided`, by default the model's own values."""
        symbolic = self.symbolic
        if decided is None:
            decided = np.array([current_value(item) for item in symbolic.decided], float)
        prices = np.zeros(len(symbolic.outputs)) if prices is None else np.asarray(prices, float)
        data = symbolic.data_values()
        key = np.concatenate([decided, prices, data])
        if self._settled is None or not np.array_equal(key, self._settled[0]):
            origin, seeds = self.table(self._typical)[0], np.zeros((0, len(prices)))
            context = self._context
            request = Request(
                decided, prices, data, seeds, thorough=context.thorough, options=context.options
            )
            earlier = None if self._settled is None else self._settled[1]
            start = self.engine.settle(request, origin, self._guess, earlier)
            self._guess = start if np.isfinite(start).all() else self._guess
            self._settled = key, replace(request, start=self._guess, origin=origin)
        return replace(self._settled[1], seconds=self.workers.deadline.remaining, **wanted)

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
        size, memory = self.engine.batch, {} if warm is None else warm
        # A short rest joins the last batch.
        firsts = range(0, max(len(nodes) - size // 2, min(len(nodes), 1)), size)
        parts = list(itertools.starmap(slice, itertools.pairwise([*firsts, len(nodes)])))
        if warm is not None:  # A single batch stays in this process, so its starts cost nothing.
            request = replace(request, keep="hard" if len(parts) > 1 else "all")
        tasks = ((request, self.table(nodes, part), memory.get(part.start)) for part in parts)
        if isinstance(self.engine, SolverEngine):  # A solver object cannot travel.
            results: Any = (self.engine.solve(*task) for task in tasks)
        else:
            results = self.workers.solve(self.engine, tasks, len(parts))
        for part, responses in zip(parts, results, strict=True):
            if warm is not None:
                warm[part.start] = responses.warm
            yield part, responses

    def solve(self, request: Request, nodes: Quadrature) -> Responses:
        return Responses.joined([part for _, part in self.batches(request, nodes)])

    def by_variable(self, values: Array) -> dict[Variable, Array]:
        return dict(zip(self.symbolic.free, values.T, strict=True))


def current_value(item: Any) -> float:
    return float(item.summarise() if isinstance(item, Statistic) else starting_value(item))
