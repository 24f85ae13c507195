"""How an active-set core is laid out on lanes, and the exact cycles that follow from that.

Row r lives in lane r mod `lanes`, as that lane's *fold* r div `lanes`. Times count from the cycle in which the
sequencer issues an instruction, or from the cycle in which it decides on a pivot.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from optigate.fixedpoint.active_set.program import PivotProgram

from .cycles import CycleCosts

FINALISTS = 4  # Rows that the winner tree's last level can compare, since it passes on no key. Others take two.
GATHER_FAN_IN = 16  # Lanes whose words one stage gathers: two levels of LUTs.
SELECT_LATENCY = 3  # Of a `WordSelector`.
FLAG_LATENCY = 3  # From the signals to the flags that say that one overflowed, or that two bounds cross.
SERIAL_LATENCY = 3  # Of a shared multiplier: its operand, product and sum registers.


def limb_count(word: int, multiplier_bits: int) -> int:
    """The pieces of a word: unsigned ones a bit narrower than a multiplier, and a signed top."""
    return max(math.ceil((word - 1) / (multiplier_bits - 1)), 1)


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The choices that change a core's cycles and size, and never its bits.

    lanes
        The rows that are worked on at once. Each lane has one multiplier of a word's width, and so has the scalar unit.
    multiplier_bits
        The width of one DSP block.
    shared_blocks
        If not zero, there is one lane, and only this many DSP blocks serve it and the scalar unit. The whole engine
        then moves on only every `slowdown` cycles.
    front_multipliers, front_cycles
        The DSP blocks of the front end, and the cycles from the start to its results.
    """

    lanes: int
    multiplier_bits: int
    shared_blocks: int = 0
    front_multipliers: int = 0
    front_cycles: int = 0


