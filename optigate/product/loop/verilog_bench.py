"""The cocotb test behind `simulate --model rtl`: each input of the core follows from its own last answer."""

import json
import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import cocotb

from optigate.problem.closed_loop import ClosedLoop
from optigate.product.output.design_file import read_design
from optigate.support import records
from optigate.tb.bench import Bench

from .verilog_loop import OUTCOMES


@cocotb.test()
async def closes_the_loop(dut: Any) -> None:
    job = json.loads(Path(os.environ["OPTIGATE_LOOP"]).read_text(encoding="utf-8"))
    stored = read_design(Path(job["folder"]))
    core = stored.core
    bench = Bench(dut)
    expected = bench.vectors.cases
    plant = stored.problem.plant
    if plant is None:
        raise ValueError("the core's problem has no loop")
    loop = ClosedLoop(plant.lasting(len(expected)), records.decode(job["start"], ()))
    outcomes = []
    await bench.reset()
    while loop.running:
        case = replace(expected[loop.sample], inputs=core.encode(loop.case)[0])
        outcomes.append(asdict(await bench.check(case, f"sample {loop.sample}")))
        loop.apply(core.runs_of(loop.case, outcomes[-1:]))
    Path(OUTCOMES).write_text(json.dumps({"outcomes": outcomes, "mismatches": bench.mismatches}), encoding="utf-8")
