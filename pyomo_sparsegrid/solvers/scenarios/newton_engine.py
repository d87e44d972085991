"""Solve scenarios by Newton's method: on their equations, or on their optimality conditions."""

from functools import cached_property
from typing import Any

import casadi
import numpy as np
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from pyomo_sparsegrid.modeling.batched import Batched
from pyomo_sparsegrid.modeling.symbolic import Symbolic
from pyomo_sparsegrid.modeling.tape import pick
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.solvers.backends.symbolic_ipopt import SymbolicIpopt
from pyomo_sparsegrid.solvers.scenarios.engine import (
    Engine,
    Request,
    Responses,
    gradient,
    inequalities,
    known_symbols,
)
from pyomo_sparsegrid.solvers.scenarios.sparse_lu import Elimination, Factors

_ITERATIONS = 40
_HALVINGS = 25
_LEAST_BARRIER = 1e-22  # It keeps complementarity differentiable where both factors vanish.
_VALUES_PER_BATCH = 2**20
_CURVATURE_PROBES = 4


class NewtonEngine(Engine):
    """The unknowns are the variables and, with `decisions`, the multipliers.

    Complementarity is the equation of Kanzow (1996), so both kinds of block are square systems,
    and gradients come from an adjoint solve. A scenario that Newton's method cannot reach from
    the start is approached in steps, and then left to Ipopt.
    """

    def __init__(self, symbolic: Symbolic, decisions: bool) -> None:
        super().__init__(symbolic)
        e, (barrier, prices, known) = symbolic.expressions, known_symbols(symbolic)
        self.decisions, self._rows = decisions, np.flatnonzero(symbolic.local_rows)
        self._equalities = np.flatnonzero(symbolic.equal & symbolic.local_rows)
        equations = pick(e.body - e.lower, self._equalities)
        if len(self._equalities) > self.count - decisions:
            pattern = Batched([e.free, known], casadi.jacobian(equations, e.free))
            matched = csgraph.maximum_bipartite_matching(pattern.matrix(np.ones(pattern.size)))
            self._equalities = self._equalities[np.sort(matched[matched >= 0])]
        spare = np.setdiff1d(np.flatnonzero(symbolic.equal), self._equalities)
        equations = pick(e.body - e.lower, self._equalities)
        cost = casadi.dot(prices, e.outputs)
        multipliers = casadi.SX.sym("multiplier", len(self._equalities))
        lagrangian, unknowns, residuals = (
            cost + casadi.dot(multipliers, equations),
            e.free,
            equations,
        )
        self._sides = np.zeros(0, int)
        if decisions:
            local = np.append(symbolic.local_rows, np.ones(self.count, bool))
            self._sides = np.flatnonzero(local[self.places])
            slacks = pick(inequalities(symbolic)[0], self._sides)
            pressures = casadi.SX.sym("pressure", len(self._sides))
            lagrangian -= casadi.dot(pressures, slacks)
            smoothing = 2 * casadi.fmax(barrier, _LEAST_BARRIER)
            gaps = pressures + slacks - casadi.sqrt(pressures**2 + slacks**2 + smoothing)
            unknowns = casadi.vertcat(e.free, multipliers, pressures)
            residuals = casadi.vertcat(gradient(lagrangian, e.free), equations, gaps)
        else:
            self._rows = self._equalities
        self.order, inputs = unknowns.numel(), [unknowns, known]
        self._residuals = Batched(inputs, casadi.densify(residuals))
        self._jacobian = Batched(inputs, casadi.jacobian(residuals, unknowns))
        misses = pick((e.body - e.lower) / casadi.fmax(1, casadi.fabs(e.lower)), spare)
        self._misses = Batched([e.free, known], misses)
        seed, adjoint = casadi.SX.sym("seed", prices.numel()), casadi.SX.sym("adjoint", self.order)
        seeded, moved = casadi.dot(seed, e.outputs), casadi.vertcat(e.decided, prices)
        self._seeded = Batched([*inputs, seed], gradient(seeded, unknowns))
        total = gradient(seeded - casadi.dot(adjoint, residuals), moved)
        self._total = Batched([*inputs, seed, adjoint], total)
        self._pushes = Batched(inputs, casadi.jacobian(residuals, moved))
        both = casadi.vertcat(e.free, e.decided)
        self._curvature = Batched(
            [*inputs, casadi.SX(0, 1) if decisions else multipliers],
            casadi.jacobian(gradient(lagrangian, both), both),
        )
        self._program = casadi.Function("one", [e.free, known], [cost, pick(e.body, self._rows)])
        self._plan: Elimination | None = None
        batch = _VALUES_PER_BATCH // (3 * self._jacobian.size + known.numel())
        self.batch = 2 ** int(np.log2(np.clip(batch, 32, 512)))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_ipopt"}

    def settle(self, request: Request, node: Array, guess: Array) -> Array:
        known, cold = request.known(node[None]), len(guess) != self.order
        u, solved = np.append(guess, np.zeros(self.order - len(guess))), False
        with np.errstate(all="ignore"):
            if cold:  # Newton's method would as soon find a maximum.
                u, solved = self._by_ipopt(known[0], guess)
            plan = self._plan or self._analysed(u, known)
            found, reached = self._reach(u[None], known, plan)
            if not reached[0] and not cold:
                u, solved = self._by_ipopt(known[0], guess[: self.count])
            u = found[0] if reached[0] else u
            if self._plan is None:
                self._plan = self._analysed(u, known)
        return u if reached[0] or solved or not cold else np.append(guess, 0 * u[len(guess) :])

    def _analysed(self, u: Array, known: Array) -> Elimination:
        return Elimination(self._jacobian.matrix(self._jacobian.at(u[None], known)[0]))

    def solve(self, request: Request, table: Array, warm: Any = None) -> Responses:
        known = request.known(table)
        with np.errstate(all="ignore"):
            u, solved, factors = self._unknowns(request, known)
            gradients = np.empty((len(u), len(request.seeds), self.width))
            for i, seed in enumerate(request.seeds):
                seeds = np.tile(seed, (len(u), 1))
                adjoint = factors.solve(self._seeded.at(u, known, seeds), transpose=True)
                gradients[:, i] = self._total.at(u, known, seeds, adjoint)
        y, pressures = u[:, : self.count], np.zeros((len(u), len(self.places) * request.margins))
        if request.margins:
            pressures[:, self._sides] = u[:, self.order - len(self._sides) :]
        solved &= (abs(self._misses.at(y, known)) <= 1e-7).all(axis=1)
        return self._responses(request, known, y, solved, gradients, pressures)

    def hessian(self, request: Request, table: Array, weights: Array) -> Array:
        """Return the weighted sum of the Lagrangian's curvature along the scenarios' responses.

        In the first stage, that is the Hessian of the priced outputs. In the prices, it is minus
        the Hessian of their least sum.
        """
        known, n = request.known(table), self.count
        with np.errstate(all="ignore"):
            u, solved, factors = self._unknowns(request, known)
            multipliers = np.empty((len(u), 0))
            if not self.decisions:
                seeds = np.tile(request.prices, (len(u), 1))
                multipliers = -factors.solve(self._seeded.at(u, known, seeds), transpose=True)
            curvature = self._curvature.at(u, known, multipliers) * weights[:, None]
            pushes = np.zeros((len(u), self.order, self.width))
            pushes[:, self._pushes.rows, self._pushes.columns] = self._pushes.at(u, known)
            moves = np.zeros((len(u), self._curvature.shape[0], self.width))
            moves[:, n:] = np.eye(moves.shape[1] - n, self.width)
            moves[:, :n] = -self._solve_many(u, known, pushes)[:, :n]
            moves = moves.reshape(-1, self.width)
            total = moves.T @ (self._curvature.matrix(curvature) @ moves)
        return np.asarray(total if solved.all() else np.full_like(total, np.nan))

    def _solve_many(self, u: Array, known: Array, right: Array) -> Array:
        if not self.order:
            return right
        try:
            lu = splu(self._jacobian.matrix(self._jacobian.at(u, known)).tocsc())
        except RuntimeError:
            return np.full_like(right, np.nan)
        return np.asarray(lu.solve(right.reshape(-1, right.shape[2]))).reshape(right.shape)

    def _unknowns(self, request: Request, known: Array) -> tuple[Array, Array, Factors]:
        """Return the solutions, which scenarios have one, and the Jacobians' factors there."""
        plan, start = self._plan, np.tile(request.start, (len(known), 1))
        assert plan is not None
        u, solved = self._newton(start, known, plan)
        if not solved.all():
            left = np.flatnonzero(~solved)
            u[left], solved[left] = self._in_steps(request, start[left], known[left], plan)
        factors = Factors(plan, self._jacobian.at(u, known))
        solved &= self._is_minimum(factors, len(u))
        left = np.flatnonzero(~solved)[: None if request.patient else 3 + len(u) // 64]
        for k in left:
            u[k], solved[k] = self._by_ipopt(known[k], request.start[: self.count])
        if len(left):
            polished, reached = self._reach(u[left], known[left], plan)
            u[left[reached]], solved[left[reached]] = polished[reached], True
            return u, solved, Factors(plan, self._jacobian.at(u, known))
        last = factors.solve(self._residuals.at(u, known))  # It squares the error, for one solve.
        return u - np.where(abs(last) < 1e-6 * (1 + abs(u)), last, 0), solved, factors

    def _reach(self, u: Array, known: Array, plan: Elimination) -> tuple[Array, Array]:
        u, solved = self._newton(u, known, plan)
        if self.decisions:
            solved &= self._is_minimum(Factors(plan, self._jacobian.at(u, known)), len(u))
        return u, solved

    def _in_steps(
        self, request: Request, u: Array, known: Array, plan: Elimination
    ) -> tuple[Array, Array]:
        """Follow the solution from the start's node. Bounds on states do not hold it back."""
        origin, rounded = request.known(request.origin[None]), bool(len(self._sides))
        path = [(share, 1e-2) for share in (0.1, 0.25, 0.45, 0.7, 1.0)]
        path += [(1.0, barrier) for barrier in (1e-4, 1e-7, 1e-11, 0.0) if rounded]
        solved = np.ones(len(u), bool)
        for share, barrier in path:
            between = known if share == 1 else origin + share * (known - origin)
            between = between.copy()
            between[:, 0] = barrier * rounded
            u[solved], solved[solved] = self._newton(u[solved], between[solved], plan, False)
        return u, solved

    def _newton(
        self, u: Array, known: Array, plan: Elimination, bounded: bool = True
    ) -> tuple[Array, Array]:
        """Each scenario has its own step length. States stay inside their bounds."""
        bounded &= not self.decisions and bool((self.places >= self.height).any())
        if bounded:
            lower, upper = (each[:, self.height :] for each in self.bounds(known))
        found = np.clip(u, lower, upper) if bounded else u.copy()
        solved, active, u = np.zeros(len(u), bool), np.arange(len(u)), found.copy()
        residuals = self._residuals.at(u, known)
        for _ in range(_ITERATIONS):
            if not len(active):
                break
            step = -Factors(plan, self._jacobian.at(u, known)).solve(residuals)
            step[~residuals.any(axis=1)] = 0
            done = (abs(step) <= 1e-6 * abs(u) + 1e-10).all(axis=1)
            found[active[done]], solved[active[done]] = (u + step)[done], True
            waiting = np.flatnonzero(~done & np.isfinite(step).all(axis=1))
            noise = (abs(step) / (1 + abs(u))).max(axis=1, initial=0) <= 1e-7
            if bounded:
                step = np.clip(step, 0.99 * (lower[active] - u), 0.99 * (upper[active] - u))
            size, moved = _norms(residuals / plan.sizes), np.zeros(len(u), bool)
            for length in 0.5 ** np.arange(_HALVINGS):
                trial = u[waiting] + length * step[waiting]
                after = self._residuals.at(trial, known[waiting])
                better = _norms(after / plan.sizes) <= (1 - length / 100) * size[waiting]
                took, waiting = waiting[better], waiting[~better]
                u[took], residuals[took], moved[took] = trial[better], after[better], True
                stalled, waiting = waiting[noise[waiting]], waiting[~noise[waiting]]
                found[active[stalled]], solved[active[stalled]] = u[stalled], True
                if not len(waiting):
                    break
            if not moved.all():
                u, known, residuals, active = (
                    each[moved] for each in (u, known, residuals, active)
                )
        return found, solved

    def _is_minimum(self, factors: Factors, count: int) -> Array:
        """The inverse Jacobian, among the variables, has the signs of the reduced Hessian.

        A few steps of Lanczos's method on it find the curvature that is nearest to changing sign.
        """
        probes = min(self.count - len(self._equalities), _CURVATURE_PROBES)
        if not self.decisions or probes <= 0:
            return np.ones(count, bool)
        basis, images = np.zeros((2, count, probes, self.count))
        vector = np.tile(np.random.default_rng(0).normal(size=self.count), (count, 1))
        right = np.zeros((count, self.order))
        for i in range(probes):
            vector = vector - ((basis @ vector[:, :, None]) * basis).sum(axis=1)
            vector /= np.sqrt(_norms(vector))[:, None] + 1e-300
            basis[:, i] = right[:, : self.count] = vector
            images[:, i] = vector = factors.solve(right)[:, : self.count]
        table = images @ basis.transpose(0, 2, 1)
        finite = np.asarray(np.isfinite(table).all(axis=(1, 2)))
        values = np.linalg.eigvalsh(np.where(finite[:, None, None], table, 0))
        return np.asarray(finite & (values[:, 0] >= -1e-9 * abs(values[:, -1]) - 1e-12))

    @cached_property
    def _ipopt(self) -> SymbolicIpopt:
        y, known = self._program.sx_in()
        cost, body = self._program(y, known)
        cost = cost if self.decisions else casadi.SX(0)
        return SymbolicIpopt(y, known, cost, body, {"max_iter": 300})

    def _by_ipopt(self, known: Array, guess: Array) -> tuple[Array, bool]:
        if not self.count:
            return guess, True
        lower, upper = (each[0] for each in self.bounds(known[None]))
        rows, own = self._rows, slice(self.height, None)
        outcome = self._ipopt.solve(
            guess, known, (lower[own], upper[own]), (lower[rows], upper[rows])
        )
        if not self.decisions:
            return outcome.z, outcome.solved
        duals = np.zeros(len(lower))
        duals[rows], duals[own] = outcome.multipliers, outcome.bound_multipliers
        pressures = np.maximum(-self.signs * duals[self.places], 0)[self._sides]
        return np.concatenate([outcome.z, duals[self._equalities], pressures]), outcome.solved


def _norms(table: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", table, table))
