"""The core behind a UART. `frames` has the protocol."""

from __future__ import annotations

from typing import Any

from amaranth import Cat, Const, DomainRenamer, Module, Mux, Signal
from amaranth.lib.cdc import FFSynchronizer
from amaranth.lib.wiring import In, Out

from optigate.hdl.bus.shell import CoreInstance
from optigate.hdl.component import Component
from optigate.hdl.interface import Interface

from . import frames
from .framing import FrameReceiver, FrameSender


class Bridge(Component):
    """Runs in the `sync` domain, and its core in the `core` domain at any speed.

    Only a request and an acknowledgement cross between the two; the data stands still while they do.
    Bytes that arrive during a solve or a response are dropped.

    Members
    -------
    rx : In(1)
    tx : Out(1)
    solving : Out(1)
    done : Out(1)
        The core's own, in its domain.
    """

    def __init__(self, interface: Interface, *, divisor: int) -> None:
        self.interface = interface
        self._divisor = divisor
        super().__init__({"rx": In(1, init=1), "tx": Out(1, init=1), "solving": Out(1), "done": Out(1)})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        interface = self.interface
        core = CoreInstance(interface)
        m.submodules.core = DomainRenamer("core")(core)
        m.submodules.request = request = FrameReceiver(frames.request_bytes(interface) - 1, divisor=self._divisor)
        m.submodules.response = response = FrameSender(frames.response_bytes(interface), divisor=self._divisor)
        asked = Signal()  # Toggles for each solve.
        answered = self._run_core(m, core, asked)

        code = Signal(8)  # Zero for a response with results.
        last_sequence = Signal(8)
        has_solved = Signal()
        with m.FSM():
            with m.State("LISTENING"):
                m.d.comb += request.listening.eq(1)
                with m.If(request.ended):
                    m.d.sync += code.eq(0)
                    m.next = "ANSWERING"
                    with m.If(~request.sound):
                        m.d.sync += code.eq(frames.BAD_CHECKSUM)
                    with m.Elif(request.bare):
                        m.d.sync += [code.eq(frames.HELLO), has_solved.eq(0)]
                    with m.Elif(~request.whole):
                        m.d.sync += code.eq(frames.BAD_LENGTH)
                    with m.Elif(~has_solved | (request.sequence != last_sequence)):
                        m.d.sync += [asked.eq(~asked), has_solved.eq(1), last_sequence.eq(request.sequence)]
                        m.next = "SOLVING"
            with m.State("SOLVING"):
                m.d.comb += self.solving.eq(1)
                with m.If(answered == asked):
                    m.next = "ANSWERING"
            with m.State("ANSWERING"):
                m.d.comb += response.send.eq(1)
                with m.If(response.sent):
                    m.next = "LISTENING"

        inputs = Cat(getattr(core, vector.port) for vector in interface.inputs)
        outputs = Cat(getattr(core, vector.port) for vector in interface.outputs)
        outcome = Mux(response.head_only, code, Cat(core.status, core.overflow))
        m.d.comb += [
            request.line.eq(self.rx),
            core.warm.eq(request.body[0]),
            Cat(core.step_limit, core.threshold, inputs).eq(request.body[8:]),
            response.head_only.eq(code != 0),
            response.body.eq(Cat(request.sequence, outcome, Const(interface.digest, 32), core.steps, outputs)),
            self.tx.eq(response.line),
            self.done.eq(core.done),
        ]
        return m

    @staticmethod
    def _run_core(m: Module, core: CoreInstance, asked: Signal) -> Signal:
        """Start the core whenever `asked` toggles. Gives a signal that follows `asked` once the core is done."""
        asked_in_core = Signal()
        answered_in_core = Signal()
        answered = Signal()
        m.submodules.ask = FFSynchronizer(asked, asked_in_core, o_domain="core")
        m.submodules.answer = FFSynchronizer(answered_in_core, answered)
        with m.FSM(domain="core", name="core_fsm"):
            with m.State("IDLE"), m.If(asked_in_core != answered_in_core):
                m.d.core += core.start.eq(1)
                m.next = "STARTING"
            with m.State("STARTING"):
                m.d.core += core.start.eq(0)
                m.next = "RUNNING"
            with m.State("RUNNING"), m.If(core.done):
                m.d.core += answered_in_core.eq(asked_in_core)
                m.next = "IDLE"
        return answered
