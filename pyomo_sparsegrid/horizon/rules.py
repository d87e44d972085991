"""Each period's ever finer rules, all with positive weights."""

from contextlib import suppress

import numpy as np

from pyomo_sparsegrid.errors import MomentError, ScenarioLimitError
from pyomo_sparsegrid.expansion.options import ScenarioOptions
from pyomo_sparsegrid.quadrature.distributions.joint import Joint
from pyomo_sparsegrid.quadrature.distributions.marginals import Countable, FromMoments
from pyomo_sparsegrid.quadrature.grids.positive import positive_rule
from pyomo_sparsegrid.quadrature.grids.smolyak import all_outcomes
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.grids.tails import tail_rule
from pyomo_sparsegrid.quadrature.grids.tensor import tensor_grid
from pyomo_sparsegrid.quadrature.nodes import require_count
from pyomo_sparsegrid.quadrature.result import Quadrature, store_of, stored
from pyomo_sparsegrid.quadrature.samplers.sampling import SAMPLERS, Seed, sampled

_MOST_OUTCOMES = 2048  # Discrete ones, that are taken one by one.
_MOST_NODES = 8192  # Every backward pass prices each of a period's outcomes.
_GAUSS_NODES = {1: 5, 2: 3}  # On each axis of the first rule, by the number of axes.
# In deviations. Fine rules reach further, or a cost in the tails would keep their error up.
_REACHES = 4.0, 4.0, 4.0, 4.0, 4.5, 5.0, 5.5, 6.0
_CHECKING_REACH = 1.0  # Further still.
_MOMENT_NODES = 8  # On each axis of the Gauss rule that gives the true means and variances.
_MOMENT_SAMPLE = 2**14  # In more dimensions.
_ROUNDING = 1e-12  # A parameter whose relative spread is smaller is constant.
FINEST_STEP = 7  # The last of the rules that a period is refined through.
_LEAST_WEIGHT = 1e-14  # A lighter node is far out, and only makes its program hard to solve.


def is_exact(joint: Joint) -> bool:
    return all_outcomes(joint, _MOST_OUTCOMES) is not None


def rule_at_step(joint: Joint, step: int, seed: Seed, checking: bool = False) -> Quadrature:
    """The first is exact for quadratics. Later ones are spread evenly, which suits a kink."""
    if (outcomes := all_outcomes(joint, _MOST_OUTCOMES)) is not None:
        return outcomes
    spec = GridSpec(joint, 1)
    width = len(spec.dimensions)
    gridded = spec.outcomes <= 64 and not joint.jumps
    if gridded and (not step or any(isinstance(m, FromMoments) for m in joint.marginals)):
        level = _GAUSS_NODES.get(width, 2) + step
        with suppress(MomentError, ScenarioLimitError):
            if not any(isinstance(each, Countable) for each in joint.marginals):
                return (tensor_grid if width <= 2 else positive_rule)(
                    GridSpec(joint, level), _MOST_NODES
                )
    if gridded and width <= 2:
        size = spec.outcomes * round(8 * 2**step if width == 1 else 32 * 2**step)
        reach = _REACHES[min(step, FINEST_STEP)] + _CHECKING_REACH * checking
        rule = tail_rule(joint, min(size, _MOST_NODES), reach, seed)
        with suppress(MomentError, ScenarioLimitError):
            return _tilted(rule, tensor_grid(GridSpec(joint, _MOMENT_NODES), _MOST_NODES))
        return rule
    sample = sampled(joint, min(32 * 2**step, _MOST_NODES), "sobol", seed, True)
    return _tilted(sample, sampled(joint, _MOMENT_SAMPLE, "sobol", 0, True))


def _tilted(rule: Quadrature, finer: Quadrature) -> Quadrature:
    """Give `rule` the means and variances of `finer`, as far as its weights stay positive."""
    centre = finer.weights @ finer.nodes
    spread = np.sqrt(finer.weights @ (finer.nodes - centre) ** 2)
    varies = spread > _ROUNDING * abs(centre)
    scores = (rule.nodes - centre)[:, varies] / spread[varies]
    for moments in (np.hstack([scores, scores**2 - 1]), scores):
        table = np.column_stack([np.ones(len(rule)), moments])
        misses = np.eye(table.shape[1])[0] - rule.weights @ table
        tilt = np.linalg.lstsq(table.T * rule.weights @ table, misses, rcond=None)[0]
        if (weights := rule.weights * (1 + table @ tilt)).min() > 0:
            return stored(store_of(rule), weights / weights.sum(), rule.method)
    return rule


def rule_by_options(joint: Joint, options: ScenarioOptions, seed: Seed) -> Quadrature:
    """Return the rule that `level` or `size` asks for. A size leaves fewer outcomes as they are."""
    if options.level is not None:
        spec = GridSpec(joint, options.level)
        return (tensor_grid if len(spec.dimensions) <= 2 else positive_rule)(spec, _MOST_NODES)
    assert options.size is not None
    require_count(options.size, _MOST_NODES, "Each period's rule")
    if options.method not in SAMPLERS and (outcomes := all_outcomes(joint, options.size)):
        return outcomes
    method = options.method if options.method in SAMPLERS else "sobol"
    return sampled(joint, options.size, method, seed, options.scramble)


def without_weightless(rule: Quadrature) -> Quadrature:
    kept = np.flatnonzero(rule.weights > _LEAST_WEIGHT)
    weights = rule.weights[kept] / rule.weights[kept].sum()
    return stored(store_of(rule).take(kept), weights, rule.method, rule.level)
