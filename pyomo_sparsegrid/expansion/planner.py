"""Choose a block's scenarios, soundly, before anything is built."""

import logging
import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base.component import ComponentBase

from pyomo_sparsegrid.components.lookup import find, inside
from pyomo_sparsegrid.components.statistic import statistic_components
from pyomo_sparsegrid.errors import (
    NegativeWeightError,
    ScenarioLimitError,
    SparseGridError,
    UnsupportedModelError,
)
from pyomo_sparsegrid.expansion.node_checks import check_nodes
from pyomo_sparsegrid.expansion.options import DEFAULT_LEVEL, ScenarioOptions, given_quadrature
from pyomo_sparsegrid.expansion.plan import Plan, tree_plan
from pyomo_sparsegrid.expressions.statements import Variable
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.catalogue import spread_points, typical_point
from pyomo_sparsegrid.quadrature.distributions.joint import Joint
from pyomo_sparsegrid.quadrature.distributions.marginals import Countable, FromMoments
from pyomo_sparsegrid.quadrature.grids.positive import positive_rule
from pyomo_sparsegrid.quadrature.grids.smolyak import all_outcomes, smolyak_grid
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.grids.tensor import tensor_grid
from pyomo_sparsegrid.quadrature.nodes import MAX_NODES, require_count
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of, stored
from pyomo_sparsegrid.quadrature.samplers.importance import Design, Shifted
from pyomo_sparsegrid.quadrature.samplers.sampling import SAMPLERS, Seed, sampled
from pyomo_sparsegrid.structure.decisions import free_decisions
from pyomo_sparsegrid.structure.optimality import with_optimality_conditions
from pyomo_sparsegrid.structure.staged import Staged
from pyomo_sparsegrid.structure.structure import Structure
from pyomo_sparsegrid.structure.template import Template

logger = logging.getLogger("pyomo_sparsegrid")


DEFAULT_SIZE = 1024  # Sobol points then give two or three digits of a typical cost.
_FEWER_IN_A_TREE = 32  # The sizes of a tree's stages multiply.
_TAIL_SCENARIOS = 128  # How many of the default sample fall into a CVaR's tail, at least.
_AFFORDABLE = 20_000  # Past this, the default prefers a sample to a positive grid.


_GRIDS = {"sparse": smolyak_grid, "tensor": tensor_grid, "positive": positive_rule}


