"""The sequencer: the program counter of the control store, and the handshake around a solve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from amaranth import Module, Mux, Signal, Value
from amaranth.lib.wiring import In, Out

from optigate.hdl.block import register
from optigate.hdl.component import Component
from optigate.hdl.flows.schedule.placement import FETCH
from optigate.hdl.interface import COUNT_BITS
from optigate.hdl.ports import STATUS_BITS
from optigate.support.runs import Status


@dataclass(frozen=True, kw_only=True)
class Addresses:
    """Places in the control store: where the `loop` and the `readout` begin, and its `length`.

    The stop test is heeded at `decision`. `tail` is the cycles of a step that run during the next.
    """

    loop: int
    decision: int
    tail: int
    readout: int
    length: int


class Sequencer(Component):
    """The sequencer: runs the control store through the set-up, round the loop, and through the read-out.

    A word is in force two cycles after its address, so the sequencer follows each cycle that it acts in through two
    registers of its own. A stop leaves the loop before the step has written any state.

    Members
    -------
    start, warm, step_limit, busy, done, status, overflow, steps, stepped : as on `Core`
    leave : In(1)
        The stop test's wish to leave the loop.
    verdict, spilt : In
        What `status` and `overflow` take at the end.
    address : Out
    cold : Out(1)
        This solve loads the states with their start.
    begun : Out(1)
        A step of this solve is complete.
    step_begins, deciding : Out(1)
        High in the first cycle of a step, and in the cycle of its decision.
    """

    def __init__(self, addresses: Addresses, *, default_limit: int, recovers: bool) -> None:
        """With `recovers`, the start after a solve that failed is cold, whatever `warm` says."""
        self._addresses = addresses
        self._default_limit = default_limit
        self._recovers = recovers
        members = {"start": In(1), "warm": In(1), "step_limit": In(COUNT_BITS)}
        members |= {"leave": In(1), "verdict": In(STATUS_BITS), "spilt": In(1)}
        members |= {"address": Out(range(addresses.length)), "status": Out(STATUS_BITS), "steps": Out(COUNT_BITS)}
        bits = ("busy", "done", "overflow", "stepped", "cold", "begun", "step_begins", "deciding")
        super().__init__(members | {name: Out(1) for name in bits})

    def _in_force(self, m: Module, name: str, address: int) -> Value:
        """High while the word at `address` is in force."""
        value = self.address == address
        for stage in reversed(range(FETCH)):
            value = register(m, f"{name}_in_{stage}" if stage else name, value, reset_less=False)
        return value

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        at = self._addresses
        m.d.comb += self.step_begins.eq(self._in_force(m, "at_first", at.loop))
        m.d.comb += self.deciding.eq(self._in_force(m, "at_decision", at.decision))
        step_ends = self._in_force(m, "at_last", at.readout - 1)
        finishing = self._in_force(m, "at_end", at.length - 1)
        limit = self._take_options(m)
        exhausted = register(m, "exhausted", self.steps == limit)

        with m.If(step_ends):
            m.d.sync += [self.steps.eq(self.steps + 1), self.begun.eq(1)]
        if at.tail:
            m.d.sync += self.stepped.eq(self.begun & self._in_force(m, "at_tail", at.loop + at.tail - 1))
        else:
            m.d.sync += self.stepped.eq(step_ends)

        with m.FSM():
            with m.State("IDLE"):
                with m.If(self.start):
                    m.d.sync += [self.address.eq(1), self.busy.eq(1), self.done.eq(0), self.steps.eq(0)]
                    m.next = "SOLVING"
            with m.State("SOLVING"):
                with m.If(self.deciding & (self.leave | exhausted)):
                    m.d.sync += self.address.eq(at.readout)
                    m.next = "READING_OUT"
                with m.Elif(self.address == at.readout - 1):
                    m.d.sync += self.address.eq(at.loop)
                with m.Else():
                    m.d.sync += self.address.eq(self.address + 1)
            with m.State("READING_OUT"):
                with m.If(self.address == at.length - 1):
                    m.d.sync += self.address.eq(0)
                    m.next = "FINISHING"
                with m.Else():
                    m.d.sync += self.address.eq(self.address + 1)
            with m.State("FINISHING"):
                with m.If(finishing):
                    m.d.sync += [self.busy.eq(0), self.done.eq(1), self.begun.eq(0)]
                    m.d.sync += [self.status.eq(self.verdict), self.overflow.eq(self.spilt)]
                    m.next = "IDLE"
        return m

    def _take_options(self, m: Module) -> Value:
        """`warm` and the step limit follow their ports while the core is idle. Gives the limit."""
        limit = Signal(COUNT_BITS, reset_less=True)
        solved_before = register(m, "solved_before", Value.cast(1), self.done, reset_less=False)
        warm = self.warm & (solved_before | self.done)
        if self._recovers:
            warm &= self.status < Status.OVERFLOW.value
        with m.If(~self.busy):
            m.d.sync += limit.eq(Mux(self.step_limit.any(), self.step_limit, self._default_limit))
            m.d.sync += self.cold.eq(~warm)
        return limit
