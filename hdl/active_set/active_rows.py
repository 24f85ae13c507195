"""The active set: which rows hold at a bound, which of them a trial left wrong, and a queue of those."""

from __future__ import annotations

from typing import Any

from amaranth import Cat, Const, Module, Mux, Signal
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component

from .instructions import row_signature, span
from .layout import Timing
from .parts import register


class ActiveRows(Component):
    """Has a few bits for each row that may switch.

    Members
    -------
    clears : In(1), frees all rows
    row, switches, activates : In, makes a row active or free
    active, at_upper : Out, a bit for each row
    wrong_lanes, scores, scored_fold : In, the scorers' verdict on one fold
    any_wrong : Out(1), two cycles after the last fold's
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
        super().__init__(members | {"any_wrong": Out(1), "waiting": Out(1), "next_row": Out(row_signature(timing))})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        program = self._timing.program
        places = [divmod(row, self._timing.layout.lanes) for row in range(program.pivotable)]
        wrong = Signal(program.pivotable, reset_less=True)
        for row, (fold, lane) in enumerate(places):
            with m.If(self.clears):
                m.d.sync += self.active[row].eq(0)
            with m.Elif(self.switches & (self.row.fold == fold) & (self.row.lane == lane)):
                m.d.sync += [self.active[row].eq(self.activates), self.at_upper[row].eq(self.row.at_upper)]
            with m.If(self.scores & (self.scored_fold == fold)):
                m.d.sync += wrong[row].eq(self.wrong_lanes[lane])
        m.d.comb += self.any_wrong.eq(register(m, "some_wrong", wrong.any()))

        queue = Signal(program.pivotable, reset_less=True)
        first = register(m, "first", queue & -queue, len(queue))
        droppable = Const(sum(1 << row for row, equal in enumerate(program.equal) if not equal), len(queue))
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
