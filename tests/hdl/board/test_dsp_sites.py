import pytest

from optigate.hdl.board.boards import board_named
from optigate.hdl.board.dsp_sites import fix_dsp_sites


def netlist(lanes):
    names = [f"multiplier_{lane}.{limbs}" for limbs in "abcd" for lane in range(lanes)]
    return {"modules": {"top": {"cells": {name: {"type": "MULT18X18D", "attributes": {}} for name in names}}}}


@pytest.mark.parametrize("lanes", [20, 26, 39])
def test_each_lane_gets_one_slice_of_its_own(lanes):
    design = netlist(lanes)
    assert fix_dsp_sites(design, board_named("ulx3s-85f").platform())
    sites = {name: cell["attributes"]["BEL"].split("/") for name, cell in design["modules"]["top"]["cells"].items()}
    slices = {(name.split(".")[0], int(x[1:]) - int(bel[-1]), y) for name, (x, y, bel) in sites.items()}
    assert len({tuple(site) for site in sites.values()}) == 4 * lanes
    assert len(slices) == lanes


@pytest.mark.parametrize(("lanes", "board"), [(19, "ulx3s-85f"), (40, "ulx3s-85f"), (20, "ulx3s-45f")])
def test_others_are_left_to_the_placer(lanes, board):
    design = netlist(lanes)
    assert not fix_dsp_sites(design, board_named(board).platform())
    assert design == netlist(lanes)
