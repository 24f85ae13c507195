"""For users' own benches: runs the script that `optigate build` leaves, or prepares for cocotb's own runner."""

from __future__ import annotations

import json
import os
import sys
import tempfile
from pathlib import Path

from optigate.support.errors import OptigateError

from .simulator import Simulation
from .toolchain import LONG_STRINGS, verilator_environment
from .vectors import Vectors


def use_verilator() -> None:
    """Set this process's environment so that cocotb's own runner finds Verilator, and can build with it."""
    environment = verilator_environment(optimise=True)
    environment["MAKEFLAGS"] = f"{os.environ.get('MAKEFLAGS', '')} {environment['MAKEFLAGS']}".strip()
    environment["CXXFLAGS"] = f"{os.environ.get('CXXFLAGS', '')} {LONG_STRINGS}".strip()
    os.environ.update(environment)


def run(script: str, simulator: str = "verilator") -> int:
    """Run the cocotb tests in `script` on the core in the folder above it, and give an exit status."""
    bench = Path(script).resolve()
    vectors = bench.with_name("vectors.json")
    source = bench.parents[1] / f"{Vectors.load(vectors).interface.top}.v"
    top = json.loads(source.with_name("design.json").read_text())["top"]
    with tempfile.TemporaryDirectory(prefix="optigate-") as name:
        try:
            simulation = Simulation(Path(name), [source], top, simulator=simulator)
            failures = simulation.run(bench.stem, {"OPTIGATE_VECTORS": str(vectors)}, [bench.parent])
        except OptigateError as error:
            print(error, file=sys.stderr)
            return 2
        print(Path(name, "test.log").read_text(errors="replace"))
    return 1 if failures else 0
