"""A policy: what to decide in each period, from its state and its outcome."""

import math
import os
import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase

from pyomo_sparsegrid.conversion.multi_stage import policy_value
from pyomo_sparsegrid.errors import SparseGridError, listed
from pyomo_sparsegrid.expressions.graph import NUMPY, Node, evaluate
from pyomo_sparsegrid.horizon.nested import read_nested
from pyomo_sparsegrid.methods.sddp.lane import Lane
from pyomo_sparsegrid.policy.files import read_policy, write_policy
from pyomo_sparsegrid.policy.simulation import (
    MARKOV_STATE,
    checked_state,
    column_name,
    drawn_paths,
    observed_paths,
    simulated,
    told_states,
)
from pyomo_sparsegrid.policy.trained import Trained
from pyomo_sparsegrid.quadrature.arrays import Array, counting_number, finite_array
from pyomo_sparsegrid.quadrature.nodes import require_count
from pyomo_sparsegrid.structure.analysis import read_structure

_SAME = 1e-6  # A value that was printed, and typed in again.
_MOST_CELLS = 200_000_000  # In a simulation's table.


class Policy:
    """What a solve of a `multi_stage` model returns, as ``results.policy``.

    A `state` maps earlier variables to their values, by their names in the model, such as
    ``"volume[3]"``. Values that no later period reads are ignored. Under a `Markov` chain, its key
    ``"state"`` has the chain's state in the period before.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import pyomo_sparsegrid as sg
    >>> m = pyo.ConcreteModel()
    >>> m.T = pyo.RangeSet(2)
    >>> m.price = pyo.Param(m.T, mutable=True, initialize=1)
    >>> m.buy = pyo.Var(m.T, bounds=(0, None))
    >>> m.need = pyo.Constraint(expr=m.buy[1] + m.buy[2] >= 4)
    >>> m.cost = pyo.Objective(expr=sum(m.price[t] * m.buy[t] for t in m.T))
    >>> s = sg.multi_stage(m, {"price": sg.Empirical([2, 4])}, m.T)
    >>> policy = pyo.SolverFactory("sparsegrid").solve(s).policy
    >>> policy.decide(1, {}, {"price": 2}), policy.marginal_values(2, {"buy[1]": 1})
    ({'buy': 4.0}, {'buy[1]': -3.0})
    """

    def __init__(self, trained: Trained) -> None:
        self._trained = trained
        self._chain = trained.chain
        self._horizon = trained.chain.horizon

    def __repr__(self) -> str:
        periods = len(self._horizon.calendar.periods)
        return f"<Policy: {periods:,} periods, {len(self._trained.cuts):,} cuts>"

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def __reduce__(self) -> tuple[object, ...]:
        """Results that hold a policy can be pickled, and then have None in its place."""
        return type(None), ()

    def _new_lane(self) -> Lane:
        return Lane(self._chain, self._trained.cuts)

    @cached_property
    def _lane(self) -> Lane:
        return self._new_lane()

    def simulate(self, size: int = 1000, *, seed: int = 0, data: Any = None) -> Any:
        """Run the policy on paths from the true distributions, or on observed ones.

        Parameters
        ----------
        size : int
            The number of paths.
        seed : int
            Another gives other paths.
        data : DataFrame, optional
            The columns `path` and `period`, and one for each parameter. It takes the paths' place.

        Returns
        -------
        DataFrame
            A row for each path and period: `path`, `period`, `cost`, and the parameters and
            variables by name, without their period. A path with no solution has NaN from there on.
        """
        horizon = self._horizon
        if data is None:
            size = counting_number(size, "size")
            cells = size * sum(len(each.variables) + 3 for each in horizon.stages)
            require_count(cells, _MOST_CELLS, "The simulation's table")
            paths = drawn_paths(self._chain, size, counting_number(seed, "seed", 0))
        else:
            paths = observed_paths(self._chain, data)
        return simulated(self._new_lane(), paths)

    def decide(
        self,
        period: Hashable,
        state: Mapping[Hashable, float],
        outcome: Mapping[Hashable, float] | None,
    ) -> dict[str, float]:
        """Return a period's variables, by their names without the period.

        `outcome` has its parameters by such names, and may have its Markov ``"state"``. With None,
        only the variables that precede the outcome are decided. Those that `state` has are kept.
        """
        known = self._known(state)
        decided: dict[str, float] = {}
        for t in self._stages_from(period, known):
            stage = self._chain.stages[t]
            randomness = stage.stage.randomness
            if randomness and randomness.members and outcome is None:
                break
            node = self._node(t, outcome or {})
            j = (
                self._markov_state(t, state)
                if not randomness
                else self._seen_state(t, outcome or {}, node)
            )
            found = self._lane.programs[t][j].solve(
                self._incoming(t, known), stage.realised(node[None]), 0, True
            )
            self._require_feasible(t, found.feasible)
            known |= {
                v.name: value
                for v, value in zip(
                    stage.stage.variables, (found.z[:-1] * stage.sizes).tolist(), strict=False
                )
            }
        stages = (s for s in self._horizon.stages if max(s.period, 0) == self._number(period))
        for each in (
            v for s in stages for v in s.variables if v.origin is not None and v.name in known
        ):
            decided[column_name(self._horizon, each.origin)] = known[each.name] + 0.0
        return decided

    def value(self, period: Hashable, state: Mapping[Hashable, float]) -> float:
        """Return the objective from `period` on, before its outcome, in the objective's units."""
        return self._cost_to_come(period, state)[0]

    def marginal_values(
        self, period: Hashable, state: Mapping[Hashable, float]
    ) -> dict[str, float]:
        """Return the slope of `value` in each state: for a reservoir, the water values."""
        return self._cost_to_come(period, state)[1]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy as JSON: whole, or not at all."""
        write_policy(path, self._trained)

    @classmethod
    def load(cls, path: str | os.PathLike[str], model: BlockData) -> Self:
        """Read a policy for `model`, which it was trained on. Another model is refused."""
        if (declared := policy_value(model)) is not None:
            return cls(read_policy(path, declared.horizon()))
        if not (isinstance(model, BlockData) and (structure := read_structure(model)).is_tree):
            raise SparseGridError(
                "Policy.load takes the model that multi_stage returned. Call that first."
            )
        return cls(read_policy(path, read_nested(structure).horizon))

    def _cost_to_come(
        self, period: Hashable, state: Mapping[Hashable, float]
    ) -> tuple[float, dict[str, float]]:
        known = self._known(state)
        t = self._stages_from(period, known)[0]
        stage = self._chain.stages[t]
        x = self._incoming(t, known)
        lane = self._lane
        chances = lane.chances[t][self._markov_state(t, state)]
        reached = np.flatnonzero(chances)
        pairs = zip(lane.owners[t][reached], lane.numbers[t][reached], strict=True)
        found = [lane.programs[t][j].solve(x, lane.outcomes[t][j], k) for j, k in pairs]
        self._require_feasible(t, all(each.feasible for each in found))
        costs = np.array([each.value for each in found])
        weights = (
            self._chain.weights(costs, chances[reached]) * self._horizon.sense * stage.cost_unit
        )
        slopes = weights @ np.array([each.slopes for each in found]) / stage.sizes[stage.incoming]
        names = (each.name for each in stage.stage.incoming)
        return float(weights @ costs), dict(zip(names, (slopes + 0.0).tolist(), strict=True))

    def _first_losses(self) -> tuple[Array, Array]:
        """Return the cost to come in each outcome of the first period, and their probabilities."""
        lane = self._lane
        x = np.zeros(0)
        for t, stage in enumerate(self._chain.stages):
            if stage.stage.randomness:
                break
            x = lane.state_after(t, lane.solve(t, x, 0, whole=True))
        costs = [lane.solve(t, x, n, whole=True).value for n in range(len(lane.owners[t]))]
        return stage.cost_unit * np.array(costs), lane.chances[t][0]

    def _number(self, period: Hashable) -> int:
        periods = self._horizon.calendar.periods
        if period not in periods:
            raise SparseGridError(
                f"There is no period {period!r}. They go from {periods[0]!r} to {periods[-1]!r}."
            )
        return periods.index(period)

    def _stages_from(self, period: Hashable, known: Mapping[str, float]) -> list[int]:
        """Return a period's stages, but for the first ones if all their decisions are known."""
        number = self._number(period)
        stages = self._horizon.stages
        own = [t for t, each in enumerate(stages) if max(each.period, 0) == number]
        for i in range(len(own) - 2, -1, -1):
            names = [
                v.name for t in own[: i + 1] for v in stages[t].variables if v.origin is not None
            ]
            if names and all(each in known for each in names):
                return own[i + 1 :]
        return own

    def _known(self, state: Mapping[Hashable, float]) -> dict[str, float]:
        known = {}
        for key, value in dict(state).items():
            name = (
                key.name.removeprefix("scenario.") if isinstance(key, ComponentBase) else str(key)
            )
            known[name] = float(finite_array(value, f"The state '{name}'"))
            self._require_as_fixed(name, known[name])
        variables = (each for stage in self._horizon.stages for each in stage.variables)
        bare = {_bare(name): value for name, value in known.items()}
        return known | {v.name: bare[_bare(v.name)] for v in variables if _bare(v.name) in bare}

    @cached_property
    def _fixed(self) -> dict[str, float]:
        model = self._horizon.calendar.model
        variables = (each for each in model.component_data_objects(pyo.Var) if each.fixed)
        return {_bare(each.getname(True, relative_to=model)): each.value for each in variables}

    def _require_as_fixed(self, name: str, value: float) -> None:
        fixed = self._fixed.get(_bare(name), value)
        if fixed is not None and not math.isclose(fixed, value, rel_tol=_SAME):
            raise SparseGridError(
                f"state gives '{name}' as {value:g}, but the model fixes it at {fixed:g}, so the "
                "policy cannot vary it. Fix it at the new value, and solve again."
            )

    def _incoming(self, t: int, known: Mapping[str, float]) -> Array:
        """A running sum that is not given is worked out from its terms."""
        horizon = self._horizon
        stage = self._chain.stages[t]

        def leaf(node: Node) -> float:
            if node.op == "const":
                return float(node.value)
            name = (
                node.value.name
                if node.op == "local"
                else horizon.parameters[node.value].getname(
                    True, relative_to=horizon.calendar.model
                )
            )
            if name not in values:
                needed = listed([repr(each.name) for each in stage.stage.incoming], 12)
                raise SparseGridError(
                    f"state has no '{name}'. In {horizon.name_of(stage.stage)} it needs {needed}."
                )
            return values[name]

        values = dict(known)
        for variable, formula in horizon.sums.items():
            with suppress(SparseGridError):
                values.setdefault(variable.name, evaluate([formula], leaf, NUMPY)[0])
        return (
            np.array([leaf(each.node) for each in stage.stage.incoming])
            / stage.sizes[stage.incoming]
        )

    def _node(self, t: int, outcome: Mapping[Hashable, float]) -> Array:
        stage = self._horizon.stages[t]
        given = {_bare(str(key)): value for key, value in dict(outcome).items()}
        values = []
        for member in stage.randomness.members if stage.randomness else ():
            name = column_name(self._horizon, member)
            names = (
                _bare(name),
                _bare(member.getname(True, relative_to=self._horizon.calendar.model)),
            )
            if not (found := [given[each] for each in names if each in given]):
                raise SparseGridError(
                    f"outcome has no '{name}'. Give each parameter of the period."
                )
            values.append(float(finite_array(found[0], f"The outcome '{name}'")))
        return np.array(values)

    def _markov_state(self, t: int, state: Mapping[Hashable, float]) -> int:
        """Return the chain's state before stage `t`."""
        count = len(self._chain.transitions[t])
        if count > 1 and MARKOV_STATE not in state:
            raise SparseGridError(
                f"state needs the key '{MARKOV_STATE}': the Markov state of the period before."
            )
        return checked_state(state[MARKOV_STATE], count) if count > 1 else 0

    def _seen_state(self, t: int, outcome: Mapping[Hashable, float], node: Array) -> int:
        if MARKOV_STATE in outcome:
            return checked_state(outcome[MARKOV_STATE], len(self._chain.rules[t]))
        return int(told_states(self._chain, t, node[None])[0])

    def _require_feasible(self, t: int, feasible: bool) -> None:
        if not feasible:
            raise SparseGridError(
                f"From this state, {self._horizon.name_of(self._horizon.stages[t])} has no "
                "decision that keeps every constraint, then and later. Give the limit that fails a "
                "slack, at a cost."
            )


def _bare(name: str) -> str:
    return re.sub(r"['\" ]", "", name)
