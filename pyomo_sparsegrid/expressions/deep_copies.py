"""Copy Pyomo components whose expressions are deep.

A sum of mutable `Param`s is nested once for each term, and Pyomo copies it by recursion. At the
usual limit it catches the error and tries again at every level, which for 300 terms never ends.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core.base.block import BlockData

# About 14,000 terms. Since Python 3.11, such calls take no room on the machine's own stack.
_FRAMES = 100_000

# Maps the id of each original to its copy. Pyomo adds keys of its own.
Memo = dict[Any, Any]


@contextmanager
def deep_recursion() -> Iterator[None]:
    before = sys.getrecursionlimit()
    sys.setrecursionlimit(max(before, _FRAMES))
    try:
        yield
    finally:
        sys.setrecursionlimit(before)


def clone_of(block: BlockData, memo: Memo | None = None) -> BlockData:
    """Do what ``block.clone(memo)`` does."""
    with deep_recursion():
        return block.clone(memo)
