"""What modelling the uncertainty is worth, and what knowing the outcome would be."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.analysis.docstrings import with_newsvendor
from pyomo_sparsegrid.analysis.solved import Solved
from pyomo_sparsegrid.errors import SparseGridError, UnsupportedModelError
from pyomo_sparsegrid.modeling.placeholder import Statistic
from pyomo_sparsegrid.modeling.reader import leaves
from pyomo_sparsegrid.modeling.sums import mean_scenario
from pyomo_sparsegrid.quadrature.result import Quadrature, part_of
from pyomo_sparsegrid.solvers.backends.outcome import Answer

_MOST_ENUMERATED = 4096


@with_newsvendor
def value_of_stochastic_solution(
    model: Any, *, solver: Any = None, workers: int = 1, executor: Any = None
) -> float:
    """Return how much worse the plan for the mean parameters does, on the model's scenarios.

    It is infinite if that plan is infeasible in any of them (Birge and Louveaux, section 4.2).

    Parameters
    ----------
    model, solver, workers, executor
        As for `validate`.

    Returns
    -------
    float

    Examples
    --------
    {newsvendor}
    >>> round(sg.value_of_stochastic_solution(m), 4)
    3.3333
    """
    with Solved(model, solver=solver, workers=workers, executor=executor) as solved:
        solved.outline.require_two_stages("value_of_stochastic_solution")
        for chance in (each for t in solved.outline.templates for each in t.chances):
            raise UnsupportedModelError(
                f"'{chance.statistic.name}' is a Probability, which has no meaning at the mean "
                "parameters alone. Compare plans with validate()."
            )
        quadratures = [each.quadrature for each in solved.scenarios]
        nominal = solved.solve([mean_scenario(each) for each in quadratures])
        _required(nominal.answer, "the model with every parameter at its mean").load(solved.model)
        loss = solved.sense * (_with_first_stage_fixed(solved, quadratures) - solved.objective)
        return max(loss * solved.copy.objective.size, 0.0)


@with_newsvendor
def value_of_perfect_information(
    model: Any,
    size: int = 256,
    *,
    seed: int = 0,
    solver: Any = None,
    workers: int = 1,
    executor: Any = None,
) -> float:
    """Return the expected gain from choosing the first stage after the outcome is known.

    Each of the model's scenarios is solved alone. Where those are over 4,096 or have negative
    weights, a sample of `size` takes their place (Birge and Louveaux, section 4.1).

    Parameters
    ----------
    model, size, seed, solver, workers, executor
        As for `validate`.

    Returns
    -------
    float

    Examples
    --------
    {newsvendor}
    >>> round(sg.value_of_perfect_information(m), 4)
    30.0
    """
    solved = Solved(model, seed=seed, solver=solver)
    solved.outline.require_two_stages("value_of_perfect_information")
    for template in solved.outline.templates:
        try:
            solved.outline.objective_coefficients(template, solved.statistics)
            if template.excesses:
                raise SparseGridError(f"block '{template.block.name}' has a CVaR")
        except SparseGridError as error:
            raise SparseGridError(
                f"The value of perfect information is not defined, because {error}. It needs an "
                "objective that is linear in Expectations, and no statistic elsewhere."
            ) from None
    quadratures = [each.quadrature for each in solved.scenarios]
    signed = any(each.weights.min() < 0 for each in quadratures)
    if signed or math.prod(map(len, quadratures)) > _MOST_ENUMERATED:
        quadratures = [planner.sample(size, stream=(2,)) for planner in solved.job.planners]
        rng = np.random.default_rng(seed)  # Rows of two scrambles of one sequence are correlated.
        cases = list(zip(*(rng.permutation(size) for _ in quadratures), strict=True))
        weights = [1 / size] * size
        with Solved(model, solver=solver, workers=workers, executor=executor) as fixed:
            here_and_now = _with_first_stage_fixed(fixed, quadratures)
    else:
        cases = list(itertools.product(*(range(len(each)) for each in quadratures)))
        weights = [
            math.prod(q.weights[k] for q, k in zip(quadratures, case, strict=True))
            for case in cases
        ]
        here_and_now = solved.objective
    wait_and_see = 0.0
    for case, weight in zip(cases, weights, strict=True):
        alone = [part_of(each, np.array([k])) for each, k in zip(quadratures, case, strict=True)]
        wait_and_see += weight * _required(solved.solve(alone).answer, "a scenario alone").objective
    return max(
        float(solved.sense * (here_and_now - wait_and_see) * solved.copy.objective.size), 0.0
    )


def _with_first_stage_fixed(solved: Solved, quadratures: Sequence[Quadrature]) -> float:
    """Return the objective. A variable that only carries a statistic's value stays free."""
    outline, carriers = solved.outline, set[int]()
    for constraint in list(outline.constraints):
        items = list(leaves(constraint.expr))
        if any(isinstance(item, Statistic) for item in items):
            carriers.update(map(id, items))
    for template in outline.templates:
        carriers -= set(map(id, template.scope.shared))
    for variable in outline.first_stage():
        if id(variable) not in carriers and variable.value is not None:
            variable.fix(
                variable.value if variable.is_continuous() else round(variable.value),
                skip_validation=True,
            )
    solved.read_again()
    answer = solved.solve(quadratures).answer
    if answer.condition in (
        TerminationCondition.infeasible,
        TerminationCondition.infeasibleOrUnbounded,
    ):
        return solved.sense * math.inf
    return _required(answer, "the model with its first stage fixed").objective


def _required(answer: Answer, what: str) -> Answer:
    if not answer.solved:
        raise SparseGridError(
            f"The solver fails on {what} ({answer.message}). Bound the variables so that it has "
            "an optimum, or give another solver=."
        )
    return answer
