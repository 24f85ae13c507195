"""The page that goes with a core: its ports, formats, register map and timing."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from optigate.hdl.bus import words
from optigate.hdl.bus.words import BusRegister
from optigate.hdl.generate import Hardware
from optigate.hdl.interface import COUNT_BITS, TAG_BITS, Interface, Vector
from optigate.reference.support.runs import Status

from .design_file import Stored

_REGISTERS = {
    BusRegister.CONTROL: ("write", "bit 0 starts a solve, unless one is running; bit 1 makes that start warm"),
    BusRegister.STATUS: ("read", "bit 0 busy, bit 1 done, bit 2 overflow, bits 4 to 6 the status"),
    BusRegister.STEPS: ("read", "the steps taken"),
    BusRegister.STEP_LIMIT: ("both", "0 selects the design's own"),
    BusRegister.THRESHOLD: ("both", "0 selects the design's own"),
    BusRegister.INTERRUPT_ENABLE: ("both", "bit 0 lets `irq` rise"),
    BusRegister.INTERRUPT: ("both", "bit 0 is set when a solve ends; write 1 to clear it"),
    BusRegister.HASH: ("read", "the design's hash"),
}
_WORDS = (
    "An entry takes one 32-bit word, or two with the low word first, and sits at their top: "
    "the word is the code shifted left, so every word is a valid value."
)


def _text(name: str) -> str:
    """A user's name, with nothing left that Markdown or HTML would act on."""
    return re.sub(r"[^\w .,-]", lambda found: f"&#{ord(found[0])};", name)


def _table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (head, ["---"] * len(head), *rows))


def _ports(interface: Interface) -> str:
    rows = [
        ("`clk`, `rst`", "in", 1, "rising edge; synchronous reset, active high"),
        ("`start`", "in", 1, "takes all inputs and begins; ignored while `busy`"),
        ("`warm`", "in", 1, "go on from the state that the last solve left, unless its status was 2 or more"),
        ("`step_limit`", "in", COUNT_BITS, f"0 selects {interface.step_limit}"),
        (
            "`threshold`",
            "in",
            COUNT_BITS,
            f"{interface.threshold_format}; 0 selects the code {interface.threshold}",
        ),
        *((f"`{v.port}`", "in", v.bits, f"the parameter {_text(v.name)}") for v in interface.inputs),
        ("`busy`, `done`", "out", 1, "`done` and the results hold from the end of a solve to the next start"),
        ("`status`", "out", 3, ", ".join(f"{s.value} {s}" for s in Status if s != Status.UNBOUNDED)),
        ("`steps`", "out", COUNT_BITS, "the steps taken"),
        ("`overflow`", "out", 1, "a saturation may have changed the answer"),
        ("`stepped`", "out", 1, "high for one cycle after each step"),
        *((f"`{v.port}`", "out", v.bits, f"the variable {_text(v.name)}") for v in interface.outputs),
    ]
    return f"## Ports of `{interface.top}`\n\n" + _table(("Port", "Direction", "Bits", "Meaning"), rows)


def _payload(name: str, vectors: Sequence[Vector], more: dict[str, int]) -> list[tuple[str, str, str]]:
    rows, low = [], 0
    for field, bits in ({v.port: v.bits for v in vectors} | more).items():
        rows.append((f"`{name}_payload`", f"{low + bits - 1}:{low}", f"`{field}`"))
        low += bits
    return rows


def _streams(hardware: Hardware) -> str:
    interface, tag = hardware.interface, {"tag": TAG_BITS} if hardware.interface.interleave else {}
    fields = _payload("sample", interface.inputs, tag)
    fields += _payload("result", interface.outputs, {"status": 3} | ({"steps": COUNT_BITS} if tag else {}) | tag)
    use = (
        f"{interface.interleave} cases are in flight. Results leave as they finish, each with the tag of its sample."
        if tag
        else "Each sample gives one result: the solution for the next sampling instant. Reset starts again."
    )
    return (
        f"## Streams of `{hardware.top}`\n\nData moves on a rising edge of `clk` with `_valid` and `_ready` both "
        f"high; `rst` is synchronous and active high. {use}\n\n" + _table(("Signal", "Bits", "Field"), fields)
    )


