"""Newton's method on many systems of one structure, each with its own step length.

Tables have one row per system. They are kept in Fortran's order, in which NumPy's loops are long.
"""

from dataclasses import dataclass, field

import numpy as np

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.expressions.compiled.batched import Batched
from pyomo_sparsegrid.quadrature.arrays import Array, rows_of, squared_norms
from pyomo_sparsegrid.subproblems.newton.sparse_lu import Elimination, Factors

_CONVERGED = 1e-6  # A relative step. The next one would be its square.
_CONVERGED_AT_ZERO = 1e-10  # The same, for an unknown near zero.
_NOISE = 1e-7  # After a smaller relative step, a larger residual is only rounding.
_TO_A_BOUND = 0.99  # A step goes at most this share of the way, as in interior point methods.
_PROGRESS = 0.99  # A full step must lower the residuals to this share,
_CONTRACTION = 0.5  # or the next step to this one.


@dataclass(frozen=True)
class Effort:
    """A system is given up after so many `iterations`, or so many `halvings` of one step."""

    iterations: int
    halvings: int


DIRECT = Effort(7, 0)  # It reaches only a solution that is near the start.
QUICK = Effort(20, 1)
PATIENT = Effort(40, 24)


@dataclass(frozen=True)
class Newton:
    """`residuals` and `jacobian` take the unknowns and what is known. `plan` has the pivots.

    Relative residuals within `rounding` call for no further step. At the `deadline`, the systems
    that are not yet solved have failed.
    """

    residuals: Batched
    jacobian: Batched
    plan: Elimination
    rounding: float = 0.0
    deadline: Deadline = field(default_factory=lambda: Deadline(None))

    def factors(self, u: Array, known: Array) -> Factors:
        return Factors(self.plan, self.jacobian.at(u, known))

    def solve(
        self, start: Array, known: Array, effort: Effort, box: list[Array]
    ) -> tuple[Array, Array]:
        """Return the solutions and their numbers of iterations. A failure keeps its start, and 0.

        The unknowns stay inside `box`, which has their lower and their upper bounds, or nothing.
        """
        found = np.array(np.clip(start, *box) if box else start, order="F")
        counts = np.zeros(len(found), int)
        if self.deadline.late():
            return found, counts
        active = np.arange(len(found))
        u = found.copy("F")
        residuals = self.residuals.at(u, known)
        sizes = self._sizes(residuals)
        for count in range(1, 1 + effort.iterations * bool(len(u))):
            factors = self.factors(u, known)
            step = factors.solve(residuals)
            full = step
            step[sizes <= self.rounding**2] = 0
            excess = (abs(step) - _CONVERGED * abs(u)).max(axis=1, initial=0)
            done = excess <= _CONVERGED_AT_ZERO
            trial = u - step
            if done.any():
                found[active[done]] = rows_of(trial, done)
                counts[active[done]] = count
            if not (going := ~done & np.isfinite(excess)).any():
                break
            if box:
                step = np.clip(step, _TO_A_BOUND * (u - box[1]), _TO_A_BOUND * (u - box[0]))
                trial = u - step
            residuals = self.residuals.at(trial, known)
            before = sizes
            sizes = self._sizes(residuals)
            if (worse := going & ~(sizes <= _PROGRESS * before)).any():
                scales = 1 + abs(u)
                # Deuflhard's (2004) test. In an ill-conditioned system, such as a tall column,
                # good steps raise the residuals, but they still shorten the next step.
                following = squared_norms(factors.solve(residuals) / scales)
                worse &= ~(following <= _CONTRACTION**2 * squared_norms(full / scales))
                noise = worse & (abs(full) <= _NOISE * scales).all(axis=1)
                waiting = np.flatnonzero(worse & ~noise)
                for length in 0.5 ** np.arange(1, effort.halvings + 1):
                    if not len(waiting) or self.deadline.late():
                        break
                    shorter = rows_of(u, waiting) - length * rows_of(step, waiting)
                    after = self.residuals.at(shorter, rows_of(known, waiting))
                    ok = (own := self._sizes(after)) <= (1 - length / 100) * before[waiting]
                    took = waiting[ok]
                    waiting = waiting[~ok]
                    trial[took] = shorter[ok]
                    residuals[took] = after[ok]
                    sizes[took] = own[ok]
                found[active[noise]] = u[noise]
                counts[active[noise]] = count
                going[waiting] = False
                going[noise] = False
            u = trial
            del factors  # The next ones then take their place in the cache.
            if not going.any() or self.deadline.late():
                break
            if not going.all():
                u, known, residuals, *box = (rows_of(t, going) for t in (u, known, residuals, *box))
                active = active[going]
                sizes = sizes[going]
        return found, counts

    def _sizes(self, residuals: Array) -> Array:
        return squared_norms(residuals / self.plan.sizes)
