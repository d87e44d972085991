"""Name what in a model is likely to blame, where a solve ends without a point."""

from collections.abc import Sequence
from dataclasses import replace

from pyomo.opt import TerminationCondition

from pyomo_sparsegrid.certificate.failures import VERDICTS
from pyomo_sparsegrid.certificate.verdict import Verdict
from pyomo_sparsegrid.scaling.cusps import cusps_of
from pyomo_sparsegrid.scaling.parts import Part
from pyomo_sparsegrid.scaling.scales import Scales
from pyomo_sparsegrid.structure.decisions import surplus_equalities
from pyomo_sparsegrid.structure.structure import Structure


def with_likely_cause(
    verdict: Verdict, structure: Structure, parts: Sequence[Part], scales: Scales
) -> Verdict:
    if verdict.feasible or verdict.condition == TerminationCondition.unbounded:
        return verdict
    cause = _too_many_equations(structure)
    if cause is None and verdict.condition not in VERDICTS:
        cause = _cusp(structure, parts, scales)
    return replace(verdict, message=f"{verdict.message}. {cause}") if cause else verdict


def _too_many_equations(structure: Structure) -> str | None:
    """A specification that the deterministic model met by design must now hold in any outcome."""
    for template in structure.stages:
        count, rows = surplus_equalities(template.stated.symbolic)
        rows = [row for row in rows if row.origin is not None]
        if any(node.reads for row in rows for node in row.nodes):
            # A specification is mostly a single constraint, and comes after the balances.
            suspect = min(reversed(rows), key=lambda row: len(row.origin.parent_component()))
            return (
                f"Block '{template.block.name}' has {count} more equation{'s' * (count > 1)} than "
                f"its own variables can meet in every outcome, such as '{suspect.name}'. Unless "
                "the others imply it, make it an inequality, or take a variable out of the first "
                "stage"
            )
    return None


def _cusp(structure: Structure, parts: Sequence[Part], scales: Scales) -> str | None:
    variables = (each.origin for part in parts[1:] for each in part.symbolic.free)
    if not (cusps := cusps_of(structure, parts, scales, variables)):
        return None
    return (
        f"A power of '{cusps[0].variables[0].name}' has an infinite slope at zero. If a scenario "
        "can end there, give that variable a small positive lower bound"
    )
