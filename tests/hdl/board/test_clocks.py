"""Every PLL setting against its data sheet, worked out here from the cell's parameters alone."""

from functools import cache

import numpy as np
import pytest

from optigate.hdl.board.boards import BOARDS
from optigate.hdl.board.family import JITTER_MARGIN


def ecp5(reference, p):
    assert all(1 <= p[name] <= 128 for name in p if name.endswith("_DIV"))
    detector = reference / p["CLKI_DIV"]
    vco = detector * p["CLKFB_DIV"] * p["CLKOP_DIV"]
    assert 10 <= detector <= 400 and 400 <= vco <= 800
    return vco / p["CLKOS_DIV"]


def ice40(reference, p):
    assert 0 <= p["DIVR"] <= 15 and 0 <= p["DIVF"] <= 127 and 1 <= p["DIVQ"] <= 6
    detector = reference / (p["DIVR"] + 1)
    vco = detector * (p["DIVF"] + 1)
    assert 10 <= detector < 17 and 533 <= vco <= 1066  # 17 is the top of the loop filter's range 1.
    return vco / 2 ** p["DIVQ"]


def gowin(reference, p):
    assert 0 <= p["IDIV_SEL"] <= 63 and 0 <= p["FBDIV_SEL"] <= 63
    assert p["ODIV_SEL"] in (2, 4, 8, 16, 32, 48, 64, 80, 96, 112, 128)
    detector = reference / (p["IDIV_SEL"] + 1)
    output = detector * (p["FBDIV_SEL"] + 1)
    assert 3 <= detector <= 500 and 500 <= output * p["ODIV_SEL"] <= 1250
    return output


def artix7(reference, p):
    assert 1 <= p["DIVCLK_DIVIDE"] <= 106 and 2 <= p["CLKFBOUT_MULT_F"] <= 64 and 1 <= p["CLKOUT0_DIVIDE_F"] <= 128
    detector = reference / p["DIVCLK_DIVIDE"]
    vco = detector * p["CLKFBOUT_MULT_F"]
    assert 10 <= detector <= 450 and 600 <= vco <= 1200
    return vco / p["CLKOUT0_DIVIDE_F"]


OUTPUT_OF = {check.__name__: check for check in (ecp5, ice40, gowin, artix7)}


@pytest.mark.parametrize("name", BOARDS)
def test_the_pll_is_within_its_limits_and_near_the_fmax(name):
    board = BOARDS[name]
    reference = board.oscillator_mhz
    family = type(board.family)(**vars(board.family) | {"clocks": cache(lambda mhz: list(board.family.clocks(mhz)))})
    for fmax in np.arange(30, 200.1, 0.25):
        clock = family.clock_for(reference, fmax)
        assert OUTPUT_OF[family.name](reference, clock.parameters) == pytest.approx(clock.mhz)
        assert clock.mhz <= fmax * (1 - JITTER_MARGIN)
        assert clock.mhz >= 0.94 * fmax or not 60 <= fmax <= 150


def test_below_the_range_of_the_pll_there_is_no_clock():
    assert BOARDS["icebreaker"].family.clock_for(12, 16) is None
