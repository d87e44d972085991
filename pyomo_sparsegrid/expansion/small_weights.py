"""Warn where an expansion's weights push a coefficient below what solvers keep.

The expansion is the user's own model in the user's units, so nothing here can restate it.
"""

import logging

import numpy as np
import pyomo.environ as pyo

from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.expressions.graph import Node, const, substitute
from pyomo_sparsegrid.expressions.linear_forms import Compactor, additive_terms
from pyomo_sparsegrid.expressions.monotonicity import read_over
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.reader import is_known
from pyomo_sparsegrid.expressions.values import scenario_arrays
from pyomo_sparsegrid.measures.measure import Use
from pyomo_sparsegrid.structure.structure import Structure

logger = logging.getLogger("pyomo_sparsegrid")

# HiGHS drops a smaller coefficient of a constraint without a word, and so do most LP solvers.
_LEAST_COEFFICIENT = 1e-9
_LEAST_COST = 1e-7  # Their dual tolerance. A smaller cost does not move a variable.
_NEGLIGIBLE = 1e-6  # A probability, such as that of a Gauss rule's outermost nodes.


def warn_of_small_coefficients(structure: Structure, plan: Plan) -> None:
    template = plan.template
    nodes = plan.quadrature
    weights = abs(plan.branches.weights)
    order = np.sort(weights)
    # The scenarios that weigh less than this one are too rare to matter.
    weight = order[np.searchsorted(np.cumsum(order), _NEGLIGIBLE * order.sum())]
    heaviest = np.argsort(-abs(nodes.weights))[:8]
    for integral in template.integrals:
        uses = structure.uses(integral.statistic)
        terms = [each for each in additive_terms(integral.integrand) if each.local]
        # A smoothed step has faint parts by design, and they are no coefficients of the user's.
        if not uses or not terms or (template.has_steps and integral.statistic.measure.has_jumps):
            continue
        sizes = np.abs(scenario_arrays(substitute(terms, _at_one), nodes, heaviest)).max(axis=1)
        smallest = weight * sizes[sizes > 0].min(initial=np.inf)
        for use in uses:
            least = _LEAST_COST if use.user.ctype is pyo.Objective else _LEAST_COEFFICIENT
            if (coefficient := smallest * _factor(integral.statistic, use)) < least:
                logger.warning(
                    "In '%s', the scenarios' weights make coefficients of '%s' as small as %.0e, "
                    "and solvers ignore those below %.0e. Restate it in larger numbers, or solve "
                    "the model with SolverFactory('sparsegrid'), which scales it.",
                    *(use.user.name, integral.statistic.name, coefficient, least),
                )
                return


def _at_one(leaf: Node) -> Node:
    """Put one in the place of each variable, which leaves a term's coefficient."""
    if leaf.op == "local":
        return const(leaf.value.start if leaf.value.fixed else 1.0)
    known = leaf.op != "shared" or is_known(leaf.value)
    return leaf if known else const(1.0)


def _factor(statistic: Statistic, use: Use) -> float:
    """Return the statistic's coefficient in an objective or a constraint, or else one."""
    if use.user.ctype not in (pyo.Objective, pyo.Constraint):
        return 1.0
    body = use.user.expr if use.user.ctype is pyo.Objective else use.user.to_bounded_expression()[1]

    factor = (Compactor().coefficients(read_over([statistic], body)) or {}).get(0, 1.0)
    return abs(pyo.value(factor)) or 1.0 if is_known(factor) else 1.0
