"""A `CVaR` in the small master: the scenarios give their losses, and the master takes the tail.

Near one first stage, each loss is linear. Those far above the threshold then add a linear term, and
those far below it nothing. Only the few around it need Rockafellar and Uryasev's (2000) excesses.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.modeling.graph import Node, substitute
from pyomo_sparsegrid.modeling.outline import Outline
from pyomo_sparsegrid.modeling.template import Template
from pyomo_sparsegrid.modeling.values import start_reader
from pyomo_sparsegrid.quadrature.arrays import Array, weighted_quantile
from pyomo_sparsegrid.quadrature.result import Quadrature, part_of
from pyomo_sparsegrid.solvers.compile.program import Program
from pyomo_sparsegrid.solvers.scenarios.readout import read_out
from pyomo_sparsegrid.solvers.strategies.solution import Solution


def levels_in_use(outline: Outline, template: Template) -> dict[int, float]:
    """Return the level of each `CVaR` that the model needs, by its place among the integrals."""
    used = outline.in_use(template)
    return {i: alpha for i, alpha in template.tail_levels.items() if i in used}


def with_excesses(solution: Solution, plans: Sequence[Plan]) -> Solution:
    """Turn a solution of the templates `with_losses` into one of `plans`, but for the thresholds.

    Those follow from the losses when it is loaded.
    """
    variables, read = dict(solution.variables), start_reader(values=solution.answer.values).read

    def at_solution(leaf: Node) -> Node:
        return read(leaf.value) if leaf.op == "shared" else leaf

    for plan in plans:
        solved, nodes = plan.template.with_losses, plan.quadrature
        for excess, (i, alpha) in zip(
            plan.template.excesses, solved.tail_levels.items(), strict=True
        ):
            loss = substitute([solved.integrals[i].integrand], at_solution)
            losses = read_out(solved, loss, variables, nodes)[:, 0]
            threshold = weighted_quantile(losses, nodes.weights, alpha)
            variables[excess] = np.maximum(losses - threshold, 0)
    return replace(solution, plans=plans, variables=variables)


def band_size(scenarios: int, width: int) -> int:
    """The threshold's rank varies as the root of the count. At an optimum, `width` may tie."""
    return min(scenarios, 2 * width + 3 * math.isqrt(scenarios) + 16)


class Tail:
    """`losses` and `slopes` are by scenario, and `shares` are their weights in the `value`."""

    def __init__(self, nodes: Quadrature, alpha: float, losses: Array, slopes: Array) -> None:
        self._nodes, self._losses, self._slopes = nodes, losses, slopes
        self._masses = masses = nodes.weights / (1 - alpha)
        order = np.argsort(-losses, kind="stable")
        above = np.cumsum(masses[order]) - masses[order]
        rank = int(np.searchsorted(above, 1)) - 1
        self._threshold, self.shares = losses[order[rank]], np.empty(len(losses))
        self.shares[order] = np.clip(1 - above, 0, masses[order])
        self.value = float(self._threshold + masses @ np.maximum(losses - self._threshold, 0))
        size = band_size(len(losses), slopes.shape[1])
        first = int(np.clip(rank - size // 2, 0, len(losses) - size))
        self._above, self._band = order[:first], order[first : first + size]

    def gradient(self, shares: Array | None = None) -> Array:
        return np.asarray((self.shares if shares is None else shares) @ self._slopes)

    def few(self, size: int) -> tuple[Quadrature, Array]:
        """Return at most `size` scenarios that stand for the tail, and their weights."""
        if len(rows := np.flatnonzero(self.shares)) <= size:
            return part_of(self._nodes, rows), self.shares[rows]
        marks = (np.arange(size) + 0.5) / size * self.shares.sum()
        rows, counts = np.unique(np.searchsorted(np.cumsum(self.shares), marks), return_counts=True)
        return part_of(self._nodes, rows), counts / size

    def added_to(
        self, program: Program, definition: int, decided: Array, columns: Array, rows: Array
    ) -> Program:
        """Let scenarios cross the threshold. The row `definition` has the `gradient` already.

        `columns` are spare ones, for the threshold's change and the excesses, in units of the
        losses' spread. `rows` bound those. The program's start stays where it is in all other rows.
        """
        band, masses, unit = self._band, self._masses, self._losses.std() or 1.0
        gaps, slopes = (self._losses[band] - self._threshold) / unit, self._slopes[band]
        top = [
            -self.shares[band] @ slopes,
            [unit * (1 - masses[self._above].sum())],
            unit * masses[band],
        ]
        block = sparse.vstack(
            [
                np.concatenate(top)[None],
                sparse.hstack([-slopes / unit, np.ones((len(band), 1)), sparse.eye(len(band))]),
            ],
            format="coo",
        )
        places = np.append(definition, rows)[block.row], np.append(decided, columns)[block.col]
        terms = sparse.csr_array((block.data, places), shape=program.linear.shape)
        start, lower, upper, floors = (
            each.copy() for each in (program.start, program.lower, program.upper, program.row_lower)
        )
        start[columns] = np.append(0, np.maximum(gaps, 0))
        lower[columns[0]], upper[columns], floors[rows] = -np.inf, np.inf, 0
        constant = program.constant - terms @ start
        constant[rows] += np.maximum(-gaps, 0)
        return replace(
            program,
            linear=program.linear + terms,
            constant=constant,
            start=start,
            lower=lower,
            upper=upper,
            row_lower=floors,
        )
