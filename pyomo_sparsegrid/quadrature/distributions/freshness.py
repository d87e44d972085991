"""Keep cached rules true for distributions of the user's own, whose behaviour may change.

Rules are cached by marginal. A user's class may read a global, a class attribute or a closure, so
its identity does not say what it is. Its key therefore includes what it does when it is read.
"""

import hashlib
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_sparsegrid.quadrature.distributions.density import QUARTILES
from pyomo_sparsegrid.quadrature.distributions.joint import Factor, Joint, Linear, Scalar
from pyomo_sparsegrid.quadrature.distributions.marginals import Countable, FromDensity, Marginal

OWN = "own"  # The first entry of such a key. Its last is the digest of the behaviour.
# Where the density is read, in distances between the quartiles: closely, then far into the tails.
_REACH = np.sinh(np.linspace(-5, 5, 101)) / 4


def as_it_is_now(joint: Joint) -> Joint:
    """Return `joint` with the present behaviour of the user's own marginals in their keys."""
    fresh = {each: _refreshed(each) for each in set(joint.marginals) if _is_own(each)}
    return _with_marginals(joint, fresh) if fresh else joint


def _is_own(marginal: Marginal) -> bool:
    key = getattr(marginal, "key", None)
    return isinstance(key, tuple) and key[0] == OWN


def _refreshed(marginal: Any) -> Marginal:
    digest = hashlib.sha256()
    # A distribution that fails here fails again where its rule is built, with a full message.
    with warnings.catch_warnings(), suppress(ArithmeticError, ValueError, RuntimeError):
        warnings.simplefilter("ignore")
        quartiles = np.asarray(marginal.quantile(QUARTILES.copy()), float)
        digest.update(quartiles.tobytes())
        low, middle, high = quartiles
        if isinstance(marginal, Countable):
            heights = marginal.pmf(np.round(middle + max(high - low, 4) * _REACH))
        else:
            assert isinstance(marginal, FromDensity)
            heights = marginal.density.pdf(middle + (high - low) * _REACH)
        digest.update(np.asarray(heights, float).tobytes())
    refreshed: Marginal = replace(marginal, key=(*marginal.key[:-1], digest.digest()))
    return refreshed


def _with_marginals(joint: Joint, fresh: dict[Marginal, Marginal]) -> Joint:
    def scalar(each: Scalar) -> Scalar:
        return replace(each, marginal=fresh.get(each.marginal, each.marginal))

    def factor(each: Factor) -> Factor:
        if isinstance(each, Scalar):
            return scalar(each)
        if isinstance(each, Linear):
            return replace(each, scalars=tuple(map(scalar, each.scalars)))
        return replace(each, inner=_with_marginals(each.inner, fresh))

    return Joint([factor(each) for each in joint.factors], joint.labels, joint.name)
