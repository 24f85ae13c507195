"""What running a step gives, in any model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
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
    """The answers, statuses and step counts of some solves, with one row per case.

    Attributes:
        cycles: From start to done. Only a fixed-point core has them.
        seen: The parameters as its ports carried them.
        held: The values of those parameters that the core supplied itself.
    """

    x: Floats
    status: Ints
    steps: Ints
    _: KW_ONLY
    cycles: Ints | None = None
    seen: Mapping[str, Floats] = field(default_factory=dict)
    held: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def worst_cycles(self) -> int | None:
        return None if self.cycles is None else int(self.cycles.max())

    def case(self, index: int) -> Runs:
        """One of the solves."""
        row = [index]
        return Runs(
            self.x[row],
            self.status[row],
            self.steps[row],
            cycles=None if self.cycles is None else self.cycles[row],
            seen={name: rows[row] for name, rows in self.seen.items()},
            held={name: rows[row] for name, rows in self.held.items()},
        )
