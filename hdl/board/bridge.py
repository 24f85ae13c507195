"""The core behind a UART. `frames` has the protocol."""

from __future__ import annotations

from typing import Any

from amaranth import Cat, Const, DomainRenamer, Module, Mux, Signal, Value
from amaranth.lib.cdc import FFSynchronizer
from amaranth.lib.wiring import In, Out

from optigate.hdl.bus.shell import CoreInstance
from optigate.hdl.component import Component
from optigate.hdl.interface import Interface
from optigate.hdl.units.kernels import choose

from . import frames
from .uart import Receiver, Transmitter


class Bridge(Component):
    """Runs in the `sync` domain, and its core in the `core` domain at any speed.

    Only a request and an acknowledgement cross between the two; the data stands still while they do.
    Bytes that arrive during a solve or a response are dropped.

    Members
    -------
    rx : In(1)
    tx : Out(1)
    solving : Out(1)
    """

    def __init__(self, interface: Interface, *, divisor: int) -> None:
        self.interface, self._divisor = interface, divisor
        super().__init__({"rx": In(1, init=1), "tx": Out(1, init=1), "solving": Out(1)})

    def elaborate(self, platform: Any) -> Module:
        m, interface, core = Module(), self.interface, CoreInstance(self.interface)
        m.submodules.core = DomainRenamer("core")(core)
        inputs, outputs = (
            Cat(getattr(core, v.port) for v in vectors) for vectors in (interface.inputs, interface.outputs)
        )
        sequence, last_sequence, code, solved, sending = Signal(8), Signal(8), Signal(8), Signal(), Signal()
        body = Signal(8 * (frames.REQUEST_HEAD - 1 + -(-len(inputs) // 8)), reset_less=True)
        ended, count, sound = self._receive(m, sequence, body, ~self.solving & ~sending)
        m.d.comb += [core.warm.eq(body[0]), Cat(core.step_limit, core.threshold, inputs).eq(body[8:])]

        asked, asked_here, running, answered, answered_here = (Signal(name=f"handshake{i}") for i in range(5))
        m.submodules.ask = FFSynchronizer(asked, asked_here, o_domain="core")
        m.submodules.answer = FFSynchronizer(answered, answered_here)
        m.d.core += [
            core.start.eq(asked_here != running),
            running.eq(asked_here),
            answered.eq(Mux(core.done & ~core.start, running, answered)),
        ]

        hello, whole = count == 3, count == len(body) // 8 + 3
        solve = ended & sound & whole & ~(solved & (sequence == last_sequence))
        finished = self.solving & (asked == answered_here)
        problem = Mux(~sound, frames.BAD_CHECKSUM, Mux(hello, frames.HELLO, Mux(whole, 0, frames.BAD_LENGTH)))
        fields = Cat(
            sequence,
            Mux(code[7], code, Cat(core.status, core.overflow)),
            Const(interface.digest, 32),
            core.steps,
            outputs,
        )
        sent = self._send(m, [fields[i : i + 8] for i in range(0, len(fields), 8)], code[7], sending)
        m.d.sync += [
            asked.eq(asked ^ solve),
            self.solving.eq(solve | (self.solving & ~finished)),
            sending.eq((ended & ~solve) | finished | (sending & ~sent)),
            code.eq(Mux(ended, problem, code)),
            last_sequence.eq(Mux(solve, sequence, last_sequence)),
            solved.eq(solve | (solved & ~(ended & sound & hello))),
        ]
        return m

    def _receive(self, m: Module, sequence: Signal, body: Signal, listening: Value) -> tuple[Value, Signal, Value]:
        """Gives: a frame has just ended, its length, and whether its checksum holds."""
        m.submodules.receiver = receiver = Receiver(divisor=self._divisor)
        m.submodules.check = check = frames.CRC.create()
        size, raw, arrived = len(body) // 8, receiver.byte.payload, receiver.byte.valid & listening
        count, escaped = Signal(range(size + 5)), Signal()
        flag, byte = arrived & (raw == frames.FLAG), Mux(escaped, raw ^ frames.FLIP, raw)
        taken = arrived & (raw != frames.FLAG) & (raw != frames.ESCAPE)
        m.d.comb += [
            receiver.line.eq(self.rx),
            check.data.eq(byte),
            check.valid.eq(taken),
            check.start.eq(count == 0),
        ]
        m.d.sync += [
            escaped.eq(Mux(arrived, raw == frames.ESCAPE, escaped)),
            count.eq(Mux(flag, 0, count + (taken & (count < size + 4)))),
            sequence.eq(Mux(taken & (count == 0), byte, sequence)),
            body.eq(Mux(taken & (count <= size), Cat(body[8:], byte), body)),
        ]
        return flag & (count != 0), count, check.match_detected

    def _send(self, m: Module, fields: list[Value], short: Value, sending: Signal) -> Value:
        """Sends FLAG, the fields or only their head, the checksum and FLAG. Gives: the last byte is going."""
        m.submodules.transmitter = transmitter = Transmitter(divisor=self._divisor)
        m.submodules.stamp = stamp = frames.CRC.create()
        size = len(fields)
        index, byte, loaded, escaped = Signal(range(size + 4)), Signal(8), Signal(), Signal()
        framing, stamped = (index == 0) | (index == size + 3), (index != 0) & (index <= size)
        special = ~framing & ((byte == frames.FLAG) | (byte == frames.ESCAPE))
        going = transmitter.byte.valid & transmitter.byte.ready
        onward = going & (escaped | ~special)
        m.d.comb += [
            self.tx.eq(transmitter.line),
            transmitter.byte.valid.eq(sending & loaded),
            transmitter.byte.payload.eq(Mux(special, Mux(escaped, byte ^ frames.FLIP, frames.ESCAPE), byte)),
            stamp.data.eq(byte),
            stamp.valid.eq(onward & stamped),
            stamp.start.eq(index == 0),
        ]
        following = Mux(index == size + 3, 0, Mux(short & (index == frames.RESPONSE_HEAD), size + 1, index + 1))
        m.d.sync += [
            byte.eq(choose(index, [Const(frames.FLAG), *fields, stamp.crc[:8], stamp.crc[8:], Const(frames.FLAG)])),
            loaded.eq(sending & ~onward),
            escaped.eq(Mux(going, ~onward, escaped)),
            index.eq(Mux(onward, following, index)),
        ]
        return onward & (index == size + 3)
