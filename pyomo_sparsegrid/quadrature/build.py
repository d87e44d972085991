"""The entry points for use without Pyomo."""

from collections.abc import Sequence
from typing import Any

from pyomo_sparsegrid.quadrature.arrays import counting_number
from pyomo_sparsegrid.quadrature.distributions.catalogue import as_joint
from pyomo_sparsegrid.quadrature.grids.smolyak import smolyak_grid
from pyomo_sparsegrid.quadrature.grids.spec import GridSpec
from pyomo_sparsegrid.quadrature.nodes import MAX_NODES
from pyomo_sparsegrid.quadrature.result import Quadrature, with_labels
from pyomo_sparsegrid.quadrature.samplers.sampling import sampled


def sparse_grid(
    distribution: Any, level: int | Sequence[int], rule: str | Sequence[str] = "auto"
) -> Quadrature:
    """Return Smolyak's grid for one distribution, or a list of independent ones.

    With the default rule, level q is exact to total degree 2q - 1 in the base variables
    (Chen, Mehrotra and Papp, 2012).

    Parameters
    ----------
    distribution : distribution or list
    level : int or list of int
        From 1. A list has one entry per base variable.
    rule : str or list of str
        The univariate rule.

    Returns
    -------
    Quadrature

    Examples
    --------
    >>> from scipy import stats
    >>> import pyomo_sparsegrid as sg
    >>> q = sg.sparse_grid([stats.norm(1, 2), stats.uniform(0, 1)], level=2)
    >>> len(q), round(q.integrate(lambda x: x[:, 0] ** 2 * x[:, 1]), 12)
    (5, 2.5)
    """
    joint = as_joint(distribution)
    return with_labels(smolyak_grid(GridSpec(joint, level, rule), MAX_NODES), joint.labels)


def sample(
    distribution: Any, size: int, method: str = "sobol", seed: int = 0, *, scramble: bool = True
) -> Quadrature:
    """Return `size` equally likely scenarios. The same seed gives the same ones.

    Parameters
    ----------
    distribution : distribution or list
    size : int
        Powers of two suit Sobol points.
    method : str
        "sobol", "halton", "reverse_halton", "niederreiter", "faure" or "monte_carlo".
    seed : int
    scramble : bool
        If false, a quasi-Monte Carlo sequence is the plain one, from its second point.

    Returns
    -------
    Quadrature

    Examples
    --------
    >>> from scipy import stats
    >>> import pyomo_sparsegrid as sg
    >>> sg.sample(stats.uniform(0, 8), 3, "halton", scramble=False).nodes[:, 0]
    array([4., 2., 6.])
    """
    seed = counting_number(seed, "seed", least=0)
    joint = as_joint(distribution)
    return with_labels(sampled(joint, size, method, seed, scramble), joint.labels)
