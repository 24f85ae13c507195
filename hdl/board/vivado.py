"""A Vivado project for a core on a board, and Vivado's run of it."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
from pathlib import Path

from optigate.hdl.bus.spi import SCK_MHZ
from optigate.hdl.interface import Interface
from optigate.support.errors import OptigateError
from optigate.support.rendering import render

from .board import Board
from .family import Clock
from .toolchain import Implementation, Progress, Toolchain
from .tools import run_tool
from .top import top_files

PROJECT_FILES = ("build.tcl", "top.xdc", "top.v", "core.v")
BATCH_OPTIONS = ("-mode", "batch", "-source", "build.tcl")


def find_vivado() -> str | None:
    """The one that the variable VIVADO names, or else the one on the PATH."""
    found = shutil.which(os.environ.get("VIVADO", "vivado"))
    if found is None and "VIVADO" in os.environ:
        raise OptigateError(f"vivado is missing: VIVADO names {os.environ['VIVADO']!r}, which is no program")
    return found and os.path.abspath(found)


def project(board: Board, verilog: str, interface: Interface, clock: Clock | None) -> dict[str, str]:
    """The text of each of `PROJECT_FILES`."""
    written, platform = top_files(board, interface, clock)
    pins = list(platform.iter_port_constraints_bits())
    oscillator = next(port for port, _, _ in pins if port.startswith(platform.default_clk))
    values = {
        "pins": pins,
        "oscillator": oscillator,
        "oscillator_mhz": board.oscillator_mhz,
        "sck": next((port for port, _, _ in pins if "__sck__" in port), None),
        "sck_mhz": SCK_MHZ,
        # Without the marks of a low-power grade, which not every Arty has.
        "part": f"{platform.device.removesuffix('i')}{platform.package}-{platform.speed.removesuffix('L')}",
    }
    scripts = {name: render(__package__, name, **values) for name in ("build.tcl", "top.xdc")}
    return scripts | {"top.v": written["top.v"], "core.v": verilog}


class Vivado(Toolchain):
    """Runs `build.tcl`, which also writes the bitstream and `result.json`."""

    logs = ("vivado-run.log", "timing.txt", "utilization.txt", *PROJECT_FILES)

    def __init__(self, board: Board, program: str, *, seconds: float, progress: Progress) -> None:
        self._board = board
        self._program = program
        self._seconds = seconds
        self._progress = progress

    def sources(self, verilog: str, interface: Interface, clock: Clock | None) -> dict[str, str]:
        return project(self._board, verilog, interface, clock)

    def identity(self) -> list[str]:
        return [subprocess.run([self._program, "-version"], capture_output=True, text=True, check=False).stdout]

    def implement(self, folder: Path, mhz: float, link_mhz: float) -> Implementation:
        self._progress(f"running Vivado for {mhz:.4g} MHz, which may take minutes")
        run_tool([self._program, *BATCH_OPTIONS], folder, self.logs[0], self._seconds)
        result = json.loads((folder / "result.json").read_text())
        return Implementation(
            fmax_mhz=1000 / (1000 / mhz - result["core_slack"]),
            bridge_meets_timing=result["bridge_slack"] >= 0 and result["hold_slack"] >= 0,
            luts=result["luts"],
            dsps=result["dsps"],
            brams=result["brams"],
        )

    def retune(self, folder: Path, clock: Clock) -> bool:
        return False

    def pack(self, folder: Path) -> None:
        """The script has done it."""
