"""The core between two AXI4-Stream ports: a packet of parameters in, a packet of results out."""

from __future__ import annotations

from typing import Any

from amaranth import Cat, Module, Mux, Signal
from amaranth.lib.wiring import In, Out

from optigate.hdl.component import Component
from optigate.hdl.interface import COUNT_BITS, Interface
from optigate.hdl.units.kernels import choose

from .shell import CoreInstance, drive_inputs, read_words
from .words import BAD_PACKET, REQUEST_HEAD, WARM_BIT, word_count


class AxiStream(Component):
    """Answers every packet with one packet, and takes the next request while it solves and answers.

    Members
    -------
    s_axis_* : requests: step limit and warm flag, threshold, parameters
    m_axis_* : responses: status, steps, solution; or the one word BAD_PACKET for a request of the wrong length
    """

    def __init__(self, interface: Interface) -> None:
        self.interface = interface
        ahead = {"tdata": 32, "tvalid": 1, "tlast": 1}
        members = {f"s_axis_{name}": In(width) for name, width in ahead.items()} | {"s_axis_tready": Out(1)}
        super().__init__(
            members | {f"m_axis_{name}": Out(width) for name, width in ahead.items()} | {"m_axis_tready": In(1)}
        )

    def elaborate(self, platform: Any) -> Module:
        m, interface = Module(), self.interface
        m.submodules.core = core = CoreInstance(interface)
        request = [
            Signal(32, name=f"word{i}", reset_less=True) for i in range(REQUEST_HEAD + word_count(interface.inputs))
        ]
        received, waiting, whole, answering, bad = (
            Signal(range(len(request) + 1)),
            Signal(),
            Signal(),
            Signal(),
            Signal(),
        )
        taking, begin = self.s_axis_tvalid & ~waiting, waiting & ~answering
        drive_inputs(m, core, interface.inputs, request[REQUEST_HEAD:])
        m.d.comb += [
            self.s_axis_tready.eq(~waiting),
            core.start.eq(begin & whole),
            core.warm.eq(request[0][WARM_BIT]),
            core.step_limit.eq(request[0][:COUNT_BITS]),
            core.threshold.eq(request[1][:COUNT_BITS]),
        ]
        m.d.sync += [word.eq(Mux(taking & (received == i), self.s_axis_tdata, word)) for i, word in enumerate(request)]
        m.d.sync += [
            received.eq(Mux(taking, Mux(self.s_axis_tlast, 0, received + (received < len(request))), received)),
            waiting.eq((taking & self.s_axis_tlast) | (waiting & answering)),
            whole.eq(Mux(taking, received == len(request) - 1, whole)),
            bad.eq(Mux(begin, ~whole, bad)),
        ]

        response = [
            Mux(bad, BAD_PACKET, Cat(core.status, core.overflow)),
            core.steps,
            *read_words(core, interface.outputs),
        ]
        sent, last = Signal(range(len(response))), Signal()
        free = ~self.m_axis_tvalid | self.m_axis_tready
        sending = answering & (core.done | bad) & free
        m.d.comb += last.eq(bad | (sent == len(response) - 1))
        m.d.sync += [
            answering.eq(begin | (answering & ~(sending & last))),
            sent.eq(Mux(sending, Mux(last, 0, sent + 1), sent)),
            self.m_axis_tvalid.eq(sending | ~free),
            self.m_axis_tdata.eq(Mux(sending, choose(sent, response), self.m_axis_tdata)),
            self.m_axis_tlast.eq(Mux(sending, last, self.m_axis_tlast)),
        ]
        return m
