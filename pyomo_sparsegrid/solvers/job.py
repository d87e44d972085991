"""What the steps of one solve share."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo

from pyomo_sparsegrid.expansion.plan import Planner
from pyomo_sparsegrid.modeling.outline import Outline
from pyomo_sparsegrid.modeling.scope import Variable
from pyomo_sparsegrid.modeling.values import nudged, starting_value
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.solvers.backends.highs import is_highs_option, release_threads
from pyomo_sparsegrid.solvers.backends.ipopt_tolerances import without_tolerances
from pyomo_sparsegrid.solvers.backends.pyomo_solver import PyomoSolver
from pyomo_sparsegrid.solvers.compile.expressions import limits
from pyomo_sparsegrid.solvers.deadline import Deadline
from pyomo_sparsegrid.solvers.options import SolveOptions
from pyomo_sparsegrid.solvers.scenarios.losses import LossStage
from pyomo_sparsegrid.solvers.scenarios.second_stage import Context, SecondStage
from pyomo_sparsegrid.solvers.scenarios.solved_nodes import SolvedNodes
from pyomo_sparsegrid.solvers.strategies.solution import Solution
from pyomo_sparsegrid.solvers.workers.sharing import Workers
from pyomo_sparsegrid.structure.restatement import Unit

logger = logging.getLogger("pyomo_sparsegrid")


_FOR_A_WHOLE_SOLVE = ("time_limit", "log_file", "output_flag", "log_to_console", "objective_bound")


class Job:
    """Use it in a ``with`` statement, which stops its workers.

    `loaded` is the solution that the model holds now, and `starts` are its typical values of the
    scenarios' variables. `scale` brings a small objective up to where Ipopt's tolerances suit it.
    Cuts stop at the relative gap `accuracy`. While `strict`, the user's tolerances are set aside.
    `unit` leads back to the user's objective. With a `nudge` of 1 or -1, scenarios start a little
    off to that side, test all their curvature, and follow their roots step by step.
    """

    def __init__(
        self,
        outline: Outline,
        options: SolveOptions,
        own: Sequence[Quadrature | None] | None = None,
        deadline: Deadline | None = None,
        unit: Unit | None = None,
        nudge: int = 0,
    ) -> None:
        self.outline, self.options = outline, options
        self.deadline = deadline or Deadline(options.time_limit)
        self.unit, self.nudge = unit or Unit(), nudge
        self.workers = Workers(options.workers, options.executor, self.deadline)

        self.solver = None if options.solver is None else PyomoSolver(options.solver)
        self.planners = [
            Planner(outline, template, options, own[i] if own else None)
            for i, template in enumerate(outline.templates)
        ]
        self.tee, self.strict = options.tee, False

        self.loaded: Solution | None = None
        self._typical: dict[Variable, float] = {}
        self.checks: dict[Planner, list[Quadrature]] = {}  # The samples that correct a Probability.
        self.scale, self.accuracy = 1.0, float(options.backend.get("mip_rel_gap", 1e-9))
        self._stages: dict[Planner, SolvedNodes] = {}
        self._warned: set[Any] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the workers, and leave HiGHS's threads for its next user to choose."""
        self.workers.stop()
        release_threads()

    @property
    def backend(self) -> dict[str, Any]:
        return (
            without_tolerances(self.options.backend) if self.strict else dict(self.options.backend)
        )

    @property
    def own_tolerance(self) -> float:
        """The loosest tolerance that the user gives the solver, or zero."""
        given = {**(self.solver.own_options if self.solver else {}), **self.options.backend}
        kept = without_tolerances(given)
        values = (float(v) for k, v in given.items() if k not in kept and not k.endswith("_iter"))
        return min(max(values, default=0.0), 1.0)

    @property
    def needs_its_solver(self) -> bool:
        """Whether the model has parts that neither HiGHS nor the embedded Ipopt can take."""
        outline = self.outline
        ordered_sets = outline.model.component_data_objects(pyo.SOSConstraint, active=True)
        if outline.externals or next(ordered_sets, None) is not None:
            return True
        return outline.has_integers and not outline.linear

    @property
    def starts(self) -> dict[Variable, float]:
        if not self.nudge:
            return self._typical
        deciding = (each for p in self.planners for each in p.stages() if each.decisions)
        free = [v for each in deciding for v in each.original.stated.free if not v.integer]
        values = np.array([self._typical.get(each, each.start or 0.0) for each in free], float)
        return self._typical | dict(zip(free, nudged(values, self.nudge).tolist(), strict=True))

    @contextmanager
    def nudged(self, side: int) -> Iterator[None]:
        """Start a solve a little to one `side` of the solution that is loaded."""
        variables = [each for each in self.outline.first_stage() if each.is_continuous()]
        values = np.array([starting_value(each) for each in variables], float)
        for variable, value in zip(variables, nudged(values, side).tolist(), strict=True):
            variable.set_value(
                float(np.clip(value, *limits(*variable.bounds))), skip_validation=True
            )
        before = self.nudge, self.loaded
        self.nudge, self.loaded = side, None
        try:
            yield
        finally:
            self.nudge, self.loaded = before

    @property
    def context(self) -> Context:
        """Engines solve many small programs, so the options of a whole solve are not for them."""
        own = self.highs_options().items()
        options = {k: v for k, v in own if is_highs_option(k) and k not in _FOR_A_WHOLE_SOLVE}
        return Context(self.workers, options, thorough=bool(self.nudge))

    def state_stage(self, planner: Planner) -> SecondStage:
        """Return what solves the block's own equations, with none of our helper variables."""
        stated = planner.original.stated
        if stated is planner.original:
            return self.second_stage(planner)
        return SecondStage(
            planner.original.with_losses.symbolic, False, planner.typical, self.context, []
        )

    def has_engine(self, planner: Planner) -> bool:
        """Whether the block's scenarios can be solved without another solver."""
        template, symbolic = planner.original, planner.original.symbolic
        if symbolic.externals or template.ordered_sets:
            return False
        return not symbolic.integer.any() or symbolic.linear(False, self.outline.in_use(template))

    def second_stage(self, planner: Planner) -> SecondStage:
        return self.solved_nodes(planner).stage

    def solved_nodes(self, planner: Planner) -> SolvedNodes:
        if planner not in self._stages:
            symbolic, decisions = planner.original.symbolic, planner.has_decisions
            self._keep(planner, SecondStage(symbolic, decisions, *self._setting(planner)))
        return self._stages[planner]

    def solve_for_losses(self, planner: Planner) -> None:
        """From now on, solve the block's scenarios without their excesses."""
        template = planner.original.with_losses
        self._keep(planner, LossStage(template, bool(planner.decisions), *self._setting(planner)))

    def _setting(self, planner: Planner) -> tuple[Any, Context, list[int]]:
        return planner.typical, self.context, self.outline.in_use(planner.original)

    def _keep(self, planner: Planner, stage: SecondStage) -> None:
        stage.start_from(self.starts)
        self._stages[planner] = SolvedNodes(stage)

    def load(self, solution: Solution) -> None:
        solution.load(self.outline.model)
        self.loaded = solution
        self._typical = solution.typical_values()

    def warn_once(self, message: str, *arguments: Any, key: Any = None) -> None:
        if (key := key or (message, arguments)) not in self._warned:
            self._warned.add(key)
            logger.warning(message, *arguments)

    def time_options(self, name: str) -> dict[str, Any]:
        """Return the time that is left, as the option `name` of a solver."""
        return self.deadline.as_option(name) if self.options.time_limit else {}

    def ipopt_options(self) -> dict[str, Any]:
        own = self.time_options("max_wall_time")
        if self.options.logfile:
            own |= {"output_file": self.options.logfile, "file_print_level": 5}
        return self.backend | own

    def highs_options(self) -> dict[str, Any]:
        log = {"log_file": self.options.logfile} if self.options.logfile else {}
        return self.backend | self.time_options("time_limit") | log
