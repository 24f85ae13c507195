"""What a reference solver finds, for one case and for many."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optigate.support.arrays import Bools, Floats, Ints
from optigate.support.runs import Status


@dataclass(frozen=True, eq=False)
class Optimum:
    """`x` means something only where `status` is CONVERGED. DIVERGED says that there is no reliable reference.

    Where the optimum is not `unique`, the columns of `face` span the optimal set, if it is known.
    A `local` one was found by descent, so the case may have others.
    """

    status: Status
    x: Floats
    unique: bool = True
    face: Floats | None = None
    local: bool = False

    @property
    def found(self) -> bool:
        return self.status == Status.CONVERGED


@dataclass(frozen=True, eq=False)
class Optima:
    """One row per case. `x` is NaN where `status` is not CONVERGED."""

    status: Ints
    x: Floats
    unique: Bools
    local: Bools

    @staticmethod
    def unknown(number: int, size: int) -> Optima:
        """For cases that have not been solved yet."""
        return Optima(
            status=np.full(number, Status.DIVERGED, dtype=np.int64),
            x=np.full((number, size), np.nan),
            unique=np.ones(number, dtype=bool),
            local=np.zeros(number, dtype=bool),
        )

    @property
    def found(self) -> Bools:
        return np.asarray(self.status == Status.CONVERGED)

    def put(self, index: int, optimum: Optimum) -> None:
        self.status[index] = optimum.status
        self.x[index] = optimum.x if optimum.found else np.nan
        self.unique[index] = optimum.unique
        self.local[index] = optimum.local
