"""AMD's Artix-7, which needs Vivado."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

from amaranth import Instance, Module, Signal, Value
from amaranth.hdl import IOBufferInstance
from amaranth.vendor import XilinxPlatform

from .family import Clock, Family
from .parts import Capacity, Catalogue, Chip, Part, platform_of

# The MMCM's limits at speed grade -1.
_LEAST_DETECTOR_MHZ = 10
_VCO_MHZ = 600, 1200
_OUTPUT_MHZ = 10, 400
_MULTIPLIERS = range(2, 65)
_MOST_DIVIDER = 128
_MOST_INPUT_DIVIDER = 5  # Enough for steps under 2%, and a faster phase detector has less jitter.


def _clocks(reference: float) -> Iterator[Clock]:
    for divide in range(1, min(int(reference / _LEAST_DETECTOR_MHZ), _MOST_INPUT_DIVIDER) + 1):
        for multiply in reversed(_MULTIPLIERS):
            vco = reference / divide * multiply
            if not _VCO_MHZ[0] < vco < _VCO_MHZ[1]:
                continue
            for output in range(1, _MOST_DIVIDER + 1):
                if _OUTPUT_MHZ[0] <= vco / output <= _OUTPUT_MHZ[1]:
                    settings = {"DIVCLK_DIVIDE": divide, "CLKFBOUT_MULT_F": multiply, "CLKOUT0_DIVIDE_F": output}
                    yield Clock(vco / output, settings)


def _pll(m: Module, pad: Value, clock: Clock, slow: Value, fast: Value) -> Value:
    locked = Signal()
    oscillator = Signal()
    feedback = Signal()
    synthesised = Signal()
    divide, multiply, output = clock.parameters.values()
    m.submodules.pad = IOBufferInstance(pad, i=oscillator)
    m.submodules.pll = Instance(
        "MMCME2_BASE",
        p_CLKIN1_PERIOD=round(1000 / clock.mhz * multiply / divide / output, 3),
        p_DIVCLK_DIVIDE=divide,
        p_CLKFBOUT_MULT_F=float(multiply),
        p_CLKOUT0_DIVIDE_F=float(output),
        i_CLKIN1=oscillator,
        i_CLKFBIN=feedback,
        i_RST=0,
        i_PWRDWN=0,
        o_CLKFBOUT=feedback,
        o_CLKOUT0=synthesised,
        o_LOCKED=locked,
    )
    m.submodules.slow_buffer = Instance("BUFG", i_I=oscillator, o_O=slow)
    m.submodules.fast_buffer = Instance("BUFG", i_I=synthesised, o_O=fast)
    return locked


_SIDES = {"CPG236": 19, "FTG256": 16, "CSG324": 18, "CSG325": 18, "FGG484": 22, "FGG676": 26}  # Balls along a side.
_SIDES |= {"FBG484": 22, "SBG484": 22, "FBG676": 26, "FFG1156": 34}
_LETTERS = "ABCDEFGHJKLMNPRTUVWY"
_ROWS = [*_LETTERS, *(f"A{letter}" for letter in _LETTERS)]


def _pins(chip: Chip) -> Collection[str]:
    """The package's whole grid. Only Vivado knows which balls are for I/O, and it refuses others as it reads them."""
    side = _SIDES[chip.package]
    return {f"{row}{column + 1}" for row in _ROWS[:side] for column in range(side)}


def _platform(chip: Chip) -> type[Any]:
    return platform_of(XilinxPlatform, device=chip.part.lower(), package=chip.package.lower(), speed=chip.speed)


_SMALL = ("CPG236", "FTG256", "CSG324", "CSG325", "FGG484")
_MIDDLE = ("FTG256", "CSG324", "FGG484", "FGG676")
_LARGE = ("FBG484", "SBG484", "FBG676", "FFG1156")
_CATALOGUE = Catalogue(
    parts={
        "XC7A15T": Part(Capacity(dsps=45, luts=10_400, brams=50, multipliers=12), _SMALL),
        "XC7A35T": Part(Capacity(dsps=90, luts=20_800, brams=100, multipliers=24), _SMALL),
        "XC7A50T": Part(Capacity(dsps=120, luts=32_600, brams=150, multipliers=36), _SMALL),
        "XC7A75T": Part(Capacity(dsps=180, luts=47_200, brams=210, multipliers=48), _MIDDLE),
        "XC7A100T": Part(Capacity(dsps=240, luts=63_400, brams=270, multipliers=64), _MIDDLE),
        "XC7A200T": Part(Capacity(dsps=740, luts=134_600, brams=730, multipliers=64), _LARGE),
    },
    speeds=("1", "2", "3"),
    ordering_codes=(
        r"(XC7A\d+T)(?:-(?P<speed>\d))?(?P<package>[A-Z]{3}\d+)[CIE]?",
        r"(XC7A\d+T)(?P<package>[A-Z]{3}\d+)-(?P<speed>\d)",
    ),
    part_in_code=r"\1",
    platform=_platform,
    pins=_pins,
    pad=lambda standard, pull: {"IOSTANDARD": standard, **({"PULLTYPE": f"PULL{pull}"} if pull else {})},
)
ARTIX7 = Family(
    name="artix7",
    multiplier_bits=18,
    aim_mhz=100.0,
    bitstream="top.bit",
    catalogue=_CATALOGUE,
    reference_mhz=(_LEAST_DETECTOR_MHZ, 450),
    clocks=_clocks,
    pll=_pll,
    tools=None,
)
