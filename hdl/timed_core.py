"""A core as an Amaranth component for users' own designs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from amaranth import ClockSignal, Instance, Module, ResetSignal, Value
from amaranth.lib import wiring

from .component import Component
from .hardware import Hardware
from .interface import Interface
from .ports import core_members, stream_members


class TimedCore(Component):
    """On a platform, an instance of the very Verilog that `build` writes and `synth` times. It adds that file.

    Without a platform, as in Amaranth's simulator, it is the logic that the Verilog was written from. The members are
    those of `Core`, or for a time-varying problem those of `Tracking`.
    """

    def __init__(
        self, interface: Interface, logic: Callable[[], Component], verilog: Callable[[], tuple[str, Hardware]]
    ) -> None:
        self.interface = interface
        self._logic = logic
        self._verilog = verilog
        super().__init__(stream_members(interface) if interface.streams else core_members(interface))

    def elaborate(self, platform: Any) -> Module | Instance:
        if platform is None:
            m = Module()
            m.submodules.logic = logic = self._logic()
            wiring.connect(m, wiring.flipped(self), logic)
            return m
        text, hardware = self._verilog()
        platform.add_file(f"{self.interface.top}.v", text)
        ports = [
            ("o" if member.flow == wiring.Out else "i", "_".join(map(str, path)), Value.cast(value))
            for path, member, value in self.signature.flatten(self)
        ]
        return Instance(
            hardware.top, ("i", "clk", ClockSignal()), ("i", "rst", ResetSignal(allow_reset_less=True)), *ports
        )
