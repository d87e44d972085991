"""One line that shows how a long solve is going."""

import math
import sys
import time
from typing import Self

from tqdm import tqdm


class Progress:
    """With `tee` each line is printed. Otherwise a terminal shows the latest, after a second."""

    def __init__(self, tee: bool) -> None:
        self._tee = tee
        self._printed = -math.inf
        self._bar = None
        if not tee and _is_terminal():
            layout = "{desc} [{elapsed}]"
            self._bar = tqdm(desc="sparsegrid", bar_format=layout, delay=1, leave=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, line: str, repeat: bool = True) -> None:
        """Unless it should `repeat`, a line is printed only once a second."""
        if self._bar is not None:
            self._bar.set_description_str(line, refresh=False)
            self._bar.update()
        if self._tee and (repeat or time.monotonic() > self._printed + 1):
            self._printed = time.monotonic()
            sys.stdout.write(line + "\n")


def _is_terminal() -> bool:
    """A stream that stands in for standard error may lack the method."""
    return bool(getattr(sys.stderr, "isatty", bool)())
