"""Make a deterministic model stochastic."""

from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_sparsegrid.components.location_scale import copied
from pyomo_sparsegrid.components.lookup import find_all, inside, one_or_many
from pyomo_sparsegrid.components.statistics import Expectation
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.structure.analysis import read_structure


def two_stage(model: Any, distribution: Any, first_stage: Any) -> Any:
    """Return a stochastic model whose scenario is a clone of the deterministic `model`.

    Each variable is chosen after the outcome is known, except those in `first_stage`. Check what
    that leaves free with `describe`. The given model is not changed.

    Parameters
    ----------
    model : ConcreteModel
        It has one active objective.
    distribution : dict
        Maps mutable Params or fixed Vars, or their names, to distributions.
    first_stage : list
        The variables to decide before the outcome: components, slices or names.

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
    if (
        not isinstance(model, BlockData)
        or not model.is_constructed()
        or model.parent_block() is not None
    ):
        raise SparseGridError(
            "two_stage takes a whole, concrete model. For an abstract one, call "
            "create_instance() first."
        )
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise SparseGridError(
            f"'{model.name}' has {len(objectives)} active objectives, and two_stage needs exactly "
            "one. Add one, or deactivate the others."
        )
    early = [item for each in one_or_many(first_stage) for item in find_all(model, each)]
    for item in (each for each in early if not inside(each, model)):
        raise SparseGridError(
            f"first_stage lists '{item.name}', which is not part of '{model.name}'. Give the "
            "model's own."
        )
    memo: dict[Any, Any] = {}
    stochastic = pyo.ConcreteModel(name=model.local_name)
    stochastic.scenario = scenario = model.clone(memo)
    objective = memo[id(objectives[0])]
    objective.deactivate()
    stochastic.expectation = Expectation(
        block=scenario,
        distribution=copied(distribution, memo),
        expr=objective.expr,
        first_stage=[memo[id(item)] for item in early],
    )
    stochastic.objective = pyo.Objective(expr=stochastic.expectation, sense=objective.sense)
    _move_suffixes(stochastic, objective)
    read_structure(stochastic)  # So that a mistake shows here.
    return stochastic


def _move_suffixes(stochastic: Any, objective: Any) -> None:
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
