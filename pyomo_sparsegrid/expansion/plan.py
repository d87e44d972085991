"""Choose a block's scenarios, soundly, before anything is built."""

import logging
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base.component import ComponentBase

from pyomo_sparsegrid.errors import NegativeWeightError, ScenarioLimitError, SparseGridError
from pyomo_sparsegrid.expansion.node_checks import check_nodes
from pyomo_sparsegrid.expansion.options import DEFAULT_LEVEL, ScenarioOptions
from pyomo_sparsegrid.modeling.decisions import free_decisions
from pyomo_sparsegrid.modeling.optimality import with_optimality_conditions
from pyomo_sparsegrid.modeling.outline import Outline, statistic_components
from pyomo_sparsegrid.modeling.scope import Variable, find, inside
from pyomo_sparsegrid.modeling.template import Template
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.catalogue import typical_point
from pyomo_sparsegrid.quadrature.distributions.joint import Joint
from pyomo_sparsegrid.quadrature.distributions.marginals import Countable
from pyomo_sparsegrid.quadrature.grids.positive import positive_rule
from pyomo_sparsegrid.quadrature.grids.smolyak import smolyak_grid
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.grids.tensor import tensor_grid
from pyomo_sparsegrid.quadrature.nodes import MAX_NODES, require_count
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of, stored
from pyomo_sparsegrid.quadrature.samplers.sampling import SAMPLERS, Seed, sampled

logger = logging.getLogger("pyomo_sparsegrid")

DEFAULT_SIZE = 1024
_TAIL_SCENARIOS = 128  # How many of the default sample fall into a CVaR's tail, at least.
_AFFORDABLE = 20_000  # Past this, the default prefers a sample to a positive grid.
_GRIDS = {"sparse": smolyak_grid, "tensor": tensor_grid, "positive": positive_rule}


@dataclass(frozen=True)
class Plan:
    """A template with its scenarios. `template` includes any optimality conditions."""

    template: Template
    quadrature: Quadrature


