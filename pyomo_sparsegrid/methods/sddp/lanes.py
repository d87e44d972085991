"""Run two lanes, which swap their cuts after each stage: in turn, or side by side.

A lane's solutions depend on the order of its solves, since each starts from the last basis. So the
lanes are the same for any number of workers, and only where they run differs.
"""

import multiprocessing
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, Self, cast

from pyomo_sparsegrid.backends.deadline import Deadline
from pyomo_sparsegrid.methods.sddp.lane import Chain, Lane, News, PlacedCut


class Lanes:
    """`main` is in this process. The other is in a fork if there are several `workers`."""

    def __init__(
        self, chain: Chain, seed: tuple[int, ...], workers: int, cuts: Sequence[PlacedCut]
    ) -> None:
        self.main = Lane(chain, (*seed, 0))
        self.main.take(News(list(cuts)))
        self._make_other = partial(Lane, chain, (*seed, 1))
        self._other: Lane | None = None
        self._unsent = News(list(cuts))
        self._other_solves = 0
        self._pipe: Connection | None = None
        self._process: Any = None
        if workers > 1 and sys.platform == "linux":
            self._pipe, theirs = multiprocessing.Pipe()
            context = multiprocessing.get_context("fork")
            self._process = context.Process(
                target=_serve, args=(theirs, self._pipe, self._make_other), daemon=True
            )
            with theirs, warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
                self._process.start()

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

    def train(self, paths: int, seconds: float | None) -> None:
        """Run one pass of so many `paths` in each lane."""
        deadline = Deadline(seconds)
        self._unsent.cuts += self.main.news.cuts  # Those of the checks since the last pass.
        self.main.news = News()
        for t in range(len(self.main.programs) - 1, 0, -1):
            task = self._unsent, t, paths, deadline.remaining
            if self._pipe is not None:
                self._pipe.send(task)
            self._unsent = self.main.step(News(), *task[1:])[0]
            if self._pipe is None:
                self._other = self._other or self._make_other()
                theirs, self._other_solves = self._other.step(*task[:-1], deadline.remaining)
            else:
                theirs, self._other_solves = _received(self._pipe)
            self.main.take(theirs)


def _received(pipe: Connection) -> tuple[News, int]:
    try:
        result = pipe.recv()
    except EOFError:
        raise MemoryError("A worker's process was ended, most likely for memory.") from None
    if isinstance(result, Exception):
        raise result
    return cast(tuple[News, int], result)


def _serve(pipe: Connection, callers: Connection, make: Callable[[], Lane]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The caller handles Ctrl-C.
    callers.close()  # So that the caller's death closes the pipe.
    lane = None
    with suppress(EOFError, OSError):
        while True:
            task = pipe.recv()
            try:
                lane = lane or make()
                pipe.send(lane.step(*task))
            except Exception as error:
                pipe.send(error)
