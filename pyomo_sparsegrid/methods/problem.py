"""A model of moderate sizes, as the methods get it."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pyomo_sparsegrid.backends.branch_and_bound import Closed
from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.backends.highs import is_highs_option, release_threads
from pyomo_sparsegrid.backends.ipopt_tolerances import without_tolerances
from pyomo_sparsegrid.backends.option_values import OptionValue
from pyomo_sparsegrid.backends.pyomo_solver import PyomoSolver
from pyomo_sparsegrid.expansion.planner import Planner
from pyomo_sparsegrid.expressions.point import Point, nudged
from pyomo_sparsegrid.expressions.statements import Variable
from pyomo_sparsegrid.methods.options import SolveOptions
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.programs.algebraic import limits
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.quadrature.samplers.importance import Shifted
from pyomo_sparsegrid.scaling.restatement import Unit
from pyomo_sparsegrid.structure.structure import Structure
from pyomo_sparsegrid.structure.template import Template
from pyomo_sparsegrid.subproblems.solved_nodes import SolvedNodes
from pyomo_sparsegrid.subproblems.subproblem import Context, Subproblem
from pyomo_sparsegrid.subproblems.workers.sharing import Workers

_EXACT = 1e-9  # The relative gap at which rounding takes over.
_INTEGER_GAP = 1e-4  # HiGHS's own default, and what users of integer solvers expect.
FOR_A_WHOLE_SOLVE = (
    "time_limit",
    "log_file",
    "output_flag",
    "log_to_console",
    "objective_bound",
    "mip_rel_gap",
)


@dataclass(frozen=True)
class Problem:
    """A step that wants another start or setting makes a new problem, and leaves this one alone.

    `unit` leads back to the user's objective. A solve starts at `point`, with the scenarios'
    variables at their `typical` values. `near` is the solution on other scenarios that those came
    from, if any.

    `scale` brings a small objective up to where Ipopt's tolerances suit it. Searches stop at the
    relative gap `accuracy`. If it is `strict`, the user's tolerances are set aside. With a `nudge`
    of 1 or -1, scenarios start a little off to that side, test all their curvature, and follow
    their roots step by step. With a `leeway`, only the optimal value is wanted, and to that error.
    A search over a nonlinear model's integers starts from `branches`, if there are any.
    `aims` has the events that each block's samples visit, for a probability near 0 or 1.
    """

    structure: Structure
    options: SolveOptions
    planners: Sequence[Planner]
    deadline: Deadline
    unit: Unit
    workers: Workers
    solver: PyomoSolver | None
    accuracy: float
    tee: bool
    point: Point = field(default_factory=Point)
    typical: Mapping[Variable, float] = field(default_factory=dict)
    near: Solution | None = None
    scale: float = 1.0
    strict: bool = False
    nudge: int = 0
    leeway: float = 0.0
    branches: tuple[Closed, ...] = ()
    aims: Mapping[Planner, tuple[Shifted, ...]] = field(default_factory=dict)
    # Each template's subproblem, compiled on first use. Problems made from this one share them.
    _subproblems: dict[Template, SolvedNodes] = field(default_factory=dict, repr=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the workers, and leave HiGHS's threads for its next user to choose."""
        self.workers.stop()
        release_threads()

    def starting_at(self, solution: Solution) -> Self:
        return replace(self, point=solution.point, typical=solution.typical_values(), near=solution)

    def with_new_subproblems(self) -> Self:
        """Return the problem for a trial that must leave this one's scenarios where they are."""
        return replace(self, _subproblems={})

    def nudged(self, side: int) -> Self:
        """Return the problem with its start moved a little to one `side`."""
        variables = [each for each in self.structure.first_stage() if each.is_continuous()]
        values = nudged(np.array([self.point.of(each) for each in variables], float), side)
        pairs = zip(variables, values, strict=True)
        point = self.point.moved((v, np.clip(value, *limits(*v.bounds))) for v, value in pairs)
        return replace(self, point=point, nudge=side, near=None)

    @property
    def sampled_gap(self) -> float:
        """The `accuracy`, if a sample has loosened it, and otherwise zero."""
        return self.accuracy if self.accuracy > _EXACT and not self.structure.has_integers else 0.0

    @property
    def backend(self) -> dict[str, OptionValue]:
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
        return bool(self.structure.externals) or self.structure.has_ordered_sets

    @property
    def starts(self) -> Mapping[Variable, float]:
        if not self.nudge:
            return self.typical
        deciding = (each for p in self.planners for each in p.stages() if each.decisions)
        free = [v for each in deciding for v in each.original.stated.free if not v.integer]
        values = np.array([self.typical.get(each, each.start or 0.0) for each in free], float)
        return {**self.typical, **dict(zip(free, nudged(values, self.nudge).tolist(), strict=True))}

    @property
    def may_grow(self) -> bool:
        """Whether more scenarios may follow those of one solve."""
        return not self.options.fixed_by and any(p.enumerated is None for p in self.planners)

    @property
    def context(self) -> Context:
        """Engines solve many small programs, so the options of a whole solve are not for them."""
        own = self.highs_options().items()
        options = {k: v for k, v in own if is_highs_option(k) and k not in FOR_A_WHOLE_SOLVE}
        return Context(self.workers, options, thorough=bool(self.nudge))

    def state_subproblem(self, planner: Planner) -> Subproblem:
        """Return what solves the block's own equations, with none of our helper variables."""
        stated = planner.original.stated
        if stated is planner.original:
            return self.subproblem(planner)
        return Subproblem(stated.symbolic, False, planner.typical, self.context, [])

    def has_engine(self, planner: Planner) -> bool:
        """Whether the block's scenarios can be solved without another solver."""
        template = planner.original
        symbolic = planner.original.symbolic
        if symbolic.externals or template.ordered_sets:
            return False
        return not symbolic.integer.any() or symbolic.linear(False, self.structure.in_use(template))

    def subproblem(self, planner: Planner, losses: bool = False) -> Subproblem:
        return self.solved_nodes(planner, losses).stage

    def solved_nodes(self, planner: Planner, losses: bool = False) -> SolvedNodes:
        """With `losses` the scenarios have no excesses, and any decisions must serve one loss."""
        template = planner.original.with_losses if losses else planner.original
        if template not in self._subproblems:
            used = self.structure.in_use(template)
            decisions = planner.has_decisions
            loss = None
            if template is not planner.original:
                decisions = bool(planner.decisions)
                loss = next((i for i in planner.original.excesses if decisions and i in used), None)
            context = replace(self.context, degenerate=decisions and planner.is_switched)
            stage = Subproblem(
                template.symbolic, decisions, planner.typical, context, used, loss=loss
            )
            stage.start_from(self.starts)
            self._subproblems[template] = SolvedNodes(stage)
        return self._subproblems[template]

    def time_options(self, name: str) -> dict[str, OptionValue]:
        """Return the time that is left, as the option `name` of a solver."""
        return {**self.deadline.as_option(name)} if self.options.time_limit else {}

    def ipopt_options(self) -> dict[str, OptionValue]:
        own = self.time_options("max_wall_time")
        if self.options.logfile:
            own |= {"output_file": self.options.logfile, "file_print_level": 5}
        return self.backend | own

    def highs_options(self) -> dict[str, OptionValue]:
        log = {"log_file": self.options.logfile} if self.options.logfile else {}
        return self.backend | self.time_options("time_limit") | log