class Planner:
    """Makes plans for one block. `freedom` describes its free decisions, if it has any."""

    def __init__(
        self,
        outline: Outline,
        template: Template,
        config: ScenarioOptions,
        own: Quadrature | None = None,
    ) -> None:
        self.original = self.template = template
        self.config, self.name = config, f"block '{template.block.name}'"
        self.limit = min(config.max_scenarios, MAX_NODES)
        self.freedom, self._own = "", own or config.quadrature
        self.decisions: list[Variable] = []  # The user's variables that the equalities leave free.
        self.has_decisions = False
        self.needs_positive = False  # For a reason other than its decisions.
        if template.free:
            count, variables = free_decisions(template.symbolic, self.typical)
            self.decisions = [each for each in variables if each.origin is not None]
            self.has_decisions = count > 0
            if count and config.recourse == "kkt":
                self.template = with_optimality_conditions(outline, template, config.barrier)
            elif count:
                names = ", ".join(v.name for v in variables[:6]) + ", ..." * (len(variables) > 6)
                self.freedom = f"{count} free decision{'s' * (count > 1)} per scenario ({names})"

    @cached_property
    def typical(self) -> Array:
        """The parameters' values somewhere near the middle."""
        self._check_width(self._own)
        if self._own is None or self.template.joint is not None:
            return typical_point(self.joint)
        return np.asarray(store_of(self._own).dense(slice(1))[0])

    @property
    def joint(self) -> Joint:
        if self.template.joint is None:
            raise SparseGridError(
                f"The random parameters of {self.name} have no distribution. Give "
                f"'{self.template.components[0].name}' one with distribution=."
            )
        return self.template.joint

    @cached_property
    def must_sample(self) -> bool:
        """Whether a count has no rule, or the model could not take that rule's fractional nodes."""
        joint = self.joint
        for parameter, sources in zip(self.template.parameters, joint.sources, strict=True):
            counts = [m for i in sources if isinstance(m := joint.marginals[i], Countable)]
            owner = parameter if parameter.is_variable_type() else parameter.parent_component()
            if counts and (
                owner.domain.isdiscrete() or any(each.max_degree < 3 for each in counts)
            ):
                return True
        return False

    def plan(self, quadrature: Quadrature | None = None, apart: bool = False) -> Plan:
        """Check `quadrature`, by default the one that the options ask for, against the block.

        Scenarios that will be solved `apart` may have negative weights.
        """
        if quadrature is None:
            try:
                quadrature = self._from_options()
            except SparseGridError as error:
                if self.name in str(error):
                    raise
                raise type(error)(f"For {self.name}: {error}") from None
        weights = quadrature.weights
        if self.freedom and not apart and (weights < 0).any():
            negative = int((weights < 0).sum())
            raise NegativeWeightError(
                f"{self.name} has {self.freedom}, and {negative} of the grid's {len(weights)} "
                f"weights {'is' if negative == 1 else 'are'} negative, so the solver would "
                'maximise cost there. Use method="positive", method="sobol" or recourse="kkt".'
            )
        if self.freedom and not weights.all():  # Nothing would settle the decisions there.
            kept = np.flatnonzero(weights)
            labels = quadrature.method, quadrature.level, quadrature.reason
            quadrature = stored(store_of(quadrature).take(kept), weights[kept], *labels)
        check_nodes(self.template, quadrature)
        return Plan(self.template, quadrature)

    def _check_width(self, own: Quadrature | None) -> None:
        if own is not None and own.dimension != len(self.template.parameters):
            raise SparseGridError(
                f"The quadrature has {own.dimension} columns, and {self.name} has "
                f"{len(self.template.parameters)} random parameters. Give one column for each, in "
                "the order in which the distribution names them."
            )

    def _from_options(self) -> Quadrature:
        config, method = self.config, self.config.method
        if config.quadrature is not None:
            self._ignore("a quadrature is given", "level", "method", "rule", "size")
            self._check_width(config.quadrature)
            require_count(len(config.quadrature), self.limit, "The quadrature")
            own: Quadrature = config.quadrature
            return own
        if method in SAMPLERS or (method == "auto" and config.size and config.level is None):
            self._ignore("the scenarios are sampled", "level", "rule")
            return self.sample()
        spec = GridSpec(self.joint, config.level or DEFAULT_LEVEL, config.rule)
        if method != "auto":
            self._ignore(f'method="{method}" is a grid', "size")
            return _GRIDS[method](spec, self.limit)
        if not spec.dimensions:
            return smolyak_grid(spec, self.limit)
        if self.template.tail is not None:
            return self._explain(self.sample(), "a CVaR has a kink, which a grid resolves poorly")
        if self.must_sample:
            return self._explain(self.sample(), "a rule's nodes would not be whole numbers")
        if self.freedom or self.needs_positive:
            return self._without_negative_weights(spec)
        if self.template.kinked and spec.top_level > 1:
            logger.warning(
                "%s is not smooth in its random parameters, so a sparse grid may be far off. "
                'Compare with method="sobol", or solve with tol=.',
                f"Block '{self.template.block.name}'",
            )
        return smolyak_grid(spec, self.limit)

    def sample(self, size: int | None = None, stream: tuple[int, ...] = ()) -> Quadrature:
        """Return a sample by the options' sampler. Different streams are independent."""
        size = size or self.config.size or min(self.default_size, self.limit)
        return sampled(self.joint, size, *self.sampler(stream), self.limit)

    def sampler(self, stream: tuple[int, ...]) -> tuple[str, Seed, bool]:
        """Return the method, the seed and whether to scramble."""
        config = self.config
        method = config.method if config.method in SAMPLERS else "sobol"
        # Blocks are independent, so each has its own points.
        blocks = list({id(c.block): 0 for c in statistic_components(self.template.block.model())})
        number = blocks.index(id(self.template.block))
        seed = (config.seed, number, *stream) if number or stream else config.seed
        return method, seed, config.scramble or bool(stream)

    @property
    def default_size(self) -> int:
        wanted = _TAIL_SCENARIOS / (self.template.tail or 1)
        return int(max(DEFAULT_SIZE, 2 ** math.ceil(math.log2(wanted))))

    def _without_negative_weights(self, spec: GridSpec) -> Quadrature:
        limit = min(self.limit, max(_AFFORDABLE, spec.outcomes))
        why = f"it has {self.freedom}, which the sparse grid's negative weights would mislead"
        why = why if self.freedom else "its weights must be probabilities"
        try:
            grid = smolyak_grid(spec, limit)
            if (grid.weights >= 0).all():
                return grid
        except ScenarioLimitError:
            pass  # A grid that large has negative weights, or else the positive rule is smaller.
        try:
            return self._explain(positive_rule(GridSpec(self.joint, spec.level), limit), why)
        except ScenarioLimitError:
            if self.limit < min(self.config.size or self.default_size, _AFFORDABLE):
                raise
            return self._explain(self.sample(), f"{why}, and no positive rule is affordable")

    def _explain(self, quadrature: Quadrature, reason: str) -> Quadrature:
        method, count = quadrature.method, len(quadrature)
        logger.info(
            'Using method="%s" with %d scenarios for %s: %s.', method, count, self.name, reason
        )
        return stored(store_of(quadrature), quadrature.weights, method, quadrature.level, reason)

    def _ignore(self, why: str, *names: str) -> None:
        for name in names:
            if getattr(self.config, name) not in (None, "auto"):
                logger.warning("Option %s has no effect on %s, since %s.", name, self.name, why)


def targeted(outline: Outline, targets: Any) -> list[Template]:
    """Return the templates that `targets` name: statistics, their blocks, or blocks around them."""
    if targets is None:
        return outline.templates
    chosen = set()
    for target in [targets] if isinstance(targets, str | ComponentBase) else targets:
        item = find(outline.model, target if isinstance(target, ComponentBase) else str(target))
        members = list(item.values()) if item.is_indexed() else [item]
        blocks = {
            id(c.block)
            for c in statistic_components(outline.model)
            if c is item.parent_component()
            or any(c.block is each or inside(c, each) or inside(c.block, each) for each in members)
        }
        if not blocks:
            raise SparseGridError(
                f"Target '{item.name}' holds no statistic of this model. Give an Expectation, "
                "its block, or a block around it."
            )
        chosen |= blocks
    return [template for template in outline.templates if id(template.block) in chosen]
