"""The active set: which rows hold at a bound, which of them a trial left wrong, and a queue of those."""

from __future__ import annotations

from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component
from optigate.hdl.flows.units.kernels import choose
from optigate.support.arrays import Bools

from .instructions import row_signature, span, start_shape
from .layout import Timing
from .parts import register


def _bits(flags: Bools) -> Const:
    return Const(sum(1 << row for row, flag in enumerate(flags) if flag), len(flags))


class ActiveRows(Component):
    """Has a few bits for each row that may switch.

    Members
    -------
    clears : In(1), frees all rows
    loads, start : In, makes the rows of that start active
    row, switches, activates : In, makes a row active or free
    active, at_upper : Out, a bit for each row
    wrong_lanes, scores, scored_fold : In, the scorers' verdict on one fold
    collects, unbounded : In(1), queues the wrong active rows, or all of them
    waiting : Out(1), whether the queue has a row
    takes : In(1), removes `next_row`, which is there from a cycle after the queue changed
    next_row : Out
    """

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        rows = timing.program.pivotable
        members = {"row": In(row_signature(timing)), "active": Out(rows), "at_upper": Out(rows)}
        members |= dict.fromkeys(("clears", "switches", "activates", "scores", "collects", "unbounded", "takes"), In(1))
        members |= {"wrong_lanes": In(timing.scored_lanes), "scored_fold": In(span(timing.folds))}
        members |= {"loads": In(1), "start": In(start_shape(timing))}
        super().__init__(members | {"waiting": Out(1), "next_row": Out(row_signature(timing))})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        program = self._timing.program
        places = [divmod(row, self._timing.layout.lanes) for row in range(program.pivotable)]
        wrong = Signal(program.pivotable, reset_less=True)
        sides = program.all_starts[-1]
        first_active = Signal.like(self.active, name="first_active")
        first_at_upper = Signal.like(self.active, name="first_at_upper")
        m.d.comb += first_active.eq(choose(self.start, [_bits(each != 0) for each in sides]))
        m.d.comb += first_at_upper.eq(choose(self.start, [_bits(each > 0) for each in sides]))
        for row, (fold, lane) in enumerate(places):
            with m.If(self.clears):
                m.d.sync += self.active[row].eq(0)
            if sides[:, row].any():
                with m.Elif(self.loads):
                    m.d.sync += [self.active[row].eq(first_active[row]), self.at_upper[row].eq(first_at_upper[row])]
            with m.Elif(self.switches & (self.row.fold == fold) & (self.row.lane == lane)):
                m.d.sync += [self.active[row].eq(self.activates), self.at_upper[row].eq(self.row.at_upper)]
            with m.If(self.scores & (self.scored_fold == fold)):
                m.d.sync += wrong[row].eq(self.wrong_lanes[lane])

        queue = Signal(program.pivotable, reset_less=True)
        first = register(m, "first", queue & -queue, len(queue))
        droppable = _bits(program.equal == 0)
        with m.If(self.collects):
            m.d.sync += queue.eq(self.active & Mux(self.unbounded, droppable, wrong))
        with m.Elif(self.takes):
            m.d.sync += queue.eq(queue & ~first)
        m.d.comb += [self.waiting.eq(queue.any()), self.next_row.at_upper.eq((first & self.at_upper).any())]
        for part, field in enumerate((self.next_row.fold, self.next_row.lane)):
            for bit in range(len(field)):
                having = [first[row] for row, place in enumerate(places) if place[part] >> bit & 1]
                m.d.comb += field[bit].eq(Cat(having).any() if having else 0)
        return m
