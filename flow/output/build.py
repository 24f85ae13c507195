"""A built core in its folder: verify it, synthesise it, or solve with its emulator."""

from __future__ import annotations

import json
import os
import shutil
import tempfile
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from optigate.flow.progress import log
from optigate.flow.results import Inputs, Result
from optigate.hdl.board.boards import board_named
from optigate.hdl.board.synthesis import TIME_LIMIT, Routed, Synthesis
from optigate.reference.problem.declarations import positive
from optigate.reference.problem.model import count
from optigate.reference.support.errors import OptigateError
from optigate.tb.simulator import Simulation, SimulationFailure, check_simulator

from .folders import publish, staging
from .scripts import vendor_files
from .stored_core import StoredCore

_LONG_RUN = 1.5e6  # Cycles past which an optimised simulator repays its compilation.


@dataclass(frozen=True, kw_only=True)
class Verification:
    """`passed`: nothing differs from the emulator, and every case converged within the tolerance.

    `differences` has a line for each case that differs, naming the first step and signal.
    """

    passed: bool
    mismatches: int
    differences: list[str]
    results: list[Result]
    steps_per_clock: float
    waves: Path | None

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {
            "results": [r.to_json() for r in self.results],
            "waves": self.waves and str(self.waves),
        }


@dataclass(frozen=True, kw_only=True)
class Bitstream(Routed):
    """`fmax_mhz` is what the core routed at, and `clock_mhz` what the PLL gives it. Resources include the bridge."""

    bitstream: Path
    board: str
    load_command: list[str]

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"bitstream": str(self.bitstream)}


class Build:
    """A folder that `Design.build` wrote, in this release or an earlier one."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._core = StoredCore(self.folder)
        self._hardware, self._interface = self._core.hardware, self._core.interface
        self.problem = self._core.stored.problem
        self.verilog, self.top = self.folder / f"{self._interface.top}.v", self._hardware.top
        self.network: str = self._core.stored.summary["network"]
        self.word: int = self._core.stored.summary["word"]
        self.multipliers, self.cycles_per_step = self._hardware.multipliers, self._hardware.cycles_per_step

    def to_json(self) -> dict[str, Any]:
        keys = ("top", "network", "word", "multipliers", "cycles_per_step")
        more = {"interleave": self._interface.interleave or 1, "overhead_cycles": self._hardware.overhead}
        return {"verilog": str(self.verilog), **{key: getattr(self, key) for key in keys}, **more}

    def _source(self) -> Path:
        if not self.verilog.is_file():
            raise OptigateError(f"{self.verilog}: the Verilog is missing; build again")
        return self.verilog

    def solve(self, inputs: Inputs = None, *, warm: bool = False) -> list[Result]:
        """What the core would answer, from the emulator."""
        cases = self._core.checker.cases(inputs)
        return self._core.checker.results(cases, self._core.run(cases, warm))

    def verify(
        self, inputs: Inputs = None, *, simulator: str = "verilator", waves: bool = False, warm: bool = False
    ) -> Verification:
        """Run cocotb on the Verilog as it stands in the folder. `waves` keeps a waveform there."""
        check_simulator(simulator)
        cases, source = self._core.checker.cases(inputs), self._source()
        vectors, kept = self._core.vectors(cases, warm), None
        work = sum(case.cycles for case in vectors.cases)
        log.info(
            "simulating %d %s in %s",
            count(cases),
            "samples" if self._interface.streams else "case" + "s" * (count(cases) > 1),
            simulator,
        )
        with tempfile.TemporaryDirectory(prefix="optigate-") as name:
            folder = Path(name)
            vectors.save(folder / "vectors.json")
            simulation = Simulation(
                folder, [source], self.top, simulator=simulator, waves=waves, optimise=work > _LONG_RUN
            )
            failures = simulation.run("optigate.tb.equivalence", {"OPTIGATE_VECTORS": str(folder / "vectors.json")})
            if waves and (waveform := simulation.waveform()):
                kept = Path(shutil.copy(waveform, self.verilog.with_suffix(waveform.suffix)))
            if not (folder / "outcomes.json").is_file():
                raise SimulationFailure(f"the bench could not drive the Verilog: {failures[0]}")
            report = json.loads((folder / "outcomes.json").read_text())
        outcomes = report["outcomes"][: count(cases)]
        results = self._core.results(cases, outcomes)
        cycles = [max(o["cycles"] for o in outcomes)] if self._interface.streams else [o["cycles"] for o in outcomes]
        spent = report["cycles"] if self._interface.interleave else sum(o["cycles"] for o in outcomes)
        return Verification(
            passed=not failures and all(result.status == "converged" for result in results),
            mismatches=len(report["mismatches"]),
            differences=report["mismatches"],
            results=[replace(result, cycles=number) for result, number in zip(results, cycles, strict=True)],
            steps_per_clock=round(sum(o["steps"] for o in outcomes) / max(spent, 1), 4),
            waves=kept,
        )

    def synth(self, board: str, *, time_limit: float = TIME_LIMIT, seed: int = 1) -> Bitstream:
        """Make a bitstream with a UART bridge. Each tool may take `time_limit` seconds."""
        chosen, top = board_named(board), self._interface.top
        synthesis = Synthesis(chosen, seconds=positive(time_limit, "the time limit"), seed=seed, progress=log.info)
        name = Path(board, top + Path(chosen.family.bitstream).suffix)
        with staging(self.folder) as staged:
            routed = synthesis.run(self._source().read_text(), self._interface, staged / board)
            (staged / board / chosen.family.bitstream).rename(staged / name)
            (staged / "vendor").mkdir()
            for file, text in vendor_files(self._hardware, routed.clock_mhz).items():
                (staged / "vendor" / file).write_text(text)
            publish(staged, self.folder)
        command = ["openFPGALoader", "-b", chosen.loader, str(self.folder / name)]
        return Bitstream(bitstream=self.folder / name, board=board, load_command=command, **asdict(routed))
