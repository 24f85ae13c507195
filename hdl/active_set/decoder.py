"""Turns the sequencer's instructions into what each stage of the lanes does, and gives the broadcast word."""

from __future__ import annotations

from typing import Any

import numpy as np
from amaranth import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component
from optigate.hdl.flows.units.kernels import choose
from optigate.support.arrays import Ints

from .instructions import (
    SLOTS,
    Operation,
    Own,
    Slot,
    Term,
    control_signature,
    instruction_signature,
    pivot_signature,
    span,
    start_shape,
)
from .lane import WordMap, column_bits, fold_words
from .layout import SELECT_LATENCY, Timing
from .parts import delay_line, register, times

_CONTROL_LEAD = 2  # A control bit passes a register here and one in the lane before it is in force.
_MEMORY_LEAD = 3  # From a column memory's address to the operand register.


class Decoder(Component):
    """Delays each instruction to every stage that it passes.

    Members
    -------
    instruction, pivot : In
    start : In, the number of the solve's start, from its first DIAGONAL on
    control : Out, for the lanes
    address, factor_address, stores, store_address, stores_factor, store_factor_address : Out, for their memories
    feature_key, entry_column, entry_fold : Out, for the selectors of the taps
    factor, feature, root, move : In, what may be broadcast
    broadcast : Out
    scores, scored_fold : Out, a cycle before a fold's values are in the lanes' sums
    coming_fold : Out, `scored_fold` a cycle earlier
    checks_trial, ends_start : Out(1), with those sums: a trial made them; they are the first step's last
    """

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        program = timing.program
        word = signed(program.format.width)
        own = span(timing.folds * fold_words(timing))
        factor = span(timing.pivot_folds << column_bits(timing))
        members = {"instruction": In(instruction_signature(timing)), "pivot": In(pivot_signature(timing))}
        members |= {"control": Out(control_signature(timing)), "address": Out(own), "store_address": Out(own)}
        members |= {"factor_address": Out(factor), "store_factor_address": Out(factor)}
        members |= dict.fromkeys(("stores", "stores_factor", "scores", "checks_trial", "ends_start"), Out(1))
        members |= {"feature_key": Out(span(len(program.features))), "scored_fold": Out(span(timing.folds))}
        members |= {"entry_column": Out(span(len(program.columns))), "entry_fold": Out(span(timing.folds))}
        members |= {"coming_fold": Out(span(timing.folds)), "start": In(start_shape(timing))}
        members |= dict.fromkeys(("factor", "feature", "root", "move"), In(word))
        super().__init__(members | {"broadcast": Out(word)})

    def _is(self, stage: int, *operations: Operation) -> Value:
        return self._operation[stage].matches(*map(int, operations))

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        instruction = self.instruction
        timing = self._timing
        self._operation = delay_line(m, "operation", instruction.operation, timing.result - 1, reset=True)
        self._term = delay_line(m, "term", instruction.term, timing.operands - 3)
        self._count = delay_line(m, "count", instruction.count, timing.operands - 3)
        self._fold = delay_line(m, "fold", instruction.fold, timing.result - 1)
        self._first = delay_line(m, "first", instruction.first, timing.result - 1 - _CONTROL_LEAD)
        self._last = delay_line(m, "last", instruction.last, timing.result - 1)
        self._fetched = register(m, "fetched", self.pivot.fetch)
        self._memory_addresses(m)
        self._broadcast(m)
        self._operands(m)
        self._sums(m)
        self._results(m)
        return m

    def _state_address(self, slot: Value | int, fold: Value) -> Value:
        return times(Value.cast(slot) | Const(0, range(SLOTS)), self._timing.folds, SLOTS) + fold

    @property
    def _bank(self) -> Value:
        return self.pivot.number[0]

    @property
    def _column_slot(self) -> Value:
        return Mux(self.pivot.adds, Slot.ENTERING, Slot.VALUE | ~self._bank)

    def _of_start(self, m: Module, name: str, addresses: Ints) -> Value:
        """The one of `addresses` that belongs to the solve's start."""
        options = [Const(int(address), span(int(addresses.max()) + 1)) for address in addresses]
        return register(m, name, choose(self.start, options)) if len(options) > 1 else options[0]

    def _memory_addresses(self, m: Module) -> None:
        timing = self._timing
        program = timing.program
        pivot = self.pivot
        places = WordMap.of(program)
        first_stored = places.stored
        tableaus = program.all_starts[2] * len(program.columns)
        first_column = self._of_start(m, "first_column", tableaus)
        diagonal = self._of_start(m, "diagonal", tableaus + program.pivotable)
        first_weight = self._of_start(m, "first_weight", places.weights + np.arange(len(tableaus)) * len(program.start))
        row = times(pivot.row.fold, timing.layout.lanes, timing.pivot_folds) + pivot.row.lane
        row = register(m, "row", first_column + row, span(places.weights))
        newest = register(m, "newest", first_stored + pivot.number)
        stage = timing.operands - _MEMORY_LEAD - 2
        word = Signal(span(fold_words(timing)), reset_less=True)
        with m.If(self._is(stage, Operation.DIAGONAL)):
            m.d.sync += word.eq(diagonal)
        with m.Elif(self._is(stage, Operation.START)):
            m.d.sync += word.eq(first_weight + self._count[stage])
        with m.Elif(self._is(stage, Operation.MERIT)):
            m.d.sync += word.eq(places.merits + self._count[stage])
        with m.Elif(self._is(stage, Operation.COLUMN)):
            m.d.sync += word.eq(Mux(self._term[stage] == Term.STORED, first_stored + self._count[stage], row))
        with m.Else():
            m.d.sync += word.eq(newest)
        m.d.sync += self.address.eq(times(self._fold[stage + 1], fold_words(timing), timing.folds) + word)
        m.d.sync += self.factor_address.eq(Cat(self._count[0][: column_bits(timing)], pivot.row.fold))

        stage = timing.operands - 1 - SELECT_LATENCY - 1
        m.d.sync += self.entry_column.eq(Mux(self._is(stage, Operation.DIAGONAL), program.pivotable, row))
        m.d.sync += self.entry_fold.eq(self._fold[stage])
        m.d.comb += self.feature_key.eq(self._count[timing.operands - 2 - SELECT_LATENCY])

        stage = timing.result - 1
        fold = self._fold[stage]
        m.d.sync += self.stores.eq(self._is(stage, Operation.SCALE))
        # It has no reset, and so never points at a constant: a reset may reach `stores` an edge later.
        address = register(m, "place", times(fold, places.size, timing.folds) + newest, self.store_address.shape())
        m.d.comb += self.store_address.eq(address)
        m.d.sync += self.stores_factor.eq(self._is(stage, Operation.SCALE) & (fold < timing.pivot_folds))
        m.d.sync += self.store_factor_address.eq(Cat(pivot.number[: column_bits(timing)], fold))

    def _broadcast(self, m: Module) -> None:
        """A stored column counts against a later one if its row entered, and for it if that row left."""
        timing = self._timing
        m.submodules.entered = entered = Memory(shape=1, depth=1 << column_bits(timing), init=[])
        write = entered.write_port()
        read = entered.read_port(domain="comb")
        m.d.comb += [write.en.eq(self.stores), write.addr.eq(self.pivot.number), write.data.eq(self.pivot.adds)]
        stage = timing.operands - 3
        m.d.comb += read.addr.eq(self._count[stage])
        negates = register(m, "negates", read.data)
        takes_factor = register(
            m, "takes_factor", self._is(stage, Operation.COLUMN) & (self._term[stage] == Term.STORED)
        )
        takes_root = register(m, "takes_root", self._is(stage, Operation.SCALE))
        takes_move = register(m, "takes_move", self._is(stage, Operation.UPDATE))
        takes_feature = register(m, "takes_feature", self._is(stage, Operation.START, Operation.MERIT))
        with m.If(takes_factor):
            m.d.sync += self.broadcast.eq((self.factor ^ negates.replicate(len(self.factor))) + negates)
        with m.Elif(takes_root):
            m.d.sync += self.broadcast.eq(self.root)
        with m.Elif(takes_move):
            m.d.sync += self.broadcast.eq(self.move)
        with m.Elif(takes_feature):
            m.d.sync += self.broadcast.eq(self.feature)
        with m.Else():
            m.d.sync += self.broadcast.eq(1 << timing.program.format.fraction)

    def _operands(self, m: Module) -> None:
        timing = self._timing
        control = self.control
        stage = timing.operands - 1 - _CONTROL_LEAD
        with m.If(self._is(stage, Operation.SCALE)):
            m.d.sync += control.own.eq(Own.STATE)
        with m.Elif(self._is(stage, Operation.UPDATE)):
            m.d.sync += control.own.eq(Own.SUM if timing.bypasses else Own.MEMORY)
        with m.Elif(self._is(stage, Operation.DIAGONAL, Operation.COLUMN) & (self._term[stage] == Term.VARYING)):
            m.d.sync += control.own.eq(Own.TAP if len(timing.program.entries) else Own.MEMORY)
        with m.Else():
            m.d.sync += control.own.eq(Own.MEMORY)
        m.d.sync += [control.squares.eq(self._is(stage, Operation.SQUARE)), control.complements.eq(~self.pivot.adds)]

    def _sums(self, m: Module) -> None:
        """The state memory has one read port, whose three uses never fall in one cycle."""
        timing = self._timing
        control = self.control
        pivot = self.pivot
        operand = timing.operands - 1 - _CONTROL_LEAD - 1
        stage = operand + timing.product

        starting = Mux(self._is(stage, Operation.UPDATE), Slot.VALUE | self._bank, Slot.DIAGONAL | self._bank)
        starting = Mux(self._is(stage, Operation.COLUMN), Slot.ENTERING, starting)
        scaling = self._is(operand, Operation.SCALE)
        slot = Mux(scaling, self._column_slot, starting)
        planned = register(
            m, "planned", self._state_address(slot, Mux(scaling, self._fold[operand], self._fold[stage]))
        )
        with m.If(pivot.fetch):
            first = Mux(pivot.testing, Slot.ENTERING, Slot.DIAGONAL | self._bank)
            m.d.sync += control.read_address.eq(self._state_address(first, pivot.row.fold))
        with m.Elif(self._fetched):
            m.d.sync += control.read_address.eq(self._state_address(Slot.VALUE | self._bank, pivot.row.fold))
        with m.Else():
            m.d.sync += control.read_address.eq(planned)
        m.d.sync += control.chosen_lane.eq(pivot.row.lane)

        stage += 1
        resumed = self._is(stage, Operation.COLUMN) & pivot.resumes
        m.d.sync += control.from_state.eq(self._is(stage, Operation.UPDATE, Operation.SQUARE) | resumed)
        m.d.sync += control.from_half.eq(
            1 if timing.program.rounding == "nearest" else ~self._is(stage, Operation.SCALE)
        )
        m.d.sync += control.restarts.eq(self._first[stage + 1])

    def _results(self, m: Module) -> None:
        timing = self._timing
        control = self.control
        stage = timing.result - _CONTROL_LEAD
        fold = self._fold[stage]
        ends = self._last[stage] & ~self._is(stage, Operation.NONE)
        scored = ends & self._is(stage, Operation.MERIT, Operation.START, Operation.UPDATE)
        ends &= ~self._is(stage, Operation.MERIT)
        slot = Signal(range(SLOTS))
        with m.Switch(self._operation[stage]):
            for operation, target in (
                (Operation.DIAGONAL, Slot.DIAGONAL),
                (Operation.START, Slot.VALUE),
                (Operation.COLUMN, self._column_slot),
                (Operation.UPDATE, Slot.VALUE | ~self._bank),
                (Operation.SQUARE, Slot.DIAGONAL | ~self._bank),
            ):
                with m.Case(int(operation)):
                    m.d.comb += slot.eq(target)
        m.d.sync += control.writes.eq(ends & ~self._is(stage, Operation.SCALE))
        m.d.sync += control.write_address.eq(self._state_address(slot, fold))
        last_square = self._is(stage, Operation.SQUARE) & (fold == timing.pivot_folds - 1)
        m.d.sync += [control.checks.eq(ends), control.checks_partial.eq(ends & ~last_square)]
        m.d.sync += [self.scores.eq(scored), self.scored_fold.eq(fold)]
        m.d.comb += self.coming_fold.eq(fold)

        stage = timing.result - 1
        m.d.sync += self.checks_trial.eq(self._is(stage, Operation.SCALE, Operation.UPDATE, Operation.SQUARE))
        last_fold = self._fold[stage] == timing.folds - 1
        m.d.sync += self.ends_start.eq(self._is(stage, Operation.START) & self._last[stage] & last_fold)
