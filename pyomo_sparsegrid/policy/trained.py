"""A policy before and after training: its rules, its cuts, and what is known of its error."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.certificate.policies import Gap, RuleErrors
from pyomo_sparsegrid.horizon.linear_stages import Units, linear_stages
from pyomo_sparsegrid.horizon.rules import (
    is_exact,
    rule_at_step,
    rule_by_options,
    without_weightless,
)
from pyomo_sparsegrid.horizon.stages import Horizon
from pyomo_sparsegrid.methods.options import SolveOptions
from pyomo_sparsegrid.methods.problem import FOR_A_WHOLE_SOLVE
from pyomo_sparsegrid.methods.sddp.chain import Chain, PlacedCut, StageRules
from pyomo_sparsegrid.programs.solution import Ending
from pyomo_sparsegrid.quadrature.distributions.joint import Joint
from pyomo_sparsegrid.quadrature.result import Quadrature, equally_likely
from pyomo_sparsegrid.quadrature.samplers.sampling import SAMPLERS

RULE_OPTIONS = ("level", "size", "method", "seed", "scramble")
_TANGENT_SHARE = 0.1  # Of the tolerance, that the tangents of a convex term may be off by.
_UNKNOWN = Gap(math.inf, 0.0)
_DEFAULT = 1e-3  # The relative tolerance. A simulated gap can hardly show less.
_FINEST_AT_FIRST = 1e-7  # The tangents' tolerance.
# The value is corrected by a finer rule's change. This share of that stays in doubt.
_REMAINING = 0.75


@dataclass(frozen=True)
class Trained:
    """Values are in the stages' units, and to be minimised.

    `steps` are those of the `chain`'s rules.

    `rule_error` is what finer rules would add, if they were tried. If a limit came before that, the
    error includes an `untried` part instead.
    """

    ending: Ending
    chain: Chain
    steps: Sequence[int | None]
    rules_from: Mapping[str, Any]  # The options that chose the rules.
    cuts: Sequence[PlacedCut] = ()
    bound: float = -math.inf
    gap: Gap = _UNKNOWN
    rule_error: RuleErrors | None = None
    history: tuple[tuple[float, float, int, float], ...] = ()
    untried: float = 0.0

    @property
    def unit(self) -> float:
        return self.chain.stages[0].cost_unit

    @property
    def is_usable(self) -> bool:
        return bool(self.cuts) and math.isfinite(self.bound)

    @property
    def value(self) -> float:
        """The optimum lies between the bound and the policy's cost under the true distributions."""
        change = self.rule_error.changes.sum() if self.rule_error else 0.0
        return (
            self.bound + (self.gap.mean + change) / 2
            if math.isfinite(self.gap.mean)
            else self.bound
        )

    @property
    def rules_error(self) -> float:
        own = self.rule_error
        return (
            self.untried
            if own is None
            else float(_REMAINING * abs(own.changes.sum()) + own.noise / 2)
        )

    @property
    def error(self) -> float:
        return self.gap.mean / 2 + self.gap.noise + self.rules_error


def first_steps(horizon: Horizon) -> list[int | None]:
    joints = (each.randomness.joints if each.randomness else () for each in horizon.stages)
    return [None if all(map(is_exact, own)) else 0 for own in joints]


def rules_for(horizon: Horizon, steps: Sequence[int | None], options: SolveOptions) -> StageRules:
    nothing = equally_likely(np.zeros((1, 0)))
    known: dict[Hashable, Quadrature] = {}

    def rule(joint: Joint, t: int) -> Quadrature:
        key = *map(id, joint.factors), steps[t]
        if (
            key not in known or known[key].method in SAMPLERS
        ):  # Each period has a sample of its own.
            seed = options.seed, t
            own = (
                rule_by_options(joint, options, seed)
                if options.fixed_by
                else rule_at_step(joint, steps[t] or 0, seed)
            )
            known[key] = without_weightless(own)
        return known[key]

    rules: list[list[Quadrature]] = []
    count = 1
    for t, stage in enumerate(horizon.stages):
        own = stage.randomness
        count = own.transition.shape[1] if own else count
        rules.append(
            [rule(joint, t) for joint in own.joints] if own and own.joints else [nothing] * count
        )
    return rules


def tolerance_of(options: SolveOptions) -> float:
    return min(filter(None, (options.rtol, options.tol)), default=_DEFAULT)


def untrained(
    horizon: Horizon,
    options: SolveOptions,
    steps: Sequence[int | None] | None = None,
    units: Units | None = None,
) -> Trained:
    units = units or Units()
    steps = steps or first_steps(horizon)
    highs = {
        name: value for name, value in options.backend.items() if name not in FOR_A_WHOLE_SOLVE
    }
    tolerance = max(_TANGENT_SHARE * tolerance_of(options), _FINEST_AT_FIRST)
    chain = Chain(
        horizon,
        linear_stages(horizon, units),
        rules_for(horizon, steps, options),
        tolerance,
        highs,
        units,
    )
    rules_from = {name: getattr(options, name) for name in RULE_OPTIONS}
    return Trained(Ending(TerminationCondition.unknown, ""), chain, steps, rules_from)