class Planner(Staged):
    """Makes plans for one block, and the stages in it.

    `freedom` describes the free decisions that follow its outcome, if any do.
    """

    def __init__(
        self,
        structure: Structure,
        template: Template,
        config: ScenarioOptions,
        own: Quadrature | None = None,
        outer: "Planner | None" = None,
    ) -> None:
        self.original = template
        self.template = template
        self.outer = outer
        self.depth: int = 0 if outer is None else outer.depth + 1
        common = config
        config = config.for_stage(self.depth)
        self.config = config
        self.name = f"block '{template.block.name}'"
        self.limit = min(config.max_scenarios, MAX_NODES)
        self.freedom = ""
        self._own = own or config.quadrature
        self.decisions: list[Variable] = []  # The user's variables that the equalities leave free.
        self.directions = 0  # In which the equalities let a scenario's variables move.
        self._replicates: tuple[Hashable, list[Quadrature]] = None, []
        self.needs_positive = False  # For a reason other than its decisions.
        if template.free:
            count, variables = free_decisions(template.symbolic, self.typical)
            self.decisions = [each for each in variables if each.origin is not None]
            self.directions = count
            if count and config.recourse == "kkt":
                self.template = with_optimality_conditions(structure, template, config.barrier)
            elif count:
                names = ", ".join(v.name for v in variables[:6]) + ", ..." * (len(variables) > 6)
                self.freedom = f"{count} free decision{'s' * (count > 1)} per scenario ({names})"

        self.later = [Planner(structure, each, common, outer=self) for each in template.later]
        for each in (each for each in self.later if each.freedom and not self.freedom):
            self.freedom = f"free decisions in the later {each.name}"
        if outer is None:
            self._check_options(structure, common)

    def _check_options(self, structure: Structure, config: ScenarioOptions) -> None:
        depth = max(_depth(each) for each in structure.templates)
        if config.stages is not None and len(config.stages) != depth:
            raise SparseGridError(
                f"stages has {len(config.stages)} entries, and the model has {depth} random "
                "stages. Give one for each, where {} keeps the common options."
            )
        if config.quadrature is not None:
            structure.require_two_stages('quadrature=, unlike stages=[{"quadrature": ...}, ...],')

    @property
    def is_switched(self) -> bool:
        """Whether the block has decisions, and reads integers of an earlier stage.

        A binary pins what it switches off between two limits, as it does a disjunct's equation.
        Their multipliers are then not unique, which no fractional point shows.
        """
        variables = (each for each in self.original.symbolic.decided if each.is_variable_type())
        return bool(self.decisions) and any(each.is_integer() for each in variables)

    @property
    def is_given(self) -> bool:
        """Whether the scenarios are the user's own, so that no others can be drawn."""
        return self.original.joint is None or self.config.quadrature is not None

    @property
    def has_decisions(self) -> bool:
        return self.directions > 0

    @cached_property
    def typical(self) -> Array:
        """The values of the path's parameters somewhere near the middle."""
        own = (
            self._own
            if self.config.quadrature is None
            else given_quadrature(self.template, self.config)
        )
        earlier = () if self.outer is None else self.outer.typical
        if own is None or self.template.joint is not None:
            return np.append(earlier, typical_point(self.joint))
        return np.append(earlier, store_of(own).dense(slice(1))[0])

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
        template = self.template
        rough = bool(self.freedom) or template.kinked
        for parameter, sources in zip(template.parameters, joint.sources, strict=True):
            counts = [m for i in sources if isinstance(m := joint.marginals[i], Countable)]
            owner = parameter if parameter.is_variable_type() else parameter.parent_component()
            if counts and (
                rough or owner.domain.isdiscrete() or any(each.max_degree < 3 for each in counts)
            ):
                return True
        return False

    def plan(self, quadrature: Quadrature | None = None, separately: bool = False) -> Plan:
        """Check `quadrature`, by default the one that the options ask for, against the block.

        Scenarios that will be solved `separately` may have negative weights.
        """
        return self.tree(
            [each.rule(quadrature if each is self else None, separately) for each in self.stages()]
        )

    def tree(self, rules: Sequence[Quadrature]) -> Plan:
        """Return the plan with one of `rules` for each stage. It is counted before it is built."""
        sizes = dict(zip(self.stages(), map(len, rules), strict=True))
        counts = list(self.node_counts(sizes).values())
        if self.later and max(counts) > self.limit:
            shown = "; ".join(
                f"{p.name}: {n:,} branches, {_rounded(c)} nodes"
                for (p, n), c in zip(sizes.items(), counts, strict=True)
            )
            raise ScenarioLimitError(
                f"The tree has {_rounded(max(counts))} leaves, and the limit is {self.limit:,} "
                f"({shown}). Lower the level or the size, for all stages or by "
                'stages=[{"size": 8}, {"level": 2}, ...], merge late stages, or raise '
                "max_scenarios. For many periods, use multi_stage."
            )
        plan = tree_plan(self.template, iter(rules))
        for each in plan.stages():
            check_nodes(each.template, each.quadrature)
        for statistic, calibration in self.template.calibrations:
            if len(plan.quadrature) < calibration.fewest_scenarios:
                raise UnsupportedModelError(
                    f"'{statistic.name}' has {len(plan.quadrature)} scenarios, and its smooth form "
                    f"needs {calibration.fewest_scenarios}. Use more or, if they are all its "
                    "outcomes, solve with SolverFactory('sparsegrid'), which is exact on them."
                )
        return plan

    def node_counts(self, sizes: Mapping["Planner", int]) -> dict["Planner", int]:
        """Return each stage's number of nodes, from its number of branches."""
        counts: dict[Planner | None, int] = {self.outer: 1}
        for each in self.stages():
            counts[each] = counts[each.outer] * sizes[each]
        return {each: counts[each] for each in self.stages()}

    def rule(self, quadrature: Quadrature | None = None, separately: bool = False) -> Quadrature:
        """Return this stage's own scenarios, by default from the options, with sound weights."""
        if quadrature is None:
            try:
                quadrature = self._from_options()
            except SparseGridError as error:
                if self.name in str(error):
                    raise
                raise type(error)(f"For {self.name}: {error}") from None
        weights = quadrature.weights
        for each in self.template.statistics if weights.min() < 0 else ():
            if each.measure.has_jumps:
                raise NegativeWeightError(
                    f"'{each.name}' is a {each.parent_component().label}, and the grid of "
                    f"{self.name} "
                    'has negative weights, which cannot integrate a step. Use method="sobol".'
                )
        if self.freedom and not separately and (weights < 0).any():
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
        return quadrature

    def _from_options(self) -> Quadrature:
        config = self.config
        method = self.config.method
        if config.quadrature is not None:
            self._ignore("a quadrature is given", "level", "method", "rule", "size")
            require_count(len(config.quadrature), self.limit, "The quadrature")
            return given_quadrature(self.template, self.config)
        sized = method == "auto" and config.size and config.level is None
        if method in SAMPLERS or (sized and not self._fewer_outcomes(config.size)):
            self._ignore("the scenarios are sampled", "level", "rule")
            return self.sample()
        spec = GridSpec(self.joint, config.level or DEFAULT_LEVEL, config.rule)
        if method != "auto":
            self._ignore(f'method="{method}" is a grid', "size")
            return _GRIDS[method](spec, self.limit)
        if not spec.dimensions:
            return smolyak_grid(spec, self.limit)
        if self.template.tail is not None:
            return self._explain(self.sample(), "a grid resolves a CVaR or a Probability poorly")
        if self.joint.jumps:
            return self._explain(self.sample(), "a distribution's map has a kink or a jump")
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

    def _fewer_outcomes(self, size: int | None) -> bool:
        """In a tree, a size meant for other stages leaves this one's few outcomes enumerated."""
        return self.in_tree and all_outcomes(self.joint, size or 0) is not None

    @cached_property
    def enumerated(self) -> Quadrature | None:
        """All the stage's outcomes, if they are few enough and no sampler is asked for."""
        return None if self.config.method in SAMPLERS else all_outcomes(self.joint, self.limit)

    @property
    def in_tree(self) -> bool:
        return bool(self.later) or self.outer is not None

    def sample(self, size: int | None = None, stream: tuple[int, ...] = ()) -> Quadrature:
        """Return a sample by the options' sampler. Different streams are independent."""
        size = size or self.config.size or min(self.default_size, self.limit)
        return sampled(self.joint, size, *self.sampler(stream), self.limit)

    def sample_by(self, design: Design, size: int, stream: tuple[int, ...]) -> Quadrature:
        if design.is_plain:
            return sampled(self.joint, size, *self.sampler(stream))
        return design.sample(self.joint, size, *self.sampler(stream))

    def replicates(
        self, events: tuple[Shifted, ...], size: int, count: int, stream: tuple[int, ...]
    ) -> list[Quadrature]:
        """Return independent samples. The last ones asked for are kept, since they are large."""
        if self._replicates[0] != (key := (events, size, count, stream)):
            samples = [self.sample_by(Design(events), size, (*stream, i)) for i in range(count)]
            self._replicates = key, samples
        return self._replicates[1]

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
        return self.size_for(self.template.tail)

    def size_for(self, tail: float | None) -> int:
        """Return the size of a plain sample that resolves a tail of this probability."""
        size = int(max(DEFAULT_SIZE, 2 ** math.ceil(math.log2(_TAIL_SCENARIOS / (tail or 1)))))
        return size // _FEWER_IN_A_TREE if self.in_tree else size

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
        method = quadrature.method
        count = len(quadrature)
        logger.info(
            'Using method="%s" with %d scenarios for %s: %s.', method, count, self.name, reason
        )
        return stored(store_of(quadrature), quadrature.weights, method, quadrature.level, reason)

    def _ignore(self, why: str, *names: str) -> None:
        for name in names:
            if getattr(self.config, name) not in (None, "auto"):
                logger.warning("Option %s has no effect on %s, since %s.", name, self.name, why)


