"""Make limits on states hold beyond the nodes, by an exchange method (Hettich and Kortanek, 1993).

A state follows smoothly from the parameters whatever its limits, so the objective stays on its
grid. The outcomes that break a limit most join the scenarios, with a weight of zero, and the model
is solved again. The search covers a bounded support, corners included. Along an unbounded one no
limit can hold for sure, and there it covers a sample.
"""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pyomo_sparsegrid.errors import SparseGridError, listed
from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.expansion.planner import Planner, can_be_sampled
from pyomo_sparsegrid.expressions.point import Point
from pyomo_sparsegrid.expressions.statements import Row, bound_rows
from pyomo_sparsegrid.methods.problem import Problem
from pyomo_sparsegrid.methods.solution import Solution
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.marginals import Countable, Finite, Marginal
from pyomo_sparsegrid.quadrature.nodes import Table
from pyomo_sparsegrid.quadrature.result import Quadrature, equally_likely, stored
from pyomo_sparsegrid.quadrature.samplers.sampling import stratified_points, unit_points
from pyomo_sparsegrid.structure.readout import ACTIVE

logger = logging.getLogger("pyomo_sparsegrid")

_BOUNDED_SAMPLE = 128  # On a bounded support it only gives the search its starts.
_UNBOUNDED_SAMPLE = 1024  # It leaves a limit about one chance in a thousand to fail.
_FRESH_SAMPLE = 2048  # For the reported probability of failure, which is only a guide.
_BROKEN = 1e-7  # A margin. Solvers keep a limit of moderate size to less.
_ABSENT = 1e9  # The margin of a limit that a Param has set to infinity.
_NEAR = 0.3  # A limit is searched if an outcome leaves less than this share of its usual margin.
_LARGER_MISS = 3.0  # Times the most that a prediction of margins misses by, where it is tested.
_STARTS = 6  # Of the search. Later exchanges find what these miss.
_CURVED = 0.2  # Of a margin's range: the most by which a plane may miss it.
_CURVED_SAMPLE = 512  # Further points, where a margin may have several peaks.
_APART = 0.25  # Of a parameter's range.
_STEPS = 16  # Of one search. Each solves a batch of scenarios.
_FINEST_STEP = 1e-3  # Of a parameter's range. At a peak, the margin is then right to 1e-7.
_MOST_CORNERS = 32  # Those that planes predict to be the worst.
_MOST_VALUES = 64  # Of a discrete parameter, that the search tries one by one.
_FAR_OUT = 1e-9  # The probability beyond the values that show whether a tail matters.
_AT_A_CORNER = 64  # Steps so many times shorter show a peak just inside it.
_FIRST_STEP = 0.25  # Of a parameter's range. Four such steps reach either end.


def has_hard_limits(problem: Problem, planner: Planner) -> bool:
    """Whether the block has inequalities that only the first stage can keep."""
    template = planner.original.with_losses
    rows = [row for row in template.rows if not row.equality] + bound_rows(template.free)
    return (
        not (planner.decisions or planner.in_tree or template.symbolic.integer.any())
        and any(node.varies for row in rows for node in row.nodes)
        and problem.has_engine(planner)
        and can_be_sampled(planner)
    )


def with_nodes(plan: Plan, table: Array) -> Plan:
    """Add the rows of `table` as scenarios that weigh nothing."""
    own = plan.quadrature
    nodes = Table(np.vstack([own.nodes, table]))
    weights = np.append(own.weights, np.zeros(len(table)))
    return replace(plan, quadrature=stored(nodes, weights, own.method, own.level, own.reason))


