"""AMD's Artix-7, which needs Vivado."""

from __future__ import annotations

from collections.abc import Iterator

from amaranth import Instance, Module, Signal, Value
from amaranth.hdl import IOBufferInstance

from .family import Clock, Family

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


ARTIX7 = Family(
    name="artix7", multiplier_bits=18, aim_mhz=100.0, bitstream="top.bit", clocks=_clocks, pll=_pll, tools=None
)
