"""The errors that a user can cause."""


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
