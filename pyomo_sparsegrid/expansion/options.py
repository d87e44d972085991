"""The options that the transformation and the direct solver share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from pyomo.common.config import Bool, ConfigDict, ConfigValue, In, IsInstance, PositiveFloat

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.quadrature.arrays import counting_number
from pyomo_sparsegrid.quadrature.grids.smolyak import all_outcomes
from pyomo_sparsegrid.quadrature.labels import matching
from pyomo_sparsegrid.quadrature.nodes import MAX_NODES, Table
from pyomo_sparsegrid.quadrature.result import Quadrature, column_labels, stored
from pyomo_sparsegrid.quadrature.rules.sequences import check_rule_name
from pyomo_sparsegrid.quadrature.samplers.sampling import SAMPLERS
from pyomo_sparsegrid.structure.parameters import names_of
from pyomo_sparsegrid.structure.template import Template

DEFAULT_LEVEL = 3  # Exact to degree five, with about twice the square of the dimension in nodes.
_BARRIER = 1e-8  # Each inequality then moves the objective by about so much.


@dataclass(frozen=True)
class ScenarioOptions:
    """The values of `scenario_options`, once they are checked."""

    level: int | list[int] | None
    method: str
    rule: str | list[str]
    size: int | None
    seed: int
    scramble: bool
    quadrature: Quadrature | None
    recourse: str
    barrier: float
    compact: bool
    max_scenarios: int
    targets: Any
    stages: Sequence[Mapping[str, Any]] | None

    @classmethod
    def read(cls, config: ConfigDict, **others: Any) -> Self:
        return cls(**{name: config[name] for name in config}, **others)

    @property
    def fixed_by(self) -> str | None:
        """The option, if any, that settles the scenarios."""
        names = "level", "size", "quadrature", "stages"
        return next((name for name in names if getattr(self, name) is not None), None)

    def outcomes(self, template: Template) -> Quadrature | None:
        """Return a block's scenarios, if these options make them all the outcomes that it has."""
        if self.quadrature is not None:
            return given_quadrature(template, self)
        if self.size or self.method in SAMPLERS or self.stages or template.joint is None:
            return None
        return all_outcomes(template.joint, min(self.max_scenarios, MAX_NODES))

    def for_stage(self, depth: int) -> Self:
        """Return the options of a random stage. The first is at depth 0."""
        own = self.stages[depth] if self.stages and depth < len(self.stages) else {}
        chosen = {"level", "size", "quadrature"}
        cleared = dict.fromkeys(chosen) if chosen & own.keys() else {}
        return replace(self, **{**cleared, **own})


def _by_stage(stages: Any) -> list[dict[str, Any]]:
    names = "level", "method", "rule", "size", "quadrature"
    if isinstance(stages, Mapping) or not all(
        isinstance(each, Mapping) and set(each) <= set(names) for each in stages
    ):
        raise SparseGridError(
            f"stages takes a list with one dict per random stage, of {', '.join(names)}."
        )
    checked = (scenario_options(1)(each) for each in stages)
    return [
        {name: config[name] for name in own} for config, own in zip(checked, stages, strict=True)
    ]


def _one_or_many(check: Any) -> Any:
    def domain(value: Any) -> Any:
        return [check(each) for each in value] if np.ndim(value) else check(value)

    return domain


def scenario_options(max_scenarios: int) -> ConfigDict:
    config = ConfigDict()

    def declare(name: str, default: Any, domain: Any, description: str) -> None:
        config.declare(name, ConfigValue(default, domain, description))

    level = _one_or_many(lambda value: counting_number(value, "level"))
    methods = In(["auto", "sparse", "tensor", "positive", *SAMPLERS])
    declare("level", None, level, "Level q is exact to degree 2q - 1. The default is 3.")
    declare("method", "auto", methods, "A kind of grid, or a sampler.")
    declare("rule", "auto", _one_or_many(check_rule_name), "The univariate rule.")
    declare("size", None, lambda value: counting_number(value, "size"), "The sample's size.")
    declare("seed", 0, lambda value: counting_number(value, "seed", 0), "The sample's seed.")
    declare("scramble", True, Bool, "Whether a quasi-Monte Carlo sequence is scrambled.")
    declare("quadrature", None, IsInstance(Quadrature), "Your own nodes and weights.")
    declare("recourse", "direct", In(["direct", "kkt"]), "How scenarios' decisions are made.")
    declare("barrier", _BARRIER, PositiveFloat, 'The barrier parameter of recourse="kkt".')
    declare("compact", True, Bool, "Whether to state once what scenarios share.")
    declare(
        "max_scenarios",
        max_scenarios,
        lambda value: counting_number(
            int(value) if value == int(value) else value, "max_scenarios"
        ),
        "The most scenarios that one block may have.",
    )
    declare("targets", None, None, "The statistics or blocks that the options are for.")
    declare("stages", None, _by_stage, "Options for each random stage in turn.")
    return config


def given_quadrature(template: Template, config: ScenarioOptions) -> Quadrature:
    """Return the user's quadrature, with its columns in the parameters' order."""
    own = config.quadrature
    layout = template.scope.layout
    assert own is not None
    name = f"block '{template.block.name}'"
    if layout.moves:
        raise SparseGridError(
            f"A distribution of {name} moves with the model, and the quadrature's nodes do not. "
            "Name the parameter with the distribution None, or leave the quadrature out."
        )
    if own.dimension != len(layout.parameters):
        raise SparseGridError(
            f"The quadrature has {own.dimension} columns, and {name} has "
            f"{len(template.parameters)} random parameters. Give one column for each, in "
            "the order in which the distribution names them."
        )
    names = [names_of(each, layout.block) for each in layout.parameters]
    order = matching(column_labels(own), names, f"the quadrature and the parameters of {name}")
    if order is None or order == sorted(order):
        return own
    return stored(Table(own.nodes[:, order]), own.weights, own.method, own.level)
