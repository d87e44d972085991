"""The walk that every picture of a tree of stages shares."""

from collections.abc import Iterator
from typing import Any, Self

from pyomo_sparsegrid.errors import ScenarioLimitError

# With two outcomes in each, far fewer stages are already past any limit on scenarios.
MAX_STAGES = 100


def too_deep(what: str) -> ScenarioLimitError:
    return ScenarioLimitError(
        f"The model has {what}, and a tree that deep cannot be built. Merge stages, by putting "
        "the parameters of several periods in one block."
    )


class Staged:
    """One stage. `later` are those that follow it directly, and are of its own class."""

    later: Any

    def stages(self) -> Iterator[Self]:
        """Yield this stage and all after it, each before those inside it."""
        waiting = [self]
        while waiting:
            yield (stage := waiting.pop())
            waiting += reversed(stage.later)
