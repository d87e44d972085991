"""Run two lanes, which swap their cuts after each stage: in turn, or side by side.

A lane's solutions depend on the order of its solves, since each starts from the last basis. So the
lanes are the same for any number of workers, and only where they run differs.
"""

import gc
import multiprocessing
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from multiprocessing.connection import Connection
from typing import Any, Self, TypeAlias, TypeVar, cast

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.methods.sddp.chain import Chain, PlacedCut
from pyomo_sparsegrid.methods.sddp.lane import Lane, News
from pyomo_sparsegrid.quadrature.arrays import Array

_AWAKE = 0.05  # Seconds.

T = TypeVar("T")
_Task: TypeAlias = tuple[Callable[..., object], Sequence[object]]
_Reply: TypeAlias = tuple[T, News, int]  # With the lane's solves so far.


class Lanes:
    """`main` is in this process. The other is in a fork if there are several `workers`."""

    def __init__(
        self, chain: Chain, seed: tuple[int, ...], workers: int, cuts: Sequence[PlacedCut]
    ) -> None:
        self._other = _Other(chain, seed, cuts)
        self._other_solves = 0
        self._pipe: Connection | None = None
        self._process: Any = None
        if workers > 1 and sys.platform == "linux":
            self._pipe, theirs = multiprocessing.Pipe()
            context = multiprocessing.get_context("fork")
            self._process = context.Process(
                target=_serve, args=(theirs, self._pipe, self._other), daemon=True
            )
            with theirs, warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
                self._process.start()
        self._send(News())  # The fork builds its lane while this process builds its own.
        self.main = Lane(chain, cuts, seed)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._pipe is not None:
            self._process.kill()
            self._process.join()
            self._pipe.close()

    @property
    def solves(self) -> int:
        return self.main.solves + self._other_solves

    def both(self, work: Callable[..., T], *arguments: object) -> tuple[T, T]:
        """Return ``work(lane, *arguments)`` for each lane. Each then gets the other's news."""
        self._send(self.main.tell(), (work, arguments))
        mine = work(self.main, *arguments)
        reply = self._other.run(work, arguments) if self._pipe is None else _received(self._pipe)
        theirs, news, self._other_solves = reply
        self._send(self.main.tell())  # Both lanes then take their news at the same time.
        self.main.take(news)
        return mine, theirs

    def _send(self, news: News, task: _Task | None = None) -> None:
        if self._pipe is None:
            self._other.lane.take(news)
        else:
            with suppress(BrokenPipeError):  # Waiting for the reply reports it.
                self._pipe.send((news, task))

    def cut_at(self, states: Sequence[Array], deadline: Deadline) -> None:
        """Go backwards once, through rows of outgoing `states` for each stage."""
        for t in range(min(len(states), len(self.main.programs) - 1), 0, -1):
            self.both(Lane.cut_at, t, states[t - 1], deadline)
            deadline.check()

    def train(self, paths: int, deadline: Deadline) -> None:
        """Run one pass of so many `paths` in each lane."""
        for t in range(len(self.main.programs) - 1, 0, -1):
            self.both(Lane.step, t, paths, deadline)


class _Other:
    """The second lane, which is built where it first runs."""

    def __init__(self, chain: Chain, seed: tuple[int, ...], cuts: Sequence[PlacedCut]) -> None:
        self._chain = chain
        self._seed = seed
        self._cuts = cuts

    @cached_property
    def lane(self) -> Lane:
        return Lane(self._chain, self._cuts, self._seed, 1)

    def run(self, work: Callable[..., T], arguments: Sequence[object]) -> _Reply[T]:
        return work(self.lane, *arguments), self.lane.tell(), self.lane.solves


def _next_message(pipe: Connection) -> Any:
    """The other lane is seldom far behind, and a core that has gone to sleep is slow to return."""
    until = time.monotonic() + _AWAKE
    while not pipe.poll() and time.monotonic() < until:
        os.sched_yield()
    return pipe.recv()


def _received(pipe: Connection) -> _Reply[Any]:
    try:
        result = _next_message(pipe)
    except (EOFError, ConnectionResetError):
        raise MemoryError("A worker's process was ended, most likely for memory.") from None
    if isinstance(result, Exception):
        raise result
    return cast(_Reply[Any], result)


def _serve(pipe: Connection, callers: Connection, other: _Other) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The caller handles Ctrl-C.
    gc.freeze()  # A collection would walk the caller's objects, and so copy their pages.
    callers.close()  # So that the caller's death closes the pipe.
    with suppress(EOFError, OSError):
        while True:
            news, task = _next_message(pipe)
            try:
                other.lane.take(news)
                if task is not None:
                    pipe.send(other.run(*task))
            except Exception as error:
                pipe.send(error)  # The caller reads it in place of its next reply.
