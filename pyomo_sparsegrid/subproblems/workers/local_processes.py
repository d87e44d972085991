"""Solve batches in the calling process and in others beside it, each at the end of one pipe.

A library's process pool leaves the caller to threads that only pass messages. With one worker for
each core, those compete with the workers. It also loses every worker when one dies.
"""

import gc
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import islice, product
from multiprocessing.connection import Connection, wait
from queue import SimpleQueue
from typing import Any

import loky.backend
from threadpoolctl import threadpool_limits

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.subproblems.engine import Engine, Responses
from pyomo_sparsegrid.subproblems.workers.pool import PATIENCE, Pool, Task, keep_freed_memory

_REPLACEMENTS = 3  # Of workers that die. After that, the others go on without them.
_HELD = 3  # Batches at one worker. They keep it busy while the caller solves one of its own.
_AHEAD = 5  # Batches per process, from the first that has not been yielded.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_FORK = sys.platform == "linux"  # It saves the seconds that a worker's imports would take.
_KILL = getattr(signal, "SIGKILL", signal.SIGTERM)


def _serve(pipe: Connection, engines: dict[int, Engine], inherited: list[Connection]) -> None:
    """Run in a worker. None says that it is ready, and a text why a batch failed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The caller handles Ctrl-C.
    for other in inherited:  # So that the caller's death closes the pipe.
        other.close()
    gc.freeze()  # A collection would make a fork copy the caller's memory.

    keep_freed_memory()
    received = SimpleQueue[bytes]()
    answers = SimpleQueue[bytes]()
    result: Responses | str | None = None
    for ends in ((pipe.recv_bytes, received.put), (answers.get, pipe.send_bytes)):
        threading.Thread(target=_carry, args=ends, daemon=True).start()
    while True:
        answers.put(pickle.dumps(result, pickle.HIGHEST_PROTOCOL))
        try:
            key, engine, task = pickle.loads(received.get())
            result = engines.setdefault(key, engine).solve(*task)
        except Exception as error:
            result = repr(error)


def _carry(get: Callable[[], bytes], put: Callable[[bytes], None]) -> None:
    """Run in a worker's thread, so that neither end of a full pipe waits for the other's batch."""
    try:
        while True:
            put(get())
    finally:
        os._exit(0)


@dataclass(eq=False)
class _Batch:
    """One that is `done` and has no `result` failed."""

    engine: Engine
    task: Task
    done: bool = False
    result: Any = None


@dataclass(eq=False)
class _Worker:
    """It has been sent the `engines`, or has inherited them."""

    process: Any
    pipe: Connection
    engines: set[int]
    ready: bool
    held: deque[_Batch] = field(default_factory=deque)


class LocalProcesses(Pool):
    """The caller is one of the `count`. It does not wait for the others to start."""

    def __init__(self, count: int, deadline: Deadline) -> None:
        super().__init__(deadline)
        self._count = count
        self._deaths = 0
        self._workers: list[_Worker] = []
        self._engines: dict[int, Engine] = {}
        self._waiting: deque[_Batch] = deque()
        self._limits = ExitStack()

    def solve(self, engine: Engine, tasks: Iterator[Task]) -> Iterator[Responses]:
        self._engines[id(engine)] = engine
        keep_freed_memory()
        queue: deque[_Batch] = deque()
        try:
            while True:
                self.deadline.check()
                self._start()
                for task in islice(tasks, _AHEAD * self._count - len(queue)):
                    queue.append(_Batch(engine, task))
                    self._waiting.append(queue[-1])
                if not queue:
                    return
                self._collect(0 if queue[0].done or self._waiting else PATIENCE)
                self._hand_out()
                if queue[0].done:
                    batch = queue.popleft()  # If it failed by its own fault, that shows here.
                    result = engine.solve(*batch.task) if batch.result is None else batch.result
                    self.deadline.check()  # The engine may have left it unfinished.
                    yield result
                elif self._waiting:
                    batch = self._waiting.popleft()
                    batch.result = batch.engine.solve(*batch.task)
                    batch.done = True
        finally:
            self._waiting = deque(each for each in self._waiting if each not in queue)

    def stop(self) -> None:
        self._end(self._workers)
        self._limits.close()

    def _hand_out(self) -> None:
        """Near the end of a pass workers hold fewer batches, so that all finish together."""
        for count, worker in product(range(_HELD), self._workers):
            if worker.ready and len(worker.held) == count < len(self._waiting):
                worker.held.append(batch := self._waiting.popleft())
                key = id(batch.engine)
                message = key, None if key in worker.engines else batch.engine, batch.task
                worker.engines.add(key)
                with suppress(OSError):  # It has died, as reading from it will show.
                    worker.pipe.send_bytes(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))

    def _collect(self, seconds: float) -> None:
        """Take the answers that are there, or else the first that come in this time."""
        while pipes := wait([each.pipe for each in self._workers], seconds):
            for worker in [each for each in self._workers if each.pipe in pipes]:
                self._receive(worker)
            seconds = 0

    def _receive(self, worker: _Worker) -> None:
        try:
            answer = worker.pipe.recv()
        except (EOFError, OSError):
            self._end([worker])
            self._deaths += 1
            self._waiting.extendleft(reversed(worker.held))
            self._report(f"its process ended with code {worker.process.exitcode}")
            return
        worker.ready = True
        if answer is not None:
            (batch := worker.held.popleft()).done = True
            if isinstance(answer, str):
                self._report(answer)
            else:
                batch.result = answer

    def _start(self) -> None:
        """Bring the workers to their number. Only a few that die are replaced."""
        missing = self._count - 1 - max(self._deaths - _REPLACEMENTS, 0) - len(self._workers)
        if missing > 0:  # For the caller, and for forks, which do not read the environment again.
            self._limits.enter_context(threadpool_limits(1))
        for _ in range(missing):
            ours, theirs = multiprocessing.Pipe()
            if _FORK:
                engines = self._engines
                pipes = [ours, *(each.pipe for each in self._workers)]
                process: Any = multiprocessing.get_context("fork").Process(
                    target=_serve, args=(theirs, engines, pipes), daemon=True
                )
            else:  # Unlike Python's own processes, loky's do not run the user's script again.
                engines = {}
                process = loky.backend.get_context("loky").Process(
                    target=_serve, args=(theirs, engines, []), daemon=True, env=_ONE_THREAD
                )
            self._workers.append(_Worker(process, ours, set(engines), ready=_FORK))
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
