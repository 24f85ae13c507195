"""The wrapper that puts a tracking core between two ready/valid streams."""

from __future__ import annotations

from typing import Any

from amaranth import Cat, Module, Signal

from optigate.hdl.interface import Interface
from optigate.hdl.ports import stream_members

from .wrapper import Wrapper


class Tracking(Wrapper):
    """Takes a sample and gives the next instant's solution, always `schedule.cycles(1)` cycles later.

    It takes the next sample in the cycle that the result is taken, or any time after. Reset starts the
    stream again.

    Members
    -------
    sample : In(stream), the parameters
    result : Out(stream), the variables and the status
    """

    bus = "stream"

    @staticmethod
    def members(interface: Interface) -> dict[str, Any]:
        return stream_members(interface)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        owed = Signal()  # A sample has been taken, and its result has not.
        m.submodules.core = core = self.core
        m.d.comb += [getattr(core, v.port).eq(self.sample.payload[v.port]) for v in self.interface.inputs]
        m.d.comb += [
            self.result.payload.eq(Cat(*(getattr(core, v.port) for v in self.interface.outputs), core.status)),
            self.result.valid.eq(owed & core.done),
            self.sample.ready.eq(~owed | (core.done & self.result.ready)),
            core.start.eq(self.sample.valid & self.sample.ready),
            core.warm.eq(1),
        ]
        with m.If(self.sample.ready):
            m.d.sync += owed.eq(self.sample.valid)
        return m
