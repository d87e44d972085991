"""Univariate rules by name and level."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import fft

from pyomo_sparsegrid.errors import MomentError, SparseGridError
from pyomo_sparsegrid.quadrature.arrays import Array
from pyomo_sparsegrid.quadrature.distributions.marginals import (
    UNIFORM,
    Beta,
    Marginal,
    StandardNormal,
)
from pyomo_sparsegrid.quadrature.rules.patterson import nested_rules
from pyomo_sparsegrid.quadrature.rules.recurrence import Rule, gauss_rule
from pyomo_sparsegrid.quadrature.rules.tables import SEQUENCES, tabulated_rules

_LAST_DOUBLING_LEVEL = 17  # Such a rule has over 65,000 nodes.
_AT_THE_END = 1e-13  # A node this near to the support's end is on it, but for rounding.


@lru_cache(maxsize=65536)
def rule_at(marginal: Marginal, name: str, level: int) -> Rule:
    """Return the rule of a named sequence at `level`, from 1, with nodes in the marginal's units.

    A node that two levels share is the same float in both.
    """
    if name in _ON_UNIT_INTERVAL:
        return _transformed(marginal, name, level)
    if name in ("genz_keister", "gauss_hermite") and marginal != StandardNormal():
        raise SparseGridError(
            f'rule="{name}" is for normal variables, not for {marginal.name}. '
            'Use rule="auto", or a list with one rule per dimension.'
        )
    marginal.require_degree(2 * level - 1)
    rule = _FOR_OWN_MEASURE[name](marginal, level)
    shift, scale = marginal.frame
    nodes = shift + scale * rule.nodes
    for end in marginal.support:
        if np.isfinite(end):
            nodes[abs(nodes - end) < _AT_THE_END * abs(shift - end)] = end
    return Rule(np.clip(nodes, *marginal.support), rule.weights, rule.degree)


def check_rule_name(name: object) -> str:
    if not isinstance(name, str) or name not in RULES:
        raise SparseGridError(f"There is no rule {name!r}. Use one of {', '.join(RULES)}.")
    return name


@lru_cache(maxsize=4096)
def _nested(marginal: Marginal, first_step_only: bool) -> list[Rule]:
    if marginal in SEQUENCES:
        return tabulated_rules(marginal)
    if isinstance(marginal, Beta) and marginal.alpha > marginal.beta:
        mirror = _nested(Beta(marginal.beta, marginal.alpha), first_step_only)
        return [Rule(-rule.nodes, rule.weights, rule.degree) for rule in mirror]
    return nested_rules(marginal, first_step_only)


def _gauss(marginal: Marginal, level: int) -> Rule:
    return gauss_rule(marginal.recurrence(level), level)


def _patterson(marginal: Marginal, level: int) -> Rule:
    rules = [_gauss(marginal, 1)] if level == 1 else _nested(marginal, level == 2)
    if level > len(rules):
        raise SparseGridError(
            f"The nested rules for {marginal.name} end at level {len(rules)} "
            f"({len(rules[-1].nodes)} nodes, degree {rules[-1].degree}), and level {level} is "
            'asked for. Use rule="auto", which goes on with Gauss rules.'
        )
    if rules[level - 1].degree < 2 * level - 1:
        raise MomentError(f'{marginal.name} has too few moments for nested rules. Use rule="auto".')
    return rules[level - 1]


@lru_cache(maxsize=65536)  # Each level needs the one before.
def _auto(marginal: Marginal, level: int) -> Rule:
    if level == 1:
        return _gauss(marginal, 1)
    rules = _nested(marginal, level == 2)
    if level <= len(rules) and rules[level - 1].degree >= 2 * level - 1:
        return rules[level - 1]
    before = _auto(marginal, level - 1)
    size = min(max(level, (before.degree + 1) // 2 + 1), (marginal.max_degree + 1) // 2)
    return _gauss(marginal, size) if 2 * size - 1 > before.degree else before


def _transformed(marginal: Marginal, name: str, level: int) -> Rule:
    if name not in ("gkp", "gauss_legendre") and level > _LAST_DOUBLING_LEVEL:
        raise SparseGridError(
            f'rule="{name}" ends at level {_LAST_DOUBLING_LEVEL}. Use a lower one.'
        )
    unit = _ON_UNIT_INTERVAL[name](level)
    nodes = np.asarray(marginal.quantile(unit.nodes), dtype=float)
    if not np.isfinite(nodes).all():
        raise SparseGridError(
            f'rule="{name}" has a node at an end of the unit interval, which {marginal.name} maps '
            'to infinity. Use rule="auto" or rule="gkp", or truncate the distribution.'
        )
    return Rule(nodes, unit.weights, unit.degree if marginal == UNIFORM else 0)


def _midpoint(level: int) -> Rule:
    size = 2 ** (level - 1)
    return Rule((np.arange(size) + 0.5) / size, np.full(size, 1 / size), degree=1)


def _rectangle(level: int) -> Rule:
    size = 2 ** (level - 1)
    return Rule(np.arange(size) / size, np.full(size, 1 / size), degree=0)


def _halve_ends(weights: Array) -> Array:
    weights[[0, -1]] /= 2
    return weights / weights.sum()


def _trapezoid(level: int) -> Rule:
    if level == 1:
        return _midpoint(1)
    cells = 2 ** (level - 1)
    return Rule(np.arange(cells + 1) / cells, _halve_ends(np.ones(cells + 1)), degree=1)


def _clenshaw_curtis(level: int) -> Rule:
    """The weights are the cosine transform of the Chebyshev polynomials' integrals."""
    if level == 1:
        return _midpoint(1)
    cells = 2 ** (level - 1)
    integrals = np.zeros(cells + 1)
    integrals[::2] = 1 / (1 - np.arange(0, cells + 1, 2.0) ** 2)
    nodes = (1 + np.sin(np.pi * (np.arange(cells + 1) / cells - 0.5))) / 2
    return Rule(nodes, _halve_ends(fft.dct(integrals, type=1)), degree=cells + 1)


_FOR_OWN_MEASURE: dict[str, Callable[[Marginal, int], Rule]] = {
    "auto": _auto,
    "patterson": _patterson,
    "gauss": _gauss,
    "genz_keister": _patterson,
    "gauss_hermite": _gauss,
}
_ON_UNIT_INTERVAL: dict[str, Callable[[int], Rule]] = {
    "gkp": lambda level: rule_at(UNIFORM, "patterson", level),
    "gauss_legendre": lambda level: rule_at(UNIFORM, "gauss", level),
    "clenshaw_curtis": _clenshaw_curtis,
    "trapezoid": _trapezoid,
    "midpoint": _midpoint,
    "rectangle": _rectangle,
}
RULES = (*_FOR_OWN_MEASURE, *_ON_UNIT_INTERVAL)
