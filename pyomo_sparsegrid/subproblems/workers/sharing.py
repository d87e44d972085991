"""Choose where batches of scenarios go, from the options `workers` and `executor`."""

import multiprocessing
from collections.abc import Iterable, Iterator
from typing import Any

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.subproblems.workers.executors import ExecutorPool
from pyomo_sparsegrid.subproblems.workers.local_processes import LocalProcesses
from pyomo_sparsegrid.subproblems.workers.pool import Pool, Task


class Workers:
    """`count` local processes, or the user's `executor`, which stays theirs to shut down."""

    def __init__(self, count: int, executor: Any, deadline: Deadline) -> None:
        if executor is not None and count > 1:
            raise SparseGridError("workers starts processes, and executor has its own. Give one.")
        if count > 1 and multiprocessing.current_process().daemon:
            raise SparseGridError(
                f"workers={count} starts processes, and Python lets no daemon process do that, "
                "such as one of a multiprocessing.Pool. Use workers=1 here, or call from a "
                "concurrent.futures.ProcessPoolExecutor."
            )
        self.deadline = deadline
        self._here = self._pool = Pool(deadline)
        if executor is not None:
            self._pool = ExecutorPool(executor, deadline)
        elif count > 1:
            self._pool = LocalProcesses(count, deadline)

    def solve(self, engine: Any, tasks: Iterable[Task], count: int) -> Iterator[Any]:
        """Yield ``engine.solve(*task)`` for each of the `count` tasks, in order."""
        return (self._pool if count > 1 else self._here).solve(engine, iter(tasks))

    def stop(self) -> None:
        """From now on, batches are solved here."""
        self._pool.stop()
        self._pool = self._here
