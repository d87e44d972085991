"""Notice scenarios whose states have jumped to another root of their equations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pyomo_sparsegrid.modeling.graph import Node, ordered
from pyomo_sparsegrid.modeling.scope import Variable
from pyomo_sparsegrid.modeling.template import Row, Template
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.solvers.compile.program import Program
from pyomo_sparsegrid.solvers.newton import improve_start


def gather_roots(
    program: Program,
    template: Template,
    columns: Mapping[Variable, Array],
    rows: Mapping[Row, Array],
) -> tuple[str, bool] | None:
    """Solve the states again from their medians, with the solution in `program.start`.

    If a scenario has a second root, return a state's name, and whether any such root is nearer the
    medians. Those then replace the solution's. `columns` and `rows` have the assembler's numbers.
    """
    states = [variable for variable in template.free if variable.origin is not None]
    equalities = [row for row in template.rows if row.equality and row.body.local]
    if template.primal or len(states) != len(equalities) or _linear(equalities):
        return None
    own = np.searchsorted(program.columns, [columns[variable] for variable in states])
    trial, solved = replace(program, start=program.start.copy()), program.start[own]
    trial.start[own] = medians = np.median(solved, axis=1, keepdims=True)
    found = improve_start(trial, own, np.searchsorted(program.rows, [rows[r] for r in equalities]))
    scale = 1e-3 + abs(solved).mean(axis=1, keepdims=True)
    differs = found & (abs(trial.start[own] - solved) > 1e-2 * (scale + abs(solved)))
    if not differs.any():
        return None
    new, old = (np.linalg.norm((x - medians) / scale, axis=0) for x in (trial.start[own], solved))
    nearer = own[:, differs.any(axis=0) & (new < old)]
    program.start[nearer] = trial.start[nearer]
    return states[int(differs.any(axis=1).argmax())].name, bool(nearer.size)


def _linear(rows: Sequence[Row]) -> bool:
    """Return whether the rows are linear in the scenario's variables."""
    for node in ordered([row.body for row in rows], lambda node: not node.local):
        if node.local and node.args and not _keeps_linear(node):
            return False
    return True


def _keeps_linear(node: Node) -> bool:
    if node.op == "mul":
        return not all(arg.local for arg in node.args)
    return not node.args[1].local if node.op == "div" else node.op in ("sum", "neg", "named")
