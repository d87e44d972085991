"""Solve batches on the user's executor, whose workers can neither be counted nor addressed."""

import pickle
import threading
import uuid
from collections import OrderedDict, deque
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, wait
from itertools import islice
from typing import Any

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.errors import SparseGridError
from pyomo_sparsegrid.subproblems.engine import Engine, Responses
from pyomo_sparsegrid.subproblems.workers.pool import PATIENCE, Pool, Task, keep_freed_memory

_AHEAD = 64  # Batches in flight.
_received = threading.local()


def _work(key: str, payload: bytes | None, task: Task) -> Any:
    """Run in a worker. Return None if it has not been sent the engine yet."""
    keep_freed_memory()
    engines: OrderedDict[str, Engine] = vars(_received).setdefault("engines", OrderedDict())
    if key not in engines:
        if payload is None:
            return None
        engines[key] = pickle.loads(payload)
        while len(engines) > 8:
            engines.popitem(last=False)
    return engines[key].solve(*task)


class ExecutorPool(Pool):
    def __init__(self, executor: Executor, deadline: Deadline) -> None:
        super().__init__(deadline)
        if hasattr(executor, "get_executor"):  # A Dask client.
            executor = executor.get_executor(pure=False)
        if not hasattr(executor, "submit"):
            raise SparseGridError(
                f"executor={executor!r} has no submit method. Give a concurrent.futures executor "
                "or a Dask Client."
            )
        self._executor = executor
        self._keys: dict[Engine, str] = {}
        self._payloads: dict[Engine, bytes] = {}

    def solve(self, engine: Engine, tasks: Iterator[Task]) -> Iterator[Responses]:
        queue: deque[list[Any]] = deque()
        try:
            while True:
                for task in islice(tasks, _AHEAD - len(queue)):
                    queue.append([task, self._submit(engine, task)])
                if not queue:
                    return
                task, future = queue[0]
                while not wait([future], PATIENCE).done and not future.done():
                    self.deadline.check()
                self.deadline.check()
                try:
                    result = future.result()
                except (Exception, CancelledError) as error:
                    self._report(repr(error))
                    result = engine.solve(*task)  # If the fault is the task's own, it shows here.
                if result is None:
                    # A worker that lacks the engine refuses many tasks at once. One of them takes
                    # it there, and the others go again without it.
                    for entry in queue:
                        if _refused(entry[1]):
                            entry[1] = self._submit(engine, entry[0], entry is queue[0])
                    continue
                queue.popleft()
                yield result
        finally:
            for _, future in queue:
                future.cancel()

    def _submit(self, engine: Engine, task: Task, with_engine: bool = False) -> Any:
        key = self._keys.setdefault(engine, uuid.uuid4().hex)
        if with_engine and engine not in self._payloads:
            self._payloads[engine] = pickle.dumps(engine)
        payload = self._payloads[engine] if with_engine else None
        try:
            return self._executor.submit(_work, key, payload, task)
        except BrokenExecutor as error:
            failed = Future[Any]()
            failed.set_exception(error)
            return failed


def _refused(future: Any) -> bool:
    finished = future.done() and not future.cancelled() and future.exception() is None
    return bool(finished and future.result() is None)
