"""Solve scenarios by Newton's method: on their equations, or on their optimality conditions."""

import itertools
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic
from pyomo_sparsegrid.quadrature.arrays import TINY, Array, rows_of, squared_norms
from pyomo_sparsegrid.subproblems.engine import (
    Engine,
    Request,
    Responses,
    known_symbols,
)
from pyomo_sparsegrid.subproblems.newton.chord import MOST_UNKNOWNS, Chord
from pyomo_sparsegrid.subproblems.newton.continuation import Root, doubtful, followed
from pyomo_sparsegrid.subproblems.newton.degeneracy import (
    ROUNDING,
    is_harmlessly_singular,
    stabilising_diagonal,
)
from pyomo_sparsegrid.subproblems.newton.interior_point import (
    SolvedSystems,
    outwards,
)
from pyomo_sparsegrid.subproblems.newton.iteration import DIRECT, PATIENT, QUICK, Effort, Newton
from pyomo_sparsegrid.subproblems.newton.neighbours import Earlier, Neighbours
from pyomo_sparsegrid.subproblems.newton.sparse_lu import Elimination, Factors
from pyomo_sparsegrid.subproblems.newton.system import System
from pyomo_sparsegrid.subproblems.newton.threads import one_blas_thread

_EASY = 4  # Iterations. A scenario that takes more is worth keeping for the next first stage.
_WAVES = 8  # Of starting the unsolved scenarios from their nearest solved ones.
# Where a quick try fails on so many optimality conditions, as a flowsheet has, Ipopt takes less
# time than short Newton steps.
_LARGE = 600
# After so many scenarios in which a cold start agrees with a warm one that there is no solution,
# an impatient request takes the warm one's word.
_CONFIRMATIONS = 2
_VALUES_PER_BATCH = 2**20
_BATCH_SIZES = 32, 2048  # Even for a small block, NumPy's calls then cost little beside their work.
_CURVATURE_PROBES = 4  # Directions that are tested, unless the solve is thorough.
_NEGATIVE = 1e-9  # Of the largest eigenvalue. A smaller negative one is rounding.
# A larger eigenvalue of the inverse is that of a flat direction. It must not hide a negative one,
# so only the second share of it counts as rounding.
_FLAT = 1e4
_BESIDE_FLAT = 1e-14
_REDUNDANT_HOLDS = 1e-7  # The residual that an equation may keep if the others imply it.
_LAST_STEP = 1e-6  # Relative. A larger one shows a nearly singular system, and is not taken.
_REGULAR = 1e-4  # A larger relative step from Ipopt's solution shows the same.
_INSIDE = 1e-4  # A relative margin that is clearly not zero.
_PATH = 0.1, 0.25, 0.45, 0.7, 1.0  # Shares of the way to a scenario. Later steps can be longer.
_WIDE_BARRIER = 1e-2  # It rounds the kinks where inequalities switch, along that path.
_BARRIERS = 1e-4, 1e-7, 1e-11, 0.0  # At its end the kinks are sharpened again, in these steps.
_NO_CURVATURE = 1e-12  # Rounding, where all eigenvalues are near zero.


class _Batch(NamedTuple):
    """`hard` marks the scenarios that took many steps.

    `factors` are the Jacobians' at the `unknowns`, if they were needed on the way.
    """

    unknowns: Array
    solved: Array
    shortfall: Array
    hard: Array
    factors: Factors | None


