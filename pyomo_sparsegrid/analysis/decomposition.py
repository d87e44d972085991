"""Hand a two-stage model over to mpi-sppy."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core.expr import replace_expressions

from pyomo_sparsegrid.analysis.extras import optional
from pyomo_sparsegrid.errors import NegativeWeightError, SparseGridError
from pyomo_sparsegrid.expansion.expander import expand, unexpanded_copy
from pyomo_sparsegrid.expansion.options import ScenarioOptions
from pyomo_sparsegrid.expansion.plan import Plan, Planner
from pyomo_sparsegrid.expansion.transformation import ExpandTransformation
from pyomo_sparsegrid.modeling.outline import read_outline
from pyomo_sparsegrid.quadrature.result import part_of


def to_mpisppy(model: Any, **options: Any) -> tuple[list[str], Callable[..., Any]]:
    """Return ``(scenario_names, scenario_creator)`` for mpi-sppy. Options are the transformation's.

    The creator builds one scenario when it is asked, so each rank holds only its own. It works on
    a copy of the model as it is now.
    """
    sputils = optional("mpisppy.utils.sputils", "mpi")
    config = ScenarioOptions.read(ExpandTransformation.CONFIG(options))
    source = unexpanded_copy(model)
    outline = read_outline(source)
    if len(outline.templates) != 1:
        raise SparseGridError(
            f"'{model.name}' has {len(outline.templates)} random blocks, and mpi-sppy's two-stage "
            "scenarios need exactly one. Put the random parts in one block."
        )
    (template,) = outline.templates
    try:
        outline.objective_coefficients(template, template.statistics)
    except SparseGridError as error:
        raise SparseGridError(
            f"mpi-sppy solves scenarios one by one, and {error}. Use SolverFactory('sparsegrid')."
        ) from None
    if not outline.first_stage():
        raise SparseGridError(
            f"'{model.name}' has no first-stage variable. Solve each scenario alone."
        )
    planner = Planner(outline, template, config)
    planner.needs_positive = True
    quadrature = planner.plan().quadrature
    if quadrature.weights.min() < 0:
        raise NegativeWeightError(
            f"The scenarios of {planner.name} have negative weights, and mpi-sppy needs "
            'probabilities. Use method="positive" or method="sobol".'
        )
    numbers = {f"scen{i}": k for i, k in enumerate(np.flatnonzero(quadrature.weights))}

    def scenario_creator(name: str, **_: Any) -> Any:
        if name not in numbers:
            raise SparseGridError(f"There is no scenario {name!r}. Use the names from to_mpisppy.")
        scenario = source.clone()
        scenario.name = name
        own = read_outline(scenario)
        (block,), (objective,) = own.templates, own.objectives
        shared = own.first_stage() + [helper for helper, _ in block.helpers]
        statistics = block.statistics
        first_cost = replace_expressions(objective.expr, {id(each): 0 for each in statistics})
        expand(own, [Plan(block, part_of(quadrature, np.array([numbers[name]])))], config.compact)
        # The bodies, since a CVaR over one scenario would report that scenario's loss.
        objective.expr = replace_expressions(objective.expr, {id(s): s.expr for s in statistics})
        sputils.attach_root_node(scenario, first_cost, shared)
        scenario._mpisppy_probability = float(quadrature.weights[numbers[name]])
        return scenario

    return list(numbers), scenario_creator
