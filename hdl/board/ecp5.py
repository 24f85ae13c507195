"""Lattice's ECP5."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from amaranth import Instance, Module, Signal, Value
from amaranth.hdl import IOBufferInstance

from .dsp_sites import fix_dsp_sites
from .family import Clock, Family, OpenTools, parameters_of

_LEAST_DETECTOR_MHZ = 10  # The data sheet's limit. The open tools allow 3.125.
_VCO_MHZ = 400, 800
_OUTPUT_MHZ = 10, 400
_MOST_DIVIDER = 128


def _clocks(reference: float) -> Iterator[Clock]:
    """CLKOP only closes the loop, at the phase detector's frequency. So the core's CLKOS has a free divider."""
    for divide in range(1, int(reference / _LEAST_DETECTOR_MHZ) + 1):
        for multiply in range(1, _MOST_DIVIDER + 1):
            vco = reference / divide * multiply
            if not _VCO_MHZ[0] <= vco <= _VCO_MHZ[1]:
                continue
            for output in range(1, _MOST_DIVIDER + 1):
                if _OUTPUT_MHZ[0] <= vco / output <= _OUTPUT_MHZ[1]:
                    dividers = {"CLKI_DIV": divide, "CLKFB_DIV": 1, "CLKOP_DIV": multiply, "CLKOS_DIV": output}
                    yield Clock(vco / output, dividers | {"CLKOP_CPHASE": multiply - 1, "CLKOS_CPHASE": output - 1})


def _pll(m: Module, pad: Value, clock: Clock, slow: Value, fast: Value) -> Value:
    locked = Signal()
    feedback = Signal()
    m.submodules.pad = IOBufferInstance(pad, i=slow)
    m.submodules.pll = Instance(
        "EHXPLLL",
        **parameters_of(clock.parameters),
        **{f"i_{name}": 0 for name in ("RST", "STDBY", "PHASESEL0", "PHASESEL1", "PLLWAKESYNC", "ENCLKOP", "ENCLKOS")},
        **{f"i_{name}": 1 for name in ("PHASEDIR", "PHASESTEP", "PHASELOADREG")},
        a_ICP_CURRENT="12",
        a_LPF_RESISTOR="8",
        a_MFG_ENABLE_FILTEROPAMP="1",
        a_MFG_GMCREF_SEL="2",
        p_CLKOP_ENABLE="ENABLED",
        p_CLKOS_ENABLE="ENABLED",
        p_FEEDBK_PATH="CLKOP",
        i_CLKI=slow,
        i_CLKFB=feedback,
        o_CLKOP=feedback,
        o_CLKOS=fast,
        o_LOCK=locked,
    )
    return locked


def _retune(configuration: str, clock: Clock) -> str:
    """The dividers are plain words in Trellis's text form, and hold one less than they divide by."""
    for name, value in clock.parameters.items():
        bits = format(value - name.endswith("_DIV"), "07b")
        configuration, found = re.subn(rf"(?m)^word: {name} [01]{{7}}$", f"word: {name} {bits}", configuration)
        if found != 1:
            raise ValueError(f"the routed design has {found} settings of {name}")
    return configuration


def _route(platform: Any) -> list[str]:
    size = platform.device.rsplit("-", 1)[1].lower().replace("f", "k")
    package = platform.package.replace("BG", "CABGA")
    part = [f"--{size}", "--package", package, "--speed", platform.speed]
    # The default placer scatters each lane's logic far from its DSP blocks, and its wires are over half as long again.
    return [*part, "--placer", "static", "--lpf", "top.lpf", "--textcfg", "top.config"]


ECP5_TOOLS = OpenTools(
    synthesise="synth_ecp5 -nowidelut -top {top}",
    router="nextpnr-ecp5",
    route=_route,
    routed="top.config",
    retune=_retune,
    pack=("ecppack", "--compress", "top.config", "top.bit"),
    resources={"TRELLIS_COMB": "luts", "MULT18X18D": "dsps", "DP16KD": "brams"},
    floorplan=fix_dsp_sites,
)
ECP5 = Family(
    name="ecp5", multiplier_bits=18, aim_mhz=125.0, bitstream="top.bit", clocks=_clocks, pll=_pll, tools=ECP5_TOOLS
)