def _axi_lite(hardware: Hardware) -> str:
    interface = hardware.interface
    rows = [(f"0x{register.value:02X}", register.name, *meaning) for register, meaning in _REGISTERS.items()]
    for vectors, access in ((interface.inputs, "both"), (interface.outputs, "read")):
        rows += [
            (f"0x{words.address_of(interface, v):02X}", v.port, access, f"{words.word_count([v])} words")
            for v in vectors
        ]
    return (
        f"## Registers of `{hardware.top}`\n\nIts ports are `aclk`, `aresetn`, `irq` and `s_axi_*`, with "
        f"{words.address_bits(interface)} address bits. Other addresses answer SLVERR. {_WORDS} "
        f"`{interface.top}.h` has a C driver.\n\n" + _table(("Offset", "Name", "Access", "Meaning"), rows)
    )


def _axi_stream(hardware: Hardware) -> str:
    interface = hardware.interface
    rows = [("request", 1, "step limit in bits 0 to 23, warm in bit 31"), ("request", 1, "threshold")]
    rows += [("request", words.word_count([v]), f"`{v.port}`") for v in interface.inputs]
    rows += [("response", 1, "status in bits 0 to 2, overflow in bit 3"), ("response", 1, "steps")]
    rows += [("response", words.word_count([v]), f"`{v.port}`") for v in interface.outputs]
    return (
        f"## Packets of `{hardware.top}`\n\nIts ports are `aclk`, `aresetn`, `s_axis_*` and `m_axis_*`. TLAST ends a "
        f"packet. A request of the wrong length is answered by the one word {words.BAD_PACKET}. {_WORDS}\n\n"
        + _table(("Packet", "Words", "Contents"), rows)
    )


def datasheet(stored: Stored) -> str:
    hardware, interface, summary = stored.hardware, stored.hardware.interface, stored.summary
    formats = [
        (
            f"`{v.port}`",
            v.size,
            v.format,
            f"{v.format.resolution:.3g}",
            f"{v.format.least * v.format.resolution:.6g} to {v.format.most * v.format.resolution:.6g}",
        )
        for v in interface.inputs + interface.outputs
    ]
    timing = f"A solve of n steps takes {hardware.overhead} + {hardware.cycles_per_step}·n cycles, start to done."
    if interface.streams:
        timing = f"A sample takes {hardware.cycles(1)} cycles. Start the bare core with `warm` high for each one."
    elif interface.interleave:
        timing = f"A case of n steps takes about {hardware.overhead} + {hardware.cycles_per_step}·n cycles, once in."
    wrappers = {"axi-lite": _axi_lite, "axi-stream": _axi_stream, "stream": _streams, "interleaved": _streams}
    listed = summary.get("warnings", [])
    warnings = [re.sub(r"[^\w .,;:()'-]", lambda found: f"&#{ord(found[0])};", text) for text in listed]
    sections = [
        f"# {_text(stored.problem.name)}",
        f"Generated by Optigate. The top module is `{hardware.top}`: network `{summary['network']}`, "
        f"{summary['word']}-bit word, "
        f"{hardware.multipliers} multipliers, tolerance {stored.tolerance:g}, hash 0x{interface.digest:08X}.",
        *(["## Warnings\n\n" + "\n".join(f"- {text}" for text in warnings)] if warnings else []),
        f"## Timing\n\n{timing}",
        "## Formats\n\nA value is its two's-complement code times "
        "the resolution. A port packs its entries in row-major "
        "order, the first in the lowest bits. Saturate inputs to their range.\n\n"
        + _table(("Port", "Entries", "Format", "Resolution", "Range"), formats),
        *([wrappers[hardware.bus](hardware)] if hardware.bus in wrappers else []),
        *([] if interface.interleave else [_ports(interface)]),
        "## Bench\n\n`python bench/test_core.py` runs cocotb on the vectors beside it. Add your own tests to it.",
    ]
    return "\n\n".join(sections) + "\n"
