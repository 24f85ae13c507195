"""How many units serve a vector.

A short vector gets a unit per entry. A longer one is folded: each unit takes every n-th entry, one per cycle,
and keeps its results in a small memory. Logic, not cycles, is what limits the clock of a large core.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optigate.fixedpoint.program import Program, Sum
from optigate.reference.simulate.step import LOOP, Phase

from .products import Budget, is_dense

_LONG, _MOST_BANKS = 400, 8  # A long vector is sparsely read, and each reader needs a port on each of its banks.
_SLOW = 24  # Cycles of a product beside which vectors are folded, whatever the budget.


class Folding:
    """With `streamed`, a dense product sets the pace of the loop, and a few units keep up with it."""

    def __init__(self, program: Program, budget: Budget) -> None:
        self._budget, dense, sparse = budget, 0, 0
        for op in program.operations:
            if isinstance(op, Sum) and op.phase in LOOP:
                general = np.abs(op.weights) > 1
                terms, columns = int(general.sum()), len(np.unique(op.operands[0][general]))
                cycles = terms // min(budget.multipliers, len(op.out))
                if is_dense(len(op.out), columns, terms):
                    dense = max(dense, cycles)
                else:
                    sparse = max(sparse, cycles)
        self.streamed = dense >= max(_SLOW, sparse) and not budget.spatial
        if self.streamed:  # Steps overlap around the product, so depth is nearly free, and fills whole memories.
            self._spare = 1 << (dense // 2 - 1).bit_length()
        else:  # A sixth more cycles.
            self._spare = min(sparse // 6, 13) if sparse >= _SLOW else 1

    def units(self, size: int, phase: Phase = Phase.UPDATE) -> int:
        budget = self._budget
        most = min(budget.multipliers, budget.units or budget.multipliers, _MOST_BANKS if size > _LONG else _LONG)
        depth = 1 if size <= max(4, 2 * most) else -(-size // most)
        if size >= 8:
            depth = max(depth, self._spare if self.streamed else min(size // 2, self._spare))
        if phase in (Phase.SETUP, Phase.READOUT) and size >= 32:  # Outside the loop a few cycles buy much logic.
            depth = max(depth, 10)
        return size if budget.spatial else -(-size // depth)

    def dealt(self, entries: Sequence[int], phase: Phase = Phase.UPDATE) -> list[list[int]]:
        """The entries of a vector, dealt out to its units."""
        count = self.units(len(entries), phase)
        return [list(entries[unit::count]) for unit in range(count)]
