"""Share batches of scenarios among processes. Results come back in the order of the batches."""

import gc
import logging
import multiprocessing
import pickle
import signal
import sys
import threading
import time
import uuid
import warnings
from collections import OrderedDict, deque
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import ExitStack
from functools import cache
from typing import Any

import highspy
import loky
import numpy as np
from threadpoolctl import threadpool_limits

from pyomo_sparsegrid.errors import SparseGridError

logger = logging.getLogger("pyomo_sparsegrid")

_RETRIES = 3
_AHEAD = 64  # Batches in flight on an executor whose size is not known.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_FORK = sys.platform == "linux"  # It saves the seconds that a worker's imports would take.
_received = threading.local()

Task = tuple[Any, ...]


class OutOfTimeError(Exception):
    """The time limit came during a step that has no result until it ends."""


class Deadline:
    def __init__(self, seconds: float | None) -> None:
        self._end = None if seconds is None else time.monotonic() + seconds

    @property
    def remaining(self) -> float | None:
        return None if self._end is None else max(self._end - time.monotonic(), 1e-3)

    def late(self) -> bool:
        return self._end is not None and time.monotonic() > self._end

    def check(self) -> None:
        if self.late():
            raise OutOfTimeError


@cache
def _keep_freed_memory() -> None:
    """Once it has freed a block this large, glibc stops returning each batch's to the system."""
    np.empty(30 * 2**20, np.uint8)


def _work(key: str, payload: bytes | None, task: Task) -> Any:
    """Run in a worker. Return None if it has not been sent the engine yet."""
    _keep_freed_memory()
    engines: OrderedDict[str, Any] = vars(_received).setdefault("engines", OrderedDict())
    if key not in engines:
        if payload is None:
            return None
        engines[key] = pickle.loads(payload)
        while len(engines) > 8:
            engines.popitem(last=False)
    return engines[key].solve(*task)


def _set_up(engines: dict[str, Any]) -> None:
    """Run in a new worker. The caller handles Ctrl-C, and a fork has none of HiGHS's threads."""
    _received.engines = OrderedDict(engines)
    gc.freeze()  # A collection would make it copy the caller's memory.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    highspy.Highs.resetGlobalScheduler(False)


class Workers:
    """`count` local processes, or the user's `executor`, which stays theirs to shut down."""

    def __init__(self, count: int, executor: Any, deadline: Deadline) -> None:
        if executor is not None and count > 1:
            raise SparseGridError("workers starts processes, and executor has its own. Give one.")
        if hasattr(executor, "get_executor"):  # A Dask client.
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise SparseGridError(
                f"executor={executor!r} has no submit method. Give a concurrent.futures executor "
                "or a Dask Client."
            )
        self._count, self._executor, self.deadline = count, executor, deadline
        self._name = uuid.uuid4().hex
        self._engines: dict[str, Any] = {}
        self._payloads: dict[str, bytes] = {}
        self._limits = ExitStack()

    def stop(self) -> None:
        if self._count > 1 and self._executor is not None:
            self._executor.shutdown(wait=True, kill_workers=True)
            self._executor = None
        self._limits.close()

    def prepare(self) -> None:
        """Let new processes do their imports meanwhile. Forks wait, to inherit the engine."""
        if not _FORK:
            self._start()

    def _start(self) -> None:
        if self._count > 1 and self._executor is None:
            if _FORK:  # Forks do not read the environment again, but they inherit this.
                self._limits.enter_context(threadpool_limits(1))
                for engine in self._engines.values():
                    engine.prepare()
            self._executor = loky.ProcessPoolExecutor(
                self._count,
                context=multiprocessing.get_context("fork") if _FORK else None,
                initializer=_set_up,
                initargs=(self._engines if _FORK else {},),
                env=_ONE_THREAD,
            )
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
                self._executor.submit(int)  # They start with the first task.

    def solve(self, engine: Any, tasks: Iterable[Task], count: int) -> Iterator[Any]:
        """Yield ``engine.solve(*task)`` for each of the `count` tasks."""
        if count > 1 and (self._count > 1 or self._executor is not None):
            yield from self._shared(engine, iter(tasks))
            return
        _keep_freed_memory()
        for task in tasks:
            self.deadline.check()
            yield engine.solve(*task)

    def _shared(self, engine: Any, tasks: Iterator[Task]) -> Iterator[Any]:
        key = f"{self._name}-{id(engine)}"
        self._engines[key] = engine
        self._start()
        ahead, failures = 4 * self._count if self._count > 1 else _AHEAD, 0
        queue: deque[list[Any]] = deque()

        def submit(task: Task, with_engine: bool = False) -> Any:
            if with_engine and key not in self._payloads:
                self._payloads[key] = pickle.dumps(engine)
            payload = self._payloads[key] if with_engine else None
            try:
                return self._executor.submit(_work, key, payload, task)
            except BrokenExecutor as error:
                failed = Future[Any]()
                failed.set_exception(error)
                return failed

        try:
            while True:
                while len(queue) < ahead and (task := next(tasks, None)) is not None:
                    queue.append([task, submit(task)])
                if not queue:
                    return
                while not wait([queue[0][1]], 0.1, FIRST_COMPLETED).done and not queue[0][1].done():
                    self.deadline.check()
                self.deadline.check()
                task, future = queue[0]
                try:
                    result = future.result()
                except (Exception, CancelledError) as error:
                    failures += 1
                    if self._recover(error, failures):
                        for entry in queue:
                            entry[1] = submit(entry[0])
                        continue
                    result = engine.solve(*task)  # If the fault is the task's own, it shows here.
                if result is None:
                    # A worker that lacks the engine refuses many tasks at once. One of them takes
                    # it there, and the others go again without it.
                    for entry in queue:
                        if _refused(entry[1]):
                            entry[1] = submit(entry[0], with_engine=entry is queue[0])
                    continue
                queue.popleft()
                yield result
        finally:
            for _, future in queue if self._count == 1 else ():
                future.cancel()

    def _recover(self, error: BaseException, failures: int) -> bool:
        """Start local processes again, if they died. Otherwise the caller does the batch itself."""
        if failures == 1:
            logger.warning("A worker failed (%r). Its scenarios are solved again.", error)
        if self._count == 1 or failures > _RETRIES or not isinstance(error, BrokenExecutor):
            return False
        self.stop()
        self._start()
        return True


def _refused(future: Any) -> bool:
    finished = future.done() and not future.cancelled() and future.exception() is None
    return bool(finished and future.result() is None)