def new_problem(
    structure: Structure,
    options: SolveOptions,
    rules: Sequence[Quadrature | None] | None = None,
    deadline: Deadline | None = None,
    unit: Unit | None = None,
) -> Problem:
    """Use it in a ``with`` statement, which stops its workers.

    `rules` are each block's, if known.
    """
    deadline = deadline or Deadline(options.time_limit)
    pairs = zip(structure.templates, rules or itertools.repeat(None), strict=False)
    return Problem(
        structure,
        options,
        [Planner(structure, template, options, rule) for template, rule in pairs],
        deadline,
        unit or Unit(),
        Workers(options.workers, options.executor, deadline),
        None if options.solver is None else PyomoSolver(options.solver),
        _gap(structure, options),
        options.tee,
    )


def _gap(structure: Structure, options: SolveOptions) -> float:
    """Binaries that only state a probability are no reason to accept a gap."""
    if "mip_rel_gap" in options.backend:
        return float(options.backend["mip_rel_gap"])
    if not (
        structure.integer_first_stage
        or any(t.stated.symbolic.integer.any() for t in structure.stages)
    ):
        return _EXACT
    if options.fixed_by:
        return options.rtol or _INTEGER_GAP
    return min(filter(None, (options.tol, options.rtol)), default=2 * _INTEGER_GAP) / 2