def ordinary_nodes(
    structure: Structure, config: ScenarioOptions, own: Sequence[Quadrature] = ()
) -> dict[Template, Array]:
    """Return values of each path's parameters that have their usual sizes, even around zero.

    `own` has each stage's rule, if the model is solved already.
    """
    rules = dict(zip(structure.stages, own, strict=False))
    found = dict[Template, Array]()
    waiting = [(template, np.zeros(0), 0) for template in structure.templates]
    for template, earlier, depth in waiting:
        options = config.for_stage(depth)
        rule = (
            rules.get(template)
            if options.quadrature is None
            else given_quadrature(template, options)
        )
        if rule is not None:
            table = store_of(rule).dense(slice(None, None, 1 + len(rule) // 64))
            middle = np.median(table, axis=0)
        elif template.joint is not None:
            table = spread_points(template.joint)
            middle = typical_point(template.joint)
        else:  # The planner will say that a distribution is missing.
            middle = (table := np.ones((1, len(template.parameters))))[0]
        farthest = table[abs(table).argmax(axis=0), np.arange(table.shape[1])]
        # The middle of a deviation, or of a rare outage, says nothing of its size.
        values = np.where(16 * abs(middle) > abs(farthest), middle, farthest / 3)
        found[template] = np.append(earlier, values)
        waiting += [(each, found[template], depth + 1) for each in template.later]
    return found


def _depth(template: Template) -> int:
    return 1 + max(map(_depth, template.later), default=0)


def _rounded(count: int) -> str:
    return f"{count:,}" if count < 10**15 else f"10^{len(str(count)) - 1}"


def targeted(structure: Structure, targets: Any) -> list[Template]:
    """Return the templates that `targets` name: statistics, their blocks, or blocks around them."""
    if targets is None:
        return structure.templates
    chosen = set()
    for target in [targets] if isinstance(targets, str | ComponentBase) else targets:
        item = find(structure.model, target if isinstance(target, ComponentBase) else str(target))
        members = list(item.values()) if item.is_indexed() else [item]
        blocks = {
            id(c.block)
            for c in statistic_components(structure.model)
            if c is item.parent_component()
            or any(c.block is each or inside(c, each) or inside(c.block, each) for each in members)
        }
        if not blocks:
            raise SparseGridError(
                f"Target '{item.name}' holds no statistic of this model. Give an Expectation, "
                "its block, or a block around it."
            )
        if not blocks & {id(template.block) for template in structure.templates} and blocks & {
            id(t.block) for t in structure.stages
        }:
            raise SparseGridError(
                f"Target '{item.name}' is a later stage, and a tree is expanded as a whole. Give "
                "its options with stages=."
            )
        chosen |= blocks
    return [template for template in structure.templates if id(template.block) in chosen]


def can_be_sampled(planner: Planner) -> bool:
    return not any(isinstance(each, FromMoments) for each in planner.joint.marginals)
