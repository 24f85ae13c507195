"""What running a step gives, in any model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from enum import IntEnum

import numpy as np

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
        held: What was solved for in place of the given values: the kept parameters, and those that came as codes.
        kept: The kept parameters' values for the next solve.
        has_fallback: Whether `x` is fit for use whatever the status.
    """

    x: Floats
    status: Ints
    steps: Ints
    _: KW_ONLY
    cycles: Ints | None = None
    seen: Mapping[str, Floats] = field(default_factory=dict)
    held: Mapping[str, Floats] = field(default_factory=dict)
    kept: Mapping[str, Floats] = field(default_factory=dict)
    has_fallback: bool = False

    @staticmethod
    def joined(parts: Sequence[Runs]) -> Runs:
        """The solves of all the `parts`, which come from one solver."""

        def stacked(tables: Sequence[Mapping[str, Floats]]) -> dict[str, Floats]:
            return {name: np.vstack([table[name] for table in tables]) for name in tables[0]}

        cycles = [part.cycles for part in parts if part.cycles is not None]
        return Runs(
            np.vstack([part.x for part in parts]),
            np.concatenate([part.status for part in parts]),
            np.concatenate([part.steps for part in parts]),
            cycles=np.concatenate(cycles) if cycles else None,
            seen=stacked([part.seen for part in parts]),
            held=stacked([part.held for part in parts]),
            kept=stacked([part.kept for part in parts]),
            has_fallback=parts[0].has_fallback,
        )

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
            kept={name: rows[row] for name, rows in self.kept.items()},
            has_fallback=self.has_fallback,
        )
