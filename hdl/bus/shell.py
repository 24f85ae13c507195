"""What the buses and boards share: the core as a Verilog instance, and its ports as words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from amaranth import Cat, ClockSignal, Const, Instance, Module, Mux, ResetSignal, Signal, Value
from amaranth.lib.wiring import Out

from optigate.hdl.component import Component
from optigate.hdl.interface import TAG_BITS, Interface, Vector
from optigate.hdl.ports import core_members, entries

from .words import padding, words_per_entry


class CoreInstance(Component):
    """The ports of `Core`, wired to the Verilog module that was built and verified."""

    def __init__(self, interface: Interface) -> None:
        self.interface = interface
        super().__init__(core_members(interface))

    def _one_at_a_time(self) -> Module:
        """An interleaved core, given a single case."""
        m, interface, offered, arrived, taken = Module(), self.interface, Signal(), Signal(), Signal()
        results = Cat(*(getattr(self, v.port) for v in interface.outputs), self.status, self.steps)
        payload, go = Signal(len(results) + TAG_BITS), self.start & ~self.busy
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
        m.d.sync += [
            offered.eq(go | (offered & ~taken)),
            self.busy.eq(go | (self.busy & ~arrived)),
            self.done.eq(arrived | (self.done & ~go)),
            results.eq(Mux(arrived, payload, results)),
        ]
        return m

    def elaborate(self, platform: Any) -> Module | Instance:
        if self.interface.interleave:
            return self._one_at_a_time()
        members = self.signature.members.items()
        ports = {f"{'o' if member.flow == Out else 'i'}_{name}": getattr(self, name) for name, member in members}
        return Instance(self.interface.top, i_clk=ClockSignal(), i_rst=ResetSignal(), **ports)


def read_words(core: Component, vectors: Sequence[Vector]) -> list[Value]:
    return [
        Cat(Const(0, padding(vector)), entry).word_select(k, 32)
        for vector in vectors
        for entry in entries(vector, getattr(core, vector.port))
        for k in range(words_per_entry(vector))
    ]


def drive_inputs(m: Module, core: Component, vectors: Sequence[Vector], words: Sequence[Value]) -> None:
    rest = iter(words)
    for vector in vectors:
        codes = [Cat(next(rest) for _ in range(words_per_entry(vector)))[padding(vector) :] for _ in range(vector.size)]
        m.d.comb += getattr(core, vector.port).eq(Cat(codes))
