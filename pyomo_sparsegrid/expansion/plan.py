"""A template with its scenarios."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.statements import Values
from pyomo_sparsegrid.expressions.values import scenario_arrays
from pyomo_sparsegrid.quadrature.nodes import Table, require_room
from pyomo_sparsegrid.quadrature.result import Quadrature, part_of, stored
from pyomo_sparsegrid.quadrature.samplers.sampling import SAMPLERS
from pyomo_sparsegrid.structure.scope import describe_scenario
from pyomo_sparsegrid.structure.staged import Staged
from pyomo_sparsegrid.structure.template import Template


@dataclass(frozen=True)
class Plan(Staged):
    """A template with its scenarios. `template` includes any optimality conditions.

    In a later stage, `quadrature` has every path so far, and `rule` what follows each earlier node.
    """

    template: Template
    quadrature: Quadrature
    later: Sequence["Plan"] = ()
    rule: Quadrature | None = None

    @property
    def branches(self) -> Quadrature:
        return self.quadrature if self.rule is None else self.rule


def paths(earlier: Quadrature, rule: Quadrature) -> Quadrature:
    """Follow each of the nodes `earlier` by every node of `rule`."""
    require_room(
        len(earlier) * len(rule), earlier.dimension + rule.dimension, "Use fewer scenarios."
    )
    table = np.hstack(
        [earlier.nodes.repeat(len(rule), axis=0), np.tile(rule.nodes, (len(earlier), 1))]
    )
    return stored(
        Table(table), np.kron(earlier.weights, rule.weights), rule.method, rule.level, rule.reason
    )


def tree_plan(
    template: Template, rules: Iterator[Quadrature], earlier: Quadrature | None = None
) -> Plan:
    """`rules` has one for each of the template's stages, in their order."""
    rule = next(rules)
    own = rule if earlier is None else paths(earlier, rule)
    later = [tree_plan(each, rules, own) for each in template.later]
    return Plan(template, own, later, None if earlier is None else rule)


def entries(plans: Sequence[Plan]) -> int:
    """Count the scenarios' variables and constraints."""
    stages = (each for plan in plans for each in plan.stages())
    return sum(len(p.quadrature) * (len(p.template.free) + len(p.template.rows)) for p in stages)


def thinned(plan: Plan, size: int) -> Plan:
    """Return at most `size` of the scenarios, equally likely, as a rough stand-in for all."""
    quadrature = plan.quadrature
    weights = abs(quadrature.weights)
    if len(weights) <= size and quadrature.weights.min() > 0:
        return plan
    weights = weights[: np.flatnonzero(weights)[-1] + 1]  # Those for hard limits come last.
    size = min(size, len(weights)) if quadrature.weights.min() == 0 else size
    rows = np.arange(size)  # A quasi-random sample's first points are spread evenly.
    if quadrature.method not in SAMPLERS or weights.min() < weights.max():
        marks = (rows + np.random.default_rng(0).random(size)) / size
        rows = np.searchsorted(np.cumsum(weights)[:-1], marks * weights.sum())
    return Plan(plan.template, part_of(quadrature, rows))


def start_of_helpers(plan: Plan, point: Point, values: Values) -> Point:
    """Return `point` with the calibrated helpers set. `values` are the scenarios', if known."""
    nodes = plan.quadrature
    for _, calibration in plan.template.calibrations:
        columns = scenario_arrays(
            calibration.gaps, nodes, local=lambda v: values.get(v, v.start or 0.0), point=point
        )
        point = calibration.start(point, np.column_stack(columns), nodes)
    return point


def scenario_name(plan: Plan, k: int) -> str:
    template = plan.template
    scenario = describe_scenario(template.scope, plan.quadrature, k, 0)
    return f"{scenario} of block '{template.block.name}'"


def unbounded_scenario(plan: Plan, k: int) -> str:
    return f"The cost has no bound in {scenario_name(plan, k)}"
