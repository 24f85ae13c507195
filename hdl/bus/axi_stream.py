"""The core between two AXI4-Stream ports: a packet of parameters in, a packet of results out."""

from __future__ import annotations

from typing import Any

from amaranth import Cat, Module, Signal, Value
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component
from optigate.hdl.flows.units.kernels import choose
from optigate.hdl.interface import COUNT_BITS, Interface

from .shell import drive_inputs, read_words
from .words import BAD_PACKET, REQUEST_HEAD, RESPONSE_HEAD, WARM_BIT, WORD_BITS, word_count
from .wrapper import CLOCK_MHZ, Transfer, Wrapper


class AxiStream(Wrapper):
    """Answers every packet with one packet, and takes the next request while it solves and answers.

    Members
    -------
    s_axis_* : requests: step limit and warm flag, threshold, parameters
    m_axis_* : responses: status, steps, solution; or the one word BAD_PACKET for a request of the wrong length
    """

    bus = "axi-stream"
    axi = True

    @staticmethod
    def members(interface: Interface) -> dict[str, Any]:
        ahead = {"tdata": WORD_BITS, "tvalid": 1, "tlast": 1}
        requests = {f"s_axis_{name}": In(width) for name, width in ahead.items()} | {"s_axis_tready": Out(1)}
        return requests | {f"m_axis_{name}": Out(width) for name, width in ahead.items()} | {"m_axis_tready": In(1)}

    @staticmethod
    def transfers(interface: Interface) -> list[Transfer]:
        beats = REQUEST_HEAD + RESPONSE_HEAD + word_count(interface.inputs + interface.outputs)
        return [Transfer("`--bus axi-stream`", f"{beats} words of 1 cycle", beats / CLOCK_MHZ)]

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.core = core = self.core
        waiting = Signal()  # A request is in, and the response to the one before it has not been sent.
        accepted = Signal()
        whole = self._take_requests(m, core, waiting, accepted)

        response = [Cat(core.status, core.overflow), core.steps, *read_words(core, self.interface.outputs)]
        sent = Signal(range(len(response)))
        is_last = sent == len(response) - 1
        free = ~self.m_axis_tvalid | self.m_axis_tready
        with m.If(self.m_axis_tready):
            m.d.sync += self.m_axis_tvalid.eq(0)

        def send(word: Value | int, last: Value | int) -> None:
            m.d.sync += [self.m_axis_tvalid.eq(1), self.m_axis_tdata.eq(word), self.m_axis_tlast.eq(last)]

        with m.FSM(name="response"):
            with m.State("IDLE"), m.If(waiting):
                m.d.comb += [accepted.eq(1), core.start.eq(whole)]
                m.d.sync += sent.eq(0)
                with m.If(whole):
                    m.next = "ANSWERING"
                with m.Else():
                    m.next = "REFUSING"
            with m.State("ANSWERING"), m.If(core.done & free):
                send(choose(sent, response), is_last)
                m.d.sync += sent.eq(sent + 1)
                with m.If(is_last):
                    m.next = "IDLE"
            with m.State("REFUSING"), m.If(free):
                send(BAD_PACKET, 1)
                m.next = "IDLE"
        return m

    def _take_requests(self, m: Module, core: Component, waiting: Signal, accepted: Signal) -> Signal:
        """Put each packet on the core's inputs, and hold `waiting` until `accepted`. Gives: its length is right."""
        length = REQUEST_HEAD + word_count(self.interface.inputs)
        request = [Signal(WORD_BITS, name=f"word_{index}", reset_less=True) for index in range(length)]
        received = Signal(range(length + 1))
        whole = Signal()
        m.d.comb += self.s_axis_tready.eq(~waiting)
        with m.If(accepted):
            m.d.sync += waiting.eq(0)
        with m.If(self.s_axis_tvalid & self.s_axis_tready):
            for index, word in enumerate(request):
                with m.If(received == index):
                    m.d.sync += word.eq(self.s_axis_tdata)
            with m.If(self.s_axis_tlast):
                m.d.sync += [waiting.eq(1), whole.eq(received == length - 1), received.eq(0)]
            with m.Elif(received != length):
                m.d.sync += received.eq(received + 1)
        drive_inputs(m, core, self.interface.inputs, request[REQUEST_HEAD:])
        m.d.comb += [
            core.warm.eq(request[0][WARM_BIT]),
            core.step_limit.eq(request[0][:COUNT_BITS]),
            core.threshold.eq(request[1][:COUNT_BITS]),
        ]
        return whole
