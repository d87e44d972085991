"""Solve an expanded model's states first. From a flowsheet's defaults, Ipopt is lost."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.components.statistic import is_expanded, statistic_components
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic
from pyomo_sparsegrid.expressions.graph import const
from pyomo_sparsegrid.expressions.placeholder import Statistic
from pyomo_sparsegrid.expressions.point import LOADED
from pyomo_sparsegrid.expressions.sums import means
from pyomo_sparsegrid.structure.reading import read_rows
from pyomo_sparsegrid.structure.scenarios import ScenarioSet
from pyomo_sparsegrid.subproblems.subproblem import Context, Subproblem
from pyomo_sparsegrid.subproblems.workers.sharing import Workers


@contextmanager
def with_solved_states(model: BlockData) -> Iterator[bool]:
    """Yield whether any were solved. Afterwards, a value that nothing else changed is put back."""
    sets = {
        id(c._scenario_set): c._scenario_set for c in statistic_components(model) if is_expanded(c)
    }
    changes = []
    for scenarios in (each for each in sets.values() if each.outer is None and not each.later):
        with suppress(SparseGridError):
            changes += [
                (copy, copy.value, value) for copy, value in _states(scenarios) if not copy.fixed
            ]
    try:
        for copy, _, value in changes:
            copy.set_value(value, skip_validation=True)
        yield bool(changes)
    finally:
        for copy, before, value in changes:
            if copy.value is value:
                copy.set_value(before, skip_validation=True)


def _states(scenarios: ScenarioSet) -> Iterator[tuple[VarData, float]]:
    """Yield nothing if the scenarios have been solved or initialised, or need no help."""
    own = [(v, copies) for v, copies in scenarios.variables.items() if not v.fixed]
    if not own or any(
        copy.value != v.value for v, copies in own for copy in copies[:2] if not copy.fixed
    ):
        return
    scope = scenarios.scope()
    equalities = (
        each for each in scenarios.deactivated if each.ctype is pyo.Constraint and each.equality
    )
    rows = [row for each in equalities for row in read_rows(scope, each) if row.body.local]
    symbolic = Symbolic(list(scope.variables.values()), rows, [const(0.0)])
    square = len(symbolic.free) == symbolic.local_rows.sum()
    if (
        not square
        or symbolic.linear_rows
        or symbolic.externals
        or any(isinstance(each, Statistic) for each in symbolic.decided)
    ):
        return
    nodes = scenarios.quadrature
    stage = Subproblem(symbolic, False, means(nodes), Context(Workers(1, None, Deadline(None))), [])
    found = stage.solve(stage.request(LOADED, None, values=True, patient=False), nodes)
    for variable, values in stage.by_variable(found.values).items() if found.feasible.all() else ():
        yield from zip(scenarios.variables.get(variable.origin, ()), values.tolist(), strict=False)
