"""The transformation ``"sparsegrid.expand"``."""

import logging
from typing import Any

from pyomo.core.base import Transformation, TransformationFactory
from pyomo.core.base.block import BlockData

from pyomo_sparsegrid.components.statistic import statistic_components
from pyomo_sparsegrid.errors import UnsupportedModelError
from pyomo_sparsegrid.expansion.expander import expand
from pyomo_sparsegrid.expansion.options import ScenarioOptions, scenario_options
from pyomo_sparsegrid.expansion.plan import Plan, start_of_helpers
from pyomo_sparsegrid.expansion.planner import Planner, targeted
from pyomo_sparsegrid.expansion.small_weights import warn_of_small_coefficients
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.quadrature.samplers.sampling import SAMPLERS
from pyomo_sparsegrid.structure.analysis import read_structure
from pyomo_sparsegrid.structure.open_decisions import warn_of_unsettled
from pyomo_sparsegrid.structure.parameters import undo_on_error
from pyomo_sparsegrid.structure.structure import Purpose

logger = logging.getLogger("pyomo_sparsegrid")


@TransformationFactory.register("sparsegrid.expand", doc="Expand statistics into weighted sums.")
class ExpandTransformation(Transformation):
    """Replace each statistic by a weighted sum over scenario blocks, for any Pyomo solver.

    Its options, such as `level`, `method` and `size`, are listed by ``CONFIG.display()``.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from scipy import stats
    >>> import pyomo_sparsegrid as sg
    >>> m = pyo.ConcreteModel()
    >>> m.b = pyo.Block()
    >>> m.b.d = pyo.Param(mutable=True)
    >>> m.e = sg.Expectation(block=m.b, distribution=stats.norm(0, 2), expr=m.b.d**2)
    >>> pyo.TransformationFactory("sparsegrid.expand").apply_to(m, level=2)
    >>> len(m.e.scenarios), round(pyo.value(m.e), 9)
    (3, 4.0)
    """

    CONFIG = scenario_options(max_scenarios=1_000_000)

    def _apply_to(self, model: BlockData, **options: Any) -> None:
        config = ScenarioOptions.read(self.CONFIG({**options.pop("options", {}), **options}))
        with undo_on_error(statistic_components(model)):
            structure = read_structure(model, Purpose(outcomes=config.outcomes))
            templates = targeted(structure, config.targets)
            if not templates:
                logger.warning(
                    "'%s' has nothing left to expand, so the options have no effect.", model.name
                )
            planners = [Planner(structure, template, config) for template in templates]
            plans = [planner.plan() for planner in planners]
            for planner, plan in zip(planners, plans, strict=True):
                _require_visible_tails(plan)
                for stage, own in zip(planner.stages(), plan.stages(), strict=True):
                    warn_of_small_coefficients(structure, own)
                    if stage.freedom and stage.decisions:
                        warn_of_unsettled(
                            structure, own.template, stage.decisions, own.quadrature.weights
                        )
            point = Point()
            for plan in plans:
                point = start_of_helpers(plan, point, {})
            for helper, _ in (pair for plan in plans for pair in plan.template.helpers):
                helper.item.set_value(point.of(helper.item), skip_validation=True)
            expand(structure, plans, config.compact)


def _require_visible_tails(plan: Plan) -> None:
    """Nothing corrects an expansion, so its own sample must reach each probability's level."""
    size = len(plan.quadrature)
    for statistic, calibration in plan.template.calibrations:
        rarest = min((each.probability or 1 for each in calibration.rare_sides), default=1)
        if plan.quadrature.method in SAMPLERS and size * rarest < 1:
            raise UnsupportedModelError(
                f"'{statistic.name}' is bounded within {rarest:.2g} of 0 or 1, which a sample of "
                f"{size:,} scenarios cannot show. Solve with SolverFactory('sparsegrid'), which "
                "aims its samples at rare outcomes."
            )
