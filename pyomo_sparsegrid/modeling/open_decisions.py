"""Find the decisions that nothing in the model settles."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from pyomo_sparsegrid.errors import listed
from pyomo_sparsegrid.modeling.graph import Node, ordered
from pyomo_sparsegrid.modeling.outline import Outline
from pyomo_sparsegrid.modeling.placeholder import Statistic
from pyomo_sparsegrid.modeling.scope import Row, Variable
from pyomo_sparsegrid.modeling.statistics import Expectation
from pyomo_sparsegrid.modeling.template import Template
from pyomo_sparsegrid.quadrature.arrays import Array

logger = logging.getLogger("pyomo_sparsegrid")


def variables_in(roots: Sequence[Node]) -> set[Variable]:
    nodes = ordered(roots, lambda node: not node.local)
    return {node.value for node in nodes if node.op == "local" and not node.value.fixed}


def _open_decisions(
    template: Template, decisions: Sequence[Variable], costs: Sequence[Node]
) -> list[Variable]:
    """Those that no chain of constraints ties to `costs`, and those alone in one inequality."""
    valued = variables_in(costs)
    if valued.issuperset(decisions):
        return []
    rows_of: dict[Variable, list[Row]] = defaultdict(list)
    members = {row: variables_in([row.body]) for row in template.stated.rows}
    for row, own in members.items():
        for variable in own:
            rows_of[variable].append(row)
    reached, waiting = set(valued), list(valued)
    while waiting:
        for row in rows_of[waiting.pop()]:
            new = members.pop(row, set()) - reached
            reached |= new
            waiting += new
    loose = {v for v, rows in rows_of.items() if len(rows) == 1 and not rows[0].equality} - valued
    return [each for each in decisions if each not in reached or each in loose]


def _warn_in_tree(
    outline: Outline, template: Template, decisions: Sequence[Variable], weights: Array
) -> None:
    def is_mean(statistic: Any) -> bool:
        users = (use.user for use in outline.uses(statistic))
        reaches = any(
            u.ctype is pyo.Objective or (isinstance(u, Statistic) and is_mean(u)) for u in users
        )
        return reaches and isinstance(statistic.parent_component(), Expectation)

    if weights.min() < 1e-10 or not any(map(is_mean, template.statistics)):
        logger.warning(
            "A solver may leave any feasible value in %s at nodes outside a CVaR's tail, or with a "
            "tiny probability. The first stage and the objective are not affected. To settle them, "
            "solve with SolverFactory('sparsegrid'), or give a CVaR's stage an Expectation too.",
            listed([f"'{each.name}'" for each in decisions]),
        )


def warn_of_open_decisions(
    outline: Outline, template: Template, decisions: Sequence[Variable]
) -> None:
    used = [template.integrals[i].integrand for i in outline.in_use(template)]
    if found := _open_decisions(template, decisions, used + list(template.excesses.values())):
        logger.warning(
            "Nothing in the objective or in a constraint on a statistic settles %s, so a scenario "
            "may hold any feasible value. Give each a cost, an equation, or a fixed value.",
            listed([f"'{each.name}'" for each in found]),
        )


def warn_of_unsettled(
    outline: Outline, template: Template, decisions: Sequence[Variable], weights: Array
) -> None:
    """The direct solver settles these cases after its solve. Other solvers do not."""
    if outline.is_tree:
        _warn_in_tree(outline, template, decisions, weights)
        return
    warn_of_open_decisions(outline, template, decisions)
    used = [template.integrals[i] for i in outline.in_use(template)]
    means = [
        each.integrand
        for each in used
        if isinstance(each.statistic.parent_component(), Expectation)
        and any(use.user.ctype is pyo.Objective for use in outline.uses(each.statistic))
    ]
    others = [each.integrand for each in used] + list(template.excesses.values())
    loose = variables_in(others) - variables_in(means)
    where = "outside a CVaR's tail, or under a slack constraint"
    if weights.min() < 1e-10:
        loose, where = set(decisions), f"at a weight as small as {weights.min():.0e}"
    if names := [f"'{each.name}'" for each in decisions if each in loose]:
        logger.warning(
            "A solver may leave any feasible value in %s %s. The first stage and the objective are "
            "not affected. To read those values, solve with SolverFactory('sparsegrid').",
            listed(names),
            where,
        )
