"""Find the decisions that nothing in the model settles."""

import logging
from collections import defaultdict
from collections.abc import Sequence

import pyomo.environ as pyo

from pyomo_sparsegrid.components.statistic import StatisticData
from pyomo_sparsegrid.errors import listed
from pyomo_sparsegrid.expressions.graph import Node
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.statements import Row, Variable, variables_in
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.structure.structure import Structure
from pyomo_sparsegrid.structure.template import Template

logger = logging.getLogger("pyomo_sparsegrid")

_UNSEEN_WEIGHT = 1e-10  # No solver's tolerance notices the cost of so light a scenario.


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
    reached = set(valued)
    waiting = list(valued)
    while waiting:
        for row in rows_of[waiting.pop()]:
            new = members.pop(row, set()) - reached
            reached |= new
            waiting += new
    loose = {v for v, rows in rows_of.items() if len(rows) == 1 and not rows[0].equality} - valued
    return [each for each in decisions if each not in reached or each in loose]


def _added_bodies(template: Template) -> list[Node]:
    """Return the rows by which measures read a loss."""
    return [row.body for row in template.rows if row.added]


def _warn_in_tree(
    structure: Structure, template: Template, decisions: Sequence[Variable], weights: Array
) -> None:
    def is_mean(statistic: StatisticData) -> bool:
        users = (use.user for use in structure.uses(statistic))
        reaches = any(
            u.ctype is pyo.Objective or (isinstance(u, Statistic) and is_mean(u)) for u in users
        )
        return reaches and statistic.measure.is_linear

    if weights.min() < _UNSEEN_WEIGHT or not any(map(is_mean, template.statistics)):
        logger.warning(
            "A solver may leave any feasible value in %s at nodes outside a CVaR's tail, or with a "
            "tiny probability. The first stage and the objective are not affected. To settle them, "
            "solve with SolverFactory('sparsegrid'), or give a CVaR's stage an Expectation too.",
            listed([f"'{each.name}'" for each in decisions]),
        )


def warn_of_open_decisions(
    structure: Structure, template: Template, decisions: Sequence[Variable]
) -> None:
    used = [template.integrals[i].integrand for i in structure.in_use(template)]
    if found := _open_decisions(template, decisions, used + _added_bodies(template)):
        logger.warning(
            "Nothing in the objective or in a constraint on a statistic settles %s, so a scenario "
            "may hold any feasible value. Give each a cost, an equation, or a fixed value.",
            listed([f"'{each.name}'" for each in found]),
        )


def warn_of_unsettled(
    structure: Structure, template: Template, decisions: Sequence[Variable], weights: Array
) -> None:
    """The direct solver settles these cases after its solve. Other solvers do not."""
    if structure.is_tree:
        _warn_in_tree(structure, template, decisions, weights)
        return
    warn_of_open_decisions(structure, template, decisions)
    used = [template.integrals[i] for i in structure.in_use(template)]
    means = [
        each.integrand
        for each in used
        if each.statistic.measure.is_linear
        and any(use.user.ctype is pyo.Objective for use in structure.uses(each.statistic))
    ]
    others = [each.integrand for each in used] + _added_bodies(template)
    loose = variables_in(others) - variables_in(means)
    where = "outside a CVaR's tail, or under a slack constraint"
    if weights.min() < _UNSEEN_WEIGHT:
        loose = set(decisions)
        where = f"at a weight as small as {weights.min():.0e}"
    if names := [f"'{each.name}'" for each in decisions if each in loose]:
        logger.warning(
            "A solver may leave any feasible value in %s %s. The first stage and the objective are "
            "not affected. To read those values, solve with SolverFactory('sparsegrid').",
            listed(names),
            where,
        )
