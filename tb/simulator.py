"""Builds Verilog with Verilator or Icarus, and runs cocotb tests on it."""

from __future__ import annotations

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from optigate.support.errors import Failure, OptigateError
from optigate.support.progress import log

from .toolchain import (
    LONG_STRINGS,
    RuntimeCache,
    check_simulator,
    plain_cocotb,
    plain_folder,
    plain_verilator,
    verilator_environment,
)

__all__ = ["LONG_RUN", "WAVEFORMS", "Simulation", "SimulationFailure", "check_simulator", "verilator_environment"]

WAVEFORMS = {"verilator": ".vcd", "icarus": ".fst"}  # The suffix of each one's waveform.
LONG_RUN = 1.5e6  # Cycles past which an optimised simulator repays its compilation.
_ONE_FILE = 4e6  # Bytes of Verilog up to which the C++ is one file: that reads the headers once, but takes more memory.
_VERILATOR_FLAGS = [
    "-Wno-fatal",
    *("--x-assign", "unique", "--x-initial", "unique"),  # Verilator has no X, so it gets random bits instead.
    *("-CFLAGS", LONG_STRINGS),
]
# A simulator's complaint about the Verilog. Any other fault is the tools' own.
_VERILOG_FAULT = re.compile(
    r"^(?:%Error[-\w]*: |FATAL: )?(?:(?!%Warning).*/)?source\d+\.v:\d+:(?!.*\bwarning\b)"
    r"|%Error.*(?:top-module|[Nn]o top level|did ?n.t converge|DIDNOTCONVERGE)|Unable to find the root module"
)
_TOOL_FAULT = re.compile(r"error|not found|no such file|no space|killed|cannot|can't|undefined|denied", re.IGNORECASE)


class SimulationFailure(Failure):
    """The Verilog did not compile, or stopped the simulator before the tests were done."""


