"""What modelling the uncertainty is worth, and what knowing the outcome would be."""

import itertools
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.analysis.docstrings import with_newsvendor
from pyomo_sparsegrid.analysis.study import Study
from pyomo_sparsegrid.errors import SparseGridError, UnsupportedModelError
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.reader import leaves
from pyomo_sparsegrid.expressions.sums import mean_scenario
from pyomo_sparsegrid.programs.solution import ModelSolution
from pyomo_sparsegrid.quadrature.result import Quadrature, part_of

_MOST_ENUMERATED = 4096  # Combinations of scenarios. Each is a solve of its own.


@with_newsvendor
def value_of_stochastic_solution(
    model: BlockData, *, solver: Any = None, workers: int = 1, executor: Executor | None = None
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
    with Study(model, solver=solver, workers=workers, executor=executor) as study:
        study.structure.require_two_stages("value_of_stochastic_solution")
        for each in (
            s for s in study.statistics if s.measure.has_jumps and study.structure.uses(s)
        ):
            raise UnsupportedModelError(
                f"'{each.name}' is a {each.parent_component().label}, which has no meaning at the "
                "mean parameters alone. Compare plans with validate()."
            )
        quadratures = [each.quadrature for each in study.scenarios]
        nominal = study.solve([mean_scenario(each) for each in quadratures])
        _required(nominal, "the model with every parameter at its mean").load(study.model)
        loss = study.sense * (_with_first_stage_fixed(study, quadratures) - study.objective)
        return max(loss * study.copy.objective.size, 0.0)


@with_newsvendor
def value_of_perfect_information(
    model: BlockData,
    size: int = 256,
    *,
    seed: int = 0,
    solver: Any = None,
    workers: int = 1,
    executor: Executor | None = None,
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
    study = Study(model, seed=seed, solver=solver)
    study.structure.require_two_stages("value_of_perfect_information")
    for template in study.structure.templates:
        try:
            study.structure.objective_coefficients(template, study.statistics)
            for each in (each for each in template.statistics if each.measure.is_minimum):
                label = each.parent_component().label
                raise SparseGridError(f"block '{template.block.name}' has a {label}")
        except SparseGridError as error:
            raise SparseGridError(
                f"The value of perfect information is not defined, because {error}. It needs an "
                "objective that is linear in Expectations, and no statistic elsewhere."
            ) from None
    quadratures = [each.quadrature for each in study.scenarios]
    signed = any(each.weights.min() < 0 for each in quadratures)
    if signed or math.prod(map(len, quadratures)) > _MOST_ENUMERATED:
        quadratures = [planner.sample(size, stream=(2,)) for planner in study.problem.planners]
        rng = np.random.default_rng(seed)  # Rows of two scrambles of one sequence are correlated.
        cases = list(zip(*(rng.permutation(size) for _ in quadratures), strict=True))
        weights = [1 / size] * size
        with Study(model, solver=solver, workers=workers, executor=executor) as fixed:
            here_and_now = _with_first_stage_fixed(fixed, quadratures)
    else:
        cases = list(itertools.product(*(range(len(each)) for each in quadratures)))
        weights = [
            math.prod(q.weights[k] for q, k in zip(quadratures, case, strict=True))
            for case in cases
        ]
        here_and_now = study.objective
    wait_and_see = 0.0
    for case, weight in zip(cases, weights, strict=True):
        alone = [part_of(each, np.array([k])) for each, k in zip(quadratures, case, strict=True)]
        wait_and_see += weight * _required(study.solve(alone), "a scenario alone").objective
    return max(float(study.sense * (here_and_now - wait_and_see) * study.copy.objective.size), 0.0)


def _with_first_stage_fixed(study: Study, quadratures: Sequence[Quadrature]) -> float:
    """Return the objective. A variable that only carries a statistic's value stays free."""
    structure = study.structure
    carriers = set[int]()
    for constraint in list(structure.constraints):
        items = list(leaves(constraint.expr))
        if any(isinstance(item, Statistic) for item in items):
            carriers.update(map(id, items))
    for template in structure.templates:
        carriers -= set(map(id, template.scope.shared))
    for variable in structure.first_stage():
        if id(variable) not in carriers and variable.value is not None:
            variable.fix(
                variable.value if variable.is_continuous() else round(variable.value),
                skip_validation=True,
            )
    study.read_again()
    solution = study.solve(quadratures)
    if solution.condition in (
        TerminationCondition.infeasible,
        TerminationCondition.infeasibleOrUnbounded,
    ):
        return study.sense * math.inf
    return _required(solution, "the model with its first stage fixed").objective


def _required(solution: ModelSolution, what: str) -> ModelSolution:
    if not solution.solved:
        raise SparseGridError(
            f"The solver fails on {what} ({solution.message}). Bound the variables so that it has "
            "an optimum, or give another solver=."
        )
    return solution
