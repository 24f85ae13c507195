"""The cells of a routed design, in the JSON that nextpnr writes."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any


def cells_of(netlist: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """By name. A routed design is flat."""
    (module,) = netlist["modules"].values()
    return dict(module["cells"])


def cells_on(netlist: Mapping[str, Any], net: str) -> set[str]:
    """The names of the cells that are connected to a net of one bit."""
    (module,) = netlist["modules"].values()
    bits = module["netnames"][net]["bits"]
    return {name for name, cell in module["cells"].items() if bits in cell["connections"].values()}


def with_parameters(text: str, cell_type: str, parameters: Mapping[str, int]) -> str:
    """The netlist with new values for parameters of its one cell of `cell_type`."""
    netlist = json.loads(text)
    (cell,) = (cell for cell in cells_of(netlist).values() if cell["type"] == cell_type)
    for name, value in parameters.items():
        cell["parameters"][name] = format(value, f"0{len(cell['parameters'][name])}b")
    return json.dumps(netlist)
