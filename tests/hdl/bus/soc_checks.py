"""A cocotb test: one solve through the Wishbone master port of a SoC."""

import json
import os

import cocotb
from cocotb.clock import Clock
from cocotb.triggers import ClockCycles, FallingEdge

START, DONE = 1, 2


async def access(dut, address, data=None):
    await FallingEdge(dut.sys_clk)
    dut.wb_adr.value = address // 4
    dut.wb_dat_w.value = (data or 0) & 0xFFFF_FFFF
    dut.wb_we.value = data is not None
    dut.wb_cyc.value = dut.wb_stb.value = 1
    await FallingEdge(dut.sys_clk)
    while not dut.wb_ack.value:
        await FallingEdge(dut.sys_clk)
    read = dut.wb_dat_r.value.to_signed() if data is None else None
    await dut.sys_clk.rising_edge
    dut.wb_cyc.value = dut.wb_stb.value = 0
    return read


@cocotb.test(timeout_time=100, timeout_unit="us")
async def it_solves(dut):
    wanted = json.loads(os.environ["WANTED"])
    places = wanted["places"]
    Clock(dut.sys_clk, 10, "ns").start()
    dut.wb_cyc.value = dut.wb_stb.value = dut.wb_cti.value = dut.wb_bte.value = 0
    dut.wb_sel.value = 0xF
    dut.sys_rst.value = 1
    await ClockCycles(dut.sys_clk, 4)
    dut.sys_rst.value = 0
    for entry, code in enumerate(wanted["inputs"]):
        await access(dut, places["IN_STATE"] + 4 * entry, code)
    await access(dut, places["CONTROL"], START)
    while not await access(dut, places["STATUS"]) & DONE:
        pass
    assert [await access(dut, places["OUT_U"] + 4 * entry) for entry in range(2)] == wanted["outputs"]
