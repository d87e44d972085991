"""Choose where batches of scenarios go, from the options `workers` and `executor`."""

import multiprocessing
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.subproblems.engine import Engine, Responses
from pyomo_sparsegrid.subproblems.workers.executors import ExecutorPool
from pyomo_sparsegrid.subproblems.workers.local_processes import LocalProcesses
from pyomo_sparsegrid.subproblems.workers.pool import Pool, Task


class Workers:
    """`count` local processes, or the user's `executor`, which stays theirs to shut down."""

    def __init__(self, count: int, executor: Executor | None, deadline: Deadline) -> None:
        if executor is not None and count > 1:
            raise SparseGridError("workers starts processes, and executor has its own. Give one.")
        if count > 1 and multiprocessing.current_process().daemon:
            raise SparseGridError(
                f"workers={count} starts processes, and Python lets no daemon process do that, "
                "such as one of a multiprocessing.Pool. Use workers=1 here, or call from a "
                "concurrent.futures.ProcessPoolExecutor."
            )
        self.deadline = deadline
        self._here = Pool(deadline)
        self._pool = self._here
        if executor is not None:
            self._pool = ExecutorPool(executor, deadline)
        elif count > 1:
            self._pool = LocalProcesses(count, deadline)

    def solve(self, engine: Engine, tasks: Iterable[Task], count: int) -> Iterator[Responses]:
        """Yield ``engine.solve(*task)`` for each of the `count` tasks, in order."""
        return (self._pool if count > 1 else self._here).solve(engine, iter(tasks))

    def stop(self) -> None:
        """From now on, batches are solved here."""
        self._pool.stop()
        self._pool = self._here