class Simulation:
    """Verilog, compiled into `folder` at once. `optimise` pays off in long runs."""

    def __init__(
        self,
        folder: Path,
        sources: Sequence[Path],
        top: str,
        *,
        simulator: str = "verilator",
        waves: bool = False,
        optimise: bool = False,
        defines: Mapping[str, int] | None = None,
    ) -> None:
        self.folder = folder.absolute()
        self._simulator = check_simulator(simulator)
        if self._simulator != simulator:
            log.warning("there is no Verilator here, so Icarus simulates")
        self._top = top
        self._waves = waves
        self._compile(sources, optimise, defines or {})

    def _compile(self, sources: Sequence[Path], optimise: bool, defines: Mapping[str, int]) -> None:
        """Compile where no path has a space, and move the result to the simulation's folder."""
        with plain_folder(self.folder) as workshop:
            copies = [str(shutil.copy(source, workshop / f"source{i}.v")) for i, source in enumerate(sources)]
            build = workshop / "build"
            environment = verilator_environment(optimise, plain_verilator(workshop)) | {"TMPDIR": str(workshop)}
            if not optimise and sum(map(os.path.getsize, copies)) < _ONE_FILE:
                environment["MAKEFLAGS"] += " VM_PARALLEL_BUILDS=0"
            runtime = None
            if self._simulator == "verilator":
                runtime = RuntimeCache(environment, [self._waves, *_VERILATOR_FLAGS])
                runtime.restore(build)
            arguments = {
                "build_dir": str(build),
                "sources": copies,
                "build_args": _VERILATOR_FLAGS if runtime else [],
                "defines": dict(defines),
                "timescale": ["1ns", "1ns"],
            }
            if finish(self._start("build", arguments, environment, cocotb_folders=plain_cocotb(workshop))):
                raise self._fault("build", "cannot compile the Verilog", workshop)
            if runtime:
                runtime.store(build)
            shutil.rmtree(self.folder / "build", ignore_errors=True)
            shutil.move(build, self.folder / "build")

    def _start(
        self,
        stage: str,
        arguments: Mapping[str, object],
        environment: Mapping[str, str],
        *,
        path: Sequence[Path] = (),
        cocotb_folders: Mapping[str, str] | None = None,
    ) -> subprocess.Popen[bytes]:
        job = {
            "simulator": self._simulator,
            "arguments": {"hdl_toplevel": self._top, "waves": self._waves, **arguments},
            "path": [*map(str, path), str(self.folder)],
            "cocotb_folders": cocotb_folders or {},
        }
        (self.folder / "job.json").write_text(json.dumps(job), encoding="utf-8")
        with (self.folder / f"{stage}.log").open("wb") as output:
            return subprocess.Popen(
                [sys.executable, "-P", str(Path(__file__).with_name("runner.py")), "job.json", stage],
                cwd=self.folder,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )

    def _fault(self, stage: str, what: str, folder: Path) -> OptigateError:
        text = (self.folder / f"{stage}.log").read_text(errors="replace").replace(f"{folder}{os.sep}", "")
        return fault_in(text, self._simulator, stage, what)

    def start(self, module: str, environment: Mapping[str, str], path: Sequence[Path] = ()) -> subprocess.Popen[bytes]:
        """Begin the cocotb tests in `module`, which is imported from `path` if it is not installed."""
        from cocotb_tools import config

        (self.folder / "results.xml").unlink(missing_ok=True)
        arguments = {
            "build_dir": "build",
            "test_module": module,
            "hdl_toplevel_lang": "verilog",
            "test_dir": ".",
            "results_xml": str(self.folder / "results.xml"),
            # cocotb would otherwise recompile every imported library to rewrite its assertions.
            "extra_env": {"COCOTB_REWRITE_ASSERTION_FILES": f"{module}.py", **environment},
            "seed": 1,
            "plusargs": ["+verilator+rand+reset+2", "+verilator+seed+1", "+dumpfile_path=build/dump.fst"],
        }
        inherited = verilator_environment()
        for variable in ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"):  # The link that it was compiled with is gone.
            inherited[variable] = os.pathsep.join(filter(None, [str(config.libs_dir), inherited.get(variable)]))
        return self._start("test", arguments, inherited, path=path)

    def run(self, module: str, environment: Mapping[str, str], path: Sequence[Path] = ()) -> list[str]:
        """Run the tests, and give the messages of those that failed. A simulator's exit status does not tell."""
        finish(self.start(module, environment, path))
        return self.failures()

    def failures(self) -> list[str]:
        """The messages of the tests that failed, once the simulator has ended."""
        try:
            tests = list(ElementTree.parse(self.folder / "results.xml").iter("testcase"))
        except (OSError, ElementTree.ParseError):
            tests = []
        if all(test.find("skipped") is not None for test in tests):
            raise self._fault("test", "stopped before a test was done", self.folder)
        return [
            f"{test.get('name')}: {outcome.get('message') or outcome.get('error_msg')}"
            for test in tests
            for outcome in test
            if outcome.tag in ("failure", "error")
        ]

    def waveform(self) -> Path | None:
        return next(iter([*self.folder.glob("*.vcd"), *self.folder.glob("build/*.fst")]), None)


def fault_in(text: str, simulator: str, stage: str, what: str) -> OptigateError:
    """The error for a stage that failed with this log: a `SimulationFailure` only if the Verilog is to blame."""
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if complaint := next(filter(_VERILOG_FAULT.search, lines), None):
        return SimulationFailure(f"{simulator} {what}: {complaint}")
    causes = [line for line in lines if _TOOL_FAULT.search(line) and not line.startswith(("c++ -", "raise "))]
    cause = (causes or lines[-1:] or ["no output"])[0]
    return OptigateError(f"the tools of {simulator} failed in the {stage}: {cause[:300]}")


def finish(process: subprocess.Popen[bytes]) -> int:
    """Wait for a runner, and give its exit status. An interruption ends it and all that it started."""
    with process:
        try:
            return process.wait()
        except BaseException:
            stop(process)
            raise


def stop(process: subprocess.Popen[bytes]) -> None:
    """End a runner and all that it started."""
    if process.poll() is None:
        with suppress(ProcessLookupError):
            if os.name == "posix":
                os.killpg(process.pid, signal.SIGKILL)
            else:
                process.kill()
    process.wait()
