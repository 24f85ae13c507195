"""The counters that number the terms of a sum. Each knows a cycle ahead which term is the last."""

from __future__ import annotations

from typing import Any

from amaranth import Module, Mux, Signal
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component

from .instructions import Term, span
from .layout import Timing


class Counter(Component):
    """Counts from 0 to `length` - 1, again and again, for as long as it `runs`.

    Members
    -------
    runs : In(1)
    count, first, last : Out
    """

    def __init__(self, length: int) -> None:
        self._length = length
        ends = {"first": Out(1, init=1), "last": Out(1, init=length == 1)}
        super().__init__({"runs": In(1), "count": Out(span(length)), **ends})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        if self._length == 1:
            m.d.comb += [self.count.eq(0), self.first.eq(1), self.last.eq(1)]
            return m
        with m.If(self.runs):
            m.d.sync += self.count.eq(Mux(self.last, 0, self.count + 1))
            m.d.sync += [self.first.eq(self.last), self.last.eq(self.count == self._length - 2)]
        return m


class ColumnTerms(Component):
    """Numbers the terms of a pivot's column, once for each fold: its first words, and then the stored columns.

    While it does not run, it prepares for the next pivot. That takes three cycles.

    Members
    -------
    runs : In(1)
    stored : In, the columns that are stored before the next pivot
    resumes : In(1), only the newest of them is missing from that pivot's column
    term, count, first, last : Out, as in an instruction
    """

    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        columns = span(timing.program.capacity)
        members = {"runs": In(1), "stored": In(columns), "resumes": In(1)}
        super().__init__(
            members | {"term": Out(range(len(Term))), "count": Out(columns), "first": Out(1), "last": Out(1)}
        )

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        varying = self._timing.first_terms - 1
        resumes = Signal(name="plan_resumes", reset_less=True)
        newest = Signal.like(self.stored, name="plan_newest", reset_less=True)
        further = Signal(span(self._timing.program.capacity + varying), name="plan_further", reset_less=True)
        with m.If(~self.runs):
            m.d.sync += [resumes.eq(self.resumes), newest.eq(self.stored - 1)]
            m.d.sync += further.eq(Mux(self.resumes, 0, self.stored + varying))

        left = Signal.like(further, name="terms_left")
        with m.If(~self.runs | self.last):
            m.d.sync += [self.term.eq(Mux(resumes, Term.STORED, Term.CONSTANT)), self.count.eq(Mux(resumes, newest, 0))]
            m.d.sync += [left.eq(further), self.first.eq(1), self.last.eq(further == 0)]
        with m.Else():
            m.d.sync += self.term.eq(Mux(self.first & varying, Term.VARYING, Term.STORED))
            m.d.sync += self.count.eq(self.count + (self.term == Term.STORED))
            m.d.sync += [left.eq(left - 1), self.first.eq(0), self.last.eq(left == 1)]
        return m
