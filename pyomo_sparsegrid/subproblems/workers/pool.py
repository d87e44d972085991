"""What local processes and executors have in common."""

import logging
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.subproblems.engine import Engine, Responses

logger = logging.getLogger("pyomo_sparsegrid")

Task = tuple[Any, ...]
PATIENCE = 0.1  # Seconds between looks at the deadline.


class Pool:
    """This one solves every batch in the calling process."""

    def __init__(self, deadline: Deadline) -> None:
        self.deadline = deadline
        self._warned = False

    def solve(self, engine: Engine, tasks: Iterator[Task]) -> Iterator[Responses]:
        """Yield ``engine.solve(*task)`` for each task, in order."""
        keep_freed_memory()
        for task in tasks:
            self.deadline.check()
            result = engine.solve(*task)
            self.deadline.check()  # The engine may have left it unfinished.
            yield result

    def stop(self) -> None:
        """End the processes that the pool started."""

    def _report(self, cause: str) -> None:
        if not self._warned:
            self._warned = True
            logger.warning("A worker failed (%s). Its scenarios are solved again.", cause)


@cache
def keep_freed_memory() -> None:
    """Once it has freed a block this large, glibc stops returning each batch's to the system."""
    np.empty(30 * 2**20, np.uint8)
