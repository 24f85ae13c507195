"""How many units serve a vector.

A short vector gets a unit per entry. A longer one is folded: each unit takes every n-th entry, one per cycle,
and keeps its results in a small memory. Logic, not cycles, is what limits the clock of a large core.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optigate.fixedpoint.flows.program import Lookup, Program, Sum
from optigate.reference.flows.simulate.step import LOOP, Phase

from .products import Budget, is_dense

_NEVER_FOLDED = 4  # Entries up to which a vector has a unit for each, whatever the budget.
_SHORT = 8  # Entries below which only the budget folds a vector.
_LONG = 400  # Entries past which a vector is sparsely read, and each reader needs a port on each of its banks.
_MOST_BANKS = 8  # Of such a vector.
_SLOW = 24  # Cycles of a product beside which vectors are folded, whatever the budget.
_SPARE_SHARE = 6  # Folding beside a sparse product may add one cycle for every this many of the product's,
_MOST_SPARE = 13  # up to this depth.
_CROWDED = 500  # Results in a step, past which the stages of a problem queue up for one chain of units,
_MOST_QUEUED = 16  # up to this many for each chain.
_ONCE_SIZE = 32  # Outside the loop a few cycles buy much logic, so vectors of this many entries
_ONCE_DEPTH = 10  # are folded at least this deep.


@dataclass(frozen=True)
class Folding:
    """The rule for one program and budget.

    With `streamed`, a dense product sets the pace of the loop, and a few units keep up with it. `spare_depth` is
    the folding that the loop's products leave time for. With `queued`, the pace is one stage a cycle instead.
    Where the loop is a sweep, `stage_rows` is the most rows that it gives at a time.
    """

    budget: Budget
    streamed: bool
    spare_depth: int
    queued: bool = False
    stage_rows: int = 0

    @staticmethod
    def of(program: Program, budget: Budget) -> Folding:
        sweeps = [op for op in program.operations if isinstance(op, Sum) and op.phase in LOOP and len(op.stages()) > 1]
        if sweeps and not budget.spatial:
            longest = max(sweeps, key=lambda op: len(op.out))
            return Folding(budget, True, 1, stage_rows=max(map(len, longest.stages())))
        if (queue := _queue(program)) and not budget.spatial:
            return Folding(budget, True, queue, queued=True)
        dense, sparse = _longest_products(program, budget)
        if dense >= max(_SLOW, sparse) and not budget.spatial:
            # Steps overlap around the product, so depth is nearly free, and fills whole memories.
            return Folding(budget, True, 1 << (dense // 2 - 1).bit_length())
        return Folding(budget, False, min(sparse // _SPARE_SHARE, _MOST_SPARE) if sparse >= _SLOW else 1)

    def units(self, size: int, phase: Phase = Phase.UPDATE) -> int:
        """How many units serve a vector of `size` entries."""
        budget = self.budget
        if budget.spatial:
            return size
        if self.stage_rows and size > _NEVER_FOLDED:  # The sweep gives about a row a cycle, and one unit keeps up.
            return 1
        most = min(budget.multipliers, budget.units or budget.multipliers, _MOST_BANKS if size > _LONG else _LONG)
        depth = 1 if size <= max(_NEVER_FOLDED, 2 * most) else -(-size // most)
        if size >= _SHORT:
            depth = max(depth, self.spare_depth if self.streamed else min(size // 2, self.spare_depth))
        if phase not in LOOP and size >= _ONCE_SIZE:
            depth = max(depth, _ONCE_DEPTH)
        return -(-size // depth)

    def dealt(self, entries: Sequence[int], phase: Phase = Phase.UPDATE) -> list[list[int]]:
        """The entries of a vector, dealt out to its units."""
        count = self.units(len(entries), phase)
        return [list(entries[unit::count]) for unit in range(count)]


def _queue(program: Program) -> int:
    """How many stages go through each chain of units, one a cycle; 0 if each can have a chain of its own.

    A projection on a cone is some forty operations around one table. Ten such chains would fill half an ECP5 85F.
    """
    looping = [op for op in program.operations if op.phase in LOOP]
    stages = max((len(op.out) for op in looping if isinstance(op, Lookup)), default=0)
    if stages < _SHORT or sum(len(op.out) for op in looping) <= _CROWDED:
        return 0
    chains = -(-stages // _MOST_QUEUED)
    return -(-stages // chains)


def _longest_products(program: Program, budget: Budget) -> tuple[int, int]:
    """The cycles of the loop's longest dense product, and of its longest sparse one."""
    dense = sparse = 0
    for op in program.operations:
        if isinstance(op, Sum) and op.phase in LOOP:
            general = np.abs(op.weights) > 1
            terms = int(general.sum())
            columns = len(np.unique(op.operands[0][general]))
            cycles = terms // min(budget.multipliers, len(op.out))
            if is_dense(len(op.out), columns, terms):
                dense = max(dense, cycles)
            else:
                sparse = max(sparse, cycles)
    return dense, sparse
