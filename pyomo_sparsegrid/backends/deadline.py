"""The end of a solve's time, by its limit or by Ctrl-C."""

import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_LEAST_TIME = 1e-3  # Seconds. Solvers refuse a limit of zero.

_ctrl_c = threading.Event()  # One for the whole process, as its signal handler is.


class OutOfTimeError(Exception):
    """The time ran out during a step that has no result until it ends."""


class Deadline:
    """A `grace` is for work that comes after the end, so Ctrl-C does not shorten it."""

    def __init__(self, seconds: float | None, grace: bool = False) -> None:
        self.start = time.monotonic()
        self._limit = math.inf if seconds is None else self.start + seconds
        self._hears_signals = not grace and threading.current_thread() is threading.main_thread()

    @property
    def interrupted(self) -> bool:
        return self._hears_signals and _ctrl_c.is_set()

    @property
    def _left(self) -> float:
        return -math.inf if self.interrupted else self._limit - time.monotonic()

    @property
    def remaining(self) -> float | None:
        left = self._left
        return None if left == math.inf else max(left, _LEAST_TIME)

    def as_option(self, name: str) -> dict[str, float]:
        """Return the time that is left, as the option `name` of a solver."""
        remaining = self.remaining
        return {} if remaining is None else {name: remaining}

    def late(self) -> bool:
        return self._left < 0

    def check(self, needed: float = 0.0) -> None:
        """Raise if the time is over, or if less is left than the next step has `needed` before."""
        if self._left < needed:
            raise OutOfTimeError

    @contextmanager
    def ended_by_ctrl_c(self) -> Iterator[None]:
        """Let a first Ctrl-C end every deadline in this thread. A second raises as usual.

        A KeyboardInterrupt can come between any two statements, and leave cuts half added. This way
        the solve winds down as at a time limit, and keeps what it has found.
        """
        caller = os.getpid()
        earlier = signal.getsignal(signal.SIGINT)
        if not (self._hears_signals and callable(earlier)):
            yield
            return

        def handle(number: int, frame: FrameType | None) -> None:
            try:
                earlier(number, frame)
            except KeyboardInterrupt:
                if self.interrupted and os.getpid() == caller:  # A fork may be told twice.
                    raise
                _ctrl_c.set()

        signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, earlier)
            _ctrl_c.clear()
