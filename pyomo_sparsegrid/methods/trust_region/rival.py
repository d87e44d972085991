"""Look for another local minimum of a model with recourse, from its optimum at the mean outcome.

The small master first solves the recourse at the initial first stage, and then follows that local
minimum. A solver that moves both stages at once, as the author's own does, may reach a better one.
"""

from collections.abc import Sequence

from pyomo_sparsegrid.backends.option_values import Options
from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.expressions.sums import mean_scenario
from pyomo_sparsegrid.methods.extensive_form.program import ExtensiveForm
from pyomo_sparsegrid.methods.method import BreakdownError
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.methods.trust_region.block_model import block_models
from pyomo_sparsegrid.methods.trust_region.descent import NewtonSteps
from pyomo_sparsegrid.subproblems.subproblem import Subproblem

_ITERATIONS = 200  # Of Ipopt. There is a solution already, so a hard case is not worth more.
# The author's own solve has Ipopt's default barrier, which starts wide and so leads away from the
# bounds. Its 0.1 suits an objective near one, and a restated objective is near 64.
_WIDE_BARRIER: Options = {"mu_strategy": "monotone", "mu_init": 3.0}
_BETTER = 1e-6  # Relative, in a model of moderate sizes. The certificate lets a smaller gain go.


def may_have_a_rival(problem: Problem, stages: Sequence[Subproblem]) -> bool:
    """Initial values that lie beside a minimum show which one the author means.

    So do an earlier solution's, and those of a flowsheet. One outcome has no probability to bound.
    """
    structure = problem.structure
    if problem.typical or structure.integer_first_stage or structure.has_calibrations:
        return False
    # A fractional power puts a minimum at zero, which is also where a variable starts by default.
    is_open = any(
        each.decisions and (each.symbolic.takes_roots or not each.newton.started_near)
        for each in stages
    )
    return is_open and not any(each.is_dear for each in stages)


def better_rival(
    problem: Problem, coarse: Sequence[Plan], whole: Sequence[Plan], found: Solution
) -> Solution | None:
    """Return a better solution on the `coarse` plans than `found`, if that start leads to one."""
    one = [Plan(plan.template, mean_scenario(plan.quadrature)) for plan in whole]
    form = ExtensiveForm(problem.structure, one, problem.point, problem.starts)
    options = {"max_iter": _ITERATIONS, **_WIDE_BARRIER, **problem.ipopt_options()}
    at_the_mean = form.by_ipopt(options, False, problem.scale)
    if not at_the_mean.solved:
        return None
    apart = problem.starting_at(at_the_mean).with_new_subproblems()
    try:
        rival = NewtonSteps(apart, block_models(apart), coarse, coarse, at_the_mean).run()
    except BreakdownError:
        return None
    gain = problem.structure.sense * (found.objective - rival.objective)
    return rival if gain > _BETTER * abs(found.objective) else None
