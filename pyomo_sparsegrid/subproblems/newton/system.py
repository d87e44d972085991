"""A scenario as a square system: its equations or, with decisions, its optimality conditions."""

import casadi
import numpy as np
from scipy.sparse import csgraph

from pyomo_sparsegrid.expressions.compiled.batched import Batched
from pyomo_sparsegrid.expressions.compiled.symbolic import Symbolic
from pyomo_sparsegrid.expressions.compiled.tape import pick
from pyomo_sparsegrid.expressions.optimality import complementarity, lagrangian_of
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.subproblems.engine import gradient, inequalities, known_symbols
from pyomo_sparsegrid.subproblems.newton.interior_point import InteriorPoint, Layout

_LEAST_BARRIER = 1e-22  # It keeps complementarity differentiable where both factors vanish.


class System:
    """The `order` unknowns are the variables and, with `decisions`, the multipliers.

    Those belong to the rows `equalities` and to the inequalities `sides`. Complementarity is the
    equation of Kanzow (1996). Most functions take the unknowns and what is known:

    - `residuals`, their `jacobian`, and their `pushes`: derivatives in the first stage and prices.
    - `seeded`, given a seed too, is the gradient in the unknowns of that sum of the outputs.
    - `total`, given the adjoint as well, is that sum's gradient in the first stage and prices.
    - `curvature` is the Lagrangian's, in the variables and the first stage. States must be given
      their multipliers.
    - `misses` takes only the variables. It has the equalities that the others should imply.
    """

    def __init__(self, symbolic: Symbolic, decisions: bool) -> None:
        e = symbolic.expressions
        (barrier, prices, known) = known_symbols(symbolic)
        count = len(symbolic.free)
        places, signs = symbolic.sides
        equalities = np.flatnonzero(symbolic.equal & symbolic.local_rows)
        self.equalities = _independent(symbolic, equalities, count - decisions)
        equations = pick(e.body - e.lower, self.equalities)
        cost = casadi.dot(prices, e.outputs)
        multipliers = casadi.SX.sym("multiplier", len(self.equalities))

        # States ignore their inequalities, which are checked afterwards.
        local = np.append(symbolic.local_rows, np.ones(count, bool))
        self.sides = np.flatnonzero(local[places] & decisions)
        slacks = pick(inequalities(symbolic)[0], self.sides)
        side_multipliers = casadi.SX.sym("side", len(self.sides))
        lagrangian = lagrangian_of(
            cost, [(equations, multipliers)], [(slacks, side_multipliers)], _sum_of
        )
        unknowns = e.free
        residuals = equations
        if decisions:
            # The barrier also relaxes each inequality. A capacity of zero leaves no interior.
            least = casadi.fmax(barrier, _LEAST_BARRIER)
            gaps = complementarity(slacks + barrier, side_multipliers, least, casadi.sqrt)
            unknowns = casadi.vertcat(e.free, multipliers, side_multipliers)
            residuals = casadi.vertcat(gradient(lagrangian, e.free), equations, gaps)
            jacobian = _optimality_jacobian(residuals, slacks, unknowns, count)
        else:
            jacobian = casadi.jacobian(equations, e.free)

        self.order = unknowns.numel()
        inputs = [unknowns, known]
        moved = casadi.vertcat(e.decided, prices)
        pushes = casadi.jacobian(residuals, moved)
        self.residuals = Batched(inputs, casadi.densify(residuals))
        self.jacobian = Batched(inputs, jacobian)
        self.pushes = Batched(inputs, pushes, seldom=True)

        self.seeded, self.total = _adjoint_functions(inputs, e.outputs, moved, pushes)

        if decisions:  # The optimality conditions have been differentiated already.
            mixed = pushes[:count, : e.decided.numel()]
            first = _symmetric_jacobian(gradient(lagrangian, e.decided), e.decided)
            curvature = casadi.blockcat(jacobian[:count, :count], mixed, mixed.T, first)
        else:
            both = casadi.vertcat(e.free, e.decided)
            curvature = _symmetric_jacobian(gradient(lagrangian, both), both)
        adjoints = casadi.SX(0, 1) if decisions else multipliers
        self.curvature = Batched([*inputs, adjoints], curvature, seldom=True)

        spare = np.setdiff1d(np.flatnonzero(symbolic.equal), self.equalities)
        misses = pick((e.body - e.lower) / casadi.fmax(1, casadi.fabs(e.lower)), spare)
        self.misses = Batched([e.free, known], misses)

        rows = np.flatnonzero(symbolic.local_rows) if decisions else self.equalities
        program = casadi.Function("one", [e.free, known], [cost, pick(e.body, rows)])
        sides = places[self.sides], signs[self.sides]
        layout = Layout(len(symbolic.rows), rows, self.equalities, *sides)
        self.interior = InteriorPoint(program, layout, decisions)


def _symmetric_jacobian(slopes: casadi.SX, symbols: casadi.SX) -> casadi.SX:
    """Differentiate a gradient. A row that reads all symbols then costs one sweep, not one each."""
    return casadi.jacobian(slopes, symbols, {"symmetric": True})


def _optimality_jacobian(
    residuals: casadi.SX, slacks: casadi.SX, unknowns: casadi.SX, count: int
) -> casadi.SX:
    """The first `count` rows are a gradient, whose slopes in the multipliers the others have."""
    variables = unknowns[:count, :]
    hessian = _symmetric_jacobian(residuals[:count, :], variables)
    below = casadi.jacobian(residuals[count:, :], unknowns)
    equations = below[: below.size1() - slacks.numel(), :count]
    above = casadi.horzcat(hessian, equations.T, -casadi.jacobian(slacks, variables).T)
    return casadi.vertcat(above, below)


def _adjoint_functions(
    inputs: list[casadi.SX], outputs: casadi.SX, moved: casadi.SX, pushes: casadi.SX
) -> tuple[Batched, Batched]:
    """Return the two ends of an adjoint solve, for a sum of the `outputs` with given seeds.

    The first gives its right-hand side. The second takes its solution, and gives the sum's total
    derivative in `moved`, by which the residuals change as `pushes` says.
    """
    unknowns = inputs[0]
    seed = casadi.SX.sym("seed", outputs.numel())
    adjoint = casadi.SX.sym("adjoint", unknowns.numel())
    seeded = casadi.dot(seed, outputs)
    total = casadi.densify(gradient(seeded, moved) - casadi.mtimes(pushes.T, adjoint))
    return Batched([*inputs, seed], gradient(seeded, unknowns)), Batched(
        [*inputs, seed, adjoint], total
    )


def _independent(symbolic: Symbolic, equalities: Array, most: int) -> Array:
    """Where there are over `most` equalities, keep those that a matching gives a variable."""
    if len(equalities) <= most:
        return equalities
    e = symbolic.expressions
    jacobian = casadi.jacobian(pick(e.body - e.lower, equalities), e.free)
    pattern = Batched([e.free, known_symbols(symbolic)[2]], jacobian)
    matched = csgraph.maximum_bipartite_matching(pattern.matrix(np.ones(pattern.size)))
    return np.asarray(equalities[np.sort(matched[matched >= 0])])


def _sum_of(terms: list[casadi.SX]) -> casadi.SX:
    return casadi.sum1(casadi.vertcat(*terms))
