"""The timing of cells that nextpnr leaves out, on a path small enough to add up by hand."""

import pytest

from optigate.hdl.board.gowin import GOWIN_TOOLS
from optigate.hdl.board.ice40 import ICE40_TOOLS
from optigate.hdl.board.timing import shortest_period

FLIP_FLOP = """(CELL (CELLTYPE "DFF") (INSTANCE {})
  (IOPATH CLK Q (100:150:200) (100:150:200)) (SETUPHOLD (posedge D) (posedge CLK) (50:50:50) (10:10:10)))"""
SDF = r"""(CELL (CELLTYPE "top") (INSTANCE )
  (INTERCONNECT pll/OUT a\[0\]/CLK (900:900:900) (900:900:900))
  (INTERCONNECT a\[0\]/Q dsp/A_3 (1000:1000:1000) (1000:1000:1000))
  (INTERCONNECT dsp/O_7 sum/D (500:500:500) (500:500:500))
  (INTERCONNECT a\[0\]/Q a\[0\]/D (300:300:300) (300:300:300))
  (INTERCONNECT other_clock/Q sum/D (40000:40000:40000) (40000:40000:40000)))
""" + "".join(map(FLIP_FLOP.format, [r"a\[0\]", "sum", "other_clock"]))
CLOCKED = {"a[0]", "sum", "dsp"}
PRODUCT = {"TOPOUTPUT_SELECT": "11", "BOTOUTPUT_SELECT": "11"}
MIDDLE = dict.fromkeys(["TOP_8x8_MULT_REG", "BOT_8x8_MULT_REG", "PIPELINE_16x16_MULT_REG1"], "1")


def test_without_its_delays_a_path_through_a_block_is_lost():
    assert shortest_period(SDF, CLOCKED, {}) == pytest.approx(0.2 + 0.3 + 0.05)


@pytest.mark.parametrize(
    ("tools", "cell_type", "parameters", "period"),
    [
        (GOWIN_TOOLS, "MULT18X18", {}, 1.2 + 4.8 + 0.55),
        (ICE40_TOOLS, "ICESTORM_DSP", PRODUCT, 1.2 + 9 + 0.55),
        (ICE40_TOOLS, "ICESTORM_DSP", PRODUCT | {"A_REG": "1"}, 2 + 9 + 0.55),
        (ICE40_TOOLS, "ICESTORM_DSP", PRODUCT | MIDDLE, 1.2 + 4.5 + 2),
        (ICE40_TOOLS, "ICESTORM_DSP", MIDDLE, 2 + 4.5 + 3 + 0.55),
    ],
)
def test_a_multiplier_counts_as_it_is_configured(tools, cell_type, parameters, period):
    delays = tools.untimed("dsp", {"type": cell_type, "parameters": parameters})
    assert shortest_period(SDF, CLOCKED, {"dsp": delays}) == pytest.approx(period)
