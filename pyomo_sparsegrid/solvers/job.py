"""What the steps of one solve share."""

import logging
from collections.abc import Sequence
from typing import Any, Self

from pyomo_sparsegrid.expansion.plan import Planner
from pyomo_sparsegrid.modeling.outline import Outline
from pyomo_sparsegrid.modeling.scope import Variable
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.solvers.backends.highs import release_threads
from pyomo_sparsegrid.solvers.backends.ipopt_tolerances import without_tolerances
from pyomo_sparsegrid.solvers.backends.pyomo_solver import PyomoSolver
from pyomo_sparsegrid.solvers.deadline import Deadline
from pyomo_sparsegrid.solvers.options import SolveOptions
from pyomo_sparsegrid.solvers.scenarios.losses import LossStage
from pyomo_sparsegrid.solvers.scenarios.second_stage import SecondStage
from pyomo_sparsegrid.solvers.scenarios.solved_nodes import SolvedNodes
from pyomo_sparsegrid.solvers.strategies.solution import Solution
from pyomo_sparsegrid.solvers.workers.sharing import Workers

logger = logging.getLogger("pyomo_sparsegrid")


class Job:
    """Use it in a ``with`` statement, which stops its workers.

    `loaded` is the solution that the model holds now, and `starts` are its typical values of the
    scenarios' variables. `scale` brings a small objective up to where Ipopt's tolerances suit it.
    Cuts stop at the relative gap `accuracy`. While `strict`, the user's tolerances are set aside.
    """

    def __init__(
        self, outline: Outline, options: SolveOptions, own: Sequence[Quadrature] | None = None
    ) -> None:
        self.outline, self.options = outline, options
        self.deadline = Deadline(options.time_limit)
        self.workers = Workers(options.workers, options.executor, self.deadline)
        self.solver = None if options.solver is None else PyomoSolver(options.solver)
        self.planners = [
            Planner(outline, template, options, own[i] if own else None)
            for i, template in enumerate(outline.templates)
        ]
        self.tee, self.strict = options.tee, False

        self.loaded: Solution | None = None
        self.starts: dict[Variable, float] = {}
        self.checks: dict[Planner, list[Quadrature]] = {}  # The samples that correct a Probability.
        self.scale, self.accuracy = 1.0, 1e-9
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

    def _setting(self, planner: Planner) -> tuple[Any, Workers, list[int]]:
        return planner.typical, self.workers, self.outline.in_use(planner.original)

    def _keep(self, planner: Planner, stage: SecondStage) -> None:
        stage.start_from(self.starts)
        self._stages[planner] = SolvedNodes(stage)

    def load(self, solution: Solution) -> None:
        solution.load(self.outline.model)
        self.loaded = solution
        self.starts = solution.typical_values()

    def warn_once(self, message: str, *arguments: Any, key: Any = None) -> None:
        if (key := key or (message, arguments)) not in self._warned:
            self._warned.add(key)
            logger.warning(message, *arguments)

    def ipopt_options(self) -> dict[str, Any]:
        own: dict[str, Any] = (
            {"max_wall_time": self.deadline.remaining} if self.options.time_limit else {}
        )
        if self.options.logfile:
            own |= {"output_file": self.options.logfile, "file_print_level": 5}
        return self.backend | own

    def highs_options(self) -> dict[str, Any]:
        own: dict[str, Any] = (
            {"time_limit": self.deadline.remaining} if self.options.time_limit else {}
        )
        return (
            self.backend
            | own
            | ({"log_file": self.options.logfile} if self.options.logfile else {})
        )
