"""What differs between FPGA families: tools, cells and the PLL."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from amaranth import Instance, Module, Signal, Value
from amaranth.hdl import IOBufferInstance


@dataclass(frozen=True)
class Clock:
    """A PLL's output frequency, with the cell parameters that give it."""

    mhz: float
    parameters: Mapping[str, int]


@dataclass(frozen=True, kw_only=True)
class Family:
    """`resources` maps the router's cell types to `luts`, `dsps` and `brams`.

    Routing aims for `aim_mhz`. `retune` writes another clock into a routed design; without it, the design
    is routed again.
    """

    name: str
    multiplier_bits: int
    aim_mhz: float
    synthesise: str
    route: Callable[[Any], list[str]]
    routed: str
    pack: tuple[str, ...]
    bitstream: str
    resources: Mapping[str, str]
    clocks: Callable[[float], Iterator[Clock]]
    pll: Callable[[Module, Value, Clock, Value, Value], Value]
    retune: Callable[[str, Clock], str] | None = None

    def clock_below(self, oscillator_mhz: float, mhz: float) -> Clock | None:
        return max((c for c in self.clocks(oscillator_mhz) if c.mhz <= mhz), key=lambda c: c.mhz, default=None)


def _ecp5_clocks(reference: float) -> Iterator[Clock]:
    """The phase detector runs at 3.125 MHz or more, and the oscillator between 400 and 800 MHz."""
    for divide in range(1, int(reference / 3.125) + 1):
        for multiply in range(1, 81):
            mhz = reference * multiply / divide
            if 10 <= mhz <= 400 and 400 <= mhz * (output := round(600 / mhz)) <= 800:
                yield Clock(
                    mhz,
                    {
                        "CLKI_DIV": divide,
                        "CLKFB_DIV": multiply,
                        "CLKOP_DIV": output,
                        "CLKOP_CPHASE": output - 1,
                    },
                )


def _ecp5_pll(m: Module, pad: Value, clock: Clock, slow: Value, fast: Value) -> Value:
    locked = Signal()
    m.submodules.pad = IOBufferInstance(pad, i=slow)
    m.submodules.pll = Instance(
        "EHXPLLL",
        **{f"p_{name}": value for name, value in clock.parameters.items()},
        **{f"i_{name}": 0 for name in ("RST", "STDBY", "PHASESEL0", "PHASESEL1", "PLLWAKESYNC", "ENCLKOP")},
        **{f"i_{name}": 1 for name in ("PHASEDIR", "PHASESTEP", "PHASELOADREG")},
        a_ICP_CURRENT="12",
        a_LPF_RESISTOR="8",
        a_MFG_ENABLE_FILTEROPAMP="1",
        a_MFG_GMCREF_SEL="2",
        p_CLKOP_ENABLE="ENABLED",
        p_FEEDBK_PATH="CLKOP",
        i_CLKI=slow,
        i_CLKFB=fast,
        o_CLKOP=fast,
        o_LOCK=locked,
    )
    return locked


def _ecp5_retune(configuration: str, clock: Clock) -> str:
    """The dividers are plain words in Trellis's text form, and hold one less than they divide by."""
    for name, value in clock.parameters.items():
        bits = format(value - name.endswith("_DIV"), "07b")
        configuration, found = re.subn(rf"(?m)^word: {name} [01]{{7}}$", f"word: {name} {bits}", configuration)
        if found != 1:
            raise ValueError(f"the routed design has {found} settings of {name}")
    return configuration


def _ecp5_route(platform: Any) -> list[str]:
    size = platform.device.rsplit("-", 1)[1].lower().replace("f", "k")
    package = platform.package.replace("BG", "CABGA")
    return [
        f"--{size}",
        "--package",
        package,
        "--speed",
        platform.speed,
        "--lpf",
        "top.lpf",
        "--textcfg",
        "top.config",
    ]


def _ice40_clocks(reference: float) -> Iterator[Clock]:
    """The oscillator runs between 533 and 1066 MHz."""
    for multiply in range(1, 129):
        if 533 <= reference * multiply <= 1066:
            for halvings in range(1, 7):
                if (mhz := reference * multiply / 2**halvings) >= 16:
                    yield Clock(mhz, {"DIVR": 0, "DIVF": multiply - 1, "DIVQ": halvings})


def _ice40_pll(m: Module, pad: Value, clock: Clock, slow: Value, fast: Value) -> Value:
    """This PLL takes over the oscillator's pad, and passes the oscillator on through its first output."""
    locked = Signal()
    m.submodules.pll = Instance(
        "SB_PLL40_2_PAD",
        **{f"p_{name}": value for name, value in clock.parameters.items()},
        p_FEEDBACK_PATH="SIMPLE",
        p_FILTER_RANGE=1,
        p_PLLOUT_SELECT_PORTB="GENCLK",
        i_PACKAGEPIN=pad,
        i_RESETB=1,
        i_BYPASS=0,
        o_PLLOUTGLOBALA=slow,
        o_PLLOUTGLOBALB=fast,
        o_LOCK=locked,
    )
    return locked


ECP5 = Family(
    name="ecp5",
    multiplier_bits=18,
    aim_mhz=125.0,
    synthesise="synth_ecp5 -nowidelut -top {top}",
    route=_ecp5_route,
    routed="top.config",
    pack=("ecppack", "--compress", "top.config", "top.bit"),
    bitstream="top.bit",
    resources={"TRELLIS_COMB": "luts", "MULT18X18D": "dsps", "DP16KD": "brams"},
    clocks=_ecp5_clocks,
    pll=_ecp5_pll,
    retune=_ecp5_retune,
)
ICE40 = Family(
    name="ice40",
    multiplier_bits=16,
    aim_mhz=48.0,
    # Yosys 0.71 reorders a block RAM's contents with XORs, so undefined padding bits spoil defined ones.
    synthesise="synth_ice40 -dsp -top {top} -run :map_ram; "
    "memory_libmap -lib +/ice40/brams.txt -logic-cost-rom 0.04; "  # Block RAMs are scarce: short ROMs go in logic.
    "memory_map; setundef -zero -params t:$__ICE40_RAM4K_; synth_ice40 -dsp -top {top} -run map_ram:",
    route=lambda p: [
        f"--{p.device[5:].lower()}",
        "--package",
        p.package.lower(),
        "--pcf",
        "top.pcf",
        "--asc",
        "top.asc",
    ],
    routed="top.asc",
    pack=("icepack", "top.asc", "top.bin"),
    bitstream="top.bin",
    resources={"ICESTORM_LC": "luts", "ICESTORM_DSP": "dsps", "ICESTORM_RAM": "brams"},
    clocks=_ice40_clocks,
    pll=_ice40_pll,
)
