"""The end of a solve's time."""

import time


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
