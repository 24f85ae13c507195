"""From a core's Verilog to a bitstream that is clocked just below what it routed at."""

from __future__ import annotations

import hashlib
import json
import shutil
import tempfile
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from optigate.hdl.bus.spi import SCK_MHZ
from optigate.hdl.interface import Interface
from optigate.support.cache import cache_folder

from .board import Board
from .ecp5 import ECP5_TOOLS
from .family import JITTER_MARGIN, Clock
from .open_flow import OpenFlow
from .toolchain import TIME_LIMIT, Progress, Toolchain
from .tools import find_tool, run_tool
from .vivado import Vivado, find_vivado, project

__all__ = ["TIME_LIMIT", "Routed", "Synthesis", "cell_counts", "lut_count"]

_ATTEMPTS = 4  # Implementations, each for a slower clock, where a routed design's PLL cannot be set again.
_RECIPE = 2  # Changes whenever the same sources and tools would give another result, and so empties the cache.
_RESULT = "routed.json"


@dataclass(frozen=True, kw_only=True)
class Routed:
    """The core's routed Fmax, its real clock, and the resources of the whole bitstream."""

    fmax_mhz: float
    clock_mhz: float
    meets_timing: bool
    luts: int
    dsps: int
    brams: int


class Synthesis:
    """One core on one board. Finding the tools comes first, so that a missing one costs no time."""

    def __init__(self, board: Board, *, seconds: float = TIME_LIMIT, seed: int = 1, progress: Progress = print) -> None:
        self._board = board
        self._family = board.family
        self._progress = progress
        self._aim = self._family.clock_below(board.oscillator_mhz, self._family.aim_mhz)
        self._toolchain: Toolchain | None = None
        if self._family.tools:
            self._toolchain = OpenFlow(board, self._family.tools, seconds=seconds, seed=seed, progress=progress)
        elif vivado := find_vivado():
            self._toolchain = Vivado(board, vivado, seconds=seconds, progress=progress)

    def run(self, verilog: str, interface: Interface, target: Path) -> Routed | None:
        """Write the bitstream and the logs into `target`, from the cache if they are there.

        For a board that needs Vivado where there is none, it writes only the project, and gives None.
        """
        toolchain = self._toolchain
        target.mkdir(parents=True, exist_ok=True)
        if toolchain is None:
            _write(target, project(self._board, verilog, interface, self._aim))
            return None
        recipe = [_RECIPE, toolchain.sources(verilog, interface, self._aim), toolchain.identity()]
        kept = cache_folder("bitstreams") / hashlib.sha256(json.dumps(recipe).encode()).hexdigest()[:32]
        if (kept / _RESULT).exists():
            self._progress("this design was routed before; taking the bitstream from the cache")
            shutil.copytree(kept, target, dirs_exist_ok=True)
        else:
            with tempfile.TemporaryDirectory() as name:
                routed = self._make(toolchain, Path(name), verilog, interface)
                for file in (self._family.bitstream, *toolchain.logs):
                    shutil.copy(Path(name, file), target)
            (target / _RESULT).write_text(json.dumps({"version": 1, **asdict(routed)}, indent=1))
            with suppress(OSError):  # A cache that cannot be written only costs time.
                kept.parent.mkdir(parents=True, exist_ok=True)
                staged = Path(tempfile.mkdtemp(dir=kept.parent))
                shutil.copytree(target, staged, dirs_exist_ok=True)
                staged.rename(kept)
        found = json.loads((target / _RESULT).read_text())
        return Routed(**{key: value for key, value in found.items() if key != "version"})

    def _mhz(self, clock: Clock | None) -> float:
        return clock.mhz if clock else self._board.oscillator_mhz

    def _make(self, toolchain: Toolchain, folder: Path, verilog: str, interface: Interface) -> Routed:
        """Route for the family's aim, and then set the clock. Below the PLL's range, the oscillator is the clock."""
        wanted = self._aim
        link_mhz = SCK_MHZ if self._board.uses_spi(interface.spi_exchange) else self._board.oscillator_mhz
        for _ in range(_ATTEMPTS):
            clock = wanted
            _write(folder, toolchain.sources(verilog, interface, clock))
            found = toolchain.implement(folder, self._mhz(clock), link_mhz)
            wanted = self._family.clock_for(self._board.oscillator_mhz, found.fmax_mhz)
            if clock and wanted and toolchain.retune(folder, wanted):
                clock = wanted
            if self._mhz(clock) <= found.fmax_mhz * (1 - JITTER_MARGIN) or self._mhz(wanted) >= self._mhz(clock):
                break
        toolchain.pack(folder)
        return Routed(
            fmax_mhz=round(found.fmax_mhz, 2),
            clock_mhz=round(self._mhz(clock), 3),
            meets_timing=self._mhz(clock) <= found.fmax_mhz and found.bridge_meets_timing,
            luts=found.luts,
            dsps=found.dsps,
            brams=found.brams,
        )


def _write(folder: Path, files: dict[str, str]) -> None:
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")


def cell_counts(verilog: str, top: str, script: str = ECP5_TOOLS.synthesise) -> dict[str, int]:
    """The cells that Yosys makes of a bare core."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "core.v").write_text(verilog)
        commands = f"read_verilog core.v; {script.format(top=top)}; tee -q -o cells.json stat -json"
        run_tool([find_tool("yosys", "ecp5"), "-q", "-p", commands], folder, "yosys.log", TIME_LIMIT)
        return dict(json.loads((folder / "cells.json").read_text())["design"]["num_cells_by_type"])


def lut_count(cells: dict[str, int]) -> int:
    """ECP5 LUT4 sites: a carry cell takes two, and a distributed memory six."""
    return cells.get("LUT4", 0) + 2 * cells.get("CCU2C", 0) + 6 * cells.get("TRELLIS_DPR16X4", 0)
