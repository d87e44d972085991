"""Is a grid's claim of convergence true where the cost has a bump away from the centre?

Each cost depends on the distance from a random place to a fixed one. No coarse rule sees such a
bump, so the effects of a grid's indices do not fall as the indices grow. Give the first seed and
the last. Exits with status 1 unless 95% of the claims are within their tolerance.
"""

import logging
import sys
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy import integrate, special

from benchmarks.known_answers import NORMAL, UNIT, model

SECONDS = 5


@dataclass(frozen=True)
class Bump:
    """The cost is (softness + squared distance to `place`) ** -power."""

    place: tuple
    softness: float
    power: float
    normal: bool = False

    def build(self):
        def cost(x, at):
            square = sum((at[i] - each) ** 2 for i, each in enumerate(self.place))
            return (x - 1) ** 2 + (self.softness + square) ** -self.power

        return model(NORMAL if self.normal else UNIT, len(self.place), cost, start=0.0)

    def _of_a_bell(self, t):
        """Return the mean of exp(-t * squared distance), which is a product of closed forms."""
        c = np.array(self.place)
        if self.normal:
            return np.prod(np.exp(-t * c**2 / (1 + 2 * t)) / np.sqrt(1 + 2 * t))
        ends = special.erf(c * t**0.5) + special.erf((1 - c) * t**0.5)
        return np.prod(np.sqrt(np.pi / t) / 2 * ends)

    @property
    def answer(self):
        """A negative power is a gamma mixture of bells. This integrates over the rate's log."""

        def density(u):
            t = np.exp(u)
            return t**self.power * np.exp(-self.softness * t) * self._of_a_bell(t)

        total = integrate.quad(density, -70, 25, limit=500, epsabs=0, epsrel=1e-11)[0]
        return total / special.gamma(self.power)


def drawn(seed):
    """Return a bump in two to five dimensions, and a relative tolerance."""
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 6)
    normal = rng.random() < 1 / 3
    place = 0.7 * rng.normal(size=count) if normal else rng.uniform(0.05, 0.95, count)
    softness = 10 ** rng.uniform(-3, -0.7) * (30 if normal else 1)
    bump = Bump(tuple(place.tolist()), softness, float(rng.choice([0.5, 1])), normal)
    return bump, float(rng.choice([1e-3, 1e-4, 1e-6]))


def main(first, last):
    logging.getLogger("pyomo_sparsegrid").setLevel(logging.ERROR)
    errors = []
    for seed in range(first, last):
        bump, rtol = drawn(seed)
        m = bump.build()
        results = pyo.SolverFactory("sparsegrid").solve(m, rtol=rtol, time_limit=SECONDS)
        if pyo.check_optimal_termination(results):
            errors.append(abs(pyo.value(m.obj) / bump.answer - 1) / rtol)
    within = sum(each <= 1 for each in errors)
    print(
        f"{last - first} bumps, {len(errors)} claims of convergence, {within} within the "
        f"tolerance, the worst at {max(errors):.2f} of it"
    )
    return within >= 0.95 * len(errors)


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
