"""What running a step gives, in any model."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

from .arrays import Floats, Ints


class Status(IntEnum):
    """How a solve ended. The numbers are those on the core's `status` port."""

    CONVERGED = 0
    STEP_LIMIT = 1
    OVERFLOW = 2
    DIVERGED = 3
    INFEASIBLE = 4
    UNBOUNDED = 5

    def __str__(self) -> str:
        return self.name.lower()


@dataclass(frozen=True, eq=False)
class Runs:
    """The answers, statuses and step counts of some solves, with one row per case."""

    x: Floats
    status: Ints
    steps: Ints
