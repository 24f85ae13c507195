"""From a core's Verilog to a bitstream that is clocked at what it routed at."""

from __future__ import annotations

import hashlib
import json
import re
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from optigate.hdl.interface import Interface
from optigate.reference.support.cache import cache_folder

from .boards import Board, BoardTop
from .families import ECP5, Clock, Family
from .tools import ToolFailure, find_tool, run_tool, version_of

TIME_LIMIT = 1800.0
_ADVICE = {
    "luts": "build with fewer --multipliers or a shorter --word",
    "dsps": "build with this --board, or with fewer --multipliers",
    "brams": "build with fewer --multipliers or a shorter --word",
}
Progress = Callable[[str], None]


@dataclass(frozen=True, kw_only=True)
class Routed:
    """The core's routed Fmax, its real clock, and the resources of the whole bitstream."""

    fmax_mhz: float
    clock_mhz: float
    meets_timing: bool
    luts: int
    dsps: int
    brams: int


def _usage(log: str) -> dict[str, tuple[int, int]]:
    return {cell: (int(used), int(there)) for cell, used, there in re.findall(r"(\w+): +(\d+)/ *(\d+) +\d+%", log)}


def _explain(failure: ToolFailure, family: Family) -> ToolFailure:
    for cell, (used, there) in _usage(failure.log).items():
        if used > there:
            kind = family.resources.get(cell, "luts")
            name = kind[:-1].upper() + "s" if cell in family.resources else cell
            message = f"the design does not fit: it needs {used:,} {name} and the part has {there:,}; {_ADVICE[kind]}"
            return ToolFailure(message, failure.log)
    return failure


def cell_counts(verilog: str, top: str, script: str = ECP5.synthesise) -> dict[str, int]:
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


class Synthesis:
    """One core on one board. Finding the tools comes first, so that a missing one costs no time."""

    def __init__(self, board: Board, *, seconds: float = TIME_LIMIT, seed: int = 1, progress: Progress = print) -> None:
        self._board, self._family, self._seconds, self._seed, self._progress = (
            board,
            board.family,
            seconds,
            seed,
            progress,
        )
        family = board.family
        self._yosys, self._router, self._packer = (
            find_tool(name, family.name) for name in ("yosys", f"nextpnr-{family.name}", family.pack[0])
        )

    def _sources(self, verilog: str, interface: Interface, clock: Clock | None) -> dict[str, str]:
        platform = self._board.platform()
        plan = platform.prepare(BoardTop(self._board, interface, clock), "top")
        files = {name: text for name, text in plan.files.items() if name.endswith((".il", ".lpf", ".pcf"))}
        files["top.il"] = re.sub(r"(?m)^ *attribute \\src .*\n", "", files["top.il"])
        script = f"read_verilog core.v\nread_rtlil top.il\n{self._family.synthesise.format(top='top')} -json top.json\n"
        return files | {"core.v": verilog, "top.ys": script}

    def run(self, verilog: str, interface: Interface, target: Path) -> Routed:
        """Write the bitstream and the logs into `target`, from the cache if they are there."""
        self._progress("starting the tools; a YoWASP tool compiles itself on first use, for up to a minute")
        clock = self._family.clock_below(self._board.oscillator_mhz, self._family.aim_mhz)
        recipe = [
            self._sources(verilog, interface, clock),
            self._route_command()[1:],
            version_of(self._yosys),
            version_of(self._router),
        ]
        kept = cache_folder("bitstreams") / hashlib.sha256(json.dumps(recipe).encode()).hexdigest()[:32]
        if (kept / "routed.json").exists():
            self._progress("this design was routed before; taking the bitstream from the cache")
            shutil.copytree(kept, target, dirs_exist_ok=True)
        else:
            with tempfile.TemporaryDirectory() as name:
                folder = Path(name)
                routed = self._make(folder, verilog, interface, clock)
                target.mkdir(parents=True, exist_ok=True)
                for file in (self._family.bitstream, "yosys.log", "nextpnr.log"):
                    shutil.copy(folder / file, target)
                (target / "routed.json").write_text(json.dumps({"version": 1, **asdict(routed)}, indent=1))
            with suppress(OSError):  # A cache that cannot be written only costs time.
                kept.parent.mkdir(parents=True, exist_ok=True)
                shutil.copytree(target, staged := Path(tempfile.mkdtemp(dir=kept.parent)), dirs_exist_ok=True)
                staged.rename(kept)
        found = json.loads((target / "routed.json").read_text())
        return Routed(**{key: value for key, value in found.items() if key != "version"})

    def _route_command(self) -> list[str]:
        options = [
            "--json",
            "top.json",
            "--report",
            "report.json",
            "--timing-allow-fail",
            "--seed",
            str(self._seed),
        ]
        return [self._router, *self._family.route(self._board.platform()), *options]

    def _make(self, folder: Path, verilog: str, interface: Interface, clock: Clock | None) -> Routed:
        family, oscillator = self._family, self._board.oscillator_mhz
        for attempt in range(6):
            for name, text in self._sources(verilog, interface, clock).items():
                (folder / name).write_text(text)
            self._progress("synthesising")
            run_tool([self._yosys, "top.ys"], folder, "yosys.log", self._seconds)
            self._progress(
                f"placing and routing for {clock.mhz if clock else oscillator:.4g} MHz, which may take minutes"
            )
            try:
                log = run_tool(self._route_command(), folder, "nextpnr.log", self._seconds)
            except ToolFailure as failure:
                raise _explain(failure, family) from None
            timing = json.loads((folder / "report.json").read_text())["fmax"]
            fmax, *others = (t["achieved"] for t in sorted(timing.values(), key=lambda t: -t["constraint"]))
            slower = family.clock_below(oscillator, fmax * (1 if family.retune else 0.97 - 0.02 * attempt))
            if family.retune and slower:
                clock = slower
                (folder / family.routed).write_text(family.retune((folder / family.routed).read_text(), clock))
            if clock is None or clock.mhz <= fmax:
                break
            clock = slower
        run_tool([self._packer, *family.pack[1:]], folder, "pack.log", self._seconds)
        mhz, used = clock.mhz if clock else oscillator, _usage(log)
        return Routed(
            fmax_mhz=round(fmax, 2),
            clock_mhz=round(mhz, 3),
            meets_timing=fmax >= mhz and all(other >= oscillator for other in others),
            **{kind: used[cell][0] for cell, kind in family.resources.items()},
        )
