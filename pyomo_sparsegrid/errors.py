"""The errors that a user can cause."""

from collections.abc import Sequence


class SparseGridError(ValueError):
    """A model, distribution or option that cannot be used. The message gives the way out."""


class NegativeWeightError(SparseGridError):
    """Negative weights would meet free decisions, and the optimum would be false."""


class MomentError(SparseGridError):
    """A distribution lacks the moments that a rule needs."""


class ScenarioLimitError(SparseGridError):
    """The work asked for is past a size limit. Nothing was built."""


class UnsupportedModelError(SparseGridError):
    """The solver cannot handle a part of the model."""


def listed(names: Sequence[str], most: int = 6) -> str:
    """Join the first few names, for a message."""
    return ", ".join(names[:most]) + (
        f" and {len(names) - most:,} more" if len(names) > most else ""
    )
