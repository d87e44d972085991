"""Patterson-type nested rules for any marginal (Patterson, 1968; Mehrotra and Papp, 2012).

A rule's n nodes are the roots of a polynomial F. Adding the p roots of G gives degree n + 2p - 1
when F G is orthogonal to every polynomial of degree below p. That is a linear system for G.
It is badly conditioned, so it is solved in decimal arithmetic, and polynomials are held as
coefficients in the marginal's orthonormal basis.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Context, Decimal, localcontext

import numpy as np

from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.marginals import Marginal
from pyomo_sparsegrid.quadrature.rules.recurrence import Rule

_DIGITS = 57  # Each extension cancels many digits, and floats would have none left.
_TARGET_DEGREE = 40  # A sequence is searched this far. Gauss rules follow it.
_MAX_STEP = 30  # Nodes that one extension may add.
_MAX_ATTEMPTS = 400  # Extensions that the search may try, since most distributions have few.
_MAX_WEIGHT_SUM = 2.0  # Of absolute values. Past this a rule amplifies errors.
_ZERO = Decimal(0)
_ONE = Decimal(1)
_ORTHOGONAL = 1e-11  # A smaller coefficient is the recurrence's own error, which is in floats.
_APART = 1e-10  # Deviations. Nodes that are nearer count as one.
_ROUNDING = 1e-13  # Of a node at the support's end, and of the weights' sum.
_ROUGH_ROOT = 1e-9  # The error of a root that is found in floats, before it is polished.


@dataclass(frozen=True)
class _Stage:
    rule: Rule
    roots: Array
    polynomial: Array


def nested_rules(marginal: Marginal, first_step_only: bool = False) -> list[Rule]:
    """Return the nested sequence with the smallest steps that reaches degree 40.

    Where the search finds none, return the sequence of smallest steps, as far as it goes.
    Nodes are in the marginal's frame, in the order in which they were added. The search never
    revises its first step, so that can be had alone, for a fraction of the work.
    """
    degree = 2 if first_step_only else _TARGET_DEGREE
    with localcontext(Context(prec=_DIGITS)):
        extender = _Extender(marginal, size=10 if first_step_only else degree + _MAX_STEP + 2)
        smallest: list[_Stage] = []
        for path in extender.paths([extender.first()], degree):
            smallest = smallest or path
            if path[-1].rule.degree >= degree:
                return [stage.rule for stage in path]
        return [stage.rule for stage in smallest]


def prescribed_rules(marginal: Marginal, steps: Sequence[int]) -> list[Rule]:
    """Return the nested sequence that adds `steps` nodes in turn to the mean."""
    with localcontext(Context(prec=_DIGITS + sum(steps))):
        extender = _Extender(marginal, size=sum(steps) + 3)
        stages = [extender.first()]
        for step in steps:
            stage = extender.extend(stages[-1], step)
            if stage is None:
                raise ArithmeticError(f"{marginal.name} has no extension by {step} nodes")
            stages.append(stage)
        return [stage.rule for stage in stages]


class _Extender:
    def __init__(self, marginal: Marginal, size: int) -> None:
        self.a, self.root_b = marginal.recurrence(size).precise_jacobi(size)
        self.symmetric = marginal.symmetric
        self.max_degree = marginal.max_degree
        shift, scale = marginal.frame
        self.low, self.high = ((end - shift) / scale for end in marginal.support)
        self.attempts = 0

    def first(self) -> _Stage:
        rule = Rule(np.array([float(self.a[0])]), np.ones(1), degree=1)
        return _Stage(rule, self.a[:1], np.array([_ZERO, _ONE]))

    def paths(self, path: list[_Stage], degree: int) -> Iterator[list[_Stage]]:
        """Yield the sequences that go on from `path` towards `degree`, smallest steps first."""
        stage = path[-1]
        extended = False
        if stage.rule.degree < degree:
            for step in self._steps(stage):
                self.attempts += 1
                following = self.extend(stage, step)
                if following is not None:
                    extended = True
                    yield from self.paths([*path, following], degree)
                    if len(path) == 1:
                        break  # The first step sets the size of every large grid: keep it small.
        if not extended:
            yield path

    def _steps(self, stage: _Stage) -> Iterator[int]:
        size = len(stage.roots)
        # F is orthogonal to its first few basis polynomials, and a step must exceed their count.
        magnitude = abs(stage.polynomial.astype(float))
        orthogonal = int(np.argmax(magnitude > _ORTHOGONAL * magnitude.max()))
        for step in range(orthogonal + 1, min(_MAX_STEP, 3 * size + 4) + 1):
            if size + 2 * step - 1 > self.max_degree or self.attempts > _MAX_ATTEMPTS:
                return
            if not (self.symmetric and step % 2):
                yield step

    def extend(self, stage: _Stage, step: int) -> _Stage | None:
        """Add `step` nodes, if they are real, distinct and inside the support."""
        products = self._products(stage.polynomial, step)
        lower_terms = _solve(products[:step, :step].T, -products[step, :step])
        if lower_terms is None:
            return None
        factor = np.array([*lower_terms, _ONE])
        added = self._roots(factor, stage.roots)
        if added is None:
            return None
        roots = np.append(stage.roots, added)
        polynomial = factor @ products
        nodes = roots.astype(float)
        gaps = np.diff([self.low, *np.sort(nodes), self.high]) / float(self.root_b[1])
        added_gaps = np.array([float(added[0]) - self.low, self.high - float(added[-1])])
        # Models often fail at an end point, as log(0) does. Only the first step on a bounded
        # support may take one, because it sets the size of every large grid.
        closed = len(stage.roots) == 1 and np.isfinite(self.high - self.low)
        margin = (-_ROUNDING if closed else _APART) * float(self.root_b[1])
        if gaps[1:-1].min() <= _APART or added_gaps.min() <= margin:
            return None
        # An interpolatory weight is the second-kind polynomial over the derivative at the node.
        slopes = self._evaluate(polynomial, roots)[1]
        weights = (self._evaluate(polynomial, roots, second_kind=True)[0] / slopes).astype(float)
        if abs(weights.sum() - 1) > _ROUNDING or abs(weights).sum() > _MAX_WEIGHT_SUM:
            return None
        degree = len(stage.roots) + 2 * step - 1
        degree += self.symmetric and degree < self.max_degree
        return _Stage(Rule(nodes, weights, degree), roots, polynomial)

    def _products(self, polynomial: Array, step: int) -> Array:
        """Return the coefficients of F times each basis polynomial up to degree `step`."""
        size = len(polynomial) + step
        a = self.a[:size]
        root_b = self.root_b[:size]
        rows = np.full((step + 2, size), _ZERO)  # The spare last row serves as row -1.
        rows[0, : len(polynomial)] = polynomial
        for j in range(step):
            row = (a - a[j]) * rows[j] - root_b[j] * rows[j - 1]
            row[:-1] += root_b[1:] * rows[j, 1:]
            row[1:] += root_b[1:] * rows[j, :-1]
            rows[j + 1] = row / root_b[j + 1]
        return rows[:-1]

    def _evaluate(self, terms: Array, x: Array, second_kind: bool = False) -> tuple[Array, Array]:
        """Return a polynomial's values and derivatives at `x`."""
        zero = np.full(len(x), _ZERO)
        before = zero
        value = zero + (0 if second_kind else 1)
        slope_before = zero
        slope = zero
        total = terms[0] * value
        total_slope = zero
        for k in range(len(terms) - 1):
            shifted = x - self.a[k]
            b = self.root_b[k]
            following = self.root_b[k + 1]
            slope_before, slope = slope, (shifted * slope + value - b * slope_before) / following
            start = 1 if second_kind and k == 0 else 0
            before, value = value, (shifted * value - b * before + start) / following
            total = total + terms[k + 1] * value
            total_slope = total_slope + terms[k + 1] * slope
        return total, total_slope

    def _roots(self, factor: Array, old: Array) -> Array | None:
        """Find the real roots of G by Aberth's method, from estimates in floating point."""
        estimates = self._estimate_roots(factor, old)
        if estimates is None:
            return None
        roots = np.array([Decimal(x) for x in estimates])
        for _ in range(60):
            gaps = np.subtract.outer(roots.astype(float), roots.astype(float))
            np.fill_diagonal(gaps, np.inf)
            value, slope = self._evaluate(factor, roots)
            if not (gaps.all() and slope.all()):
                return None
            newton = value / slope
            correction = newton / (1 - newton * [Decimal(x) for x in (1 / gaps).sum(axis=1)])
            roots = roots - correction
            if abs(correction).max() < Decimal("1e-25") * self.root_b[1]:
                return np.sort(roots)
        return None

    def _estimate_roots(self, factor: Array, old: Array) -> Array | None:
        step = len(factor) - 1
        if step > _MAX_STEP:
            # Too long for floating point. Such steps occur only in rules whose nodes interlace.
            edges = np.array([self.low, *np.sort(old.astype(float)), self.high])
            return (edges[1:] + edges[:-1]) / 2
        a = self.a[:step].astype(float)
        root_b = self.root_b[: step + 1].astype(float)
        comrade = np.diag(a) + np.diag(root_b[1:step], 1) + np.diag(root_b[1:step], -1)
        comrade[-1] -= root_b[step] * factor[:-1].astype(float)
        if not np.isfinite(comrade).all():
            return None
        roots = np.linalg.eigvals(comrade)
        if (
            roots.imag.any()
            or roots.min() < self.low - _ROUGH_ROOT
            or roots.max() > self.high + _ROUGH_ROOT
        ):
            return None
        return roots.real


def _solve(matrix: Array, right: Array) -> Array | None:
    """Gaussian elimination on Decimals, for which LAPACK has no routine."""
    rows = np.column_stack([matrix, right])
    size = len(rows)
    for k in range(size):
        pivot = k + int(np.argmax(abs(rows[k:, k])))
        if not rows[pivot, k]:
            return None
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k, k:] /= rows[k, k]
        below = k + 1 + np.flatnonzero(rows[k + 1 :, k])
        rows[below, k + 1 :] -= np.outer(rows[below, k], rows[k, k + 1 :])
    solution = rows[:, -1]
    for k in range(size - 1, 0, -1):
        solution[:k] -= rows[:k, k] * solution[k]
    return solution
