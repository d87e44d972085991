"""`Expectation`, `Variance`, `CVaR` and `Probability`."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import InequalityExpression, RangedExpression, SumExpression

from pyomo_sparsegrid.components.statistic import (
    StatisticComponent,
    StatisticData,
    declarable,
    scenario_set,
)
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.expressions.pyomo_types import Expression
from pyomo_sparsegrid.expressions.reader import has_units
from pyomo_sparsegrid.measures.cvar import TailMean
from pyomo_sparsegrid.measures.mean import Mean
from pyomo_sparsegrid.measures.probability.event import HOLDS
from pyomo_sparsegrid.measures.probability.probability import EventProbability
from pyomo_sparsegrid.measures.variance import MeanSquaredDeviation


@declarable("The expected value over a block's scenarios.")
class Expectation(StatisticComponent):
    """The expected value of an expression over the scenarios of a block.

    It stands for ``sum_k w_k f(x, y_k, r_k)``, where the solver or the transformation chooses the
    nodes r and the weights w. Declared inside another statistic's block, it is the next stage.

    Parameters
    ----------
    *index_sets : Set
        As for any Pyomo component.
    block : Block
        One scenario. Its variables and constraints exist once in each.
    distribution : distribution or dict, optional
        Maps names, relative to the block, to distributions. Statistics over one block share its
        scenarios, so one of them declares it.
    expr, rule : expression or callable
        The integrand. Give one of the two.
    first_stage : list, optional
        Variables in the block that all scenarios share, as components, slices or names.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from scipy import stats
    >>> import pyomo_sparsegrid as sg
    >>> m = pyo.ConcreteModel()
    >>> m.x, m.b = pyo.Var(), pyo.Block()
    >>> m.b.d = pyo.Param(mutable=True)
    >>> m.miss = sg.Expectation(block=m.b, distribution=stats.norm(5, 2), expr=(m.x - m.b.d) ** 2)
    >>> m.obj = pyo.Objective(expr=m.miss)
    >>> _ = pyo.SolverFactory("sparsegrid").solve(m)
    >>> round(m.x.value, 6), round(pyo.value(m.miss), 6)
    (5.0, 4.0)
    """

    _measure = Mean()


@declarable("The variance over a block's scenarios.")
class Variance(StatisticComponent):
    """The variance ``E (f - E f)**2`` of an expression over the scenarios of a block.

    Parameters
    ----------
    *index_sets, block, distribution, expr, rule, first_stage
        As for `Expectation`.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from scipy import stats
    >>> import pyomo_sparsegrid as sg
    >>> m = pyo.ConcreteModel()
    >>> m.x, m.b = pyo.Var(), pyo.Block()
    >>> m.b.r = pyo.Param(mutable=True)
    >>> m.risk = sg.Variance(block=m.b, distribution=stats.norm(1, 0.5), expr=m.x * m.b.r)
    >>> m.obj = pyo.Objective(expr=m.risk - m.x)
    >>> _ = pyo.SolverFactory("sparsegrid").solve(m)
    >>> round(m.x.value, 6)
    2.0
    """

    _measure = MeanSquaredDeviation()


@declarable("The mean of a loss's upper tail over a block's scenarios.")
class CVaR(StatisticComponent):
    """The mean of the worst ``1 - alpha`` of a loss.

    It is the least value of ``t + E max(f - t, 0) / (1 - alpha)`` (Rockafellar and Uryasev, 2000),
    so it can be minimised, or bounded from above.

    Parameters
    ----------
    alpha : float
        In [0, 1).
    *index_sets, block, distribution, expr, rule, first_stage
        As for `Expectation`.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import pyomo_sparsegrid as sg
    >>> m = pyo.ConcreteModel()
    >>> m.x, m.b = pyo.Var(bounds=(1, 2)), pyo.Block()
    >>> m.b.loss = pyo.Param(mutable=True)
    >>> losses = sg.Empirical([1, 2, 3, 10])
    >>> m.tail = sg.CVaR(block=m.b, distribution=losses, expr=m.x * m.b.loss, alpha=0.5)
    >>> m.obj = pyo.Objective(expr=m.tail)
    >>> _ = pyo.SolverFactory("sparsegrid").solve(m)
    >>> pyo.value(m.tail)
    6.5
    """

    _measure: TailMean

    def __init__(self, *index_sets: Any, alpha: float = 0.95, **kwargs: Any) -> None:
        super().__init__(*index_sets, **kwargs)
        self.alpha = alpha

    @property
    def alpha(self) -> float:
        return self._measure.alpha

    @alpha.setter
    def alpha(self, alpha: Any) -> None:
        if not isinstance(alpha, Real) or not 0 <= float(alpha) < 1:
            raise SparseGridError(f"CVaR's alpha is {alpha!r}. Give a number in [0, 1), like 0.95.")
        self._require_unexpanded()
        self._measure = TailMean(float(alpha))


class ProbabilityData(StatisticData):
    """Each of `gaps` is at most zero where its inequality holds. The integrand is 1 if all do."""

    __slots__ = ("gaps", "strict")

    def set_value(self, expr: Expression) -> None:
        """Replace the inequalities."""
        sides = list(self._sides_of(expr))
        holds = 1
        if not sides:
            raise SparseGridError(
                f"Probability '{self.name}' has no inequality. Give at least one."
            )
        for small, large, strict in sides:
            room = HOLDS * _size_of_sides(small, large)
            holds = pyo.Expr_if(
                small - large < -room if strict else small - large <= room, holds, 0
            )
        super().set_value(holds)
        self.strict = [strict for _, _, strict in sides]
        self.gaps = [_without_units(small - large) for small, large, _ in sides]

    @property
    def arguments(self) -> list[Expression]:
        return list(self.gaps)

    def _restate(
        self, rewrite: Callable[[Expression], Expression], integrand: Expression, size: float
    ) -> None:
        super().set_value(rewrite(integrand))
        self.gaps = [rewrite(each) for each in self.gaps]

    def _sides_of(self, expr: Expression) -> Iterator[tuple[Expression, Expression, bool]]:
        if isinstance(expr, list | tuple):
            for each in expr:
                yield from self._sides_of(each)
        elif isinstance(expr, InequalityExpression | RangedExpression):
            pairs = itertools.pairwise(expr.args)
            for (small, large), strict in zip(pairs, np.atleast_1d(expr.strict), strict=True):
                yield small, large, bool(strict)

        else:
            raise SparseGridError(
                f"Probability '{self.name}' takes an inequality, such as b.demand <= m.stock, or a "
                f"list of them. It was given {expr!s:.80}."
            )

    @property
    def error(self) -> float:
        """Three standard errors of the value."""
        return float(scenario_set(self).sampling_error(self))


def _without_units(expression: Expression) -> Expression:
    return expression / pyo.units.get_units(expression) if has_units(expression) else expression


def _size_of_sides(small: Expression, large: Expression) -> Expression:
    """Return the size of an inequality that binds: its sides', or against zero its terms'."""
    for zero, other in ((small, large), (large, small)):
        if isinstance(zero, Real) and not zero and isinstance(other, SumExpression):
            return abs(other.args[0]) + abs(other.args[-1])
    return abs(small) + abs(large)


def _given(inequalities: Expression, *index: Any) -> Expression:
    return inequalities


@declarable("The probability that inequalities hold in a block's scenarios.")
class Probability(StatisticComponent):
    """The probability that an inequality holds, or that a list of them hold together.

    ``m.safe >= 0.95`` is a chance constraint. On finitely many outcomes it is exact. Otherwise the
    solver sees a quantile, so the model needs no binaries. After a direct solve the value, and its
    `error`, come from fresh samples or, where the outcomes are finite, from all of them.

    Parameters
    ----------
    expr, rule : inequality, list of inequalities, or callable
        They may read the first stage, the random parameters, states and linear recourse. Where the
        model uses the probability, it is that of some feasible recourse satisfying them.
    *index_sets, block, distribution, first_stage
        As for `Expectation`.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from scipy import stats
    >>> import pyomo_sparsegrid as sg
    >>> m = pyo.ConcreteModel()
    >>> m.stock, m.b = pyo.Var(), pyo.Block()
    >>> m.b.d = pyo.Param(mutable=True)
    >>> m.safe = sg.Probability(block=m.b, distribution=stats.norm(10, 2), expr=m.b.d <= m.stock)
    >>> m.service = pyo.Constraint(expr=m.safe >= 0.95)
    >>> m.obj = pyo.Objective(expr=m.stock)
    >>> _ = pyo.SolverFactory("sparsegrid").solve(m)
    >>> round(m.stock.value, 2), round(pyo.value(m.safe), 3)
    (13.29, 0.95)
    """

    _measure = EventProbability()
    _ComponentDataClass = ProbabilityData

    def __init__(self, *index_sets: Any, expr: Expression = None, **kwargs: Any) -> None:
        if expr is not None and kwargs.get("rule") is None:
            # Pyomo would read a list by index.
            kwargs["rule"] = partial(_given, expr)
            expr = None
        super().__init__(*index_sets, expr=expr, **kwargs)
