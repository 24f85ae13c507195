"""Closes a loop around a core's Verilog. `verilog_bench` is the half that runs inside the simulator."""

from __future__ import annotations

import json
import tempfile
from dataclasses import dataclass
from pathlib import Path

from optigate.methods.core import Core
from optigate.problem.closed_loop import ClosedLoop, Course
from optigate.problem.model import pick
from optigate.support import records
from optigate.support.errors import OptigateError
from optigate.tb.simulator import LONG_RUN, Simulation, SimulationFailure
from optigate.tb.vectors import Vectors

OUTCOMES = "outcomes.json"


@dataclass(frozen=True, eq=False)
class SimulatedLoop:
    """`differences` has a line for each sample in which the Verilog did not do what the emulator did."""

    course: Course
    differences: list[str]


def close_on_verilog(folder: Path, core: Core, emulated: Course, warm: bool, simulator: str) -> SimulatedLoop:
    """The plant follows the Verilog's own answers. The `emulated` course only says what to expect at each step."""
    source = folder / f"{core.interface.top}.v"
    if not source.is_file():
        raise OptigateError(f"{source}: the Verilog is missing; build again")
    hardware = core.hardware
    cases = tuple(core.expected.cases(core.stimuli(emulated.cases), warm=warm or core.keeps))
    start = pick(emulated.cases, 0)
    job = {"folder": str(folder.absolute()), "start": records.encode(start)}
    with tempfile.TemporaryDirectory(prefix="optigate-") as name:
        scratch = Path(name)
        vectors = scratch / "vectors.json"
        Vectors(interface=core.interface, bus=hardware.bus, probes=hardware.probes, cases=cases).save(vectors)
        (scratch / "loop.json").write_text(json.dumps(job), encoding="utf-8")
        optimise = sum(case.cycles for case in cases) > LONG_RUN
        simulation = Simulation(scratch, [source], hardware.top, simulator=simulator, optimise=optimise)
        environment = {"OPTIGATE_VECTORS": str(vectors), "OPTIGATE_LOOP": str(scratch / "loop.json")}
        failures = simulation.run(f"{__package__}.verilog_bench", environment)
        if not (scratch / OUTCOMES).is_file():
            raise SimulationFailure(f"the bench could not drive the Verilog: {failures[0]}")
        report = json.loads((scratch / OUTCOMES).read_text(encoding="utf-8"))
    loop = ClosedLoop(emulated.plant, start)
    for outcome in report["outcomes"]:
        loop.apply(core.runs_of(loop.case, [outcome]))
    return SimulatedLoop(loop.course(), report["mismatches"])
