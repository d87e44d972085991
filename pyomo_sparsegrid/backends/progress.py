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
        hidden = True if tee else None  # None shows it on a terminal only.
        self._bar = tqdm(
            desc="sparsegrid", bar_format="{desc} [{elapsed}]", delay=1, disable=hidden, leave=False
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._bar.close()

    def show(self, line: str, repeat: bool = True) -> None:
        """Unless it should `repeat`, a line is printed only once a second."""
        self._bar.set_description_str(line, refresh=False)
        self._bar.update()
        if self._tee and (repeat or time.monotonic() > self._printed + 1):
            self._printed = time.monotonic()
            sys.stdout.write(line + "\n")
