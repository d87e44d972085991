"""Judge a solution on one large sample by the optima of independent small ones.

Their mean is within three standard errors of its expectation. The solution's distance from that
mean holds its own sampling error, and more than the bias that optimising on a sample leaves.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.result import Quadrature
from pyomo_sparsegrid.refinement.refiner import Refiner

REPLICATES = 8  # At first. Each has this share of the large sample's size.
_MOST_REPLICATES = 32  # They then cost four large samples, and growing that is the better buy.
# A small sample's optimum is predicted, once the step to it would gain less than this share of the
# tolerance, or of the samples' own scatter.
_LEEWAY = 0.25
_CONFIDENCE = 0.95  # One-sided, since a gap is never negative.


@dataclass(frozen=True)
class Replicates:
    """`draw` returns each block's sample for a replicate's number.

    `starts` are the replicates' objectives at the first stage of `solution`, where they are known.
    """

    refiner: Refiner
    solution: Solution
    draw: Callable[[int], Sequence[Quadrature]]
    optima: tuple[float, ...] = ()
    starts: tuple[float | None, ...] = ()
    has_failed: bool = False  # Too few scenarios can leave a model unbounded.

    def extended(self) -> "Replicates":
        """Return these and `REPLICATES` more."""
        optima = list(self.optima)
        starts = list(self.starts)
        allowed = self.refiner.allowed(self.solution)
        for number in range(len(optima), len(optima) + REPLICATES):
            distances = [abs(each - self.solution.objective) for each in optima]
            leeway = _LEEWAY * max(allowed, float(np.median(distances or 0)))
            if not (found := self.refiner.roughly(self.draw(number), leeway)).solved:
                return replace(self, has_failed=True)
            optima.append(found.objective)
            starts.append(found.at_start)
        return replace(self, optima=tuple(optima), starts=tuple(starts))

    @property
    def estimate(self) -> float:
        return self._estimate_with(len(self.optima)) if self.optima else math.inf

    def _estimate_with(self, count: int) -> float:
        spread = np.std(self.optima, ddof=1) / math.sqrt(count)
        return float(3 * spread + abs(np.mean(self.optima) - self.solution.objective))

    def towards(self, target: float) -> "Replicates":
        """Add more while they may show `target`, for less than a larger sample would cost."""
        if self.has_failed or len(self.optima) >= _MOST_REPLICATES:
            return self
        may_reach = self._estimate_with(_MOST_REPLICATES) <= target < self.estimate
        return self.extended().towards(target) if may_reach else self

    def gap(self) -> tuple[float, float] | None:
        """Return a 95% interval on the solution's optimality gap (Mak, Morton and Wood, 1999)."""
        refiner = self.refiner
        if not self.optima or (gaps := self._gaps()) is None:
            return None
        if not np.isfinite(gaps).all():
            return None if np.isnan(gaps).any() else (0.0, math.inf)
        margin = stats.t.ppf(_CONFIDENCE, len(gaps) - 1) * gaps.std(ddof=1) / math.sqrt(len(gaps))
        return 0.0, float(max(gaps.mean(), 0) + margin + refiner.solver_error(self.solution))

    def _gaps(self) -> Array | None:
        """Return what the solution loses on each replicate, with its constraints priced."""
        refiner = self.refiner
        solution = self.solution
        sense = refiner.problem.structure.sense
        if None not in self.starts and not refiner.has_indirect_integrals:
            return np.asarray(sense * (np.array(self.starts) - self.optima))
        gaps = sense * (solution.objective - np.array(self.optima[:REPLICATES]))
        samples = [self.draw(number) for number in range(REPLICATES)]
        for i, planner in enumerate(refiner.open):
            has_engine = refiner.problem.has_engine(planner)
            if (probe := refiner.probe(planner, solution) if has_engine else None) is None:
                return None
            weights = refiner.plan_of(planner, solution).quadrature.weights
            gaps += [own[i].weights @ probe.costs(own[i]) for own in samples]
            gaps -= weights @ probe.watch.table @ probe.prices
        return np.asarray(gaps)
