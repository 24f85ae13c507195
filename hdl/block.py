"""A submodule for generated hardware, whose ports are not known until it has been built."""

from __future__ import annotations

from typing import Any

from amaranth import Elaboratable, Module, Shape, Signal, Value
from amaranth.lib.wiring import In, Out, Signature


class Block(Elaboratable):  # type: ignore[misc]
    """Logic in `m`, behind ports that are added one by one. `hdl.verilog` describes the three texts.

    Inside, everything has a name of the block's own, so that equal blocks are one module in the Verilog.
    """

    def __init__(self, parent: Module, kind: str, description: str, remark: str = "") -> None:
        self.m = Module()
        self.kind = kind
        self.description = description
        self.remark = remark
        self._parent = parent
        self._members: dict[str, Any] = {}

    @property
    def signature(self) -> Signature:
        return Signature(self._members)

    def _add(self, port: str, member: Any, signal: Signal) -> None:
        if hasattr(self, port):
            raise ValueError(f"the block {self.kind} has {port} already")
        self._members[port] = member
        setattr(self, port, signal)

    def take(self, port: str, value: Value, shape: Shape | None = None) -> Signal:
        """A new input, which the parent drives with `value`."""
        signal = Signal(value.shape() if shape is None else shape, name=port)
        self._parent.d.comb += signal.eq(value)
        self._add(port, In(signal.shape()), signal)
        return signal

    def give(self, port: str, signal: Signal) -> Signal:
        """Make `signal` an output. The parent's wire has the signal's name, or if that is `port` the block's too."""
        if getattr(self, port, None) is not signal:
            self._add(port, Out(signal.shape()), signal)
        return signal

    def elaborate(self, platform: Any) -> Module:
        return self.m


def register(m: Module, name: str, value: Value, enable: Value | None = None, **options: Any) -> Signal:
    """`value` a cycle later, or as it was when `enable` was last high. It has no reset unless `options` say so."""
    options = {"shape": value.shape(), "reset_less": True} | options
    held = Signal(name=name, **options)
    if enable is None:
        m.d.sync += held.eq(value)
    else:
        with m.If(enable):
            m.d.sync += held.eq(value)
    return held
