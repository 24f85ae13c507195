"""One lane: the arithmetic of a few rows of the tableau, and the memory that holds their columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from amaranth import Cat, Module, Mux, Signal, Value, signed
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from optigate.fixedpoint.active_set.program import PivotProgram
from optigate.hdl.component import Component
from optigate.hdl.flows.units.kernels import choose

from .instructions import SLOTS, control_signature, multiplier_signature, span
from .layout import Timing
from .parts import fits, register


@dataclass(frozen=True)
class WordMap:
    """Where a lane's memory has its words for one fold.

    First come the columns of each tableau, then the `weights` of each start and those of the `merits`. All of these
    are constants. The `stored` columns follow, with a word for every number that the step counter can hold.
    """

    weights: int
    merits: int
    stored: int
    size: int

    @staticmethod
    def of(program: PivotProgram) -> WordMap:
        weights, columns, _, _ = program.all_starts
        first_weight = len(columns) * len(program.columns)
        first_merit = first_weight + len(weights) * len(program.features)
        first_stored = first_merit + len(program.features) * bool(program.starts)
        return WordMap(first_weight, first_merit, first_stored, first_stored + program.capacity)


def fold_words(timing: Timing) -> int:
    return WordMap.of(timing.program).size


def column_bits(timing: Timing) -> int:
    """Of the number of a stored column."""
    return max((timing.program.capacity - 2).bit_length(), 1)


class ColumnMemory(Component):
    """A lane's words of every column. `WordMap` has their places.

    The stored columns are there twice. The second copy is read at the pivot's row, for the factor that all lanes
    share. Both reads take two cycles.

    Members
    -------
    address : In, of the lane's own word
    own : Out
    factor_address : In
    chosen : In(1), whether the pivot's row is in this lane; one cycle after the address
    factor : Out, or zero
    stores, store_address, stores_factor, store_factor_address, entry : In, a new column's word
    """

    def __init__(self, timing: Timing, lane: int) -> None:
        self._timing = timing
        self._lane = lane
        word = signed(timing.program.format.width)
        own = span(timing.folds * fold_words(timing))
        factor = span(timing.pivot_folds << column_bits(timing))
        members = {"address": In(own), "own": Out(word), "factor_address": In(factor), "chosen": In(1)}
        members |= {"factor": Out(word), "stores": In(1), "store_address": In(own), "stores_factor": In(1)}
        super().__init__(members | {"store_factor_address": In(factor), "entry": In(word)})

    def _contents(self) -> list[int]:
        timing = self._timing
        program = timing.program
        weights, columns, _, _ = program.all_starts
        parts = [*columns, *weights]
        if program.starts:
            parts.append(np.pad(program.starts.merits, ((0, 0), (0, program.rows - len(program.starts)))))
        constants = np.vstack(parts)[:, self._lane :: timing.layout.lanes]
        words = np.zeros((timing.folds, fold_words(timing)), dtype=np.int64)
        words[: constants.shape[1], : len(constants)] = constants.T
        return [int(word) for word in words.ravel()]

    def _memory(self, m: Module, name: str, contents: list[int], ports: tuple[Value, Value, Value]) -> Value:
        read_address, writes, write_address = ports
        # A word is never read in the cycle that it is written, so synthesis need not order the two.
        attrs = {"no_rw_check": 1, "ram_style": "block"}  # Even a short one: LUTs are scarcer than block memories.
        memory = Memory(shape=self.entry.shape(), depth=len(contents), init=contents, attrs=attrs)
        m.submodules[name] = memory
        write = memory.write_port()
        read = memory.read_port()
        m.d.comb += [write.en.eq(writes), write.addr.eq(write_address), write.data.eq(self.entry)]
        m.d.comb += read.addr.eq(read_address)
        return read.data

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        timing = self._timing
        own = self._memory(m, "words", self._contents(), (self.address, self.stores, self.store_address))
        m.d.comb += self.own.eq(register(m, "own_word", own))
        if self._lane < timing.scored_lanes:
            ports = self.factor_address, self.stores_factor, self.store_factor_address
            factor = self._memory(m, "factors", [0] * (timing.pivot_folds << column_bits(timing)), ports)
            m.d.comb += self.factor.eq(register(m, "factor_word", Mux(self.chosen, factor, 0)))
        return m


class Lane(Component):
    """Adds one product a cycle to a sum. A small memory holds its rows' values, diagonals and columns.

    One operand is the lane's own, and the other is broadcast to all lanes; for a square, both are its own.

    Members
    -------
    control : In, a cycle early. The lane keeps a copy near its logic.
    number : In, the lane's own
    partial : In(1), whether its row in the last pivoting fold is only an output, and has no diagonal
    memory_word, tap_word, broadcast : In, the operands, a cycle early
    multiplier : Out
    value : Out, the sum as a word
    entry : Out, the same, rounded as a stored column is
    overflowed : Out(1), a cycle after a finished sum that overflowed
    chosen : Out(1)
    state_word : Out, a cycle after a word of the state was read, if the lane is chosen; else zero
    """

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        width = timing.program.format.width
        members = {"control": In(control_signature(timing)), "number": In(span(timing.layout.lanes)), "partial": In(1)}
        members |= dict.fromkeys(("memory_word", "tap_word", "broadcast"), In(signed(width)))
        members |= dict.fromkeys(("value", "entry", "state_word"), Out(signed(width)))
        super().__init__(
            members | {"multiplier": Out(multiplier_signature(width)), "overflowed": Out(1), "chosen": Out(1)}
        )

    def _local(self, m: Module, name: str) -> Signal:
        return register(m, name, getattr(self.control, name), copy=self._timing.layout.lanes > 1)

    def _state(self, m: Module, total: Value) -> Value:
        """The state memory's word at the read address. A lone lane's may be long, and suits a block memory."""
        program = self._timing.program
        shape = signed(program.format.width + program.guard)
        m.submodules.state = state = Memory(shape=shape, depth=SLOTS * self._timing.folds, init=[])
        write = state.write_port()
        m.d.comb += [write.en.eq(self._local(m, "writes")), write.addr.eq(self._local(m, "write_address"))]
        m.d.comb += write.data.eq(total)
        if self._timing.layout.lanes == 1:
            read = state.read_port(transparent_for=[write])
            m.d.comb += read.addr.eq(self.control.read_address)
        else:
            read = state.read_port(domain="comb")
            m.d.comb += read.addr.eq(self._local(m, "read_address"))
        return read.data

    def _rounded(self, total: Value) -> Value:
        """Rounding to nearest and down need no logic: the sum starts from a half, or from zero."""
        program = self._timing.program
        guard = program.guard
        if not guard or program.rounding in ("nearest", "floor"):
            return self.value
        if program.rounding == "zero":
            return self.value + (total[:guard].any() & total[guard + len(self.value) - 1])
        return self.value + (total[guard - 1] & Cat(total[: guard - 1], total[guard]).any())

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        program = self._timing.program
        kept_bits = program.format.width + program.guard
        term = self.multiplier.product.shift_right(program.format.fraction - program.guard)
        terms = max(len(program.features), program.capacity) + 2
        total = Signal(signed(len(term) + terms.bit_length()), name="sum", reset_less=True)
        state = self._state(m, total)
        m.d.comb += [self.value.eq(total[program.guard : kept_bits]), self.entry.eq(self._rounded(total))]

        left = Signal.like(self.value, name="left", reset_less=True)
        right = Signal.like(self.value, name="right", reset_less=True)
        sources = [self.memory_word, state.shift_right(program.guard), self.entry, self.tap_word]
        own = choose(self._local(m, "own"), sources[: 3 + bool(len(program.entries))])
        complements = self._local(m, "complements")
        with m.If(self._local(m, "squares")):
            m.d.sync += right.eq(left ^ complements.replicate(len(left)))
        with m.Else():
            m.d.sync += [left.eq(own), right.eq(self.broadcast)]
        m.d.comb += [self.multiplier.left.eq(left), self.multiplier.right.eq(right)]

        fresh = Mux(self._local(m, "from_half"), program.half, 0)
        start = register(m, "start", Mux(self._local(m, "from_state"), state, fresh), signed(kept_bits))
        m.d.sync += total.eq(Mux(self._local(m, "restarts"), start, total) + term)

        checks = register(m, "checks", Mux(self.partial, self.control.checks_partial, self.control.checks), copy=True)
        m.d.comb += self.overflowed.eq(register(m, "outside", checks & ~fits(total, kept_bits)))
        m.d.comb += self.chosen.eq(register(m, "is_chosen", self.control.chosen_lane == self.number))
        m.d.comb += self.state_word.eq(register(m, "chosen_word", Mux(self.chosen, state[program.guard :], 0)))
        return m
