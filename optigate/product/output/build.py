"""A built core in its folder: verify it, synthesise it, or solve with its emulator."""

from __future__ import annotations

import json
import os
import shutil
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from optigate.hdl.board.synthesis import TIME_LIMIT
from optigate.methods.results import Inputs, Result
from optigate.problem.declarations import Deadline
from optigate.problem.model import count
from optigate.problem.sampling import join
from optigate.support.errors import OptigateError
from optigate.support.progress import log
from optigate.tb.simulator import LONG_RUN, WAVEFORMS, Simulation, SimulationFailure, check_simulator
from optigate.tb.vectors import Vectors

from .bitstream import Bitstream, make_bitstream
from .case_files import further_cases
from .design_file import read_design
from .folders import check_free, publish, staging
from .model import Model, make_model

__all__ = ["Bitstream", "Build", "Verification"]


@dataclass(frozen=True, kw_only=True)
class Verification:
    """`passed`: nothing differs from the emulator, every given case converged within the tolerance, and the core
    called no wrong answer converged.

    `results` are those of the given cases. `drawn` are those of the slowest known case and of a few draws, which
    follow them. `differences` has a line for each case that differs, naming the first step and signal.
    """

    passed: bool
    mismatches: int
    differences: list[str]
    results: list[Result]
    steps_per_clock: float
    waves: Path | None
    drawn: list[Result] = field(default_factory=list)

    @property
    def worst_cycles(self) -> int:
        return max(result.cycles or 0 for result in self.results + self.drawn)

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {
            "results": [r.to_json() for r in self.results],
            "drawn": [r.to_json() for r in self.drawn],
            "worst_cycles": self.worst_cycles,
            "waves": self.waves and str(self.waves),
        }


@dataclass(frozen=True)
class _BenchRun:
    """What the bench saw: an outcome for each of its cases, and the cycles of the whole run."""

    passed: bool
    outcomes: list[dict[str, Any]]
    mismatches: list[str]
    cycles: int
    waves: Path | None


