"""The end of a solve's time."""

import time

_LEAST_TIME = 1e-3  # Seconds. Solvers refuse a limit of zero.


class OutOfTimeError(Exception):
    """The time limit came during a step that has no result until it ends."""


class Deadline:
    def __init__(self, seconds: float | None) -> None:
        self.start = time.monotonic()
        self.interrupted = False
        self._end = None if seconds is None else self.start + seconds

    @property
    def remaining(self) -> float | None:
        return None if self._end is None else max(self._end - time.monotonic(), _LEAST_TIME)

    def as_option(self, name: str) -> dict[str, float]:
        """Return the time that is left, as the option `name` of a solver."""
        remaining = self.remaining
        return {} if remaining is None else {name: remaining}

    def interrupt(self) -> None:
        """End the time now, so that a solve which Ctrl-C has stopped winds down as at a limit."""
        self._end = time.monotonic()
        self.interrupted = True

    def late(self) -> bool:
        return self._end is not None and time.monotonic() > self._end

    def check(self, needed: float = 0.0) -> None:
        """Raise if the time is over, or if less is left than the next step has `needed` before."""
        if self._end is not None and time.monotonic() + needed > self._end:
            raise OutOfTimeError
