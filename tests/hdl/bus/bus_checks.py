"""cocotb tests that mistreat a bus, and then require the core to work."""

import cocotb
from cocotb.triggers import ClockCycles, RisingEdge
from cocotbext.axi import AxiResp, AxiStreamFrame

from optigate.hdl.bus import words
from optigate.hdl.bus.words import BusRegister
from optigate.tb.bench import Bench


async def still_works(bench):
    await bench.check(bench.vectors.cases[0])
    assert bench.mismatches == []


@cocotb.test()
async def reset_in_mid_solve(dut):
    bench = Bench(dut)
    await bench.reset()
    for delay in (1, 9, 30, 57):
        solving = cocotb.start_soon(bench.driver.solve(bench.vectors.cases[0]))
        await RisingEdge(dut.core.busy)
        await ClockCycles(dut.aclk, delay)
        assert dut.core.busy.value == 1
        solving.cancel()
        await bench.reset()
        assert dut.core.busy.value == 0
        await still_works(bench)


@cocotb.test()
async def more_work_while_busy(dut):
    bench = Bench(dut)
    driver, (first, second) = bench.driver, bench.vectors.cases[:2]
    await bench.reset()
    if bench.vectors.bus == "axi-stream":
        for case in (first, second, first):
            await driver.source.send(AxiStreamFrame(driver.request(case)))
        driver.stall(True)
        for case in (first, second, first):
            assert (await driver.response()).answer == case.answer.tolist()
    else:
        checking = cocotb.start_soon(bench.check(first))
        await RisingEdge(dut.core.busy)
        await driver.bus.write_dword(words.DATA, 0x12345678)
        await driver.bus.write_dword(BusRegister.CONTROL, words.START)
        assert dut.core.busy.value == 1
        await checking
    await still_works(bench)


@cocotb.test()
async def malformed_accesses(dut):
    bench = Bench(dut)
    driver = bench.driver
    await bench.reset()
    if bench.vectors.bus == "axi-stream":
        request = driver.request(bench.vectors.cases[0])
        for packet in (request[:1], request[:-1], request + request):
            await driver.source.send(AxiStreamFrame(packet))
            assert (await driver.sink.recv()).tdata == [words.BAD_PACKET]
    else:
        assert (await driver.bus.write(BusRegister.HASH, bytes(4))).resp == AxiResp.SLVERR
        assert (await driver.bus.read(0x30, 4)).resp == AxiResp.SLVERR
        await driver.bus.write_dword(BusRegister.STEP_LIMIT, 0x112233)
        await driver.bus.write(BusRegister.STEP_LIMIT + 1, b"\x55")
        assert await driver.bus.read_dword(BusRegister.STEP_LIMIT) == 0x115533
    await still_works(bench)
