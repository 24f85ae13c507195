"""Lattice's iCE40 UltraPlus."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from amaranth import Instance, Module, Signal, Value
from amaranth.hdl import IOBufferInstance
from amaranth.vendor import SiliconBluePlatform

from .family import Clock, Family, OpenTools, parameters_of
from .netlist import with_parameters
from .parts import Capacity, Catalogue, Part, platform_of
from .timing import CellDelays, Stage

_PINS = {
    "SG48": [*map(str, (2, 3, 4, 6, *range(9, 22), 23, *range(25, 29), 31, 32, *range(34, 49)))],
    "UWG30": "A1 A2 A4 A5 B1 B3 B5 C1 C3 C5 D1 D3 D5 E1 E3 E4 E5 F1 F2 F4 F5".split(),  # noqa: SIM905
}
_PLL_PINS = ("35", "B3")  # One in each package.
_DETECTOR_MHZ = 10, 133
_FILTER_STEPS_MHZ = 17, 26, 44, 66, 101  # The phase detector's frequencies at which the loop filter's range goes up.
_VCO_MHZ = 533, 1066
_OUTPUT_MHZ = 16, 275
_MOST_MULTIPLIER = 128
_MOST_HALVINGS = 6
# From IceStorm's tables for the UP5K's SB_MAC16, rounded up. nextpnr gives each of its ports 0.1 ns.
_HALF_PRODUCT_NS = 4.5  # The 8-by-8 products take half of the whole one's 9 ns, and their sum the rest.
_REGISTER_NS = 2.0
_ADDER_NS = 3.0  # An allowance for the 32-bit adder behind the multiplier.
# Two values of an output's select. With any other, the adder's sum is given.
_ACCUMULATOR = 1
_PRODUCT = 3


def _clocks(reference: float) -> Iterator[Clock]:
    for divide in range(1, int(reference / _DETECTOR_MHZ[0]) + 1):
        detector = reference / divide
        filter_range = 1 + sum(detector >= step for step in _FILTER_STEPS_MHZ)
        for multiply in range(1, _MOST_MULTIPLIER + 1):
            if not _VCO_MHZ[0] <= detector * multiply <= _VCO_MHZ[1]:
                continue
            for halvings in range(1, _MOST_HALVINGS + 1):
                if _OUTPUT_MHZ[0] <= (mhz := detector * multiply / 2**halvings) <= _OUTPUT_MHZ[1]:
                    dividers = {"DIVR": divide - 1, "DIVF": multiply - 1, "DIVQ": halvings}
                    yield Clock(mhz, dividers | {"FILTER_RANGE": filter_range})


def _pll(m: Module, pad: Value, clock: Clock, slow: Value, fast: Value) -> Value:
    """On its own pin the PLL takes over the pad, and passes the oscillator on through its first output."""
    locked = Signal()
    common = parameters_of(clock.parameters) | {"p_FEEDBACK_PATH": "SIMPLE", "i_RESETB": 1, "i_BYPASS": 0}
    if pad.metadata[0].name in _PLL_PINS:
        m.submodules.pll = Instance(
            "SB_PLL40_2_PAD",
            **common,
            p_PLLOUT_SELECT_PORTB="GENCLK",
            i_PACKAGEPIN=pad,
            o_PLLOUTGLOBALA=slow,
            o_PLLOUTGLOBALB=fast,
            o_LOCK=locked,
        )
    else:
        m.submodules.pad = IOBufferInstance(pad, i=slow)
        m.submodules.pll = Instance("SB_PLL40_CORE", **common, i_REFERENCECLK=slow, o_PLLOUTGLOBAL=fast, o_LOCK=locked)
    return locked


def _route(platform: Any) -> list[str]:
    device = platform.device.removeprefix("iCE40").lower()
    return f"--{device} --package {platform.package.lower()} --pcf top.pcf --asc top.asc".split()


def _untimed(name: str, cell: Mapping[str, Any]) -> CellDelays | None:
    if cell["type"] != "ICESTORM_DSP":
        return None

    def setting(parameter: str) -> int:
        return int(cell["parameters"].get(parameter, "0"), 2)

    selects = {setting("TOPOUTPUT_SELECT"), setting("BOTOUTPUT_SELECT")}
    middle = ("TOP_8x8_MULT_REG", "BOT_8x8_MULT_REG", "PIPELINE_16x16_MULT_REG1")
    stages = [
        Stage(_HALF_PRODUCT_NS, ("A", "B"), held=all(map(setting, middle))),
        Stage(_HALF_PRODUCT_NS, held=bool(setting("PIPELINE_16x16_MULT_REG2"))),
    ]
    if selects != {_PRODUCT}:
        stages.append(Stage(_ADDER_NS, ("C", "D", "OLOADTOP", "OLOADBOT"), held=selects == {_ACCUMULATOR}))
    return CellDelays(
        stages=tuple(stages),
        held_inputs=frozenset(port for port in "ABCD" if setting(f"{port}_REG")),
        setup=_REGISTER_NS,
        clock_to_output=_REGISTER_NS,
    )


ICE40_TOOLS = OpenTools(
    # Yosys 0.71 reorders a block RAM's contents with XORs, so undefined padding bits spoil defined ones.
    synthesise="synth_ice40 -dsp -top {top} -run :map_ram; "
    "memory_libmap -lib +/ice40/brams.txt -logic-cost-rom 0.04; "  # Block RAMs are scarce: short ROMs go in logic.
    "memory_map; setundef -zero -params t:$__ICE40_RAM4K_; synth_ice40 -dsp -top {top} -run map_ram:",
    router="nextpnr-ice40",
    route=_route,
    routed="netlist.json",
    retune=lambda text, clock: with_parameters(text, "ICESTORM_PLL", clock.parameters),
    reloads=True,
    pack=("icepack", "top.asc", "top.bin"),
    resources={"ICESTORM_LC": "luts", "ICESTORM_DSP": "dsps", "ICESTORM_RAM": "brams"},
    untimed=_untimed,
)
_UP5K = Capacity(dsps=8, luts=5_280, brams=30, multipliers=6, limb_multipliers=4, units=1)
_CATALOGUE = Catalogue(
    parts={"ICE40UP5K": Part(_UP5K, tuple(_PINS))},
    speeds=("",),
    ordering_codes=(r"(?:ICE40)?-?(UP\dK)(?:-(?P<package>[A-Z]+\d+)I?(?:TR\w*)?)?",),
    part_in_code=r"ICE40\1",
    other_prefixes={"QFN": "SG"},
    platform=lambda chip: platform_of(SiliconBluePlatform, device="iCE40UP5K", package=chip.package),
    pins=lambda chip: _PINS[chip.package],
    pad=lambda standard, pull: {"IO_STANDARD": "SB_LVCMOS", "PULLUP": int(pull == "UP")},  # Its banks set the level.
)
ICE40 = Family(
    name="ice40",
    multiplier_bits=16,
    bram_bits=4096,
    aim_mhz=48.0,
    bitstream="top.bin",
    catalogue=_CATALOGUE,
    reference_mhz=_DETECTOR_MHZ,
    clocks=_clocks,
    pll=_pll,
    tools=ICE40_TOOLS,
)
