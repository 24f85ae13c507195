"""The buses, the streams and both sequencers, for all inputs and all time. Each proof must also find seeded faults."""

import re
from functools import cache

import pytest
from prover import prove, seeded, with_properties

from optigate.hdl import verilog
from optigate.hdl.bus.axi_lite import AxiLite
from optigate.hdl.bus.axi_stream import AxiStream
from optigate.hdl.bus.streams import Tracking
from optigate.hdl.bus.wishbone import Wishbone
from optigate.hdl.bus.words import RESPONSE_HEAD, word_count
from optigate.reference.flows.simulate.step import Phase
from support import compiler

pytestmark = pytest.mark.slow


def defines(**values):
    return "".join(f"`define {name} {value}\n" for name, value in values.items())


@cache
def core_text(network):
    return compiler("mpc-masses", network=network).generate("none", None)[0]


def around_any_core(wrapper, clock, *files):
    """The wrapper of mpc-masses, with a stand-in for the core. So the proof holds for every kind of core."""
    interface = compiler("mpc-masses", network="splitting").interface
    ports = re.search(r"(?ms)^module mpc_masses .*?^\);\n", core_text("splitting"))[0]
    text = with_properties(f"{ports}endmodule\n", "mpc_masses", "any_core.sv")
    text += with_properties(
        verilog.module(wrapper(interface), "top", axi=clock == "aclk"), "top", "clocking.sv", *files
    )
    words = RESPONSE_HEAD + word_count(interface.outputs)
    return defines(CLOCK=clock, RESULTS="{status, overflow, steps, out_u}", RESPONSE_WORDS=words) + text, "top", 8


def interleaved():
    text, hardware = compiler("fractional-interior").generate("none", 1)
    return defines(CLOCK="clk") + with_properties(text, hardware.top, "clocking.sv", "streams.sv"), hardware.top, 3


def flow_sequencer():
    flow = compiler("mpc-masses", network="splitting")
    length = flow.schedule.length
    head = defines(
        CLOCK="clk", DEFAULT_LIMIT=flow.step_limit, LENGTH=length, READOUT=flow.schedule.starts[Phase.READOUT]
    )
    top = "mpc_masses_sequencer"
    text = with_properties(core_text("splitting"), top, "clocking.sv", "handshake.sv", "flow_sequencer.sv")
    return head + text, top, length + flow.schedule.cycles_per_step + 8


def pivot_sequencer():
    text = core_text("active-set")
    module, top = re.search(r"(?ms)^(module (\w+_sequencer\w*) \([^;]* any_wrong,.*?^endmodule)", text).groups()
    states = re.findall(r"(?m)^  reg (?:\S+ )?(state_\w+) =", module)
    core = compiler("mpc-masses", network="active-set")
    depth = core.arrangement.timing.first_decision + 8  # So that a fault at the end of the shortest solve is found.
    head = defines(CLOCK="clk", CAPACITY=core.program.capacity, STATES=f"{{{', '.join(states)}}}")
    return head + with_properties(text, top, "clocking.sv", "handshake.sv", "pivot_sequencer.sv"), top, depth


def deadline(network, cycles):
    text = compiler("mpc-masses", network=network, deadline=cycles).generate("none", None)[0]
    top = "mpc_masses_supervisor_sequencer"
    return (
        defines(CLOCK="clk", DEADLINE=cycles) + with_properties(text, top, "clocking.sv", "deadline.sv"),
        top,
        cycles + 4,
    )


PROOFS = {
    "axi-lite": lambda: around_any_core(AxiLite, "aclk", "axi_lite.sv"),
    "axi-stream": lambda: around_any_core(AxiStream, "aclk", "axi_stream.sv"),
    "wishbone": lambda: around_any_core(Wishbone, "clk", "wishbone.sv"),
    "tracking": lambda: around_any_core(Tracking, "clk", "streams.sv", "tracking.sv"),
    "interleaved": interleaved,
    "flow sequencer": flow_sequencer,
    "pivot sequencer": pivot_sequencer,
    "deadline of a flow": lambda: deadline("splitting", 90),
    "deadline of active-set": lambda: deadline("active-set", 90),
}
FAULTS = {
    "a write response is not held": ("axi-lite", r"if \(s_axi_bready\)", "if (1'b1)"),
    "a write is taken without its data": ("axi-lite", r"if \(s_axi_awvalid & s_axi_wvalid\)", "if (s_axi_awvalid)"),
    "a word is dropped": ("axi-stream", r"if \(m_axis_tready\) m_axis_tvalid", "m_axis_tvalid"),
    "an access is answered twice": ("wishbone", r"answering <= taking;", "answering <= requested;"),
    "an abandoned access is answered": ("wishbone", r"assign wb_ack = .*;", "assign wb_ack = answering;"),
    "a result is overwritten": ("tracking", r"assign sample_ready = .*;", "assign sample_ready = !busy;"),
    "the read-out never waits": ("interleaved", r"assign advancing = .*;", "assign advancing = 1'b1;"),
    "done rises unasked": ("flow sequencer", r"if \(done\) solved_before <= 1'b1;", "if (warm & !busy) done <= 1'b1;"),
    "a step too many": ("flow sequencer", r"exhausted <= steps == limit", "exhausted <= steps > limit"),
    "done stays through a start": ("pivot sequencer", r"\bdone <= 1'b0;", "done <= done & !rst;"),
    "the deadline is a cycle late": ("deadline of a flow", r"(timer <= \d+'s?d)87;", r"\g<1>88;"),
    "the limit is ignored": ("pivot sequencer", r"\bexhausted <= [^;]*;", "exhausted <= 1'b0;"),
}


@pytest.mark.parametrize("name", PROOFS)
def test_the_rules_hold(name, tmp_path):
    assert prove(*PROOFS[name](), tmp_path) == "PASS"


@pytest.mark.parametrize("fault", FAULTS)
def test_a_seeded_fault_fails(fault, tmp_path):
    name, pattern, replacement = FAULTS[fault]
    text, top, depth = PROOFS[name]()
    verdict = prove(seeded(text, pattern, replacement), top, depth, tmp_path)
    # No result leaves the ring within the depth of its proof, so there the proof only stops holding.
    assert verdict == ("UNKNOWN" if name == "interleaved" else "FAIL")
