"""Choose a strategy once, from the model's structure. The extensive form is the one fallback."""

import logging
from collections.abc import Sequence

import pyomo.environ as pyo
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.expansion.plan import Plan, Planner
from pyomo_sparsegrid.modeling.contents import check_contents
from pyomo_sparsegrid.modeling.outline import objective_prices
from pyomo_sparsegrid.modeling.template import Template
from pyomo_sparsegrid.quadrature.nodes import MAX_NODES
from pyomo_sparsegrid.solvers.backends.highs import is_highs_option
from pyomo_sparsegrid.solvers.backends.outcome import Answer
from pyomo_sparsegrid.solvers.deadline import OutOfTimeError
from pyomo_sparsegrid.solvers.job import Job
from pyomo_sparsegrid.solvers.strategies.cuts.decomposition import SMALL, Cuts, ties_scenarios
from pyomo_sparsegrid.solvers.strategies.diagnosis import diagnosed
from pyomo_sparsegrid.solvers.strategies.expanded_copy import ExpandedCopy
from pyomo_sparsegrid.solvers.strategies.losses import Losses
from pyomo_sparsegrid.solvers.strategies.master.tails import levels_in_use
from pyomo_sparsegrid.solvers.strategies.master.trust_region import SmallMaster
from pyomo_sparsegrid.solvers.strategies.solution import Solution
from pyomo_sparsegrid.solvers.strategies.strategy import Strategy, UnsuitedError
from pyomo_sparsegrid.solvers.strategies.together import TogetherByHighs, TogetherByIpopt

logger = logging.getLogger("pyomo_sparsegrid")

_FEW_VARIABLES = 600  # Over all scenarios. Up to this, Ipopt is as fast on the whole.
_FEW_BESIDE_A_TAIL = 8  # In one scenario. With fewer, the master is no smaller than the whole.
_MOST_COUPLING = 500  # The master's Hessian is dense in the variables that the blocks read.


def choose_strategy(job: Job, counts: Sequence[int] | None) -> Strategy:
    """`counts` has each block's number of scenarios, unless that is to grow."""
    outline = job.outline
    if job.solver is not None:
        return ExpandedCopy(job, "solver= is given")
    check_contents(outline.model, also=(pyo.SOSConstraint,) * bool(outline.externals))
    if outline.externals:
        return ExpandedCopy(job, f"the embedded Ipopt cannot call '{outline.externals[0]}'")
    if outline.is_tree:
        return together(job, "it has more than two stages")
    planners = [planner for planner in job.planners if planner.original.free]
    if not planners:
        return together(job, "the blocks have no variables")
    if any(planner.template.primal for planner in planners):
        return together(job, 'recourse="kkt" is given')
    templates = [planner.original for planner in planners]
    for template in templates:
        if template.symbolic.integer.any():
            return together(job, f"block '{template.block.name}' has integer decisions")
    scenarios = counts or [MAX_NODES] * len(job.planners)
    pairs = [
        (n, p.original) for n, p in zip(scenarios, job.planners, strict=True) if p.original.free
    ]
    linear = all(t.symbolic.linear(True, outline.in_use(t)) for t in templates)
    if linear and all(planner.has_decisions for planner in planners):
        small = sum(n * (len(t.free) + len(t.rows)) for n, t in pairs) <= SMALL
        why = "it is too small to gain from cuts" if small else _against_cuts(job, templates)
        return together(job, why) if why else Cuts(job, "the recourse is linear")
    small = sum(n * len(t.free) for n, t in pairs) <= _FEW_VARIABLES
    small &= not any(t.chances for t in templates)  # Unsolved states upset a smoothed step.
    small &= not job.nudge or any(each.decisions for each in planners)  # The master follows roots.
    if why := "it is small" if small else _against_master(job, planners):
        return together(job, why)
    smooth = any(planner.decisions for planner in planners)
    return SmallMaster(
        job, "the recourse is smooth" if smooth else "the scenarios have only states"
    )


def together(job: Job, reason: str) -> Strategy:
    return TogetherByHighs(job, reason) if _suits_highs(job) else TogetherByIpopt(job, reason)


def _suits_highs(job: Job) -> bool:
    """Options that HiGHS does not know are taken to be Ipopt's, unless there are integers."""
    outline = job.outline
    if not outline.linear or any(planner.template.primal for planner in job.planners):
        return False
    return outline.has_integers or all(map(is_highs_option, job.options.backend))


def _against_cuts(job: Job, templates: Sequence[Template]) -> str | None:
    outline = job.outline
    if any(template.nested for template in outline.templates):
        return "a block uses a statistic"
    if not outline.linear:
        if outline.integer_first_stage or any(
            objective_prices(outline, t) is None for t in templates
        ):
            return (
                "cuts under a nonlinear first stage need statistics that are plain terms of the "
                "objective"
            )
    elif outline.integer_first_stage and ties_scenarios(outline):
        return "cuts cannot price a constraint on a statistic when the first stage has integers"
    return None


def _against_master(job: Job, planners: Sequence[Planner]) -> str | None:
    outline = job.outline
    if outline.linear:
        return "it is linear"
    if outline.integer_first_stage:
        return "the first stage has integers"
    if job.options.backend.get("nlp_scaling_method") == "user-scaling":
        return "the scaling factors are for the whole model"
    for planner in planners:
        template = planner.original
        if template.ordered_sets or template.symbolic.kinked:
            return f"{planner.name} has kinks in its variables"
        if template.excesses and (why := _against_tails(job, planner)):
            return f"{planner.name} has a CVaR, and {why}"
        symbolic = template.with_losses.symbolic
        if planner.decisions and symbolic.linear(False, outline.in_use(template)):
            return f"the recourse of {planner.name} is linear, and the whole is not"
        if len(symbolic.decided) > _MOST_COUPLING:
            return f"{planner.name} reads over {_MOST_COUPLING} first-stage variables"
    return None


def _against_tails(job: Job, planner: Planner) -> str | None:
    template = planner.original
    if len(template.stated.free) < _FEW_BESIDE_A_TAIL:
        return "few variables"
    if template.chances or template.nested:
        return "a Probability" if template.chances else "uses a statistic"
    if planner.decisions and levels_in_use(job.outline, template):
        losses = Losses(job.outline, template, None)
        if not losses.count == len(losses.nodes) == 1:
            return "decisions that serve several losses"
    return None


class Route:
    """Solves one model again and again, by the chosen strategy for as long as that serves."""

    def __init__(self, job: Job, counts: Sequence[int] | None) -> None:
        self.job, self.strategy = job, choose_strategy(job, counts)
        logger.info("%s.", self.strategy)

    def solve(self, plans: Sequence[Plan]) -> Solution:
        """Raise `UnsuitedError` only where negative weights rule out the fallback."""
        try:
            solution = self.strategy.solve(plans)
        except OutOfTimeError:
            return Solution(
                Answer(TerminationCondition.maxTimeLimit, "The time limit is reached"), plans
            )
        except UnsuitedError as why:
            self.strategy = together(self.job, str(why))
            logger.info("%s.", self.strategy)
            pairs = zip(self.job.planners, plans, strict=True)
            if any(
                planner.freedom and plan.quadrature.weights.min() < 0 for planner, plan in pairs
            ):
                raise
            return self.solve(plans)
        return solution

    def explained(self, solution: Solution) -> Solution:
        """Put the cause of a failure into its message, where that can be found."""
        return (
            diagnosed(self.job, solution)
            if _suits_highs(self.job) and not (self.job.solver or self.job.outline.is_tree)
            else solution
        )
