"""Fixes the DSP blocks of a design that takes most of an ECP5 85F's.

Left to itself, nextpnr then finds no free site near some of them, and puts those half a chip from their registers.
Once a lane's blocks are fixed side by side, it places the lane's logic around them.
"""

from __future__ import annotations

import math
import re
from typing import Any

_PART = "LFE5U-85F"
# Its DSP slices: their rows, their first columns, and the columns of a slice's four multipliers from there.
_ROWS = (10, 34, 58)
_COLUMNS = (4, 13, 22, 31, 40, 49, 58, 69, 78, 87, 96, 105, 114)
_MULTIPLIERS = (0, 1, 4, 5)
_CROWDED = len(_ROWS) * len(_COLUMNS) * len(_MULTIPLIERS) // 2


def _sites(count: int) -> list[str]:
    """At least `count` sites in the middle columns, along a path that turns at the end of each row."""
    width = math.ceil(count / len(_MULTIPLIERS) / len(_ROWS))
    columns = _COLUMNS[(len(_COLUMNS) - width) // 2 :][:width]
    return [
        f"X{column + place}/Y{row}/MULT18_{place}"
        for number, row in enumerate(_ROWS)
        for column in (columns[::-1] if number % 2 else columns)
        for place in _MULTIPLIERS
    ]


def _lane_order(name: str) -> list[str]:
    """Yosys names a block after its wires, which carry the number of their lane."""
    return [part.zfill(6) for part in re.split(r"(\d+)", name)]


def fix_dsp_sites(netlist: dict[str, Any], platform: Any) -> bool:
    """Give each multiplier of Yosys's `netlist` a site, if they are crowded. True if it did."""
    cells = netlist["modules"]["top"]["cells"]
    names = sorted((name for name, cell in cells.items() if cell["type"] == "MULT18X18D"), key=_lane_order)
    if platform.device != _PART or not _CROWDED < len(names) <= 2 * _CROWDED:
        return False
    for name, site in zip(names, _sites(len(names)), strict=False):
        cells[name]["attributes"]["BEL"] = site
    return True
