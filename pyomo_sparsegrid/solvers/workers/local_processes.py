"""Solve batches in processes of our own, each at the end of one pipe.

A worker has one batch at a time, so it never writes while the caller does. A process pool from a
library would add threads to the caller, which compete with the workers for the cores. It would
also lose every worker, and all their batches, when one dies.
"""

import gc
import multiprocessing
import os
import pickle
import signal
import sys
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import islice
from multiprocessing.connection import wait
from typing import Any

import highspy
import loky.backend
from threadpoolctl import threadpool_limits

from pyomo_sparsegrid.solvers.deadline import Deadline
from pyomo_sparsegrid.solvers.workers.pool import PATIENCE, Pool, Task, keep_freed_memory

_REPLACEMENTS = 3
_AHEAD = 4  # Batches per worker, beyond the first that has no result yet.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_FORK = sys.platform == "linux"  # It saves the seconds that a worker's imports would take.
_KILL = getattr(signal, "SIGKILL", signal.SIGTERM)


def _serve(pipe: Any, engines: dict[int, Any], inherited: list[Any]) -> None:
    """Run in a worker. It speaks first, and answers a batch that fails with the cause, as text."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The caller handles Ctrl-C.
    for other in inherited:  # So the caller's death ends the workers.
        other.close()
    gc.freeze()  # A collection would make a fork copy the caller's memory.
    highspy.Highs.resetGlobalScheduler(False)  # A fork has none of HiGHS's threads.
    keep_freed_memory()
    for engine in engines.values():
        engine.prepare()
    result = None
    with suppress(EOFError, OSError):
        while True:
            pipe.send_bytes(pickle.dumps(result, pickle.HIGHEST_PROTOCOL))
            message = pipe.recv_bytes()
            try:
                key, engine, task = pickle.loads(message)
                result = engines.setdefault(key, engine).solve(*task)
            except Exception as error:
                result = repr(error)


@dataclass(eq=False)
class _Batch:
    """`answer` is the worker's, still pickled."""

    engine: Any
    task: Task
    answer: bytes | None = None


@dataclass(eq=False)
class _Worker:
    """It has been sent the `engines`, or has inherited them."""

    process: Any
    pipe: Any
    engines: set[int]
    idle: bool = False
    batch: _Batch | None = None


class LocalProcesses(Pool):
    def __init__(self, count: int, deadline: Deadline) -> None:
        super().__init__(deadline)
        self._count, self._deaths = count, 0
        self._workers: list[_Worker] = []
        self._engines: dict[int, Any] = {}
        self._waiting: deque[_Batch] = deque()
        self._limits = ExitStack()

    def prepare(self, engine: Any) -> None:
        self._engines[id(engine)] = engine
        self._start()

    def solve(self, engine: Any, tasks: Iterator[Task]) -> Iterator[Any]:
        queue: deque[_Batch] = deque()
        try:
            while True:
                self.deadline.check()
                self._start()
                for task in islice(tasks, _AHEAD * self._count - len(queue)):
                    queue.append(_Batch(engine, task))
                    self._waiting.append(queue[-1])
                    self._hand_out()
                if not queue:
                    return
                if queue[0].answer is None and self._workers:
                    self._collect(PATIENCE)
                else:
                    self._collect(0)
                    yield self._result(queue.popleft())
        finally:
            self._waiting = deque(each for each in self._waiting if each not in queue)

    def stop(self) -> None:
        self._end(self._workers)
        self._limits.close()

    def _result(self, batch: _Batch) -> Any:
        if batch.answer is None:  # No worker is left.
            self._waiting.remove(batch)
        elif isinstance(result := pickle.loads(batch.answer), str):
            self._report(result)
        else:
            return result
        return batch.engine.solve(*batch.task)  # If the fault is the task's own, it shows here.

    def _hand_out(self) -> None:
        for worker in self._workers:
            if worker.idle and self._waiting:
                batch = self._waiting.popleft()
                worker.idle, worker.batch, key = False, batch, id(batch.engine)
                message = key, None if key in worker.engines else batch.engine, batch.task
                worker.engines.add(key)
                with suppress(OSError):  # It has died, as reading from it will show.
                    worker.pipe.send_bytes(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))

    def _collect(self, seconds: float) -> None:
        """Take the answers that come in this time, and give those workers their next batches."""
        self._hand_out()
        by_pipe = {worker.pipe: worker for worker in self._workers}
        for pipe in wait(list(by_pipe), seconds):
            worker = by_pipe[pipe]
            try:
                answer = worker.pipe.recv_bytes()
            except (EOFError, OSError):
                self._end([worker])
                self._deaths += 1
                self._waiting.extendleft([worker.batch] if worker.batch else [])
                self._report(f"its process ended with code {worker.process.exitcode}")
                continue
            if worker.batch:
                worker.batch.answer = answer
            worker.idle, worker.batch = True, None
            self._hand_out()

    def _start(self) -> None:
        """Bring the workers to their number. Only a few that die are replaced."""
        missing = self._count - max(self._deaths - _REPLACEMENTS, 0) - len(self._workers)
        if missing and _FORK:  # Forks do not read the environment again, but they inherit this.
            self._limits.enter_context(threadpool_limits(1))
        for _ in range(missing):
            ours, theirs = multiprocessing.Pipe()
            if _FORK:
                engines, pipes = self._engines, [ours, *(each.pipe for each in self._workers)]
                process: Any = multiprocessing.get_context("fork").Process(
                    target=_serve, args=(theirs, engines, pipes), daemon=True
                )
            else:  # Unlike Python's own processes, loky's do not run the user's script again.
                engines = {}
                process = loky.backend.get_context("loky").Process(
                    target=_serve, args=(theirs, engines, []), daemon=True, env=_ONE_THREAD
                )
            self._workers.append(_Worker(process, ours, set(engines)))
            with theirs, warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
                process.start()

    def _end(self, workers: list[_Worker]) -> None:
        self._workers = [each for each in self._workers if each not in workers]
        for worker in workers:
            if worker.process.is_alive():
                with suppress(OSError):  # It has just ended.
                    os.kill(worker.process.pid, _KILL)
            worker.pipe.close()
        for worker in workers:
            if worker.process.pid is not None:
                worker.process.join()
