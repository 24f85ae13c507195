"""What the buses and boards share: the core as a Verilog instance, and its ports as words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from amaranth import Cat, ClockSignal, Const, Instance, Module, ResetSignal, Signal, Value
from amaranth.lib.wiring import Out

from optigate.hdl.component import Component
from optigate.hdl.interface import TAG_BITS, Interface, Vector
from optigate.hdl.ports import core_members, entries
from optigate.support.runs import Status

from .words import WORD_BITS, padding, words_per_entry


class CoreInstance(Component):
    """The ports of `Core`, wired to the Verilog module that was built and verified."""

    def __init__(self, interface: Interface) -> None:
        self.interface = interface
        super().__init__(core_members(interface))

    def _one_at_a_time(self) -> Module:
        """An interleaved core, given a single case."""
        m = Module()
        interface = self.interface
        results = Cat(*(getattr(self, v.port) for v in interface.outputs), self.status, self.steps)
        payload = Signal(len(results) + TAG_BITS)
        offered = Signal()
        taken = Signal()
        arrived = Signal()
        m.submodules.ring = Instance(
            interface.top,
            i_clk=ClockSignal(),
            i_rst=ResetSignal(),
            i_sample_payload=Cat(*(getattr(self, v.port) for v in interface.inputs), Const(0, TAG_BITS)),
            i_sample_valid=offered,
            o_sample_ready=taken,
            o_result_payload=payload,
            o_result_valid=arrived,
            i_result_ready=1,
        )
        m.d.comb += self.overflow.eq(self.status == Status.OVERFLOW.value)
        with m.FSM():
            with m.State("IDLE"), m.If(self.start):
                m.d.sync += [self.busy.eq(1), self.done.eq(0)]
                m.next = "OFFERING"
            with m.State("OFFERING"):
                m.d.comb += offered.eq(1)
                with m.If(taken):
                    m.next = "SOLVING"
            with m.State("SOLVING"), m.If(arrived):
                m.d.sync += [results.eq(payload), self.busy.eq(0), self.done.eq(1)]
                m.next = "IDLE"
        return m

    def elaborate(self, platform: Any) -> Module | Instance:
        if self.interface.interleave:
            return self._one_at_a_time()
        members = self.signature.members.items()
        ports = {f"{'o' if member.flow == Out else 'i'}_{name}": getattr(self, name) for name, member in members}
        return Instance(self.interface.top, i_clk=ClockSignal(), i_rst=ResetSignal(), **ports)


def read_words(core: Any, vectors: Sequence[Vector]) -> list[Value]:
    """The words that carry these ports of `core`."""
    return [
        Cat(Const(0, padding(vector)), entry).word_select(k, WORD_BITS)
        for vector in vectors
        for entry in entries(vector, getattr(core, vector.port))
        for k in range(words_per_entry(vector))
    ]


def drive_inputs(m: Module, core: Any, vectors: Sequence[Vector], words: Sequence[Value]) -> Value:
    """Drive these ports of `core` from the words that carry them. Gives the bits that do, end to end."""
    rest = iter(words)
    carried = []
    for vector in vectors:
        codes = [Cat(next(rest) for _ in range(words_per_entry(vector)))[padding(vector) :] for _ in range(vector.size)]
        m.d.comb += getattr(core, vector.port).eq(Cat(codes))
        carried += codes
    return Cat(carried)
