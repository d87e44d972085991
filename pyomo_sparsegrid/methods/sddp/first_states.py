"""Find the states at which to make the first cuts: around the best plan for the mean outcomes.

A policy with no cuts runs far from any sensible state, and good cuts then come back through a long
horizon only a few stages in each pass.
"""

from collections.abc import Sequence

import numpy as np
from pyomo.opt import TerminationCondition
from scipy import sparse

from pyomo_sparsegrid.backends.highs import load_program, new_highs, run_highs
from pyomo_sparsegrid.horizon.linear_stages import LinearStage, Realised
from pyomo_sparsegrid.methods.sddp.lane import Lane
from pyomo_sparsegrid.methods.sddp.tangents import Tangents
from pyomo_sparsegrid.programs.least_violation import LinearProgram
from pyomo_sparsegrid.quadrature.arrays import TINY, Array

_TANGENT_ROUNDS = 12  # The plan at the mean only suggests states,
_TANGENT_ERROR = 1e-2  # so its convex terms may be this far off, in their own units.
_STEPS = (0.1, 0.5, 2.0)  # From the plan, each way, in the states' own sizes.


def first_states(lane: Lane) -> list[Array]:
    """Return rows of outgoing states for each stage. There are none if that plan has no optimum."""
    stages = lane.chain.stages
    plan = _mean_plan(lane)
    rng = np.random.default_rng(0)
    lengths = np.array(_STEPS)[:, None]
    states = []
    for stage, z in zip(stages, plan, strict=False):
        x = z[stage.outgoing]
        steps = lengths * rng.choice([-1, 1], (len(lengths), len(x)))
        lower, upper = (each[stage.outgoing] for each in stage.program.bounds)
        states.append(np.clip(x + np.vstack([0 * x, steps, -steps]), lower, upper))
    return states


def _at_the_mean(stage: LinearStage, outcomes: Sequence[Realised], weights: Array) -> LinearProgram:
    own = stage.program
    limits, entries, prices = (
        weights @ np.vstack([getattr(each, name) for each in outcomes])
        for name in ("limits", "entries", "costs")
    )
    cost = own.cost.copy()
    cost[[each.column for each in stage.prices]] = prices
    lower, upper = (each.copy() for each in own.rows)
    lower[stage.random_rows], upper[stage.random_rows] = limits.reshape(2, -1)
    places = np.array([each[:2] for each in stage.coefficients], int).reshape(-1, 2).T
    matrix = own.matrix + sparse.csr_array((entries, tuple(places)), shape=own.matrix.shape)
    return LinearProgram(cost, matrix, own.bounds, (lower, upper), own.integer)


def _mean_plan(lane: Lane) -> list[Array]:
    stages = lane.chain.stages
    parts = []
    states = np.ones(1)
    for t, stage in enumerate(stages):
        parts.append(
            _at_the_mean(stage, lane.outcomes[t], np.maximum(states @ lane.chances[t], TINY))
        )
        states = states @ lane.chain.transitions[t]
    firsts = np.cumsum([0, *(len(each.columns) for each in stages)])
    sent = np.concatenate(
        [first + each.outgoing for first, each in zip(firsts, stages, strict=False)]
    )
    received = np.concatenate(
        [first + each.incoming for first, each in zip(firsts, stages, strict=False)]
    )
    identity = sparse.eye_array(firsts[-1], format="csr")
    matrix = sparse.vstack(
        [sparse.block_diag([each.matrix for each in parts]), identity[sent] - identity[received]]
    )
    bounds = np.hstack([each.bounds for each in parts])
    rows = np.hstack([*(each.rows for each in parts), np.zeros((2, len(sent)))])
    highs = new_highs(lane.chain.options)
    load_program(
        highs,
        np.concatenate([each.cost for each in parts]),
        matrix,
        (bounds[0], bounds[1]),
        (rows[0], rows[1]),
    )
    tangents = {t: Tangents(each) for t, each in enumerate(stages) if each.curves}
    new = [(t, row) for t, own in tangents.items() for row in own.first()]
    plan: list[Array] = []
    for _ in range(_TANGENT_ROUNDS):
        for t, (columns, entries, floor) in new:
            highs.addRow(
                floor, np.inf, len(columns), (firsts[t] + columns).astype(np.int32), entries
            )
        if run_highs(highs) != TerminationCondition.optimal:
            break
        plan = np.split(np.array(highs.getSolution().col_value), firsts[1:-1])
        off = {
            t: np.flatnonzero(own.errors(plan[t]) > _TANGENT_ERROR) for t, own in tangents.items()
        }
        if not (
            new := [(t, row) for t, own in tangents.items() for row in own.at(plan[t], off[t])]
        ):
            break
    return plan
