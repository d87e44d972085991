"""Hand a model over to mpi-sppy."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr import replace_expressions
from pyomo.repn import generate_standard_repn

from pyomo_sparsegrid.analysis.docstrings import with_newsvendor
from pyomo_sparsegrid.errors import NegativeWeightError, SparseGridError
from pyomo_sparsegrid.expansion.expander import expand, unexpanded_copy
from pyomo_sparsegrid.expansion.options import ScenarioOptions
from pyomo_sparsegrid.expansion.plan import tree_plan
from pyomo_sparsegrid.expansion.planner import Planner
from pyomo_sparsegrid.expansion.transformation import ExpandTransformation
from pyomo_sparsegrid.expressions.deep_copies import clone_of
from pyomo_sparsegrid.expressions.linear_forms import Compactor
from pyomo_sparsegrid.expressions.monotonicity import read_over
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.reader import leaves
from pyomo_sparsegrid.extras import optional
from pyomo_sparsegrid.quadrature.result import Quadrature, part_of, store_of, stored
from pyomo_sparsegrid.structure.analysis import read_structure
from pyomo_sparsegrid.structure.structure import Structure
from pyomo_sparsegrid.structure.template import Template


@with_newsvendor
def to_mpisppy(model: BlockData, **options: Any) -> tuple[list[str], Callable[..., Any]]:
    """Return the scenarios of a model as mpi-sppy takes them.

    The creator builds one scenario when it is asked, so each rank holds only its own. It works on
    a copy of the model as it is now.

    Parameters
    ----------
    model : ConcreteModel
        Its objective is linear in its statistics, and no constraint uses one.
    **options
        Those of the transformation.

    Returns
    -------
    scenario_names : list of str
    scenario_creator : callable
        Its attributes `all_nodenames` and `branching_factors` describe the tree.

    Examples
    --------
    {newsvendor}
    >>> import contextlib, io
    >>> with contextlib.redirect_stdout(io.StringIO()):  # mpi-sppy prints when it is imported.
    ...     names, creator = sg.to_mpisppy(m)
    >>> names, creator.all_nodenames
    (['scen0', 'scen1', 'scen2'], ['ROOT'])
    """
    tree_node = optional("mpisppy.scenario_tree", "mpi").ScenarioNode
    config = ScenarioOptions.read(ExpandTransformation.CONFIG(options))
    source = unexpanded_copy(model)
    structure = read_structure(source)
    _require_separable(structure)
    planner = Planner(structure, structure.templates[0], config)
    rules = []
    for stage in planner.stages():
        stage.needs_positive = True
        rule = stage.rule()
        if rule.weights.min() < 0:
            raise NegativeWeightError(
                f"The scenarios of {stage.name} have negative weights, and mpi-sppy needs "
                'probabilities. Use method="positive" or method="sobol".'
            )
        kept = np.flatnonzero(rule.weights)
        rules.append(stored(store_of(rule).take(kept), rule.weights[kept], rule.method))
    planner.tree(rules)  # It counts the leaves, and checks them.
    shape = [len(rule) for rule in rules]
    numbers = {f"scen{i}": i for i in range(math.prod(shape))}

    def scenario_creator(name: str, **_: Any) -> BlockData:
        if name not in numbers:
            raise SparseGridError(f"There is no scenario {name!r}. Use the names from to_mpisppy.")
        path = [int(k) for k in np.unravel_index(numbers[name], shape)]
        scenario = clone_of(source)
        scenario.name = name
        nodes = [part_of(rule, np.array([k])) for rule, k in zip(rules, path, strict=True)]
        chances = [1.0, *(float(rule.weights[k]) for rule, k in zip(rules, path, strict=True))]
        scenario._mpisppy_node_list = [
            tree_node(
                _node_name(path[:i]),
                chances[i],
                i + 1,
                cost,
                shared,
                scenario,
                parent_name=_node_name(path[: i - 1]) if i else None,
            )
            for i, (cost, shared) in enumerate(_expand_path(scenario, nodes, config.compact))
        ]
        scenario._mpisppy_probability = math.prod(chances)
        return scenario

    depths = range(len(shape) + 1 if structure.is_tree else 1)
    names = [_node_name(path) for depth in depths for path in np.ndindex(*shape[:depth])]
    vars(scenario_creator).update(all_nodenames=names, branching_factors=shape)
    return list(numbers), scenario_creator


def _node_name(path: Sequence[int]) -> str:
    return "_".join(["ROOT", *map(str, path)])


def _require_separable(structure: Structure) -> None:
    name = structure.model.name
    for count in (len(structure.templates), *(len(t.later) or 1 for t in structure.stages)):
        if count != 1:
            raise SparseGridError(
                f"'{name}' has {count} random blocks in a stage, and mpi-sppy's scenarios need "
                "exactly one. Put the random parts in one block."
            )
    try:
        structure.objective_coefficients(structure.templates[0], structure.templates[0].statistics)
        for template in (each for each in structure.stages if each.later):
            _require_linear_link(structure, template)
    except SparseGridError as error:
        raise SparseGridError(
            f"mpi-sppy solves scenarios one by one, and {error}. Use SolverFactory('sparsegrid')."
        ) from None
    if not structure.first_stage() and not structure.is_tree:
        raise SparseGridError(f"'{name}' has no first-stage variable. Solve each scenario alone.")


def _require_linear_link(structure: Structure, template: Template) -> None:
    later = template.later[0].statistics
    for statistic, use in ((each, use) for each in later for use in structure.uses(each)):
        means = all(isinstance(e, Statistic) and e.measure.is_linear for e in (statistic, use.user))
        if not means or Compactor().coefficients(read_over(later, use.user.integrand)) is None:
            raise SparseGridError(
                f"'{use.user.name}' uses '{statistic.name}' other than as a term of a mean"
            )


def _expand_path(
    scenario: BlockData, nodes: Sequence[Quadrature], compact: bool
) -> list[tuple[ComponentBase, list[ComponentBase]]]:
    """Expand on one path. Return each node's cost and variables, up to the leaf."""
    structure = read_structure(scenario)
    (template,) = structure.templates
    (objective,) = structure.objectives
    shared = structure.first_stage() + [helper.item for helper, _ in template.helpers]
    statistics = template.statistics
    first_cost = replace_expressions(objective.expr, {id(each): 0 for each in statistics})
    (expansion,) = expand(structure, [tree_plan(template, iter(nodes))], compact)
    added = expansion.block
    added.one = pyo.Var(bounds=(1, 1), initialize=1)
    # The bodies, since a CVaR over one scenario would report that scenario's loss.
    bodies = {id(each): each.expr for each in statistics}
    if not structure.is_tree:
        _separate_stages(added, shared, bodies)
    objective.expr = replace_expressions(objective.expr, bodies)
    constant = generate_standard_repn(objective.expr, compute_values=False).constant
    objective.expr += constant * (added.one - 1) if pyo.value(constant) or not shared else 0
    found = [(first_cost, shared or [added.one])]
    for each in (each for each in expansion.stages() if each.later):
        own = [each.stamper.copies[variable][0] for variable in each.template.free]
        found.append((0, own or [added.one]))
    return found


def _separate_stages(
    added: Any, shared: Sequence[ComponentBase], bodies: dict[int, ComponentBase]
) -> None:
    """mpi-sppy's L-shaped method takes every term and row in first-stage variables alone from one
    scenario. So each that may be random gets a variable of the scenario's own.
    """
    known = set(map(id, shared))
    priced = list(
        {id(v): v for body in bodies.values() for v in leaves(body) if id(v) in known}.values()
    )
    added.twin = pyo.Var(
        range(len(priced)),
        initialize=lambda _, i: priced[i].value,
        bounds=lambda _, i: priced[i].bounds,
    )
    added.same = pyo.Constraint(range(len(priced)), rule=lambda _, i: added.twin[i] == priced[i])
    twins = {id(variable): added.twin[i] for i, variable in enumerate(priced)}
    bodies |= {key: replace_expressions(body, twins) for key, body in bodies.items()}
    for row in added.component_data_objects(pyo.Constraint, active=True):
        if all(id(item) in known or item.is_fixed() for item in leaves(row.expr)):
            lower, body, upper = row.to_bounded_expression()
            body = body + (added.one - 1)
            row.set_value(body == lower if row.equality else (lower, body, upper))