class Build:
    """A folder that `Design.build` wrote, in this release or an earlier one.

    `warnings` lists what the build warned of. `failure` is the warning that makes the core unfit for use, if there is
    one and Optigate made all the choices. `worst_cycles` are the most that are known, and no solve takes more than
    `cycle_bound`. `luts` and `brams` are estimates, by which the core `fits` its board or not. A folder of an earlier
    release has None for all of these but the bound.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._stored = read_design(self.folder)
        self._core = self._stored.core
        self._hardware = self._core.hardware
        self._interface = self._core.interface
        summary = self._stored.summary
        self.problem = self._stored.problem
        self.verilog = self.folder / f"{self._interface.top}.v"
        self.top = self._hardware.top
        self.network: str = summary["network"]
        self.word: int = summary["word"]
        self.multipliers = self._hardware.multipliers
        self.cycles_per_step = self._hardware.cycles_per_step
        self.warnings: list[str] = summary.get("warnings") or []
        self.failure: str | None = summary.get("failure")
        self.passed_over: dict[str, str] = summary.get("passed_over") or {}
        self.worst_cycles: int | None = summary.get("worst_cycles")
        self.cycle_bound = self._core.cycle_bound
        self.luts: int | None = summary.get("luts")
        self.brams: int | None = summary.get("brams")
        self.fits: bool | None = summary.get("fits")

    def to_json(self) -> dict[str, Any]:
        keys = ("top", "network", "word", "multipliers", "cycles_per_step", "warnings", "failure", "passed_over")
        figures = ("worst_cycles", "cycle_bound", "luts", "brams", "fits")
        more = {"interleave": self._interface.interleave or 1, "overhead_cycles": self._hardware.overhead}
        return {"verilog": str(self.verilog), **{key: getattr(self, key) for key in keys + figures}, **more}

    def _source(self) -> Path:
        if not self.verilog.is_file():
            raise OptigateError(f"{self.verilog}: the Verilog is missing; build again")
        return self.verilog

    def solve(self, inputs: Inputs = None, *, warm: bool = False) -> list[Result]:
        """What the core would answer, from the emulator."""
        cases = self._stored.checker.cases(inputs)
        return self._stored.checker.results(cases, self._core.run(cases, warm))

    def verify(
        self, inputs: Inputs = None, *, simulator: str = "verilator", waves: bool = False, warm: bool = False
    ) -> Verification:
        """Run cocotb on the Verilog as it stands in the folder. `waves` keeps a waveform there."""
        kind = check_simulator(simulator)
        if waves:
            check_free(self.folder, [self.verilog.with_suffix(WAVEFORMS[kind]).name])
        self._source()
        given = self._stored.checker.cases(inputs)
        further = further_cases(self._stored, self.folder)
        cases = join(given, further) if further else given
        checker = self._stored.checker
        log.info("simulating %d %s%s in %s", count(cases), checker.UNIT, "s" * (count(cases) > 1), simulator)
        bench = self._simulate(self._core.vectors(cases, warm), simulator, waves)
        outcomes = bench.outcomes[: count(cases)]
        taken = [outcome["cycles"] for outcome in outcomes]
        timed = checker.results(cases, self._core.runs_of(cases, outcomes, warm))
        results = timed[: count(given)]
        drawn = timed[count(given) :]
        right = all(result.status == "converged" for result in results) and not any(result.wrong for result in drawn)
        spent = bench.cycles if self._interface.interleave else sum(taken)
        return Verification(
            passed=bench.passed and right,
            mismatches=len(bench.mismatches),
            differences=bench.mismatches,
            results=results,
            drawn=drawn,
            steps_per_clock=round(sum(outcome["steps"] for outcome in outcomes) / max(spent, 1), 4),
            waves=bench.waves,
        )

    def _simulate(self, vectors: Vectors, simulator: str, waves: bool) -> _BenchRun:
        long_run = sum(case.cycles for case in vectors.cases) > LONG_RUN
        kept = None
        with tempfile.TemporaryDirectory(prefix="optigate-") as name:
            folder = Path(name)
            vectors.save(folder / "vectors.json")
            simulation = Simulation(
                folder, [self._source()], self.top, simulator=simulator, waves=waves, optimise=long_run
            )
            failures = simulation.run("optigate.tb.equivalence", {"OPTIGATE_VECTORS": str(folder / "vectors.json")})
            if waves and (waveform := simulation.waveform()):
                kept = self._keep_waveform(waveform)
            if not (folder / "outcomes.json").is_file():
                raise SimulationFailure(f"the bench could not drive the Verilog: {failures[0]}")
            report = json.loads((folder / "outcomes.json").read_text())
        return _BenchRun(not failures, report["outcomes"], report["mismatches"], report.get("cycles", 0), kept)

    def _keep_waveform(self, waveform: Path) -> Path:
        name = self.verilog.with_suffix(waveform.suffix).name
        with staging(self.folder) as staged:
            shutil.copy(waveform, staged / name)
            publish(staged, self.folder, of_design=True)
        return self.folder / name

    def model(self) -> Model:
        """Compile the Verilog into a shared library, which the C driver can run against."""
        return make_model(self._source(), self._hardware)

    def synth(self, board: str | os.PathLike[str], *, time_limit: float = TIME_LIMIT, seed: int = 1) -> Bitstream:
        """Make a bitstream for a listed board or a board file. Each tool may take `time_limit` seconds.

        For a board that needs Vivado where there is none, it writes the project and raises an error that says so.
        """
        routed = make_bitstream(self._source(), self._hardware, board, time_limit=time_limit, seed=seed)
        asked = self._stored.summary.get("deadline")
        return routed.held_to(Deadline.of(asked), self._core.deadline) if asked and self._core.deadline else routed
