"""A cocotb test that drives recorded inputs, and requires the recorded outputs in every cycle."""

import json
import os
from pathlib import Path

import cocotb
from cocotb.triggers import Timer


@cocotb.test()
async def outputs_equal_the_recording(dut):
    for cycle, (inputs, outputs) in enumerate(json.loads(Path(os.environ["RECORDING"]).read_text())):
        dut.clk.value = 0
        for name, code in inputs.items():
            dut[name].value = code
        await Timer(1, "ns")
        for name, code in outputs.items():
            assert str(dut[name].value) == f"{code:0{len(dut[name])}b}", f"{name} in cycle {cycle}"
        dut.clk.value = 1
        await Timer(1, "ns")
