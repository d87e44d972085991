"""The errors that a user can cause."""

from collections.abc import Sequence


class SparseGridError(ValueError):
    """A model, distribution or option that cannot be used. The message gives the way out.

    Examples
    --------
    >>> import pyomo_sparsegrid as sg
    >>> try:
    ...     sg.Empirical([])
    ... except sg.SparseGridError as error:
    ...     print(error)
    Empirical's data must not be empty.
    """


class NegativeWeightError(SparseGridError):
    """Negative weights would meet free decisions, a probability or a variance, and mislead it.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import pyomo_sparsegrid as sg
    >>> m = pyo.ConcreteModel()
    >>> m.y, m.d = pyo.Var(), pyo.Param(mutable=True)
    >>> m.cost = pyo.Objective(expr=(m.y - m.d) ** 2)
    >>> s, signed = sg.two_stage(m, {"d": None}, []), sg.Quadrature([1, 2], [2, -1])
    >>> try:
    ...     pyo.SolverFactory("sparsegrid").solve(s, quadrature=signed)
    ... except sg.NegativeWeightError as error:
    ...     print(str(error).split(",")[0])
    block 'scenario' has 1 free decision per scenario (scenario.y)
    """


class MomentError(SparseGridError):
    """A distribution lacks the moments that a rule needs.

    Examples
    --------
    >>> from scipy import stats
    >>> import pyomo_sparsegrid as sg
    >>> try:
    ...     sg.sparse_grid(stats.cauchy(), 2)
    ... except sg.MomentError as error:
    ...     print(str(error).split(",")[0])
    cauchy() has no mean
    """


class ScenarioLimitError(SparseGridError):
    """The work asked for is past a size limit. Nothing was built.

    Examples
    --------
    >>> import pyomo_sparsegrid as sg
    >>> try:
    ...     sg.sample(sg.Empirical([1, 2]), 10**9)
    ... except sg.ScenarioLimitError as error:
    ...     print(str(error).split(" and")[0])
    The sample takes at least 1,000,000,000 scenarios,
    """


class UnsupportedModelError(SparseGridError):
    """The solver cannot handle a part of the model.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import pyomo_sparsegrid as sg
    >>> m = pyo.ConcreteModel()
    >>> m.n = pyo.Var(domain=pyo.Integers)
    >>> m.cost = pyo.Objective(expr=m.n**2)
    >>> try:
    ...     pyo.SolverFactory("sparsegrid.ipopt").solve(m)
    ... except sg.UnsupportedModelError as error:
    ...     print(str(error).split(",")[0])
    'n' is an integer variable
    """


def listed(names: Sequence[str], most: int = 6) -> str:
    """Join the first few names, for a message."""
    return ", ".join(names[:most]) + (
        f" and {len(names) - most:,} more" if len(names) > most else ""
    )
