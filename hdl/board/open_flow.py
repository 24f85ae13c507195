"""Yosys, nextpnr and a packer, from a core's Verilog to a bitstream."""

from __future__ import annotations

import json
import re
from collections import Counter
from pathlib import Path

from optigate.hdl.interface import Interface

from .board import Board
from .family import Clock, OpenTools
from .netlist import cells_of, cells_on
from .timing import shortest_period
from .toolchain import Implementation, Progress, Toolchain, does_not_fit
from .tools import ToolFailure, find_tool, run_tool, version_of
from .top import top_files

_NETLIST = "netlist.json"
_DELAYS = "delays.sdf"


class OpenFlow(Toolchain):
    """The tools of an open family. Finding them comes first, so that a missing one costs no time."""

    logs = ("yosys.log", "nextpnr.log")

    def __init__(self, board: Board, tools: OpenTools, *, seconds: float, seed: int, progress: Progress) -> None:
        self._board = board
        self._tools = tools
        self._seconds = seconds
        self._seed = seed
        self._progress = progress
        extra = board.family.name
        self._yosys = find_tool("yosys", extra)
        self._router = find_tool(tools.router, extra)
        self._packer = find_tool(tools.pack[0], extra)

    def sources(self, verilog: str, interface: Interface, clock: Clock | None) -> dict[str, str]:
        written, _ = top_files(self._board, interface, clock)
        files = {name: text for name, text in written.items() if name.endswith((".il", ".lpf", ".pcf", ".cst"))}
        script = [
            "read_verilog core.v",
            "read_rtlil top.il",
            self._tools.synthesise.format(top="top"),
            "write_json top.json",
        ]
        return {**files, **self._tools.files, "core.v": verilog, "top.ys": "\n".join(script) + "\n"}

    def identity(self) -> list[str]:
        self._progress("starting the tools; a YoWASP tool compiles itself on first use, for up to a minute")
        return [*self._route_options(), *self._tools.pack, version_of(self._yosys), version_of(self._router)]

    def _route_options(self) -> list[str]:
        options = ["--json", "top.json", "--report", "report.json", "--timing-allow-fail", "--seed", str(self._seed)]
        if self._tools.untimed:
            options += ["--write", _NETLIST, "--sdf", _DELAYS]
        return [*self._tools.route(self._board.platform()), *options]

    def _floorplan(self, file: Path) -> None:
        if self._tools.floorplan:
            netlist = json.loads(file.read_text(encoding="utf-8"))
            if self._tools.floorplan(netlist, self._board.platform()):
                file.write_text(json.dumps(netlist), encoding="utf-8")

    def implement(self, folder: Path, mhz: float, link_mhz: float) -> Implementation:
        self._progress("synthesising")
        run_tool([self._yosys, "top.ys"], folder, "yosys.log", self._seconds)
        self._floorplan(folder / "top.json")
        self._progress(f"placing and routing for {mhz:.4g} MHz, which may take minutes")
        try:
            log = run_tool([self._router, *self._route_options()], folder, "nextpnr.log", self._seconds)
        except ToolFailure as failure:
            raise self._explained(failure) from None
        clocks = json.loads((folder / "report.json").read_text())["fmax"]
        core, *others = sorted(clocks, key=lambda name: ("core" in name, clocks[name]["constraint"]), reverse=True)
        used = Counter[str]()
        for cell, (count, _) in _usage(log).items():
            used[self._tools.resources.get(cell, "")] += count
        return Implementation(
            fmax_mhz=min(clocks[core]["achieved"], self._full_fmax(folder, core)),
            bridge_meets_timing=all(clocks[name]["achieved"] >= link_mhz for name in others),
            luts=used["luts"],
            dsps=used["dsps"],
            brams=used["brams"],
        )

    def _full_fmax(self, folder: Path, clock: str) -> float:
        """The Fmax of the net `clock`, with the cells that nextpnr does not time. It also goes into nextpnr's log."""
        if self._tools.untimed is None:
            return float("inf")
        netlist = json.loads((folder / _NETLIST).read_text())
        found = {name: self._tools.untimed(name, cell) for name, cell in cells_of(netlist).items()}
        untimed = {name: delays for name, delays in found.items() if delays}
        period = shortest_period((folder / _DELAYS).read_text(), cells_on(netlist, clock), untimed)
        if not period:
            raise ToolFailure(f"{self._tools.router} wrote no delays that Optigate can read; try another version", "")
        with (folder / "nextpnr.log").open("a") as log:
            log.write(f"\nOptigate: with the cells that nextpnr does not time, the longest path is {period:.2f} ns.\n")
        return 1000 / period

    def _explained(self, failure: ToolFailure) -> ToolFailure:
        for cell, (used, there) in _usage(failure.log).items():
            if used > there:
                return ToolFailure(does_not_fit(self._tools.resources.get(cell, cell), used, there), failure.log)
        return failure

    def retune(self, folder: Path, clock: Clock) -> bool:
        routed = folder / self._tools.routed
        routed.write_text(self._tools.retune(routed.read_text(), clock))
        if self._tools.reloads:
            options = [*self._tools.route(self._board.platform()), "--json", routed.name]
            run_tool(
                [self._router, *options, "--no-pack", "--no-place", "--no-route"], folder, "pll.log", self._seconds
            )
        return True

    def pack(self, folder: Path) -> None:
        run_tool([self._packer, *self._tools.pack[1:]], folder, "pack.log", self._seconds)


def _usage(log: str) -> dict[str, tuple[int, int]]:
    """How many cells of each type the design uses, and how many the part has."""
    return {cell: (int(used), int(there)) for cell, used, there in re.findall(r"(\w+): +(\d+)/ *(\d+) +\d+%", log)}
