"""What every strategy offers."""

from collections.abc import Sequence
from typing import ClassVar

from pyomo_sparsegrid.expansion.plan import Plan
from pyomo_sparsegrid.solvers.job import Job
from pyomo_sparsegrid.solvers.strategies.solution import Solution


class UnsuitedError(Exception):
    """The strategy cannot finish this model. The message completes "because ..."."""


class Strategy:
    """A way to find the first stage on given scenarios. It does not change the model.

    `route` is its name in results, `action` says what it does, and `reason` why it was chosen.
    One that solves scenarios `apart` may be given negative weights with free decisions.
    """

    route: ClassVar[str]
    apart: ClassVar[bool] = False
    action: str

    def __init__(self, job: Job, reason: str) -> None:
        self.job, self.reason = job, reason

    def __str__(self) -> str:
        return f"{self.action}, because {self.reason}"

    def solve(self, plans: Sequence[Plan]) -> Solution:
        raise NotImplementedError
