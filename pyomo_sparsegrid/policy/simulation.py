"""Run a policy on whole paths: drawn from the true distributions, or observed."""

import itertools
import logging
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase

from pyomo_sparsegrid.components.lookup import members_of
from pyomo_sparsegrid.errors import SparseGridError, listed
from pyomo_sparsegrid.extras import optional
from pyomo_sparsegrid.horizon.calendar import NO_PERIOD
from pyomo_sparsegrid.horizon.stages import Horizon
from pyomo_sparsegrid.methods.sddp.chain import Chain
from pyomo_sparsegrid.methods.sddp.lane import Lane
from pyomo_sparsegrid.quadrature.arrays import Array, finite_array
from pyomo_sparsegrid.quadrature.samplers.sampling import stratified_points

logger = logging.getLogger("pyomo_sparsegrid")

MARKOV_STATE = "state"
_ROUNDING = 1e-9  # An outcome that has passed through a text file is off by less, relatively.


@dataclass(frozen=True)
class OutcomePaths:
    """For each stage, every path's Markov state and outcome. `labels` name the paths."""

    labels: Sequence[Hashable]
    states: Sequence[Array]
    tables: Sequence[Array]


def column_name(horizon: Horizon, item: ComponentBase) -> str:
    """An index outside the periods, such as that of an initial level, stays in the name."""
    calendar = horizon.calendar
    if calendar.is_in_a_period(item):
        return calendar.series(item)
    random = any(item is each for each in horizon.parameters)
    return calendar.family(item) if random else str(item.getname(True, relative_to=calendar.model))


def drawn_paths(chain: Chain, size: int, seed: int) -> OutcomePaths:
    """Paths are independent. Within a period the outcomes are stratified, which steadies a mean."""
    rng = np.random.default_rng(seed)
    states = [np.zeros(size, int)]
    tables = [np.zeros((size, 0))]
    for t, stage in enumerate(chain.horizon.stages[1:], 1):
        sums = chain.transitions[t].cumsum(axis=1)[states[-1]]
        states.append((rng.random((size, 1)) * sums[:, -1:] > sums).sum(axis=1))
        own = stage.randomness
        tables.append(np.zeros((size, len(own.members) if own else 0)))
        for j, joint in enumerate(own.joints if own else ()):
            if len(rows := np.flatnonzero(states[-1] == j)):
                points = stratified_points(joint.marginals, len(rows), (seed, t, j))
                tables[-1][rows] = joint(rng.permutation(points))
    return OutcomePaths(range(size), states, tables)


def checked_state(value: Any, count: int) -> int:
    if value not in range(count):
        raise SparseGridError(
            f"A Markov state is {value!r}. Give a whole number from 0 to {count - 1}."
        )
    return int(value)


def told_states(chain: Chain, t: int, table: Array) -> Array:
    """Return the Markov state that each outcome belongs to, if only one has it."""
    rules = chain.rules[t]
    if len(rules) == 1:
        return np.zeros(len(table), int)
    ends = [(rule.nodes.min(axis=0), rule.nodes.max(axis=0)) for rule in rules]
    fits = np.array(
        [
            ((table >= low - _ROUNDING * abs(low)) & (table <= high + _ROUNDING * abs(high))).all(
                axis=1
            )
            for low, high in ends
        ]
    )
    if (fits.sum(axis=0) != 1).any():
        raise SparseGridError(
            f"In {chain.horizon.name_of(chain.horizon.stages[t])}, an outcome does not tell its "
            f"Markov state. Give that too, as '{MARKOV_STATE}'."
        )
    return np.asarray(fits.argmax(axis=0))


def _spelling(period: object, dated: bool) -> str:
    """A table may have a period as text, as a float, or as an ISO date without its time."""
    text = str(period).strip()
    with suppress(ValueError):
        return str(datetime.fromisoformat(text)) if dated else f"{float(text):.15g}"
    return text


def observed_paths(chain: Chain, data: Any) -> OutcomePaths:
    """Without a column `path`, the rows are one path."""
    horizon = chain.horizon
    periods = horizon.calendar.periods
    frame = optional("pandas", "plot").DataFrame(data).dropna(how="all")
    frame = frame.reset_index() if "period" in frame.index.names else frame
    if frame.columns.duplicated().any():
        raise SparseGridError(
            f"data has two columns called {frame.columns[frame.columns.duplicated()][0]!r}. Keep "
            f"one."
        )
    if "period" not in frame:
        raise SparseGridError("data has no column 'period'. Give a row for each path and period.")
    frame = frame if "path" in frame else frame.assign(path=0)
    labels = list(dict.fromkeys(frame["path"]))
    dated = isinstance(periods[0], date)
    spelt = [_spelling(each, dated) for each in frame["period"]]
    rows = {key: i for i, key in enumerate(zip(frame["path"], spelt, strict=True))}
    own_spelling = [_spelling(each, dated) for each in periods]
    keys = itertools.product(labels, own_spelling)
    missing = next((key for key in keys if key not in rows), None)
    if missing or not len(frame) or len(frame) != len(labels) * len(periods):
        what = (
            f"none for path {missing[0]!r} in period {missing[1]}"
            if missing
            else f"{len(frame)} rows"
        )
        raise SparseGridError(
            f"data needs exactly one row for each path and period, and has {what}."
        )
    states = [np.zeros(len(labels), int)]
    tables = [np.zeros((len(labels), 0))]
    for t, stage in enumerate(horizon.stages[1:], 1):
        own = frame.iloc[[rows[label, own_spelling[stage.period]] for label in labels]]
        names = [
            column_name(horizon, each)
            for each in (stage.randomness.members if stage.randomness else ())
        ]
        for name in (each for each in names if each not in own):
            raise SparseGridError(
                f"data has no column '{name}'. It has {listed(list(map(repr, own.columns)), 12)}."
            )
        tables.append(finite_array(own[names], "data") if names else tables[0])
        if not names:
            states.append(states[-1])
        elif MARKOV_STATE in own and len(chain.rules[t]) > 1:
            states.append(
                np.array([checked_state(each, len(chain.rules[t])) for each in own[MARKOV_STATE]])
            )
        else:
            states.append(told_states(chain, t, tables[-1]))
    return OutcomePaths(labels, states, tables)


