"""The walk that every picture of a tree of stages shares."""

from collections.abc import Iterator
from typing import Any, Self


class Staged:
    """One stage. `later` are those that follow it directly, and are of its own class."""

    later: Any

    def stages(self) -> Iterator[Self]:
        """Yield this stage and all after it, each before those inside it."""
        yield self
        for each in self.later:
            yield from each.stages()
