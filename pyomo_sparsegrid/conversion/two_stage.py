"""Make a deterministic model stochastic."""

import logging
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.gdp import Disjunct

from pyomo_sparsegrid.components.statistics import Expectation
from pyomo_sparsegrid.conversion.ordered_sets import replace_ordered_sets
from pyomo_sparsegrid.conversion.sources import Source, own_copy
from pyomo_sparsegrid.errors import listed
from pyomo_sparsegrid.expressions.reader import leaves
from pyomo_sparsegrid.horizon.auxiliaries import owners_in, stages_of_auxiliaries
from pyomo_sparsegrid.structure.analysis import read_structure
from pyomo_sparsegrid.structure.derived import derived_parameters
from pyomo_sparsegrid.structure.parameters import declared_on

logger = logging.getLogger("pyomo_sparsegrid")


def two_stage(model: Any, distribution: Any, first_stage: Any, *, data: Any = None) -> BlockData:
    """Return a stochastic model whose scenario is a clone of the deterministic `model`.

    Each variable is chosen after the outcome is known, except those in `first_stage`. Check what
    that leaves free with `describe`. The given model is not changed.

    Parameters
    ----------
    model : ConcreteModel, AbstractModel or callable
        It has one active objective. A callable returns a `ConcreteModel`.
    distribution : dict
        Maps the random inputs to distributions. An input is a keyword argument of the callable, a
        `Param`, or a fixed `Var`. Only a `ConcreteModel` needs its `Param` to be mutable.
    first_stage : list
        The variables or disjunctions to decide before the outcome: components, slices or names.
        A random bound on one must hold in every scenario.
    data : str or dict, optional
        For an `AbstractModel`, as `create_instance` takes it.

    Returns
    -------
    ConcreteModel
        Its `scenario` is the clone. Its `objective` optimises `expectation`, the `Expectation` of
        the original objective, in the original sense.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from scipy import stats
    >>> import pyomo_sparsegrid as sg
    >>> m = pyo.ConcreteModel()
    >>> m.x, m.d = pyo.Var(), pyo.Param(mutable=True, initialize=1)
    >>> m.miss = pyo.Objective(expr=(m.x - m.d) ** 2)
    >>> s = sg.two_stage(m, {"d": stats.norm(5, 2)}, first_stage=[m.x])
    >>> _ = pyo.SolverFactory("sparsegrid").solve(s)
    >>> round(s.scenario.x.value, 6), round(pyo.value(s.objective), 6)
    (5.0, 4.0)
    """
    source = own_copy(model, distribution, data, "two_stage")
    early = source.find(first_stage, "first_stage")
    members = [each for item in early for each in (item.values() if item.is_indexed() else [item])]
    early += replace_ordered_sets(source.model, members)
    early += _auxiliaries_of(source.model, members)
    _bound_in_each_scenario(source, members)
    if fixed := [f"'{each.name}'" for each in members if getattr(each, "fixed", False)]:
        logger.warning(
            "first_stage lists %s, which is fixed, and stays at its value. To choose it, unfix it.",
            listed(fixed),
        )
    stochastic = pyo.ConcreteModel(name=source.model.local_name)
    scenario = source.model
    stochastic.scenario = scenario
    objective = source.objective
    objective.deactivate()
    stochastic.expectation = Expectation(
        block=scenario,
        distribution=source.distribution,
        expr=objective.expr,
        first_stage=early,
    )
    stochastic.objective = pyo.Objective(expr=stochastic.expectation, sense=objective.sense)
    move_suffixes(stochastic, objective)
    read_structure(stochastic)  # So that a mistake shows here.
    return stochastic


def _auxiliaries_of(model: BlockData, members: Sequence[ComponentBase]) -> list[VarData]:
    """Return the variables that Pyomo has made to state logic among the first-stage `members`."""
    early = set(map(id, members))
    stages = stages_of_auxiliaries(model, owners_in(model), lambda each: id(each) not in early)
    if not stages:
        return []
    variables = model.component_data_objects(pyo.Var, descend_into=(pyo.Block, Disjunct))
    return [each for each in variables if stages.get(id(each)) == 0]


def _bound_in_each_scenario(source: Source, members: Sequence[ComponentBase]) -> None:
    """A random bound on a first-stage variable becomes a constraint of the scenario."""
    model = source.model
    free = (each for each in members if each.ctype is pyo.Var and not each.fixed)
    ends = [(v, side, getattr(v, side)) for v in free for side in ("lower", "upper")]
    if not (ends := [each for each in ends if isinstance(each[2], NumericValue)]):
        return
    parameters = declared_on(model, source.distribution)[0].parameters
    random = {*map(id, parameters), *(id(p) for p, _ in derived_parameters(model, parameters))}
    for variable, side, bound in ends:
        if not random.isdisjoint(map(id, leaves(bound))):
            holds = variable >= bound if side == "lower" else variable <= bound
            name = unique_component_name(model, f"{side} bound of {variable.name}")
            model.add_component(name, pyo.Constraint(expr=holds))
            setattr(variable, side, None)


def move_suffixes(stochastic: BlockData, objective: ObjectiveData) -> None:
    """Solvers report to the suffixes at the top of a model, and scale its active objective."""
    for suffix in stochastic.scenario.component_objects(pyo.Suffix, descend_into=False):
        reports = suffix.import_enabled() or (
            suffix.local_name == "scaling_factor" and objective in suffix
        )
        if reports and not hasattr(stochastic, suffix.local_name):
            top = pyo.Suffix(direction=suffix.direction, datatype=suffix.datatype)
            stochastic.add_component(suffix.local_name, top)
            if objective in suffix:
                top[stochastic.objective] = suffix[objective]
            if suffix.import_enabled():
                suffix.clear_all_values()  # Those of the deterministic solve.
