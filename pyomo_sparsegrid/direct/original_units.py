"""Bring a solution of a restated model back to the user's components and units."""

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base.component import ComponentBase

from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.expressions.graph import substitute
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.programs.solution import ModelSolution
from pyomo_sparsegrid.scaling.restatement import Restatement
from pyomo_sparsegrid.structure.structure import Structure
from pyomo_sparsegrid.structure.template import Template

# Suffixes that hold a change of the objective per unit of their component.
_PRICES = ("dual", "rc", "ipopt_zL_out", "ipopt_zU_out", "lrc", "urc")


def in_original_units(
    solution: Solution, structure: Structure, restatement: Restatement
) -> Solution:
    """`structure` is the user's.

    Whole numbers are rounded, so the certificate sees them as such.
    """
    pairs = zip(structure.templates, solution.plans, strict=False)  # Time may run out before any.
    plans = [_plan_for(template, plan) for template, plan in pairs]
    found = {id(v.origin): values for v, values in solution.variables.items()}
    variables = {}
    for plan in (each for top in plans for each in top.stages()) if found else ():
        for variable in plan.template.stated.free:
            values = found.get(id(restatement.twin(variable.origin)))
            size = restatement.unit(variable.origin).size
            if values is None:  # It is only in constraints whose limits mean none.
                values = np.full(len(plan.quadrature), (variable.start or 0.0) / size)
            values = values if size == 1 else size * values
            variables[variable] = np.round(values) + 0.0 if variable.integer else values
    prices = solution.prices and [
        (np.array(own) * price_units(template, restatement)).tolist()
        for template, own in zip(structure.templates, solution.prices, strict=True)
    ]
    statistics = (each for template in structure.templates for each in template.statistics)
    reported = ComponentMap(
        (each, solution.reported[twin])
        for each in statistics
        if (twin := restatement.twin(each)) in solution.reported
    )
    own = _first_stage_of(solution, structure, restatement)
    return Solution(
        **vars(own),
        plans=plans,
        variables=variables,
        prices=prices,
        reported=reported,
        losses=_searched_losses(solution, structure, restatement),
    )


def _searched_losses(
    solution: Solution, structure: Structure, restatement: Restatement
) -> ComponentMap:
    """A loss that takes a search over the recourse needs the solver's units, so it keeps them."""
    losses = ComponentMap()
    for template, plan in zip(
        structure.templates, solution.plans if solution.usable else (), strict=False
    ):
        own = plan.template.own_losses
        for statistic in template.statistics:
            if (loss := own.get(restatement.twin(statistic))) is not None and not loss.local:
                (losses[statistic],) = substitute([loss], solution.point.resolve)
    return losses


def price_units(template: Template, restatement: Restatement) -> list[float]:
    """Return the original's price of each integral, where the restated one's is one."""
    units = []
    for integral in template.integrals:
        size = restatement.unit(integral.statistic).size
        power = integral.statistic.measure.power
        helper = integral.target is not integral.statistic  # It has the integrand's unit.
        units.append(
            restatement.objective.size / (size ** (1 / power) if helper and power else size)
        )
    return units


def _plan_for(template: Template, plan: Plan) -> Plan:
    later = [_plan_for(*pair) for pair in zip(template.later, plan.later, strict=True)]
    return Plan(template, plan.quadrature, later, plan.rule)


def _first_stage_of(
    solution: ModelSolution, structure: Structure, restatement: Restatement
) -> ModelSolution:
    objective = restatement.objective
    originals = restatement.originals

    def original(item: ComponentBase) -> ComponentBase:
        """Our helper variables belong to no model."""
        if originals:
            return originals.get(id(item))
        return item if item.model() is structure.model else None

    values = ComponentMap()
    for twin, value in solution.values.items():
        if (item := original(twin)) is not None and value is not None:
            unit = restatement.unit(item)
            value = 0.0 if abs(value) < unit.least else unit.original(value)
            values[item] = (
                value if item.is_continuous() or not np.isfinite(value) else float(round(value))
            )
    suffixes = {}
    for name, pairs in solution.suffixes.items():
        own = ComponentMap(
            (each, 0.0) for each in structure.constraints if name == "dual" and pairs
        )
        for item, value in ((original(twin), value) for twin, value in pairs):
            if item is not None:
                size = restatement.unit(item).size
                factor = size if name == "slack" else 1
                own[item] = value * (objective.size / size if name in _PRICES else factor)

        suffixes[name] = list(own.items())
    bound = None if solution.bound is None else objective.original(solution.bound)
    return ModelSolution(
        solution.condition,
        solution.message,
        objective.original(solution.objective),
        values,
        suffixes,
        solution.iterations,
        bound,
        solution.feasible,
        solution.partial,
    )
