"""A cocotb test that joins a simulated bridge to a pseudo-terminal, so that a host driver can talk to it.

OPTIGATE_TERMINAL names a link that it makes to the terminal. It runs until that link is removed.
"""

import os
import select
import tty
from pathlib import Path
from typing import Any

import cocotb
from cocotb.clock import Clock
from cocotb.triggers import FallingEdge, Timer

DIVISOR = 4
_PERIOD_NS, _CORE_PERIOD_NS = 22, 6
_BIT_NS = DIVISOR * _PERIOD_NS


async def _to_host(dut: Any, terminal: int) -> None:
    while True:
        await FallingEdge(dut.tx)
        await Timer(_BIT_NS // 2, "ns")
        byte = 0
        for bit in range(8):
            await Timer(_BIT_NS, "ns")
            byte |= int(dut.tx.value) << bit
        await Timer(_BIT_NS, "ns")
        os.write(terminal, bytes([byte]))


@cocotb.test()
async def serve(dut: Any) -> None:
    terminal, far_end = os.openpty()
    tty.setraw(far_end)
    dut.rx.value = dut.rst.value = dut.core_rst.value = 1
    Clock(dut.clk, _PERIOD_NS, unit="ns", impl="gpi").start()
    Clock(dut.core_clk, _CORE_PERIOD_NS, unit="ns", impl="gpi").start()
    await Timer(_BIT_NS, "ns")
    dut.rst.value = dut.core_rst.value = 0
    cocotb.start_soon(_to_host(dut, terminal))
    link = Path(os.environ["OPTIGATE_TERMINAL"])
    link.symlink_to(os.ttyname(far_end))
    while link.is_symlink():
        await Timer(40 * _BIT_NS, "ns")
        for byte in os.read(terminal, 4096) if select.select([terminal], [], [], 0.001)[0] else b"":
            for level in (0, *(byte >> bit & 1 for bit in range(8)), 1):
                dut.rx.value = level
                await Timer(_BIT_NS, "ns")
