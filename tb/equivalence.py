"""The cocotb test that `optigate verify` runs."""

from typing import Any

import cocotb

from .bench import check_vectors


@cocotb.test()
async def equals_the_emulator(dut: Any) -> None:
    await check_vectors(dut)
