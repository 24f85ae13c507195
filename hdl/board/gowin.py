"""Gowin's GW2A-18C."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from amaranth import Const, Instance, Module, Signal, Value
from amaranth.hdl import IOBufferInstance

from optigate.support.rendering import render

from .family import Clock, Family, OpenTools, parameters_of
from .netlist import with_parameters
from .timing import CellDelays, Stage

_DEVICE = "GW2A-18C"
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
GOWIN = Family(
    name="gowin", multiplier_bits=18, aim_mhz=_AIM_MHZ, bitstream="top.fs", clocks=_clocks, pll=_pll, tools=GOWIN_TOOLS
)