class NewtonEngine(Engine):
    """Solves each scenario's `System`. Gradients come from an adjoint solve.

    The chord method comes first, and then Newton's. A scenario that this cannot reach from the
    central one starts from a neighbour. Then it is approached in steps, and last left to Ipopt.
    """

    def __init__(self, symbolic: Symbolic, decisions: bool) -> None:
        super().__init__(symbolic)
        self.decisions = decisions
        system = System(symbolic, decisions)
        self._system = system
        self.order = system.order
        self._jacobian = system.jacobian
        self._newton: Newton | None = None
        self._chord: tuple[bytes, Chord | None] = (b"", None)
        counts = self.count, len(system.equalities), len(system.sides)
        self._diagonal = stabilising_diagonal(*counts)
        # The least cost's slope needs no solve, since its adjoint is the multipliers, so signed.
        self._envelope = np.repeat([0.0, -1.0, 1.0], counts)
        self.is_degenerate = False
        self.started_near = False  # Whether the first guess led straight to a minimum.
        batch = _VALUES_PER_BATCH // (3 * self._jacobian.size + known_symbols(symbolic)[2].numel())
        self.batch = 2 ** int(np.log2(np.clip(batch, *_BATCH_SIZES)))

    @property
    def is_large(self) -> bool:
        return bool(self.decisions and self.order > _LARGE)

    @property
    def newton(self) -> Newton:
        """It exists once the engine has been settled."""
        assert self._newton is not None
        return self._newton

    @one_blas_thread()
    def settle(self, request: Request, node: Array, guess: Array, earlier: Request | None) -> Array:
        known = request.known(node[None])
        cold = len(guess) != self.order or (self.decisions and earlier is None)
        u = np.append(guess, np.zeros(self.order - len(guess)))
        solved = False
        deadline = Deadline(request.seconds)
        by_ipopt = partial(self._by_ipopt, known[0], deadline)
        with np.errstate(all="ignore"):
            if cold and self.is_large and not request.thorough:
                u, solved, _ = by_ipopt(guess, warm=True)
            elif cold and not request.thorough:
                u, solved = self._directly(u, known)
                self.started_near |= solved and self._newton is None
            if cold and not solved:  # From afar, Newton's method would as soon find a maximum.
                u, solved, _ = by_ipopt(guess)
            is_new = self._newton is None
            is_known = is_new and (request.degenerate or self._is_pinned(known))
            if is_known or (is_new and solved and self._needs_stabilising(u, known)):
                self.is_degenerate = True
                self._jacobian = self._jacobian.plus_diagonal(self._diagonal)
                relaxed, again, _ = by_ipopt(u[: self.count], self.is_large)
                u = relaxed if again else u
            newton = replace(self._newton or self._analysed(u, known), deadline=deadline)
            if request.thorough and earlier is not None and self.count and not self.decisions:
                root, reached = followed(newton, Root(u[None], earlier.known(node[None])), known)
                u = root[0] if reached[0] else u
            effort = QUICK if self.is_large else PATIENT
            found, reached = self._reach(newton, u[None], known, request.thorough, effort)
            if not (reached[0] or cold) and self.is_large:
                u, solved, _ = by_ipopt(guess, warm=True)
                solved &= self._is_minimum(newton.factors(u[None], known), 1, request.thorough)[0]
            if not (reached[0] or cold or solved):
                u, solved, _ = by_ipopt(guess)
            u = found[0] if reached[0] else u
            if self._newton is None:
                self._newton = self._analysed(u, known)
        if reached[0] or solved or not (cold or self.is_large):
            return u
        return np.append(guess, 0 * u[len(guess) :])

    def _directly(self, start: Array, known: Array) -> tuple[Array, bool]:
        """Look for a minimum near `start` that no inequality touches, and so spare Ipopt's set-up.

        At an inequality, only Ipopt's multipliers show whether they are unique.
        """
        newton = self._analysed(start, known)
        found, reached = self._reach(newton, start[None], known, True, DIRECT)
        margins = self.margins(found[:, : self.count], known)[0, self._system.sides]
        is_inside = reached[0] and (margins > _INSIDE).all()
        return (found[0], True) if is_inside else (start, False)

    def _is_pinned(self, known: Array) -> bool:
        """Whether a decision's two bounds are equal, so that their multipliers are not unique."""
        if not len(self._system.sides):
            return False
        lower, upper = (each[0, self.places[self._system.sides]] for each in self.bounds(known))
        return bool((lower == upper).any())

    def _needs_stabilising(self, u: Array, known: Array) -> bool:
        if not self.decisions:
            return False
        jacobian, pushes = (
            m.matrix(m.at(u[None], known)[0]) for m in (self._jacobian, self._system.pushes)
        )
        return is_harmlessly_singular(jacobian, self._diagonal, pushes)

    def _analysed(self, u: Array, known: Array) -> Newton:
        matrix = self._jacobian.matrix(self._jacobian.at(u[None], known)[0])
        plan = Elimination(matrix, switching=bool(len(self._system.sides)))
        return Newton(self._system.residuals, self._jacobian, plan, ROUNDING * self.is_degenerate)

    @one_blas_thread()
    def solve(self, request: Request, table: Array, warm: Earlier | None = None) -> Responses:
        known = request.known(table)
        warm = warm if warm and warm.suit(request.start) else None
        with np.errstate(all="ignore"):
            batch = self._unknowns(request, known, warm)
            u = batch.unknowns
            factors = batch.factors
            gradients = np.empty((len(u), len(request.seeds), self.width))
            for i, seed in enumerate(request.seeds):
                seeds = np.tile(seed, (len(u), 1))
                if self.decisions and np.array_equal(seed, request.prices):
                    adjoint = u * self._envelope
                else:
                    factors = factors or self.newton.factors(u, known)
                    adjoint = factors.solve(self._system.seeded.at(u, known, seeds), transpose=True)
                gradients[:, i] = self._system.total.at(u, known, seeds, adjoint)
        y = u[:, : self.count]
        side_multipliers = np.zeros((len(u), len(self.places) * request.margins))
        if request.margins:
            side_multipliers[:, self._system.sides] = u[:, self.order - len(self._system.sides) :]
        misses = abs(self._system.misses.at(y, known))
        solved = batch.solved & (misses <= _REDUNDANT_HOLDS).all(axis=1)
        responses = self._responses(request, known, y, solved, gradients, side_multipliers)
        responses.shortfall = np.where(solved, 0, batch.shortfall)
        responses.warm = _worth_keeping(request, batch, warm)
        return responses

    @one_blas_thread()
    def hessian(
        self, request: Request, table: Array, weights: Array, warm: Earlier | None = None
    ) -> Array:
        """Return the weighted sum of the Lagrangian's curvature along the scenarios' responses.

        In the first stage, that is the Hessian of the priced outputs. In the prices, it is minus
        the Hessian of their least sum.
        """
        known = request.known(table)
        system = self._system
        n = self.count
        warm = warm if warm and warm.suit(request.start) else None
        with np.errstate(all="ignore"):
            u, is_solved, factors = self._factored(request, known, warm)
            if self.is_large:  # Where only Ipopt finds the solution, the Jacobian is no guide.
                last = factors.solve(system.residuals.at(u, known))
                weights = weights * (abs(last) < _REGULAR * (1 + abs(u)))[:, :n].all(axis=1)
            multipliers = np.empty((len(u), 0))
            if not self.decisions:
                seeds = np.tile(request.prices, (len(u), 1))
                multipliers = -factors.solve(system.seeded.at(u, known, seeds), transpose=True)
            curvature = system.curvature.at(u, known, multipliers) * weights[:, None]
            pushes = np.zeros((self.order, self.width, len(u))).transpose(2, 0, 1)
            pushes[:, system.pushes.rows, system.pushes.columns] = system.pushes.at(u, known)
            # By variable, and then by scenario, as the factors have them. The moves are reversed.
            moves = np.empty((system.curvature.shape[0], len(u), self.width))
            moves[:n] = factors.solve(pushes).swapaxes(0, 1)[:n]
            moves[n:] = -np.eye(len(moves) - n, self.width)[:, None]
            moves = moves.reshape(-1, self.width)
            total = moves.T @ (system.curvature.interleaved(curvature) @ moves)
        return np.asarray(total if is_solved else np.full_like(total, np.nan))

    def _factored(
        self, request: Request, known: Array, warm: Earlier | None
    ) -> tuple[Array, bool, Factors]:
        """Return rough solutions, whether all are, and their factors. Often `warm` has them."""
        if warm and len(warm.rows) == len(known) and not self.is_degenerate:
            u = request.start + warm.offsets
            factors = self.newton.factors(u, known)
            steps = factors.solve(self._system.residuals.at(u, known))
            if (abs(steps) < _LAST_STEP * (1 + abs(u))).all():
                return u, True, factors
        batch = self._unknowns(replace(request, rough=True), known, warm)
        u = batch.unknowns
        return u, bool(batch.solved.all()), batch.factors or self.newton.factors(u, known)

    def _unknowns(self, request: Request, known: Array, warm: Earlier | None) -> _Batch:
        u = np.tile(request.start[:, None], len(known)).T
        has_own_start = np.zeros(len(u), bool)
        if warm:
            u[warm.rows] += warm.offsets
            has_own_start[warm.rows] = True
            self._keep_signs(u, known)
        solved = np.zeros(len(u), bool)
        if (chord := self._chord_for(request)) is not None:
            u, solved = chord.solve(u, known, request.rough)
            if box := self.box(known):
                solved &= ((box[0] <= u) & (u <= box[1])).all(axis=1)
            if request.thorough:
                solved &= self._is_minimum(self.newton.factors(u, known), len(u), True)
        tries = 3 + len(u) // 64
        if not solved.any():
            return self._by_newton(request, known, u, has_own_start, tries)
        batch = _Batch(u, solved, np.zeros(len(u)), np.zeros(len(u), bool), None)
        if len(rest := np.flatnonzero(~solved)):
            own = rows_of(known, rest), rows_of(u, rest), has_own_start[rest], tries
            for whole, part in zip(batch[:-1], self._by_newton(request, *own)[:-1], strict=True):
                whole[rest] = part
        return batch

    def _chord_for(self, request: Request) -> Chord | None:
        """Return one, if the request's start is a regular solution. It lasts while that does."""
        follows_roots = request.thorough and not self.decisions
        if follows_roots or self.is_degenerate or not 0 < self.order <= MOST_UNKNOWNS:
            return None
        u = request.start[None]
        known = request.known(request.origin[None])
        if (key := u.tobytes() + known.tobytes()) != self._chord[0]:
            factors = self.newton.factors(u, known)
            inverse = factors.solve(np.eye(self.order)[None])[0]
            is_regular = np.isfinite(inverse).all() and self._is_minimum(factors, 1, True)[0]
            chord = Chord(self._system.residuals, inverse, request.start, self.decisions)
            self._chord = key, chord if is_regular else None
        return self._chord[1]

    def _by_newton(
        self, request: Request, known: Array, start: Array, has_own_start: Array, tries: int
    ) -> _Batch:
        """An impatient request gives Ipopt only so many `tries` on small scenarios."""
        deadline = Deadline(request.seconds)
        newton = replace(self.newton, deadline=deadline)
        u, counts = newton.solve(start, known, QUICK, self.box(known))
        solved = counts > 0
        hard = ~solved | (counts > _EASY)
        if not solved.all() and self.box(known[:1]):
            self._beyond_bounds(newton, request, known, u, solved)
        shortfall = np.zeros(len(u))
        if not solved.all() and self.is_large:
            shortfall = self._from_warm_starts(request, known, u, solved, has_own_start, deadline)
        elif not solved.all():
            self._go_further(newton, request, known, u, solved)
        if request.thorough and self.count and not self.decisions:
            centre = Root(request.start[None], request.known(request.origin[None]))
            rows = doubtful(newton, centre, Root(u, known))
            roots, reached = followed(newton, centre, known[rows])
            u[rows[reached]] = roots[reached]
            solved[rows[reached]] = True
        if (request.rough and not self.decisions and solved.all()) or deadline.late():
            return _Batch(u, solved, shortfall, hard, None)
        factors = newton.factors(u, known)
        solved &= self._is_minimum(factors, len(u), request.thorough)
        left = self._from_cold_starts(request, known, u, solved, shortfall, tries, deadline)
        if len(left):
            effort = QUICK if self.is_large else PATIENT
            polished, reached = self._reach(newton, u[left], known[left], request.thorough, effort)
            u[left[reached]] = polished[reached]
            solved[left[reached]] = True
            hard[left] = True
            factors = newton.factors(u, known)
        elif not self.is_large:  # Near a singular Jacobian, it would spoil what Ipopt has found.
            last = factors.solve(self._system.residuals.at(u, known))  # It squares the error.
            u -= np.where(abs(last) < _LAST_STEP * (1 + abs(u)), last, 0)
        self._keep_signs(u, known)
        return _Batch(u, solved, shortfall, hard, factors)

    def _keep_signs(self, u: Array, known: Array) -> None:
        """Rounding can take a trace amount below zero, where its logarithm is undefined."""
        if self.is_degenerate:
            y = u[:, : self.count]
            lower = self.bounds(known)[0][:, self.height :]
            np.copyto(y, lower, where=(y <= 0) & (lower > 0))

    def _from_warm_starts(
        self,
        request: Request,
        known: Array,
        u: Array,
        solved: Array,
        has_own_start: Array,
        deadline: Deadline,
    ) -> Array:
        """Fill in `u` and `solved` by Ipopt, and return the scenarios' shortfalls."""
        shortfall = np.zeros(len(u))
        for k, nearest in outwards(known - request.known(request.origin[None]), solved):
            if deadline.late():
                break
            start = u[k] if has_own_start[k] or nearest is None else u[nearest]
            u[k], solved[k], shortfall[k] = self._by_ipopt(known[k], deadline, start, warm=True)
        return shortfall

    def _from_cold_starts(
        self,
        request: Request,
        known: Array,
        u: Array,
        solved: Array,
        shortfall: Array,
        tries: int,
        deadline: Deadline,
    ) -> Array:
        """Fill in `u`, `solved` and `shortfall` by Ipopt, and return the rows that it was for."""
        left = np.flatnonzero(~solved)
        if not request.patient:
            left = left[np.argsort(shortfall[left], kind="stable")]
            left = left if self.is_large else left[:tries]
        confirmed = 0
        for k in itertools.takewhile(lambda _: not deadline.late(), left):
            if request.patient or not shortfall[k] or confirmed < _CONFIRMATIONS:
                u[k], solved[k], own = self._by_ipopt(known[k], deadline, request.start)
                confirmed += bool(shortfall[k] and not solved[k])
                shortfall[k] = shortfall[k] or own
        return left

    def box(self, known: Array) -> list[Array]:
        """States stay inside their bounds. Those of decisions are among the equations."""
        if self.decisions or not (self.places >= self.height).any():
            return []
        return [each[:, self.height :] for each in self.bounds(known)]

    def _reach(
        self, newton: Newton, u: Array, known: Array, thorough: bool, effort: Effort = PATIENT
    ) -> tuple[Array, Array]:
        u, counts = newton.solve(u, known, effort, self.box(known))
        if self.decisions:
            counts *= self._is_minimum(newton.factors(u, known), len(u), thorough)
        return u, counts > 0

    def _beyond_bounds(
        self, newton: Newton, request: Request, known: Array, u: Array, solved: Array
    ) -> None:
        """A bound may be a limit that the scenario breaks. Fill in those on the central branch."""
        rows = np.flatnonzero(~solved)
        roots, counts = newton.solve(np.tile(request.start, (len(rows), 1)), known[rows], QUICK, [])
        centre = Root(request.start[None], request.known(request.origin[None]))
        counts[doubtful(newton, centre, Root(roots, known[rows]))] = 0
        u[rows[counts > 0]] = roots[counts > 0]
        solved[rows] = counts > 0

    def _go_further(
        self, newton: Newton, request: Request, known: Array, u: Array, solved: Array
    ) -> None:
        """Work outwards from neighbour to neighbour. For the rest take short steps, and then
        follow a path from the central node. Fill in `u` and `solved`."""

        def attempt(rows: Array, starts: Array, effort: Effort) -> None:
            own = rows_of(known, rows)
            u[rows], counts = newton.solve(starts, own, effort, self.box(own))
            solved[rows] = counts > 0

        origin = request.known(request.origin[None])
        starts = np.tile(request.start, (len(u), 1))
        misses = self._system.residuals.at(starts, known).T[None]
        changes = newton.factors(starts[:1], origin).solve(misses)[0].T
        neighbours = Neighbours(changes, request.start)
        for _ in range(_WAVES):
            rows, sources = neighbours.nearer(solved)
            if not len(rows):
                break
            starts[rows] = u[sources]
            attempt(rows, starts[rows], QUICK)
        attempt(rows := np.flatnonzero(~solved), starts[rows], PATIENT)
        if len(rows := np.flatnonzero(~solved)):
            u[rows], solved[rows] = self._in_steps(newton, request, known[rows])

    def _in_steps(self, newton: Newton, request: Request, known: Array) -> tuple[Array, Array]:
        """Follow the solution from the start's node. Bounds on states do not hold it back."""
        origin = request.known(request.origin[None])
        rounded = bool(len(self._system.sides))
        path = [(share, _WIDE_BARRIER) for share in _PATH]
        path += [(1.0, barrier) for barrier in _BARRIERS if rounded]
        u = np.tile(request.start, (len(known), 1))
        solved = np.ones(len(known), bool)
        for share, barrier in path:
            between = known if share == 1 else origin + share * (known - origin)
            between = between.copy()
            between[:, 0] = barrier * rounded
            u[solved], solved[solved] = newton.solve(u[solved], between[solved], PATIENT, [])
        return u, solved

    def _is_minimum(self, factors: Factors, count: int, thorough: bool) -> Array:
        """The inverse Jacobian, among the variables, has the signs of the reduced Hessian.

        A few steps of Lanczos's method on it find the curvature that is nearest to changing sign.
        As many random directions as there are decisions find all of it, which is `thorough`.
        """
        freedom = self.count - len(self._system.equalities)
        probes = freedom if thorough else min(freedom, _CURVATURE_PROBES)
        if not self.decisions or probes <= 0:
            return np.ones(count, bool)
        rng = np.random.default_rng(0)
        if thorough:
            right = np.zeros((count, self.order, probes))
            right[:, : self.count] = np.linalg.qr(rng.normal(size=(self.count, probes)))[0]
            return _has_no_negative_part(right[0].T @ factors.solve(right))
        basis, images = np.zeros((2, count, probes, self.count))
        vector = np.tile(rng.normal(size=self.count), (count, 1))
        right = np.zeros((count, self.order))
        for i in range(probes):
            vector = vector - ((basis @ vector[:, :, None]) * basis).sum(axis=1)
            vector /= np.sqrt(squared_norms(vector))[:, None] + TINY
            basis[:, i] = vector
            right[:, : self.count] = vector
            vector = factors.solve(right)[:, : self.count]
            images[:, i] = vector
        return _has_no_negative_part(images @ basis.transpose(0, 2, 1))

    def _by_ipopt(
        self, known: Array, deadline: Deadline, start: Array, warm: bool = False
    ) -> SolvedSystems:
        bounds = [each[0] for each in self.bounds(known[None])]
        return self._system.interior.solve(known, bounds, start, self.is_degenerate, warm, deadline)


def _worth_keeping(request: Request, batch: _Batch, warm: Earlier | None) -> Earlier | None:
    """Return the solutions to start from at the next first stage. `warm` were this one's starts."""
    kept = batch.hard | (request.keep == "all")
    if warm:
        kept[warm.rows] = True
    if not len(rows := np.flatnonzero(kept & batch.solved & (request.keep != "none"))):
        return None
    offsets = (rows_of(batch.unknowns, rows) - request.start).astype(np.float32)
    return Earlier(rows, offsets, warm.anchor if warm else request.start)


def _has_no_negative_part(tables: Array) -> Array:
    finite = np.asarray(np.isfinite(tables).all(axis=(1, 2)))
    values = np.linalg.eigvalsh(np.where(finite[:, None, None], tables, 0))
    largest = abs(values[:, -1])
    rounding = np.maximum(_NEGATIVE * np.minimum(largest, _FLAT), _BESIDE_FLAT * largest)
    return np.asarray(finite & (values[:, 0] >= -rounding - _NO_CURVATURE))
