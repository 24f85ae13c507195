"""A core as an Amaranth component for users' own designs."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from amaranth import Cat, ClockSignal, EnableInserter, Instance, Module, ResetSignal, Shape, Value
from amaranth.lib import data, wiring

from optigate.hdl.bus.table import wrapper_for
from optigate.support.errors import OptigateError

from .component import Component
from .generate import package, with_bus
from .hardware import Hardware, Logic
from .interface import Vector
from .ports import core_members
from .verilog import controls_around

Shapes = Mapping[str, tuple[int, ...]]


class TimedCore(Component):
    """On a platform, an instance of the very Verilog that `build` writes and `synth` times. It adds that file.

    Without a platform, as in Amaranth's simulator, it is the logic that the Verilog was written from. The members are
    the ports of the top module, without its clock and reset, which are those of the domain `sync`.

    Attributes:
        inputs, outputs: Without a bus: the bits of the flat ports, or of the streams' payloads, by the problem's names
            and in its shapes, as in `outputs.U[0][1]`. Each entry is a signed or an unsigned code.
    """

    def __init__(
        self, logic: Callable[[], Logic], hardware: Hardware, bus: str, header: str, inputs: Shapes, outputs: Shapes
    ) -> None:
        self.interface = interface = with_bus(hardware.interface, bus)
        self._logic = logic
        self._hardware = hardware
        self._bus = bus
        self._header = header
        self._wrapper = wrapper_for(bus, interface)
        super().__init__(self._wrapper.members(interface) if self._wrapper else core_members(interface))
        if bus == "none":
            taken, given = (self.sample.payload, self.result.payload) if interface.streams else (self, self)
            self.inputs = _shaped(taken, interface.inputs, inputs)
            self.outputs = _shaped(given, interface.outputs, outputs)

    def elaborate(self, platform: Any) -> Module | Instance:
        if platform is None:
            m = Module()
            bare = self._logic().component
            m.submodules.logic = logic = self._wrapper(self.interface, bare) if self._wrapper else bare
            wiring.connect(m, wiring.flipped(self), logic)
            return m
        reset = self._reset()
        axi = self._wrapper and self._wrapper.axi
        clocking = {"i_aclk": ClockSignal(), "i_aresetn": ~reset} if axi else {"i_clk": ClockSignal(), "i_rst": reset}
        ports = {
            "_".join(["o" if member.flow == wiring.Out else "i", *path]): Value.cast(value)
            for path, member, value in self.signature.flatten(self)
        }
        return Instance(self._add_verilog(platform), **clocking, **ports)

    def _reset(self) -> Value:
        """The domain's reset, with that of each `ResetInserter` around the core."""
        reset = ResetSignal(allow_reset_less=True)
        for inserter, control in controls_around("sync"):
            if isinstance(inserter, EnableInserter):
                raise OptigateError(
                    f"{self.interface.top}: its Verilog has no clock enable, so EnableInserter cannot pause it; "
                    "hold back `start`, or give it a slower clock with DomainRenamer"
                )
            reset |= control
        return reset

    def _add_verilog(self, platform: Any) -> str:
        """Add the file, and give its top module. If another core has its name, it becomes NAME_2, and so on."""
        first = self.interface.top
        names = itertools.chain([first], (f"{first}_{number}" for number in itertools.count(2)))
        while True:
            name = next(names)
            named = replace(self._hardware, interface=replace(self.interface, top=name), top=name)
            text, hardware = package(self._logic(), named, self._bus, self._header)
            if platform.extra_files.get(f"{name}.v", text) == text:
                platform.add_file(f"{name}.v", text)
                return hardware.top


def _shaped(ports: Any, vectors: Sequence[Vector], shapes: Shapes) -> Any:
    """A view of these flat ports, with a field for each."""
    fields = {}
    for vector in vectors:
        fields[vector.name] = Shape(vector.format.width, vector.format.signed)
        for length in reversed(shapes[vector.name]):
            fields[vector.name] = data.ArrayLayout(fields[vector.name], length)
    return data.View(data.StructLayout(fields), Cat(getattr(ports, vector.port) for vector in vectors))
