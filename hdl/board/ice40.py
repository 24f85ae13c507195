"""Lattice's iCE40 UltraPlus."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from amaranth import Instance, Module, Signal, Value

from .family import Clock, Family, OpenTools, parameters_of
from .netlist import with_parameters
from .timing import CellDelays, Stage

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
    """The reference is not divided, because the phase detector needs 10 MHz."""
    for multiply in range(1, _MOST_MULTIPLIER + 1):
        if _VCO_MHZ[0] <= reference * multiply <= _VCO_MHZ[1]:
            for halvings in range(1, _MOST_HALVINGS + 1):
                if _OUTPUT_MHZ[0] <= (mhz := reference * multiply / 2**halvings) <= _OUTPUT_MHZ[1]:
                    yield Clock(mhz, {"DIVR": 0, "DIVF": multiply - 1, "DIVQ": halvings})


def _pll(m: Module, pad: Value, clock: Clock, slow: Value, fast: Value) -> Value:
    """This PLL takes over the oscillator's pad, and passes the oscillator on through its first output."""
    locked = Signal()
    m.submodules.pll = Instance(
        "SB_PLL40_2_PAD",
        **parameters_of(clock.parameters),
        p_FEEDBACK_PATH="SIMPLE",
        p_FILTER_RANGE=1,  # For a phase detector below 17 MHz.
        p_PLLOUT_SELECT_PORTB="GENCLK",
        i_PACKAGEPIN=pad,
        i_RESETB=1,
        i_BYPASS=0,
        o_PLLOUTGLOBALA=slow,
        o_PLLOUTGLOBALB=fast,
        o_LOCK=locked,
    )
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
ICE40 = Family(
    name="ice40",
    multiplier_bits=16,
    bram_bits=4096,
    aim_mhz=48.0,
    bitstream="top.bin",
    clocks=_clocks,
    pll=_pll,
    tools=ICE40_TOOLS,
)
