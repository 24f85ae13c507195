"""Gowin's GW2A-18C and GW2AR-18C, which share a die."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from amaranth import Const, Instance, Module, Signal, Value
from amaranth.hdl import IOBufferInstance
from amaranth.vendor import GowinPlatform

from optigate.support.errors import OptigateError
from optigate.support.rendering import render

from .family import Clock, Family, OpenTools, parameters_of
from .netlist import with_parameters
from .parts import Capacity, Catalogue, Chip, Part, installed_file, platform_of
from .timing import CellDelays, Stage

_DEVICE = "GW2A-18C"
# Pins that the bitstream leaves to JTAG and to the flash.
_RESERVED = {"TMS", "TCK", "TDI", "TDO", "JTAGSEL_N", "RECONFIG_N", "READY", "MCLK", "MCS_N", "MO", "MI"}
_AIM_MHZ = 100.0
_LEAST_DETECTOR_MHZ = 3  # The detector is kept above this limit, not on it.
_VCO_MHZ = 500, 1250
_MOST_MULTIPLIER = 64
_OUTPUT_DIVIDERS = (2, 4, 8, 16, 32, 48, 64, 80, 96, 112, 128)
# Neither nextpnr nor Apicula has a delay for the multiplier. This is an allowance: twice the 2.4 ns that are quoted
# from Gowin's data sheet for the same multiplier behind its own input register.
_MULTIPLIER = CellDelays(stages=(Stage(4.8, ("A", "B")),))
# What nextpnr has for a block RAM's first port, and for a LUT's last input, rounded up.
_MEMORY = CellDelays(stages=(Stage(0, held=True),), setup=0.1, clock_to_output=2.3)
_BUFFER = CellDelays(stages=(Stage(0.4, ("I",)),))


def _clocks(reference: float) -> Iterator[Clock]:
    """The loop closes at the output, so the output's divider only places the VCO: as near its middle as it can."""
    for divide in range(1, _MOST_MULTIPLIER + 1):
        if reference / divide <= _LEAST_DETECTOR_MHZ:
            return
        for multiply in range(1, _MOST_MULTIPLIER + 1):
            mhz = reference * multiply / divide
            output = min(_OUTPUT_DIVIDERS, key=lambda divider: abs(mhz * divider - sum(_VCO_MHZ) / 2))
            if _VCO_MHZ[0] <= mhz * output <= _VCO_MHZ[1]:
                yield Clock(mhz, {"IDIV_SEL": divide - 1, "FBDIV_SEL": multiply - 1, "ODIV_SEL": output})


def _pll(m: Module, pad: Value, clock: Clock, slow: Value, fast: Value) -> Value:
    locked = Signal()
    dividers = clock.parameters
    reference = clock.mhz * (dividers["IDIV_SEL"] + 1) / (dividers["FBDIV_SEL"] + 1)
    m.submodules.pad = IOBufferInstance(pad, i=slow)
    m.submodules.pll = Instance(
        "rPLL",
        **parameters_of(dividers),
        **{f"i_{name}": Const(0, 6) for name in ("FBDSEL", "IDSEL", "ODSEL")},
        **{f"i_{name}": Const(0, 4) for name in ("PSDA", "DUTYDA", "FDLY")},
        **{f"i_{name}": 0 for name in ("RESET", "RESET_P", "CLKFB")},
        p_FCLKIN=f"{reference:g}",
        p_DEVICE=_DEVICE,
        p_CLKFB_SEL="internal",
        i_CLKIN=slow,
        o_CLKOUT=fast,
        o_LOCK=locked,
    )
    return locked


def _route(platform: Any) -> list[str]:
    """nextpnr derives no constraint from this PLL, so all clocks get the core's."""
    options = f"--vopt family={_DEVICE} --vopt cst=top.cst --vopt sspi_as_gpio"
    return f"--device {platform.part} {options} --freq {_AIM_MHZ:g}".split()


def _untimed(name: str, cell: Mapping[str, Any]) -> CellDelays | None:
    """nextpnr drops every path through a multiplier, through a LUT that it puts in front of a lone flip-flop, or to
    a dual-port memory's second address. Yosys uses none of the multiplier's registers."""
    if cell["type"].startswith("MULT"):
        return _MULTIPLIER
    if cell["type"].startswith("DP"):
        return _MEMORY
    return _BUFFER if "passthrough_lut" in name else None


GOWIN_TOOLS = OpenTools(
    synthesise="synth_gowin -family gw2a -nowidelut -top {top}; techmap -map widen_luts.v",
    files={"widen_luts.v": render(__package__, "widen_luts.v")},
    router="nextpnr-himbaechel-gowin",
    route=_route,
    routed="netlist.json",
    retune=lambda text, clock: with_parameters(text, "rPLL", clock.parameters),
    # The dock's first button is on a pin of the SSPI configuration port, and its first LED on DONE.
    pack=("gowin_pack", "-d", _DEVICE, "--sspi_as_gpio", "--done_as_gpio", "-o", "top.fs", "netlist.json"),
    resources={"LUT4": "luts", "ALU": "luts", "MULT18X18": "dsps", "MULT9X9": "dsps", "BSRAM": "brams"},
    untimed=_untimed,
)


def _ordering_code(chip: Chip) -> str:
    return f"{chip.part.removesuffix('-18C')}-LV18{chip.package}{chip.speed}"


def _pins(chip: Chip) -> Collection[str] | None:
    if (file := installed_file("apycula", f"{_DEVICE}.msgpack.xz")) is None:
        return None
    from apycula.chipdb import load_chipdb

    database = load_chipdb(str(file))
    if _ordering_code(chip) not in database.packages:
        raise OptigateError(f"Apicula knows no chip {_ordering_code(chip)}; check the speed")
    package, part, _ = database.packages[_ordering_code(chip)]
    return {pin for pin, (_, uses) in database.pinout[part][package].items() if _RESERVED.isdisjoint(uses)}


_CAPACITY = Capacity(dsps=48, luts=20_736, brams=46, multipliers=16, units=2)
_CATALOGUE = Catalogue(
    parts={
        "GW2A-18C": Part(_CAPACITY, ("QN88", "EQ144", "MG196", "PG256", "PG256C", "PG256S", "UG324", "PG484", "UG484")),
        "GW2AR-18C": Part(_CAPACITY, ("QN88", "QN88P", "QN88PF", "EQ144", "EQ144P", "EQ144PF", "EQ176")),
    },
    speeds=("C7/I6", "C8/I7", "C9/I8"),
    ordering_codes=(r"(GW2AR?)-(?:18|LV18(?P<package>\w+)(?P<speed>C\d/I\d))",),
    part_in_code=r"\1-18C",
    other_prefixes={"QFN": "QN", "ELQFP": "EQ", "MBGA": "MG", "PBGA": "PG", "UBGA": "UG"},
    platform=lambda chip: platform_of(GowinPlatform, part=_ordering_code(chip), family=chip.part),
    pins=_pins,
    pad=lambda standard, pull: {"IO_TYPE": standard, "PULL_MODE": pull or "NONE"},
)
GOWIN = Family(
    name="gowin",
    multiplier_bits=18,
    aim_mhz=_AIM_MHZ,
    bitstream="top.fs",
    catalogue=_CATALOGUE,
    reference_mhz=(_LEAST_DETECTOR_MHZ + 1, 500),
    clocks=_clocks,
    pll=_pll,
    tools=GOWIN_TOOLS,
)