def simulated(lane: Lane, paths: OutcomePaths) -> Any:
    """What has no period counts for the first one."""
    chain = lane.chain
    horizon = chain.horizon
    periods = horizon.calendar.periods
    shape = len(paths.labels), len(periods)
    costs = np.zeros(shape)
    markov = np.zeros(shape, int)
    parameters: dict[str, Array] = defaultdict(lambda: np.full(shape, np.nan))
    variables: dict[str, Array] = defaultdict(lambda: np.full(shape, np.nan))
    x = np.zeros((shape[0], 0))
    alive = np.ones(shape[0], bool)
    for t, stage in enumerate(chain.stages):
        own = stage.stage
        period = max(own.period, 0)
        z, cost = _step(lane, t, x, paths, alive)
        alive = ~np.isnan(cost)
        x = z[:, stage.outgoing]
        costs[:, period] += horizon.sense * stage.cost_unit * cost
        markov[:, period] = paths.states[t]
        for member, column in zip(
            own.randomness.members if own.randomness else (), paths.tables[t].T, strict=True
        ):
            parameters[column_name(horizon, member)][:, period] = column
        for variable, column in zip(own.variables, (z * stage.sizes).T, strict=False):
            if variable.origin is not None:
                where = slice(None) if own.period == NO_PERIOD else period
                variables[column_name(horizon, variable.origin)][:, where] = (
                    column[:, None] if own.period == NO_PERIOD else column
                )
    _fill_in(horizon, parameters, variables)
    columns = {
        "path": np.repeat(list(paths.labels), shape[1]),
        "period": periods * shape[0],
        "cost": costs.ravel(),
    }
    if any(len(each) > 1 for each in chain.rules):
        columns[MARKOV_STATE] = markov.ravel()
    for name, table in [*parameters.items(), *variables.items()]:
        columns[f"scenario.{name}" if name in columns else name] = table.ravel() + 0.0
    if not alive.all():
        logger.warning(
            "%s of %s paths reach a state with no solution, and have NaN from there on. Give the "
            "limit that fails a slack, at a cost.",
            f"{(~alive).sum():,}",
            f"{shape[0]:,}",
        )
    return optional("pandas", "plot").DataFrame(columns)


def _fill_in(
    horizon: Horizon, parameters: Mapping[str, Array], variables: Mapping[str, Array]
) -> None:
    """A series that is random or free in some periods has the model's own value in the others."""
    calendar = horizon.calendar
    owners = {id(each.parent_component()): each.parent_component() for each in horizon.parameters}
    items = [each for component in owners.values() for each in members_of(component).values()]
    items += [each for each in calendar.model.component_data_objects(pyo.Var) if each.fixed]
    for item in filter(calendar.is_in_a_period, items):
        name = calendar.series(item)
        if (table := parameters.get(name, variables.get(name))) is not None:
            column = table[:, calendar.period(item)]
            column[np.isnan(column)] = item(exception=False)


def _step(lane: Lane, t: int, x: Array, paths: OutcomePaths, alive: Array) -> tuple[Array, Array]:
    """Return each path's variables and cost in one stage. Equal cases are solved once."""
    stage = lane.chain.stages[t]
    z = np.full((len(x), len(stage.columns) + 1), np.nan)
    values = np.full(len(x), np.nan)
    rows = np.flatnonzero(alive)
    cases = np.column_stack([paths.states[t], x, paths.tables[t]])[rows]
    _, first, twins = np.unique(cases, axis=0, return_index=True, return_inverse=True)
    outcomes = stage.realised(paths.tables[t][rows[first]])
    for k, row in enumerate(rows[first].tolist()):
        found = lane.programs[t][paths.states[t][row]].solve(x[row], outcomes, k, whole=True)
        if found.feasible:
            z[row] = found.z
            values[row] = found.value - found.z[-1] + found.cost_missed
    z[rows] = z[rows[first]][twins.ravel()]
    values[rows] = values[rows[first]][twins.ravel()]
    return z[:, :-1], values
