"""A distribution that depends on the period before."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from numpy.typing import ArrayLike

from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.quadrature.arrays import Array, finite_array, read_only

_SUM = 1e-5  # Probabilities that are typed with a few digits, such as 0.333333, still pass.


class Markov:
    """A Markov chain of distributions, for `multi_stage`.

    Each period is in one state, which is seen together with its outcome.

    Parameters
    ----------
    states : list
        A distribution, or a number, for each state.
    transition : array
        ``transition[i][j]`` is the probability that state j follows state i.
    initial : array
        The states' probabilities in the first period.

    Examples
    --------
    >>> import pyomo_sparsegrid as sg
    >>> prices = sg.Markov([20, 80], [[0.9, 0.1], [0.5, 0.5]], [1, 0])
    >>> (prices.initial @ prices.transition).tolist()
    [0.9, 0.1]
    """

    def __init__(self, states: Sequence[Any], transition: ArrayLike, initial: ArrayLike) -> None:
        if isinstance(states, Mapping | str) or not hasattr(states, "__len__"):
            raise SparseGridError("Markov's states must be a list of distributions or numbers.")
        self.states = tuple(states)
        count = len(self.states)
        self.transition = _probabilities(transition, "transition", (count, count))
        self.initial = _probabilities(initial, "initial", (count,))

    def __repr__(self) -> str:
        return f"Markov, with {len(self.states)} states"

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self


def _probabilities(values: ArrayLike, name: str, shape: tuple[int, ...]) -> Array:
    table = finite_array(values, f"Markov's {name}")
    if table.shape != shape:
        raise SparseGridError(
            f"Markov has {shape[0]} states, so its {name} needs the shape {shape}, not "
            f"{table.shape}."
        )
    sums = table.sum(axis=-1, keepdims=True)
    if table.min() < 0 or abs(sums - 1).max() > _SUM:
        row = f"row {int(abs(sums - 1).argmax())} of " * (len(shape) > 1)
        raise SparseGridError(
            f"In Markov, {row}{name} must be probabilities that sum to one. Each row leads from a "
            "state, so transpose the matrix if its columns do."
        )
    return read_only(table / sums)
