"""Let ``model.solutions.store_to`` and ``load_from`` carry a model's scenarios too.

Pyomo's results hold one value for each variable, and a block's variables have one per scenario.
Those travel beside the solution, by name, so results can be pickled and loaded into another copy.
"""

import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.base.var import VarData
from pyomo.opt import SolverResults

from pyomo_sparsegrid.components.statistic import (
    StatisticComponent,
    StatisticData,
    is_expanded,
    statistic_components,
)
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.methods.options import solve_options
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.nodes import Table
from pyomo_sparsegrid.quadrature.result import Quadrature, stored
from pyomo_sparsegrid.structure.analysis import read_structure
from pyomo_sparsegrid.structure.scenarios import ScenarioSet
from pyomo_sparsegrid.structure.template import Template


@dataclass(frozen=True)
class StoredScenarios:
    """A `ScenarioSet` with names in the place of components."""

    block: str
    parameters: Sequence[str]
    quadrature: Quadrature
    rule: Quadrature
    variables: dict[str, Array]
    reported: dict[str, tuple[float, float]]
    prices: list[float] | None
    later: Sequence["StoredScenarios"]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {
            name: _picklable(getattr(self, name)) for name in ("quadrature", "rule")
        }


def _picklable(quadrature: Quadrature) -> Quadrature:
    """A grid holds its distribution, which may hold a lambda. Its nodes alone will do."""
    try:
        pickle.dumps(getattr(quadrature._store, "joint", None))
    except (pickle.PicklingError, AttributeError, TypeError):
        labels = quadrature.method, quadrature.level, quadrature.reason
        return stored(Table(quadrature.nodes), quadrature.weights, *labels)
    return quadrature


def put_scenarios(results: SolverResults, sets: Sequence[ScenarioSet]) -> None:
    vars(results)["_scenarios"] = [_stored(each) for each in sets]


def _stored(scenarios: ScenarioSet) -> StoredScenarios:
    layout = scenarios.layout
    return StoredScenarios(
        layout.block.name,
        [each.name for each in layout.parameters],
        scenarios.quadrature,
        scenarios.rule,
        {variable.name: values for variable, values in scenarios.variables.items()},
        {statistic.name: pair for statistic, pair in scenarios.reported.items()},
        scenarios.prices,
        [_stored(each) for each in scenarios.later],
    )


def _restored(templates: Sequence[Template], sets: Sequence[StoredScenarios]) -> list[ScenarioSet]:
    by_block = {each.block: each for each in sets}
    found = []
    for template in templates:
        own = by_block.get(template.block.name)
        free = template.stated.free
        names = [each.name for each in template.parameters]
        if (
            own is None
            or names != list(own.parameters)
            or any(v.name not in own.variables for v in free)
        ):
            raise SparseGridError(
                f"The results have no scenarios for block '{template.block.name}' as it is now. "
                "Load them into the model that was solved, or solve this one."
            )
        variables = ComponentMap((each.origin, own.variables[each.name]) for each in free)
        reported = ComponentMap(
            (s, own.reported[s.name]) for s in template.statistics if s.name in own.reported
        )
        later = _restored(template.later, own.later)
        found.append(
            ScenarioSet(
                template.scope.layout,
                own.quadrature,
                own.rule,
                variables,
                later,
                prices=own.prices,
                reported=reported,
                own_losses=template.own_losses,
            )
        )
    return found


class SolutionsWithScenarios(ModelSolutions):
    """Takes the place of a model's `solutions`. Pyomo has no hook for loading or storing one."""

    def _direct_statistics(self) -> list[StatisticData]:
        return [each for each in statistic_components(self._instance()) if not is_expanded(each)]

    def store_to(self, results: SolverResults, *arguments: Any, **keywords: Any) -> None:
        sets = {id(c._scenario_set): c._scenario_set for c in self._direct_statistics()}
        solved = [each for each in sets.values() if each is not None and each.outer is None]
        unset = [v for v in self._instance().component_data_objects(pyo.Var) if v.value is None]
        with _given_a_value(unset if solved else ()):
            super().store_to(results, *arguments, **keywords)
        for solution in results.solution if solved else ():
            for name in [
                name for name, entry in solution.variable.items() if entry["Value"] is _UNSET
            ]:
                del solution.variable[name]
        put_scenarios(results, solved)

    def load_from(self, results: SolverResults, *arguments: Any, **keywords: Any) -> None:
        model = self._instance()
        statistics = self._direct_statistics()
        sets = list[ScenarioSet]()
        loads = bool(statistics) and len(results.solution) > 0
        if loads and (own := vars(results).get("_scenarios")):
            structure = read_structure(model, solve_options().purpose)
            sets = _restored(structure.templates, own)
        super().load_from(results, *arguments, **keywords)
        for component in statistics if loads else ():
            component._scenario_set = None  # Those of another solve would give a false objective.
        for each in sets:
            each.attach()
        if sets:
            structure.note_plan()


_UNSET = float("nan")


@contextmanager
def _given_a_value(variables: Sequence[VarData]) -> Iterator[None]:
    """Pyomo refuses to store a variable with no value, and a template's never get one."""
    try:
        for each in variables:
            each.set_value(_UNSET, skip_validation=True)
        yield
    finally:
        for each in variables:
            each.set_value(None)


def keep_scenarios_with_solutions(model: BlockData) -> None:
    if type(getattr(model, "solutions", None)) is ModelSolutions:
        model.solutions.__class__ = SolutionsWithScenarios


StatisticComponent._on_construction = staticmethod(keep_scenarios_with_solutions)