class LimitSearch:
    """Looks at one block's limits at one first stage. Points are values of the base variables."""

    def __init__(self, problem: Problem, planner: Planner, point: Point) -> None:
        self._planner = planner
        self._joint = planner.joint
        self._subproblem = problem.subproblem(planner, losses=True)
        self._request = self._subproblem.request(
            point, None, margins=True, patient=False, rough=True
        )
        self._ends = np.array([each.support for each in self._joint.marginals], float).T
        self._is_continuous = [not isinstance(m, Finite | Countable) for m in self._joint.marginals]

    def margins(self, nodes: Quadrature) -> Array:
        """Return a row for each scenario. Where the states are undefined, nothing is known."""
        found = self._subproblem.solve(self._request, nodes)
        margins = np.nan_to_num(found.margins, nan=np.inf, posinf=_ABSENT)
        return np.where(found.feasible[:, None], margins, np.inf)

    def at_nodes(self, solution: Solution, plan: Plan) -> Array:
        """Return the margins in a solution's own scenarios."""
        states = [solution.variables[each] for each in self._subproblem.symbolic.free]
        table = np.column_stack([np.empty((len(plan.quadrature), 0)), *states])
        known = self._request.known(self._subproblem.table(plan.quadrature))
        return np.asarray(self._subproblem.engine.margins(table, known))

    def _at(self, points: Array) -> Array:
        return self.margins(equally_likely(self._joint(points)))

    def _sample(self, size: int, stream: int) -> Array:
        seed = self._planner.config.seed, 7, stream
        return stratified_points(self._joint.marginals, size, seed)

    def _evenly(self, size: int, stream: int) -> Array:
        """Spread points over a bounded support. A limit must hold in its unlikely parts too."""
        points = self._sample(size, stream)
        shares = unit_points(
            points.shape[1], size, "halton", (self._planner.config.seed, 8, stream), True
        )
        lower, upper = self._ends
        return np.where(self._is_continuous, lower + shares * (upper - lower), points)

    def worst_outcomes(self, earlier: Array | None = None) -> tuple[Array, Array]:
        """Return the outcomes that break a limit most, as rows of parameters.

        With them come the margins on the whole sample, which a later search takes as `earlier`.
        """
        bounded = np.isfinite(self._ends).all()
        points = self._sample(_BOUNDED_SAMPLE // 2 if bounded else _UNBOUNDED_SAMPLE, 0)
        if bounded:
            points = np.vstack([points, self._evenly(_BOUNDED_SAMPLE // 2, 2)])
        rows = np.arange(len(points))
        if earlier is None or bounded:
            margins = self._at(points)
            earlier = margins
        else:
            rows, margins = self._those_at_risk(points, earlier)
        return self._worst_from(points[rows], margins), earlier

    def _those_at_risk(self, points: Array, earlier: Array) -> tuple[Array, Array]:
        """Return the rows of `points` that could break a limit, and their margins.

        The first few are all solved, and show how the margins follow from the `earlier` ones.
        """
        count = _BOUNDED_SAMPLE
        first = self._at(points[:count])
        with np.errstate(all="ignore"):  # An undefined margin leaves every point at risk.
            before = earlier - earlier[:count].mean(axis=0)
            variances = (before[:count] ** 2).sum(axis=0) + _BROKEN**2
            expected = (
                first.mean(axis=0) + before * (before[:count] * first).sum(axis=0) / variances
            )
            reach = _LARGER_MISS * abs(first - expected[:count]).max(axis=0)
            at_risk = ~(expected - reach > -_BROKEN).all(axis=1)
        at_risk[earlier.argmin(axis=0)] = True
        rest = count + np.flatnonzero(at_risk[count:])
        margins = np.vstack([first, self._at(points[rest])]) if len(rest) else first
        return np.append(np.arange(count), rest), margins

    def _worst_from(self, points: Array, margins: Array) -> Array:
        usual = np.median(margins[:_BOUNDED_SAMPLE], axis=0)
        if len(corners := self._corners(points, margins, usual)):
            points = np.vstack([points, corners])
            margins = np.vstack([margins, self._at(corners)])
        least = margins.min(axis=0)
        near = np.flatnonzero((least < _NEAR * abs(usual)) & (least < usual - _BROKEN))
        limits = near[np.argsort(least[near] / (usual - least)[near])]
        # Limits along one path have the same worst outcome, so each start is taken once.
        starts = dict(
            zip(margins.argmin(axis=0)[limits[::-1]].tolist(), limits[::-1].tolist(), strict=True)
        )
        pairs = sorted(starts.items(), key=lambda pair: least[pair[1]])[:_STARTS]
        found = [self._descend(points[k], limit, least[limit]) for k, limit in pairs]
        if len(limits) and np.isfinite(self._ends).all():
            found += self._at_other_peaks(points, margins[:, limits[0]], limits[0])
        broken = [point for point, margin in found if margin < -_BROKEN]
        return (
            self._joint(np.unique(broken, axis=0)) if broken else np.empty((0, self._joint.width))
        )

    def _at_other_peaks(
        self, points: Array, margins: Array, limit: int
    ) -> list[tuple[Array, float]]:
        """Search from starts far apart, if the margin is so curved that it may have several."""
        known = np.isfinite(margins)
        terms = np.column_stack([np.ones(known.sum()), points[known]])
        misses = terms @ np.linalg.lstsq(terms, margins[known], rcond=None)[0] - margins[known]
        if abs(misses).max() <= _CURVED * np.ptp(margins[known]):
            return []
        more = self._evenly(_CURVED_SAMPLE, 3)
        points = np.vstack([points, more])
        margins = np.append(margins, self._at(more)[:, limit])
        reach = _APART * np.ptp(self._ends, axis=0)
        found = list[tuple[Array, float]]()
        while len(found) < _STARTS and np.isfinite(margins[k := margins.argmin()]):
            found.append(self._descend(points[k], limit, margins[k]))
            for centre in (points[k], found[-1][0]):
                margins = np.where((abs(points - centre) <= reach).all(axis=1), np.inf, margins)
        return found

    def _corners(self, points: Array, margins: Array, usual: Array) -> Array:
        """Return where a plane through each margin is least.

        In many dimensions no sample gets there.
        """
        known = np.isfinite(margins).all(axis=1)
        if known.sum() < 2:
            return points[:0]
        centre = points[known].mean(axis=0)
        slopes = (np.linalg.pinv(points[known] - centre) @ (margins[known] - usual)).T
        ends = np.where(slopes > 0, *self._ends)
        is_end = np.isfinite(ends) & self._is_continuous
        corners = np.where(is_end, ends, points[margins.argmin(axis=0)])
        expected = usual + ((corners - centre) * slopes).sum(axis=1)
        near = np.flatnonzero((expected < 2 * _NEAR * abs(usual)) & (expected < usual - _BROKEN))
        return np.unique(corners[near[np.argsort(expected[near])][:_MOST_CORNERS]], axis=0)

    def _descend(self, point: Array, limit: int, margin: float) -> tuple[Array, float]:
        """Try values of each coordinate alone, and then the best of each together."""
        lower, upper = np.where(np.isfinite(self._ends), self._ends, point)
        step = _FIRST_STEP
        for _ in range(_STEPS):
            # A corner is often the worst outcome, so one batch tries both long and short steps.
            at_corner = ((point == lower) | (point == upper)).all()
            steps = [step, step / _AT_A_CORNER] if at_corner else [step]
            moves = [
                (i, value)
                for i, marginal in enumerate(self._joint.marginals)
                for value in _values_near(marginal, point[i], lower[i], upper[i], steps)
            ]
            if not moves or step < _FINEST_STEP:
                break
            places, values = map(np.array, zip(*moves, strict=True))
            trials = np.tile(point, (len(moves) + 1, 1))
            trials[np.arange(len(moves)), places] = values
            margins = self._at(trials[:-1])[:, limit]
            better = np.argsort(-margins)[(margins >= margin).sum() :]
            if not len(better):
                step /= _AT_A_CORNER**2 if at_corner else 4
                continue
            trials[-1, places[better]] = values[better]  # The best of each comes last, and stays.
            margins = np.append(margins, self._at(trials[-1:])[0, limit])
            point = trials[margins.argmin()]
            margin = float(margins.min())
        return point, margin

    def breakable_in_a_tail(self, solution: Solution, plan: Plan) -> list[Row]:
        """Return the limits that bind, and that a parameter without bounds can break."""
        template = self._planner.original.with_losses
        rows = [
            *template.rows,
            *(Row(f"a bound of {v.name}", None, v.node, None) for v in template.free),
        ]
        sides, places = np.nonzero(np.isinf(self._ends))
        if (
            not len(places)
            or not (binding := self.at_nodes(solution, plan).min(axis=0) < ACTIVE).any()
        ):
            return []
        points = self._sample(_BOUNDED_SAMPLE, 0)
        worst = points[self._at(points)[:, binding].min(axis=1).argmin()]
        far = np.tile(worst, (len(places) + 1, 1))
        for k, (side, i) in enumerate(zip(sides, places, strict=True)):
            far[k, i] = self._joint.marginals[i].quantile(np.array([abs(side - _FAR_OUT)]))[0]
        margins = self._at(far)
        moved = binding & (margins[:-1].min(axis=0) < margins[-1] - ACTIVE)
        return [rows[i] for i in template.symbolic.sides[0][moved]]

    def failure_probability(self) -> float:
        """Estimate it on a fresh sample. If none of that fails, this is one half of a scenario."""
        broken = (self._at(self._sample(_FRESH_SAMPLE, 1)) < -ACTIVE).any(axis=1)
        return float(max(broken.sum(), 0.5) / _FRESH_SAMPLE)


def _values_near(
    marginal: Marginal, value: float, lower: float, upper: float, steps: list[float]
) -> list[float]:
    if isinstance(marginal, Finite):
        values: ArrayLike = marginal.values[:_MOST_VALUES]
    else:
        moves = np.outer(steps, [-4, -2, -1, 1, 2, 4]).ravel()
        values = np.clip(value + (upper - lower) * moves, lower, upper)
        values = np.round(values) if isinstance(marginal, Countable) else values
    return [each for each in np.unique(values).tolist() if each != value]


def failure_probabilities(problem: Problem, solution: Solution) -> list[float]:
    """Return how likely limits that bind are to fail, by block with an unbounded support. Warn."""
    found = []
    for planner, plan in zip(problem.planners, solution.plans, strict=True):
        if (
            planner.is_given
            or planner.enumerated is not None
            or not has_hard_limits(problem, planner)
        ):
            continue
        search = LimitSearch(problem, planner, solution.point)
        if not (rows := search.breakable_in_a_tail(solution, plan)):
            continue
        for row in (row for row in rows if row.added and not problem.options.fixed_by):
            raise SparseGridError(
                f"'{row.name}' depends on every outcome, and a parameter of {planner.name} has no "
                "bound, so no decision is good enough. Truncate the distribution, or allow a small "
                "probability of failure."
            )
        found.append(search.failure_probability())
        logger.warning(
            "%s holds in the scenarios, but a parameter of %s has no bound, so it fails with a "
            "probability of about %.1e. To choose that probability, state it as a Probability.",
            listed([f"'{row.name}'" for row in rows], 3),
            planner.name,
            found[-1],
        )
    return found
