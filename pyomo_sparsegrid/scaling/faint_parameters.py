"""Warn of parameters whose spread is lost beside their mean, which no change of units can mend."""

import logging

from pyomo_sparsegrid.errors import listed
from pyomo_sparsegrid.quadrature.distributions.catalogue import spread_points
from pyomo_sparsegrid.structure.structure import Structure

logger = logging.getLogger("pyomo_sparsegrid")

_FAINT = 2e-6  # Of a parameter's size. Solvers keep a row only to 1e-7 of its largest term.
_ROUNDING = 1e-13  # A parameter whose relative spread is smaller is constant.


def warn_of_faint_parameters(structure: Structure) -> None:
    for template in structure.stages:
        if template.joint is None or not template.rows:
            continue
        table = spread_points(template.joint)
        spreads = table.max(axis=0) - table.min(axis=0)
        sizes = abs(table).max(axis=0)
        is_faint = (_ROUNDING * sizes < spreads) & (spreads < _FAINT * sizes)
        if names := [
            repr(p.name) for p, own in zip(template.parameters, is_faint, strict=False) if own
        ]:
            logger.warning(
                "%s: the spread is about a millionth of the mean or less, so a solver's tolerances "
                "can hide it in a constraint. Write the model in deviations from the mean.",
                listed(names, 3),
            )