@dataclass(frozen=True, eq=False)
class Timing:
    """The latencies of a program on a layout. Those of the engine are in its own cycles, before any `slowdown`."""

    program: PivotProgram
    layout: Layout

    @property
    def folds(self) -> int:
        return math.ceil(self.program.rows / self.layout.lanes)

    @property
    def pivot_folds(self) -> int:
        """The folds that hold a row that may switch. The others hold only outputs."""
        return math.ceil(self.program.pivotable / self.layout.lanes)

    @property
    def scored_lanes(self) -> int:
        return min(self.layout.lanes, self.program.pivotable)

    @property
    def limbs(self) -> int:
        return limb_count(self.program.format.width, self.layout.multiplier_bits)

    @property
    def multipliers(self) -> int:
        """The DSP blocks of the whole core."""
        engine = self.layout.shared_blocks or (self.layout.lanes + 1) * self.limbs**2
        return engine + self.layout.front_multipliers

    @property
    def slowdown(self) -> int:
        if not self.layout.shared_blocks:
            return 1
        return 2 // self.layout.shared_blocks * self.limbs**2 + SERIAL_LATENCY

    @property
    def product(self) -> int:
        """From a multiplier's operands to its product."""
        return 1 if self.layout.shared_blocks else min(self.limbs, 3)

    @property
    def gather(self) -> int:
        """The stages that bring one lane's word to the middle."""
        return 1 if self.layout.lanes <= GATHER_FAN_IN else 2

    @property
    def operands(self) -> int:
        """From an instruction to its operands: address, memory, mask, gathering, broadcast and operand registers."""
        return 5 + self.gather

    @property
    def result(self) -> int:
        """From an instruction to its sum."""
        return self.operands + self.product + 1

    @property
    def flagged(self) -> int:
        """From an instruction to the sequencer's knowing that its sum overflowed."""
        return self.result + 2 + self.gather

    @property
    def keyed(self) -> int:
        """From a row's value to its key for the winner tree."""
        return 2 + self.program.weighted

    @property
    def tree_levels(self) -> int:
        """The levels of the winner tree that compare pairs."""
        finalists = FINALISTS if self.pivot_folds == 1 else 1
        return (math.ceil(self.scored_lanes / finalists) - 1).bit_length()

    @property
    def won(self) -> int:
        """From the keys to the winner. The last cycle compares the finalists, or keeps the best of the folds."""
        return self.tree_levels + 1

    @property
    def scored(self) -> int:
        """From an instruction to the winner."""
        return self.result + self.keyed + self.won

    @property
    def merit_folds(self) -> int:
        """Stored start k has its merit in the place of row k."""
        return math.ceil(len(self.program.starts or ()) / self.layout.lanes)

    @property
    def choice(self) -> int:
        """The cycles that choosing a start adds to a solve."""
        return self.merit_folds * len(self.program.features) + self.scored if self.program.starts else 0

    @property
    def fetched(self) -> int:
        """From the request for a row's words to the first of them in the scalar unit."""
        return 3 + self.gather

    @property
    def rooted(self) -> int:
        """From that first word to the polynomial's value: pivot, exponent, mantissa, table, operands, and Horner."""
        return 5 + self.program.root.degree * (self.product + 1)

    @property
    def first_terms(self) -> int:
        """The terms of a column before any pivot."""
        return 1 + (len(self.program.entries) > 0)

    @property
    def earliest_scale(self) -> int:
        """From a decision to the first instruction that can use the root, which is shifted and broadcast first."""
        return 1 + self.fetched + self.rooted + 3 - self.operands

    @property
    def column_pause(self) -> int:
        """From a column's last term to the first instruction that scales it. Its first fold is ready sooner."""
        return self.product + 3 - (self.folds > 1)

    @property
    def bypasses(self) -> bool:
        """Whether a scaled entry goes from the sum straight back to the multiplier, and not through the memory."""
        return 2 * self.folds <= self.product + 2

    @property
    def last_scale(self) -> int:
        """From the first scaling instruction. With the bypass, each keeps step with an update and a square."""
        return (self.folds - 1) * (2 if self.bypasses else 1)

    @property
    def first_update(self) -> int:
        return self.product + 2 if self.bypasses else max(self.folds, self.product + 5)

    @property
    def last_update(self) -> int:
        """The last update or square."""
        return self.first_update + self.folds + self.pivot_folds - 1

    def decision(self, *, scored: bool) -> int:
        """From the first scaling instruction to the next decision, which may need the winner."""
        flags = self.last_update + self.flagged
        return max(flags, self.first_update + 2 * (self.pivot_folds - 1) + self.scored) if scored else flags

    @property
    def candidate_period(self) -> int:
        """Between two rows of a ratio test. Each is compared with the best so far by two products."""
        return 5 + max(self.product, self.gather)

    @property
    def ratio_wait(self) -> int:
        """From finding no more rows to the result of the last one."""
        return self.fetched + self.product + 6 - (self.candidate_period - 2)

    def _front_wait(self) -> int:
        program = self.program
        inputs = sum(len(port.slots) for port in program.inputs)
        ready = math.ceil(self.layout.front_cycles / self.slowdown) + 1
        issue = 1 + self.choice + self.pivot_folds * self.first_terms
        needs = [self._first_decision(0) - FLAG_LATENCY - 1]
        if (program.entries.signals >= inputs).any():
            needs.append(self.operands - SELECT_LATENCY + 1)
        if (program.features.signals >= inputs).any():
            needs.append((1 if program.starts else issue) + self.operands - SELECT_LATENCY - 1)
        if (program.lower.signals >= inputs).any() or (program.upper.signals >= inputs).any():
            needs.append(issue + len(program.features) + self.result - 3)
        return max(ready - min(needs), 0)

    @property
    def front_wait(self) -> int:
        """The cycles before the first instruction, so that the front end's results are there when first read."""
        return self._front_wait() if self.program.front_end else 0

    def _last_start(self, wait: int, folds: int) -> int:
        return wait + self.choice + self.pivot_folds * self.first_terms + folds * len(self.program.features)

    def _first_decision(self, wait: int) -> int:
        """The rows that are only outputs may still be on their way. A forced pivot needs no winner, only its row."""
        last_scored = self._last_start(wait, self.pivot_folds) + (self.result if self.program.forced else self.scored)
        return max(self._last_start(wait, self.folds) + 1, last_scored)

    @property
    def last_start(self) -> int:
        """The cycle of the first step's last instruction. The solve's first cycle is 1."""
        return self._last_start(self.front_wait, self.folds)

    @property
    def first_decision(self) -> int:
        return self._first_decision(self.front_wait)

    def costs(self) -> CycleCosts:
        return CycleCosts(
            first_decision=self.first_decision,
            earliest_finish=self.last_start + self.flagged,
            folds=self.folds,
            column_pause=self.column_pause,
            earliest_scale=self.earliest_scale,
            scored_trial=self.decision(scored=True),
            unscored_trial=self.decision(scored=False),
            ratio_test=3 + self.ratio_wait,
            candidate=self.candidate_period,
            slowdown=self.slowdown,
        )

    def bound(self) -> tuple[int, int]:
        """(overhead, per step) such that no solve of n steps takes more than overhead + n·per step cycles.

        A row that leaves may waste a trial and a ratio test. But for a start's active rows it has entered before, so
        at most every other step does.
        """
        costs = self.costs()
        longest = int(costs.pivot(self.first_terms + self.program.capacity - 2))
        wasted = longest + costs.ratio_test + costs.candidate * self.program.pivotable
        per_step = longest + (wasted + 1) // 2
        overhead = max(costs.first_decision + 1, costs.earliest_finish) + wasted + longest - per_step
        overhead += (wasted + 1) // 2 * int(np.abs(self.program.all_starts[-1]).sum(axis=1).max())
        return self.slowdown * overhead, self.slowdown * per_step
